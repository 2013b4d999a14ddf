"""Trials of the two short cuts: padding a cluster, and taking a row out of its cluster.

Either would be silently wrong for a model that mixes rows, as ``eta.mean()`` does.
"""

from functools import partial
from typing import Any

import jax
import numpy as np

from .._numeric import Array
from .._rows import Rows
from ._batches import Batch, batches, double_precision, padded_widths, read_column, single_rows
from ._program import Program, n_free


def _same(a: Array, b: Array) -> bool:
    agree = np.allclose(a, b, rtol=1e-10, atol=1e-10, equal_nan=True)
    return bool(agree and np.isfinite(a).any())


class Trial:
    """The model at arbitrary values, where no term vanishes as it might at the start."""

    def __init__(self, program: Program, rows: Rows, start: Array) -> None:
        rng = np.random.default_rng(0)
        self.program, self.rows = program, rows
        # Predictors between 0 and 1 are valid under any common link.
        self.eta = rng.uniform(0.2, 0.8, len(rows))
        self.aux = start + rng.uniform(0.1, 0.3, len(start))
        self.u = rng.uniform(0.1, 0.3, (rows.clusters.n, n_free(program.latents)))

    def _batches(self, widths: tuple[int, ...]) -> list[Batch]:
        return list(batches(self.program, self.rows, self.eta, widths))

    def _probe(self, batch: Batch) -> Any:
        return batch.run(Program.probe, self.aux, self.u[batch.members])

    def _everywhere(self, widths: tuple[int, ...]) -> tuple[Array, Array, Array]:
        terms = np.empty((self.rows.clusters.n, 1 + len(self.program.observed)))
        own, seen = np.empty((2, len(self.rows)))
        for batch in self._batches(widths):
            terms[batch.members], *by_row = self._probe(batch)
            real = batch.arrays.real
            own[batch.index[real]], seen[batch.index[real]] = (values[real] for values in by_row)
        return terms, own, seen

    def safe_widths(self) -> tuple[int, ...]:
        """The widths to pad to; none if padding changes the likelihood."""
        widths = padded_widths(self.rows.clusters.sizes)
        exact = [batch for batch in self._batches(()) if batch.index.shape[1] not in widths]
        if not exact:
            return widths
        terms = self._everywhere(widths)[0]
        # Trying every size would cost the compilations that padding is there to save.
        ends = [exact[0], exact[-1]] if len(exact) > 1 else exact
        return widths if all(_same(self._probe(b)[0], terms[b.members]) for b in ends) else ()

    def observes_response(self, widths: tuple[int, ...]) -> bool:
        return _same(self._everywhere(widths)[2], self.rows.y)

    def rows_stand_alone(self, widths: tuple[int, ...]) -> bool:
        """Whether each row has the same prior and distribution alone as in its cluster."""
        terms, own, _ = self._everywhere(widths)
        rows, codes = self.rows, self.rows.clusters.codes
        data = {name: read_column(rows, name) for name in self.program.columns}
        alone = single_rows(self.program, self.eta, rows.y, data)
        alone_terms, alone_own, _ = alone.run(Program.probe, self.aux, self.u[codes])
        return _same(alone_own[:, 0], own) and _same(alone_terms[:, 0], terms[codes, 0])


def inputs_of_law(example: Batch, aux: Array) -> tuple[bool, tuple[str, ...]]:
    """Whether the prior or the distribution of "y" reads the response, and which columns."""
    cluster = jax.tree_util.tree_map(lambda values: values[0], example.arrays)
    arguments = aux, cluster, np.zeros(example.dimension)
    with double_precision():
        graph = jax.make_jaxpr(partial(Program.law, example.program))(*arguments).jaxpr
    needed = set(map(id, graph.outvars))
    for equation in reversed(graph.eqns):
        if not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
    flags = [id(variable) in needed for variable in graph.invars]
    used = jax.tree_util.tree_unflatten(jax.tree_util.tree_structure(arguments), flags)[1]
    return used.y, tuple(name for name, flag in used.data.items() if flag)

"""Trials of the short cuts: padding a cluster, a diagonal Hessian, and taking rows one by one.

Each would be silently wrong for a model that mixes rows, as ``eta.mean()`` does.
"""

import numpy as np

from .._numeric import Array
from .._rows import Rows
from . import _compiled
from ._batches import Batch, batches, padded_widths, read_column, single_rows
from ._program import Program


def _same(a: Array, b: Array) -> bool:
    agree = np.allclose(a, b, rtol=1e-10, atol=1e-10, equal_nan=True)
    return bool(agree and np.isfinite(a).any())


class Trial:
    """The model at arbitrary values, where no term vanishes as it might at the start."""

    def __init__(self, program: Program, rows: Rows, start: Array) -> None:
        rng, n = np.random.default_rng(0), rows.clusters.n
        self.program, self.rows = program, rows
        # Predictors between 0 and 1 are valid under any common link.
        self.eta = rng.uniform(0.2, 0.8, len(rows))
        self.aux = start + rng.uniform(0.1, 0.3, len(start))
        latents = rng.uniform(0.1, 0.3, (n, program.dimension))
        self.u = np.column_stack([latents, rng.integers(program.n_classes, size=n)])
        #: The widths to pad to; none if padding changes the likelihood.
        self.widths = padded_widths(rows.clusters.sizes)
        self.terms, self.seen = self._everywhere()
        if not self._padding_is_safe():
            self.widths = ()
            self.terms, self.seen = self._everywhere()

    def _batches(self, eta: Array, widths: tuple[int, ...]) -> list[Batch]:
        return list(batches(self.program, self.rows, eta, widths))

    def _probe(self, batch: Batch, owners: Array) -> tuple[Array, Array]:
        """A probe's prior, joint, margins, response and masked rows; what "y" observes."""
        found = batch.run(_compiled.probe, self.aux, self.u[owners])
        terms = found.prior, found.joint, found.margins, found.response, found.masked
        return np.stack(terms), found.seen

    def _everywhere(self) -> tuple[Array, Array]:
        terms, seen = np.empty((5, self.rows.clusters.n)), np.empty(len(self.rows))
        for batch in self._batches(self.eta, self.widths):
            terms[:, batch.members], by_row = self._probe(batch, batch.members)
            seen[batch.index[batch.arrays.real]] = by_row[batch.arrays.real]
        return terms, seen

    def _padding_is_safe(self) -> bool:
        exact = [batch for batch in self._batches(self.eta, ()) if batch.width not in self.widths]
        # Trying every size would cost the compilations that padding is there to save.
        ends = [exact[0], exact[-1]] if len(exact) > 1 else exact
        return all(_same(self._probe(b, b.members)[0][:3], self.terms[:3, b.members]) for b in ends)

    @property
    def n_masked(self) -> int:
        """The rows that a mask takes out of the site "y"."""
        return int(self.terms[4].sum())

    def rows_are_independent(self) -> bool:
        """Whether, given the latent sites, each row's score has no predictor but its own."""
        moved = np.random.default_rng(1).random(len(self.rows)) < 0.5
        scores = np.empty((2, len(self.rows)))
        for score, eta in zip(scores, (self.eta, np.where(moved, 1 - self.eta, self.eta))):
            for batch in self._batches(eta, self.widths):
                found = batch.run(_compiled.in_parameters_by_row, self.aux, self.u[batch.members])[
                    1
                ]
                real = batch.arrays.real
                score[batch.index[real]] = found[:, : batch.width][real]
        return _same(*scores[:, ~moved])

    def shift(self) -> float | None:
        """What the site "y" takes from the response before observing it; None if it does more."""
        shift = float(self.rows.y[0] - self.seen[0])
        return shift if _same(self.seen + shift, self.rows.y) else None

    def single_rows(self) -> Batch:
        data = {name: read_column(self.rows, name, kind) for name, kind in self.program.columns}
        return single_rows(self.program, self.eta, self.rows.y, data)

    def rows_stand_alone(self) -> bool:
        """Whether each row has the same prior and distribution alone as in its cluster."""
        clusters = self.rows.clusters
        prior, _, margins = self._probe(self.single_rows(), clusters.codes)[0][:3]
        same_prior = _same(prior, self.terms[0, clusters.codes])
        return same_prior and _same(np.add.reduceat(margins, clusters.starts), self.terms[2])

    def scales_stand_alone(self) -> bool:
        """Whether each row also counts for as much alone as in its cluster."""
        clusters = self.rows.clusters
        response = self._probe(self.single_rows(), clusters.codes)[0][3]
        return _same(clusters.sum(response), self.terms[3])

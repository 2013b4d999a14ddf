"""Clusters in arrays of a few fixed shapes, so that JAX compiles each function a few times."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.experimental
import numpy as np

from .._errors import InputTypeError
from .._likelihoods.user.columns import Columns
from .._likelihoods.user.progress import progress
from .._numeric import Array
from .._rows import Rows
from ._factorisations import most_clusters
from ._program import Cluster, Program

#: The rows in one call of compiled code: enough to outweigh the call, and few enough for a cache.
_CHUNK = 2**13
#: The most clusters in one call, since a table has few and pays for the whole chunk.
_MOST = 2**11


def double_precision() -> Any:
    """A context, so that the user's own JAX code keeps the precision that it has."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return home.enable_x64(True)


@lru_cache(maxsize=256)
def _compiled(function: Callable[..., Any], program: Program) -> tuple[Any, Any, dict[int, int]]:
    """For one cluster and for many, with the most clusters at each width that it has run at."""
    single = jax.jit(partial(function, program))
    return single, jax.jit(jax.vmap(single, in_axes=(None, 0, 0))), {}


def read_column(rows: Rows, name: str, kind: str = "") -> Array:
    """A column in the order of ``rows``: as booleans, integers or floats, by its dtype.

    Whole numbers become integers if that was the ``kind`` of the column in the fit.
    """
    values = Columns(rows)[name]
    if values.dtype.kind in "biu":
        return values if values.dtype.kind == "b" else values.astype(np.int64)
    if values.dtype.kind != "f":
        raise InputTypeError(
            f"The NumPyro model reads the column {name!r}, which is not numeric. JAX takes only "
            "numbers: add a column of codes or indicators to the data, and read that."
        )
    if kind in ("b", "i") and np.all(np.isfinite(values) & (values == np.round(values))):
        return values.astype(bool if kind == "b" else np.int64)
    return values.astype(float)


def padded_widths(sizes: Array) -> tuple[int, ...]:
    """Widths a factor of four or more apart: a compilation costs more than some padding."""
    widths = [int(sizes.max())]
    while widths[0] >= 16 and (small := sizes[sizes <= widths[0] // 4]).size:
        widths.insert(0, int(small.max()))
    return tuple(widths)


@dataclass(frozen=True, eq=False)
class Batch:
    """Clusters of one width, and the program to run on them."""

    program: Program
    members: Array  #: which clusters
    index: Array  #: their rows, ``(clusters, width)``; the last is repeated as padding
    arrays: Cluster

    def __len__(self) -> int:
        return len(self.members)

    @property
    def width(self) -> int:
        return self.index.shape[1]

    def take(self, chosen: Any) -> "Batch":
        arrays = jax.tree_util.tree_map(lambda values: values[chosen], self.arrays)
        return Batch(self.program, self.members[chosen], self.index[chosen], arrays)

    def with_response(self, y: Any) -> "Batch":
        """For clusters of one; ``y`` is one number, or one for each."""
        y = np.broadcast_to(y, len(self)).astype(float)[:, None]
        return replace(self, arrays=self.arrays._replace(y=y))

    def run(
        self, function: Callable[..., Any], aux: Array, u: Any, which: Any = None, length: int = 0
    ) -> Any:
        """One of `_compiled`'s functions at each ``u``, on the clusters ``which`` or each in turn.

        Chunks have one ``length``, so no number of clusters or nodes costs a compilation.
        """
        length = length or int(np.clip(_CHUNK // self.width, 2, _MOST))
        (single, compiled, known), parts = _compiled(function, self.program), []
        count, most = len(jax.tree_util.tree_leaves(u)[0]), known.get(self.width)
        with double_precision(), nullcontext() if most else progress("compiling the model"):
            if most is None:
                one = jax.tree_util.tree_map(lambda values: values[0], (self.arrays, u))
                most = most_clusters(jax.make_jaxpr(single)(aux, *one))
            length = min(length, most)
            for start in range(0, count, length):
                items = np.minimum(np.arange(start, start + length), count - 1)
                chosen = items if which is None else which[items]
                arguments = _taken(self.arrays, chosen), _taken(u, items)
                parts.append(jax.tree_util.tree_map(np.asarray, compiled(aux, *arguments)))
        known[self.width] = most
        return jax.tree_util.tree_map(lambda *pieces: np.concatenate(pieces)[:count], *parts)

    def once(self, function: Callable[..., Any], aux: Array) -> Any:
        """On the first cluster, with the latent sites at zero."""
        found = self.run(function, aux, np.zeros((1, self.program.dimension + 1)), length=1)
        return jax.tree_util.tree_map(lambda values: values[0], found)

    def on_nodes(self, function: Callable[..., Any], aux: Array, u: Array) -> Any:
        """`run` for ``u`` shaped ``(clusters, nodes, dimension + 1)``; results start likewise."""
        count, nodes, _ = u.shape
        which = np.repeat(np.arange(count), nodes)
        found = self.run(function, aux, u.reshape(count * nodes, -1), which)
        return jax.tree_util.tree_map(lambda x: x.reshape(count, nodes, *x.shape[1:]), found)


def _taken(arrays: Any, chosen: Array) -> Any:
    return jax.tree_util.tree_map(lambda values: values.take(chosen, axis=0), arrays)


def batches(program: Program, rows: Rows, eta: Array, widths: tuple[int, ...]) -> Iterator[Batch]:
    """Each cluster at the least of ``widths`` that holds it, or else at its own size."""
    sizes, starts = rows.clusters.sizes, rows.clusters.starts
    data = {name: read_column(rows, name, kind) for name, kind in program.columns}
    padded = sizes
    for width in sorted(widths, reverse=True):
        padded = np.where(sizes <= width, width, padded)
    for width in np.unique(padded):
        members, within = np.flatnonzero(padded == width), np.arange(width)
        index = starts[members, None] + np.minimum(within, sizes[members, None] - 1)
        columns = {name: values[index] for name, values in data.items()}
        arrays = Cluster(eta[index], rows.y[index], columns, within < sizes[members, None])
        yield Batch(program, members, index, arrays)


def single_rows(program: Program, eta: Array, y: Array, data: dict[str, Array]) -> Batch:
    """Every row as a cluster of one."""
    members, columns = np.arange(len(eta)), {name: v[:, None] for name, v in data.items()}
    arrays = Cluster(eta[:, None], y[:, None], columns, np.ones((len(eta), 1), dtype=bool))
    return Batch(program, members, members[:, None], arrays)

"""Clusters in arrays of a few fixed shapes, so that JAX compiles each function a few times."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.experimental
import numpy as np

from .._errors import InputTypeError
from .._likelihoods.user.adapter import Columns
from .._numeric import Array
from .._rows import Rows
from ._program import Cluster, Program, n_free


def double_precision() -> Any:
    """A context, so that the user's own JAX code keeps the precision that it has."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return home.enable_x64(True)


@lru_cache(maxsize=128)
def _compiled(function: Callable[..., Any], program: Program) -> Any:
    return jax.jit(jax.vmap(partial(function, program), in_axes=(None, 0, 0)))


def read_column(rows: Rows, name: str) -> Array:
    """A column in the order of ``rows``. Whole numbers stay whole, since they may index."""
    values = Columns(rows)[name]
    if values.dtype.kind in "biu":
        return values if values.dtype.kind == "b" else values.astype(np.int64)
    column = rows.frame[name]
    if values.dtype.kind != "f" and column.dtype.kind not in "biuf":
        raise InputTypeError(
            f"The NumPyro model reads the column {name!r}, which is not numeric. JAX takes only "
            "numbers: add a column of codes or indicators to the data, and read that."
        )
    return column.to_numpy(float, na_value=np.nan)[rows.position]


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
    def dimension(self) -> int:
        return n_free(self.program.latents)

    def take(self, chosen: Any) -> "Batch":
        arrays = jax.tree_util.tree_map(lambda values: values[chosen], self.arrays)
        return Batch(self.program, self.members[chosen], self.index[chosen], arrays)

    def with_arrays(self, **arrays: Any) -> "Batch":
        return replace(self, arrays=self.arrays._replace(**arrays))

    def run(self, function: Callable[..., Any], aux: Array, u: Array, which: Any = None) -> Any:
        """A method of `Program` at each ``u``, on the clusters ``which``, or on each in turn.

        Chunks have one length, so neither the number of clusters nor of nodes costs a compilation.
        """
        length = int(np.clip(2**16 // (self.index.shape[1] + len(aux)) ** 2, 8, 1024))
        compiled, parts = _compiled(function, self.program), []
        leaves, tree = jax.tree_util.tree_flatten(self.arrays)
        with double_precision():
            for start in range(0, len(u), length):
                items = np.minimum(np.arange(start, start + length), len(u) - 1)
                chosen = items if which is None else which[items]
                chunk = jax.tree_util.tree_unflatten(tree, [leaf[chosen] for leaf in leaves])
                parts.append(jax.tree_util.tree_map(np.asarray, compiled(aux, chunk, u[items])))
        return jax.tree_util.tree_map(lambda *pieces: np.concatenate(pieces)[: len(u)], *parts)

    def on_nodes(self, function: Callable[..., Any], aux: Array, u: Array) -> Any:
        """The same for ``u`` shaped ``(clusters, nodes, dimension)``; results start likewise."""
        count, nodes, dimension = u.shape
        which = np.repeat(np.arange(count), nodes)
        found = self.run(function, aux, u.reshape(count * nodes, dimension), which)
        return jax.tree_util.tree_map(lambda x: x.reshape(count, nodes, *x.shape[1:]), found)


def batches(program: Program, rows: Rows, eta: Array, widths: tuple[int, ...]) -> Iterator[Batch]:
    """Each cluster at the least of ``widths`` that holds it, or else at its own size."""
    sizes, starts = rows.clusters.sizes, rows.clusters.starts
    data = {name: read_column(rows, name) for name in program.columns}
    y = np.full(len(rows), np.nan) if rows.y is None else rows.y
    padded = sizes
    for width in sorted(widths, reverse=True):
        padded = np.where(sizes <= width, width, padded)
    for width in np.unique(padded):
        members, within = np.flatnonzero(padded == width), np.arange(width)
        index = starts[members, None] + np.minimum(within, sizes[members, None] - 1)
        columns = {name: values[index] for name, values in data.items()}
        arrays = Cluster(eta[index], y[index], columns, within < sizes[members, None])
        yield Batch(program, members, index, arrays)


def single_rows(program: Program, eta: Array, y: Array, data: dict[str, Array]) -> Batch:
    """Every row as a cluster of one."""
    members, columns = np.arange(len(eta)), {name: v[:, None] for name, v in data.items()}
    arrays = Cluster(eta[:, None], y[:, None], columns, np.ones((len(eta), 1), dtype=bool))
    return Batch(program, members, members[:, None], arrays)

"""The block-diagonal information ``W = −∂²L/∂η²``, held so that products cost O(N)."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._numeric import Array, Sparse, row_blocks, sparse_rows
from .._rows import Clusters

#: Up to here, making a sparse matrix costs more than its products save.
_FEW_ROWS = 10_000


@dataclass(frozen=True, eq=False)
class Information:
    """``W = diag(diagonal) + off_diagonal + sign · low_rankᵀ low_rank``."""

    diagonal: Array
    off_diagonal: Sparse = None
    factors: Sparse = None  #: `low_rank`, where its rows are not one set for each cluster
    sign: float = -1.0
    #: Otherwise ``(rank, rows)`` loadings, and the clusters within which they act.
    loadings: Array | None = None
    clusters: Clusters | None = None
    #: Whether `low_rank` is just what profiling out fixed effects has taken away.
    profiled: bool = False

    @classmethod
    def of_low_rank(
        cls, diagonal: Array, clusters: Clusters, loadings: Array, sign: float = -1.0
    ) -> "Information":
        """A diagonal, less ``vvᵀ`` in each cluster for each row v of ``loadings``."""
        return cls(diagonal, None, None, sign, loadings, clusters)

    @cached_property
    def low_rank(self) -> Sparse:
        if self.clusters is None or self.loadings is None:
            return self.factors
        return self.clusters.spread(self.loadings)

    @classmethod
    def from_blocks(cls, clusters: Clusters, blocks: list[Array]) -> "Information":
        """From dense ``(count, size, size)`` blocks, in the order of ``clusters.by_size``."""
        starts = np.concatenate([[0], np.cumsum(clusters.expand(clusters.sizes))])
        data, columns = np.empty(starts[-1]), np.empty(starts[-1], dtype=np.int32)
        diagonal = np.empty(clusters.n_rows)
        for (_, index), block in zip(clusters.by_size, blocks):
            within = np.arange(index.shape[1])
            slots = starts[index][:, :, None] + within
            data[slots], columns[slots] = block, index[:, None, :]
            data[slots[:, within, within]] = 0
            diagonal[index] = block[:, within, within]
        return cls(diagonal, sparse_rows(data, columns, starts, clusters.n_rows))

    def scaled(self, factor: Array | float) -> "Information":
        """``diag(factor) W diag(factor)``."""
        off, low, loadings = self.off_diagonal, self.factors, self.loadings
        if off is not None:
            off = _with_data(off, off.data * _by_column(factor, off) * _by_row(factor, off))
        return replace(
            self,
            diagonal=self.diagonal * np.square(factor),
            off_diagonal=off,
            factors=None if low is None else _with_data(low, low.data * _by_column(factor, low)),
            loadings=None if loadings is None else loadings * factor,
        )

    @cached_property
    def _low_rank_transposed(self) -> Sparse:
        return self.low_rank.T

    def __matmul__(self, values: Array) -> Array:
        clusters = self.clusters
        if clusters is not None and self.loadings is not None and len(values) <= _FEW_ROWS:
            product = self.diagonal * values
            for row in self.loadings:
                product += row * clusters.expand(self.sign * clusters.sum(row * values))
        elif self.low_rank is None:
            product = self.diagonal * values
        else:
            product = self._low_rank_transposed @ (self.sign * (self.low_rank @ values))
            for part in row_blocks(len(product)):
                product[part] += self.diagonal[part] * values[part]
        if self.off_diagonal is not None:
            product += self.off_diagonal @ values
        return product


def _with_data(matrix: Sparse, data: Array) -> Sparse:
    changed = copy.copy(matrix)  # skips the constructor's checks, which cost more than a product
    changed.data = data
    return changed


def _by_column(factor: Array | float, matrix: Sparse) -> Array | float:
    return factor[matrix.indices] if isinstance(factor, np.ndarray) else factor


def _by_row(factor: Array | float, matrix: Sparse) -> Array | float:
    return np.repeat(factor, np.diff(matrix.indptr)) if isinstance(factor, np.ndarray) else factor

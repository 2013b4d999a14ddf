"""The block-diagonal information ``W = −∂²L/∂η²``, held so that products cost O(N)."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._numeric import Array, Sparse, row_blocks, sparse_rows
from .._rows import Clusters


@dataclass(frozen=True, eq=False)
class Information:
    """``W = diag(diagonal) + off_diagonal + sign · low_rankᵀ low_rank``."""

    diagonal: Array
    off_diagonal: Sparse = None
    low_rank: Sparse = None
    sign: float = -1.0
    #: The rank in each cluster, if ``low_rank`` came from `Clusters.spread`.
    rank: int | None = None
    #: Whether ``low_rank`` is just what profiling out fixed effects has taken away.
    profiled: bool = False

    @classmethod
    def of_low_rank(
        cls, diagonal: Array, clusters: Clusters, loadings: Array, sign: float = -1.0
    ) -> "Information":
        """A diagonal, less ``vvᵀ`` in each cluster for each row v of ``loadings``."""
        return cls(diagonal, None, clusters.spread(loadings), sign, len(loadings))

    @property
    def loadings(self) -> Array | None:
        return None if self.rank is None else self.low_rank.data.reshape(self.rank, -1)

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
        off, low = self.off_diagonal, self.low_rank
        if off is not None:
            off = _with_data(off, off.data * _by_column(factor, off) * _by_row(factor, off))
        if self.loadings is not None:
            low = _with_data(low, (self.loadings * factor).ravel())
        elif low is not None:
            low = _with_data(low, low.data * _by_column(factor, low))
        return replace(
            self, diagonal=self.diagonal * np.square(factor), off_diagonal=off, low_rank=low
        )

    @cached_property
    def low_rank_transposed(self) -> Sparse:
        return self.low_rank.T

    def __matmul__(self, values: Array) -> Array:
        if self.low_rank is None:
            product = self.diagonal * values
        else:
            product = self.low_rank_transposed @ (self.sign * (self.low_rank @ values))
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

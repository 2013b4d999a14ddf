"""The block-diagonal information ``W = −∂²L/∂η²``, held so that products cost O(N)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._numeric import Array, Sparse, sparse_rows
from .._rows import Clusters


@dataclass(frozen=True, eq=False)
class Information:
    """``W = diag(diagonal) + off_diagonal + sign · low_rankᵀ low_rank``."""

    diagonal: Array
    off_diagonal: Sparse = None
    low_rank: Sparse = None
    sign: float = -1.0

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
        if low is not None:
            low = _with_data(low, low.data * _by_column(factor, low))
        return replace(self, diagonal=self.diagonal * factor**2, off_diagonal=off, low_rank=low)

    def full_rank_part(self, values: Array) -> Array:
        """The product that leaves the low-rank part out; rows are the last axis."""
        product = self.diagonal * values
        if self.off_diagonal is not None:
            product += (self.off_diagonal @ values.T).T
        return product

    def __matmul__(self, values: Array) -> Array:
        product = self.full_rank_part(values)
        if self.low_rank is not None:
            product += self.low_rank.T @ (self.sign * (self.low_rank @ values))
        return product


def _with_data(matrix: Sparse, data: Array) -> Sparse:
    return sparse.csr_matrix((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def _by_column(factor: Array | float, matrix: Sparse) -> Array | float:
    return factor[matrix.indices] if isinstance(factor, np.ndarray) else factor


def _by_row(factor: Array | float, matrix: Sparse) -> Array | float:
    return np.repeat(factor, np.diff(matrix.indptr)) if isinstance(factor, np.ndarray) else factor

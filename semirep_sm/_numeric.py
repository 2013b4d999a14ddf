"""Small numerical tools that several layers share."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = sparse.csr_matrix
#: Some of the rows or clusters; a slice takes them all without a copy.
Selection: TypeAlias = Array | slice
_BLOCK = 100_000
MANY_COLUMNS = 40


def row_blocks(count: int, width: int = 1) -> Iterator[slice]:
    """Going by blocks keeps long work in cache, and out of fresh memory."""
    size = min(_BLOCK, max(10 * _BLOCK // max(width, 1), 1))
    return (slice(start, start + size) for start in range(0, count, size))


def shortest(difference: Array, period: float | None) -> Array:
    """A difference taken the shorter way round a cycle, if there is one."""
    return difference if period is None else difference - period * np.round(difference / period)


def standard_errors(gradients: Array, cov: Array) -> Array:
    """By the delta method, for each row of ``gradients``."""
    return np.sqrt(np.maximum(np.sum(gradients @ cov * gradients, axis=1), 0))


def jacobian(function: Callable[[Array], Any], x: Array, step: Array | float = 1e-5) -> Array:
    """Central differences, with one column for each element of ``x``."""
    if not len(x):
        return np.zeros((np.size(function(x)), 0))
    steps = np.broadcast_to(step, x.shape)
    columns = [
        (np.ravel(function(x + move)) - np.ravel(function(x - move))) / (2 * size)
        for move, size in zip(np.diag(steps), steps)
    ]
    return np.column_stack(columns)


def differences(shifted: Callable[[Array], Array], steps: Array) -> tuple[Array, Array, Array]:
    """Value, gradient and Hessian of ``shifted`` at zero; the leading axes index its argument."""
    moves = np.diag(steps)
    value = shifted(np.zeros(len(steps)))
    gradient = np.empty((len(steps), *value.shape))
    hessian = np.empty((len(steps), len(steps), *value.shape))
    for j, move in enumerate(moves):
        up, down = shifted(move), shifted(-move)
        gradient[j] = (up - down) / (2 * steps[j])
        hessian[j, j] = (up + down - 2 * value) / steps[j] ** 2
        for k in range(j):
            bend = shifted(move + moves[k]) + shifted(-move - moves[k]) - 2 * value
            bend -= hessian[j, j] * steps[j] ** 2 + hessian[k, k] * steps[k] ** 2
            hessian[j, k] = hessian[k, j] = bend / (2 * steps[j] * steps[k])
    return value, gradient, hessian


def block_diag(*blocks: Array) -> Array:
    """As SciPy's, whose checks cost more than a small fit's algebra."""
    matrix = np.zeros([sum(block.shape[axis] for block in blocks) for axis in (0, 1)])
    top = left = 0
    for block in blocks:
        matrix[top : top + len(block), left : left + block.shape[1]] = block
        top, left = top + len(block), left + block.shape[1]
    return matrix


def _unit_diagonal(matrix: Array) -> tuple[Array, Array]:
    size = np.sqrt(np.abs(matrix.diagonal()))
    size[size == 0] = 1
    outer = size[:, None] * size
    return matrix / outer, outer


def positive_definite(matrix: Array) -> Array:
    """The matrix itself if it is positive definite, else with its eigenvalues reflected."""
    if matrix.size == 1:
        return np.abs(matrix)
    scaled, outer = _unit_diagonal((matrix + matrix.T) / 2)
    try:
        np.linalg.cholesky(scaled + 1e-10 * np.eye(len(scaled)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(scaled)
        return (vectors * np.abs(values)) @ vectors.T * outer
    return matrix


def inverse(matrix: Array) -> Array:
    """An inverse that is blind to units and leaves out directions with no information."""
    if not matrix.size:
        return matrix
    if matrix.size == 1 and matrix.item():
        return 1 / matrix
    scaled, outer = _unit_diagonal(matrix)
    with contextlib.suppress(np.linalg.LinAlgError):
        if np.abs(exact := np.linalg.inv(scaled)).max() < 1e12:
            return exact / outer
    return np.linalg.pinv(scaled, 1e-13) / outer


def matrix_root(covariance: Array) -> Array:
    """``R`` with ``RᵀR = covariance``, for covariances that may be singular or stacked."""
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
    return root @ np.swapaxes(vectors, -1, -2)


def cross_product(matrix: Sparse) -> Array:
    """``MᵀM`` as a dense array, through BLAS once ``M`` is no longer very sparse."""
    if matrix.shape[0] > _BLOCK:
        return np.add.reduce([cross_product(part) for part in _row_views(matrix.tocsr())])
    if matrix.nnz > 0.06 * matrix.shape[0] * matrix.shape[1]:
        dense = matrix.toarray()
        return dense.T @ dense
    return (matrix.T.tocsr() @ matrix).toarray()


def _row_views(matrix: Sparse) -> Iterator[Sparse]:
    """Blocks of rows that share the matrix's memory. SciPy's slices take longer than a product."""
    for part in row_blocks(matrix.shape[0]):
        starts = matrix.indptr[part.start : part.stop + 1]
        own = slice(starts[0], starts[-1])
        yield sparse_rows(
            matrix.data[own], matrix.indices[own], starts - starts[0], matrix.shape[1]
        )


def mostly_zero(columns: Array) -> Sparse | None:
    """``(columns, rows)`` as a sparse matrix, if they are many and nearly all dummies."""
    if len(columns) < MANY_COLUMNS:
        return None
    places = np.flatnonzero(columns != 0)
    if len(places) > 0.1 * columns.size:
        return None
    width = columns.shape[1]
    starts = np.searchsorted(places, width * np.arange(len(columns) + 1))
    return sparse_rows(columns.take(places), places % width, starts, width)


def sparse_rows(data: Array, columns: Array, starts: Array, width: int) -> Sparse:
    """A CSR matrix from its parts, with the narrow indices that make products fast."""
    kind = np.int32 if max(len(data), width) < 2**31 else np.int64
    parts = data, columns.astype(kind, copy=False), starts.astype(kind, copy=False)
    return sparse.csr_matrix(parts, shape=(len(starts) - 1, width))


def stacked_cholesky(matrices: Array) -> Array:
    """Lower Cholesky factors of tiny matrices, shaped ``(d, d, count)``."""
    factor = np.zeros_like(matrices)
    for j in range(len(matrices)):
        column = matrices[j:, j] - (factor[j:, :j] * factor[j, :j]).sum(1)
        factor[j:, j] = column / np.sqrt(column[0])
    return factor


def stacked_solve(factor: Array, right: Array, transposed: bool = False) -> Array:
    """Solve with the factors of `stacked_cholesky`; ``right`` is ``(d, ..., count)``."""
    solution: dict[int, Array] = {}
    order = range(len(factor))
    for j in reversed(order) if transposed else order:
        rest = right[j]
        for k, known in solution.items():
            rest = rest - (factor[k, j] if transposed else factor[j, k]) * known
        solution[j] = rest / factor[j, j]
    return np.stack([solution[j] for j in order])

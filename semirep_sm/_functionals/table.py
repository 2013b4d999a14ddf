"""Many averages over many rows, when the rows' distributions differ in their predictor alone."""

from functools import cached_property

import numpy as np

from .._fitting.matrix import ModelMatrix
from .._numeric import Array, Sparse, sparse_rows


class PredictorTable:
    """Functions of η held at evenly spaced ``knots``, and interpolated linearly to the rows.

    A weighted sum over rows is then a sum over knots, so a further function costs little. Each
    ``table`` is ``(functions, knots)``.
    """

    def __init__(self, matrix: ModelMatrix, eta: Array, weights: Array, size: int) -> None:
        self._matrix, low, high = matrix, eta.min(), eta.max()
        self.knots = np.linspace(low, high, size)
        place = (eta - low) * ((size - 1) / (high - low))
        self._columns = np.empty((len(eta), 2), dtype=np.int32)
        self._columns[:, 0] = left = np.minimum(place.astype(np.int32), size - 2)
        self._columns[:, 1] = left + 1
        self._shares = np.empty((len(eta), 2))
        self._shares[:, 1] = upper = (place - left) * weights
        self._shares[:, 0] = weights - upper
        self.mass = np.bincount(self._columns.ravel(), self._shares.ravel(), size)

    def _sums(self, bounds: Array) -> Sparse:
        """From the knots to the weighted sum over each run of rows."""
        parts = self._shares.ravel(), self._columns.ravel(), 2 * bounds
        return sparse_rows(*parts, len(self.knots))

    def by_cluster(self, table: Array) -> Array:
        """Each cluster's weighted sum, ``(functions, clusters)``."""
        return (self._sums(self._matrix.rows.clusters.bounds) @ table.T).T

    @cached_property
    def _by_row(self) -> Sparse:
        return self._sums(np.arange(len(self._columns) + 1, dtype=np.int32))

    def collect(self, table: Array) -> Array:
        """``Cᵀ(w · f(η))`` for each function, ``(functions, coefficients)``."""
        matrix, curves = self._matrix, self._matrix.curves
        if len(table) < 8:
            return np.array([matrix.collect(self._by_row @ row) for row in table])
        columns = [self._by_row.T @ column for column in matrix.exog]
        smooth = curves.to_knots.tocsr() @ (curves.members @ self._by_row)
        return table @ np.vstack([*columns, smooth.toarray()]).T

"""The Gaussian closed form: penalised least squares in every cluster at once.

With standard normal effects b, ``rᵀR⁻¹r`` is the least value of ``|r − ZΛb|² + |b|²``. It is found
by Gram–Schmidt, which never subtracts one large sum of squares from another, and so keeps its
digits when the noise is tiny beside the effects.
"""

from dataclasses import dataclass

import numpy as np

from ..._numeric import Array, stacked_solve
from ..._rows import Clusters


@dataclass(frozen=True, eq=False)
class Reduction:
    """``Z = QR`` in each unit, the innermost group, which leaves it one row for each effect."""

    units: Clusters
    basis: Array  #: Q, ``(effects, rows)``; zero for a column that a unit's others span
    triangle: Array  #: R, ``(effects of Z, effects of Q, units)``

    @classmethod
    def of(cls, units: Clusters, columns: Array) -> "Reduction":
        basis, triangle = columns.copy(), np.zeros((len(columns), len(columns), units.n))
        for j, column in enumerate(basis):
            for k in range(j):
                triangle[j, k] = units.inner(basis[k], column)
                column -= units.expand(triangle[j, k]) * basis[k]
            square = units.inner(column, column)
            new = square > 1e-22 * (triangle[j] ** 2).sum(0)
            triangle[j, j] = np.sqrt(square) * new
            column *= units.expand(new / np.where(new, triangle[j, j], 1))
        return cls(units, basis, triangle)

    def project(self, resid: Array) -> tuple[Array, Array]:
        """``Qᵀr``, ``(effects, units)``, and each unit's sum of squares beyond its columns."""
        coordinates = np.empty((len(self.basis), self.units.n))
        for j, column in enumerate(self.basis):
            coordinates[j] = self.units.inner(column, resid)
            resid = resid - self.units.expand(coordinates[j]) * column
        return coordinates, self.units.inner(resid, resid)


class Sweep:
    """One level's step: the QR factorisation of ``[A; I]`` in each group, carried to ``[C; 0]``.

    ``columns`` holds A's ``count`` columns and then C's, ``(columns, rows of a unit, units)``, and
    is overwritten. ``groups`` gathers the units, unless each is its own group.
    """

    def __init__(self, columns: Array, count: int, groups: Clusters | None) -> None:
        n_groups = columns.shape[-1] if groups is None else groups.n
        prior = np.zeros((len(columns), count, n_groups))
        upper = np.zeros((len(columns), count, n_groups))
        for j in range(count):
            prior[j, j] = 1
            filled = prior[:, : j + 1]
            products = np.einsum("crn,rn->cn", columns[j:], columns[j])
            products = products if groups is None else groups.sum(products)
            products += np.einsum("crn,rn->cn", filled[j:], filled[j])
            parts = np.divide(products, np.sqrt(products[0]), out=upper[j:, j])[:, None]
            expanded = parts if groups is None else groups.expand(parts)
            for values, factors in ((filled, parts), (columns, expanded)):
                values[j] /= factors[0]
                values[j + 1 :] -= factors[1:] * values[j]
        #: Q, without its rows for the prior.
        self.basis = columns[:count]
        #: The lower Cholesky factor of ``I + AᵀA``, and ``Qᵀ[C; 0]``, ``(C, count, groups)``.
        self.root, self.coordinates = upper[:count], upper[count:]
        #: What is left of C, and of the zeros below it.
        self.left, self.prior_left = columns[count:], prior[count:]

    @property
    def logdet(self) -> Array:
        return 2 * np.log(np.diagonal(self.root)).sum(1)


class Solution:
    """The sweeps of the inner level, if there is one, and then of the outer.

    ``factors`` holds each level's Λ, and ``reduction`` their columns, innermost first.
    ``within`` gives the units of each cluster when there are two levels.
    """

    def __init__(
        self,
        reduction: Reduction,
        factors: list[Array],
        coordinates: Array,
        within: Clusters | None,
    ) -> None:
        self._reduction, self._within, self.inner = reduction, within, None
        triangle, first, shape = reduction.triangle, 0, coordinates.shape
        columns = np.empty((len(triangle) + 1, *shape))
        columns[-1] = coordinates
        for factor in factors:
            own, first = slice(first, first + len(factor)), first + len(factor)
            columns[own] = (factor.T @ triangle[own].reshape(len(factor), -1)).reshape(-1, *shape)
        if within is not None:
            self.inner = Sweep(columns, len(factors[0]), None)
            columns = np.concatenate([self.inner.left, self.inner.prior_left], axis=1)
        self.outer = Sweep(columns, len(factors[-1]), within)

    def deviance(self, beyond: Array) -> Array:
        """``log|R|`` and ``rᵀR⁻¹r``, given each unit's sum of squares beyond its columns."""
        logdet, squares = self.outer.logdet, beyond + (self.outer.left[0] ** 2).sum(0)
        if self.inner is not None and self._within is not None:
            logdet += self._within.sum(self.inner.logdet)
            squares = self._within.sum(squares)
        return np.array([logdet, squares + (self.outer.prior_left[0] ** 2).sum(0)])

    def low_rank(self) -> list[Array]:
        """For each level, outermost first, the ``(effects, rows)`` U in ``R⁻¹ = I − Σ UᵀU``."""
        units, basis = self._reduction.units, self._reduction.basis
        return [
            np.einsum("jkr,kr->jr", units.expand(sweep.basis[:, : len(basis)]), basis)
            for sweep in (self.outer, self.inner)
            if sweep is not None
        ]

    def modes(self) -> list[Array]:
        """For each level, outermost first, the most likely b, ``(effects, groups)``."""
        outer = stacked_solve(self.outer.root, self.outer.coordinates[0], transposed=True)
        if self.inner is None or self._within is None:
            return [outer]
        coordinates = self.inner.coordinates
        left = coordinates[-1] - (coordinates[:-1] * self._within.expand(outer)[:, None]).sum(0)
        return [outer, stacked_solve(self.inner.root, left, transposed=True)]

    def moments(self, loadings: list[Array], clusters: Clusters) -> tuple[Array, Array]:
        """The posterior mean and variance of ``Σ loadings · b`` in each row; outermost first."""
        mean, variance, outer = np.zeros(clusters.n_rows), np.zeros(clusters.n_rows), loadings[0]
        if self.inner is not None:
            units = self._reduction.units
            half = stacked_solve(units.expand(self.inner.root), loadings[1])
            carried = (units.expand(self.inner.coordinates) * half).sum(1)
            mean, variance, outer = carried[-1], (half**2).sum(0), outer - carried[:-1]
        half = stacked_solve(clusters.expand(self.outer.root), outer)
        mean = mean + (clusters.expand(self.outer.coordinates[0]) * half).sum(0)
        return mean, variance + (half**2).sum(0)

"""The linearised equations of some curves, with the rest of the model solved out."""

from collections.abc import Sequence

import numpy as np

from .._numeric import Array, block_diag, positive_definite
from .problem import Point, Problem


class PartialSystem:
    """What `System` gives for trial bandwidths of ``curves``, at the cost of their knots alone.

    The rest of the model answers a score u by moving ``Ω₀u``; in this, the columns are backfitted
    and ``aux`` is held. With H the information, a step δ of the curves then moves all coefficients
    by ``Lδ``, where ``L = (−Ω₀H₀₁; I)``, and leaves the curves the score ``Rᵀu``, where
    ``Rᵀ = (−H₁₀Ω₀, I)``. The whole bread is ``Ω₀ + L A⁻¹S Rᵀ``, with ``A = I + S(RᵀHL − D)``.
    """

    def __init__(
        self, problem: Problem, point: Point, bandwidths: Sequence[float], curves: Sequence[int]
    ) -> None:
        basis, size = problem.basis, problem.basis.size
        self.problem, self.curves = problem, curves
        self.masses = [point.mass(basis.blocks[j]) for j in curves]
        own = np.r_[tuple(basis.blocks[j] for j in curves)]
        rest = np.setdiff1d(np.arange(size), own, assume_unique=True)
        whole, score = point.information[:size, :size], point.score[:size]
        if point.jointly:
            whole = positive_definite(whole)

        # The curves' equations are free of the response's units. Pivoting needs the columns' to be.
        unit = 1 / np.maximum(np.diag(whole), 1e-300)
        newton, smoother, residual = unit[:, None] * whole, np.diag(unit), unit * score
        for j, block in enumerate(basis.blocks):
            if j not in curves:
                mass, theta = point.mass(block), point.coef[block]
                smoother[block, block] = matrix = problem.smoother(j, mass, bandwidths[j])
                newton[block] = matrix @ whole[block]
                newton[block, block] += np.eye(len(mass)) - matrix * mass
                residual[block] = matrix @ (mass * theta + score[block]) - theta
        among, cross = np.ix_(rest, rest), np.ix_(rest, own)
        solved = np.linalg.solve(newton[among], np.column_stack([smoother[among], residual[rest]]))
        bread, step = solved[:, :-1], solved[:, -1]
        left, right = -bread @ whole[cross], -whole[cross].T @ bread

        self.whole, self._own, self._rest = whole, own, rest
        self._bread, self._left, self._right = bread, left, right
        score = score - whole[:, rest] @ step
        self.theta, self.score = point.coef[own], score[own]
        self._slope = score[own] + left.T @ score[rest]
        #: ``RᵀHL``, which is also ``H₁₁ − H₁₀Ω₀H₀₁``
        self.information = whole[np.ix_(own, own)] + whole[cross].T @ left

    def _between(self, outer: Array, matrix: Array) -> Array:
        """``(outer, I) · matrix · L``."""
        moved = matrix[:, self._own] + matrix[:, self._rest] @ self._left
        return moved[self._own] + outer @ moved[self._rest]

    def moves(self, steps: Array) -> Array:
        """``Lδ``: how all the coefficients move with each column of steps of the curves."""
        moved = np.empty((len(self.whole), steps.shape[1]))
        moved[self._own], moved[self._rest] = steps, self._left @ steps
        return moved

    def trace_parts(self, matrix: Array) -> tuple[float, Array]:
        """``tr(Ω₀M)`` and ``RᵀML``, which give the trace of the whole bread times M."""
        rest = np.sum(self._bread * matrix[np.ix_(self._rest, self._rest)])
        return float(rest), self._between(self._right, matrix)

    def misfit(self, steps: Array) -> Array:
        """The working quadratic form, up to a constant, after each column of steps."""
        curvature = self._between(self._left.T, self.whole)
        return np.sum(steps * (curvature @ steps), axis=0) - 2 * self._slope @ steps

    def step(self, bandwidths: Sequence[float]) -> Array:
        """From the pilot's curves to those with these bandwidths, one for each."""
        parts = list(map(self.problem.smoother, self.curves, self.masses, bandwidths))
        smoother = block_diag(*parts)
        mass = np.concatenate(self.masses)
        newton = np.eye(len(smoother)) + smoother @ self.information - smoother * mass
        return np.linalg.solve(newton, smoother @ (mass * self.theta + self.score) - self.theta)

    def distance(self, step: Array) -> float:
        """The sum of squares of a change in the curves' shapes, weighted by ``D``."""
        parts = np.split(step, np.cumsum([len(mass) for mass in self.masses])[:-1])
        return sum(m @ (part - m @ part / m.sum()) ** 2 for m, part in zip(self.masses, parts))

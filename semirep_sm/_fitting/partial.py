"""The linearised equations of some curves, with the rest of the model solved out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from .._numeric import Array, positive_definite
from .problem import Point, Problem


@dataclass(frozen=True, eq=False)
class Trial:
    """The linearised fit at some bandwidths."""

    step: Array  #: of the curves in question, from the pilot
    misfit: float  #: the working quadratic form, up to a constant
    edf: float  #: of the whole model
    optimism: float  #: the trace of bread times meat, for the whole model


class PartialSystem:
    """What `System` gives for trial bandwidths of ``curves``, at the cost of their knots alone.

    The rest of the model answers a score u by moving ``Ω₀u``; in this, the columns are backfitted
    and ``aux`` is held. With H the information, a step δ of the curves then moves all coefficients
    by ``Lδ``, where ``L = (−Ω₀H₀₁; I)``, and leaves the curves the score ``Rᵀu``, where
    ``Rᵀ = (−H₁₀Ω₀, I)``. The whole bread is ``Ω₀ + L A⁻¹S Rᵀ``, with ``A = I + S(RᵀHL − D)``.
    """

    def __init__(
        self,
        problem: Problem,
        point: Point,
        bandwidths: Sequence[float],
        curves: Sequence[int],
        meat: Array,
    ) -> None:
        basis, size = problem.basis, problem.basis.size
        self.problem, self.curves = problem, curves
        self.masses = [point.mass(basis.blocks[j]) for j in curves]
        own = np.r_[tuple(basis.blocks[j] for j in curves)]
        rest = np.setdiff1d(np.arange(size), own, assume_unique=True)
        whole, score = point.information[:size, :size], point.score[:size]
        if point.jointly:
            whole = positive_definite(whole)

        newton, smoother, residual = whole.copy(), np.eye(size), score.copy()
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

        def sandwiched(matrix: Array, outer: Array) -> Array:
            moved = matrix[:, own] + matrix[:, rest] @ left
            return moved[own] + outer @ moved[rest]

        score = score - whole[:, rest] @ step
        self.theta, self.score = point.coef[own], score[own]
        #: ``RᵀHL``, which is also ``H₁₁ − H₁₀Ω₀H₀₁``
        self.information = whole[np.ix_(own, own)] + whole[cross].T @ left
        self._edf = np.sum(bread * whole[among]), sandwiched(whole, right).T
        self._optimism = np.sum(bread * meat[among]), sandwiched(meat, right).T
        self._misfit = score[own] + left.T @ score[rest], sandwiched(whole, left.T)

    @cached_property
    def _mass(self) -> Array:
        return np.concatenate(self.masses)

    def distance(self, step: Array) -> float:
        """The squared length of a step of the curves, in standard errors."""
        return float(step @ self._misfit[1] @ step)

    def trial(self, bandwidths: Sequence[float]) -> Trial:
        """With one bandwidth for each of the curves."""
        parts = list(map(self.problem.smoother, self.curves, self.masses, bandwidths))
        smoother = parts[0] if len(parts) == 1 else block_diag(*parts)
        newton = np.eye(len(smoother)) + smoother @ self.information - smoother * self._mass
        residual = smoother @ (self._mass * self.theta + self.score) - self.theta
        solved = np.linalg.solve(newton, np.column_stack([smoother, residual]))
        bread, step = solved[:, :-1], solved[:, -1]
        edf, optimism = (rest + np.sum(bread * own) for rest, own in (self._edf, self._optimism))
        return Trial(step, self.distance(step) - 2 * self._misfit[0] @ step, edf, optimism)

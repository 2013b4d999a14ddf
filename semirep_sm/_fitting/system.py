"""The estimating equations, linearised: one Newton step, and the sandwich's bread.

The curves solve the paper's kernel equation at every knot, ``θ = S(Dθ + Bᵀs)``. The other
parameters, the paper's script B, solve ``(X + Bθ_B)ᵀs = 0`` under profiling and ``Xᵀs = 0``
under backfitting.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._numeric import Array, inverse, positive_definite
from .problem import Point, Problem


class System:
    """``hold_aux`` treats ``aux`` as known; ``convex`` reflects any negative curvature.

    A ``ridge`` is added to the curvature in ``aux``, which shortens the step there.
    """

    def __init__(
        self,
        problem: Problem,
        point: Point,
        bandwidths: Sequence[float],
        hold_aux: bool = False,
        convex: bool = False,
        ridge: Array | None = None,
    ) -> None:
        basis, self.point, self._ridge = problem.basis, point, ridge
        p, size = len(basis.kept), basis.size
        total = size if hold_aux else len(point.score)
        self.curves, self.others = slice(p, size), np.arange(p + total - size)
        self.others[p:] += size - p
        self.score, self.information = point.score[:total], point.information[:total, :total]
        self._convex = convex and point.jointly
        if self._convex:
            self.information = self.information.copy()
            self.information[:size, :size] = positive_definite(self.information[:size, :size])

        self._smoother, mass = np.zeros((size - p, size - p)), np.zeros(size - p)
        for j, block in enumerate(basis.blocks):
            own = slice(block.start - p, block.stop - p)
            mass[own] = point.mass(block)
            self._smoother[own, own] = problem.smoother(j, mass[own], bandwidths[j])
        coupling = self.information[self.curves, self.curves] - np.diag(mass)
        #: ``A = I − SD + SBᵀWB``
        self._newton = np.eye(size - p) + self._smoother @ coupling
        theta = point.coef[self.curves]
        self._residual = self._smoother @ (mass * theta + self.score[self.curves]) - theta

        self._backfit_slope = None
        if problem.options.method == "backfit":
            # The paper's X is not centred, so its score includes the mean times the total score.
            self._backfit_slope = np.zeros((total, len(self.others)))
            if basis.layout.intercept_curve is not None:
                means = basis.mixed((basis.shift / basis.scale)[basis.kept])
                self._backfit_slope[basis.blocks[basis.layout.intercept_curve], :p] = means
            self._backfit_slope = self._backfit_slope[self.curves]

    def _solve(self, extra: Array) -> tuple[Array, Array, Array, Array]:
        """``A⁻¹ extra``; then ``θ_B``, its stand-in in B's equation, and that equation's bread."""
        cross = self.information[self.curves, self.others]
        right = np.column_stack([-self._smoother @ cross, extra])
        solved = np.linalg.solve(self._newton, right) if len(right) else right
        slope, solved = solved[:, : len(self.others)], solved[:, len(self.others) :]
        equation_slope = slope if self._backfit_slope is None else self._backfit_slope
        moved = self.information[:, self.others] + self.information[:, self.curves] @ slope
        profiled = moved[self.others] + equation_slope.T @ moved[self.curves]
        if self._convex and len(profiled):
            profiled = positive_definite(profiled)
        if self._ridge is not None:
            profiled = profiled + np.diag(np.append(np.zeros(self.curves.start), self._ridge))
        return solved, slope, equation_slope, inverse(profiled)

    def _complete(
        self, curves: Array, score: Array, slope: Array, equation_slope: Array, bread: Array
    ) -> Array:
        """Add B's response to a move of the curves at fixed B, and the curves' response to that."""
        left = score - self.information[:, self.curves] @ curves
        move = np.empty_like(score)
        move[self.others] = bread @ (left[self.others] + equation_slope.T @ left[self.curves])
        move[self.curves] = curves + slope @ move[self.others]
        return move

    def step(self) -> tuple[Array, Array]:
        """The Newton step, and the total score that the smoothing leaves at its end."""
        curves, slope, equation_slope, bread = self._solve(self._residual)
        step = self._complete(curves[:, 0], self.score, slope, equation_slope, bread)
        left = self.score - self.information @ step
        left[self.others] = -equation_slope.T @ left[self.curves]
        return step, left

    @cached_property
    def linearisation(self) -> tuple[Array, Array]:
        """The Newton step, and ``Ω``: a score of ``u`` moves the estimate by ``Ωu``."""
        total = len(self.score)
        right = np.zeros((len(self._smoother), total + 1))
        right[:, self.curves], right[:, total] = self._smoother, self._residual
        curves, *rest = self._solve(right)
        both = self._complete(curves, np.column_stack([np.eye(total), self.score]), *rest)
        return both[:, total], both[:, :total]

    @property
    def bread(self) -> Array:
        return self.linearisation[1]

    @cached_property
    def metric(self) -> Array:
        """A positive form in which a step of length one is about one standard error."""
        size, metric = self.curves.stop, self.information.copy()
        if len(metric) > size:
            metric[:size, size:] = metric[size:, :size] = 0
            metric[size:, size:] = positive_definite(metric[size:, size:])
        return metric

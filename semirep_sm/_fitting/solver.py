"""Damped Newton iteration on the estimating equations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._numeric import Array
from .problem import Point, Problem
from .steps import NOISE, Steps
from .system import System

#: Give up after this many iterations without progress.
_PATIENCE = 40
#: An ordinary fit needs no more iterations than this.
_SLOW = 8
#: Steps that wander for ever, but within this many standard errors, are at a solution.
_NEAR_ENOUGH = 0.01
#: Once steps are this short, a variance that they have left at zero is tried further out.
_SETTLING = 0.2


@dataclass(frozen=True, eq=False)
class Solution:
    point: Point
    converged: bool
    iterations: int


def solve(
    problem: Problem, point: Point, bandwidths: Sequence[float], tol: float, maxiter: int
) -> Solution:
    """Iterate until a step is shorter than ``tol`` standard errors.

    A solution on a boundary has not converged. Any other failure gives the point that came
    nearest to a solution, since the last one may be far out.
    """
    steps, progress, pushed, iteration = Steps(), _Progress(point, 0), False, 0
    for iteration in range(maxiter + 1):
        try:
            step, left, metric, length = _newton(problem, point, bandwidths, steps.ridge)
            # When progress is slow, a step understates how far there is to go.
            slow = iteration > _SLOW and tol <= NOISE and problem.options.tol is None
            solved = length < (min(tol, NOISE / 30) if slow else tol) or (
                steps.stalled(length) and length < NOISE
            )
            if solved and steps.ridge is not None:
                solved = _newton(problem, point, bandwidths, None)[3] < max(tol, NOISE)
                steps.set_ridge(steps.ridge / 10)
        except np.linalg.LinAlgError:
            break
        settling = (solved or length < _SETTLING) and not pushed
        if settling and (beyond := _off_saddle(problem, point)) is not None:
            point, steps, progress, pushed = beyond, Steps(), _Progress(beyond, iteration), True
            continue
        if solved or iteration % 5 == 4:
            interior = _is_interior(problem, point)
            if solved or not interior:
                return Solution(point, interior, iteration)
        progress.add(point, length, iteration)
        if iteration in (maxiter, progress.last + _PATIENCE) or not np.isfinite(length):
            break
        proposal = steps.propose(point, step, metric, length)
        moved = None if proposal is step else _advance(problem, point, proposal, left, 4)
        moved = moved or _advance(problem, point, step, left, 30)
        if moved is None:
            break
        point = moved
    shortest, coef, aux = progress.nearest
    if coef is not point.coef and _is_interior(problem, point):
        point = problem.at(coef, aux, update=False)
    near = iteration < maxiter and shortest < _NEAR_ENOUGH and problem.options.tol is None
    if near and steps.ridge is not None:
        near = _newton(problem, point, bandwidths, None)[3] < _NEAR_ENOUGH
    return Solution(point, near and _is_interior(problem, point), iteration)


def _newton(
    problem: Problem, point: Point, bandwidths: Sequence[float], ridge: Array | None
) -> tuple[Array, Array, Array, float]:
    """The step, the score that it leaves, the metric, and its length in that metric."""
    system = System(problem, point, bandwidths, convex=True, ridge=ridge)
    step, left = system.step()
    return step, left, system.metric, float(np.sqrt(abs(step @ system.metric @ step)))


class _Progress:
    """Progress is a much shorter step, or a likelihood that is still climbing."""

    def __init__(self, point: Point, iteration: int) -> None:
        self.nearest = np.inf, point.coef, point.aux  #: the shortest step, and where it began
        self.last = iteration  #: when there was last any
        self._length, self._loglike = np.inf, -np.inf

    def add(self, point: Point, length: float, iteration: int) -> None:
        if length < self.nearest[0]:
            self.nearest = length, point.coef, point.aux
        loglike = point.loglike or -np.inf
        if length < 0.9 * self._length or loglike > self._loglike + 0.1:
            self._length, self._loglike = min(length, self._length), max(loglike, self._loglike)
            self.last = iteration


def _off_saddle(problem: Problem, point: Point) -> Point | None:
    """A higher point nearby, if the likelihood bends upwards in ``aux``.

    A variance is the square of its parameter, so at zero its score vanishes, maximum or not.
    """
    size = len(point.coef)
    if not point.jointly or not len(point.aux) or point.loglike is None:
        return None
    values, vectors = np.linalg.eigh(point.information[size:, size:])
    if values[0] >= 0:
        return None
    move = vectors[:, 0] * np.copysign(
        min(0.3 / np.sqrt(-values[0]), 0.1), point.aux @ vectors[:, 0]
    )
    trial = problem.at(point.coef, point.aux + move, point.evaluation.memo)
    return trial if trial.is_finite and (trial.loglike or -np.inf) > point.loglike + 1e-3 else None


def _is_interior(problem: Problem, point: Point) -> bool:
    return problem.likelihood.boundary(problem.rows, point.eta, point.aux) is None


def _advance(problem: Problem, point: Point, step: Array, left: Array, tries: int) -> Point | None:
    """Halve the step until it does no harm.

    Kernel equations maximise nothing, but the step does maximise the quadratic approximation
    to the log-likelihood less ``leftᵀ step``, so that is what must not fall.
    """
    size = len(point.coef)
    # The likelihood is far from quadratic in a variance.
    step = step / np.max(
        np.abs(step[size:]) / (1 + np.abs(point.aux[: len(step) - size])), initial=1
    )
    for _ in range(tries):
        aux = point.aux + step[size:] if point.jointly else point.aux
        trial = problem.at(point.coef + step[:size], aux, point.evaluation.memo)
        if trial.is_finite:
            if trial.loglike is None or point.loglike is None:
                if trial.evaluation.misfit < 2 * point.evaluation.misfit:
                    return trial
            # The slack allows for quadrature error, which grows with the data.
            elif trial.loglike - point.loglike > left @ step - 0.01 - 1e-6 * len(problem.rows):
                return trial
        step = step / 2
    return None

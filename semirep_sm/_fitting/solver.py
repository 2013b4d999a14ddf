"""Damped Newton iteration on the estimating equations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._numeric import Array
from .problem import Point, Problem
from .system import System

#: Give up after this many iterations without progress.
_PATIENCE = 40
#: In standard errors: steps that stall below the first circle a solution; the second is one.
_OVERSHOOTING, _NEAR_ENOUGH = 0.5, 0.01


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
    stepper: _AndersonAcceleration | _Damping | _TrustRegion = _AndersonAcceleration()
    lengths: list[float] = []
    iteration, nearest = 0, (np.inf, point.coef, point.aux)
    marks = np.inf, -np.inf, 0  # the step's length, the log-likelihood, and when they were set
    pushed = False
    for iteration in range(maxiter + 1):
        try:
            system = System(problem, point, bandwidths, convex=True)
            step, left = system.step()
        except np.linalg.LinAlgError:
            break
        length = float(np.sqrt(abs(step @ system.metric @ step)))
        stalled = len(lengths) > 5 and min(*lengths[-5:], length) > min(lengths[:-5]) / 2
        # Numerical derivatives and rounding put a floor under the steps.
        solved = length < tol or (stalled and length < 1e-3)
        if solved and not pushed and (beyond := _off_saddle(problem, point)) is not None:
            point, pushed, stepper, lengths = beyond, True, _AndersonAcceleration(), []
            nearest, marks = (np.inf, point.coef, point.aux), (np.inf, -np.inf, iteration)
            continue
        if solved or iteration % 5 == 4:
            interior = _is_interior(problem, point)
            if solved or not interior:
                return Solution(point, interior, iteration)
        if length < nearest[0]:
            nearest = length, point.coef, point.aux
        # Progress is a much shorter step, or a likelihood that is still climbing.
        if length < 0.9 * marks[0] or (point.loglike or -np.inf) > marks[1] + 0.1:
            marks = min(length, marks[0]), max(point.loglike or -np.inf, marks[1]), iteration
        if iteration in (maxiter, marks[2] + _PATIENCE) or not np.isfinite(length):
            break
        if stalled and iteration > 10 and isinstance(stepper, _AndersonAcceleration):
            stepper = _Damping() if length < _OVERSHOOTING else _TrustRegion(len(step))
        lengths.append(length)
        proposal = stepper.propose(point, step, system.metric, lengths)
        moved = None if proposal is step else _advance(problem, point, proposal, left, 4)
        moved = moved or _advance(problem, point, step, left, 30)
        if moved is None:
            break
        point = moved
    if nearest[1] is not point.coef and _is_interior(problem, point):
        point = problem.at(*nearest[1:], update=False)
    # Where the likelihood is flat in a variance, the steps can wander this near for ever.
    near = iteration < maxiter and nearest[0] < _NEAR_ENOUGH and problem.options.tol is None
    return Solution(point, near and _is_interior(problem, point), iteration)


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


class _AndersonAcceleration:
    """The weights in ``S`` and ``θ_B`` move with the fit, so plain steps converge only linearly."""

    def __init__(self) -> None:
        self._places: list[Array] = []
        self._steps: list[Array] = []

    def propose(self, point: Point, step: Array, metric: Array, lengths: list[float]) -> Array:
        far = lengths[-1] > 3 and len(lengths) < 9
        if far or (self._steps and lengths[-1] > 2 * lengths[-2]):
            self._places, self._steps = [], []
        self._places = [*self._places[-4:], np.append(point.coef, point.aux)[: len(step)]]
        self._steps = [*self._steps[-4:], step]
        return _anderson(self._places, self._steps, metric) if len(self._steps) > 1 else step


class _Damping:
    """Shortens every step alike, the more when one turns back on the last.

    Where the likelihood is nearly flat in a variance, what the information leaves out of the
    curvature is most of it, and Newton's steps overshoot.
    """

    def __init__(self) -> None:
        self._share, self._previous = 0.5, np.zeros(0)

    def propose(self, point: Point, step: Array, metric: Array, lengths: list[float]) -> Array:
        turned = len(self._previous) and step @ metric @ self._previous < 0
        self._share = self._share / 2 if turned else min(1.2 * self._share, 1)
        self._previous = step
        return self._share * step


class _TrustRegion:
    """Bounds each parameter's step, and halves the bound when the step turns back.

    Where a fitted mean is nearly 0 or 1 the information understates the curvature, and Newton's
    method can circle for ever.
    """

    def __init__(self, size: int) -> None:
        self._radius, self._previous = np.ones(size), np.zeros(size)

    def propose(self, point: Point, step: Array, metric: Array, lengths: list[float]) -> Array:
        turned = step * self._previous < 0
        self._radius = np.where(turned, np.abs(self._previous) / 2, 1.2 * self._radius)
        # A parameter whose last step was tiny must stay free to follow the others.
        self._radius = np.maximum(self._radius, 0.01 * np.median(np.abs(step)))
        self._previous = np.clip(step, -self._radius, self._radius)
        return self._previous


def _anderson(places: list[Array], steps: list[Array], metric: Array) -> Array:
    """Extrapolate from recent steps."""
    moves, changes = np.diff(places, axis=0), np.diff(steps, axis=0)
    weighted = changes @ metric
    size = np.sqrt(np.abs(np.sum(weighted * changes, axis=1))) + 1e-300
    gram = weighted @ changes.T / np.outer(size, size) + 1e-8 * np.eye(len(size))
    mix = np.linalg.lstsq(gram, weighted @ steps[-1] / size, rcond=None)[0] / size
    step = steps[-1] - mix @ (moves + changes)
    plain = steps[-1] @ metric @ steps[-1]
    sane = step @ metric @ steps[-1] > 0 and step @ metric @ step < 100 * plain
    return step if sane else steps[-1]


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

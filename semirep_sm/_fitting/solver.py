"""Damped Newton iteration on the estimating equations."""

from collections.abc import Sequence

import numpy as np

from .._numeric import Array
from .fit import Fit
from .problem import Point, Problem
from .steps import Steps
from .stopping import Stopping
from .system import System

#: The least gain in log-likelihood for which a variance leaves zero: more than the error of
#: quadrature, or of rounding where the likelihood maximises over its variances in closed form.
_GAIN_JOINT, _GAIN_PROFILED = 1e-3, 1e-7


def solve(
    problem: Problem, point: Point, bandwidths: Sequence[float], tol: float, maxiter: int
) -> Fit:
    """Iterate from ``point`` until a step is shorter than ``tol`` standard errors; see `Stopping`.

    A solution on a boundary has not converged. Any other failure gives the point that came
    nearest to a solution, since the last one may be far out.
    """
    steps, stop = Steps(), Stopping(tol, maxiter, given=problem.options.tol is not None)
    shortest, nearest = np.inf, (point.coef, point.aux)
    for stop.iteration in range(maxiter + 1):
        try:
            step, left, metric, length = _newton(problem, point, bandwidths, steps.ridge)
            solved = stop.is_solved(length, steps.stalled(length))
            if solved and steps.ridge is not None:
                solved = stop.confirms(_newton(problem, point, bandwidths, None)[3])
                steps.set_ridge(steps.ridge / 10)
        except np.linalg.LinAlgError:
            break
        asks = stop.may_restart(length, solved, dear=not point.jointly)
        if asks and (freed := _freed(problem, point)) is not None:
            stop.restart()
            point, steps, shortest, nearest = freed, Steps(), np.inf, (freed.coef, freed.aux)
            continue
        if solved or stop.looks_for_boundary:
            interior = _is_interior(problem, point)
            if solved or not interior:
                return Fit(problem, point, tuple(bandwidths), interior, stop.iteration)
        if length < shortest:
            shortest, nearest = length, (point.coef, point.aux)
        stop.record(length, point.loglike)
        if stop.gives_up(length):
            break
        proposal = steps.propose(point, step, metric, length)
        moved = None if proposal is step else _advance(problem, point, proposal, left, 4)
        moved = moved or _advance(problem, point, step, left, 30)
        if moved is None:
            break
        point = moved
    if nearest[0] is not point.coef and _is_interior(problem, point):
        point = problem.at(*nearest, update=False)
    near = stop.is_near_enough(shortest)
    if near and steps.ridge is not None:
        near = stop.is_near_enough(_newton(problem, point, bandwidths, None)[3])
    converged = near and _is_interior(problem, point)
    return Fit(problem, point, tuple(bandwidths), converged, stop.iteration)


def _newton(
    problem: Problem, point: Point, bandwidths: Sequence[float], ridge: Array | None
) -> tuple[Array, Array, Array, float]:
    """The step, the score that it leaves, the metric, and its length in that metric."""
    system = System(problem, point, bandwidths, convex=True, ridge=ridge)
    step, left = system.step()
    return step, left, system.metric, float(np.sqrt(abs(step @ system.metric @ step)))


def _freed(problem: Problem, point: Point) -> Point | None:
    """A higher point inside the parameter space, if a variance is stuck at zero; else None.

    On its working scale a variance's score vanishes at zero, maximum or not, as does a
    correlation's at its limit. Newton's method would stay there, so the likelihood names a start
    inside, which is kept if it leads higher.
    """
    if point.loglike is None:
        return None
    inside = problem.likelihood.off_boundary(point.aux, point.evaluation)
    if np.array_equal(inside, point.aux):
        return None
    trial = problem.at(point.coef, inside, point.evaluation.memo)
    least = point.loglike + (_GAIN_JOINT if point.jointly else _GAIN_PROFILED)
    return trial if trial.is_finite and (trial.loglike or -np.inf) > least else None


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

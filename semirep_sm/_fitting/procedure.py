"""From rows to a fit: start, pilot, bandwidth choice, solution, and later refits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from .._errors import InputError
from .._likelihoods.contract import Contract
from .._likelihoods.culprits import not_finite
from .._numeric import Array
from .._rows import Layout, Rows
from .._threads import single_threaded
from .bandwidth import Search, choose, leaving_residuals, pilot_bandwidth, undersmoothing
from .basis import Basis
from .drift import first_likelihood, hand_over, without_drift
from .fit import Estimates, Fit
from .problem import Options, Point, Problem
from .resolution import grown_sizes
from .solver import Solution, solve
from .straight_line import StraightLine
from .system import System

#: A curve with a chosen bandwidth is anchored. With a given one the user is asking for the paper's
#: estimator, so we hold off until its units hold this many times the information on its level.
_ANCHOR_RATIO = 20.0
#: A finer quadrature rule is taken if it would move a standardised parameter further.
_QUADRATURE_TOLERANCE = 3e-4
#: Multiples of the chosen bandwidths to try when the equations have no solution at them.
_WIDENINGS = (2, 5, 25)


def _set_up(
    likelihood: Contract,
    rows: Rows,
    layout: Layout,
    options: Options,
    sizes: Mapping[int, int] | None = None,
    knots: Sequence[Array] = (),
) -> tuple[Problem, StraightLine]:
    wanted = {j: options.grid_size or (sizes or {}).get(j) for j in range(len(layout.smooths))}
    basis, matrix = Basis.build(rows, layout, wanted, options.filled, knots)
    line = StraightLine(basis, matrix)
    line.check_identified()
    anchored = (False,) * len(layout.smooths)
    return Problem(likelihood, basis, matrix, options, line.leverage(), anchored), line


def _start(
    likelihood: Contract, rows: Rows, layout: Layout, options: Options
) -> tuple[Problem, Point]:
    problem, line = _set_up(likelihood, rows, layout, options)
    if likelihood.family is None:
        level = likelihood.start_eta(rows)
        coef = line.project(np.full(len(rows), level) + _varying_offset(rows))
    else:
        coef = line.fit(likelihood.family)
    coef = coef @ line.embedding
    point = problem.at(coef, likelihood.start_aux(rows, problem.matrix.eta(coef)))
    if not point.is_finite:
        remedy = "Check the response for extreme values, or choose a simpler model."
        raise InputError(not_finite(likelihood, rows, point.eta, point.aux, remedy))
    return problem, point


def _varying_offset(rows: Rows) -> Array | float:
    return 0.0 if rows.offset is None else rows.offset - rows.offset.mean()


@single_threaded()
@np.errstate(all="ignore")  # trial steps may overflow; they are then refused
def estimate(
    likelihood: Contract,
    rows: Rows,
    layout: Layout,
    options: Options,
    given: Sequence[float | str | None],
) -> tuple[Fit, dict[int, Search]]:
    """Fit the model. Each bandwidth is ``given`` as a number, "reml", or "cv" (or None)."""
    selectors = {j: h or "cv" for j, h in enumerate(given) if h is None or isinstance(h, str)}
    free = list(selectors)
    first = first_likelihood(likelihood, rows, layout)
    # Backfitting can circle where profiling does not, and a pilot may be either.
    piloting = replace(options, method="profile", filled=tuple(free))
    problem, point = _start(first, rows, layout, piloting)
    bandwidths = [
        pilot_bandwidth(grid) if h is None or isinstance(h, str) else h
        for h, grid in zip(given, problem.basis.grids)
    ]
    bandwidths = leaving_residuals(problem, point, bandwidths, free)
    if first is not likelihood:
        problem, point = hand_over(problem, _pilot(problem, point, bandwidths)[0].point, likelihood)
        bandwidths = without_drift(problem, point, bandwidths, free)
    searches: dict[int, Search] = {}
    sizes: dict[int, int] = {}
    retries = 2
    # A failure within a few iterations says only that they were too few.
    regularised = likelihood.regularised() if options.maxiter >= 50 else None
    while True:
        problem = _anchor(problem, point, free)
        solution, bandwidths = _pilot(problem, point, bandwidths, free)
        if not solution.converged and regularised:
            return estimate(regularised, rows, layout, options, given)
        problem = _anchor(problem, point := solution.point, free)
        # A pilot that failed at every width has no residuals to choose by.
        if not free or not (solution.converged or problem.likelihood.finer()):
            break
        pilot = bandwidths
        bandwidths, searches = choose(problem, point, pilot, selectors)
        bandwidths = without_drift(problem, point, bandwidths, free)
        grown = grown_sizes(problem, bandwidths, free)
        # A grid can have fewer knots than it was asked for, and is not asked again.
        if grown := {j: size for j, size in grown.items() if size > sizes.get(j, 0)}:
            sizes |= grown
            problem, point = _on_finer_grids(problem, point, sizes)
        # A pilot that is much too smooth leaves signal in its residuals.
        elif retries and any(h < before / 2 for h, before in zip(bandwidths, pilot)):
            retries -= 1
        else:
            break
    if options.method == "backfit":
        problem = replace(problem, options=replace(piloting, method="backfit"))
        problem, bandwidths = _undersmoothed(problem, bandwidths, free)
    problem, point = _refine_quadrature(problem, point, bandwidths)
    fit = _finish(problem, point, bandwidths, free)
    if not fit.converged and regularised:
        return estimate(regularised, rows, layout, options, given)
    return fit, searches


def _pilot(
    problem: Problem, point: Point, bandwidths: Sequence[float], free: Sequence[int] = ()
) -> tuple[Solution, list[float]]:
    """A rough solution, which has only to supply weights and residuals."""
    tol, maxiter = min(max(len(problem.rows) / 3e4, 0.2), 20), problem.options.maxiter
    # Under too coarse a quadrature rule the steps crawl.
    if problem.likelihood.finer():
        maxiter, free = min(maxiter, 15), ()
    return _solve_widening(problem, point, bandwidths, free, tol, maxiter)


def _solve_widening(
    problem: Problem,
    point: Point,
    bandwidths: Sequence[float],
    free: Sequence[int],
    tol: float,
    maxiter: int,
) -> tuple[Solution, list[float]]:
    """`solve`; but where that fails, again with the ``free`` bandwidths wider.

    Narrow windows can separate the responses, or fit a few clusters exactly. If no width helps,
    or the likelihood has a remedy of its own, the first failure is returned.
    """
    first = solve(problem, point, bandwidths, tol, maxiter)
    if first.converged or not free or problem.likelihood.regularised():
        return first, list(bandwidths)
    for factor in _WIDENINGS:
        wider = [h * factor if j in free else h for j, h in enumerate(bandwidths)]
        solution = solve(problem, point, wider, tol, min(maxiter, 40))
        if solution.converged:
            return solution, wider
    return first, list(bandwidths)


def _on_finer_grids(
    problem: Problem, point: Point, sizes: Mapping[int, int]
) -> tuple[Problem, Point]:
    old = problem.basis
    finer, _ = _set_up(problem.likelihood, problem.rows, old.layout, problem.options, sizes)
    curves = map(np.interp, finer.basis.knots, old.knots, (point.coef[b] for b in old.blocks))
    coef = np.concatenate([point.coef[: len(old.kept)], *curves])
    return finer, finer.at(coef, point.aux, point.evaluation.memo)


def _anchor(problem: Problem, point: Point, free: Sequence[int]) -> Problem:
    anchored = [
        j in free or point.mass(block).sum() > _ANCHOR_RATIO * point.information[block, block].sum()
        for j, block in enumerate(problem.basis.blocks)
    ]
    return replace(problem, anchored=tuple(map(bool, anchored)))


def _refine_quadrature(
    problem: Problem, point: Point, bandwidths: Sequence[float]
) -> tuple[Problem, Point]:
    while (likelihood := problem.likelihood.finer()) is not None:
        finer = replace(problem, likelihood=likelihood)
        check = finer.at(point.coef, point.aux, point.evaluation.memo)
        system = System(problem, point, bandwidths, convex=True)
        move = system.bread @ (check.score - point.score)
        if np.abs(move).max() < _QUADRATURE_TOLERANCE or not check.is_finite:
            break
        problem, point = finer, _pilot(finer, check, bandwidths)[0].point
    return problem, point


def _finish(
    problem: Problem, point: Point, bandwidths: Sequence[float], free: Sequence[int] = ()
) -> Fit:
    solution, bandwidths = _solve_widening(
        problem, point, bandwidths, free, problem.tol, problem.options.maxiter
    )
    return Fit(problem, solution.point, tuple(bandwidths), solution.converged, solution.iterations)


def _undersmoothed(
    problem: Problem, bandwidths: Sequence[float], free: Sequence[int]
) -> tuple[Problem, list[float]]:
    """Narrower windows. A fit from a version 1 file may also have yet to be anchored."""
    factor = undersmoothing(problem.rows.independent.n)
    anchored = tuple(j in free or before for j, before in enumerate(problem.anchored))
    narrower = [h * factor if j in free else h for j, h in enumerate(bandwidths)]
    return replace(problem, anchored=anchored, for_summaries=bool(free)), narrower


@single_threaded()
@np.errstate(all="ignore")
def undersmooth(fit: Fit, free: Sequence[int]) -> Fit:
    """The companion fit of Remark 2.1, for the curves whose bandwidths were chosen."""
    if not free or fit.problem.options.method == "backfit":
        return fit
    problem, bandwidths = _undersmoothed(fit.problem, fit.bandwidths, free)
    return _finish(problem, fit.point, bandwidths)


@single_threaded()
@np.errstate(all="ignore")
def restore(
    estimates: Estimates, likelihood: Contract, rows: Rows, layout: Layout, options: Options
) -> Fit:
    """The fit that a estimates was taken of, without solving anything."""
    problem, _ = _set_up(likelihood, rows, layout, options, knots=estimates.knots)
    problem = replace(problem, anchored=estimates.anchored, for_summaries=estimates.for_summaries)
    coef = problem.basis.coefficients(estimates.params, estimates.curves)
    point = problem.at(coef, estimates.aux, update=False)
    return Fit(problem, point, estimates.bandwidths, estimates.converged, estimates.iterations)


@single_threaded()
@np.errstate(all="ignore")
def refit(
    estimates: Estimates, likelihood: Contract, rows: Rows, layout: Layout, options: Options
) -> Fit:
    """The same model and bandwidths on other rows, started from the estimates."""
    sizes = {j: len(estimates.knots[j]) for j in options.filled}  # these may have grown
    problem, _ = _set_up(likelihood, rows, layout, options, sizes)
    problem = replace(problem, anchored=estimates.anchored)
    curves = list(map(np.interp, problem.basis.knots, estimates.knots, estimates.curves))
    point = problem.at(problem.basis.coefficients(estimates.params, curves), estimates.aux)
    if not point.is_finite:
        raise InputError("The likelihood is not finite on these rows.")
    return _finish(problem, point, estimates.bandwidths)

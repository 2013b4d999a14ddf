"""From rows to a fit: start, pilot, bandwidth choice, solution, and later refits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import InputError
from .._likelihoods.contract import Contract
from .._likelihoods.culprits import not_finite
from .._rows import Layout, Rows
from .._threads import single_threaded
from .bandwidth import Search, choose, leaving_residuals, pilot_bandwidth, undersmoothing
from .basis import Basis
from .detail import finer_surfaces
from .drift import first_likelihood, hand_over, without_drift
from .fit import Estimates, Fit
from .problem import Options, Point, Problem
from .resolution import grown_sizes
from .solver import solve
from .stopping import PATIENCE, pilot_tolerance
from .straight_line import StraightLine
from .system import System

#: A curve with a chosen bandwidth is anchored. With a given one the user is asking for the paper's
#: estimator, so we hold off until its units hold this many times the information on its level.
_ANCHOR_RATIO = 20.0
#: A finer quadrature rule is taken if it would move a standardised parameter further.
_QUADRATURE_TOLERANCE = 3e-4
#: Multiples of the chosen bandwidths to try when the equations have no solution at them.
_WIDENINGS = (2, 5, 25)
#: A pilot leaves signal in its residuals if it is over twice as wide as the bandwidth that it
#: chooses, or if its kernel has to give way. It is fitted again as chosen, at most so many times.
_NEW_PILOTS = 2
#: Under too coarse a quadrature rule the steps crawl, so a pilot gets only so many.
_COARSE_ITERATIONS = 15
#: A failure within fewer iterations than this says only that they were too few.
_FAIR_TRIAL = 50


def _set_up(
    likelihood: Contract,
    rows: Rows,
    layout: Layout,
    options: Options,
    sizes: Mapping[int, int] | None = None,
    knots: Sequence[Any] = (),
) -> tuple[Problem, StraightLine]:
    wanted = {j: options.grid_size or (sizes or {}).get(j) for j in range(len(layout.smooths))}
    basis, matrix = Basis.build(rows, layout, wanted, options.filled, knots)
    line = StraightLine(basis, matrix)
    line.check_identified()
    anchored = (False,) * len(layout.smooths)
    return Problem(likelihood, basis, matrix, options, line.leverage(), anchored), line


@single_threaded()
@np.errstate(all="ignore")  # trial steps may overflow; they are then refused
def estimate(
    likelihood: Contract,
    rows: Rows,
    layout: Layout,
    options: Options,
    given: Sequence[float | str | None],
) -> tuple[Fit, dict[int, Search]]:
    """Fit the model. Each bandwidth is ``given`` as a number, "reml", or "cv" (or None).

    Returns the fit, and the search for each chosen bandwidth. Each step hands the next a `Fit`,
    which until the last is only a draft. If a likelihood fails and has a regularised version, that
    is fitted instead.
    """
    selectors = {j: h or "cv" for j, h in enumerate(given) if h is None or isinstance(h, str)}
    fallback = likelihood.regularised() if options.maxiter >= _FAIR_TRIAL else None
    # Backfitting can circle where profiling does not, and a pilot may be either.
    piloting = replace(options, method="profile", filled=tuple(selectors))

    fit = _start(likelihood, rows, layout, piloting, given)
    fit, searches = _choose_smoothness(fit, selectors)
    if fit.converged or not fallback:
        fit = _under_method(fit, options.method)
        fit = _refine_quadrature(fit)
        fit = _solve_widening(fit, fit.tol, options.maxiter, fit.options.filled)
    if fit.converged or not fallback:
        return fit, searches
    return estimate(fallback, rows, layout, options, given)


def _draft(problem: Problem, point: Point, bandwidths: Sequence[float]) -> Fit:
    return Fit(problem, point, tuple(bandwidths), converged=False, iterations=0)


def _start(
    likelihood: Contract,
    rows: Rows,
    layout: Layout,
    options: Options,
    given: Sequence[float | str | None],
) -> Fit:
    """Starting values from straight lines, with a pilot's bandwidth wherever none is given."""
    first, free = first_likelihood(likelihood, rows, layout), options.filled
    problem, line = _set_up(first, rows, layout, options)
    point = _straight_point(problem, line)
    bandwidths = [
        pilot_bandwidth(grid) if h is None or isinstance(h, str) else h
        for h, grid in zip(given, problem.basis.grids)
    ]
    bandwidths = leaving_residuals(problem, point, bandwidths, free)
    if first is not likelihood:
        point = _pilot(_draft(problem, point, bandwidths)).point
        problem, point = hand_over(problem, point, likelihood)
        bandwidths = without_drift(problem, point, bandwidths, free)
    return _draft(problem, point, bandwidths)


def _straight_point(problem: Problem, line: StraightLine) -> Point:
    likelihood, rows = problem.likelihood, problem.rows
    if likelihood.family is None:
        offset = 0.0 if rows.offset is None else rows.offset - rows.offset.mean()
        coef = line.project(np.full(len(rows), likelihood.start_eta(rows)) + offset)
    else:
        coef = line.fit(likelihood.family)
    coef = coef @ line.embedding
    point = problem.at(coef, likelihood.start_aux(rows, problem.matrix.eta(coef)))
    if not point.is_finite:
        remedy = "Check the response for extreme values, or choose a simpler model."
        raise InputError(not_finite(likelihood, rows, point.eta, point.aux, remedy))
    return point


def _choose_smoothness(fit: Fit, selectors: Mapping[int, str]) -> tuple[Fit, dict[int, Search]]:
    """Fit a pilot and choose bandwidths about it; again if that pilot proves too crude.

    Returns the last pilot, converged or not, with the chosen smoothing in place of its own.
    """
    free, new_pilots = list(selectors), 0
    searches: dict[int, Search] = {}
    sizes: dict[int, int] = {}
    while True:
        pilot = _anchor(_pilot(_anchor(fit), free))
        # A pilot that failed at every width has no residuals to choose by.
        if not free or not (pilot.converged or pilot.likelihood.finer()):
            return pilot, searches
        if knots := finer_surfaces(pilot.problem, pilot.point, free):
            fit = _on_finer_grids(pilot, sizes, knots)
            continue
        problem, bandwidths, searches = choose(
            pilot.problem, pilot.point, pilot.bandwidths, selectors
        )
        bandwidths = without_drift(problem, pilot.point, bandwidths, free)
        fit = replace(pilot, problem=problem, bandwidths=tuple(bandwidths))
        grown = grown_sizes(problem, bandwidths, free)
        too_smooth = any(h < before / 2 for h, before in zip(bandwidths, pilot.bandwidths))
        gave_way = set(problem.options.splines) - set(pilot.options.splines)
        # A grid can have fewer knots than it was asked for, and is not asked again.
        if grown := {j: size for j, size in grown.items() if size > sizes.get(j, 0)}:
            sizes |= grown
            fit = _on_finer_grids(fit, sizes, {})
        elif (too_smooth or gave_way) and new_pilots < _NEW_PILOTS:
            new_pilots += 1
        else:
            return fit, searches


def _under_method(fit: Fit, method: str) -> Fit:
    """From the pilot's profiling to the user's method. Backfitting needs undersmoothed curves."""
    if method == fit.options.method:
        return fit
    problem = replace(fit.problem, options=replace(fit.options, method=method))
    return _undersmoothed(replace(fit, problem=problem), fit.options.filled)


def _refine_quadrature(fit: Fit) -> Fit:
    """Take finer quadrature rules, until the next would hardly move the estimates."""
    while (likelihood := fit.likelihood.finer()) is not None:
        finer, point = replace(fit.problem, likelihood=likelihood), fit.point
        check = finer.at(point.coef, point.aux, point.evaluation.memo)
        system = System(fit.problem, point, fit.bandwidths, convex=True)
        move = system.bread @ (check.score - point.score)
        if np.abs(move).max() < _QUADRATURE_TOLERANCE or not check.is_finite:
            break
        fit = _pilot(_draft(finer, check, fit.bandwidths))
    return fit


def _pilot(start: Fit, free: Sequence[int] = ()) -> Fit:
    """A rough solution, which has only to supply weights and residuals."""
    tol, maxiter = pilot_tolerance(len(start.rows)), start.options.maxiter
    if start.likelihood.finer():
        maxiter, free = min(maxiter, _COARSE_ITERATIONS), ()
    return _solve_widening(start, tol, maxiter, free)


def _solve_widening(start: Fit, tol: float, maxiter: int, free: Sequence[int]) -> Fit:
    """`solve`; but where that fails, again with the ``free`` bandwidths wider.

    Narrow windows can separate the responses, or fit a few clusters exactly. If no width helps,
    or the likelihood has a remedy of its own, the first failure is returned.
    """
    first = solve(start.problem, start.point, start.bandwidths, tol, maxiter)
    if first.converged or not free or start.likelihood.regularised():
        return first
    for factor in _WIDENINGS:
        wider = [h * factor if j in free else h for j, h in enumerate(start.bandwidths)]
        fit = solve(start.problem, start.point, wider, tol, min(maxiter, PATIENCE))
        if fit.converged:
            return fit
    return first


def _on_finer_grids(fit: Fit, sizes: Mapping[int, int], surfaces: Mapping[int, Any]) -> Fit:
    """The same smooths: curves on grids of these sizes, and some surfaces on these knots."""
    old, point = fit.basis, fit.point
    kept = _of_surfaces(old.layout, [surfaces.get(j, own) for j, own in enumerate(old.knots)])
    finer, _ = _set_up(fit.likelihood, fit.rows, old.layout, fit.options, sizes, kept)
    curves = finer.basis.carried(old.knots, [point.coef[block] for block in old.blocks])
    coef = np.concatenate([point.coef[: len(old.kept)], *curves])
    return _draft(finer, finer.at(coef, point.aux, point.evaluation.memo), fit.bandwidths)


def _of_surfaces(layout: Layout, knots: Sequence[Any]) -> list[Any]:
    """A surface keeps its knots and proportions when the curves beside it get new grids."""
    return [own if form.surface else None for form, own in zip(layout.forms, knots)]


def _anchor(fit: Fit) -> Fit:
    """Decide which curves have their level set by a zero total score; see `_ANCHOR_RATIO`."""
    point, free = fit.point, fit.options.filled
    anchored = [
        j in free or point.mass(block).sum() > _ANCHOR_RATIO * point.information[block, block].sum()
        for j, block in enumerate(fit.basis.blocks)
    ]
    return replace(fit, problem=replace(fit.problem, anchored=tuple(map(bool, anchored))))


def _finish(problem: Problem, point: Point, bandwidths: Sequence[float]) -> Fit:
    return solve(problem, point, bandwidths, problem.tol, problem.options.maxiter)


def _undersmoothed(fit: Fit, free: Sequence[int]) -> Fit:
    """A draft with narrower windows. A fit from a version 1 file may have yet to be anchored."""
    factor = undersmoothing(fit.rows.independent.n)
    anchored = tuple(j in free or before for j, before in enumerate(fit.problem.anchored))
    narrower = [h * factor if j in free else h for j, h in enumerate(fit.bandwidths)]
    problem = replace(fit.problem, anchored=anchored, for_summaries=bool(free))
    return _draft(problem, fit.point, narrower)


@single_threaded()
@np.errstate(all="ignore")
def undersmooth(fit: Fit, free: Sequence[int]) -> Fit:
    """The companion fit of Remark 2.1, for the curves whose bandwidths were chosen."""
    if not free or fit.problem.options.method == "backfit":
        return fit
    draft = _undersmoothed(fit, free)
    return _finish(draft.problem, draft.point, draft.bandwidths)


@single_threaded()
@np.errstate(all="ignore")
def restore(
    estimates: Estimates, likelihood: Contract, rows: Rows, layout: Layout, options: Options
) -> Fit:
    """The fit that has these estimates, without solving anything."""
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
    kept = _of_surfaces(layout, estimates.knots)
    problem, _ = _set_up(likelihood, rows, layout, options, sizes, kept)
    problem = replace(problem, anchored=estimates.anchored)
    curves = problem.basis.carried(estimates.knots, estimates.curves)
    point = problem.at(problem.basis.coefficients(estimates.params, curves), estimates.aux)
    if not point.is_finite:
        raise InputError("The likelihood is not finite on these rows.")
    return _finish(problem, point, estimates.bandwidths)

"""Under a model for the spread, keep a fit's level with its data.

Strongly correlated rows say little about a move of every fitted value by a multiple of its own
SD. A small misfit where the SD is small can then drag the whole curve. The scale model reads the
gap as more spread and more correlation, which loosens the level further.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._errors import InputError
from .._likelihoods.contract import Contract
from .._likelihoods.correlations.independence import Independence
from .._likelihoods.culprits import not_finite
from .._likelihoods.gee import GEE
from .._numeric import Array
from .._rows import Layout, Rows
from .problem import Point, Problem
from .system import System

_LADDER = 1.5 ** np.arange(-9, 1)


def _has_scale_model(rows: Rows) -> bool:
    return rows.scale_exog is not None and len(rows.scale_exog) > 0


def first_likelihood(likelihood: Contract, rows: Rows, layout: Layout) -> Contract:
    """The model to start with: under a scale model, working independence, which cannot drift."""
    if likelihood.family is None or not _has_scale_model(rows):
        return likelihood
    unnamed = ("",) * len(rows.required("scale_exog"))
    return GEE(likelihood.family, Independence(), unnamed).prepare(rows, layout.n_linear)


def hand_over(problem: Problem, point: Point, likelihood: Contract) -> tuple[Problem, Point]:
    """Start another likelihood from the coefficients of this point."""
    problem = replace(problem, likelihood=likelihood)
    point = problem.at(point.coef, likelihood.start_aux(problem.rows, point.eta))
    if not point.is_finite:
        remedy = "Simplify scale_formula, or check the response for extreme values."
        raise InputError(not_finite(likelihood, problem.rows, point.eta, point.aux, remedy))
    return problem, point


def _level_weights(problem: Problem, point: Point) -> Array:
    """What turns a change in the predictor into the mean change of the fitted values, in SDs."""
    likelihood, rows = problem.likelihood, problem.rows
    assert likelihood.family is not None
    slope = likelihood.family.mean_and_slope(point.eta)[1]
    sd = np.sqrt(likelihood.marginal(rows, point.eta, point.aux).var())
    return slope / sd * rows.row_weights / rows.row_weights.sum()


def without_drift(
    problem: Problem, point: Point, bandwidths: Sequence[float], free: Sequence[int]
) -> list[float]:
    """Narrow the chosen bandwidths until neither they nor any narrower ones move the level.

    The reference is a fit that hardly smooths. The level may differ from its by half a standard
    error or a twentieth of an SD, whichever is more.
    """
    rows = problem.rows
    if not free or not _has_scale_model(rows):
        return list(bandwidths)
    gradient = problem.matrix.collect(_level_weights(problem, point))
    allowed = max(0.05, 0.5 / np.sqrt(rows.independent.n))
    kept, reference = list(bandwidths), None
    for factor in _LADDER:
        trial = [h * factor if j in free else h for j, h in enumerate(bandwidths)]
        try:
            level = gradient @ System(problem, point, trial, hold_aux=True).step()[0]
        except np.linalg.LinAlgError:
            continue
        reference = level if reference is None else reference
        if not abs(level - reference) <= allowed:
            break
        kept = trial
    return kept

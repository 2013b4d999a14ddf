"""The user's ``propensity``, ``dropout``, ``treatment`` and ``delta``, turned into an estimator."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from .._design.data.columns import Column, aligned
from .._design.data.foreign import refuse_expression
from .._design.design import Design
from .._design.events import EventTerms
from .._design.subjects import still_in, why_unordered
from .._errors import InputError, caller_variables, check_fraction, listing
from .._numeric import Array
from .._rows import Clusters
from .._weights.dropout import Dropout
from .._weights.logistic import LogisticModel
from .._weights.missing import Imputation, InverseProbability, Missingness, ObservedOnly
from .._weights.treatment import Treatment
from .augmented import Augmented
from .estimator import Estimator, PlugIn
from .request import IMPUTED, PLUG_IN, Request
from .settings import Settings

_MOST_TREATMENTS = 10
_MOST_VISITS = 100


def read_estimator(design: Design, settings: Settings, request: Request) -> Estimator:
    """The estimator that a request names, with its own models built but not yet fitted."""
    if request.method == PLUG_IN:
        return PlugIn()
    deltas = _deltas(design, request.delta, request.delta_for)
    if request.method == IMPUTED:
        return Augmented(Imputation(), settings.coordinates, None, *deltas)
    propensity, dropout, treatment = request.propensity, request.dropout, request.treatment
    trim = request.trim
    floor = 0.0 if trim is None else check_fraction("trim", trim)
    if propensity is not None and dropout is not None:
        raise InputError("Give propensity= or dropout=, not both: dropout= may hold covariates.")
    if floor and propensity is None and dropout is None and treatment is None:
        raise InputError(
            "trim= bounds the weights of propensity=, dropout= or treatment=. Give one."
        )
    missingness: Missingness = ObservedOnly()
    if propensity is not None:
        missingness = _propensity(design, propensity, floor)
    elif dropout is not None:
        missingness = _dropout(design, dropout, floor)
    model = None if treatment is None else _treatment(design, settings, treatment, floor)
    return Augmented(missingness, settings.coordinates, model, *deltas)


def _by_row(design: Design, given: Any, argument: str) -> pd.Series:
    refuse_expression(given, argument)
    index = design.specification.data.index
    full = np.full(len(index), given) if np.ndim(given) == 0 else given
    return design.table.select(aligned(full, index, argument))


def _propensity(design: Design, propensity: Any, trim: float) -> InverseProbability:
    """A string is a formula; anything else is the known probability for each row."""
    groups, seen = design.population.groups, ~np.isnan(design.population.y)
    whole = bool(groups.is_constant(seen).all())
    if isinstance(propensity, str):
        terms = EventTerms(design, propensity, "propensity", caller_variables())
        if seen.all():
            return InverseProbability()
        model = LogisticModel.build(terms, "propensity", seen * 1.0)
        if whole and groups.largest > 1:
            model = model.mapped(lambda v: groups.expand(groups.mean(v)))
            starts, event = design.population.clusters.starts, np.full(len(seen), np.nan)
            event[starts] = seen[starts]
            how = " Whole clusters are missing, so terms enter as cluster means."
            model = replace(model, event=event, aliasing=how, by_group=True)
        return InverseProbability(model, None, trim, whole and design.grouped)
    known = Column("propensity", "number").read(_by_row(design, propensity, "propensity"))
    known = design.sort(known)
    bad = ~((known > 0) & (known <= 1)) | (~seen & (known == 1))
    if bad.any():
        raise InputError(
            f"propensity holds {known[bad][0]:g}. Each row's probability of being observed must be "
            "above 0 and at most 1, and below 1 where the response is missing."
        )
    whole = whole and design.grouped and bool(groups.is_constant(known).all())
    return InverseProbability(None, known, trim, whole)


def _dropout(design: Design, formula: Any, trim: float) -> Dropout:
    """Staying is modelled at every visit that leads to the population, in the subset or not."""
    history, rows = design.history, design.population
    if reason := why_unordered(history, design.table.roles):
        raise InputError(f"dropout= needs the order of each subject's visits. {reason}")
    assert history is not None
    series, leading = history.subjects, history.leading
    _limits.enforce(
        series.largest, _MOST_VISITS, "For dropout= the number of visits", "Use summary_imputed."
    )
    terms = EventTerms(design, formula, "dropout", caller_variables(), history)
    present = still_in(series, history.seen(rows.y))
    stayed, first = present[leading], Clusters.from_runs(series.codes[leading]).starts
    at_risk = np.roll(stayed, 1)
    # A first visit that nobody misses needs no model.
    at_risk[first] = not stayed[first].all()
    model = None
    if not stayed.all():
        visit = series.places if history.schedule is None else history.time
        model = _staying_model(terms, np.where(at_risk, stayed, np.nan), visit[leading])
    labels: list[object]
    if history.schedule is None:
        numbers, visits = np.unique(series.places[history.inside], return_inverse=True)
        labels = [f"number {k + 1}" for k in numbers]
    else:
        times, visits = np.unique(rows.required("time"), return_inverse=True)
        labels = list(history.timeline.show(times))
    runs = Clusters.from_runs(history.host[leading])
    return Dropout(
        model, runs, present[history.inside], runs.sum(at_risk) > 0, visits, labels, trim
    )


def _staying_model(terms: EventTerms, event: Array, visit: Array) -> LogisticModel:
    """A visit at which nobody leaves is left out, if the terms give it a probability of its own.

    That probability is 1, and with it in the model the other coefficients could be infinite.
    """
    model, at_risk = LogisticModel.build(terms, "dropout", event), ~np.isnan(event)
    quiet = np.setdiff1d(visit[at_risk], visit[event == 0])
    if len(quiet) and len(model.exog):
        columns, marks = model.exog[:, at_risk].T, (visit[at_risk, None] == quiet) * 1.0
        left = marks - columns @ np.linalg.lstsq(columns, marks, rcond=None)[0]
        if len(certain := quiet[np.abs(left).max(0) < 1e-6]):
            event = np.where(np.isin(visit, certain), np.nan, event)
            model = LogisticModel.build(terms, "dropout", event)
    return replace(model, aliasing=None)


def _treatment(design: Design, settings: Settings, formula: Any, trim: float) -> Treatment:
    """The treatment is the variable of ``at`` that has a few levels, and is not the time."""
    terms = EventTerms(design, formula, "treatment", caller_variables())
    levels = {
        name: np.unique(variable.column)
        for name, variable in settings.coordinates.items()
        if variable.exact.all() and name not in [*terms.variables, design.table.roles.get("time")]
    }
    names = [name for name in levels if len(levels[name]) <= _MOST_TREATMENTS]
    names = [name for name in names if len(levels[name]) == 2] or names
    names = [name for name in names if len(settings.labels[name]) > 1] or names
    if len(names) != 1:
        found = (
            f"{listing(names)} could each be meant; put the others in by="
            if names
            else "there is none"
        )
        raise InputError(
            f"treatment= models the one variable of at that has up to {_MOST_TREATMENTS} levels "
            f"and is not among its terms, as in at={{'quit': [0, 1]}}; but {found}."
        )
    (name,) = names
    _, first, received = np.unique(settings.coordinates[name].column, True, True)
    shown = design.table.original(name, "at names").take(design.population.position[first])
    model = LogisticModel.build(terms, "treatment", (received > 0) * 1.0)
    return Treatment(name, levels[name], tuple(map(str, shown)), received, model, trim)


def _deltas(design: Design, delta: Any, marked: Any) -> tuple[tuple[float, ...], Array | None]:
    if delta is None:
        if marked is not None:
            raise InputError("delta_for= marks the rows that delta= shifts. Give delta= too.")
        return (), None
    values = np.atleast_1d(delta)
    if (
        values.dtype.kind not in "iuf"
        or values.ndim != 1
        or not len(values)
        or not np.isfinite(values).all()
    ):
        raise InputError(f"delta must be a finite number or a list of them, not {delta!r}.")
    if isinstance(marked, str):
        column = design.table.original(marked, "delta_for names")
    else:
        column = _by_row(design, True if marked is None else marked, "delta_for")
    column, missing = column.take(design.population.position), np.isnan(design.population.y)
    if not column[missing].isin([True, False]).all():
        raise InputError(
            "delta_for must be True or False wherever the response is missing, as in "
            "delta_for=data.arm == 'drug'."
        )
    shifted = column.isin([True]).to_numpy(dtype=bool)
    if not (shifted & missing).any():
        raise InputError(
            "delta shifts missing responses, and none is marked. If missed visits have no row, "
            "add them with srm.complete_visits, and fit again."
        )
    return tuple(values.tolist()), shifted

"""The user's ``propensity``, ``dropout``, ``treatment`` and ``delta``, turned into an estimator."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from .._design.data.columns import Column, aligned
from .._design.design import Design
from .._design.events import EventTerms
from .._design.subjects import schedule, still_in, subjects, why_unordered
from .._errors import InputError, caller_variables, check_fraction, listing, warn
from .._numeric import Array
from .._weights.dropout import Dropout
from .._weights.logistic import LogisticModel
from .._weights.missing import Imputation, InverseProbability, Missingness, ObservedOnly
from .._weights.treatment import Treatment
from .augmented import Augmented
from .request import Settings

_MOST_TREATMENTS = 10
_MOST_VISITS = 100


def imputed(design: Design, settings: Settings, delta: Any, delta_for: Any) -> Augmented:
    return Augmented(Imputation(), settings.coordinates, None, *_deltas(design, delta, delta_for))


def doubly_robust(
    design: Design,
    settings: Settings,
    propensity: Any = None,
    dropout: Any = None,
    treatment: Any = None,
    trim: float | None = None,
    delta: Any = None,
    delta_for: Any = None,
) -> Augmented:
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
    return Augmented(missingness, settings.coordinates, model, *_deltas(design, delta, delta_for))


def _by_row(design: Design, given: Any, argument: str) -> pd.Series:
    index = design.specification.data.index
    full = np.full(len(index), given) if np.ndim(given) == 0 else given
    return design.table.select(aligned(full, index, argument))


def _propensity(design: Design, propensity: Any, trim: float) -> InverseProbability:
    """A string is a formula; anything else is the known probability for each row."""
    clusters, seen = design.population.clusters, ~np.isnan(design.population.y)
    whole = bool(clusters.is_constant(seen).all())
    if isinstance(propensity, str):
        terms = EventTerms(design, propensity, "propensity", caller_variables())
        if seen.all():
            return InverseProbability()
        model = LogisticModel.build(terms, "propensity", seen * 1.0)
        if whole and clusters.largest > 1:
            model = model.mapped(lambda v: clusters.expand(clusters.sum(v) / clusters.sizes))
            event = np.full(len(seen), np.nan)
            event[clusters.starts] = seen[clusters.starts]
            how = " Whole clusters are missing, so terms enter as cluster means."
            model = replace(model, event=event, aliasing=how)
        return InverseProbability(model, None, trim, whole and design.grouped)
    known = Column("propensity", "number").read(_by_row(design, propensity, "propensity"))
    known = design.sort(known)
    bad = ~((known > 0) & (known <= 1)) | (~seen & (known == 1))
    if bad.any():
        raise InputError(
            f"propensity holds {known[bad][0]:g}. Each row's probability of being observed must be "
            "above 0 and at most 1, and below 1 where the response is missing."
        )
    gaps = design.population.independent.sum(clusters.sum(seen - known))
    if not seen.all() and abs(gaps.sum()) > 4 * np.sqrt(gaps @ gaps):
        warn(
            f"The given probabilities average {known.mean():.2f}, but {seen.mean():.2f} of "
            "responses are observed. propensity is the probability of being observed."
        )
    whole = whole and design.grouped and bool(clusters.is_constant(known).all())
    return InverseProbability(None, known, trim, whole)


def _dropout(design: Design, formula: Any, trim: float) -> Dropout:
    if reason := why_unordered(design):
        raise InputError(f"dropout= needs the order of each subject's visits. {reason}")
    rows, series = design.population, subjects(design.population)
    _limits.enforce(
        series.largest, _MOST_VISITS, "For dropout= the number of visits", "Use summary_imputed."
    )
    terms = EventTerms(design, formula, "dropout", caller_variables(), series)
    present = still_in(series, ~np.isnan(rows.y))
    at_risk = np.roll(present, 1)
    # A first visit that nobody misses needs no model.
    at_risk[series.starts] = not present[series.starts].all()
    model = None
    if not present.all():
        model = LogisticModel.build(terms, "dropout", np.where(at_risk, present, np.nan))
        model = replace(model, aliasing=None)
    if schedule(rows) is None:
        visits = np.arange(len(rows)) - series.expand(series.starts)
        return Dropout(model, visits, [f"number {k + 1}" for k in range(series.largest)], trim)
    times, visits = np.unique(rows.required("time"), return_inverse=True)
    assert design.table.timeline is not None
    return Dropout(model, visits, list(design.table.timeline.show(times)), trim)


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

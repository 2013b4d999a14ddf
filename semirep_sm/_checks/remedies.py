"""The changes to a request, or to the data, that correct each kind of fault."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._design.design import Design
from .._design.population import describe_trials, subject_columns
from .._errors import listing
from .._estimators.request import DOUBLY_ROBUST, Request
from .attendance import Dependence
from .check import Case, Remedy
from .evidence import Evidence

USE_A_LIKELIHOOD = (
    "Fit srm.gls or srm.glmm with a correlation that fits, and use its summary_functional or "
    "summary_imputed: a likelihood allows for that."
)
_MEND_THE_MODEL = (
    "Mend the model: add terms or the cluster's size to the formula, give a scale_formula, "
    "transform the response or change the family."
)
#: With more visits than this, the advised model for staying has a trend in time, not a factor.
_MOST_VISIT_DUMMIES = 8
#: Subjects who leave for each covariate of that model: the usual rule for a logistic regression.
_EVENTS_PER_TERM = 10
#: A factor's levels get their own slopes in it on this much evidence. A needless one costs little.
_SUGGESTIVE = 0.1


def trust_the_data(case: Case, otherwise: str = _MEND_THE_MODEL) -> Remedy:
    """For a wrong outcome model: the doubly robust estimator."""
    return Remedy(least_trusting(case), otherwise, caveat=_caveat(case))


def least_trusting(case: Case) -> dict[str, Any]:
    """The changes that make a request doubly robust.

    Where subjects leave for good it weights for that, found or not: the test may have missed it.
    """
    attendance, missing = case.evidence.attendance, np.isnan(case.design.population.y).any()
    if attendance and missing and (case.has_dropout or attendance.is_mostly_dropout):
        assert case.dropout is not None
        return weight_for_dropout(case, case.dropout)
    return {"method": DOUBLY_ROBUST}


def weight_for_dropout(case: Case, dependence: Dependence) -> dict[str, Any]:
    request = case.request
    asked = [name for name in case.arms if name in case.variables]
    formula = staying_formula(case.evidence, dependence, asked, request)
    changes: dict[str, Any] = {"method": DOUBLY_ROBUST, "dropout": formula, "propensity": None}
    if request.how.parametric:
        changes["how"] = replace(request.how, kind="bootstrap")
    return changes


def staying_formula(
    evidence: Evidence, dependence: Dependence, asked: list[str], request: Request | None = None
) -> str:
    """A model for staying: the visit, the last response within arms, and the covariates.

    It keeps the terms of the request's own ``dropout`` or ``propensity``.
    """
    design, history, attendance = evidence.design, evidence.design.history, evidence.attendance
    assert history is not None and attendance is not None
    time, columns = design.table.roles["time"], design.specification.data.columns
    arms = asked + [name for name, p in dependence.within.items() if p < _SUGGESTIVE]
    arms = _usable(design, [name for name in dict.fromkeys(arms) if name in columns])
    room = attendance.left.sum() // _EVENTS_PER_TERM
    others = [name for name in design.predictors if name not in (time, *arms)]
    others = [
        name
        for name in _usable(design, others)
        if design.table.columns[name].kind == "number" or name in evidence.factors
    ]

    def term(name: str) -> str:
        is_coded = name in dependence.within and history.column(name, "").dtype.kind in "iuf"
        many = is_coded and history.column(name, "").nunique() > 2
        return f"C({_quoted(name)})" if many else _quoted(name)

    few = history.schedule is not None and len(history.schedule) <= _MOST_VISIT_DUMMIES
    lag = f"lag({_quoted(design.response_only[0])})"
    terms = [f"C({_quoted(time)})" if few else _quoted(time)]
    terms += [f"{term(name)} * {lag}" for name in arms] or [lag]
    terms += map(term, others[:room])
    given = request and (request.dropout or request.propensity)
    own = [given.strip().removeprefix("~").strip()] if isinstance(given, str) else []
    written = {part.strip() for formula in own for part in formula.split("+")}
    return " + ".join(own + [part for part in terms if part not in written])


def _usable(design: Design, names: list[str]) -> list[str]:
    """The columns that have a value at every visit, also once the absent ones are added."""
    history = design.history
    assert history is not None
    lacking = history.not_carried(names) if history.n_absent else []
    return [
        name
        for name in names
        if name not in lacking and history.column(name, "")[history.leading].notna().all()
    ]


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def completion(design: Design) -> str:
    """The steps that give each missed visit a row in the population; empty if each has one."""
    history, steps = design.history, []
    assert history is not None
    time, lacking = design.table.roles["time"], []
    if history.n_absent:
        if len(history.unscheduled):
            shown = ", ".join(history.timeline.spell(history.unscheduled[:4]))
            steps.append(f"move the few visits where {time} is {shown} to a planned one")
        names = subject_columns(design)
        groups = names if len(names) > 1 else names[0]
        call = f"srm.complete_visits(data, groups={groups!r}, time={time!r})"
        steps.append(f"add the rows of the missed visits with {call}")
        lacking = history.not_carried([n for n in design.needed_columns if n != time])
    if history.n_lost(design.population.y):
        lacking += design.table.lacking
    if lacking:
        steps.append(f"fill in {listing(dict.fromkeys(lacking))} at the missed visits")
    return f"First {', then '.join(steps)}, and fit again." if steps else ""


def _caveat(case: Case) -> str:
    """What else could be the whole reason for a gap between the model and the data."""
    design, rows, attendance = case.design, case.design.population, case.evidence.attendance
    if (
        design.grouped
        and rows.time is None
        and not (design.observed is rows and rows.groups.balanced)
    ):
        return "If subjects may have left because of their responses, first give time=."
    if case.request.weighting == "row" and describe_trials(design):
        return "That counts rows alike; if you mean the share of all trials, add weighting='trial'."
    if attendance is not None and attendance.only_ends:
        return (
            "That describes the visits that took place. If subjects left because of their "
            "responses, a likelihood's own summary describes those who left too."
        )
    return ""

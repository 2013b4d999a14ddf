"""Checks that the arguments can do what the user meant by them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._estimators.bootstrap import ErrorMethod
from .._functionals.builtin import Tail, thresholds
from .._numeric import Array
from .check import Case, Check, Outcome

#: A threshold goes with a variable whose tenths explain this share of its variance.
_EXPLAINED = 0.25


class OptionsHaveEffect(Check):
    """An idle correction for missing responses is a warning, since the user counts on it."""

    name = "options"

    def run(self, case: Case) -> Outcome:
        request, design, rows = case.request, case.design, case.design.population
        given = [name for name in ("propensity", "dropout") if getattr(request, name) is not None]
        if given and not np.isnan(rows.y).any():
            reason = "no row lacks its response" if design.n_absent else "no response is missing"
            outcome = Outcome.warned(f"{given[0]}= has no effect, since {reason}.")
            attendance = case.evidence.attendance
            if attendance is not None and attendance.only_ends and not case.lacks_leavers:
                advice = (
                    " Visits are irregular, so those that never took place have no row, and this "
                    "describes the subjects who stayed. For everyone, use summary_functional from "
                    "srm.gls or srm.glmm, with the time in at."
                )
                outcome = Outcome.warned(outcome.detail + advice)
            # The check of absent visits says how to give it an effect.
            return replace(outcome, in_footer=True, already_said=design.n_absent > 0)
        if request.how.parametric and not case.fit.likelihood.is_likelihood:
            return Outcome.warned(
                "A GEE is not a full model: its parametric bootstrap trusts the working "
                "correlation. inference='bootstrap' does not."
            )
        if idle := self._harmless(case):
            return replace(Outcome.passed(" ".join(idle)), in_footer=True)
        return Outcome.passed("Every option that was given is used.")

    @staticmethod
    def _harmless(case: Case) -> list[str]:
        request, rows, found = case.request, case.design.population, []
        if request.weighting == "cluster" and not case.design.grouped:
            found.append("weighting='cluster' has no effect, since the model has no groups=.")
        if request.weighting == "trial" and rows.trials is None:
            found.append("weighting='trial' has no effect, since the response is not cbind().")
        if request.how.kind == "analytic" and request.how != ErrorMethod():
            found.append("n_boot, seed and n_jobs have no effect without inference='bootstrap'.")
        reports = case.analysis.estimator.reports
        if request.trim is not None and not any(report.n_trimmed for report in reports):
            found.append(f"trim={request.trim:g} has no effect, since no probability is lower.")
        return found


class SensibleThresholds(Check):
    name = "thresholds"

    def run(self, case: Case) -> Outcome:
        functional, rows = case.functional, case.fit.rows
        if functional.column is not None:
            cuts = thresholds(case.design.population, functional.column)
        elif isinstance(functional, Tail):
            cuts = functional.thresholds
        else:
            return Outcome.passed()
        low, high = rows.y.min(), rows.y.max()
        if rows.trials is None and not np.any((cuts > 2 * low - high) & (cuts < 2 * high - low)):
            return Outcome.warned(
                f"c is far outside the observed {case.design.response.name}, {low:.4g} to "
                f"{high:.4g}. Thresholds are on the scale of the formula's left-hand side."
            )
        if functional.column and (message := self._carried(case, functional.column, cuts)):
            return Outcome.warned(message)
        return Outcome.passed("The thresholds are on the scale of the response.")

    @staticmethod
    def _carried(case: Case, column: str, cuts: Array) -> str | None:
        """A threshold that is set by age, say, does not follow when ``at`` sets the age."""
        settings = case.analysis.settings
        for name, variable in () if column in settings.labels else settings.coordinates.items():
            edges = np.unique(np.quantile(variable.column, np.linspace(0, 1, 11), method="nearest"))
            bins = pd.Series(cuts).groupby(np.searchsorted(edges, variable.column))
            if bins.transform("mean").var() > _EXPLAINED * cuts.var() > 0:
                return (
                    f"The threshold {column!r} varies with {name!r}, but each row keeps its own "
                    f"when at sets {name!r}. Use by={name!r}, or set {column!r} in at too."
                )
        return None

"""The check that missed visits do not depend on responses in a way that the estimator ignores."""

import numpy as np

from .._estimators.augmented import Augmented
from .._estimators.request import DOUBLY_ROBUST, PLUG_IN
from .._numeric import Array
from .attendance import LEVEL, Attendance, Dependence
from .check import Case, Check, Outcome, Remedy
from .evidence import Evidence
from .remedies import USE_A_LIKELIHOOD, completion, staying_formula, weight_for_dropout
from .sample import pvalues

_ALLOWED_FOR = "which the likelihood allows for if its covariance is right"


class IgnorableDropout(Check):
    name = "drop-out"

    def run(self, case: Case) -> Outcome:
        evidence, attendance, request = case.evidence, case.evidence.attendance, case.request
        if evidence.unordered:
            return self._without_order(case)
        if attendance is None or case.dropout is None:
            return Outcome.passed("No subject missed a visit.")
        if attendance.only_ends:
            return self._series_that_end(case)
        if request.dropout is not None and not case.design.n_absent:
            return self._given_its_model(case, attendance)
        dependence = case.dropout
        if request.propensity is not None and not case.design.n_absent:
            dependence = self._given_weights(case, attendance, attendance.missed)
        if not dependence.is_found:
            return Outcome.passed("Missing a visit is not seen to depend on the last response.")
        finding = _finding(evidence, dependence)
        if self._is_allowed_for(case) or request.dropout is not None:
            return Outcome.passed(f"{finding}, {_ALLOWED_FOR}.")
        if request.method != DOUBLY_ROBUST:
            biased = "a GEE, or any fit under independence"
        elif request.propensity is None:
            biased = "an estimate that rests on the observed responses"
        else:
            biased = "an estimate with propensity="
        changes, first = weight_for_dropout(case, dependence), completion(case.design)
        remedy = Remedy(changes, USE_A_LIKELIHOOD, first)
        return Outcome.warned(f"{finding}, which biases {biased}", remedy)

    @staticmethod
    def _is_allowed_for(case: Case) -> bool:
        return case.request.method != DOUBLY_ROBUST and case.fit.likelihood.allows_for_dropout

    def _given_weights(self, case: Case, attendance: Attendance, event: Array) -> Dependence:
        """The test with the terms of the request's own model for the weights held fixed."""
        estimator, history = case.analysis.estimator, case.design.history
        assert isinstance(estimator, Augmented) and history is not None
        given = estimator.missingness.covariates()
        if given is not None:
            over = history.leading if estimator.missingness.sequential else history.inside
            given = attendance.at_next_visit(given, over)
        return attendance.on_last_response(event, case.arms, given)

    def _given_its_model(self, case: Case, attendance: Attendance) -> Outcome:
        """``dropout=`` weights for leaving, and the outcome model fills in other missed visits."""
        estimator, name = case.analysis.estimator, case.design.response.name
        assert isinstance(estimator, Augmented)
        allowed_for = case.fit.likelihood.allows_for_dropout and estimator.has_joint_law
        if (dependence := self._given_weights(case, attendance, attendance.left)).is_found:
            finding = f"{_finding(case.evidence, dependence)}, in a way that dropout= does not say"
            if allowed_for:
                return Outcome.passed(f"{finding}, but {_ALLOWED_FOR}.")
            remedy = Remedy(weight_for_dropout(case, dependence), USE_A_LIKELIHOOD)
            return Outcome.warned(finding, remedy)
        if not allowed_for and attendance.before_a_return(case.arms).is_found:
            finding = (
                f"Missing a visit and then returning depends on the last observed {name}, and "
                "dropout= weights only for leaving"
            )
            return Outcome.warned(finding, Remedy(None, USE_A_LIKELIHOOD))
        return Outcome.passed("Leaving is not seen to depend on more than dropout= says.")

    @staticmethod
    def _series_that_end(case: Case) -> Outcome:
        """With irregular visits nobody has a row for a missed one, so no weight can help."""
        if not case.has_dropout:
            return Outcome.passed("The end of a series is not seen to depend on the last response.")
        finding = f"A subject's visits end depending on the last {case.design.response.name}"
        if not case.asks_about_time:
            return Outcome.passed(f"{finding}. This describes the visits that took place.")
        allowed_for = case.fit.likelihood.allows_for_dropout
        if allowed_for and case.request.method == PLUG_IN:
            return Outcome.passed(f"{finding}, {_ALLOWED_FOR}.")
        changes = {"method": PLUG_IN, "dropout": None, "propensity": None, "trim": None}
        remedy = Remedy(changes | {"treatment": None} if allowed_for else None, _ONLY_THE_MODEL)
        return Outcome.warned(f"{finding}, and those who left have no rows", remedy)

    def _without_order(self, case: Case) -> Outcome:
        """All that can be seen is whether the share that is missing goes with the responses."""
        rows, sample, reason = case.design.population, case.evidence.sample, case.evidence.unordered
        missing = np.isnan(rows.y)
        if rows.groups.is_constant(missing).all():
            if missing.any() or not rows.groups.balanced:
                return Outcome.not_possible(str(reason))
            return Outcome.passed("No response is missing.")
        share = rows.groups.expand(rows.groups.mean(missing))[case.evidence.in_fit][sample.index]
        terms = sample.weights * (share - sample.weights @ share) * sample.resid
        p = pvalues(sample.sampling, sample.rows.clusters.sum(terms)[None])[0]
        if p >= LEVEL or self._is_allowed_for(case) or case.request.propensity is not None:
            return Outcome.not_possible(str(reason))
        finding = "The share of a cluster's responses that is missing goes with the others' values"
        remedy = f"{USE_A_LIKELIHOOD} Or, if subjects drop out, give time= and use dropout=."
        return Outcome.warned(finding, Remedy(None, remedy))


_ONLY_THE_MODEL = (
    "Fit srm.gls or srm.glmm with a correlation that fits, and use its summary_functional with "
    "the time in at: that describes those who left too."
)


def _finding(evidence: Evidence, dependence: Dependence) -> str:
    arms = (
        "" if dependence.only_within is None else f", within levels of {dependence.only_within!r}"
    )
    return f"Missing a visit depends on the last observed {evidence.design.response.name}{arms}"


def dropout_warning(evidence: Evidence) -> str | None:
    """For the fit itself, whose coefficients share the bias."""
    likelihood = evidence.inference.fit.likelihood
    if likelihood.allows_for_dropout or evidence.attendance is None:
        return None
    dependence, attendance = evidence.dropout, evidence.attendance
    if dependence is None or not dependence.is_found or attendance.only_ends:
        return None
    start = f"{_finding(evidence, dependence)}, which biases a GEE, or any fit under independence."
    if likelihood.absorbs or not attendance.is_mostly_dropout:
        return f"{start} {USE_A_LIKELIHOOD}"
    advice = (
        f"Use summary_doubly_robust(G, dropout={staying_formula(evidence, dependence, [])!r}); or "
        "summary_imputed from srm.gls or srm.glmm with a correlation that fits."
    )
    return " ".join(filter(None, [start, completion(evidence.design), advice]))

"""The check that visits with no row leave the population as the user means it."""

import numpy as np

from .._estimators.request import IMPUTED, PLUG_IN
from .attendance import Attendance
from .check import Case, Check, Outcome, Remedy
from .remedies import completion
from .sample import pvalues

#: For each of the two tests here, since the test of drop-out has its own 1%.
_LEVEL = 0.004


class AbsentVisits(Check):
    """A summary averages over rows, so a visit with no row is not missing: it does not count."""

    name = "absent visits"

    def run(self, case: Case) -> Outcome:
        design, history, request = case.design, case.design.history, case.request
        if history is None or history.schedule is None:
            if not design.grouped or design.population.groups.balanced:
                return Outcome.passed("Every cluster has as many rows as the others.")
            reason = "Visits are irregular" if history else "The model has no time="
            return Outcome.not_possible(f"{reason}, so it is not known which were planned.")
        absent, lost = history.n_absent, history.n_lost(design.population.y)
        if not absent + lost:
            return Outcome.passed("Every planned visit has a row.")
        count = f"{absent + lost:,} visits have no row" + " with whole covariates" * bool(lost)
        corrections = request.propensity, request.dropout, request.delta
        if request.method == IMPUTED or any(part is not None for part in corrections):
            finding = f"{count}, so they are not counted as missing"
        elif self._covariates_matter(case) and self._are_unlike_the_rest(case):
            finding = f"{count}, and are unlike those that have one"
        else:
            return Outcome.passed(f"{count}, but nothing shows that they would move the estimate.")
        caveat = "If those visits were never planned, this is the population that you mean."
        remedy = Remedy({}, first=completion(design), caveat=caveat)
        return Outcome.warned(f"{finding}. Only the visits that took place count", remedy)

    @staticmethod
    def _covariates_matter(case: Case) -> bool:
        """Whether it matters which rows are averaged over; not if the request fixes them all."""
        if case.request.method != PLUG_IN and not case.analysis.settings.labels:
            return True
        return case.functional.variable is None and (
            case.fit.likelihood.absorbs or not set(case.design.predictors) <= set(case.variables)
        )

    def _are_unlike_the_rest(self, case: Case) -> bool:
        history, attendance = case.design.history, case.evidence.attendance
        assert history is not None
        if history.lacks_subjects or case.lacks_leavers:
            return True
        if attendance is not None and self._follow_covariates(attendance):
            return True
        return not case.asks_about_time and self._favour_some_times(case)

    @staticmethod
    def _follow_covariates(attendance: Attendance) -> bool:
        """Whether the fitted mean predicts who misses the next visit."""
        return attendance.pvalue(attendance.absent, attendance.fitted[0]) < _LEVEL

    @staticmethod
    def _favour_some_times(case: Case) -> bool:
        """Whether equal numbers at each time would move the mean by more than its error."""
        rows, sample = case.design.population, case.evidence.sample
        times, visit = np.unique(sample.rows.required("time"), return_inverse=True)
        means = np.bincount(visit, sample.weights * sample.mean) / np.bincount(
            visit, sample.weights
        )
        in_population = np.interp(rows.required("time"), times, means - means.mean())
        shift = rows.clusters.sum(rows.row_weights * in_population)[None] / rows.row_weights.sum()
        noise = sample.rows.clusters.sum(sample.weights * sample.resid)[None]
        if shift.sum() ** 2 <= sample.sampling.variances(noise)[0]:
            return False
        return bool(pvalues(case.analysis.inference.sampling, shift)[0] < _LEVEL)

"""Checks of the inverse probabilities in a doubly robust summary."""

import numpy as np

from .._estimators.augmented import Augmented
from .._population.propensity import LOW_CHANCE
from .._weights.dropout import Dropout
from .._weights.missing import InverseProbability, Missingness
from .check import Case, Check, Outcome

#: In standard errors. Only a gross mistake, such as the chance of being missing, is looked for.
_GROSS = 4


class ModerateWeights(Check):
    name = "weights"

    def run(self, case: Case) -> Outcome:
        estimator = case.analysis.estimator
        reports, messages = estimator.reports, []
        if isinstance(estimator, Augmented):
            missingness = estimator.missingness
            messages = [self._miscounted(case, missingness), self._cut_series(case, missingness)]
        if not any(messages):
            messages = [report._poor_overlap() for report in reports]
        if any(messages):
            return Outcome.warned(" ".join(filter(None, messages)))
        if not reports:
            return Outcome.passed()
        return Outcome.passed(
            f"The largest weight is {max(r.largest_weight for r in reports):.1f}."
        )

    @staticmethod
    def _cut_series(case: Case, missingness: Missingness) -> str | None:
        if not isinstance(missingness, Dropout):
            return None
        if missingness.least_unaided_chance >= LOW_CHANCE:
            return None
        return (
            "subset= cuts the subjects' series, so their earlier responses enter through the "
            "weights alone, and some subjects had little chance of staying: the estimate may be "
            f"biased. Fit all the visits, and use by={case.design.table.roles['time']!r}."
        )

    @staticmethod
    def _miscounted(case: Case, missingness: Missingness) -> str | None:
        """Known probabilities must add up to about the number of responses."""
        rows = case.design.population
        if not isinstance(missingness, InverseProbability) or missingness.known is None:
            return None
        seen, known = ~np.isnan(rows.y), missingness.known
        gaps = rows.by_unit(seen - known)
        if seen.all() or abs(gaps.sum()) <= _GROSS * np.sqrt(gaps @ gaps):
            return None
        return (
            f"The given probabilities average {known.mean():.2f}, but {seen.mean():.2f} of "
            "responses are observed. propensity is the probability of being observed."
        )

"""The check that needs no guess at what is wrong."""

from functools import partial

from .._errors import SemirepError
from .check import Case, Check, Outcome
from .comparison import Comparison
from .remedies import least_trusting, trust_the_data

#: With the other checks' levels, this leaves under 3% of false warnings.
_LEVEL = 0.005


class AgreesWithData(Check):
    """Compares an estimate that trusts the model with the doubly robust one.

    Their joint influence values give the error of the difference, as in Hausman's test.
    """

    name = "comparison"

    def run(self, case: Case) -> Outcome:
        analysis = case.analysis
        if not analysis.trusts_model:
            return Outcome.passed("This is already the estimate that trusts the model least.")
        if case.lacks_leavers:
            return Outcome.not_possible(
                "Those who left have no rows, so no weight stands for them."
            )
        attendance = case.evidence.attendance
        if attendance is not None and case.has_dropout and not attendance.is_mostly_dropout:
            return Outcome.not_possible("No weights allow for visits missed before a return.")
        try:
            robust = analysis.amended(**least_trusting(case))
            compare = partial(Comparison, analysis, robust, case.value, case.influence)
            comparison = compare()
            if case.has_dropout and comparison.n_compared and comparison.differs(_LEVEL):
                comparison = compare(quick=False)
        except SemirepError as error:
            return Outcome.not_possible(f"There is no doubly robust estimate. {error}")
        if not comparison.n_compared:
            return Outcome.not_possible("Too few responses are at or near what was asked for.")
        if comparison.differs(_LEVEL):
            finding = "The model's estimate is too far from the one that the responses give"
            return Outcome.warned(finding, trust_the_data(case))
        return Outcome.passed(
            f"{comparison.n_compared} of {len(case.value)} estimates were compared with the doubly "
            "robust ones, and none is seen to differ."
        )

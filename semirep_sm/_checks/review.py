"""The one list of checks, which every summary passes through."""

import pandas as pd

from .._errors import silenced, warn
from .._population.verdicts import PASSED, WARNED, Verdict
from .absence import AbsentVisits
from .advice import Advice
from .check import Case, Check, Outcome
from .direct import AgreesWithData
from .dropout import IgnorableDropout
from .misfit import DispersionFits, MeanFits, ShapeFits, SizeIsUninformative, SpreadFits, ZerosFit
from .options import OptionsHaveEffect, SensibleThresholds
from .support import EnoughClusters, EnoughResponses, WithinRange
from .weights import ModerateWeights

#: Faults that bias the estimate are listed from the likeliest cause to the mere symptom.
CHECKS: tuple[Check, ...] = (
    OptionsHaveEffect(),
    SensibleThresholds(),
    EnoughClusters(),
    WithinRange(),
    ModerateWeights(),
    EnoughResponses(),
    AbsentVisits(),
    IgnorableDropout(),
    DispersionFits(),
    ZerosFit(),
    MeanFits(),
    SizeIsUninformative(),
    SpreadFits(),
    ShapeFits(),
    AgreesWithData(),
)
#: A warning names this many findings; ``summary.checks`` has them all.
_MOST_NAMED = 2


def review(case: Case, index: pd.Index) -> tuple[Verdict, ...]:
    """Run every check, and warn of what they find. ``index`` labels the estimates.

    The faults that bias the estimate share one warning, with one piece of advice. They are let
    pass if following that advice is known to leave the estimates where they are.
    """
    with silenced():
        outcomes = {check.name: check.run(case) for check in CHECKS}
        faults = [outcome for outcome in outcomes.values() if outcome.remedy]
        remedies = [fault.remedy for fault in faults if fault.remedy]
        advice = Advice(case, remedies, _objections) if faults else None
    verdicts = []
    for name, outcome in outcomes.items():
        result, detail = outcome.result, outcome.detail
        if outcome.remedy and advice and advice.is_needless:
            result, detail = PASSED, f"{detail}; but correcting for that hardly moves the estimate."
        elif outcome.remedy:
            detail += "."
        elif result == WARNED and not outcome.already_said:
            warn(detail)
        verdicts.append(Verdict(name, result, detail, outcome.in_footer))
    if advice and not advice.is_needless:
        # The direct comparison adds nothing to a finding that says why the estimates differ.
        named = [f.detail for f in faults if f is not outcomes[AgreesWithData.name]][:_MOST_NAMED]
        findings = ". ".join(named) or faults[0].detail
        warn(f"{findings}, so this summary may be biased. {advice.text(index)}")
    return tuple(verdicts)


def _objections(case: Case) -> list[Outcome]:
    """What would be said against an advised request."""
    checks = EnoughResponses(), AbsentVisits(), IgnorableDropout()
    outcomes = [check.run(case) for check in checks]
    return [
        outcome for outcome in outcomes if outcome.result == WARNED and not outcome.already_said
    ]

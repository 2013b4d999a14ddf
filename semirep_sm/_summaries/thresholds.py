"""Does the fit reproduce the observed shares at the very thresholds that were asked for?"""

import numpy as np

from .._errors import warn
from .._fitting.fit import Fit
from .averaging import Averager, Estimate, Moment
from .builtin import Tail
from .checks import MISFIT_REMEDY, SAMPLE_ROWS
from .missing import Blend
from .scenario import Scenario, Subgroup


def check_thresholds(fit: Fit, functional: Tail, response: str) -> bool:
    """Warn, and return True, if it does not. Large data are left to the cheaper general check."""
    rows, thresholds = fit.rows, np.sort(functional.thresholds)
    reach = np.ptp(rows.y)
    near = (thresholds > rows.y.min() - reach) & (thresholds < rows.y.max() + reach)
    if rows.trials is None and not near.any():
        warn(
            f"c is far outside the observed {response}, {rows.y.min():.4g} to {rows.y.max():.4g}. "
            "Thresholds are on the scale of the formula's left-hand side."
        )
        return True
    if len(rows) > SAMPLE_ROWS:
        return False
    everyone, scenario = Subgroup(fit, rows, None, "row"), Scenario(rows)
    fitted, seen = (
        Averager(everyone, scenario, blend, True)
        for blend in (None, Blend.fixed(rows, np.ones(len(rows))))
    )
    for c in np.unique(np.quantile(thresholds, [0.2, 0.5, 0.8], method="nearest")):
        shares = Estimate.stack([one.average(Moment.beyond(c, -1)) for one in (seen, fitted)])
        gap = shares.chain(shares.value[0] - shares.value[1], [1, -1])
        if abs(gap.value[0]) > max(0.03, 3.5 * float(np.linalg.norm(fitted.influence(gap)))):
            warn(
                f"The fitted distribution does not describe the response: {shares.value[0]:.0%} of "
                f"the observed are at or below {c:g}, and the model says {shares.value[1]:.0%}, "
                f"so this summary may be biased. {MISFIT_REMEDY}"
            )
            return True
    return False

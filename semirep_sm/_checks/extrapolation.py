"""Whether a summary leans on the fit where the fit has no data."""

from collections.abc import Iterator

import numpy as np

from .._errors import warn
from .._fitting.fit import Fit
from .._functionals.domain import check_range
from .._functionals.scenario import Scenario
from .._numeric import Array
from .._rows import Rows

#: The share of rows that may lie beyond a curve's data: some with no response always do.
_TOLERATED = 0.05
#: How far beyond the fitted values is far, in units of their range. A curve's end is less
#: certain than a coefficient.
_FAR_FOR_CURVE, _FAR_FOR_COLUMN = 0.5, 1.0


def within_range(fit: Fit, scenarios: Iterator[Scenario], population: Rows) -> Iterator[Scenario]:
    """Pass the scenarios on, with one warning if any goes beyond the data."""
    warned = False
    for scenario in scenarios:
        warned = warned or _warn_if_beyond(fit, scenario.rows, population)
        yield scenario


def _warn_if_beyond(fit: Fit, rows: Rows, population: Rows) -> bool:
    layout, unfitted = fit.basis.layout, len(population) > len(fit.rows)
    for j, z in rows.arguments().items():
        as_observed, knots = rows.z[j] is population.z[j], fit.basis.knots[j]
        if unfitted and as_observed and _warn_if_far(layout.smooths[j], z, knots, _FAR_FOR_CURVE):
            return True
        if check_range(fit, {j: z}, _TOLERATED * as_observed):
            return True
    for j, name in enumerate(layout.columns if unfitted else ()):
        as_observed = rows.exog[j] == population.exog[j]
        if _warn_if_far(name, rows.exog[j][as_observed], fit.rows.exog[j], _FAR_FOR_COLUMN):
            return True
    return False


def _warn_if_far(name: str, values: Array, fitted: Array, far: float) -> bool:
    low, high = fitted.min(), fitted.max()
    excess = np.maximum(low - values, values - high)
    count = np.count_nonzero(excess > far * (high - low))
    if count:
        warn(
            f"{name} is evaluated far outside the range it was fitted on, {low:.6g} to {high:.6g}: "
            f"at {values[np.argmax(excess)]:.6g}, in a row with no response ({count} in all). "
            "There it continues as a straight line, which can dominate this summary. If that is a "
            "code for missing, replace it with NaN."
        )
    return bool(count)

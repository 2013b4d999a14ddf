"""Whether a summary leans on the fit where the fit has no data."""

import numpy as np

from .._fitting.fit import Fit
from .._functionals.domain import beyond_range
from .._numeric import Array
from .._rows import Rows

#: The share of rows that may lie beyond a curve's data: some with no response always do.
_TOLERATED = 0.05
#: How far beyond the fitted values is far, in units of their range. A curve's end is less
#: certain than a coefficient.
_FAR_FOR_CURVE, _FAR_FOR_COLUMN = 0.5, 1.0


def beyond_data(fit: Fit, rows: Rows, population: Rows) -> str | None:
    """What to say if ``rows``, the population under some ``at``, go beyond the fitted data."""
    layout, unfitted = fit.basis.layout, len(population) > len(fit.rows)
    for j, z in rows.arguments().items():
        as_observed, knots = rows.z[j] is population.z[j], fit.basis.knots[j]
        is_curve, far = z.ndim == 1, None
        if is_curve and unfitted and as_observed:
            far = _far(layout.smooths[j], z, knots, _FAR_FOR_CURVE)
        # Setting one variable of a surface leaves the other's tails without neighbours.
        if message := far or beyond_range(fit, {j: z}, _TOLERATED * (as_observed or not is_curve)):
            return message
    for j, name in enumerate(layout.columns if unfitted else ()):
        as_observed = rows.exog[j] == population.exog[j]
        if message := _far(name, rows.exog[j][as_observed], fit.rows.exog[j], _FAR_FOR_COLUMN):
            return message
    return None


def _far(name: str, values: Array, fitted: Array, far: float) -> str | None:
    low, high = fitted.min(), fitted.max()
    excess = np.maximum(low - values, values - high)
    if not (count := np.count_nonzero(excess > far * (high - low))):
        return None
    return (
        f"{name} is evaluated far outside the range it was fitted on, {low:.6g} to {high:.6g}: "
        f"at {values[np.argmax(excess)]:.6g}, in a row with no response ({count} in all). "
        "There it continues as a straight line, which can dominate this summary. If that is a "
        "code for missing, replace it with NaN."
    )

"""Central differences of a function of the fit, a few vectorised ones for all rows at once."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._fitting.fit import Fit
from .._numeric import Array
from .._rows import Rows

STEP = 1e-5


def slope_by_row(moved: Callable[[Any], Array], fit: Fit) -> Array:
    """``moved`` gives the values with every predictor shifted; each row feels only its own."""
    step = STEP * fit.eta_unit
    return (moved(step) - moved(-step)) / (2 * step)


def slope_by_position(moved: Callable[[Any], Array], fit: Fit, rows: Rows) -> Array:
    """The derivative of a group's summed values in each of its predictors, ``(k, rows)``.

    The sum is under the sampling weights, and each derivative is over its own row's weight.
    """
    groups, weights, slope = rows.groups, rows.row_weights, np.zeros(1)
    for j in range(groups.largest):
        here = groups.places == j
        change = slope_by_row(lambda step, here=here: moved(step * here), fit)  # type: ignore[misc]
        slope = slope + here * groups.expand(groups.sum(change * weights))
    return slope / weights


def slopes_in_aux(
    function: Callable[[Array], Array], fit: Fit, which: Iterable[int]
) -> dict[int, Array]:
    moves = np.diag(STEP * np.maximum(np.abs(fit.aux), 1))
    return {
        j: (function(fit.aux + moves[j]) - function(fit.aux - moves[j])) / (2 * moves[j, j])
        for j in which
    }

"""A spline with little bias, by which bands judge the bias of the other smoothers."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from .._numeric import Array
from .grid import Grid
from .smoother import Smoother
from .spline import ridge_smoother

#: Crowding counts up to this many times the typical density, so that a heap of ties is no spike.
_MOST_CROWDED = 4.0


@dataclass(frozen=True)
class ThirdOrderSpline(Smoother):
    """Penalises ``∫(f‴)²``, so that a parabola is free, even at the ends.

    Where the data are crowded, the penalty falls as the fourth power of their density. On a skewed
    Z, a bandwidth that suits the long tail is far too wide for the short one.
    """

    def matrix(self, grid: Grid, mass: Array, bandwidth: float) -> Array:
        x = (grid.knots - grid.knots[0]) / grid.spread
        gaps = np.diff(x)
        # Each column is the third derivative in each cell of the grid.
        jerks = np.diag(_crowding(grid) ** 2 / np.sqrt(gaps))
        if grid.cyclic:
            total = gaps @ jerks
            jerks -= np.outer(jerks @ total, total) / (total @ total)
        curves = BSpline(x, jerks, 0).antiderivative(3)
        columns = curves(x)
        if grid.cyclic:
            columns -= np.outer(x**2 / (2 * x[-1]), curves(x[-1], 1))
            columns -= np.outer(x / x[-1], columns[-1])
        free = np.vander(grid.line, 1 if grid.cyclic else 3)
        penalty = min(bandwidth / grid.spread, 1e20) ** 6 * mass.sum() / 3
        return ridge_smoother(free, columns, mass, penalty)


def _crowding(grid: Grid) -> Array:
    """The density of the rows about each cell over that of even data, from 1 up."""
    knots, reach = grid.knots - grid.knots[0], 2 * grid.rule_of_thumb
    middles = (knots[1:] + knots[:-1]) / 2
    ends = np.clip([middles - reach, middles + reach], 0, knots[-1])
    low, high = np.interp(ends, knots, np.cumsum(grid.shares) - grid.shares / 2)
    return np.clip((high - low) / (ends[1] - ends[0]) * np.sqrt(12) * grid.spread, 1, _MOST_CROWDED)

"""Quantiles of an estimated distribution function that need not rise everywhere."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import PchipInterpolator

from .._errors import InputError
from .._numeric import Array

_TAIL = 1e-5


class Rearrangement:
    """Sorting ``G(c) = M(c) + Σ weights · 1(y ≤ c)`` makes it monotone.

    Its q-quantile is then ``low + ∫ 1(G(c) < q) dc`` (Chernozhukov, Fernández-Val and Galichon).
    ``M`` is the model's part. It is tabulated, and is a step function if the response is discrete.
    """

    def __init__(
        self, cdf: Callable[[float], float], y: Array, weights: Array, discrete: bool
    ) -> None:
        jumps, which = np.unique(y, return_inverse=True)
        heights = np.append(0, np.cumsum(np.bincount(which, weights)))

        def steps(c: Array, side: str = "right") -> Array:
            return heights[np.searchsorted(jumps, c, side)]  # type: ignore[call-overload]

        grid = _grid(cdf, jumps, discrete)
        table = np.array([cdf(c) for c in grid]) - steps(grid)
        self._points = points = np.union1d(grid, jumps)
        smooth = PchipInterpolator(grid, table)(points)
        start = smooth[:-1] + steps(points[:-1])
        end = start if discrete else smooth[1:] + steps(points[1:], "left")
        self._low, self._high = np.minimum(start, end), np.maximum(start, end)

    def quantile(self, q: float) -> float:
        below = np.clip((q - 1e-10 - self._low) / (self._high - self._low + 1e-14), 0, 1)
        # Counted from the first crossing, so that an observed value comes out exactly.
        first = int(np.argmax(below < 1))
        return float(self._points[first] + np.diff(self._points)[first:] @ below[first:])


def _grid(cdf: Callable[[float], float], y: Array, discrete: bool) -> Array:
    """Dense among the responses, and out to where the function is nearly 0 and 1."""
    parts = [np.quantile(y, np.linspace(0, 1, 200 if discrete else 41), method="nearest")]
    parts.append(np.linspace(y[0], y[-1], 200 if discrete else 9))
    for end, side in ((y[0], -1), (y[-1], 1)):
        reach = max(np.ptp(y) / 4 or abs(end) / 100 or 1.0, float(discrete))
        for _ in range(60):
            parts.append(end + side * np.linspace(0, reach, 5))
            end, reach = end + side * reach, 2 * reach
            if abs(cdf(end) - (side > 0)) < _TAIL or cdf(end) == cdf(end + side * 1e3 * reach):
                break
        else:
            raise InputError("The estimated distribution function does not level off.")
    grid = np.concatenate(parts)
    return np.unique(np.round(grid) if discrete and np.all(y == np.round(y)) else grid)

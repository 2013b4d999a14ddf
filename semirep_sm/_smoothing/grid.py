"""The points at which a curve is held, and linear interpolation between them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from .._numeric import Array, Sparse, row_blocks, shortest, sparse_rows
from .roughness import spline_columns
from .space import Space, robust_spread


@dataclass(frozen=True, eq=False)
class Grid(Space):
    """One curve's knots, and what the data look like around them.

    A cyclic grid spans one period, so its first and last knots are the same point.
    """

    knots: Array
    shares: Array  #: of the rows, at each knot; curves are centred against these
    #: ``(2, knots)``: the units with a response above the lowest, and those with one below the
    #: highest. A window that lacks either kind, holding only zeros say, has no maximum.
    varied: Array
    n_units: int
    cyclic: bool = False
    k: int | None = None  #: the most knots of a spline on this grid
    filled: bool = False  #: whether a kernel's windows are widened where the data are sparse
    #: What a smoother works out once, and reuses at every iteration.
    cache: dict[str, Any] = field(default_factory=dict, init=False, repr=False)
    dimension: ClassVar[int] = 1

    @property
    def points(self) -> Array:
        return self.knots

    @property
    def saved(self) -> Array:
        return self.knots

    def interpolation(self, z: Array) -> Sparse:
        return interpolation(self.knots, self.wrap(z))

    def from_points(self, z: Array, values: Array) -> Array:
        return interpolation(self.knots, np.clip(z, self.knots[0], self.knots[-1])) @ values

    def is_far(self, z: Array) -> Array:
        z = self.wrap(z)
        return (z < self.knots[0]) | (z > self.knots[-1])

    def carried(self, saved: Array, values: Array) -> Array:
        return np.interp(self.knots, saved, values)

    @cached_property
    def offsets(self) -> Array:
        """``(knots, knots)``: from each knot to every other, the shorter way round a cycle."""
        period = self.knots[-1] - self.knots[0] if self.cyclic else None
        return shortest(self.knots - self.knots[:, None], period)

    @cached_property
    def _neighbours(self) -> tuple[Array, Array]:
        """For each knot, all the knots from nearest to furthest, and their distances."""
        distance = np.abs(self.offsets)
        order = np.argsort(distance, axis=1)
        return order, np.take_along_axis(distance, order, axis=1)

    @cached_property
    def least_half_widths(self) -> Array:
        """The narrowest window at each knot that can carry a local line.

        It holds a second knot, and well inside it three units, or up to eight of a rare kind.
        """
        (order, distance), size = self._neighbours, len(self.knots)
        needed = 2.5 + 5 * (1 - self.varied.sum(1) / self.n_units)
        short = np.cumsum(self.varied[:, order], axis=2) < needed[:, None, None]
        enough = np.minimum(short.any(0).sum(1), size - 1)
        second = np.where(distance[:, 1] > 0, distance[:, 1], distance[:, 2])
        return np.maximum(1.5 * distance[np.arange(size), enough], 1.001 * second)

    @cached_property
    def _held(self) -> Array:
        """The share of the rows within each of the distances of `_neighbours`."""
        cells = np.cumsum(self.shares) - self.shares / 2
        knots, distance = self.knots - self.knots[0], self._neighbours[1]
        if self.cyclic:
            cells = np.r_[cells - 1, cells, cells + 1]
            places = np.r_[knots - knots[-1], knots, knots + knots[-1]]
        else:
            places = knots
        low, high = (np.interp(knots[:, None] + d, places, cells) for d in (-distance, distance))
        return high - low

    def filled_half_widths(self, half_width: float, part: float) -> Array:
        """Windows at least this wide, that hold a ``part`` of what the average row's holds."""
        distance, held = self._neighbours[1], self._held
        wanted = part * self.shares @ _interpolate_rows(half_width, distance, held)
        return np.maximum(half_width, _interpolate_rows(wanted, held, distance))

    @cached_property
    def centre(self) -> float:
        return self.knots[0] + self.shares @ (self.knots - self.knots[0])

    @cached_property
    def spread(self) -> float:
        if self.cyclic:
            return (self.knots[-1] - self.knots[0]) / np.sqrt(12)
        return robust_spread(self.knots - self.knots[0], self.shares)

    @cached_property
    def line(self) -> Array:
        """The simplest centred curve: the straight line, or on a cycle one wave."""
        if self.cyclic:
            wave = np.sin(1 + 2 * np.pi * (self.knots - self.knots[0]) / np.ptp(self.knots))
            return wave - self.shares @ wave
        return (self.knots - self.centre) / self.spread

    @property
    def lines(self) -> Array:
        return self.line[None]

    @cached_property
    def unpenalised(self) -> Array:
        """The curves that no bandwidth smooths away: the constant, and off a cycle the line."""
        ones = np.ones((len(self.knots), 1))
        return ones if self.cyclic else np.column_stack([ones, self.line])

    @cached_property
    def penalised(self) -> Array:
        """The rest of a cubic spline in ``Z/spread``, as `spline_columns` gives it."""
        x = (self.knots - self.knots[0]) / self.spread
        chosen = np.linspace(0, len(x) - 1, min(self.k or len(x), len(x))).round().astype(int)
        return spline_columns(x, x[chosen], self.cyclic)

    @cached_property
    def spacing(self) -> float:
        """The distance between knots where the median row lies, counting no heap of ties."""
        gaps, shares = np.diff(self.knots), np.minimum(self.shares[1:], self.shares[:-1])
        order = np.argsort(gaps)
        return float(gaps[order][np.searchsorted(np.cumsum(shares[order]), shares.sum() / 2)])

    def wrap(self, z: Array) -> Array:
        """On a cycle, the same points within the knots' span."""
        if not self.cyclic:
            return z
        return self.knots[0] + (z - self.knots[0]) % (self.knots[-1] - self.knots[0])


def _interpolate_rows(at: Array | float, x: Array, y: Array) -> Array:
    """`numpy.interp` for each row of ``x`` and ``y``."""
    rows, right = np.arange(len(x)), 1 + (x[:, 1:-1] < at).sum(1)
    low, high = x[rows, right - 1], x[rows, right]
    part = np.minimum(at - low, high - low) / np.maximum(high - low, 1e-300)
    return (1 - part) * y[rows, right - 1] + part * y[rows, right]


def default_size(n_distinct: int, n_smooths: int) -> int:
    """Enough points to follow the undersmoothed bandwidth, fewer when smooths are many."""
    size = n_distinct if n_distinct <= 100 else np.clip(8 * n_distinct**0.25, 64, 250)
    return int(max(min(size, 300 / n_smooths), 30))


def choose_knots(distinct: Array, size: int) -> Array:
    """About ``size`` of the sorted distinct values; all of them if they are no more.

    Their density is the square root of the data's, which serves both a crowded middle and a
    long tail. A wide gap costs only its two ends.
    """
    if len(distinct) <= size:
        return distinct
    lengths = np.sqrt(np.diff(distinct))
    cell = np.minimum(lengths, 20 * np.median(lengths)).sum() / (size - 1)
    gaps = np.flatnonzero(lengths > cell * 1.0001)
    path = np.append(0, np.cumsum(np.minimum(lengths, cell)))
    # The odd shift keeps evenly spaced data off exact ties, which rounding would decide.
    targets = path[-1] * (np.arange(1, size - 1) - np.pi / 100) / (size - 1)
    chosen = [0, len(distinct) - 1], np.searchsorted(path, targets), gaps, gaps + 1
    return distinct[np.unique(np.concatenate(chosen))]


def interpolation(knots: Array, z: Array) -> Sparse:
    """The matrix from a curve's values at the knots to its values at ``z``."""
    columns, weights = np.empty((len(z), 2), dtype=np.int32), np.empty((len(z), 2))
    for part in row_blocks(len(z)):
        _locate(knots, z[part], columns[part], weights[part])
    starts = np.arange(0, columns.size + 1, 2, dtype=np.int32)
    return sparse_rows(weights.ravel(), columns.ravel(), starts, len(knots))


def _locate(knots: Array, z: Array, columns: Array, weights: Array) -> None:
    """Fill in the two knots for each value, and their weights."""
    last = len(knots) - 1
    columns[:, 0] = left = np.clip(np.searchsorted(knots, z) - 1, 0, last - 1)
    columns[:, 1] = left + 1
    # Beyond the ends the curve goes on along a chord, which is steadier than the last segment.
    reach = max(last // 10, 1)
    columns[z < knots[0], 1] = reach
    columns[z > knots[-1], 0] = last - reach
    low, high = knots[columns[:, 0]], knots[columns[:, 1]]
    weights[:, 1] = (z - low) / (high - low)
    weights[:, 0] = 1 - weights[:, 1]

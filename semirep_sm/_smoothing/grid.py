"""The points at which a curve is held, and linear interpolation between them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._numeric import Array, Sparse, row_blocks, sparse_rows


@dataclass(frozen=True, eq=False)
class Grid:
    """One curve's knots, and what the data look like around them."""

    knots: Array
    shares: Array  #: of the rows, at each knot; curves are centred against these
    least_half_widths: Array
    n_units: int

    @cached_property
    def centre(self) -> float:
        return self.knots[0] + self.shares @ (self.knots - self.knots[0])

    @cached_property
    def spread(self) -> float:
        """Like a standard deviation, but deaf to outliers and to a heap of ties."""
        offsets, even = self.knots - self.knots[0], np.full(len(self.knots), 1 / len(self.knots))
        shares = 0.75 * self.shares + 0.25 * even
        low, high = np.interp([0.05, 0.95], np.cumsum(shares) - shares / 2, offsets)
        return (high - low) / 3.1

    @cached_property
    def line(self) -> Array:
        """The centred straight line, at the knots."""
        return (self.knots - self.centre) / self.spread

    @property
    def rule_of_thumb(self) -> float:
        """A bandwidth of the right order that does not look at the response."""
        return self.spread * self.n_units**-0.2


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

"""Where in its rectangle a surface has data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from .._numeric import Array
from .space import robust_spread

#: A point is far from the data if none lie within this share of each variable's range, as in
#: mgcv's plots.
_REACH = 0.1
#: Positions are rounded to so many steps, a tenth of the reach each.
_STEPS = 100


@dataclass(frozen=True, eq=False)
class Footprint:
    """Positions run from 0 to 1 in each variable."""

    weights: Array  #: of the rows, at each pair of rounded positions
    cyclic: tuple[bool, ...]

    @classmethod
    def of(cls, positions: Array, weights: Array, cyclic: tuple[bool, ...]) -> "Footprint":
        first, second = _cells(positions)
        totals = np.bincount(first * (_STEPS + 1) + second, weights, (_STEPS + 1) ** 2)
        return cls(totals.reshape(_STEPS + 1, -1) / totals.sum(), cyclic)

    @cached_property
    def spreads(self) -> Array:
        """Of each variable's positions."""
        places = np.linspace(0, 1, _STEPS + 1)
        found = [robust_spread(places, self.weights.sum(axis)) for axis in (1, 0)]
        return np.where(self.cyclic, 1 / np.sqrt(12), found)

    @cached_property
    def _reaches(self) -> Array:
        """A variable with few values, such as the visit, reaches from each to the next."""
        gaps = [np.diff(np.flatnonzero(self.weights.sum(axis))) for axis in (1, 0)]
        return np.array([max(_REACH, 0.75 * np.median([*gap] or 0) / _STEPS) for gap in gaps])

    @cached_property
    def _distances(self) -> Array:
        """From each cell to the nearest with data, in reaches."""
        margins = [(_STEPS * wraps,) * 2 for wraps in self.cyclic]
        empty = np.pad(self.weights == 0, margins, mode="wrap")
        distances = ndimage.distance_transform_edt(empty, sampling=1 / (_STEPS * self._reaches))
        return distances[tuple(slice(start, start + _STEPS + 1) for start, _ in margins)]

    def is_far(self, positions: Array) -> Array:
        outside = np.linalg.norm((positions - np.clip(positions, 0, 1)) / _REACH, axis=0)
        return self._distances[tuple(_cells(positions))] + outside > 1


def _cells(positions: Array) -> Array:
    return np.rint(np.clip(positions, 0, 1) * _STEPS).astype(int)

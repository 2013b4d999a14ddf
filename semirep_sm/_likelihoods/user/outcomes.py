"""Where a response can lie, as read from its log density and the observed values.

A log density does not say what it is a density against. A Tobit's is a probability at the limit,
a density above it, and means nothing below. A reading is kept only if it totals 1.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..._numeric import Array
from .density import Integrated, LogDensity, Stretch, Summed, unbounded

#: A number, or the name of a column that gives each row its own.
Place = float | str


def _values(place: Place, n: int, columns: Mapping[str, Array]) -> Array:
    return np.asarray(columns[place], float) if isinstance(place, str) else np.full(n, place)


@dataclass(frozen=True)
class Outcomes:
    discrete: bool
    edges: tuple[Place, ...]  #: in order; the density is smooth between them
    points: tuple[Place, ...] = ()  #: the edges that have a probability of their own
    guesses: tuple[tuple[float, float], ...] = ()  #: a centre and scale for each stretch
    last: float = np.inf  #: the count at which a sum that is still growing is given up

    def support(self, n: int, columns: Mapping[str, Array]) -> tuple[float, float]:
        low, high = (_values(self.edges[j], n, columns) for j in (0, -1))
        return float(low.min()), float(high.max())

    def law(
        self, log_density: LogDensity, n: int, columns: Mapping[str, Array]
    ) -> Summed | Integrated:
        if self.discrete:
            return Summed(log_density, n, self.support(n, columns), self.last)
        edges = [_values(place, n, columns) for place in self.edges]
        stretches = [
            Stretch(log_density, *ends, guess) for ends, guess in zip(pairwise(edges), self.guesses)
        ]
        points = np.reshape([_values(place, n, columns) for place in self.points], (-1, n))
        return Integrated(log_density, stretches, points.T)

    def clamped(self, cdf: Array, c: Array, columns: Mapping[str, Array]) -> Array:
        """The distribution function of a variable that is censored at the outer edges."""
        low, high = (_values(self.edges[j], len(c), columns) for j in (0, -1))
        return np.where(c < low, 0, np.where(c >= high, 1, cdf))


@dataclass(frozen=True, eq=False)
class Evidence:
    """The observed responses, and a ``sample`` of rows' log density at arbitrary parameters."""

    y: Array
    columns: Mapping[str, Array]
    sample: Array
    log_density: LogDensity  #: its rows count within the sample
    bounds: tuple[float, float] = (-np.inf, np.inf)  #: any that the distribution declares

    def outcomes(self, discrete: bool | None) -> Outcomes | None:
        """``discrete`` is None if the model does not say. None if no reading totals 1."""
        readings = []
        if discrete is not False and np.all(self.y % 1 == 0):
            least, most = float(self.y.min()), float(self.y.max())
            low = self.bounds[0] if np.isfinite(self.bounds[0]) else min(least, 0.0)
            spans = (low, self.bounds[1]), (least, self.bounds[1]), (low, most), (least, most)
            last = most + min(1_000 + 100 * (most - low), 100_000)
            readings += [Outcomes(True, span, last=last) for span in dict.fromkeys(spans)]
        if not discrete:
            # A smooth density also sums to 1 over the whole numbers, if it is wide enough.
            readings.insert(len(readings) * self._only_whole(), self._continuous())
        columns = {name: values[self.sample] for name, values in self.columns.items()}
        for reading in readings:
            total = reading.law(self.log_density, len(self.sample), columns).total
            if np.abs(total - 1).max() < (1e-5 if reading.discrete else 1e-3):
                return reading
        return None

    def _only_whole(self) -> bool:
        """Whether the responses look like counts, and not like rounded measurements."""
        return bool(np.all(self.y % 1 == 0) and len(np.unique(self.y)) < len(self.y) / 2)

    @np.errstate(all="ignore")
    def _continuous(self) -> Outcomes:
        y, n = self.y, len(self.y)
        numbers = [0.0, 1.0, y.min(), y.max(), *filter(np.isfinite, self.bounds)]
        places: list[Place] = [*self.columns, *dict.fromkeys(map(float, numbers))]
        lows: list[Place] = [-np.inf]
        highs: list[Place] = [np.inf]
        inner: list[Place] = []
        points: list[Place] = []
        for place in places:
            at = _values(place, n, self.columns)
            # A number may be only the commonest of a column's limits.
            if any(np.any(_values(known, n, self.columns) == at) for known in lows + inner + highs):
                continue
            jumps = self._jumps(at[self.sample])
            if not (any(jumps) or place in self.bounds):
                continue
            sides = np.any(y < at), np.any(y > at)
            (inner if all(sides) else lows if sides[1] else highs).append(place)
            if np.any(y == at) and all(jump for jump, side in zip(jumps, sides) if side):
                points.append(place)

        def level(place: Place) -> float:
            return float(_values(place, n, self.columns).mean())

        edges = max(lows, key=level), *sorted(inner, key=level), min(highs, key=level)
        guesses = []
        for low, high in pairwise(_values(place, n, self.columns) for place in edges):
            v = unbounded(y, low, high)[(y > low) & (y < high)]
            guesses.append((float(v.mean()), float(v.std()) or 1.0) if len(v) else (0.0, 1.0))
        return Outcomes(False, edges, tuple(p for p in points if p in edges), tuple(guesses))

    def _jumps(self, at: Array) -> tuple[bool, bool]:
        """Whether the log density at a place differs from that just below, and just above."""
        step = 1e-13 * np.maximum(np.abs(at), self.y.std())[:, None]
        log = self.log_density(at[:, None] + step * [-1, 0, 1], np.arange(len(at)))
        log = np.where(np.isnan(log), -np.inf, log)
        below, above = (~np.isclose(log[:, j], log[:, 1], rtol=1e-7, atol=1e-4) for j in (0, 2))
        return bool(below.mean() > 0.5), bool(above.mean() > 0.5)

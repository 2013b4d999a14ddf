"""A distribution that is known only by its density, which is summed or integrated."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ..._numeric import Array
from ..distributions import Distribution

#: From ``(n, k)`` responses, and the n rows that they are for, to log densities.
LogDensity = Callable[[Array, Array], Array]
#: A row whose total probability is further than this from 1 has NaN for every answer.
_SLACK = 1e-3
_COARSE = np.linspace(-3.75, 3.75, 16)


def _finite_or_nothing(log: Array) -> Array:
    return np.where(log < np.inf, log, -np.inf)


class Summed(Distribution):
    """On the whole numbers in ``support``. A row's sum goes as far as it must, up to ``last``."""

    discrete = True

    def __init__(
        self, log_density: LogDensity, n: int, support: tuple[float, float], last: float
    ) -> None:
        self._log_density, self.support, self._last = log_density, support, min(last, support[1])
        self._blocks: list[tuple[Array, Array, Array]] = []
        self._next, self._unfinished, self._total = support[0], np.arange(n), np.zeros(n)

    @np.errstate(all="ignore")
    def _terms(self, upto: float = np.inf) -> Iterator[tuple[Array, Array, Array]]:
        """Blocks of rows, values and their probabilities."""
        low, last = self.support[0], self._last
        while len(rows := self._unfinished) and self._next <= min(upto, last):
            count = np.clip(self._next - low, 16, max(2**21 // len(rows), 16))
            values = np.arange(self._next, min(self._next + count, last + 1))
            log = self._log_density(np.broadcast_to(values, (len(rows), len(values))), rows)
            chance = np.exp(_finite_or_nothing(log))
            self._total[rows] += chance.sum(1)
            self._blocks.append((rows, values, chance))
            total = self._total[rows]
            done = ((total > 1 - 1e-5) & (chance[:, -1] < 1e-15)) | (total > 1 + _SLACK)
            self._next = values[-1] + 1
            self._unfinished = rows[~(done | np.isnan(log).all(1))]
        return iter(self._blocks)

    def _sum(self, value: Callable[[Array, Array], Any], upto: float = np.inf) -> Array:
        found = np.zeros(len(self._total))
        for rows, values, chance in self._terms(upto):
            found[rows] += np.sum(chance * value(values, rows[:, None]), axis=1)
        wrong = np.abs(self._total - 1) > _SLACK
        if upto < self._next <= self._last:
            wrong[self._unfinished] = False
        return np.where(wrong, np.nan, found)

    @property
    def total(self) -> Array:
        self._terms()
        return self._total

    def mean(self) -> Array:
        return self._sum(lambda values, _: values)

    def var(self) -> Array:
        mean = self.mean()
        return self._sum(lambda values, rows: (values - mean[rows]) ** 2)

    def cdf(self, c: Any) -> Array:
        c = np.broadcast_to(c, self._total.shape).astype(float)
        return self._sum(lambda values, rows: values <= c[rows], np.nanmax(c, initial=-np.inf))

    def sf(self, c: Any) -> Array:
        return 1 - self.cdf(c)

    def draw(self, u: Array) -> Array:
        """From uniform numbers."""
        found, below = np.full(len(u), self.support[0], float), np.zeros(len(u))
        for rows, _, chance in self._terms():
            cdf = below[rows, None] + chance.cumsum(1)
            found[rows] += np.sum(cdf < (u * self._total)[rows, None], axis=1)
            below[rows] = cdf[:, -1]
        return np.where(np.abs(self._total - 1) > _SLACK, np.nan, found)


def unbounded(y: Array, low: Array, high: Array) -> Array:
    """A coordinate that takes the stretch from ``low`` to ``high`` to the whole line."""
    above, below = np.isfinite(low).all(), np.isfinite(high).all()
    if not (above or below):
        return y
    gaps = np.maximum(y - low, 0) if above else 1, np.maximum(high - y, 0) if below else 1
    return np.log(gaps[0]) - np.log(gaps[1])


def _bounded(v: Array, low: Array, high: Array) -> tuple[Array, Any]:
    """The inverse of `unbounded`, and the log of its slope."""
    above, below = np.isfinite(low).all(), np.isfinite(high).all()
    if above and below:
        slope = np.log(high - low) + special.log_expit(v) + special.log_expit(-v)
        return low + (high - low) * special.expit(v), slope
    if above or below:
        return (low + np.exp(v), v) if above else (high - np.exp(-v), -v)
    return v, 0.0


class Stretch:
    """The part of each row's density between two edges, where it is smooth.

    The rule is evenly spaced in ``t``, where the `unbounded` coordinate is
    ``centre + scale · sinh(t)``. Each row finds its own centre and scale, from one ``guess``.
    """

    @np.errstate(all="ignore")
    def __init__(
        self, log_density: LogDensity, low: Array, high: Array, guess: tuple[float, float]
    ) -> None:
        self._log_density, self._low, self._high = log_density, low[:, None], high[:, None]
        self._centre, self._scale = (np.full((len(low), 1), value) for value in guess)
        self._locate()
        self._integrate()

    def _at(self, t: Array, rows: Array) -> tuple[Array, Array]:
        """The responses at ``t``, and the log density of ``t``."""
        low, high, scale = self._low[rows], self._high[rows], self._scale[rows]
        y, slope = _bounded(self._centre[rows] + scale * np.sinh(t), low, high)
        log = self._log_density(y, rows) + slope + np.log(scale) + np.log(np.cosh(t))
        inside = (y > low) & (y < high) & (np.abs(y) < 1e150) & (log < np.inf)
        return np.where(inside, y, 0), np.where(inside, log, -np.inf)

    def _locate(self) -> None:
        rows = np.arange(len(self._low))
        for _ in range(40):
            weights = special.softmax(self._at(_COARSE, rows)[1], axis=1)
            seen = np.isfinite(weights[:, 0])
            rows, weights = rows[seen], weights[seen]
            mean = weights @ _COARSE
            spread = np.sqrt(np.maximum(weights @ _COARSE**2 - mean**2, 0.15**2))
            self._centre[rows, 0] += self._scale[rows, 0] * np.sinh(mean)
            self._scale[rows, 0] *= 1.2 * np.cosh(mean) * np.sinh(spread)
            rows = rows[(np.abs(mean) > 0.6) | (spread < 0.45) | (spread > 1.3)]
            if not len(rows):
                break

    def _integrate(self) -> None:
        reach, spacing, rows = 4, 1 / 8, np.arange(len(self._low))
        while True:
            t = np.arange(-reach, reach, spacing)
            y, log = self._at(t, rows)
            density = np.exp(log)
            self.mass = density.sum(1) * spacing
            self.mean = np.nan_to_num(np.einsum("rt,rt->r", density, y) / density.sum(1))
            squares = density * (y - self.mean[:, None]) ** 2
            ends = [0, -1]
            short = (density[:, ends].sum(1) > 1e-7) | (
                (squares[:, ends].sum(1) > 1e-6 * squares.sum(1)) & (self.mass > 1e-6)
            )
            # Leaving out every other node about takes the square root of the error.
            rough = np.abs(2 * spacing * density[:, ::2].sum(1) - self.mass) > 1e-4
            if short.any() and reach < 16:
                reach += max(reach // 2, 2)
            elif rough.any() and spacing > 1 / 64:
                spacing /= 2
            else:
                break
        far = (density < 1e-25) | (np.abs(t) > reach - 0.5)

        def unless_in_tails(value: Array, terms: Array) -> Array:
            heavy = (np.sum(terms * far, axis=1) > 1e-3 * terms.sum(1)) & (self.mass > 1e-6)
            return np.where(heavy, np.inf, value)

        self.mean = unless_in_tails(self.mean, density * np.abs(y))
        #: About the stretch's own mean, times its mass.
        self.squares = unless_in_tails(squares.sum(1) * spacing, squares)
        self._t, self._steps = t, density * spacing

    @cached_property
    def _cumulative(self) -> Array:
        """The trapezoid rule with Euler and Maclaurin's first correction."""
        steps = self._steps
        return steps.cumsum(1) - steps / 2 - np.gradient(steps, axis=1) / 12

    def _up_to(self, t: Array) -> Array:
        """By cubic Hermite interpolation."""
        nodes, rows = self._t, np.arange(len(t))
        place = np.clip(np.nan_to_num((t - nodes[0]) / (nodes[1] - nodes[0])), 0, len(nodes) - 1)
        j = np.minimum(place.astype(int), len(nodes) - 2)
        s, left, right = place - j, self._cumulative[rows, j], self._cumulative[rows, j + 1]
        slopes = (1 - s) * self._steps[rows, j] - s * self._steps[rows, j + 1]
        inside = left + s**2 * (3 - 2 * s) * (right - left) + s * (1 - s) * slopes
        return np.where(t <= nodes[0], 0, np.where(t >= nodes[-1], self.mass, inside))

    @np.errstate(all="ignore")
    def up_to(self, c: Array) -> Array:
        """The probability in this stretch at or below ``c``."""
        v = unbounded(c[:, None], self._low, self._high)
        return self._up_to(np.arcsinh((v - self._centre) / self._scale)[:, 0])

    @np.errstate(all="ignore")
    def where_reaches(self, mass: Array) -> Array:
        t, step = np.zeros(len(mass)), -self._t[0]
        for _ in range(40):
            step /= 2
            t += np.where(self._up_to(t) < mass, step, -step)
        v = self._centre + self._scale * np.sinh(t[:, None])
        return _bounded(v, self._low, self._high)[0][:, 0]


class Integrated(Distribution):
    """Smooth stretches, and ``points`` at which the density is a probability, ``(rows, k)``."""

    @np.errstate(all="ignore")
    def __init__(self, log_density: LogDensity, stretches: list[Stretch], points: Array) -> None:
        self._stretches, self._points = stretches, points
        self._masses = points
        if points.size:
            self._masses = np.exp(_finite_or_nothing(log_density(points, np.arange(len(points)))))
        self._parts = np.column_stack([self._masses, *(part.mass for part in stretches)])
        self._means = np.column_stack([points, *(part.mean for part in stretches)])
        self.total = self._parts.sum(1)
        self._divisor = np.where(np.abs(self.total - 1) < _SLACK, self.total, np.nan)

    @np.errstate(all="ignore")
    def mean(self) -> Array:
        return np.sum(self._parts * self._means, axis=1) / self._divisor

    @np.errstate(all="ignore")
    def var(self) -> Array:
        mean, within = self.mean(), sum(part.squares for part in self._stretches)
        between = np.sum(self._parts * (self._means - mean[:, None]) ** 2, axis=1)
        return np.where(np.isinf(mean), np.inf, (within + between) / self._divisor)

    def cdf(self, c: Any) -> Array:
        c = np.broadcast_to(c, self.total.shape)
        found = np.sum(self._masses * (self._points <= c[:, None]), axis=1)
        return (found + sum(part.up_to(c) for part in self._stretches)) / self._divisor

    def sf(self, c: Any) -> Array:
        return 1 - self.cdf(c)

    def draw(self, u: Array) -> Array:
        """From uniform numbers, which pick a point or a stretch and then a place in it."""
        starts, mass = self._parts.cumsum(1) - self._parts, u * self._divisor
        k = self._points.shape[1]
        places = [p.where_reaches(mass - starts[:, k + j]) for j, p in enumerate(self._stretches)]
        chosen = np.sum(starts <= mass[:, None], axis=1) - 1
        drawn = np.column_stack([self._points, *places])[np.arange(len(u)), chosen]
        return np.where(np.isnan(mass), np.nan, drawn)

"""The distribution of a response given the latent sites: NumPyro's own, or else by its density."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._errors import InputTypeError
from .._likelihoods.user.density import Integrated, LogDensity, Summed
from .._likelihoods.user.outcomes import Evidence, Outcomes
from .._numeric import Array
from . import _compiled, _special
from ._batches import Batch

#: Responses at which the density of one row is compiled; rows whose integrals are held at once.
_RESPONSES, _ROWS = 16, 20_000
#: The gap between a member and the density's own answer that shows it to be something else: in a
#: probability, or as a part of the SD or variance. Integrals of a density are good to about 1e-3.
_DISAGREES = 5e-3


def refusal(reason: str) -> InputTypeError:
    return InputTypeError(
        f"This needs the distribution of one response, but {reason}. predict(which='linear') "
        "needs none, nor does a functional of your own that uses p.eta and p.aux_params."
    )


def log_density(rows: Batch, aux: Array, which: Array, u: Array) -> LogDensity:
    """Of the rows ``which``, each at its own ``u``."""

    def density(y: Array, chosen: Array) -> Array:
        count, blocks = y.shape[1], -(-y.shape[1] // _RESPONSES)
        y = np.pad(y, [(0, 0), (0, -count % _RESPONSES)], "edge").reshape(-1, _RESPONSES)
        repeated = chosen.repeat(blocks)
        found = rows.run(_compiled.densities, aux, (u[repeated], y), which[repeated], length=512)
        return found.reshape(len(chosen), -1)[:, :count]

    return density


@dataclass(eq=False)
class Reading:
    """How to get at the distribution of the response in one model."""

    #: The response less what the site "y" observes, if that site is its whole distribution.
    shift: float | None
    censored: bool  #: whether that site's base distribution holds between two limits
    special: bool  #: whether SciPy has its distribution function
    tested: bool  #: whether its moments and distribution function need no check
    discrete: bool | None  #: None if the model does not say
    y: Array  #: the observed responses
    columns: dict[str, Array]  #: beside them, those that might hold a limit
    #: A sample of those rows, with arbitrary ``aux`` and ``u`` to try them at.
    sample: Batch
    aux: Array
    u: Array
    failure: str  #: what it means if the density does not total 1

    @cached_property
    def _outcomes(self) -> Outcomes | None:
        sample, bounds = self.sample, (-np.inf, np.inf)
        if self.shift is not None:
            ends = sample.run(_compiled.probe, self.aux, self.u).moments[:, 2:] + self.shift
            fixed = np.all(ends == ends[0], axis=0)
            # An upper bound such as a number of trials may be higher in new rows.
            fixed[1] &= not (self.discrete and self.columns and not self._has_fixed_range(ends))
            bounds = tuple(np.where(fixed, ends[0], bounds).tolist())
        density = log_density(sample, self.aux, np.arange(len(sample)), self.u)
        return Evidence(self.y, self.columns, sample.members, density, bounds).outcomes(
            self.discrete
        )

    def _has_fixed_range(self, ends: Array) -> bool:
        return not any(np.all(values == ends[0, 1]) for values in self.columns.values())

    @property
    def outcomes(self) -> Outcomes:
        if self._outcomes is None:
            raise refusal(self.failure)
        return self._outcomes

    @property
    def is_known(self) -> bool:
        return self._outcomes is not None

    @property
    def is_discrete(self) -> bool:
        return self.outcomes.discrete if self.shift is None else bool(self.discrete)

    @cached_property
    @np.errstate(all="ignore")
    def misleading(self) -> frozenset[str]:
        """Those of the members "mean", "variance" and "cdf" that contradict the density."""
        if self.tested or self.shift is None or not self.is_known:
            return frozenset()
        sample, n = self.sample, len(self.sample)
        density = log_density(sample, self.aux, np.arange(n), self.u)
        columns = {name: values[sample.members] for name, values in self.columns.items()}
        law = self.outcomes.law(density, n, columns)
        mean, variance = sample.run(_compiled.probe, self.aux, self.u).moments[:, :2].T
        # Each row is asked at another of its own quantiles.
        c = law.draw(np.random.default_rng(0).uniform(0.01, 0.99, n))
        cdf = sample.with_response(c - self.shift).run(_compiled.cdf, self.aux, self.u)
        spread = np.where(np.isfinite(law.var()), law.var(), np.nan)
        gaps = {
            "mean": (mean + self.shift - law.mean()) / np.sqrt(spread),
            "variance": variance / spread - 1,
            "cdf": cdf - law.cdf(c),
        }
        return frozenset(name for name, gap in gaps.items() if np.any(np.abs(gap) > _DISAGREES))

    @cached_property
    def has_ties(self) -> bool:
        return len(np.unique(self.y)) < len(self.y)

    @cached_property
    def probes(self) -> Array:
        return np.unique(np.quantile(self.y, [0, 0.5, 0.97], method="nearest"))


class Given:
    """Each row's distribution at each of its nodes. Values are ``(rows, nodes)``, or NaN."""

    def __init__(
        self, reading: Reading, rows: Batch, aux: Array, u: Array, moments: Array | None = None
    ) -> None:
        self._moments = moments
        self._reading, self._rows, self._aux, self._u = reading, rows, aux, u
        self._which = np.repeat(np.arange(len(rows)), u.shape[1])
        self._kept: list[tuple[slice, Summed | Integrated]] = []

    def _columns(self, part: slice = slice(None)) -> dict[str, Array]:
        data = self._rows.arrays.data
        return {name: data[name][self._which[part], 0] for name in self._reading.columns}

    def _laws(self) -> Iterator[tuple[slice, Summed | Integrated]]:
        if self._kept:
            yield from self._kept
            return
        u = self._u.reshape(len(self._which), -1)
        for start in range(0, len(u), _ROWS):
            part = slice(start, start + _ROWS)
            density = log_density(self._rows, self._aux, self._which[part], u[part])
            law = self._reading.outcomes.law(density, len(u[part]), self._columns(part))
            if len(u) <= _ROWS:
                self._kept.append((part, law))
            yield part, law

    def _by_density(self, value: Callable[[slice, Summed | Integrated], Array]) -> Array:
        found = np.concatenate([value(part, law) for part, law in self._laws()])
        return found.reshape(self._u.shape[:2])

    @cached_property
    def _native(self) -> Array:
        """The mean, the variance, and the bounds."""
        if (shift := self._reading.shift) is None:
            return np.full((4, 1, 1), np.nan)
        if (found := self._moments) is None:
            found = self._rows.on_nodes(_compiled.probe, self._aux, self._u).moments
        return np.moveaxis(found + np.array([shift, 0, shift, shift]), -1, 0)

    def mean(self) -> Array:
        known = not ("mean" in self._reading.misleading or np.isnan(self._native[0]).all())
        return self._native[0] if known else self._by_density(lambda _, law: law.mean())

    def var(self) -> Array:
        known = not ("variance" in self._reading.misleading or np.isnan(self._native[1]).all())
        return self._native[1] if known else self._by_density(lambda _, law: law.var())

    def bounds(self) -> tuple[float, float]:
        if self._reading.shift is None:
            return self._reading.outcomes.support(len(self._which), self._columns())
        low, high = self._native[2:]
        # A bound that moves with the latent sites bounds nothing once they are averaged over.
        low = low.min() if np.all(low == low[:, :1]) else -np.inf
        return float(low), float(high.max() if np.all(high == high[:, :1]) else np.inf)

    @cached_property
    def _arguments(self) -> dict[str, tuple[Array, ...]]:
        return self._rows.on_nodes(_compiled.cdf_arguments, self._aux, self._u)

    def _native_cdf(self, c: Any) -> Array:
        if self._reading.special:
            return _special.cdf(self._arguments, np.reshape(c, (-1, 1)))
        return self._rows.with_response(c).on_nodes(_compiled.cdf, self._aux, self._u)

    def cdf(self, c: Any) -> Array:
        reading, each = self._reading, np.broadcast_to(c, len(self._rows))[self._which]
        if (reading.shift is not None or reading.censored) and "cdf" not in reading.misleading:
            found = self._native_cdf(c - (reading.shift or 0))
            if reading.censored and not np.isnan(found).all():
                return reading.outcomes.clamped(found.ravel(), each, self._columns()).reshape(
                    found.shape
                )
            if not np.isnan(found).all():
                return found
        return self._by_density(lambda part, law: law.cdf(each[part]))

    def draw(self, uniform: Array) -> Array:
        """For one node in each row."""
        return self._by_density(lambda part, law: law.draw(uniform[part]))[:, 0]

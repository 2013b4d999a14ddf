"""The distribution of each response, averaged over the prior or a posterior of the latent sites.

The rule is evenly spaced in ``t``, where a standardised latent value is ``5 sinh(t/5)``: that
follows a sharp integrand and reaches into a heavy tail. Its error about squares when the spacing
is halved, so a small change at one halving leaves an error too small to upset a derivative.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._errors import InputError, InputTypeError, warn
from .._likelihoods.distributions import Distribution
from .._likelihoods.user.progress import progress
from .._numeric import Array
from .._rows import Clusters
from ._batches import Batch
from ._given import Given, Reading
from ._latents import Latents

_STRETCH = 5.0
_FARTHEST = 80
_NEGLIGIBLE = 1e-11
#: By dimension: the finest spacing, and the change at which halving stops.
_FINEST = {1: 2.0**-9, 2: 2.0**-5, 3: 2.0**-2}
_SETTLED = {1: 1e-5, 2: 1e-4, 3: 1e-4}
#: The most pairs of a row and a node to hold at once, and to keep for the next quantity.
_BLOCK, _KEPT = 500_000, 150_000

#: The quantity to average, ``(rows, nodes)``.
Integrand = Callable[[Given], Array]


def _nodes(reach: Array, spacing: float) -> Array:
    """The grid inside the reach of each half-axis, less the points of any coarser grid."""
    lines = [np.arange(-low / spacing, high / spacing + 1) for low, high in reach.T]
    steps = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, len(lines))
    t = steps * spacing
    inside = np.sum((t / np.where(t < 0, *reach)) ** 2, axis=1) <= 1
    return t[inside & ((spacing == 1) | np.any(steps % 2 == 1, axis=1))]


class Averaged(Distribution):
    """``rows`` holds each row as a cluster of one."""

    def __init__(self, reading: Reading, rows: Batch, aux: Array, latents: Latents) -> None:
        self._reading, self._rows, self._aux, self._latents = reading, rows, aux, latents
        self.discrete = reading.is_discrete
        self._kept: dict[bytes, tuple[Array, Given]] = {}
        self._last: tuple[Any, Array] = None, np.zeros(0)

    def _at(self, t: Array) -> tuple[Array, Given]:
        """The log weights of these nodes in every class, and the distributions there."""
        if (found := self._kept.get(t.tobytes())) is None:
            standard, log_slope = _STRETCH * np.sinh(t / _STRETCH), np.log(np.cosh(t / _STRETCH))
            u, log, moments = self._latents.at(standard, log_slope.sum(1))
            given = Given(self._reading, self._rows, self._aux, u, moments)
            found = np.where(log < np.inf, log, -np.inf), given
            if log.size + sum(kept.size for kept, _ in self._kept.values()) <= _KEPT:
                self._kept[t.tobytes()] = found
        return found

    @cached_property
    def _peak(self) -> Array:
        return self._at(np.zeros((1, self._latents.rank)))[0].max(1, keepdims=True)

    def _terms(self, integrand: Integrand, t: Array) -> tuple[Array, Array]:
        """The weights, and the weighted values."""
        log, given = self._at(t)
        weights, values = np.exp(log - self._peak), integrand(given)
        # A far node may overflow, or lie where a density cannot be integrated.
        ignored = (weights < 1e-150) | ((weights < 1e-8) & np.isnan(values))
        return weights, np.where(ignored, 0, weights * values)

    def _sums(self, integrand: Integrand, t: Array) -> Any:
        """Of the weights, the weighted values and their sizes."""
        sums: Any = 0
        count = max(_BLOCK // (len(self._rows) * self._rows.program.n_classes), 1)
        for start in range(0, len(t), count):
            weights, parts = self._terms(integrand, t[start : start + count])
            sums += np.stack([weights.sum(1), parts.sum(1), np.abs(parts).sum(1)])
        return sums

    def _reach(self, integrand: Integrand, size: Array) -> Array:
        """How far down and up each axis the integrand matters, ``(2, rank)``."""
        rank = self._latents.rank
        directions = np.vstack([-np.eye(rank), np.eye(rank)])
        reach, unsettled = np.zeros(2 * rank), np.arange(2 * rank)
        for radius in range(6, _FARTHEST):
            weights, parts = self._terms(integrand, radius * directions[unsettled])
            size = np.fmax(size, np.abs(parts).max(1, keepdims=True))
            reach[unsettled] = radius
            matters = (
                (weights > _NEGLIGIBLE) | (np.abs(parts) > _NEGLIGIBLE * size) | np.isinf(parts)
            )
            unsettled = unsettled[matters.reshape(-1, len(unsettled)).any(0)]
            if not len(unsettled):
                return reach.reshape(2, rank)
        raise InputTypeError(
            "The tails of the latent sites are too heavy for this moment of 'y' to be finite. "
            "Use fn.survival or fn.quantile."
        )

    @np.errstate(all="ignore")
    def _integral(self, integrand: Integrand, floor: float) -> Array:
        """Errors are judged against the size of the values plus ``floor``."""
        rank = self._latents.rank
        sums = self._sums(integrand, np.zeros((1, rank)))
        if not rank or not np.isfinite(sums[1]).any():
            return sums[1] / sums[0]
        reach, spacing = self._reach(integrand, sums[2][:, None] + floor), 1.0
        sums = self._sums(integrand, _nodes(reach, spacing))
        while spacing > _FINEST[rank]:
            before, spacing = sums[1] / sums[0], spacing / 2
            sums += self._sums(integrand, _nodes(reach, spacing))
            change = np.abs(sums[1] / sums[0] - before) / (sums[2] / sums[0] + floor)
            if not np.any(change > _SETTLED[rank]):
                break
        if np.any(change > 0.01):
            warn(
                "The response is so nearly fixed by the latent sites that the average over them "
                "is rough. Integrate normal ones out by giving 'y' a MultivariateNormal."
            )
        return sums[1] / sums[0]

    def _average(self, integrand: Integrand, floor: float = 0.0, asked: Any = True) -> Array:
        with progress("averaging over the latent sites"):
            values = self._integral(integrand, floor)
        if count := np.count_nonzero(np.isnan(values) & asked):
            raise InputError(
                f"The model gives no distribution for the response in {count} rows: its arguments "
                "are invalid there, or its density does not total 1. Stay nearer the data."
            )
        return values

    def _moment(self, name: str, integrand: Integrand) -> Array:
        values = self._average(integrand)
        if np.isinf(values).any():
            raise InputTypeError(
                f"The tails of the site 'y' are too heavy for its {name} to be finite. "
                "Use fn.survival or fn.quantile."
            )
        return values

    @cached_property
    def _mean(self) -> Array:
        return self._moment("mean", Given.mean)

    def mean(self) -> Array:
        return self._mean.copy()

    def var(self) -> Array:
        centre = self._mean[:, None]
        return self._moment("variance", lambda given: given.var() + (given.mean() - centre) ** 2)

    @cached_property
    def support(self) -> tuple[float, float]:  # type: ignore[override]
        return self._at(np.outer([0.0, 1.0], np.ones(self._latents.rank)))[1].bounds()

    def _chance(self, c: Any, above: bool, clusters: Clusters | None = None) -> Array:
        def integrand(given: Given) -> Array:
            chance = 1 - given.cdf(c) if above else given.cdf(c)
            if clusters is not None:
                chance = np.multiply.reduceat(chance, clusters.starts)[clusters.codes]
            return chance

        return np.clip(self._average(integrand, 1.0, ~np.isnan(c)), 0, 1)

    def _tail(self, c: Any, above: bool) -> Array:
        if np.ndim(c):
            return self._chance(c, above)
        if c < self.support[0] or c >= self.support[1]:
            return np.full(len(self._rows), float((c < self.support[0]) == above))
        # A table is asked the same again for each derivative in the predictor.
        key, found = self._last
        if key != (c, above):
            found = self._chance(c, above)
            self._last = (c, above), found
        return found.copy()

    def sf(self, c: Any) -> Array:
        return self._tail(c, True)

    def cdf(self, c: Any) -> Array:
        return self._tail(c, False)

    def all_beyond(self, clusters: Clusters, c: float, above: bool) -> Array:
        """For latent sites under which a cluster's rows share their nodes."""
        return self._chance(c, above, clusters)[clusters.starts]

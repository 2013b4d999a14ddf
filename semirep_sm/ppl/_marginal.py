"""The distribution of each response, with the latent sites averaged over their prior.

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
from .._numeric import Array
from .._rows import Clusters
from ._batches import Batch
from ._posterior import find_modes
from ._program import Program
from ._response import MOST_TERMS

_STRETCH = 5.0
_FARTHEST = 80
_NEGLIGIBLE = 1e-11
#: By dimension: the finest spacing, and the change at which halving stops.
_FINEST = {1: 2.0**-9, 2: 2.0**-5, 3: 2.0**-2}
_SETTLED = {1: 1e-5, 2: 1e-4, 3: 1e-4}
#: The most pairs of a row and a node to hold at once.
_BLOCK = 1_000_000

#: From latent values ``(rows, nodes, dimension)`` to the log prior and the quantity to average.
Integrand = Callable[[Array], tuple[Array, Array]]


def _nodes(reach: Array, spacing: float) -> Array:
    """The grid inside the reach of each half-axis, less the points of any coarser grid."""
    lines = [np.arange(-low / spacing, high / spacing + 1) for low, high in reach.T]
    steps = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, len(lines))
    t = steps * spacing
    inside = np.sum((t / np.where(t < 0, *reach)) ** 2, axis=1) <= 1
    return t[inside & ((spacing == 1) | np.any(steps % 2 == 1, axis=1))]


class Marginal(Distribution):
    """``rows`` holds each row as a cluster of one."""

    def __init__(self, rows: Batch, aux: Array, discrete: bool, homogeneous: bool) -> None:
        self._rows, self._aux = rows, aux
        self.discrete, self.homogeneous = discrete, homogeneous
        self._modes, self._axes = find_modes(rows, Program.prior_in_latents, aux)

    def _terms(self, integrand: Integrand, t: Array) -> tuple[Array, Array]:
        """The log weight and the value at each node."""
        standard = _STRETCH * np.sinh(t / _STRETCH)
        log, values = integrand(self._modes[:, None] + standard @ self._axes.swapaxes(1, 2))
        log = log + np.log(np.cosh(t / _STRETCH)).sum(1)
        return np.where(log < np.inf, log, -np.inf), values

    def _sums(self, integrand: Integrand, t: Array, peak: Array) -> Any:
        """Of the weights, the weighted values and their sizes."""
        sums: Any = 0
        count = max(_BLOCK // len(self._rows), 1)
        for start in range(0, len(t), count):
            log, values = self._terms(integrand, t[start : start + count])
            weights = np.exp(log - peak)
            parts = np.where(weights > 1e-150, weights * values, 0)
            sums += np.stack([weights.sum(1), parts.sum(1), np.abs(parts).sum(1)])
        return sums

    def _reach(self, integrand: Integrand, peak: Array, size: Array) -> Array:
        """How far down and up each axis the integrand matters, ``(2, dimension)``."""
        dimension = self._rows.dimension
        directions = np.vstack([-np.eye(dimension), np.eye(dimension)])
        reach, unsettled = np.zeros(2 * dimension), np.arange(2 * dimension)
        for radius in range(5, _FARTHEST):
            log, values = self._terms(integrand, radius * directions[unsettled])
            weights = np.exp(log - peak)
            parts = np.where(weights > 1e-150, weights * np.abs(values), 0)
            size = np.fmax(size, parts.max(1, keepdims=True))
            reach[unsettled] = radius
            matters = (weights > _NEGLIGIBLE) | (parts > _NEGLIGIBLE * size) | np.isinf(parts)
            unsettled = unsettled[matters.any(0)]
            if not len(unsettled):
                break
        else:
            raise InputTypeError(
                "The tails of the latent sites are too heavy for this moment of 'y' to be finite. "
                "Use fn.survival or fn.quantile."
            )
        return reach.reshape(2, dimension)

    @np.errstate(all="ignore")
    def _average(self, integrand: Integrand, floor: float = 0.0) -> Array:
        """Errors are judged against the size of the values plus ``floor``."""
        dimension = self._rows.dimension
        peak, centre = self._terms(integrand, np.zeros((1, dimension)))
        if not dimension or not np.isfinite(centre).any():
            return centre[:, 0]
        reach, spacing = self._reach(integrand, peak, np.abs(centre) + floor), 1.0
        sums = self._sums(integrand, _nodes(reach, spacing), peak)
        while spacing > _FINEST[dimension]:
            before, spacing = sums[1] / sums[0], spacing / 2
            sums += self._sums(integrand, _nodes(reach, spacing), peak)
            change = np.abs(sums[1] / sums[0] - before) / (sums[2] / sums[0] + floor)
            if not np.any(change > _SETTLED[dimension]):
                break
        if np.any(change > 0.01):
            warn(
                "The response is so nearly fixed by the latent sites that the average over them "
                "is rough. Integrate normal ones out by giving 'y' a MultivariateNormal."
            )
        return sums[1] / sums[0]

    def _moments(self, u: Array) -> tuple[Array, Array]:
        log, values = self._rows.on_nodes(Program.moments, self._aux, u)
        return log, np.moveaxis(values, -1, 0)

    def _moment(self, name: str, of: Callable[[Array, Array], Array]) -> Array:
        def integrand(u: Array) -> tuple[Array, Array]:
            log, (mean, variance, _, _) = self._moments(u)
            return log, of(mean, variance)

        values = self._average(integrand)
        if np.isnan(values).any():
            raise InputTypeError(
                f"This needs the {name} of the site 'y', which its distribution does not give. "
                "Use fn.survival or fn.quantile, or subclass the distribution and add it."
            )
        return values

    @cached_property
    def _mean(self) -> Array:
        return self._moment("mean", lambda mean, _: mean)

    def mean(self) -> Array:
        return self._mean

    def var(self) -> Array:
        centre = self._mean[:, None]
        return self._moment("variance", lambda mean, variance: variance + (mean - centre) ** 2)

    @cached_property
    def support(self) -> tuple[float, float]:  # type: ignore[override]
        low, high = self._moments(np.stack([self._modes, self._modes + 1], axis=1))[1][2:]
        # A bound that moves with the latent sites bounds nothing once they are averaged over.
        low = np.where(low[:, 0] == low[:, 1], low[:, 0], -np.inf)
        high = np.where(high[:, 0] == high[:, 1], high[:, 0], np.inf)
        return float(low.min()), float(high.max())

    def atoms(self) -> Array | None:
        low, high = self.support
        return np.arange(low, high + 1) if self.discrete and high - low <= 1000 else None

    def _chance(self, c: Any, above: bool, clusters: Clusters | None = None) -> Array:
        rows = self._rows.with_arrays(y=np.broadcast_to(c, len(self._rows)).astype(float)[:, None])

        def integrand(u: Array) -> tuple[Array, Array]:
            log, values = rows.on_nodes(Program.cdf, self._aux, u)
            chance = 1 - values[..., 0] if above else values[..., 0]
            if clusters is not None:
                chance = np.multiply.reduceat(chance, clusters.starts)[clusters.codes]
            return log, chance

        values = self._average(integrand, floor=1.0)
        if np.any(np.isnan(values) & ~np.isnan(c)):
            raise InputError(
                "The distribution of the site 'y' gives no probability in some rows. Its arguments "
                f"are invalid there, or it has no cdf and needs over {MOST_TERMS:,} terms summed."
            )
        return np.clip(values, 0, 1)

    def sf(self, c: Any) -> Array:
        return self._chance(c, True)

    def cdf(self, c: Any) -> Array:
        return self._chance(c, False)

    def all_beyond(self, clusters: Clusters, c: float, above: bool) -> Array:
        """A cluster's rows share a prior, and so their nodes."""
        return self._chance(c, above, clusters)[clusters.starts]

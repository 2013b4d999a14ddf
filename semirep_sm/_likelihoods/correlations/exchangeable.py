"""One correlation for every two rows of a cluster."""

import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..._numeric import Array
from ..._rows import Rows
from ..information import Information
from ..structure import Deviance
from .correlation import Correlation, MomentEstimate, all_pairs, pair_correlation

#: A working correlation nearer to 1 would gain nothing.
_HIGHEST_MOMENT = 1 - 1e-6


class Exchangeable(Correlation):
    """``R = (1 − ρ)I + ρJ``."""

    name = "exchangeable"
    lowest = 0.0

    def prepare(self, population: Rows) -> Self:
        clusters, prepared = population.clusters, copy.copy(self)
        observed = clusters.sum(~np.isnan(population.y))
        # Near ρ = −1/(m − 1) the largest clusters get all the weight, and the likelihood is
        # unbounded if they are few. Stop short of that, the more so the fewer they are.
        margin = 0.5 / np.sum(observed == observed.max())
        prepared.lowest = -(1 - margin) / max(clusters.largest - 1, 1)
        return prepared

    def start(self, rows: Rows, resid: Array) -> Array:
        rho = np.clip(self.moments(rows, resid, 0).value, 0.05, 0.95)
        return np.log((rho - self.lowest) / (1 - rho))

    def constrain(self, free: Array) -> Array:
        return self.highest - (self.highest - self.lowest) / (1 + np.exp(free))

    def off_boundary(self, free: Array) -> Array:
        return np.where(free < -8 + np.log(-self.lowest), -2 + np.log(-self.lowest), free)

    def report(self, params: Array, scale: float) -> dict[str, float]:
        return {"rho": params[0]}

    def notes(self, params: Array) -> list[str]:
        if params[0] > self.lowest * (1 - 1e-4):
            return []
        return ["The correlation is at the limit of what these cluster sizes allow."]

    def precision(self, rows: Rows, params: Array) -> Information:
        rho, clusters = params[0], rows.clusters
        loading = np.sqrt(abs(rho) / (1 - rho) / (1 + (clusters.sizes - 1) * rho))
        diagonal = np.broadcast_to(1 / (1 - rho), len(rows))
        return Information.of_low_rank(
            diagonal, clusters, clusters.expand(loading)[None], -np.sign(rho)
        )

    @staticmethod
    def _squares(rows: Rows, resid: Array) -> tuple[Array, Array]:
        """Each cluster's sums of squares about its mean, and of its mean."""
        clusters = rows.clusters
        between = clusters.sum(resid) ** 2 / clusters.sizes
        within = clusters.inner(resid, resid) - between
        if within.sum() < 1e-4 * between.sum():  # the difference has lost its digits
            centred = resid - clusters.expand(clusters.sum(resid) / clusters.sizes)
            within = clusters.inner(centred, centred)
        return within, between

    @staticmethod
    def _deviance(others: Array, count: Any, within: Array, between: Array) -> Deviance:
        def at(params: Array) -> Array:
            small, large = 1 - params[0], 1 + others * params[0]
            logdet = count * (others * np.log(small) + np.log(large))
            return np.array([logdet, within / small + between / large])

        return at

    def deviance(self, rows: Rows, resid: Array) -> Deviance:
        return self._deviance(rows.clusters.sizes - 1.0, 1, *self._squares(rows, resid))

    def total_deviance(self, rows: Rows, resid: Array) -> Deviance:
        """Clusters of one size are pooled first."""
        sizes, weights = rows.clusters.sizes, rows.cluster_weights
        pooled = np.array(
            [np.bincount(sizes, weights * v) for v in (1, *self._squares(rows, resid))]
        )
        present = np.flatnonzero(pooled[0])
        by_size = self._deviance(present - 1.0, *pooled[:, present])
        return lambda params: by_size(params).sum(1)

    def moments(self, rows: Rows, resid: Array, ddof: float) -> MomentEstimate:
        found = pair_correlation(rows, resid, *all_pairs(rows.clusters, resid), ddof, ddof)
        return replace(found, value=np.clip(found.value, self.lowest, _HIGHEST_MOMENT))

    def product(self, rows: Rows, params: Array, values: Array) -> Array:
        return (1 - params[0]) * values + params[0] * rows.clusters.expand(
            rows.clusters.sum(values)
        )

    def blocks(self, rows: Rows, index: Array, params: Array) -> Array:
        size = index.shape[1]
        return np.broadcast_to(params[0] + (1 - params[0]) * np.eye(size), (*index.shape, size))

    def conditional(
        self, rows: Rows, resid: Array, params: Array, given: Array
    ) -> tuple[Array, Array]:
        rho, clusters = params[0], rows.clusters
        count = clusters.sum(given)
        large = 1 + (count - 1) * rho
        mean, variance = rho * clusters.sum(resid) / large, (1 - rho) * (large + rho) / large
        return clusters.expand(mean), clusters.expand(variance)

    def sample(self, rows: Rows, params: Array, rng: np.random.Generator) -> Array:
        clusters, noise = rows.clusters, rng.standard_normal(len(rows))
        small, large = np.sqrt(1 - params[0]), np.sqrt(1 + (clusters.sizes - 1) * params[0])
        means = clusters.sum(noise) / clusters.sizes
        return small * noise + clusters.expand((large - small) * means)

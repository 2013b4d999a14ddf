"""Correlations that depend only on which groups two rows share."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy import sparse

from .._errors import InputError
from .._numeric import Array
from .._rows import Clusters, Rows
from .information import Information
from .structure import Correlation, Deviance, pair_correlation

_HIGHEST = 1 - 1e-6


class Independence(Correlation):
    name = "independence"

    def start(self, rows: Rows, resid: Array) -> Array:
        return np.empty(0)

    def constrain(self, free: Array) -> Array:
        return free

    def report(self, params: Array, scale: float) -> dict[str, float]:
        return {}

    def precision(self, rows: Rows, params: Array) -> Information:
        return Information(np.ones(len(rows)))

    def deviance(self, rows: Rows, resid: Array) -> Deviance:
        terms = np.stack([np.zeros(rows.clusters.n), rows.clusters.sum(resid**2)])
        return lambda params: terms

    def moments(self, rows: Rows, resid: Array, ddof: float) -> tuple[Array, Array]:
        return np.empty(0), np.empty((0, rows.clusters.n))

    def blocks(self, rows: Rows, index: Array, params: Array) -> Array:
        return np.broadcast_to(np.eye(index.shape[1]), (*index.shape, index.shape[1]))

    def sample(self, rows: Rows, params: Array, rng: np.random.Generator) -> Array:
        return rng.standard_normal(len(rows))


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
        rho = np.clip(self.moments(rows, resid, 0)[0], 0.05, 0.95)
        return np.log((rho - self.lowest) / (1 - rho))

    def constrain(self, free: Array) -> Array:
        return _HIGHEST - (_HIGHEST - self.lowest) / (1 + np.exp(free))

    def report(self, params: Array, scale: float) -> dict[str, float]:
        return {"rho": params[0]}

    def notes(self, params: Array) -> list[str]:
        if self.lowest * (1 - 1e-4) < params[0] < 1 - 1e-4:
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
        between = rows.clusters.sum(resid) ** 2 / rows.clusters.sizes
        return rows.clusters.inner(resid, resid) - between, between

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

    def moments(self, rows: Rows, resid: Array, ddof: float) -> tuple[Array, Array]:
        products, pairs, squares = _pair_sums(rows.clusters, resid)
        rho, influence = pair_correlation(rows, products, pairs, squares, ddof, ddof)
        return np.clip([rho], self.lowest, _HIGHEST), influence[None]

    def blocks(self, rows: Rows, index: Array, params: Array) -> Array:
        size = index.shape[1]
        return np.broadcast_to(params[0] + (1 - params[0]) * np.eye(size), (*index.shape, size))

    def sample(self, rows: Rows, params: Array, rng: np.random.Generator) -> Array:
        clusters, noise = rows.clusters, rng.standard_normal(len(rows))
        small, large = np.sqrt(1 - params[0]), np.sqrt(1 + (clusters.sizes - 1) * params[0])
        means = clusters.sum(noise) / clusters.sizes
        return small * noise + clusters.expand((large - small) * means)


class Nested(Correlation):
    """Shares of the variance that belong to the cluster and to the subgroup within it."""

    name = "nested"
    needs = "subgroups"

    @staticmethod
    def _layout(rows: Rows) -> tuple[Clusters, Clusters]:
        """The rows of each subgroup, and the subgroups of each cluster."""
        if "nested" not in rows.cache:
            inner = Clusters.from_runs(rows.clusters.codes, rows.subgroups)
            rows.cache["nested"] = inner, Clusters.from_runs(rows.clusters.codes[inner.starts])
        return rows.cache["nested"]

    def prepare(self, population: Rows) -> Self:
        inner, outer = self._layout(population)
        if inner.largest == 1 or outer.largest == 1:
            fault = "every row is its own subgroup" if inner.largest == 1 else "no cluster has two"
            raise InputError(
                f"cov_struct='nested' cannot tell subgroups from clusters: {fault}. "
                "Check subgroups=, or use cov_struct='exchangeable'."
            )
        return self

    def start(self, rows: Rows, resid: Array) -> Array:
        shares = np.clip(self.moments(rows, resid, 0)[0], 0.05, 0.45)
        return np.sqrt(shares / (1 - shares.sum()))

    def constrain(self, free: Array) -> Array:
        # Squares make a variance of zero an ordinary interior maximum.
        return _HIGHEST * free**2 / (1 + free @ free)

    def report(self, params: Array, scale: float) -> dict[str, float]:
        return {"rho[cluster]": params[0], "rho[subgroup]": params.sum()}

    def notes(self, params: Array) -> list[str]:
        levels = [name for name, share in zip(("cluster", "subgroup"), params) if share < 1e-6]
        return [f"The {level} variance is estimated at zero." for level in levels]

    def mapped(self, params: Array, function: Callable[[Array], Array]) -> Array:
        return np.diff(function(np.cumsum(params)), prepend=0)

    def precision(self, rows: Rows, params: Array) -> Information:
        inner, outer = self._layout(rows)
        (cluster, subgroup), rest = params, 1 - params.sum()
        shrink = 1 / (rest + subgroup * inner.sizes)
        top = np.sqrt(cluster / (1 + cluster * outer.sum(inner.sizes * shrink)))
        factors = [
            inner.spread(inner.expand(np.sqrt(subgroup * shrink / rest))[None]),
            rows.clusters.spread(inner.expand(shrink * outer.expand(top))[None]),
        ]
        return Information(np.full(len(rows), 1 / rest), None, sparse.vstack(factors, "csr"))

    def deviance(self, rows: Rows, resid: Array) -> Deviance:
        inner, outer = self._layout(rows)
        sums = inner.sum(resid)
        within = outer.sum(inner.sum(resid**2) - sums**2 / inner.sizes)

        def at(params: Array) -> Array:
            (cluster, subgroup), rest = params, 1 - params.sum()
            shrink = 1 / (rest + subgroup * inner.sizes)
            top = 1 + cluster * outer.sum(inner.sizes * shrink)
            logdet = (rows.clusters.sizes - outer.sizes) * np.log(rest) + np.log(top)
            quadratic = within / rest + outer.sum(sums**2 * shrink / inner.sizes)
            quadratic -= cluster / top * outer.sum(sums * shrink) ** 2
            return np.stack([logdet - outer.sum(np.log(shrink)), quadratic])

        return at

    def moments(self, rows: Rows, resid: Array, ddof: float) -> tuple[Array, Array]:
        inner, outer = self._layout(rows)
        products, pairs, squares = _pair_sums(rows.clusters, resid)
        close, n_close, _ = map(outer.sum, _pair_sums(inner, resid))
        near, near_influence = pair_correlation(rows, close, n_close, squares, ddof, 0)
        far, influence = pair_correlation(rows, products - close, pairs - n_close, squares, ddof, 0)
        shares = np.maximum([far, near - far], 0)
        influences = np.stack([influence, near_influence - influence]) * (shares > 0)[:, None]
        return shares / max(shares.sum() / 0.999, 1), influences

    def blocks(self, rows: Rows, index: Array, params: Array) -> Array:
        same = rows.subgroups[index][:, :, None] == rows.subgroups[index][:, None, :]
        return params[0] + params[1] * same + (1 - params.sum()) * np.eye(index.shape[1])

    def sample(self, rows: Rows, params: Array, rng: np.random.Generator) -> Array:
        inner, _ = self._layout(rows)
        errors = np.sqrt(1 - params.sum()) * rng.standard_normal(len(rows))
        for share, level in zip(params, (rows.clusters, inner)):
            errors += level.expand(np.sqrt(share) * rng.standard_normal(level.n))
        return errors


def _pair_sums(groups: Clusters, resid: Array) -> tuple[Array, Array, Array]:
    """In each group: the sum of products over pairs, the number of pairs, the sum of squares."""
    squares = groups.sum(resid**2)
    return (groups.sum(resid) ** 2 - squares) / 2, groups.sizes * (groups.sizes - 1) / 2, squares

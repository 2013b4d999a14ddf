"""A correlation for each of two levels: the cluster, and subgroups within it."""

from collections.abc import Callable
from typing import Self

import numpy as np
from scipy import sparse

from ..._errors import InputError
from ..._numeric import Array
from ..._rows import Clusters, Rows
from ..information import Information
from ..structure import Deviance
from .correlation import Correlation, MomentEstimate, all_pairs, pair_correlation


class Nested(Correlation):
    """Shares of the variance that belong to the cluster and to the subgroup within it."""

    name = "nested"
    needs = "subgroups"

    @staticmethod
    def _layout(rows: Rows) -> tuple[Clusters, Clusters]:
        """The rows of each subgroup, and the subgroups of each cluster."""
        if "nested" not in rows.cache:
            inner = Clusters.from_runs(rows.clusters.codes, rows.required("subgroups"))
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
        shares = np.clip(self.moments(rows, resid, 0).value, 0.05, 0.45)
        return np.sqrt(shares / (1 - shares.sum()))

    def constrain(self, free: Array) -> Array:
        # Squares make a variance of zero an ordinary interior maximum.
        return self.highest * free**2 / (1 + free @ free)

    def off_boundary(self, free: Array) -> Array:
        return np.where(np.abs(free) < 1e-3, 0.05, free)

    def step_length(self, free: Array, step: Array) -> float:
        return super().step_length(free, step / np.maximum(np.abs(free), 1))

    def difference_steps(self, free: Array) -> Array:
        return super().difference_steps(free) * np.maximum(np.abs(free), 1)

    def report(self, params: Array, scale: float) -> dict[str, float]:
        return {"rho[cluster]": params[0], "rho[subgroup]": params.sum()}

    def notes(self, params: Array) -> list[str]:
        least = 1e-6 * (1 - params.sum())
        levels = [name for name, share in zip(("cluster", "subgroup"), params) if share < least]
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
        means = inner.sum(resid) / inner.sizes
        within = rows.clusters.sum((resid - inner.expand(means)) ** 2)

        def at(params: Array) -> Array:
            (cluster, subgroup), rest = params, 1 - params.sum()
            shrink = 1 / (rest + subgroup * inner.sizes)
            weight = inner.sizes * shrink
            total = outer.sum(weight)
            top, level = 1 + cluster * total, outer.sum(weight * means) / total
            logdet = (rows.clusters.sizes - outer.sizes) * np.log(rest) + np.log(top)
            quadratic = within / rest + total * level**2 / top
            quadratic += outer.sum(weight * (means - outer.expand(level)) ** 2)
            return np.stack([logdet - outer.sum(np.log(shrink)), quadratic])

        return at

    def moments(self, rows: Rows, resid: Array, ddof: float) -> MomentEstimate:
        inner, outer = self._layout(rows)
        (partners, pairs), (close, n_close) = (
            all_pairs(rows.clusters, resid),
            all_pairs(inner, resid),
        )
        near = pair_correlation(rows, resid, close, outer.sum(n_close), ddof, 0)
        far = pair_correlation(rows, resid, partners - close, pairs - outer.sum(n_close), ddof, 0)
        both = MomentEstimate(
            np.append(far.value, near.value),
            np.vstack([far.influence, near.influence]),
            lambda: [*far.slopes(), *near.slopes()],
        )
        differences = np.array([[1.0, 0], [-1, 1]])
        shares = np.maximum(differences @ both.value, 0)
        return both.scaled(
            shares / max(shares.sum() / 0.999, 1), differences * (shares > 0)[:, None]
        )

    def blocks(self, rows: Rows, index: Array, params: Array) -> Array:
        same = (
            rows.required("subgroups")[index][:, :, None]
            == rows.required("subgroups")[index][:, None, :]
        )
        return params[0] + params[1] * same + (1 - params.sum()) * np.eye(index.shape[1])

    def conditional(
        self, rows: Rows, resid: Array, params: Array, given: Array
    ) -> tuple[Array, Array]:
        """Through the posteriors of the cluster's effect and then the subgroup's."""
        inner, outer = self._layout(rows)
        (cluster, subgroup), rest = params, 1 - params.sum()
        count, sums = inner.sum(given), inner.sum(resid)
        shrink = 1 / (rest + subgroup * count)
        top_variance = outer.expand(cluster / (1 + cluster * outer.sum(count * shrink)))
        top = top_variance * outer.expand(outer.sum(sums * shrink))
        mean = shrink * (rest * top + subgroup * sums)
        variance = rest * (1 + subgroup * shrink) + (rest * shrink) ** 2 * top_variance
        return inner.expand(mean), inner.expand(variance)

    def sample(self, rows: Rows, params: Array, rng: np.random.Generator) -> Array:
        inner, _ = self._layout(rows)
        errors = np.sqrt(1 - params.sum()) * rng.standard_normal(len(rows))
        for share, level in zip(params, (rows.clusters, inner)):
            errors += level.expand(np.sqrt(share) * rng.standard_normal(level.n))
        return errors

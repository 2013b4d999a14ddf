"""The chance that all of a cluster's responses lie on one side of a threshold."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._errors import warn
from ..._numeric import Array
from ..._rows import Rows
from ..distributions import Distribution, Mixture, normal_rule
from .levels import nesting
from .random_effects import RandomEffects

#: The most nodes on each side of zero, by the number of effects, and how far they reach.
_MOST, _REACH = (300, 20, 8), 5.5
_BLOCK_VALUES = 50_000


@dataclass(frozen=True, eq=False)
class AllBeyond:
    """``E Π pr(Yⱼ > c | b)`` in each cluster if ``above``, and otherwise with ``Yⱼ ≤ c``."""

    effects: RandomEffects
    params: Array
    rows: Rows
    given: Callable[[Array], Distribution]  #: from the predictor, with the effects in it
    c: float
    above: bool

    def __call__(self, eta: Array, marginal: Mixture) -> Array:
        levels = self.effects.levels
        most = _MOST[sum(level.dimension for level in levels) - 1]
        coarseness = marginal.steepness(self.c) * _REACH / most
        if coarseness > 0.5 and len(levels) == 1 and levels[0].intercept_only:
            ends = marginal.threshold(self.c, np.array([[-6.5], [6.5]]))
            if ends is not None and np.isfinite(ends).all():
                return self._across(eta, ends - eta)
        if coarseness > 30:
            warn(
                "The responses are so precise beside their random effects that this chance and its "
                "standard error are rough. Fit a Gaussian srm.glmm to their logarithm instead."
            )
        return self._on_grid(eta, 0, marginal.sharpness(self.c), most)

    def _product(self, eta: Array) -> Array:
        law, groups = self.given(eta), self.effects.levels[-1].groups(self.rows)
        each = law.sf(self.c) if self.above else law.cdf(self.c)
        return np.multiply.reduceat(each, groups.starts, axis=-1)

    def _on_grid(self, eta: Array, depth: int, sharpness: float, most: int) -> Array:
        """In each group at this depth, given the effects of the levels above it."""
        level, params = list(self.effects.by_level(self.params))[depth]
        loadings, groups = level.loadings(self.rows, params), level.groups(self.rows)
        steepness = np.abs(loadings).max(1) * sharpness * np.log(np.e + groups.largest)
        rules = [normal_rule(value, _REACH, most) for value in steepness]
        nodes, weights = (np.array(list(itertools.product(*parts))) for parts in zip(*rules))
        weights, total = weights.prod(1), np.zeros(groups.n)
        if depth + 1 < len(self.effects.levels):
            for node, weight in zip(nodes, weights):
                inner = self._on_grid(eta + node @ loadings, depth + 1, sharpness, most)
                total += weight * np.multiply.reduceat(inner, nesting(self.rows)[1].starts)
            return total
        count = max(_BLOCK_VALUES // len(eta), 1)
        for part in (slice(start, start + count) for start in range(0, len(nodes), count)):
            total += weights[part] @ self._product(eta + nodes[part] @ loadings)
        return total

    def _across(self, eta: Array, ends: Array) -> Array:
        """For a random intercept, when each row's chance turns from 0 to 1 between its ``ends``.

        The product then turns within a span as narrow, and only that span needs nodes.
        """
        clusters, sd = self.rows.clusters, abs(self.params[0])
        low, high = (np.maximum if self.above else np.minimum).reduceat(ends, clusters.starts, 1)
        total = special.ndtr(-high / sd if self.above else low / sd)
        for node, weight in zip(*special.roots_sh_legendre(48)):
            shift = low + node * (high - low)
            density = np.exp(-((shift / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))
            total += weight * (high - low) * density * self._product(eta + clusters.expand(shift))
        return total

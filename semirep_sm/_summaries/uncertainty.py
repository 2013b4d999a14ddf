"""The sampling error of several estimates, in a form that the chain rule acts on linearly."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special, stats

from .. import _limits
from .._errors import InputError
from .._fitting.concentration import Concentration
from .._numeric import Array


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Covariances are inner products of the rows of ``root``.

    For robust errors ``root`` is ``influence`` itself; for a bootstrap, the scaled replicates.
    """

    root: Array
    influence: Array | None
    most_df: float
    method: str
    draws: Any = None  #: identifies a bootstrap's resamples
    #: Where a few clusters may matter much: what judges that, and each estimate's loadings.
    concentration: Concentration | None = None
    loadings: Any = None

    def map(self, function: Any) -> "Uncertainty":
        """After a linear function of the rows."""
        return self.combine(self, lambda rows, _: function(rows))

    def combine(self, other: "Uncertainty", function: Any) -> "Uncertainty":
        """After a linear function of these rows and another's."""
        if (self.method, self.draws) != (other.method, other.draws):
            raise InputError(
                f"These summaries' errors ({self.method}; {other.method}) cannot be combined. "
                "Use cov_type='robust', or give both the same inference, n_boot and seed."
            )
        influence = root = function(self.root, other.root)
        if self.influence is not self.root:
            influence = (
                None if self.influence is None else function(self.influence, other.influence)
            )
        loadings = self.concentration and function(self.loadings, other.loadings)
        return replace(self, root=root, influence=influence, loadings=loadings)

    @cached_property
    def se(self) -> Array:
        return np.sqrt(np.einsum("ki,ki->k", self.root, self.root))

    def cov(self) -> Array:
        _limits.enforce(
            len(self.root),
            _limits.COVARIANCE_ESTIMATES,
            "For a covariance the number of estimates",
            "Ask for fewer.",
        )
        return self.root @ self.root.T

    @cached_property
    def df(self) -> Array:
        """Satterthwaite's degrees of freedom: few if a few clusters carry the variance."""
        if self.influence is not self.root or np.isinf(self.most_df):
            return np.full(len(self.root), self.most_df)
        scaled = (row / se for row, se in zip(self.root, np.maximum(self.se, 1e-300)))
        fourth = np.array([np.sum(np.square(row * row)) for row in scaled])
        df = np.minimum(2 / np.maximum(fourth - 1 / self.root.shape[1], 1e-300), self.most_df)
        if self.concentration is None:
            return df
        return np.minimum(df, self.concentration.df(self.loadings, self.se**2))


def critical_values(alpha: float, df: Array | float, cov: Array | None = None) -> Array:
    """Two-sided t quantiles; given a covariance, those that hold for all estimates at once."""
    tail = alpha / 2
    if cov is not None and (varying := np.diag(cov) > 0).sum() > 1:
        sd = np.sqrt(np.diag(cov)[varying])
        values, vectors = np.linalg.eigh(cov[np.ix_(varying, varying)] / np.outer(sd, sd))
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        # A private generator with a fixed seed: the same band every time.
        rng = np.random.default_rng(0)
        largest = [np.abs(rng.standard_normal((1000, len(root))) @ root).max(1) for _ in range(20)]
        tail = np.clip(special.ndtr(-np.quantile(largest, 1 - alpha)), tail / len(root), tail)
    return stats.t.isf(tail, np.minimum(df, 1e12))


def interval(value: Array, half_width: Array, bounds: Array) -> Array:
    """Limits that stay within the bounds, by way of the logit or log scale between them."""
    low, high = bounds
    with np.errstate(all="ignore"):
        above, below = value - low, high - value
        growth = np.exp(
            np.minimum(half_width * (1 / above + 1 / below), 700) * np.array([[-1], [1]])
        )
        limits = np.select(
            [np.isfinite(low) & np.isfinite(high), np.isfinite(low)],
            [low + (high - low) / (1 + below / (above * growth)), low + above * growth],
            high - below / growth,
        )
    inside = (above > 0) & (below > 0) & np.isfinite(bounds).any(0)
    return np.where(inside, limits, np.clip([value - half_width, value + half_width], low, high))


def distance(value: Array, null: float, bounds: Array) -> Array:
    """``value − null`` on the scale of `interval`, times that scale's unit at ``value``."""
    low, high = bounds
    with np.errstate(all="ignore"):
        logs = np.where(np.isfinite(low), np.log((value - low) / (null - low)), 0)
        logs -= np.where(np.isfinite(high), np.log((high - value) / (high - null)), 0)
        scaled = logs / (1 / (value - low) + 1 / (high - value))
    return np.where(np.isfinite(scaled), scaled, value - null)

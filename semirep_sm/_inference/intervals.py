"""From a standard error to limits and p-values."""

import numpy as np
from scipy import special

from .._numeric import Array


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
    return -special.stdtrit(np.minimum(df, 1e12), tail)


def df_with_bias(df: Array, variance: Array, squared_bias: Array, most: float) -> Array:
    """Satterthwaite's, for a sampling variance plus an allowance that is taken as known."""
    growth = 1 + squared_bias / (variance + 1e-12 * squared_bias + 1e-300)
    return np.maximum(np.minimum(df * growth**2, most), df)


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

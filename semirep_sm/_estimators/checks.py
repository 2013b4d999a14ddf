"""Signs, in the fit itself, that a summary's assumptions fail."""

from typing import Any

import numpy as np
from scipy import sparse, stats

from .._errors import InputTypeError, listing, warn
from .._fitting.fit import Fit
from .._numeric import Array
from .._rows import Rows

_LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
SAMPLE_ROWS = 20_000
MISFIT_REMEDY = "Transform the response, change the family, or fit a Binomial model to the event."


def _sample(fit: Fit) -> tuple[Rows, Array]:
    """Enough clusters for a check, and their predictors."""
    clusters = fit.rows.clusters
    stride = min(len(fit.rows) // SAMPLE_ROWS, clusters.n // 200)
    if stride < 2:
        return fit.rows, fit.eta
    rows, index = fit.rows.resample(np.arange(0, clusters.n, stride))
    return rows, fit.eta[index]


def check_calibration(fit: Fit) -> None:
    """Warn if the responses do not fall below their fitted quantiles as often as they should."""
    rows, eta = _sample(fit)
    law = fit.likelihood.marginal(rows, eta, fit.aux)
    if law.discrete and law.support[1] == 1 and rows.trials is None:
        return
    upper = law.cdf(rows.y)
    lower = law.below(rows.y) if law.discrete else upper
    # A discrete response counts in part towards each level that its probability spans.
    below = np.clip((_LEVELS[:, None] - lower) / (upper - lower + 1e-12), 0, 1)
    gaps = rows.clusters.sum(below - _LEVELS[:, None]) * rows.cluster_weights
    gaps /= rows.cluster_weights @ rows.clusters.sizes
    gap, se = gaps.sum(1), gaps.std(1) * np.sqrt(rows.clusters.n)
    clear = np.abs(gap) * (np.abs(gap) > 3.5 * se)
    if clear.max() > 0.03:
        level, excess = _LEVELS[np.argmax(clear)], gap[np.argmax(clear)]
        warn(
            f"The fitted distribution does not describe the response: {level + excess:.0%} of "
            f"responses lie below their fitted {level:.0%} point, so this summary may be biased. "
            + MISFIT_REMEDY
        )


def _residuals(fit: Fit, rows: Rows, eta: Array) -> Array:
    try:
        return rows.y - fit.likelihood.marginal(rows, eta, fit.aux).mean()
    except InputTypeError:  # a likelihood of the user's, with no distribution
        return np.zeros(len(rows))


def check_cluster_sizes(fit: Fit) -> None:
    """Warn if a cluster's size predicts its residuals, for then the fit's weighting matters."""
    if fit.rows.clusters.balanced:
        return
    rows, eta = _sample(fit)
    sizes, weights = rows.clusters.sizes, rows.cluster_weights
    means = rows.clusters.sum(_residuals(fit, rows, eta)) / sizes
    terms = weights * (sizes - np.average(sizes, weights=weights)) * means
    if abs(terms.sum()) > 3 * np.sqrt(terms @ terms):
        warn(
            "Cluster size is informative: large and small clusters differ in their responses, so "
            "this summary may be biased. Add the cluster size to the formula; or, for an average "
            "over rows, fit gls or gee with cov_struct='independence'."
        )


def check_subgroups(fit: Fit, codes: Array, names: list[Any]) -> None:
    """Warn if subgroups differ in ways that the model lacks: their summaries would not show it."""
    rows, inside = fit.rows, codes >= 0
    if not inside.any():
        return
    resid = _residuals(fit, rows, fit.eta)
    resid = (resid - np.average(resid, weights=rows.row_weights)) * rows.row_weights
    sums = sparse.csr_matrix((resid[inside], (codes[inside], rows.clusters.codes[inside])))
    ones, limit = np.ones(sums.shape[1]), stats.norm.isf(0.001 / sums.shape[0])
    if np.any(np.abs(sums @ ones) > limit * np.sqrt(sums.power(2) @ ones)):
        warn(
            f"The subgroups of {listing(names)} differ in ways that the model does not describe, "
            "and this summary shows only what it does. Add them to the formula, or use "
            "summary_imputed."
        )


def check_subgroup_sizes(population: Rows, codes: Array, names: list[Any]) -> None:
    """For estimators that use the observed responses, whose variance a subgroup must supply."""
    seen = (codes >= 0) & ~np.isnan(population.y)
    n = population.clusters.n
    pairs = np.unique(codes[seen].astype(np.int64) * n + population.clusters.codes[seen])
    fewest = np.bincount(pairs // n, minlength=codes.max() + 1).min()
    if fewest < 10:
        warn(
            f"A subgroup of {listing(names)} has responses from only {fewest} clusters, so its "
            "interval may be too short. Merge subgroups, or use summary_functional."
        )

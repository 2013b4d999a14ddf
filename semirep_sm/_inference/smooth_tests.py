"""Tests of a curve against no effect and against a straight line."""

import numpy as np
from scipy import linalg, stats

from .._fitting.alternatives import as_spline, neutral_bandwidth
from .._numeric import Array, matrix_root
from .._threads import single_threaded
from .inference import Inference


@single_threaded()
def smooth_pvalues(inference: Inference, j: int) -> tuple[float, float]:
    """P-values for curve ``j`` being flat, and (unless it is cyclic) being straight.

    The statistic is a spline's squared distance from the null, weighted by the information, so
    that a slow drift of correlated errors counts for little. (A kernel would, under strong serial
    correlation, shrink slow waves as much as fast ones.) The bandwidth ignores the response,
    because a chosen one is small just when noise looks like signal. Under either null the spline
    has no bias.
    """
    fit = inference.fit
    basis, grid, block = fit.basis, fit.basis.grids[j], fit.basis.blocks[j]

    # This curve would otherwise pick up the bias of the others.
    others = [h / 2 for h in fit.bandwidths]

    def linearised(bandwidth: float) -> tuple[Array, Array]:
        return as_spline(fit, j, [*others[:j], bandwidth, *others[j + 1 :]])

    step, bread = linearised(neutral_bandwidth(fit, j))
    meat = inference.meat
    if inference.is_robust:
        # As in a score test, residuals are about the null: a flexible fit shrinks sparse ones.
        shift = fit.matrix @ -linearised(np.inf)[0][: basis.size]
        shift += fit.leverage_correction.eta if fit.leverage_correction else 0
        meat = inference.fitted_sampling.meat(fit.scores_about(shift))
    meat = meat[: len(step), : len(step)]
    root = matrix_root(fit.expected_meat[block, block])
    curve, loadings = root @ (fit.coef[block] + step[block]), root @ bread[block]
    cov = loadings @ meat @ loadings.T
    line = root @ grid.unpenalised
    # The level of a varying coefficient is part of its effect, unless another term holds it.
    has_level = basis.layout.centred[j] or fit.rows.by[j] is None
    df = inference.df
    flat = _pvalue(curve, cov, line[:, : int(has_level)], df)
    untestable = grid.cyclic or np.count_nonzero(grid.shares) < 3
    return flat, np.nan if untestable else _pvalue(curve, cov, line, df)


def _pvalue(curve: Array, cov: Array, null: Array, df: float) -> float:
    """Refer a weighted sum of chi-squares to the F distribution with its first two moments."""
    directions = linalg.orth(null, 1e-6) if null.size else null
    residual = np.eye(len(curve)) - directions @ directions.T
    cov = residual @ cov @ residual
    total, squares = np.trace(cov), np.sum(cov**2)
    if not total > 0:
        return np.nan
    statistic, numerator = curve @ residual @ curve / total, total**2 / squares
    if np.isinf(df):
        return float(stats.chi2.sf(statistic * numerator, numerator))
    return float(stats.f.sf(statistic, numerator, numerator * df))

"""Tests of a curve against no effect and against a straight line."""

import numpy as np
from scipy import stats

from .._numeric import Array
from .._threads import single_threaded
from .inference import Inference


@single_threaded()
def smooth_pvalues(inference: Inference, j: int) -> tuple[float, float]:
    """P-values for curve ``j`` being flat, and being straight.

    The statistic is the curve's mean square about the null. It is taken at a bandwidth that
    ignores the response, because a cross-validated one is small just when noise looks like signal.
    Under either null the smoother has no bias.
    """
    fit = inference.fit
    basis, grid, block = fit.basis, fit.basis.grids[j], fit.basis.blocks[j]

    # This curve would otherwise pick up the bias of the others.
    others = [h / 2 for h in fit.bandwidths]

    def linearised(bandwidth: float) -> tuple[Array, Array]:
        return fit.linearised([*others[:j], bandwidth, *others[j + 1 :]])

    step, bread = linearised(grid.rule_of_thumb)
    meat = inference.meat
    if inference.is_robust:
        # As in a score test, residuals are about the null: a flexible fit shrinks sparse ones.
        shift = fit.matrix @ -linearised(np.inf)[0][: basis.size]
        shift += fit.leverage_correction.eta if fit.leverage_correction else 0
        meat = inference.fitted_sampling.meat(fit.scores_about(shift))
    meat = meat[: len(step), : len(step)]
    root = np.sqrt(fit.mass(j))
    curve, loadings = root * (fit.coef[block] + step[block]), root[:, None] * bread[block]
    cov = loadings @ meat @ loadings.T
    line = root[:, None] * np.column_stack([np.ones(len(root)), grid.line])
    # The level of a varying coefficient is part of its effect, unless another term holds it.
    has_level = basis.layout.centred[j] or fit.rows.by[j] is None
    df = inference.df
    return _pvalue(curve, cov, line[:, : int(has_level)], df), _pvalue(curve, cov, line, df)


def _pvalue(curve: Array, cov: Array, null: Array, df: float) -> float:
    """Refer a weighted sum of chi-squares to the F distribution with its first two moments."""
    directions = np.linalg.qr(null)[0]
    residual = np.eye(len(curve)) - directions @ directions.T
    cov = residual @ cov @ residual
    total, squares = np.trace(cov), np.sum(cov**2)
    if not total > 0:
        return np.nan
    statistic, numerator = curve @ residual @ curve / total, total**2 / squares
    if np.isinf(df):
        return float(stats.chi2.sf(statistic * numerator, numerator))
    return float(stats.f.sf(statistic, numerator, numerator * df))

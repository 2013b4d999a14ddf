"""Warnings about a fit's bandwidths."""

import numpy as np

from .. import _limits
from .._errors import listing, warn
from .._fitting.alternatives import params_at
from .._fitting.detail import outgrown
from .._fitting.resolution import capped
from .._inference.inference import Inference
from .._threads import single_threaded

#: Bandwidths that the data can hardly tell from the chosen ones, as multiples of them.
_NARROWER, _WIDER = 0.5, 1.5
#: A move of less than this many model-based errors needs no closer look.
_SLIGHT = 0.4


@single_threaded()
def check_bandwidths(inference: Inference) -> None:
    if inference.fit.converged:
        _warn_if_grid_caps(inference)
        _warn_if_coefficient_hangs(inference)


def _warn_if_grid_caps(inference: Inference) -> None:
    basis = inference.fit.basis
    for j in capped(inference.fit)[:1]:
        size = len(basis.knots[j])
        warn(
            f"{basis.layout.smooths[j]} has a bandwidth of {inference.fit.bandwidths[j]:.3g}, "
            f"finer than its grid of {size} points can follow, so the grid limits the curve. For "
            f"more detail use fit(grid_size={min(3 * size, _limits.GRID_SIZE)})."
        )
    for j in outgrown(inference.fit)[:1]:
        warn(
            f"The data have finer detail than the knots of {basis.layout.smooths[j]} can follow, "
            "and its bands do not allow for that. Write it as s(a) + s(b) + ti(a, b), whose curves "
            f"can be finer, or give te() up to k={_limits.MARGIN_KNOTS}."
        )


def _warn_if_coefficient_hangs(inference: Inference) -> None:
    """Warn if halving the chosen bandwidths, or widening them by half, moves it a standard error.

    The intercept is exempt: it is a curve's level, and its error allows for that.
    """
    fit, layout = inference.fit, inference.fit.basis.layout
    columns = layout.of_interest
    if not columns or not fit.options.filled:
        return
    chosen = np.isin(range(len(fit.bandwidths)), fit.options.filled)
    try:
        narrow, wide = (
            params_at(fit, list(fit.bandwidths * np.where(chosen, factor, 1)))
            for factor in (_NARROWER, _WIDER)
        )
    except np.linalg.LinAlgError:
        return
    params, matrix = fit.params, fit.basis.to_params
    moves = np.maximum(np.abs(narrow - params), np.abs(wide - params))
    # A lower bound on the model-based errors, which takes the other coefficients as known.
    least = np.abs(matrix).max(1) / np.sqrt((matrix != 0) @ np.abs(np.diag(fit.information)))
    if np.all(moves[columns] < _SLIGHT * least[columns]):
        return
    se = np.sqrt(np.diag(inference.params_cov))
    moves /= np.maximum(se, 1e-300)
    if hanging := sorted((j for j in columns if moves[j] > 1), key=lambda j: -moves[j]):
        j, same = hanging[0], ", kernel='spline'" * bool(fit.options.splines)
        warn(
            f"The coefficient of {listing(layout.columns[j] for j in hanging)} hangs on the "
            f"bandwidth: {layout.columns[j]} is {params[j]:.3g} (standard error {se[j]:.2g}), but "
            f"about {narrow[j]:.3g} at half the bandwidth and {wide[j]:.3g} at one and a half "
            "times it. The data hardly tell this term from a curve. Report it at several values of "
            f"fit(bandwidth=...{same}), chosen by how fast the curve can truly change. Summaries "
            "use about half the bandwidth, unless you give one."
        )

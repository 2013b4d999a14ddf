"""The check at the end of every fit: is this an interior solution, with a usable covariance?

A likelihood names its own boundaries through `Contract.boundary`. The solver stops at one and
reports no convergence, so a bootstrap counts such a replicate as failed.
"""

import numpy as np

from .._errors import ConvergenceWarning, InputError, listing, warn
from .._likelihoods.culprits import at_infinity
from .._numeric import Array, matrix_root
from .fit import Fit
from .straight_line import StraightLine

#: Warn if estimating the weights adds more than this share to a coefficient's variance.
_UNSTEADY = 0.3
#: Warn if a scale model's residuals average more than this many SDs.
_ADRIFT = 0.3
#: Warn if a GEE fits this many times worse than a constant.
_RUN_AWAY = 1e3


def check_solution(fit: Fit) -> None:
    """Refuse a fit on a boundary; warn of one that failed, or whose errors are in doubt."""
    likelihood, point = fit.likelihood, fit.point
    if not fit.converged:
        with np.errstate(all="ignore"):
            reason = likelihood.boundary(fit.rows, point.eta, point.aux)
        if reason is not None:
            raise InputError(reason)
        remedies = ["a wider bandwidth"] * bool(fit.bandwidths) + ["fewer terms"]
        if not likelihood.independent and likelihood.orthogonal:
            remedies.insert(0, "a simpler correlation, such as srm.gee's 'independence'")
        how = f": it diverged or circled, and was stopped after {fit.iterations} iterations"
        if fit.iterations == fit.options.maxiter:
            how, remedies = f" in {fit.iterations} iterations", [*remedies, "a larger maxiter"]
        warn(
            f"The fit did not converge{how}; do not rely on it. Try {', or '.join(remedies)}.",
            ConvergenceWarning,
        )
    else:
        family = likelihood.family
        if family is not None and family.fixed_scale and at_infinity(family, fit.eta).any():
            StraightLine(fit.basis, fit.matrix).check_informed(family, fit.eta)
        likelihood.check_fit(fit.rows, fit.eta, point.aux)
    # A fit that is adrift also hangs on its weights, and one warning names the cause.
    if caution := _run_away(fit) or _adrift(fit) or _unsteady_weights(fit):
        warn(caution)


@np.errstate(all="ignore")
def _run_away(fit: Fit) -> str | None:
    """A GEE maximises nothing, and can settle where a huge scale makes every step look short."""
    family, rows = fit.likelihood.family, fit.rows
    if fit.likelihood.is_likelihood or family is None or family.is_linear or not fit.converged:
        return None
    constant = np.full(len(rows), family.link(rows.y.mean(keepdims=True))[0])
    ours, null = (np.sum(family.standardise(rows, eta)[0] ** 2) for eta in (fit.eta, constant))
    if not ours > _RUN_AWAY * null:
        return None
    return (
        f"The fit's squared Pearson residuals are {ours / null:.2g} times those about a constant "
        "mean, so it has run away or hangs on a far value; do not rely on it. Look for outlying "
        "covariates, or use fewer terms or cov_struct='independence'."
    )


def _adrift(fit: Fit) -> str | None:
    """A scale model can take a misfit of the mean for spread; see `drift`.

    Subjects count alike. Otherwise those who stay, chosen by their responses, would look adrift.
    """
    rows = fit.rows
    if rows.scale_exog is None:
        return None
    law = fit.likelihood.marginal(rows, fit.eta, fit.aux)
    weights = rows.row_weights / rows.subjects.expand(rows.subjects.sizes)
    resid, weights = (rows.y - law.mean()) / np.sqrt(law.var()), weights / weights.sum()
    gap = weights @ resid
    error = np.linalg.norm(rows.by_unit(weights * (resid - gap)))
    if abs(gap) > max(_ADRIFT, 3 * error):
        return (
            f"The fitted means lie {abs(gap):.2f} SDs {'below' if gap > 0 else 'above'} the "
            "responses on average: scale_formula may be taking a misfit of the mean for spread. "
            "Make the mean more flexible, as with s(time) and a chosen bandwidth, or use "
            "cov_struct='independence'. plot_diagnostics('trend') shows where it misses."
        )
    return None


def _unsteady_weights(fit: Fit) -> str | None:
    """Many parameters of the covariance make its weights noisy, which no standard error counts."""
    if not (fit.converged and fit.likelihood.orthogonal) or fit.cross is not None:
        return None
    layout, rows, count = fit.basis.layout, fit.rows, len(fit.point.aux) - 1
    columns = layout.of_interest
    scaled = rows.scale_exog is not None
    # Other structures have few parameters, each informed by every cluster; and large data are safe.
    at_risk = scaled or (count > 2 and rows.re_exog is None)
    if not (columns and count and at_risk) or rows.independent.n > 20 * count + 200:
        return None
    share = added_variance(fit, fit.basis.to_params[columns])
    if (unsteady := share > _UNSTEADY).any():
        # The estimated variance falls short by about as much as the true one gains.
        shortfall = 1 - (1 + 2 * share[unsteady].max()) ** -0.5
        return (
            f"The data say little about the {count + 1} parameters of the covariance, and the "
            f"standard errors of {listing(np.array(layout.columns)[columns][unsteady], 3)} leave "
            f"that out: they may be {shortfall:.0%} too small. Use a simpler "
            f"{'scale_formula or ' * scaled}cov_struct, such as 'exchangeable' or 'ar1'."
        )
    return None


@np.errstate(all="ignore")
def added_variance(fit: Fit, gradient: Array) -> Array:
    """Kackar and Harville's ``(∂β/∂γ) cov(γ) (∂β/∂γ)ᵀ``, over the variance that takes γ as known.

    One value for each row of the ``(k, coefficients)`` gradient.
    """
    point, size, step = fit.point, len(fit.coef), 1e-3
    loadings, bread = gradient @ fit.bread[:size, :size], fit.bread[size:, size:]
    root = matrix_root(bread @ fit.expected_meat[size:, size:] @ bread.T)
    moved = (fit.problem.at(point.coef, point.aux + step * move, update=False) for move in root)
    slopes = np.array([other.score - point.score for other in moved]) @ loadings.T / step
    known = np.sum(loadings @ point.information * loadings, axis=1)
    dispersion = np.exp(point.aux[0]) / fit.likelihood.scale(point.aux)
    return np.nan_to_num(np.sum(slopes**2, axis=0) / (known * dispersion), nan=np.inf)

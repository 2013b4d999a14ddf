"""Residuals, cluster influence and information criteria, for sorted rows."""

import numpy as np

from .._errors import InputError
from .._fitting.fit import Fit
from .._functionals.differences import slope_by_row
from .._inference.inference import Inference
from .._likelihoods.families import Family
from .._likelihoods.information import Information
from .._numeric import Array, inverse


def fitted(fit: Fit, move: float = 0.0) -> Array:
    return fit.likelihood.marginal(fit.rows, fit.eta + move, fit.aux).mean()


def pearson(fit: Fit) -> Array:
    """As in statsmodels: over the family's standard deviation, without the scale."""
    likelihood, law = fit.likelihood, fit.likelihood.marginal(fit.rows, fit.eta, fit.aux)
    if likelihood.family is not None and not likelihood.is_likelihood:
        return likelihood.family.standardise(fit.rows, fit.eta)[0]
    return (fit.rows.y - law.mean()) / np.sqrt(law.var() / likelihood.scale(fit.aux))


def standardised(fit: Fit) -> Array:
    law = fit.likelihood.marginal(fit.rows, fit.eta, fit.aux)
    return (fit.rows.y - law.mean()) / np.sqrt(law.var())


def working(fit: Fit) -> Array:
    return (fit.rows.y - fitted(fit)) / slope_by_row(lambda move: fitted(fit, move), fit)


def _family(fit: Fit) -> Family:
    if fit.likelihood.family is None:
        raise InputError("A likelihood of your own has no deviance. Use resid_pearson or aic.")
    return fit.likelihood.family


def deviance(fit: Fit) -> Array:
    return _family(fit).deviance_residuals(fit.rows, fitted(fit))


def cooks_distance(inference: Inference) -> Array:
    """How far leaving out each cluster moves the straight-line part of the fit, per coefficient."""
    fit, basis = inference.fit, inference.fit.basis
    slopes = [(g.shares * g.lines) @ basis.to_term(j) for j, g in enumerate(basis.grids)]
    gradient = np.vstack([basis.to_params, *slopes])
    influence = inference.influence(np.pad(gradient, [(0, 0), (0, len(fit.aux))]))
    return np.sum(inverse(influence @ influence.T) @ influence * influence, axis=0) / len(gradient)


def qic(inference: Inference, scale: float) -> tuple[float, float]:
    """Pan's criterion, and its simpler form with the effective degrees of freedom."""
    fit = inference.fit
    rows, (_, slope) = fit.rows, _family(fit).standardise(fit.rows, fit.eta)
    independent, _ = fit.matrix.gram(Information(slope**2 * rows.row_weights / scale))
    misfit = rows.total(deviance(fit) ** 2) / scale
    return float(misfit + 2 * np.sum(independent * inference.coef_cov)), float(
        misfit + 2 * np.trace(fit.hat)
    )

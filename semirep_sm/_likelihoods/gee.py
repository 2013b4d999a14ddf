"""Generalised estimating equations: a quasi-score with a working correlation."""

import copy
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, Self

import numpy as np
from scipy import special

from .._errors import InputError, warn
from .._numeric import Array, Selection, jacobian
from .._rows import Rows
from .contract import AuxTerms, Contract, Evaluation
from .correlations.correlation import Correlation
from .correlations.independence import Independence
from .culprits import mean_at_limit
from .distributions import Distribution
from .families import Family
from .scale import ScaleModel

_ALL = slice(None)
#: For central differences, whose error is then about 1e-10.
_STEP = 1e-5


class GEE(Contract):
    """The score is ``ΔV⁻¹(y − μ)`` and the information ``ΔV⁻¹Δ``.

    ``aux`` is the log of the Pearson dispersion, the scale model's coefficients if there is one,
    and then the correlation's parameters.
    """

    orthogonal = True
    is_likelihood = False
    family: Family

    def __init__(
        self, family: Family, correlation: Correlation, scale_terms: tuple[str, ...] = ()
    ) -> None:
        if scale_terms and family.fixed_scale:
            raise InputError(
                f"scale_formula needs a family with a scale, but the {family.name}'s variance is "
                "fixed by its mean. Leave it out: the robust standard errors do not need it."
            )
        self.family, self.correlation, self.spread = family, correlation, ScaleModel(scale_terms)
        self.independent = isinstance(correlation, Independence) and not scale_terms
        self._coef, self._rho = slice(1, 1 + len(scale_terms)), slice(1 + len(scale_terms), None)
        self.n_linear = 0
        self.binary = False
        self.whole = True

    def prepare(self, population: Rows, n_linear: int) -> Self:
        prepared = copy.copy(self)
        prepared.correlation = self.correlation.prepare(population)
        prepared.spread = self.spread.prepare(population)
        prepared.n_linear = n_linear
        if self.family.fixed_scale and population.trials is None:
            y = population.y[~np.isnan(population.y)]
            prepared.whole = bool(np.all(y == np.round(y)))
            prepared.binary = prepared.whole and self.family.name == "Binomial"
        return prepared

    def _ddof(self, rows: Rows) -> float:
        # In units of the lightest cluster, so that whole weights act as repeated clusters.
        return self.n_linear * rows.cluster_weights.min()

    def scale(self, aux: Array) -> float:
        return 1.0 if self.family.fixed_scale else float(np.exp(aux[0]))

    def _dispersion(self, aux: Array) -> float:
        return 1.0 if self.binary else float(np.exp(aux[0]))

    def _row_dispersion(self, rows: Rows, aux: Array, index: Selection = _ALL) -> Any:
        relative = self.spread.sd(rows, aux[self._coef])[index] ** 2 if self.spread else 1.0
        return self._dispersion(aux) * relative

    def _standardise(self, rows: Rows, eta: Array, aux: Array) -> tuple[Array, Array]:
        """Pearson residuals and the mean's slope, over each row's relative SD."""
        resid, slope = self.family.standardise(rows, eta)
        if not self.spread:
            return resid, slope
        sd = self.spread.sd(rows, aux[self._coef])
        return resid / sd, slope / sd

    def start_aux(self, rows: Rows, eta: Array) -> Array:
        return self.update_aux(rows, eta, np.zeros(self._rho.start))

    def update_aux(self, rows: Rows, eta: Array, aux: Array) -> Array:
        resid, _ = self.family.standardise(rows, eta)
        squares, ddof = rows.total(resid**2), self._ddof(rows)
        if not 0 < squares < np.inf:
            return np.full(len(aux), np.nan)
        coef = aux[self._coef]
        if self.spread:
            coef = self.spread.regress(rows, resid**2, coef)
            resid = resid / self.spread.sd(rows, coef)
            squares = rows.total(resid**2)
        dispersion = squares / (rows.cluster_weights @ rows.clusters.sizes - ddof)
        rho = self.correlation.moments(rows, resid, ddof).value
        return np.concatenate([[np.log(dispersion)], coef, rho])

    def evaluate(self, rows: Rows, eta: Array, aux: Array, memo: Any = None) -> Evaluation:
        resid, slope = self._standardise(rows, eta, aux)
        precision, scale = self.correlation.precision(rows, aux[self._rho]), self.scale(aux)

        def aux_terms() -> AuxTerms:
            # Influence values with unit information are all that a sandwich needs.
            return AuxTerms(self._aux_derivatives(rows, resid)[0], np.eye(len(aux)))

        return Evaluation(
            loglike=None,
            score=slope * (precision @ resid) / scale,
            information=precision.scaled(slope / np.sqrt(scale)),
            aux_terms=aux_terms,
            misfit=rows.total(resid**2),
        )

    def _aux_derivatives(self, rows: Rows, resid: Array) -> tuple[Array, Iterator[Array]]:
        """Of the moment estimates: in each cluster's weight, and in each standardised residual."""
        influence, slopes = self.spread.derivatives(rows, resid)
        moments = self.correlation.moments(rows, resid, self._ddof(rows))
        if not self.spread:
            return np.vstack([influence, moments.influence]), chain(slopes, moments.slopes())
        # The correlations are of residuals over their fitted SDs, and so move with those too.
        moved = -resid * self.spread.columns(rows)
        through = np.reshape([moved @ own for own in moments.slopes()], (-1, len(moved)))
        rest = (own + row @ slopes[1:] for own, row in zip(moments.slopes(), through))
        return np.vstack([influence, moments.influence + through @ influence[1:]]), chain(
            slopes, rest
        )

    def aux_slopes(self, rows: Rows, eta: Array, aux: Array) -> Iterator[Array]:
        step = _STEP * max(float(np.abs(eta).mean()), float(np.std(eta)), 1e-100)
        up, here, down = (self._standardise(rows, eta + move, aux)[0] for move in (step, 0, -step))
        change = np.nan_to_num((up - down) / (2 * step))
        return (slopes * change for slopes in self._aux_derivatives(rows, here)[1])

    def likelihood_scores(self, rows: Rows, eta: Array, aux: Array) -> Array:
        """Those of the Gaussian likelihood that has the working covariance."""

        def deviance(at: Array) -> Array:
            resid, _ = self._standardise(rows, eta, at)
            logdet, quadratic = self.correlation.deviance(rows, resid)(at[self._rho])
            variance = np.exp(at[0]) / self._dispersion(at) * self._row_dispersion(rows, at)
            logs = rows.clusters.sum(np.log(variance) * np.ones(len(rows)))
            return logs + logdet + quadratic / np.exp(at[0])

        return -jacobian(deviance, aux, _STEP).T / 2

    def debias(self, rows: Rows, eta: Array, aux: Array, shift: Array, excess: float) -> Array:
        resid, slope = self.family.standardise(rows, eta)
        squares, coef = (resid + slope * shift) ** 2, aux[self._coef]
        # Under another link, noise in the predictor is no simple addition to the variance.
        total = rows.total(squares - excess * self.family.is_linear)
        total = max(total, 0.8 * rows.total(resid**2))
        if self.spread:
            coef = self.spread.regress(rows, squares, coef)
            total *= rows.total(squares / self.spread.sd(rows, coef) ** 2) / rows.total(squares)
        return np.concatenate([[np.log(total / rows.row_weights.sum())], coef, aux[self._rho]])

    def report(self, aux: Array) -> dict[str, float]:
        name = "dispersion" if self.family.fixed_scale else "scale"
        first = {} if self.binary else {name: self._dispersion(aux)}
        spread = self.spread.report(aux[self._coef], self._dispersion(aux))
        return first | spread | self.correlation.report(aux[self._rho], 1.0)

    def describe(self) -> dict[str, str]:
        return {"Model": "GEE", "Family": str(self.family), "Dependence": self.correlation.name}

    def notes(self, aux: Array) -> list[str]:
        return self.spread.notes() + self.correlation.notes(aux[self._rho])

    def boundary(self, rows: Rows, eta: Array, aux: Array) -> str | None:
        return mean_at_limit(self.family, rows, eta) or self.spread.boundary(rows, aux[self._coef])

    def check_fit(self, rows: Rows, eta: Array, aux: Array) -> None:
        if caution := self.correlation.caution(rows):
            warn(caution)

    def marginal_aux(self, aux: Array) -> range:
        return range(0 if self.binary else self._rho.start)

    def marginal(self, rows: Rows, eta: Array, aux: Array) -> Distribution:
        law = self.family.distribution(eta, self._row_dispersion(rows, aux), rows.trials)
        law.homogeneous &= not self.spread
        return law

    def check_distribution(self, aux: Array, aux_se: Callable[[], Array]) -> str | None:
        if self.binary or not self.family.fixed_scale or self.family.own_variance is not None:
            return None
        name = self.family.name
        richer = "Binomial" if name == "Binomial" else "NegativeBinomial"
        remedy = (
            "Use summary_doubly_robust, which does not trust the distribution; or, for clustered "
            f"data, srm.glmm with the {richer} family."
        )
        if not self.whole:
            raise InputError(f"The response is not whole, so it has no {name} law. {remedy}")
        finding = f"dispersion is {np.exp(aux[0]):.2f} where a {name} has 1"
        gap, se = abs(aux[0]), aux_se()[0]
        if gap > max(0.15, 3 * se):
            raise InputError(
                f"This needs the response's whole distribution, but its {finding}. {remedy}"
            )
        return f"The response's {finding}" if gap > 0.25 or gap > max(0.05, 3 * se) else None

    def simulate(self, rows: Rows, eta: Array, aux: Array, rng: np.random.Generator) -> Array:
        """A Gaussian copula whose responses have about the working correlation."""
        marginal = self.marginal(rows, eta, aux)
        latent = aux[self._rho]
        if self.family.name != "Gaussian" and len(latent):
            latent = self.correlation.mapped(latent, self._latent_correlation(rows, eta, aux))
        uniform = special.ndtr(self.correlation.sample(rows, latent, rng))
        return marginal.ppf(np.clip(uniform, 1e-15, 1 - 1e-15))

    def _latent_correlation(self, rows: Rows, eta: Array, aux: Array) -> Callable[[Array], Array]:
        """Invert Mehler's formula, which gives the responses' correlation from the copula's."""
        typical = np.argsort(eta)[np.linspace(0, len(eta) - 1, 17).astype(int)[1:-1], None]
        trials = None if rows.trials is None else rows.trials[typical]
        nodes = np.linspace(-5, 5, 301)
        weights = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()
        law = self.family.distribution(
            eta[typical], self._row_dispersion(rows, aux, typical), trials
        )
        y = law.ppf(special.ndtr(nodes))
        y = y - (y @ weights)[:, None]
        y /= np.sqrt(np.maximum(y**2 @ weights, 1e-300))[:, None]
        degrees = np.arange(1, 31)
        hermite = special.eval_hermitenorm(degrees[:, None], nodes)
        terms = (hermite @ (weights * y.mean(0))) ** 2 / special.factorial(degrees)
        latent = np.linspace(0, 0.99, 100)
        observed = latent[:, None] ** degrees @ terms
        # A negative correlation is kept, since a larger one might not be a correlation matrix.
        return lambda rho: np.where(rho > 0, np.interp(rho, observed, latent), rho)

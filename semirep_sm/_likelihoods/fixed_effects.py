"""A fixed effect for each cluster, profiled out."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from .._errors import InputError
from .._numeric import Array
from .._rows import Rows
from .contract import AuxTerms, Evaluation
from .correlations.correlation import Correlation
from .correlations.independence import Independence
from .families import Family
from .gee import GEE
from .information import Information

#: The effect of a cluster whose counts are all zero is the log of this.
_NOTHING = 1e-200


def cluster_effects(family: Family, rows: Rows, eta: Array) -> Array:
    """Each cluster's α from the responses that it has; NaN if it has none."""
    clusters, y, missing = rows.clusters, rows.y, np.isnan(rows.y)
    count = clusters.sizes
    if missing.any():
        y, count = np.where(missing, 0, y), clusters.sum(~missing)
        eta = np.where(missing, 0 if family.is_linear else -np.inf, eta)
    with np.errstate(invalid="ignore"):
        if family.is_linear:
            return clusters.sum(y - eta) / count
        top = np.maximum.reduceat(eta, clusters.starts)
        total = clusters.sum(np.exp(eta - clusters.expand(top)))
        return np.log(np.maximum(clusters.sum(y), _NOTHING) / total) - top


def with_effects(family: Family, rows: Rows, eta: Array) -> Array:
    return eta + rows.clusters.expand(cluster_effects(family, rows, eta))


def within(rows: Rows, columns: Array, weights: Array | None = None) -> Array:
    """``(k, rows)`` columns less their means in each cluster, under row weights."""
    clusters = rows.clusters
    if weights is None:
        return columns - clusters.expand(clusters.sum(columns) / clusters.sizes)
    return columns - clusters.expand(clusters.sum(columns * weights) / clusters.sum(weights))


class FixedEffects(GEE):
    """``link(E Y) = η + αᵢ``, with each ``αᵢ`` set so that its cluster's residuals sum to zero.

    The information is then ``diag(w) − wwᵀ/Σw`` in each cluster, where w is ``1/scale`` for a
    Gaussian response and μ for a Poisson. For these two families alone the result is also a
    conditional likelihood, and so is consistent however small the clusters. ``aux`` is the log
    dispersion, on ``Σ(mᵢ − 1)`` degrees of freedom.
    """

    absorbs = True

    def __init__(
        self, family: Family | None, correlation: Correlation, scale_terms: tuple[str, ...] = ()
    ) -> None:
        """With no ``family`` this is the Gaussian likelihood, and otherwise a GEE."""
        super().__init__(family or Family("Gaussian"), Independence())
        self.is_likelihood = family is None
        if not self.family.is_linear and (self.family.name, self.family.link_name) != (
            "Poisson",
            "log",
        ):
            raise InputError(
                f"Fixed effects need a Gaussian family with the identity link or a Poisson with "
                f"the log link; under {self.family} they bias every coefficient in short panels. "
                "The Poisson fit needs only the mean to be right, and suits any response that is "
                "not negative. For a binary one use the Gaussian family, or srm.glmm."
            )
        if scale_terms:
            raise InputError(
                "scale_formula cannot be combined with fixed effects. Leave it out: the robust "
                "standard errors allow for any spread."
            )
        # An exchangeable correlation is a shared level, which the effects have absorbed.
        if correlation.name not in ("independence", "exchangeable"):
            raise InputError(
                f"cov_struct={correlation.name!r} cannot be combined with fixed effects. Leave it "
                "out: the robust standard errors allow for any correlation within a cluster."
            )

    def with_effects(self, rows: Rows, eta: Array) -> Array:
        return with_effects(self.family, rows, eta)

    def _residuals(self, rows: Rows, eta: Array) -> tuple[Array, Array, Array]:
        """The means, the residuals, and each cluster's sum of squared Pearson residuals."""
        mean = self.family.mean(self.with_effects(rows, eta))
        resid = rows.y - mean
        scaled = resid if self.family.is_linear else resid / np.maximum(mean, _NOTHING)
        return mean, resid, rows.clusters.inner(resid, scaled)

    def update_aux(self, rows: Rows, eta: Array, aux: Array) -> Array:
        squares, weights = self._residuals(rows, eta)[2], rows.cluster_weights
        return np.log([weights @ squares / (weights @ (rows.clusters.sizes - 1))])

    def debias(self, rows: Rows, eta: Array, aux: Array, shift: Array, excess: float) -> Array:
        return self.update_aux(rows, eta - shift, aux)

    def evaluate(self, rows: Rows, eta: Array, aux: Array, memo: Any = None) -> Evaluation:
        clusters, weights, scale = rows.clusters, rows.cluster_weights, self.scale(aux)
        (mean, score, squares), spare = self._residuals(rows, eta), clusters.sizes - 1
        if self.family.is_linear:
            score /= scale
            weight = np.broadcast_to(1 / scale, len(rows))
            loading, misfit = clusters.expand((scale * clusters.sizes) ** -0.5), weights @ squares
        else:
            weight, loading = mean, mean / clusters.expand(np.sqrt(clusters.sum(mean)))
            misfit = rows.total(special.kl_div(rows.y, mean))
        information = Information.of_low_rank(weight, clusters, loading[None])
        ratio, loglike = squares / np.exp(aux[0]), None
        if self.is_likelihood:
            # With the scale at its maximum, as for the same model with dummies.
            share = (weights @ spare) / (weights @ clusters.sizes)
            loglike = -(clusters.sizes * np.log(2 * np.pi * scale * share) + ratio / share) / 2
        terms = AuxTerms((ratio - spare)[None] / 2, np.array([[weights @ ratio / 2]]))
        information = replace(information, profiled=True)
        return Evaluation(loglike, score, information, lambda: terms, float(misfit))

    def aux_slopes(self, rows: Rows, eta: Array, aux: Array) -> Iterator[Array]:
        mean, resid, squares = self._residuals(rows, eta)
        slopes, clusters = -2 * resid, rows.clusters
        if not self.family.is_linear:
            slopes -= resid**2 / np.maximum(mean, _NOTHING)
            # The cluster's effect moves too, and keeps its total.
            slopes -= mean * clusters.expand(clusters.sum(slopes) / clusters.sum(mean))
        yield rows.row_weights * slopes / (rows.cluster_weights @ squares)

    def likelihood_scores(self, rows: Rows, eta: Array, aux: Array) -> Array:
        return self.evaluate(rows, eta, aux).aux_terms().score

    def describe(self) -> dict[str, str]:
        return {"Model": "Fixed effects", "Family": str(self.family)}

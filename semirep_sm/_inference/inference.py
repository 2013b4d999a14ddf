"""The sampling error of a fit, and of anything computed from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._errors import listing, warn
from .._fitting.fit import Fit
from .._numeric import Array, jacobian, matrix_root, standard_errors
from .._threads import single_threaded
from .degrees_of_freedom import NOTABLE_LEVERAGE, EffectiveClusters
from .lone_units import LoneUnits
from .sampling import SamplingDesign


@dataclass(frozen=True, eq=False)
class Inference:
    """A quantity with gradient ``d`` in the parameters has influence values ``dᵀΩuᵢ``.

    ``uᵢ`` is cluster i's score and ``Ω`` the bread. The sampling design turns influence values
    into covariances.
    """

    fit: Fit
    sampling: SamplingDesign  #: of the population's clusters
    fitted_clusters: Array  #: those of them that have a response

    @cached_property
    def fitted_sampling(self) -> SamplingDesign:
        return self.sampling.within(self.fitted_clusters)

    @property
    def df(self) -> float:
        """The most degrees of freedom of a coefficient; infinite means the normal distribution."""
        return self.fitted_sampling.df if self.fit.options.small_sample else np.inf

    @property
    def population_df(self) -> float:
        """The same for an average over the population."""
        return self.sampling.df if self.fit.options.small_sample else np.inf

    @property
    def is_robust(self) -> bool:
        return self.fit.options.cov_type == "robust"

    @cached_property
    def meat(self) -> Array:
        """The variance of the total score."""
        fit = self.fit
        return self.fitted_sampling.meat(fit.scores) if self.is_robust else fit.expected_meat

    @cached_property
    @single_threaded()
    def cov(self) -> Array:
        """The sandwich ``Ω · meat · Ωᵀ``, over all the parameters."""
        cov = self.fit.bread @ self.meat @ self.fit.bread.T
        cov, size = (cov + cov.T) / 2, len(self.fit.coef)
        for block in (np.s_[:size, :size], np.s_[size:, size:]):
            cov[block] = self.sampling.made_positive(cov[block])
        if self.lone_units is not None:
            cov[:size, :size] += self.lone_units.covariance(self.fit)
        return cov

    @cached_property
    def lone_units(self) -> LoneUnits | None:
        """What rests on one unit, and so is hidden from the sandwich."""
        return LoneUnits.find(self.fit) if self.is_robust else None

    @property
    def coef_cov(self) -> Array:
        size = len(self.fit.coef)
        return self.cov[:size, :size]

    @cached_property
    def params_cov(self) -> Array:
        """Of the coefficients of the formula's columns."""
        fit, layout = self.fit, self.fit.basis.layout
        matrix, j = fit.basis.to_params, layout.intercept
        cov = matrix @ self.coef_cov @ matrix.T
        if layout.intercept_curve is not None and fit.options.small_sample:
            # The intercept is a curve's level, and unlike the others shares its smoothing bias.
            cov[j, j] += (matrix[j] @ fit.smoothing_bias) ** 2
        if (lost := np.flatnonzero(~(np.diag(cov) >= 0))).size:
            cov[lost] = cov[:, lost] = np.nan
            warn(
                f"Rounding has swamped the standard error of "
                f"{listing(layout.columns[k] for k in lost)}, of which the data say almost "
                "nothing. Use fewer terms."
            )
        return cov

    def aux_se(self) -> Array:
        """On the working scale."""
        return np.sqrt(np.maximum(np.diag(self.cov)[len(self.fit.coef) :], 0))

    def reported_se(self) -> Array:
        """Of the other parameters as users know them, by the delta method."""
        fit, size = self.fit, len(self.fit.coef)
        slope = jacobian(lambda aux: list(fit.likelihood.report(aux).values()), fit.aux)
        return standard_errors(slope, self.cov[size:, size:])

    def influence(self, gradient: Array) -> Array:
        """``(k, fitted clusters)`` values for quantities with ``(k, parameters)`` gradient.

        These are the second and third terms of Theorem 2.1 together: multiplying by the
        transposed bread solves the paper's integral equation on the grid.
        """
        return self.fit.scores.times(self.fit.bread.T @ gradient.T)

    def total_influence(self, own: Array, gradient: Array, out: Array | None = None) -> Array:
        """`influence` plus ``own``, which is ``(k, clusters)`` over the whole population."""
        total, fitted = np.empty(own.shape) if out is None else out, self.influence(gradient)
        if fitted.shape != own.shape:
            total[:] = own
            total[:, self.fitted_clusters] += fitted
            return total
        # The parts are laid out by cluster and the total by quantity, so go by what fits in cache.
        size = max(50_000 // max(len(own), 1), 1)
        for part in (slice(start, start + size) for start in range(0, own.shape[1], size)):
            total[:, part] = fitted[:, part] + own[:, part]
        return total

    def errors(self, influence: Array) -> Array:
        """The standard errors of quantities with ``(k, clusters)`` influence values."""
        return np.sqrt(self.sampling.variances(influence))

    def loadings(self, gradient: Array) -> Array:
        """``dᵀΩ``, cut down to the coefficients' scores: ``(k, coefficients)``."""
        return gradient @ self.fit.bread[: gradient.shape[1], : len(self.fit.coef)]

    @cached_property
    def effective_clusters(self) -> EffectiveClusters | None:
        """None if every estimate may take `df`."""
        fit, size = self.fit, len(self.fit.coef)
        if not self.is_robust or fit.leverage_correction is None:
            return None
        largest = fit.rows.independent.sum(fit.leverage).max()
        if max(largest, np.trace(fit.hat) / self.df) < NOTABLE_LEVERAGE:
            return None
        return EffectiveClusters(fit.matrix, fit.row_information, self.meat[:size, :size])

    def degrees_of_freedom(self, gradient: Array, jointly: bool = False) -> Array | float:
        """For quantities with ``(k, coefficients)`` gradient, each or all together."""
        effective = self.effective_clusters
        if effective is None:
            return self.fitted_sampling.df
        find = effective.joint_df if jointly else effective.df
        return np.minimum(find(self.loadings(gradient)), self.df)

    @cached_property
    def _cov_root(self) -> Array:
        size = np.sqrt(np.abs(np.diag(self.cov))) + 1e-150
        return size[:, None] * matrix_root(self.cov / np.outer(size, size))

    def model_root(self, gradient: Array) -> Array:
        """``R`` with ``RRᵀ = d · cov · dᵀ``, for a ``(k, parameters)`` gradient ``d``."""
        return gradient @ self._cov_root

"""The sampling error of a fit, and of anything computed from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._errors import listing, warn
from .._fitting.fit import Fit
from .._numeric import Array, jacobian, matrix_root
from .._threads import single_threaded
from .allowance import Allowance
from .coefficient_part import CoefficientPart
from .covariance import Covariance
from .degrees_of_freedom import NOTABLE_LEVERAGE, EffectiveClusters
from .lone_units import LoneUnits
from .sampling import SamplingDesign

#: With more coefficients × clusters than this, degrees of freedom are too many to matter.
_PROJECTED_VALUES = 200_000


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
    def _sandwich(self) -> Covariance:
        """``Ω · meat · Ωᵀ``, over all the parameters."""
        ways = self.fitted_sampling.one_way_meats(self.fit.scores) if self.is_robust else ()
        return Covariance(self.meat, ways).of(self.fit.bread)

    @cached_property
    def _hidden(self) -> Array | None:
        """The covariance of the coefficients that rests on lone units."""
        return None if self.lone_units is None else self.lone_units.covariance(self.fit)

    @cached_property
    def covariance(self) -> Covariance:
        """Of all the parameters."""
        if self._hidden is None:
            return self._sandwich
        return self._sandwich.plus(np.pad(self._hidden, (0, len(self.fit.aux))))

    @cached_property
    @single_threaded()
    def allowance(self) -> Allowance:
        """For the curves' smoothing bias, which `covariance` leaves out."""
        return Allowance.find(self.fit, self.meat)

    @cached_property
    def lone_units(self) -> LoneUnits | None:
        """What rests on one unit, and so is hidden from the sandwich."""
        return LoneUnits.find(self.fit) if self.is_robust else None

    @cached_property
    def coef_cov(self) -> Array:
        """A positive matrix. For a standard error use `covariance`."""
        size = len(self.fit.coef)
        if not self.covariance.ways:
            return self.covariance.matrix[:size, :size]
        return self.covariance.of(np.eye(size)).positive()

    def of_combinations(self, matrix: Array) -> Covariance:
        """The covariance of combinations of the coefficients of the formula's columns."""
        fit, layout = self.fit, self.fit.basis.layout
        covariance = self.covariance.of(matrix @ fit.basis.to_params)
        if layout.intercept_curve is None or not fit.options.small_sample:
            return covariance
        # The intercept is a curve's level, and unlike the others shares its smoothing bias.
        j = layout.intercept
        bias = matrix[:, j] * (fit.basis.to_params[j] @ fit.smoothing_bias)
        return covariance.plus(np.outer(bias, bias))

    @cached_property
    def params_cov(self) -> Array:
        """Of the coefficients of the formula's columns."""
        layout = self.fit.basis.layout
        cov = self.of_combinations(np.eye(len(layout.columns))).positive()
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
        return self.covariance.errors()[len(self.fit.coef) :]

    def reported_se(self) -> Array:
        """Of the other parameters as users know them, by the delta method."""
        fit, size = self.fit, len(self.fit.coef)
        slope = jacobian(lambda aux: list(fit.likelihood.report(aux).values()), fit.aux)
        errors = self.covariance.errors(np.pad(slope, [(0, 0), (size, 0)]))
        return np.where(np.isnan(list(self.reported.values())), np.nan, errors)

    @cached_property
    def reported(self) -> dict[str, float]:
        """The other parameters as users know them; NaN for those that the data do not identify."""
        values, lost = self.fit.likelihood.report(self.fit.aux), self.fit.unidentified.names
        return {name: np.nan if name in lost else value for name, value in values.items()}

    @cached_property
    def unidentified_params(self) -> Array:
        """Which of the formula's coefficients the data do not identify."""
        return self.fit.unidentified.moves(self.fit.basis.to_params)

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

    @cached_property
    def effective_clusters(self) -> EffectiveClusters | None:
        """None if every estimate may take `df`."""
        fit, size = self.fit, len(self.fit.coef)
        if not self.is_robust or fit.leverage_correction is None:
            return None
        largest = fit.rows.independent.sum(fit.leverage).max()
        if max(largest, np.trace(fit.hat) / self.df) < NOTABLE_LEVERAGE:
            return None
        strata, meat = self.sampling.strata_of(fit.rows.independent), self.meat[:size, :size]
        return EffectiveClusters(fit.matrix, fit.row_information, fit.bread[:, :size], meat, strata)

    @cached_property
    def coefficient_part(self) -> CoefficientPart:
        """What a summary needs, to get the interval that a coefficient would."""
        fit, size, influence = self.fit, len(self.fit.coef), None
        n, spare = len(self.fitted_clusters), fit.rows.independent.n >= 2 * size
        if self.is_robust and spare and not fit.bandwidths and size * n <= _PROJECTED_VALUES:
            own = np.zeros((size, self.sampling.n_clusters))
            influence = self.total_influence(own, np.eye(size, len(fit.bread)))
        return CoefficientPart(
            size, self._sandwich, self._hidden, self.df, self.effective_clusters, influence
        )

    def degrees_of_freedom(self, gradient: Array, jointly: bool = False) -> Array | float:
        """For quantities with ``(k, coefficients)`` gradient, each or all together."""
        effective = self.effective_clusters
        if effective is None:
            return self.fitted_sampling.df
        find = effective.joint_df if jointly else effective.df
        return np.minimum(find(gradient), self.df)

    @cached_property
    def _cov_root(self) -> Array:
        size = self.covariance.errors()
        unit = np.where(size > 0, size, np.inf)  # a parameter at its limit has no variance
        return size[:, None] * matrix_root(self.covariance.matrix / np.outer(unit, unit))

    def model_root(self, gradient: Array) -> Array:
        """``R`` with ``RRᵀ = d · cov · dᵀ``, for a ``(k, parameters)`` gradient ``d``."""
        return gradient @ self._cov_root

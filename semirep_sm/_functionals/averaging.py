"""The average of a function over a population, with the three terms of Theorem 2.1."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import optimize, special
from scipy.interpolate import CubicSpline

from .._design.data.precision import as_written
from .._errors import InputError
from .._fitting.factored import FactoredColumns
from .._inference.inference import Inference
from .._likelihoods.distributions import Distribution, Mixture, Normal
from .._numeric import Array
from .._rows import Rows
from .differences import slope_by_position, slope_by_row, slopes_in_aux
from .domain import check_means
from .scenario import Scenario, Subgroup
from .sensitivity import Sensitivity
from .table import PredictorTable

_TABLE_ROWS = 20_000
_ROOT_TWO_PI = np.sqrt(2 * np.pi)


@dataclass(frozen=True, eq=False)
class Estimate:
    """Values with what the chain rule needs. The last two have no columns in a bootstrap."""

    value: Array  #: ``(k,)``
    own: Array  #: ``(k, clusters)``, each cluster's influence with the outcome fit held fixed
    gradient: Array  #: ``(k, parameters)``

    def chain(self, value: Any, slope: Any) -> "Estimate":
        """A function of these values, given its value and its Jacobian."""
        slope = np.atleast_2d(slope)
        return Estimate(np.atleast_1d(value), slope @ self.own, slope @ self.gradient)

    @classmethod
    def stack(cls, parts: Sequence["Estimate"]) -> "Estimate":
        return cls(*(np.concatenate(arrays) for arrays in zip(*(vars(p).values() for p in parts))))

    @classmethod
    def bare(cls, value: Any) -> "Estimate":
        return cls(np.atleast_1d(value), *np.empty((2, np.size(value), 0)))


@dataclass(frozen=True)
class Moment:
    """``E g(Y)``: as the model gives it for each row, and as ``g`` of an observed response."""

    of_law: Callable[[Distribution], Array]
    of_response: Callable[[Array], Array]
    #: For a tail probability, the threshold and +1 (above) or −1 (at or below).
    tail: tuple[Array | float, int] | None = None
    costly: bool = False
    #: The same for equal moments, so that subgroups can share work.
    key: Hashable = None

    def on(self, rows: Rows) -> "Moment":
        """The moment for these rows, if ``g`` differs from row to row."""
        return self

    @classmethod
    def beyond(cls, c: Array | float, side: int) -> "Moment":
        key = None if np.ndim(c) else (float(c), side)
        # A float32 response is read as the decimal that was stored, and c may be its float32.
        cut = np.maximum(c, as_written(np.asarray(c, dtype=float)))
        if side > 0:
            return cls(lambda law: law.sf(c), lambda y: y > cut, (c, side), key=key)
        return cls(lambda law: law.cdf(c), lambda y: y <= cut, (c, side), key=key)


class Averager:
    """The plug-in average ``Σ w F(η, γ)`` over one subgroup under one scenario: the paper's (1.4).

    Estimators that also use the observed responses override `value` and `average`. A bootstrap
    takes no ``derivatives``, and its replicates have no ``inference``.
    """

    #: Whether the model's expectation enters the average, and whether observed responses do.
    uses_model, uses_responses = True, False

    def __init__(
        self,
        subgroup: Subgroup,
        scenario: Scenario,
        inference: Inference | None,
        derivatives: bool,
        working_law: Distribution | None = None,
    ) -> None:
        """A ``working_law`` is the same in every row, and takes the place of the model's."""
        self.subgroup, self.scenario, self.inference = subgroup, scenario, inference
        self.fit, self.matrix = subgroup.fit, subgroup.matrix(scenario.rows)
        self.rows, self.derivatives, self.working_law = self.matrix.rows, derivatives, working_law

    def on(self, rows: Rows) -> "Averager":
        scenario = Scenario(rows)
        return Averager(self.subgroup, scenario, self.inference, self.derivatives, self.working_law)

    @cached_property
    def eta(self) -> Array:
        eta = self.matrix.eta(self.fit.coef)
        check_means(self.fit, eta)
        return eta

    @cached_property
    def weights(self) -> Array:
        return self.subgroup.weights()

    def law_at(self, eta: Array, aux: Array) -> Distribution:
        return self.working_law or self.fit.likelihood.marginal(self.rows, eta, aux)

    @cached_property
    def law(self) -> Distribution:
        return self.law_at(self.eta, self.fit.aux)

    def _rowwise(self, moment: Moment) -> Callable[[Array, Array], Array]:
        """The moment in each row; from a table, if it is costly and depends on η alone."""
        if self.working_law is not None:
            values = np.broadcast_to(moment.of_law(self.law), len(self.rows))
            return lambda eta, aux: values
        by_row = moment.tail is not None and np.ndim(moment.tail[0])
        if self.law.homogeneous and not by_row and (moment.costly or isinstance(self.law, Mixture)):
            span = np.ptp(self.eta)
            # The table must be much finer than the noise in a response, which blurs any kink.
            size = int(max(10 * span / min(self.fit.eta_unit, np.std(self.eta) + 1e-300), 65))
            if span > 0 and 2 * size < len(self.eta):
                knots = np.linspace(0, span, size)

                def tabulated(eta: Array, aux: Array) -> Array:
                    table = moment.of_law(self.law_at(eta.min() + knots, aux))
                    return CubicSpline(knots, table)(eta - eta.min())

                return tabulated
        return lambda eta, aux: moment.of_law(self.law_at(eta, aux))

    def values(self, moment: Moment) -> Array:
        """``F`` in each row."""
        return self._rowwise(moment.on(self.rows))(self.eta, self.fit.aux)

    def sensitivity(self, moment: Moment) -> Sensitivity:
        """`values` with their partial derivatives."""
        if not self.derivatives:
            return Sensitivity(self.values(moment)[None])
        moment = moment.on(self.rows)
        if moment.tail is not None and isinstance(self.law, Normal):
            return self._normal_tail(self.law, *moment.tail)
        if moment.key == "mean" and self._mean_is_inverse_link:
            slope = np.broadcast_to(self._link_slope, (1, len(self.rows)))
            return Sensitivity(self.law.mean()[None], slope)
        return self._by_row(self._rowwise(moment))

    @property
    def _mean_is_inverse_link(self) -> bool:
        """Whether no random effect or likelihood of the user's stands between the two."""
        likelihood = self.fit.likelihood
        if likelihood.family is None or self.working_law is not None:
            return False
        return isinstance(self.law, Normal) or not likelihood.is_likelihood

    @cached_property
    def _link_slope(self) -> Array:
        family = self.fit.likelihood.family
        assert family is not None
        return np.ones(1) if family.is_linear else family.mean_and_slope(self.eta)[1]

    def value(self, moment: Moment) -> float:
        return float(self.weights @ self.values(moment))

    def average(self, moment: Moment) -> Estimate:
        return self.reduce(self.sensitivity(moment))

    def averages(self, moments: Sequence[Moment]) -> Estimate:
        """`average` for each; by way of a table, where that is exact enough and much faster."""
        if (table := self._table) is None:
            return Estimate.stack([self.average(moment) for moment in moments])

        def tabulate(eta: Array, aux: Array) -> Array:
            law = self.law_at(eta, aux)
            return np.array([moment.of_law(law) for moment in moments])

        fit, values = self.fit, tabulate(table.knots, self.fit.aux)
        value = values @ table.mass
        if not self.derivatives:
            return Estimate.bare(value)
        gradient = np.zeros((len(value), len(fit.coef) + len(fit.aux)))
        slopes = slope_by_row(lambda move: tabulate(table.knots + move, fit.aux), fit)
        gradient[:, : len(fit.coef)] = table.collect(slopes)
        which = fit.likelihood.marginal_aux(fit.aux)
        for j, slope in slopes_in_aux(partial(tabulate, table.knots), fit, which).items():
            gradient[:, len(fit.coef) + j] = slope @ table.mass
        deviations = table.by_cluster((values - value[:, None]) * self._bessel)
        return Estimate(value, self._of_everyone(deviations), gradient)

    @cached_property
    def _table(self) -> PredictorTable | None:
        """With 300 knots to the noise in one response, a probability is out by under 1e-6."""
        plain = type(self) is Averager and self.fit.leverage_correction is None
        if not (plain and len(self.rows) >= _TABLE_ROWS and self.law.homogeneous):
            return None
        size = int(300 * np.ptp(self.eta) / min(self.fit.eta_unit, np.std(self.eta) + 1e-300))
        if not 1 < size < len(self.rows) / 4:
            return None
        return PredictorTable(self.matrix, self.eta, self.weights, size)

    def quantile(self, q: float) -> float:
        """The least c at which the estimated distribution function reaches q."""
        y = self.fit.rows.y

        def excess(c: float) -> float:
            return self.value(Moment.beyond(c, -1)) - q + 1e-13

        centre, reach = y.mean(), y.std()
        for _ in range(200):
            if excess(centre - reach) < 0 <= excess(centre + reach):
                low, high = centre - reach, centre + reach
                root = optimize.brentq(excess, low, high, xtol=1e-12 * y.std(), maxiter=500)
                # At a jump, such as a Tobit's limit, the root is that very value.
                nearest = y[np.argmin(np.abs(y - root))]
                return nearest if abs(nearest - root) < 1e-11 * y.std() else root
            reach *= 2
        raise InputError(f"The estimated distribution function never reaches q={q}.")

    def _by_row(self, function: Callable[[Array, Array], Array]) -> Sensitivity:
        """Differentiate a function of ``(eta, aux)`` whose rows each use their own predictor."""
        value = np.atleast_2d(function(self.eta, self.fit.aux))
        eta = slope_by_row(lambda move: function(self.eta + move, self.fit.aux), self.fit)
        which = self.fit.likelihood.marginal_aux(self.fit.aux)
        return Sensitivity(value, np.atleast_2d(eta), self._in_aux(function, which))

    def by_position(self, function: Callable[[Array, Array], Array]) -> Sensitivity:
        """The same for a function whose rows may use any predictor in their cluster."""
        value, fit = function(self.eta, self.fit.aux), self.fit
        if not self.derivatives:
            return Sensitivity(value)
        eta = slope_by_position(lambda move: function(self.eta + move, fit.aux), fit, self.rows)
        return Sensitivity(value, eta, self._in_aux(function, range(len(fit.aux))))

    def _in_aux(self, function: Callable[[Array, Array], Any], which: range) -> dict[int, Array]:
        return slopes_in_aux(lambda aux: np.atleast_2d(function(self.eta, aux)), self.fit, which)

    @cached_property
    def _normal_slopes(self) -> tuple[Array, dict[int, Array]]:
        """Of the mean in the predictor, and of the log standard deviation in ``aux``."""

        def log_sd(eta: Array, aux: Array) -> Array:
            law: Any = self.law_at(eta, aux)
            return np.log(law.sd)

        which = self.fit.likelihood.marginal_aux(self.fit.aux)
        return self._link_slope, self._in_aux(log_sd, which)

    def _normal_tail(self, law: Normal, c: Array | float, side: int) -> Sensitivity:
        """In closed form, since the paper's (3.2) is the commonest summary."""
        value, density, score, *in_aux = self._workspace
        np.subtract(law.mean(), c, out=score)
        score *= side / law.sd
        special.ndtr(score, out=value)
        np.square(score, out=density)
        density *= -0.5
        np.exp(density, out=density)
        score *= density
        mean, log_sd = self._normal_slopes
        density *= side * mean / (law.sd * _ROOT_TWO_PI)
        aux = {
            j: np.multiply(score, -slope / _ROOT_TWO_PI, out=row[None])
            for (j, slope), row in zip(log_sd.items(), in_aux)
        }
        return Sensitivity(value[None], density[None], aux)

    @cached_property
    def _workspace(self) -> Array:
        """Reused for each threshold: on large data fresh memory costs more than the arithmetic."""
        return np.empty((3 + len(self._normal_slopes[1]), len(self.rows)))

    def reduce(self, found: Sensitivity, by_cluster: bool = False) -> Estimate:
        """The weighted mean of the values."""
        weights = self.subgroup.weights(True) if by_cluster else self.weights
        if not self.derivatives:
            return Estimate.bare(found.value @ weights)
        gradient = found.gradient(self.fit, self.matrix, weights)
        return self.assemble(found.value, weights, gradient, self.leverage_shift(found))

    def leverage_shift(self, found: Sensitivity) -> Array | None:
        """The change in the values when each cluster's coefficients make their own move."""
        correction = self.subgroup.leverage_correction
        if correction is None:
            return None
        return found.shift(self.fit, self.matrix, correction, self._eta_correction)

    def assemble(
        self, values: Array, weights: Array, gradient: Array, shift: Array | None
    ) -> Estimate:
        """The mean ``κ`` of ``(k, rows)`` values, with the first term of Theorem 2.1.

        A mean over rows is a ratio of sums over clusters, so that term is ``Σⱼ wᵢⱼ(Fᵢⱼ − κ)``.
        """
        clusters, value, correction = (
            self.rows.clusters,
            values @ weights,
            self.subgroup.leverage_correction,
        )
        shares = clusters.sum(weights)
        deviations = np.array([clusters.inner(row, weights) for row in values])
        deviations -= np.outer(value, shares)
        if shift is not None and correction is not None:
            # Cluster i's residuals are taken about coefficients that it has moved less. Its
            # F − κ must be too, or the part of its noise that the fit absorbed counts twice.
            chosen, moves = correction.clusters, self._moves
            deviations -= clusters.sum(shift * weights)
            slopes = gradient[:, : moves.shape[1]]
            used = np.flatnonzero(slopes.any(0))  # few, where a long factor is set
            few = len(used) < 0.1 * slopes.shape[1]
            common = slopes[:, used] @ moves[:, used].T if few else slopes @ moves.T
            deviations[:, chosen] += shares[chosen] * common[:, correction.which]
        deviations *= self._bessel
        return Estimate(value, self._of_everyone(deviations), gradient)

    @property
    def _bessel(self) -> float:
        if self.inference is None or not self.fit.options.small_sample:
            return 1.0
        # A survey's variance has such a factor already. Responses get one more, as they do from
        # the leverage correction of a coefficient that is their mean.
        if self.inference.sampling.has_bessel and not self.uses_responses:
            return 1.0
        n_units = self.rows.independent.n
        return float(np.sqrt(n_units / max(n_units - 1, 1)))

    def _of_everyone(self, deviations: Array) -> Array:
        """From the subgroup's clusters to the population's."""
        if self.subgroup.keep is None:
            return deviations
        own = np.zeros((len(deviations), self.subgroup.n_population))
        own[:, self.subgroup.members] = deviations
        return own

    @cached_property
    def _eta_correction(self) -> Array:
        correction = self.subgroup.leverage_correction
        assert correction is not None
        return self.matrix.within_clusters(correction.clusters, self._moves, correction.which)

    @property
    def _moves(self) -> Array:
        """Those of the leverage correction, laid out as this scenario will read them."""
        if isinstance(self.rows.exog, FactoredColumns):
            return self.subgroup.moves_by_column
        assert self.subgroup.leverage_correction is not None
        return self.subgroup.leverage_correction.moves

    def influence(self, estimate: Estimate, out: Array | None = None) -> Array:
        """All three terms of Theorem 2.1, ``(k, clusters)``."""
        assert self.inference is not None
        return self.inference.total_influence(estimate.own, estimate.gradient, out)

    def error(self, estimate: Estimate) -> float:
        """The standard error of a single estimate."""
        assert self.inference is not None
        return float(self.inference.errors(self.influence(estimate))[0])

"""The average of a function over a population, with the three terms of Theorem 2.1."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from .._likelihoods.distributions import Distribution, Mixture, Normal
from .._numeric import Array
from .._rows import Rows
from .checks import check_means
from .differences import slope_by_position, slope_by_row, slopes_in_aux
from .missing import Blend
from .scenario import Scenario, Subgroup
from .sensitivity import Sensitivity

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
    tail: tuple[float, int] | None = None
    costly: bool = False

    @classmethod
    def beyond(cls, c: float, side: int) -> "Moment":
        if side > 0:
            return cls(lambda law: law.sf(c), lambda y: y > c, (c, side))
        return cls(lambda law: law.cdf(c), lambda y: y <= c, (c, side))


class Averager:
    """Averages over one subgroup under one scenario.

    With a ``blend``, observed responses take the model's place to the extent that it says.
    """

    def __init__(
        self, subgroup: Subgroup, scenario: Scenario, blend: Blend | None, derivatives: bool
    ) -> None:
        self.subgroup, self.scenario, self.derivatives = subgroup, scenario, derivatives
        self.fit, self.matrix = subgroup.fit, subgroup.matrix(scenario.rows)
        self.rows = self.matrix.rows
        self.blend = blend if blend is None or subgroup.keep is None else blend.where(subgroup.keep)

    def on(self, rows: Rows) -> "Averager":
        return Averager(self.subgroup, Scenario(rows), None, self.derivatives)

    @cached_property
    def eta(self) -> Array:
        eta = self.matrix.eta(self.fit.coef)
        check_means(self.fit, eta)
        return eta

    @cached_property
    def weights(self) -> Array:
        return self.subgroup.weights()

    def law_at(self, eta: Array, aux: Array) -> Distribution:
        return self.fit.likelihood.marginal(self.rows, eta, aux)

    @cached_property
    def law(self) -> Distribution:
        return self.law_at(self.eta, self.fit.aux)

    @property
    def uses_model(self) -> bool:
        return self.blend is None or not self.blend.complete

    def _values(self, moment: Moment) -> Array:
        if not self.uses_model:
            return np.zeros(len(self.rows))
        return self._rowwise(moment)(self.eta, self.fit.aux)

    def _rowwise(self, moment: Moment) -> Callable[[Array, Array], Array]:
        """The moment in each row; from a table, if it is costly and depends on η alone."""
        if self.law.homogeneous and (moment.costly or isinstance(self.law, Mixture)):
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

    def _gap(self, moment: Moment, modelled: Array) -> Array:
        """``g(Y) − F`` where the response is observed, and zero elsewhere."""
        seen, gap = ~np.isnan(self.rows.y), np.zeros_like(modelled)
        gap[..., seen] = moment.of_response(self.rows.y[seen]) - modelled[..., seen]
        return gap

    def value(self, moment: Moment) -> float:
        values = self._values(moment)
        if self.blend is not None:
            values = values + self.blend.trust * self._gap(moment, values)
        return float(self.weights @ values)

    def average(self, moment: Moment) -> Estimate:
        if not self.derivatives or not self.uses_model:
            found = Sensitivity(self._values(moment)[None])
        elif moment.tail is not None and isinstance(self.law, Normal):
            found = self._normal_tail(self.law, *moment.tail)
        else:
            found = self._by_row(self._rowwise(moment))
        return self.reduce(found, moment=moment)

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
        likelihood = self.fit.likelihood
        assert likelihood.family is not None
        linear = likelihood.family.is_linear
        mean = np.ones(1) if linear else likelihood.family.mean_and_slope(self.eta)[1]

        def log_sd(eta: Array, aux: Array) -> Array:
            law: Any = self.law_at(eta, aux)
            return np.log(law.sd)

        return mean, self._in_aux(log_sd, likelihood.marginal_aux(self.fit.aux))

    def _normal_tail(self, law: Normal, c: float, side: int) -> Sensitivity:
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

    def reduce(
        self, found: Sensitivity, by_cluster: bool = False, moment: Moment | None = None
    ) -> Estimate:
        """Average the values. A mean over rows is a ratio of sums over clusters."""
        weights = self.subgroup.weights(True) if by_cluster else self.weights
        values, clusters, blend = found.value, self.rows.clusters, self.blend
        own = np.zeros((len(values), self.subgroup.n_population if self.derivatives else 0))
        model_weights = weights
        if blend is not None and moment is not None:
            gap = self._gap(moment, values)
            values, model_weights = values + blend.trust * gap, weights * (1 - blend.trust)
            if self.derivatives:
                own += (gap * weights) @ blend.trust_slope.T @ blend.influence
        value = values @ weights
        if not self.derivatives:
            return Estimate.bare(value)
        each = weights[clusters.starts]
        deviations = (clusters.sum(values) - np.outer(value, clusters.sizes)) * each
        gradient = found.gradient(self.fit, self.matrix, model_weights)
        if (overfit := self.subgroup.overfit) is not None:
            # What the residuals gain from the small-sample correction, the fitted values lose.
            chosen, moves = overfit
            shift = found.shift(self.fit, self.matrix, chosen, moves, self._eta_overfit)
            deviations -= clusters.sum(shift * model_weights)
            common = gradient[:, : moves.shape[1]] @ moves.T
            deviations[:, chosen] += (each * clusters.sizes)[chosen] * common
        if self.fit.problem.options.small_sample and clusters.n > 1:
            deviations *= np.sqrt(clusters.n / (clusters.n - 1))
        own[:, self.subgroup.members] += deviations
        return Estimate(value, own, gradient)

    @cached_property
    def _eta_overfit(self) -> Array:
        assert self.subgroup.overfit is not None
        return self.matrix.within_clusters(*self.subgroup.overfit)

    def influence(self, estimate: Estimate) -> Array:
        """All three terms of Theorem 2.1, ``(k, clusters)``."""
        influence = estimate.own.copy()
        influence[:, self.subgroup.responders] += self.fit.influence(estimate.gradient.T)
        return influence

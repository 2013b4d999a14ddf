"""The Gaussian likelihood with correlated errors: the paper's model (1.1)."""

import copy
from collections.abc import Callable
from functools import cache
from typing import Any, Self

import numpy as np
from scipy import special
from scipy.stats import qmc

from .. import _limits
from .._errors import InputError, warn
from .._numeric import Array, inverse, positive_definite
from .._rows import Rows
from .contract import AuxTerms, Contract, Evaluation
from .correlations.correlation import Correlation
from .correlations.independence import Independence
from .distributions import Normal
from .families import Family
from .scale import ScaleModel
from .scaled import Scaled
from .structure import Structure

#: Newton's steps are taken on trust once they promise to lower the deviance by less than this.
_NEAR = 1.0
#: A smaller gain than this may be lost in rounding, and is of no statistical account.
_ROUNDING = 1e-5


class Gaussian(Contract):
    """``Y ~ N(η, scale · R)``. ``aux`` is the log scale, then the structure's free parameters."""

    orthogonal = True

    def __init__(self, structure: Structure, scale_terms: tuple[str, ...] = ()) -> None:
        self.structure = Scaled(structure, ScaleModel(scale_terms)) if scale_terms else structure
        self.family = Family("Gaussian")
        self.independent = isinstance(self.structure, Independence)
        self._mixed = not isinstance(structure, Correlation)
        self._correlated = not isinstance(structure, Independence)

    @property
    def allows_for_dropout(self) -> bool:
        return self._correlated

    def prepare(self, population: Rows, n_linear: int) -> Self:
        prepared = copy.copy(self)
        structure = self.structure
        if isinstance(structure, Correlation) and _repeats_responses(population):
            # The correlation is 1, and a bound short of it gives the fit to the distinct responses.
            structure = structure.as_released()
        prepared.structure = structure.prepare(population)
        return prepared

    def _params(self, aux: Array) -> Array:
        return self.structure.constrain(aux[1:])

    def scale(self, aux: Array) -> float:
        return float(np.exp(aux[0]))

    def start_aux(self, rows: Rows, eta: Array) -> Array:
        return np.append(0.0, self.structure.start(rows, rows.y - eta))

    def off_boundary(self, aux: Array, evaluation: Evaluation | None = None) -> Array:
        return np.append(aux[0], self.structure.off_boundary(aux[1:]))

    def update_aux(self, rows: Rows, eta: Array, aux: Array) -> Array:
        """Newton's method on the likelihood with the scale profiled out."""
        structure, resid = self.structure, rows.y - eta
        derivatives = structure.derivatives(rows, resid)
        n_rows = rows.cluster_weights @ rows.clusters.sizes
        free, step = aux[1:], np.zeros(len(aux) - 1)
        lowest = gain = np.inf

        def profiled(logdet: float, quadratic: float) -> float:
            return logdet + n_rows * np.log(quadratic)

        for iteration in range(100):
            if _NEAR < gain < np.inf:
                # Far from the maximum many steps overshoot, and derivatives cost more than values.
                total = structure.total_deviance(rows, resid)
                for _ in range(30):
                    if profiled(*total(structure.constrain(free + step))) <= lowest:
                        break
                    step = step / 2
            (logdet, quadratic), gradient, hessian = derivatives(free + step)
            deviance = profiled(logdet, quadratic)
            if not deviance <= lowest + 1e-10 * n_rows or not np.isfinite(hessian).all():
                if lowest == np.inf:
                    return np.full_like(aux, np.nan)
                if gain > _NEAR or gain < _ROUNDING:
                    break
                step, gain = step / 2, 2 * _NEAR
                continue
            free, lowest, log_scale = free + step, deviance, np.log(quadratic / n_rows)
            if iteration % 4 == 3 and structure.boundary(rows, structure.constrain(free)):
                break
            d_logdet, d_log = gradient[:, 0], gradient[:, 1] / quadratic
            curvature = hessian[..., 1] / quadratic - np.outer(d_log, d_log)
            curvature = positive_definite(hessian[..., 0] + n_rows * curvature)
            slope = d_logdet + n_rows * d_log
            step = -inverse(curvature) @ slope
            before, gain, largest = gain, -slope @ step, structure.step_length(free, step)
            # Rounding in the derivatives can put a floor under the gain.
            if gain < 1e-9 or before <= gain < _ROUNDING:
                # On a boundary the likelihood is flat, and a long step would be noise.
                last = step if largest < 1e-3 else 0 * step
                return np.append(log_scale + d_log @ last, free + last)
            step /= max(largest, 1)
        return np.append(log_scale, free)

    def evaluate(self, rows: Rows, eta: Array, aux: Array, memo: Any = None) -> Evaluation:
        resid, scale, params = rows.y - eta, self.scale(aux), self._params(aux)
        information = self.structure.precision(rows, params).scaled(scale**-0.5)
        logdet, quadratic = self.structure.deviance(rows, resid)(params)
        sizes = rows.clusters.sizes
        loglike = -(sizes * np.log(2 * np.pi * scale) + logdet + quadratic / scale) / 2

        def aux_terms() -> AuxTerms:
            gradient = self.structure.gradients(rows, rows.y - eta, aux[1:])
            hessian = self.structure.derivatives(rows, rows.y - eta)(aux[1:])[2]
            score = np.vstack([quadratic / scale - sizes, -gradient[:, 0] - gradient[:, 1] / scale])
            total = np.empty((len(aux), len(aux)))
            edge = np.vstack([quadratic, -gradient[:, 1]]) @ rows.cluster_weights
            total[0] = total[:, 0] = edge / scale
            total[1:, 1:] = hessian[..., 0] + hessian[..., 1] / scale
            return AuxTerms(score / 2, total / 2)

        return Evaluation(loglike, information @ resid, information, aux_terms)

    def debias(self, rows: Rows, eta: Array, aux: Array, shift: Array, excess: float) -> Array:
        resid = before = rows.y - eta
        if isinstance(self.structure, Scaled):
            # Leverage may fall on rows of one spread, so every parameter is estimated again.
            with np.errstate(all="ignore"):
                corrected = self.update_aux(rows, eta - shift, self.off_boundary(aux))
            if np.isfinite(corrected).all():
                aux, before = corrected, resid + shift
        ratio = rows.total((resid + shift) ** 2 - excess) / rows.total(before**2)
        return np.append(aux[0] + np.log(max(ratio, 0.8)), aux[1:])

    def report(self, aux: Array) -> dict[str, float]:
        scale = self.scale(aux)
        return {"scale": scale, **self.structure.report(self._params(aux), scale)}

    def describe(self) -> dict[str, str]:
        model = "Linear mixed" if self._mixed else "Gaussian"
        return {"Model": model, "Family": str(self.family), "Dependence": self.structure.name}

    def notes(self, aux: Array) -> list[str]:
        return self.structure.notes(self._params(aux))

    def boundary(self, rows: Rows, eta: Array, aux: Array) -> str | None:
        return self.structure.boundary(rows, self._params(aux))

    def regularised(self) -> Self | None:
        if (structure := self.structure.regularised()) is None:
            return None
        regularised = copy.copy(self)
        regularised.structure, regularised.is_regularised = structure, True
        return regularised

    def check_fit(self, rows: Rows, eta: Array, aux: Array) -> None:
        if caution := self.structure.caution(rows):
            warn(caution)
        if not self.independent and _repeats_responses(rows):
            group = "cluster" if rows.subgroups is None else "subgroup"
            warn(
                f"The response never varies within a {group}, so its correlation is at the limit "
                f"and the log-likelihood means nothing. Keep one row for each {group}."
            )

    def marginal_aux(self, aux: Array) -> range:
        return range(1 + self.structure.n_marginal(len(aux) - 1))

    def marginal(self, rows: Rows, eta: Array, aux: Array) -> Normal:
        return Normal(eta, self.scale(aux) * self.structure.variance(rows, self._params(aux)))

    def conditional_law(self, rows: Rows, eta: Array, aux: Array, given: Array) -> Normal:
        resid = np.where(given, rows.y - eta, 0)
        mean, variance = self.structure.conditional(rows, resid, self._params(aux), given)
        return Normal(eta + mean, self.scale(aux) * np.where(given, 1, variance))

    def through_given(
        self, rows: Rows, aux: Array, given: Array
    ) -> Callable[[Array], Array] | None:
        """``Aᵀz = R_gg⁻¹ (Rz)_g``, for the given rows g."""
        if rows.clusters.largest > _limits.DENSE_CLUSTER or not given.any():
            return None
        params = self._params(aux)
        precision = self.structure.precision(rows.where(given)[0], params)

        def transposed(values: Array) -> Array:
            product = np.zeros(len(rows))
            product[given] = precision @ self.structure.product(rows, params, values)[given]
            return product

        return transposed

    def all_beyond(self, rows: Rows, eta: Array, aux: Array, c: float, above: bool) -> Array:
        _limits.enforce(
            rows.clusters.largest,
            _limits.DENSE_CLUSTER,
            "For a joint probability the largest cluster's size",
            "Summarise rows instead, with fn.survival or fn.cdf.",
        )
        limits = (eta - c if above else c - eta) / np.sqrt(self.scale(aux))
        chance = np.empty(rows.clusters.n)
        for members, index in rows.clusters.by_size:
            for part in np.array_split(np.arange(len(members)), 1 + index.size // 2000):
                covariance = self.structure.blocks(rows, index[part], self._params(aux))
                chance[members[part]] = _orthant(limits[index[part]], covariance)
        return chance

    def simulate(self, rows: Rows, eta: Array, aux: Array, rng: np.random.Generator) -> Array:
        return eta + np.sqrt(self.scale(aux)) * self.structure.sample(rows, self._params(aux), rng)

    def random_effects(self, rows: Rows, eta: Array, aux: Array) -> dict[str, Array]:
        if self._mixed:
            return self.structure.predict(rows, rows.y - eta, self._params(aux))
        return super().random_effects(rows, eta, aux)


def _repeats_responses(rows: Rows) -> bool:
    """Whether the innermost groups have several responses, and each has but one value."""
    seen = ~np.isnan(rows.y)
    together = np.diff(rows.clusters.codes[seen]) == 0
    if rows.subgroups is not None:
        together &= np.diff(rows.subgroups[seen]) == 0
    return bool(together.any() and not np.diff(rows.y[seen])[together].any())


@cache
def _uniform_points(dimension: int) -> Array:
    return qmc.Sobol(dimension, scramble=False).random_base2(8) + 2.0**-9


def _orthant(limits: Array, covariance: Array) -> Array:
    """pr(every X ≤ its limit) for centred normal X, by conditioning on one X at a time.

    The points are fixed, which keeps the result smooth in the limits and the covariance.
    """
    try:
        root, points = np.linalg.cholesky(covariance), _uniform_points(limits.shape[1])
    except np.linalg.LinAlgError:
        raise InputError(
            "The fitted correlation is too nearly singular for a joint probability. Fit again "
            "with cov_struct='exchangeable' or 'ar1'."
        ) from None
    draws = np.zeros((*limits.shape, len(points)))
    chance = np.ones((len(limits), len(points)))
    for j in range(limits.shape[1]):
        room = limits[:, j, None] - (root[:, j, None, :j] @ draws[:, :j])[:, 0]
        inside = special.ndtr(room / root[:, j, j, None])
        chance *= inside
        draws[:, j] = special.ndtri(np.maximum(inside * points[:, j], 1e-300))
    return chance.mean(1)

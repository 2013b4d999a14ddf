"""Any structure, with errors whose standard deviation differs from row to row."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from .._numeric import Array, jacobian
from .._rows import Rows
from .information import Information
from .scale import ScaleModel
from .structure import Deviance, Structure

_STEP = 1e-5


class Scaled(Structure):
    """``R = D R₀ D``, with the rows' relative standard deviations on the diagonal of D.

    Random effects enter ``R₀`` through ``D⁻¹Z``, so D scales the errors and leaves the effects
    alone. The parameters are the scale model's, and then those of ``R₀``.
    """

    def __init__(self, inner: Structure, model: ScaleModel) -> None:
        self.inner, self.model, self.name = inner, model, inner.name

    def prepare(self, population: Rows) -> Self:
        return type(self)(self.inner.prepare(population), self.model.prepare(population))

    def _split(self, params: Array) -> tuple[Array, Array]:
        return params[: len(self.model)], params[len(self.model) :]

    def _standardised(self, rows: Rows, params: Array) -> tuple[Rows, Array, Array]:
        """The rows as ``R₀`` sees them, the diagonal of D, and the parameters of ``R₀``."""
        coef, rest = self._split(params)
        sd = self.model.sd(rows, coef)
        return rows if rows.re_exog is None else replace(rows, re_exog=rows.re_exog / sd), sd, rest

    def start(self, rows: Rows, resid: Array) -> Array:
        # The floor keeps a row that is fitted exactly from starting with no variance.
        coef = self.model.regress(rows, resid**2 + 1e-4 * np.mean(resid**2))
        scaled, sd, _ = self._standardised(rows, coef)
        return np.append(coef, self.inner.start(scaled, resid / sd))

    def constrain(self, free: Array) -> Array:
        coef, rest = self._split(free)
        return np.append(coef, self.inner.constrain(rest))

    def off_boundary(self, free: Array) -> Array:
        coef, rest = self._split(free)
        return np.append(coef, self.inner.off_boundary(rest))

    def step_length(self, free: Array, step: Array) -> float:
        own, rest = self._split(step)
        return max(np.abs(own).max(), self.inner.step_length(self._split(free)[1], rest))

    def report(self, params: Array, scale: float) -> dict[str, float]:
        coef, rest = self._split(params)
        return self.model.report(coef, scale) | self.inner.report(rest, scale)

    def notes(self, params: Array) -> list[str]:
        return self.model.notes() + self.inner.notes(self._split(params)[1])

    def boundary(self, rows: Rows, params: Array) -> str | None:
        coef, rest = self._split(params)
        # Beside random effects an error's variance may be zero, and the likelihood stay bounded.
        if rows.re_exog is not None and np.min(self.variance(rows, params)) > 1e-9:
            return self.inner.boundary(rows, rest)
        return self.model.boundary(rows, coef) or self.inner.boundary(rows, rest)

    def caution(self, rows: Rows) -> str | None:
        return self.inner.caution(rows)

    def regularised(self) -> Self | None:
        inner = self.inner.regularised()
        return None if inner is None else type(self)(inner, self.model)

    def n_marginal(self, n_params: int) -> int:
        return len(self.model) + self.inner.n_marginal(n_params - len(self.model))

    def variance(self, rows: Rows, params: Array) -> Array:
        coef, rest = self._split(params)
        return self.model.sd(rows, coef) ** 2 + (self.inner.variance(rows, rest) - 1)

    def precision(self, rows: Rows, params: Array) -> Information:
        scaled, sd, rest = self._standardised(rows, params)
        return self.inner.precision(scaled, rest).scaled(1 / sd)

    def deviance(self, rows: Rows, resid: Array) -> Deviance:
        def at(params: Array) -> Array:
            scaled, sd, rest = self._standardised(rows, params)
            logdet, quadratic = self.inner.deviance(scaled, resid / sd)(rest)
            return np.stack([logdet + 2 * rows.clusters.sum(np.log(sd)), quadratic])

        return at

    def total_deviance(self, rows: Rows, resid: Array) -> Deviance:
        def at(params: Array) -> Array:
            scaled, sd, rest = self._standardised(rows, params)
            total = self.inner.total_deviance(scaled, resid / sd)(rest)
            return total + np.array([2 * rows.total(np.log(sd)), 0])

        return at

    def derivatives(self, rows: Rows, resid: Array) -> Callable[[Array], tuple[Array, ...]]:
        """The scale model's rows of the Hessian are differences of `gradients`."""
        k, weights = len(self.model), rows.cluster_weights

        def at(free: Array) -> tuple[Array, ...]:
            scaled, sd, rest = self._standardised(rows, free)
            value, slopes, inner = self.inner.derivatives(scaled, resid / sd)(rest)
            gradient = self.gradients(rows, resid, free) @ weights
            hessian = np.empty((len(free), len(free), 2))
            for j, move in enumerate(_STEP * np.eye(k, len(free))):
                hessian[j] = (self.gradients(rows, resid, free + move) @ weights - gradient) / _STEP
            hessian[k:, :k], hessian[k:, k:] = hessian[:k, k:].swapaxes(0, 1), inner
            gradient[k:] = slopes  # with any penalty, which belongs to no cluster
            value = value + np.array([2 * rows.total(np.log(sd)), 0])
            return value, gradient, (hessian + hessian.swapaxes(0, 1)) / 2

        return at

    def gradients(self, rows: Rows, resid: Array, free: Array) -> Array:
        scaled, sd, rest = self._standardised(rows, free)
        unit, params = resid / sd, self.inner.constrain(rest)
        slopes = self.inner.error_slopes(scaled, unit, params)
        if slopes is None:
            deviance, coef = self.deviance(rows, resid), self._split(free)[0]
            own = jacobian(lambda at: deviance(np.append(at, params)), coef, 10 * _STEP).T
        else:
            own = np.array([rows.clusters.sum(slopes * v) for v in self.model.columns(rows)])
        own = own.reshape(len(self.model), 2, rows.clusters.n)
        return np.concatenate([own, self.inner.gradients(scaled, unit, rest)])

    def blocks(self, rows: Rows, index: Array, params: Array) -> Array:
        scaled, sd, rest = self._standardised(rows, params)
        return sd[index][:, :, None] * self.inner.blocks(scaled, index, rest) * sd[index][:, None]

    def conditional(
        self, rows: Rows, resid: Array, params: Array, given: Array
    ) -> tuple[Array, Array]:
        scaled, sd, rest = self._standardised(rows, params)
        mean, variance = self.inner.conditional(scaled, resid / sd, rest, given)
        return sd * mean, sd**2 * variance

    def predict(self, rows: Rows, resid: Array, params: Array) -> Any:
        scaled, sd, rest = self._standardised(rows, params)
        return self.inner.predict(scaled, resid / sd, rest)

    def sample(self, rows: Rows, params: Array, rng: np.random.Generator) -> Array:
        scaled, sd, rest = self._standardised(rows, params)
        return sd * self.inner.sample(scaled, rest, rng)

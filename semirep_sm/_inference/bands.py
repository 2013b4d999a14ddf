"""Confidence bands for curves, and intervals for predictions.

A well-chosen curve's bias is as large as its noise, and far larger at a sharp bend or an edge. So a
half-width is ``√((t·se)² + (z·allowance)²)``. The first term is what a coefficient gets. The
allowance comes from a reference fit with much less bias: the variance that it adds, and its squared
distance from the estimate.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._fitting.alternatives import reference_fit
from .._numeric import Array, standard_errors
from .._rows import Rows
from .._smoothing.grid import Grid, interpolation
from .._threads import single_threaded
from .inference import Inference
from .intervals import critical_values


def half_widths(se: Array, df: Array, allowance: Array, alpha: float) -> Array:
    return np.hypot(se * critical_values(alpha, df), allowance * critical_values(alpha, np.inf))


@dataclass(frozen=True, eq=False)
class Bands:
    inference: Inference

    @cached_property
    def _reference(self) -> tuple[Array, Array] | None:
        return reference_fit(self.inference.fit)

    @property
    def _allows_for_few(self) -> bool:
        return self.inference.is_robust and self.inference.fit.options.small_sample

    def _model_variances(self, gradient: Array, bread: Array) -> Array:
        """If the likelihood is right. They vary smoothly along a curve, as robust ones do not."""
        meat = self.inference.fit.expected_meat[: bread.shape[1], : bread.shape[1]]
        return standard_errors(gradient @ bread[: gradient.shape[1]], meat) ** 2

    def _df(self, gradient: Array) -> Array:
        inference = self.inference
        df = inference.degrees_of_freedom(gradient) if self._allows_for_few else inference.df
        return np.broadcast_to(df, len(gradient))

    def _allowance(self, j: int, z: Array) -> Array:
        """For curve ``j``, found at its knots and interpolated."""
        fit = self.inference.fit
        if self._reference is None:
            return np.zeros(len(z))
        (step, bread), grid = self._reference, fit.basis.grids[j]
        matrix = fit.basis.to_curve(j, grid.knots)
        variance = self.inference.covariance.errors(matrix) ** 2
        own, other = (self._model_variances(matrix, b) + 1e-300 for b in (fit.bread, bread))
        dispersion = grid.shares @ (variance / own)
        # The two fits cross here and there by chance, which says nothing of the bias there.
        distance = _local_mean(
            grid, fit.bandwidths[j], (matrix @ step[: len(fit.coef)]) ** 2 / other
        )
        squared = dispersion * np.maximum(other - own, 0) + distance * other
        if self._allows_for_few:
            # A lone point's residual is near zero, and so is a robust variance that rests on it.
            squared += np.maximum(dispersion * own - variance, 0) * self._loneliness(j, matrix)
        z, at_knots = grid.wrap(z), np.sqrt(squared)
        return np.maximum(
            interpolation(grid.knots, z) @ at_knots, np.interp(z, grid.knots, at_knots)
        )

    def _loneliness(self, j: int, gradient: Array) -> Array:
        """``Σv²``, for the units' shares v in each estimate's variance: 1 if one has it all."""
        fit = self.inference.fit
        grid, block = fit.basis.grids[j], fit.basis.blocks[j]
        parts = fit.mass(j) * (gradient @ fit.bread[: len(fit.coef), block]) ** 2
        parts /= parts.sum(1, keepdims=True) + 1e-300
        return parts**2 @ (1 / np.maximum(grid.shares * grid.n_units, 1))

    @single_threaded()
    def curve(self, j: int, z: Array, alpha: float, simultaneous: bool = True) -> pd.DataFrame:
        """Curve ``j`` at ``z``, with its standard error and bands."""
        fit, covariance, df = self.inference.fit, self.inference.covariance, self.inference.df
        matrix = fit.basis.to_curve(j, z)
        estimate, se = matrix @ fit.coef, covariance.errors(matrix)
        half = half_widths(se, self._df(matrix), self._allowance(j, z), alpha)
        columns = {
            "estimate": estimate,
            "se": se,
            "lower": estimate - half,
            "upper": estimate + half,
        }
        if simultaneous:
            along = fit.basis.to_curve(j, fit.basis.knots[j])
            half *= critical_values(alpha, df, covariance.of(along).positive()) / critical_values(
                alpha, df
            )
            columns |= {
                "lower_simultaneous": estimate - half,
                "upper_simultaneous": estimate + half,
            }
        return pd.DataFrame(columns)

    @cached_property
    def _to_mean(self) -> Array:
        """From the coefficients to the mean of the predictor."""
        fit = self.inference.fit
        return fit.matrix.collect(fit.rows.row_weights / fit.rows.row_weights.sum())

    @single_threaded()
    def prediction_allowance(self, rows: Rows) -> Array:
        """That of each row's curves, and of the level that they are centred about."""
        if self._reference is None:
            return np.zeros(len(rows))
        squared = (self._to_mean @ self._reference[0][: len(self._to_mean)]) ** 2
        for j, (z, by) in enumerate(zip(rows.z, rows.by)):
            squared = squared + (self._allowance(j, z) * (1 if by is None else by)) ** 2
        return np.sqrt(squared)

    @single_threaded()
    def prediction_df(self, rows: Rows) -> Array:
        """Finding each row's own degrees of freedom would cost rows squared.

        A prediction is the sum of the mean predictor, of each column's part about its mean, and of
        each curve. It takes the harmonic mean of their degrees of freedom, weighted by variance.
        """
        fit, basis = self.inference.fit, self.inference.fit.basis
        if not self._allows_for_few or self.inference.effective_clusters is None:
            return np.full(len(rows), self.inference.df)

        def terms(gradient: Array) -> Array:
            variance = self._model_variances(gradient, fit.bread)
            return np.column_stack([variance, variance / self._df(gradient)])

        total = terms(self._to_mean[None]).repeat(len(rows), axis=0)
        means = np.average(fit.rows.exog, axis=1, weights=fit.rows.row_weights)
        total += ((rows.exog - means[:, None]) ** 2).T @ terms(basis.to_params)
        for j, (knots, z, by) in enumerate(zip(basis.knots, rows.z, rows.by)):
            at_rows = interpolation(knots, np.clip(z, knots[0], knots[-1]))
            part = at_rows @ terms(basis.to_curve(j, knots))
            total += part if by is None else part * by[:, None] ** 2
        return np.clip(total[:, 0] / (total[:, 1] + 1e-300), 1, self.inference.df)


def _local_mean(grid: Grid, bandwidth: float, values: Array) -> Array:
    """Over the rows within about half a bandwidth of each knot, or further where they are few."""
    reach = grid.filled_half_widths(min(bandwidth, grid.rule_of_thumb) * np.sqrt(5), 0.5)
    weights = np.exp(-10 * (grid.offsets / reach[:, None]) ** 2) * (grid.shares + 1e-12)
    return weights @ values / weights.sum(1)

"""Confidence bands for curves, and intervals for predictions.

A well-chosen curve's bias is about as large as its noise. So a half-width is
``t·√(se² + allowance²)``, where the `Allowance` is the root mean squared bias. The band covers on
average over Z: less at a sharp bend, and more where the curve is straight.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._fitting.matrix import ModelMatrix
from .._numeric import Array, row_blocks, standard_errors
from .._rows import Rows
from .._threads import single_threaded
from .inference import Inference
from .intervals import critical_values, df_with_bias

#: A simultaneous band must hold at the sharpest bend too, so it takes the squared bias to be this
#: many times its mean. With 1, a spline's covered about 90% of curves that rise steeply at an edge.
_SHARPEST_BEND = 2.0


@dataclass(frozen=True, eq=False)
class Bands:
    inference: Inference

    @property
    def _allows_for_few(self) -> bool:
        return self.inference.is_robust and self.inference.fit.options.small_sample

    def _model_variances(self, gradient: Array) -> Array:
        """If the likelihood is right. They vary smoothly along a curve, as robust ones do not."""
        fit = self.inference.fit
        return standard_errors(gradient @ fit.bread[: gradient.shape[1]], fit.expected_meat) ** 2

    def _df(self, gradient: Array) -> Array:
        inference = self.inference
        df = inference.degrees_of_freedom(gradient) if self._allows_for_few else inference.df
        return np.broadcast_to(df, len(gradient))

    def half_widths(self, variance: Array, df: Array, squared_bias: Array, alpha: float) -> Array:
        """For estimates whose sampling ``variance`` has these degrees of freedom."""
        df = df_with_bias(df, variance, squared_bias, self.inference.df)
        return critical_values(alpha, df) * np.sqrt(variance + squared_bias)

    def places(self, j: int) -> Array:
        """Enough values of Z to draw curve ``j`` and its band: the knots, and some in each gap."""
        gaps = self.inference.allowance.gaps.get(j)
        return self.inference.fit.basis.grids[j].points if gaps is None else gaps.places

    def _bias_root(self, j: int, z: Array, matrix: Array) -> Array:
        """For curve ``j`` at ``z``, which is ``matrix`` times the coefficients."""
        basis, allowance = self.inference.fit.basis, self.inference.allowance
        root = matrix @ allowance.root
        if basis.layout.centred[j]:  # as the estimate is, so the true curve is centred
            root -= basis.grids[j].shares @ allowance.root[basis.blocks[j]]
        parts = [root]
        for k, gaps in allowance.gaps.items():
            # Beside s(z, by=x), the s(z) that is reported holds a multiple of that curve too.
            if k == j or matrix[:, basis.blocks[k]].any():
                multiple = 1.0 if k == j else matrix[0, basis.blocks[k]].sum()
                parts.append(multiple * gaps.at(z).toarray())
        return np.hstack(parts)

    @single_threaded()
    def curve(self, j: int, z: Array, alpha: float, simultaneous: bool = True) -> pd.DataFrame:
        """Curve ``j`` at ``z``, with its standard error and bands."""
        fit, covariance = self.inference.fit, self.inference.covariance
        matrix = fit.basis.to_curve(j, z)
        estimate, se, df = matrix @ fit.coef, covariance.errors(matrix), self._df(matrix)
        squared_bias = np.sum(self._bias_root(j, z, matrix) ** 2, axis=1)
        half = self.half_widths(se**2, df, squared_bias, alpha)
        columns = {
            "estimate": estimate,
            "se": se,
            "lower": estimate - half,
            "upper": estimate + half,
        }
        if simultaneous:
            wider = self.half_widths(se**2, df, _SHARPEST_BEND * squared_bias, alpha)
            half = np.maximum(half, wider) * self._for_all_at_once(j, alpha)
            columns |= {
                "lower_simultaneous": estimate - half,
                "upper_simultaneous": estimate + half,
            }
        return pd.DataFrame(columns)

    def _for_all_at_once(self, j: int, alpha: float) -> Array:
        """The critical value for the largest error along curve ``j``, over that for one error."""
        inference, z = self.inference, self.places(j)
        along = inference.fit.basis.to_curve(j, z)
        root = self._bias_root(j, z, along)
        cov = inference.covariance.of(along).positive() + _SHARPEST_BEND * root @ root.T
        return critical_values(alpha, inference.df, cov) / critical_values(alpha, inference.df)

    @cached_property
    def _to_mean(self) -> Array:
        """From the coefficients to the mean of the predictor."""
        fit = self.inference.fit
        return fit.matrix.collect(fit.rows.row_weights / fit.rows.row_weights.sum())

    @single_threaded()
    def prediction_bias(self, matrix: ModelMatrix) -> Array:
        """The mean squared bias of each row's linear predictor."""
        allowance, rows = self.inference.allowance, matrix.rows
        explicit, squared = matrix.explicit(), np.empty(len(rows))
        for part in row_blocks(len(rows), allowance.root.shape[1] + 1):
            squared[part] = np.sum((explicit[part] @ allowance.root) ** 2, axis=1)
        for j, gaps in allowance.gaps.items():
            by, shift = rows.by[j], self.inference.fit.basis.by_shift.get(j, 0)
            own = np.ravel(gaps.at(rows.z[j]).power(2).sum(1))
            squared += own if by is None else own * (by - shift) ** 2
        return squared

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
            variance = self._model_variances(gradient)
            return np.column_stack([variance, variance / self._df(gradient)])

        total = terms(self._to_mean[None]).repeat(len(rows), axis=0)
        means = np.average(fit.rows.exog, axis=1, weights=fit.rows.row_weights)
        total += ((rows.exog - means[:, None]) ** 2).T @ terms(basis.to_params)
        for j, (space, z, by) in enumerate(zip(basis.grids, rows.z, rows.by)):
            part = space.from_points(z, terms(basis.to_curve(j, space.points)))
            total += part if by is None else part * by[:, None] ** 2
        return np.clip(total[:, 0] / (total[:, 1] + 1e-300), 1, self.inference.df)

"""Predictions and curves, with their intervals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._errors import check_fraction, checked_call
from .._fitting.fit import Fit
from .._numeric import Array
from .._rows import Rows
from .._summaries.differences import slope_by_row, slopes_in_aux
from .._summaries.uncertainty import critical_values

_CHUNK_VALUES = 5_000_000


def curve_frame(fit: Fit, j: int, z: Array, alpha: float) -> pd.DataFrame:
    """A cross-validated curve's bias is as large as its noise, so the bands allow for both."""
    matrix = fit.basis.to_curve(j, z)
    loadings = matrix @ fit.coef_cov
    estimate, variance = matrix @ fit.coef, np.maximum(np.sum(loadings * matrix, axis=1), 0)
    error = np.sqrt(variance + (matrix @ fit.smoothing_bias) ** 2)
    knots = fit.basis.to_curve(j, fit.basis.knots[j])
    pointwise = error * critical_values(alpha, fit.df)
    band = error * critical_values(alpha, fit.df, knots @ fit.coef_cov @ knots.T)
    return pd.DataFrame(
        {
            "estimate": estimate,
            "se": np.sqrt(variance),
            "lower": estimate - pointwise,
            "upper": estimate + pointwise,
            "lower_simultaneous": estimate - band,
            "upper_simultaneous": estimate + band,
        }
    )


@dataclass(frozen=True, eq=False)
class Prediction:
    """Predicted means and their errors, as `get_prediction` returns them."""

    _fit: Fit
    _rows: Rows
    _linear: bool
    _places: Array  #: of each row in the output
    _index: pd.Index

    def _series(self, values: Array) -> pd.Series:
        full = np.full(len(self._index), np.nan)
        full[self._places] = values
        return pd.Series(full, self._index)

    @cached_property
    def _eta(self) -> Array:
        return self._fit.basis.matrix(self._rows).eta(self._fit.coef)

    def _mean(self, eta: Array, aux: Array) -> Array:
        return eta if self._linear else self._fit.likelihood.marginal(self._rows, eta, aux).mean()

    @cached_property
    def _errors(self) -> tuple[Array, Array, Array]:
        """The mean's slope in the predictor, its standard error, and the predictor's bias."""
        fit, eta, size = self._fit, self._eta, len(self._fit.coef)
        slope = slope_by_row(lambda move: self._mean(eta + move, fit.aux), fit)
        which = fit.likelihood.marginal_aux(fit.aux)
        in_aux = np.reshape(
            list(slopes_in_aux(lambda a: self._mean(eta, a), fit, which).values()), (-1, len(eta))
        ).T
        used = np.r_[0:size, size + np.array(which, dtype=int)]
        matrix, cov = fit.basis.matrix(self._rows).explicit(), fit.cov[np.ix_(used, used)]
        variance, length = np.empty(len(eta)), max(_CHUNK_VALUES // len(used), 1)
        for start in range(0, len(eta), length):
            part = slice(start, start + length)
            gradient = np.hstack([matrix[part].toarray() * slope[part, None], in_aux[part]])
            variance[part] = np.sum(gradient @ cov * gradient, axis=1)
        return slope, np.sqrt(np.maximum(variance, 0)), matrix @ fit.smoothing_bias

    @property
    def predicted_mean(self) -> pd.Series:
        """The predictions; NaN for a row that lacks a covariate."""
        return self._series(self._mean(self._eta, self._fit.aux))

    @property
    def se_mean(self) -> pd.Series:
        """Their standard errors, which include those of any variance parameters."""
        return self._series(self._errors[1])

    @checked_call
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for the means, formed on the predictor's scale and allowing for smoothing bias."""
        slope, se, bias = self._errors
        error = np.hypot(se / np.maximum(np.abs(slope), 1e-300), bias)
        half = error * critical_values(check_fraction("alpha", alpha), self._fit.df)
        ends = np.sort(
            [self._mean(self._eta + side * half, self._fit.aux) for side in (-1, 1)], axis=0
        )
        return pd.DataFrame(
            {0: self._series(ends[0]).to_numpy(), 1: self._series(ends[1]).to_numpy()}, self._index
        )

    @checked_call
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Columns ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``."""
        frame = self.conf_int(alpha).set_axis(["mean_ci_lower", "mean_ci_upper"], axis=1)
        frame.insert(0, "mean", self.predicted_mean.to_numpy())
        frame.insert(1, "mean_se", self.se_mean.to_numpy())
        return frame

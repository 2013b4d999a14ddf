"""Predictions, with their intervals."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from .._design.data.columns import as_frame
from .._design.design import Design
from .._errors import check_fraction, checked_call
from .._fitting.fit import Fit
from .._fitting.matrix import ModelMatrix
from .._functionals.differences import slope_by_row, slopes_in_aux
from .._functionals.domain import check_means
from .._inference.bands import Bands
from .._inference.inference import Inference
from .._numeric import Array
from .._rows import Rows

_CHUNK_VALUES = 5_000_000
#: The arrays of rows × columns that are held at once: the formula's, the fit's, and one to work in.
_MATRICES = 3


def read_newdata(design: Design, newdata: Any) -> pd.DataFrame:
    """The rows to predict for, if there is the memory for their columns."""
    frame, width = as_frame(newdata, "newdata"), len(design.layout.columns)
    what = f"Predicting {len(frame):,} rows with {width:,} columns"
    _limits.require_memory(_MATRICES * len(frame) * width, what, "Give newdata in parts.")
    return frame


@dataclass(frozen=True, eq=False)
class Prediction:
    """Predicted means and their errors, as `get_prediction` returns them."""

    _inference: Inference
    _rows: Rows
    _linear: bool
    _places: Array  #: of each row in the output
    _index: pd.Index

    @property
    def _fit(self) -> Fit:
        return self._inference.fit

    def _series(self, values: Array) -> pd.Series:
        full = np.full(len(self._index), np.nan)
        full[self._places] = values
        return pd.Series(full, self._index)

    def _matrix(self) -> ModelMatrix:
        fit = self._fit
        return fit.matrix if self._rows is fit.rows else fit.basis.matrix(self._rows)

    @cached_property
    def _eta(self) -> Array:
        eta = self._matrix().eta(self._fit.coef)
        if not self._linear:
            check_means(self._fit, eta)
        return eta

    def _mean(self, eta: Array, aux: Array) -> Array:
        return eta if self._linear else self._fit.likelihood.marginal(self._rows, eta, aux).mean()

    @cached_property
    def _slope(self) -> Array:
        return slope_by_row(lambda move: self._mean(self._eta + move, self._fit.aux), self._fit)

    @cached_property
    def _se(self) -> Array:
        fit, eta, size = self._fit, self._eta, len(self._fit.coef)
        in_aux = slopes_in_aux(partial(self._mean, eta), fit, fit.likelihood.marginal_aux(fit.aux))
        used = [*range(size), *(size + j for j in in_aux)]
        covariance = self._inference.covariance.of(np.eye(len(fit.bread))[used])
        matrix = self._matrix().explicit()
        se, length = np.empty(len(eta)), max(_CHUNK_VALUES // len(used), 1)
        for start in range(0, len(eta), length):
            part = slice(start, start + length)
            in_coef = matrix[part].toarray() * self._slope[part, None]
            gradients = np.column_stack([in_coef, *(column[part] for column in in_aux.values())])
            se[part] = covariance.errors(gradients)
        return se

    @cached_property
    def _df_and_bias(self) -> tuple[Array, Array]:
        bands = Bands(self._inference)
        return bands.prediction_df(self._rows), bands.prediction_bias(self._matrix())

    @property
    def predicted_mean(self) -> pd.Series:
        """The predictions; NaN for a row that lacks a covariate."""
        return self._series(self._mean(self._eta, self._fit.aux))

    @property
    def se_mean(self) -> pd.Series:
        """Their sampling errors, with those of any variance parameters but no smoothing bias."""
        return self._series(self._se)

    # statsmodels' other names for the two.
    predicted, se = predicted_mean, se_mean

    @checked_call
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for the means, formed on the predictor's scale and allowing for its bias."""
        se = self._se / np.maximum(np.abs(self._slope), 1e-300)
        alpha = check_fraction("alpha", alpha)
        half = Bands(self._inference).half_widths(se**2, *self._df_and_bias, alpha)
        limits = np.sort([self._limit(-half), self._limit(half)], axis=0)
        return pd.DataFrame(np.transpose([self._series(limit) for limit in limits]), self._index)

    def _limit(self, move: Array) -> Array:
        """The mean after a move of the predictor; the end of its range if the link runs out."""
        family, aux = self._fit.likelihood.family, self._fit.aux
        with np.errstate(all="ignore"):
            limit = self._mean(self._eta + move, aux)
        if self._linear or family is None or family.allows(self._eta + move).all():
            return limit
        rising = family.mean(self._eta + 1e-6 * move) > family.mean(self._eta)
        return np.where(family.allows(self._eta + move), limit, np.take(family.mean_range, rising))

    @checked_call
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Columns ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``."""
        frame = self.conf_int(alpha).set_axis(["mean_ci_lower", "mean_ci_upper"], axis=1)
        frame.insert(0, "mean", self.predicted_mean.to_numpy())
        frame.insert(1, "mean_se", self.se_mean.to_numpy())
        return frame

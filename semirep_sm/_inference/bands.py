"""Confidence bands for curves."""

import numpy as np
import pandas as pd

from .._numeric import Array, standard_errors
from .inference import Inference
from .intervals import critical_values


def curve_frame(inference: Inference, j: int, z: Array, alpha: float) -> pd.DataFrame:
    """A cross-validated curve's bias is as large as its noise, so the bands allow for both."""
    fit = inference.fit
    matrix, knots = (fit.basis.to_curve(j, at) for at in (z, fit.basis.knots[j]))
    estimate, debiased = matrix @ fit.coef, inference.debiased_cov[: len(fit.coef), : len(fit.coef)]
    error = np.hypot(standard_errors(matrix, debiased), matrix @ fit.smoothing_bias)
    pointwise = error * critical_values(alpha, inference.df)
    band = error * critical_values(alpha, inference.df, knots @ debiased @ knots.T)
    return pd.DataFrame(
        {
            "estimate": estimate,
            "se": standard_errors(matrix, inference.coef_cov),
            "lower": estimate - pointwise,
            "upper": estimate + pointwise,
            "lower_simultaneous": estimate - band,
            "upper_simultaneous": estimate + band,
        }
    )

"""The rows that the checks look at: all of them, unless the data are large."""

import numpy as np
from scipy import special

from .._errors import SemirepError
from .._inference.inference import Inference
from .._inference.sampling import SamplingDesign
from .._numeric import Array
from .._rows import Rows

#: With this many rows a check sees any fault that moves a probability by 0.02.
_SAMPLE_ROWS = 10_000
#: Robust errors need this many groups to keep a test's level.
_LEAST_GROUPS = 200


def some_clusters(rows: Rows) -> Array | None:
    """The clusters of every k-th group; None if the data are small enough to take whole."""
    stride = min(len(rows) // _SAMPLE_ROWS, rows.groups.n // _LEAST_GROUPS)
    if stride < 2:
        return None
    return np.flatnonzero(rows.groups.codes[rows.clusters.starts] % stride == 0)


def pvalues(sampling: SamplingDesign, terms: Array) -> Array:
    """Two-sided, that the totals of ``(k, clusters)`` terms have mean zero."""
    se = np.sqrt(sampling.variances(terms)) + 1e-150
    return 2 * special.stdtr(sampling.df, -np.abs(terms.sum(1)) / se)


class Sample:
    """Some of the fitted rows, with their fitted means and raw residuals.

    ``index`` gives their places among the fitted rows. A likelihood with no distribution has
    residuals of zero.
    """

    def __init__(self, inference: Inference) -> None:
        self.fit = fit = inference.fit
        self.rows, self.index = fit.rows, np.arange(len(fit.rows))
        self.sampling = inference.fitted_sampling
        if (chosen := some_clusters(fit.rows)) is not None:
            self.rows, self.index = fit.rows.resample(chosen)
            self.sampling = self.sampling.within(chosen)
        self.eta = fit.eta[self.index]
        self.weights = self.rows.row_weights / self.rows.row_weights.sum()
        try:
            self.mean = fit.likelihood.marginal(self.rows, self.eta, fit.aux).mean()
            self.resid = self.rows.y - self.mean
        except SemirepError:
            self.mean, self.resid = self.eta, np.zeros(len(self.eta))

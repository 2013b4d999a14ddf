"""How much of a summary is a function of the coefficients, and what follows for its interval.

A contrast in a linear model is a coefficient, and a sample mean is an intercept. Each must get the
interval that the coefficient gets, by whatever route it was asked for.
"""

from dataclasses import dataclass

import numpy as np

from .._numeric import Array, inverse
from .covariance import Covariance
from .degrees_of_freedom import EffectiveClusters
from .sampling import SamplingDesign

#: The share of an estimate's variance that may lie outside the coefficients' influence values.
#: Two routes to one number correct for leverage differently, and differ by about this much.
_UNEXPLAINED = 0.005


@dataclass(frozen=True, eq=False)
class CoefficientPart:
    n_coefficients: int
    sandwich: Covariance
    hidden: Array | None  #: what the sandwich misses; see `LoneUnits`
    most_df: float
    effective_clusters: EffectiveClusters | None
    influence: Array | None  #: the coefficients' own, if they are few

    def hidden_root(self, gradient: Array, variance: Array) -> Array:
        """``R``, with ``RRᵀ`` the covariance that lone units add to estimates of this variance.

        An average over rows already holds the noise of their fitted values, which is not counted
        twice.
        """
        if self.hidden is None:
            return np.zeros((len(gradient), 0))
        values, vectors = np.linalg.eigh(self.hidden)
        kept = values > 1e-12 * values[-1]
        root = gradient[:, : self.n_coefficients] @ (vectors[:, kept] * np.sqrt(values[kept]))
        counted = np.maximum(variance - self.sandwich.variances(gradient), 0)
        whole = np.maximum(np.sum(root**2, axis=1), 1e-300)
        return root * np.sqrt(np.maximum(whole - counted, 0) / whole)[:, None]

    def df(
        self,
        gradient: Array,
        variance: Array,
        otherwise: Array,
        sampling: SamplingDesign,
        influence: Array | None,
    ) -> Array:
        """A coefficient's degrees of freedom for what is one; else at most ``otherwise``."""
        own = gradient[:, : self.n_coefficients]
        pure = np.abs(self.sandwich.variances(own) - variance) <= 1e-6 * variance
        if self.influence is not None and influence is not None and not pure.all():
            basis, given = sampling.root(self.influence), sampling.root(influence)
            projected = given @ basis.T @ inverse(basis @ basis.T)
            left, total = (np.sum(each**2, axis=1) for each in (given - projected @ basis, given))
            spanned = ~pure & (left < _UNEXPLAINED * total)
            own, pure = np.where(spanned[:, None], projected, own), pure | spanned
        df, effective = np.where(pure, float(self.most_df), otherwise), self.effective_clusters
        if effective is not None:
            df[pure] = np.minimum(df[pure], effective.df(own[pure]))
            df[~pure] = np.minimum(df[~pure], effective.df(gradient[~pure], variance[~pure]))
        return df

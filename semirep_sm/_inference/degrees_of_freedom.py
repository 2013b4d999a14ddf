"""How few clusters an estimate rests on, and so how well its robust variance is known.

The residuals cannot tell: when three treated clusters happen to agree, the variance looks small
and seems to come from all the others. So this is judged from the design.
"""

from dataclasses import dataclass

import numpy as np

from .._fitting.matrix import ModelMatrix
from .._likelihoods.information import Information
from .._numeric import Array
from .._rows import Clusters, Rows
from .sampling import bears, domain_df

#: No estimate rests on fewer clusters than the reciprocal of the largest leverage.
NOTABLE_LEVERAGE = 0.01


@dataclass(frozen=True, eq=False)
class EffectiveClusters:
    """An estimate is given by its gradient, which may stop after the coefficients."""

    matrix: ModelMatrix
    information: Information
    bread: Array  #: what each parameter gains from each coefficient's total score
    meat: Array  #: of those scores
    strata: Array  #: of the independent units

    def df(self, gradient: Array, variance: Array | None = None) -> Array:
        """For each row of ``gradient``; ``variance`` may include more than the coefficients'."""
        df = np.array([self.joint_df(row[None]) for row in gradient])
        if variance is None:
            return df
        loadings = gradient @ self.bread[: gradient.shape[1]]
        part = np.sum(loadings @ self.meat * loadings, axis=1)
        return df * np.clip(variance / np.maximum(part, 1e-8 * variance + 1e-300), 1, None) ** 2

    def joint_df(self, gradient: Array) -> float:
        """Of the Wishart distribution nearest to that of the rows' robust covariance.

        With a cluster's part in the covariance ``Γ``, standardised to sum to the identity of size
        q, that is ``q(q + 1) / Σ(tr Γ² + tr² Γ)``; the residuals lose one more. It is at most the
        number of units that have a part, less the number of their strata.
        """
        rows = self.matrix.rows
        loadings = gradient @ self.bread[: gradient.shape[1]]
        change = np.array([self.matrix @ row for row in loadings])
        score = np.array([self.information @ row for row in change]) * rows.row_weights
        values, vectors = np.linalg.eigh(change @ score.T)
        kept = values > 1e-12 * max(values[-1], 1e-280)
        if not kept.any():
            return np.inf
        whiten = (vectors[:, kept] / np.sqrt(values[kept])).T
        change, score, q = whiten @ change, whiten @ score, len(whiten)
        trace = rows.by_unit(np.sum(change * score, axis=0))
        squares = trace @ trace if q == 1 else _squared_norms(rows, change, score)
        df = max(float(q * (q + 1) / (squares + trace @ trace)) - 1, 1.0)
        return min(df, float(domain_df(bears(np.sqrt(np.abs(trace))), self.strata)))


def _squared_norms(rows: Rows, change: Array, score: Array) -> float:
    """``Σ‖CᵢSᵢᵀ‖²`` over the independent units, by way of whichever products are smaller."""
    codes = rows.clusters.expand(rows.independent.codes)
    order, total = np.argsort(codes, kind="stable"), 0.0
    for _, index in Clusters(np.bincount(codes)).by_size:
        first, second = (part.T[order[index]] for part in (change, score))
        if index.shape[1] < len(change):
            total += np.sum((first @ first.swapaxes(1, 2)) * (second @ second.swapaxes(1, 2)))
        else:
            total += np.sum((first.swapaxes(1, 2) @ second) ** 2)
    return total

"""Each cluster's contribution to the estimating equations."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas

from .._numeric import Array, Sparse, cross_product
from .._rows import Pooling
from .problem import Point


@dataclass(frozen=True, eq=False)
class ClusterScores:
    """``uᵢ = (Xᵢᵀsᵢ, Bᵢᵀsᵢ, ∂Lᵢ/∂γ)`` for every cluster, in three parts."""

    columns: Array  #: ``(p, clusters)``
    curves: Sparse  #: ``(clusters, knots)``
    aux: Array  #: ``(q, clusters)``
    independent: Pooling  #: the clusters' independent units

    @classmethod
    def at(cls, point: Point, shift: Array | None, aux: Array | None = None) -> "ClusterScores":
        """With the predictor moved back by ``shift``, to first order."""
        score, clusters = point.evaluation.score, point.matrix.rows.clusters
        if shift is not None:
            score = score + point.evaluation.information @ shift
            if aux is not None and point.jointly:
                aux = aux + clusters.sum(point.evaluation.aux_terms().cross * shift)
        aux = np.zeros((0, clusters.n)) if aux is None else aux
        return cls(*point.matrix.by_cluster(score), aux, point.matrix.rows.independent)

    def times(self, loadings: Array) -> Array:
        """``(k, clusters)`` centred products of the scores with ``(parameters, k)`` loadings."""
        p, size = len(self.columns), len(self.columns) + self.curves.shape[1]
        if not loadings.shape[1]:  # BLAS refuses an empty product
            return np.zeros((0, self.curves.shape[0]))
        product = (self.curves @ loadings[p:size]).T
        # Added in place, in the layout that the sparse product has; the ones take off the mean.
        dense, total = self._dense
        weights = np.vstack([loadings[:p], loadings[size:], -total @ loadings / product.shape[1]])
        return blas.dgemm(
            1.0, weights, dense.T, 1.0, product, trans_a=True, trans_b=True, overwrite_c=True
        )

    @cached_property
    def _transposed(self) -> Sparse:
        return self.curves.T

    @cached_property
    def _dense(self) -> tuple[Array, Array]:
        """The dense scores over a row of ones, and the total of all the scores."""
        ones = np.ones(self.curves.shape[0])
        total = np.concatenate([self.columns @ ones, self._transposed @ ones, self.aux @ ones])
        return np.vstack([self.columns, self.aux, ones]), total

    def combined(self, matrix: Sparse) -> "ClusterScores":
        """Linear combinations of the clusters' scores, one for each row of the matrix."""
        columns, aux = ((matrix @ part.T).T for part in (self.columns, self.aux))
        return ClusterScores(columns, matrix @ self.curves, aux, Pooling(matrix.shape[0], None))

    def cross_product(self, centred: bool = False) -> Array:
        """``Σ uᵢuᵢᵀ``, about the mean score if ``centred``."""
        dense, total, p = self._dense[0][:-1], self._dense[1], len(self.columns)
        curves = slice(p, p + self.curves.shape[1])
        others, meat = np.r_[0:p, curves.stop : len(total)], np.empty((len(total), len(total)))
        meat[curves, others] = mixed = self._transposed @ dense.T
        meat[others, curves], meat[others[:, None], others] = mixed.T, dense @ dense.T
        meat[curves, curves] = cross_product(self.curves)
        return meat - np.outer(total, total / dense.shape[1]) if centred else meat

    @cached_property
    def meat(self) -> Array:
        """Over the independent units; centred, as smoothing leaves the scores a non-zero total."""
        pooling = self.independent.matrix
        return (self if pooling is None else self.combined(pooling)).cross_product(centred=True)

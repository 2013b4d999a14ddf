"""Each cluster's contribution to the estimating equations."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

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
        product = loadings[:p].T @ self.columns
        product += loadings[size:].T @ self.aux
        product += (self.curves @ loadings[p:size]).T
        product -= product.mean(1, keepdims=True)
        return product

    def combined(self, matrix: Sparse) -> "ClusterScores":
        """Linear combinations of the clusters' scores, one for each row of the matrix."""
        columns, aux = ((matrix @ part.T).T for part in (self.columns, self.aux))
        return ClusterScores(columns, matrix @ self.curves, aux, Pooling(matrix.shape[0], None))

    def cross_product(self, centred: bool = False) -> Array:
        """``Σ uᵢuᵢᵀ``, about the mean score if ``centred``."""
        dense, p = np.vstack([self.columns, self.aux]), len(self.columns)
        mixed = self.curves.T @ dense.T
        meat = np.block([[dense @ dense.T, mixed.T], [mixed, cross_product(self.curves)]])
        if centred:
            total = np.append(dense.sum(1), self.curves.T @ np.ones(dense.shape[1]))
            meat -= np.outer(total, total) / dense.shape[1]
        order = np.r_[0:p, len(dense) : len(meat), p : len(dense)]
        return meat[np.ix_(order, order)]

    @cached_property
    def meat(self) -> Array:
        """Over the independent units; centred, as smoothing leaves the scores a non-zero total."""
        pooling = self.independent.matrix
        return (self if pooling is None else self.combined(pooling)).cross_product(centred=True)

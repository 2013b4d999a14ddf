"""Each cluster's contribution to the estimating equations, and its small-sample correction."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._numeric import Array, Sparse, cross_product
from .problem import Point, Problem

#: A leverage below this changes a standard error by less than a tenth of a per cent.
_NEGLIGIBLE_LEVERAGE = 0.002
#: The series for ``(1 − h)^(−1/2)``. Cut short, it stays finite when a leverage nears 1.
_SERIES = (1 / 2, 3 / 8, 5 / 16)


@dataclass(frozen=True, eq=False)
class Overfit:
    """How far the fit must back away from a cluster to leave residuals ``(I − Hᵢᵢ)^(−1/2) rᵢ``."""

    clusters: Array  #: those for which it matters
    coefs: Array  #: the move in the coefficients, for each of them
    eta: Array  #: the move in each row's predictor

    @classmethod
    def find(
        cls, problem: Problem, point: Point, bread: Array, negligible: float = _NEGLIGIBLE_LEVERAGE
    ) -> "Overfit | None":
        """``bread`` is that of the coefficients alone. None means that no cluster needs it."""
        matrix, information, size = problem.matrix, point.evaluation.information, len(bread)
        edf = np.sum(bread * point.information[:size, :size])
        leverage = np.maximum(problem.leverage, edf / len(problem.leverage))
        chosen = np.flatnonzero(leverage > negligible)
        if not len(chosen):
            return None
        p, term = matrix.n_columns, None
        coefs, eta = np.zeros((len(chosen), size)), np.zeros(len(point.eta))
        for coefficient in _SERIES[: 1 if leverage.max() < 5 * negligible else None]:
            dense, curves = matrix.by_cluster(
                point.evaluation.score if term is None else information @ term
            )
            moves = (curves if len(chosen) == len(leverage) else curves[chosen]) @ bread[:, p:].T
            moves += dense[:, chosen].T @ bread[:, :p].T
            term = matrix.within_clusters(chosen, moves)
            coefs += coefficient * moves
            eta += coefficient * term
        return cls(chosen, coefs, eta)


@dataclass(frozen=True, eq=False)
class ClusterScores:
    """One row for each cluster, over the columns, the knots and ``aux``, in three parts."""

    columns: Array  #: ``(p, clusters)``
    curves: Sparse  #: ``(clusters, knots)``
    aux: Array  #: ``(q, clusters)``

    @classmethod
    def at(cls, point: Point, shift: Array | None, aux: Array | None = None) -> "ClusterScores":
        """With the predictor moved back by ``shift``, to first order."""
        score, clusters = point.evaluation.score, point.matrix.rows.clusters
        if shift is not None:
            score = score + point.evaluation.information @ shift
            if aux is not None and point.jointly:
                aux = aux + clusters.sum(point.evaluation.aux_terms().cross * shift)
        return cls(
            *point.matrix.by_cluster(score), np.zeros((0, clusters.n)) if aux is None else aux
        )

    def times(self, loadings: Array) -> Array:
        """``(k, clusters)`` centred products of the scores with ``(parameters, k)`` loadings."""
        p, size = len(self.columns), len(self.columns) + self.curves.shape[1]
        product = loadings[:p].T @ self.columns
        product += loadings[size:].T @ self.aux
        product += (self.curves @ loadings[p:size]).T
        product -= product.mean(1, keepdims=True)
        return product

    @cached_property
    def meat(self) -> Array:
        """The centred cross product; smoothing leaves the curves' scores a non-zero total."""
        dense, p = np.vstack([self.columns, self.aux]), len(self.columns)
        mixed = self.curves.T @ dense.T
        meat = np.block([[dense @ dense.T, mixed.T], [mixed, cross_product(self.curves)]])
        total = np.append(dense.sum(1), self.curves.T @ np.ones(dense.shape[1]))
        order = np.r_[0:p, len(dense) : len(meat), p : len(dense)]
        return (meat - np.outer(total, total) / dense.shape[1])[np.ix_(order, order)]

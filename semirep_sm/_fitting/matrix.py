"""The model matrix ``C = [X, B]``, and its products with scores and informations."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._likelihoods.information import Information
from .._numeric import Array, Selection, Sparse, row_blocks
from .._rows import Rows
from .curves import Curves


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """Coefficients are ``(β, θ)``: the standardised columns, then each curve at its knots."""

    rows: Rows
    exog: Array  #: ``(columns, rows)``
    curves: Curves

    @property
    def n_columns(self) -> int:
        return len(self.exog)

    def __matmul__(self, coef: Array) -> Array:
        p, curves = self.n_columns, self.curves
        product = curves.to_rows @ (curves.interpolation @ coef[p:])
        for part in row_blocks(len(product)):
            product[part] += coef[:p] @ self.exog[:, part]
        return product

    def eta(self, coef: Array) -> Array:
        eta = self @ coef
        return eta if self.rows.offset is None else eta + self.rows.offset

    def collect(self, values: Array) -> Array:
        """``Cᵀv``."""
        curves = self.curves
        return np.concatenate([self.exog @ values, curves.to_knots @ (curves.members @ values)])

    def explicit(self) -> Sparse:
        """``C`` itself."""
        smooth = self.curves.to_rows.tocsr() @ self.curves.interpolation
        return sparse.hstack([sparse.csr_matrix(self.exog.T), smooth], "csr")

    def gram(self, information: Information) -> tuple[Array, Array]:
        """``CᵀWC``, and the weights ``w_jj`` of the units binned to the knots."""
        p, curves = self.n_columns, self.curves
        gram = np.empty((p + curves.size, p + curves.size))
        gram[p:, p:], weight = curves.gram(information)
        if information.profiled:  # the local equation holds fixed effects still, like any dummies
            weight = curves.members.power(2) @ information.diagonal
        for j, column in enumerate(self.exog):
            gram[:, j] = self.collect(information @ column)
        gram[:p, p:] = gram[p:, :p].T
        # An observed information can be negative at an outlier, and a kernel weight cannot.
        return gram, curves.to_knots @ np.maximum(weight, 0)

    def by_cluster(self, values: Array) -> tuple[Array, Sparse]:
        """``Cᵢᵀvᵢ`` for every cluster: ``(columns, clusters)`` and ``(clusters, knots)``."""
        clusters = self.rows.clusters
        dense = np.reshape([clusters.inner(x, values) for x in self.exog], (-1, clusters.n))
        return dense, self.curves.by_cluster(values)

    def within_clusters(self, chosen: Array, coefs: Array, which: Selection = slice(None)) -> Array:
        """``Cᵢ coefs[which[k]]`` in cluster ``i = chosen[k]``, and zero in every other."""
        clusters, curves, p = self.rows.clusters, self.curves, self.n_columns
        slot = np.full(clusters.n, len(coefs))
        slot[chosen] = np.arange(len(coefs))[which]
        if len(chosen) < clusters.n:
            coefs = np.vstack([coefs, np.zeros(coefs.shape[1])])
        knots = curves.interpolation.indices.reshape(-1, 2)
        values = coefs.take((slot[curves.cluster] * coefs.shape[1] + p)[:, None] + knots)
        values *= curves.interpolation.data.reshape(-1, 2)
        dense = np.einsum("jr,jr->r", clusters.expand(coefs[slot, :p].T), self.exog)
        return dense + curves.to_rows @ (values[:, 0] + values[:, 1])

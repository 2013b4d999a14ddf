"""The model matrix ``C = [X, B]``, and its products with scores and informations."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._likelihoods.information import Information
from .._numeric import Array, Selection, Sparse, cross_product, mostly_zero, row_blocks
from .._rows import Rows
from .curves import Curves


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """Coefficients are ``(β, θ)``: the standardised columns, then each curve at its knots."""

    rows: Rows
    exog: Array  #: ``(columns, rows)``
    curves: Curves

    @staticmethod
    def of(rows: Rows, exog: Array, curves: Curves) -> "ModelMatrix":
        """The kind that suits these columns."""
        if (dummies := mostly_zero(exog)) is None:
            return ModelMatrix(rows, exog, curves)
        return SparseModelMatrix(rows, exog, curves, dummies)

    @property
    def n_columns(self) -> int:
        return len(self.exog)

    def __matmul__(self, coef: Array) -> Array:
        p, curves = self.n_columns, self.curves
        if curves.size:
            product = curves.to_rows @ (curves.interpolation @ coef[p:])
        else:
            product = np.zeros(len(self.rows))
        if p:
            self._add_columns(product, coef[:p])
        return product

    def eta(self, coef: Array) -> Array:
        eta = self @ coef
        return eta if self.rows.offset is None else eta + self.rows.offset

    def collect(self, values: Array) -> Array:
        """``Cᵀv``."""
        curves, linear = self.curves, self._columns @ values
        if not curves.size:
            return linear
        return np.concatenate([linear, curves.to_knots @ (curves.members @ values)])

    def explicit(self) -> Sparse:
        """``C`` itself."""
        smooth = self.curves.to_rows.tocsr() @ self.curves.interpolation
        return sparse.hstack([sparse.csr_matrix(self._columns.T), smooth], "csr")

    def gram(self, information: Information) -> tuple[Array, Array]:
        """``CᵀWC``, and the weights ``w_jj`` of the units binned to the knots."""
        p, curves = self.n_columns, self.curves
        gram = np.empty((p + curves.size, p + curves.size))
        gram[p:, p:], weight = curves.gram(information)
        if information.profiled:  # the local equation holds fixed effects still, like any dummies
            weight = curves.members.power(2) @ information.diagonal
        if p:
            gram[:p] = self._column_gram(information)
            gram[p:, :p] = gram[:p, p:].T
        # An observed information can be negative at an outlier, and a kernel weight cannot.
        return gram, curves.to_knots @ np.maximum(weight, 0)

    def by_cluster(self, values: Array) -> tuple[Array, Sparse]:
        """``Cᵢᵀvᵢ`` for every cluster: ``(columns, clusters)`` and ``(clusters, knots)``."""
        return self._columns_by_cluster(values), self.curves.by_cluster(values)

    def within_clusters(self, chosen: Array, coefs: Array, which: Selection = slice(None)) -> Array:
        """``Cᵢ coefs[which[k]]`` in cluster ``i = chosen[k]``, and zero in every other."""
        clusters, curves, p = self.rows.clusters, self.curves, self.n_columns
        slot = np.full(clusters.n, len(coefs))
        slot[chosen] = np.arange(len(coefs))[which]
        if len(chosen) < clusters.n:
            coefs = np.vstack([coefs, np.zeros(coefs.shape[1])])
        if not curves.size:
            return self._columns_within(coefs, slot)
        values = curves.by_unit(coefs, slot[curves.cluster] * coefs.shape[1] + p)
        return self._columns_within(coefs, slot) + curves.to_rows @ values

    # The part that X plays in each of those.

    @property
    def _columns(self) -> Array | Sparse:
        return self.exog

    def _add_columns(self, product: Array, beta: Array) -> None:
        for part in row_blocks(len(product)):
            product[part] += beta @ self.exog[:, part]

    def _column_gram(self, information: Information) -> Array:
        return np.array([self.collect(information @ column) for column in self.exog])

    def _columns_by_cluster(self, values: Array) -> Array:
        clusters = self.rows.clusters
        return np.reshape([clusters.inner(x, values) for x in self.exog], (-1, clusters.n))

    def _columns_within(self, coefs: Array, slot: Array) -> Array:
        each = self.rows.clusters.expand(coefs[slot, : self.n_columns].T)
        return np.einsum("jr,jr->r", each, self.exog)


@dataclass(frozen=True, eq=False)
class SparseModelMatrix(ModelMatrix):
    """For hundreds of dummies, whose products then cost no more than a few columns'."""

    dummies: Sparse  #: ``exog`` again

    @property
    def _columns(self) -> Sparse:
        return self.dummies

    @cached_property
    def _by_row(self) -> Sparse:
        return self.dummies.T

    def _add_columns(self, product: Array, beta: Array) -> None:
        product += self._by_row @ beta

    def _column_gram(self, information: Information) -> Array:
        whole, low_rank = self.explicit(), information.low_rank
        weighted = self.dummies.multiply(information.diagonal).tocsr()
        if information.off_diagonal is not None:
            weighted = weighted + self.dummies @ information.off_diagonal
        gram = (weighted @ whole).toarray()
        if low_rank is not None:
            gram += information.sign * cross_product(low_rank @ whole)[: self.n_columns]
        return gram

    def _columns_by_cluster(self, values: Array) -> Array:
        return (self.dummies @ self.rows.clusters.spread(values[None]).T).toarray()

    def _columns_within(self, coefs: Array, slot: Array) -> Array:
        entries, codes = self.dummies.tocoo(), self.rows.clusters.codes
        products = entries.data * coefs[slot[codes[entries.col]], entries.row]
        return np.bincount(entries.col, products, len(self.rows))

"""The model matrix ``C = [X, B]``, where ``B`` interpolates the curves at each row."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._likelihoods.information import Information
from .._numeric import Array, Sparse, cross_product, sparse_rows
from .._rows import Clusters, Rows
from .._smoothing.grid import interpolation


@dataclass(frozen=True, eq=False)
class Units:
    """The paper's index j for one smooth: rows of a cluster that share a value of Z."""

    members: Sparse  #: ``(units, rows)``, holding what multiplies the smooth in each row
    z: Array
    cluster: Array

    @classmethod
    def find(cls, clusters: Clusters, z: Array, by: Array | None, exhaustive: bool) -> "Units":
        """Merge neighbouring rows; if ``exhaustive``, also tied rows that stand apart."""
        order: Array = np.arange(len(z), dtype=np.int32)
        codes = clusters.codes
        if by is not None:
            order = np.flatnonzero(by)
            codes, z = codes[order], z[order]
        runs = Clusters.from_runs(codes, z) if len(z) else Clusters(np.zeros(0, dtype=int))
        if exhaustive and _has_ties(codes[runs.starts], z[runs.starts]):
            again = np.lexsort((z, codes))
            order, z = order[again], z[again]
            runs = Clusters.from_runs(codes, z)
        values = np.ones(len(z)) if by is None else by[order]
        members = sparse_rows(values, order, runs.bounds, clusters.n_rows)
        return cls(members, z[runs.starts], codes[runs.starts])


def _has_ties(codes: Array, z: Array) -> bool:
    # Sorting a hash is far cheaper than sorting pairs, and a collision only costs time.
    mixed = (z + 0.0).view(np.uint64) + codes.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed.sort()
    return bool(np.any(mixed[1:] == mixed[:-1]))


class Curves:
    """``B``, as the product of rows-to-units and units-to-knots matrices."""

    def __init__(self, n_rows: int, units: list[Units], knots: tuple[Array, ...]) -> None:
        pieces = [interpolation(k, u.z) for k, u in zip(knots, units)]
        if len(units) == 1:
            self.members, self.interpolation = units[0].members, pieces[0]
        elif units:
            self.members = sparse.vstack([u.members for u in units], "csr")
            self.interpolation = sparse.block_diag(pieces, "csr")
        else:
            self.members = sparse.csr_matrix((0, n_rows))
            self.interpolation = sparse.csr_matrix((0, 0))
        self.units = units
        self.cluster = np.concatenate([u.cluster for u in units] + [np.zeros(0, dtype=np.int32)])
        self.size = self.interpolation.shape[1]
        # Transposes are views, but making one costs as much as a small product.
        self.to_rows, self.to_knots = self.members.T, self.interpolation.T

    @classmethod
    def at(cls, rows: Rows, knots: tuple[Array, ...]) -> "Curves":
        units = [Units.find(rows.clusters, z, by, False) for z, by in zip(rows.z, rows.by)]
        return cls(len(rows), units, knots)

    @cached_property
    def _memberships(self) -> Sparse:
        return self.to_rows.tocsr()

    @cached_property
    def _squared_members(self) -> Sparse:
        return self.members if np.all(self.members.data == 1) else self.members.power(2)

    @cached_property
    def _neighbours(self) -> Sparse:
        """For each unit, the products of its two interpolation weights, by entry of ``BᵀB``."""
        weights = self.interpolation.data.reshape(-1, 2)
        left = self.interpolation.indices[::2, None]
        products = weights[:, [0, 0, 1]] * weights[:, [0, 1, 1]]
        cells = left + np.array([0, self.size, 1], dtype=np.int32)
        starts = 3 * np.arange(len(left) + 1)
        return sparse_rows(products.ravel(), cells.ravel(), starts, 2 * self.size).T

    def full_rank_gram(self, information: Information) -> tuple[Array, Array]:
        """``BᵀWB`` and each unit's weight, without the low-rank part of ``W``."""
        if information.off_diagonal is None and len(self.units) == 1:
            # One curve and independent units make a tridiagonal matrix.
            weight = self._squared_members @ information.diagonal
            main, side = (self._neighbours @ weight).reshape(2, -1)
            return np.diag(main) + np.diag(side[:-1], 1) + np.diag(side[:-1], -1), weight
        matrix = sparse.diags(information.diagonal, format="csr")
        if information.off_diagonal is not None:
            matrix = matrix + information.off_diagonal
        between = self.members @ (matrix @ self._memberships)
        return (self.to_knots @ (between @ self.interpolation)).toarray(), between.diagonal()

    def low_rank_part(self, low_rank: Sparse) -> tuple[Sparse, Array]:
        """``LB``, and the sum of squares of ``L`` in each unit."""
        by_unit = low_rank @ self._memberships
        squares = np.bincount(by_unit.indices, by_unit.data**2, by_unit.shape[1])
        return by_unit @ self.interpolation, squares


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
        product += coef[:p] @ self.exog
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
        gram[p:, p:], weight = curves.full_rank_gram(information)
        for j, column in enumerate(self.exog):
            gram[:, j] = self.collect(information.full_rank_part(column))
        if information.low_rank is not None:
            smooth, squares = curves.low_rank_part(information.low_rank)
            dense = np.empty((p, smooth.shape[0]))
            for j, column in enumerate(self.exog):
                dense[j] = information.low_rank @ column
            gram[:p, :p] += information.sign * (dense @ dense.T)
            gram[p:, :p] += information.sign * (smooth.T @ dense.T)
            gram[p:, p:] += information.sign * cross_product(smooth)
            weight = weight + information.sign * squares
        gram[:p, p:] = gram[p:, :p].T
        # An observed information can be negative at an outlier, and a kernel weight cannot.
        return gram, curves.to_knots @ np.maximum(weight, 0)

    def by_cluster(self, values: Array) -> tuple[Array, Sparse]:
        """``Cᵢᵀvᵢ`` for every cluster: ``(columns, clusters)`` and ``(clusters, knots)``."""
        clusters, curves = self.rows.clusters, self.curves
        totals = curves.members @ values
        starts = np.arange(len(totals) + 1)
        placed = sparse_rows(totals, curves.cluster, starts, clusters.n).T.tocsr()
        return clusters.sum(self.exog * values), placed @ curves.interpolation

    def within_clusters(self, chosen: Array, coefs: Array) -> Array:
        """``Cᵢ coefs[k]`` in cluster ``i = chosen[k]``, and zero in every other."""
        clusters, curves, p = self.rows.clusters, self.curves, self.n_columns
        slot = np.full(clusters.n, len(chosen))
        slot[chosen] = np.arange(len(chosen))
        coefs = np.vstack([coefs, np.zeros(coefs.shape[1])])
        knots = curves.interpolation.indices.reshape(-1, 2)
        values = coefs.take((slot[curves.cluster] * coefs.shape[1] + p)[:, None] + knots)
        values *= curves.interpolation.data.reshape(-1, 2)
        dense = np.einsum("jr,jr->r", clusters.expand(coefs[slot, :p].T), self.exog)
        return dense + curves.to_rows @ (values[:, 0] + values[:, 1])

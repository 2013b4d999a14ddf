"""``B``, the matrix that interpolates the curves at each row, by way of the paper's units."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._likelihoods.information import Information
from .._numeric import Array, Sparse, cross_product, sparse_rows
from .._rows import Clusters


@dataclass(frozen=True, eq=False)
class Units:
    """The paper's index j for one smooth: rows of a cluster that share a value of Z."""

    members: Sparse  #: ``(units, rows)``, holding what multiplies the smooth in each row
    z: Array  #: ``(units,)``, or ``(2, units)`` for a surface
    cluster: Array

    @classmethod
    def find(cls, clusters: Clusters, z: Array, by: Array | None, exhaustive: bool) -> "Units":
        """Merge neighbouring rows; if ``exhaustive``, also tied rows that stand apart."""
        order: Array = np.arange(clusters.n_rows, dtype=np.int32)
        codes = clusters.codes
        if by is not None:
            order = np.flatnonzero(by)
            codes, z = codes[order], z[..., order]
        runs = Clusters(np.zeros(0, dtype=int))
        if len(order):
            runs = Clusters.from_runs(codes, *np.atleast_2d(z))
        # Only a kernel's equation depends on what the units are, and a surface is a spline.
        if exhaustive and z.ndim == 1 and _has_ties(codes[runs.starts], z[runs.starts]):
            again = np.lexsort((z, codes))
            order, z = order[again], z[again]
            runs = Clusters.from_runs(codes, z)
        values = np.ones(len(order)) if by is None else by[order]
        members = sparse_rows(values, order, runs.bounds, clusters.n_rows)
        return cls(members, z[..., runs.starts], codes[runs.starts])


def _has_ties(codes: Array, z: Array) -> bool:
    # Sorting a hash is far cheaper than sorting pairs, and a collision only costs time.
    mixed = (z + 0.0).view(np.uint64) + codes.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed.sort()
    return bool(np.any(mixed[1:] == mixed[:-1]))


class Curves:
    """``B = membersᵀ · interpolation``: from knots to units, and from units to rows."""

    def __init__(self, clusters: Clusters, units: list[Units], pieces: Sequence[Sparse]) -> None:
        """``pieces`` are each term's own part of ``interpolation``."""
        self.pieces = pieces
        #: The entries in each row of each piece: two for a curve.
        self._widths = [piece.nnz // max(piece.shape[0], 1) or 2 for piece in pieces]
        if len(units) == 1:
            self.members, self.interpolation = units[0].members, pieces[0]
        elif units:
            self.members = sparse.vstack([u.members for u in units], "csr")
            self.interpolation = sparse.block_diag(pieces, "csr")
        else:
            self.members = sparse.csr_matrix((0, clusters.n_rows))
            self.interpolation = sparse.csr_matrix((0, 0))
        self.clusters, self._single = clusters, len(units) == 1
        self.cluster = np.concatenate([u.cluster for u in units] + [np.zeros(0, dtype=np.int32)])
        self.size = self.interpolation.shape[1]
        # Transposes are views, but making one costs as much as a small product.
        self.to_rows, self.to_knots = self.members.T, self.interpolation.T

    @cached_property
    def _memberships(self) -> Sparse:
        return self.to_rows.tocsr()

    @cached_property
    def _squared_members(self) -> Sparse:
        return self.members if np.all(self.members.data == 1) else self.members.power(2)

    def _placement(self, first: Any, second: Any) -> Sparse:
        """From a value for each pair of units to the four entries of ``BᵀWB`` that it adds to."""
        left, shares = self.interpolation.indices[::2], self.interpolation.data.reshape(-1, 2)
        corner, one, other = left[first] * self.size + left[second], shares[first], shares[second]
        cells, weights = np.empty((len(corner), 4), dtype=np.int32), np.empty((len(corner), 4))
        for k, (a, b) in enumerate(np.ndindex(2, 2)):
            np.add(corner, a * self.size + b, out=cells[:, k])
            np.multiply(one[:, a], other[:, b], out=weights[:, k])
        starts = np.arange(0, cells.size + 1, 4, dtype=np.int32)
        return sparse_rows(weights.ravel(), cells.ravel(), starts, self.size**2).T

    @cached_property
    def _own_cells(self) -> Sparse:
        return self._placement(slice(None), slice(None))

    def _diagonal_gram(self, weights: Array) -> Array:
        """``BᵀWB`` for one term, if W holds these weights of the units and nothing between them."""
        if self._widths == [2]:
            return (self._own_cells @ weights).reshape(self.size, -1)
        gram = np.zeros((self.size, self.size))
        for units, knots, values in self._patches:
            gram[np.ix_(knots, knots)] += values.T * weights[units] @ values
        return gram

    @cached_property
    def _patches(self) -> list[tuple[Array, Array, Array]]:
        """The units in each cell of a surface, with the few coefficients and weights they share."""
        parts = self.interpolation.indices, self.interpolation.data
        knots, values = (part.reshape(-1, self._widths[0]) for part in parts)
        order = np.argsort(knots[:, 0], kind="stable")
        cells = np.split(order, np.flatnonzero(np.diff(knots[order, 0])) + 1)
        return [(units, knots[units[0]], values[units]) for units in cells]

    @cached_property
    def _pairs(self) -> tuple[Array, Array, Sparse] | None:
        """Pairs of units that share a cluster, if listing them beats a sparse product."""
        counts, units = np.bincount(self.cluster), np.arange(len(self.cluster))
        if self._widths != [2] or counts @ counts > 8 * self.clusters.n_rows:
            return None
        later = Clusters(np.cumsum(counts)[self.cluster] - units - 1)
        first = later.expand(units)
        second = np.arange(later.n_rows) + later.expand(units + 1 - later.starts)
        return first, second, self._placement(first, second)

    def _single_gram(self, information: Information) -> tuple[Array, Array]:
        """The common case: one term, and a diagonal with a low rank in each cluster."""
        own, sign = self._squared_members @ information.diagonal, information.sign
        if information.loadings is None:
            return self._diagonal_gram(own), own
        loadings = [self.members @ row for row in information.loadings]
        weight = own + sign * sum(row * row for row in loadings)
        if self._pairs is None:
            shared = sum(cross_product(self._cluster_sums(row)) for row in loadings)
            return self._diagonal_gram(own) + sign * shared, weight
        first, second, cells = self._pairs
        upper = (cells @ sum(row[first] * row[second] for row in loadings)).reshape(self.size, -1)
        return self._diagonal_gram(weight) + sign * (upper + upper.T), weight

    def gram(self, information: Information) -> tuple[Array, Array]:
        """``BᵀWB``, and the weight ``w_jj`` of each unit."""
        if self._single and information.off_diagonal is None and information.factors is None:
            return self._single_gram(information)
        low_rank, sign = information.low_rank, information.sign
        matrix = sparse.diags(information.diagonal, format="csr")
        if information.off_diagonal is not None:
            matrix = matrix + information.off_diagonal
        between = self.members @ (matrix @ self._memberships)
        gram = (self.to_knots @ (between @ self.interpolation)).toarray()
        weight = between.diagonal()
        if low_rank is not None:
            by_unit = low_rank @ self._memberships
            gram += sign * cross_product(by_unit @ self.interpolation)
            weight += sign * np.bincount(by_unit.indices, by_unit.data**2, len(weight))
        return gram, weight

    def by_cluster(self, values: Array) -> Sparse:
        """``Bᵢᵀvᵢ`` for every cluster, ``(clusters, knots)``; a knot may be listed twice."""
        return self._cluster_sums(self.members @ values)

    def by_unit(self, coefs: Array, starts: Array) -> Array:
        """The terms' values, where each unit's coefficients begin at its own place in ``coefs``."""
        values, first, offset = np.empty(len(starts)), 0, 0
        for piece, width in zip(self.pieces, self._widths):
            own = slice(first, first + piece.shape[0])
            taken = coefs.take((starts[own] + offset)[:, None] + piece.indices.reshape(-1, width))
            taken *= piece.data.reshape(-1, width)
            values[own], first, offset = taken @ np.ones(width), own.stop, offset + piece.shape[1]
        return values

    def _cluster_sums(self, by_unit: Array) -> Sparse:
        order, ordered, widths, starts = self._cluster_layout
        weights = ordered.data * np.repeat(by_unit[order], widths)
        sums = sparse_rows(weights, ordered.indices, starts, self.size)
        # A large cluster lists each knot many times.
        return sparse.csr_matrix(sums.toarray()) if sums.nnz > math.prod(sums.shape) else sums

    @cached_property
    def _cluster_layout(self) -> tuple[Any, Sparse, Any, Array]:
        """The units in the order of their clusters, their rows, and where each cluster's begin."""
        order: Any = slice(None) if self._single else np.argsort(self.cluster, kind="stable")
        ordered = self.interpolation if self._single else self.interpolation[order]
        widths = self._widths[0] if len(set(self._widths)) == 1 else np.diff(ordered.indptr)
        ends = np.cumsum(np.bincount(self.cluster, minlength=self.clusters.n))
        return order, ordered, widths, ordered.indptr[np.append(0, ends)]

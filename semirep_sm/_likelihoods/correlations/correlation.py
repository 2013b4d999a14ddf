"""What every correlation structure offers, and the moment estimator that they share."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._numeric import Array
from ..._rows import Clusters, Rows
from ..structure import NO_ERROR_LEFT, Structure


@dataclass(frozen=True, eq=False)
class MomentEstimate:
    """Correlations estimated from Pearson residuals, with their derivatives."""

    value: Array
    influence: Array  #: in each cluster's weight, ``(q, clusters)``
    #: Gives each correlation's derivative in every residual, one array of rows at a time.
    slopes: Callable[[], Iterable[Array]]

    def scaled(self, value: Array, factor: Array) -> "MomentEstimate":
        """For ``value``, a function of these correlations with the Jacobian ``factor``."""
        return MomentEstimate(value, factor @ self.influence, lambda: factor @ [*self.slopes()])


class Correlation(Structure):
    """A structure with unit diagonal, which a GEE can estimate by moments."""

    #: The constructor's argument that the structure cannot do without.
    needs: str | None = None
    #: Whether it uses the order of the times, and not only which are the same.
    needs_order = False
    #: The likelihood's bound on a correlation; that of format version 1 was ``1 − released_gap``.
    highest, released_gap = 1 - 1e-13, 1e-6

    def as_released(self) -> Self:
        """The same structure, with free parameters that mean what they do in a version 1 file."""
        released = copy.copy(self)
        released.highest = 1 - self.released_gap
        return released

    def boundary(self, rows: Rows, params: Array) -> str | None:
        return NO_ERROR_LEFT if abs(params.sum()) > 1 - 1e-11 else None

    def difference_steps(self, free: Array) -> Array:
        """Longer near a correlation of 1, where rounding takes the digits of ``1 − ρ``."""
        room = max(abs(1 - abs(self.constrain(free).sum())), 1e-13)
        return np.maximum(super().difference_steps(free), (1e-16 / room) ** (1 / 3))

    @abstractmethod
    def moments(self, rows: Rows, resid: Array, ddof: float) -> MomentEstimate:
        """The estimate from Pearson residuals, about ``ddof`` fitted coefficients."""

    def error_slopes(self, rows: Rows, resid: Array, params: Array) -> Array:
        return 2 * np.stack([np.ones(len(rows)), -resid * (self.precision(rows, params) @ resid)])

    def mapped(self, params: Array, function: Callable[[Array], Array]) -> Array:
        """The parameters after ``function`` is applied to the correlations they stand for."""
        return function(params)


def pair_correlation(
    rows: Rows, resid: Array, partners: Array, pairs: Array, ddof: float, pair_ddof: float
) -> MomentEstimate:
    """The mean product over pairs of rows, divided by the mean square.

    ``partners`` is, in each row, the sum of the residuals that it is paired with, and ``pairs``
    the number of pairs in each cluster.
    """
    clusters, weights = rows.clusters, rows.cluster_weights
    n_pairs, n_rows = weights @ pairs, weights @ clusters.sizes
    if n_pairs == 0:
        return MomentEstimate(np.zeros(1), np.zeros((1, clusters.n)), lambda: [0 * resid])
    products, squares = clusters.inner(resid, partners) / 2, clusters.inner(resid, resid)
    product, square = weights @ products / n_pairs, weights @ squares / n_rows
    influence = (products - product * pairs) / n_pairs
    influence -= product / square * (squares - square * clusters.sizes) / n_rows
    correction = (1 - ddof / n_rows) / max(1 - pair_ddof / n_pairs, 0.5)

    def slopes() -> list[Array]:
        change = partners / n_pairs - 2 * product / square * resid / n_rows
        return [rows.row_weights * change / square]

    return MomentEstimate(
        np.array([product / square * correction]), influence[None] / square, slopes
    )


def all_pairs(groups: Clusters, resid: Array) -> tuple[Array, Array]:
    """Each row's sum of the other residuals in its group, and each group's number of pairs."""
    return groups.expand(groups.sum(resid)) - resid, groups.sizes * (groups.sizes - 1) / 2

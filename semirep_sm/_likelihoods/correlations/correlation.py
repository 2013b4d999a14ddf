"""What every correlation structure offers, and the moment estimator that they share."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from typing import Self

import numpy as np

from ..._numeric import Array
from ..._rows import Clusters, Rows
from ..structure import NO_ERROR_LEFT, Structure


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

    def caution(self, rows: Rows) -> str | None:
        if rows.clusters.largest > 1:
            return None
        return (
            f"No cluster has two responses, so the {self.name} correlation cannot be estimated and "
            "its value means nothing. For a cross-section leave out groups=."
        )

    def difference_steps(self, free: Array) -> Array:
        """Longer near a correlation of 1, where rounding takes the digits of ``1 − ρ``."""
        room = max(abs(1 - abs(self.constrain(free).sum())), 1e-13)
        return np.maximum(super().difference_steps(free), (1e-16 / room) ** (1 / 3))

    @abstractmethod
    def moments(self, rows: Rows, resid: Array, ddof: float) -> tuple[Array, Array]:
        """The estimate from Pearson residuals, and its influence values ``(q, clusters)``."""

    def error_slopes(self, rows: Rows, resid: Array, params: Array) -> Array:
        return 2 * np.stack([np.ones(len(rows)), -resid * (self.precision(rows, params) @ resid)])

    def mapped(self, params: Array, function: Callable[[Array], Array]) -> Array:
        """The parameters after ``function`` is applied to the correlations they stand for."""
        return function(params)


def pair_correlation(
    rows: Rows, products: Array, pairs: Array, squares: Array, ddof: float, pair_ddof: float
) -> tuple[float, Array]:
    """The mean product over the mean square, and its influence values, from cluster sums."""
    weights, sizes = rows.cluster_weights, rows.clusters.sizes
    n_pairs, n_rows = weights @ pairs, weights @ sizes
    if n_pairs == 0:
        return 0.0, np.zeros(len(weights))
    product, square = weights @ products / n_pairs, weights @ squares / n_rows
    influence = (products - product * pairs) / n_pairs
    influence -= product / square * (squares - square * sizes) / n_rows
    correction = (1 - ddof / n_rows) / max(1 - pair_ddof / n_pairs, 0.5)
    return product / square * correction, influence / square


def pair_sums(groups: Clusters, resid: Array) -> tuple[Array, Array, Array]:
    """In each group: the sum of products over pairs, the number of pairs, the sum of squares."""
    squares = groups.sum(resid**2)
    return (groups.sum(resid) ** 2 - squares) / 2, groups.sizes * (groups.sizes - 1) / 2, squares

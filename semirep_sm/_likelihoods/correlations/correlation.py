"""What every correlation structure offers, and the moment estimator that they share."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from ..._numeric import Array
from ..._rows import Clusters, Rows
from ..structure import Structure


class Correlation(Structure):
    """A structure with unit diagonal, which a GEE can estimate by moments."""

    #: The constructor's argument that the structure cannot do without.
    needs: str | None = None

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

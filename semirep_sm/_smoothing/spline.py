"""The penalised cubic spline, as one more smoother in the kernel equation."""

from dataclasses import dataclass

import numpy as np

from .._numeric import Array, inverse
from .smoother import Smoother
from .space import Space


def penalty(grid: Space, mass: Array, bandwidth: Array | float) -> Array:
    """``λ = (h/spread)⁴ ΣD/3``, the weight of the roughness in ``Z/spread``.

    Silverman's equivalent kernel then has a bandwidth of about h where the data are of typical
    density, and a wider one where they are sparse.
    """
    return np.minimum(bandwidth / grid.spread, 1e20) ** 4 * mass.sum() / 3


@dataclass(frozen=True)
class PenalisedSpline(Smoother):
    """``S = (D + λP)⁻¹``, with ``θᵀPθ`` the roughness. The equation is then ``λPθ = Bᵀs``."""

    def matrix(self, grid: Space, mass: Array, bandwidth: float) -> Array:
        weight = penalty(grid, mass, bandwidth)
        return ridge_smoother(grid.unpenalised, grid.penalised, mass, weight)


def ridge_smoother(free: Array, bends: Array, mass: Array, weight: Array | float) -> Array:
    """``S`` for the curves ``Fa + Zb``, with the penalty ``weight · bᵀb``."""
    smoother = free @ inverse(free.T * mass @ free) @ free.T
    bends = bends - smoother @ (mass[:, None] * bends)
    gram = bends.T * mass @ bends
    gram[np.diag_indices_from(gram)] += weight
    return smoother + bends @ np.linalg.solve(gram, bends.T)

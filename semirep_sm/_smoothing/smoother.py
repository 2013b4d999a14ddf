"""What the estimating equations ask of a smoother."""

from abc import ABC, abstractmethod

from .._numeric import Array
from .space import Space


class Smoother(ABC):
    """Gives the matrix ``S`` in a curve's equation ``θ = S(Dθ + Bᵀs)``."""

    @abstractmethod
    def matrix(self, grid: Space, mass: Array, bandwidth: float) -> Array:
        """``(knots, knots)``, such that ``S @ (mass * v)`` is the smoothed ``v``.

        ``mass`` is the diagonal of ``D``: the information at each knot.
        """

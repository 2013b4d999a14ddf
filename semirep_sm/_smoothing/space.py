"""What a fit asks of any smooth term: its coefficients, and how a penalty sees them."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from .._numeric import Array, Sparse


class Space(ABC):
    """The functions that one term can be: a curve on a `Grid`, or a `Surface`.

    A constant function has that constant for every coefficient. The term's argument z is
    ``(rows,)`` for a curve and ``(2, rows)`` for a surface.
    """

    dimension: ClassVar[int]
    shares: Array  #: of the rows, at each coefficient; a term is centred against these
    n_units: int
    cyclic: bool

    @property
    def size(self) -> int:
        return len(self.shares)

    @property
    def rule_of_thumb(self) -> float:
        """A bandwidth of the right order that does not look at the response."""
        return self.spread * self.n_units ** (-1 / (4 + self.dimension))

    @property
    @abstractmethod
    def spread(self) -> float:
        """The scale of a bandwidth."""

    @property
    @abstractmethod
    def least_half_widths(self) -> Array:
        """Windows, below which a bandwidth has little more effect."""

    @abstractmethod
    def interpolation(self, z: Array) -> Sparse:
        """From the coefficients to the values at z. Every row has equally many entries."""

    @property
    @abstractmethod
    def lines(self) -> Array:
        """``(shapes, coefficients)``: the simplest centred functions, from which a fit starts."""

    @property
    @abstractmethod
    def unpenalised(self) -> Array:
        """F, whose columns are the functions that no bandwidth smooths away; the constant first."""

    @property
    @abstractmethod
    def penalised(self) -> Array:
        """Z, such that the spline ``Fa + Zb`` has the roughness ``bᵀb``."""

    @property
    @abstractmethod
    def points(self) -> Array:
        """Values of z that cover the data, at which the term is shown."""

    @abstractmethod
    def from_points(self, z: Array, values: Array) -> Array:
        """Roughly, at z, what has these ``values`` at the `points`; level beyond them."""

    @property
    @abstractmethod
    def saved(self) -> Any:
        """The knots, as plain values from which `Basis.build` makes the same space."""

    @abstractmethod
    def is_far(self, z: Array) -> Array:
        """Whether each point lies beyond the data."""

    @abstractmethod
    def carried(self, saved: Any, values: Array) -> Array:
        """The coefficients here of the function that has these ``values`` on other knots."""


def robust_spread(places: Array, shares: Array) -> float:
    """Like a standard deviation, but deaf to outliers and to a heap of ties."""
    shares = 0.75 * shares + 0.25 / len(places)
    low, high = np.interp([0.05, 0.95], np.cumsum(shares) - shares / 2, places)
    return (high - low) / 3.1

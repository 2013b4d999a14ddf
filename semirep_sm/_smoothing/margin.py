"""One variable of a surface: a cubic spline on a few knots, held as B-spline coefficients."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline

from .._numeric import Array

#: The cubic B-splines that are not zero at any one point.
WIDTH = 4


@dataclass(frozen=True, eq=False)
class Margin:
    """Natural splines, which are straight beyond the end knots; or periodic ones.

    If ``cyclic``, the first and last knots are the same point.
    """

    knots: Array
    cyclic: bool
    #: The weight of each end in a mean along this variable. The rest is spread evenly.
    end_weight: float = 0.0

    @property
    def span(self) -> float:
        return float(self.knots[-1] - self.knots[0])

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.knots) - 1 if self.cyclic else len(self.knots) + 2

    def position(self, z: Array) -> Array:
        """From 0 at the first knot to 1 at the last."""
        x = (z - self.knots[0]) / self.span
        return x % 1 if self.cyclic else x

    @cached_property
    def _breaks(self) -> Array:
        return (self.knots - self.knots[0]) / self.span

    @cached_property
    def _splines(self) -> BSpline:
        """All the B-splines, as functions of `position`."""
        x = self._breaks
        ends = (x[-4:-1] - 1, x[1:4] + 1) if self.cyclic else (np.zeros(3), np.ones(3))
        columns = np.arange(len(x) + 2) % self.size
        return BSpline(np.concatenate([ends[0], x, ends[1]]), np.eye(self.size)[columns], 3)

    def locate(self, z: Array) -> tuple[Array, Array]:
        """The coefficients that bear on each value of z, and their weights; both ``(rows, 4)``."""
        x = self.position(z)
        inside = np.clip(x, 0, 1)
        found = BSpline.design_matrix(inside, self._splines.t, 3)
        columns, weights = found.indices.reshape(-1, WIDTH), found.data.reshape(-1, WIDTH)
        if self.cyclic:
            return columns % self.size, weights
        beyond = np.flatnonzero(x != inside)
        slopes = np.take_along_axis(self._splines(inside[beyond], 1), columns[beyond], axis=1)
        weights[beyond] += (x - inside)[beyond, None] * slopes
        return columns, weights

    def carrier(self, other: "Margin") -> Array:
        """From the coefficients of a spline on other knots to those of the nearest one here."""
        x = np.linspace(0, 1, WIDTH * (self.size + other.size))
        return np.linalg.lstsq(self._splines(x), other._splines(x), rcond=None)[0]

    def _products(self, derivative: int) -> Array:
        """The mean of ``B⁽ᵈ⁾B⁽ᵈ⁾ᵀ`` over the positions; exact, by Gauss's rule in each cell."""
        nodes, weights = np.polynomial.legendre.leggauss(WIDTH)
        halves = np.diff(self._breaks)[:, None] / 2
        values = self._splines((self._breaks[:-1, None] + halves * (1 + nodes)).ravel(), derivative)
        products = values.T * (halves * weights).ravel() @ values
        if derivative or self.cyclic:
            return products
        ends = self._splines([0, 1])
        return (1 - 2 * self.end_weight) * products + self.end_weight * ends.T @ ends

    @property
    def n_straight(self) -> int:
        """How many of the `shapes` do not bend."""
        return 1 if self.cyclic else 2

    @cached_property
    def shapes(self) -> Array:
        """``(coefficients, shapes)``: the constant, the line unless cyclic, then the bends.

        They span the splines, and are orthonormal over the positions.
        """
        straight, gram = np.ones((self.size, 1)), self._products(0)
        conditions = [gram @ straight]
        if not self.cyclic:
            # The coefficients of f(x) = x are the means of three neighbouring knots.
            line = np.convolve(self._splines.t[1:-1], np.ones(3) / 3, "valid")[:, None]
            straight = np.hstack(
                [straight, (line - 0.5) / np.sqrt((line - 0.5).T @ gram @ (line - 0.5))]
            )
            conditions = [gram @ straight, self._splines([0, 1], 2).T]
        unit = [part / np.linalg.norm(part, axis=0) for part in conditions]
        bends = linalg.null_space(np.hstack(unit).T)
        turn = linalg.eigh(bends.T @ self._products(2) @ bends, bends.T @ gram @ bends)[1]
        return np.hstack([straight, bends @ turn])

    def roughness(self, derivative: int, unit: float) -> Array:
        """The mean product of the `shapes`' derivatives in ``z/unit``."""
        products = self.shapes.T @ self._products(derivative) @ self.shapes
        flat = min(derivative, self.n_straight)  # their derivative is zero, but for rounding
        products[:flat] = products[:, :flat] = 0
        return products * (unit / self.span) ** (2 * derivative)


def margin_knots(distinct: Array, count: int, cycle: tuple[float, float] | None) -> Array:
    """Even round a cycle. Otherwise halfway between even and the distinct values' quantiles.

    That serves a crowded middle and a long tail, and keeps any two knots apart.
    """
    if cycle is not None:
        return np.linspace(*cycle, count)
    if len(distinct) <= count:
        return distinct
    path = np.linspace(0, 1, len(distinct)) + (distinct - distinct[0]) / np.ptp(distinct)
    return np.interp(np.linspace(0, path[-1], count), path, distinct)

"""How far a curve may stray, inside a gap in the data, from the straight line that is drawn there.

A gap has no knots inside, so the coefficients say nothing of this.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from .._numeric import Array, Sparse
from .._smoothing.grid import Grid, interpolation
from .._smoothing.roughness import spline_columns
from .._smoothing.space import Space

#: The points inside a gap at which it is worked out. The result is one smooth arch or two.
_INNER = 11
#: In spreads. Of two knots that are closer only one is interpolated: their slope is all rounding.
_CLOSE = 1e-6


def find_gaps(grid: Space, curve_root: Array, roughness: float) -> "Gaps | None":
    """The cells of a grid that are wider than its rule of thumb, if there are any."""
    if not isinstance(grid, Grid):  # a surface has coefficients in its gaps too
        return None
    cells = np.flatnonzero(np.diff(grid.knots) > grid.rule_of_thumb)
    return Gaps(grid, cells, curve_root, roughness) if len(cells) else None


@dataclass(frozen=True, eq=False)
class Gaps:
    """The mean square of the true curve less its chord has two parts.

    One is the arch of the spline through the true values at the knots. The other is what those
    values leave open, if the second derivative is white noise of variance ``roughness``.
    """

    grid: Grid
    cells: Array  #: the knot at which each gap starts
    curve_root: Array  #: of the mean square of the true curve at the knots
    roughness: float  #: in ``Z/spread``

    @cached_property
    def _inner(self) -> Array:
        knots = self.grid.knots
        return np.linspace(knots[self.cells], knots[self.cells + 1], _INNER + 2)[1:-1].T.ravel()

    @cached_property
    def places(self) -> Array:
        """The knots, and the points inside the gaps."""
        return np.sort(np.append(self.grid.knots, self._inner))

    @cached_property
    def _root(self) -> Sparse:
        """At the `places`. Each gap has columns of its own."""
        grid, inside = self.grid, np.searchsorted(self.places, self._inner)
        x = (self.places - grid.knots[0]) / grid.spread
        apart = np.append(np.diff(grid.knots) > _CLOSE * grid.spread, True)
        known = np.searchsorted(self.places, grid.knots[apart])

        def through(values: Array) -> Array:
            if grid.cyclic:
                values[0] = values[-1]
            ends = "periodic" if grid.cyclic else "natural"
            return CubicSpline(x[known], values, bc_type=ends)(x[inside])

        chord = interpolation(grid.knots, self._inner) @ self.curve_root
        noise = spline_columns(x, x[np.union1d(known, inside)], grid.cyclic)
        left_open = (noise[inside] - through(noise[known])) * np.sqrt(self.roughness)
        root = np.hstack([through(self.curve_root[apart]) - chord, left_open])
        by_gap = root.reshape(len(self.cells), _INNER, -1).swapaxes(1, 2)
        by_gap = np.asarray(np.linalg.qr(by_gap, mode="r"))  # the same RRᵀ, in few columns
        rows = sparse.identity(len(x), format="csr")[:, inside]
        return sparse.csr_matrix(rows @ sparse.block_diag(list(by_gap.swapaxes(1, 2))))

    def at(self, z: Array) -> Sparse:
        """The root for the curve at each of ``z``; zero outside the gaps."""
        z = np.clip(self.grid.wrap(z), self.places[0], self.places[-1])
        return interpolation(self.places, z) @ self._root

    def of_estimates(self, gradient: Array, z: float) -> Array:
        """The root for estimates that read the curve's height and slope at ``z``, or NaN if none.

        Their ``gradient`` at the two ends of a gap gives their derivatives in those two.
        """
        knots, z = self.grid.knots, self.grid.wrap(np.array([z]))[0]
        root = np.zeros((len(gradient), len(self._inner)))
        for cell in self.cells[(knots[self.cells] <= z) & (z <= knots[self.cells + 1])]:
            ends, own = knots[cell : cell + 2], gradient[:, cell : cell + 2]
            near = np.clip(z + np.ptp(ends) * np.array([-1e-3, 0, 1e-3]), *ends)
            below, here, above = self.at(near).toarray()
            root += np.outer(own.sum(1), here)
            root += np.outer(own @ (ends - z), (above - below) / np.ptp(near))
        return root

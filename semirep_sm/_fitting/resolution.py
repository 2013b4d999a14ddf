"""Whether each curve's grid is fine enough for its bandwidth."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from .._smoothing.grid import Grid
from .fit import Fit
from .problem import Problem

#: A grid grows when a chosen bandwidth is less than this many of its spacings.
_GROW_BELOW = 1.2
#: Below this many a kernel's window hardly passes the next knots, so the grid sets the curve.
_CAPPED_BELOW = 0.6
#: Time goes as the cube of these: the most knots to which one curve, and all together, grow.
_MOST_KNOTS, _MOST_IN_ALL = 600, 1200


def _coarse(problem: Problem, bandwidths: Sequence[float], spacings: float) -> list[int]:
    """The curves with a bandwidth below so many spacings, and values of Z between their knots."""
    rows, found = problem.rows, []
    for j, (grid, z, by) in enumerate(zip(problem.basis.grids, rows.z, rows.by)):
        if isinstance(grid, Grid) and grid.k is None and bandwidths[j] < spacings * grid.spacing:
            found += [j] * (not np.isin(z if by is None else z[by != 0], grid.knots).all())
    return found


def capped(fit: Fit) -> list[int]:
    """The curves whose detail the grid limits, and not the bandwidth."""
    return _coarse(fit.problem, fit.bandwidths, _CAPPED_BELOW)


def grown_sizes(
    problem: Problem, bandwidths: Sequence[float], free: Sequence[int]
) -> dict[int, int]:
    """New numbers of knots for those of the ``free`` curves that need more and may have them."""
    if problem.options.grid_size is not None:
        return {}
    basis = problem.basis
    coarse = [j for j in _coarse(problem, bandwidths, _GROW_BELOW) if j in free]
    room = (_MOST_IN_ALL - sum(grid.size for grid in basis.grids)) // max(len(coarse), 1)
    sizes = {}
    for j in coarse:
        grid, size = cast(Grid, basis.grids[j]), basis.grids[j].size
        wanted = size * np.clip(2 * grid.spacing / bandwidths[j], 2, 4)
        if (allowed := int(min(wanted, _MOST_KNOTS, size + room))) > 1.25 * size:
            sizes[j] = allowed
    return sizes

"""Cubic splines in the coordinates in which their roughness is a sum of squares."""

import numpy as np
from scipy import linalg

from .._numeric import Array


def spline_columns(x: Array, knots: Array, cyclic: bool) -> Array:
    """``Z``, such that the spline with values ``Zb`` at ``x`` has ``∫f″² = bᵀb``.

    With the straight lines, these span the natural cubic splines on the knots; if ``cyclic``,
    with the constants they span the periodic ones. They are built by integrating a piecewise
    linear ``f″`` twice. The usual penalty matrix divides by the cube of the knots' spacing, and
    loses all accuracy when two are close.
    """
    gaps, size = np.diff(knots), len(knots)
    beside = np.append(gaps, 0) + np.append(0, gaps)
    products = np.diag(beside / 3) + np.diag(gaps / 6, 1) + np.diag(gaps / 6, -1)
    if cyclic:
        # f″ is the same at both ends, and integrates to zero.
        bends = np.eye(size)[:, :-1]
        bends[-1, 0] = 1
        bends = (bends - beside @ bends / beside.sum())[:, np.argsort(beside @ bends)[:-1]]
    else:
        bends = np.eye(size)[:, 1:-1]
    root = np.linalg.cholesky(bends.T @ products @ bends)
    bends = linalg.solve_triangular(root, bends.T, lower=True).T
    columns = _integrated_twice(x, knots, bends)
    if cyclic:
        columns -= np.outer(
            (x - knots[0]) / gaps.sum(), _integrated_twice(knots[-1:], knots, bends)
        )
    return columns


def _integrated_twice(x: Array, knots: Array, bends: Array) -> Array:
    """f at ``x``, from ``(knots, curves)`` values of a piecewise linear f″; f and f′ start at 0."""
    gaps, start = np.diff(knots)[:, None], np.zeros((1, bends.shape[1]))
    low, rise = bends[:-1], np.diff(bends, axis=0)
    slopes = np.vstack([start, np.cumsum(gaps * (low + rise / 2), axis=0)])
    steps = gaps * (slopes[:-1] + gaps * (low / 2 + rise / 6))
    values = np.vstack([start, np.cumsum(steps, axis=0)])
    j = np.clip(np.searchsorted(knots, x, side="right") - 1, 0, len(gaps) - 1)
    t = (x - knots[j])[:, None]
    return values[j] + t * (slopes[j] + t * (low[j] / 2 + rise[j] * t / (6 * gaps[j])))

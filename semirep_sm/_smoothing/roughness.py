"""Cubic splines in the coordinates in which their roughness is a sum of squares."""

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline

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
    curves = BSpline(np.r_[knots[0], knots, knots[-1]], bends, 1).antiderivative(2)
    columns = curves(x)
    if cyclic:
        columns -= np.outer((x - knots[0]) / gaps.sum(), curves(knots[-1]))
    return columns

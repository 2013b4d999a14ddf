"""Kernels, and the local-linear smoother on a grid."""

import numpy as np

from .._numeric import Array

#: Each kernel is ``(1 − u²)^power`` on [−1, 1], rescaled to variance 1.
KERNELS = {"epanechnikov": 1, "biweight": 2, "triweight": 3}


def half_width(bandwidth: float, kernel: str) -> float:
    """How far a kernel whose standard deviation is ``bandwidth`` reaches."""
    return bandwidth * np.sqrt(2 * KERNELS[kernel] + 3)


def least_half_widths(knots: Array, counts: Array, needed: Array) -> Array:
    """The narrowest window at each knot that can carry a local line.

    It holds a second knot, and well inside it ``needed[k]`` of what ``counts[k]`` tallies.
    """
    distance = np.abs(knots - knots[:, None])
    order = np.argsort(distance, axis=1)
    distance = np.take_along_axis(distance, order, axis=1)
    short = np.cumsum(counts[:, order], axis=2) < needed[:, None, None]
    enough = np.minimum(short.any(0).sum(1), len(knots) - 1)
    return np.maximum(1.5 * distance[np.arange(len(knots)), enough], 1.001 * distance[:, 1])


def local_linear(knots: Array, mass: Array, half_widths: Array, kernel: str) -> Array:
    """``S`` such that ``S @ (mass * v)`` is the local-linear fit to ``v`` at each knot."""
    offset = (knots - knots[:, None]) / (knots[-1] - knots[0])
    reach = half_widths[:, None] / (knots[-1] - knots[0])
    weight = np.maximum(1 - (offset / reach) ** 2, 0) ** KERNELS[kernel]
    total = weight @ mass
    centre = (weight * offset) @ mass / total
    offset -= centre[:, None]
    tilted = weight * offset
    return weight / total[:, None] - tilted * (centre / ((tilted * offset) @ mass))[:, None]

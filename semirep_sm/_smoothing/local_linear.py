"""Kernels, and the local-linear smoother on a grid."""

from dataclasses import dataclass

import numpy as np

from .._numeric import Array
from .grid import Grid
from .smoother import Smoother

#: Each kernel is ``(1 − u²)^power`` on [−1, 1], rescaled to variance 1.
KERNELS = {"epanechnikov": 1, "biweight": 2, "triweight": 3}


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


@dataclass(frozen=True)
class LocalLinear(Smoother):
    """The paper's smoother: at each knot, the height of a line fitted with kernel weights.

    The bandwidth is the kernel's standard deviation. A window is widened where it is too thin.
    """

    kernel: str

    def matrix(self, grid: Grid, mass: Array, bandwidth: float) -> Array:
        knots, power = grid.knots, KERNELS[self.kernel]
        half_widths = np.maximum(bandwidth * np.sqrt(2 * power + 3), grid.least_half_widths)
        offset = (knots - knots[:, None]) / (knots[-1] - knots[0])
        reach = half_widths[:, None] / (knots[-1] - knots[0])
        weight = np.maximum(1 - (offset / reach) ** 2, 0) ** power
        total = weight @ mass
        centre = (weight * offset) @ mass / total
        offset -= centre[:, None]
        moment = weight * offset
        return weight / total[:, None] - moment * (centre / ((moment * offset) @ mass))[:, None]

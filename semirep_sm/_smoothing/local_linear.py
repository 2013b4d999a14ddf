"""Kernels, and the local-linear smoother on a grid."""

from dataclasses import dataclass

import numpy as np

from .._numeric import Array
from .grid import Grid
from .smoother import Smoother
from .space import Space

#: Each kernel is ``(1 − u²)^power`` on [−1, 1], rescaled to variance 1.
KERNELS = {"epanechnikov": 1, "biweight": 2, "triweight": 3}
#: A filled window holds at least this part of what the average row's window holds.
_FILL = 0.5


@dataclass(frozen=True)
class LocalLinear(Smoother):
    """The paper's smoother: at each knot, the height of a line fitted with kernel weights.

    The bandwidth is the kernel's standard deviation. A window is widened where it is too thin.
    """

    kernel: str

    def matrix(self, grid: Space, mass: Array, bandwidth: float) -> Array:
        assert isinstance(grid, Grid)  # a surface is always a spline
        # The iterations of a fit change the mass, but not the windows.
        key, windows = grid.cache.get("windows", (None, None))
        if key != (self.kernel, bandwidth):
            windows = self._windows(grid, bandwidth)
            grid.cache["windows"] = (self.kernel, bandwidth), windows
        offset, weight, reach = windows
        lines = _local_lines(offset, weight, mass)
        if not grid.cyclic:
            return lines
        # A window cannot pass the far side of the cycle. One that would is drawn to the mean.
        kept = np.minimum(0.5 / reach, 1) ** 2
        return kept * lines + (1 - kept) / mass.sum()

    def _windows(self, grid: Grid, bandwidth: float) -> tuple[Array, Array, Array]:
        """Offsets, kernel weights and half-widths, with the grid's span as the unit."""
        power, span = KERNELS[self.kernel], grid.knots[-1] - grid.knots[0]
        half_width = bandwidth * np.sqrt(2 * power + 3)
        wanted = grid.filled_half_widths(half_width, _FILL) if grid.filled else half_width
        offset, reach = grid.offsets / span, np.maximum(wanted, grid.least_half_widths) / span
        held = np.minimum(reach, 0.5) if grid.cyclic else reach
        return offset, np.maximum(1 - (offset / held[:, None]) ** 2, 0) ** power, reach[:, None]


def _local_lines(offset: Array, weight: Array, mass: Array) -> Array:
    total = weight @ mass
    centre = (weight * offset) @ mass / total
    offset = offset - centre[:, None]
    moment = weight * offset
    slope = centre / np.maximum((moment * offset) @ mass, 1e-300)
    return weight / total[:, None] - moment * slope[:, None]

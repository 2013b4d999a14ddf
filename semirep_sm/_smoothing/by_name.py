"""The smoothers that ``fit(kernel=...)`` names."""

from .local_linear import KERNELS, LocalLinear
from .smoother import Smoother
from .spline import PenalisedSpline

SMOOTHERS: dict[str, Smoother] = {
    **{name: LocalLinear(name) for name in KERNELS},
    "spline": PenalisedSpline(),
}

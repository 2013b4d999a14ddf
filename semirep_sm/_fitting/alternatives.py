"""A fit's curves smoothed in other ways, each to first order about the fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from .._numeric import Array
from .._smoothing.smoother import Smoother
from .._smoothing.spline import PenalisedSpline
from .fit import Fit
from .partial import PartialSystem
from .problem import Problem
from .system import System


@dataclass(frozen=True, eq=False)
class _Resmoothed(Problem):
    """The same problem, with other smoothers for some curves."""

    instead: Mapping[int, Smoother] = field(default_factory=dict)

    def smoother(self, j: int, mass: Array, bandwidth: float) -> Array:
        if j not in self.instead:
            return super().smoother(j, mass, bandwidth)
        return self.levelled(j, self.instead[j].matrix(self.basis.grids[j], mass, bandwidth), mass)


def curve_alone(fit: Fit, j: int) -> PartialSystem:
    """The equations of curve ``j``, with the rest of the model solved out at its bandwidths."""
    return PartialSystem(fit.problem, fit.point, fit.bandwidths, [j])


def params_at(fit: Fit, bandwidths: Sequence[float]) -> Array:
    """The coefficients of the formula's columns at other bandwidths."""
    step = System(fit.problem, fit.point, bandwidths, hold_aux=True).step()[0]
    return fit.basis.to_params @ (fit.coef + step)


def as_spline(fit: Fit, j: int, bandwidths: Sequence[float]) -> tuple[Array, Array]:
    """The step to the fit at these bandwidths in which curve ``j`` is a spline, and its bread."""
    problem = _Resmoothed(**vars(fit.problem), instead={j: PenalisedSpline()})
    return System(problem, fit.point, bandwidths).linearisation


def neutral_bandwidth(fit: Fit, j: int) -> float:
    """A bandwidth that ignores the response, and leaves a spline its usual freedom.

    That is the rule of thumb, unless the rows are serially correlated. They then know a slow
    wave far less well than ``D`` implies, and the same bandwidth smooths much more. It is narrowed
    until the curve has the degrees of freedom that independent units would give it.
    """
    block, mass, grid = fit.basis.blocks[j], fit.mass(j), fit.basis.grids[j]
    information, bandwidth = fit.point.information[block, block], grid.rule_of_thumb
    # The level takes no part, and fixed effects leave it no information.
    information, wanted = information + np.outer(mass, mass) / mass.sum(), None
    for _ in range(8):
        smoother = PenalisedSpline().matrix(grid, mass, bandwidth)
        wanted = wanted or np.diag(smoother) @ mass - 1
        hat = smoother @ information
        edf = np.trace(np.linalg.solve(np.eye(len(mass)) + hat - smoother * mass, hat)) - 1
        if not 0 < edf < 0.97 * wanted:
            break
        bandwidth *= (edf / wanted) ** 0.75
    return float(bandwidth)

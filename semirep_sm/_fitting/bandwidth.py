"""Bandwidths by leave-one-cluster-out cross-validation, in closed form.

Left out, cluster i has residuals ``(I − Hᵢᵢ)⁻¹rᵢ``. Expanding their weighted sum of squares
gives the sum for the full fit plus ``t + t/(1 − h̄)``, where ``t = Σ rᵢᵀWᵢHᵢᵢrᵢ`` over corrected
residuals and ``h̄`` is the mean leverage. With the residuals of one pilot fit, ``t`` is the trace
of bread times meat, so a candidate costs nothing that grows with the data.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._numeric import Array
from .._smoothing.grid import Grid
from .leverage import LeverageCorrection
from .problem import Point, Problem
from .scores import ClusterScores
from .system import System

_RATIO = 1.35


@dataclass(frozen=True, eq=False)
class Search:
    """One curve's candidates, and the criterion at each, less its minimum."""

    bandwidths: Array
    criterion: Array


def pilot_bandwidth(grid: Grid) -> float:
    return 0.5 * grid.rule_of_thumb


def undersmoothing(n_clusters: int) -> float:
    """Remark 2.1: from a bandwidth of order ``n^(−1/5)`` to one of order ``n^(−1/3)``."""
    return n_clusters ** (-2 / 15)


def candidates(grid: Grid) -> Array:
    """From almost a straight line down to where the windows stop shrinking."""
    top = 2 * grid.spread
    bottom = max(np.quantile(grid.least_half_widths, 0.25) / 3, top / 1000)
    count = max(int(np.log(top / bottom) / np.log(_RATIO)) + 1, 3)
    return top / _RATIO ** np.arange(count)


def cross_validate(
    problem: Problem, point: Point, pilot: Sequence[float], free: Sequence[int]
) -> tuple[list[float], dict[int, Search]]:
    """Choose the bandwidths of the ``free`` curves, one at a time, about a pilot fit."""
    bread = System(problem, point, pilot, hold_aux=True).bread
    leverage_correction = LeverageCorrection.find(problem, point, bread, negligible=0.02)
    meat = ClusterScores.at(point, leverage_correction.eta if leverage_correction else None).meat
    n_units = max(grid.n_units for grid in problem.basis.grids)
    least_edf = problem.basis.layout.n_linear - 0.5

    def criterion(bandwidths: list[float]) -> float:
        system = System(problem, point, bandwidths, hold_aux=True, convex=True)
        try:
            step, bread = system.linearisation
        except np.linalg.LinAlgError:
            return np.inf
        edf, optimism = np.sum(bread * system.information), np.sum(bread * meat)
        leverage = (edf - len(problem.basis.kept)) / n_units
        if not (edf > least_edf and leverage < 0.5):
            return np.inf
        misfit = step @ system.information @ step - 2 * system.score @ step
        return misfit + optimism * (1 + 1 / (1 - leverage))

    chosen, searches = list(pilot), {}
    for j in list(free) * min(len(free), 2):
        grid = candidates(problem.basis.grids[j])
        values = _scan(lambda h, j=j: criterion([*chosen[:j], h, *chosen[j + 1 :]]), grid)
        chosen[j] = _minimiser(grid, values)
        usable = np.isfinite(values)
        searches[j] = Search(grid[usable], values[usable] - values[usable].min(initial=np.inf))
    return chosen, searches


def _scan(criterion: Callable[..., float], grid: Array) -> Array:
    """Try every other candidate, then the best one's neighbours; the rest count as infinite."""
    values = np.full(len(grid), np.inf)
    values[::2] = [criterion(h) for h in grid[::2]]
    best = _best(values)
    for k in {max(best - 1, 1), min(best + 1, len(grid) - 1)}:
        values[k] = criterion(grid[k])
    return values


def _best(values: Array) -> int:
    # Of candidates that tie, as when every window is already at its narrowest, take the widest.
    return int(np.argmax(values <= values.min() + 1e-6))


def _minimiser(grid: Array, values: Array) -> float:
    best = _best(values)
    if best in (0, len(grid) - 1) or not np.isfinite(values[best - 1 : best + 2]).all():
        return float(grid[best])
    wide, middle, narrow = values[best - 1 : best + 2]
    vertex = (narrow - wide) / (2 * (wide + narrow - 2 * middle))
    return float(grid[best] * _RATIO ** np.clip(vertex, -0.5, 0.5))

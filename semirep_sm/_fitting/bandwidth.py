"""Bandwidths by leave-one-cluster-out cross-validation in closed form, and by REML.

Left out, cluster i has residuals ``(I − Hᵢᵢ)⁻¹rᵢ``. Expanding their weighted sum of squares
gives the sum for the full fit plus ``t + t/(1 − h̄)``, where ``t = Σ rᵢᵀWᵢHᵢᵢrᵢ`` over corrected
residuals and ``h̄`` is the mean leverage. With the residuals of one pilot fit, ``t`` is the trace
of bread times meat, so a candidate costs nothing that grows with the data.

Cross-validation does not trust the working correlation, but now and then picks a bandwidth that is
far too narrow. REML is steady, but too narrow when the model understates the noise. So "cv" is
held to be no narrower than REML's choice.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._numeric import Array
from .._smoothing.grid import Grid
from .leverage import LeverageCorrection
from .partial import PartialSystem, Trial
from .problem import Point, Problem
from .reml import RestrictedLikelihood
from .scores import ClusterScores
from .system import System

SELECTORS = ("cv", "reml")
_RATIO = 1.35
#: The weight of REML's log determinant where it bounds cross-validation. Too wide a bandwidth
#: costs a little less than one too narrow.
_COMPLEXITY = 1.2
#: One level's curve leaves the bandwidth that a factor's curves share if it gains this much.
_DEPARTURE = 8.0


@dataclass(frozen=True, eq=False)
class Search:
    """One curve's candidates, and the criterion at each, less its minimum."""

    bandwidths: Array
    criterion: Array

    def at(self, bandwidth: float) -> float:
        """The criterion between the candidates."""
        if not len(self.criterion):
            return 0.0
        return float(np.interp(-np.log(bandwidth), -np.log(self.bandwidths), self.criterion))


def pilot_bandwidth(grid: Grid) -> float:
    return 0.5 * grid.rule_of_thumb


def undersmoothing(n_clusters: int) -> float:
    """Remark 2.1: from a bandwidth of order ``n^(−1/5)`` to one of order ``n^(−1/3)``."""
    return n_clusters ** (-2 / 15)


def candidates(grids: Sequence[Grid]) -> Array:
    """Multiples of the rule of thumb, from almost a straight line to the narrowest windows."""
    top = max(2 * grid.spread / grid.rule_of_thumb for grid in grids)
    bottom = min(np.quantile(grid.least_half_widths, 0.25) / grid.rule_of_thumb for grid in grids)
    count = max(int(np.log(min(3 * top / bottom, 1000)) / np.log(_RATIO)) + 1, 3)
    return top / _RATIO ** np.arange(count)


def choose(
    problem: Problem, point: Point, pilot: Sequence[float], selectors: Mapping[int, str]
) -> tuple[list[float], dict[int, Search]]:
    """Choose the bandwidths of the curves in ``selectors``, a term at a time, about a pilot fit."""
    bread = System(problem, point, pilot, hold_aux=True).bread
    leverage_correction = LeverageCorrection.find(problem, point, bread, negligible=0.02)
    meat = ClusterScores.at(point, leverage_correction.eta if leverage_correction else None).meat
    terms: dict[tuple[int, str], list[int]] = {}
    for j, selector in selectors.items():
        terms.setdefault((problem.basis.layout.forms[j].term, selector), []).append(j)

    chosen, searches = list(pilot), {}

    def search(curves: list[int]) -> list[tuple[float, Search]]:
        system = PartialSystem(problem, point, chosen, curves, meat)
        return _Candidates(system).search(selectors[curves[0]])

    for curves in list(terms.values()) * min(len(terms), 2):
        for j, (bandwidth, found) in zip(curves, search(curves)):
            chosen[j], searches[j] = bandwidth, found
    for j in [j for curves in terms.values() if len(curves) > 1 for j in curves]:
        ((own, found),) = search([j])
        if found.at(chosen[j]) - found.at(own) > _DEPARTURE:
            chosen[j], searches[j] = own, found
    return chosen, dict(sorted(searches.items()))


class _Candidates:
    """Bandwidths for one or more curves: a common multiple of their rules of thumb."""

    def __init__(self, system: PartialSystem) -> None:
        problem, basis = system.problem, system.problem.basis
        grids = [basis.grids[j] for j in system.curves]
        self._system, self._multiples = system, candidates(grids)
        self._units = np.array([grid.rule_of_thumb for grid in grids])
        self._is_spline = problem.kernel(system.curves[0]) == "spline"
        self._n_units = max(grid.n_units for grid in basis.grids)
        self._trials: dict[int, Trial | None] = {}

    def search(self, selector: str) -> list[tuple[float, Search]]:
        """Each curve's bandwidth, and the criterion that led to it."""
        multiple, values = self._reml(_COMPLEXITY if selector == "cv" else 1.0)
        if selector == "cv":
            values = self._scan(self._left_out)
            multiple = max(multiple, _minimiser(self._multiples, values))
        usable = np.isfinite(values)
        values = values[usable] - values[usable].min(initial=np.inf)
        return [
            (float(multiple * unit), Search(self._multiples[usable] * unit, values))
            for unit in self._units
        ]

    def _reml(self, complexity: float) -> tuple[float, Array]:
        """A kernel has no likelihood, so takes the bandwidth that comes nearest to the spline."""
        likelihood = RestrictedLikelihood(self._system, list(self._units))
        values = likelihood.criterion(self._multiples, complexity)
        if not self._is_spline:
            spline = likelihood.step(_minimiser(self._multiples, values))
            values = self._scan(lambda trial: self._system.distance(trial.step - spline))
        return _minimiser(self._multiples, values), values

    def _leverage(self, trial: Trial) -> float:
        return (trial.edf - len(self._system.problem.basis.kept)) / self._n_units

    def _left_out(self, trial: Trial) -> float:
        return trial.misfit + trial.optimism * (1 + 1 / (1 - self._leverage(trial)))

    def _trial(self, k: int) -> Trial | None:
        """None if the fit at candidate ``k`` is unsound."""
        try:
            trial = self._system.trial(list(self._multiples[k] * self._units))
        except np.linalg.LinAlgError:
            return None
        layout = self._system.problem.basis.layout
        # A cyclic curve is at its smoothest a constant, where others are a line.
        least_edf = layout.n_linear - sum(form.cycle is not None for form in layout.forms) - 0.5
        return trial if trial.edf > least_edf and self._leverage(trial) < 0.5 else None

    def _scan(self, criterion: Callable[[Trial], float]) -> Array:
        """Try every other candidate, then the best one's neighbours; the rest count as infinite."""
        values = np.full(len(self._multiples), np.inf)

        def fill(places: Sequence[int]) -> None:
            for k in places:
                if k not in self._trials:
                    self._trials[k] = self._trial(k)
                trial = self._trials[k]
                values[k] = np.inf if trial is None else criterion(trial)

        fill(range(0, len(values), 2))
        best = _best(values)
        fill([max(best - 1, 1), min(best + 1, len(values) - 1)])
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

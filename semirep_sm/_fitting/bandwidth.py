"""The choice of bandwidths, about one pilot fit, at a cost that does not grow with the data.

How smooth a curve should be is settled for the spline, whose criteria have closed forms. A kernel
then takes the bandwidth at which it comes nearest to that spline. If even that kernel is far from
the spline, the spline is used.

Cross-validation does not trust the working correlation, but now and then picks a bandwidth that is
far too narrow. REML is steady, but too narrow when the model understates the noise. So "cv" is
held to be no narrower than REML's choice.
"""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._numeric import Array
from .._smoothing.space import Space
from .anisotropy import choose_proportions
from .leverage import LeverageCorrection
from .partial import PartialSystem
from .problem import Point, Problem
from .scores import ClusterScores
from .spline_path import SplinePath
from .system import System

SELECTORS = ("cv", "reml")
_RATIO = 1.35
#: Where REML bounds cross-validation it takes the noise to be this much greater, since too wide a
#: bandwidth costs a little less than one too narrow.
_CAUTION = 1.15
#: One level's curve leaves the bandwidth that a factor's curves share if it gains this much.
_DEPARTURE = 8.0
#: A kernel is near its spline if their squared distance is at most this part of the spline's own
#: expected squared error: a gap of half a standard error, in root mean square. Ordinary designs
#: give about a quarter of this. At 1/3, a real growth chart still dipped by 2 cm.
_NEAR = 1 / 4


@dataclass(frozen=True, eq=False)
class Search:
    """One curve's candidates, and the criterion at each, less its minimum."""

    bandwidths: Array
    criterion: Array


def pilot_bandwidth(grid: Space) -> float:
    return 0.5 * grid.rule_of_thumb


def leaving_residuals(
    problem: Problem, point: Point, pilot: Sequence[float], free: Sequence[int]
) -> list[float]:
    """The pilot's bandwidths, widened until it spends at most half of the rows on coefficients.

    On tiny data it could otherwise interpolate, and leave only rounding errors to choose by.
    """
    basis, pilot = problem.basis, list(pilot)
    masses = [] if 2 * basis.size < len(problem.rows) else list(map(point.mass, basis.blocks))
    for _ in range(4 * bool(masses)):
        spent = sum(np.diag(problem.smoother(j, m, pilot[j])) @ m for j, m in enumerate(masses))
        if len(basis.kept) + spent <= len(problem.rows) / 2:
            break
        pilot = [2 * h if j in free else h for j, h in enumerate(pilot)]
    return pilot


def undersmoothing(n_clusters: int) -> float:
    """Remark 2.1: from a bandwidth of order ``n^(−1/5)`` to one of order ``n^(−1/3)``."""
    return n_clusters ** (-2 / 15)


def candidates(grids: Sequence[Space]) -> Array:
    """Multiples of the rule of thumb, from almost a straight line to the narrowest windows."""
    top = max(2 * grid.spread / grid.rule_of_thumb for grid in grids)
    bottom = min(np.quantile(grid.least_half_widths, 0.25) / grid.rule_of_thumb for grid in grids)
    count = max(int(np.log(min(3 * top / bottom, 1000)) / np.log(_RATIO)) + 1, 3)
    return top / _RATIO ** np.arange(count)


def choose(
    problem: Problem, point: Point, pilot: Sequence[float], selectors: Mapping[int, str]
) -> tuple[Problem, list[float], dict[int, Search]]:
    """Choose the bandwidths of the curves in ``selectors``, a term at a time.

    Returns the problem to solve, every curve's bandwidth in it, and the searches. In that problem
    a spline stands in for each kernel that cannot come near it.
    """
    noise, chosen, searches = _Noise.find(problem, point, pilot), list(pilot), {}
    terms: dict[tuple[int, str], list[int]] = {}
    for j, selector in selectors.items():
        terms.setdefault((problem.basis.layout.forms[j].term, selector), []).append(j)

    for (_, selector), curves in terms.items():
        if problem.basis.layout.forms[curves[0]].surface in ("te", "ti"):
            system = PartialSystem(problem, point, chosen, curves)
            problem = choose_proportions(system, noise.dispersion(system, selector))

    def smoothness(curves: list[int]) -> _Smoothness:
        # An earlier verdict on these kernels rested on a worse pilot, so they are tried again.
        system = PartialSystem(problem.with_splines(curves, False), point, chosen, curves)
        return _Smoothness(system, selectors[curves[0]], noise)

    def take(found: _Smoothness) -> Problem:
        bandwidths, gave_way = found.bandwidths()
        for j, bandwidth, search in zip(found.curves, bandwidths, found.searches()):
            chosen[j], searches[j] = bandwidth, search
        return problem.with_splines(found.curves, gave_way)

    shared: dict[int, float] = {}
    for curves in list(terms.values()) * min(len(terms), 2):
        problem = take(found := smoothness(curves))
        shared |= dict.fromkeys(curves, found.multiple) if len(curves) > 1 else {}
    for j, multiple in shared.items():
        if (found := smoothness([j])).gain_over(multiple) > _DEPARTURE:
            problem = take(found)
    return problem, chosen, dict(sorted(searches.items()))


@dataclass(frozen=True, eq=False)
class _Noise:
    """What the pilot's residuals say of the scores' variance."""

    meat: Array
    #: The diagonals of bread times meat, and of bread times information.
    optimism: Array
    edf: Array

    @classmethod
    def find(cls, problem: Problem, point: Point, pilot: Sequence[float]) -> "_Noise":
        system = System(problem, point, pilot, hold_aux=True)
        correction = LeverageCorrection.find(problem, point, system.bread, negligible=0.02)
        meat = ClusterScores.at(point, correction.eta if correction else None).meat
        return cls(meat, *(np.sum(system.bread * m, axis=1) for m in (meat, system.information)))

    def observed(self, system: PartialSystem) -> float:
        """The curves' robust variance over the model's; never less than 1."""
        own = np.r_[tuple(system.problem.basis.blocks[j] for j in system.curves)]
        return float(np.fmax(self.optimism[own].sum() / self.edf[own].sum(), 1))

    def dispersion(self, system: PartialSystem, selector: str) -> float:
        """What REML should multiply the model's variance by; never less than 1."""
        problem, rows, observed = system.problem, system.problem.rows, self.observed(system)
        if selector == "cv":
            return _CAUTION * observed
        simple = rows.weights is None and rows.sampling_units is None
        return 1.0 if simple and problem.likelihood.is_likelihood else observed


class _Smoothness:
    """The choice for one or more curves: a common ``multiple`` of their rules of thumb."""

    def __init__(self, system: PartialSystem, selector: str, noise: _Noise) -> None:
        grids = [system.problem.basis.grids[j] for j in system.curves]
        self.curves, self._system, self._path = system.curves, system, SplinePath(system)
        self._multiples = multiples = candidates(grids)
        self._dispersion = noise.observed(system)
        self._units = np.array([grid.rule_of_thumb for grid in grids])
        self._criterion = self._path.reml(multiples, noise.dispersion(system, selector))
        self.multiple = _minimiser(multiples, self._criterion)
        if selector == "cv":
            self._criterion = self._path.left_out(multiples, noise.meat)
            self.multiple = max(self.multiple, _minimiser(multiples, self._criterion))

    def gain_over(self, multiple: float) -> float:
        """How far the criterion falls from another multiple to this one."""
        places = -np.log([multiple, self.multiple])
        values = np.interp(places, -np.log(self._multiples), np.minimum(self._criterion, 1e300))
        return float(values[0] - values[1])

    def searches(self) -> list[Search]:
        usable = np.isfinite(self._criterion)
        values = self._criterion[usable] - self._criterion[usable].min(initial=np.inf)
        return [Search(self._multiples[usable] * unit, values) for unit in self._units]

    def bandwidths(self) -> tuple[list[float], bool]:
        """The curves' bandwidths, and whether their kernels give way to the splines."""
        splines = (self.multiple * self._units).tolist()
        if self._system.problem.kernel(self.curves[0]) == "spline":
            return splines, False
        spline = self._path.steps(np.array([self.multiple]))[:, 0]
        kernels = (self._nearest_kernel(spline) * self._units).tolist()
        return (kernels, False) if self._gap(kernels, spline) <= _NEAR else (splines, True)

    def _gap(self, bandwidths: list[float], spline: Array) -> float:
        """The kernels' mean squared distance from the splines, in the splines' standard errors.

        That is ``δᵀHδ / (φ·edf)``, for the difference δ, the curves' information H and the
        dispersion φ. The denominator is what ``δᵀHδ`` would average if δ were the splines' own
        error. Serially correlated rows know a curve's changes best, so H counts roughness dearly.
        """
        try:
            gap = self._system.step(bandwidths) - spline
        except np.linalg.LinAlgError:
            return np.inf
        return float(gap @ self._system.information @ gap) / (self._dispersion * self._edf())

    def _edf(self) -> float:
        """The splines' degrees of freedom: their levels and lines, and ``Σ d/(d + m⁴)``.

        That sum is minus the slope in ``log m⁴`` of REML's determinant, ``Σ log(1 + d/m⁴)``.
        """
        grids, step = self._system.problem.basis.grids, 0.01
        narrow, wide = self._path.reml(self.multiple * np.exp([-step, step]), np.inf)
        unpenalised = sum(grids[j].unpenalised.shape[1] for j in self.curves)
        return unpenalised + float(narrow - wide) / (8 * step)

    def _nearest_kernel(self, spline: Array) -> float:
        """The multiple whose step is nearest the ``spline``'s, walking downhill from its own."""
        system, multiples = self._system, self._multiples
        distances, tried = np.full(len(multiples), np.inf), set[int]()
        best = int(np.argmin(np.abs(np.log(multiples / self.multiple))))
        while places := {max(best - 1, 0), best, min(best + 1, len(multiples) - 1)} - tried:
            for k in places:
                with contextlib.suppress(np.linalg.LinAlgError):
                    step = system.step(list(multiples[k] * self._units))
                    distances[k] = np.fmin(system.distance(step - spline), np.inf)
            tried |= places
            best = _best(distances)
        return _minimiser(multiples, distances)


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

"""Who is averaged over: a subgroup of the population, under one setting of ``at``."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._fitting.curves import Curves
from .._fitting.factored import FactoredColumns
from .._fitting.fit import Fit
from .._fitting.leverage import LeverageCorrection
from .._fitting.matrix import ModelMatrix
from .._numeric import Array, Selection
from .._rows import Rows


def same_curves(scenario: Rows, population: Rows) -> bool:
    """Whether a scenario leaves every curve's argument and multiplier as they were."""
    return all(a is b for a, b in zip(scenario.z + scenario.by, population.z + population.by))


class Subgroup:
    """The rows that one estimate averages over, and the weight of each."""

    def __init__(self, fit: Fit, population: Rows, keep: Array | None, weighting: str) -> None:
        self.fit, self.keep, self.n_population = fit, keep, population.clusters.n
        self.rows, self.members = self.take(population)
        self.weighting = weighting
        self.selection: Selection = slice(None) if keep is None else keep
        self._population = population
        #: The last matrix under each grid, by the identity of the columns that the grid shares.
        self._like: dict[int, ModelMatrix] = {}

    def take(self, population: Rows) -> tuple[Rows, Selection]:
        return (population, slice(None)) if self.keep is None else population.where(self.keep)

    @cached_property
    def responders(self) -> Selection:
        """The population's clusters that took part in the fit."""
        if self.n_population == self.fit.rows.clusters.n:
            return slice(None)
        fitted = np.isin(self._population.position, self.fit.rows.position, kind="table")
        return np.flatnonzero(self._population.clusters.sum(fitted))

    @cached_property
    def leverage_correction(self) -> LeverageCorrection | None:
        """The fit's, with its clusters numbered as they are here; its ``eta`` is not."""
        correction = self.fit.leverage_correction
        if correction is None:
            return None
        place = np.full(self.n_population, -1)
        place[self.members] = np.arange(self.rows.clusters.n)
        place = place[self.responders][correction.clusters]
        moves, which = correction.moves, correction.which[place >= 0]
        if self.keep is not None:  # or each of many subgroups would work through all the moves
            used, which = np.unique(which, return_inverse=True)
            moves = moves[used]
        return replace(correction, clusters=place[place >= 0], which=which, moves=moves)

    @cached_property
    def moves_by_column(self) -> Array:
        """The correction's moves, for a grid each of whose points reads a few of their columns."""
        assert self.leverage_correction is not None
        return np.asfortranarray(self.leverage_correction.moves)

    def weights(self, by_cluster: bool = False) -> Array:
        """Each row's share of the average.

        Where groups count alike, a group's sampling weight is the mean of its rows'.
        """
        rows, weights = self.rows, self.rows.row_weights
        if by_cluster or self.weighting == "cluster":
            weights = weights / rows.groups.expand(rows.groups.sizes)
        elif self.weighting == "trial" and rows.trials is not None:
            weights = weights * rows.trials
        return weights / weights.sum()

    @cached_property
    def _matrix(self) -> ModelMatrix:
        fit = self.fit
        return fit.matrix if self.rows is fit.rows else fit.basis.matrix(self.rows)

    def matrix(self, scenario: Rows) -> ModelMatrix:
        """For these rows under a scenario, sharing whatever the scenario leaves alone."""
        before = self._population
        if scenario is before:
            return self._matrix
        curves: Curves | None = self._matrix.curves if same_curves(scenario, before) else None
        rows, basis = self.take(scenario)[0], self.fit.basis
        if not isinstance(rows.exog, FactoredColumns):
            return basis.matrix(rows, curves)
        grid = id(rows.exog.fixed)
        matrix = self._like[grid] = basis.matrix(rows, curves, self._like.get(grid))
        return matrix


@dataclass(frozen=True, eq=False)
class Scenario:
    """The population under one setting of ``at``."""

    rows: Rows
    #: For a slope: the same with the variable raised, then lowered, by ``step``.
    moved: tuple[Rows, ...] = ()
    step: float = 0.0
    places: tuple[int, ...] = ()  #: which of its values each variable of ``at`` has
    #: Work on the whole population that the subgroups share.
    shared: dict[str, Any] = field(default_factory=dict)

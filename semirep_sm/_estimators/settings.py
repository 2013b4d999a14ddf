"""The user's ``at``, turned into the populations that it describes."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from .. import _limits
from .._design.data.columns import Column, get_column
from .._design.design import Design
from .._errors import (
    InputError,
    InputTypeError,
    suggest,
)
from .._functionals.scenario import Scenario
from .._numeric import Array
from .._rows import Rows
from .grid_columns import grid_columns
from .slopes import SlopeStep

#: A number with no more distinct values than this is treated as a set of levels.
FEW_VALUES = 30


@dataclass(frozen=True, eq=False)
class Variable:
    """A column of ``at`` or ``by`` as numbers, with categories as their codes."""

    column: Array  #: over the population's rows
    values: Array  #: those that were asked for
    coded: bool
    period: float | None = None  #: of a cycle, to which both arrays are reduced

    @classmethod
    def read(cls, design: Design, reader: Column, column: pd.Series, values: pd.Series) -> Self:
        both = [reader.read(part) for part in (column, values)]
        coded = isinstance(both[0], pd.Categorical)
        observed, asked = (np.asarray(part.codes if coded else part, float) for part in both)
        period = None
        if phase := design.phase(reader.name):
            observed, asked, period = phase.reduce(observed), phase.reduce(asked), phase.period
        return cls(design.sort(observed), _as_stored(asked, observed), coded, period)

    @cached_property
    def exact(self) -> Array:
        """Whether, for each of the values, the rows that have just that value are enough."""
        if self.coded:
            return np.ones(len(self.values), dtype=bool)
        column = self.column
        few = all(len(pd.unique(part)) <= FEW_VALUES for part in (column[:1000], column))
        counts = np.array([np.count_nonzero(column == value) for value in self.values])
        return counts > (0 if few else len(column) / 10)


def _as_stored(asked: Array, observed: Array) -> Array:
    """A value as it prints finds the one in the data, which may once have been a float32."""
    with np.errstate(over="ignore", invalid="ignore"):
        nearest = np.array([observed[np.nanargmin(np.abs(observed - value))] for value in asked])
    close = np.abs(nearest - asked) <= 1e-6 * np.minimum(np.abs(asked), 10 * np.nanstd(observed))
    return np.where(close, nearest, asked)


def listed(given: Any, argument: str) -> pd.Series:
    """One value or several, as a column."""
    given = given[()] if isinstance(given, np.ndarray) else given
    values = list(given) if pd.api.types.is_list_like(given) else [given]
    # A tuple may be the label of a level.
    nested = any(isinstance(value, list | np.ndarray) for value in values)
    if nested or isinstance(given, dict | pd.DataFrame):
        raise InputTypeError(f"{argument} must be one value, or a flat list of values.")
    return pd.Series(values)


class Settings:
    """The grid that ``at`` describes. ``any_column`` allows columns outside the formula.

    ``also`` allows just one.
    """

    #: Whether ``scale_formula`` follows ``at``. For a mean it need not, and may lack the values.
    sets_spread = True

    def __init__(self, design: Design, at: Any, any_column: bool, also: str | None = None) -> None:
        if at is not None and not isinstance(at, Mapping):
            raise InputTypeError(f"at must be a dict such as {{'month': [3, 6]}}, not {at!r}.")
        self._design, table = design, design.table
        self.labels: dict[str, list[Any]] = {}
        self._values: dict[str, Any] = {}
        for name, given in (at or {}).items():
            get_column(table.frame, name, "at names")
            if name not in [*design.predictors, also] and not any_column:
                raise InputError(
                    f"at names {name!r}, which is not a covariate of the model, so setting it "
                    "would change nothing; by= averages within its levels. "
                    + suggest(name, design.predictors)
                )
            column = listed(given, f"at[{name!r}]")
            if column.empty or column.isna().any():
                raise InputError(f"at[{name!r}] must give at least one value, and no missing ones.")
            self.labels[name] = column.tolist()
            known = name in table.columns
            self._values[name] = (
                table.plain(name, table.columns[name].read(column)) if known else column.array
            )
        self.size = math.prod(map(len, self.labels.values()))
        _limits.enforce(
            self.size, _limits.AT_POINTS, "The size of the at grid", "Use fewer values."
        )

    @cached_property
    def coordinates(self) -> dict[str, Variable]:
        table, found = self._design.table, {}
        for name, labels in self.labels.items():
            column = table.original(name, "at names")
            reader = table.columns.get(name) or Column.learn(name, column)
            found[name] = Variable.read(self._design, reader, column, pd.Series(labels))
        return found

    def points(self) -> Iterator[tuple[Any, ...]]:
        return itertools.product(*self.labels.values())

    def scenarios(self, variable: str | None, some: Array | None = None) -> Iterator[Scenario]:
        """For each point of the grid, or ``some``; one at a time, as each is as large as the data.

        ``variable`` is one that a slope will be taken in.
        """
        places = list(itertools.product(*(range(len(v)) for v in self._values.values())))
        grid = np.array(places, dtype=int)[slice(None) if some is None else some]
        slope = None if variable is None else SlopeStep(self._design, variable)
        here = self._populations(grid)
        ends: list[Iterator[Rows]] = []
        step = 0.0
        for j, point in enumerate(grid):
            rows = next(here)
            if slope is not None and (own := slope.step(self._chosen(point))) != step:
                step = own
                ends = [self._populations(grid[j:], slope.variable, by) for by in (step, -step)]
            moved = tuple(map(next, ends))
            if slope is not None:
                slope.check_moves(*moved)
            yield Scenario(rows, moved, step, tuple(point.tolist()))

    def _chosen(self, point: Array) -> dict[str, Any]:
        """The columns that one point sets."""
        n_rows, values = len(self._design.population), self._values.items()
        return {name: v.take(np.full(n_rows, j)) for (name, v), j in zip(values, point)}

    def _populations(
        self, grid: Array, variable: str | None = None, move: float = 0.0
    ) -> Iterator[Rows]:
        """The population at each point, with ``move`` added to a variable."""
        design, values, moved = self._design, dict(self._values), {}
        if variable in values:
            values[variable] = values[variable] + move
        elif variable is not None:
            moved[variable] = design.table.frame[variable].to_numpy(dtype=float) + move
        columns = grid_columns(design, values, grid, moved)
        for point in grid:
            chosen, exog = self._chosen(point), None if columns is None else next(columns)
            if variable in chosen:
                chosen[variable] = chosen[variable] + move
            yield design.changed(chosen | moved, self.sets_spread, exog)

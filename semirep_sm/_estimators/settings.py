"""The user's ``at``, turned into the populations that it describes."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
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
from .._numeric import Array, shortest
from .._rows import Rows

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


class Settings:
    """The grid that ``at`` describes. ``any_column`` allows columns outside the formula.

    ``also`` allows just one.
    """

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
            column = pd.Series(list(given) if pd.api.types.is_list_like(given) else [given])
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
        design, n_rows = self._design, len(self._design.population)
        grid = list(itertools.product(*(range(len(v)) for v in self._values.values())))
        for places in grid if some is None else [grid[j] for j in some]:
            chosen = {
                name: v[[j]].repeat(n_rows) for (name, v), j in zip(self._values.items(), places)
            }
            rows = design.changed(chosen)
            scenario = (
                Scenario(rows) if variable is None else self._with_slope(rows, chosen, variable)
            )
            yield replace(scenario, places=places)

    def _with_slope(self, rows: Rows, chosen: dict[str, Any], variable: str) -> Scenario:
        design = self._design
        if variable not in design.predictors:
            raise InputError(
                f"fn.slope: {variable!r} is not a covariate. {suggest(variable, design.predictors)}"
            )
        contrast = f"Compare values instead: at={{{variable!r}: [a, b]}}, then .contrast()."
        if design.table.columns[variable].kind in ("category", "bool"):
            raise InputError(f"fn.slope needs a number, and {variable!r} is not one. {contrast}")
        values = rows.frame[variable].to_numpy(dtype=float)
        step = 1e-4 * (design.table.frame[variable].to_numpy(dtype=float).std() or 1.0)
        try:
            design.changed({**chosen, variable: values - 100 * step}, spread=False)
        except InputError:
            # A term such as log(x) ends just below the data, and bends sharply there.
            if not values.min() > 1e-4 * step:
                raise InputError(
                    f"A term is undefined just below {variable} = {values.min():g}, so it has no "
                    f"slope there. {contrast}"
                ) from None
            step = min(step, values.min() / 100)
        up, down = (
            design.changed({**chosen, variable: values + move}, spread=False)
            for move in (step, -step)
        )
        # A step between the rows moves none of them, but shows when they trade values.
        traded = design.changed(
            {**chosen, variable: np.roll(values, len(values) // 2 + 1)}, spread=False
        )
        inputs = map(_inputs, (up, down, rows, traded, design.population))
        # A phase starts again at the end of its cycle, and its curve does not jump there.
        periods = [form.cycle and np.ptp(form.cycle) for form in design.layout.forms]
        for (high, low, here, other, usual), period in itertools.zip_longest(zip(*inputs), periods):
            change = np.abs(shortest(high - low, period)).max()
            if change > 0.2 * np.ptp(usual) > 0 or (change == 0 and np.any(here != other)):
                raise InputError(
                    f"A term jumps as {variable!r} moves, so it has no slope. {contrast}"
                )
        return Scenario(rows, (up, down), step)


def _inputs(rows: Rows) -> list[Array]:
    """Every column that the predictor and the random effects are computed from; Z first."""
    effects = () if rows.re_exog is None else rows.re_exog
    return [c for c in (*rows.z, *rows.exog, *rows.by, rows.offset, *effects) if c is not None]

"""The left-hand side: numbers, a two-level label, or successes and failures."""

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from ..._numeric import Array
from ..data.table import Table
from . import syntax
from .engines import Expression, Scope, plain_column
from .factors import Undefined

_EVENTS = {"yes", "y", "true", "t", "1", "positive", "present", "case", "success"}


@dataclass(frozen=True, eq=False)
class Response:
    name: str
    y: Array  #: NaN where missing; a proportion if there are trials
    trials: Array | None = None
    event: str | None = None  #: the label that counts as 1
    levels: tuple[Any, ...] = ()  #: of an ordered categorical with more than two

    @property
    def coding(self) -> list[tuple[float, Any]]:
        """Each ordered level's number: from 0, unless the levels are consecutive numbers."""
        whole = all(isinstance(level, numbers.Real) and level % 1 == 0 for level in self.levels)
        first = self.levels[0] if self.levels and whole and set(np.diff(self.levels)) == {1} else 0
        return list(enumerate(self.levels, int(first)))

    @classmethod
    def read(cls, parts: tuple[str, ...], table: Table, scope: Scope) -> "Response":
        frame = table.frame
        if len(parts) == 2:
            return cls._counts(parts, frame, scope)
        text = parts[0]
        name = plain_column(text, scope)
        wrapped = syntax.arguments(text, "C")
        name = plain_column(wrapped[0], scope) if wrapped else name
        if name is not None and isinstance(frame[name].dtype, pd.CategoricalDtype):
            return cls._labels(name, frame[name])
        if name is not None and table.columns[name].kind == "bool":
            return cls(name, _evaluate(text, frame, scope), event="True")
        return cls(name or text, _evaluate(text, frame, scope))

    @classmethod
    def _labels(cls, name: str, column: pd.Series) -> "Response":
        levels = list(column.cat.categories)
        codes = column.cat.codes.to_numpy()
        if len(levels) > 2 and column.cat.ordered:
            ordinal = cls(name, np.where(codes < 0, np.nan, codes), levels=tuple(levels))
            return replace(ordinal, y=ordinal.y + ordinal.coding[0][0])
        if len(levels) != 2:
            raise InputError(
                f"The response {name!r} must be numeric or have two levels, but has "
                f"{len(levels)}: {listing(levels, 5)}. Recode it, or model one level, as in "
                f'"I({name} == {levels[0]!r}) ~ ...".'
            )
        # As in R the second level is the event, unless only the first one sounds like it.
        event = int([str(level).strip().lower() in _EVENTS for level in levels] != [True, False])
        return cls(name, np.where(codes < 0, np.nan, codes == event), event=str(levels[event]))

    @classmethod
    def _counts(cls, parts: tuple[str, ...], frame: pd.DataFrame, scope: Scope) -> "Response":
        successes, failures = counts = [_evaluate(text, frame, scope) for text in parts]
        for text, values in zip(parts, counts):
            bad = (values < 0) | (values % 1 > 0)
            if bad.any():
                raise InputError(
                    f"{text} holds {listing(np.unique(values[bad]), 3)}, but successes and "
                    "failures must be whole numbers of zero or more."
                )
        # No trials is no response.
        trials = np.where(successes + failures > 0, successes + failures, np.nan)
        return cls(f"cbind({', '.join(parts)})", successes / trials, trials)


def _evaluate(text: str, frame: pd.DataFrame, scope: Scope) -> Array:
    """On the rows whose inputs are present, so that ``I(y > 0)`` leaves the missing missing."""
    present = np.ones(len(frame), dtype=bool)
    for name in scope.variables(text):
        if scope.rules == 1 or not name.keeps_missing:
            present &= ~pd.isna(frame[name.text].array)
    try:
        return _on_rows(text, frame, scope, present)
    except Undefined as gaps:
        present[np.flatnonzero(present)[gaps.rows]] = False
        return _on_rows(text, frame, scope, present)


def _on_rows(text: str, frame: pd.DataFrame, scope: Scope, present: Array) -> Array:
    if present.all():
        return Expression(text, frame, scope).values(frame)
    if not present.any():
        raise InputError(f"The response {text!r} is missing in every row that has its covariates.")
    used = list({name.text for name in scope.variables(text)})
    values, part = np.full(len(frame), np.nan), frame[used][present].reset_index(drop=True)
    values[present] = Expression(text, part, scope).values(part)
    return values

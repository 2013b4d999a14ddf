"""The terms of a logistic model beside the outcome's: for a response, a treatment or staying."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, InputTypeError
from .._numeric import Array
from .._rows import Clusters
from .data.columns import aligned
from .design import Design
from .formula import syntax
from .formula.engines import Scope
from .specification import Specification

_LAG = re.compile(r"(?<![\w.])lag\(\s*(?:`([^`]+)`|([\w.]+))\s*\)")


class EventTerms:
    """A one-sided formula over the population's rows. It may hold ``s()``.

    Given each subject's ``series`` of visits, it may also hold ``lag(column)``.
    """

    def __init__(
        self,
        design: Design,
        formula: Any,
        argument: str,
        context: Mapping[str, Any],
        series: Clusters | None = None,
    ) -> None:
        if not isinstance(formula, str):
            raise InputTypeError(
                f"{argument} must be a string such as 'sex + age', not {formula!r}."
            )
        self._design, self._argument, self._context = design, argument, context
        terms = formula.strip().removeprefix("~")
        if "~" in terms or not terms.strip():
            syntax.one_sided(formula, argument)
        lagged = list(dict.fromkeys(quoted or plain for quoted, plain in _LAG.findall(terms)))
        current = _LAG.sub("(1)", terms)
        if (lagged and series is None) or re.search(r"(?<![\w.])lag\(", current):
            raise InputError(
                f"{argument}={formula!r} cannot be read: lag() takes one column's name, and "
                "belongs in dropout=."
            )
        self._terms = _LAG.sub(lambda match: f"`lag({match[1] or match[2]})`", terms)
        self._columns = self._current(syntax.parse(f"event ~ {current}").right_side)
        self.variables = list(self._columns)
        self._no_lag: dict[str, Array] = {}
        for name in lagged:
            assert series is not None
            column, lacking = _lag(self._sorted(design.table.original(name, "lag() names")), series)
            self._columns[f"lag({name})"], self._no_lag[f"no lag({name})"] = column, lacking

    def _sorted(self, column: pd.Series) -> pd.Series:
        return column.take(self._design.population.position).reset_index(drop=True)

    def _current(self, terms: str) -> dict[str, pd.Series]:
        design, spec = self._design, self._design.specification
        scope, columns = Scope(spec.engine, spec.data, self._context), {}
        for name in dict.fromkeys(name.text for name in scope.variables(terms)):
            if name in design.response_only:
                raise InputError(
                    f"{self._argument} uses the response {name!r}, which is unknown just where it "
                    f"matters. For its last observed value use dropout='... + lag({name})'."
                )
            if name in scope.arrays:
                values = design.table.select(aligned(scope.arrays[name], spec.data.index, name))
            else:
                values = design.table.original(name, f"{self._argument} uses")
            columns[name] = self._sorted(values)
        return columns

    def design(self, event: Array) -> Design:
        """The model for ``event``, on the rows where that is not NaN, in their order."""
        at_risk, terms = np.flatnonzero(~np.isnan(event)), self._terms
        data = pd.DataFrame({**self._columns, "semirep_event": event}).take(at_risk)
        for name in self.variables:
            if gaps := data[name].isna().sum():
                raise InputError(
                    f"{self._argument} uses {name!r}, which is missing in {gaps} rows. Leave it "
                    "out, or fill it in; in dropout=, lag() gives its last observed value."
                )
        for name, lacking in self._no_lag.items():
            if lacking[at_risk].any():
                data[name], terms = lacking[at_risk] * 1.0, f"{terms} + `{name}`"
        formula, engine = f"semirep_event ~ {terms}", self._design.specification.engine
        options = {"re_formula": None, "missing": "raise", "engine": engine}
        return Design(Specification.gather(formula, data, {}, context=self._context, **options))


def _lag(column: pd.Series, series: Clusters) -> tuple[pd.Series, Array]:
    """The last value observed before each row, and the rows that have none.

    Those take the column's commonest value, and get an indicator of their own.
    """
    known = np.where(column.notna(), np.arange(len(column)), -1)
    if known.max() < 0:
        raise InputError(f"lag({column.name}) is of a column with no values. Leave it out.")
    last = np.append(-1, np.maximum.accumulate(known)[:-1])
    lacking = last < series.expand(series.starts)
    usual = int(np.argmax(column.isin(column.mode()[:1])))
    return column.take(np.where(lacking, usual, last)).reset_index(drop=True), lacking

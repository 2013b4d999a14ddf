"""The terms of a logistic model beside the outcome's: for a response, a treatment or staying."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, InputTypeError, listing
from .._numeric import Array
from .data.columns import aligned, get_column
from .design import Design
from .formula import syntax
from .formula.engines import Scope
from .specification import Specification
from .subjects import History

_LAG = re.compile(r"(?<![\w.])lag\(\s*(?:`([^`]+)`|([\w.]+))\s*\)")


class EventTerms:
    """A one-sided formula over the population's rows. It may hold ``s()``.

    Given the subjects' ``history`` it is over the visits that lead to those rows, and may also
    hold ``lag(column)``.
    """

    def __init__(
        self,
        design: Design,
        formula: Any,
        argument: str,
        context: Mapping[str, Any],
        history: History | None = None,
    ) -> None:
        if not isinstance(formula, str):
            raise InputTypeError(
                f"{argument} must be a string such as 'sex + age', not {formula!r}."
            )
        self._design, self._argument, self._context = design, argument, context
        self._places = design.places if history is None else history.places[history.leading]
        self._is_over_visits = history is not None
        terms = formula.strip().removeprefix("~")
        if "~" in terms or not terms.strip():
            syntax.one_sided(formula, argument)
        syntax.refuse_offset(terms, argument)
        if re.fullmatch(r"\s*(0|-\s*1)\s*", terms):
            raise InputError(f"{argument}={formula!r} has no terms. For a constant write '1'.")
        lagged = list(dict.fromkeys(quoted or plain for quoted, plain in _LAG.findall(terms)))
        current = _LAG.sub("(1)", terms)
        if (lagged and history is None) or re.search(r"(?<![\w.])lag\(", current):
            raise InputError(
                f"{argument}={formula!r} cannot be read: lag() takes one column's name, and "
                "belongs in dropout=."
            )
        self._terms = _LAG.sub(lambda match: f"`lag({match[1] or match[2]})`", terms)
        #: The columns that no row may lack; ``x.fillna(0)`` can do without x.
        self._needed: set[str] = set()
        self._columns = self._current(syntax.parse(f"event ~ {current}").right_side)
        self.variables = list(self._columns)
        self._no_lag: dict[str, Array] = {}
        for name in lagged:
            assert history is not None
            column, lacking = history.lag(name)
            self._columns[f"lag({name})"] = column[history.leading].reset_index(drop=True)
            self._no_lag[name] = lacking[history.leading]

    def _current(self, terms: str) -> dict[str, pd.Series]:
        design, spec = self._design, self._design.specification
        scope, columns = Scope(spec.engine, spec.data, self._context, Specification.rules), {}
        self._needed |= {name.text for name in scope.variables(terms) if not name.keeps_missing}
        for name in dict.fromkeys(name.text for name in scope.variables(terms)):
            if name in design.response_only:
                raise InputError(
                    f"{self._argument} uses the response {name!r}, which is unknown just where it "
                    f"matters. For its last observed value use dropout='... + lag({name})'."
                )
            if name in scope.arrays:
                values = aligned(scope.arrays[name], spec.data.index, name)
            else:
                values = get_column(spec.data, name, f"{self._argument} uses")
            columns[name] = values.take(self._places).reset_index(drop=True)
        return columns

    def design(self, event: Array) -> Design:
        """The model for ``event``, on the rows where that is not NaN, in their order."""
        at_risk, terms = np.flatnonzero(~np.isnan(event)), self._terms
        data = pd.DataFrame({**self._columns, "semirep_event": event}).take(at_risk)
        for name in self.variables:
            if name in self._needed and (gaps := data[name].isna().sum()):
                raise InputError(
                    f"{self._argument} uses {name!r}, which is missing in {gaps} rows. Leave it "
                    "out, or fill it in; in dropout=, lag() gives its last observed value."
                )
        for name, lacking in self._no_lag.items():
            if lacking[at_risk].all():
                raise InputError(
                    f"lag({name}) has no value at any visit that could be missed, since no such "
                    "visit follows one with a value. Leave it out, or check time= and groups=."
                )
            if lacking[at_risk].any():
                data[f"no lag({name})"] = lacking[at_risk] * 1.0
                terms += f" + `no lag({name})`"
        formula, engine = f"semirep_event ~ {terms}", self._design.specification.engine
        options = {"re_formula": None, "missing": "drop", "engine": engine}
        spec = Specification.gather(formula, data, {}, context=self._context, **options)
        # If people leave at one visit only, C(visit) has one level, and is no mistake.
        design = Design(spec, single_levels=self._is_over_visits)
        if dropped := design.table.n_dropped:
            raise InputError(
                f"In {self._argument}, {listing(design.table.lacking)} is missing in {dropped} "
                "rows. Leave it out, or fill it in."
            )
        return design

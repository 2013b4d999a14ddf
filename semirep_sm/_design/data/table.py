"""The rows that a model can use, as plain columns in the user's order."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from ..._numeric import Array
from ..formula.factors import fallible
from ..formula.namespace import Namespace
from ..formula.syntax import Name
from ..specification import Specification
from . import text
from .columns import Column, as_levels, factorise, get_column, native_kind
from .foreign import EXACT
from .timeline import Timeline

_LABEL_ROLES = ("groups", "subgroups")


class Table:
    """Drops rows that lack a covariate; a row that lacks only the response stays.

    In ``frame`` each column that the model uses is floats, booleans or a Categorical; integers
    stay so only if they are too long for floats. Expressions get the user's types back.
    """

    def __init__(
        self,
        spec: Specification,
        response: list[Name],
        terms: list[Name],
        outside: Array | None = None,
    ) -> None:
        """``outside`` marks the rows that ``subset`` leaves out.

        Of those only the groups and times are read, which place a row in a subject's history.
        """
        self._data, self.roles = spec.data, spec.roles
        inside: Any = slice(None) if outside is None else np.flatnonzero(~outside)
        data, roles = spec.data.iloc[inside], spec.roles
        scope = Namespace(spec.engine, spec.data, spec.context, spec.rules)
        self._fallible = fallible(terms, scope) if spec.rules > 1 else []
        numeric = [roles[role] for role in roles if role not in (*_LABEL_ROLES, "time")]
        covariates = terms + [Name(name, False, False, False) for name in numeric]
        uses: dict[str, list[Name]] = {}
        for name in covariates + response:
            uses.setdefault(name.text, []).append(name)
        #: The covariates that a row cannot do without.
        self._needed = {n.text for n in covariates if spec.rules == 1 or not n.keeps_missing}
        given = {name: get_column(data, name, "The formula uses") for name in uses}
        self.columns = {name: _learn(spec, name, inside, uses[name], scope) for name in uses}
        values = {name: self.columns[name].read(given[name]) for name in uses}

        self._read_histories(spec)
        unplaced = {roles[role]: codes < 0 for role, (codes, _) in self.all_labels.items()}
        if self.all_times is not None:
            unplaced[roles["time"]] = np.isnan(self.all_times)
        gaps = {name: pd.isna(column) for name, column in values.items()}
        gaps |= {name: gap[inside] for name, gap in unplaced.items()}
        gaps = {name: gap for name, gap in gaps.items() if gap.any()}
        needed = [*self._needed, *unplaced]
        usable = values[roles["weights"]] != 0 if "weights" in roles else np.ones(len(data), bool)

        keep = self._keep(usable, gaps, needed, spec.missing)
        self.frame = self._plain_frame(data, given, values, keep)
        if undefined := self._undefined(self.frame, keep, values):
            gaps, needed = gaps | undefined, needed + list(undefined)
            keep = self._keep(keep, gaps, needed, spec.missing)
            self.frame = self._plain_frame(data, given, values, keep)
        self.n_outside, self.n_dropped = len(spec.data) - len(data), int(np.sum(~keep))
        places = np.arange(len(spec.data))[inside]
        #: The places in the user's data of the rows of ``frame``, and of those that lack a value.
        self.kept: Any = slice(None) if len(self.frame) == len(spec.data) else places[keep]
        self.incomplete: Array = places[usable & ~keep]
        #: The columns and terms that those rows lack.
        self.lacking = [name for name in gaps if name in needed and (gaps[name] & usable).any()]
        #: The codes and labels of the groups and subgroups.
        self.labels = {
            role: (codes[self.kept], found) for role, (codes, found) in self.all_labels.items()
        }
        self._coded = {name.text for name in covariates if name.bare or name.categorical}
        before = dict(self.columns)
        self._drop_unused_levels()
        # New rows may hold the label of a dropped row, unless it would need a coefficient.
        self._readers = before | {name: self.columns[name] for name in self._coded}

    def _read_histories(self, spec: Specification) -> None:
        """The groups and times of all the user's rows."""
        data, roles = spec.data, spec.roles
        self.all_labels = {r: factorise(data[roles[r]]) for r in _LABEL_ROLES if r in roles}
        for role, (_, found) in self.all_labels.items():
            text.check_labels(roles[role], found)
        #: What the times mean; None without ``time``. `role` gives each row's as a number.
        self.timeline: Timeline | None = None
        self.all_times: Array | None = None
        if "time" in roles:
            name = roles["time"]
            self.timeline, self.all_times = Timeline.read(name, data[name], spec.rules)

    def _keep(
        self, usable: Array, gaps: dict[str, Array], needed: list[str], missing: str
    ) -> Array:
        counts = [f"{name!r} in {gap.sum()} rows" for name, gap in gaps.items() if gap.any()]
        if counts and missing == "raise":
            raise InputError(
                f"Values are missing: {', '.join(counts)}. Mend them, or use missing='drop'."
            )
        keep = np.logical_and.reduce([usable, *(~gaps[name] for name in needed if name in gaps)])
        if not keep.any():
            causes = [name for name in gaps if gaps[name].any()] or [self.roles["weights"]]
            raise InputError(
                "No row is left once those with a missing value or zero weight are dropped. Check "
                f"{listing(causes)}."
            )
        return keep

    def _plain_frame(
        self, data: pd.DataFrame, given: dict[str, pd.Series], values: dict[str, Any], keep: Array
    ) -> pd.DataFrame:
        """The kept rows, numbered from 0, with ``values`` in place of the ``given`` columns."""
        rows: Any = slice(None) if keep.all() else keep
        frame = data.iloc[rows].reset_index(drop=True)
        for name, column in values.items():
            as_given = name in frame and not self.columns[name].rounded
            if _beyond_floats(given[name], column) and not np.isnan(column[rows]).any():
                frame[name] = given[name][rows].to_numpy(dtype=f"{given[name].dtype.kind}8")
            elif not (given[name].dtype == column.dtype == float and as_given):
                frame[name] = self.plain(name, column[rows])
        return frame

    def _undefined(
        self, frame: pd.DataFrame, places: Array, read: Iterable[str]
    ) -> dict[str, Array]:
        """The rows in which each factor is missing; ``places`` marks those that ``frame`` holds."""
        found = {}
        for factor in self._fallible:
            if set(factor.variables) <= set(read) and (rows := factor.gaps(frame)) is not None:
                found[factor.text] = places.copy()
                found[factor.text][places] = rows
        return found

    def _drop_unused_levels(self) -> None:
        for name, column in self.columns.items():
            if column.kind != "category":
                continue
            labels = self.frame[name].array
            if not np.bincount(labels.codes + 1, minlength=len(column.levels) + 1)[1:].all():
                self.frame[name] = labels = labels.remove_unused_categories()
                self.columns[name] = replace(column, levels=tuple(labels.categories))

    def refuse_single_levels(self) -> None:
        """A category with one level has no contrast, so the formula would drop it silently."""
        for name, column in self.columns.items():
            if name in self._coded and column.kind == "category" and len(column.levels) == 1:
                level = self.frame[name].cat.categories.tolist()[0]
                raise InputError(f"{name!r} is constant: its only level is {level!r}. Remove it.")

    def plain(self, name: str, values: Any) -> Any:
        """Booleans are read as floats for the sake of NaN, but formulas want them back."""
        whole = self.columns[name].kind == "bool" and np.isin(values, (0, 1)).all()
        return values.astype(bool) if whole else values

    @cached_property
    def index(self) -> pd.Index:
        """The user's labels for the rows of ``frame``."""
        return self._data.index[self.kept]

    def original(self, name: Any, role: str) -> pd.Series:
        """Any column as the user gave it, on the rows of ``frame``."""
        return get_column(self._data, name, role).iloc[self.kept].reset_index(drop=True)

    def select(self, values: pd.Series) -> pd.Series:
        """One value for each of the user's rows, cut down to the rows of ``frame``."""
        return values.iloc[self.kept].reset_index(drop=True)

    def read_new(self, data: pd.DataFrame, names: Iterable[str]) -> tuple[pd.DataFrame, Array]:
        """The rows of new data that have all these columns, read as for the fit; their places."""
        given = {name: get_column(data, name, "The model needs") for name in names}
        values = {name: self._readers[name].read(column) for name, column in given.items()}
        whole = np.ones(len(data), dtype=bool)
        for name in self._needed & values.keys():
            whole &= ~pd.isna(values[name])
        if whole.any():
            frame = self._plain_frame(data, given, values, whole)
            for rows in (undefined := self._undefined(frame, whole, values)).values():
                whole &= ~rows
        if not whole.any():
            raise InputError(f"No row of the new data has all of {listing(values)}.")
        if undefined:
            frame = self._plain_frame(data, given, values, whole)
        return frame, np.flatnonzero(whole)

    def role(self, role: str, frame: pd.DataFrame) -> Any:
        """The numbers in a role's column, or None if the role is not in use."""
        if role not in self.roles:
            return None
        if role == "time":
            return None if self.all_times is None else self.all_times[self.kept]
        name = self.roles[role]
        try:
            values = frame[name].to_numpy(dtype=float)
        except (TypeError, ValueError):
            raise InputError(
                f"{role}={name!r} must be numbers, but holds {frame[name].iloc[0]!r}."
            ) from None
        if role in ("exposure", "weights") and (values <= 0).any():
            raise InputError(f"{role}={name!r} must be positive, but holds {values.min():g}.")
        return values


def _learn(
    spec: Specification, name: str, inside: Any, uses: list[Name], scope: Namespace
) -> Column:
    """How to read a column, judged by the rows ``inside`` the subset."""
    whole = get_column(spec.data, name, "The formula uses")
    if isinstance(inside, slice) or spec.rules < 3:
        return _reader(name, whole, uses, scope)
    learnt = _reader(name, whole.iloc[inside], uses, scope)
    if learnt.kind != "category":
        return learnt
    # New rows may be taken from outside the subset, with the labels that are there.
    return replace(learnt, levels=as_levels(factorise(whole)[1]))


def _reader(name: str, column: pd.Series, uses: list[Name], scope: Namespace) -> Column:
    asked = [use.categorical for use in uses]
    if scope.rules == 1:
        learnt = Column.learn(name, column, any(asked))
        return replace(learnt, rounded=False, ordered=False)
    if native_kind(name, column):
        # C(t) says nothing about t in other terms.
        return Column.learn(name, column, all(asked))
    is_text = any(asked) or any(map(scope.treats_as_text, uses))
    return Column.learn(name, column, is_text, coded=any(use.bare for use in uses))


def _beyond_floats(given: pd.Series, values: Any) -> bool:
    """Whether the column holds integers that its floats, ``values``, cannot tell apart."""
    return given.dtype.kind in "iu" and values.dtype == float and bool(np.any(abs(values) >= EXACT))

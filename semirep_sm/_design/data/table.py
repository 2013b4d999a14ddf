"""The rows that a model can use, as plain columns in the user's order."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from ..._numeric import Array
from ..formula.syntax import Name
from ..specification import Specification
from . import text
from .columns import Column, factorise, get_column
from .timeline import Timeline

_LABEL_ROLES = ("groups", "subgroups")


class Table:
    """Drops rows that lack a covariate; a row that lacks only the response stays."""

    def __init__(
        self,
        spec: Specification,
        response: list[Name],
        terms: list[Name],
        outside: Array | None = None,
    ) -> None:
        """``outside`` marks the rows that ``subset`` leaves out."""
        self._data, self.roles = data, roles = spec.data, spec.roles
        numeric = [roles[role] for role in roles if role not in (*_LABEL_ROLES, "time")]
        covariates = list(dict.fromkeys([name.text for name in terms] + numeric))
        categorical = {name.text for name in response + terms if name.categorical}
        self.columns: dict[str, Column] = {}
        values = {}
        for name in dict.fromkeys(covariates + [name.text for name in response]):
            column = get_column(data, name, "The formula uses")
            self.columns[name] = Column.learn(name, column, name in categorical)
            values[name] = self.columns[name].read(column)
        labels = {role: factorise(data[roles[role]]) for role in _LABEL_ROLES if role in roles}
        for role, (_, found) in labels.items():
            text.check_labels(roles[role], found)

        gaps = {name: pd.isna(column) for name, column in values.items()}
        gaps |= {roles[role]: codes < 0 for role, (codes, _) in labels.items()}
        needed = covariates + [roles[role] for role in labels]
        #: What the times mean; None without ``time``. `role` gives each row's as a number.
        self.timeline: Timeline | None = None
        if "time" in roles:
            self.timeline, times = Timeline.read(roles["time"], data[roles["time"]])
            gaps[roles["time"]] = np.isnan(times)
            needed.append(roles["time"])
        if outside is not None:
            gaps = {name: gap & ~outside for name, gap in gaps.items()}
        drop = self._dropped(gaps, needed, spec.missing)
        if "weights" in roles:
            drop |= values[roles["weights"]] == 0
        self.n_outside = 0 if outside is None else int(outside.sum())
        drop = drop if outside is None else drop | outside
        if drop.all():
            raise InputError(
                "No row is left once those with a missing value or zero weight are dropped. Check "
                f"{listing([name for name in gaps if gaps[name].any()] or [roles['weights']])}."
            )
        self.n_dropped = int(drop.sum()) - self.n_outside
        self.kept: Any = np.flatnonzero(~drop) if drop.any() else slice(None)
        #: The codes and labels of the groups and subgroups.
        self.labels = {role: (codes[self.kept], found) for role, (codes, found) in labels.items()}

        self._times = times[self.kept] if self.timeline else None

        self.frame = data.iloc[self.kept].reset_index(drop=True)
        for name, column in values.items():
            column = column[self.kept]
            if isinstance(column, pd.Categorical):
                column = column.remove_unused_categories()
                self.columns[name] = replace(self.columns[name], levels=tuple(column.categories))
                if len(column.categories) == 1 and name in covariates:
                    raise InputError(
                        f"{name!r} is constant: its only level is {column[0]!r}. Remove it."
                    )
            if self.frame[name].dtype != np.float64 or isinstance(column, pd.Categorical):
                self.frame[name] = self.plain(name, column)

    def _dropped(self, gaps: dict[str, Array], needed: list[str], missing: str) -> Array:
        counts = [f"{name!r} in {gap.sum()} rows" for name, gap in gaps.items() if gap.any()]
        if counts and missing == "raise":
            raise InputError(
                f"Values are missing: {', '.join(counts)}. Mend them, or use missing='drop'."
            )
        return np.logical_or.reduce([np.zeros(len(self._data), bool), *(gaps[n] for n in needed)])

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
        values = {n: self.columns[n].read(get_column(data, n, "The model needs")) for n in names}
        whole = np.ones(len(data), dtype=bool)
        for column in values.values():
            whole &= ~pd.isna(column)
        if not whole.any():
            raise InputError(f"No row of the new data has all of {listing(values)}.")
        frame = data[whole].reset_index(drop=True)
        for name, column in values.items():
            frame[name] = self.plain(name, column[whole])
        return frame, np.flatnonzero(whole)

    def role(self, role: str, frame: pd.DataFrame) -> Any:
        """The numbers in a role's column, or None if the role is not in use."""
        if role not in self.roles:
            return None
        if role == "time":
            return self._times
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

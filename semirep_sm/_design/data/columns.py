"""Any column a user may bring, as plain numbers or plain categories.

Fitting, prediction and ``at=`` all pass through here, so each fault is mended once.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..._errors import InputError, InputTypeError, listing, suggest
from ..._numeric import Array
from . import foreign, text
from .precision import as_written

_MOST_TEXT_LEVELS = 50
_DAY = pd.Timedelta(days=1)


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    """Any table as a pandas one. The user's own is returned only if it needs no change."""
    try:
        frame = _to_pandas(data, argument)
    except ValueError as error:
        raise InputError(f"{argument} cannot be made into a data frame: {error}.") from None
    for place, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OS" and not isinstance(dtype, pd.StringDtype):
            column = frame.iloc[:, place]
            if (plain := foreign.natural(column)) is not column:
                frame = frame.copy(deep=False)
                frame.isetitem(place, plain.array)
    return frame


def _to_pandas(data: Any, argument: str) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return pd.DataFrame([data.to_dict()])
    if isinstance(data, dict):
        for name, values in data.items():
            foreign.refuse_expression(values, f"{argument}[{name!r}] is")
        columns = {name: foreign.from_values(values) for name, values in data.items()}
        return pd.DataFrame([data] if all(np.ndim(v) == 0 for v in columns.values()) else columns)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    if foreign.library(data) == "polars" and hasattr(data, "get_columns"):
        return foreign.from_polars(data)
    if foreign.library(data) == "pyarrow" and hasattr(data, "columns"):
        return foreign.from_arrow(data)
    if hasattr(data, "to_pandas"):
        return _to_pandas(data.to_pandas(), argument)
    raise InputTypeError(
        f"{argument} must be a pandas, polars or Arrow table, or a dict of columns, "
        f"not {type(data).__name__}." + " Call .collect() on it." * hasattr(data, "collect")
    )


def missing_column(name: Any, frame: pd.DataFrame, role: str) -> InputError:
    names = [str(column) for column in frame.columns]
    hint = suggest(name, frame.columns)
    if len(names) == 1 and any(mark in names[0] for mark in ";\t|,"):
        hint = f"The only column is {names[0]!r}: was the file read with the wrong sep=?"
    elif sum(n.startswith("Unnamed:") for n in names) > len(names) / 3:
        hint = f"The columns are {listing(names, 4)}: does the file's header stand lower down?"
    return InputError(f"{role} {name!r}, which is not a column of the data. {hint}")


def get_column(frame: pd.DataFrame, name: Any, role: str) -> pd.Series:
    """A column or a level of the index. ``role`` begins the error, as in "The formula uses"."""
    foreign.refuse_expression(name, role)
    if name not in frame.columns:
        if name is not None and frame.index.names.count(name) == 1:
            return foreign.natural(pd.Series(frame.index.get_level_values(name), frame.index))
        raise missing_column(name, frame, role)
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise InputError(f"The data have several columns named {name!r}. Rename all but one.")
    return column


def without_index(frame: pd.DataFrame) -> pd.DataFrame:
    """The rows numbered from 0, with each named level of the index as a column."""
    levels = [name for name in frame.index.names if isinstance(name, str) and name not in frame]
    return (frame.reset_index(levels) if levels else frame).reset_index(drop=True)


def aligned(values: Any, index: pd.Index, argument: str) -> pd.Series:
    """A Series or array that the user gave beside the data, in the data's row order."""
    foreign.refuse_expression(values, f"{argument} is")
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        by_label = values.index.is_unique and index.isin(values.index).all()
        values = values.iloc[:, 0] if by_label else values.iloc[:, 0].array
    if isinstance(values, pd.Series) and not values.index.equals(index):
        if not (values.index.is_unique and index.isin(values.index).all()):
            raise InputError(
                f"The index of {argument} does not match that of the data. Give a column name, "
                "or .to_numpy() if the rows are in the same order."
            )
        values = values.reindex(index)
    values = foreign.from_values(values)
    if not isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        values = np.asarray(values)
        values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.shape != (len(index),):
        raise InputError(
            f"{argument} must be one column name, or one value for each of the {len(index)} rows; "
            f"it has shape {values.shape}."
        )
    return foreign.natural(pd.Series(values).reset_index(drop=True))


def factorise(column: pd.Series) -> tuple[Array, pd.Index]:
    """Codes, −1 where missing or blank, and the labels in their natural order."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu" and len(column):
        values = column.to_numpy()
        if np.all(values[1:] >= values[:-1]):
            first = np.append(True, values[1:] != values[:-1])
            return np.cumsum(first) - 1, pd.Index(values[first])
    if column.dtype == np.float16:  # which pandas cannot index
        column = column.astype(np.float32)
    try:
        codes, found = pd.factorize(column, sort=True)
    except (TypeError, NotImplementedError):
        try:
            codes, found = pd.factorize(column.astype(object))
        except TypeError:
            foreign.refuse_expression(column, "A value is")
            raise InputTypeError(
                f"The column {column.name!r} holds lists or the like. Give it one value a row."
            ) from None
        # Labels that cannot be compared still need an order that is not the rows'.
        order = np.argsort([str(label) for label in found], kind="stable")
        codes, found = np.append(np.argsort(order), -1)[codes], found[order]
    plain = isinstance(found.dtype, np.dtype) or isinstance(found, pd.DatetimeIndex)
    labels = found if plain else pd.Index(found.tolist())
    if labels.inferred_type in ("string", "mixed", "mixed-integer"):
        keep = np.array([str(label).strip() != "" for label in labels.tolist()], dtype=bool)
        if not keep.all():
            return np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1)[codes], labels[keep]
    return codes, labels


@dataclass(frozen=True)
class Column:
    """How one column is read: as "number", "bool", "date", "duration" or "category"."""

    name: str
    kind: str
    levels: tuple[Any, ...] = ()
    zone: Any = None  #: of dates; new ones with no zone are taken to be in it
    #: Whether to read every value `as_written`; None for only those that come as float32.
    rounded: bool | None = None
    ordered: bool = False  #: of the levels

    @classmethod
    def learn(
        cls, name: str, column: pd.Series, categorical: bool = False, coded: bool = True
    ) -> "Column":
        """``categorical`` asks for categories; ``coded`` says that labels would become dummies."""
        kind = native_kind(name, column)
        if kind is not None and not categorical:
            zone, rounded = _zone(column.dtype), is_single(column.dtype) or None
            return cls(name, kind, zone=zone, rounded=rounded)
        codes, labels = factorise(column)
        if not categorical and not isinstance(column.dtype, pd.CategoricalDtype):
            counts = np.bincount(codes[codes >= 0], minlength=len(labels))
            if text.as_numbers(name, [*map(str, labels.tolist())], counts) is not None:
                return cls(name, "number")
            if coded and len(labels) > _MOST_TEXT_LEVELS:
                raise InputError(
                    f"The column {name!r} is text with {len(labels)} distinct values, such as "
                    f"{listing(labels[:3])}. Convert it to numbers, or write C({name}) if each "
                    "is a category."
                )
        text.check_labels(name, labels)
        ordered = bool(getattr(column.dtype, "ordered", False))
        return cls(name, "category", as_levels(labels), ordered=ordered)

    def read(self, column: pd.Series) -> Any:
        """A float array, with times in days, or a Categorical; missing values are NaN."""
        if self.kind == "category":
            return self._categories(column)
        values = self._times(column) if self.kind in ("date", "duration") else self._numbers(column)
        if np.isinf(values).any():
            raise InputError(
                f"The column {self.name!r} holds {values[np.isinf(values)][0]}. Replace infinite "
                "values, or set them to NaN to drop those rows."
            )
        return values

    def _numbers(self, column: pd.Series) -> Array:
        kind = native_kind(self.name, column)
        if kind in ("number", "bool"):
            if isinstance(column.dtype, np.dtype) and column.dtype != object:
                values = column.to_numpy(dtype=float)
            elif isinstance(column.dtype, pd.SparseDtype):
                values = np.asarray(column.sparse.to_dense(), dtype=float)
            else:
                values = column.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
            rounded = is_single(column.dtype) if self.rounded is None else self.rounded
            return as_written(values) if rounded else values
        codes, labels = factorise(column)
        words = [str(label) for label in labels]
        numbers = None if kind else text.as_numbers(self.name, words, np.ones(len(words)))
        if numbers is None:
            raise InputError(f"{self.name!r} must be numeric, but holds {listing(words, 3)}.")
        return np.append(numbers, np.nan)[codes]

    def _times(self, column: pd.Series) -> Array:
        try:
            if native_kind(self.name, column) == "number" and column.notna().any():
                raise ValueError("it holds numbers")
            if isinstance(column.dtype, pd.PeriodDtype):
                column = column.dt.to_timestamp()
            elif not isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype):
                column = column.astype(object).where(column.notna(), None)
            if self.kind == "duration":
                return (pd.to_timedelta(column) / _DAY).to_numpy(dtype=float)
            dates = pd.to_datetime(column, utc=True, format="ISO8601")
            if (
                self.zone is not None
                and dates.notna().any()
                and pd.Timestamp(column[dates.notna()].iloc[0]).tz is None
            ):
                dates = dates.dt.tz_localize(None).dt.tz_localize(self.zone)
            return ((dates - pd.Timestamp(0, tz="UTC").as_unit("s")) / _DAY).to_numpy(dtype=float)
        except (ValueError, TypeError) as error:
            raise InputError(f"{self.name!r} must hold {self.kind}s: {error}.") from None

    def _categories(self, column: pd.Series) -> pd.Categorical:
        if isinstance(column.dtype, pd.CategoricalDtype) and self._is_coded(column.dtype):
            return column.array
        codes, labels = factorise(column)
        place: dict[Any, int] = {}
        # 0.1 and its float32 are one level.
        floats = {j: level for j, level in enumerate(self.levels) if isinstance(level, float)}
        if floats:
            written = as_written(np.array([*floats.values()]))
            with np.errstate(over="ignore"):
                single = written.astype(np.float32)
            place |= zip([*written.tolist(), *single.tolist()], [*floats, *floats])
        place |= {level: j for j, level in enumerate(self.levels)}
        found = labels.tolist()
        place |= self._respelt([label for label in found if label not in place])
        unseen = [label for label in found if label not in place]
        if unseen:
            raise InputError(
                f"{self.name!r} has the level {listing(unseen, 3)}, which the fit has not seen. "
                f"Its levels are {listing(self.levels, 12)}."
            )
        codes = np.array([place[label] for label in found] + [-1])[codes]
        return pd.Categorical.from_codes(codes, dtype=self._dtype)

    def _respelt(self, labels: list[Any]) -> dict[Any, int]:
        """The places of those labels that are levels in another form, such as a date as text."""
        if not labels:
            return {}
        printed = {str(level): j for j, level in enumerate(self.levels)}
        found = {label: printed[label] for label in labels if label in printed}
        levels = pd.Series(self.levels)
        if native_kind(self.name, levels) in ("date", "duration"):
            reader = Column.learn(self.name, levels)
            days = {day: j for j, day in enumerate(reader.read(levels))}
            with suppress(InputError):  # they are no times, and so are unseen
                given = zip(labels, reader.read(pd.Series(labels)))
                found |= {label: days[day] for label, day in given if day in days}
        return found

    def _is_coded(self, dtype: pd.CategoricalDtype) -> bool:
        mine = self._dtype
        return dtype.ordered == mine.ordered and dtype.categories.identical(mine.categories)

    @cached_property
    def _dtype(self) -> pd.CategoricalDtype:
        return pd.CategoricalDtype(pd.Index(list(self.levels), tupleize_cols=False), self.ordered)

    def display(self, values: Array) -> Any:
        """Numbers from `read`, as the user would write them."""
        if self.kind not in ("date", "duration"):
            return values
        spans = pd.to_timedelta(np.round(values * 86_400_000), unit="ms")
        return spans if self.kind == "duration" else pd.Timestamp(0, tz=self.zone) + spans


def as_levels(labels: pd.Index) -> tuple[Any, ...]:
    """Whole numbers become floats as soon as one is missing, but their names should not change."""
    levels = labels.tolist()
    if labels.dtype.kind == "f" and np.all(labels == np.round(labels.to_numpy())):
        return tuple(int(level) if np.isfinite(level) else level for level in levels)
    return tuple(levels)


def is_single(dtype: Any) -> bool:
    """Whether it is float32, of NumPy, pandas or Arrow."""
    return dtype.kind == "f" and getattr(dtype, "itemsize", 8) == 4


def _zone(dtype: Any) -> Any:
    return getattr(getattr(dtype, "pyarrow_dtype", dtype), "tz", None)


def native_kind(name: str, column: pd.Series) -> str | None:
    """The kind that the column's own type implies; None for text and categories."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return None
    if types.is_complex_dtype(dtype):
        raise InputTypeError(f"The column {name!r} is complex. Use its real part or its modulus.")
    if dtype.kind in _BY_DTYPE:
        return _BY_DTYPE[dtype.kind]
    if isinstance(dtype, pd.StringDtype):
        return None
    return _BY_CONTENT.get(types.infer_dtype(column.dropna().astype(object)))


_BY_DTYPE = {"b": "bool", "M": "date", "m": "duration"} | dict.fromkeys("iuf", "number")
_BY_CONTENT = (
    {"boolean": "bool", "timedelta": "duration", "timedelta64": "duration"}
    | dict.fromkeys(("date", "datetime", "datetime64", "period"), "date")
    | dict.fromkeys(("integer", "floating", "mixed-integer-float", "decimal", "empty"), "number")
)

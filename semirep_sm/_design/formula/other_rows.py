"""The guard against a factor, such as ``x - x.mean()``, whose value depends on other rows.

On new rows such a factor would quietly mean something other than what was fitted. Code cannot be
judged by reading it, so every request is checked, on all of its rows and all of the fitted ones.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import InputError
from ..._numeric import Array
from .factors import Factor

#: Differences put down to rounding. As a share of a column's range, which allows for cancellation:
_OF_RANGE = 1e-9
#: and as a share of a value, some hundreds of rounding errors in double precision or ten in single.
_OF_DOUBLE, _OF_SINGLE = 1e-13, 1e-6


class GuardedFactor:
    """A factor that is not known to work row by row, with the values that it had in the fit."""

    def __init__(self, factor: Factor, frame: pd.DataFrame, values: Any, label: str) -> None:
        self._factor, self._values, self._label = factor, values, label
        self._index, self._fitted = frame.index, frame[factor.variables]
        self._fitted_rows_pass = False

    def values(self, frame: pd.DataFrame) -> Any:
        """Its values for these rows, if they are the same alone as among the fitted rows."""
        new = frame[self._factor.variables]
        # A view of the fitted frame, as `at` makes, in which only other columns were set.
        if frame.index.is_(self._index) and new.equals(self._fitted):
            return self._values
        fitted = _by_row(self._values)
        if not self._fitted_rows_pass:
            self._require_in_parts(self._fitted, fitted)
            self._fitted_rows_pass = True
        values = self._factor.values(frame)
        alone = _by_row(values)
        if alone.shape != (len(frame), fitted.shape[1]):
            raise self._refusal()
        self._require(_stacked(self._fitted, new), np.concatenate([fitted, alone]))
        self._require_in_parts(new, alone)
        return values

    def _require_in_parts(self, frame: pd.DataFrame, expected: Array) -> None:
        for rows in _parts(len(frame)):
            self._require(frame.iloc[rows].reset_index(drop=True), expected[rows])

    def _require(self, frame: pd.DataFrame, expected: Array) -> None:
        try:
            found = _by_row(self._factor.values(frame))
        except MemoryError:
            raise
        except Exception as error:  # these very rows could be computed in other company
            raise self._refusal() from error
        if not _agree(found, expected, _OF_SINGLE if self._factor.is_single else _OF_DOUBLE):
            raise self._refusal()

    def _refusal(self) -> InputError:
        return InputError(
            f"{self._label} depends on other rows, on an array outside the data, or on something "
            "that has changed since the fit, so it cannot be computed for new values. Use center() "
            "or standardize(), or make it a column before fitting."
        )


def _parts(n_rows: int) -> Iterator[Array]:
    """Every row twice: once away from its neighbours and in reverse, once away from far rows."""
    rows = np.arange(n_rows)
    if n_rows > 1:
        yield from (rows[::-2], rows[-2::-2], *np.array_split(rows, 2))


def _stacked(fitted: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """One frame above the other, in types that pandas will not turn into objects."""
    columns = {}
    for name in fitted:
        top, bottom = fitted[name], new[name]
        if isinstance(top.dtype, pd.CategoricalDtype):
            # New rows may also have the labels of rows that the fit dropped.
            top = top.cat.set_categories(bottom.cat.categories)
        elif top.dtype != bottom.dtype:
            top, bottom = top.astype(float), bottom.astype(float)
        columns[name] = pd.concat([top, bottom], ignore_index=True)
    return pd.DataFrame(columns, pd.RangeIndex(len(fitted) + len(new)))


def _by_row(values: Any) -> Array:
    """A factor's values as ``(rows, columns)``, whichever engine's object holds them."""
    if isinstance(values, dict):  # a basis of formulaic's
        return np.column_stack([part for key, part in values.items() if str(key)[:2] != "__"])
    if not isinstance(values, pd.DataFrame | pd.Series) and hasattr(values, "contrast"):
        values = values.data  # patsy boxes the labels
    array = np.atleast_1d(np.asarray(values))
    return array.reshape(len(array), -1)


def _agree(found: Array, expected: Array, precision: float) -> bool:
    if found.shape != expected.shape:
        return False
    kinds = {found.dtype.kind, expected.dtype.kind}
    if "f" not in kinds or not kinds <= set("biuf"):
        known = ~pd.isna(expected)
        return np.array_equal(known, ~pd.isna(found)) and np.array_equal(
            found[known], expected[known]
        )
    found, expected = found.astype(float), expected.astype(float)
    # A value that is not finite is refused later, by a message that names its row.
    finite = np.isfinite(expected)
    target = np.where(finite, expected, 0)
    allowed = _OF_RANGE * np.ptp(target, axis=0) + precision * np.abs(target)
    return bool(np.all((np.abs(found - target) <= allowed) | ~finite))

"""Plain columns back in the types that the user gave them, for expressions to work on."""

import numpy as np
import pandas as pd

from .columns import Column, is_single, native_kind
from .precision import as_written


class OwnForm:
    """Undoes `Column.read` for one column, as far as new values allow.

    Small integers stay wide, so that ``m - 4`` cannot wrap around, and numbers that came as text
    stay numbers.
    """

    def __init__(self, name: str, given: pd.Series) -> None:
        self._dtype, kind = given.dtype, native_kind(name, given)
        self._content = pd.api.types.infer_dtype(given) if given.dtype == object else None
        self._column = Column.learn(name, given) if kind else Column(name, "category")
        self.is_time = kind in ("date", "duration")

    def __call__(self, plain: pd.Series) -> pd.Series:
        dtype = self._dtype
        if isinstance(plain.dtype, pd.CategoricalDtype):
            if isinstance(dtype, pd.CategoricalDtype):
                return plain.cat.set_categories(dtype.categories, ordered=dtype.ordered)
            labels = plain.cat.categories.array.take(plain.cat.codes.to_numpy(), allow_fill=True)
            return pd.Series(labels, plain.index, name=plain.name)
        if plain.dtype != float:
            return plain
        values = plain.to_numpy()
        if self.is_time:
            times = pd.Series(self._column.display(values), plain.index, name=plain.name)
            if isinstance(dtype, pd.PeriodDtype):
                return times.dt.to_period(dtype.freq)
            return times.dt.date if self._content == "date" else times
        if self._column.kind == "bool" and plain.dropna().isin([0, 1]).all():
            return plain.astype("boolean")
        if (dtype.kind in "iu" or self._content == "integer") and np.all(values % 1 == 0):
            return plain.astype(np.int64) if np.abs(values).max() < 2**63 else plain
        if is_single(dtype):
            single = values.astype(np.float32).astype(float)
            if np.all((single == values) | (as_written(single) == values) | np.isnan(values)):
                return plain.astype(np.float32)
        return plain

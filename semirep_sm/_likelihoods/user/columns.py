"""The columns of the data, as a user's likelihood reads them."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import InputError, suggest
from ..._numeric import Array
from ..._rows import Rows


class Columns(Mapping[str, Array]):
    """The user's columns at given rows, fetched on demand."""

    def __init__(self, rows: Rows, index: Any = slice(None)) -> None:
        self._frame, self._position = rows.frame, rows.position[index]
        self._fetched: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Array:
        if name not in self._fetched:
            if name not in self._frame:
                raise InputError(
                    f"The likelihood asks for the column {name!r}, which the data do not have. "
                    f"{suggest(name, self._frame)}"
                )
            self._fetched[name] = self._read(self._frame[name])
        # A copy, in case the user works in place.
        return self._fetched[name].copy()

    def _read(self, column: pd.Series) -> Array:
        """Nullable numbers come as plain ones: integers, unless one of these rows lacks a value."""
        if isinstance(column.dtype, np.dtype) or column.dtype.kind not in "biuf":
            return column.to_numpy()[self._position]
        values = column.iloc[self._position.ravel()]
        if values.hasnans:
            return values.to_numpy(float, na_value=np.nan).reshape(self._position.shape)
        return values.to_numpy(column.dtype.numpy_dtype).reshape(self._position.shape)

    def __contains__(self, name: object) -> bool:
        return name in self._frame

    def __iter__(self) -> Iterator[str]:
        return iter(self._frame)

    def __len__(self) -> int:
        return self._frame.shape[1]

"""The caller's variables that a formula uses, as JSON values and plain arrays, and back."""

import importlib
import sys
from collections import Counter
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, warn
from .tables import (
    decode_column,
    decode_frame,
    decode_label,
    encode_column,
    encode_frame,
    encode_label,
)

Record = dict[str, Any]
#: Only these libraries' functions are imported by name when a fit is loaded.
_LIBRARIES = ("numpy", "scipy", "scipy.special", "scipy.stats", "math", "pandas", "patsy")
#: By exact type, since a subclass may behave differently.
_CONTAINERS: dict[str, type] = {
    kind.__name__: kind for kind in (list, tuple, set, frozenset, dict, Counter)
}


class _Unsavable(Exception):
    """A value that would not come back as it is."""


def encode_constant(name: str, value: Any) -> Record:
    """An empty record for what cannot be saved, which must then be defined on loading."""
    try:
        return _encode(value)
    except _Unsavable:
        if not (callable(value) or isinstance(value, ModuleType)):  # code is known not to be saved
            warn(
                f"The formula uses {name!r}, a {type(value).__name__} that cannot be saved. Define "
                f"it before loading, or pass load(path, context={{{name!r}: ...}})."
            )
        return {}


def decode_constant(name: str, record: Record, context: Mapping[str, Any]) -> Any:
    if record:
        return _decode(record)
    if name not in context:
        raise InputError(
            f"The saved formula uses {name!r} from the script that fitted it, and code is not "
            f"saved. Define it before loading, or pass load(path, context={{{name!r}: ...}})."
        )
    return context[name]


def _encode(value: Any) -> Record:
    kind = type(value)
    if kind in _CONTAINERS.values():
        parts = value.items() if isinstance(value, dict) else value
        return {"container": kind.__name__, "parts": [_encode(part) for part in parts]}
    if isinstance(value, dict):
        if hasattr(value, "__missing__"):
            warn(
                f"A {kind.__name__} that the formula uses is saved without its default, so the "
                "loaded fit cannot predict for keys that it lacks. List them all in a plain dict."
            )
        return _encode(dict(value))
    if kind is range:
        return {"range": [value.start, value.stop, value.step]}
    if kind is bytes:
        return {"bytes": value.hex()}
    if isinstance(value, np.ndarray) and not np.ma.isMaskedArray(value):
        if not value.dtype.hasobject:
            return {"array": value}
        return {"objects": _encode(value.ravel().tolist()), "shape": value.shape}
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index | pd.Categorical):
        return _encode_pandas(value)
    if isinstance(value, ModuleType) or callable(value):
        return _encode_by_name(value)
    if value is pd.NA or value is pd.NaT:
        return {"module": "pandas", "name": "NA" if value is pd.NA else "NaT"}
    encoded = encode_label(value) if pd.api.types.is_scalar(value) else str(value)
    decoded = decode_label(encoded)
    if isinstance(decoded, str) != isinstance(value, str):
        raise _Unsavable
    if not (decoded == value or (pd.isna(decoded) and pd.isna(value))):
        raise _Unsavable
    return {"value": encoded}


def _encode_by_name(code: Any) -> Record:
    name = getattr(code, "__name__", None)
    if isinstance(code, ModuleType) and name in _LIBRARIES:
        return {"module": name}
    for library in _LIBRARIES:
        if getattr(sys.modules.get(library), str(name), None) is code:
            return {"module": library, "name": name}
    raise _Unsavable


def _encode_pandas(value: Any) -> Record:
    record: Record
    if isinstance(value, pd.Index | pd.Categorical):
        key = "index" if isinstance(value, pd.Index) else "categorical"
        record = {key: encode_column(pd.Index(value))}
    elif isinstance(value, pd.Series):
        record = {"series": encode_frame(value.to_frame(0)), "label": encode_label(value.name)}
    else:
        record = {"frame": encode_frame(value)}
    # A column saves as text whatever it has no form for, such as a function.
    if not np.array_equal(*(_cells(part) for part in (value, _decode(record)))):
        raise _Unsavable
    return record


def _cells(table: Any) -> Any:
    cells = np.array(table, dtype=object)
    cells[pd.isna(cells)] = None
    return cells


def _decode(record: Record) -> Any:
    if record.get("module") in _LIBRARIES:
        module = importlib.import_module(record["module"])
        return getattr(module, record["name"]) if "name" in record else module
    if "container" in record:
        kind, parts = _CONTAINERS[record["container"]], map(_decode, record["parts"])
        return kind(dict(parts) if issubclass(kind, dict) else parts)
    if "objects" in record:
        return np.fromiter(_decode(record["objects"]), dtype=object).reshape(record["shape"])
    if "series" in record:
        return decode_frame(record["series"])[0].rename(decode_label(record["label"]))
    ((key, content),) = record.items()
    return _READERS[key](content)


_READERS: dict[str, Any] = {
    "value": decode_label,
    "array": lambda array: array,
    "range": lambda ends: range(*ends),
    "bytes": bytes.fromhex,
    "frame": decode_frame,
    "index": lambda column: pd.Index(decode_column(column)),
    "categorical": decode_column,
}

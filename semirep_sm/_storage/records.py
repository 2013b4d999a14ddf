"""A specification as JSON values and plain arrays, and back."""

import datetime
import decimal
import importlib
import math
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from .._design.data.columns import is_single
from .._design.specification import Specification
from .._errors import InputError

#: Labels that JSON has no type for: how each is recognised, and how it is read from its text.
_TAGGED: dict[str, tuple[Any, Any]] = {
    "timestamp": ((datetime.datetime, np.datetime64), pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "duration": ((datetime.timedelta, np.timedelta64), pd.Timedelta),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "float": (float, float),
}
#: Only these libraries' functions are imported by name when a fit is loaded.
_LIBRARIES = ("numpy", "scipy", "scipy.special", "scipy.stats", "math", "pandas", "patsy")


def _encode_label(value: Any) -> Any:
    if isinstance(value, np.number | np.bool_ | np.str_) and not isinstance(value, np.timedelta64):
        value = value.item()
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, tuple | list):
        return {type(value).__name__: [_encode_label(part) for part in value]}
    if isinstance(value, dict):
        return {"dict": [_encode_label(pair) for pair in value.items()]}
    if isinstance(value, pd.Interval):
        return {"interval": [_encode_label(value.left), _encode_label(value.right), value.closed]}
    if isinstance(value, pd.Period):
        return {"period": [str(value), value.freqstr]}
    tags = [tag for tag, (kinds, _) in _TAGGED.items() if isinstance(value, kinds)]
    return {tags[0]: str(value)} if tags else str(value)


def _decode_label(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag in _TAGGED:
        return _TAGGED[tag][1](content)
    parts = [_decode_label(part) for part in content]
    if tag in ("interval", "period"):
        return (pd.Interval if tag == "interval" else pd.Period)(*parts)
    return {"tuple": tuple, "list": list, "dict": dict}[tag](parts)


def _zone_name(zone: Any) -> str:
    """dateutil's zones print as a file's path; one with no name at all is saved as UTC."""
    name = str(zone).split("zoneinfo/")[-1].removeprefix("tzfile('").removesuffix("')")
    try:
        pd.Timestamp(0, tz=name)
    except (KeyError, ValueError):
        return "UTC"
    return name


def _encode_column(column: pd.Series | pd.Index) -> dict[str, Any]:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes, levels = column.array.codes, _encode_column(dtype.categories)
        return {
            "kind": "category",
            "codes": np.asarray(codes),
            "levels": levels,
            "ordered": dtype.ordered,
        }
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {
            "kind": "zoned",
            "values": column.array.tz_convert(None).to_numpy(),
            "zone": _zone_name(dtype.tz),
        }
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return {"kind": "array", "values": column.to_numpy()}
    if dtype.kind in "iufb":
        size = 1 if dtype.kind == "b" else 4 if is_single(dtype) else 8
        values = column.to_numpy(dtype=f"{dtype.kind}{size}", na_value=False)
        return {"kind": "masked", "values": values, "missing": np.asarray(column.isna())}
    try:
        codes, labels = pd.factorize(column.astype(object))
    except TypeError:  # lists and the like
        codes, labels = np.arange(len(column)), column
    return {"kind": "labels", "codes": codes, "labels": [_encode_label(label) for label in labels]}


def _decode_column(record: dict[str, Any]) -> Any:
    kind = record["kind"]
    if kind == "category":
        levels = pd.Index(_decode_column(record["levels"]), tupleize_cols=False)
        return pd.Categorical.from_codes(record["codes"], levels, ordered=record["ordered"])
    if kind == "zoned":
        return pd.DatetimeIndex(record["values"], tz="UTC").tz_convert(record["zone"]).array
    if kind == "masked":
        values = pd.array(record["values"])
        values[record["missing"]] = pd.NA
        return values
    if kind == "labels":
        labels = pd.Series([_decode_label(label) for label in record["labels"]], dtype=object)
        return labels.infer_objects().array.take(record["codes"], allow_fill=True)
    return record["values"]


def _encode_frame(frame: pd.DataFrame) -> dict[str, Any]:
    index = frame.index
    return {
        "names": [_encode_label(name) for name in frame.columns],
        "columns": [_encode_column(column) for _, column in frame.items()],
        "index_names": [_encode_label(name) for name in index.names],
        "index": [_encode_column(index.get_level_values(j)) for j in range(index.nlevels)],
    }


def _decode_frame(record: dict[str, Any]) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(map(_decode_column, record["columns"]))))
    frame.columns = pd.Index([_decode_label(name) for name in record["names"]], tupleize_cols=False)
    levels = [pd.Index(_decode_column(level), tupleize_cols=False) for level in record["index"]]
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return frame.set_axis(index.set_names([_decode_label(name) for name in record["index_names"]]))


def _encode_object(value: Any) -> dict[str, Any]:
    """One of the caller's variables that the formula uses. The caller's own code is not stored."""
    if isinstance(value, ModuleType) and value.__name__ in _LIBRARIES:
        return {"module": value.__name__}
    name = getattr(value, "__name__", None)
    for library in _LIBRARIES if isinstance(name, str) else ():
        if getattr(sys.modules.get(library), str(name), None) is value:
            return {"module": library, "name": name}
    if isinstance(value, np.ndarray) and value.dtype != object:
        return {"array": value}
    encoded = _encode_label(value)
    decoded = _decode_label(encoded)
    try:
        faithful = isinstance(decoded, str) == isinstance(value, str) and bool(decoded == value)
    except ValueError:  # a list of arrays
        faithful = False
    return {"value": encoded} if faithful else {}


def _decode_object(name: str, record: dict[str, Any], context: Mapping[str, Any]) -> Any:
    if record.get("module") in _LIBRARIES:
        module = importlib.import_module(record["module"])
        return getattr(module, record["name"]) if "name" in record else module
    if "array" in record:
        return record["array"]
    if "value" in record:
        return _decode_label(record["value"])
    if name not in context:
        raise InputError(
            f"The saved formula uses {name!r} from the script that fitted it, and code is not "
            f"saved. Define it before loading, or pass load(path, context={{{name!r}: ...}})."
        )
    return context[name]


def encode_specification(spec: Specification) -> dict[str, Any]:
    context = {name: _encode_object(value) for name, value in spec.context.items()}
    return {**vars(spec), "data": _encode_frame(spec.data), "context": context}


def decode_specification(record: dict[str, Any], context: Mapping[str, Any]) -> Specification:
    found = {name: _decode_object(name, part, context) for name, part in record["context"].items()}
    return Specification(**{**record, "data": _decode_frame(record["data"]), "context": found})

"""Labels, columns and frames as JSON values and plain arrays, and back."""

import datetime
import decimal
import math
from typing import Any

import numpy as np
import pandas as pd

from .._design.data.columns import is_single

#: Labels that JSON has no type for: how each is recognised, and how it is read from its text.
_TAGGED: dict[str, tuple[Any, Any]] = {
    "timestamp": ((datetime.datetime, np.datetime64), pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "duration": ((datetime.timedelta, np.timedelta64), pd.Timedelta),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "float": (float, float),
}


def encode_label(value: Any) -> Any:
    if isinstance(value, np.number | np.bool_ | np.str_) and not isinstance(value, np.timedelta64):
        value = value.item()
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, tuple | list):
        return {"list" if isinstance(value, list) else "tuple": [*map(encode_label, value)]}
    if isinstance(value, dict):
        return {"dict": [encode_label(pair) for pair in value.items()]}
    if isinstance(value, pd.Interval):
        return {"interval": [encode_label(value.left), encode_label(value.right), value.closed]}
    if isinstance(value, pd.Period):
        return {"period": [str(value), value.freqstr]}
    tags = [tag for tag, (kinds, _) in _TAGGED.items() if isinstance(value, kinds)]
    return {tags[0]: str(value)} if tags else str(value)


def decode_label(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag in _TAGGED:
        return _TAGGED[tag][1](content)
    parts = [decode_label(part) for part in content]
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


def encode_column(column: pd.Series | pd.Index) -> dict[str, Any]:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes, levels = column.array.codes, encode_column(dtype.categories)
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
    return {"kind": "labels", "codes": codes, "labels": [encode_label(label) for label in labels]}


def decode_column(record: dict[str, Any]) -> Any:
    kind = record["kind"]
    if kind == "category":
        levels = pd.Index(decode_column(record["levels"]), tupleize_cols=False)
        return pd.Categorical.from_codes(record["codes"], levels, ordered=record["ordered"])
    if kind == "zoned":
        return pd.DatetimeIndex(record["values"], tz="UTC").tz_convert(record["zone"]).array
    if kind == "masked":
        values = pd.array(record["values"])
        values[record["missing"]] = pd.NA
        return values
    if kind == "labels":
        labels = pd.Series([decode_label(label) for label in record["labels"]], dtype=object)
        return labels.infer_objects().array.take(record["codes"], allow_fill=True)
    return record["values"]


def encode_frame(frame: pd.DataFrame) -> dict[str, Any]:
    index = frame.index
    return {
        "names": [encode_label(name) for name in frame.columns],
        "columns": [encode_column(column) for _, column in frame.items()],
        "index_names": [encode_label(name) for name in index.names],
        "index": [encode_column(index.get_level_values(j)) for j in range(index.nlevels)],
    }


def decode_frame(record: dict[str, Any]) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(map(decode_column, record["columns"]))))
    frame.columns = pd.Index([decode_label(name) for name in record["names"]], tupleize_cols=False)
    levels = [pd.Index(decode_column(level), tupleize_cols=False) for level in record["index"]]
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return frame.set_axis(index.set_names([decode_label(name) for name in record["index_names"]]))

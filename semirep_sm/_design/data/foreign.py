"""Tables of polars and Arrow, and bytes from SAS, as pandas columns that mean the same."""

from typing import Any

import numpy as np
import pandas as pd

from ..._errors import InputTypeError

#: Floats tell whole numbers apart only up to here.
EXACT = 2**53


def library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def is_expression(value: Any) -> bool:
    """Whether it describes a column, as ``pl.col("x")`` or a function does, but has no values."""
    kinds = {kind.__name__ for kind in type(value).__mro__}
    return not kinds.isdisjoint(("Expr", "Expression", "function"))


def refuse_expression(value: Any, subject: str) -> None:
    """``subject`` begins the error. A caller may have repeated the expression, as a constant."""
    if isinstance(value, np.ndarray | pd.Series) and value.dtype == object and value.size:
        value = np.asarray(value).flat[0]
    if is_expression(value):
        raise InputTypeError(
            f"{subject} an expression or function, which is not evaluated here. Give a column's "
            "name or the values themselves; in polars, data.select(expression).to_series()."
        )


def from_values(values: Any) -> Any:
    """A list as a column in which a gap does not turn long integers into floats."""
    if isinstance(values, list | tuple) and any(
        isinstance(value, int) and abs(value) > EXACT for value in values
    ):
        return pd.array(values)
    if isinstance(values, np.ma.MaskedArray) and values.shape[:1] == (values.size,):
        return pd.Series(values.ravel()).array  # masked values are missing
    if library(values) == "polars" and hasattr(values, "to_frame"):
        return from_polars(values.to_frame()).iloc[:, 0].array
    if library(values) == "polars" and getattr(values, "shape", ())[1:] == (1,):
        return from_values(values.to_series())
    if library(values) == "pyarrow" and getattr(values, "num_columns", None) == 1:
        return from_values(values.column(0))
    if library(values) == "pyarrow" and not hasattr(values, "num_columns"):
        import pyarrow

        return from_arrow(pyarrow.table({"values": values}))["values"].array
    return values


def from_polars(table: Any) -> pd.DataFrame:
    try:
        return from_arrow(table.to_arrow())
    except (ImportError, ValueError):  # polars needs no pyarrow, and has types that it lacks
        return pd.DataFrame({column.name: _from_polars_column(column) for column in table})


def _from_polars_column(column: Any) -> Any:
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":
        return pd.Categorical(column.to_list())
    return column.to_numpy() if kind == "Float32" else from_values(column.to_list())


def _with_signed_codes(table: Any) -> Any:
    """polars' codes are unsigned, and older versions of pyarrow cannot hand those to pandas."""
    import pyarrow

    for j, field in enumerate(table.schema):
        kind = field.type
        if pyarrow.types.is_dictionary(kind) and pyarrow.types.is_unsigned_integer(kind.index_type):
            signed = pyarrow.dictionary(pyarrow.int32(), kind.value_type, kind.ordered)
            table = table.set_column(j, field.with_type(signed), table.column(j).cast(signed))
    return table


def from_arrow(table: Any) -> pd.DataFrame:
    frame = _with_signed_codes(table).to_pandas(date_as_object=False)
    metadata = table.schema.metadata or {}
    # Elsewhere a dictionary's order is an accident of the rows' order, unless it is "ordered".
    chosen_order = b"pandas" in metadata or b"r" in metadata
    for name, column in zip(table.schema.names, table.columns):
        values = frame.get(name)
        if not isinstance(values, pd.Series):
            continue
        if isinstance(values.dtype, pd.CategoricalDtype) and not chosen_order:
            frame[name] = _sorted_unless_ordered(values)
        elif "int64" in str(column.type) and values.dtype == float and values.abs().max() >= EXACT:
            frame[name] = pd.array(column.to_pylist())
    return frame


def _sorted_unless_ordered(column: pd.Series) -> pd.Series:
    if column.cat.ordered:
        return column
    return column.cat.reorder_categories(column.cat.categories.sort_values())


def natural(column: pd.Series) -> pd.Series:
    """The column itself, or else Arrow's dictionary as a Categorical, or bytes as text."""
    dtype = column.dtype
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        values = pd.Series(from_values(column.array.__arrow_array__()), column.index)
        return natural(values.rename(column.name))
    if isinstance(dtype, pd.CategoricalDtype):
        if dtype.categories.inferred_type != "bytes":
            return column
        return column.cat.rename_categories(decoded)
    if dtype.kind not in "OS" or isinstance(dtype, pd.StringDtype) or not _has_bytes(column):
        return column
    return column.astype(object).map(decoded)


def _has_bytes(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.ArrowDtype):
        return column.dtype.type is bytes
    if not isinstance(column.dtype, np.dtype):
        return False
    kind = pd.api.types.infer_dtype(column)
    return kind == "bytes" or (kind == "mixed" and bytes in set(map(type, column.to_numpy())))


def decoded(value: Any) -> Any:
    """Bytes as text, also within a list or dict. What is not UTF-8 is taken for Latin-1."""
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return value.decode("latin-1")
    if type(value) is dict:
        return {decoded(key): decoded(part) for key, part in value.items()}
    return type(value)(map(decoded, value)) if type(value) in (list, tuple, set) else value

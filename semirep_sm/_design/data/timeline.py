"""The ``time`` column: numbers, dates, ordered visits or mere labels."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from ..._numeric import Array
from . import text
from .columns import Column, factorise, native_kind


@dataclass(frozen=True, eq=False)
class Timeline:
    """How times become numbers, and how the user wrote each."""

    name: str
    #: False for labels such as "Week 2", whose numbers are arbitrary.
    ordered: bool
    #: The user's label for each number that occurs; empty if the times are plain numbers.
    labels: pd.Series
    #: Whether the column is an ordered categorical, which declares its times to be the schedule.
    declared: bool = False

    @classmethod
    def read(cls, name: str, column: pd.Series, rules: int = 2) -> tuple["Timeline", Array]:
        """The timeline and each row's number, NaN where missing.

        Numbers keep their value and dates count days. Visit labels count 0, 1, 2, ... in the
        order of their categories, so a visit that nobody attended still takes a step.
        """
        reader = Column(name, "number", rounded=None if rules > 1 else False)
        if native_kind(name, column) in ("number", "bool"):
            return cls(name, True, pd.Series(dtype=object)), reader.read(column)
        codes, labels = factorise(column)
        declared = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
        numbers = _measured(reader, labels, codes, declared)
        ordered = declared or numbers is not None
        if numbers is None:
            text.check_labels(name, labels)
            numbers = (
                column.dtype.categories.get_indexer(labels) if declared else np.arange(len(labels))
            ).astype(float)
        shown = pd.Series(labels, numbers)
        timeline = cls(name, ordered, shown[~shown.index.duplicated()], declared)
        return timeline, np.append(numbers, np.nan)[codes]

    def show(self, values: Array) -> pd.Index:
        """Times that occur in the data, as the user wrote them."""
        if len(self.labels):
            return pd.Index(self.labels.loc[values], name=self.name)
        whole = np.all((values == np.round(values)) & (np.abs(values) < 2**53))
        return pd.Index(values.astype(np.int64) if whole else values, name=self.name)

    def spell(self, values: Array) -> list[str]:
        """The same as text, for the names of parameters."""
        shown = self.show(values)
        return [f"{v:.12g}" for v in values] if shown.dtype.kind in "iuf" else [*shown.astype(str)]

    def require_order(self, purpose: str) -> None:
        """``purpose`` begins the message, as in "cov_struct='ar1'"."""
        if not self.ordered:
            raise InputError(
                f"{purpose} needs the order of the visits, but time={self.name!r} holds only "
                f"labels: {listing(self.labels, 4)}. Give numbers or dates, or state the order: "
                f"pd.Categorical(data[{self.name!r}], [first, second, ...], ordered=True)."
            )


def _measured(reader: Column, labels: pd.Index, codes: Array, declared: bool) -> Array | None:
    """The numbers or days that the labels stand for, if they stand for any."""
    name, values = reader.name, pd.Series(labels)
    if kind := native_kind(name, values):
        return replace(reader, kind=kind).read(values)
    counts = np.bincount(codes[codes >= 0], minlength=len(labels))
    try:
        return text.as_numbers(name, [str(label) for label in labels], counts)
    except InputError:
        if declared:  # such as "0", "3", "6", "end"
            return None
        raise

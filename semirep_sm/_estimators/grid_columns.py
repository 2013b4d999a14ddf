"""The formula's columns at each point of an ``at`` grid, from a few rows of the data.

A term is a product of factors. If each factor is either set or left alone, the term's columns are
``a(at) ⊗ b(row)``. Their values in a few anchor rows, where b is a basis, then give all the others.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from .._design.design import Design
from .._design.formula import syntax
from .._fitting.factored import FactoredColumns
from .._numeric import MANY_COLUMNS, Array, row_blocks

#: Columns of unit size that differ by less than this from a combination differ by rounding.
_ROUNDING = 1e-13


def variables_in(text: str, variables: list[str]) -> set[str]:
    """Those whose names stand in a term's label; a word in quotes may be taken for one too."""
    return {name for name in variables if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text)}


def grid_columns(
    design: Design, values: Mapping[str, Any], grid: Array, moved: Mapping[str, Any]
) -> Iterator[FactoredColumns] | None:
    """The columns at each point; None if they are few, or have no such short form.

    ``grid`` is ``(points, variables)``, and gives places among each variable's ``values``.
    ``moved`` holds whole columns that replace those of the data.
    """
    terms, names = design.terms, set(values)
    # A label may quote or escape an unusual name, which would then be overlooked.
    legible = all(re.fullmatch(r"[\w. ]+", name) for name in terms.variables)
    if len(terms.names) <= MANY_COLUMNS or not legible or not names:
        return None
    constant, mixed = [], []
    for term, place in terms.slices.items():
        factors = [variables_in(text, terms.variables) for _, text in syntax.split(term, ":")]
        if any(used & names and used - names for used in factors):
            return None
        if not any(used - names for used in factors):
            constant.append(place)
        elif any(used & names for used in factors):
            mixed.append(place)
    found = _Grid(design, values, grid, moved)
    return found.columns(constant, mixed) if all(map(found.anchor, mixed)) else None


class _Grid:
    def __init__(
        self, design: Design, values: Mapping[str, Any], grid: Array, moved: Mapping[str, Any]
    ) -> None:
        self._design, self._values, self._grid = design, values, grid
        self._frame = design.table.frame[design.terms.variables].assign(**moved)
        changes = not moved.keys().isdisjoint(design.terms.variables)
        self._exog = design.changed(moved, spread=False).exog if changes else design.population.exog
        #: For each term that is set in part: its anchor rows, and each row's weights on them.
        self._anchors: list[Array] = []
        self._weights: list[Array] = []

    def _evaluate(self, points: Array, rows: Array) -> Array:
        """``(points, columns, rows)`` for some points and some of the sorted rows."""
        position = np.tile(self._design.population.position[rows], len(points))
        frame: pd.DataFrame = self._frame.iloc[position].reset_index(drop=True)
        for (name, values), places in zip(self._values.items(), points.T):
            frame[name] = values[places.repeat(len(rows))]
        matrix = self._design.terms.matrix(frame)
        return matrix.reshape(len(matrix), len(points), len(rows)).swapaxes(0, 1)

    def anchor(self, place: slice) -> bool:
        """Find a term's anchors; False if it needs too many."""
        observed = np.asarray(self._exog[place].any(0))
        if not observed.any():
            return False
        # b is not zero in this row, so the term is zero there only at points where a is.
        sizes = np.abs(self._evaluate(self._grid, np.flatnonzero(observed)[:1])[:, place]).sum(
            (1, 2)
        )
        columns = self._evaluate(self._grid[[np.argmax(sizes > 0)]], np.arange(len(observed)))
        columns = columns[0, place][columns[0, place].any(1)]
        if len(columns) > MANY_COLUMNS:
            return False
        anchors, weights = np.zeros(0, dtype=int), columns
        if len(columns):
            columns /= np.abs(columns).max(1, keepdims=True)
            root, order = linalg.qr(columns, mode="r", pivoting=True)
            rank = np.count_nonzero(np.abs(np.diag(root)) > _ROUNDING)
            anchors, weights = order[:rank], np.empty((rank, len(order)))
            weights[:, order] = linalg.solve_triangular(root[:rank, :rank], root[:rank])
        self._anchors.append(anchors)
        self._weights.append(weights)
        return True

    def columns(self, constant: list[slice], mixed: list[slice]) -> Iterator[FactoredColumns]:
        rows = np.concatenate([[0], *self._anchors])
        sources = np.vstack([np.ones(self._exog.shape[1]), *self._weights])
        ends = np.cumsum([1, *map(len, self._anchors)])
        loads, is_fixed = np.zeros((len(self._exog), len(rows))), np.ones(len(self._exog), bool)
        for place in constant:
            loads[place, 0], is_fixed[place] = 1, False
        for place, start, end in zip(mixed, ends, ends[1:]):
            loads[place, start:end], is_fixed[place] = 1, False
        places = np.flatnonzero(is_fixed)
        fixed = self._exog[places]
        for part in row_blocks(len(self._grid), loads.size):
            for at_anchors in self._evaluate(self._grid[part], rows):
                yield FactoredColumns(fixed, places, at_anchors * loads, sources)

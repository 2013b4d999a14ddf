"""Why a model's columns are aliased, when the cause is a level that too few rows have."""

import itertools

import numpy as np
import pandas as pd

from .._errors import listing
from .design import Design
from .formula import syntax

_REMEDY = "Correct the label if it is a slip, merge levels, or leave those rows out with subset=."


def blame_levels(design: Design, columns: list[str]) -> str | None:
    """A message for these aliased columns, if a rare level or an empty cell explains them."""
    terms, rows = design.terms, design.observed
    for term, place in terms.slices.items():
        if set(terms.names[place]).isdisjoint(columns):
            continue
        names = _categories(design, term)
        labels = rows.frame[names].iloc[rows.position]
        if message := _empty_cell(term, labels):
            return message
    for name in (n for n, column in design.table.columns.items() if column.kind == "category"):
        own = [
            terms.names[place]
            for term, place in terms.slices.items()
            if name in _categories(design, term)
        ]
        if set(columns).isdisjoint(itertools.chain(*own)):
            continue
        counts = rows.frame[name].iloc[rows.position].value_counts(ascending=True)
        # Each term in which the category stands needs a row of each level.
        if counts.iloc[0] < len(own):
            return (
                f"{_how_many(counts.iloc[0]).capitalize()} {name} = {listing(counts.index[:1])}, "
                f"which is too few to estimate {', '.join(columns[:4])}. {_REMEDY}"
            )
    return None


def _categories(design: Design, term: str) -> list[str]:
    """The columns that stand in a term as categories, in their order there."""
    used, frame = design.terms.variables_of(term), design.table.frame
    return list(
        dict.fromkeys(
            name.text
            for name in syntax.names(term)
            if name.text in used
            and (name.categorical or (name.bare and frame[name.text].dtype.name == "category"))
        )
    )


def _empty_cell(term: str, labels: pd.DataFrame) -> str | None:
    """Of the levels that lack a combination with the term's other categories, the rarest."""
    if labels.shape[1] < 2:
        return None
    codes, levels = zip(*(pd.factorize(labels[name], sort=True) for name in labels))
    counts = np.zeros([len(found) for found in levels], dtype=int)
    np.add.at(counts, codes, 1)
    empty = np.argwhere(counts == 0)
    if not len(empty):
        return None
    sizes = np.column_stack([np.bincount(code)[empty[:, j]] for j, code in enumerate(codes)])
    cell, rarest = np.unravel_index(np.argmin(sizes), sizes.shape)
    parts = [f"{n} = {listing([found[j]])}" for n, found, j in zip(labels, levels, empty[cell])]
    level = parts.pop(rarest)
    return (
        f"{_how_many(sizes.min()).capitalize()} {level}, and none has it with "
        f"{' and '.join(parts)}, so {term} cannot be estimated. {_REMEDY}"
    )


def _how_many(count: int) -> str:
    if count < 2:
        return f"{'only one' if count else 'no'} row with a response has"
    return f"{count} rows with a response have"

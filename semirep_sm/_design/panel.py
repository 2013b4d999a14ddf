"""What a fixed effect for each cluster does to the design: it takes every level for itself."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, listing
from .._numeric import Array
from .._rows import Layout, Rows
from .formula.engines import Terms
from .formula.smooths import Smooth, in_span

#: Z moves in short steps if less than this share of its variance is within clusters. Files of
#: version 2 depend on the value.
_LITTLE = 0.15


def informative(rows: Rows, counts: bool) -> Array:
    """The rows that say something about the slopes, once their cluster's effect is fitted.

    Their cluster needs two responses; and, of ``counts``, one that is not zero.
    """
    seen, clusters = ~np.isnan(rows.y), rows.clusters
    useful = clusters.sum(seen) > 1
    if counts:
        useful &= clusters.sum(seen & (rows.y != 0)) > 0
    if useful.sum() < 2:
        raise InputError(
            f"Fixed effects need several clusters with two responses or more"
            f"{', not all zero' * counts}, and there are {useful.sum()}. Check the term after '|'."
        )
    return seen & clusters.expand(useful)


def is_constant(rows: Rows, name: str) -> bool:
    """Whether a column of the data stays the same within every cluster."""
    codes = pd.factorize(rows.frame[name])[0]
    return bool(rows.clusters.is_constant(codes[rows.position]).all())


def check_settable(rows: Rows, names: Iterable[str]) -> None:
    """Refuse to set or move a variable whose own effect is among the absorbed ones."""
    for name in names:
        if name in rows.frame and is_constant(rows, name):
            raise InputError(
                f"{name!r} does not vary within clusters, so the fixed effects hide what changing "
                f"it would do. Compare its values as they are, with by={name!r}."
            )


def _changes(rows: Rows, values: Array) -> Array:
    """Each value less its cluster's first; zero where that is only rounding."""
    change = values - rows.clusters.expand(values[..., rows.clusters.starts])
    return change * (np.abs(change).max() > 1e-12 * np.abs(values).max())


class WithinTerms:
    """`Terms` without the intercept, and without a category that only gives its curves a level.

    ``rows`` are those that inform the fit. Any other term that never changes within a cluster is
    refused.
    """

    def __init__(self, terms: Terms, rows: Rows, smooths: list[Smooth], groups: str) -> None:
        self._terms = terms
        varies = np.array([_changes(rows, column).any() for column in rows.exog], dtype=bool)
        levels = {"Intercept"}.union(*({s.term.by, s.level[0]} for s in smooths if s.level))
        self.kept = np.ones(len(terms.names), dtype=bool)
        for term, place in terms.slices.items():
            self.kept[place] = term not in levels or varies[place].any()
        self.names = tuple(name for name, kept in zip(terms.names, self.kept) if kept)
        before = np.append(0, np.cumsum(self.kept)).tolist()
        self.slices = {
            term: slice(before[place.start], before[place.stop])
            for term, place in terms.slices.items()
            if self.kept[place].any()
        }
        constant = [name for name, bad in zip(terms.names, self.kept & ~varies) if bad]
        constant += [
            s.name
            for s, z in zip(smooths, rows.z)
            if not _changes(rows, z).any() and s.term.by is None
        ]
        if constant:
            raise InputError(
                f"{listing(constant)} {'does' if len(constant) == 1 else 'do'} not vary within "
                f"{groups}, so the fixed effects leave nothing to estimate. Remove "
                f"{'it' if len(constant) == 1 else 'them'}; an interaction with something that "
                "varies can stay, written as a:b. Or use a random intercept, in srm.glmm."
            )

    def __getattr__(self, name: str) -> Any:
        return getattr(self._terms, name)

    def matrix(self, frame: pd.DataFrame) -> Array:
        return self._terms.matrix(frame)[self.kept]


def seen_in_short_steps(layout: Layout, rows: Rows, kernel: str) -> list[int]:
    """The kernel curves that fixed effects leave only short steps of Z, as with age in a panel.

    A kernel then shrinks even the broadest features, unless its window is as short as the steps.
    A search for the bandwidth finds that out. This test is for a curve that has no search to judge
    by, since its bandwidth is given or it comes from a file of version 2.
    """
    if not layout.absorbed or kernel == "spline":
        return []
    kernels = [j for j, form in enumerate(layout.forms) if not form.spline]
    terms = {layout.forms[j].term for j in kernels if _moves_little(rows, j)}
    return [j for j in kernels if layout.forms[j].term in terms]


def _moves_little(rows: Rows, j: int) -> bool:
    z, by, clusters = rows.z[j], rows.by[j], rows.clusters
    if by is not None and _changes(rows, by).any():
        return False
    between = clusters.expand(clusters.sum(z) / clusters.sizes)
    return bool(np.var(z - between) < _LITTLE * np.var(z))


def without_levels(layout: Layout, rows: Rows) -> Layout:
    """Centre every curve whose level the effects hold, alone or together with other terms."""
    held: list[Array] = []
    centred = []
    for by in rows.by:
        level = None if by is None else _changes(rows, by)
        if level is None or not level.any():
            centred.append(True)
            continue
        held = held or [_changes(rows, column) for column in rows.exog]
        centred.append(in_span(level, held))
        held += [] if centred[-1] else [level]
    return replace(layout, centred=tuple(centred), absorbed=True)

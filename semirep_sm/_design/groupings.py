"""The groups and subgroups that a formula's bars imply."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, listing
from .._numeric import Array
from .data.columns import factorise, get_column
from .formula.effects import Bars, Grouping


def implied_roles(bars: Bars, data: pd.DataFrame, groups: Any) -> dict[str, Any]:
    """``groups``, and ``subgroups`` if there are two levels; ``groups`` is what the user gave."""
    found = {frozenset(g): g for g in reversed([t.grouping for t in bars.random] or bars.absorbed)}
    groupings = list(reversed(found.values()))
    if not groupings:
        return {}
    for name in (name for grouping in groupings for name in grouping):
        _column(data, name)
    named = [groups] if isinstance(groups, str) else groups
    given = isinstance(named, list | tuple) and all(isinstance(name, str) for name in named)
    if bars.absorbed:
        outer, inner = found.get(frozenset(named if given else ()), bars.absorbed[0]), None
    else:
        outer, inner = _nested(groupings, data)
    if groups is not None and not (given and set(named) == set(outer)):
        raise InputError(
            f"The formula already makes {':'.join(outer)!r} the groups, so leave out groups=. "
            "To cluster the standard errors more coarsely, use cluster=."
        )
    roles = {"groups": list(outer)}
    return roles if inner is None else roles | {"subgroups": [n for n in inner if n not in outer]}


def _column(data: pd.DataFrame, name: str) -> pd.Series:
    if name in data.index.names and name not in data:
        return data.index.get_level_values(name).to_series()
    return get_column(data, name, "The formula groups by")


def _codes(data: pd.DataFrame, columns: Grouping, keep: Array) -> Array:
    codes = np.zeros(keep.sum(), dtype=np.int64)
    for name in columns:
        own, labels = factorise(_column(data, name))
        codes = pd.factorize(codes * len(labels) + own[keep])[0]
    return codes


def _nested(groupings: list[Grouping], data: pd.DataFrame) -> tuple[Grouping, Grouping | None]:
    """The outer and the inner grouping, as the data show them."""
    if len(groupings) == 1:
        return groupings[0], None
    labels = [":".join(grouping) for grouping in groupings]
    if len(groupings) > 2:
        raise InputError(
            f"Random effects can have two levels, and the formula has {listing(labels)}. Keep the "
            "two innermost, and allow for a level above them in the errors with cluster=."
        )
    first, second = groupings
    for outer, inner in (groupings, groupings[::-1]):
        if set(outer) < set(inner):
            return outer, inner
    known = np.all([factorise(_column(data, name))[0] >= 0 for name in first + second], axis=0)
    counts = [_codes(data, g, known).max(initial=0) for g in (first, second, first + second)]
    if counts[2] == max(counts[:2]):
        return (first, second) if counts[0] <= counts[1] else (second, first)
    a, b = labels if counts[0] <= counts[1] else labels[::-1]
    raise InputError(
        f"{a!r} and {b!r} are crossed: some {b} occurs in more than one {a}. Crossed random "
        f"effects are not supported. Leave them out of the formula and cluster the errors two "
        f"ways, with srm.gee(..., cluster={labels}). If {b} is only numbered within {a}, "
        f"write (1 | {a}/{b})."
    )

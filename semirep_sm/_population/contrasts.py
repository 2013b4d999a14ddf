"""Which estimates a contrast compares, and how."""

import itertools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, listing, suggest
from .._numeric import Array

#: These compare element by element, so they cannot be looked for among the levels.
_ARRAYS = np.ndarray, pd.Series, pd.Index


@dataclass(frozen=True)
class Comparison:
    """A difference on some scale: ``back(forth(a) − forth(b))``."""

    sign: str
    forth: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    is_ratio: bool
    needs: str = "finite estimates"


COMPARISONS = {
    "difference": Comparison("-", np.asarray, np.ones_like, False),
    "ratio": Comparison("/", np.log, np.reciprocal, True, "positive estimates"),
    "odds_ratio": Comparison(
        "/", lambda p: np.log(p / (1 - p)), lambda p: 1 / (p * (1 - p)), True, "probabilities"
    ),
}


def choose_level(index: pd.Index, preferred: tuple[Any, ...], over: Any) -> Any:
    """The level to compare across: ``over``, or else the only one that could be meant."""
    varying = [name for name in index.names if index.get_level_values(name).nunique() > 1]
    if not varying:
        raise InputError("There is nothing to compare. Give at= a list of values, or use by=.")
    if over is not None:
        if over not in varying:
            raise InputError(
                f"over={over!r} does not vary in this summary. {suggest(over, varying)}"
            )
        return over
    options = [name for name in varying if name in preferred] or varying
    if len(options) > 1:
        raise InputError(f"Say which variable to compare across: over= one of {listing(options)}.")
    return options[0]


def pair_up(
    index: pd.Index, over: Any, reference: Any, pairwise: bool, sign: str
) -> tuple[Array, Array, pd.Index]:
    """The places of each comparison's two estimates, and the comparisons' labels."""
    axis = list(index.names).index(over)
    keys = list(index) if isinstance(index, pd.MultiIndex) else [(key,) for key in index]
    levels = list(dict.fromkeys(key[axis] for key in keys))
    if pairwise and reference is not None:
        raise InputError("Give reference= or pairwise=True, not both.")
    if isinstance(reference, str) and isinstance(levels[0], pd.Timestamp):
        with suppress(ValueError):  # the refusal below lists the dates
            reference = pd.Timestamp(reference, tz=levels[0].tz)
    if reference is not None and (isinstance(reference, _ARRAYS) or reference not in levels):
        raise InputError(f"reference={reference!r} is not a value of {over!r}: {listing(levels)}.")
    base = levels[0] if reference is None else levels[levels.index(reference)]
    pairs = (
        itertools.combinations(levels, 2) if pairwise else ((base, a) for a in levels if a != base)
    )
    place = {key: j for j, key in enumerate(keys)}

    def swapped(key: tuple[Any, ...], level: Any) -> tuple[Any, ...]:
        return (*key[:axis], level, *key[axis + 1 :])

    others = list(dict.fromkeys(swapped(key, None) for key in keys))
    found = [
        (place[swapped(key, a)], place[swapped(key, b)], swapped(key, f"{a} {sign} {b}"))
        for b, a in pairs
        for key in others
        if swapped(key, a) in place and swapped(key, b) in place
    ]
    if not found:
        raise InputError(f"No two estimates differ in {over!r} alone.")
    first, second, labels = zip(*found)
    labelled = pd.MultiIndex.from_tuples(labels, names=index.names)
    return (
        np.array(first),
        np.array(second),
        labelled if index.nlevels > 1 else labelled.get_level_values(0),
    )

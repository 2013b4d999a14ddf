"""Terms that a smooth could absorb. A kernel fit would split the two arbitrarily."""

import itertools
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from ..._errors import InputError
from ..._numeric import Array
from .engines import Expression, Terms
from .smooths import Phase, Smooth

#: Code that takes a part of a value, such as a date's hour, and so starts again and again.
_PART = re.compile(r"\.dt\.|%|\bnp\.(?:f?mod|remainder)\(")
#: Along z, unrelated values turn at two steps in three, and a curve at far fewer than this share.
_MOST_TURNS = 0.25


def check_overlap(
    terms: Terms,
    exog: Array,
    smooths: list[Smooth],
    frame: pd.DataFrame,
    sort: Callable[[Array], Array],
) -> None:
    """Refuse two terms in one variable, if one is a smooth and the other a curve in its argument.

    ``sort`` takes values from the order of ``frame`` to that of ``exog``.
    """

    def argument(smooth: Smooth) -> Array:
        return sort(Expression.values(smooth.z, frame))  # not reduced to a cycle

    # A surface is a spline, whose penalty decides what it leaves to other terms.
    curves = [smooth for smooth in smooths if not smooth.is_surface]
    single = [smooth for smooth in curves if len(set(smooth.z.variables)) == 1]
    for one, other in itertools.combinations(single, 2):
        if _place(one) == _place(other) and any(
            _is_curve_in(a.z, argument(a), b.z.text, argument(b))
            for a, b in ((one, other), (other, one))
        ):
            raise InputError(f"{one.name} and {other.name} are the same curve. Remove one of them.")
    for smooth in single:
        if smooth.term.by is not None or _cycle(smooth):
            continue
        for term, place in terms.slices.items():
            if terms.variables_of(term) != set(smooth.z.variables) or _takes_part(term):
                continue
            # One jump, as in a regression discontinuity, is something a smooth curve cannot do.
            jump = len(exog[place]) == 1 and len(np.unique(exog[place])) <= 2
            z = argument(smooth)
            if not jump and all(_is_curve_in(smooth.z, z, term, v) for v in exog[place]):
                raise InputError(
                    f"{term} and {smooth.name} are aliased: the smooth already includes the "
                    f"straight line and any other curve in {smooth.z.text}. Remove the first; for "
                    f"an interaction write s({smooth.z.text}, by=x)."
                )


def _cycle(smooth: Smooth) -> float | None:
    """A trend can be told from a cycle only if the data go round it more than once."""
    return smooth.term.period if isinstance(smooth.z, Phase) and smooth.z.repeats else None


def _place(smooth: Smooth) -> tuple[object, ...]:
    """What two smooths must share to compete for one curve."""
    return set(smooth.z.variables), smooth.term.by, smooth.level, _cycle(smooth)


def _takes_part(text: str) -> bool:
    return bool(_PART.search(re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "", text)))


def _is_curve_in(argument: Expression, z: Array, text: str, values: Array) -> bool:
    """Whether the values of ``text`` lie on a curve in z, both being made from one column."""
    if argument.column is not None and not _takes_part(text):
        return True
    order = np.argsort(z, kind="stable")
    steps = np.diff(values[order])
    if np.any(steps[np.diff(z[order]) == 0]):
        return False
    turns = np.count_nonzero(np.diff(np.sign(steps[steps != 0])))
    if _takes_part(text) or _takes_part(argument.text):
        return not turns
    return bool(turns <= _MOST_TURNS * len(z))

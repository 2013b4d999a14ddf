"""Which rows put a fit on a boundary, in the user's own terms."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from .._errors import listing
from .._numeric import Array
from .._rows import Rows
from .families import Family


def which_rows(rows: Rows, marked: Array, terms: Iterable[str]) -> str:
    """A clause that picks out the marked rows by one variable of the terms; empty if none does."""
    words = {word for term in terms for word in re.findall(r"`([^`]+)`|([\w.]+)", term)}
    found = []
    # Leaving out most of the data is no remedy.
    names = ["".join(word) for word in words] if marked.mean() < 0.9 else []
    for name in rows.frame.columns.intersection(names):
        codes, labels = pd.factorize(rows.frame[name].iloc[rows.position], sort=True)
        inside = np.unique(codes[marked])
        if len(labels) < len(rows) and not np.isin(codes[~marked], inside).any():
            found.append((len(inside), str(name), listing(labels[inside], 15)))
    return ", where {1} is {2}".format(*min(found)) if found else ""


def mean_at_limit(family: Family, rows: Rows, eta: Array) -> str | None:
    """Some links let a mean reach the end of its range, where a row's weight is infinite."""
    if not family.fixed_scale:
        return None
    ends = reachable_ends(family)
    if not ends:
        return None
    mean, weight = family.mean(eta), family.standardise(rows, eta)[1] ** 2
    for end in ends:
        near = np.abs(mean - end) < 1e-5 * np.abs(mean - end).mean()
        if (count := np.sum(near & ~(weight < 100 * np.median(weight)))) == 0:
            continue
        what, remedy = "mean", "Use the log link."
        if family.name == "Binomial":
            what = "risk"
            remedy = (
                "For risk ratios use family='poisson', whose robust errors suit a 0/1 response"
                if family.link_name == "log"
                else "For risk differences use the Gaussian family"
            ) + "; or use the logit link, and compare summaries of fn.mean()."
        return (
            f"Under the {family.link_name} link the fitted {what} reaches {end:g} in {count} "
            f"row{'s' * int(count > 1)}. The solution is on that boundary, where standard errors "
            f"do not hold. {remedy}"
        )
    return None


def reachable_ends(family: Family) -> list[float]:
    """The ends of the mean's range that the link reaches at a finite predictor."""
    ends = np.array([end for end in family.mean_range if np.isfinite(end)])
    inward = np.where(ends == family.mean_range[0], 1, -1)
    near, nearer = (family.link(ends + inward * gap) for gap in (1e-6, 1e-12))
    return ends[np.abs(nearer - near) < 0.1].tolist()


def at_infinity(family: Family, eta: Array) -> Array:
    """The rows whose mean is all but at an end of its range that no finite predictor reaches."""
    mean, found = family.mean(eta), np.zeros(len(eta), dtype=bool)
    for end in set(family.mean_range) - set(reachable_ends(family)):
        found |= np.abs(mean - end) < 1e-7
    return found

"""Which rows put a fit on a boundary, in the user's own terms."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from .._errors import listing
from .._numeric import Array, jacobian
from .._rows import Rows
from .contract import Contract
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


def name_rows(rows: Rows, marked: Array) -> str:
    """A phrase with the marked rows' number and places, and any column that sets them apart."""
    if marked.all():
        return "in every row"
    count, frame = int(marked.sum()), rows.frame
    places = listing(np.sort(rows.position[marked]), 5)
    phrase = f"in {count} row{'s' * (count > 1)} (at {places} of the rows kept, counting from 0)"
    numbers = frame.loc[:, ~frame.columns.duplicated()].select_dtypes(["number", "bool"])
    gaps = numbers.isna().to_numpy()[rows.position]
    for name in numbers.columns[(gaps == marked[:, None]).all(0)]:
        return f"{phrase}, where {name} is missing"
    # A column with a value for each of the rows would only repeat the places.
    alike = numbers.iloc[rows.position[marked]].nunique().to_numpy() <= max(count // 2, 1)
    names = numbers.columns[alike & ~gaps.any(0)] if count > 1 else []
    return phrase + which_rows(rows, marked, (f"`{name}`" for name in names))


@np.errstate(all="ignore")
def not_finite(likelihood: Contract, rows: Rows, eta: Array, aux: Array, remedy: str) -> str:
    """Why a fit cannot start here. ``remedy`` is for when a derivative alone is not to blame."""
    start = "The likelihood is not finite at its starting values"
    if not np.isfinite(aux).all():
        return f"{start}. {remedy}"
    found, expand = likelihood.evaluate(rows, eta, aux), rows.clusters.expand
    if found.loglike is not None and not np.isfinite(found.loglike).all():
        return f"{start}, {name_rows(rows, expand(~np.isfinite(found.loglike)))}. {remedy}"
    if not np.isfinite(found.log_prior):
        return "The log prior is not finite at the starting values. Check the priors' arguments."

    what, failing = "derivative in the linear predictor", ~np.isfinite(found.score)
    if not failing.any():
        what, failing = f"second {what}", ~np.isfinite(found.information.diagonal)
    if not failing.any() and not likelihood.orthogonal:
        terms = found.aux_terms()
        gaps, in_prior = ~np.isfinite(terms.score), ~np.isfinite(terms.prior_score)
        if (parameters := gaps.any(1) | in_prior).any():
            moves = jacobian(lambda at: list(likelihood.report(at).values()), aux)[:, parameters]
            names = np.array(list(likelihood.report(aux)))[np.any(moves != 0, axis=1)]
            what = f"derivative in {listing(names)}"
            failing = expand(np.asarray(gaps.any(0) | in_prior.any()))
    if not failing.any():
        return f"{start}. {remedy}"
    if likelihood.family is not None:
        return f"The likelihood's {what} is not finite {name_rows(rows, failing)}. {remedy}"
    return (
        f"The log-likelihood is finite at the starting values, but its {what} is not, "
        f"{name_rows(rows, failing)}. An argument of the density may be at the end of its range, "
        "as a mean of 0 is when there is no exposure. Drop those rows, start elsewhere, or keep "
        "that argument inside its range, even in the unused branch of a `where`."
    )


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

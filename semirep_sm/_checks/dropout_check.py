"""Whether missing a visit depends on the response at the one before."""

import numpy as np
from scipy import special

from .._design.design import Design
from .._design.subjects import count_absent, schedule, subjects, why_unordered
from .._errors import SemirepError, warn
from .._inference.inference import Inference
from .._numeric import Array

_LEVEL = 0.01
_MOST_VISITS = 30


def depends_on_last_response(
    design: Design, inference: Inference, covariates: Array | None = None
) -> bool:
    """A cluster-robust score test, where the order of the visits is known.

    It asks whether a response's residual predicts that the next visit is missed, given the visit
    and the ``(columns, rows)`` covariates. Missingness that depends on the outcome model's
    covariates, in whatever way, leaves it unrelated to the residual.
    """
    fit, rows = inference.fit, design.population
    if rows.time is None or (len(rows) == len(fit.rows) and rows.clusters.balanced):
        return False
    if fit.likelihood.absorbs or why_unordered(design):
        return False
    series, seen, times = subjects(rows), ~np.isnan(rows.y), schedule(rows)
    visit, next_seen = np.arange(len(rows)) - series.expand(series.starts), np.roll(seen, -1)
    has_next = visit < series.expand(series.sizes) - 1
    next_seen &= has_next
    following = np.arange(len(rows)) + has_next
    if times is not None:
        visit = np.searchsorted(times, rows.time)
        next_seen &= np.roll(visit, -1) == visit + 1
        has_next = visit < len(times) - 1
    used = has_next[seen]
    missed = ~next_seen[seen][used]
    if missed.all() or not missed.any():
        return False
    try:
        resid = fit.rows.y - fit.likelihood.marginal(fit.rows, fit.eta, fit.aux).mean()
    except SemirepError:
        return False
    periods = visit[seen][used] * min(_MOST_VISITS / (visit.max() + 1), 1) // 1
    columns = [periods == k for k in np.unique(periods)] + [fit.eta[used]]
    columns += [] if covariates is None else list(covariates[:, following[seen][used]])
    root = np.sqrt(fit.rows.row_weights[used])
    x, both = (np.array(part, dtype=float) * root for part in (columns, [missed, resid[used]]))
    x /= np.linalg.norm(x, axis=1, keepdims=True) + 1e-300
    left = both - np.linalg.lstsq(x @ x.T, x @ both.T, rcond=1e-12)[0].T @ x
    products = np.zeros(len(fit.rows))
    products[used] = left[0] * left[1]
    terms, sampling = fit.rows.clusters.sum(products), inference.fitted_sampling
    se = np.sqrt(sampling.variances(terms[None])[0]) + 1e-150
    return bool(2 * special.stdtr(sampling.df, -abs(terms.sum()) / se) < _LEVEL)


def allows_for_dropout(inference: Inference) -> bool:
    """A likelihood does, if it joins a cluster's responses."""
    likelihood = inference.fit.likelihood
    return likelihood.is_likelihood and not likelihood.independent


def dropout_formula(design: Design) -> str:
    """A drop-out model to start from."""
    time, response = (
        name if name.isidentifier() else f"`{name}`"
        for name in (design.table.roles["time"], design.response_only[0])
    )
    times = schedule(design.population)
    return f"{time if times is None or len(times) > 8 else f'C({time})'} + lag({response})"


def completion(design: Design) -> str:
    """The step that must come first if missed visits have no row."""
    roles = design.table.roles
    # A role that joins several columns, as for (1 | school/child), is named after them.
    joined = ":".join(roles[role] for role in ("groups", "subgroups") if role in roles)
    names = list(dict.fromkeys(joined.split(":")))
    if not set(names) <= set(design.specification.data.columns):
        names = [roles["groups"]]
    groups = names if len(names) > 1 else names[0]
    call = f"srm.complete_visits(data, groups={groups!r}, time={roles['time']!r})"
    return f"Add the rows of the missed visits with {call}, and fit again. " * bool(
        count_absent(design)
    )


def warn_of_dropout(design: Design, biased: str) -> None:
    warn(
        f"Missing a visit depends on the last observed {design.response.name}, which biases "
        f"{biased}. {completion(design)}Use summary_doubly_robust(G, "
        f"dropout={dropout_formula(design)!r}), with covariates added as needed; or "
        "summary_imputed from srm.gls or srm.glmm with a correlation that fits."
    )

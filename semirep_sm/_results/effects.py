"""Each cluster's own effects, random or fixed, under the user's labels."""

from typing import Any

import numpy as np
import pandas as pd

from .._design.data.columns import get_column
from .._design.design import Design
from .._errors import InputError, listing, warn
from .._fitting.fit import Fit
from .._functionals.domain import check_range
from .._likelihoods.fixed_effects import cluster_effects
from .._likelihoods.mixed.levels import nesting
from .._numeric import Array
from .prediction import read_newdata


def _depends_on_ridge(fit: Fit, name: str) -> bool:
    def size(coef: Array, aux: Array) -> Any:
        return np.linalg.norm(
            fit.likelihood.random_effects(fit.rows, fit.matrix.eta(coef), aux)[name]
        )

    return bool(fit.unidentified.changes(size, fit.coef, fit.aux))


def random_effects(design: Design, fit: Fit) -> pd.DataFrame | dict[str, pd.DataFrame]:
    effects = fit.likelihood.random_effects(fit.rows, fit.eta, fit.aux)
    for name in effects if len(fit.unidentified) else ():
        if _depends_on_ridge(fit, name):
            warn(f"The effects {name!r} depend on variances that are not identified, so are NaN.")
            effects[name] = np.full(len(effects[name]), np.nan)
    labels = design.group_labels[design.observed_clusters]
    if design.re_terms is None or len(design.re_terms.blocks) == 1:
        return pd.DataFrame(effects, labels)
    subgroups, within = nesting(fit.rows)
    own = design.table.labels["subgroups"][1][fit.rows.required("subgroups")[subgroups.starts]]
    pairs = pd.MultiIndex.from_arrays(
        [labels[within.codes], own], names=[labels.name, design.table.roles["subgroups"]]
    )
    frames = {}
    for label, index in zip(design.re_terms.blocks, (labels, pairs)):
        tail = f" | {label}"
        columns = {k.removesuffix(tail): v for k, v in effects.items() if k.endswith(tail)}
        frames[label] = pd.DataFrame(columns, index)
    return frames


def fixed_effects(design: Design, fit: Fit) -> pd.Series:
    likelihood, rows = fit.likelihood, design.population
    if not likelihood.absorbs or likelihood.family is None:
        raise InputError(
            "This model has no absorbed effects; 'y ~ x | id' fits one that has. Its coefficients "
            "are in params."
        )
    effects = cluster_effects(likelihood.family, rows, fit.basis.matrix(rows).eta(fit.coef))
    if not likelihood.family.is_linear:
        effects[(rows.clusters.sum(rows.y > 0) == 0) & ~np.isnan(effects)] = -np.inf
    return pd.Series(effects, design.group_labels, name="effect")


def predict_with_effects(
    design: Design, fit: Fit, newdata: Any, linear: bool, **given: Any
) -> pd.Series:
    """Predictions under fixed effects, for rows of the clusters that have one."""
    assert fit.likelihood.family is not None
    if newdata is None:
        if any(values is not None for values in given.values()):
            raise InputError("offset= and exposure= belong to new rows. Give newdata too.")
        eta = design.series(fit.rows, fit.eta)
    else:
        frame = read_newdata(design, newdata)
        rows, places = design.new_rows(frame, **given)
        check_range(fit, rows.arguments())
        values = np.full(len(frame), np.nan)
        values[places] = fit.basis.matrix(rows).eta(fit.coef)
        eta = pd.Series(values + _effects_of(frame, design, fit), frame.index)
    return eta if linear else pd.Series(fit.likelihood.family.mean(eta.to_numpy()), eta.index)


def _effects_of(frame: pd.DataFrame, design: Design, fit: Fit) -> np.ndarray:
    """The effect of each new row's cluster, found by the columns that identify it."""
    population, name = design.population, design.group_labels.name
    columns = next(g for g in design.bars.absorbed if ":".join(g) == name)
    frame = frame.reset_index([c for c in columns if c in frame.index.names and c not in frame])
    first = population.position[population.clusters.starts]
    known = pd.MultiIndex.from_arrays([design.table.original(c, "").iloc[first] for c in columns])
    asked = pd.MultiIndex.from_arrays([get_column(frame, c, "The model needs") for c in columns])
    effects = np.append(fixed_effects(design, fit), np.nan)[known.get_indexer(asked)]
    if np.isnan(effects).any():
        unknown = asked[np.isnan(effects)].unique()[:4]
        warn(
            f"There is no fixed effect where {name} is "
            f"{listing((':'.join(map(str, key)) for key in unknown), 3)}, so those predictions "
            "are NaN."
        )
    return effects


def notes(design: Design) -> list[str]:
    """For the printed summary."""
    if design.re_terms is not None and len(design.re_terms.blocks) > 1:
        (outer, inner), (subgroups, within) = design.re_terms.blocks, nesting(design.observed)
        return [f"Groups fitted: {subgroups.n} of {inner}, within {within.n} of {outer}."]
    if not design.bars.absorbed:
        return []
    population, observed = design.population, design.observed
    note = f"A fixed effect for each {design.group_labels.name} is absorbed."
    if count := population.clusters.n - observed.clusters.n:
        n_rows = np.count_nonzero(~np.isnan(population.y)) - len(observed)
        note += (
            f" Dropped from the fit: {count} clusters ({n_rows} responses) that carry no "
            f"information, having fewer than two responses{' or only zeros' * design.counts}."
        )
    return [note]

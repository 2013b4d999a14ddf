"""The raw counterpart of each estimate, to plot a summary over."""

import itertools

import numpy as np

from .._errors import InputError
from .._fitting.fit import Fit
from .._functionals.scenario import Scenario, Subgroup
from .._numeric import Array
from .._weights.missing import ObservedOnly
from .augmented import Augmented
from .estimand import Estimand
from .settings import Settings, Variable


def observed_values(fit: Fit, estimand: Estimand, settings: Settings) -> Array:
    """The functional of the responses in each subgroup, at or near each ``at``; NaN if none are."""
    functional, seen = estimand.functional, ~np.isnan(estimand.population.y)
    if not functional.of_response:
        raise InputError(f"{functional.name} has no observed counterpart. Use observed=False.")
    rows = estimand.population.where(seen)[0]
    plain = Augmented(ObservedOnly()).fitted(fit, rows, functional, None)
    codes = np.zeros(len(rows)) if estimand.subgroups is None else estimand.subgroups[seen]
    size = 1 if functional.labels is None else len(functional.labels)
    values = []
    for near in itertools.product(*(_bins(v, seen) for v in settings.coordinates.values())):
        for j in range(estimand.n_subgroups):
            keep, found = np.logical_and.reduce([codes == j, *near]), np.full(size, np.nan)
            if keep.sum() > 1:
                subgroup = Subgroup(fit, rows, keep, estimand.weighting)
                (averager,) = plain.averagers(subgroup, Scenario(rows), None, False)
                found = functional.estimate(averager).value
            values += [found] * len(estimand.estimator.labels.get("delta", [0]))
    return np.concatenate(values)


def _bins(variable: Variable, seen: Array) -> list[Array]:
    """For each value, the rows that have it, or else lie within half the grid's spacing."""
    column, gaps = variable.column[seen], np.diff(np.unique(variable.values))
    reach = np.median(gaps) / 2 if len(gaps) > 1 else column.std() / 6
    return [
        np.abs(column - value) <= (0 if exact else reach)
        for value, exact in zip(variable.values, variable.exact)
    ]

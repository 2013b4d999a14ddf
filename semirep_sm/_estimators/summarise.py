"""From a fit and a request to a `PopulationSummary`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from .._design.design import Design
from .._errors import InputError, check_choice
from .._fitting.fit import Fit
from .._functionals.averaging import Averager
from .._functionals.builtin import Functional
from .._functionals.user.functional import UserFunctional
from .._inference.inference import Inference
from .._inference.uncertainty import Uncertainty
from .._numeric import Array
from .._population.summary import Contents, PopulationSummary
from .._threads import single_threaded
from . import checks
from .assumptions import check_model, check_weighting, check_width, within_range
from .bootstrap import ErrorMethod, bootstrap
from .estimand import Estimand
from .estimator import Estimator
from .request import Settings, Subgroups
from .within import under_fixed_effects


@single_threaded()
def summarise(
    design: Design,
    inference: Inference,
    identity: str,
    functional: Functional,
    estimator: Estimator,
    how: ErrorMethod,
    at: Any = None,
    by: Any = None,
    weighting: str = "row",
) -> PopulationSummary:
    """``identity`` marks the fit, so that only its own summaries are combined."""
    check_choice("weighting", weighting, ("row", "cluster"))
    fit, population, analytic = inference.fit, design.population, how.kind == "analytic"
    if fit.likelihood.absorbs:
        estimator = under_fixed_effects(estimator, functional, how)
    own = functional if isinstance(functional, UserFunctional) else None
    settings = Settings(design, at, any_column=own is not None or fit.likelihood.family is None)
    subgroups = Subgroups(design, by)
    if own is not None:
        own.learn(inference, next(settings.scenarios(None)).rows)
    index = _index(settings, subgroups, functional, population.clusters.n)
    estimator = estimator.fitted(population)
    propensity = estimator.propensity
    if propensity is not None:
        propensity.check_overlap()
    if estimator.uses_model and not fit.likelihood.absorbs:
        check_model(inference, functional, how, design.response.name, robust=propensity is not None)
        if propensity is None:
            check_weighting(fit, weighting)
    if not (estimator.uses_responses or fit.likelihood.absorbs) and subgroups.codes is not None:
        checks.check_subgroups(fit, subgroups.codes[~np.isnan(population.y)], subgroups.names)
    elif subgroups.codes is not None:
        checks.check_subgroup_sizes(population, subgroups.codes, subgroups.names)

    scenarios: Any = within_range(fit, settings.scenarios(functional.variable), population)
    if not analytic:
        size = settings.size * population.exog.size
        _limits.enforce(size, _limits.ARRAY_VALUES, "The at grid times the data", "Ask for fewer.")
        scenarios = list(scenarios)
    codes, count = subgroups.codes, len(subgroups.labels)
    estimand = Estimand(functional, population, scenarios, codes, count, weighting, estimator)
    # The paper's variance needs a first term that is free of the responses.
    uses_responses = estimator.uses_responses or functional.reads_response
    by_model = analytic and not inference.is_robust and not uses_responses
    found = _Collected(len(index), population.clusters.n * analytic, by_model)
    with fit.likelihood.progress("Summarising"):
        for averager in estimand.averagers(fit, inference, analytic):
            found.add(functional, averager, inference)
    if not (np.isfinite(found.value).all() and np.isfinite(found.influence.sum())):
        raise InputError(f"{functional.name} or its derivative is not finite under this fit.")

    uncertainty, n_failed = (
        (found.uncertainty(inference), 0) if analytic else bootstrap(inference, estimand, how)
    )
    if estimator.uses_responses:
        check_width(found.value, uncertainty.se)
    contents = Contents(
        value=found.value,
        index=index,
        uncertainty=uncertainty,
        bounds=found.bounds,
        whole=found.whole,
        title=", ".join(filter(None, [functional.title(design.response.name), estimator.name])),
        fit=identity,
        clusters=design.group_labels,
        weights=population.cluster_weights,
        compared=tuple(index.names[: len(settings.labels) + len(subgroups.names)]),
        notes=tuple(_notes(fit, settings, subgroups, estimator)),
        n_failed=n_failed,
        propensity=propensity,
    )
    return PopulationSummary(contents)


def _notes(
    fit: Fit, settings: Settings, subgroups: Subgroups, estimator: Estimator
) -> Iterator[str]:
    if settings.labels:
        yield f"Set for everyone: {', '.join(settings.labels)}."
    if subgroups.names:
        names = ", ".join(map(str, subgroups.names))
        yield f"Subgroups as observed, not adjusted for their differences: {names}."
    if not estimator.uses_model:
        yield "No response is missing, so this is the plain sample value; it uses no model."
    if not fit.converged:
        yield "The fit did not converge; do not rely on this summary."


class _Collected:
    """Estimates, written into arrays made once: a large grid has no room for a second copy."""

    def __init__(self, size: int, n_clusters: int, by_model: bool) -> None:
        self.value, self.bounds = np.empty(size), np.empty((2, size))
        self.influence = np.empty((size, n_clusters))
        self.roots: list[Array] = []
        self.loadings: list[Array] = []
        self.whole, self._by_model, self._filled = False, by_model, 0

    def add(self, functional: Functional, averager: Averager, inference: Inference) -> None:
        estimate = functional.estimate(averager)
        here = slice(self._filled, self._filled + len(estimate.value))
        self._filled = here.stop
        self.value[here], self.whole = estimate.value, functional.is_whole(averager)
        self.bounds[:, here] = np.reshape(functional.bounds(averager), (2, -1))
        if averager.derivatives:
            self.influence[here] = averager.influence(estimate)
            self.loadings.append(inference.loadings(estimate.gradient))
        if self._by_model:
            # Under the likelihood, the covariates' term is uncorrelated with the other two.
            self.roots.append(np.hstack([estimate.own, inference.model_root(estimate.gradient)]))

    def uncertainty(self, inference: Inference) -> Uncertainty:
        known = inference.sampling, inference.population_df
        if self._by_model:
            return Uncertainty(*known, "model-based", self.influence, np.concatenate(self.roots))
        robust = Uncertainty(*known, "robust", self.influence)
        if inference.effective_clusters is None:
            return robust
        loadings = np.vstack(self.loadings)
        return replace(robust, effective_clusters=inference.effective_clusters, loadings=loadings)


def _index(settings: Settings, subgroups: Subgroups, functional: Functional, n: int) -> pd.Index:
    own = [()] if functional.labels is None else [(label,) for label in functional.labels]
    size, remedy = settings.size * len(subgroups.labels) * len(own), "Ask for fewer at a time."
    _limits.enforce(size, _limits.ESTIMATES, "The number of estimates", remedy)
    _limits.enforce(size * n, _limits.ARRAY_VALUES, "Estimates times clusters", remedy)
    names = list(settings.labels)
    for name in subgroups.names + ([] if functional.labels is None else [functional.labels.name]):
        names.append(f"{name}_" if name in names else name)
    rows = [a + b + c for a in settings.points() for b in subgroups.labels for c in own]
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(rows, names=names)
    return (
        pd.Index([row[0] for row in rows], name=names[0]) if names else pd.Index([functional.name])
    )

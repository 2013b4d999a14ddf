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
from .._numeric import Array
from .._threads import single_threaded
from . import checks
from .assumptions import check_model, check_weighting, check_width, within_range
from .averaging import Averager
from .bootstrap import Inference, bootstrap
from .builtin import Functional
from .job import Job
from .missing import Blend, Missingness
from .own import Own
from .population import Contents, PopulationSummary
from .request import Settings, Subgroups
from .uncertainty import Uncertainty


@single_threaded()
def summarise(
    design: Design,
    fit: Fit,
    identity: str,
    functional: Functional,
    inference: Inference,
    at: Any = None,
    by: Any = None,
    weighting: str = "row",
    missingness: Missingness | None = None,
) -> PopulationSummary:
    """``identity`` marks the fit, so that only its own summaries are combined."""
    check_choice("weighting", weighting, ("row", "cluster"))
    population, analytic = design.population, inference.kind == "analytic"
    own = functional if isinstance(functional, Own) else None
    settings = Settings(design, at, any_column=own is not None or fit.likelihood.family is None)
    subgroups = Subgroups(design, by)
    if own is not None:
        own.learn(fit, next(settings.scenarios(None)).rows)
    index = _index(settings, subgroups, functional, population.clusters.n)
    blend, propensity = missingness.fit(population) if missingness else (None, None)
    if propensity is not None:
        propensity.check_overlap()
    if blend is None or not blend.complete:
        check_model(fit, functional, inference, design.response.name, robust=propensity is not None)
        if propensity is None:
            check_weighting(fit, weighting)
    if blend is None and subgroups.codes is not None:
        checks.check_subgroups(fit, subgroups.codes[~np.isnan(population.y)], subgroups.names)
    elif subgroups.codes is not None:
        checks.check_subgroup_sizes(population, subgroups.codes, subgroups.names)

    scenarios: Any = within_range(fit, settings.scenarios(functional.variable), population)
    if not analytic:
        size = settings.size * population.exog.size
        _limits.enforce(size, _limits.ARRAY_VALUES, "The at grid times the data", "Ask for fewer.")
        scenarios = list(scenarios)
    codes, count = subgroups.codes, len(subgroups.labels)
    job = Job(functional, population, scenarios, codes, count, weighting, missingness)
    # The paper's variance needs a first term that is free of the responses.
    trusting = fit.problem.options.cov_type == "model"
    by_model = analytic and trusting and blend is None and not functional.reads_response
    found = _Collected(len(index), population.clusters.n * analytic, by_model)
    for averager in job.averagers(fit, blend, analytic):
        found.add(functional, averager)
    if not (np.isfinite(found.value).all() and np.isfinite(found.influence.sum())):
        raise InputError(f"{functional.name} or its derivative is not finite under this fit.")

    df = population.clusters.n - 1 if np.isfinite(fit.df) else np.inf
    uncertainty, n_failed = (
        (found.uncertainty(fit, df), 0) if analytic else bootstrap(fit, job, inference, df)
    )
    if blend is not None:
        check_width(found.value, uncertainty.se)
    estimator = f", {missingness.name}" if missingness else ""
    contents = Contents(
        value=found.value,
        index=index,
        uncertainty=uncertainty,
        bounds=found.bounds,
        whole=found.whole,
        title=functional.title(design.response.name) + estimator,
        fit=identity,
        clusters=design.group_labels,
        compared=tuple(index.names[: len(settings.labels) + len(subgroups.names)]),
        notes=tuple(_notes(fit, settings, subgroups, blend)),
        n_failed=n_failed,
        propensity=propensity,
    )
    return PopulationSummary(contents)


def _notes(
    fit: Fit, settings: Settings, subgroups: Subgroups, blend: Blend | None
) -> Iterator[str]:
    if settings.labels:
        yield f"Set for everyone: {', '.join(settings.labels)}."
    if subgroups.names:
        names = ", ".join(map(str, subgroups.names))
        yield f"Subgroups as observed, not adjusted for their differences: {names}."
    if blend is not None and blend.complete:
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

    def add(self, functional: Functional, averager: Averager) -> None:
        estimate = functional.estimate(averager)
        here = slice(self._filled, self._filled + len(estimate.value))
        self._filled = here.stop
        self.value[here], self.whole = estimate.value, functional.is_whole(averager)
        self.bounds[:, here] = np.reshape(functional.bounds(averager), (2, -1))
        if averager.derivatives:
            self.influence[here] = averager.influence(estimate)
            self.loadings.append(averager.fit.loadings(estimate.gradient))
        if self._by_model:
            # Under the likelihood, the covariates' term is uncorrelated with the other two.
            self.roots.append(
                np.hstack([estimate.own, averager.fit.model_root(estimate.gradient.T)])
            )

    def uncertainty(self, fit: Fit, df: float) -> Uncertainty:
        if self._by_model:
            return Uncertainty(np.concatenate(self.roots), self.influence, df, "model-based")
        robust = Uncertainty(self.influence, self.influence, df, "robust")
        return replace(robust, concentration=fit.concentration, loadings=np.vstack(self.loadings))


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

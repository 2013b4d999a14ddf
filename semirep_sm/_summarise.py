"""From a fit and a request to a `PopulationSummary`."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from . import _limits
from ._checks.check import Case
from ._checks.evidence import Evidence
from ._checks.review import review
from ._design.population import describe_gaps, describe_trials
from ._errors import InputError, listing
from ._estimators.analysis import Analysis
from ._estimators.augmented import Augmented
from ._estimators.bootstrap import bootstrap
from ._estimators.observed import observed_values
from ._estimators.request import PLUG_IN, Request
from ._estimators.smoothing_bias import SmoothingBias
from ._functionals.averaging import Averager
from ._functionals.builtin import Functional
from ._inference.inference import Inference
from ._inference.uncertainty import Uncertainty
from ._numeric import Array
from ._population.summary import Contents, PopulationSummary
from ._threads import single_threaded

#: Enough estimates for a fast matrix product, and few enough for its result to be small.
_AT_ONCE = 64
#: The footer mentions an allowance for bias that raises some standard error by this factor.
_NOTABLE_BIAS = 1.01


@single_threaded()
def summarise(evidence: Evidence, identity: str, request: Request) -> PopulationSummary:
    """Estimate what is asked for, find its error, and check it.

    ``identity`` marks the fit, so that only its own summaries are combined.
    """
    design, inference, functional = evidence.design, evidence.inference, request.functional
    fit, population, analytic = inference.fit, design.population, request.how.kind == "analytic"
    analysis = Analysis(design, inference, request)
    settings, index, estimator = analysis.settings, _index(analysis), analysis.estimator
    analysis.require_identified()
    scenarios: Any = settings.scenarios(functional.variable)
    if not analytic:
        size = settings.size * population.exog.size
        _limits.enforce(size, _limits.ARRAY_VALUES, "The at grid times the data", "Ask for fewer.")
        _limits.require_memory(2 * size, "A bootstrap over this at grid", "Ask for fewer.")
        scenarios = list(scenarios)
    estimand, case = analysis.estimand(scenarios, estimator), Case(evidence, analysis)

    # The paper's variance needs a first term that is free of the responses.
    uses_responses = request.method != PLUG_IN or functional.reads_response
    by_model = analytic and not inference.is_robust and not uses_responses
    found = _Collected(len(index), population.clusters.n * analytic, by_model)
    bias = SmoothingBias(analysis)
    with fit.likelihood.progress("Summarising"):
        for averager in estimand.averagers(fit, inference, analytic):
            gradient = found.add(functional, averager, inference)
            if analytic:
                bias.add(averager.scenario, gradient)
            case.watch(averager)
    found.add_fit_terms(inference)
    if not (np.isfinite(found.value).all() and np.isfinite(found.influence.sum())):
        raise InputError(f"{functional.name} or its derivative is not finite under this fit.")
    if analytic:
        uncertainty, n_failed = found.uncertainty(inference), 0
    else:
        uncertainty, n_failed = bootstrap(inference, estimand, request.how)
        bias.add_all(estimand)
    uncertainty = replace(uncertainty, bias=bias.root)
    if request.method != PLUG_IN and functional.is_share:
        uncertainty = replace(uncertainty, binomial=True)
    # A correction can carry a share past 0 or 1.
    value = np.clip(found.value, *found.bounds) if np.all(found.bounds[1] == 1) else found.value
    cut = ["The correction carried a share past 0 or 1, where it is cut."]
    cut *= bool(np.any(np.abs(value - found.value) > 1e-9))
    case.record(value, uncertainty.sampling_se, uncertainty.influence)
    with fit.likelihood.progress("Checking"):
        checks = review(case, index)
    n_compared = len(settings.labels) + len(analysis.subgroups.names)
    contents = Contents(
        value=value,
        index=index,
        uncertainty=uncertainty,
        bounds=found.bounds,
        whole=found.whole,
        title=", ".join(filter(None, [functional.title(design.response.name), estimator.name])),
        fit=identity,
        clusters=design.blocks.labels,
        weights=population.cluster_weights,
        groups=population.group_codes,
        compared=tuple(index.names[:n_compared]),
        notes=(
            *_notes(analysis),
            *_bias_notes(analysis, bias, uncertainty),
            *case.support.notes(bool(settings.labels)),
            *cut,
        ),
        checks=checks,
        n_failed=n_failed,
        reports=tuple(
            r._labelled(design.table.index, design.group_labels) for r in estimator.reports
        ),
        delta=index.names[n_compared] if estimator.labels else None,
        observed=partial(observed_values, fit, replace(estimand, scenarios=()), settings),
    )
    return PopulationSummary(contents)


def _notes(analysis: Analysis) -> Iterator[str]:
    """The footer: who is averaged over, who is lacking, and what the estimate rests on."""
    design, subgroups, request = analysis.design, analysis.subgroups, analysis.request
    fit, estimator = analysis.fit, analysis.estimator
    if analysis.settings.labels:
        yield f"Set for everyone: {', '.join(analysis.settings.labels)}."
    if subgroups.names:
        names = ", ".join(map(str, subgroups.names))
        yield f"Subgroups keep their own covariates, with no adjustment for differences: {names}."
        absent = [name for name in subgroups.names if name not in design.predictors]
        if absent and subgroups.are_columns and request.method == PLUG_IN:
            yield f"The model lacks {listing(absent)}, so they differ only through its other terms."
    yield from describe_gaps(design)
    if request.weighting == "row" and (note := describe_trials(design)):
        yield note
    is_sample_value = isinstance(estimator, Augmented) and estimator.is_sample_value
    if is_sample_value:
        start = "No row lacks its response" if design.n_absent else "No response is missing"
        yield f"{start}, so this is the plain sample value; it uses no model."
    yield from estimator.notes()
    if fit.is_undersmoothed and not is_sample_value:
        yield "From the undersmoothed fit, res.undersmoothed, whose coefficients may differ."
    if not fit.converged:
        yield "The fit did not converge; do not rely on this summary."


def _bias_notes(analysis: Analysis, bias: SmoothingBias, errors: Uncertainty) -> Iterator[str]:
    """For the footer of a summary that reads a curve at some values of Z."""
    estimator, n_points = (
        analysis.estimator,
        analysis.settings.size * len(analysis.subgroups.labels),
    )
    if isinstance(estimator, Augmented) and estimator.is_sample_value:
        return
    if bias.is_lacking:
        yield "F has no usable derivative, so the errors do not allow for smoothing bias."
    elif np.any(errors.se > _NOTABLE_BIAS * errors.sampling_se):
        yield "The errors include an allowance for smoothing bias."
    if bias.is_along_curve and analysis.fit.is_undersmoothed and n_points > 2:
        yield "For a smoother chart along the curve, pass undersmooth=False."


class _Collected:
    """Estimates, written into arrays made once: a large grid has no room for a second copy."""

    def __init__(self, size: int, n_clusters: int, by_model: bool) -> None:
        self.value, self.bounds = np.empty(size), np.empty((2, size))
        self.influence = np.empty((size, n_clusters))
        self.roots: list[Array] = []
        self._gradients: list[Array] = []
        self.whole, self._by_model, self._filled = False, by_model, 0

    def add(self, functional: Functional, averager: Averager, inference: Inference) -> Array:
        """Make the next estimates, and return their gradients."""
        estimate = functional.estimate(averager)
        here = slice(self._filled, self._filled + len(estimate.value))
        self._filled = here.stop
        self.value[here], self.whole = estimate.value, functional.is_whole(averager)
        self.bounds[:, here] = np.reshape(functional.bounds(averager), (2, -1))
        if averager.derivatives:
            self.influence[here] = estimate.own
            self._gradients.append(estimate.gradient)
        if self._by_model:
            # Under the likelihood, the covariates' term is uncorrelated with the other two.
            self.roots.append(np.hstack([estimate.own, inference.model_root(estimate.gradient)]))
        return estimate.gradient

    def add_fit_terms(self, inference: Inference) -> None:
        """Complete the influence values, many at once: each pass reads every cluster's score."""
        if self._gradients:
            gradients = np.vstack(self._gradients)
            for start in range(0, len(gradients), _AT_ONCE):
                own = self.influence[start : start + _AT_ONCE]
                inference.total_influence(own, gradients[start : start + _AT_ONCE], out=own)

    def uncertainty(self, inference: Inference) -> Uncertainty:
        return Uncertainty(
            inference.sampling,
            inference.population_df,
            "model-based" if self._by_model else "robust",
            self.influence,
            np.concatenate(self.roots) if self._by_model else None,
            coefficients=inference.coefficient_part,
            gradient=np.vstack(self._gradients),
        )


def _index(analysis: Analysis) -> pd.Index:
    """A label for each estimate. Too many are refused."""
    settings, subgroups, functional = analysis.settings, analysis.subgroups, analysis.functional
    levels, n = dict(analysis.unfitted.labels), analysis.design.population.clusters.n
    if functional.labels is not None:
        levels[functional.labels.name] = list(functional.labels)
    own = list(itertools.product(*levels.values()))
    size, remedy = settings.size * len(subgroups.labels) * len(own), "Ask for fewer at a time."
    _limits.enforce(size, _limits.ESTIMATES, "The number of estimates", remedy)
    _limits.enforce(size * n, _limits.ARRAY_VALUES, "Estimates times clusters", remedy)
    _limits.require_memory(4 * size * n, f"{size:,} estimates over {n:,} clusters", remedy)
    names = list(settings.labels)
    for name in [*subgroups.names, *levels]:
        names.append(f"{name}_" if name in names else name)
    rows = [a + b + c for a in settings.points() for b in subgroups.labels for c in own]
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(rows, names=names)
    return (
        pd.Index([row[0] for row in rows], name=names[0]) if names else pd.Index([functional.name])
    )

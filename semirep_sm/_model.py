"""`SemiparametricModel`: a design and a likelihood, ready to fit."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from . import _limits
from ._checks.dropout import dropout_warning
from ._checks.evidence import Evidence
from ._design.data.columns import as_frame
from ._design.design import Design
from ._design.formula.effects import read_bars
from ._design.groupings import implied_roles
from ._design.panel import seen_in_short_steps
from ._design.rare_levels import blame_levels
from ._design.sampling import with_implied_weights
from ._design.specification import Specification
from ._design.survey import Survey
from ._errors import (
    InputError,
    InputTypeError,
    caller_variables,
    check_choice,
    check_count,
    check_fraction,
    checked_call,
    warn,
)
from ._fitting.bandwidth import SELECTORS
from ._fitting.boundary import check_solution
from ._fitting.fit import Fit
from ._fitting.problem import Options
from ._fitting.procedure import estimate
from ._fitting.straight_line import Unidentified
from ._inference.inference import Inference
from ._inference.sampling import IndependentClusters, choose_design
from ._likelihoods.choice import LikelihoodChoice
from ._likelihoods.mixed.choice import check_replication
from ._likelihoods.user.likelihood import Likelihood
from ._numeric import Array
from ._results.bandwidth_checks import check_bandwidths
from ._results.description import lone_notes, unidentified_notes
from ._results.results import SemiparametricResults
from ._results.state import FitState
from ._smoothing.by_name import SMOOTHERS


class SemiparametricModel:
    """A model for clustered data whose linear predictor may hold kernel smooths.

    Make one with `gls`, `gee`, `glmm` or `from_formula`, and call `fit`.

    Attributes
    ----------
    formula, endog_names : str
    exog_names : list of str
    """

    def __init__(self, specification: Specification, recipe: LikelihoodChoice) -> None:
        if not isinstance(specification, Specification):
            raise InputTypeError("Make a model with srm.gls, srm.gee, srm.glmm or from_formula.")
        needs = recipe.correlation and recipe.correlation.needs
        _check_roles(specification.roles, recipe)
        self._design = design = Design(specification, recipe.independent_rows, recipe.is_poisson)
        if needs == "time":
            design.check_distinct_times()
        if recipe.correlation and recipe.correlation.needs_order and design.table.timeline:
            design.table.timeline.require_order(f"cov_struct={recipe.correlation.name!r}")
        self._recipe = recipe
        likelihood = recipe.build(
            design.re_terms.names if design.re_terms else (),
            design.scale_terms.names if design.scale_terms else (),
            design.re_terms.blocks if design.re_terms else None,
            absorbed=bool(design.bars.absorbed),
        )
        self._check_response(likelihood)
        self._likelihood = likelihood.prepare(design.population, design.layout.n_linear)
        self.formula = specification.formula
        self.endog_names, self.exog_names = design.response.name, list(design.layout.columns)
        # What statsmodels' table tools look up.
        self.data = SimpleNamespace(param_names=self.exog_names, xnames=self.exog_names)

    def __reduce__(self) -> tuple[Any, ...]:
        # What patsy learns does not pickle, so the design is built again.
        return SemiparametricModel, (self._design.specification, self._recipe)

    def _restore(self, record: dict[str, Any]) -> SemiparametricResults:
        return SemiparametricResults(
            self, FitState.from_record(record, self._design, self._likelihood)
        )

    def _infer(self, fit: Fit) -> Inference:
        design = self._design
        noun = "clusters" if design.grouped and not design.blocks.are_split else "rows"
        own = IndependentClusters(design.population.clusters.n, noun)
        sampling = choose_design(own, design.units, design.sampling.strata)
        return Inference(fit, sampling, design.observed_clusters)

    def _check_response(self, likelihood: Any) -> None:
        response, rows, family = self._design.response, self._design.observed, likelihood.family
        if response.trials is not None and (family is None or family.name != "Binomial"):
            raise InputError(
                f"{response.name} is successes and failures, which need family=sm.families."
                "Binomial(). For a sum write I(a + b)."
            )
        if response.levels and self._recipe.kind != "own":
            raise InputError(
                f"The response {response.name!r} must be numeric or have two levels, but has "
                f"{len(response.levels)} ordered ones. Model one split of it, as in "
                f'"I({response.name} == {response.levels[0]!r}) ~ ...", or fit an ordinal model '
                "with semirep_sm.ppl.NumPyroLikelihood."
            )
        if family is not None and response.trials is None:
            family.check_response(rows.y, response.name, whole=likelihood.is_likelihood)
        if "exposure" in self._design.table.roles and family and family.link_name != "log":
            raise InputError(f"exposure needs a log link, not {family.link_name}. Use offset=.")
        if self._recipe.kind == "glmm":
            check_replication(rows, family)

    @property
    def endog(self) -> Array:
        """The observed responses, in the order of the data."""
        return self._design.observed.y[np.argsort(self._design.observed.position)]

    @property
    def exog(self) -> Array:
        """The parametric columns for the rows of `endog`."""
        return self._design.observed.exog.T[np.argsort(self._design.observed.position)]

    @classmethod
    @checked_call
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        groups: Any = None,
        likelihood: Likelihood,
        time: Any = None,
        cluster: Any = None,
        survey: Survey | None = None,
        subset: Any = None,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        missing: str = "drop",
        formula_engine: str = "formulaic",
    ) -> "SemiparametricModel":
        """A model with any cluster log-likelihood.

        Parameters
        ----------
        likelihood : Likelihood
            An instance of your own subclass, or a `semirep_sm.ppl.NumPyroLikelihood`.
        formula, data, groups, time, cluster, survey, subset, offset, exposure, weights
            As in `gls`.
        missing, formula_engine
            Likewise.

        Returns
        -------
        SemiparametricModel
        """
        roles = {"groups": groups, "offset": offset, "exposure": exposure, "weights": weights}
        roles |= {"time": time, "cluster": cluster, "survey": survey, "subset": subset}
        return build_model(
            LikelihoodChoice.of_user(likelihood), formula, data, roles, missing, formula_engine
        )

    @checked_call
    def fit(
        self,
        method: str = "profile",
        bandwidth: Any = "cv",
        kernel: str = "epanechnikov",
        cov_type: str = "robust",
        small_sample: bool = True,
        *,
        grid_size: int | None = None,
        maxiter: int = 200,
        tol: float | None = None,
    ) -> SemiparametricResults:
        """Solve the kernel estimating equations.

        Parameters
        ----------
        method : {"profile", "backfit"}
            Backfitting is the paper's section 2.1. It needs undersmoothing, so a
            cross-validated bandwidth is shrunk for the fit itself.
        bandwidth : "cv", "reml", float or dict
            The kernel's standard deviation in the units of the smooth's variable, for all
            smooths or by name. A given one is used as it is, for summaries too; a huge one
            gives a straight line. "reml" maximises a spline's restricted likelihood. "cv" leaves
            out one cluster at a time, but goes no narrower than REML. Under either, a kernel's
            windows widen where the data are sparse.
        kernel : {"epanechnikov", "biweight", "triweight", "spline"}
            The weights of the local-linear smoother, or the penalised cubic spline in its place.
            If no bandwidth brings a kernel near the spline, as under strong serial correlation,
            the spline is used and ``summary()`` says so.
        cov_type : {"robust", "model"}
            The cluster sandwich, or the variance that trusts the likelihood.
        small_sample : bool
            Correct the residuals and the scale for leverage, allow for the intercept's smoothing
            bias, and use t quantiles. False gives plain maximum likelihood and the plain sandwich.
        grid_size : int, optional
            The most points on which to hold a curve. By default these are the variable's distinct
            values if there are at most 100, and otherwise 64 to 250 of them, or up to 600 if a
            chosen bandwidth needs them.
        maxiter : int
        tol : float, optional
            Stop at a step shorter than this many standard errors. The default runs from 1e-8
            for small data, or 0.001 if a bandwidth is chosen, to 0.01 for large.

        Returns
        -------
        SemiparametricResults
        """
        if not isinstance(small_sample, bool | np.bool_):
            raise InputTypeError(f"small_sample must be True or False, not {small_sample!r}.")
        if grid_size is not None:
            grid_size = check_count("grid_size", grid_size, 5, _limits.GRID_SIZE)
        options = Options(
            check_choice("method", method, ("profile", "backfit")),
            check_choice("kernel", kernel, SMOOTHERS),
            check_choice("cov_type", cov_type, ("robust", "model")),
            bool(small_sample),
            grid_size,
            check_count("maxiter", maxiter, 1),
            None if tol is None else check_fraction("tol", tol),
        )
        design = self._design
        if cov_type == "model" and design.population.weights is not None:
            raise InputError(
                "With sampling weights the likelihood's variance is wrong. Use cov_type='robust'."
            )
        if cov_type == "model" and design.units:
            raise InputError(
                "The likelihood's variance ignores cluster= and survey=. Use cov_type='robust'."
            )
        given = self._bandwidths(bandwidth)
        slow = seen_in_short_steps(design.layout, design.observed, options.kernel)
        options = replace(options, splines=tuple(j for j in slow if not isinstance(given[j], str)))
        likelihood = self._likelihood
        with likelihood.progress("Fitting"):
            try:
                fit, searches = estimate(likelihood, design.observed, design.layout, options, given)
            except Unidentified as error:
                raise InputError(blame_levels(design, error.columns) or str(error)) from None
            check_solution(fit)
        results = SemiparametricResults(self, FitState(fit, searches))
        _warn_if_fragile(results._evidence)
        for note in unidentified_notes(design, results._inference):
            warn(note)
        for note in lone_notes(design, results._inference, only_of_interest=True):
            warn(note)
        check_bandwidths(results._inference)
        if message := dropout_warning(results._evidence):
            warn(message)
        return results

    def _bandwidths(self, bandwidth: Any) -> list[float | str]:
        layout = self._design.layout
        if not isinstance(bandwidth, Mapping | pd.Series):
            return [_read_bandwidth(bandwidth)] * len(layout.smooths)
        given: list[float | str] = ["cv"] * len(layout.smooths)
        # A name for one curve overrides a name for several.
        named = [(layout.matching_smooths(name), value) for name, value in bandwidth.items()]
        for curves, value in sorted(named, key=lambda pair: -len(pair[0])):
            for j in curves:
                given[j] = _read_bandwidth(value)
        return given


def build_model(
    recipe: LikelihoodChoice,
    formula: str,
    data: Any,
    roles: dict[str, Any],
    missing: str,
    engine: str,
    re_formula: str | None = None,
    scale_formula: str | None = None,
) -> SemiparametricModel:
    data, bars = as_frame(data), read_bars(formula)
    recipe.check_bars(random=bool(bars.random), absorbed=bool(bars.absorbed))
    if bars.random:
        if re_formula != "1":
            raise InputError("The formula already gives the random effects. Leave out re_formula.")
        re_formula = None
    roles = roles | implied_roles(bars, data, roles["groups"])
    rest = {
        "re_formula": re_formula,
        "scale_formula": scale_formula,
        "missing": missing,
        "engine": engine,
        "context": caller_variables(),
    }
    if roles["groups"] is None:
        recipe = recipe.without_groups()
    specification = with_implied_weights(Specification.gather(formula, data, roles, **rest))
    return SemiparametricModel(specification, recipe)


def _check_roles(roles: dict[str, str], recipe: LikelihoodChoice) -> None:
    if recipe.correlation is None:
        return
    name, needs = recipe.correlation.name, recipe.correlation.needs
    if needs is not None and needs not in roles:
        raise InputError(
            f"cov_struct={name!r} needs {needs}=, "
            f"the column that gives each row's {needs.removesuffix('s')}."
        )
    if "subgroups" in roles and needs != "subgroups" and recipe.kind != "glmm":
        raise InputError(
            f"subgroups= has no effect under cov_struct={name!r}. Use cov_struct='nested'."
        )


def _read_bandwidth(value: Any) -> float | str:
    if isinstance(value, str) and value.lower() in SELECTORS:
        return value.lower()
    value = value[()] if isinstance(value, np.ndarray) else value
    value = pd.Timedelta(value) if isinstance(value, np.timedelta64) else value
    if hasattr(value, "total_seconds"):
        value = value.total_seconds() / 86_400
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) > 0:
        raise InputError(
            f"bandwidth must be 'cv', 'reml', a positive number or a dict of them, not {value!r}."
        )
    return float(value)


def _warn_if_fragile(evidence: Evidence) -> None:
    fit = evidence.inference.fit
    options, basis, n = fit.options, fit.basis, fit.rows.independent.n
    if evidence.has_few_clusters:
        plain = fit.rows.sampling_units is None and fit.rows.weights is None
        warn(
            f"With only {n} clusters, robust intervals may be too short."
            + " If you trust the correlation structure, compare cov_type='model'." * plain
        )
    far = [basis.layout.columns[j] for j in np.flatnonzero(np.abs(basis.shift) > 5 * basis.scale)]
    if far and options.method == "backfit" and basis.layout.intercept_curve is not None:
        warn(
            f"Backfitting is biased by a covariate whose mean is far from zero, as {far[0]}'s is. "
            "Centre it, or use method='profile'."
        )

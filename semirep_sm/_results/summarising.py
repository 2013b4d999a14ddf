"""The part of a results object that answers questions about the population."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from .._checks.evidence import Evidence
from .._design.design import Design
from .._errors import InputTypeError, checked_call
from .._estimators.bootstrap import ErrorMethod
from .._estimators.request import DOUBLY_ROBUST, IMPUTED, PLUG_IN, Request
from .._functionals.builtin import Expectation, Functional
from .._functionals.user.functional import UserFunctional
from .._functionals.user.view import Labels
from .._population.summary import PopulationSummary
from .._summarise import summarise
from .state import FitState


def _read(given: Any, argument: str, wrap: Callable[[Any], Functional]) -> Functional:
    if isinstance(given, Functional):
        return given
    if getattr(given, "__module__", None) == "semirep_sm.functionals":
        raise InputTypeError(f"{argument} must be fn.{given.__name__}(...), with the brackets.")
    if not callable(given):
        raise InputTypeError(
            f"{argument} must be a functional such as fn.mean(), or a function, not {given!r}."
        )
    return wrap(given)


class Summarising:
    _design: Design
    _state: FitState
    _inference: Any
    undersmoothed: Any

    @cached_property
    def _evidence(self) -> Evidence:
        return Evidence(self._design, self._inference)

    def _summarise(self, request: Request) -> PopulationSummary:
        identity = self._state.identity
        if request.undersmooth:
            return summarise(self.undersmoothed._evidence, identity, request)
        # Two fits' allowances for bias have no known covariance, so their summaries do not combine.
        is_other = self._state.searches and self._state.fit.options.method != "backfit"
        return summarise(self._evidence, f"{identity} main" if is_other else identity, request)

    @checked_call
    def summary_functional(
        self,
        F: Functional | Callable[[Any], Any],
        at: dict[str, Any] | None = None,
        by: Any = None,
        weighting: str = "row",
        *,
        undersmooth: bool = True,
        inference: str = "analytic",
        n_boot: int = 500,
        seed: Any = None,
        n_jobs: int | None = None,
    ) -> PopulationSummary:
        """Average a function of the fitted model over the population: the paper's (1.4).

        The population is every row with whole covariates, with or without a response.

        Parameters
        ----------
        F : functional or callable
            One of `semirep_sm.functionals`, or a vectorised function of ``p``, which offers
            ``eta``, ``mean``, ``var``, ``cdf(c)``, ``sf(c)``, ``smooth[name]``, ``params``,
            ``aux_params``, ``scale``, ``exog``, ``data`` and ``groups``. It returns one value,
            or one row of values, for each row of the data or each cluster.
        at : dict, optional
            Covariates to set for everyone. Lists make a grid.
        by : str, list of str or array, optional
            Average within these subgroups.
        weighting : {"row", "cluster", "trial"}
            Count each row once, or each of the ``groups``, or each trial of a ``cbind()``
            response. A cluster-level ``F`` counts clusters.
        undersmooth : bool
            Whether to use ``res.undersmoothed``, which has less bias. False uses this fit, and
            adds the bands' allowance for bias to the errors: for a smooth chart along a curve.
        inference : {"analytic", "bootstrap", "parametric-bootstrap"}
            Standard errors from Theorem 2.1, or from resampling as in Remark 2.2.
        n_boot, seed, n_jobs
            The number of bootstrap replicates, their seed, and joblib's number of workers.

        Returns
        -------
        PopulationSummary

        Examples
        --------
        >>> res.summary_functional(fn.survival(10), at={"month": [3, 6]}).contrast()
        """
        functional = _read(
            F, "F", lambda function: UserFunctional(function, Labels.of(self._design))
        )
        how = ErrorMethod(inference, n_boot, seed, n_jobs)
        request = Request(PLUG_IN, functional, how, at, by, weighting, undersmooth=undersmooth)
        return self._summarise(request)

    @checked_call
    def summary_imputed(
        self,
        G: Functional | Callable[[Any], Any],
        by: Any = None,
        *,
        at: dict[str, Any] | None = None,
        delta: Any = None,
        delta_for: Any = None,
        weighting: str = "row",
        undersmooth: bool = True,
        inference: str = "analytic",
        n_boot: int = 500,
        seed: Any = None,
        n_jobs: int | None = None,
    ) -> PopulationSummary:
        """Average observed responses, with the model's expectation in place of missing ones.

        The expectation is given the cluster's observed responses, so drop-out may depend on
        those if the model's covariance is right. A GEE has no joint distribution, and imputes
        from the covariates alone. For wholly missing clusters this is the paper's Lemma 2.1.

        Parameters
        ----------
        G : functional or callable
            A built-in functional of the response, or a vectorised function of ``y``.
        at : dict, optional
            Adjust the completed data to these covariates, as `summary_doubly_robust` does.
        delta : float or list of float, optional
            Add this to the linear predictor of the missing responses: a sensitivity analysis for
            missingness that is not at random. A list makes a grid.
        delta_for : Series, array or str, optional
            True in the rows that ``delta`` applies to; by default all.
        by, weighting, undersmooth, inference, n_boot, seed, n_jobs
            As in `summary_functional`.

        Returns
        -------
        PopulationSummary

        Examples
        --------
        >>> res.summary_imputed(fn.mean(), by="arm", delta=[0, 1, 2], delta_for=data.arm == "drug")
        """
        functional, how = _read(G, "G", Expectation), ErrorMethod(inference, n_boot, seed, n_jobs)
        more = {"delta": delta, "delta_for": delta_for, "undersmooth": undersmooth}
        return self._summarise(Request(IMPUTED, functional, how, at, by, weighting, **more))

    @checked_call
    def summary_doubly_robust(
        self,
        G: Functional | Callable[[Any], Any],
        propensity: Any = None,
        by: Any = None,
        *,
        at: dict[str, Any] | None = None,
        treatment: str | None = None,
        dropout: str | None = None,
        delta: Any = None,
        delta_for: Any = None,
        trim: float | None = None,
        weighting: str = "row",
        undersmooth: bool = True,
        inference: str = "analytic",
        n_boot: int = 500,
        seed: Any = None,
        n_jobs: int | None = None,
    ) -> PopulationSummary:
        """Correct the model's answer by the weighted residuals of the observed responses.

        It is consistent if either the model or the weights are right, so it need not trust the
        family's distribution. Standard errors include every fitted model.

        Parameters
        ----------
        G : functional or callable
            A built-in functional of the response, or a vectorised function of ``y``.
        propensity : str, Series, array or float, optional
            For responses missing at random given covariates: the terms of a logistic regression
            for being observed, such as ``"sex + s(age)"``, or each row's known probability. If
            only whole clusters are missing, the regression has one row for each cluster, with the
            cluster's mean of each term.
        at : dict, optional
            Covariates to set for everyone. The correction comes from the rows that have those
            values, or lie near them, weighted to match the population on the formula's terms.
        treatment : str, optional
            The terms of a logistic regression for the treatment that ``at`` sets. Its inverse
            probabilities replace the automatic weights.
        dropout : str, optional
            For drop-out that depends on earlier responses: the terms of a logistic regression for
            staying in the study, such as ``"arm + C(visit) + lag(y)"``. ``lag(column)`` is the
            column's last observed value. The model needs ``time=``, and a row for every visit.
        delta, delta_for
            As in `summary_imputed`.
        trim : float, optional
            Raise lower probabilities to this. It bounds the weights at the cost of some bias.
        by, weighting, undersmooth, inference, n_boot, seed, n_jobs
            As in `summary_functional`.

        Returns
        -------
        PopulationSummary

        Examples
        --------
        >>> res.summary_doubly_robust(fn.cdf(10), at={"month": [3, 6]})
        >>> res.summary_doubly_robust(fn.mean(), dropout="C(visit) + lag(y)", by="visit")
        """
        functional, how = _read(G, "G", Expectation), ErrorMethod(inference, n_boot, seed, n_jobs)
        corrections = propensity, dropout, treatment, trim, delta, delta_for, undersmooth
        request = Request(DOUBLY_ROBUST, functional, how, at, by, weighting, *corrections)
        return self._summarise(request)

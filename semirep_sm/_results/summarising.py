"""The part of a results object that answers questions about the population."""

from collections.abc import Callable
from typing import Any

from .._design.design import Design
from .._errors import InputError, InputTypeError, checked_call
from .._estimators.bootstrap import ErrorMethod
from .._estimators.estimator import Estimator, PlugIn
from .._estimators.missing import Missingness
from .._estimators.request import read_propensity
from .._estimators.summarise import summarise
from .._functionals.builtin import Expectation, Functional
from .._functionals.user.functional import UserFunctional
from .._functionals.user.view import Labels
from .._population.summary import PopulationSummary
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


def _of_response(given: Any) -> Functional:
    functional = _read(given, "G", Expectation)
    if not functional.of_response:
        raise InputError(
            f"{functional.name} is not a function of one response. Use summary_functional."
        )
    return functional


class Summarising:
    _design: Design
    _state: FitState
    undersmoothed: Any

    def _summarise(
        self, functional: Functional, estimator: Estimator, how: ErrorMethod, **request: Any
    ) -> PopulationSummary:
        inference, identity = self.undersmoothed._inference, self._state.identity
        return summarise(self._design, inference, identity, functional, estimator, how, **request)

    @checked_call
    def summary_functional(
        self,
        F: Functional | Callable[[Any], Any],
        at: dict[str, Any] | None = None,
        by: Any = None,
        weighting: str = "row",
        *,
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
        weighting : {"row", "cluster"}
            Count each row once, or each cluster. A cluster-level ``F`` counts clusters.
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
        return self._summarise(functional, PlugIn(), how, at=at, by=by, weighting=weighting)

    @checked_call
    def summary_imputed(
        self,
        G: Functional | Callable[[Any], Any],
        by: Any = None,
        *,
        weighting: str = "row",
        inference: str = "analytic",
        n_boot: int = 500,
        seed: Any = None,
        n_jobs: int | None = None,
    ) -> PopulationSummary:
        """Average observed responses, with the model's expectation in place of missing ones.

        This is the first estimator of the paper's section 2.3. It needs the model to be right,
        and responses to be missing at random given the covariates alone: drop-out that depends
        on earlier responses is outside it.

        Parameters
        ----------
        G : functional or callable
            A built-in functional of the response, or a vectorised function of ``y``.
        by, weighting, inference, n_boot, seed, n_jobs
            As in `summary_functional`.

        Returns
        -------
        PopulationSummary
        """
        how = ErrorMethod(inference, n_boot, seed, n_jobs)
        return self._summarise(_of_response(G), Missingness(), how, by=by, weighting=weighting)

    @checked_call
    def summary_doubly_robust(
        self,
        G: Functional | Callable[[Any], Any],
        propensity: Any,
        by: Any = None,
        *,
        trim: float | None = None,
        weighting: str = "row",
        inference: str = "analytic",
        n_boot: int = 500,
        seed: Any = None,
        n_jobs: int | None = None,
    ) -> PopulationSummary:
        """Combine the model with inverse probability weights: section 2.3's second estimator.

        It is consistent if either the model or the propensity is right, provided responses are
        missing at random given the covariates alone: drop-out that depends on earlier responses
        is outside it. Standard errors include both fits.

        Parameters
        ----------
        G : functional or callable
            A built-in functional of the response, or a vectorised function of ``y``.
        propensity : str, Series, array or float
            The terms of a logistic regression for being observed, such as ``"sex + month"``;
            or each row's known probability. If only whole clusters are missing, the regression
            has one row for each cluster, with the cluster's mean of each term.
        trim : float, optional
            Raise lower probabilities to this. It bounds the weights at the cost of some bias.
        by, weighting, inference, n_boot, seed, n_jobs
            As in `summary_functional`.

        Returns
        -------
        PopulationSummary
        """
        how, missingness = (
            ErrorMethod(inference, n_boot, seed, n_jobs),
            read_propensity(self._design, propensity, trim),
        )
        return self._summarise(_of_response(G), missingness, how, by=by, weighting=weighting)

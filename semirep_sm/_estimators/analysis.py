"""A request, read against one fit."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._design.design import Design
from .._design.panel import check_settable
from .._errors import InputError, check_choice, listing
from .._functionals.scenario import Scenario
from .._functionals.user.functional import UserFunctional
from .._inference.inference import Inference
from .arguments import read_estimator
from .estimand import Estimand
from .estimator import Estimator
from .request import DOUBLY_ROBUST, PLUG_IN, Request
from .settings import Settings
from .subgroups import Subgroups
from .within import under_fixed_effects


class Analysis:
    """Making one refuses, before any work, whatever the fit cannot answer.

    Attributes
    ----------
    settings, subgroups
        The request's ``at`` and ``by``.
    unfitted, estimator : Estimator
        Before and after its own models, such as that for drop-out, are fitted.
    """

    def __init__(self, design: Design, inference: Inference, request: Request) -> None:
        self.design, self.inference, self.fit = design, inference, inference.fit
        functional = request.functional
        reads_data = isinstance(functional, UserFunctional) or self.fit.likelihood.family is None
        self.settings = Settings(design, request.at, reads_data, functional.column)
        self.settings.sets_spread = not functional.mean_only
        self.subgroups = Subgroups(design, request.by)
        self._read(request)

    def amended(self, **changes: Any) -> "Analysis":
        """With other arguments, but the same functional, ``at`` and ``by``."""
        other = copy.copy(self)
        vars(other).pop("estimator", None)
        other._read(replace(self.request, **changes))
        return other

    def _read(self, request: Request) -> None:
        self.request, self.functional = request, request.functional
        check_choice("weighting", request.weighting, ("row", "cluster", "trial"))
        self.unfitted = read_estimator(self.design, self.settings, request)
        if self.fit.likelihood.absorbs:
            self.unfitted = under_fixed_effects(self.unfitted, self.functional, request.how)
            names = filter(None, [*self.settings.labels, self.functional.variable])
            check_settable(self.design.population, names)
        if isinstance(self.functional, UserFunctional) and request.method == PLUG_IN:
            self.functional.learn(self.inference, next(self.settings.scenarios(None)).rows)
        self._refuse_estimand()
        self._refuse_bootstrap()

    @cached_property
    def estimator(self) -> Estimator:
        population = self.design.population
        return self.unfitted.fitted(self.fit, population, self.functional, self.inference)

    def estimand(self, scenarios: Iterable[Scenario], estimator: Estimator) -> Estimand:
        codes, count = self.subgroups.codes, len(self.subgroups.labels)
        population, weighting = self.design.population, self.request.weighting
        return Estimand(self.functional, population, scenarios, codes, count, weighting, estimator)

    def require_identified(self) -> None:
        """Refuse a summary that changes along a ridge of the likelihood."""
        fit, functional = self.fit, self.functional
        if not len(fit.unidentified):
            return
        estimand = self.estimand(self.settings.scenarios(functional.variable), self.estimator)
        for averager in estimand.averagers(fit, self.inference, True):
            if fit.unidentified.moves(functional.estimate(averager).gradient).any():
                names = sorted(fit.unidentified.names)
                raise InputError(
                    f"This summary depends on {listing(names)}, which the data do not identify. "
                    "Keep to covariates that the data have, or fit a simpler model."
                )

    @property
    def trusts_model(self) -> bool:
        """Whether a wrong outcome model biases the estimate."""
        method, design = self.request.method, self.design
        return method == PLUG_IN or (
            method != DOUBLY_ROBUST and design.observed is not design.population
        )

    @property
    def trusts_distribution(self) -> bool:
        """Whether it rests on the model's whole distribution, and not just on its moments."""
        return (self.functional.needs_law and self.trusts_model) or self.request.how.parametric

    def _refuse_estimand(self) -> None:
        request, trials = self.request, self.design.population.trials
        if not (request.method == PLUG_IN or self.functional.of_response):
            raise InputError(
                f"{self.functional.name} is not a function of one response. Use summary_functional."
            )
        if self.trusts_distribution:
            self.fit.likelihood.check_distribution(self.fit.aux, self.inference.aux_se)
        if request.weighting == "trial" and trials is not None and np.isnan(trials).any():
            raise InputError(
                "weighting='trial' needs each row's number of trials, and it is missing or zero "
                f"in {np.isnan(trials).sum()} rows. Leave them out with subset=, or count rows."
            )
        shared = self.settings.labels.keys() & self.subgroups.names
        if shared and request.method != PLUG_IN:
            raise InputError(
                f"at and by both name {min(shared)!r}. The correction comes from a subgroup's own "
                "rows, so an effect on the treated is not offered here. summary_functional gives "
                "it from the model."
            )

    def _refuse_bootstrap(self) -> None:
        request, rows = self.request, self.design.population
        if request.how.kind == "analytic":
            return
        units, whole = rows.clusters.expand(rows.independent.codes), self.functional.by_group
        whole |= request.weighting == "cluster" or request.dropout is not None
        if whole and not rows.groups.is_constant(units).all():
            raise InputError(
                "This summary needs each of the groups whole, and resampling the units of cluster= "
                "or survey= would break them up. Use inference='analytic'."
            )
        if not request.how.parametric:
            return
        if rows.sampling_units is not None:
            raise InputError(
                "The parametric bootstrap draws independent clusters, so it ignores cluster= and "
                "survey=, and weights that vary within a cluster. Use inference='bootstrap'."
            )
        if self.functional.reads_response:
            raise InputError("F reads the observed responses, so use inference='bootstrap'.")
        if request.dropout is not None:
            raise InputError(
                "The parametric bootstrap draws responses but not who drops out, so it does not "
                "suit dropout=. Use inference='bootstrap'."
            )

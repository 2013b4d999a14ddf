"""Estimators that correct the model's answer by the observed responses.

    estimate = Σ w F(at) + Σ a e

``e`` is each row's residual ``g(Y) − F`` at its own covariates, or what stands in for it if the
response is missing (`missing`, `dropout`). The weights ``a`` make the rows that have the ``at``
values look like the population (`standardisation`); with no ``at`` they are ``w``.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._errors import InputError, SemirepError, listing
from .._fitting.fit import Fit
from .._functionals.averaging import Averager
from .._functionals.builtin import Functional
from .._functionals.scenario import Scenario, Subgroup
from .._inference.inference import Inference
from .._likelihoods.distributions import Distribution
from .._numeric import Array
from .._population.propensity import Propensity
from .._rows import Rows
from .._weights.balancing import Target
from .._weights.missing import Missingness, Step
from .._weights.standardisation import Standardisation
from .._weights.treatment import Treatment
from .augmented_average import AugmentedAverager, Stage
from .conditional import ConditionalMean, Perturbations
from .estimator import Estimator
from .settings import Variable


@dataclass(frozen=True, eq=False)
class Augmented(Estimator):
    missingness: Missingness
    at: dict[str, Variable] = field(default_factory=dict)
    treatment: Treatment | None = None
    #: Shifts of the missing responses' predictors, and the rows that take them.
    deltas: tuple[float, ...] = ()
    shifted: Array | None = None
    #: Whether a missing response's expectation may use the subject's other responses.
    conditional: bool = True
    # The rest are there once it is fitted.
    fit: Fit | None = None
    population: Rows | None = None
    working_law: Distribution | None = None

    @property
    def name(self) -> str:
        return self.missingness.name

    @property
    def labels(self) -> dict[str, list[float]]:
        return {"delta": list(self.deltas)} if self.deltas else {}

    @property
    def reports(self) -> tuple[Propensity, ...]:
        found = self.missingness.report, self.treatment and self.treatment.report
        return tuple(report for report in found if report)

    @cached_property
    def _seen(self) -> Array:
        assert self.population is not None
        return ~np.isnan(self.population.y)

    @property
    def is_sample_value(self) -> bool:
        return not self.at and bool(self._seen.all())

    def notes(self) -> Iterator[str]:
        if self.is_sample_value:
            return
        if self.working_law is not None:
            yield "The model gives no distribution, so this rests on the weights alone."
        elif not self.has_joint_law and self._partly_observed:
            if self.missingness.sequential:
                yield "The fit has no joint distribution, so this rests on the weights alone."
            elif not self.missingness.robust:
                yield "The fit has no joint distribution, so imputation uses the covariates alone."
        if near := [name for name, variable in self.at.items() if not variable.exact.all()]:
            yield f"Few rows or none have those values of {listing(near)}, so rows near them count."
        if self.deltas and self.shifted is not None:
            count = np.count_nonzero(self.shifted & ~self._seen)
            yield f"delta is added to the linear predictor of {count} missing responses."

    def take(self, index: Array) -> Self:
        return replace(
            self,
            missingness=self.missingness.take(index),
            at={name: replace(v, column=v.column[index]) for name, v in self.at.items()},
            treatment=self.treatment and self.treatment.take(index),
            fit=None,
            population=None,
            shifted=None if self.shifted is None else self.shifted[index],
        )

    def fitted(
        self, fit: Fit, population: Rows, functional: Functional, inference: Inference | None
    ) -> Self:
        sampling, law = inference.sampling if inference else None, None
        if (self.missingness.robust or not np.isnan(population.y).any()) and not _can_give(
            fit, functional
        ):
            law = _Empirical(fit.rows.y)
            if self.deltas:
                raise InputError(
                    "delta shifts the distribution of a missing response, and this model gives "
                    "none. Use fn.mean(), or a family with a distribution."
                )
        return replace(
            self,
            missingness=self.missingness.fitted(population, sampling),
            treatment=self.treatment and self.treatment.fitted(population, sampling),
            fit=fit,
            population=population,
            working_law=law,
        )

    @cached_property
    def _moves(self) -> Perturbations:
        assert self.fit is not None and self.population is not None
        return Perturbations(self.fit, self.population)

    @cached_property
    def _partly_observed(self) -> bool:
        assert self.population is not None
        return not self.population.groups.is_constant(self._seen).all()

    @cached_property
    def has_joint_law(self) -> bool:
        fit = self.fit
        assert fit is not None
        if fit.likelihood.independent or self.working_law is not None:
            return fit.likelihood.is_likelihood and self.working_law is None
        rows, index = fit.rows.resample(np.arange(2))
        given = np.zeros(len(rows), dtype=bool)
        return fit.likelihood.conditional_law(rows, fit.eta[index], fit.aux, given) is not None

    def _stages(self, steps: tuple[Step, ...]) -> list[Stage]:
        """Where a step's expectations would be the marginal ones, or cancel, they are not found."""
        assert self.fit is not None and self.population is not None
        clusters, stages = self.population.clusters, []
        dependent = self.conditional and not self.fit.likelihood.independent
        following = [*(step.weight for step in steps[1:]), np.zeros(len(self._seen))]
        for step, weight in zip(steps, following):
            used = ~step.known & ((step.weight != weight) | self.missingness.sequential)
            informed = clusters.expand(clusters.sum(step.known) > 0)
            needed = np.any(step.shift) or (
                dependent
                and np.any(used & informed)
                and not self._seen.all()
                and self.has_joint_law
            )
            mean = ConditionalMean(self._moves, step.known, step.shift) if needed else None
            stages.append(Stage(step, mean))
        return stages

    @cached_property
    def _chains(self) -> list[list[Stage]]:
        """The stages for each delta: those for none, and one more to the shifted expectation."""
        steps = self.missingness.steps
        if self.shifted is None:
            return [self._stages(steps)]
        marked = (self.shifted & ~self._seen) * 1.0
        shared = self._stages((*steps, Step(marked, self._seen)))
        last = [Step(marked, self._seen, delta * marked) for delta in self.deltas]
        return [shared[:-1] + self._stages((step,)) for step in last]

    def averagers(
        self, subgroup: Subgroup, scenario: Scenario, inference: Inference | None, derivatives: bool
    ) -> Iterator[Averager]:
        assert self.population is not None
        model = Averager(subgroup, scenario, inference, derivatives, self.working_law)
        observed = model.on(self.population) if self.at else model
        targets = [
            Target(name, v.column, v.values[j], v.exact[j], v.period)
            for (name, v), j in zip(self.at.items(), scenario.places)
        ]
        informative = self.missingness.informative
        weights = Standardisation.find(subgroup, model.rows, targets, self.treatment, informative)
        for stages in self._chains:
            yield AugmentedAverager(
                model,
                observed,
                weights,
                stages,
                self.missingness,
                self.treatment,
                not self.is_sample_value,
            )


def _can_give(fit: Fit, functional: Functional) -> bool:
    """Whether the model has as much of a distribution as the functional needs."""
    rows, index = fit.rows.resample(np.arange(2))
    try:
        law = fit.likelihood.marginal(rows, fit.eta[index], fit.aux)
        law.cdf(rows.y[0]) if functional.needs_law else law.mean()
    except SemirepError:
        return False
    return True


class _Empirical(Distribution):
    """One rough distribution of the observed responses, for every row."""

    def __init__(self, y: Array) -> None:
        self._values = np.quantile(y, np.linspace(0.005, 0.995, 100), method="nearest")
        self.support = (0.0 if y.min() >= 0 else -np.inf, np.inf)
        self.discrete = bool(np.all(y == np.round(y)))

    def mean(self) -> Array:
        return self._values.mean(keepdims=True)

    def var(self) -> Array:
        return self._values.var(keepdims=True)

    def sf(self, c: Array | float) -> Array:
        return 1 - np.searchsorted(self._values, np.atleast_1d(c), "right") / len(self._values)

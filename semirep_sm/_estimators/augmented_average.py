"""The average ``Σ w F(at) + Σ a e`` for one subgroup and scenario, with its influence values."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, pairwise

import numpy as np

from .._functionals.averaging import Averager, Estimate, Moment
from .._functionals.sensitivity import Sensitivity
from .._numeric import Array
from .._weights.missing import Missingness, Step
from .._weights.standardisation import Standardisation
from .._weights.treatment import Treatment
from .conditional import ConditionalMean
from .rearrangement import Rearrangement


@dataclass(frozen=True, eq=False)
class Stage:
    step: Step
    mean: ConditionalMean | None  #: of the rows that the step does not know; None if it is ``F``


class AugmentedAverager(Averager):
    """``model`` gives ``F(at)``, and ``observed`` gives ``F`` at each row's own covariates."""

    uses_responses = True

    def __init__(
        self,
        model: Averager,
        observed: Averager,
        standardisation: Standardisation,
        stages: list[Stage],
        missingness: Missingness,
        treatment: Treatment | None,
        uses_model: bool,
    ) -> None:
        vars(self).update(vars(model))
        self.standardisation, self.uses_model = standardisation, uses_model
        self._model, self._observed, self._stages = model, observed, stages
        self._missingness, self._treatment = missingness, treatment
        self._here = self.subgroup.selection

    def _steps(self) -> Iterator[tuple[Stage, Array, Array, Array]]:
        """Each stage, with its weights, ``c`` and known rows in the subgroup; one at a time.

        ``e`` is ``Σ cₖQₖ`` less the first weight times ``F``.
        """
        here = self._here
        weights = chain((stage.step.weight[here] for stage in self._stages), [np.zeros(1)])
        for stage, (weight, following) in zip(self._stages, pairwise(weights)):
            yield stage, weight, weight - following, stage.step.known[here]

    @cached_property
    def response_weights(self) -> Array:
        """What each row's ``g(Y)`` counts for in the estimate."""
        return self.standardisation.weights * sum(c * known for *_, c, known in self._steps())

    def _terms(self, moment: Moment, marginal: Array) -> Iterator[Array]:
        """``weightₖ (Qₖ − Qₖ₋₁)`` for each step; they add up to ``e``."""
        y = self._observed.rows.y
        g = moment.on(self._observed.rows).of_response(np.where(np.isnan(y), self.fit.rows.y[0], y))
        before = marginal
        for stage, weight, _, known in self._steps():
            mean = np.where(known, g, marginal)
            if stage.mean is not None and not known.all():
                mean = np.where(known, g, stage.mean.values(moment)[self._here])
            yield weight * (mean - before)
            before = mean

    def value(self, moment: Moment) -> float:
        at = own = self._model.values(moment) if self.uses_model else np.zeros(len(self.rows))
        if self._observed is not self._model:
            own = self._observed.values(moment)
        return float(
            self.weights @ at + self.standardisation.weights @ sum(self._terms(moment, own))
        )

    def average(self, moment: Moment) -> Estimate:
        """A row's part is ``F(at) + h(at) + (a/w)(e − h)``; h is zero with no balancing."""
        if not self.derivatives:
            return Estimate.bare(self.value(moment))
        at = own = Sensitivity(np.zeros((1, len(self.rows))))
        if self.uses_model:
            at = self._model.sensitivity(moment)
            own = at if self._observed is self._model else self._observed.sensitivity(moment)
        a, balance = self.standardisation.weights, self.standardisation.balance
        ratio, terms = a / self.weights, list(self._terms(moment, own.value[0]))
        left, fitted = np.asarray(sum(terms)), np.zeros(len(a))
        gradient, shift = self._through_the_fit(moment, at, own, ratio)
        if balance is not None:
            # The regression refits whatever the outcome model has, so the leverage is its own.
            (fitted, left), shift = balance.split(left), None
        values = at.value + fitted + ratio * left
        if balance is not None and self.fit.options.small_sample:
            correction = (ratio - 1) * balance.leverage_shift(left)
            values += correction - self.weights @ correction
        estimate = self.assemble(values, self.weights, gradient, shift)
        own_influence = estimate.own + self._missingness.influence(self._full(a * t) for t in terms)
        if self._treatment is not None and (level := self.standardisation.level) is not None:
            own_influence += self._treatment.influence(level, self._full(a * left))
        return replace(estimate, own=own_influence)

    def _through_the_fit(
        self, moment: Moment, at: Sensitivity, own: Sensitivity, ratio: Array
    ) -> tuple[Array, Array | None]:
        """The gradient in the outcome model, and each row's move under its leverage correction."""
        unknown = (c * ~known for stage, _, c, known in self._steps() if stage.mean is None)
        factor = ratio * (sum(unknown) - self._stages[0].step.weight[self._here])
        parts = [(self._model, at.scaled(1 + factor))]
        if own is not at:
            parts = [(self._model, at), (self._observed, own.scaled(factor))]
        gradient = sum(found.gradient(self.fit, one.matrix, self.weights) for one, found in parts)
        shifts = [one.leverage_shift(found) for one, found in parts]
        shift = None if shifts[0] is None else np.sum(np.array(shifts), axis=0)
        for stage, _, c, known in self._steps():
            if stage.mean is not None and (weight := c * ~known * ratio).any():
                slopes, moved = stage.mean.derivatives(moment, self._full(weight * self.weights))
                gradient += slopes
                shift = None if shift is None else shift + moved[self._here] * weight
        return np.asarray(gradient), shift

    def _full(self, values: Array) -> Array:
        """From the subgroup's rows to the population's."""
        full = np.zeros(len(self.scenario.rows))
        full[self._here] = values
        return full

    @cached_property
    def _rearranged(self) -> Rearrangement:
        counted = self.response_weights != 0
        return Rearrangement(
            lambda c: self.value(Moment.beyond(c, -1)),
            self._observed.rows.y[counted],
            self.response_weights[counted],
            self.law.discrete,
        )

    def quantile(self, q: float) -> float:
        monotone = not self.uses_model or (
            self._observed is self._model and not self._missingness.robust
        )
        if monotone or not self.response_weights.any():
            return super().quantile(q)
        return self._rearranged.quantile(q)

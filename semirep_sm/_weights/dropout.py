"""The sequential doubly robust estimator, for drop-out that depends on earlier responses."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from .._errors import InputError
from .._inference.sampling import SamplingDesign
from .._numeric import Array
from .._population.propensity import Propensity
from .._rows import Clusters, Rows
from .logistic import CERTAIN, LogisticFit, LogisticModel
from .missing import Missingness, Step


@dataclass(frozen=True, eq=False)
class Dropout(Missingness):
    """At visit t, ``e = Σₖ (Rₖ/πₖ)(Qₖ − Qₖ₋₁)`` over the visits k up to t.

    ``Rₖ`` says that the subject is still in the study at visit k, and ``πₖ`` is the running
    product of the fitted probabilities of staying. ``Qₖ`` knows the responses up to visit k. A
    visit missed by someone who returns is filled in by the later steps, at the weight ``Rₜ/πₜ``.
    """

    sequential = True
    #: Over the visits that lead to the population's rows; None if nobody leaves.
    model: LogisticModel | None
    #: For each row of the population, those visits since the subject's last such row. A subset of
    #: the visits gives it several, and otherwise it has only its own.
    leading: Clusters
    present: Array  #: R in each row
    at_risk: Array  #: the rows that a subject could have left before
    visits: Array  #: each row's place among the labels
    labels: list[object]
    trim: float = 0.0
    steps: tuple[Step, ...] = ()
    report: Propensity | None = None
    fit: LogisticFit | None = None
    series: Clusters | None = None

    def take(self, index: Array) -> Self:
        leading, visits = self.leading.take(index)
        return replace(
            self,
            model=self.model and self.model.take(visits),
            leading=leading,
            present=self.present[index],
            at_risk=self.at_risk[index],
            visits=self.visits[index],
            fit=None,
        )

    @cached_property
    def _staying(self) -> Array:
        """The probability of staying for each visit; 1 where the subject is not at risk."""
        if self.model is None or self.fit is None:
            return np.ones(self.leading.n_rows)
        return np.where(np.isnan(self.model.event), 1, special.expit(self.fit.eta))

    @cached_property
    def _chance(self) -> Array:
        """π."""
        assert self.series is not None
        logs = self.leading.sum(np.log(np.maximum(self._staying, 1e-300)))
        return np.exp(_running_sum(self.series, logs))

    @property
    def least_unaided_chance(self) -> float:
        """Of staying through a run of visits outside the subset, at any one visit's rate.

        The outcome model does not describe those visits, so there the weights have no help.
        """
        return float(np.min(self._staying ** self.leading.expand(self.leading.sizes - 1)))

    @property
    def _sources(self) -> Iterator[Array]:
        """For each step, the row whose ``R/π`` each row takes: visit k's, or its own if earlier."""
        assert self.series is not None
        first, rows = self.series.expand(self.series.starts), np.arange(self.series.n_rows)
        return (np.minimum(first + k, rows) for k in range(self.series.largest))

    def fitted(self, population: Rows, sampling: SamplingDesign | None) -> Self:
        series, seen, present = population.subjects, ~np.isnan(population.y), self.present
        model, fit = None, None
        if self.model is not None:
            model, fit = self.model.fitted(population.repeat(self.leading.sizes))
        done = replace(self, model=model, fit=fit, series=series)
        if done._staying.min() < CERTAIN:
            raise InputError(
                "Under this drop-out model some subjects have no chance of staying, so no weight "
                "can stand for them. Simplify dropout=, or use summary_imputed."
            )
        weight = present / np.maximum(done._chance, max(self.trim, 1e-300))
        visit = series.places
        steps = [
            Step(weight[source], seen & (visit <= k)) for k, source in enumerate(done._sources)
        ]
        report = done._report(population, sampling, present, seen) if sampling else None
        return replace(done, steps=tuple(steps), report=report)

    def _report(
        self, population: Rows, sampling: SamplingDesign, present: Array, seen: Array
    ) -> Propensity | None:
        if self.model is None or self.fit is None:
            return None
        rows = self.at_risk
        counts = pd.Series(np.bincount(self.visits, present, len(self.labels)), self.labels, int)
        return Propensity._of(
            self.fit.table(sampling),
            self._chance[rows],
            present[rows],
            population.row_weights[rows],
            population.position[rows],
            self.trim,
            kind="dropout",
            still_in=counts,
            _event="being still in the study",
            _n_returned=int(np.sum(present & ~seen)),
        )

    def covariates(self) -> Array | None:
        if self.fit is None or self.model is None:
            return None
        return np.vstack([self.model.exog, *self.model.z, self.fit.chance])

    def influence(self, terms: Iterator[Array]) -> Array | float:
        """The log of ``1/πₖ`` falls by ``1 − p`` with the log odds of each visit up to k."""
        if self.fit is None or self.series is None:
            return 0.0
        size = self.series.n_rows
        totals = sum(np.bincount(source, term, size) for source, term in zip(self._sources, terms))
        totals = totals * (self._chance >= self.trim)
        later = self.series.expand(self.series.sum(totals)) - _running_sum(self.series, totals)
        return self.fit.influence(-self.leading.expand(later + totals) * (1 - self._staying))


def _running_sum(series: Clusters, values: Array) -> Array:
    total = np.cumsum(values)
    return total - series.expand((total - values)[series.starts])

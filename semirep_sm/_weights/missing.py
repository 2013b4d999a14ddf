"""Section 2.3: how a missing response is made up for.

Each method gives every row a residual ``e``, whose mean is that of ``g(Y) − F``:

    e = Σₖ weightₖ (Qₖ − Qₖ₋₁)

``Qₖ`` is the expectation of ``g(Y)`` given the responses that step k knows, so it is ``g(Y)``
itself in a row that the step knows, and ``Q₀ = F``.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from .._errors import InputError
from .._inference.sampling import SamplingDesign
from .._numeric import Array
from .._population.propensity import Propensity
from .._rows import Rows
from .logistic import CERTAIN, LogisticFit, LogisticModel


@dataclass(frozen=True, eq=False)
class Step:
    """Each array runs over the population's rows."""

    weight: Array
    known: Array  #: the rows whose responses are conditioned on
    shift: Array | float = 0.0  #: added to the other rows' predictors


class Missingness(ABC):
    """The steps, and all else but `take`, are there once it is `fitted`."""

    name = "doubly robust"
    #: Whether it survives a wrong outcome model, and drop-out that depends on earlier responses.
    robust, sequential = True, False
    steps: tuple[Step, ...] = ()
    #: The rows whose residual can stand for others; None for all.
    informative: Array | None = None
    report: Propensity | None = None

    def take(self, index: Array) -> Self:
        """The same for these rows of the population."""
        return self

    @abstractmethod
    def fitted(self, population: Rows, sampling: SamplingDesign | None) -> Self:
        """Without ``sampling``, as in a bootstrap replicate, there is no report."""

    def covariates(self) -> Array | None:
        """What being observed is taken to depend on, ``(columns, rows of its model)``."""
        return None

    def influence(self, terms: Iterator[Array]) -> Array | float:
        """Of each cluster through the fitted weights, on the total of each step's terms."""
        return 0.0


@dataclass(frozen=True, eq=False)
class Imputation(Missingness):
    """``g(Y)`` if it is observed, and otherwise its expectation given the cluster's responses."""

    name, robust = "imputed", False
    steps: tuple[Step, ...] = ()

    def fitted(self, population: Rows, sampling: SamplingDesign | None) -> Self:
        return replace(self, steps=(Step(np.ones(len(population)), ~np.isnan(population.y)),))


@dataclass(frozen=True, eq=False)
class ObservedOnly(Missingness):
    """Leaves it to the balancing weights to make the observed rows stand for all."""

    steps: tuple[Step, ...] = ()
    informative: Array | None = None

    def fitted(self, population: Rows, sampling: SamplingDesign | None) -> Self:
        seen = ~np.isnan(population.y)
        return replace(
            self, steps=(Step(seen * 1.0, seen),), informative=None if seen.all() else seen
        )


@dataclass(frozen=True, eq=False)
class InverseProbability(Missingness):
    """The paper's (2.6): ``e = δ(g(Y) − F)/π``, with π from a model or ``known``."""

    model: LogisticModel | None = None
    known: Array | None = None
    trim: float = 0.0
    whole_clusters: bool = False
    steps: tuple[Step, ...] = ()
    report: Propensity | None = None
    fit: LogisticFit | None = None

    def take(self, index: Array) -> Self:
        model = self.model and self.model.take(index)
        return replace(
            self, model=model, fit=None, known=None if self.known is None else self.known[index]
        )

    def fitted(self, population: Rows, sampling: SamplingDesign | None) -> Self:
        seen = ~np.isnan(population.y)
        if seen.all():
            return replace(self, steps=(Step(seen * 1.0, seen),), fit=None)
        model, fit = self.model.fitted(population) if self.model else (None, None)
        chance = fit.chance if fit else self.known
        assert chance is not None
        if fit and chance.min() < CERTAIN:
            raise InputError(
                "Under this propensity some rows have no chance of being observed, so no weight "
                "can stand for them. Simplify the propensity, or use summary_imputed."
            )
        report = None
        if sampling is not None:
            groups, weights = population.groups, population.row_weights
            units = groups.starts if self.whole_clusters else slice(None)
            report = Propensity._of(
                fit.table(sampling)
                if fit
                else pd.DataFrame(columns=["coef", "se", "pvalue"], dtype=float),
                chance[units],
                seen[units],
                groups.mean(weights) if self.whole_clusters else weights,
                population.position[units],
                self.trim,
                unit="clusters" if self.whole_clusters else "rows",
            )
        steps = (Step(seen / np.maximum(chance, self.trim), seen),)
        return replace(self, model=model, fit=fit, steps=steps, report=report)

    def covariates(self) -> Array | None:
        if self.fit is None or self.model is None:
            return None if self.known is None else self.known[None]
        return np.vstack([self.model.exog, *self.model.z, self.fit.chance])

    def influence(self, terms: Iterator[Array]) -> Array | float:
        if self.fit is None:
            return 0.0
        chance = self.fit.chance
        return self.fit.influence(-next(terms) * (1 - chance) * (chance >= self.trim))

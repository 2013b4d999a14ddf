"""Summaries of a fit that has a fixed effect for each cluster."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._errors import InputError
from .._fitting.fit import Fit
from .._fitting.matrix import ModelMatrix
from .._functionals.averaging import Averager
from .._functionals.builtin import Functional, Mean, Slope
from .._functionals.scenario import Scenario, Subgroup
from .._inference.inference import Inference
from .._likelihoods.fixed_effects import cluster_effects
from .._numeric import Array, Selection
from .._rows import Rows
from .bootstrap import ErrorMethod
from .estimator import Estimator, PlugIn


def under_fixed_effects(
    estimator: Estimator, functional: Functional, how: ErrorMethod
) -> "WithinPlugIn":
    """The estimator to use instead, or a refusal.

    An effect rests on a few rows, so its noise never dies away. It averages out only of what is
    linear in the responses: the mean, and so its slopes and contrasts.
    """
    if type(estimator) is not PlugIn:
        raise InputError(
            "Under fixed effects only summary_functional is offered. Its fn.mean() already covers "
            "rows with no response, if they are missing at random given covariates and effects."
        )
    if not isinstance(functional, Mean | Slope):
        raise InputError(
            f"Under fixed effects, {functional.name} cannot be estimated consistently: each effect "
            "is too noisy for anything but fn.mean() and fn.slope(). For a share, fit "
            "'I(y > c) ~ ... | id' and use fn.mean(); for a distribution use srm.glmm."
        )
    if how.parametric:
        raise InputError(
            "Under fixed effects a parametric bootstrap would count the effects' noise twice. Use "
            "inference='bootstrap'."
        )
    return WithinPlugIn()


@dataclass(frozen=True, eq=False)
class _Effects:
    """Each cluster's ``α̂(coef)``, whose derivative is ``−Σⱼ pᵢⱼCᵢⱼ`` over its responses."""

    fit: Fit
    population: Rows

    @cached_property
    def matrix(self) -> ModelMatrix:
        fit = self.fit
        return fit.matrix if self.population is fit.rows else fit.basis.matrix(self.population)

    @cached_property
    def _eta(self) -> Array:
        return self.matrix.eta(self.fit.coef)

    @cached_property
    def values(self) -> Array:
        """NaN for a cluster with no response."""
        assert self.fit.likelihood.family is not None
        return cluster_effects(self.fit.likelihood.family, self.population, self._eta)

    @cached_property
    def shares(self) -> Array:
        """p: each response's share of its cluster's information."""
        clusters, family = self.population.clusters, self.fit.likelihood.family
        weight = 1.0 - np.isnan(self.population.y)
        if family is not None and not family.is_linear:
            weight = np.where(weight, np.exp(self._eta + clusters.expand(self.values)), 0)
        return weight / clusters.expand(np.maximum(clusters.sum(weight), 1e-300))

    def of_everyone(self, values: Array, members: Selection) -> Array:
        full = np.zeros(self.population.clusters.n)
        full[members] = values
        return full


@dataclass(frozen=True, eq=False)
class _Profiled:
    """A subgroup's model matrix, with the effects moving as the coefficients do."""

    matrix: ModelMatrix
    effects: _Effects
    members: Selection  #: the subgroup's clusters among the population's

    @property
    def rows(self) -> Rows:
        return self.matrix.rows

    def eta(self, coef: Array) -> Array:
        """At the fit's own coefficients."""
        return self.matrix.eta(coef) + self.rows.clusters.expand(self.effects.values[self.members])

    def collect(self, values: Array) -> Array:
        effects = self.effects
        totals = effects.of_everyone(self.rows.clusters.sum(values), self.members)
        carried = effects.shares * effects.population.clusters.expand(totals)
        return self.matrix.collect(values) - effects.matrix.collect(carried)

    def within_clusters(self, chosen: Array, *moves: Array) -> Array:
        effects, clusters = self.effects, self.effects.population.clusters
        moved = effects.matrix.within_clusters(np.arange(clusters.n)[self.members][chosen], *moves)
        lost = clusters.sum(effects.shares * moved)[self.members]
        return self.matrix.within_clusters(chosen, *moves) - self.rows.clusters.expand(lost)


class _WithinAverager(Averager):
    """The mean of ``μ(η + α̂ᵢ)``. A cluster's own term holds the noise in its ``α̂ᵢ``."""

    def __init__(self, effects: _Effects, subgroup: Subgroup, *rest: Any) -> None:
        super().__init__(subgroup, *rest)
        self._effects = effects
        self.matrix = _Profiled(self.matrix, effects, subgroup.members)  # type: ignore[assignment]

    def on(self, rows: Rows) -> Averager:
        rest = Scenario(rows), self.inference, self.derivatives
        return _WithinAverager(self._effects, self.subgroup, *rest)


@dataclass(frozen=True, eq=False)
class WithinPlugIn(Estimator):
    """The plug-in mean over the clusters that have a response, whether or not they inform the fit.

    Leaving out the clusters whose counts are all zero would bias it upwards.
    """

    effects: _Effects | None = None

    def fitted(
        self, fit: Fit, population: Rows, functional: Functional, inference: Inference | None
    ) -> Self:
        return replace(self, effects=_Effects(fit, population))

    def take(self, index: Array) -> Self:
        return replace(self, effects=None)

    def notes(self) -> Iterator[str]:
        yield "Each cluster keeps its fixed effect."
        if self.effects is not None and (count := np.isnan(self.effects.values).sum()):
            yield f"Left out, having no response and so no effect: {count} clusters."

    def averagers(
        self, subgroup: Subgroup, scenario: Scenario, inference: Inference | None, derivatives: bool
    ) -> Iterator[Averager]:
        assert self.effects is not None
        effects, fit, population = self.effects, subgroup.fit, self.effects.population
        if np.isnan(effects.values).any():
            keep = population.clusters.expand(~np.isnan(effects.values))
            keep = keep if subgroup.keep is None else keep & subgroup.keep
            if not keep.any():
                raise InputError("No cluster of a subgroup has a response, and so none an effect.")
            subgroup = Subgroup(fit, population, keep, subgroup.weighting)
        yield _WithinAverager(effects, subgroup, scenario, inference, derivatives)

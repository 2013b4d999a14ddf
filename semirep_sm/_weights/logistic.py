"""Logistic models for being observed, being treated or staying, with their influence values."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import special, stats

from .._design.events import EventTerms
from .._errors import InputError
from .._fitting.fit import Fit
from .._fitting.problem import Options
from .._fitting.procedure import estimate, undersmooth
from .._inference.inference import Inference
from .._inference.sampling import IndependentClusters, SamplingDesign
from .._likelihoods.correlations.independence import Independence
from .._likelihoods.families import Family
from .._likelihoods.gee import GEE
from .._numeric import Array, inverse
from .._rows import Layout, Rows

#: A fitted probability this near to 0 or 1 is that of a stratum with only one outcome.
CERTAIN = 1e-8


class LogisticFit(ABC):
    eta: Array  #: the log odds in each row of the population
    names: list[str]
    params: Array
    curves: tuple[str, ...] = ()
    bandwidths: tuple[float, ...] = ()
    splines: tuple[int, ...] = ()  #: the curves whose kernels gave way
    #: The coefficients that are infinite, as for a visit that nobody misses.
    separated: Array | bool = False

    @property
    def chance(self) -> Array:
        return special.expit(self.eta)

    @abstractmethod
    def influence(self, slope: Array) -> Array:
        """Each cluster's influence on a quantity with this derivative in each row's log odds."""

    @abstractmethod
    def params_influence(self) -> Array: ...

    def table(self, sampling: SamplingDesign) -> pd.DataFrame:
        se = np.sqrt(sampling.variances(self.params_influence()))
        pvalue = 2 * stats.norm.sf(np.abs(self.params) / np.maximum(se, 1e-300))
        values = np.array([self.params, se, pvalue])
        endless = [np.copysign(np.inf, self.params), se * np.nan, se * np.nan]
        table = pd.DataFrame(
            np.where(self.separated, endless, values).T, self.names, ["coef", "se", "pvalue"]
        )
        table.attrs["curves"] = self.curves
        return table


@dataclass(frozen=True, eq=False)
class LogisticModel:
    """Each array runs over the population's rows."""

    argument: str  #: for messages
    layout: Layout
    event: Array  #: 1, 0, or NaN in a row that takes no part in the fit
    exog: Array
    z: tuple[Array, ...]
    by: tuple[Array | None, ...]
    #: What to add when aliased terms are refused; None drops them instead.
    aliasing: str | None = ""
    #: Once chosen they are kept, as a bootstrap keeps the outcome model's.
    bandwidths: tuple[float, ...] = ()
    splines: tuple[int, ...] = ()
    #: Whether the event befalls a whole group, so that each group counts once.
    by_group: bool = False

    @classmethod
    def build(cls, terms: EventTerms, argument: str, event: Array) -> Self:
        design, at_risk = terms.design(event), ~np.isnan(event)

        def spread(values: Array) -> Array:
            """Rows that take no part repeat the last that does."""
            return values.take(np.maximum(np.cumsum(at_risk) - 1, 0), axis=-1)

        rows = design.population
        model = cls(argument, design.layout, event, rows.exog, rows.z, rows.by)
        return replace(model.mapped(spread), event=event)

    def mapped(self, function: Callable[[Array], Array]) -> Self:
        """With a function applied to every array."""
        by = tuple(None if part is None else function(part) for part in self.by)
        z = tuple(map(function, self.z))
        return replace(self, event=function(self.event), exog=function(self.exog), z=z, by=by)

    def take(self, index: Array) -> Self:
        return self.mapped(lambda values: values.take(index, axis=-1))

    def fitted(self, population: Rows) -> tuple[Self, LogisticFit]:
        """The fit, and the model with the bandwidths that it chose."""
        fit = self.fit(population)
        return replace(self, bandwidths=fit.bandwidths, splines=fit.splines), fit

    def fit(self, population: Rows) -> LogisticFit:
        at_risk = ~np.isnan(self.event)
        if self.by_group and population.group_codes is not None:
            # Each row of a split group is a cluster, and takes its share of the group's weight.
            sizes = population.groups.expand(population.groups.sizes)
            population = replace(population, weights=population.cluster_weights / sizes)
        columns = self._independent_columns(at_risk, refuse=self.aliasing is not None)
        linear = _Linear(self, population, columns)
        if not self.z:
            return linear
        # The engine would refuse a stratum that is always observed, which does no harm.
        uncertain = np.abs(linear.eta) < -special.logit(CERTAIN)
        columns = self._independent_columns(at_risk & uncertain, refuse=False)
        return _Smooth(self, population, columns, uncertain, linear.eta)

    def _independent_columns(self, rows: Array, refuse: bool) -> Array:
        """Those that are no combination of the columns before them, in these rows."""
        x, kept = self.exog[:, rows], np.arange(len(self.exog))
        while len(kept):
            root = np.abs(np.diag(np.linalg.qr(x[kept].T, mode="r")))
            aliased = np.pad(root, (0, len(kept) - len(root))) <= 1e-11 * np.linalg.norm(
                x[kept], axis=1
            )
            if not aliased.any():
                break
            if refuse:
                raise InputError(
                    f"In the {self.argument} model, {self.layout.columns[np.argmax(aliased)]} is "
                    f"constant or aliased with others.{self.aliasing} Remove it."
                )
            kept = np.delete(kept, np.argmax(aliased))
        return kept


class _Linear(LogisticFit):
    """By Newton's method on orthonormal columns. A coefficient may run off to infinity."""

    def __init__(self, model: LogisticModel, population: Rows, columns: Array) -> None:
        at_risk = ~np.isnan(model.event)
        event, weights = np.nan_to_num(model.event), population.row_weights * at_risk
        root = np.linalg.qr(model.exog[columns][:, at_risk].T, mode="r") / np.sqrt(at_risk.sum())
        self._back = np.linalg.inv(root)
        self._x = x = self._back.T @ model.exog[columns]
        coef = np.zeros(len(x))
        for _ in range(25):
            chance = special.expit(coef @ x)
            bread = inverse(x * (weights * chance * (1 - chance)) @ x.T)
            scores = x * (weights * (event - chance))
            step = bread @ scores.sum(1)
            if np.abs(step).max(initial=0) < 1e-9:
                break
            coef += step
        self.eta, self.params = coef @ x, self._back @ coef
        self.separated = np.abs(self._back @ step) * np.abs(model.exog[columns]).max(1) > 0.1
        self.names = [model.layout.columns[j] for j in columns]
        self._influence = bread @ population.clusters.sum(scores)

    def influence(self, slope: Array) -> Array:
        return self._x @ slope @ self._influence

    def params_influence(self) -> Array:
        return self._back @ self._influence


class _Smooth(LogisticFit):
    """By the package's own equations under independence, undersmoothed as summaries are."""

    def __init__(
        self, model: LogisticModel, population: Rows, columns: Array, uncertain: Array, eta: Array
    ) -> None:
        self.names = [model.layout.columns[j] for j in columns]
        intercept = self.names.index("Intercept") if "Intercept" in self.names else None
        layout = replace(model.layout, columns=tuple(self.names), intercept=intercept)
        everyone = Rows(
            population.clusters,
            population.frame,
            population.position,
            model.exog[columns],
            model.event,
            model.z,
            model.by,
            weights=population.weights,
            sampling_units=population.sampling_units,
        )
        rows, fitted_clusters = everyone.where(uncertain & ~np.isnan(model.event))
        fit = _solve(rows, layout, model)
        self._inference = Inference(
            fit, IndependentClusters(population.clusters.n), fitted_clusters
        )
        self._matrix, self._uncertain = fit.basis.matrix(everyone), uncertain
        self.eta = np.where(uncertain, self._matrix.eta(fit.coef), eta)
        self.params, self.curves, self.bandwidths = fit.params, layout.smooths, fit.bandwidths
        self.splines = tuple(fit.options.splines)

    def _influence(self, gradient: Array) -> Array:
        gradient = np.pad(gradient, [(0, 0), (0, len(self._inference.fit.aux))])
        own = np.zeros((len(gradient), self._matrix.rows.clusters.n))
        return self._inference.total_influence(own, gradient)

    def influence(self, slope: Array) -> Array:
        return self._influence(self._matrix.collect(slope * self._uncertain)[None])[0]

    def params_influence(self) -> Array:
        return self._influence(self._inference.fit.basis.to_params)


def _solve(rows: Rows, layout: Layout, model: LogisticModel) -> Fit:
    likelihood = GEE(Family("Binomial"), Independence()).prepare(rows, layout.n_linear)
    given = model.bandwidths or [None] * len(layout.smooths)
    options = Options(small_sample=False, splines=model.splines)
    try:
        fit, searches = estimate(likelihood, rows, layout, options, given)
    except InputError as error:
        raise InputError(f"The {model.argument} model cannot be fitted. {error}") from None
    fit = undersmooth(fit, list(searches))
    if not fit.converged:
        raise InputError(f"The {model.argument} model did not converge. Use fewer s() terms in it.")
    return fit

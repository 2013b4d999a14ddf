"""Section 2.3: how far each observed response stands in for the model's expectation."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from .._errors import InputError
from .._functionals.averaging import Averager, Estimate, Moment
from .._functionals.scenario import Scenario, Subgroup
from .._functionals.sensitivity import Sensitivity
from .._inference.inference import Inference
from .._numeric import Array, inverse
from .._population.propensity import Propensity
from .._rows import Rows
from .estimator import Estimator


@dataclass(frozen=True, eq=False)
class ResponseWeights:
    """``α`` in a row's contribution ``F + α(g(Y) − F)``.

    It is δ for the imputed estimator and δ/π for the doubly robust one.
    """

    values: Array
    slope: Array  #: its derivative in the propensity's coefficients, ``(r, rows)``
    influence: Array  #: of each cluster on those coefficients, ``(r, clusters)``

    @classmethod
    def fixed(cls, rows: Rows, values: Array) -> "ResponseWeights":
        return cls(values, np.empty((0, len(rows))), np.empty((0, rows.clusters.n)))

    @property
    def complete(self) -> bool:
        return bool(np.all(self.values == 1))

    def where(self, keep: Array) -> "ResponseWeights":
        return replace(self, values=self.values[keep], slope=self.slope[:, keep])


class Augmented(Averager):
    """Averages ``F + α(g(Y) − F)``."""

    uses_responses = True

    def __init__(
        self,
        subgroup: Subgroup,
        scenario: Scenario,
        inference: Inference | None,
        derivatives: bool,
        alpha: ResponseWeights,
    ) -> None:
        super().__init__(subgroup, scenario, inference, derivatives)
        self.alpha = alpha if subgroup.keep is None else alpha.where(subgroup.keep)
        self.uses_model = not self.alpha.complete

    def _gap(self, moment: Moment, modelled: Array) -> Array:
        """``g(Y) − F`` where the response is observed, and zero elsewhere."""
        seen, gap = ~np.isnan(self.rows.y), np.zeros_like(modelled)
        gap[..., seen] = moment.of_response(self.rows.y[seen]) - modelled[..., seen]
        return gap

    def value(self, moment: Moment) -> float:
        values = self.values(moment) if self.uses_model else np.zeros(len(self.rows))
        return float(self.weights @ (values + self.alpha.values * self._gap(moment, values)))

    def average(self, moment: Moment) -> Estimate:
        alpha, nothing = self.alpha, Sensitivity(np.zeros((1, len(self.rows))))
        found = self.sensitivity(moment) if self.uses_model else nothing
        gap = self._gap(moment, found.value)
        value = found.value + alpha.values * gap
        estimate = self.reduce(replace(found.scaled(1 - alpha.values), value=value))
        if not self.derivatives:
            return estimate
        own = estimate.own + (gap * self.weights) @ alpha.slope.T @ alpha.influence
        return replace(estimate, own=own)


@dataclass(frozen=True, eq=False)
class Missingness(Estimator):
    """An estimator for missing responses: imputation if it has no columns and no ``known``."""

    exog: Array | None = None  #: ``(columns, rows)`` of the propensity model
    names: tuple[str, ...] = ()
    known: Array | None = None
    trim: float = 0.0
    whole_clusters: bool = False
    weights: ResponseWeights | None = None
    propensity: Propensity | None = None
    uses_responses = True

    @property
    def is_imputation(self) -> bool:
        return self.exog is None and self.known is None

    @property
    def name(self) -> str:  # type: ignore[override]
        return "imputed" if self.is_imputation else "doubly robust"

    def take(self, index: Array) -> "Missingness":
        exog, known = (None if a is None else a[..., index] for a in (self.exog, self.known))
        return replace(self, exog=exog, known=known)

    @property
    def uses_model(self) -> bool:  # type: ignore[override]
        return self.weights is None or not self.weights.complete

    def averager(
        self, subgroup: Subgroup, scenario: Scenario, inference: Inference | None, derivatives: bool
    ) -> Averager:
        assert self.weights is not None
        return Augmented(subgroup, scenario, inference, derivatives, self.weights)

    def fitted(self, population: Rows) -> "Missingness":
        weights, propensity = self._fit(population)
        return replace(self, weights=weights, propensity=propensity)

    def _fit(self, rows: Rows) -> tuple[ResponseWeights, Propensity | None]:
        seen, clusters = ~np.isnan(rows.y), rows.clusters
        if seen.all() or self.is_imputation:
            return ResponseWeights.fixed(rows, seen.astype(float)), None
        units: Any = clusters.starts if self.whole_clusters else slice(None)
        table = pd.DataFrame(columns=["coef", "se", "pvalue"], dtype=float)
        if self.exog is None:
            assert self.known is not None
            chance = self.known
            weighted = ResponseWeights.fixed(rows, seen / np.maximum(chance, self.trim))
        else:
            exog = self.exog
            if self.whole_clusters:
                exog = clusters.expand(clusters.sum(exog) / clusters.sizes)
            chance, weighted, table = self._logistic(rows, exog, seen, units)
        weights = (weighted.values * rows.row_weights)[units]
        return weighted, Propensity(
            table,
            chance[units],
            seen[units],
            largest_weight=float(weighted.values.max()),
            effective_size=float(weights.sum() ** 2 / (weights @ weights)),
            n_trimmed=int(np.sum((seen & (chance < self.trim))[units])),
            unit="clusters" if self.whole_clusters else "rows",
        )

    def _logistic(
        self, rows: Rows, exog: Array, seen: Array, units: Any
    ) -> tuple[Array, ResponseWeights, pd.DataFrame]:
        x, weights = exog[:, units], rows.row_weights[units]
        back = self._orthonormalise(x)
        x, coef = back.T @ x, np.zeros(len(x))
        for _ in range(25):
            chance = special.expit(coef @ x)
            bread = inverse(x * (weights * chance * (1 - chance)) @ x.T)
            scores = x * (weights * (seen[units] - chance))
            step = bread @ scores.sum(1)
            if np.abs(step).max() < 1e-9:
                break
            coef += step
        # A stratum that is always observed gets a propensity of 1, which does no harm.
        if np.any((chance < 1e-8) & (np.abs(step @ x) > 0.1)):
            raise InputError(
                "Under this propensity some rows have no chance of being observed, so no weight "
                "can stand for them. Simplify the propensity, or use summary_imputed."
            )
        influence = bread @ (scores if self.whole_clusters else rows.clusters.sum(scores))
        x = back.T @ exog
        chance = special.expit(coef @ x)
        alpha = seen / np.maximum(chance, self.trim)
        weighted = ResponseWeights(
            alpha, -x * (alpha * (1 - chance) * (chance >= self.trim)), influence
        )
        coef, se = back @ coef, np.linalg.norm(back @ influence, axis=1)
        pvalue = 2 * stats.norm.sf(np.abs(coef) / np.maximum(se, 1e-300))
        return (
            chance,
            weighted,
            pd.DataFrame({"coef": coef, "se": se, "pvalue": pvalue}, self.names),
        )

    def _orthonormalise(self, x: Array) -> Array:
        """The matrix from coefficients of orthonormal columns to those of ``x``."""
        root = np.linalg.qr(x.T, mode="r") / np.sqrt(x.shape[1])
        size = np.sqrt(np.mean(x**2, axis=1))[: len(root)]
        aliased = np.flatnonzero(np.abs(np.diag(root)) <= 1e-11 * size)
        if len(aliased) or len(root) < len(x):
            name = self.names[aliased[0] if len(aliased) else -1]
            how = (
                " Whole clusters are missing, so terms enter as cluster means."
                * self.whole_clusters
            )
            raise InputError(
                f"In the propensity, {name} is constant or aliased with others.{how} Remove it."
            )
        return np.linalg.inv(root)

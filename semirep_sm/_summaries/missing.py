"""Section 2.3: how far each observed response stands in for the model's expectation."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from .._errors import InputError, warn
from .._numeric import Array, inverse
from .._rows import Rows

#: One row or cluster that stands for more than this many is worth a warning.
_EXTREME_WEIGHT = 20


@dataclass(frozen=True, eq=False)
class Blend:
    """Each row contributes ``F + trust · (g(Y) − F)``.

    ``trust`` is δ for the imputed estimator and δ/π for the doubly robust one.
    """

    trust: Array
    trust_slope: Array  #: its derivative in the propensity's coefficients, ``(r, rows)``
    influence: Array  #: of each cluster on those coefficients, ``(r, clusters)``

    @classmethod
    def fixed(cls, rows: Rows, trust: Array) -> "Blend":
        return cls(trust, np.empty((0, len(rows))), np.empty((0, rows.clusters.n)))

    @property
    def complete(self) -> bool:
        return bool(np.all(self.trust == 1))

    def where(self, keep: Array) -> "Blend":
        return replace(self, trust=self.trust[keep], trust_slope=self.trust_slope[:, keep])


@dataclass(frozen=True, eq=False)
class Propensity:
    """The model for being observed, in a doubly robust summary.

    Attributes
    ----------
    table : DataFrame
        Logistic coefficients with cluster-robust errors; empty if the probabilities were known.
    probabilities, observed : ndarray
        Before trimming, for each row, or for each cluster if only whole clusters are missing.
    largest_weight : float
        The largest inverse probability among the observed, after trimming.
    effective_size : float
        Kish's effective number of observed rows or clusters under the weights.
    n_trimmed : int
        How many of the observed had their probability raised to ``trim``.
    unit : {"rows", "clusters"}
    """

    table: pd.DataFrame
    probabilities: Array
    observed: Array
    largest_weight: float
    effective_size: float
    n_trimmed: int
    unit: str

    def __str__(self) -> str:
        source = "logistic regression" if len(self.table) else "known probabilities"
        lines = [
            f"Propensity ({source}): {self.observed.sum()} of {len(self.observed)} {self.unit} "
            f"observed, largest weight {self.largest_weight:.1f}, "
            f"effective sample size {self.effective_size:.0f}."
        ]
        if self.n_trimmed:
            lines.append(f"Trimming capped the weights of {self.n_trimmed} observed {self.unit}.")
        if len(self.table):
            lines.append(self.table.to_string(float_format="{:.4f}".format))
        return "\n".join(lines)

    def check_overlap(self) -> None:
        lowest = self.probabilities.min()
        if self.largest_weight > _EXTREME_WEIGHT or (lowest < 0.01 and not self.n_trimmed):
            warn(
                f"Some {self.unit} are very unlikely to be observed (lowest propensity "
                f"{lowest:.3f}, largest weight {self.largest_weight:.0f}), so the estimate rests "
                "on a few of them or on the outcome model, and its interval may be too short. "
                "See plot_overlap(); simplify the propensity, or set trim=0.05."
            )


@dataclass(frozen=True, eq=False)
class Missingness:
    """An estimator for missing responses: imputation if it has no columns and no ``known``."""

    exog: Array | None = None  #: ``(columns, rows)`` of the propensity model
    names: tuple[str, ...] = ()
    known: Array | None = None
    trim: float = 0.0
    whole_clusters: bool = False

    @property
    def is_imputation(self) -> bool:
        return self.exog is None and self.known is None

    @property
    def name(self) -> str:
        return "imputed" if self.is_imputation else "doubly robust"

    def take(self, index: Array) -> "Missingness":
        exog, known = (None if a is None else a[..., index] for a in (self.exog, self.known))
        return replace(self, exog=exog, known=known)

    def fit(self, rows: Rows) -> tuple[Blend, Propensity | None]:
        seen, clusters = ~np.isnan(rows.y), rows.clusters
        if seen.all() or self.is_imputation:
            return Blend.fixed(rows, seen.astype(float)), None
        units: Any = clusters.starts if self.whole_clusters else slice(None)
        table = pd.DataFrame(columns=["coef", "se", "pvalue"], dtype=float)
        if self.exog is None:
            assert self.known is not None
            chance = self.known
            blend = Blend.fixed(rows, seen / np.maximum(chance, self.trim))
        else:
            exog = self.exog
            if self.whole_clusters:
                exog = clusters.expand(clusters.sum(exog) / clusters.sizes)
            chance, blend, table = self._logistic(rows, exog, seen, units)
        weights = (blend.trust * rows.row_weights)[units]
        return blend, Propensity(
            table,
            chance[units],
            seen[units],
            largest_weight=float(blend.trust.max()),
            effective_size=float(weights.sum() ** 2 / (weights @ weights)),
            n_trimmed=int(np.sum((seen & (chance < self.trim))[units])),
            unit="clusters" if self.whole_clusters else "rows",
        )

    def _logistic(
        self, rows: Rows, exog: Array, seen: Array, units: Any
    ) -> tuple[Array, Blend, pd.DataFrame]:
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
        trust = seen / np.maximum(chance, self.trim)
        blend = Blend(trust, -x * (trust * (1 - chance) * (chance >= self.trim)), influence)
        coef, se = back @ coef, np.linalg.norm(back @ influence, axis=1)
        pvalue = 2 * stats.norm.sf(np.abs(coef) / np.maximum(se, 1e-300))
        return chance, blend, pd.DataFrame({"coef": coef, "se": se, "pvalue": pvalue}, self.names)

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

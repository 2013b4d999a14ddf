"""A model for the spread: ``log sd = Vδ``, with V from ``scale_formula``."""

import copy
from typing import Self

import numpy as np

from .. import _limits
from .._errors import InputError, listing
from .._numeric import Array, inverse
from .._rows import Rows
from .culprits import which_rows

#: An SD below this share of the large ones is taken to be zero.
_LEAST_SD = 1e-6


class ScaleModel:
    """Each row's standard deviation relative to the geometric mean over the fitted rows.

    ``coef`` belongs to V's columns once they are centred and made orthonormal. With no ``names``
    every row has the same spread.
    """

    def __init__(self, names: tuple[str, ...] = ()) -> None:
        _limits.enforce(
            len(names),
            _limits.SCALE_COLUMNS,
            "The number of columns of scale_formula",
            "Merge levels, or use s(z) for a variable with many values.",
        )
        self.names = names
        self._centre = self._reference = np.zeros(len(names))
        self._whitening = np.eye(len(names))

    def __len__(self) -> int:
        return len(self.names)

    def prepare(self, population: Rows) -> Self:
        if not self.names:
            return self
        prepared, seen = copy.copy(self), ~np.isnan(population.y)
        v, weights = population.required("scale_exog")[:, seen], population.row_weights[seen]
        weights = weights / weights.sum()
        prepared._centre = v @ weights
        prepared._reference = np.clip(0, v.min(1), v.max(1))
        if (constant := np.ptp(v, axis=1) == 0).any():
            raise InputError(
                f"In scale_formula, {listing(np.array(self.names)[constant])} is constant among "
                "the rows with a response. Remove it, or merge that level."
            )
        centred = v - prepared._centre[:, None]
        covariance = centred * weights @ centred.T
        size = np.sqrt(np.diag(covariance))
        correlation = covariance / np.outer(size, size)
        values, vectors = np.linalg.eigh(correlation)
        if values[0] < 1e-11:
            aliased = np.array(self.names)[np.abs(vectors[:, 0]) > 0.02]
            raise InputError(
                f"In scale_formula, {listing(aliased)} are aliased: each is a linear combination "
                "of the others and a constant. Remove one of them."
            )
        prepared._whitening = np.linalg.inv(np.linalg.cholesky(correlation)) / size
        return prepared

    def columns(self, rows: Rows) -> Array:
        """The orthonormal version of V, ``(columns, rows)``."""
        if "scale" not in rows.cache:
            centred = rows.required("scale_exog") - self._centre[:, None]
            rows.cache["scale"] = self._whitening @ centred
        return rows.cache["scale"]

    def sd(self, rows: Rows, coef: Array) -> Array:
        return np.exp(coef @ self.columns(rows))

    def _design(self, rows: Rows) -> Array:
        """The derivative of each row's log variance in the log scale and ``coef``."""
        return np.vstack([np.ones(len(rows)), *(2 * self.columns(rows) if self.names else ())])

    def regress(self, rows: Rows, squares: Array, coef: Array | None = None) -> Array:
        """The ``coef`` that solves ``Σ v (r²/σ² − 1) = 0``: a gamma regression of the squares."""
        design, weights = self._design(rows), rows.row_weights
        coef = np.zeros(len(self)) if coef is None else coef
        level = np.log(weights @ (squares / self.sd(rows, coef) ** 2) / weights.sum())
        estimate, step, lowest = np.append(level, coef), np.zeros(len(design)), np.inf
        for _ in range(100):
            log_variance = (estimate + step) @ design
            ratio = squares * np.exp(-log_variance)
            deviance = weights @ (log_variance + ratio)
            if not deviance <= lowest + 1e-10 * len(rows):
                step = step / 2
                continue
            estimate, lowest = estimate + step, deviance
            slope = design @ (weights * (ratio - 1))
            # Rows that are fitted exactly have no curvature, and must still be able to move.
            step = inverse(design * (weights * np.maximum(ratio, 1e-3)) @ design.T) @ slope
            if slope @ step < 1e-10:
                return (estimate + step)[1:]
            step /= max(np.abs(step).max(), 1)
        return estimate[1:]

    def derivatives(self, rows: Rows, resid: Array) -> tuple[Array, Array]:
        """Of the log scale and ``coef``, from residuals over their relative SDs.

        Returns those in each cluster's weight, and those in each of the residuals.
        """
        design, weights = self._design(rows), rows.row_weights
        dispersion = weights @ resid**2 / weights.sum()
        ratio = resid**2 / dispersion
        loadings = inverse(design * (weights * ratio) @ design.T) @ design
        return rows.clusters.sum(loadings * (ratio - 1)), loadings * (
            2 * weights * resid / dispersion
        )

    def boundary(self, rows: Rows, coef: Array) -> str | None:
        """Where a few rows have a variance of their own, the mean can pass through them."""
        if not self.names:
            return None
        log_sd = coef @ self.columns(rows)
        vanishing = log_sd < np.quantile(log_sd, 0.9) + np.log(_LEAST_SD)
        if not vanishing.any():
            return None
        return (
            f"scale_formula gives {vanishing.sum()} rows no variance at all, since the terms fit "
            f"them exactly{which_rows(rows, vanishing, self.names)}. Merge levels of "
            "scale_formula, or drop those rows."
        )

    def report(self, coef: Array, scale: float) -> dict[str, float]:
        """The SD where each column is as near zero as the data come, and what multiplies it."""
        if not self.names:
            return {}
        slopes = coef @ self._whitening
        reference = np.sqrt(scale) * np.exp(slopes @ (self._reference - self._centre))
        # A column in tiny units has a huge ratio for each unit.
        ratios = np.exp(np.clip(slopes, -300, 300))
        return {"sd[reference]": reference} | {
            f"sd_ratio[{name}]": ratio for name, ratio in zip(self.names, ratios)
        }

    def notes(self) -> list[str]:
        if not self.names:
            return []
        where = ", ".join(f"{n} = {v:.6g}" for n, v in zip(self.names, self._reference) if v)
        return [
            f"The errors' SD is sd[reference]{f' at {where}' * bool(where)}, and each sd_ratio "
            "multiplies it for a unit of its term; scale is the variances' geometric mean."
        ]

"""A functional's partial derivatives in each row, carried back to the fit's parameters."""

from dataclasses import dataclass, field

import numpy as np

from .._fitting.fit import Fit
from .._fitting.leverage import LeverageCorrection
from .._fitting.matrix import ModelMatrix
from .._numeric import Array


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """A function's values in each row, and its partial derivatives; all ``(k, rows)``."""

    value: Array
    eta: Array | None = None
    aux: dict[int, Array] = field(default_factory=dict)
    params: dict[int, Array] = field(default_factory=dict)
    smooths: dict[int, Array] = field(default_factory=dict)

    def where(self, keep: Array) -> "Sensitivity":
        parts = (
            {j: d[:, keep] for j, d in by.items()} for by in (self.aux, self.params, self.smooths)
        )
        return Sensitivity(
            self.value[:, keep], None if self.eta is None else self.eta[:, keep], *parts
        )

    def scaled(self, factor: Array) -> "Sensitivity":
        """Times a factor in each row that is free of the parameters."""
        parts = (
            {j: d * factor for j, d in by.items()} for by in (self.aux, self.params, self.smooths)
        )
        eta = None if self.eta is None else self.eta * factor
        return Sensitivity(self.value * factor, eta, *parts)

    def gradient(self, fit: Fit, matrix: ModelMatrix, weights: Array) -> Array:
        """Of the weighted sum over rows, ``(k, parameters)``."""
        basis = fit.basis
        gradient = np.zeros((len(self.value), basis.size + len(fit.aux)))
        coef = gradient[:, : basis.size]
        for k, slope in enumerate(() if self.eta is None else self.eta):
            coef[k] = matrix.collect(slope * weights)
        for j, slope in self.aux.items():
            gradient[:, basis.size + j] = slope @ weights
        for j, slope in self.params.items():
            coef += np.outer(slope @ weights, basis.to_params[j])
        for j, slope in self.smooths.items():
            binned = basis.grids[j].interpolation(matrix.rows.z[j]).T @ (slope * weights).T
            coef += binned.T @ basis.to_term(j)
        return gradient

    def shift(
        self, fit: Fit, matrix: ModelMatrix, correction: LeverageCorrection, eta: Array
    ) -> Array:
        """The change in the values when each cluster's coefficients make their own move.

        ``eta`` is the change in the predictor, which many functionals can share.
        """
        basis, clusters = fit.basis, matrix.rows.clusters

        def by_cluster(to_quantity: Array) -> Array:
            moved = np.zeros((clusters.n, *to_quantity.shape[:-1]))
            moved[correction.clusters] = (correction.moves @ to_quantity.T)[correction.which]
            return moved

        shift = np.zeros_like(self.value) if self.eta is None else self.eta * eta
        for j, slope in self.params.items():
            shift += slope * clusters.expand(by_cluster(basis.to_params[j]))
        for j, slope in self.smooths.items():
            at_rows = basis.grids[j].interpolation(matrix.rows.z[j]).tocoo()
            moved = by_cluster(basis.to_term(j))[clusters.codes[at_rows.row], at_rows.col]
            shift += slope * np.bincount(at_rows.row, moved * at_rows.data)
        return shift

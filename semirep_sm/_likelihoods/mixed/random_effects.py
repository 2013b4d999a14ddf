"""Correlated normal random effects: their parametrisation, and the Gaussian closed form."""

import copy
from typing import Self

import numpy as np

from ..._errors import InputError
from ..._numeric import Array, stacked_cholesky, stacked_solve
from ..._rows import Rows
from ..information import Information
from ..structure import Deviance, Structure


class RandomEffects(Structure):
    """``R = I + ZΛΛᵀZᵀ``, with Λ lower triangular and the columns of Z made orthonormal.

    The entries of Λ are unconstrained, so a variance of zero is an interior maximum.
    """

    name = "random effects"
    shapes_variance = True

    def __init__(self, names: tuple[str, ...]) -> None:
        self.names = names
        self.entries = np.tril_indices(len(names))
        self.whitening = np.eye(len(names))

    def prepare(self, population: Rows) -> Self:
        prepared, z = copy.copy(self), population.required("re_exog")
        root = np.transpose(np.linalg.qr(z.T, mode="r")) / np.sqrt(len(population))
        size = np.abs(np.diag(root))
        if len(size) < len(z) or np.any(size <= 1e-10 * np.sqrt(np.mean(z**2, axis=1))):
            raise InputError(
                f"The random effects {', '.join(self.names)} are collinear. "
                "Remove one from re_formula."
            )
        prepared.whitening = np.linalg.inv(root * np.sign(np.diag(root)))
        return prepared

    def columns(self, rows: Rows) -> Array:
        """The orthonormal version of Z, ``(effects, rows)``."""
        if "effects" not in rows.cache:
            rows.cache["effects"] = self.whitening @ rows.required("re_exog")
        return rows.cache["effects"]

    def factor(self, params: Array) -> Array:
        factor = np.zeros_like(self.whitening)
        factor[self.entries] = params
        return factor

    def loadings(self, rows: Rows, params: Array) -> Array:
        """``ΛᵀZᵀ``: what multiplies standard normal effects in each row."""
        return self.factor(params).T @ self.columns(rows)

    def original_scale(self, params: Array, standard: Array) -> dict[str, Array]:
        """The effects on the user's columns, from standard normal ones."""
        return dict(zip(self.names, self.whitening.T @ self.factor(params) @ standard))

    def start(self, rows: Rows, resid: Array) -> Array:
        return np.diag([0.8] + [0.3] * (len(self.names) - 1))[self.entries]

    def constrain(self, free: Array) -> Array:
        return free

    def report(self, params: Array, scale: float) -> dict[str, float]:
        factor = self.whitening.T @ self.factor(params)
        covariance, names = scale * factor @ factor.T, self.names
        return {
            f"var({names[j]})" if j == k else f"cov({names[k]}, {names[j]})": covariance[j, k]
            for j, k in zip(*self.entries)
        }

    def notes(self, params: Array) -> list[str]:
        if np.linalg.svd(self.factor(params), compute_uv=False)[-1] > 1e-3:
            return []
        what = "variance is zero" if len(self.names) == 1 else "covariance is singular"
        return [f"The estimated random-effect {what}; the fit is that of the simpler model."]

    def spread(self, rows: Rows, params: Array) -> Array | float:
        """The variance that the effects add to each row's predictor."""
        loadings = self.loadings(rows, params)
        if self.names == ("Intercept",):
            return float(loadings[0, 0] ** 2)
        return (loadings**2).sum(0)

    def variance(self, rows: Rows, params: Array) -> Array | float:
        return 1 + self.spread(rows, params)

    def _root(self, rows: Rows, params: Array) -> Array:
        """The Cholesky factor of ``I + ΛᵀZᵀZΛ`` in each cluster."""
        if "effect_products" not in rows.cache:
            z = self.columns(rows)
            rows.cache["effect_products"] = rows.clusters.sum(z[:, None] * z)
        factor, products = self.factor(params), rows.cache["effect_products"]
        inner = np.kron(factor, factor).T @ products.reshape(factor.size, -1)
        return stacked_cholesky(inner.reshape(products.shape) + np.eye(len(factor))[:, :, None])

    def precision(self, rows: Rows, params: Array) -> Information:
        root = rows.clusters.expand(self._root(rows, params))
        loadings = stacked_solve(root, self.loadings(rows, params))
        return Information.of_low_rank(np.ones(len(rows)), rows.clusters, loadings)

    def deviance(self, rows: Rows, resid: Array) -> Deviance:
        sums = rows.clusters.sum(self.columns(rows) * resid)
        squares = rows.clusters.sum(resid**2)

        def at(params: Array) -> Array:
            root = self._root(rows, params)
            explained = (stacked_solve(root, self.factor(params).T @ sums) ** 2).sum(0)
            return np.stack([2 * np.log(np.diagonal(root)).sum(1), squares - explained])

        return at

    def predict(self, rows: Rows, resid: Array, params: Array) -> dict[str, Array]:
        """Best linear unbiased predictions."""
        root = self._root(rows, params)
        half = stacked_solve(root, rows.clusters.sum(self.loadings(rows, params) * resid))
        return self.original_scale(params, stacked_solve(root, half, transposed=True))

    def blocks(self, rows: Rows, index: Array, params: Array) -> Array:
        loadings = self.loadings(rows, params)[:, index]
        return np.einsum("aij,aik->ijk", loadings, loadings) + np.eye(index.shape[1])

    def draw(self, rows: Rows, params: Array, rng: np.random.Generator) -> Array:
        """What newly drawn effects add to each row's predictor."""
        standard = rng.standard_normal((len(self.names), rows.clusters.n))
        return (self.loadings(rows, params) * rows.clusters.expand(standard)).sum(0)

    def sample(self, rows: Rows, params: Array, rng: np.random.Generator) -> Array:
        return self.draw(rows, params, rng) + rng.standard_normal(len(rows))

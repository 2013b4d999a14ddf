"""The normal random effects of one level of grouping, and their parametrisation."""

import copy
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from ..._errors import InputError
from ..._numeric import Array
from ..._rows import Clusters, Rows


def nesting(rows: Rows) -> tuple[Clusters, Clusters]:
    """The rows of each subgroup, and the subgroups of each cluster."""
    if "nesting" not in rows.cache:
        inner = rows.subjects
        rows.cache["nesting"] = inner, Clusters.from_runs(rows.clusters.codes[inner.starts])
    return rows.cache["nesting"]


class Level:
    """Effects ``ZΛb`` with b standard normal, Λ lower triangular and Z's columns made orthonormal.

    The entries of Λ are unconstrained, so a variance of zero is an interior maximum. ``blocks``
    gives the sizes of the sets of effects that are independent of one another, and ``first`` the
    place of the first column in ``rows.re_exog``.
    """

    def __init__(
        self, label: str, names: tuple[str, ...], blocks: tuple[int, ...], first: int = 0
    ) -> None:
        self.label, self.names, self.first = label, names, first
        self.dimension, self.intercept_only = len(names), names == ("Intercept",)
        self._blocks = blocks
        self.entries = np.nonzero(block_diag(*map(np.tri, blocks)))
        self.n_params = len(self.entries[0])
        self.whitening = np.eye(len(names))

    def _exog(self, rows: Rows) -> Array:
        return rows.required("re_exog")[self.first : self.first + self.dimension]

    def prepare(self, population: Rows) -> Self:
        def root(z: Array) -> Array:
            lower = np.transpose(np.linalg.qr(z.T, mode="r")) / np.sqrt(len(population))
            size = np.abs(np.diag(lower))
            if len(size) < len(z) or np.any(size <= 1e-10 * np.sqrt(np.mean(z**2, axis=1))):
                raise InputError(
                    f"The random effects {', '.join(self.names)} are collinear. Remove one of them."
                )
            return lower * np.sign(np.diag(lower))

        prepared, z = copy.copy(self), self._exog(population)
        whole = root(z)
        if len(self._blocks) > 1:
            whole = block_diag(*map(root, np.split(z, np.cumsum(self._blocks)[:-1])))
        prepared.whitening = np.linalg.inv(whole)
        return prepared

    def groups(self, rows: Rows) -> Clusters:
        """The runs of rows that share these effects."""
        return nesting(rows)[0] if self.first else rows.clusters

    def columns(self, rows: Rows) -> Array:
        """The orthonormal version of Z, ``(effects, rows)``."""
        key = f"effects from {self.first}"
        if key not in rows.cache:
            rows.cache[key] = self.whitening @ self._exog(rows)
        return rows.cache[key]

    def factor(self, params: Array) -> Array:
        """Λ."""
        factor = np.zeros_like(self.whitening)
        factor[self.entries] = params
        return factor

    def loadings(self, rows: Rows, params: Array) -> Array:
        """``ΛᵀZᵀ``: what multiplies standard normal effects in each row."""
        return self.factor(params).T @ self.columns(rows)

    def spread(self, rows: Rows, params: Array) -> Array | float:
        """The variance that the effects add to each row's predictor."""
        if self.intercept_only:
            return float((params[0] * self.whitening[0, 0]) ** 2)
        return (self.loadings(rows, params) ** 2).sum(0)

    def original_scale(self, params: Array, standard: Array) -> dict[str, Array]:
        """The effects on the user's columns, from standard normal ones."""
        return dict(zip(self.names, self.whitening.T @ self.factor(params) @ standard))

    def start(self) -> Array:
        return np.diag([0.8] + [0.3] * (self.dimension - 1))[self.entries]

    def directions(self, params: Array) -> Array:
        """In columns, moves of the parameters that each change the likelihood about as much.

        They are ``MEₖ`` for the unit matrices ``Eₖ``, where ``MMᵀ = I + ΛΛᵀ``.
        """
        stacked = np.vstack([self.factor(params).T, np.eye(self.dimension)])
        root, (a, b) = np.transpose(np.linalg.qr(stacked, mode="r")), self.entries
        return root[a[:, None], a] * (b[:, None] == b)

    def report(self, params: Array, scale: float, labelled: bool) -> dict[str, float]:
        factor = self.whitening.T @ self.factor(params)
        covariance, names, tail = scale * factor @ factor.T, self.names, f" | {self.label}"
        terms = (
            f"var({names[j]}" if j == k else f"cov({names[k]}, {names[j]}"
            for j, k in zip(*self.entries)
        )
        return dict(zip((f"{term}{tail * labelled})" for term in terms), covariance[self.entries]))

    def is_singular(self, params: Array) -> bool:
        return bool(np.linalg.svd(self.factor(params), compute_uv=False)[-1] <= 1e-3)

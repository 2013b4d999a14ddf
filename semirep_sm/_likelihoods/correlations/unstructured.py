"""A free correlation matrix over a few common times."""

import copy
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
from scipy import sparse

from ... import _limits
from ..._errors import InputError
from ..._numeric import Array, matrix_root
from ..._rows import Rows
from ..information import Information
from ..structure import Deviance, regression
from .correlation import Correlation, MomentEstimate

#: The least eigenvalue of a correlation matrix that is taken to be regular.
_SINGULAR = 1e-6
#: With fewer clusters at one time than this for each time, robust intervals cover too little.
_CLUSTERS_PER_TIME = 3


class Unstructured(Correlation):
    """A correlation of its own for each pair of times."""

    name = "unstructured"
    needs = "time"
    shrunk = False
    times: Array
    labels: list[str]
    pairs: tuple[Array, ...]

    def prepare(self, population: Rows) -> Self:
        prepared = copy.copy(self)
        prepared.times = np.unique(population.required("time"))
        spell = population.spell_times or (lambda times: [f"{time:.12g}" for time in times])
        count, remedy = len(prepared.times), "Use cov_struct='ar1' or 'exchangeable'."
        _limits.enforce(
            count,
            _limits.UNSTRUCTURED_TIMES,
            "Under cov_struct='unstructured' the number of distinct times",
            remedy,
        )
        if population.clusters.n <= count + 1:
            raise InputError(
                f"cov_struct='unstructured' with {count} times needs more than {count + 1} "
                f"clusters, and there are {population.clusters.n}. {remedy}"
            )
        prepared.labels = spell(prepared.times)
        prepared.pairs = np.triu_indices(count, 1)
        return prepared

    def _layout(self, rows: Rows) -> tuple[Array, Array, Array]:
        """Each row's time, the distinct patterns of times present, and each cluster's pattern."""
        if "patterns" not in rows.cache:
            slots = np.searchsorted(self.times, rows.required("time"))
            present, which = self._patterns(rows.clusters.sum(2.0**slots))
            rows.cache["patterns"] = slots, present.astype(float), which
        return rows.cache["patterns"]

    def _patterns(self, keys: Array) -> tuple[Array, Array]:
        """The distinct sets of times among ``keys``, which have a bit for each; their places."""
        distinct, which = np.unique(keys, return_inverse=True)
        return (distinct.astype(int)[:, None] >> np.arange(len(self.times))) & 1 == 1, which

    def _matrix(self, params: Array) -> Array:
        matrix = np.eye(len(self.times))
        matrix[self.pairs] = matrix[self.pairs[::-1]] = params
        return matrix

    def _table(self, rows: Rows, values: Array) -> Array:
        """Values laid out as clusters by times, with zeros where there is no row."""
        table = np.zeros((rows.clusters.n, len(self.times)))
        table[rows.clusters.codes, self._layout(rows)[0]] = values
        return table

    def _inverses(self, rows: Rows, params: Array) -> tuple[Array, Array]:
        """``R⁻¹`` padded with zeros, and ``log|R|``, for each pattern."""
        present, matrix = self._layout(rows)[1], self._matrix(params)
        both = present[:, :, None] * present[:, None, :]
        padded = np.where(both > 0, matrix, np.eye(len(matrix)))
        if np.linalg.eigvalsh(matrix)[0] < 1e-8:
            return np.full_like(padded, np.nan), np.full(len(padded), np.nan)
        return np.linalg.inv(padded) * both, np.linalg.slogdet(padded)[1]

    def _solve(self, rows: Rows, inverses: Array, table: Array) -> Any:
        which = self._layout(rows)[2]
        return sum(inverses[which, j] * table[:, j, None] for j in range(len(self.times)))

    def start(self, rows: Rows, resid: Array) -> Array:
        return 0.8 * self.moments(rows, resid, 0).value

    def constrain(self, free: Array) -> Array:
        return free

    def report(self, params: Array, scale: float) -> dict[str, float]:
        labels = self.labels
        return {f"rho[{labels[s]},{labels[t]}]": rho for s, t, rho in zip(*self.pairs, params)}

    def boundary(self, rows: Rows, params: Array) -> str | None:
        values, vectors = np.linalg.eigh(self._matrix(params))
        if values[0] > _SINGULAR:
            return None
        tied = np.flatnonzero(np.abs(vectors[:, 0]) > 0.02)
        return (
            "The unstructured correlation is singular: the model fits the response at one of the "
            f"times {', '.join(self.labels[t] for t in tied)} exactly from those at the others. "
            "Use cov_struct='exchangeable' or 'ar1'."
        )

    def regularised(self) -> Self | None:
        """With few clusters at some times, the likelihood grows without bound as R nears singular.

        One imaginary cluster, with uncorrelated rows at all the times, bounds it.
        """
        if self.shrunk:
            return None
        regularised = copy.copy(self)
        regularised.shrunk = True
        return regularised

    def notes(self, params: Array) -> list[str]:
        return [
            "Maximum likelihood gave a singular correlation matrix, or none. This one is shrunk "
            "towards independence by one imaginary cluster with uncorrelated rows."
        ] * self.shrunk

    def caution(self, rows: Rows) -> str | None:
        counts, size = np.bincount(self._layout(rows)[0]), len(self.times)
        needed = _CLUSTERS_PER_TIME * size
        sparse_times = np.flatnonzero((counts > 0) & (counts < needed))
        if size < 3 or not len(sparse_times):
            return None
        return (
            f"An unstructured correlation over {size} times needs about {needed} "
            f"clusters at each, and time {self.labels[sparse_times[0]]} has "
            f"{counts[sparse_times[0]]}. Its noise is left out of the standard errors, which may "
            "be far too small. Use cov_struct='exchangeable' or 'ar1'."
        )

    def mapped(self, params: Array, function: Callable[[Array], Array]) -> Array:
        return self._repaired(function(params))

    def precision(self, rows: Rows, params: Array) -> Information:
        (slots, _, which), inverses = self._layout(rows), self._inverses(rows, params)[0]
        blocks = [
            inverses[which[members, None, None], slots[index][:, :, None], slots[index][:, None]]
            for members, index in rows.clusters.by_size
        ]
        return Information.from_blocks(rows.clusters, blocks)

    def deviance(self, rows: Rows, resid: Array) -> Deviance:
        table, which = self._table(rows, resid), self._layout(rows)[2]

        def at(params: Array) -> Array:
            inverses, logdets = self._inverses(rows, params)
            return np.stack([logdets[which], (table * self._solve(rows, inverses, table)).sum(1)])

        return at

    def total_deviance(self, rows: Rows, resid: Array) -> Deviance:
        """The imaginary cluster adds ``log|R| + tr R⁻¹``."""
        total = super().total_deviance(rows, resid)

        def shrunk(params: Array) -> Array:
            values = np.linalg.eigvalsh(self._matrix(params))
            return total(params) + np.array([np.sum(np.log(values) + 1 / values), 0])

        return shrunk if self.shrunk else total

    def derivatives(self, rows: Rows, resid: Array) -> Callable[[Array], tuple[Array, ...]]:
        """In closed form: there are too many parameters for differences."""
        table, which = self._table(rows, resid), self._layout(rows)[2]
        total, (s, t), size = self.total_deviance(rows, resid), self.pairs, len(self.times)
        pool = sparse.csr_matrix((rows.cluster_weights, (which, np.arange(len(which)))))

        def traces(left: Array, right: Array) -> Array:
            """The sum over patterns of ``tr(∂R left ∂R right)``, for all pairs of parameters."""
            full = np.tensordot(left, right, (0, 0))
            a, b = s[:, None], t[:, None]
            return full[a, s, b, t] + full[a, t, b, s] + full[b, s, a, t] + full[b, t, a, s]

        def at(free: Array) -> tuple[Array, ...]:
            inverses = self._inverses(rows, free)[0]
            solved = self._solve(rows, inverses, table)
            outer = np.stack([pool @ (solved * solved[:, [j]]) for j in range(size)], axis=1)
            counts = pool @ np.ones(len(which))
            pooled = inverses * counts[:, None, None]
            gradient = [2 * pooled.sum(0)[s, t], -2 * outer.sum(0)[s, t]]
            hessian = [-traces(pooled, inverses), 2 * traces(inverses, outer)]
            if self.shrunk and np.isfinite(inverses).all():
                whole = np.linalg.inv(self._matrix(free))[None]
                gradient[0] += 2 * (whole - whole @ whole)[0, s, t]
                hessian[0] += traces(whole, 2 * whole @ whole - whole)
            return total(free), np.stack(gradient, axis=1), np.stack(hessian, axis=2)

        return at

    def gradients(self, rows: Rows, resid: Array, free: Array) -> Array:
        inverses, (s, t) = self._inverses(rows, free)[0], self.pairs
        solved = self._solve(rows, inverses, self._table(rows, resid)).T
        logdet = inverses[:, s, t][self._layout(rows)[2]].T
        return 2 * np.stack([logdet, -solved[s] * solved[t]], axis=1)

    def moments(self, rows: Rows, resid: Array, ddof: float) -> MomentEstimate:
        table, seen = self._table(rows, resid), self._table(rows, np.ones(len(rows)))
        weights, (s, t) = rows.cluster_weights[:, None], self.pairs
        counts = seen.T @ (weights * seen)
        counts[counts == 0] = 1  # two times that never meet have only zeros to average
        covariance = table.T @ (weights * table) / np.maximum(counts - ddof, counts / 2)
        sd = np.sqrt(np.maximum(np.diag(covariance), 1e-100))
        rho = (covariance / np.outer(sd, sd))[s, t]
        unit = table / sd
        squares = (unit**2 - seen) / np.diag(counts)
        influence = (unit[:, s] * unit[:, t] - rho * seen[:, s] * seen[:, t]) / counts[s, t]
        influence -= rho * (squares[:, s] + squares[:, t]) / 2

        def slopes() -> Iterator[Array]:
            for a, b, value in zip(s, t, rho):
                change = np.zeros(table.shape)
                for own, other in ((a, b), (b, a)):
                    change[:, own] = unit[:, other] / counts[a, b]
                    change[:, own] -= value * unit[:, own] / counts[own, own]
                yield (change * weights / sd)[rows.clusters.codes, self._layout(rows)[0]]

        return MomentEstimate(self._repaired(rho), influence.T, slopes)

    def _repaired(self, params: Array) -> Array:
        """Pairwise estimates need not form a correlation matrix; shrink them until they do."""
        least = np.linalg.eigvalsh(self._matrix(params))[0]
        return params if least >= 0.01 else params * 0.99 / (1 - least)

    def blocks(self, rows: Rows, index: Array, params: Array) -> Array:
        slots = self._layout(rows)[0][index]
        return self._matrix(params)[slots[:, :, None], slots[:, None, :]]

    def conditional(
        self, rows: Rows, resid: Array, params: Array, given: Array
    ) -> tuple[Array, Array]:
        """One regression for each pattern of marked times."""
        slots, codes = self._layout(rows)[0], rows.clusters.codes
        marked, which = self._patterns(rows.clusters.sum(given * 2.0**slots))
        gain, variance = regression(self._matrix(params), marked)
        table = self._table(rows, resid)
        mean = sum(gain[which, j] * table[:, j, None] for j in range(len(self.times)))
        return np.asarray(mean)[codes, slots], variance[which[codes], slots]

    def sample(self, rows: Rows, params: Array, rng: np.random.Generator) -> Array:
        noise = rng.standard_normal((rows.clusters.n, len(self.times)))
        table = noise @ matrix_root(self._matrix(params))
        return table[rows.clusters.codes, self._layout(rows)[0]]

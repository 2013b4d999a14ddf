"""A correlation that decays with the time between two rows."""

import copy
from typing import Self

import numpy as np
from scipy import linalg, optimize, sparse

from ..._numeric import Array
from ..._rows import Rows
from ..information import Information
from ..structure import Deviance
from .correlation import Correlation, MomentEstimate, pair_correlation

_NEAREST = 1 - 1e-14  #: for two rows at almost the same time


class Autoregressive(Correlation):
    """``R = ρ^|s − t|``, with ρ the correlation over one typical gap between rows."""

    name = "ar1"
    needs, needs_order = "time", True
    gap = 1.0
    released_gap = 1e-7
    #: Only whole multiples of one gap give a negative ρ a meaning.
    regular = False

    def prepare(self, population: Rows) -> Self:
        prepared = copy.copy(self)
        gaps = np.diff(population.required("time"))[np.diff(population.clusters.codes) == 0]
        if len(gaps):
            steps = gaps / gaps.min()
            whole = np.allclose(steps, np.round(steps), rtol=0, atol=1e-6)
            prepared.regular = bool(whole and np.mean(steps < 1.5) > 0.25)
            prepared.gap = float(gaps.min() if prepared.regular else np.median(gaps))
        return prepared

    def _lags(self, rows: Rows) -> tuple[Array, Array, Array]:
        """The distinct gaps, which of them precedes each row, and the rows that have one."""
        if "lags" not in rows.cache:
            follows = np.ones(len(rows), dtype=bool)
            follows[rows.clusters.starts] = False
            gaps = self._steps(np.diff(rows.required("time"))[follows[1:]])
            lags, which = np.unique(gaps, return_inverse=True)
            codes = np.full(len(rows), len(lags))
            codes[follows] = which
            rows.cache["lags"] = lags, codes, follows
        return rows.cache["lags"]

    def _steps(self, gaps: Array) -> Array:
        return np.round(gaps / self.gap) if self.regular else gaps / self.gap

    def _neighbour(self, rows: Rows, params: Array) -> Array:
        """Each row's correlation with the one before; zero at the start of a cluster."""
        lags, codes, _ = self._lags(rows)
        return np.append(np.minimum(params[0] ** lags, _NEAREST), 0)[codes]

    def start(self, rows: Rows, resid: Array) -> Array:
        rho = np.clip(self.moments(rows, resid, 0).value, 0.1, 0.95)
        return np.arctanh(rho) if self.regular else -np.log(-np.log(rho))

    def constrain(self, free: Array) -> Array:
        # The bound on the rate of decay keeps ρ from underflowing.
        rho = np.tanh(free) if self.regular else np.exp(-1 / (np.exp(free) + 0.005))
        return self.highest * rho

    def off_boundary(self, free: Array) -> Array:
        return free if self.regular else np.where(free < -8, -3, free)

    def report(self, params: Array, scale: float) -> dict[str, float]:
        return {"rho": np.sign(params[0]) * abs(params[0]) ** (1 / self.gap)}

    def precision(self, rows: Rows, params: Array) -> Information:
        rho = self._neighbour(rows, params)
        diagonal = 1 / (1 - rho**2)
        band = -(rho * diagonal)[1:]
        diagonal[:-1] -= rho[1:] * band
        return Information(diagonal, sparse.diags([band, band], [-1, 1], format="csr"))

    def deviance(self, rows: Rows, resid: Array) -> Deviance:
        previous = np.roll(resid, 1)

        def at(params: Array) -> Array:
            rho = self._neighbour(rows, params)
            left = 1 - rho**2
            terms = np.log(left), (resid - rho * previous) ** 2 / left
            return np.stack([rows.clusters.sum(term) for term in terms])

        return at

    def moments(self, rows: Rows, resid: Array, ddof: float) -> MomentEstimate:
        """Match the mean product of neighbours to the mean of ``ρ^gap``."""
        lags, codes, follows = self._lags(rows)
        partners = np.roll(resid, 1) * follows + np.roll(resid * follows, -1)
        found = pair_correlation(rows, resid, partners, rows.clusters.sizes - 1, ddof, ddof)
        if not len(lags):
            return found
        target = found.value[0]
        shares = np.bincount(codes, rows.row_weights)[:-1]
        shares = shares / shares.sum()

        def excess(rho: float) -> float:
            return float(shares @ rho**lags - target)

        low = -0.99 if self.regular and target < 0 else 0.0
        if not excess(low) < 0 < excess(0.9999):
            return found.scaled(np.array([0.9999 if excess(low) < 0 else low]), np.zeros((1, 1)))
        rho = optimize.brentq(excess, low, 0.9999, xtol=1e-14)
        slope = shares @ (lags * rho ** (lags - 1))
        return found.scaled(np.array([rho]), np.array([[1 / slope]]))

    def blocks(self, rows: Rows, index: Array, params: Array) -> Array:
        times = rows.required("time")[index]
        return params[0] ** self._steps(np.abs(times[:, :, None] - times[:, None, :]))

    def conditional(
        self, rows: Rows, resid: Array, params: Array, given: Array
    ) -> tuple[Array, Array]:
        """Only the nearest marked row on each side matters."""
        time, codes, places = rows.required("time"), rows.clusters.codes, np.arange(len(rows))
        before = np.maximum.accumulate(np.where(given, places, 0))
        after = np.minimum.accumulate(np.where(given, places, places[-1])[::-1])[::-1]

        def correlation(other: Array) -> Array:
            linked = given[other] & (codes[other] == codes) & ~given
            rho = params[0] ** self._steps(np.abs(time[other] - time))
            return np.where(linked, np.minimum(rho, _NEAREST), 0)

        a, b = correlation(before), correlation(after)
        both = 1 - (a * b) ** 2
        mean = a * (1 - b**2) * resid[before] + b * (1 - a**2) * resid[after]
        return mean / both, (1 - a**2) * (1 - b**2) / both

    def sample(self, rows: Rows, params: Array, rng: np.random.Generator) -> Array:
        rho = self._neighbour(rows, params)
        recursion = np.stack([np.ones(len(rows)), -np.roll(rho, -1)])
        shocks = np.sqrt(1 - rho**2) * rng.standard_normal(len(rows))
        return linalg.solve_banded((1, 0), recursion, shocks)

"""Automatic weights, under which the rows that have the ``at`` values look like everyone."""

from dataclasses import dataclass

import numpy as np

from .._errors import InputError
from .._fitting.leverage import SERIES
from .._numeric import Array, shortest
from .._rows import Rows
from .._smoothing.grid import interpolation

_LEAST_ROWS = 40


@dataclass(frozen=True, eq=False)
class Target:
    """One variable of ``at``, with categories as their codes."""

    name: str
    column: Array  #: its observed value in each row
    value: float
    exact: bool  #: whether only rows with this very value count
    period: float | None = None


def nearness(targets: list[Target], usable: Array, rows: Rows) -> tuple[Array, list[Array]]:
    """Each row's kernel weight, and its scaled distance in each variable that is not exact.

    Among m clusters, the window in each of d such variables reaches ``2 sd · m^(−1/(d + 2))``.
    That is narrow enough for the bias to vanish faster than the noise.
    """
    for target in targets:
        usable = usable & (target.column == target.value) if target.exact else usable
    if not usable.any():
        names = ", ".join(repr(target.name) for target in targets if target.exact) or "by"
        raise InputError(
            f"No row with a response has these values of {names}, so the data cannot correct the "
            "model there. Ask for fewer at once, or use summary_functional, which trusts the model."
        )
    local, weights, distances = [t for t in targets if not t.exact], usable * 1.0, []
    count = np.count_nonzero(rows.groups.sum(usable))
    for target in local:
        distance = shortest(target.column - target.value, target.period)
        values = distance[usable]
        distinct = np.sort(np.abs(np.unique(values)))
        # A local line needs two values.
        reach = max(2 * values.std() * count ** (-1 / (len(local) + 2)), 1.3 * distinct[:2].max())
        distances.append(distance / (reach or 1.0))
    if local:
        farthest = np.abs(distances).max(0)[usable]
        enough = min(_LEAST_ROWS, len(farthest)) - 1
        widening = max(1.3 * np.partition(farthest, enough)[enough], 1)
        distances = [distance / widening for distance in distances]
        weights *= np.prod(np.maximum(1 - np.square(distances), 0), axis=0)
    return weights, distances


def covariates(rows: Rows, near: Array) -> Array:
    """The formula's columns that vary, with a broken line for each curve: ``(columns, rows)``.

    A surface has one for each of its variables, and their product.
    """
    count = np.count_nonzero(rows.groups.sum(near))
    levels, columns = np.linspace(0, 1, 2 + int(count ** (1 / 3) / 1.5)), [*rows.exog]
    surfaces = [(z - z.mean(1, keepdims=True), by) for z, by in zip(rows.z, rows.by) if z.ndim > 1]
    columns += [a * b * (1 if by is None else by) for (a, b), by in surfaces]
    variables = [(x, by) for z, by in zip(rows.z, rows.by) for x in np.atleast_2d(z)]
    for z, by in variables:
        inside = z[near if by is None else near & (by != 0)]
        knots = np.unique(np.quantile(inside, levels, method="nearest")) if len(inside) else inside
        hats = interpolation(knots, z).T.toarray() if len(knots) > 1 else [np.ones(len(z)), z]
        columns += [hat if by is None else hat * by for hat in hats]
    columns += [] if rows.offset is None else [rows.offset]
    varying = [column for column in columns if np.ptp(column) > 1e-12 * np.abs(column).max()]
    return np.reshape(varying, (len(varying), len(rows)))


class Balance:
    """Regress a residual ``e`` on covariates ``x`` with weights ``v``, and average the fit ``h``.

    That average is ``Σ aᵢeᵢ``, with ``aᵢ = vᵢxᵢᵀ(Σ v x xᵀ)⁻¹ Σ w x``: of all weights under which
    x has the population's mean, those of least ``Σ a²/v``. The population has the weights ``w``,
    and is at distance zero in the ``local`` columns.
    """

    def __init__(self, rows: Rows, w: Array, v: Array, columns: Array, local: list[Array]) -> None:
        self._rows, self._v = rows, v / v.sum()
        centred = columns - (columns @ w)[:, None]
        centred /= np.sqrt(centred**2 @ w)[:, None]
        self._x, self._shared = np.vstack([np.ones(len(w)), centred, *local]), 1 + len(columns)
        # About the weighted means, a direction that the rows lack cannot disturb the total weight.
        means = self._x[1:] @ self._v
        self._x[1:] -= means[:, None]
        self._target = np.append(1, -means)
        self._bread = np.linalg.pinv(self._x * self._v @ self._x.T, 1e-10, hermitian=True)
        self.weights = self._v * (self._target @ self._bread @ self._x)
        #: The largest difference left between the means, in standard deviations.
        self.imbalance = float(np.abs(self._x @ self.weights - self._target).max())

    def split(self, residual: Array) -> tuple[Array, Array]:
        """``h`` in each row at the ``at`` values, and what the regression leaves of ``e``."""
        coef, shared = self._bread @ (self._x @ (self._v * residual)), self._shared
        at = coef[:shared] @ self._x[:shared] + coef[shared:] @ self._target[shared:]
        return at, residual - coef @ self._x

    def leverage_shift(self, left: Array) -> Array:
        """What ``(I − Hᵢᵢ)^(−1/2)`` adds to the residuals ``left``, and so takes from ``h``."""
        clusters, units = self._rows.clusters, self._rows.independent
        shift, term = np.zeros(len(left)), left
        for coefficient in SERIES:
            moves = self._bread @ units.sum(clusters.sum(self._x * (self._v * term)))
            term = np.einsum("kr,kr->r", clusters.expand(moves[:, units.codes]), self._x)
            shift += coefficient * term
        return shift

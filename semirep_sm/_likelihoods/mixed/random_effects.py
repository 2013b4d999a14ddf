"""Normal random effects at one level or two, as the covariance of a Gaussian response."""

import copy
import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from ..._errors import InputError
from ..._numeric import Array, differences, jacobian
from ..._rows import Rows
from ..information import Information
from ..structure import NO_ERROR_LEFT, Deviance, Structure
from .least_squares import Reduction, Solution
from .levels import Level, nesting
from .serial import SerialErrors

_STEP = 1e-4


class RandomEffects(Structure):
    """``R = E + Σ ZΛΛᵀZᵀ`` over the levels, where E is the identity or, if ``serial``, AR(1).

    ``names`` are the columns of ``rows.re_exog``, the outer level's first. ``blocks`` gives each
    level's label, and the sizes of its independent sets of effects. The parameters are the
    entries of each Λ, and then E's.
    """

    shapes_variance = True
    #: Whether the errors are independent and of one variance, as an intraclass correlation needs.
    plain_errors = True

    def __init__(
        self,
        names: tuple[str, ...],
        blocks: dict[str, tuple[int, ...]] | None = None,
        serial: bool = False,
    ) -> None:
        self.levels, first = [], 0
        for label, sizes in (blocks or {"cluster": (len(names),)}).items():
            self.levels.append(Level(label, names[first : first + sum(sizes)], sizes, first))
            first += sum(sizes)
        self.nested = len(self.levels) > 1
        self.n_entries = sum(level.n_params for level in self.levels)
        self.serial = SerialErrors() if serial else None
        self.name = "nested " * self.nested + "random effects" + ", ar1" * serial

    def prepare(self, population: Rows) -> Self:
        if self.nested and nesting(population)[1].largest == 1:
            outer, inner = (level.label for level in self.levels)
            raise InputError(
                f"No {outer} has more than one {inner}, so their random effects cannot be told "
                "apart. Keep one of the two levels."
            )
        prepared = copy.copy(self)
        prepared.levels = [level.prepare(population) for level in self.levels]
        prepared.serial = self.serial and self.serial.prepare(self._series(population))
        prepared.plain_errors = self.serial is None and population.scale_exog is None
        return prepared

    def by_level(self, params: Array) -> Iterator[tuple[Level, Array]]:
        """Each level with its own parameters, outermost first."""
        first = 0
        for level in self.levels:
            yield level, params[first : first + level.n_params]
            first += level.n_params

    def start(self, rows: Rows, resid: Array) -> Array:
        entries = np.concatenate([level.start() for level in self.levels])
        reduction = self._reduction(rows, None)
        coordinates, beyond = reduction.project(resid)
        spare = len(rows) - np.count_nonzero(np.diagonal(reduction.triangle))
        if spare and beyond.sum() > 0:
            # With little noise the entries are far above 1.
            entries *= max(np.sqrt(np.mean(resid**2) * spare / beyond.sum()) / 2, 1)
        if self.serial is None:
            return entries
        if spare and beyond.sum() > 0:
            resid = resid - (reduction.units.expand(coordinates) * reduction.basis).sum(0)
        return np.append(entries, self.serial.start(self._series(rows), resid))

    def constrain(self, free: Array) -> Array:
        if self.serial is None:
            return free
        return np.append(free[:-1], self.serial.constrain(free[-1:]))

    def boundary(self, rows: Rows, params: Array) -> str | None:
        """If the terms can fit all that the effects leave, a small error variance runs to zero."""
        if np.max(self.variance(rows, params)) > 1e6:
            spare = len(rows) - np.count_nonzero(np.diagonal(self._reduction(rows, None).triangle))
            if spare <= len(rows.exog) + 2 * len(rows.z):
                return NO_ERROR_LEFT
        return super().boundary(rows, params)

    def off_boundary(self, free: Array) -> Array:
        parts = [
            own + 0.1 * level.start() if level.is_singular(own) else own
            for level, own in self.by_level(free)
        ]
        return np.concatenate([*parts, free[self.n_entries :]])

    def report(self, params: Array, scale: float) -> dict[str, float]:
        report: dict[str, float] = {}
        for level, own in self.by_level(params):
            report |= level.report(own, scale, labelled=self.nested)
        return report | (self.serial.report(params[-1:], scale) if self.serial else {})

    def notes(self, params: Array) -> list[str]:
        return self.remarks(params, 1.0 if self.plain_errors else None)

    def remarks(self, params: Array, noise: float | None, scale: str = "") -> list[str]:
        """Variances at zero; and intraclass correlations, given the variance of the ``noise``."""
        notes = [
            f"The estimated random-effect {'variance' if level.dimension == 1 else 'covariance'}"
            f"{f' of {level.label}' * self.nested} is "
            f"{'zero' if level.dimension == 1 else 'singular'}; the fit is that of the simpler "
            "model."
            for level, own in self.by_level(params)
            if level.is_singular(own)
        ]
        if noise is None or not all(level.intercept_only for level in self.levels):
            return notes
        shared = np.cumsum(params[: self.n_entries] ** 2)
        parts = (
            f"{variance / (shared[-1] + noise):.3f} for two rows of one {level.label}"
            for level, variance in zip(self.levels, shared)
        )
        return [f"Intraclass correlation{scale}: {'; '.join(parts)}.", *notes]

    def spread(self, rows: Rows, params: Array) -> Array | float:
        """The variance that the effects add to each row's predictor."""
        return sum(level.spread(rows, own) for level, own in self.by_level(params))

    def variance(self, rows: Rows, params: Array) -> Array | float:
        return 1 + self.spread(rows, params)

    def _series(self, rows: Rows) -> Rows:
        """The rows with the innermost groups, within which errors are serial, as clusters."""
        if not self.nested:
            return rows
        if "series" not in rows.cache:
            rows.cache["series"] = rows.regrouped(nesting(rows)[0])
        return rows.cache["series"]

    def _columns(self, rows: Rows) -> Array:
        return np.concatenate([level.columns(rows) for level in reversed(self.levels)])

    def _whiten(self, rows: Rows, rho: float | None, values: Array) -> Array:
        if self.serial is None or rho is None:
            return values
        return self.serial.whiten(self._series(rows), np.array([rho]), values)

    def _rho(self, params: Array) -> float | None:
        return None if self.serial is None else float(params[-1])

    def _reduction(self, rows: Rows, rho: float | None) -> Reduction:
        if rho is None and "reduction" in rows.cache:
            return rows.cache["reduction"]
        columns = self._whiten(rows, rho, self._columns(rows))
        reduction = Reduction.of(self.levels[-1].groups(rows), columns)
        if rho is None:
            rows.cache["reduction"] = reduction
        return reduction

    def _solve(self, rows: Rows, params: Array, reduction: Reduction, resid: Array) -> Solution:
        """``resid`` is in the coordinates of the reduction."""
        factors = [level.factor(own) for level, own in self.by_level(params)][::-1]
        return Solution(reduction, factors, resid, nesting(rows)[1] if self.nested else None)

    def precision(self, rows: Rows, params: Array) -> Information:
        reduction = self._reduction(rows, self._rho(params))
        parts = self._solve(
            rows, params, reduction, np.zeros_like(reduction.triangle[0])
        ).low_rank()
        base = Information(np.ones(len(rows)))
        if self.serial is not None:
            series = self._series(rows)
            base = self.serial.precision(series, params[-1:])
            parts = [self.serial.whiten_transposed(series, params[-1:], part) for part in parts]
        if not self.nested:
            return replace(base, loadings=parts[0], clusters=rows.clusters)
        spread = [level.groups(rows).spread(part) for level, part in zip(self.levels, parts)]
        return replace(base, factors=sparse.vstack(spread, "csr"))

    def deviance(self, rows: Rows, resid: Array) -> Deviance:
        @functools.lru_cache(3)
        def reduced(rho: float | None) -> tuple[Reduction, Array, Array, Array]:
            reduction, logdet = self._reduction(rows, rho), np.zeros(1)
            if self.serial is not None:
                logdet = rows.clusters.sum(self.serial.logdet(self._series(rows), np.array([rho])))
            return reduction, *reduction.project(self._whiten(rows, rho, resid)), logdet

        def at(params: Array) -> Array:
            reduction, coordinates, beyond, logdet = reduced(self._rho(params))
            deviance = self._solve(rows, params, reduction, coordinates).deviance(beyond)
            deviance[0] += logdet
            return deviance

        return at

    def _directions(self, free: Array) -> Array:
        """Steps of a fixed size would be lost in rounding once Λ is large."""
        if not np.abs(free[: self.n_entries]).max() > 3:
            return np.eye(len(free))
        own = [level.directions(entries) for level, entries in self.by_level(free)]
        return block_diag(*own, np.eye(len(free) - self.n_entries))

    def step_length(self, free: Array, step: Array) -> float:
        return float(np.abs(np.linalg.solve(self._directions(free), step)).max())

    def derivatives(self, rows: Rows, resid: Array) -> Callable[[Array], tuple[Array, ...]]:
        total = self.total_deviance(rows, resid)

        def at(free: Array) -> tuple[Array, ...]:
            directions = self._directions(free)
            value, gradient, hessian = differences(
                lambda move: total(self.constrain(free + directions @ move)),
                np.full(len(free), _STEP),
            )
            back = np.linalg.inv(directions).T
            return value, back @ gradient, np.tensordot(back, back @ hessian, 1)

        return at

    def gradients(self, rows: Rows, resid: Array, free: Array) -> Array:
        deviance, directions = self.deviance(rows, resid), self._directions(free)
        slopes = jacobian(
            lambda move: deviance(self.constrain(free + directions @ move)), 0 * free, _STEP
        )
        return (slopes @ np.linalg.inv(directions)).T.reshape(len(free), 2, rows.clusters.n)

    def error_slopes(self, rows: Rows, resid: Array, params: Array) -> Array | None:
        if self.serial is not None:
            return None
        precision = self.precision(rows, params)
        low = precision.low_rank
        diagonal = 1 - np.bincount(low.indices, low.data**2, len(rows))
        return 2 * np.stack([diagonal, -((precision @ resid) ** 2)])

    def named(self, params: Array, standard: list[Array]) -> dict[str, Array]:
        """The effects on the user's columns, from each level's standard normal ones.

        With two levels the names end in `` | label``, and each has a value for each of its groups.
        """
        return {
            name + f" | {level.label}" * self.nested: effect
            for (level, own), values in zip(self.by_level(params), standard)
            for name, effect in level.original_scale(own, values).items()
        }

    def predict(self, rows: Rows, resid: Array, params: Array) -> dict[str, Array]:
        """Best linear unbiased predictions."""
        reduction = self._reduction(rows, self._rho(params))
        coordinates = reduction.project(self._whiten(rows, self._rho(params), resid))[0]
        modes = self._solve(rows, params, reduction, coordinates).modes()
        return self.named(params, modes)

    def conditional(
        self, rows: Rows, resid: Array, params: Array, given: Array
    ) -> tuple[Array, Array]:
        """Through the posterior of the effects; given those, the errors are as E has them."""
        values = np.vstack([self._columns(rows), resid]) * given
        loadings = [level.loadings(rows, own) for level, own in self.by_level(params)]
        mean, variance = np.zeros(len(rows)), np.ones(len(rows))
        if self.serial is not None and given.any():
            serial, series, rho = self.serial, self._series(rows), params[-1:]
            values[:, given] = serial.whiten(series.where(given)[0], rho, values[:, given])
            mean, variance = serial.conditional(series, resid, rho, given)
            for column in (column for own in loadings for column in own):
                column -= serial.conditional(series, column * given, rho, given)[0]
        reduction = Reduction.of(self.levels[-1].groups(rows), values[:-1])
        solution = self._solve(rows, params, reduction, reduction.project(values[-1])[0])
        shift, spread = solution.moments(loadings, rows.clusters)
        return mean + shift, variance + spread

    def blocks(self, rows: Rows, index: Array, params: Array) -> Array:
        total = np.eye(index.shape[1])
        if self.serial is not None:
            total = self.serial.blocks(rows, index, params[-1:])
        for level, own in reversed(list(self.by_level(params))):
            loadings = level.loadings(rows, own)[:, index]
            total = total + np.einsum("aij,aik->ijk", loadings, loadings)
            if level.first:
                codes = level.groups(rows).codes[index]
                total *= codes[:, :, None] == codes[:, None, :]
        return total

    def draw(self, rows: Rows, params: Array, rng: np.random.Generator) -> Array:
        """What newly drawn effects add to each row's predictor."""
        total = np.zeros(len(rows))
        for level, own in self.by_level(params):
            groups = level.groups(rows)
            standard = rng.standard_normal((level.dimension, groups.n))
            total += (level.loadings(rows, own) * groups.expand(standard)).sum(0)
        return total

    def sample(self, rows: Rows, params: Array, rng: np.random.Generator) -> Array:
        effects = self.draw(rows, params, rng)
        if self.serial is None:
            return effects + rng.standard_normal(len(rows))
        return effects + self.serial.sample(self._series(rows), params[-1:], rng)

"""``E g(Y)`` given other responses of the cluster, and its derivatives in the fit."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._fitting.fit import Fit
from .._functionals.averaging import Moment
from .._functionals.differences import STEP
from .._functionals.domain import check_means
from .._likelihoods.distributions import Distribution
from .._numeric import Array
from .._rows import Rows

#: The most values to keep for the sake of other subgroups, thresholds and scenarios.
_KEPT_VALUES = 2_000_000


@dataclass(frozen=True, eq=False)
class Direction:
    """A small move of the predictors and of ``aux``."""

    eta: Array | float
    aux: Array | float
    size: float


class Perturbations:
    """The moves whose differences give the gradient of a function that couples a cluster's rows.

    One move shifts the j-th row of every cluster. If clusters are larger than the coefficients
    are many, each move shifts a coefficient instead.
    """

    def __init__(self, fit: Fit, population: Rows) -> None:
        self.fit, self.rows = fit, population
        self.matrix = fit.basis.matrix(population)
        self.eta = self.matrix.eta(fit.coef)
        check_means(fit, self.eta)
        clusters = population.clusters
        self._by_position = clusters.largest <= len(fit.coef)
        self._position = clusters.places
        self._n_eta = min(clusters.largest, len(fit.coef))
        self.count = self._n_eta + len(fit.aux) + 1

    def __iter__(self) -> Iterator[Direction]:
        """For the predictors, then for ``aux``, then along the leverage correction."""
        fit, step = self.fit, STEP * self.fit.eta_unit
        for j in range(self._n_eta):
            unit = (
                self._position == j
                if self._by_position
                else self.matrix @ np.eye(1, len(fit.coef), j)[0]
            )
            yield Direction(step * unit, 0.0, step)
        for move in np.diag(STEP * np.maximum(np.abs(fit.aux), 1)):
            yield Direction(0.0, move, move.sum())
        yield Direction(1e-4 * self._leverage_move, 0.0, 1e-4)

    @cached_property
    def _leverage_move(self) -> Array | float:
        correction = self.fit.leverage_correction
        if correction is None:
            return 0.0
        fitted = np.flatnonzero(self.rows.clusters.sum(~np.isnan(self.rows.y)))
        return self.matrix.within_clusters(
            fitted[correction.clusters], correction.moves, correction.which
        )

    def gradient(self, slopes: Array) -> Array:
        """Of the sum over all rows, from the ``(moves, rows)`` slopes."""
        clusters, in_eta = self.rows.clusters, slopes[: self._n_eta]
        in_aux = slopes[self._n_eta : -1].sum(1)
        if not self._by_position:
            return np.append(in_eta.sum(1), in_aux)
        by_row = clusters.sum(in_eta)[self._position, clusters.codes]
        return np.append(self.matrix.collect(by_row), in_aux)


class ConditionalMean:
    """``Q = E[g(Y) | the known responses]`` in each row of the population, at ``η + shift``."""

    def __init__(self, moves: Perturbations, known: Array, shift: Array | float) -> None:
        self.moves, self._known, self._eta = moves, known, moves.eta + shift
        self._found: dict[tuple[str, Hashable], Array] = {}
        self._room = _KEPT_VALUES // (len(known) * moves.count)

    def _law(self, eta: Array, aux: Array) -> Distribution:
        likelihood, rows = self.moves.fit.likelihood, self.moves.rows
        with np.errstate(invalid="ignore"):  # a move may cross the edge of a singular covariance
            law = likelihood.conditional_law(rows, eta, aux, self._known)
        return likelihood.marginal(rows, eta, aux) if law is None else law

    def _moved_laws(self) -> Iterator[tuple[Distribution, float]]:
        aux = self.moves.fit.aux
        return ((self._law(self._eta + m.eta, aux + m.aux), m.size) for m in self.moves)

    @cached_property
    def _kept_laws(self) -> list[tuple[Distribution, float]]:
        return list(self._moved_laws())

    @cached_property
    def law(self) -> Distribution:
        return self._law(self._eta, self.moves.fit.aux)

    def _keep(self, kind: str, moment: Moment, values: Array) -> Array:
        if moment.key is not None and len(self._found) < 2 * max(self._room, 1):
            self._found[kind, moment.key] = values
        return values

    def values(self, moment: Moment) -> Array:
        if ("values", moment.key) in self._found:
            return self._found["values", moment.key]
        values = moment.on(self.moves.rows).of_law(self.law)
        return self._keep("values", moment, np.where(self._known, 0, values))

    def slopes(self, moment: Moment) -> Array:
        """Forward differences, ``(moves, rows)``."""
        if ("slopes", moment.key) in self._found:
            return self._found["slopes", moment.key]
        here, of_law = self.values(moment), moment.on(self.moves.rows).of_law
        laws = self._kept_laws if self._room > 10 else self._moved_laws()
        slopes = np.array([(of_law(law) - here) / size for law, size in laws])
        return self._keep("slopes", moment, np.where(self._known, 0, slopes))

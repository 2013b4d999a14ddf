"""``E g(Y)`` given other responses of the cluster, and its derivatives in the fit."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from typing import Any

import numpy as np

from .._fitting.fit import Fit
from .._functionals.averaging import Moment
from .._functionals.differences import STEP
from .._functionals.domain import check_means
from .._likelihoods.distributions import Distribution, Normal
from .._numeric import Array
from .._rows import Rows

#: The most values to keep for the sake of other subgroups, thresholds and scenarios: 200 MB.
_KEPT_VALUES = 25_000_000
#: The most rows of a law that is kept, and the arrays that a mixture over quadrature nodes holds.
_SMALL, _LAW_ARRAYS = 20_000, 20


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
        self._room = _KEPT_VALUES

    def has_room(self, values: int) -> bool:
        """Whether so many more values may be kept; an estimator's steps share one store."""
        fits = values <= self._room
        self._room -= values * fits
        return fits

    def directions(self, in_eta: bool) -> Iterator[Direction]:
        """For the predictors if ``in_eta``, then for ``aux``, then the leverage correction."""
        fit, step = self.fit, STEP * self.fit.eta_unit
        for j in range(self._n_eta * in_eta):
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

    def gradient(self, slopes: Iterable[Array]) -> Array:
        """Of the sum over rows in the coefficients, from the slopes along the predictors' moves."""
        if not self._by_position:
            return np.array([row.sum() for row in islice(slopes, self._n_eta)])
        clusters = self.rows.clusters
        totals = np.array([clusters.sum(row) for row in islice(slopes, self._n_eta)])
        return self.matrix.collect(totals[self._position, clusters.codes])


class ConditionalMean:
    """``Q = E[g(Y) | the known responses]`` in each row of the population, at ``η + shift``.

    Derivatives are forward differences. A normal law needs only one of them for all the
    coefficients, since its mean is linear in the predictors.
    """

    def __init__(self, moves: Perturbations, known: Array, shift: Array | float) -> None:
        self.moves, self._known, self._shift = moves, known, shift
        self._kept: dict[Hashable, Any] = {}

    def _keep(self, key: Hashable, rows: int, make: Callable[[], Any]) -> Any:
        """What ``make`` gives; kept, if there is room for so many arrays of rows."""
        if key in self._kept:
            return self._kept[key]
        made = make()
        if key is not None and self.moves.has_room(rows * len(self._known)):
            self._kept[key] = made
        return made

    def _law(self, move: Direction | None = None) -> Distribution:
        fit, rows, eta = self.moves.fit, self.moves.rows, self.moves.eta + self._shift
        eta, aux = (eta, fit.aux) if move is None else (eta + move.eta, fit.aux + move.aux)
        with np.errstate(invalid="ignore"):  # a move may cross the edge of a singular covariance
            law = fit.likelihood.conditional_law(rows, eta, aux, self._known)
        return fit.likelihood.marginal(rows, eta, aux) if law is None else law

    def _kept_law(self, number: int, move: Direction | None) -> Distribution:
        """Laws serve every threshold, but only small ones are worth their room."""
        key = ("law", number) if len(self._known) <= _SMALL else None
        return self._keep(key, _LAW_ARRAYS, partial(self._law, move))

    def _of(self, moment: Moment, law: Distribution) -> Array:
        return np.where(self._known, 0, moment.on(self.moves.rows).of_law(law))

    def values(self, moment: Moment) -> Array:
        key = moment.key and ("values", moment.key)
        return self._keep(key, 1, lambda: self._of(moment, self._kept_law(-1, None)))

    def _slopes(self, moment: Moment, is_normal: bool) -> Iterator[Array]:
        """For a normal law, in each row's own mean; and along the moves that are needed."""
        here = self.values(moment)

        def in_mean() -> Array:
            law, step = self._kept_law(-1, None), STEP * self.moves.fit.eta_unit
            return (self._of(moment, Normal(law.mean() + step, law.var())) - here) / step

        def along(number: int, move: Direction) -> Array:
            return (self._of(moment, self._kept_law(number, move)) - here) / move.size

        if is_normal:
            yield self._keep(moment.key and ("mean", moment.key), 1, in_mean)
        for number, move in enumerate(self.moves.directions(not is_normal)):
            yield self._keep(moment.key and (number, moment.key), 1, partial(along, number, move))

    def derivatives(self, moment: Moment, weights: Array) -> tuple[Array, Array]:
        """The gradient of ``Σ weights · Q``; and each row's move under the leverage correction."""
        moves, fit = self.moves, self.moves.fit
        through = self._keep(
            "through", 2, lambda: fit.likelihood.through_given(moves.rows, fit.aux, self._known)
        )
        slopes = self._slopes(moment, through is not None)
        if through is None:
            in_coef = moves.gradient(row * weights for row in slopes)
        else:
            own = next(slopes) * weights
            in_coef = moves.matrix.collect(own - through(own))
        in_aux = [row @ weights for row in islice(slopes, len(fit.aux))]
        return np.append(in_coef, in_aux), next(slopes)

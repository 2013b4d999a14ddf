"""Whether missing a visit depends on the subject's response at the one before."""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from .._design.design import Design
from .._design.subjects import still_in
from .._errors import SemirepError
from .._inference.inference import Inference
from .._numeric import Array

#: Of the whole test. Half goes to the pooled score, and the factors share the rest.
LEVEL = 0.01
#: Visits are compared within at most this many periods.
_MOST_PERIODS = 30
#: A score test within a level needs this many visits missed, and as many kept.
_LEAST_EVENTS = 5


@dataclass(frozen=True)
class Dependence:
    """P-values: pooled, and within the levels of each factor, by its name."""

    pooled: float
    within: dict[str, float]

    @property
    def is_found(self) -> bool:
        if not self.within:
            return self.pooled < LEVEL
        return min(self.pooled, len(self.within) * min(self.within.values())) < LEVEL / 2

    @property
    def only_within(self) -> str | None:
        """The factor whose levels show what the pooled test does not."""
        hidden = self.within and self.pooled >= LEVEL / 2
        return min(self.within, key=self.within.__getitem__) if hidden else None


class Attendance:
    """Each observed visit after which another was due, and whether that one was missed.

    With irregular visits and no row for a missed one, the event is that the series ends.

    Attributes
    ----------
    visits : ndarray
        Their places in the design's history. The other arrays run over these.
    rows : ndarray
        The row of the population that each is counted with.
    missed, left, absent : ndarray of bool
        Whether the next visit was missed; whether all later ones were; and whether it was missed
        by a subject who lacks a row for some visit.
    """

    def __init__(self, design: Design, inference: Inference, in_fit: Array) -> None:
        """``in_fit`` marks the rows of the population that were fitted."""
        assert design.history is not None
        self._history = history = design.history
        self._in_fit = in_fit
        self._population, self._inference = design.population, inference
        series, seen = history.subjects, history.seen(design.population.y)
        has_row = series.places < series.expand(series.sizes) - 1
        next_seen, due = np.roll(seen, -1) & has_row, has_row & (np.roll(history.host, -1) >= 0)
        self.only_ends = history.schedule is None and bool(seen.all())
        if self.only_ends:
            due, edges = history.inside, np.linspace(0, 1, _MOST_PERIODS + 1)[1:-1]
            periods = np.searchsorted(np.quantile(history.time, edges), history.time)
        elif history.schedule is None or not len(history.wanted):
            periods = series.places
        else:
            # Visits off the schedule are neither due nor missed.
            periods = np.searchsorted(history.schedule, history.time, "right")
            next_seen &= np.roll(periods, -1) <= periods + 1
            due = history.time < history.wanted[-1]
        self.visits = visits = np.flatnonzero(seen & due)
        self.missed = ~next_seen[visits]
        self.left = ~(np.roll(still_in(series, seen), -1) & has_row)[visits]
        has_rows = series.sum(np.isin(history.time, history.wanted) & (seen | ~history.incomplete))
        self.absent = self.missed & series.expand(has_rows < len(history.wanted))[visits]
        last_row = series.expand(np.cumsum(series.sum(history.inside)).astype(int) - 1)
        self.rows = np.where(history.host < 0, last_row, history.host)[visits]
        width = max((periods.max() + 1) / _MOST_PERIODS, 1)
        self._periods = (periods[visits] / width).astype(int)

    @cached_property
    def fitted(self) -> tuple[Array, Array]:
        """The fitted mean at each visit, and the residual.

        A visit that is not in the fit has a mean of zero, and so its raw response as residual.
        """
        fit, history, population = self._inference.fit, self._history, self._population
        try:
            means = fit.likelihood.marginal(fit.rows, fit.eta, fit.aux).mean()
        except SemirepError:
            means = np.zeros(len(fit.rows))
        mean, y = np.zeros((2, len(history.time)))
        inside, in_fit = np.flatnonzero(history.inside), self._in_fit
        if not history.inside.all():
            y = history.responses.copy()
        y[inside], mean[inside[in_fit]] = population.y * in_fit, means
        return mean[self.visits], (y - mean)[self.visits]

    def at_next_visit(self, columns: Array, over: Array) -> Array:
        """From ``(k, rows)`` values over the history's visits that ``over`` marks."""
        following = np.cumsum(over)[self.visits]
        return columns[:, np.minimum(following, columns.shape[1] - 1)]

    def on_last_response(
        self, event: Array, factors: dict[str, Array], covariates: Array | None = None
    ) -> Dependence:
        """Test whether the residual predicts the event, given the period and the covariates.

        Missingness that depends on the outcome model's covariates, in whatever way, is unrelated
        to the residual. ``factors`` number the levels in each row of the population.
        """
        if not event.any():
            return Dependence(1.0, {})
        mean, resid = self.fitted
        given = np.vstack([mean, *([] if covariates is None else covariates)])
        levels = {name: codes[self.rows] for name, codes in factors.items()}
        within = {name: self.pvalue(event, resid, given, codes) for name, codes in levels.items()}
        return Dependence(self.pvalue(event, resid, given), within)

    def before_a_return(self, factors: dict[str, Array]) -> Dependence:
        """`on_last_response` for missing the next visit, among those who do not leave."""
        stayed = copy.copy(self)
        for name in ("visits", "rows", "missed", "_periods"):
            setattr(stayed, name, getattr(self, name)[~self.left])
        vars(stayed).pop("fitted", None)
        return stayed.on_last_response(stayed.missed, factors)

    def pvalue(
        self, event: Array, x: Array, given: Array | None = None, levels: Array | None = None
    ) -> float:
        """Of the score test that ``x`` has no slope, in any level, in a regression of the event.

        The regression has an intercept for each period and level, and the columns ``given``. The
        scores' covariance is that of the sampling design.
        """
        levels = np.zeros(len(x), dtype=int) if levels is None else levels
        counts = np.array([np.bincount(levels, event), np.bincount(levels, ~event)])
        tested = np.flatnonzero(counts.min(0) >= _LEAST_EVENTS)
        population, sampling = self._population, self._inference.sampling
        if not 0 < len(tested) <= sampling.df:
            return 1.0
        weights, cells = population.row_weights[self.rows], levels * _MOST_PERIODS + self._periods
        inside = self._history.inside[self.visits]
        cells = 2 * cells + inside
        # A period in which everyone stays, or nobody does, says nothing of a slope.
        weights = weights * (np.bincount(cells, event) * np.bincount(cells, ~event) > 0)[cells]
        root = np.sqrt(weights)
        totals = np.maximum(np.bincount(cells, weights), 1e-300)

        def centred(column: Array) -> Array:
            return (column - (np.bincount(cells, weights * column) / totals)[cells]) * root

        left = before = np.vstack([centred(event), centred(x) * (levels == tested[:, None])])
        if given is not None:
            columns = np.array([centred(row) / (np.abs(row).max() + 1e-300) for row in given])
            gram = columns @ columns.T + 1e-12 * len(x) * np.eye(len(columns))
            left = left - np.linalg.solve(gram, columns @ left.T).T @ columns
        # A slope that is already among the columns has nothing left to test.
        size = np.linalg.norm(left, axis=1)
        kept = size[1:] > 1e-5 * np.linalg.norm(before[1:], axis=1) + 1e-9 * np.abs(x).max()
        if not kept.any():
            return 1.0
        products, clusters = left[0] * left[1:][kept], population.clusters
        terms = np.array([np.bincount(clusters.codes[self.rows], p, clusters.n) for p in products])
        terms = terms / size[1:][kept, None]
        values, vectors = np.linalg.eigh(sampling.covariance(terms))
        full = values > 1e-8 * values[-1] + 1e-24
        if not (q := int(full.sum())):
            return 1.0
        wald, df = np.sum((terms.sum(1) @ vectors[:, full]) ** 2 / values[full]), sampling.df
        return float(special.fdtrc(q, df - q + 1, wald * (df - q + 1) / (df * q)))

    @property
    def is_mostly_dropout(self) -> bool:
        """Whether those who miss a visit tend not to come back."""
        return bool(self.left.any()) and 2 * self.left.sum() >= self.missed.sum()

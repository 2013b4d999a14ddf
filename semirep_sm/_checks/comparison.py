"""Two estimators of the same summary side by side, with the error of their difference."""

from dataclasses import replace

import numpy as np
from scipy import special

from .._errors import InputError
from .._estimators.analysis import Analysis
from .._estimators.augmented import Augmented
from .._estimators.estimator import Estimator
from .._functionals.averaging import Averager, Estimate
from .._functionals.builtin import Functional
from .._functionals.scenario import Scenario, Subgroup
from .._inference.uncertainty import Uncertainty
from .._numeric import Array
from .footing import Footing
from .sample import some_clusters

#: Of a large grid, only so many settings and subgroups, and so many thresholds, are compared.
#: Faults are smooth in both, and every comparison costs the others some power.
_MOST_SETTINGS, _MOST_CELLS, _MOST_THRESHOLDS = 8, 24, 5
#: In standard errors of the user's estimate. A smaller bias leaves the interval covering 83%.
_NOTABLE = 1.0
#: A bias of two standard errors is ruled out if the one-sided 95% limit of the gap is less.
_HARMFUL, _ONE_SIDED = 2.0, 1.645


def spread_out(count: int, most: int) -> Array:
    """At most so many of the places up to ``count``, evenly, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


class Comparison:
    """The estimates of ``first`` and ``second``, wherever the data support both.

    Large data are sampled. A quantile is compared by the share of responses below it, for which
    ``value`` must give the estimates of ``first``. With their ``influence`` values too, they are
    not made again. If ``quick``, the drop-out of ``second`` is allowed for by weights alone. That
    is consistent at a fraction of the cost, but biased where almost nobody of some kind stays.

    Attributes
    ----------
    ours, theirs : ndarray
    n_compared : int
    """

    def __init__(
        self,
        first: Analysis,
        second: Analysis,
        value: Array | None = None,
        influence: Array | None = None,
        quick: bool = True,
    ) -> None:
        self._first, self._inference, self._fit = first, first.inference, first.fit
        self._rows, self._index = first.design.population, slice(None)
        self._chosen = some_clusters(self._rows)
        if self._chosen is not None:
            self._fit, influence = first.fit.for_some_clusters(), None
            self._rows, self._index = self._rows.resample(self._chosen)  # type: ignore[assignment]
        self._value, self._influence = value, influence
        self._estimators = self._fitted(first, False), self._fitted(second, quick)
        found = self._estimate()
        self.n_compared = sum(len(part[0]) for part in found)
        if found:
            self._n_cells = len(found)
            parts = [np.concatenate(arrays) for arrays in zip(*found)]
            self.ours, self.theirs, self._our_influence, self._their_influence, self._sizes = parts

    def _fitted(self, analysis: Analysis, quick: bool) -> Estimator:
        estimator, is_ours = analysis.unfitted, analysis is self._first
        if is_ours and self._chosen is None:
            return analysis.estimator
        if quick and isinstance(estimator, Augmented) and estimator.missingness.sequential:
            estimator = replace(estimator, conditional=bool(estimator.deltas))
        if self._chosen is not None:
            estimator = estimator.take(np.asarray(self._index))
        return estimator.fitted(self._fit, self._rows, analysis.functional, None)

    def _estimate(self) -> list[tuple[Array, ...]]:
        first, codes, found = self._first, self._first.subgroups.codes, []
        n_subgroups = len(first.subgroups.labels)
        points = spread_out(first.settings.size, _MOST_SETTINGS)
        subgroups = {}
        for j in spread_out(n_subgroups, _MOST_CELLS // len(points)):
            keep = None if codes is None else codes[self._index] == j
            if keep is None or keep.any():
                subgroups[j] = Subgroup(self._fit, self._rows, keep, first.request.weighting)
        for point, scenario in zip(points, first.settings.scenarios(None, points)):
            if self._chosen is not None:
                own = scenario.rows is first.design.population
                rows = self._rows if own else scenario.rows.resample(self._chosen)[0]
                scenario = Scenario(rows, places=scenario.places)
            for j, subgroup in subgroups.items():
                found += self._one_cell(point * n_subgroups + j, subgroup, scenario)
        return found

    def _one_cell(
        self, cell: int, subgroup: Subgroup, scenario: Scenario
    ) -> list[tuple[Array, ...]]:
        """Both estimates, their influence values and the effective sample size; or nothing."""
        first, functional = self._first, self._first.functional
        try:
            ours, theirs = (
                next(estimator.averagers(subgroup, scenario, self._inference, True))
                for estimator in self._estimators
            )
        except InputError:  # no response lies at these values
            return []
        footing = Footing().add(theirs)
        if not footing.can_judge:
            return []
        count = 1 if functional.labels is None else len(functional.labels)
        start = cell * count * len(first.unfitted.labels.get("delta", [0]))
        places = spread_out(count, _MOST_THRESHOLDS)
        values = np.empty(0) if self._value is None else self._value[start : start + count]
        probe = functional.probe(values, places)
        if self._influence is not None and type(probe) is type(functional):
            mine = values[places], self._influence[start + places]
        else:
            mine = self._with_influence(probe, ours)
        other, self._bounds = self._with_influence(probe, theirs), probe.bounds(ours)
        size = np.full(len(places), footing.sizes[0] if footing.sizes else np.inf)
        return [(mine[0], other[0], mine[1], other[1], size)]

    def _with_influence(self, probe: Functional, averager: Averager) -> tuple[Array, Array]:
        estimate: Estimate = probe.estimate(averager)
        own = estimate.own
        if self._chosen is not None:
            own = np.zeros((len(own), self._first.design.population.clusters.n))
            own[:, self._chosen] = estimate.own
        return estimate.value, self._inference.total_influence(own, estimate.gradient)

    def _gap_errors(self) -> tuple[Array, Array]:
        """The standard error of each gap as it would be if there were none, and its df.

        A sample that lacks events, or large values, is also less variable than it should be.
        """
        inference, ours, theirs = self._inference, self.ours, self.theirs
        influence = self._their_influence - self._our_influence
        gap = Uncertainty(inference.sampling, inference.sampling.df, "robust", influence)
        variance = gap.se**2
        if tuple(self._bounds) == (0, 1):
            observed = np.clip(theirs, 0, 1)
            variance += np.maximum(ours * (1 - ours) - observed * (1 - observed), 0) / self._sizes
        elif self._bounds[0] == 0:
            variance *= np.maximum(ours / np.maximum(theirs, 1e-6 * ours + 1e-300), 1) ** 2
        return np.sqrt(variance), gap.df

    def differs(self, level: float) -> bool:
        """Whether some gap is notable, and significant after Bonferroni's correction."""
        gap, (se, df) = np.abs(self.theirs - self.ours), self._gap_errors()
        p = 2 * special.stdtr(df, -gap / (se + 1e-150))
        notable = gap > _NOTABLE * self._inference.errors(self._our_influence) + self._rounding
        return bool(np.any((p * self.n_compared < level) & notable))

    @property
    def _rounding(self) -> float:
        return 1e-6 * float(np.abs(self.ours).max())

    def agrees(self) -> bool:
        """Whether every gap is small and a harmful one is ruled out, in the contrasts too."""

        def with_contrasts(values: Array) -> Array:
            cells = values.reshape(self._n_cells, -1, *values.shape[1:])
            return np.concatenate([cells, cells[1:] - cells[:1]]).reshape(-1, *values.shape[1:])

        errors, ours = self._inference.errors, with_contrasts(self._our_influence)
        gap = np.abs(with_contrasts(self.theirs - self.ours)) - self._rounding
        limit = gap + _ONE_SIDED * errors(with_contrasts(self._their_influence) - ours)
        return bool(np.all((gap <= _NOTABLE * errors(ours)) & (limit <= _HARMFUL * errors(ours))))

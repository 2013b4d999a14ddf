"""One summary as arrays: what is estimated once, and again in each bootstrap replicate."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from .._fitting.fit import Fit
from .._numeric import Array
from .._rows import Rows
from .averaging import Averager
from .builtin import Functional
from .missing import Blend, Missingness
from .scenario import Scenario, Subgroup


@dataclass(frozen=True, eq=False)
class Job:
    functional: Functional
    population: Rows
    scenarios: Iterable[Scenario]
    subgroups: Array | None
    n_subgroups: int
    weighting: str
    missingness: Missingness | None

    def averagers(self, fit: Fit, blend: Blend | None, derivatives: bool) -> Iterator[Averager]:
        """For each scenario, and within it each subgroup."""
        codes = self.subgroups
        masks = [None] if codes is None else [codes == j for j in range(self.n_subgroups)]
        subgroups = [Subgroup(fit, self.population, mask, self.weighting) for mask in masks]
        for scenario in self.scenarios:
            for subgroup in subgroups:
                yield Averager(subgroup, scenario, blend, derivatives)

    def resampled(self, chosen: Array, population: Rows, index: Array) -> "Job":
        """The job for ``population``, which holds the ``chosen`` clusters and rows ``index``."""

        def again(rows: Rows) -> Rows:
            return population if rows is self.population else rows.resample(chosen)[0]

        return replace(
            self,
            population=population,
            scenarios=[
                Scenario(again(s.rows), tuple(map(again, s.moved)), s.step, True)
                for s in self.scenarios
            ],
            subgroups=None if self.subgroups is None else self.subgroups[index],
            missingness=self.missingness and self.missingness.take(index),
        )

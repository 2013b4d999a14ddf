"""One summary as arrays: what is estimated once, and again in each bootstrap replicate."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

from .._fitting.fit import Fit
from .._functionals.averaging import Averager
from .._functionals.builtin import Functional
from .._functionals.scenario import Scenario, Subgroup
from .._inference.inference import Inference
from .._numeric import Array
from .._rows import Rows
from .estimator import Estimator


@dataclass(frozen=True, eq=False)
class Estimand:
    functional: Functional
    population: Rows
    scenarios: Iterable[Scenario]
    subgroups: Array | None
    n_subgroups: int
    weighting: str
    estimator: Estimator

    def averagers(
        self, fit: Fit, inference: Inference | None, derivatives: bool
    ) -> Iterator[Averager]:
        """For each scenario, and within it each subgroup and each of the estimator's settings."""
        codes = self.subgroups
        masks: Iterable[Array | None] = (
            [None] if codes is None else (codes == j for j in range(self.n_subgroups))
        )
        subgroups = [Subgroup(fit, self.population, mask, self.weighting) for mask in masks]
        for scenario in self.scenarios:
            for subgroup in subgroups:
                yield from self.estimator.averagers(subgroup, scenario, inference, derivatives)

    def resampled(
        self, resample: Callable[[Rows], tuple[Rows, Array]], population: Rows, index: Array
    ) -> "Estimand":
        """The same for ``population``, the rows ``index`` that ``resample`` takes."""

        def again(rows: Rows) -> Rows:
            return population if rows is self.population else resample(rows)[0]

        return replace(
            self,
            population=population,
            scenarios=[
                Scenario(again(s.rows), tuple(map(again, s.moved)), s.step, s.places)
                for s in self.scenarios
            ],
            subgroups=None if self.subgroups is None else self.subgroups[index],
            estimator=self.estimator.take(index),
        )

"""What a summary asks of an estimator, and the simplest one."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Self

from .._fitting.fit import Fit
from .._functionals.averaging import Averager
from .._functionals.builtin import Functional
from .._functionals.scenario import Scenario, Subgroup
from .._inference.inference import Inference
from .._numeric import Array
from .._population.propensity import Propensity
from .._rows import Rows


class Estimator(ABC):
    """A way to estimate the population's ``E g(Y)``; every functional is built from those."""

    @property
    def name(self) -> str:
        """For a summary's title."""
        return ""

    @property
    def labels(self) -> dict[str, list[float]]:
        """Of its own settings, if it gives an estimate for each of several."""
        return {}

    @property
    def reports(self) -> tuple[Propensity, ...]:
        """Of the models for its weights, once they are fitted."""
        return ()

    def notes(self) -> Iterator[str]:
        """For a summary's footer, once it is fitted."""
        return iter(())

    def take(self, index: Array) -> Self:
        """The same estimator for these rows of the population."""
        return self

    def fitted(
        self, fit: Fit, population: Rows, functional: Functional, inference: Inference | None
    ) -> Self:
        """With its own models fitted. A bootstrap replicate has no ``inference``."""
        return self

    @abstractmethod
    def averagers(
        self, subgroup: Subgroup, scenario: Scenario, inference: Inference | None, derivatives: bool
    ) -> Iterator[Averager]:
        """One for each of its `labels`."""


class PlugIn(Estimator):
    """The mean of the model's ``F = E g(Y)``: the paper's (1.4)."""

    def averagers(
        self, subgroup: Subgroup, scenario: Scenario, inference: Inference | None, derivatives: bool
    ) -> Iterator[Averager]:
        yield Averager(subgroup, scenario, inference, derivatives)

"""What a summary asks of an estimator, and the simplest one."""

from abc import ABC, abstractmethod
from typing import Self

from .._functionals.averaging import Averager
from .._functionals.scenario import Scenario, Subgroup
from .._inference.inference import Inference
from .._numeric import Array
from .._population.propensity import Propensity
from .._rows import Rows


class Estimator(ABC):
    """A way to estimate the population's ``E g(Y)``; every functional is built from those."""

    #: For a summary's title.
    name = ""
    uses_model, uses_responses = True, False
    #: The model for its weights, once fitted.
    propensity: Propensity | None = None

    def take(self, index: Array) -> Self:
        """The same estimator for these rows of the population."""
        return self

    def fitted(self, population: Rows) -> Self:
        """With its own models, such as a propensity, fitted."""
        return self

    @abstractmethod
    def averager(
        self, subgroup: Subgroup, scenario: Scenario, inference: Inference | None, derivatives: bool
    ) -> Averager: ...


class PlugIn(Estimator):
    """The mean of the model's ``F = E g(Y)``: the paper's (1.4)."""

    def averager(
        self, subgroup: Subgroup, scenario: Scenario, inference: Inference | None, derivatives: bool
    ) -> Averager:
        return Averager(subgroup, scenario, inference, derivatives)

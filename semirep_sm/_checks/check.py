"""What a check is given, and how it can end."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._estimators.analysis import Analysis
from .._estimators.settings import Variable
from .._fitting.factored import FactoredColumns
from .._functionals.averaging import Averager
from .._functionals.scenario import same_curves
from .._numeric import Array
from .._population.verdicts import NOT_POSSIBLE, PASSED, WARNED
from .attendance import Dependence
from .evidence import Evidence
from .footing import Footing
from .reach import beyond_data
from .score_tests import ScoreTests


@dataclass(frozen=True)
class Remedy:
    """For a fault that biases the estimate."""

    #: The arguments of the request to change; None if no summary of this fit can correct it.
    changes: dict[str, Any] | None
    otherwise: str = ""  #: what to do if none can
    first: str = ""  #: what must be done to the data before the request is made again
    caveat: str = ""


@dataclass(frozen=True)
class Outcome:
    """Faults that have a ``remedy`` share one warning. Any other warning is its own ``detail``."""

    result: str
    detail: str
    remedy: Remedy | None = None
    in_footer: bool = False
    already_said: bool = False  #: by the fit's own warning, which is not repeated

    @classmethod
    def passed(cls, detail: str = "The estimate does not rest on this.") -> "Outcome":
        return cls(PASSED, detail)

    @classmethod
    def not_possible(cls, reason: str) -> "Outcome":
        return cls(NOT_POSSIBLE, reason)

    @classmethod
    def warned(cls, detail: str, remedy: Remedy | None = None) -> "Outcome":
        return cls(WARNED, detail, remedy)


class Case:
    """One summary under review. It watches the estimates being made, and is then given them."""

    value: Array
    se: Array
    influence: Array | None

    def __init__(self, evidence: Evidence, analysis: Analysis) -> None:
        self.evidence, self.analysis, self.request = evidence, analysis, analysis.request
        self.design, self.fit, self.functional = analysis.design, analysis.fit, analysis.functional
        self.support = Footing()
        self.beyond_data: str | None = None
        self._scenario: tuple[int, ...] | None = None

    def watch(self, averager: Averager) -> None:
        self.support.add(averager)
        scenario, population = averager.scenario, self.design.population
        if scenario.places == self._scenario or self.beyond_data is not None:
            return
        self._scenario, rows = scenario.places, scenario.rows
        # A wide model's columns are not passed over at each point of a grid: a point that leaves
        # the curves alone goes beyond the data only if the population does.
        is_wide = isinstance(rows.exog, FactoredColumns)
        if not (is_wide and same_curves(rows, population) and self._is_within):
            self.beyond_data = beyond_data(self.fit, rows, population)

    @cached_property
    def _is_within(self) -> bool:
        return beyond_data(self.fit, self.design.population, self.design.population) is None

    def record(self, value: Array, se: Array, influence: Array | None) -> None:
        self.value, self.se, self.influence = value, se, influence

    @cached_property
    def variables(self) -> dict[Any, Variable]:
        """Those of ``by``, and the model's covariates that ``at`` sets."""
        settings = self.analysis.settings
        names = [name for name in settings.labels if name in self.design.predictors]
        return self.analysis.subgroups.variables | {n: settings.coordinates[n] for n in names}

    @property
    def asks_about_time(self) -> bool:
        return self.design.table.roles.get("time") in self.variables

    @cached_property
    def arms(self) -> dict[str, Array]:
        """The few-valued variables of the request, and then those of the formula."""
        asked = self.evidence.arms({name: v.column for name, v in self.variables.items()})
        return asked | self.evidence.factors

    @cached_property
    def dropout(self) -> Dependence | None:
        """Of missing a visit on the last response; None if there is nothing to test."""
        attendance, known = self.evidence.attendance, self.evidence.dropout
        if attendance is None or known is None or self.arms.keys() <= known.within.keys():
            return known
        return attendance.on_last_response(attendance.missed, self.arms)

    @property
    def has_dropout(self) -> bool:
        return self.dropout is not None and self.dropout.is_found

    @cached_property
    def lacks_leavers(self) -> bool:
        """Whether subjects left because of their responses, and their later visits have no row."""
        attendance = self.evidence.attendance
        if attendance is None or not self.has_dropout:
            return False
        if attendance.only_ends:
            return self.asks_about_time
        return attendance.on_last_response(attendance.absent, self.arms).is_found

    @cached_property
    def score_tests(self) -> ScoreTests:
        sample, places = self.evidence.sample, np.flatnonzero(self.evidence.in_fit)
        return ScoreTests(sample, self.functional, self.variables, places, self.has_dropout)


class Check(ABC):
    """One thing that can be wrong with a summary. Add a new one to `review.CHECKS`."""

    name: str  #: its row in ``summary.checks``

    @abstractmethod
    def run(self, case: Case) -> Outcome: ...

"""Advice as data: the user's own request, with the remedy for every finding applied to it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._errors import SemirepError, listing
from .._estimators.request import PLUG_IN
from .._numeric import Array
from .check import Case, Outcome, Remedy
from .comparison import Comparison, spread_out

#: The most values to compute in trying the advice. A larger grid is tried at some of its points.
_MOST_VALUES = 3_000_000
#: In standard errors. Two numbers that are nearer than this are not worth quoting.
_WORTH_QUOTING = 0.5


class Advice:
    """The amended request is run and checked before it is recommended.

    If it is refused, rests on too few responses or has faults of its own, the advice is to change
    the model instead. ``examine`` gives the outcomes of the checks that can find that.

    Attributes
    ----------
    is_needless : bool
        Whether following it is known to leave the estimates where they are.
    """

    def __init__(
        self, case: Case, remedies: list[Remedy], examine: Callable[[Case], list[Outcome]]
    ) -> None:
        self._case, self._remedies, self.is_needless = case, remedies, False
        self._first = next((remedy.first for remedy in remedies if remedy.first), "")
        #: The amended request, if it can be recommended; and if its values can be quoted.
        self._trial: Case | None = None
        self._witness: Case | None = None
        changes: dict[str, Any] = {}
        # The first remedy knows most: that for drop-out comes before those for the model.
        for remedy in reversed(remedies):
            if remedy.changes is None:
                return
            changes |= remedy.changes
        try:
            trial = self._run(changes)
            faults = examine(trial)
        except SemirepError:
            return
        if self._first:  # the data will change, so only a refusal is known in advance
            self._trial = trial
            return
        self._first = next((f.remedy.first for f in faults if f.remedy and f.remedy.first), "")
        if all(fault.remedy and fault.remedy.first for fault in faults):
            self._trial = trial
        if trial.support.can_judge and not any(fault.remedy for fault in faults):
            self._witness, self.is_needless = trial, self._changes_nothing(trial)

    def _run(self, changes: dict[str, Any]) -> Case:
        """The amended request's estimates, without their errors."""
        case = self._case
        analysis = case.analysis.amended(**changes)
        settings, functional = analysis.settings, analysis.functional
        work = len(case.value) * len(case.design.population) / len(analysis.subgroups.labels)
        points = spread_out(settings.size, max(int(settings.size * _MOST_VALUES / work), 1))
        self._places = np.arange(len(case.value)).reshape(settings.size, -1)[points].ravel()
        scenarios = settings.scenarios(functional.variable, points)
        trial, parts = Case(case.evidence, analysis), []
        for averager in analysis.estimand(scenarios, analysis.estimator).averagers(
            case.fit, None, False
        ):
            parts.append(functional.estimate(averager).value)
            trial.watch(averager)
        value = np.concatenate(parts)
        value = np.clip(value, 0, 1) if functional.is_share else value
        at_an_end = functional.is_share & np.isin(value.round(9), (0, 1))
        trial.record(value, np.where(at_an_end, 0, case.se[self._places]), None)
        return trial

    def _gaps(self, trial: Case) -> Array:
        """From the user's estimates to the advised ones, in the former's standard errors."""
        value, se = self._case.value[self._places], self._case.se[self._places]
        return np.abs(trial.value - value) / (se + 1e-9 * np.abs(value) + 1e-150)

    def _changes_nothing(self, trial: Case) -> bool:
        case = self._case
        if self._gaps(trial).max() >= _WORTH_QUOTING:
            return False
        try:
            comparison = Comparison(case.analysis, trial.analysis, case.value, case.influence)
        except SemirepError:
            return False
        return comparison.n_compared > 0 and comparison.agrees()

    def text(self, index: pd.Index) -> str:
        """``index`` labels the user's estimates."""
        remedies, trial = self._remedies, self._trial
        caveat = next((remedy.caveat for remedy in remedies if remedy.caveat), "")
        quote = "" if self._witness is None else self._quote(self._witness, index)
        if trial is None:
            hopeless = [remedy for remedy in remedies if remedy.changes is None] + remedies
            otherwise = next((remedy.otherwise for remedy in hopeless if remedy.otherwise), "")
            parts = [self._first, quote + otherwise]
        elif not any(remedy.changes for remedy in remedies):
            parts = [self._first, caveat]
        else:
            start = "Then use" if self._first else f"{quote}Use"
            parts = [self._first, f"{start} {trial.request}, which corrects for that.", caveat]
        return " ".join(filter(None, parts))

    def _quote(self, trial: Case, index: pd.Index) -> str:
        """The estimate that the advice moves most, and where to."""
        case, gaps = self._case, self._gaps(trial)
        # A share near 0 or 1 has so small an error that a trivial gap can be the most errors.
        sizes = np.abs(trial.value - case.value[self._places]) if case.functional.is_share else gaps
        j = np.argmax(sizes * (gaps >= _WORTH_QUOTING))
        k = self._places[j]
        ours, theirs = _apart(case.value[k], trial.value[j])
        if gaps[j] < _WORTH_QUOTING or ours == theirs:
            return ""
        labels = index[k] if index.nlevels > 1 else [index[k]]
        where = ", ".join(f"{n} = {listing([v])}" for n, v in zip(index.names, labels) if n)
        source = "the model gives" if trial.request.method == PLUG_IN else "the data support"
        return f"{f'At {where} it' if where else 'It'} is {ours}, where {source} {theirs}. "


def _apart(first: float, second: float) -> tuple[str, str]:
    """Both to three figures, or to as many more as show the first figure of their difference."""
    size, gap = max(abs(first), abs(second)), abs(first - second)
    figures = int(np.clip(np.ceil(np.log10(size / gap)) + 1, 3, 8)) if gap else 3
    ours, theirs = (f"{v:.{figures}g}" if abs(v) < 999 else f"{v:,.0f}" for v in (first, second))
    return ours, theirs

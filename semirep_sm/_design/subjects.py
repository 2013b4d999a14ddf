"""Each subject's history of visits, read from the whole data before any subset is taken."""

from functools import cached_property

import numpy as np
import pandas as pd

from .._numeric import Array
from .._rows import Clusters
from .blocks import sorting
from .data.columns import Column, get_column
from .data.table import Table
from .data.visits import can_be_carried, on_schedule
from .specification import Specification


class History:
    """Every visit that has a row, of the subjects who have a row in the population.

    A visit is in the population, or lacks a covariate, or is outside the subset. Arrays run over
    all three kinds, sorted by subject and time.

    Attributes
    ----------
    places : ndarray
        Where each visit stands in the user's data.
    subjects : Clusters
    time : ndarray
    inside, incomplete : ndarray of bool
        The visits that are in the population, and those that were dropped for a missing value.
    """

    def __init__(
        self, spec: Specification, table: Table, population: Array, response: list[str]
    ) -> None:
        """``population`` gives the places of its rows, and ``response`` the response's columns."""
        assert table.all_times is not None and table.timeline is not None
        self._data, self._response, self.timeline = spec.data, response, table.timeline
        subject = np.zeros(len(spec.data), dtype=np.int64)
        placed = ~np.isnan(table.all_times)
        for codes, labels in table.all_labels.values():
            subject, placed = subject * len(labels) + codes, placed & (codes >= 0)
        inside, incomplete = np.zeros((2, len(subject)), dtype=bool)
        inside[population], incomplete[table.incomplete] = True, True
        places, self._n_unseen = population, 0
        if len(population) < len(subject):
            places = np.flatnonzero(placed & np.isin(subject, subject[population]))
            order = sorting([subject[places], table.all_times[places]])
            places = places if order is None else places[order]
            chosen = np.isin(table.all_times, table.all_times[inside])
            if table.n_outside and (inside | incomplete)[chosen & placed].all():
                # The subset picks visits, so it means everyone, with or without a row at them.
                self._n_unseen = len(np.setdiff1d(subject[placed], subject[chosen & placed]))
        self.places, self.subjects = places, Clusters.from_runs(subject[places])
        self.time = table.all_times[places]
        self.inside, self.incomplete = inside[places], incomplete[places]

    def column(self, name: str, role: str) -> pd.Series:
        """A column as the user gave it. ``role`` begins the error if there is none."""
        return get_column(self._data, name, role).take(self.places).reset_index(drop=True)

    @cached_property
    def responses(self) -> Array:
        """The response's first column as numbers or codes; NaN where the response is missing."""
        found = []
        for name in self._response:
            column = self.column(name, "")
            values = Column.learn(name, column).read(column)
            if isinstance(values, pd.Categorical):
                values = np.where(values.codes < 0, np.nan, values.codes)
            found.append(values)
        return np.where(np.isnan(found).any(0), np.nan, found[0])

    def seen(self, y: Array) -> Array:
        """Whether each visit has a response, given the population's responses ``y``."""
        seen = np.ones(len(y), dtype=bool) if self.inside.all() else ~np.isnan(self.responses)
        seen[self.inside] = ~np.isnan(y)
        return seen

    @cached_property
    def host(self) -> Array:
        """For each visit, the subject's first row in the population from then on; −1 if none."""
        subjects, before = self.subjects, np.cumsum(self.inside) - self.inside
        total = np.cumsum(subjects.sum(self.inside))
        return np.where(before < subjects.expand(total), before, -1)

    @property
    def leading(self) -> Array:
        """The visits that a subject must stay through to reach the population's rows."""
        return ~self.incomplete & (self.host >= 0)

    @cached_property
    def repeats_times(self) -> bool:
        return bool(np.any((np.diff(self.time) == 0) & (np.diff(self.subjects.codes) == 0)))

    @cached_property
    def _visits(self) -> tuple[Array, Array]:
        """The distinct times, and each visit's place among them."""
        return np.unique(self.time, return_inverse=True)

    @cached_property
    def _scheduled(self) -> Array:
        if self.repeats_times:
            return np.zeros(len(self._visits[0]), dtype=bool)
        return on_schedule(self.timeline, self.subjects.codes, self._visits[1])

    @property
    def schedule(self) -> Array | None:
        """The times at which all subjects are meant to attend; None if visits are irregular."""
        return self._visits[0][self._scheduled] if self._scheduled.any() else None

    @property
    def unscheduled(self) -> Array:
        """The times, beside a schedule, at which only a few subjects have a row."""
        return self._visits[0][~self._scheduled]

    @cached_property
    def wanted(self) -> Array:
        """The times of the schedule that the population has."""
        schedule = self.schedule
        return np.empty(0) if schedule is None else np.intersect1d(schedule, self.time[self.inside])

    @cached_property
    def n_absent(self) -> int:
        """How many of the population's scheduled visits have no row."""
        present = np.count_nonzero(np.isin(self.time, self.wanted))
        return (self.subjects.n + self._n_unseen) * len(self.wanted) - int(present)

    def n_lost(self, y: Array) -> int:
        """How many missed visits have a row that was dropped, for lack of a covariate too."""
        return int(np.sum(self.incomplete & ~self.seen(y))) if self.incomplete.any() else 0

    @property
    def lacks_subjects(self) -> bool:
        """Whether the subset picks visits at which some subjects have no row at all."""
        return bool(self._n_unseen and len(self.wanted))

    def not_carried(self, names: list[str]) -> list[str]:
        """Those of these columns that `complete_visits` would leave empty in the rows it adds."""
        units = self.subjects.codes, self._visits[1]
        return [name for name in names if not can_be_carried(self.column(name, ""), *units)]

    def lag(self, name: str) -> tuple[pd.Series, Array]:
        """A column's last value observed before each visit, and the visits that have none.

        Those take the column's commonest value.
        """
        column = self.column(name, "lag() names")
        known = np.where(column.notna(), np.arange(len(column)), -1)
        last = np.append(-1, np.maximum.accumulate(known)[:-1])
        lacking = last < self.subjects.expand(self.subjects.starts)
        usual = int(np.argmax(column.isin(column.mode()[:1])))
        return column.take(np.where(lacking, usual, last)).reset_index(drop=True), lacking


def still_in(subjects: Clusters, seen: Array) -> Array:
    """Whether the subject has a response at this visit or a later one."""
    rows = np.arange(len(seen))
    return rows <= subjects.expand(np.maximum.reduceat(np.where(seen, rows, -1), subjects.starts))


def why_unordered(history: History | None, roles: dict[str, str]) -> str | None:
    """What keeps the order of each subject's visits from being known, and the remedy."""
    if "time" not in roles:
        return "The model has no time=. Fit it again with time=, the column that orders the visits."
    if history is None:
        return "The model has no groups=. Fit it again with groups=, the column of the subjects."
    if not history.timeline.ordered:
        return f"The labels of {roles['time']!r} have no order. Make it an ordered categorical."
    if history.repeats_times:
        return (
            f"{roles['time']!r} repeats within a cluster. If a cluster holds several subjects, "
            "name them in groups= and the clusters in cluster=."
        )
    return None

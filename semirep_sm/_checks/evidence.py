"""What one fit's data say, whatever is asked of it. Its summaries share this work."""

from functools import cached_property

import numpy as np
import pandas as pd

from .._design.design import Design
from .._design.subjects import why_unordered
from .._inference.inference import Inference
from .._numeric import Array
from .attendance import Attendance, Dependence
from .sample import Sample

#: With fewer independent units than this, robust intervals covered less than 93%.
FEW_CLUSTERS = 20
#: A column with more levels than this is not taken for a trial's arms.
_MOST_ARMS = 6


class Evidence:
    def __init__(self, design: Design, inference: Inference) -> None:
        self.design, self.inference = design, inference

    @cached_property
    def sample(self) -> Sample:
        return Sample(self.inference)

    @cached_property
    def in_fit(self) -> Array:
        """Whether each row of the population was fitted."""
        rows, fitted = self.design.population, self.inference.fit.rows
        if len(rows) == len(fitted):
            return np.ones(len(rows), dtype=bool)
        return np.isin(rows.position, fitted.position, kind="table")

    @property
    def has_few_clusters(self) -> bool:
        return self.inference.is_robust and self.inference.fit.rows.independent.n < FEW_CLUSTERS

    @cached_property
    def unordered(self) -> str | None:
        """Why the order of the visits is unknown, if it is."""
        return why_unordered(self.design.history, self.design.table.roles)

    @cached_property
    def attendance(self) -> Attendance | None:
        """None if no visit was missed, or their order is unknown."""
        design, history = self.design, self.design.history
        if history is None or self.unordered:
            return None
        whole = history.inside.all() and not np.isnan(design.population.y).any()
        if whole and history.subjects.balanced and not history.n_absent:
            return None
        attendance = Attendance(design, self.inference, self.in_fit)
        return attendance if attendance.missed.any() else None

    def arms(self, columns: dict[str, Array]) -> dict[str, Array]:
        """Those columns that have a few levels, numbered from 0; but not the time."""
        found = {}
        for name, column in columns.items():
            codes, levels = pd.factorize(column, use_na_sentinel=False)
            if 1 < len(levels) <= _MOST_ARMS and name != self.design.table.roles.get("time"):
                found[name] = codes
        return found

    @cached_property
    def factors(self) -> dict[str, Array]:
        """The formula's `arms`, in each row of the population."""
        design, frame = self.design, self.design.table.frame
        names = [name for name in design.predictors if name in frame]
        return self.arms({name: design.sort(pd.factorize(frame[name])[0]) for name in names})

    @cached_property
    def dropout(self) -> Dependence | None:
        """Of missing a visit on the last response, within the formula's factors too."""
        found = self.attendance
        return None if found is None else found.on_last_response(found.missed, self.factors)

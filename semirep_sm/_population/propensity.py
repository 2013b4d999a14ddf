"""What a doubly robust summary reports of the models for its weights."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import warn
from .._numeric import Array

#: One row or cluster that stands for more than this many is worth a warning.
_EXTREME_WEIGHT = 20
#: So is a chance of being observed that is so low that a sample seldom has one of its kind.
LOW_CHANCE = 0.01


@dataclass(frozen=True, eq=False)
class Propensity:
    """The model for being observed, for staying in the study, or for being treated.

    Attributes
    ----------
    table : DataFrame
        Logistic coefficients with cluster-robust errors; empty if the probabilities were known.
        A term that predicts perfectly has an infinite coefficient, and no error.
    probabilities : Series
        Before trimming, under the index of your data; or for each cluster, if only whole clusters
        are missing. For drop-out, of being still in the study, at each visit that follows one in
        it. For a treatment, of its last level.
    observed : ndarray
        Whether that event took place, in the same order.
    largest_weight : float
        The largest inverse probability among the observed, after trimming.
    effective_size : float
        Kish's effective number of observed rows or clusters under the weights.
    n_trimmed : int
        How many of the observed had their probability raised to ``trim``.
    unit : {"rows", "clusters"}
    kind : {"propensity", "dropout", "treatment"}
        The argument that gave the model.
    still_in : Series or None
        For drop-out, the number of subjects still in the study at each visit.
    """

    table: pd.DataFrame
    probabilities: pd.Series
    observed: Array
    largest_weight: float
    effective_size: float
    n_trimmed: int
    unit: str = "rows"
    kind: str = "propensity"
    still_in: pd.Series | None = None
    _event: str = "being observed"
    _n_returned: int = 0

    @classmethod
    def _of(
        cls,
        table: pd.DataFrame,
        chance: Array,
        seen: Array,
        weights: Array,
        position: Array,
        trim: float,
        **rest: Any,
    ) -> "Propensity":
        """``weights`` are the sampling weights, and ``position`` places each row in the frame."""
        inverse = seen / np.maximum(chance, max(trim, 1e-300))
        size = (inverse @ weights) ** 2 / np.sum((inverse * weights) ** 2)
        trimmed = int(np.sum(seen & (chance < trim)))
        chances = pd.Series(chance, position, name="probability")
        return cls(table, chances, seen, float(inverse.max()), float(size), trimmed, **rest)

    def _labelled(self, rows: pd.Index, groups: pd.Index) -> "Propensity":
        """With the user's labels, in place of the rows' positions."""
        labels = groups if self.unit == "clusters" else rows[self.probabilities.index]
        return replace(self, probabilities=self.probabilities.set_axis(labels))

    def __str__(self) -> str:
        is_fitted = len(self.table) or self.table.attrs.get("curves")
        source = "logistic regression" if is_fitted else "known probabilities"
        count = f"{self.observed.sum()} of {len(self.observed)} {self.unit}"
        head = {
            "propensity": f"Propensity ({source}): {count} observed,",
            "treatment": f"Treatment model ({source}): {count} have {self._event},",
            "dropout": f"Drop-out model ({source} for staying):",
        }[self.kind]
        lines = [
            f"{head} largest weight {self.largest_weight:.1f}, "
            f"effective sample size {self.effective_size:.0f}."
        ]
        if self.still_in is not None:
            counts = ", ".join(f"{visit}: {n}" for visit, n in self.still_in.items())
            lines.append(f"Still in the study at each visit: {counts}.")
        if self._n_returned:
            lines.append(
                f"Missed visits followed by a return, filled in by the model: {self._n_returned}."
            )
        if self.n_trimmed:
            lines.append(f"Trimming capped the weights of {self.n_trimmed} observed {self.unit}.")
        if len(self.table):
            lines.append(self.table.to_string(float_format="{:.4f}".format, na_rep=""))
        if curves := self.table.attrs.get("curves"):
            lines.append(f"With the curves {', '.join(curves)}.")
        return "\n".join(lines)

    def check_overlap(self) -> None:
        """Warn if some weights are extreme."""
        if message := self._poor_overlap():
            warn(message)

    def _poor_overlap(self) -> str | None:
        lowest = self.probabilities.min()
        if self.kind == "treatment":
            lowest = min(lowest, 1 - self.probabilities.max())
        if self.largest_weight > _EXTREME_WEIGHT or (lowest < LOW_CHANCE and not self.n_trimmed):
            what = "have one of the treatments" if self.kind == "treatment" else "be observed"
            return (
                f"Overlap is poor: some {self.unit} are very unlikely to {what} (lowest propensity "
                f"{lowest:.3f}, largest weight {self.largest_weight:.0f}), so the estimate rests "
                "on a few of them or on the outcome model, and its interval may be too short. "
                f"See plot_overlap(); simplify {self.kind}=, or set trim=0.05."
            )
        return None

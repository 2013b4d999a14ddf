"""What a doubly robust summary reports of its weights."""

from dataclasses import dataclass

import pandas as pd

from .._errors import warn
from .._numeric import Array

#: One row or cluster that stands for more than this many is worth a warning.
_EXTREME_WEIGHT = 20


@dataclass(frozen=True, eq=False)
class Propensity:
    """The model for being observed, in a doubly robust summary.

    Attributes
    ----------
    table : DataFrame
        Logistic coefficients with cluster-robust errors; empty if the probabilities were known.
    probabilities, observed : ndarray
        Before trimming, for each row, or for each cluster if only whole clusters are missing.
    largest_weight : float
        The largest inverse probability among the observed, after trimming.
    effective_size : float
        Kish's effective number of observed rows or clusters under the weights.
    n_trimmed : int
        How many of the observed had their probability raised to ``trim``.
    unit : {"rows", "clusters"}
    """

    table: pd.DataFrame
    probabilities: Array
    observed: Array
    largest_weight: float
    effective_size: float
    n_trimmed: int
    unit: str

    def __str__(self) -> str:
        source = "logistic regression" if len(self.table) else "known probabilities"
        lines = [
            f"Propensity ({source}): {self.observed.sum()} of {len(self.observed)} {self.unit} "
            f"observed, largest weight {self.largest_weight:.1f}, "
            f"effective sample size {self.effective_size:.0f}."
        ]
        if self.n_trimmed:
            lines.append(f"Trimming capped the weights of {self.n_trimmed} observed {self.unit}.")
        if len(self.table):
            lines.append(self.table.to_string(float_format="{:.4f}".format))
        return "\n".join(lines)

    def check_overlap(self) -> None:
        lowest = self.probabilities.min()
        if self.largest_weight > _EXTREME_WEIGHT or (lowest < 0.01 and not self.n_trimmed):
            warn(
                f"Some {self.unit} are very unlikely to be observed (lowest propensity "
                f"{lowest:.3f}, largest weight {self.largest_weight:.0f}), so the estimate rests "
                "on a few of them or on the outcome model, and its interval may be too short. "
                "See plot_overlap(); simplify the propensity, or set trim=0.05."
            )

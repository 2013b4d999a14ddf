"""How much the observed responses can say of each estimate that rests on them."""

from collections.abc import Iterator

import numpy as np

from .._errors import warn
from .._estimators.augmented_average import AugmentedAverager
from .._functionals.averaging import Averager
from .._numeric import Array

_FEW_UNITS, _FEW_ROWS = 10, 20


def _effective_size(weights: Array) -> float:
    """Kish's ``(Σw)²/Σw²``."""
    return float(weights.sum() ** 2 / max(weights @ weights, np.finfo(float).tiny))


class Support:
    """Gathers the effective sample sizes, and the worst signs of too few rows or poor overlap."""

    def __init__(self, at: list[str], by: list[object]) -> None:
        self._at, self._names = bool(at), ", ".join(map(repr, [*at, *by]))
        self._sizes: list[float] = []
        self._fewest = (np.inf, np.inf)
        self._overlap, self._imbalance, self._balanced = 1.0, 0.0, False

    def add(self, averager: Averager) -> None:
        if not isinstance(averager, AugmentedAverager):
            return
        rows, weights, found = averager.rows, averager.response_weights, averager.standardisation
        self._sizes.append(_effective_size(weights))
        units = np.count_nonzero(rows.independent.sum(rows.clusters.sum(weights != 0)))
        self._fewest = min(self._fewest, (int(units), int(np.count_nonzero(weights))))
        if found.balance is not None:
            ratio = _effective_size(found.weights) / _effective_size(found.initial)
            self._overlap, self._balanced = min(self._overlap, ratio), True
            self._imbalance = max(self._imbalance, found.balance.imbalance)

    def check(self, value: Array, se: Array) -> None:
        if not self._sizes:
            return
        units, rows = self._fewest
        if self._names and (units < _FEW_UNITS or (self._at and rows < _FEW_ROWS)):
            which = "Few rows have the values" if self._at else "Few rows are in a subgroup"
            clusters = f" in {units} cluster{'s' * (units != 1)}" * (units != rows)
            warn(
                f"{which} of {self._names}: an estimate rests on only {rows} "
                f"response{'s' * (rows != 1)}{clusters}, so its interval may be too short. Ask for "
                "values or subgroups with more data, or use summary_functional, which trusts the "
                "model."
            )
        elif self._overlap < 0.3 or self._imbalance > 0.01:
            who = "that have the at values" if self._at else "that have a response"
            warn(
                f"Overlap is poor: the rows {who} are so unlike the population that the estimate "
                f"extrapolates from them, with an effective sample size of {min(self._sizes):.0f}. "
                "Restrict the population with subset= or by=."
            )
        elif np.any(np.isin(value.round(9), (0, 1)) & (se < 1e-9)):
            warn(
                "Every observed response gives the same value here, so the interval has no width "
                "and is too short. summary_functional uses the model instead."
            )

    def notes(self) -> Iterator[str]:
        if (self._at and self._sizes) or self._balanced:
            low, high = (f"{f(self._sizes):.0f}" for f in (min, max))
            how = (
                "Weights balance the formula's terms"
                if self._balanced
                else "Weights from the treatment model"
            )
            yield f"{how}; effective sample size {low if low == high else f'{low} to {high}'} rows."

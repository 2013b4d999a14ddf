"""How many observed responses stand behind the estimates that use them."""

from collections.abc import Iterator

import numpy as np

from .._estimators.augmented_average import AugmentedAverager
from .._functionals.averaging import Averager
from .._numeric import Array

#: With fewer units, or fewer rows at the ``at`` values, a robust interval is too short.
_FEW_UNITS, _FEW_ROWS = 10, 20
#: Balancing that leaves less than this share of the effective sample is extrapolation.
_POOR_OVERLAP = 0.3
#: In standard deviations. Balancing is exact unless the rows lack some direction altogether.
_IMBALANCE = 0.01


def effective_size(weights: Array) -> float:
    """Kish's ``(Σw)²/Σw²``."""
    return float(weights.sum() ** 2 / max(weights @ weights, np.finfo(float).tiny))


class Footing:
    """Gathers the effective sample sizes, and the worst signs of too few rows or poor overlap."""

    def __init__(self) -> None:
        self.sizes: list[float] = []
        #: The units and rows behind the estimate that has fewest.
        self.fewest = (np.inf, np.inf)
        self.overlaps, self._balanced, self._effective_units = True, False, np.inf

    def add(self, averager: Averager) -> "Footing":
        if not isinstance(averager, AugmentedAverager):
            return self
        rows, weights, found = averager.rows, averager.response_weights, averager.standardisation
        self.sizes.append(effective_size(weights))
        units = np.count_nonzero(rows.by_unit(weights != 0))
        self._effective_units = min(self._effective_units, effective_size(rows.by_unit(weights)))
        self.fewest = min(self.fewest, (int(units), int(np.count_nonzero(weights))))
        if found.balance is not None:
            ratio = effective_size(found.weights) / effective_size(found.initial)
            self._balanced = True
            self.overlaps &= ratio >= _POOR_OVERLAP and found.balance.imbalance <= _IMBALANCE
        return self

    def is_thin(self, at: bool) -> bool:
        """``at`` says that the rows are those at or near given values."""
        units, rows = self.fewest
        return units < _FEW_UNITS or (at and rows < _FEW_ROWS)

    @property
    def can_judge(self) -> bool:
        """Whether the estimates are firm enough to hold another estimator against."""
        shared_out = self._effective_units >= _FEW_UNITS / 2
        return self.overlaps and shared_out and not self.is_thin(at=True)

    def notes(self, at: bool) -> Iterator[str]:
        if (at and self.sizes) or self._balanced:
            low, high = (f"{f(self.sizes):.0f}" for f in (min, max))
            how = (
                "Weights balance the formula's terms"
                if self._balanced
                else "Weights from the treatment model"
            )
            yield f"{how}; effective sample size {low if low == high else f'{low} to {high}'} rows."

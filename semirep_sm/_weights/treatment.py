"""The probability of each level of a treatment, for the augmented estimator of its effect."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from .._errors import InputError
from .._inference.sampling import SamplingDesign
from .._numeric import Array
from .._population.propensity import Propensity
from .._rows import Rows
from .logistic import CERTAIN, LogisticFit, LogisticModel


@dataclass(frozen=True, eq=False)
class Treatment:
    """A logistic model for each later level against the first, as in a multinomial logit."""

    name: str
    levels: Array  #: as numbers or codes
    labels: tuple[str, ...]
    received: Array  #: each row's place among the levels
    model: LogisticModel
    trim: float = 0.0
    bandwidths: tuple[tuple[float, ...], ...] = ()
    fits: tuple[LogisticFit, ...] = ()
    chances: Array | None = None  #: ``(levels, rows)``
    report: Propensity | None = None

    def take(self, index: Array) -> Self:
        return replace(self, received=self.received[index], model=self.model.take(index), fits=())

    def fitted(self, population: Rows, sampling: SamplingDesign | None) -> Self:
        received, fits = self.received, []
        for j, kept in enumerate(self.bandwidths or [()] * (len(self.levels) - 1), start=1):
            event = np.where(np.isin(received, (0, j)), received == j, np.nan)
            fits.append(replace(self.model, event=event, bandwidths=kept).fit(population))
        chances = special.softmax([np.zeros(len(received)), *(fit.eta for fit in fits)], axis=0)
        report = None
        if sampling is not None:
            tables = {label: fit.table(sampling) for label, fit in zip(self.labels[1:], fits)}
            own = chances[received, np.arange(len(received))]
            report = Propensity._of(
                pd.concat(tables) if len(fits) > 1 else tables[self.labels[1]],
                own,
                np.ones(len(own), dtype=bool),
                population.row_weights,
                self.trim,
                kind="treatment",
                _event=f"{self.name} = {self.labels[-1]}",
            )
            report = replace(report, probabilities=chances[-1], observed=received == len(fits))
        bandwidths = tuple(fit.bandwidths for fit in fits)
        return replace(
            self, fits=tuple(fits), chances=chances, bandwidths=bandwidths, report=report
        )

    def _level(self, value: float) -> tuple[int, Array]:
        assert self.chances is not None
        j = int(np.searchsorted(self.levels, value))
        return j, self.chances[j]

    def weights(self, value: float) -> Array:
        """``1(A = a)/pr(A = a)`` in each row."""
        j, chance = self._level(value)
        if chance.min() < CERTAIN:
            raise InputError(
                f"Under this treatment model some rows have no chance of {self.name} = "
                f"{self.labels[j]}, so the data cannot say what it would do to them. Leave them "
                "out with subset=, or simplify treatment=."
            )
        return (self.received == j) / np.maximum(chance, self.trim)

    def influence(self, value: float, terms: Array) -> Array:
        """Of each cluster through the fitted `weights`, on a sum of terms proportional to them."""
        assert self.chances is not None
        j, chance = self._level(value)
        terms = terms * (chance >= self.trim)
        slopes = [terms * (self.chances[k] - (k == j)) for k in range(1, len(self.levels))]
        return np.sum([fit.influence(slope) for fit, slope in zip(self.fits, slopes)], axis=0)

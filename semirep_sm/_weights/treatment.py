"""The probability of each level of a treatment, for the augmented estimator of its effect."""

from dataclasses import dataclass, replace
from itertools import combinations, repeat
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
    """A multinomial logit, from a logistic model for each pair of levels.

    A level's predictor is the mean of its log odds against all the levels, so that no level is a
    reference. The report shows each later level against the first.
    """

    name: str
    levels: Array  #: as numbers or codes
    labels: tuple[str, ...]
    received: Array  #: each row's place among the levels
    model: LogisticModel
    trim: float = 0.0
    #: Each pair's bandwidths and splines, once they are chosen.
    smoothing: tuple[tuple[tuple[float, ...], tuple[int, ...]], ...] = ()
    fits: tuple[LogisticFit, ...] = ()
    chances: Array | None = None  #: ``(levels, rows)``
    report: Propensity | None = None

    def take(self, index: Array) -> Self:
        return replace(self, received=self.received[index], model=self.model.take(index), fits=())

    @property
    def _pairs(self) -> list[tuple[int, ...]]:
        return list(combinations(range(len(self.levels)), 2))

    @property
    def _shares(self) -> Array:
        """Of each pair's log odds in each level's predictor, ``(levels, pairs)``."""
        identity, (earlier, later) = np.eye(len(self.levels)), np.transpose(self._pairs)
        return (identity[:, later] - identity[:, earlier]) / len(identity)

    def fitted(self, population: Rows, sampling: SamplingDesign | None) -> Self:
        received, fits = self.received, []
        for (j, k), (bandwidths, splines) in zip(self._pairs, self.smoothing or repeat(((), ()))):
            event = np.where(np.isin(received, (j, k)), received == k, np.nan)
            model = replace(self.model, event=event, bandwidths=bandwidths, splines=splines)
            fits.append(model.fit(population))
        chances = special.softmax(self._shares @ [fit.eta for fit in fits], axis=0)
        report = None
        if sampling is not None:
            tables = {label: fit.table(sampling) for label, fit in zip(self.labels[1:], fits)}
            own = chances[received, np.arange(len(received))]
            report = Propensity._of(
                pd.concat(tables) if len(fits) > 1 else tables[self.labels[1]],
                own,
                np.ones(len(own), dtype=bool),
                population.row_weights,
                population.position,
                self.trim,
                kind="treatment",
                _event=f"{self.name} = {self.labels[-1]}",
            )
            last = pd.Series(chances[-1], population.position, name="probability")
            report = replace(report, probabilities=last, observed=received == received.max())
        smoothing = tuple((fit.bandwidths, fit.splines) for fit in fits)
        return replace(self, fits=tuple(fits), chances=chances, smoothing=smoothing, report=report)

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
        slopes = terms * (self._shares.T @ self.chances - self._shares[j][:, None])
        return np.sum([fit.influence(slope) for fit, slope in zip(self.fits, slopes)], axis=0)

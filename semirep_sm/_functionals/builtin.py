"""The built-in functionals. Each is written once, for plug-in and missing-data estimators alike."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from .._errors import InputError
from .._numeric import Array
from .averaging import Averager, Estimate, Moment
from .expectation import TailSum, vectorised

UNBOUNDED, PROBABILITY, POSITIVE = (-np.inf, np.inf), (0.0, 1.0), (0.0, np.inf)
_MEAN = Moment(lambda law: law.mean(), lambda y: y)


class Functional(ABC):
    """A population summary, as made by `semirep_sm.functionals`."""

    name: str
    #: One label for each value, if there can be several.
    labels: pd.Index | None = None
    #: Whether it needs the response's whole distribution, not just a mean and a variance.
    needs_law = False
    #: Whether observed responses can stand in for the model, as in section 2.3.
    of_response = True
    #: Whether it looks at the observed responses itself.
    reads_response = False
    #: The variable that it differentiates in.
    variable: str | None = None

    def __repr__(self) -> str:
        return f"<functional {self.name}>"

    def title(self, response: str) -> str:
        return f"{self.name} of {response}"

    @abstractmethod
    def estimate(self, averager: Averager) -> Estimate: ...

    def bounds(self, averager: Averager) -> Any:
        """The least and greatest possible value; intervals stay between them."""
        return UNBOUNDED

    def is_whole(self, averager: Averager) -> bool:
        """Whether the value can only be a whole number."""
        return False


class Mean(Functional):
    name = "mean"

    def estimate(self, averager: Averager) -> Estimate:
        return averager.average(_MEAN)

    def bounds(self, averager: Averager) -> Any:
        return averager.law.support


class Tail(Functional):
    needs_law = True

    def __init__(self, thresholds: Array, side: int) -> None:
        self.thresholds, self.side = thresholds, side
        self.name, self.labels = "survival" if side > 0 else "cdf", pd.Index(thresholds, name="c")

    def title(self, response: str) -> str:
        return f"pr({response} {'>' if self.side > 0 else '<='} c)"

    def _check_scale(self, averager: Averager) -> None:
        if averager.rows.trials is not None and self.thresholds.max() > 1:
            raise InputError(
                "With successes and failures the response is a proportion, so "
                f"c={self.thresholds.max()} is beyond it. Divide by the number of trials."
            )

    def estimate(self, averager: Averager) -> Estimate:
        self._check_scale(averager)
        return Estimate.stack(
            [averager.average(Moment.beyond(c, self.side)) for c in self.thresholds]
        )

    def bounds(self, averager: Averager) -> Any:
        return PROBABILITY


class Variance(Functional):
    name = "variance"

    def estimate(self, averager: Averager) -> Estimate:
        # The mean square is stationary in its centre, so the centre's own error drops out.
        centre = averager.value(_MEAN)
        return averager.average(
            Moment(lambda law: law.var() + (law.mean() - centre) ** 2, lambda y: (y - centre) ** 2)
        )

    def bounds(self, averager: Averager) -> Any:
        return POSITIVE


class StandardDeviation(Variance):
    name = "std"

    def estimate(self, averager: Averager) -> Estimate:
        variance = super().estimate(averager)
        if not variance.value[0] > 0:
            raise InputError("The estimated variance is not positive. Use fn.variance() to see it.")
        return variance.chain(np.sqrt(variance.value), 0.5 / np.sqrt(variance.value))


class Quantile(Functional):
    name = "quantile"
    needs_law = True

    def __init__(self, levels: Array) -> None:
        self.levels, self.labels = levels, pd.Index(levels, name="q")

    def is_whole(self, averager: Averager) -> bool:
        return averager.law.discrete and averager.rows.trials is None

    def bounds(self, averager: Averager) -> Any:
        return averager.law.support

    def estimate(self, averager: Averager) -> Estimate:
        one = self._discrete if averager.law.discrete else self._continuous
        return Estimate.stack([one(averager, q) for q in self.levels])

    @staticmethod
    def _invert(averager: Averager, q: float) -> float:
        """The least c at which the estimated distribution function reaches q."""
        y = averager.fit.rows.y

        def excess(c: float) -> float:
            return averager.value(Moment.beyond(c, -1)) - q + 1e-13

        centre, reach = y.mean(), y.std()
        for _ in range(200):
            if excess(centre - reach) < 0 <= excess(centre + reach):
                low, high = centre - reach, centre + reach
                return optimize.brentq(excess, low, high, xtol=1e-12 * y.std(), maxiter=500)
            reach *= 2
        raise InputError(f"The estimated distribution function never reaches q={q}.")

    def _continuous(self, averager: Averager, q: float) -> Estimate:
        root = self._invert(averager, q)
        if not averager.derivatives:
            return Estimate.bare(root)
        cdf = averager.average(Moment.beyond(root, -1))
        # Observed responses make the function a staircase; Woodruff's window smooths it.
        width = 2 * averager.error(cdf) if averager.uses_responses else 1e-4
        width = min(max(width, 1e-6), 0.9 * q, 0.9 * (1 - q))
        sparsity = (self._invert(averager, q + width) - self._invert(averager, q - width)) / (
            2 * width
        )
        return cdf.chain(root, -sparsity)

    def _discrete(self, averager: Averager, q: float) -> Estimate:
        """The estimate jumps between values, so its spread comes from the chance of each."""
        atoms, root = averager.law.atoms(), self._invert(averager, q)
        if atoms is None:
            stride = max(np.round(abs(root) / 500), 1)
            atoms = np.round(root) + stride * np.arange(-500, 501)
        place = int(np.argmin(np.abs(atoms - root)))
        if not averager.derivatives:
            return Estimate.bare(atoms[place])
        found: dict[int, tuple[Estimate, float, float]] = {}
        for neighbours in (range(place, len(atoms)), range(place - 1, -1, -1)):
            for j in neighbours:
                cdf = averager.average(Moment.beyond(atoms[j], -1))
                se = averager.error(cdf) + 1e-150
                found[j] = cdf, se, (cdf.value[0] - q) / se
                if abs(found[j][2]) > 5:
                    break
        order = sorted(found)
        at_most = np.maximum.accumulate(special.ndtr([found[j][2] for j in order]))
        chance = np.diff(np.append(at_most[:-1], 1), prepend=0)
        spread = np.sqrt(chance @ (atoms[order] - chance @ atoms[order]) ** 2)
        cdf, se, _ = min(found.values(), key=lambda entry: abs(entry[2]))
        return cdf.chain(atoms[place], -spread / se)


class Slope(Functional):
    of_response = False

    def __init__(self, variable: str) -> None:
        self.variable, self.name = variable, f"slope({variable})"

    def title(self, response: str) -> str:
        return f"average slope of {response} in {self.variable}"

    def estimate(self, averager: Averager) -> Estimate:
        ends = Estimate.stack(
            [averager.on(rows).average(_MEAN) for rows in averager.scenario.moved]
        )
        difference = np.array([1, -1]) / (2 * averager.scenario.step)
        return ends.chain(difference @ ends.value, difference)


class Expectation(Functional):
    name = "expectation"
    needs_law = True

    def __init__(self, g: Callable[[Array], Array]) -> None:
        self.g = g

    def title(self, response: str) -> str:
        name = getattr(self.g, "__name__", "g")
        return f"mean of {name if name.isidentifier() else 'g'}({response})"

    def estimate(self, averager: Averager) -> Estimate:
        g = vectorised(self.g)
        if not averager.uses_model:
            return averager.average(Moment(_MEAN.of_law, g))
        rule = TailSum.build(g, averager.law)
        return averager.average(Moment(rule, g, costly=len(rule.points) > 20))

    def bounds(self, averager: Averager) -> Any:
        """An indicator's expectation is a probability."""
        y, (low, high) = averager.fit.rows.y, averager.law.support
        responses = np.clip(
            np.append(y, y.mean() + np.ptp(y) * np.linspace(-10, 10, 201)), low, high
        )
        with np.errstate(all="ignore"):
            values = np.asarray(
                self.g(np.round(responses) if high > 1 and averager.law.discrete else responses),
                float,
            )
        return PROBABILITY if np.all((values >= 0) & (values <= 1)) else UNBOUNDED


class AnyInCluster(Tail):
    """The chance that at least one response in a cluster lies beyond a threshold."""

    of_response = False

    def __init__(self, thresholds: Array, side: int) -> None:
        super().__init__(thresholds, side)
        self.name = "any_above" if side > 0 else "any_below"

    def title(self, response: str) -> str:
        return super().title(f"any {response} in a cluster")

    def estimate(self, averager: Averager) -> Estimate:
        self._check_scale(averager)
        fit, rows = averager.fit, averager.rows

        def chances(eta: Array, aux: Array) -> Array:
            none = [
                fit.likelihood.all_beyond(rows, eta, aux, c, self.side < 0) for c in self.thresholds
            ]
            return rows.clusters.expand(1 - np.array(none))

        return averager.reduce(averager.by_position(chances), by_cluster=True)

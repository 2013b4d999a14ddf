"""The built-in functionals. Each is written once, for plug-in and missing-data estimators alike."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._design.data.columns import Column, get_column
from .._errors import InputError
from .._likelihoods.distributions import Mixture
from .._numeric import Array
from .._rows import Rows
from .averaging import Averager, Estimate, Moment
from .expectation import TailSum, vectorised

UNBOUNDED, PROBABILITY, POSITIVE = (-np.inf, np.inf), (0.0, 1.0), (0.0, np.inf)
_MEAN = Moment(lambda law: law.mean(), lambda y: y, key="mean")


def quoted(values: Any) -> str:
    """One value or several, as the user would type them."""
    values = [value.item() if isinstance(value, np.generic) else value for value in values]
    plain = [value if isinstance(value, int | float) else str(value) for value in values]
    return repr(plain[0] if len(plain) == 1 else plain) if len(plain) <= 12 else "..."


class Functional(ABC):
    """A population summary, as made by `semirep_sm.functionals`."""

    name: str
    #: One label for each value, if there can be several.
    labels: pd.Index | None = None
    #: Whether it needs the response's whole distribution, not just a mean and a variance.
    needs_law = False
    #: Whether it is the share of responses beyond a threshold.
    is_share = False
    #: Whether it needs the variance.
    needs_variance = False
    #: Whether it is known to need nothing but the mean, and so nothing of ``scale_formula``.
    mean_only = False
    #: Whether observed responses can stand in for the model, as in section 2.3.
    of_response = True
    #: Whether it looks at the observed responses itself.
    reads_response = False
    #: Whether its value for a row depends on the other rows of the group.
    by_group = False
    #: The variable that it differentiates in.
    variable: str | None = None
    #: The column that holds its threshold in each row.
    column: str | None = None
    #: How it was asked for, to quote in advice.
    call = "F"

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

    def probe(self, values: Array, places: Array) -> "Functional":
        """What to compare two estimators on, to judge the estimates ``values[places]``."""
        return self


class Mean(Functional):
    name, call = "mean", "fn.mean()"
    mean_only = True

    def estimate(self, averager: Averager) -> Estimate:
        return (
            averager.averages([_MEAN])
            if isinstance(averager.law, Mixture)
            else averager.average(_MEAN)
        )

    def bounds(self, averager: Averager) -> Any:
        return averager.law.support


class Tail(Functional):
    needs_law = is_share = True

    def __init__(self, thresholds: Array, side: int) -> None:
        self.thresholds, self.side = thresholds, side
        self.name, self.labels = "survival" if side > 0 else "cdf", pd.Index(thresholds, name="c")
        self.call = f"fn.{self.name}({quoted(thresholds)})"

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
        return averager.averages([Moment.beyond(c, self.side) for c in self.thresholds])

    def probe(self, values: Array, places: Array) -> Functional:
        return Tail(self.thresholds[places], self.side)

    def bounds(self, averager: Averager) -> Any:
        return PROBABILITY


class ColumnTail(Functional):
    """A tail probability whose threshold is each row's own."""

    needs_law = is_share = True
    column: str

    def __init__(self, column: str, side: int) -> None:
        self.column, self.side = column, side
        self.name = "survival" if side > 0 else "cdf"
        self.call = f"fn.{self.name}({column!r})"

    def title(self, response: str) -> str:
        return f"pr({response} {'>' if self.side > 0 else '<='} {self.column})"

    def estimate(self, averager: Averager) -> Estimate:
        return averager.average(
            _BeyondColumn(_MEAN.of_law, _MEAN.of_response, key=(self.column, self.side))
        )

    def bounds(self, averager: Averager) -> Any:
        return PROBABILITY


class _BeyondColumn(Moment):
    """Its ``key`` is the column and the side."""

    def on(self, rows: Rows) -> Moment:
        assert isinstance(self.key, tuple)
        name, side = self.key
        return Moment.beyond(thresholds(rows, name), side)


def thresholds(rows: Rows, name: str) -> Array:
    if f"thresholds {name}" not in rows.cache:
        column = get_column(rows.frame, name, "The threshold is").take(rows.position)
        values = Column(name, "number").read(column)
        if gaps := np.count_nonzero(np.isnan(values)):
            raise InputError(
                f"The threshold {name!r} is missing in {gaps} rows. Fill it in, or leave those "
                "rows out with subset=."
            )
        if rows.trials is not None and values.max() > 1:
            raise InputError(f"The response is a proportion, so {name!r} must be at most 1.")
        rows.cache[f"thresholds {name}"] = values
    return rows.cache[f"thresholds {name}"]


class Variance(Functional):
    name, call = "variance", "fn.variance()"
    needs_variance = True

    def estimate(self, averager: Averager) -> Estimate:
        # The mean square is stationary in its centre, so the centre's own error drops out.
        centre = averager.value(_MEAN)
        return averager.average(
            Moment(lambda law: law.var() + (law.mean() - centre) ** 2, lambda y: (y - centre) ** 2)
        )

    def bounds(self, averager: Averager) -> Any:
        return POSITIVE


class StandardDeviation(Variance):
    name, call = "std", "fn.std()"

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
        self.call = f"fn.quantile({quoted(levels)})"

    def is_whole(self, averager: Averager) -> bool:
        return averager.law.discrete and averager.rows.trials is None

    def bounds(self, averager: Averager) -> Any:
        return averager.law.support

    def probe(self, values: Array, places: Array) -> Functional:
        """A quantile is right if the share below it is."""
        return Tail(values[places], -1)

    def estimate(self, averager: Averager) -> Estimate:
        one = self._discrete if averager.law.discrete else self._continuous
        return Estimate.stack([one(averager, q) for q in self.levels])

    @staticmethod
    def _continuous(averager: Averager, q: float) -> Estimate:
        """The error is that of the distribution function, times the sparsity ``1/density``."""
        root = averager.quantile(q)
        if not averager.derivatives:
            return Estimate.bare(root)

        def sparsity(width: float) -> float:
            low, high = max(q - width, q / 10), min(q + width, 1 - (1 - q) / 10)
            return (averager.quantile(high) - averager.quantile(low)) / (high - low)

        if not averager.uses_responses:
            return averager.average(Moment.beyond(root, -1)).chain(root, -sparsity(1e-4))
        # Observed responses make the function a staircase. Take the middle of its step, and
        # Woodruff's window, widened if it holds nothing but ties.
        tiny = 1e-9 * averager.fit.rows.y.std()
        sides = [averager.average(Moment.beyond(root + move, -1)) for move in (-tiny, tiny)]
        cdf = Estimate.stack(sides).chain(q, [0.5, 0.5])
        width = max(2 * averager.error(cdf), 1e-6)
        while (slope := sparsity(width)) * width < 100 * tiny and width < 1:
            width *= 1.5
        return cdf.chain(root, -slope)

    @staticmethod
    def _stride(averager: Averager, q: float, root: float) -> float:
        """Between the counts that are tried: 1, or for large counts about a 20th of an error."""
        if abs(root) < 500 or not averager.derivatives:
            return 1
        width = averager.error(averager.average(Moment.beyond(root, -1)))
        low, high = max(q - width, q / 10), min(q + width, 1 - (1 - q) / 10)
        return max(round((averager.quantile(high) - averager.quantile(low)) / 40), 1)

    def _discrete(self, averager: Averager, q: float) -> Estimate:
        """The estimate jumps between values, so its spread comes from the chance of each."""
        atoms, root = averager.law.atoms(), averager.quantile(q)
        if atoms is None:
            atoms = np.round(root) + self._stride(averager, q, root) * np.arange(-500, 501)
        place = int(np.argmin(np.abs(atoms - root)))
        if not averager.derivatives:
            return Estimate.bare(atoms[place])
        found: dict[int, tuple[Estimate, float, float]] = {}

        def distance(j: int) -> float:
            """Of the distribution function from q, in standard errors."""
            if j not in found:
                cdf = averager.average(Moment.beyond(atoms[j], -1))
                se = averager.error(cdf) + 1e-150
                found[j] = cdf, se, (cdf.value[0] - q) / se
            return found[j][2]

        skip = 1
        if place and not averager.uses_responses:
            # Five values to a standard error follow a smooth function as well as hundreds do.
            skip = max(int(0.2 / max(abs(distance(place) - distance(place - 1)), 0.004)), 1)
        for neighbours in (range(place, len(atoms), skip), range(place - 1, -1, -skip)):
            for j in neighbours:
                if abs(distance(j)) > 5:
                    break
        order = sorted(found)
        at_most = np.maximum.accumulate(special.ndtr([found[j][2] for j in order]))
        chance = np.diff(np.append(at_most[:-1], 1), prepend=0)
        spread = np.sqrt(chance @ (atoms[order] - chance @ atoms[order]) ** 2)
        cdf, se, _ = min(found.values(), key=lambda entry: abs(entry[2]))
        return cdf.chain(atoms[place], -spread / se)


class Slope(Functional):
    of_response, mean_only = False, True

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
        self.g, self.call = g, "G"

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

    of_response, by_group = False, True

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
            # The clusters of a group that the design has split are independent.
            first = rows.clusters.codes[rows.groups.starts]
            return rows.groups.expand(1 - np.multiply.reduceat(none, first, axis=1))

        return averager.reduce(averager.by_position(chances), by_cluster=True)

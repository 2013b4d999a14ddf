"""Score tests of the fitted mean, spread and shape, where the user asked.

Each test sums a residual times a centred function of the covariates, and compares that with its
cluster-robust error. The residuals for spread and shape are Legendre polynomials of each response's
place in its fitted distribution, as in Neyman's smooth test. Being bounded, they keep the level.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from .._estimators.settings import FEW_VALUES, Variable
from .._functionals.builtin import Functional
from .._numeric import Array
from .._rows import Rows
from .sample import Sample, pvalues

#: Shared by the few main tests, and again by all the others.
_LEVEL = 0.01
#: A smaller difference in a residual of unit variance moves a probability by about 0.01.
_LEAST_EFFECT = 0.1
FITTED_MEAN = "the fitted mean"


@dataclass(frozen=True)
class Misfit:
    aspect: str  #: "mean", "spread" or "shape"
    variable: Any  #: what it varies with; None if it is the same everywhere


class ScoreTests:
    """The tests that matter to a functional, run together so that they can share a level.

    ``places`` finds the fitted rows in the variables' columns. ``sequentially`` judges each
    response given the earlier ones, which drop-out that depends on those leaves fair.

    Attributes
    ----------
    tested : set of str
        The aspects that could be tested.
    """

    def __init__(
        self,
        sample: Sample,
        functional: Functional,
        variables: dict[Any, Variable],
        places: Array,
        sequentially: bool,
    ) -> None:
        residuals = _spread_and_shape(sample, functional, sample.resid, sequentially)
        if variables and sample.resid.any():
            score = sample.fit.row_score[sample.index] / sample.rows.row_weights
            residuals.append(("mean", score / np.sqrt(sample.weights @ score**2)))
        self.tested = {aspect for aspect, _ in residuals}
        self._found = _rejections(sample, residuals, variables, places) if residuals else []

    def clearest(self, aspect: str) -> Misfit | None:
        """What the user asked about comes before the fitted mean."""
        found = [pair for pair in self._found if pair[1].aspect == aspect]
        return min(found, key=lambda f: (f[1].variable == FITTED_MEAN, f[0]))[1] if found else None


def _rejections(
    sample: Sample,
    residuals: list[tuple[str, Array]],
    variables: dict[Any, Variable],
    places: Array,
) -> list[tuple[float, Misfit]]:
    """Each fault that is both significant and sizeable, with its adjusted p-value."""
    columns = {name: (v, v.column[places[sample.index]]) for name, v in variables.items()}
    directions = [*_directions(columns), (FITTED_MEAN, False, _ranks(sample.mean)[0])]
    matrix = np.array([values for *_, values in directions], dtype=float)
    matrix = np.vstack([matrix - (matrix @ sample.weights)[:, None], np.ones(len(sample.mean))])
    matrix *= sample.weights
    tests: list[tuple[Misfit, bool, float, float]] = []
    together: list[tuple[float, Misfit]] = []
    for k, (aspect, values) in enumerate(residuals):
        terms = sample.rows.clusters.sum(matrix * values)
        effects = 2 * np.abs(terms.sum(1)) / (np.abs(matrix).sum(1) + 1e-300)
        found = pvalues(sample.sampling, terms)
        if aspect == "mean":
            together += _across_levels(variables, directions, found, effects)
        for (name, main, _), p, effect in zip([*directions, (None, True, 0)], found, effects):
            if aspect == "mean" and name in (None, FITTED_MEAN):
                continue
            if k < 2 or aspect == "mean" or name is None:
                is_main = main and (aspect == "spread") == (name is not None) and aspect != "mean"
                tests.append((Misfit(aspect if name else "shape", name), is_main, p, effect))
    counts = np.bincount([main for _, main, *_ in tests], minlength=2)
    return together + [
        (p * counts[int(main)], misfit)
        for misfit, main, p, effect in tests
        if p * counts[int(main)] < _LEVEL and effect > _LEAST_EFFECT
    ]


def _across_levels(
    variables: dict[Any, Variable], directions: list[Any], each: Array, effects: Array
) -> list[tuple[float, Misfit]]:
    """A factor whose levels' means miss together, though no one of them stands out."""
    found = []
    for name in (name for name, variable in variables.items() if variable.coded):
        own = [j for j, direction in enumerate(directions) if direction[0] == name]
        p = special.chdtrc(len(own), np.sum(special.ndtri(each[own] / 2) ** 2))
        if len(own) > 2 and p < _LEVEL and effects[own].max() > _LEAST_EFFECT:
            found.append((p, Misfit("mean", name)))
    return found


def _spread_and_shape(
    sample: Sample, functional: Functional, resid: Array, sequentially: bool
) -> list[tuple[str, Array]]:
    fit, rows = sample.fit, sample.rows
    if not (functional.needs_law or functional.needs_variance):
        return []
    law = fit.likelihood.marginal(rows, sample.eta, fit.aux)
    if law.discrete and law.support[1] == 1 and rows.trials is None:
        return []
    if not functional.needs_law:
        squares = np.minimum(resid**2 / np.maximum(law.var(), 1e-300), 9)
        centred = squares - sample.weights @ squares
        return [] if sequentially else [("spread", centred / np.sqrt(2))]
    upper = law.cdf(rows.y)
    steps = law.discrete or fit.likelihood.family is None
    lower = law.below(rows.y) if steps else upper
    if sequentially:
        if (limits := _sequential_limits(sample, rows)) is None:
            return []
        lower, upper = limits
    # A response with a probability of its own is spread over its step of the distribution function.
    nodes, weights = (np.zeros(1), np.full(1, 2.0)) if lower is upper else legendre.leggauss(3)
    places = lower + upper - 1 + (upper - lower) * nodes[:, None]
    scores = np.einsum("q,qrk->kr", weights / 2, legendre.legvander(places, 4))
    scores *= np.sqrt([1, 3, 5, 7, 9])[:, None]
    return [
        ("spread", scores[2]),
        ("shape", scores[3]),
        ("shape", scores[4]),
        ("shape", scores[1]),
    ]


def _sequential_limits(sample: Sample, rows: Rows) -> tuple[Array, Array] | None:
    series, fit = rows.subjects, sample.fit
    if not fit.likelihood.allows_for_dropout:
        return None
    visit, limits = series.places, np.empty((2, len(rows)))
    for k in range(series.largest):
        law = fit.likelihood.conditional_law(rows, sample.eta, fit.aux, visit < k)
        if law is None:
            return None
        limits[:, visit == k] = law.below(rows.y)[visit == k], law.cdf(rows.y)[visit == k]
    return limits[0], limits[1]


def _ranks(values: Array) -> tuple[Array, Array, Array]:
    """Mid-ranks from 0 to 1, then the distinct values and their counts."""
    levels, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    return ((np.cumsum(counts) - counts / 2) / len(values))[which], levels, counts


def _directions(columns: dict[Any, tuple[Variable, Array]]) -> Iterator[tuple[Any, bool, Array]]:
    """A variable's name, whether the test is a main one, and a function of it in each row."""
    corner: Array | bool = True
    for name, (variable, column) in columns.items():
        ranks, levels, counts = _ranks(column)
        if not variable.coded or len(levels) == 2:
            yield name, True, ranks
        if variable.coded or len(levels) <= FEW_VALUES:
            common = levels[np.argsort(-counts, kind="stable")[:FEW_VALUES]]
            parts = [column == level for level in common] if len(levels) > 2 else []
            yield from ((name, variable.coded, part) for part in parts)
        else:
            yield from ((name, False, np.floor(5 * ranks) == k) for k in range(5))
        near = [
            _near(column, value, exact)
            for value, exact in zip(variable.values[-3:], variable.exact[-3:])
        ]
        tested = variable.exact[-3:] & (variable.coded or len(levels) <= FEW_VALUES)
        yield from ((name, False, part) for part, done in zip(near, tested) if not done)
        corner = corner & near[-1] if near else corner
    if len(columns) > 1 and np.ndim(corner):
        yield next(iter(columns)), False, np.asarray(corner)


def _near(column: Array, value: float, exact: bool) -> Array:
    """The rows that have the value, or else the nearest eighth."""
    distance = np.abs(column - value)
    return distance <= (0 if exact else np.partition(distance, len(column) // 8)[len(column) // 8])

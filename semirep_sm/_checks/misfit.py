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

from .._design.subjects import subjects
from .._errors import SemirepError
from .._estimators.request import FEW_VALUES, Variable
from .._functionals.builtin import Functional
from .._inference.inference import Inference
from .._numeric import Array
from .._rows import Rows

_SAMPLE_ROWS = 8_000
#: Shared by the few main tests, and again by all the others.
_LEVEL = 0.01
#: A smaller difference in a residual of unit variance moves a probability by about 0.01.
_LEAST_EFFECT = 0.1
FITTED_MEAN = "the fitted mean"


@dataclass(frozen=True)
class Misfit:
    aspect: str  #: "mean", "spread" or "shape"
    variable: Any  #: what it varies with; None if it is the same everywhere


class Sample:
    """Enough of the fitted clusters for a test."""

    def __init__(self, inference: Inference) -> None:
        self.fit = fit = inference.fit
        self.rows, self.index = fit.rows, np.arange(len(fit.rows))
        self.clusters = np.arange(0, fit.rows.clusters.n)
        self.sampling = inference.fitted_sampling
        stride = min(len(fit.rows) // _SAMPLE_ROWS, fit.rows.clusters.n // 200)
        if stride > 1:
            self.clusters = self.clusters[::stride]
            self.rows, self.index = fit.rows.resample(self.clusters)
            self.sampling = self.sampling.within(self.clusters)
        self.eta = fit.eta[self.index]
        self.weights = self.rows.row_weights / self.rows.row_weights.sum()

    def pvalues(self, terms: Array) -> Array:
        """That the totals of ``(k, clusters)`` terms are zero on average."""
        se = np.sqrt(self.sampling.variances(terms)) + 1e-150
        return 2 * special.stdtr(self.sampling.df, -np.abs(terms.sum(1)) / se)

    def residuals(self) -> tuple[Array, Array]:
        """The fitted means and the raw residuals; zero for a likelihood with no distribution."""
        try:
            mean = self.fit.likelihood.marginal(self.rows, self.eta, self.fit.aux).mean()
        except SemirepError:
            return self.eta, np.zeros(len(self.eta))
        return mean, self.rows.y - mean


def find_misfit(
    sample: Sample,
    functional: Functional,
    variables: dict[Any, Variable],
    position: Array,
    of_mean: bool,
    sequentially: bool,
) -> Misfit | None:
    """The clearest fault that matters to the functional.

    ``position`` finds the fitted rows in the variables' columns. ``sequentially`` judges each
    response given the earlier ones, which drop-out that depends on those leaves fair.
    """
    if not variables and not (functional.needs_law or functional.needs_variance):
        return None
    mean, resid = sample.residuals()
    residuals = _spread_and_shape(sample, functional, resid, sequentially)
    if of_mean and resid.any():
        score = sample.fit.row_score[sample.index] / sample.rows.row_weights
        residuals.append(("mean", score / np.sqrt(sample.weights @ score**2)))
    columns = {name: (v, v.column[position[sample.index]]) for name, v in variables.items()}
    directions = [*_directions(columns), (FITTED_MEAN, False, _ranks(mean)[0])]
    matrix = np.array([values for *_, values in directions], dtype=float)
    matrix = np.vstack([matrix - (matrix @ sample.weights)[:, None], np.ones(len(mean))])
    matrix *= sample.weights
    tests: list[tuple[Misfit, bool, float, float]] = []
    together: list[tuple[float, Misfit]] = []
    for k, (aspect, values) in enumerate(residuals):
        terms = sample.rows.clusters.sum(matrix * values)
        effects = 2 * np.abs(terms.sum(1)) / (np.abs(matrix).sum(1) + 1e-300)
        pvalues = sample.pvalues(terms)
        if aspect == "mean":
            together += _across_levels(variables, directions, pvalues, effects)
        for (name, main, _), p, effect in zip([*directions, (None, True, 0)], pvalues, effects):
            if aspect == "mean" and name in (None, FITTED_MEAN):
                continue
            if k < 2 or aspect == "mean" or name is None:
                is_main = main and (aspect == "spread") == (name is not None) and aspect != "mean"
                tests.append((Misfit(aspect if name else "shape", name), is_main, p, effect))
    counts = np.bincount([main for _, main, *_ in tests], minlength=2)
    found = together + [
        (p * counts[int(main)], misfit)
        for misfit, main, p, effect in tests
        if p * counts[int(main)] < _LEVEL and effect > _LEAST_EFFECT
    ]
    # What the user asked about comes before the fitted mean.
    return min(found, key=lambda f: (f[1].variable == FITTED_MEAN, f[0]))[1] if found else None


def _across_levels(
    variables: dict[Any, Variable], directions: list[Any], pvalues: Array, effects: Array
) -> list[tuple[float, Misfit]]:
    """A factor whose levels' means miss together, though no one of them stands out."""
    found = []
    for name in (name for name, variable in variables.items() if variable.coded):
        own = [j for j, direction in enumerate(directions) if direction[0] == name]
        p = special.chdtrc(len(own), np.sum(special.ndtri(pvalues[own] / 2) ** 2))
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
    series, fit = subjects(rows), sample.fit
    visit, limits = np.arange(len(rows)) - series.expand(series.starts), np.empty((2, len(rows)))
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


def size_is_informative(sample: Sample, sizes: Array) -> bool:
    """Whether the fitted clusters' ``sizes`` predict their mean residuals."""
    rows, sizes = sample.rows, sizes[sample.clusters]
    if sizes.min() == sizes.max():
        return False
    weights, means = (
        rows.cluster_weights,
        rows.clusters.sum(sample.residuals()[1]) / rows.clusters.sizes,
    )
    terms = weights * (sizes - np.average(sizes, weights=weights)) * means
    return bool(sample.pvalues(terms[None])[0] < 0.0035)

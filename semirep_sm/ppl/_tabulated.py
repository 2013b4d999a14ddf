"""Distributions that differ from row to row in the predictor alone, by way of a table."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from .._likelihoods.distributions import Distribution
from .._numeric import Array

_SIZES = (16, 56, 168)
#: Of the last coefficients to the largest value. The error is smooth in the predictors, so it
#: spoils no derivative. A chance that was integrated from a density has no more digits to give.
_MOMENT_TOLERANCE, _CHANCE_TOLERANCE = 1e-9, 1e-7
#: Thresholds that differ by row get a table each, if there are no more than this.
_FEW = 8


@cache
def _rule(size: int) -> tuple[Array, Array]:
    """Chebyshev's points, and the matrix from values there to coefficients."""
    points = chebyshev.chebpts1(size)
    return points, np.linalg.inv(chebyshev.chebvander(points, size - 1))


def _span(eta: Array) -> tuple[float, float]:
    """The centre and half-width of a slightly wider range, which nearby predictors will share."""
    step = 2.0 ** np.floor(np.log2(np.ptp(eta) + 1e-3 * np.abs(eta).max() + 1e-300) - 8)
    low, high = step * np.floor(eta.min() / step - 0.5), step * np.ceil(eta.max() / step + 0.5)
    return (high + low) / 2, (high - low) / 2


class Tabulated(Distribution):
    """``law_at`` gives the distributions for any predictors; ``tables`` keeps them for reuse."""

    homogeneous = True

    def __init__(
        self, law_at: Callable[[Array], Distribution], eta: Array, tables: dict[Any, Distribution]
    ) -> None:
        self._law_at, self._eta, self._tables = law_at, eta, tables
        self._centre, self._half = _span(eta)
        # Over a wide range the coarsest table would only be wasted.
        sizes = _SIZES[1:] if self._half > 1 else _SIZES
        self._sizes = [size for size in sizes if 2 * size < len(eta)]

    @cached_property
    def _every_row(self) -> Distribution:
        return self._law_at(self._eta)

    def _law(self, size: int = 0) -> Distribution:
        """At a table's points, or by default in every row."""
        if not size:
            return self._every_row
        key = size, self._centre, self._half
        if (law := self._tables.get(key)) is None:
            if len(self._tables) > 3:
                self._tables.clear()
            law = self._tables[key] = self._law_at(self._centre + self._half * _rule(size)[0])
        return law

    @property
    def _any(self) -> Distribution:
        return self._law(min(self._sizes, default=0))

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self._any.discrete

    @property
    def support(self) -> tuple[float, float]:  # type: ignore[override]
        return self._any.support

    def _values(self, value: Callable[[Distribution], Array], moment: bool = False) -> Array:
        for size in self._sizes:
            table = value(self._law(size))
            # Under a log link a small moment needs its own digits, not those of the largest.
            logged = moment and 0 < 1000 * table.min() < table.max()
            table = np.log(table) if logged else table
            coefs = _rule(size)[1] @ table
            largest = np.abs(table).max()
            allowed = _MOMENT_TOLERANCE * largest if moment else _CHANCE_TOLERANCE * largest + 1e-15
            if np.abs(coefs[-3:]).max() <= allowed:
                found = chebyshev.chebval((self._eta - self._centre) / self._half, coefs)
                return np.exp(found) if logged else found
        return value(self._law())

    def mean(self) -> Array:
        return self._values(lambda law: law.mean(), moment=True)

    def var(self) -> Array:
        return self._values(lambda law: law.var(), moment=True)

    def _chance(self, method: str, c: Any) -> Array:
        distinct = np.unique(c)
        if len(distinct) > _FEW or np.isnan(distinct).any():
            return getattr(self._law(), method)(c)
        found = np.zeros(len(self._eta))
        for one in distinct:
            table = self._values(lambda law, one=one: getattr(law, method)(one))  # type: ignore[misc]
            found = np.where(c == one, table, found)
        return np.clip(found, 0, 1)

    def sf(self, c: Any) -> Array:
        return self._chance("sf", c)

    def cdf(self, c: Any) -> Array:
        return self._chance("cdf", c)

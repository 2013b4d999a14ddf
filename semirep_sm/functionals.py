"""Population summaries to pass to the ``summary_*`` methods of a fit.

Each describes the response over the whole population, with random effects integrated out.

Examples
--------
>>> from semirep_sm import functionals as fn
>>> res.summary_functional(fn.survival([9, 10, 11]), at={"month": [3, 6]})
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._errors import InputError, InputTypeError
from ._functionals import builtin
from ._functionals.builtin import Functional
from ._numeric import Array

__all__ = [
    "any_above",
    "any_below",
    "cdf",
    "expectation",
    "mean",
    "quantile",
    "slope",
    "std",
    "survival",
    "variance",
]


def _numbers(argument: str, given: Any) -> Array:
    values = np.atleast_1d(given)
    usable = values.dtype.kind in "iuf" and values.ndim == 1 and values.size
    if not usable or not np.isfinite(values).all():
        raise InputError(f"{argument} must be a finite number or a list of them, not {given!r}.")
    return values.astype(int if values.dtype.kind in "iu" else float)


def _tail(c: Any, side: int) -> Functional:
    # A number in quotes is a slip, not a column.
    if isinstance(c, str) and not re.fullmatch(r"[-+\d\s.,]*", c):
        return builtin.ColumnTail(c, side)
    return builtin.Tail(_numbers("c", c), side)


def mean() -> Functional:
    """The population mean, E(Y)."""
    return builtin.Mean()


def variance() -> Functional:
    """The population variance of Y, within and between covariate values."""
    return builtin.Variance()


def std() -> Functional:
    """The population standard deviation of Y."""
    return builtin.StandardDeviation()


def survival(c: ArrayLike | str) -> Functional:
    """The share of responses above a threshold, pr(Y > c): the paper's (3.2).

    Parameters
    ----------
    c : float, list of float or str
        On the scale of the formula's left-hand side. A column's name gives each row its own.
    """
    return _tail(c, 1)


def cdf(c: ArrayLike | str) -> Functional:
    """The share of responses at or below a threshold, pr(Y ≤ c).

    Parameters
    ----------
    c : float, list of float or str
        On the scale of the formula's left-hand side. A column's name gives each row its own.
    """
    return _tail(c, -1)


def quantile(q: ArrayLike) -> Functional:
    """The least c with pr(Y ≤ c) ≥ q.

    Parameters
    ----------
    q : float or list of float
        Strictly between 0 and 1.
    """
    levels = _numbers("q", q)
    if not np.all((levels > 0) & (levels < 1)):
        raise InputError(f"q must lie between 0 and 1, not {q!r}; the median is q=0.5.")
    return builtin.Quantile(levels)


def slope(variable: str) -> Functional:
    """The average derivative of the mean in a covariate: its average marginal effect.

    Parameters
    ----------
    variable : str
        A numeric column. Every term that uses it moves with it.
    """
    if not isinstance(variable, str):
        raise InputTypeError(f"variable must be a column name, not {type(variable).__name__}.")
    return builtin.Slope(variable)


def expectation(g: Callable[[Array], Any]) -> Functional:
    """The population mean of any function of the response, E g(Y).

    Parameters
    ----------
    g : callable
        Takes an array of responses and returns one value for each. It may have jumps.
    """
    if not callable(g):
        raise InputTypeError(f"g must be a function of the response, not {g!r}.")
    return builtin.Expectation(g)


def any_below(c: ArrayLike) -> Functional:
    """The share of clusters in which at least one response is at or below a threshold.

    It allows for the correlation within a cluster, and so needs `gls` or `glmm`.

    Parameters
    ----------
    c : float or list of float
    """
    return builtin.AnyInCluster(_numbers("c", c), -1)


def any_above(c: ArrayLike) -> Functional:
    """The share of clusters in which at least one response is above a threshold.

    It allows for the correlation within a cluster, and so needs `gls` or `glmm`.
    For a binary response, ``any_above(0)`` is the share with at least one event.

    Parameters
    ----------
    c : float or list of float
    """
    return builtin.AnyInCluster(_numbers("c", c), 1)

"""Arithmetic on summaries: derivatives, labels, and the range that a result can take."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .._numeric import Array

UNBOUNDED = np.array([[-np.inf], [np.inf]])
#: Each operation, and its partial derivatives.
OPERATIONS: dict[str, tuple[Any, Callable[[Array, Array], tuple[Array, Array]]]] = {
    "+": (np.add, lambda x, y: (np.ones_like(x), np.ones_like(y))),
    "-": (np.subtract, lambda x, y: (np.ones_like(x), -np.ones_like(y))),
    "*": (np.multiply, lambda x, y: (y, x)),
    "/": (np.divide, lambda x, y: (1 / y, -x / y**2)),
}


def joint_index(first: pd.Index, second: pd.Index) -> pd.Index:
    """The labels for estimates paired by place; a single one pairs with all."""
    if first.equals(second) or len(second) == 1 < len(first):
        return first
    if len(first) == 1 < len(second):
        return second
    # A level that is fixed, such as at={"month": 3}, says nothing about the pairing.
    a, b = (i.to_frame(index=False).loc[:, lambda f: f.nunique() > 1] for i in (first, second))
    if len(first) != len(second) or not np.array_equal(a.to_numpy(), b.to_numpy()):
        raise InputError(
            "These summaries have different labels, so their estimates cannot be paired. "
            "Give them the same at, by and thresholds, or make one a single estimate."
        )
    if len(first) == 1:
        return pd.Index(["value"])
    return pd.MultiIndex.from_frame(a) if a.shape[1] > 1 else pd.Index(a.iloc[:, 0])


def combined_bounds(sign: str, first: Array, second: Array, with_number: bool) -> Array:
    corners = np.array([OPERATIONS[sign][0](x, y) for x in first for y in second])
    bounds = np.array([np.fmin.reduce(corners), np.fmax.reduce(corners)])
    # A sum of two estimates is nearer normal on its own scale than on any other.
    usable = (first[0] >= 0) & (second[0] >= 0) & (sign in "*/")
    if with_number:
        usable = (second[0] >= 0) | (second[1] <= 0) | (sign != "/")
    return np.where(usable & (bounds[0] < bounds[1]), bounds, UNBOUNDED)


def mapped_bounds(g: Callable[[Array], Array], value: Array, bounds: Array) -> Array:
    """Where an elementwise ``g`` sends the bounds, if it is monotone between them."""
    reach = np.where(
        np.isfinite(bounds), bounds - value, UNBOUNDED.clip(-10, 10) * (1 + np.abs(value))
    )
    shares = np.linspace(0, 1, 12)[:-1, None]
    path = np.vstack(
        [bounds[0], value + reach[0] * shares[:0:-1], value + reach[1] * shares, bounds[1]]
    )
    mapped = np.array([g(point) for point in path])
    monotone = (mapped[1:] >= mapped[:-1]).all(0) | (mapped[1:] <= mapped[:-1]).all(0)
    return np.where(
        monotone & (mapped[0] != mapped[-1]), np.sort(mapped[[0, -1]], axis=0), UNBOUNDED
    )

"""Parameters of a user's likelihood that duplicate something in the formula.

If a move ``v`` of the parameters has the same effect as a move ``w`` of the predictor, then in
every cluster ``vᵀ ∂L/∂γ = wᵀs``, whatever the parameters are. Differentiating in η gives
``vᵀ(−∂²L/∂γ∂η) = Ww`` in every row. So one evaluation, anywhere, shows it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._numeric import Array, inverse
from ..._rows import Rows
from ..contract import Evaluation


@dataclass(frozen=True, eq=False)
class Alias:
    """The move of the parameters that comes nearest to duplicating one of the predictor."""

    gap: float  #: the sine of the angle between their effects
    move: Array  #: of the parameters
    parameters: Array  #: those that take part
    column: int  #: the column that takes the largest part
    amount: float = 0.0  #: the multiple of that column which the move duplicates
    straight: bool = False  #: whether the move has the same direction at any parameters


def linear_columns(rows: Rows) -> Array:
    """The formula's columns, and each curve as a straight line: ``(columns, rows)``."""
    columns = list(rows.exog)
    for z, by in zip(rows.z, rows.by):
        level = np.ones(len(rows)) if by is None else by
        columns += [level, *(level * (x - x.mean()) for x in np.atleast_2d(z))]
    return np.reshape(columns, (-1, len(rows)))


def _fitted(columns: Array, values: Array) -> Array:
    """Least-squares coefficients, refined once since the normal equations lose digits."""
    bread = inverse(columns @ columns.T)
    coef = bread @ (columns @ values.T)
    return coef + bread @ (columns @ (values.T - columns.T @ coef))


def has_level(columns: Array) -> bool:
    ones = np.ones(columns.shape[1])
    return bool(len(columns) and np.abs(_fitted(columns, ones) @ columns - 1).max() < 1e-6)


class Effects:
    """What each parameter, and any move of the predictor, does to the likelihood."""

    def __init__(self, rows: Rows, eta: Array, evaluation: Evaluation) -> None:
        self._clusters, self._eta, self._evaluation = rows.clusters, eta, evaluation
        self._unit = np.mean(np.abs(evaluation.information.diagonal) + 1e-300) ** -0.5
        terms = evaluation.aux_terms()
        assert terms.cross is not None
        self.of_parameters = np.hstack([terms.score, terms.cross * self._unit])

    def of_columns(self, columns: Array) -> Array:
        score, information = self._evaluation.score, self._evaluation.information
        return np.array(
            [
                np.append(self._clusters.sum(w * score), information @ w * self._unit)
                for w in columns
            ]
        ).reshape(len(columns), self.of_parameters.shape[1])

    def of_scaling(self) -> Array:
        """Of multiplying the whole predictor, a move that itself depends on η."""
        effect = self.of_columns(self._eta[None])
        effect[0, self._clusters.n :] -= self._evaluation.score * self._unit
        return effect

    @cached_property
    def _weights(self) -> Array:
        """So that no outlier makes two effects look alike by dwarfing all the rest."""
        size = np.abs(self.of_parameters)
        size = np.sum(size / (size.mean(1, keepdims=True) + 1e-300), axis=0)
        return 1 / np.maximum(size, np.quantile(size, 0.75) + 1e-3)

    def redundant(self, free: Array) -> Array:
        """Those of the ``free`` parameters that take part in a joint move with no effect."""
        own = self.of_parameters[free] * self._weights
        if len(free) < 2 or own.shape[1] < 2 * len(free):
            return free[:0]
        own /= np.linalg.norm(own, axis=1, keepdims=True) + 1e-300
        vectors, values, _ = np.linalg.svd(own, full_matrices=False)
        return free[np.linalg.norm(vectors[:, values <= 1e-6], axis=1) > 1e-3]

    def nearest(self, others: Array, free: Array) -> Alias:
        """Between the ``free`` parameters and moves of the predictor with effects ``others``."""
        own, others = self.of_parameters[free] * self._weights, others * self._weights
        size = np.linalg.norm(own, axis=1) + 1e-300
        vectors, values, basis = np.linalg.svd(own / size[:, None], full_matrices=False)
        keep = values > 1e-6
        move = np.zeros(len(self.of_parameters))
        if not keep.any() or own.shape[1] < 2 * (len(own) + len(others)):
            return Alias(1.0, move, free[:0], 0)
        coef = _fitted(others, basis[keep])
        left = basis[keep] - coef.T @ others
        squares, directions = np.linalg.eigh(left @ left.T)
        parts = (vectors[:, keep] / values[keep]) @ directions[:, 0]
        move[free] = parts / size
        amounts = coef @ directions[:, 0]
        column = int(np.argmax(np.abs(amounts) * others.std(1)))
        involved = free[np.abs(parts) > 1e-3 * np.abs(parts).max()]
        move[np.setdiff1d(free, involved)] = 0
        return Alias(float(np.sqrt(abs(squares[0]))), move, involved, column, amounts[column])

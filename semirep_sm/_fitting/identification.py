"""The moves of the parameters that leave the likelihood as it is.

Along such a move every cluster's score is zero, whatever its responses. So the moves are the null
space of the scores' cross product, which estimates the expected information.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import SemirepError
from .._numeric import Array
from .._rows import Rows
from .problem import Point, Problem

#: Scores that are collinear to within this angle leave a standard error 10,000 times its usual
#: size. Numerical derivatives and quadrature are at least ten times as exact.
_ANGLE = 1e-4
#: A quantity is taken to move if its change is this share of what its parts change by.
_MOVES = 1e-3
#: So many clusters are looked at first. Nearly every fit is seen to be identified from them.
_FIRST_CLUSTERS = 500


@dataclass(frozen=True, eq=False)
class Unidentified:
    directions: Array  #: ``(moves, parameters)``, over the coefficients and then ``aux``
    names: frozenset[str] = frozenset()  #: the reported parameters that they change
    dimension: int = 0  #: how many fewer parameters the model has in effect

    def __len__(self) -> int:
        return self.dimension

    def moves(self, gradient: Array) -> Array:
        """Whether the data leave open each quantity with this ``(k, parameters)`` gradient.

        A gradient may stop after the coefficients.
        """
        directions = self.directions[:, : gradient.shape[1]].T
        change, parts = np.abs(gradient @ directions), np.abs(gradient) @ np.abs(directions)
        floor = 1e-7 * np.abs(gradient).max(1, initial=0)[:, None]
        return np.any(change > _MOVES * parts + floor, axis=1)

    def changes(self, function: Callable[[Array, Array], Any], coef: Array, aux: Array) -> Array:
        """The same for the values of a function of ``coef`` and ``aux``."""
        value = np.asarray(function(coef, aux))
        changed, step = np.zeros(value.shape, dtype=bool), 1e-4
        for move in step * self.directions:
            own, rest = move[: len(coef)], move[len(coef) :]
            slope = np.subtract(function(coef + own, aux + rest), function(coef - own, aux - rest))
            changed |= (
                np.abs(slope) / (2 * step) > _MOVES * np.abs(value) + 1e-10 * np.abs(value).max()
            )
        return changed


@np.errstate(all="ignore")
def find_unidentified(problem: Problem, point: Point) -> Unidentified:
    """What the observed scores suggest is confirmed on other responses, dealt from other rows.

    It must also hold at the starting values: at a variance of zero, a working scale may be flat
    in a parameter that the data do identify.
    """
    rows, size, likelihood = problem.rows, len(point.coef), problem.likelihood
    none = Unidentified(np.zeros((0, size + len(point.aux))))
    if len(point.aux) < 2 - point.jointly or point.evaluation.log_prior:
        return none
    moves = _coefficient_moves(problem, point)
    columns = np.reshape([point.matrix @ move for move in moves], (len(moves), len(rows)))
    if point.jointly:
        own = rows.clusters.sum(columns * point.evaluation.score)
        first = np.vstack([own, point.evaluation.aux_terms().score])
    else:
        chosen = np.unique(np.linspace(0, rows.clusters.n - 1, _FIRST_CLUSTERS).astype(int))
        some, index = rows.resample(chosen)
        first = likelihood.likelihood_scores(some, point.eta[index], point.aux)
    if not len(_null_space(first, len(moves))):
        return none
    dealt = [_dealt(rows, turn) for turn in range(2 + min(3 * len(first) // rows.clusters.n, 30))]

    def directions(aux: Array) -> Array:
        scores = np.hstack([_scores(problem, point, other, aux, columns) for other in dealt])
        null = _null_space(scores, len(moves))
        found = np.hstack([null[:, : len(moves)] @ moves, null[:, len(moves) :]])
        return found / np.abs(found).max(1, keepdims=True, initial=0)

    try:
        start = likelihood.start_aux(rows, point.eta)
        if not len(inside := directions(start)):
            return none
        here = directions(point.aux)
    except (SemirepError, np.linalg.LinAlgError):  # a user's likelihood may reject the responses
        return none
    names = np.array(list(likelihood.report(start)))
    changed = Unidentified(inside).changes(
        lambda _, aux: list(likelihood.report(aux).values()), point.coef, start
    )
    if not changed.any():
        return none
    return Unidentified(here, frozenset(names[changed].tolist()), min(len(inside), len(here)))


def _coefficient_moves(problem: Problem, point: Point) -> Array:
    """Those that could offset a move of ``aux``: each column's, and each curve's level and size."""
    basis, identity = problem.basis, np.eye(len(point.coef))
    if not point.jointly:
        return identity[:0]
    moves = list(identity[: len(basis.kept)])
    for j, block in enumerate(basis.blocks):
        inside = identity[block].sum(0)
        moves += [inside * point.coef] + [inside] * (not basis.layout.centred[j])
    return np.reshape(moves, (-1, len(identity)))


def _dealt(rows: Rows, turn: int) -> Rows:
    """With the responses in another order; as they are, at turn 0."""
    order = np.random.default_rng(turn).permutation(len(rows)) if turn else slice(None)
    return replace(
        rows, y=rows.y[order], trials=None if rows.trials is None else rows.trials[order]
    )


def _scores(problem: Problem, point: Point, rows: Rows, aux: Array, columns: Array) -> Array:
    if not point.jointly:
        return problem.likelihood.likelihood_scores(rows, point.eta, aux)
    evaluation = problem.likelihood.evaluate(rows, point.eta, aux)
    return np.vstack([rows.clusters.sum(columns * evaluation.score), evaluation.aux_terms().score])


def _null_space(scores: Array, n_coefficients: int) -> Array:
    """Of ``(parameters, clusters)`` scores; but not what involves the coefficients alone."""
    scores = scores[:, np.isfinite(scores).all(0)]
    size = np.abs(scores).mean(1, keepdims=True) if scores.size else np.ones((len(scores), 1))
    # What is left of a zero by a numerical derivative is a zero.
    idle = size[:, 0] <= 1e-9 * size[n_coefficients:].max()
    size[idle] = 1
    scaled = np.where(idle[:, None], 0, scores / size)
    # No outlying cluster may make two scores look alike by dwarfing all the rest.
    scaled /= np.maximum(np.linalg.norm(scaled, axis=0), 1)
    length = np.where(idle, 1, np.linalg.norm(scaled, axis=1))
    values, vectors = np.linalg.eigh(scaled @ scaled.T / np.outer(length, length))
    null = vectors[:, values < _ANGLE**2].T
    if not len(null):
        return null
    turn, shares, _ = np.linalg.svd(null[:, n_coefficients:], full_matrices=False)
    null = turn.T[shares > _MOVES] @ null
    return np.where(np.abs(null) < _MOVES, 0, null) / (length * size[:, 0])

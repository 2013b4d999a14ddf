"""The small-sample correction of residuals for leverage."""

from dataclasses import dataclass

import numpy as np

from .._numeric import Array
from .problem import Point, Problem

#: A leverage changes a standard error by half its own size. Up to the first it is ignored; and up
#: to the second among many units, where the correction would be a third of a fit's cost.
_NEGLIGIBLE, _NEGLIGIBLE_AMONG_MANY, _MANY = 0.002, 0.01, 2_000
#: The series for ``(1 − h)^(−1/2)``. Cut short, it stays finite when a leverage nears 1.
SERIES = (1 / 2, 3 / 8, 5 / 16)


@dataclass(frozen=True, eq=False)
class LeverageCorrection:
    """Bell and McCaffrey's correction: residuals ``(I − Hᵢᵢ)^(−1/2) rᵢ`` in place of ``rᵢ``.

    ``Hᵢᵢ = CᵢΩCᵢᵀWᵢ`` is the block of the hat matrix for independent unit i. Its corrected
    residuals are those about the coefficients less a move of its own.
    """

    clusters: Array  #: those for which it matters
    which: Array  #: the move that each of them takes: that of its unit
    moves: Array  #: ``(units, coefficients)``
    eta: Array  #: ``Cᵢ moveᵢ`` in each row: what its residual gains

    @classmethod
    def find(
        cls, problem: Problem, point: Point, bread: Array, negligible: float = _NEGLIGIBLE
    ) -> "LeverageCorrection | None":
        """``bread`` is that of the coefficients alone. None means that no unit needs it."""
        matrix, information, size = problem.matrix, point.evaluation.information, len(bread)
        units, edf = matrix.rows.independent, np.sum(bread * point.information[:size, :size])
        leverage = np.maximum(units.sum(problem.leverage), edf / units.n)
        negligible = max(negligible, _NEGLIGIBLE_AMONG_MANY * (units.n > _MANY))
        notable = leverage > negligible
        if not notable.any():
            return None
        chosen, clusters = np.flatnonzero(notable), np.flatnonzero(notable[units.codes])
        which = (np.cumsum(notable) - 1)[units.codes[clusters]]
        p, term = matrix.n_columns, None
        total, eta = np.zeros((len(chosen), size)), np.zeros(len(point.eta))
        for coefficient in SERIES[: 1 if leverage.max() ** 2 < negligible else None]:
            dense, curves = matrix.by_cluster(
                point.evaluation.score if term is None else information @ term
            )
            dense, curves = units.sum(dense), units.sum_sparse(curves)
            moves = (curves if notable.all() else curves[chosen]) @ bread[:, p:].T
            moves += dense[:, chosen].T @ bread[:, :p].T
            term = matrix.within_clusters(clusters, moves, which)
            total += coefficient * moves
            eta += coefficient * term
        return cls(clusters, which, total, eta)

"""The small-sample correction of residuals for leverage."""

from dataclasses import dataclass

import numpy as np

from .._numeric import Array
from .problem import Point, Problem

#: A leverage below this changes a standard error by less than a tenth of a per cent.
_NEGLIGIBLE_LEVERAGE = 0.002
#: The series for ``(1 − h)^(−1/2)``. Cut short, it stays finite when a leverage nears 1.
_SERIES = (1 / 2, 3 / 8, 5 / 16)


@dataclass(frozen=True, eq=False)
class LeverageCorrection:
    """Bell and McCaffrey's correction: residuals ``(I − Hᵢᵢ)^(−1/2) rᵢ`` in place of ``rᵢ``.

    ``Hᵢᵢ = CᵢΩCᵢᵀWᵢ`` is cluster i's block of the hat matrix. The corrected residuals are those
    about coefficients ``coef − coefs[k]`` for cluster ``clusters[k]``.
    """

    clusters: Array  #: those for which it matters
    coefs: Array  #: ``(clusters, coefficients)``
    eta: Array  #: ``Cᵢ coefs[k]`` in each row: what its residual gains

    @classmethod
    def find(
        cls, problem: Problem, point: Point, bread: Array, negligible: float = _NEGLIGIBLE_LEVERAGE
    ) -> "LeverageCorrection | None":
        """``bread`` is that of the coefficients alone. None means that no cluster needs it."""
        matrix, information, size = problem.matrix, point.evaluation.information, len(bread)
        edf = np.sum(bread * point.information[:size, :size])
        leverage = np.maximum(problem.leverage, edf / len(problem.leverage))
        chosen = np.flatnonzero(leverage > negligible)
        if not len(chosen):
            return None
        p, term = matrix.n_columns, None
        coefs, eta = np.zeros((len(chosen), size)), np.zeros(len(point.eta))
        for coefficient in _SERIES[: 1 if leverage.max() < 5 * negligible else None]:
            dense, curves = matrix.by_cluster(
                point.evaluation.score if term is None else information @ term
            )
            moves = (curves if len(chosen) == len(leverage) else curves[chosen]) @ bread[:, p:].T
            moves += dense[:, chosen].T @ bread[:, :p].T
            term = matrix.within_clusters(chosen, moves)
            coefs += coefficient * moves
            eta += coefficient * term
        return cls(chosen, coefs, eta)

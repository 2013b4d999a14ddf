"""The restricted likelihood of a spline's penalty, in the working model about a pilot fit."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from .._numeric import Array, inverse
from .._smoothing.spline import penalty
from .partial import PartialSystem


class RestrictedLikelihood:
    """Of some curves taken as splines, whose bandwidths are one multiple m of ``units``.

    The curves are ``Fa + Zb``, with a flat prior on a and ``b ~ N(0, I/m⁴)``. Take F out of Z, and
    turn Z so that its information is ``diag(d)`` and its score at zero c. Then minus twice the log
    likelihood is ``Σ log(1 + d/m⁴) − Σ c²/(d + m⁴)``, up to a constant.
    """

    def __init__(self, system: PartialSystem, units: Sequence[float]) -> None:
        basis, rows = system.problem.basis, system.problem.rows
        lines, columns = [], []
        for j, mass, unit in zip(system.curves, system.masses, units):
            grid = basis.grids[j]
            line, bends = grid.unpenalised, grid.penalised
            bends = bends - line @ np.linalg.solve(line.T * mass @ line, line.T * mass @ bends)
            lines.append(line[:, int(basis.layout.centred[j]) :])
            columns.append(bends / np.sqrt(penalty(grid, mass, unit)))
        free, bends = block_diag(*lines), block_diag(*columns)
        information = (system.information + system.information.T) / 2
        score = system.score + system.information @ system.theta
        free_bread = free @ inverse(free.T @ information @ free)
        bends = bends - free_bread @ (free.T @ information @ bends)
        values, vectors = np.linalg.eigh(bends.T @ information @ bends)
        kept = values > 1e-14 * values[-1]
        self._bends, self._information = bends @ vectors[:, kept], values[kept]
        self._score = self._bends.T @ score
        self._straight = free_bread @ (free.T @ score) - system.theta
        # Unequal sampling weights make the score vary more than its information says.
        self._dispersion = 1.0
        if rows.weights is not None:
            self._dispersion = rows.row_weights @ rows.row_weights / rows.row_weights.sum()

    def criterion(self, multiples: Array, complexity: float = 1.0) -> Array:
        """At each multiple, with the log determinant weighted by ``complexity``."""
        precision = multiples[:, None] ** 4
        gain = np.sum(self._score**2 / (self._information + precision), axis=1) / self._dispersion
        return complexity * np.log1p(self._information / precision).sum(1) - gain

    def step(self, multiple: float) -> Array:
        """From the pilot's curves to the splines."""
        return self._straight + self._bends @ (self._score / (self._information + multiple**4))

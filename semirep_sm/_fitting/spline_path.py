"""Curves taken as splines, at every penalty at once, in the working model about a pilot fit."""

import numpy as np

from .._numeric import Array, block_diag, inverse
from .._smoothing.spline import penalty
from .partial import PartialSystem


class SplinePath:
    """The curves' bandwidths are one multiple m of their rules of thumb.

    The curves are ``Fa + Zb``, with the penalty ``m⁴ bᵀb``. Take F out of Z, and turn Z so that
    its information is ``diag(d)`` and its score at zero c. Then ``b = c/(d + m⁴)``.
    """

    def __init__(self, system: PartialSystem) -> None:
        basis, self._system = system.problem.basis, system
        lines, columns = [], []
        for j, mass in zip(system.curves, system.masses):
            grid = basis.grids[j]
            line, bends = grid.unpenalised, grid.penalised
            bends = bends - line @ np.linalg.solve(line.T * mass @ line, line.T * mass @ bends)
            lines.append(line[:, int(basis.layout.centred[j]) :])
            columns.append(bends / np.sqrt(penalty(grid, mass, grid.rule_of_thumb)))
        free, bends = block_diag(*lines), block_diag(*columns)
        information = (system.information + system.information.T) / 2
        score = system.score + information @ system.theta
        self._free_bread = free @ inverse(free.T @ information @ free) @ free.T
        bends = bends - self._free_bread @ (information @ bends)
        values, vectors = np.linalg.eigh(bends.T @ information @ bends)
        kept = values > 1e-14 * max(values[-1], 0)
        self._bends, self._information = bends @ vectors[:, kept], values[kept, None]
        self._score = (score @ self._bends)[:, None]
        self._straight = self._free_bread @ score - system.theta

    @property
    def components(self) -> tuple[Array, Array, Array]:
        """``Z``, ``d`` and ``c``. The last two are columns, with a row for each column of Z."""
        return self._bends, self._information, self._score

    def steps(self, multiples: Array) -> Array:
        """``(knots, multiples)``, from the pilot's curves to the splines."""
        bent = self._bends @ (self._score / (self._information + multiples**4))
        return self._straight[:, None] + bent

    def reml(self, multiples: Array, dispersion: float) -> Array:
        """Minus twice the log restricted likelihood: ``Σ log(1 + d/m⁴) − Σ c²/(d + m⁴)``.

        The second sum is divided by the ``dispersion``, the scores' variance over the information.
        """
        gain = self._score**2 / (self._information + multiples**4) / dispersion
        return np.sum(np.log1p(self._information / multiples**4) - gain, axis=0)

    def left_out(self, multiples: Array, meat: Array) -> Array:
        """The sum of squares when each cluster is left out; infinite if the fit is too free.

        Left out, cluster i has residuals ``(I − Hᵢᵢ)⁻¹rᵢ``. Expanding their weighted sum of
        squares gives the sum for the full fit plus ``t + t/(1 − h̄)``, where ``t = Σ rᵢᵀWᵢHᵢᵢrᵢ``
        over corrected residuals and ``h̄`` is the mean leverage. With the pilot's residuals, t is
        the trace of bread times meat.
        """
        system, basis = self._system, self._system.problem.basis
        edf, optimism = (self._trace(matrix, multiples) for matrix in (system.whole, meat))
        leverage = (edf - len(basis.kept)) / max(grid.n_units for grid in basis.grids)
        squares = system.misfit(self.steps(multiples)) + optimism * (1 + 1 / (1 - leverage))
        return np.where(leverage < 0.5, squares, np.inf)

    def _trace(self, matrix: Array, multiples: Array) -> Array:
        """Of the whole model's bread times a matrix."""
        rest, own = self._system.trace_parts(matrix)
        each = np.sum(self._bends * (own @ self._bends), axis=0)
        return (
            rest + np.sum(self._free_bread * own) + each @ (1 / (self._information + multiples**4))
        )

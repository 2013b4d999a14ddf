"""One level's effects given the data: adaptive Gauss–Hermite nodes, and Louis's identities.

Nothing here knows what is integrated. It may be the responses' own density, or the integral over
an inner level.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._numeric import Array, stacked_cholesky, stacked_solve
from ..._rows import Clusters
from ..contract import AuxTerms
from .levels import Level
from .quadrature import hermite_rule

#: From b to each row's score, and to the row sums of the information.
Slopes = Callable[[Array], tuple[Array, Array]]
#: Where the data shrink an effect's standard deviation this many times, Louis's plain identities
#: begin to lose digits.
_PRECISE = 10.0


class Nodes:
    """Each group's quadrature rule for its standardised effects b; `adapt` places it.

    ``columns`` is Z, ``(effects, rows)``.
    """

    modes: Array  #: ``(effects, groups)``
    root: Array  #: the Cholesky factor of the curvature there
    effects: Array  #: b at the nodes, ``(effects, nodes, groups)``

    def __init__(
        self, level: Level, params: Array, groups: Clusters, columns: Array, n_quad: int
    ) -> None:
        self.level, self.groups, self._columns = level, groups, columns
        self.factor = level.factor(params)
        self._points, self._log_weights = hermite_rule(n_quad, level.dimension)

    def times_column(self, values: Array, j: int) -> Array:
        return values if self.level.intercept_only else values * self._columns[j]

    def totals(self, values: Array) -> Array:
        """``Zᵀv`` in each group, with a new first axis for the effects."""
        each = range(self.level.dimension)
        return np.array([self.groups.sum(self.times_column(values, j)) for j in each])

    def shifts(self, effects: Array) -> Array:
        """``ZΛb`` in each row, for b of shape ``(effects, ..., groups)``."""
        scaled = (self.factor @ effects.reshape(len(effects), -1)).reshape(effects.shape)
        total = self.times_column(self.groups.expand(scaled[0]), 0)
        for j in range(1, len(scaled)):
            total += self.times_column(self.groups.expand(scaled[j]), j)
        return total

    def curvature_root(self, weight: Array) -> Array:
        """The Cholesky factor of ``I + ΛᵀZᵀWZΛ`` in each group."""
        if self.level.intercept_only:
            return np.sqrt(1 + self.factor[:, :, None] ** 2 * self.groups.sum(weight))
        loadings = self.factor.T @ self._columns
        products = self.groups.sum(loadings[:, None] * (loadings * weight))
        return stacked_cholesky(products + np.eye(len(loadings))[:, :, None])

    def adapt(self, slopes: Slopes, start: Array | None) -> None:
        """Centre the rule at the modes, and scale it; ``start`` is a nearby posterior's modes."""
        shape = self.level.dimension, self.groups.n
        modes = start if start is not None and start.shape == shape else np.zeros(shape)
        # The nodes need only be near the mode, and a warm start is refined at every call.
        tolerance = 1e-2 if modes is start else 1e-6
        radius = np.full(self.groups.n, 2 / max(float(np.linalg.norm(self.factor)), 0.1))
        previous = np.zeros(shape)
        for _ in range(100):
            score, weight = slopes(modes)
            root = self.curvature_root(np.maximum(weight, 0))
            half = stacked_solve(root, self.factor.T @ self.totals(score) - modes)
            step = stacked_solve(root, half, transposed=True)
            # Newton's method can cycle on a flat tail, so each reversal halves the trust radius.
            radius[(step * previous).sum(0) < 0] /= 2
            previous = step / np.maximum(np.sqrt((step**2).sum(0)) / radius, 1)
            modes = modes + previous
            if not np.abs(half).max() > tolerance:
                break
        self.modes, self.root = modes, root
        offsets = stacked_solve(root, self._points[:, :, None], transposed=True)
        self.effects = modes[:, None] + offsets

    def integrate(self, log: Array) -> tuple[Array, Array]:
        """From the ``(nodes, groups)`` log integrand to its log integral and each node's chance."""
        dimension = self.level.dimension
        chance = log - (self.effects**2).sum(0) / 2
        chance += self._log_weights[:, None]
        peak = chance.max(0)
        chance -= peak
        total = np.exp(chance, out=chance).sum(0)
        chance /= total
        volume = np.log(np.diagonal(self.root)).sum(1) + dimension * np.log(2 * np.pi) / 2
        return peak + np.log(total) - volume, chance


@dataclass(frozen=True, eq=False)
class OwnTerms:
    """Derivatives of the log integrand in its own parameters."""

    score: Array  #: ``(parameters, nodes, groups)``
    information: Array  #: ``(parameters, parameters)``: its posterior mean, summed under weights
    cross: Array  #: ``−∂²/∂γ∂η``, ``(parameters, nodes, rows)``


class Louis:
    """Derivatives of the log integral, from those of the log integrand at the nodes.

    The score is the posterior mean of the integrand's score S, and the information is the mean of
    the integrand's information less the covariance of S. In a precise group those two nearly
    cancel. So there we take from S its regression on g, the score of b, which has mean zero:

        score = E(S − I_θb H⁻¹g),  information = I_θθ − I_θb H⁻¹ I_bθ − cov(S − I_θb H⁻¹g)

    with I the mean informations and ``H = I_bb``. The covariance is then small, and quadrature
    error in it harmless. ``score`` and ``weight`` are ``(nodes, rows)``, and ``weight`` holds the
    row sums of the integrand's information, which must be diagonal unless Z is an intercept.
    """

    def __init__(self, nodes: Nodes, chance: Array, score: Array, weight: Array) -> None:
        self._nodes, self._chance, groups = nodes, chance, nodes.groups
        self._row_chance = groups.expand(chance)
        self._weight = weight * self._row_chance
        self._totals = nodes.totals(score)
        self.weight = self._weight.sum(0)
        self._root = None
        if np.diagonal(nodes.root).max() > _PRECISE:
            self._root = nodes.curvature_root(self.weight)
            gradient = np.tensordot(nodes.factor.T, self._totals, 1) - nodes.effects
            self._whitened = stacked_solve(self._root, gradient)
            coupling = self._in_effects(self.weight, by_row=True)
            score = score - np.einsum("jr,jqr->qr", coupling, groups.expand(self._whitened))
        self.score = np.einsum("qr,qr->r", self._row_chance, score)
        spread = score - self.score
        spread *= groups.expand(np.sqrt(chance))
        #: U, ``(rank, rows)``: the information in η is the integrand's mean one less UᵀU.
        self.spread = spread if self._root is None else np.concatenate([coupling, spread])

    def _in_effects(self, cross: Array, by_row: bool = False) -> Array:
        """``root⁻¹ΛᵀZᵀ cross``, for each row apart or summed in each group."""
        nodes, root = self._nodes, self._root
        assert root is not None
        if not by_row:
            return stacked_solve(root, nodes.factor.T @ nodes.totals(cross))
        columns = [nodes.times_column(cross, j) for j in range(len(root))]
        return stacked_solve(nodes.groups.expand(root), nodes.factor.T @ columns)

    def aux_terms(self, weights: Array, own: OwnTerms | None) -> AuxTerms:
        """For the entries of Λ and then the integrand's own; ``weights`` are the groups'."""
        nodes, chance, groups = self._nodes, self._chance, self._nodes.groups
        effects, entries = nodes.effects, np.transpose(nodes.level.entries).tolist()
        first = len(entries)
        size = first + (0 if own is None else len(own.score))
        scores = np.empty((size, *chance.shape))
        cross, total = np.empty((size, groups.n_rows)), np.zeros((size, size))
        for k, (a, b) in enumerate(entries):
            scores[k] = self._totals[a] * effects[b]
            moved = nodes.times_column(self._weight, a)
            cross[k] = np.einsum("qr,qr->r", moved, groups.expand(effects[b]))
            bends = nodes.totals(moved) * effects[b]
            for j, (c, d) in enumerate(entries[: k + 1]):
                total[k, j] = total[j, k] = (bends[c] * effects[d]).sum(0) @ weights
        if own is not None:
            scores[first:], total[first:, first:] = own.score, own.information
            for k, moved in enumerate(own.cross * self._row_chance, first):
                cross[k], bends = moved.sum(0), nodes.totals(moved)
                for j, (c, d) in enumerate(entries):
                    total[k, j] = total[j, k] = (bends[c] * effects[d]).sum(0) @ weights
        if self._root is not None:
            coupling = np.array([self._in_effects(row) for row in cross])
            for k, (a, b) in enumerate(entries):
                # An entry of Λ also multiplies b directly.
                direct = np.zeros_like(nodes.modes)
                direct[b] = nodes.totals(self.score)[a]
                coupling[k] -= stacked_solve(self._root, direct)
            scores -= np.einsum("kjg,jqg->kqg", coupling, self._whitened)
        mean = (scores * chance).sum(1)
        spread = (scores - mean[:, None]) * np.sqrt(chance)
        if self._root is not None:
            spread = np.concatenate([coupling, spread], axis=1)
        total -= (spread * weights).reshape(size, -1) @ spread.reshape(size, -1).T
        cross -= [np.einsum("qr,qr->r", groups.expand(part), self.spread) for part in spread]
        return AuxTerms(mean, total, cross)


def compress(groups: Clusters, spread: Array) -> Array:
    """A shorter U with the same UᵀU in each group, by Cholesky's method with pivoting.

    Scores at neighbouring nodes are nearly collinear, so a few rows do for hundreds.
    """
    left, places = np.einsum("qr,qr->r", spread, spread), np.arange(groups.n_rows)
    largest = np.maximum.reduceat(left, groups.starts)
    negligible = 1e-9 * np.minimum(largest, 1 / groups.sizes) + 4e-15 * largest
    found = np.zeros((min(len(spread), groups.largest), groups.n_rows))
    for k in range(len(found)):
        active = largest > negligible
        if k and not active.any():
            return found[:k]
        pivots = np.maximum.reduceat(places * (left >= groups.expand(largest)), groups.starts)
        column = np.einsum("qr,qr->r", groups.expand(spread[:, pivots]), spread)
        column -= np.einsum("qr,qr->r", groups.expand(found[:k, pivots]), found[:k])
        found[k] = column * groups.expand(active / np.sqrt(np.where(active, largest, 1)))
        left -= found[k] ** 2
        largest = np.maximum.reduceat(left, groups.starts)
    return found

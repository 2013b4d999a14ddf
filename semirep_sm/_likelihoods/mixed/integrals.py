"""The likelihood of some clusters, with one level of random effects integrated out or two."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._numeric import Array
from ..._rows import Clusters, Rows
from ..contract import AuxTerms
from .conditional import Conditional
from .levels import Level, nesting
from .posterior import Louis, Nodes, OwnTerms, compress


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Of the log-likelihood. The information in η is ``diag(diagonal) − Σ UᵀU`` over the levels."""

    score: Array
    diagonal: Array
    spreads: list[Array]  #: each level's U, ``(rank, rows)``, outermost first
    aux: AuxTerms


class Integral:
    """``∫ Π f(y | η + ZΛb) φ(b) db`` in each cluster of ``rows``, whose Z is ``columns``.

    ``aux`` is the entries of Λ and then f's own parameter.
    """

    def __init__(
        self,
        conditional: Conditional,
        level: Level,
        n_quad: int,
        rows: Rows,
        columns: Array,
        eta: Array,
        aux: Array,
        start: Array | None,
    ) -> None:
        self._conditional, self._rows = conditional, rows
        params, self._extra = aux[: level.n_params], aux[level.n_params :]
        self.nodes, self._eta = Nodes(level, params, rows.clusters, columns, n_quad), eta
        self._shortcut = conditional.shortcut(rows, eta) if level.intercept_only else None
        self.nodes.adapt(lambda effects: self._terms(effects, with_log=False)[1:], start)
        log, self._score, self._weight = self._terms(self.nodes.effects, with_log=True)
        #: Without the part that is free of η; ``chance`` is ``(nodes, clusters)``.
        self.loglike, self.chance = self.nodes.integrate(log)
        self.memo, self.modes = self.nodes.modes, [self.nodes.modes]

    def _predictor(self, effects: Array) -> Array:
        eta = self.nodes.shifts(effects)
        eta += self._eta
        return eta

    def _terms(self, effects: Array, with_log: bool) -> tuple[Array, Array, Array]:
        """`Conditional.terms` at these effects, with the log density summed in each cluster."""
        found = self._shortcut and self._shortcut(self.nodes.factor[0, 0] * effects[0], with_log)
        if found:
            return found
        eta = self._predictor(effects)
        log, score, weight = self._conditional.terms(self._rows, eta, self._extra)
        return self._rows.clusters.sum(log) if with_log else log, score, weight

    @cached_property
    def louis(self) -> Louis:
        return Louis(self.nodes, self.chance, self._score, self._weight)

    def row_sums(self) -> Array:
        """``W1``: how fast each row's score falls as its whole cluster's predictor rises."""
        clusters, spread = self._rows.clusters, self.louis.spread
        shared = np.einsum("qr,qr->r", spread, clusters.expand(clusters.sum(spread)))
        return self.louis.weight - shared

    def derivatives(self, weights: Array) -> Derivatives:
        own, clusters, louis = None, self._rows.clusters, self.louis
        if len(self._extra):
            score, bend, cross = self._conditional.extra_terms(
                self._rows, self._predictor(self.nodes.effects), self._extra, self._score
            )
            information = (self.chance * clusters.sum(bend)).sum(0) @ weights
            own = OwnTerms(clusters.sum(score)[None], np.array([[information]]), cross[None])
        return Derivatives(louis.score, louis.weight, [louis.spread], louis.aux_terms(weights, own))


class NestedIntegral:
    """The same with a random intercept for each cluster and for each subgroup within it.

    The outer integrand is the product of the subgroups' `Integral`s, each of which adapts its own
    nodes anew at every outer node. ``aux`` is the two standard deviations, outer first, and then
    f's own parameter.
    """

    def __init__(
        self,
        conditional: Conditional,
        levels: list[Level],
        n_quad: int,
        rows: Rows,
        eta: Array,
        aux: Array,
        start: tuple[Array, Array, Array] | None,
    ) -> None:
        self._rows, (self._subgroups, self._within) = rows, nesting(rows)
        modes, centre, at_nodes = start or (None, None, None)

        self.nodes = Nodes(levels[0], aux[:1], rows.clusters, levels[0].columns(rows), n_quad)

        def inner(effects: Array, start: Array | None) -> Integral:
            shifted = (eta + self.nodes.shifts(effects)).ravel()
            tiled, ones = _tiled(rows, len(shifted) // len(rows)), np.ones((1, 1))
            return Integral(conditional, levels[1], n_quad, tiled, ones, shifted, aux[1:], start)

        def slopes(effects: Array) -> tuple[Array, Array]:
            nonlocal centre
            found = inner(effects, centre)
            centre = found.memo
            return found.louis.score, found.row_sums()

        self.nodes.adapt(slopes, modes)
        #: Over the subgroups, repeated for each outer node.
        self.inner = inner(self.nodes.effects, at_nodes)
        log = self._within.sum(self.inner.loglike.reshape(n_quad, -1))
        self.loglike, self.chance = self.nodes.integrate(log)
        self.memo = self.nodes.modes, centre, self.inner.memo
        self.modes = [self.nodes.modes, centre]

    def derivatives(self, weights: Array) -> Derivatives:
        chance, clusters = self.chance, self._rows.clusters
        shape = len(chance), clusters.n_rows
        inner = self.inner.derivatives(self._within.expand(chance * weights).ravel())
        assert inner.aux.cross is not None
        own = OwnTerms(
            self._within.sum(inner.aux.score.reshape(-1, len(chance), self._subgroups.n)),
            inner.aux.information,
            inner.aux.cross.reshape(-1, *shape),
        )
        row_sums = self.inner.row_sums().reshape(shape)
        louis = Louis(self.nodes, chance, inner.score.reshape(shape), row_sums)
        diagonal = np.einsum("qr,qr->r", clusters.expand(chance), inner.diagonal.reshape(shape))
        spread = inner.spreads[0].reshape(-1, *shape) * clusters.expand(np.sqrt(chance))
        spreads = [
            compress(clusters, louis.spread),
            compress(self._subgroups, spread.reshape(-1, shape[1])),
        ]
        return Derivatives(louis.score, diagonal, spreads, louis.aux_terms(weights, own))


def _tiled(rows: Rows, copies: int) -> Rows:
    """The responses so many times over, with each copy of a subgroup as a cluster."""
    key = f"{copies} copies"
    if key not in rows.cache:
        rows.cache[key] = replace(
            rows,
            clusters=Clusters(np.tile(nesting(rows)[0].sizes, copies)),
            y=np.tile(rows.y, copies),
            trials=None if rows.trials is None else np.tile(rows.trials, copies),
            weights=None,
        )
    return rows.cache[key]

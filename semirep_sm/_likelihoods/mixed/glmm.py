"""Generalised linear mixed models, by adaptive Gauss–Hermite quadrature."""

import copy
import itertools
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import sparse

from ... import _limits
from ..._errors import InputError, warn
from ..._numeric import Array
from ..._rows import Rows
from ..contract import AuxTerms, Contract, Evaluation
from ..distributions import Distribution, Mixture
from ..families import Family
from ..information import Information
from .conditional import read_conditional
from .integrals import Integral, NestedIntegral
from .joint import AllBeyond
from .laws import NodeMixture, Patchwork
from .levels import nesting
from .quadrature import LADDERS, NESTED_LADDER
from .random_effects import RandomEffects

#: Rows times nodes in one block of clusters, so that its arrays stay in cache.
_BLOCK_VALUES = 100_000
#: The effects' SD at which quadrature loses its accuracy, and one that is as good as infinite.
_STEEP_SD, _INFINITE_SD = 8.0, 50.0
_UNBOUNDED = (
    "The random effects' variance is infinite: within each cluster the response is constant, or "
    "the terms predict it perfectly. Use srm.gee, or keep one row for each cluster."
)


class GLMM(Contract):
    """``aux`` is the entries of each level's Λ, then the conditional density's own parameter."""

    family: Family
    n_quad: int

    def __init__(self, family: Family, effects: RandomEffects, n_quad: int | None) -> None:
        self.family, self.effects = family, effects
        self.conditional = read_conditional(family)
        self.dimension = sum(level.dimension for level in effects.levels)
        ladder = NESTED_LADDER if effects.nested else LADDERS[self.dimension]
        self.ladder = (n_quad,) if n_quad else ladder
        self.n_quad = self.ladder[0]

    def prepare(self, population: Rows, n_linear: int) -> Self:
        _limits.enforce(
            len(population) * self.n_quad**self.dimension,
            _limits.QUADRATURE_VALUES,
            "The number of rows times quadrature nodes",
            "Lower n_quad, drop a random effect, or use srm.gee.",
        )
        observed = population.where(~np.isnan(population.y))[0]
        groups, y = self.effects.levels[-1].groups(observed), observed.y
        binary = self.family.name == "Binomial" and np.isin(y, (0, 1)).all()
        if binary and groups.largest > 1 and groups.is_constant(y).all():
            raise InputError(_UNBOUNDED)
        prepared = copy.copy(self)
        prepared.effects = self.effects.prepare(population)
        most = (_limits.QUADRATURE_VALUES / len(population)) ** (1 / self.dimension)
        prepared.ladder = tuple(n for n in self.ladder if n <= most)
        return prepared

    def finer(self) -> Self | None:
        finer = copy.copy(self)
        finer.n_quad = min((n for n in self.ladder if n > self.n_quad), default=0)
        return finer if finer.n_quad else None

    def _split(self, aux: Array) -> tuple[Array, Array]:
        return aux[: self.effects.n_entries], aux[self.effects.n_entries :]

    def start_aux(self, rows: Rows, eta: Array) -> Array:
        resid, slope = self.family.standardise(rows, eta)
        dispersion, levels = float(np.mean(resid**2)), self.effects.levels
        groups = levels[-1].groups(rows)
        score, weight = groups.sum(resid * slope), groups.sum(slope**2)
        # The excess variance of the groups' scores estimates that of a random intercept.
        variance = np.sum(score**2 - dispersion * weight) / np.sum(weight**2)
        size = 1.5 * np.sqrt(np.clip(variance / len(levels), 0.1, 2))
        factors = [size * level.start() for level in levels]
        return np.concatenate([*factors, self.conditional.start(dispersion)])

    def _integral(
        self, rows: Rows, eta: Array, aux: Array, start: Any = None
    ) -> Integral | NestedIntegral:
        conditional, levels = self.conditional, self.effects.levels
        if self.effects.nested:
            return NestedIntegral(conditional, levels, self.n_quad, rows, eta, aux, start)
        columns = levels[0].columns(rows)
        return Integral(conditional, levels[0], self.n_quad, rows, columns, eta, aux, start)

    def _blocks(self, rows: Rows) -> list[tuple[Rows, slice]]:
        """Runs of whole clusters, and their places among the rows."""
        size = max(_BLOCK_VALUES // self.ladder[0] ** self.dimension, 1)
        if len(rows) <= 2 * size:
            return [(rows, slice(None))]
        if "blocks" not in rows.cache:
            bounds, wanted = rows.clusters.bounds, [*range(0, len(rows), size), len(rows)]
            cuts = np.unique(np.searchsorted(bounds, wanted))
            bare = replace(rows, exog=rows.exog[:0], z=(), by=())
            rows.cache["blocks"] = [
                (bare.resample(np.arange(a, b))[0], slice(bounds[a], bounds[b]))
                for a, b in itertools.pairwise(cuts)
            ]
        return rows.cache["blocks"]

    def evaluate(self, rows: Rows, eta: Array, aux: Array, memo: Any = None) -> Evaluation:
        blocks, loglikes, found, memos = self._blocks(rows), [], [], []
        for (block, place), start in zip(blocks, memo or [None] * len(blocks)):
            integral = self._integral(block, eta[place], aux, start)
            loglikes.append(integral.loglike)
            found.append(integral.derivatives(block.cluster_weights))
            memos.append(integral.memo)
        constant = self.conditional.constant(rows, self._split(aux)[1])
        loglike = _joined(loglikes) + rows.clusters.sum(np.full(len(rows), constant))
        terms = AuxTerms(
            _joined([part.aux.score for part in found]),
            np.sum([part.aux.information for part in found], axis=0),
            _joined([part.aux.cross for part in found]),
        )
        diagonal = _joined([part.diagonal for part in found])
        spreads = [_joined(parts) for parts in zip(*(part.spreads for part in found))]
        if self.effects.nested:
            parts = [level.groups(rows).spread(u) for level, u in zip(self.effects.levels, spreads)]
            information = Information(diagonal, None, sparse.vstack(parts, "csr"))
        else:
            information = Information.of_low_rank(diagonal, rows.clusters, spreads[0])
        score = _joined([part.score for part in found])
        return Evaluation(loglike, score, information, lambda: terms, memo=memos)

    def scale(self, aux: Array) -> float:
        return self.conditional.scale(self._split(aux)[1])

    def report(self, aux: Array) -> dict[str, float]:
        factor, extra = self._split(aux)
        return {**self.effects.report(factor, 1.0), **self.conditional.report(extra)}

    def describe(self) -> dict[str, str]:
        family = str(self.family)
        if self.conditional.n_extra:
            family = f"{self.family.name} ({self.family.link_name})"
        nodes = f"{self.n_quad} × " * self.effects.nested + f"{self.n_quad} nodes"
        return {"Model": "GLMM", "Family": family, "Quadrature": nodes}

    def notes(self, aux: Array) -> list[str]:
        factor, extra = self._split(aux)
        noise = self.conditional.latent_variance(extra)
        return self.effects.remarks(factor, noise, f" on the {self.family.link_name} scale")

    def _effect_sd(self, rows: Rows, aux: Array) -> float:
        """In a typical row, on about the logit's scale; zero for a continuous response."""
        if not self.family.fixed_scale:
            return 0.0
        return float(np.sqrt(np.median(self.effects.spread(rows, aux))) * self._link_sharpness)

    def boundary(self, rows: Rows, eta: Array, aux: Array) -> str | None:
        return _UNBOUNDED if self._effect_sd(rows, aux) > _INFINITE_SD else None

    def check_fit(self, rows: Rows, eta: Array, aux: Array) -> None:
        if self._effect_sd(rows, aux) > _STEEP_SD:
            warn(
                "The random effects are so large that the response hardly varies within a cluster. "
                "Quadrature is then inexact, and the variance and the coefficients are barely "
                "determined. Use srm.gee for population-averaged effects."
            )

    @property
    def _link_sharpness(self) -> float:
        return 1.0 if self.family.link_name in ("logit", "log") else 2.5

    def _given(self, rows: Rows, aux: Array, eta: Array) -> Distribution:
        """The responses' distribution when ``eta`` includes the random effects."""
        return self.conditional.distribution(eta, self._split(aux)[1], rows.trials)

    def _mixture(self, rows: Rows, eta: Array, aux: Array, variance: Array | float) -> Mixture:
        given = partial(self._given, rows, aux)
        return Mixture(given, eta, np.sqrt(variance), self.family.link, self._link_sharpness)

    def marginal(self, rows: Rows, eta: Array, aux: Array) -> Mixture:
        return self._mixture(rows, eta, aux, self.effects.spread(rows, aux))

    def conditional_law(self, rows: Rows, eta: Array, aux: Array, given: Array) -> Distribution:
        """A mixture over the posterior's nodes; an effect with nothing given keeps its prior."""
        if not given.any():
            return self.marginal(rows, eta, aux)
        # A tail probability turns faster than the scores for which the fit's rule was chosen.
        model = self.finer() or self
        model = model if self.effects.nested else model.finer() or model
        integral = model._integral(rows.where(given)[0], eta[given], aux)
        levels = self.effects.levels
        informed = [(g := level.groups(rows)).expand(g.sum(given) > 0) for level in levels]
        part = rows.where(informed[0])[0]
        effects, chance = map(part.clusters.expand, (integral.nodes.effects, integral.chance))
        loadings = levels[0].loadings(part, aux[: levels[0].n_params])
        shifted = eta[informed[0]] + np.einsum("dqr,dr->qr", effects, loadings)

        def marginal(keep: Array) -> Distribution:
            return self.marginal(rows.where(keep)[0], eta[keep], aux)

        def given_both(keep: Array) -> Distribution:
            assert isinstance(integral, NestedIntegral)
            own, shape = part.where(keep)[0], (model.n_quad, model.n_quad, -1)
            expand, inner = nesting(own)[0].expand, integral.inner
            both = shifted[:, keep] + aux[1] * expand(inner.nodes.effects.reshape(shape))
            joint = chance[:, keep] * expand(inner.chance.reshape(shape))
            parts = self._given(own, aux, both.reshape(-1, len(own)))
            return NodeMixture(parts, joint.reshape(-1, len(own)))

        def given_outer(keep: Array) -> Distribution:
            parts = self._mixture(part.where(keep)[0], shifted[:, keep], aux, aux[1] ** 2)
            return NodeMixture(parts, chance[:, keep])

        def posterior(_: Array) -> Distribution:
            if self.effects.nested:
                return Patchwork.of(informed[1][informed[0]], given_both, given_outer)
            return NodeMixture(self._given(part, aux, shifted), chance)

        return Patchwork.of(informed[0], posterior, marginal)

    def all_beyond(self, rows: Rows, eta: Array, aux: Array, c: float, above: bool) -> Array:
        chance = AllBeyond(self.effects, aux, rows, partial(self._given, rows, aux), c, above)
        return chance(eta, self.marginal(rows, eta, aux))

    def simulate(self, rows: Rows, eta: Array, aux: Array, rng: np.random.Generator) -> Array:
        shifted = eta + self.effects.draw(rows, aux, rng)
        return self._given(rows, aux, shifted).ppf(np.maximum(rng.random(len(rows)), 1e-16))

    def random_effects(self, rows: Rows, eta: Array, aux: Array) -> dict[str, Array]:
        """With two levels: the outer effect's marginal mode, and the inner ones' given it."""
        found = [
            self._integral(block, eta[place], aux).modes for block, place in self._blocks(rows)
        ]
        return self.effects.named(aux, [_joined(parts) for parts in zip(*found)])


def _joined(parts: Any) -> Array:
    """The blocks' values side by side; zeros fill out a shorter first axis."""
    if len(parts) == 1:
        return parts[0]
    if parts[0].ndim == 1:
        return np.concatenate(parts)
    bounds = np.cumsum([0, *(part.shape[1] for part in parts)])
    joined = np.zeros((max(map(len, parts)), bounds[-1]))
    for part, (a, b) in zip(parts, itertools.pairwise(bounds)):
        joined[: len(part), a:b] = part
    return joined

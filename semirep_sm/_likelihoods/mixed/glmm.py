"""Generalised linear mixed models, by adaptive Gauss–Hermite quadrature."""

import copy
import itertools
from typing import Any, Self

import numpy as np

from ... import _limits
from ..._numeric import Array, differences, stacked_cholesky, stacked_solve
from ..._rows import Rows
from ..contract import AuxTerms, Contract, Evaluation
from ..distributions import Distribution, Mixture, normal_rule
from ..families import Family
from ..information import Information
from .conditional import read_conditional
from .laws import NodeMixture, Patchwork
from .quadrature import LADDERS, hermite_rule
from .random_effects import RandomEffects


class GLMM(Contract):
    """``aux`` is the entries of Λ, then the conditional density's own parameter."""

    family: Family
    n_quad: int

    def __init__(self, family: Family, effects: RandomEffects, n_quad: int | None) -> None:
        self.family, self.effects = family, effects
        self.conditional = read_conditional(family)
        self.dimension = len(effects.names)
        self.n_factor = len(effects.entries[0])
        self.ladder = (n_quad,) if n_quad else LADDERS[self.dimension]
        self.n_quad = self.ladder[0]

    def prepare(self, population: Rows, n_linear: int) -> Self:
        _limits.enforce(
            len(population) * self.n_quad**self.dimension,
            _limits.QUADRATURE_VALUES,
            "The number of rows times quadrature nodes",
            "Lower n_quad, drop a random slope, or use srm.gee.",
        )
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
        return aux[: self.n_factor], aux[self.n_factor :]

    def start_aux(self, rows: Rows, eta: Array) -> Array:
        resid, slope = self.family.standardise(rows, eta)
        dispersion = float(np.mean(resid**2))
        score, weight = rows.clusters.sum(resid * slope), rows.clusters.sum(slope**2)
        # The excess variance of the clusters' scores estimates that of a random intercept.
        variance = np.sum(score**2 - dispersion * weight) / np.sum(weight**2)
        factor = self.effects.start(rows, resid) * 1.5 * np.sqrt(np.clip(variance, 0.1, 2))
        return np.append(factor, self.conditional.start(dispersion))

    def _modes(self, rows: Rows, eta: Array, aux: Array, start: Array | None) -> tuple[Array, ...]:
        """Each cluster's most likely standardised effects, and the root of the curvature there."""
        factor, extra = self._split(aux)
        clusters, loadings = rows.clusters, self.effects.loadings(rows, factor)
        products, identity = loadings[:, None] * loadings, np.eye(self.dimension)[:, :, None]
        modes = np.zeros((self.dimension, clusters.n)) if start is None else start
        radius = np.full(clusters.n, 2 / max(float(np.linalg.norm(factor)), 0.1))
        previous = np.zeros_like(modes)
        for _ in range(100):
            shifted = eta + (loadings * clusters.expand(modes)).sum(0)
            _, score, weight = self.conditional.terms(rows, shifted, extra)
            root = stacked_cholesky(clusters.sum(products * np.maximum(weight, 0)) + identity)
            half = stacked_solve(root, clusters.sum(loadings * score) - modes)
            step = stacked_solve(root, half, transposed=True)
            # Newton's method can cycle on a flat tail, so each reversal halves the trust radius.
            radius[(step * previous).sum(0) < 0] /= 2
            previous = step / np.maximum(np.sqrt((step**2).sum(0)) / radius, 1)
            modes = modes + previous
            # The nodes need only be near the mode, and a warm start is refined at every call.
            if not np.abs(half).max() > (1e-6 if start is None else 1e-2):
                break
        return modes, root

    def _posterior(self, rows: Rows, eta: Array, aux: Array, memo: Any) -> "_Posterior":
        modes, root = self._modes(rows, eta, aux, memo)
        return _Posterior(self, rows, eta, aux, modes, root)

    def evaluate(self, rows: Rows, eta: Array, aux: Array, memo: Any = None) -> Evaluation:
        """Louis's identities: posterior means and covariances of the conditional scores."""
        clusters, posterior = rows.clusters, self._posterior(rows, eta, aux, memo)
        chance = clusters.expand(posterior.chance)
        score = np.einsum("qr,qr->r", chance, posterior.score)
        weight = np.multiply(chance, posterior.weight, out=chance)
        spread = posterior.score - score
        spread *= clusters.expand(np.sqrt(posterior.chance))
        information = Information.of_low_rank(weight.sum(0), clusters, spread)
        terms = posterior.aux_terms(weight, information)
        return Evaluation(
            posterior.loglike, score, information, lambda: terms, memo=posterior.modes
        )

    def scale(self, aux: Array) -> float:
        return self.conditional.scale(self._split(aux)[1])

    def report(self, aux: Array) -> dict[str, float]:
        factor, extra = self._split(aux)
        return {**self.effects.report(factor, 1.0), **self.conditional.report(extra)}

    def describe(self) -> dict[str, str]:
        family = str(self.family)
        if self.conditional.n_extra:
            family = f"{self.family.name} ({self.family.link_name})"
        return {"Model": "GLMM", "Family": family, "Quadrature": f"{self.n_quad} nodes"}

    def notes(self, aux: Array) -> list[str]:
        return self.effects.notes(self._split(aux)[0])

    @property
    def _link_sharpness(self) -> float:
        return 1.0 if self.family.link_name in ("logit", "log") else 2.5

    def marginal(self, rows: Rows, eta: Array, aux: Array) -> Mixture:
        factor, extra = self._split(aux)
        return Mixture(
            lambda shifted: self.conditional.distribution(shifted, extra, rows.trials),
            eta,
            np.sqrt(self.effects.spread(rows, factor)),
            self._link_sharpness,
        )

    def conditional_law(self, rows: Rows, eta: Array, aux: Array, given: Array) -> Distribution:
        informed = rows.clusters.expand(rows.clusters.sum(given) > 0)
        if not informed.any():
            return self.marginal(rows, eta, aux)
        part = rows.where(informed)[0]
        # A tail probability turns faster than the scores for which the fit's rule was chosen.
        model = self.finer() or self
        posterior = (model.finer() or model)._posterior(rows.where(given)[0], eta[given], aux, None)
        effects = part.clusters.expand(posterior.scaled)
        shifted = eta[informed] + np.einsum("dqr,dr->qr", effects, self.effects.columns(part))
        law = NodeMixture(
            self.conditional.distribution(shifted, posterior.extra, part.trials),
            part.clusters.expand(posterior.chance),
        )
        if informed.all():
            return law
        rest = self.marginal(rows.where(~informed)[0], eta[~informed], aux)
        return Patchwork(informed, law, rest)

    def all_beyond(self, rows: Rows, eta: Array, aux: Array, c: float, above: bool) -> Array:
        factor, extra = self._split(aux)
        loadings = self.effects.loadings(rows, factor)
        sharpness = self.conditional.distribution(eta, extra, rows.trials).sharpness(c)
        sharpness *= self._link_sharpness * np.log(np.e + rows.clusters.largest)
        most = (300, 20, 8)[self.dimension - 1]
        rules = [normal_rule(np.abs(load).max() * sharpness, 5.5, most) for load in loadings]
        chance = np.zeros(rows.clusters.n)
        for point in itertools.product(*(zip(*rule) for rule in rules)):
            nodes, weights = np.transpose(point)
            given = self.conditional.distribution(eta + nodes @ loadings, extra, rows.trials)
            each = given.sf(c) if above else given.cdf(c)
            chance += weights.prod() * np.multiply.reduceat(each, rows.clusters.starts)
        return chance

    def simulate(self, rows: Rows, eta: Array, aux: Array, rng: np.random.Generator) -> Array:
        factor, extra = self._split(aux)
        shifted = eta + self.effects.draw(rows, factor, rng)
        uniform = np.maximum(rng.random(len(rows)), 1e-16)
        return self.conditional.distribution(shifted, extra, rows.trials).ppf(uniform)

    def random_effects(self, rows: Rows, eta: Array, aux: Array) -> dict[str, Array]:
        return self.effects.original_scale(
            self._split(aux)[0], self._modes(rows, eta, aux, None)[0]
        )


class _Posterior:
    """The random effects given the data, on each cluster's own quadrature nodes."""

    def __init__(
        self, model: GLMM, rows: Rows, eta: Array, aux: Array, modes: Array, root: Array
    ) -> None:
        self.model, self.rows, self.modes = model, rows, modes
        factor, self.extra = model._split(aux)
        clusters, (nodes, log_weights) = rows.clusters, hermite_rule(model.n_quad, model.dimension)
        #: ``(effects, nodes, clusters)``
        self.effects = modes[:, None] + stacked_solve(root, nodes[:, :, None], transposed=True)
        self.intercept_only = model.effects.names == ("Intercept",)
        self.columns = model.effects.columns(rows)
        self.scaled = np.tensordot(model.effects.factor(factor), self.effects, 1)
        self.eta = self._times_column(clusters.expand(self.scaled[0]), 0)
        for j in range(1, model.dimension):
            self.eta += self._times_column(clusters.expand(self.scaled[j]), j)
        self.eta += eta

        log, self.score, self.weight = model.conditional.terms(rows, self.eta, self.extra)
        joint = clusters.sum(log) - (self.effects**2).sum(0) / 2 + log_weights[:, None]
        peak = joint.max(0)
        self.chance = np.exp(joint - peak)
        total = self.chance.sum(0)
        self.chance /= total
        constant = model.conditional.constant(rows, self.extra)
        self.loglike = (
            peak
            + np.log(total)
            + (clusters.sum(constant) if np.ndim(constant) else constant * clusters.sizes)
            - np.log(np.diagonal(root)).sum(1)
            - model.dimension * np.log(2 * np.pi) / 2
        )

    def _times_column(self, values: Array, j: int) -> Array:
        return values if self.intercept_only else values * self.columns[j]

    def aux_terms(self, weight: Array, information: Information) -> AuxTerms:
        """``weight`` is the conditional information times the posterior chance of each node."""
        clusters, weights = self.rows.clusters, self.rows.cluster_weights
        entries = np.transpose(self.model.effects.entries).tolist()
        size = len(entries) + len(self.extra)
        scores = np.empty((size, *self.chance.shape))
        cross, total = np.empty((size, len(self.rows))), np.zeros((size, size))
        for k, (a, b) in enumerate(entries):
            scores[k] = clusters.sum(self._times_column(self.score, a)) * self.effects[b]
            moved = self._times_column(weight, a)
            cross[k] = np.einsum("qr,qr->r", moved, clusters.expand(self.effects[b]))
            for j, (c, d) in enumerate(entries[: k + 1]):
                bend = clusters.sum(self._times_column(moved, c))
                total[k, j] = (bend * self.effects[b] * self.effects[d]).sum(0) @ weights
        if len(self.extra):
            _, ((log, score),), (((bend, _),),) = differences(self._at_extra, np.array([1e-4]))
            scores[-1] = clusters.sum(log)
            score *= -clusters.expand(self.chance)
            cross[-1] = score.sum(0)
            total[-1, -1] = -(self.chance * clusters.sum(bend)).sum(0) @ weights
            for j, (c, d) in enumerate(entries):
                moved = clusters.sum(self._times_column(score, c))
                total[-1, j] = (moved * self.effects[d]).sum(0) @ weights
        mean = (scores * self.chance).sum(1)
        spread = (scores - mean[:, None]) * np.sqrt(self.chance)
        flat = spread.reshape(size, -1)
        total = total + np.tril(total, -1).T - (spread * weights).reshape(size, -1) @ flat.T
        cross -= [information.low_rank_transposed @ row for row in flat]
        return AuxTerms(mean, total, cross)

    def _at_extra(self, move: Array) -> Array:
        conditional, extra = self.model.conditional, self.extra + move
        log, score, _ = conditional.terms(self.rows, self.eta, extra)
        return np.stack([log + conditional.constant(self.rows, extra), score])

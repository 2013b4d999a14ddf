"""A NumPyro model behind the contract that the fitting engine and the summaries use."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import special

from .. import _limits
from .._errors import InputError, warn
from .._likelihoods.contract import Evaluation
from .._likelihoods.distributions import Distribution
from .._likelihoods.mixed.quadrature import LADDERS
from .._likelihoods.user.own import OwnLikelihood, check_dense
from .._numeric import Array
from .._rows import Clusters, Rows
from . import _compiled
from ._agreement import check_agreement, check_flags
from ._batches import Batch, batches
from ._posterior import Moments, dense_evaluation, integrate, low_rank_evaluation, posterior
from ._program import Model, Program, Site
from ._responses import Responses
from ._roles import assign_roles, with_indicators
from ._sites import read_sites
from ._trial import Trial

_DENSE_REMEDY = "Write their dependence as a latent site, and put cluster means in columns."


def _labels(sites: tuple[Site, ...]) -> list[str]:
    return [
        f"{site.name}[{','.join(map(str, place))}]" if place else site.name
        for site in sites
        for place in np.ndindex(site.shape)
    ]


class NumPyroContract(OwnLikelihood):
    """``aux`` is the model's parameters and shared sites, on their unconstrained scales."""

    program: Program

    def __init__(self, model: Model, n_quad: int | None) -> None:
        self.model, self.n_quad = model, n_quad

    def prepare(self, population: Rows, n_linear: int) -> Self:
        prepared = copy.copy(self)
        with self.progress("Reading the NumPyro model"):
            prepared._read(population, population.where(~np.isnan(population.y))[0])
        for message in prepared.warnings:
            warn(message)
        return prepared

    def _read(self, population: Rows, rows: Rows) -> None:
        program, outline, runs_alone = read_sites(self.model, rows)
        if outline.joint:
            check_dense(population, _DENSE_REMEDY)
        program = with_indicators(program, rows)
        largest = rows.resample(rows.clusters.sizes.argmax(0, keepdims=True))[0]
        (example,) = batches(program, largest, np.full(len(largest), 0.5), ())
        roles = assign_roles(program, outline, rows, example, runs_alone)
        self.program, self.warnings, self.refusal = roles.program, roles.warnings, roles.refusal
        #: One cluster to run the model on, since it names its parameters only as it runs.
        self.example = replace(example, program=self.program)
        self.with_priors = outline.with_priors
        self.prior_factors = [site.name for site in self.program.observed if site.role == "prior"]
        if self.n_quad and not self.program.dimension:
            self.warnings += ("n_quad is not used: the model has no continuous latent site.",)
        self._choose_ladder(rows)

        trial = Trial(self.program, rows, roles.starts[0])
        self.widths = trial.widths
        if self.program.simple and trial.n_masked:
            self.warnings += (
                f"A mask takes {trial.n_masked} rows of the site 'y' out of the likelihood, but "
                "nobs, residuals and summaries that use the responses count them as observed. To "
                "treat them as missing, set the response to NaN there.",
            )
        #: Whether the rows are independent given the latent sites.
        self.by_row = not outline.joint and trial.rows_are_independent()
        if not self.by_row:
            check_dense(population, _DENSE_REMEDY)
        self._choose_start(rows, partial(self._rough, rows, runs_alone), roles.starts)
        self.responses = Responses(roles, outline, trial, runs_alone, self.level, self._trial_aux())
        has_latents = self.program.latents or self.program.classes
        self.independent = not (
            has_latents or self.responses.no_margin or self.responses.others or outline.joint
        )
        if self.with_priors or self.prior_factors:
            self.has_prior = self.example.once(_compiled.prior, self._trial_aux())[1] != 0
        self._identify(rows)

    def _choose_ladder(self, rows: Rows) -> None:
        dimension, size = self.program.dimension, len(rows) * self.program.n_classes
        self.ladder: tuple[int, ...] = ()
        if dimension:
            ladder = (self.n_quad,) if self.n_quad else LADDERS[dimension]
            _limits.enforce(
                size * ladder[0] ** dimension,
                _limits.QUADRATURE_VALUES,
                "The number of rows times quadrature nodes",
                "Lower n_quad, or drop a latent site.",
            )
            self.ladder = tuple(
                n for n in ladder if size * n**dimension <= _limits.QUADRATURE_VALUES
            )
        self.n_quad = min(self.ladder, default=None)

    def finer(self) -> Self | None:
        finer = copy.copy(self)
        finer.n_quad = min((n for n in self.ladder if n > (self.n_quad or 0)), default=None)
        return finer if finer.n_quad else None

    def _rough(self, rows: Rows, runs_alone: bool, level: float, aux: Array) -> Array:
        """Each row's share of the log joint density; not finite in the rows that make it so."""
        clusters = rows.clusters
        values = clusters.expand(self._joint(rows, level, aux, self.widths) / clusters.sizes)
        if runs_alone and (failing := ~np.isfinite(values)).any():
            single = rows.regrouped(Clusters(np.ones(len(rows), dtype=int)))
            sound = np.isfinite(self._joint(single, level, aux, ()))
            values[failing & sound & clusters.expand(clusters.sum(~sound) > 0)] = 0
        return values

    def _joint(self, rows: Rows, level: float, aux: Array, widths: tuple[int, ...]) -> Array:
        """In each cluster, with the continuous latent sites at zero: enough for a start."""
        classes, values = np.arange(self.program.n_classes), np.empty(rows.clusters.n)
        for batch in batches(self.program, rows, np.full(len(rows), level), widths):
            u = np.zeros((len(batch), len(classes), self.program.dimension + 1))
            u[..., -1] = classes
            joint = batch.on_nodes(_compiled.probe, aux, u).joint
            values[batch.members] = special.logsumexp(joint, 1)
        return values

    def _integrals(
        self, rows: Rows, eta: Array, aux: Array, memo: Any = None
    ) -> tuple[list[tuple[Batch, Moments]], Array]:
        """With the posterior modes, from which the next search can start."""
        shape = rows.clusters.n, self.program.n_classes, self.program.dimension
        modes, parts = np.zeros(shape) if memo is None else memo.copy(), []
        for batch in batches(self.program, rows, eta, self.widths):
            normals = posterior(batch, aux, modes[batch.members])
            modes[batch.members] = normals.modes
            parts += integrate(batch, aux, normals, self.n_quad, self.by_row)
        return parts, modes

    def _evaluate(self, rows: Rows, eta: Array, aux: Array, memo: Any) -> Evaluation:
        parts, modes = self._integrals(rows, eta, aux, memo)
        found = (low_rank_evaluation if self.by_row else dense_evaluation)(rows, parts, len(aux))
        if not (self.with_priors or self.prior_factors):
            return replace(found, memo=modes)
        (value, slope, bend), terms = self._log_prior(aux), found.aux_terms()
        terms = replace(terms, information=terms.information - bend, prior_score=slope)
        return replace(found, aux_terms=lambda: terms, memo=modes, log_prior=float(value))

    @np.errstate(all="ignore")
    def _log_prior(self, aux: Array) -> tuple[Array, Array, Array]:
        """With its gradient and Hessian; at its best along any line that the level makes up for.

        Holding a parameter then only shifts the posterior mode along that line.
        """
        value, slope, bend = self.example.once(_compiled.prior, aux)
        if (line := self.flat) is None:
            return value, slope, bend
        share = 1.0
        for _ in range(50):
            gain, curvature = slope @ line, abs(line @ bend @ line)
            if not curvature or not share * abs(gain) > 1e-7 * np.sqrt(curvature):
                break
            trial = aux + share * gain / curvature * line
            found = self.example.once(_compiled.prior, trial)
            if found[0] > value:
                aux, (value, slope, bend), share = trial, found, 1.0
            else:
                share /= 4
        if (curvature := line @ bend @ line) < 0:
            bend = bend - np.outer(bend @ line, bend @ line) / curvature
        return value, slope, bend

    def _report(self, aux: Array) -> dict[str, float]:
        values = self.example.once(_compiled.values, aux)[0]
        return dict(zip(_labels(self.program.params), values.tolist()))

    def describe(self) -> dict[str, str]:
        function = self.model.function
        lines = {
            "Model": "NumPyro",
            "Likelihood": getattr(function, "__name__", type(function).__name__),
        }
        return lines | ({"Quadrature": f"{self.n_quad} nodes"} if self.n_quad else {})

    def notes(self, aux: Array) -> list[str]:
        program = self.program
        sites = {
            "Estimated": [s.name for s in program.params if s.name not in self.with_priors],
            "Estimated at the posterior mode, with the prior counted once": self.with_priors,
            "Counted once, as a prior": self.prior_factors,
            "Integrated out in each cluster": [site.name for site in program.latents],
            "Summed out in each cluster": [site.name for site in program.classes],
            "Deterministic, and not reported": self.responses.outline.deterministic,
        }
        lines = [f"{label}: {', '.join(names)}." for label, names in sites.items() if names]
        lines += [
            f"The column {name!r} is read as y {relation} {limit:g}{'' if holds else ', negated'}."
            for name, _, relation, limit, holds in program.indicators
        ]
        return [*lines, *super().notes(aux), *(f"WARNING: {text}" for text in self.warnings)]

    def check_fit(self, rows: Rows, eta: Array, aux: Array) -> None:
        check_agreement(lambda some, at: self.marginal(some, at, aux), rows, eta)
        if self.responses.has_outside_flags:
            flags = np.empty(len(rows), dtype=bool)
            for batch in batches(self.program, rows, eta, self.widths):
                u = np.zeros((len(batch), self.program.dimension + 1))
                found = batch.run(_compiled.flags, self._all(aux), u)
                flags[batch.index[batch.arrays.real]] = found[batch.arrays.real]
            check_flags(rows.y, flags, "Left" in self.responses.outline.law.__name__)

    def marginal(self, rows: Rows, eta: Array, aux: Array) -> Distribution:
        return self.responses.marginal(rows, eta, self._all(aux))

    def conditional_law(
        self, rows: Rows, eta: Array, aux: Array, given: Array
    ) -> Distribution | None:
        return self.responses.conditional(rows, eta, self._all(aux), given)

    def all_beyond(self, rows: Rows, eta: Array, aux: Array, c: float, above: bool) -> Array:
        return self.responses.all_beyond(rows, eta, self._all(aux), c, above)

    def simulate(self, rows: Rows, eta: Array, aux: Array, rng: np.random.Generator) -> Array:
        with self.progress("Simulating"):
            return self.responses.simulate(rows, eta, self._all(aux), rng)

    def random_effects(self, rows: Rows, eta: Array, aux: Array) -> dict[str, Array]:
        """The modes in each cluster's likeliest class, and the chance of each discrete value."""
        program, aux = self.program, self._all(aux)
        if not (program.latents or program.classes):
            raise InputError("This NumPyro model has no latent sites, so no random effects.")
        with self.progress("Finding the random effects"):
            parts, modes = self._integrals(rows, eta, aux)
        labels, n = _labels(program.latents), rows.clusters.n
        effects, chances = np.empty((n, len(labels))), np.empty((n, program.n_classes))
        for batch, found in parts:
            likeliest = found.classes.argmax(1)
            u = np.column_stack([modes[batch.members, likeliest], likeliest])
            effects[batch.members] = batch.run(_compiled.values, aux, u)[1]
            chances[batch.members] = found.classes
        columns, digits = dict(zip(labels, effects.T)), program.digits(np.arange(program.n_classes))
        for label, values in zip(_labels(program.classes), digits):
            columns |= {f"pr({label} = {v})": chances @ (values == v) for v in np.unique(values)}
        return columns

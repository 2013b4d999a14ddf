"""A NumPyro model behind the contract that the fitting engine and the summaries use."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from .. import _limits
from .._errors import InputError, InputTypeError, listing
from .._likelihoods.contract import Contract, Evaluation
from .._likelihoods.mixed.quadrature import LADDERS
from .._likelihoods.user.adapter import best_constant, check_dense, from_batches
from .._numeric import Array
from .._rows import Rows
from ._batches import Batch, batches, read_column, single_rows
from ._checks import Trial, inputs_of_law
from ._marginal import Marginal
from ._posterior import find_modes, integrate
from ._program import Program, Site, n_free
from ._sites import Outline, read_sites


def _labels(sites: tuple[Site, ...]) -> list[str]:
    return [
        f"{site.name}[{','.join(map(str, place))}]" if place else site.name
        for site in sites
        for place in np.ndindex(site.shape)
    ]


class NumPyroContract(Contract):
    """``aux`` is the model's parameters on their unconstrained scales."""

    program: Program
    outline: Outline

    def __init__(self, model_fn: Callable[..., Any], token: str, n_quad: int | None) -> None:
        self.model_fn, self.token, self.n_quad = model_fn, token, n_quad

    def prepare(self, population: Rows, n_linear: int) -> Self:
        check_dense(population)
        rows, _ = population.where(~np.isnan(population.y))
        prepared = copy.copy(self)
        prepared.program, prepared.outline, runs_alone = read_sites(self.model_fn, self.token, rows)
        prepared._choose_ladder(rows)
        prepared._find_start(rows)
        prepared._try_short_cuts(rows, runs_alone)
        return prepared

    def _choose_ladder(self, rows: Rows) -> None:
        self.dimension = n_free(self.program.latents)
        self.ladder: tuple[int, ...] = ()
        if self.dimension:
            ladder = (self.n_quad,) if self.n_quad else LADDERS[self.dimension]
            _limits.enforce(
                len(rows) * ladder[0] ** self.dimension,
                _limits.QUADRATURE_VALUES,
                "The number of rows times quadrature nodes",
                "Lower n_quad, or drop a latent site.",
            )
            most = _limits.QUADRATURE_VALUES / len(rows)
            self.ladder = tuple(n for n in ladder if n**self.dimension <= most)
        self.n_quad = min(self.ladder, default=None)

    def _find_start(self, rows: Rows) -> None:
        *_, largest = batches(self.program, rows, np.full(len(rows), 0.5), ())
        #: One cluster to run the model on, since it names its parameters only as it runs.
        self.example = largest.take([0])
        u = np.zeros((1, self.dimension))
        self.first = self.example.run(Program.start, np.zeros(0), u)[0]
        names = [s.name for s in self.program.params for _ in np.ndindex(s.free_shape)]
        for name, value in zip(names, self.first):
            if not np.isfinite(value):
                raise InputError(f"Start the parameter {name!r} strictly inside its constraint.")

    def _try_short_cuts(self, rows: Rows, runs_alone: bool) -> None:
        trial = Trial(self.program, rows, self.first)
        self.widths = trial.safe_widths()
        reads_response, self.law_columns = inputs_of_law(self.example, self.first)
        #: Why responses cannot be drawn, and why one has no distribution of its own.
        self.no_draws = self.no_margin = ""
        if reads_response:
            self.no_draws = self.no_margin = "the model's distributions depend on y itself"
        elif not trial.observes_response(self.widths):
            self.no_draws = self.no_margin = (
                "the site 'y' does not observe y as it is (transform the response in the formula)"
            )
        elif not (runs_alone and trial.rows_stand_alone(self.widths)):
            self.no_margin = (
                "the site 'y' gives a row no distribution that is the same in its cluster and "
                "alone (put positions and cluster means in columns of the data)"
            )
        self.others = [name for name, _ in self.program.observed if name != "y"]
        self.independent = not (
            self.dimension or self.no_margin or self.others or self.outline.joint
        )

    def finer(self) -> Self | None:
        finer = copy.copy(self)
        finer.n_quad = min((n for n in self.ladder if n > (self.n_quad or 0)), default=None)
        return finer if finer.n_quad else None

    def _batches(self, rows: Rows, eta: Array) -> list[Batch]:
        return list(batches(self.program, rows, eta, self.widths))

    def start_eta(self, rows: Rows) -> float:
        def total(level: float) -> float:
            loglike = self.evaluate(rows, np.full(len(rows), level), self.first).loglike
            assert loglike is not None
            return float(loglike.sum())

        return best_constant(total, rows)

    def start_aux(self, rows: Rows, eta: Array) -> Array:
        return self.first

    def evaluate(self, rows: Rows, eta: Array, aux: Array, memo: Any = None) -> Evaluation:
        clusters, by_size = rows.clusters, {}
        modes = np.zeros((clusters.n, self.dimension)) if memo is None else memo.copy()
        for batch in self._batches(rows, eta):
            found, axes = find_modes(batch, Program.in_latents, aux, modes[batch.members])
            modes[batch.members] = found
            value, gradient, hessian = integrate(batch, aux, found, axes, self.n_quad)
            sizes, width = clusters.sizes[batch.members], batch.index.shape[1]
            for size in np.unique(sizes):
                chosen = np.flatnonzero(sizes == size)
                place = np.r_[0:size, width : width + len(aux)]
                parts = gradient[np.ix_(chosen, place)], hessian[np.ix_(chosen, place, place)]
                by_size[size] = value[chosen], *parts
        evaluation = from_batches(rows, [by_size[size] for size in sorted(by_size)], len(aux))
        return replace(evaluation, memo=modes)

    def report(self, aux: Array) -> dict[str, float]:
        values = self.example.run(Program.values, aux, np.zeros((1, self.dimension)))[0][0]
        return dict(zip(_labels(self.program.params), values.tolist()))

    def scale(self, aux: Array) -> float:
        return self.report(aux).get("scale", 1.0)

    def describe(self) -> dict[str, str]:
        name = getattr(self.model_fn, "__name__", type(self.model_fn).__name__)
        lines = {"Model": "NumPyro", "Likelihood": name}
        return lines | ({"Quadrature": f"{self.n_quad} nodes"} if self.n_quad else {})

    def marginal(self, rows: Rows, eta: Array, aux: Array) -> Marginal:
        if self.no_margin:
            raise InputTypeError(
                f"This needs the distribution of one response, but {self.no_margin}. "
                "predict(which='linear') and p.eta need none."
            )
        # New data need not have the columns that only other observed sites read.
        example = self.example.arrays.data
        data = {name: np.full(len(eta), values[0, 0]) for name, values in example.items()}
        for name in self.law_columns:
            data[name] = read_column(rows, name)
            if gaps := np.count_nonzero(np.isnan(data[name])):
                raise InputError(
                    f"The distribution of the site 'y' depends on the column {name!r}, which is "
                    f"missing in {gaps} rows. Fill or drop them."
                )
        alone = single_rows(self.program, eta, np.zeros(len(eta)), data)
        return Marginal(alone, aux, self.outline.discrete, not self.law_columns)

    def all_beyond(self, rows: Rows, eta: Array, aux: Array, c: float, above: bool) -> Array:
        if self.outline.joint:
            raise InputError(
                "This needs responses that are independent given the latent sites, but the site "
                "'y' is multivariate. Write the dependence as a latent site, or use srm.gls."
            )
        return self.marginal(rows, eta, aux).all_beyond(rows.clusters, c, above)

    def simulate(self, rows: Rows, eta: Array, aux: Array, rng: np.random.Generator) -> Array:
        reason = self.no_draws
        if self.others:
            # New responses beside the old measurements would have lost their link to them.
            reason = f"the model also observes {listing(self.others)}"
        if reason:
            raise InputTypeError(
                f"Responses cannot be drawn, because {reason}. inference='bootstrap' needs none."
            )
        y, seeds = np.empty(len(rows)), rng.integers(2**63, size=rows.clusters.n)
        for batch in self._batches(rows, eta):
            real = batch.arrays.real
            y[batch.index[real]] = batch.run(Program.draw, aux, seeds[batch.members])[real]
        return y

    def random_effects(self, rows: Rows, eta: Array, aux: Array) -> dict[str, Array]:
        if not self.dimension:
            raise InputError("This NumPyro model has no latent sites, so no random effects.")
        labels = _labels(self.program.latents)
        effects = np.empty((rows.clusters.n, len(labels)))
        for batch in self._batches(rows, eta):
            modes, _ = find_modes(batch, Program.in_latents, aux)
            effects[batch.members] = batch.run(Program.values, aux, modes)[1]
        return dict(zip(labels, effects.T))

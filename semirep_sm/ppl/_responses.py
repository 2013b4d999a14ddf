"""The responses of a NumPyro model: their margins, their conditional laws, and new draws."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from .._errors import InputError, InputTypeError, listing
from .._likelihoods.distributions import Distribution
from .._likelihoods.mixed.laws import Patchwork
from .._likelihoods.user.frozen import Frozen
from .._numeric import Array
from .._rows import Rows
from . import _compiled, _laws
from ._batches import Batch, batches, read_column, single_rows
from ._given import Given, Reading, refusal
from ._latents import Posterior, Prior
from ._marginal import Averaged
from ._roles import Roles
from ._sites import Outline
from ._tabulated import Tabulated
from ._trial import Trial

_SAMPLE = 256


class Responses:
    def __init__(
        self,
        roles: Roles,
        outline: Outline,
        trial: Trial,
        runs_alone: bool,
        level: float,
        aux: Array,
    ) -> None:
        """``level`` and ``aux`` are arbitrary values near the start."""
        program, rows, self.program = roles.program, trial.rows, roles.program
        self.outline, self.columns, self.widths = outline, roles.columns, trial.widths
        self.others = [site.name for site in program.observed if site.role == "other"]
        sites = [site.name for site in program.observed if site.role == "response"]
        censored, shift = issubclass(outline.law, _laws.CENSORED), trial.shift()
        #: Whether a draw from the site "y" is a new response.
        self.drawable = program.simple and not censored and shift is not None
        #: Whether a continuous response is censored by flags that do not follow from it.
        self.has_outside_flags = censored and program.simple and not outline.discrete
        alone = trial.single_rows()
        self._example = {name: values[0, 0] for name, values in alone.arrays.data.items()}

        self._tables: dict[bytes, dict[Any, Distribution]] = {}

        #: Why a response has no distribution of its own.
        self.no_margin = ""
        if censored and program.simple:
            self.no_margin = _UNEXPLAINED_CENSORING
        elif outline.joint and not outline.elliptical and rows.clusters.largest > 1:
            self.no_margin = (
                f"the site 'y' is a multivariate {outline.law.__name__}, whose margins are not "
                "known (write the dependence as a latent site)"
            )
        elif roles.latents_read_y or not (runs_alone and trial.rows_stand_alone()):
            self.no_margin = _MIXES_ROWS
            if roles.latents_read_y or not program.simple:
                self.no_margin = "the model's distributions depend on y itself, in other rows"
                self.drawable = False

        self._scale_columns = roles.scale_columns
        #: Whether a row's weight as evidence on the latent sites depends on the other rows.
        self._scale_mixes_rows = bool(
            not self.no_margin and outline.scales.keys() & sites and not trial.scales_stand_alone()
        )

        failure = (
            f"the density that {listing(sites)} give{'s' * (len(sites) == 1)} it does not total 1 "
            "(write a truncation as a TruncatedDistribution, a missing response as NaN and not as "
            "a mask, and censoring as a condition on y, such as y <= data['limit'])"
        )
        if program.simple and shift is None:
            failure = (
                "the site 'y' does not observe y as it is (transform the response in the formula)"
            )
        chosen = np.unique(np.linspace(0, len(rows) - 1, _SAMPLE).astype(int))
        sample = alone.take(chosen)
        sample.arrays.eta[:] = level + (sample.arrays.eta - 0.5) / 8
        self.reading = Reading(
            shift if self.drawable else None,
            censored and sites == ["y"] and shift == 0,
            outline.special,
            outline.tested,
            outline.discrete,
            rows.y,
            {name: alone.arrays.data[name][:, 0] for name in self.columns},
            sample,
            aux,
            trial.u[rows.clusters.codes[chosen]],
            failure,
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_tables": {}}

    def _single_rows(self, rows: Rows, eta: Array, y: Array | None = None) -> Batch:
        if self.no_margin:
            raise refusal(self.no_margin)
        # New data need not have the columns that only other observed sites read.
        data, kinds = (
            {k: np.full(len(eta), v) for k, v in self._example.items()},
            dict(self.program.columns),
        )
        for name in self.columns + self._scale_columns * (y is not None):
            data[name] = read_column(rows, name, kinds[name])
            if gaps := np.count_nonzero(np.isnan(data[name])):
                raise InputError(
                    f"The distribution of the site 'y' depends on the column {name!r}, which is "
                    f"missing in {gaps} rows. Fill or drop them."
                )
        y = np.full(len(eta), self.reading.probes[-1]) if y is None else y
        return single_rows(self.program, eta, y, data)

    def marginal(self, rows: Rows, eta: Array, aux: Array) -> Distribution:
        aux = aux.copy()  # a table outlives this call

        def law_at(at: Array) -> Averaged:
            alone = self._single_rows(rows, at)
            return Averaged(
                self.reading, alone, aux, Prior.find(alone, aux).reduced(self.reading.probes)
            )

        if self.no_margin:
            raise refusal(self.no_margin)
        if self.columns:
            return _Response(law_at(eta), self.reading)
        if len(self._tables) > 2 * len(aux) + 2:  # enough for the derivatives in each parameter
            self._tables.clear()
        tables = self._tables.setdefault(aux.tobytes(), {})
        return _Response(Tabulated(law_at, eta, tables), self.reading)

    def all_beyond(self, rows: Rows, eta: Array, aux: Array, c: float, above: bool) -> Array:
        if self.outline.joint:
            raise InputError(
                "This needs responses that are independent given the latent sites, but the site "
                "'y' is multivariate. Write the dependence as a latent site, or use srm.gls."
            )
        alone = self._single_rows(rows, eta)
        law = Averaged(self.reading, alone, aux, Prior.find(alone, aux))
        return law.all_beyond(rows.clusters, c, above)

    def conditional(self, rows: Rows, eta: Array, aux: Array, given: Array) -> Distribution | None:
        clusters, program = rows.clusters, self.program
        has_latents = program.dimension or program.n_classes > 1
        if self.outline.joint:
            known = (
                self.drawable and self.outline.elliptical and not (has_latents or self.no_margin)
            )
            return self._elliptical(rows, eta, aux, given) if known else None
        if not has_latents or given.all():
            return self.marginal(rows, eta, aux)
        if self._scale_mixes_rows:
            raise refusal(
                "handlers.scale gives a row a weight that depends on the rest of its cluster (put "
                "the weights in a column)"
            )

        def posterior(wanted: Array) -> Distribution:
            used = given & clusters.expand(clusters.sum(wanted) > 0)
            (seen, members), (unseen, _) = rows.where(used), rows.where(wanted)
            owners = np.searchsorted(members, clusters.codes[wanted])
            evidence = self._single_rows(seen, eta[used], seen.y)
            latents = Posterior.find(evidence, seen.clusters, owners, aux)
            return Averaged(self.reading, self._single_rows(unseen, eta[wanted]), aux, latents)

        def prior(keep: Array) -> Distribution:
            return self.marginal(rows.where(keep)[0], eta[keep], aux)

        informed = ~given & clusters.expand(clusters.sum(given) > 0)
        return _Response(Patchwork.of(informed, posterior, prior), self.reading)

    def _elliptical(self, rows: Rows, eta: Array, aux: Array, given: Array) -> Distribution:
        """Regress on the given rows; a Student t also learns its scale from them."""
        centre, square, df = np.empty((3, len(rows)))
        for batch in batches(self.program, rows, eta, ()):
            mean, scale, own_df = batch.run(_compiled.elliptical, aux, np.zeros((len(batch), 1)))
            mean, seen = mean + self.reading.shift, given[batch.index]
            resid = np.where(seen, batch.arrays.y - mean, 0)[..., None]
            cross = scale * seen[:, :, None]
            inner = np.where(seen[:, None], cross, 0) + np.eye(batch.width) * ~seen[:, None]
            solved = np.linalg.solve(inner, np.concatenate([resid, cross], axis=2))
            left = np.diagonal(scale, axis1=1, axis2=2) - np.sum(cross * solved[..., 1:], axis=1)
            count, distance = seen.sum(1), np.sum(resid * solved[..., :1], axis=(1, 2))
            growth = 1 + (distance - count) / (own_df + count)
            centre[batch.index] = mean + np.sum(cross * solved[..., :1], axis=1)
            square[batch.index] = np.where(seen, 1, left * growth[:, None])
            df[batch.index] = (own_df + count)[:, None]
        normal = np.isinf(df).all()
        law = (
            stats.norm(centre, np.sqrt(square)) if normal else stats.t(df, centre, np.sqrt(square))
        )
        return Frozen(law, eta.shape)

    def simulate(self, rows: Rows, eta: Array, aux: Array, rng: np.random.Generator) -> Array:
        reason = "" if self.drawable else self.no_margin
        if self.others:
            # New responses beside the old measurements would have lost their link to them.
            reason = f"the model also observes {listing(self.others)}"
        elif factors := [site.name for site in self.program.observed if site.role == "latent"]:
            reason = f"the latent sites' distribution includes the factor {listing(factors)}"
        elif undrawable := self.outline.undrawable:
            reason = (
                f"the latent site {listing(undrawable)} is masked, or has no sample method for "
                "its density"
            )
        elif not (reason or self.drawable or self.reading.is_known):
            reason = self.reading.failure
        if reason:
            raise _no_draws(reason)
        y, seeds = np.empty(len(rows)), rng.integers(2**63, size=rows.clusters.n)
        u = np.empty((rows.clusters.n, self.program.dimension + 1))
        for batch in batches(self.program, rows, eta, self.widths):
            u[batch.members], drawn = batch.run(_compiled.draw, aux, seeds[batch.members])
            y[batch.index[batch.arrays.real]] = drawn[batch.arrays.real]
        if self.drawable and not np.isnan(y).all():
            return y + (self.reading.shift or 0)
        nodes = u[rows.clusters.codes, None]
        y = Given(self.reading, self._single_rows(rows, eta), aux, nodes).draw(
            rng.random(len(rows))
        )
        if np.isnan(y).any():
            raise _no_draws(self.reading.failure)
        return y


def _no_draws(reason: str) -> InputTypeError:
    return InputTypeError(
        f"Responses cannot be drawn, because {reason}. inference='bootstrap' needs none."
    )


_UNEXPLAINED_CENSORING = (
    "the site 'y' is censored by flags that the model does not explain (for a known limit, write "
    "them as y <= data['limit'])"
)
_MIXES_ROWS = (
    "the site 'y' gives a row no distribution that is the same in its cluster and alone (put "
    "positions and cluster means in columns of the data)"
)


class _Response(Distribution):
    """A distribution, with what the model says of the values that a response can take."""

    def __init__(self, law: Distribution, reading: Reading) -> None:
        self._law, self._reading, self.homogeneous = law, reading, law.homogeneous
        self.discrete = reading.is_discrete

    @cached_property
    def support(self) -> tuple[float, float]:  # type: ignore[override]
        return self._law.support

    def mean(self) -> Array:
        return self._law.mean()

    def var(self) -> Array:
        return self._law.var()

    def sf(self, c: Any) -> Array:
        return self._law.sf(np.floor(c) if self.discrete else c)

    def cdf(self, c: Any) -> Array:
        return self._law.cdf(np.floor(c) if self.discrete else c)

    def below(self, y: Array) -> Array:
        return self.cdf(
            y - (1e-6 if self.discrete else 1e-12 * (np.abs(y) + self._reading.y.std()))
        )

    def atoms(self) -> Array | None:
        low, high = self.support
        return np.arange(low, high + 1) if self.discrete and high - low <= 1000 else None

    def point_masses(self) -> Array:
        reading = self._reading
        if self.discrete or not reading.has_ties or not reading.is_known:
            return np.zeros(0)
        places = [reading.columns.get(p, p) for p in reading.outcomes.points]  # type: ignore[arg-type]
        return np.unique(np.concatenate([np.zeros(0), *map(np.ravel, places)]))

"""A user's `Likelihood` behind the contract, with numerical derivatives."""

import copy
import numbers
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from ... import _limits
from ..._errors import InputError, InputTypeError, SemirepError, suggest
from ..._numeric import Array, differences
from ..._rows import Rows
from ..contract import AuxTerms, Evaluation
from ..distributions import Distribution
from ..information import Information
from .columns import Columns
from .dependent import Conditionals
from .frozen import Frozen
from .likelihood import Likelihood
from .own import OwnLikelihood, check_dense, from_batches


def _read_start(user: Likelihood, y: Array) -> Mapping[str, float]:
    start = user.start(y)
    if not isinstance(start, Mapping):
        raise InputTypeError("start(y) must return a dict of names and starting values.")
    for name, value in start.items():
        if not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
            raise InputError(f"start(y) must give {name!r} one finite number, not {value!r}.")
    if isinstance(user.positive, str) or not isinstance(user.positive, Collection):
        example = user.positive if isinstance(user.positive, str) else "sigma"
        raise InputTypeError(f"positive must be a tuple of names, as in ({example!r},).")
    for name in user.positive:
        if name not in start:
            raise InputError(f"positive has {name!r}, which start(y) lacks. {suggest(name, start)}")
        if not start[name] > 0:
            raise InputError(f"start(y) must give {name!r} a value above zero: it is positive.")
    return start


def _same(a: Array, b: Array) -> bool:
    return bool(np.isfinite(a).any() and np.allclose(a, b, 1e-10, 1e-10, equal_nan=True))


class UserLikelihood(OwnLikelihood):
    """A user's `Likelihood` behind the contract.

    ``aux`` holds the logs of the positive parameters, and the others over their ``units``.
    """

    #: Whether rows have the same log-likelihood as clusters of one, and so are independent.
    alone = False
    #: The parameter "scale", if it is one in statsmodels' sense.
    has_scale = False
    _observed: Rows

    def __init__(self, user: Likelihood) -> None:
        self.user = user
        self.names: list[str] = []
        self.logged = np.zeros(0, dtype=bool)
        self.first = self.units = np.zeros(0)

    @np.errstate(all="ignore")
    def prepare(self, population: Rows, n_linear: int) -> Self:
        rows, _ = population.where(~np.isnan(population.y))
        prepared, start = copy.copy(self), _read_start(self.user, rows.y.copy())
        prepared.names = list(start)
        prepared.logged = np.array([name in self.user.positive for name in start], dtype=bool)
        first = np.array(list(start.values()), dtype=float)
        # Differences in aux take steps of at least 1e-5, which would swamp a tiny parameter.
        prepared.units = np.where(prepared.logged | (first == 0), 1, np.minimum(np.abs(first), 1))
        prepared.first = first = first / prepared.units
        first[prepared.logged] = np.log(first[prepared.logged])
        with self.progress("Reading the likelihood"):
            prepared._choose_start(rows, partial(prepared._at_level, rows), [first])
            prepared._read_structure(rows)
            if not prepared.independent:
                check_dense(population, "Use srm.gls, srm.gee, srm.glmm or a NumPyro latent site.")
            prepared._identify(rows)
        prepared._observed = rows
        return prepared

    def _trial_aux(self) -> Array:
        # Nothing says where an unconstrained parameter is valid, so it stays close.
        return self.first + (super()._trial_aux() - self.first) * np.where(self.logged, 1, 0.3)

    def _trial(self, rows: Rows) -> tuple[Array, Array]:
        """A predictor and parameters at which the likelihood is finite, if any are."""
        for aux in self._trial_aux(), self.first:
            for eta in self._trial_etas(len(rows)):
                if np.isfinite(self._total(rows, eta, aux)):
                    return eta, aux
        return eta, aux

    def _read_structure(self, rows: Rows) -> None:
        """Find whether each row's term has only its own predictor, and if so only its own data."""
        (eta, aux), batches = self._trial(rows), rows.clusters.by_size
        terms = [self._loglike(rows, index, eta[index], aux) for _, index in batches]
        if terms[-1].ndim == 2:
            moved = np.random.default_rng(0).random(len(rows)) < 0.5
            other = np.where(moved, (eta + self.level) / 2, eta)
            still = [~moved[index] for _, index in batches]
            after = [self._loglike(rows, index, other[index], aux) for _, index in batches]
            self.independent = all(t.ndim == 2 for t in terms) and _same(
                *(np.concatenate([t[k] for t, k in zip(side, still)]) for side in (terms, after))
            )
        # A likelihood for pairs, say, need not run on one row.
        with suppress(TypeError, ValueError, IndexError, ZeroDivisionError, AssertionError):
            each = self._loglike(rows, np.arange(len(rows))[:, None], eta[:, None], aux).ravel()
            totals = np.empty(rows.clusters.n)
            for (members, _), values in zip(batches, terms):
                totals[members] = values.reshape(len(members), -1).sum(1)
            # At the start itself a correlation may be zero.
            generic = aux is not self.first or self.independent or not len(aux)
            self.alone = generic and _same(rows.clusters.sum(each), totals)
        self.independent = self.independent or self.alone
        self.has_scale = "scale" in self.names and self._scales_variance(rows, eta, aux)

    def _scales_variance(self, rows: Rows, eta: Array, aux: Array) -> bool:
        j, doubled = self.names.index("scale"), aux.copy()
        doubled[j] += np.log(2) if self.logged[j] else aux[j]
        try:
            before, after = (self.marginal(rows, eta, at).var() for at in (aux, doubled))
        except SemirepError:  # with no variance there are no Pearson residuals to get wrong
            return True
        return _same(2 * before / after, np.ones(len(rows)))

    def _natural(self, aux: Array) -> Array:
        return np.where(self.logged, np.exp(np.where(self.logged, aux, 0)), aux * self.units)

    def _report(self, aux: Array) -> dict[str, float]:
        return dict(zip(self.names, self._natural(self._all(aux))))

    def scale(self, aux: Array) -> float:
        return float(self._report(aux)["scale"]) if self.has_scale else 1.0

    def describe(self) -> dict[str, str]:
        return {"Model": "Own likelihood", "Likelihood": type(self.user).__name__}

    def _columns(self, rows: Rows, index: Array) -> Columns:
        return rows.cache.setdefault(f"columns {index.shape}", Columns(rows, index))

    def _call(self, eta: Array, y: Array, aux: Array, data: Columns) -> Array:
        value = np.asarray(self.user.loglike(eta.copy(), y, self._report(aux), data), float)
        if value.shape not in (eta.shape, eta.shape[:1]):
            raise InputError(
                f"loglike was given {len(eta)} clusters of {eta.shape[1]} rows and returned "
                f"shape {value.shape}. Return one value for each cluster, or for each row."
            )
        return value

    def _loglike(self, rows: Rows, index: Array, eta: Array, aux: Array) -> Array:
        return self._call(eta, rows.y[index], aux, self._columns(rows, index))

    def _indices(self, rows: Rows) -> list[Array]:
        """The rows of each call: all in one, if they stand alone."""
        if self.alone:
            return [np.arange(len(rows))[:, None]]
        return [index for _, index in rows.clusters.by_size]

    def _total(self, rows: Rows, eta: Array, aux: Array) -> float:
        return sum(self._loglike(rows, i, eta[i], aux).sum() for i in self._indices(rows))

    def _at_level(self, rows: Rows, level: float, aux: Array) -> Array:
        """Each row's log-likelihood, or its share of its cluster's, at a constant predictor."""
        values = np.empty(len(rows))
        for index in self._indices(rows):
            found = self._loglike(rows, index, np.full(index.shape, level), aux)
            values[index] = found if found.ndim == 2 else found[:, None] / index.shape[1]
        return values

    def _steps(self, rows: Rows, eta: Array, aux: Array, previous: Array | None) -> Array:
        """Steps for η and each parameter that bend a row's log-likelihood by about 1e-6."""
        steps = np.full(1 + len(aux), 2.0**-11) if previous is None else previous.copy()
        widest = np.append(np.inf, np.where(self.logged, 2.0**-7, np.inf))
        centre = self._total(rows, eta, aux)
        for j, unit in enumerate(np.eye(len(steps))):
            for _ in range(12):
                moves = (sign * steps[j] * unit for sign in (1, -1))
                sides = sum(self._total(rows, eta + m[0], aux + m[1:]) for m in moves)
                bend = abs(sides - 2 * centre) / len(rows)
                if 1e-7 < bend < 1e-5 or (bend <= 1e-7 and steps[j] >= widest[j]):
                    break
                steps[j] *= 8 if bend <= 1e-7 else 1 / 8
        return steps

    def _evaluate(self, rows: Rows, eta: Array, aux: Array, memo: Any) -> Evaluation:
        indices = self._indices(rows)
        # Exact derivatives come as full matrices.
        if indices[-1].shape[1] <= _limits.DENSE_CLUSTER:
            exact = [self._exact(rows, index, eta[index], aux) for index in indices]
            if all(batch is not None for batch in exact):
                if self.alone:
                    return _from_rows(rows, *(part.T for part in exact[0]))
                return from_batches(rows, exact, len(aux))
        steps = self._steps(rows, eta, aux, memo)
        if self.independent:
            evaluation = self._rowwise(rows, eta, aux, steps)
        else:
            batches = [self._numerical(rows, index, eta[index], aux, steps) for index in indices]
            evaluation = from_batches(rows, batches, len(aux))
        return replace(evaluation, memo=steps)

    def _exact(self, rows: Rows, index: Array, eta: Array, aux: Array) -> Any:
        given = self.user.derivatives(
            eta.copy(), rows.y[index], self._report(aux), self._columns(rows, index)
        )
        if given is None:
            return None
        (count, size), (gradient, hessian) = index.shape, map(np.asarray, given)
        k = size + len(aux)
        if gradient.shape != (count, k) or hessian.shape != (count, k, k):
            raise InputError(
                f"derivatives must return shapes {(count, k)} and {(count, k, k)} here, "
                f"not {gradient.shape} and {hessian.shape}."
            )
        chain = np.append(np.ones(size), np.where(self.logged, self._natural(aux), self.units))
        gradient, hessian = gradient * chain, hessian * np.outer(chain, chain)
        logged = size + np.flatnonzero(self.logged)
        hessian[:, logged, logged] += gradient[:, logged]
        return self._loglike(rows, index, eta, aux).reshape(count, -1).sum(1), gradient, hessian

    def _sums(self, eta: Array, y: Array, data: Columns, aux: Array) -> Array:
        """One value for each cluster."""
        return self._call(eta, y, aux, data).reshape(len(eta), -1).sum(1)

    def _numerical(self, rows: Rows, index: Array, eta: Array, aux: Array, steps: Array) -> Any:
        m, data = index.shape[1], self._columns(rows, index)
        value, gradient, hessian = differences(
            lambda move: self._sums(eta + move[:m], rows.y[index], data, aux + move[m:]),
            np.append(np.full(m, steps[0]), steps[1:]),
        )
        return value, gradient.T, hessian.T

    def _rowwise(self, rows: Rows, eta: Array, aux: Array, steps: Array) -> Evaluation:
        def shifted(move: Array) -> Array:
            values = np.empty(len(rows))
            for index in self._indices(rows):
                found = self._loglike(rows, index, eta[index] + move[0], aux + move[1:])
                values[index] = found.reshape(index.shape)
            return values

        return _from_rows(rows, *differences(shifted, steps))

    def marginal(self, rows: Rows, eta: Array, aux: Array) -> Frozen:
        law = self.user.distribution(eta.copy(), self._report(aux), Columns(rows))
        return Frozen(law, eta.shape)

    @cached_property
    def _conditionals(self) -> Conditionals | None:
        rows = self._observed
        eta, aux = self._trial(rows)
        return Conditionals.find(
            partial(self._sums, aux=aux), rows, eta, self.marginal(rows, eta, aux)
        )

    def conditional_law(
        self, rows: Rows, eta: Array, aux: Array, given: Array
    ) -> Distribution | None:
        def marginal(keep: Array) -> Distribution:
            return self.marginal(rows.where(keep)[0], eta[keep], aux)

        if self.alone:
            return self.marginal(rows, eta, aux)
        if self._conditionals is None:
            return None
        return self._conditionals.law(partial(self._sums, aux=aux), rows, eta, given, marginal)

    def all_beyond(self, rows: Rows, eta: Array, aux: Array, c: float, above: bool) -> Array:
        if not self.independent:
            return super().all_beyond(rows, eta, aux, c, above)
        law = self.marginal(rows, eta, aux)
        return np.multiply.reduceat(law.sf(c) if above else law.cdf(c), rows.clusters.starts)

    def simulate(self, rows: Rows, eta: Array, aux: Array, rng: np.random.Generator) -> Array:
        y = np.empty(len(rows))
        for _, index in rows.clusters.by_size:
            drawn = self.user.simulate(eta[index], self._report(aux), Columns(rows, index), rng)
            if drawn is None:
                law = self.marginal(rows, eta, aux).law if self.independent else None
                if law is not None and hasattr(law, "rvs"):
                    return np.asarray(law.rvs(size=len(rows), random_state=rng), float)
                raise InputTypeError(
                    f"To draw responses, give {type(self.user).__name__} a method "
                    "simulate(eta, aux, data, rng). inference='bootstrap' needs none."
                )
            # Broadcasting would give several rows the same draw.
            if np.shape(drawn) != index.shape:
                raise InputError(
                    f"simulate must return one response for each row, in shape {index.shape} "
                    f"here, not {np.shape(drawn)}."
                )
            y[index] = drawn
        return y


def _from_rows(rows: Rows, value: Array, gradient: Array, hessian: Array) -> Evaluation:
    """From each row's log-likelihood and derivatives in (η, aux); rows are the last axis."""
    by_cluster = rows.clusters.sum
    terms = AuxTerms(by_cluster(gradient[1:]), -rows.total(hessian[1:, 1:]), -hessian[1:, 0])
    return Evaluation(by_cluster(value), gradient[0], Information(-hessian[0, 0]), lambda: terms)

"""A user's `Likelihood` behind the contract, with numerical derivatives."""

import copy
import numbers
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import special

from ... import _limits
from ..._errors import InputError, InputTypeError, suggest
from ..._numeric import Array, differences
from ..._rows import Rows
from ..contract import AuxTerms, Contract, Evaluation
from ..distributions import Distribution
from ..information import Information
from .likelihood import Likelihood


class Columns(Mapping[str, Array]):
    """The user's columns at given rows, fetched on demand."""

    def __init__(self, rows: Rows, index: Any = slice(None)) -> None:
        self._frame, self._position = rows.frame, rows.position[index]
        self._fetched: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Array:
        if name not in self._fetched:
            if name not in self._frame:
                raise InputError(
                    f"The likelihood asks for the column {name!r}, which the data do not have. "
                    f"{suggest(name, self._frame)}"
                )
            self._fetched[name] = self._frame[name].to_numpy()[self._position]
        # A copy, in case the user works in place.
        return self._fetched[name].copy()

    def __contains__(self, name: object) -> bool:
        return name in self._frame

    def __iter__(self) -> Iterator[str]:
        return iter(self._frame)

    def __len__(self) -> int:
        return self._frame.shape[1]


def from_batches(rows: Rows, batches: list[tuple[Array, Array, Array]], n_aux: int) -> Evaluation:
    """An evaluation from each batch's log-likelihoods, gradients and Hessians in (η, aux)."""
    clusters = rows.clusters
    loglike, score = np.empty(clusters.n), np.empty(len(rows))
    aux_score, cross = np.empty((n_aux, clusters.n)), np.empty((n_aux, len(rows)))
    total, blocks = np.zeros((n_aux, n_aux)), []
    for (members, index), (value, gradient, hessian) in zip(clusters.by_size, batches):
        m = index.shape[1]
        loglike[members], score[index] = value, gradient[:, :m]
        aux_score[:, members] = gradient[:, m:].T
        cross[:, index] = -hessian[:, m:, :m].transpose(1, 0, 2)
        total -= np.tensordot(rows.cluster_weights[members], hessian[:, m:, m:], 1)
        blocks.append(-hessian[:, :m, :m])
    terms = AuxTerms(aux_score, total, cross)
    return Evaluation(loglike, score, Information.from_blocks(clusters, blocks), lambda: terms)


def check_dense(population: Rows) -> None:
    sizes, remedy = population.clusters.sizes, "Use srm.gls, srm.gee or srm.glmm."
    _limits.enforce(
        sizes.max(),
        _limits.DENSE_CLUSTER,
        "For a likelihood of your own the largest cluster's size",
        remedy,
    )
    _limits.enforce(
        np.sum(sizes**2.0), _limits.QUADRATURE_VALUES, "The sum of squared cluster sizes", remedy
    )


def best_constant(likelihood: Any, rows: Rows) -> float:
    """The mean response under whichever common link the likelihood likes best.

    ``likelihood`` maps a constant predictor to the total log-likelihood.
    """
    mean = rows.y.mean()
    candidates = np.array([mean, np.log(mean), special.logit(mean), 1 / mean, 0.0])
    values = np.array([likelihood(c) if np.isfinite(c) else np.nan for c in candidates])
    if not np.isfinite(values).any():
        raise InputError(
            "The log-likelihood is not finite at the starting values. Check them, and check the "
            "response and the columns it reads for missing or impossible values."
        )
    best = float(candidates[np.argmax(np.where(np.isfinite(values), values, -np.inf))])
    if all(likelihood(best + move) == np.nanmax(values) for move in (rows.y.std(), 0.37)):
        raise InputError("The log-likelihood does not depend on eta, the linear predictor.")
    return best


def _read_start(user: Likelihood, y: Array) -> Mapping[str, float]:
    start = user.start(y)
    if not isinstance(start, Mapping):
        raise InputTypeError("start(y) must return a dict of names and starting values.")
    for name, value in start.items():
        if not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
            raise InputError(f"start(y) must give {name!r} one finite number, not {value!r}.")
    if isinstance(user.positive, str):
        raise InputTypeError(f"positive must be a tuple of names, as in ({user.positive!r},).")
    for name in user.positive:
        if name not in start:
            raise InputError(f"positive has {name!r}, which start(y) lacks. {suggest(name, start)}")
        if not start[name] > 0:
            raise InputError(f"start(y) must give {name!r} a value above zero: it is positive.")
    return start


class UserLikelihood(Contract):
    """A user's `Likelihood` behind the contract.

    ``aux`` holds the logs of the positive parameters, and the others over their ``units``.
    """

    def __init__(self, user: Likelihood) -> None:
        self.user = user
        self.names: list[str] = []
        self.logged = np.zeros(0, dtype=bool)
        self.first = self.units = np.zeros(0)

    def prepare(self, population: Rows, n_linear: int) -> Self:
        rows, _ = population.where(~np.isnan(population.y))
        prepared, start = copy.copy(self), _read_start(self.user, rows.y.copy())
        prepared.names = list(start)
        prepared.logged = np.array([name in self.user.positive for name in start], dtype=bool)
        first = np.array(list(start.values()), dtype=float)
        # Differences in aux take steps of at least 1e-5, which would swamp a tiny parameter.
        prepared.units = np.where(prepared.logged | (first == 0), 1, np.minimum(np.abs(first), 1))
        prepared.first = first / prepared.units
        prepared.first[prepared.logged] = np.log(prepared.first[prepared.logged])
        with np.errstate(all="ignore"):
            index = rows.clusters.by_size[-1][1]
            value = prepared._loglike(rows, index, np.zeros(index.shape), prepared.first)
        prepared.independent = value.ndim == 2
        if not prepared.independent:
            check_dense(population)
        return prepared

    def _natural(self, aux: Array) -> Array:
        return np.where(self.logged, np.exp(np.where(self.logged, aux, 0)), aux * self.units)

    def report(self, aux: Array) -> dict[str, float]:
        return dict(zip(self.names, self._natural(aux)))

    def scale(self, aux: Array) -> float:
        return float(self.report(aux).get("scale", 1.0))

    def describe(self) -> dict[str, str]:
        return {"Model": "Own likelihood", "Likelihood": type(self.user).__name__}

    def _columns(self, rows: Rows, index: Array) -> Columns:
        return rows.cache.setdefault(f"columns {index.shape[1]}", Columns(rows, index))

    def _loglike(self, rows: Rows, index: Array, eta: Array, aux: Array) -> Array:
        data = self._columns(rows, index)
        value = np.asarray(self.user.loglike(eta, rows.y[index], self.report(aux), data), float)
        if value.shape not in (index.shape, index.shape[:1]):
            raise InputError(
                f"loglike was given {len(index)} clusters of {index.shape[1]} rows and returned "
                f"shape {value.shape}. Return one value for each cluster, or for each row."
            )
        return value

    def _total(self, rows: Rows, eta: Array, aux: Array) -> float:
        batches = rows.clusters.by_size
        return sum(self._loglike(rows, index, eta[index], aux).sum() for _, index in batches)

    def start_eta(self, rows: Rows) -> float:
        return best_constant(lambda c: self._total(rows, np.full(len(rows), c), self.first), rows)

    def start_aux(self, rows: Rows, eta: Array) -> Array:
        return self.first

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

    def evaluate(self, rows: Rows, eta: Array, aux: Array, memo: Any = None) -> Evaluation:
        indices = [index for _, index in rows.clusters.by_size]
        exact = [self._exact(rows, index, eta[index], aux) for index in indices]
        if all(batch is not None for batch in exact):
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
            eta.copy(), rows.y[index], self.report(aux), self._columns(rows, index)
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

    def _numerical(self, rows: Rows, index: Array, eta: Array, aux: Array, steps: Array) -> Any:
        m = index.shape[1]
        value, gradient, hessian = differences(
            lambda move: self._loglike(rows, index, eta + move[:m], aux + move[m:]),
            np.append(np.full(m, steps[0]), steps[1:]),
        )
        return value, gradient.T, hessian.T

    def _rowwise(self, rows: Rows, eta: Array, aux: Array, steps: Array) -> Evaluation:
        def shifted(move: Array) -> Array:
            values = np.empty(len(rows))
            for _, index in rows.clusters.by_size:
                values[index] = self._loglike(rows, index, eta[index] + move[0], aux + move[1:])
            return values

        value, gradient, hessian = differences(shifted, steps)
        by_cluster = rows.clusters.sum
        terms = AuxTerms(by_cluster(gradient[1:]), -rows.total(hessian[1:, 1:]), -hessian[1:, 0])
        information = Information(-hessian[0, 0])
        return Evaluation(by_cluster(value), gradient[0], information, lambda: terms)

    def marginal(self, rows: Rows, eta: Array, aux: Array) -> "Frozen":
        return Frozen(
            self.user.distribution(eta.copy(), self.report(aux), Columns(rows)), eta.shape
        )

    def all_beyond(self, rows: Rows, eta: Array, aux: Array, c: float, above: bool) -> Array:
        if not self.independent:
            return super().all_beyond(rows, eta, aux, c, above)
        law = self.marginal(rows, eta, aux)
        return np.multiply.reduceat(law.sf(c) if above else law.cdf(c), rows.clusters.starts)

    def simulate(self, rows: Rows, eta: Array, aux: Array, rng: np.random.Generator) -> Array:
        y = np.empty(len(rows))
        for _, index in rows.clusters.by_size:
            drawn = self.user.simulate(eta[index], self.report(aux), Columns(rows, index), rng)
            if drawn is None:
                law = self.marginal(rows, eta, aux).law if self.independent else None
                if law is not None and hasattr(law, "rvs"):
                    return np.asarray(law.rvs(size=len(rows), random_state=rng), float)
                raise InputTypeError(
                    f"To draw responses, give {type(self.user).__name__} a method "
                    "simulate(eta, aux, data, rng). inference='bootstrap' needs none."
                )
            y[index] = drawn
        return y


class Frozen(Distribution):
    """A frozen SciPy distribution, or something like one."""

    def __init__(self, law: Any, shape: tuple[int, ...]) -> None:
        self.law, self._shape = law, shape
        self.discrete = hasattr(law, "pmf") and not hasattr(law, "pdf")
        if hasattr(law, "support"):
            low, high = law.support()
            self.support = float(np.min(low)), float(np.max(high))

    def _call(self, method: str, *arguments: Any) -> Array:
        if not hasattr(self.law, method):
            raise InputTypeError(
                f"This needs {method}() from what the likelihood's distribution() returns, "
                f"and {type(self.law).__name__} has none. Add that method."
            )
        values = np.asarray(getattr(self.law, method)(*arguments), float)
        return np.broadcast_to(values, self._shape)

    def mean(self) -> Array:
        return self._call("mean")

    def var(self) -> Array:
        return self._call("var")

    def cdf(self, c: Any) -> Array:
        return self._call("cdf", c)

    def sf(self, c: Any) -> Array:
        return self._call("sf", c) if hasattr(self.law, "sf") else 1 - self.cdf(c)

"""What every likelihood of a user's needs: a start, and parameters that are identified."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from ... import _limits
from ..._errors import InputError, listing, warn
from ..._numeric import Array, jacobian
from ..._rows import Rows
from ..contract import AuxTerms, Contract, Evaluation
from ..culprits import name_rows
from ..information import Information
from .aliasing import Alias, Effects, has_level, linear_columns
from .progress import progress

#: An alias's gap: at most, at the first trial and at the others; and if a finer rule may help.
_EXACT, _CONFIRMED, _NEAR = 3e-5, 1e-3, 3e-2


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


def check_dense(population: Rows, remedy: str) -> None:
    """For a likelihood whose information in a cluster is a full matrix."""
    sizes = population.clusters.sizes
    _limits.enforce(
        sizes.max(),
        _limits.DENSE_CLUSTER,
        "The rows of this likelihood depend on each other, and the largest cluster's size",
        remedy,
    )
    _limits.enforce(
        np.sum(sizes**2.0), _limits.QUADRATURE_VALUES, "The sum of squared cluster sizes", remedy
    )


@np.errstate(all="ignore")
def _levels(rows: Rows) -> Array:
    """Constant predictors to start from: the mean response under each common link, and zero."""
    mean = rows.y.mean()
    candidates = np.array([mean, np.log(mean), special.logit(mean), 1 / mean, 0.0])
    return candidates[np.isfinite(candidates)]


class OwnLikelihood(Contract):
    """``aux`` is the user's parameters on a working scale, less one that duplicates the level.

    That one is held at zero. Methods with a leading underscore take all the parameters.
    """

    first: Array  #: the starting values of all the parameters
    level: float  #: the constant predictor to start from
    held: int | None = None
    flat: Array | None = None  #: the direction in which it and others move with the level
    #: The reported parameters that holding one leaves constant, with their values.
    constants: tuple[tuple[str, float], ...] = ()
    #: Why no fit can start. A saved fit needs no start, and so still opens.
    refusal = ""
    #: The parameters that have a prior, and so may have no effect on the likelihood.
    has_prior: Array | bool = False

    @abstractmethod
    def _evaluate(self, rows: Rows, eta: Array, aux: Array, memo: Any) -> Evaluation: ...

    @abstractmethod
    def _report(self, aux: Array) -> dict[str, float]: ...

    def _all(self, aux: Array) -> Array:
        # A fit saved in format version 1 held none.
        if len(aux) == len(self.first):
            return aux
        if self.held is None or len(aux) != len(self.first) - 1:
            raise InputError(
                f"The saved fit has {len(aux)} parameters besides the formula's, but this "
                f"likelihood has {len(self.first) - (self.held is not None)}. Pass load the "
                "likelihood that was fitted, with the same shared= if it had one."
            )
        return np.insert(aux, self.held, 0.0)

    def evaluate(self, rows: Rows, eta: Array, aux: Array, memo: Any = None) -> Evaluation:
        evaluation = self._evaluate(rows, eta, self._all(aux), memo)
        if len(aux) == len(self.first):
            return evaluation
        every, free = evaluation.aux_terms(), np.arange(len(self.first)) != self.held
        assert every.cross is not None
        terms = AuxTerms(
            every.score[free],
            every.information[np.ix_(free, free)],
            every.cross[free],
            np.broadcast_to(every.prior_score, free.shape)[free],
        )
        return replace(evaluation, aux_terms=lambda: terms)

    def report(self, aux: Array) -> dict[str, float]:
        omitted = dict(self.constants) if len(aux) < len(self.first) else {}
        return {k: v for k, v in self._report(self._all(aux)).items() if k not in omitted}

    def notes(self, aux: Array) -> list[str]:
        if len(aux) == len(self.first):
            return []
        name = self._names([self.held])[0]
        held = f"at {dict(self.constants)[name]:.4g}" if name in dict(self.constants) else "fixed"
        return [f"{name} duplicates the formula's level, so it is held {held}."]

    def start_eta(self, rows: Rows) -> float:
        if self.refusal:
            raise InputError(self.refusal)
        return self.level

    def start_aux(self, rows: Rows, eta: Array) -> Array:
        return self.first if self.held is None else np.delete(self.first, self.held)

    def progress(self, task: str) -> AbstractContextManager[None]:
        return progress(task)

    # The rest belongs to `prepare`.

    @np.errstate(all="ignore")
    def _choose_start(
        self, rows: Rows, by_row: Callable[[float, Array], Array], starts: list[Array]
    ) -> None:
        """``by_row`` shares out the log-likelihood, or something like it, at a constant predictor.

        Where no start is finite, the rows to blame are those of the one that fails in fewest.
        """

        def merit(start: tuple[float, Array]) -> tuple[int, float]:
            values = by_row(*start)
            return np.isfinite(values).sum(), values[np.isfinite(values)].sum()

        level, self.first = max(((c, aux) for aux in starts for c in _levels(rows)), key=merit)
        self.level = float(level)
        values, moves = by_row(self.level, self.first), (rows.y.std(), 0.37)
        if (failing := ~np.isfinite(values)).any():
            self.refusal = self.refusal or (
                f"The log-likelihood is not finite at the starting values, "
                f"{name_rows(rows, failing)}. Check those values, and check the response and the "
                "columns it reads for missing or impossible values."
            )
        elif all(by_row(self.level + move, self.first).sum() == values.sum() for move in moves):
            self.refusal = "The log-likelihood does not depend on eta, the linear predictor."

    def _trial_aux(self) -> Array:
        """Near the start, but where no term vanishes as it might there."""
        return self.first + np.random.default_rng(0).uniform(0.1, 0.3, len(self.first))

    def _trial_etas(self, n: int, spread: float = 1.0) -> Iterator[Array]:
        """Ever nearer the start, for a link under which not every predictor is valid."""
        noise = np.random.default_rng(0).uniform(-spread, spread, n)
        return (self.level + noise / 8.0**j for j in range(4))

    def _slopes(self) -> tuple[list[str], Array]:
        """The reported parameters, and which of the working ones each depends on."""
        aux = self._trial_aux()
        slopes = jacobian(lambda at: list(self._report(at).values()), aux)
        return list(self._report(aux)), np.abs(slopes) > 1e-9 * np.abs(slopes).max(0)

    def _names(self, parameters: Any) -> list[str]:
        """The first reported parameter that each of these working ones moves."""
        names, depends = self._slopes()
        return list(dict.fromkeys(names[np.argmax(depends[:, j])] for j in parameters))

    @np.errstate(all="ignore")
    def _effects(self, rows: Rows, spread: float = 1.0, move: Any = 0.0) -> Effects | None:
        """At a trial predictor of this ``spread``, and the trial parameters plus a ``move``."""
        for eta in self._trial_etas(len(rows), spread):
            evaluation = self._evaluate(rows, eta, self._trial_aux() + move, None)
            effects = Effects(rows, eta, evaluation)
            if np.isfinite(effects.of_parameters).all() and np.isfinite(evaluation.score).all():
                return effects
        return None

    def _is_clearly_identified(self, rows: Rows) -> bool:
        """Whether a part of the data already tells every parameter from every term."""
        stride = min(len(rows) // 1_000, rows.clusters.n // 50)
        if stride < 2:
            return False
        part = rows.resample(np.arange(0, rows.clusters.n, stride))[0]
        if (effects := self._effects(part)) is None or not effects.of_parameters.any(1).all():
            return False
        if len(effects.redundant(np.arange(len(self.first)))):
            return False
        others = np.vstack([effects.of_scaling(), effects.of_columns(linear_columns(part))])
        return _NEAR < effects.nearest(others, np.arange(len(self.first))).gap < 1

    def _exact_alias(
        self, rows: Rows, effects: Effects, others: Callable[[Effects], Array], before: float = 1.0
    ) -> Alias | None:
        """Between the free parameters and the moves of the predictor that ``others`` picks."""
        free = np.flatnonzero(np.arange(len(self.first)) != self.held)
        if not len(free) or not (alias := effects.nearest(others(effects), free)).gap < _NEAR:
            return None
        if alias.gap > _EXACT:
            # The gap may be the error of a quadrature rule, and then a finer one narrows it.
            finer = self.finer() if alias.gap < before / 2 else None
            more = finer and finer._effects(rows)
            return finer._exact_alias(rows, more, others, alias.gap) if finer and more else None
        # Components of a mixture that start close together seem aliased there, and so does a
        # scale beside a predictor in the wrong units. A true alias holds everywhere.
        straight = True
        for there in self._elsewhere(rows, alias.parameters):
            if not (again := there.nearest(others(there), free)).gap < _CONFIRMED:
                return None
            lengths = np.linalg.norm(alias.move) * np.linalg.norm(again.move)
            straight &= bool(abs(alias.move @ again.move) > (1 - 1e-6) * lengths)
        return replace(alias, straight=straight)

    def _elsewhere(self, rows: Rows, parameters: Array) -> Iterator[Effects]:
        """At other trial values, among them some that move each of these parameters far."""
        sd, units = float(rows.y.std()), np.eye(len(self.first))[parameters]
        moves = [np.random.default_rng(1).uniform(-0.3, 0.3, len(self.first))]
        moves += list(units * max(sd, 1.5)) * (len(units) > 1)
        return filter(None, (self._effects(rows, sd, move) for move in moves))

    def _check_redundancy(self, rows: Rows, effects: Effects) -> None:
        """Of parameters that duplicate each other. The fit's distribution is right all the same."""
        free = effects.of_parameters.any(1) & ~np.asarray(self.has_prior)
        free = np.flatnonzero(free & (np.arange(len(free)) != self.held))
        twins = effects.redundant(free)
        if len(twins) and all(len(e.redundant(twins)) for e in self._elsewhere(rows, twins)):
            warn(
                f"The parameters {listing(self._names(twins))} of the likelihood duplicate each "
                "other in these data, so their estimates and errors mean nothing one by one. "
                "Remove one, or give it a fixed value."
            )

    def _identify(self, rows: Rows) -> None:
        """Hold a parameter that duplicates the level, and refuse one that duplicates a column."""
        if self.refusal or not len(self.first) or self._is_clearly_identified(rows):
            return
        if (effects := self._effects(rows)) is None:
            return
        idle = ~effects.of_parameters.any(1) & ~np.asarray(self.has_prior)
        if idle.any():
            warn(
                f"The likelihood does not depend on {listing(self._names(np.flatnonzero(idle)))} "
                "in these data. If a column indexes that parameter, code the column from 0."
            )
        columns = linear_columns(rows)
        level = np.ones((int(has_level(columns)), len(rows)))
        find = partial(self._exact_alias, rows, effects)
        if len(level) and (alias := find(lambda e: e.of_columns(level))):
            self._hold(alias)
        if len(columns) and (alias := find(lambda e: e.of_columns(columns))):
            self._refuse(alias, f"the formula's {_column_name(rows, columns[alias.column])}")
        elif rows.offset is None and (
            alias := find(lambda e: np.vstack([e.of_scaling(), e.of_columns(level)]))
        ):
            self._refuse(alias, "the scale of the formula's coefficients")
        else:
            self._check_redundancy(rows, effects)

    def _hold(self, alias: Alias) -> None:
        held = int(alias.parameters[0])
        names, depends = self._slopes()
        # The others move along, so that the start keeps its shape; and the level moves back.
        distance = self.first[held] / alias.move[held]
        self.first = self.first - distance * alias.move
        self.level += distance * alias.amount
        self.held, self.first[held] = held, 0.0
        self.flat = alias.move / alias.move[held] if alias.straight else None
        alone = depends[:, held] & (depends.sum(1) == 1)
        values = self._report(self.first)
        self.constants = tuple((name, values[name]) for name, flag in zip(names, alone) if flag)

    def _refuse(self, alias: Alias, what: str) -> None:
        self.refusal = (
            f"The parameter {listing(self._names(alias.parameters))} of the likelihood duplicates "
            f"{what}, so the two cannot both be estimated. Remove one, or give it a fixed value."
        )


def _column_name(rows: Rows, column: Array) -> str:
    if np.ptp(column) == 0:
        return "level"
    for name, values in rows.frame.select_dtypes(["number", "bool"]).items():
        numbers = values.to_numpy(float, na_value=np.nan)[rows.position]
        if np.allclose(numbers - numbers.mean(), column - column.mean(), atol=1e-9 * column.std()):
            return f"term in {name!r}"
    return "terms"

"""A user's own functional: its gradient, and the checks that its standard error will be right."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from .._errors import InputError, SemirepError
from .._numeric import Array
from .averaging import Averager, Estimate
from .builtin import Functional
from .differences import STEP, slope_by_position, slope_by_row, slopes_in_aux
from .sensitivity import Sensitivity
from .view import Output, State, View

_MIXES = (
    "F mixes clusters: its value for one depends on the others, as with p.mean.mean(), and its "
    "standard error would be wrong. Summarise each average on its own, then combine them with "
    "arithmetic or transform(); or use inference='bootstrap'."
)
_STEPS = (
    "F is a step in the fitted parameters, as with p.mean > 10, and its standard error would be "
    "wrong. For the share of responses above a threshold use fn.survival(c) or p.sf(c)."
)


@dataclass(frozen=True, eq=False)
class _Input:
    """One input of F: how to move it, and about how far it is from its true value."""

    move: Callable[[Any], State]
    error: float


class Own(Functional):
    of_response = False

    def __init__(self, function: Callable[[View], Any], index: pd.Index) -> None:
        self.function, self.index = function, index
        name = getattr(function, "__name__", "F")
        self.name = name if name.isidentifier() else "F"
        self.by_cluster = self.coupled = False
        self._bounds: Any = None

    def title(self, response: str) -> str:
        return f"average of {self.name}"

    def _output(self, state: State) -> Output:
        return Output.read(self.function(View(state)), state)

    def _values(self, state: State) -> Array:
        # The probes go where the user's own call would not, and may leave F's domain.
        with np.errstate(all="ignore"):
            return self._output(state).values

    def examine(self, state: State, analytic: bool) -> None:
        """Learn F's shape and range, and refuse it if its standard error would be wrong."""
        output = self._output(state)
        if not np.isfinite(output.values).all():
            raise InputError("F returned NaN or infinity for some rows. Define it for every row.")
        self.by_cluster, self.needs_law = output.by_cluster, "law" in state.seen
        self.labels = None if output.labels is None else output.labels.rename("value")
        inputs = self._inputs(state)
        if any(self._has_step(one, output.values) for one in inputs):
            raise InputError(_STEPS)
        agrees = self._agrees_on_part(state, output.values)
        if analytic:
            if agrees is False or self._spills(state, output.values, whole_clusters=True):
                raise InputError(_MIXES)
            self.coupled = self.by_cluster or self._spills(state, output.values, False)
        elif agrees is None:
            raise InputError(
                "F fails on a part of the data, so it cannot be resampled. Take every column "
                "from p.data, not from outside F."
            )
        if self.coupled:
            _limits.enforce(
                state.rows.clusters.largest,
                10 * _limits.DENSE_CLUSTER,
                "For a cluster-level F the largest cluster's size",
                "Use inference='bootstrap'.",
            )
        # F is a probability if it stays one however far its inputs move.
        probes = [
            self._values(one.move(side * 30 * one.error)) for one in inputs for side in (1, -1)
        ]
        outside = np.any([((v < 0) | (v > 1)).any(1) for v in [output.values, *probes]], axis=0)
        self._bounds = np.where(outside, [[-np.inf], [np.inf]], [[0.0], [1.0]])

    def bounds(self, averager: Averager) -> Any:
        return self._bounds

    @staticmethod
    def _row_inputs(state: State) -> dict[Any, Callable[[Any], State]]:
        """The inputs that have a value in each row: the predictor, and curves by number."""
        moves: dict[Any, Callable[..., State]] = {
            j: lambda t, j=j: replace(state, smooth_moves={j: t})
            for j in state.seen
            if isinstance(j, int)
        }
        if "eta" in state.seen:
            moves["eta"] = lambda t: replace(state, eta=state.eta + t)
        return moves

    @staticmethod
    def _aux_used(state: State) -> range:
        if "aux" in state.seen:
            return range(len(state.aux))
        return (
            state.fit.likelihood.marginal_aux(state.aux) if "marginal" in state.seen else range(0)
        )

    @staticmethod
    def _param_errors(state: State) -> Array:
        fit = state.fit
        matrix = fit.basis.to_params if "params" in state.seen else fit.basis.to_params[:0]
        return np.sqrt(np.sum(matrix @ fit.coef_cov * matrix, axis=1)) + 1e-150

    def _inputs(self, state: State) -> list[_Input]:
        fit = state.fit
        error = fit.eta_unit * np.sqrt(np.trace(fit.hat) / fit.rows.clusters.n)
        inputs = [_Input(move, error) for move in self._row_inputs(state).values()]

        def add(name: str, j: int, error: float) -> None:
            before = getattr(state, name)
            unit = np.arange(len(before)) == j
            inputs.append(_Input(lambda t: replace(state, **{name: before + t * unit}), error))

        for j, error in enumerate(self._param_errors(state)):
            add("params", j, error)
        for j in self._aux_used(state):
            add("aux", j, min(fit.aux_se()[j], 0.1 * max(abs(state.aux[j]), 1)))
        return inputs

    def _has_step(self, one: _Input, centre: Array) -> bool:
        """Zoom in on the sharpest bend. A curve or a kink flattens out; a step does not."""
        low, high = -3 * one.error, 3 * one.error
        ends = [self._values(one.move(t)) for t in (low, high)]
        bend = np.nan_to_num(np.abs(ends[0] + ends[1] - 2 * centre))
        worst = np.unravel_index(np.argmax(bend), bend.shape)
        a, m, b, first = ends[0][worst], centre[worst], ends[1][worst], bend[worst]
        if not first > 1e-9 * np.abs(centre[worst[0]]).max():
            return False
        for _ in range(12):
            middle = (low + high) / 2
            left, right = (self._values(one.move((middle + t) / 2))[worst] for t in (low, high))
            if abs(a + m - 2 * left) >= abs(m + b - 2 * right):
                high, m, b = middle, left, m
            else:
                low, a, m = middle, m, right
            if not abs(a + b - 2 * m) > first / 10:
                return False
        return True

    def _agrees_on_part(self, state: State, values: Array) -> bool | None:
        """Whether some clusters get the same values without the rest; None if F then fails."""
        clusters = state.rows.clusters
        chosen = np.sort(np.argsort(clusters.sum(state.eta))[: (clusters.n + 1) // 2])
        rows, index = state.rows.resample(chosen)
        order = np.argsort(rows.position, kind="stable")
        try:
            part = self._values(replace(state, rows=rows, order=order, eta=state.eta[index]))
        except (SemirepError, ValueError, IndexError, KeyError):
            return None
        return part.shape == values[:, index].shape and not _differ(part, values[:, index]).any()

    def _spills(self, state: State, values: Array, whole_clusters: bool) -> bool:
        """Whether moving the inputs of some clusters, or some rows, changes the other values."""
        clusters, rng = state.rows.clusters, np.random.default_rng(0)
        moved = rng.permutation(clusters.n if whole_clusters else clusters.n_rows) % 2 == 0
        moved = clusters.expand(moved) if whole_clusters else moved
        return any(
            _differ(self._values(move(0.01 * state.fit.eta_unit * moved)), values)[:, ~moved].any()
            for move in self._row_inputs(state).values()
        )

    def _sensitivity(self, state: State, derivatives: bool) -> Sensitivity:
        fit, value = state.fit, self._values(state)
        if not derivatives:
            return Sensitivity(value)

        def in_rows(move: Callable[[Any], State]) -> Array:
            if self.coupled:
                return slope_by_position(lambda t: self._values(move(t)), fit, state.rows)
            return slope_by_row(lambda t: self._values(move(t)), fit)

        def in_param(move: Array) -> Array:
            up, down = (
                self._values(replace(state, params=state.params + m)) for m in (move, -move)
            )
            return (up - down) / (2 * move.sum())

        slopes = {key: in_rows(move) for key, move in self._row_inputs(state).items()}
        aux = slopes_in_aux(
            lambda a: self._values(replace(state, aux=a)), fit, self._aux_used(state)
        )
        params = dict(enumerate(map(in_param, np.diag(10 * STEP * self._param_errors(state)))))
        return Sensitivity(value, slopes.pop("eta", None), aux, params, slopes)

    def estimate(self, averager: Averager) -> Estimate:
        shared, keep = averager.scenario.shared, averager.subgroup.keep
        if "sensitivity" not in shared:
            state = State.at(averager.fit, averager.scenario.rows, self.index)
            shared["sensitivity"] = self._sensitivity(state, averager.derivatives)
        found = shared["sensitivity"]
        if keep is not None:
            whole = averager.scenario.rows.clusters.is_constant(keep).all()
            if (self.coupled or self.by_cluster) and not whole:
                raise InputError("A cluster-level F needs by= to be constant within each cluster.")
            found = found.where(keep)
        return averager.reduce(found, self.by_cluster)


def _differ(a: Array, b: Array) -> Array:
    # Quadrature rules adapt to the rows they are given, which moves the last digits.
    return np.abs(a - b) > 1e-7 * np.abs(b - b.mean(1, keepdims=True)).max(
        1, keepdims=True
    ) + 1e-12 * np.abs(b)

"""A user's functional at one state of the fit, and what moving its inputs shows."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._errors import SemirepError
from ..._inference.inference import Inference
from ..._numeric import Array, standard_errors
from ..differences import STEP, slope_by_position, slope_by_row, slopes_in_aux
from ..sensitivity import Sensitivity
from .view import Output, State, View

Move = Callable[[Any], State]


class Perturbation:
    """``inference`` says how far to move each input; without it F is only evaluated."""

    def __init__(
        self, function: Callable[[View], Any], state: State, inference: Inference | None
    ) -> None:
        self._inference = inference
        self._function, self.state, self._fit = function, state, state.fit
        self.output = Output.read(function(View(state)), state)
        self._centre = self.output.values

    def _values(self, state: State) -> Array:
        # Perturbations go where the user's own call would not, and may leave F's domain.
        with np.errstate(all="ignore"):
            return Output.read(self._function(View(state)), state).values

    @cached_property
    def _row_inputs(self) -> dict[Any, Move]:
        """The inputs that F uses and that have a value in each row: curves by number, and η."""
        state = self.state

        def curve(j: int, move: Any) -> State:
            return replace(state, smooth_moves={j: move})

        moves: dict[Any, Move] = {j: partial(curve, j) for j in state.seen if isinstance(j, int)}
        if "eta" in state.seen:
            moves["eta"] = lambda move: replace(state, eta=state.eta + move)
        return moves

    @cached_property
    def _aux_used(self) -> range:
        seen, aux = self.state.seen, self.state.aux
        if "aux" in seen:
            return range(len(aux))
        return self._fit.likelihood.marginal_aux(aux) if "marginal" in seen else range(0)

    @cached_property
    def _param_errors(self) -> Array:
        if "params" not in self.state.seen:
            return np.empty(0)
        assert self._inference is not None
        return standard_errors(self._fit.basis.to_params, self._inference.coef_cov) + 1e-150

    def _moved(self, name: str, j: int, move: float) -> State:
        before = getattr(self.state, name)
        return replace(self.state, **{name: before + move * (np.arange(len(before)) == j)})

    @cached_property
    def _inputs(self) -> list[tuple[Move, float]]:
        """How to move each input, and about how far it is from its true value."""
        assert self._inference is not None
        fit = self._fit
        error = fit.eta_unit * np.sqrt(np.trace(fit.hat) / fit.rows.clusters.n)
        inputs = [(move, error) for move in self._row_inputs.values()]
        inputs += [(partial(self._moved, "params", j), e) for j, e in enumerate(self._param_errors)]
        for j in self._aux_used:
            error = min(self._inference.aux_se()[j], 0.1 * max(abs(fit.aux[j]), 1))
            inputs.append((partial(self._moved, "aux", j), error))
        return inputs

    def is_probability(self) -> Array:
        """Whether each value stays between 0 and 1 however far the inputs move."""
        far = [self._values(move(side * 30 * e)) for move, e in self._inputs for side in (1, -1)]
        return ~np.any([((v < 0) | (v > 1)).any(1) for v in [self._centre, *far]], axis=0)

    def has_step(self) -> bool:
        for move, error in self._inputs:
            path = [self._values(move(t * error)) if t else self._centre for t in (-2, -1, 0, 1, 2)]
            # A fourth difference is blind to the curvature that might hide a step.
            rough = np.nan_to_num(np.abs(np.diff(path, 4, axis=0)[0]))
            share = rough.max(1) / (np.abs(self._centre).max(1) + rough.max(1) + 1e-300)
            for k in np.argsort(-share)[: min(3, np.sum(share > 1e-9))]:
                entry = k, np.argmax(rough[k])

                def along(t: float, move: Move = move, entry: Any = entry) -> float:
                    return self._values(move(t))[entry]

                if _stays_rough(along, 2 * error, [values[entry] for values in path]):
                    return True
        return False

    def agrees_on_part(self) -> bool | None:
        """Whether some clusters get the same values without the rest; None if F then fails."""
        state, groups = self.state, self.state.rows.groups
        index = groups.expand(np.argsort(np.argsort(groups.sum(state.eta))) < (groups.n + 1) // 2)
        rows = state.rows.where(index)[0]
        order = np.argsort(rows.position, kind="stable")
        try:
            part = self._values(replace(state, rows=rows, order=order, eta=state.eta[index]))
        except (SemirepError, ValueError, IndexError, KeyError):
            return None
        whole = self._centre[:, index]
        return part.shape == whole.shape and not _differ(part, whole).any()

    def spills(self, whole_clusters: bool) -> bool:
        """Whether moving the inputs of some clusters, or some rows, changes the other values."""
        clusters, rng = self.state.rows.groups, np.random.default_rng(0)
        moved = rng.permutation(clusters.n if whole_clusters else clusters.n_rows) % 2 == 0
        moved = clusters.expand(moved) if whole_clusters else moved
        step = 0.01 * self._fit.eta_unit * moved
        others = (self._values(move(step)) for move in self._row_inputs.values())
        return any(_differ(values, self._centre)[:, ~moved].any() for values in others)

    def reads_response(self) -> bool:
        if "data" not in self.state.seen:
            return False
        state, frame = self.state, self.state.rows.frame.copy(deep=False)
        for name in state.labels.response:
            frame[name] = frame[name].array[np.roll(np.arange(len(frame)), 1)]
        shuffled = self._values(replace(state, rows=replace(state.rows, frame=frame)))
        return not np.array_equal(shuffled, self._centre)

    def sensitivity(self, coupled: bool) -> Sensitivity:
        """``coupled`` says that a row's value may depend on the others in its cluster."""
        fit, state = self._fit, self.state

        def in_rows(move: Move) -> Array:
            if coupled:
                return slope_by_position(lambda t: self._values(move(t)), fit, state.rows)
            return slope_by_row(lambda t: self._values(move(t)), fit)

        def in_param(j: int, step: float) -> Array:
            up, down = (self._values(self._moved("params", j, t)) for t in (step, -step))
            return (up - down) / (2 * step)

        slopes = {key: in_rows(move) for key, move in self._row_inputs.items()}
        aux = slopes_in_aux(lambda a: self._values(replace(state, aux=a)), fit, self._aux_used)
        params = {j: in_param(j, 10 * STEP * error) for j, error in enumerate(self._param_errors)}
        return Sensitivity(self._centre, slopes.pop("eta", None), aux, params, slopes)


def _stays_rough(along: Callable[[float], float], reach: float, five: list[float]) -> bool:
    """Zoom in on the rougher half of ``[−reach, reach]``. A kink flattens out; a step does not."""
    places, values = np.linspace(-reach, reach, 5), np.array(five)
    first = abs(np.diff(values, 4)[0])
    for _ in range(12):
        places, known = np.linspace(places[0], places[-1], 9), values
        values = np.empty(9)
        values[::2], values[1::2] = known, [along(t) for t in places[1::2]]
        rough = np.abs(np.diff(values, 4))
        start = int(np.argmax(rough))
        if not rough[start] > first / 8:
            return False
        places, values = places[start : start + 5], values[start : start + 5]
    return True


def _differ(a: Array, b: Array) -> Array:
    # Quadrature rules adapt to the rows they are given, which moves the last digits.
    spread = np.abs(b - b.mean(1, keepdims=True)).max(1, keepdims=True)
    return np.abs(a - b) > 1e-7 * spread + 1e-12 * np.abs(b)

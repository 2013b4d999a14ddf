"""The step by which a slope is taken, and the refusal of a variable that has none."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._design.design import Design
from .._errors import InputError, suggest
from .._numeric import Array
from .._rows import Rows
from .jumps import Jump, Jumps

#: In standard deviations of the variable. A central difference is then out by about 1e-8.
_STEP = 1e-4
#: So many steps from where a term ends, as log(x) does, it bends too fast for that.
_CLEARANCE = 100


class NoSlope(InputError):
    """The mean has no derivative in a variable."""


class SlopeStep:
    def __init__(self, design: Design, variable: str) -> None:
        if variable not in design.predictors:
            raise InputError(
                f"fn.slope: {variable!r} is not a covariate. {suggest(variable, design.predictors)}"
            )
        self._design, self.variable = design, variable
        self._remedy = f"Compare values instead: at={{{variable!r}: [a, b]}}, then .contrast()."
        if design.table.columns[variable].kind in ("category", "bool"):
            raise NoSlope(f"fn.slope needs a number, and {variable!r} is not one. {self._remedy}")
        self._observed = design.table.frame[variable].to_numpy(dtype=float)
        self._usual = _STEP * (self._observed.std() or 1.0)
        self._jumps = Jumps(design, variable)
        self._passed: Jump | None = None
        self._defined: dict[tuple[Any, ...], bool] = {}

    def step(self, chosen: Mapping[str, Any]) -> float:
        """For the population with the ``chosen`` columns set."""
        name, step = self.variable, self._usual
        values = np.asarray(chosen.get(name, self._observed), dtype=float)
        for jump in self._jumps.find(chosen, step):
            # A single step leaves a slope on either side of it, which at= may ask for.
            if jump.place is None or name not in chosen or abs(values[0] - jump.place) < 2 * step:
                raise self._refusal(jump)
            self._passed = jump
        if self._jumps.is_plain and name != self._design.table.roles.get("exposure"):
            return step
        own = {other: chosen[other] for other in chosen if other in self._jumps.variables}
        key = tuple(column[0] for column in own.values())
        if key not in self._defined:
            self._defined[key] = self._is_defined(own, values - _CLEARANCE * step)
        if self._defined[key]:
            return step
        if not values.min() > _STEP * step:
            raise NoSlope(
                f"A term is undefined just below {name} = {values.min():g}, so it has no slope "
                f"there. {self._remedy}"
            )
        return min(step, values.min() / _CLEARANCE)

    def _is_defined(self, chosen: Mapping[str, Any], values: Array) -> bool:
        try:
            self._design.changed({**chosen, self.variable: values}, spread=False)
        except InputError:
            return False
        return True

    def check_moves(self, up: Rows, down: Rows) -> None:
        """Beside a step, refuse a slope that is zero because the step is all there is."""
        if self._passed and all(map(np.array_equal, _inputs(up), _inputs(down))):
            raise self._refusal(self._passed)

    def _refusal(self, jump: Jump) -> NoSlope:
        return NoSlope(
            f"A term jumps as {self.variable!r} moves, so it has no slope: {jump.term}. "
            f"{self._remedy}"
        )


def _inputs(rows: Rows) -> list[Array]:
    """Every array that the predictor and the random effects are computed from."""
    return [c for c in (*rows.z, *rows.by, rows.offset, rows.re_exog, rows.exog) if c is not None]

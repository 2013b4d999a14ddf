"""Whether the formula's terms jump as a variable moves, which leaves the mean with no slope."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._design.design import Design
from .._design.formula import syntax
from .._design.formula.engines import Scope, plain_column
from .._design.formula.factors import Factor
from .._design.formula.smooths import Phase
from .._errors import silenced
from .._numeric import Array, row_blocks

#: Functions that are continuous wherever they are finite, so that they need no search.
_CONTINUOUS = re.compile(
    r"I|pos|bs|cr|cc|poly|center|scale|standardize"
    r"|(np\.)?(abs|log|log2|log10|log1p|exp|sqrt|sin|cos|tanh|maximum|minimum)"
)
#: With names as "_": sums, products, and division by or powers of a written number.
_ARITHMETIC = re.compile(r"(\*\*\s*\d|/\s*\d|\*(?!\*)|\d\.|df\s*=|[_\d\s,()+-])*")
#: The search starts from this many cells beside the data's own, and cuts each into so many parts.
#: Of eight parts, most still show the trend when one holds a jump.
_CELLS, _PARTS = 2048, 8
#: A bend can hide a tiny jump, so all the parts of a rough cell are kept while they are this few.
_MOST_CELLS = 50_000
#: It ends at this share of the variable's range. A jump is a break that is at least half as
#: large there as at `_WIDER` times the width; a kink's is that many times smaller.
_FINEST, _WIDER = 1e-10, 64
#: Relative to a term's values, the rounding that a long calculation may gather.
_ROUNDING = 1e-11
#: Expressions see dates to the millisecond; in days.
_TICK = 1 / 86_400_000
#: From ``(cells,)`` rows of the data and ``(points, cells)`` values, to ``(k, points, cells)``.
Evaluate = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Jump:
    term: str
    place: float | None  #: if the term has just one step, as in a regression discontinuity


@dataclass(frozen=True)
class _Suspect:
    label: str
    factor: Factor
    period: float | None  #: of a cyclic curve, which does not feel a jump by whole periods


class Jumps:
    """The factors in which a variable stands: in terms, curves, offsets and random effects."""

    def __init__(self, design: Design, variable: str) -> None:
        self._frame, self._variable, spec = design.table.frame, variable, design.specification
        self._tick = _TICK * (design.table.columns[variable].kind in ("date", "duration"))
        self._found: dict[Any, Jump | None] = {}
        scope = Scope(spec.engine, spec.data, spec.context, spec.rules)
        with silenced():  # the model has already said what there is to say of its names
            factors = dict.fromkeys(_factors(design, scope, variable))
            #: Whether the formula takes the variable only as it stands.
            self.is_plain = all(plain_column(text, scope) for _, text, _ in factors)
            #: The variable, and the others in those factors.
            self.variables = {variable}.union(*(Factor(f[1], scope).variables for f in factors))
            self._suspects = [
                _Suspect(label, Factor(text, scope), period)
                for label, text, period in factors
                if not _is_continuous(text, scope)
            ]

    def find(self, chosen: Mapping[str, Any], step: float) -> Iterator[Jump]:
        """Within ``step`` of the variable's range, in the data and with ``chosen`` columns set."""
        for suspect in self._suspects:
            own = {name: chosen[name] for name in suspect.factor.variables if name in chosen}
            for columns in ({}, own):
                key = suspect, step, *((name, values[0]) for name, values in columns.items())
                if key not in self._found:
                    self._found[key] = self._search(suspect, columns, step)
                if jump := self._found[key]:
                    yield jump

    def _search(self, suspect: _Suspect, chosen: Mapping[str, Any], step: float) -> Jump | None:
        factor, name = suspect.factor, self._variable
        frame = self._frame[factor.variables]
        usual = _numbers(factor.values(frame), suspect.period)  # also learns centres and knots
        if usual is None:
            return Jump(suspect.label, None)
        span, frame = np.ptp(frame[name].to_numpy(float)) or 1.0, frame.assign(**chosen)

        def evaluate(rows: Array, x: Array) -> Array:
            part = frame.iloc[np.tile(rows, len(x))].reset_index(drop=True)
            part[name] = x.ravel()
            values = _numbers(factor.values(part), suspect.period)
            return np.reshape(np.asarray(values, dtype=float), (-1, *x.shape))

        search = _Search(evaluate, np.abs(usual).mean(1), span, self._tick)
        for margin in (step, 0):  # the term may end where the data do
            try:
                places = search.places(*_cells(frame, name, margin))
            except MemoryError:
                raise
            except Exception:  # a formula runs arbitrary code
                continue
            if not len(places):
                return None
            return Jump(suspect.label, float(places[0]) if np.ptp(places) < step / 100 else None)
        return Jump(suspect.label, None)  # it has no value between those of the data


def _factors(design: Design, scope: Scope, variable: str) -> Iterator[tuple[str, str, Any]]:
    """The label, code and period of each factor that is computed from the variable."""
    formula = syntax.parse(design.bars.formula(design.specification.roles.get("groups")))
    for name in scope.variables(f"{formula.terms} + {design.bars.random_terms}"):
        if name.text == variable and not name.bare:
            yield name.factor, name.factor[1:-1] if name.factor[0] == "{" else name.factor, None
    parts: list[tuple[str, Any]] = [(text, None) for text in formula.offsets]
    for smooth in design.smooths:
        parts += [(z.text, z.period if isinstance(z, Phase) else None) for z in smooth.arguments]
        parts += [(smooth.term.by, None)] if smooth.term.by else []
    for text, period in parts:
        if any(name.text == variable for name in scope.variables(text)):
            yield text, text, period


def _is_continuous(text: str, scope: Scope) -> bool:
    """Whether the text alone shows that it is."""

    def blank(name: syntax.Name) -> str:
        root = name.text.split(".")[0]
        if (column := scope.column(name)) is not None:
            return "_" if column.text == name.text else "?"
        if scope.captured.get(root, np) is not np:  # the caller's own
            return "_" if isinstance(scope.captured[root], int | float) else "?"
        return "_" if name.text == "np.pi" or _CONTINUOUS.fullmatch(name.text) else "?"

    return bool(_ARITHMETIC.fullmatch(syntax.rename(text, blank)))


def _numbers(values: Any, period: float | None) -> Array | None:
    """A factor's values as ``(columns, rows)``; None for labels."""
    values = getattr(values, "__wrapped__", values)
    is_labels = isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)
    if is_labels or hasattr(values, "contrast"):  # with a contrast, patsy boxes the labels
        return None
    if isinstance(values, dict):  # formulaic's bases
        values = np.transpose([v for key, v in values.items() if not str(key).startswith("__")])
    columns = np.atleast_2d(np.asarray(values, dtype=float).T)
    if period is None:
        return columns
    return np.vstack([turn(2 * np.pi / period * columns) for turn in (np.sin, np.cos)])


def _cells(frame: pd.DataFrame, name: str, margin: float) -> tuple[Array, Array, Array]:
    """Intervals that cover the variable's range, for each set of values of the other columns.

    Each has a row of the frame, and two ends. Every observed value is an end, so that ``x == 3``
    is seen. The other ends are irregular, so that no staircase keeps in step with them.
    """
    x, others = frame[name].to_numpy(dtype=float), [c for c in frame.columns if c != name]
    lines = np.zeros(len(x), dtype=int)
    if others:
        lines = frame.groupby(others, observed=True, dropna=False).ngroup().to_numpy()
    _, rows, lines = np.unique(lines, return_index=True, return_inverse=True)
    low, high = x.min() - margin, x.max() + margin
    cuts = np.random.default_rng(0).uniform(low, high, (len(rows), 2 + _CELLS // len(rows)))
    cuts[:, :2] = low, high
    x, lines = np.append(x, cuts), np.append(lines, np.arange(len(rows)).repeat(cuts.shape[1]))
    order = np.lexsort((x, lines))
    x, lines = x[order], lines[order]
    kept = (np.diff(lines) == 0) & (np.diff(x) > 0)
    return rows[lines[1:][kept]], x[:-1][kept], x[1:][kept]


def _breaks(values: Array) -> Array:
    """How far each change between evenly spaced values is from the parabola that most follow."""
    change = np.diff(values, axis=1)
    bend = np.median(np.diff(change, axis=1), axis=1, keepdims=True)
    change -= bend * np.arange(change.shape[1])[:, None]
    return np.abs(change - np.median(change, axis=1, keepdims=True))


@dataclass(frozen=True)
class _Search:
    """Narrow each cell to its least smooth part, and see whether the break there shrinks too."""

    evaluate: Evaluate
    sizes: Array  #: of each column's usual values
    span: float
    tick: float

    def places(self, rows: Array, low: Array, high: Array) -> Array:
        """Where the jumps are; once there are two apart, not all of them."""
        grain = max(self.tick, 4 * float(np.spacing(max(-low.min(), high.max()))))
        finest, found = max(_FINEST * self.span, _WIDER * grain), np.zeros(0)
        with np.errstate(all="ignore"):
            for part in row_blocks(len(rows), 4 * _PARTS * len(self.sizes)):
                left, *ends = self._narrowed(rows[part], low[part], high[part], finest, grain)
                # Both ends are tried, as a lone value such as that of x == 3 is one of them.
                for end in ends if len(left) else ():
                    found = np.append(found, end[self._jumps_at(left, end, finest, grain)])
                if len(found) and np.ptp(found) > _WIDER * finest:
                    break
        return found

    def _measure(self, rows: Array, x: Array, grain: float) -> tuple[Array, Array]:
        """The breaks between the points ``x``, and how large rounding alone could make them."""
        values = self.evaluate(rows, x)
        slope = np.sort(np.abs(np.diff(values, axis=1)), axis=1)[:, -3] / (x[1] - x[0])
        size = np.maximum(np.abs(values).max(1), self.sizes[:, None])
        noise = _ROUNDING * size + _PARTS * slope * grain + 1e-300
        return _breaks(values), noise[:, None]

    def _narrowed(
        self, rows: Array, low: Array, high: Array, finest: float, grain: float
    ) -> tuple[Array, ...]:
        """The cells that are still not smooth at the ``finest`` width."""
        ends: list[tuple[Array, ...]] = []
        while True:
            done = high - low <= finest
            ends.append((rows[done], low[done], high[done]))
            rows, low, high = rows[~done], low[~done], high[~done]
            if not len(rows):
                return tuple(map(np.concatenate, zip(*ends)))
            x = np.linspace(low, high, _PARTS + 1)
            breaks, noise = self._measure(rows, x, grain)
            excess = np.nan_to_num(breaks / noise).max(0)
            rough = np.flatnonzero(excess.max(0) > 1)
            worst = excess.argmax(0)[rough]
            if len(rough) * _PARTS <= _MOST_CELLS:
                worst, rough = np.arange(_PARTS).repeat(len(rough)), np.tile(rough, _PARTS)
            rows, low, high = rows[rough], x[worst, rough], x[worst + 1, rough]

    def _jumps_at(self, rows: Array, centre: Array, finest: float, grain: float) -> Array:
        """Whether the break at each centre is about as large from near as from far."""
        moves = finest * (np.arange(_PARTS + 1) - _PARTS // 2)[:, None]
        near, noise = self._measure(rows, centre + moves, grain)
        far, _ = self._measure(rows, centre + _WIDER * moves, grain)
        return (near.max(1) > np.maximum(far.max(1) / 2, noise[:, 0])).any(0)

"""The smooth terms of a formula, one curve or surface at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ... import _limits
from ..._errors import InputError, warn
from ..._numeric import Array
from ..._rows import CurveForm, Layout
from ..data.columns import Column
from . import syntax
from .engines import Expression, Scope, Terms, plain_column
from .smooth_term import SmoothTerm, SurfaceTerm


class Phase(Expression):
    """The argument of a cyclic curve, reduced to the period that starts at its least value."""

    def __init__(self, term: SmoothTerm, frame: pd.DataFrame, scope: Scope) -> None:
        super().__init__(term.z, frame, scope)
        z = super().values(frame)
        period = term.period or np.ptp(z)
        if not period > 0:
            raise InputError(f"{term.z} is constant, so {term.label} has no period. Leave it out.")
        self._start, self.period, self.repeats = z.min(), period, bool(np.ptp(z) > period)
        # Rounding lets values that lie whole periods apart tie, as they should.
        self._decimals = 10 - int(np.floor(np.log10(period)))
        self.cycle = float(self._start), float(self._start + np.round(period, self._decimals))

    def values(self, frame: pd.DataFrame) -> Array:
        return self.reduce(super().values(frame))

    def reduce(self, z: Array) -> Array:
        turned = (z - self._start) % self.period
        return self._start + np.round(turned, self._decimals)


@dataclass(frozen=True, eq=False)
class Smooth:
    """One curve or surface: plain, multiplied by a number, or confined to a category's level."""

    name: str
    term: SmoothTerm
    arguments: tuple[Expression, ...]
    by: Expression | None = None
    level: tuple[str, Any] | None = None

    @property
    def is_surface(self) -> bool:
        return len(self.arguments) == 2

    @property
    def z(self) -> Expression:
        """A curve's argument."""
        (only,) = self.arguments
        return only

    def values(self, frame: pd.DataFrame) -> Array:
        """``(rows,)`` for a curve, and ``(2, rows)`` for a surface."""
        values = [argument.values(frame) for argument in self.arguments]
        return np.array(values) if self.is_surface else values[0]

    def form(self, place: int) -> CurveForm:
        """``place`` is that of its term in the formula."""
        margins = tuple(
            CurveForm(place, term.spline, term.k, z.cycle if isinstance(z, Phase) else None)
            for term, z in zip(self.term.margins, self.arguments)
        )
        if isinstance(self.term, SurfaceTerm):
            return CurveForm(place, True, surface=self.term.function, margins=margins)
        return margins[0]

    def multiplier(self, frame: pd.DataFrame) -> Array | None:
        if self.level is not None:
            return (frame[self.level[0]] == self.level[1]).to_numpy(dtype=float)
        return None if self.by is None else self.by.values(frame)

    @property
    def key(self) -> str:
        """A short name: a plain curve goes by its variable."""
        is_plain = self.name == self.term.label and not self.is_surface
        return self.z.text.strip("`") if is_plain else self.name

    @property
    def variables(self) -> list[str]:
        others = self.by.variables if self.by else [self.level[0]] if self.level else []
        return [name for z in self.arguments for name in z.variables] + others


def _category(term: SmoothTerm, frame: pd.DataFrame, scope: Scope) -> str | None:
    """The categorical column that ``by=`` names, if it names one."""
    if term.by is None:
        return None
    wrapped = syntax.arguments(term.by, "C")
    name = plain_column((wrapped or [term.by])[0], scope)
    return name if name and (wrapped or frame[name].dtype.name in ("category", "bool")) else None


def _reference(
    term: SmoothTerm, column: pd.Series, levels: list[Any], frame: pd.DataFrame, scope: Scope
) -> Any:
    """The first level, unless ``by=C(g, ...)`` chooses another."""
    if scope.rules < 3 or len(syntax.arguments(term.by or "", "C") or ()) < 2:
        return levels[0]
    uncoded = ~scope.engine(f"1 + {term.by}", frame, scope).learnt_matrix()[1:].any(axis=0)
    if not uncoded.any():
        raise InputError(
            f"Beside {term.label}, the curves of by={term.by} are differences from a reference "
            f"level, and this contrast has none. Use Treatment(), or leave out {term.label}."
        )
    return column[uncoded].iloc[0]


def build_smooths(terms: tuple[SmoothTerm, ...], frame: pd.DataFrame, scope: Scope) -> list[Smooth]:
    smooths = []
    for term in terms:
        z = tuple(
            Phase(margin, frame, scope) if margin.cyclic else Expression(margin.z, frame, scope)
            for margin in term.margins
        )
        category, alike = _category(term, frame, scope), [t for t in terms if t.z == term.z]
        has_plain = any(t.by is None and t.argument == term.argument for t in alike)
        ambiguous = term.cyclic and any(t.argument != term.argument for t in alike)
        label = term.cyclic_label if ambiguous else term.label
        if term.by is None:
            smooths.append(Smooth(label, term, z))
        elif category is None:
            by = Expression(term.by, frame, scope)
            if np.isin(by.values(frame), (0, 1)).all() and not has_plain:
                warn(
                    f"{term.by} is 0 or 1, so by={term.by} gives no curve where it is 0. "
                    f"For a curve in each group add {term.label}, or write by=C({term.by})."
                )
            smooths.append(Smooth(f"{label}:{term.by.strip('`')}", term, z, by))
        else:
            # Beside s(z) itself, the curves are differences from the reference level.
            levels = list(Column.learn(category, frame[category], True).levels)
            if has_plain:
                levels.remove(_reference(term, frame[category], levels, frame, scope))
            smooths += [
                Smooth(f"{label}:{category}[{level}]", term, z, level=(category, level))
                for level in levels
            ]
    _limits.enforce(
        len(smooths), _limits.SMOOTHS, "The number of curves", "Merge levels of the by= variable."
    )
    return smooths


def with_main_effects(formula: syntax.Formula, frame: pd.DataFrame, scope: Scope) -> str:
    """The parametric terms, plus each categorical ``by=``: its curves are centred."""
    terms, used = formula.terms, {name.text for name in scope.variables(formula.terms)}
    for term in formula.smooths:
        category = _category(term, frame, scope)
        if category is not None and category not in used:
            terms += f" + {term.by}"
            used.add(category)
    return terms


def arrange(
    terms: Terms, exog: Array, smooths: list[Smooth], by: tuple[Array | None, ...]
) -> Layout:
    """Decide which term holds each curve's level."""
    intercept = terms.names.index("Intercept") if "Intercept" in terms.slices else None
    plain = [j for j, multiplier in enumerate(by) if multiplier is None]
    intercept_curve = plain[0] if plain and intercept is not None else None
    levels, centred = list(exog), []
    for j, multiplier in enumerate(by):
        if multiplier is None and intercept is not None:
            centred.append(j != intercept_curve)
            continue
        level = np.ones(exog.shape[1]) if multiplier is None else multiplier
        centred.append(in_span(level, levels))
        levels += [] if centred[-1] else [level]
    names = tuple(smooth.name for smooth in smooths)
    partners = {
        j: k
        for j, smooth in enumerate(smooths)
        for k in plain
        # A by= of two values is like a category: its curve belongs to the rows where it is not 0.
        if smooth.term.argument == smooths[k].term.argument
        and smooth.by
        and len(np.unique(np.asarray(by[j]))) > 2
    }
    written = [smooth.term for smooth in smooths]
    forms = tuple(smooth.form(written.index(smooth.term)) for smooth in smooths)
    return Layout(terms.names, names, intercept, intercept_curve, tuple(centred), partners, forms)


def in_span(target: Array, columns: list[Array]) -> bool:
    if not columns:
        return False
    matrix = np.column_stack(columns)
    matrix /= np.maximum(np.abs(matrix).max(0), 1e-300)
    left = target - matrix @ np.linalg.lstsq(matrix, target, rcond=None)[0]
    return bool(np.abs(left).max() <= 1e-9 * np.abs(target).max())

"""The ``s()`` terms of a formula, one curve at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ... import _limits
from ..._errors import InputError, warn
from ..._numeric import Array
from ..._rows import CurveForm, Layout
from . import syntax
from .engines import Expression, Scope, Terms, plain_column
from .smooth_term import SmoothTerm


@dataclass(frozen=True, eq=False)
class Smooth:
    """One curve: plain, multiplied by a number, or confined to one level of a category."""

    name: str
    term: SmoothTerm
    z: Expression
    by: Expression | None = None
    level: tuple[str, Any] | None = None

    def multiplier(self, frame: pd.DataFrame) -> Array | None:
        if self.level is not None:
            return (frame[self.level[0]] == self.level[1]).to_numpy(dtype=float)
        return None if self.by is None else self.by.values(frame)

    @property
    def variables(self) -> list[str]:
        others = self.by.variables if self.by else [self.level[0]] if self.level else []
        return self.z.variables + others


def _category(term: SmoothTerm, frame: pd.DataFrame, scope: Scope) -> str | None:
    """The categorical column that ``by=`` names, if it names one."""
    if term.by is None:
        return None
    name = plain_column((syntax.arguments(term.by, "C") or [term.by])[0], scope)
    return name if name and frame[name].dtype.name in ("category", "bool") else None


def build_smooths(terms: tuple[SmoothTerm, ...], frame: pd.DataFrame, scope: Scope) -> list[Smooth]:
    smooths = []
    for term in terms:
        z, category = Expression(term.z, frame, scope), _category(term, frame, scope)
        has_plain = SmoothTerm(term.z, None) in terms
        if term.by is None:
            smooths.append(Smooth(term.label, term, z))
        elif category is None:
            by = Expression(term.by, frame, scope)
            if np.isin(by.values(frame), (0, 1)).all() and not has_plain:
                warn(
                    f"{term.by} is 0 or 1, so by={term.by} gives no curve where it is 0. "
                    f"For a curve in each group add s({term.z}), or write by=C({term.by})."
                )
            smooths.append(Smooth(f"{term.label}:{term.by.strip('`')}", term, z, by))
        else:
            # Beside s(z) itself, the curves are differences from the reference level.
            smooths += [
                Smooth(f"{term.label}:{category}[{level}]", term, z, level=(category, level))
                for level in pd.Categorical(frame[category]).categories[int(has_plain) :]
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
        if smooth.term.z == smooths[k].term.z
        and smooth.by
        and len(np.unique(np.asarray(by[j]))) > 2
    }
    written = [smooth.term for smooth in smooths]
    forms = tuple(CurveForm(written.index(smooth.term)) for smooth in smooths)
    return Layout(terms.names, names, intercept, intercept_curve, tuple(centred), partners, forms)


def in_span(target: Array, columns: list[Array]) -> bool:
    if not columns:
        return False
    matrix = np.column_stack(columns)
    matrix /= np.maximum(np.abs(matrix).max(0), 1e-300)
    left = target - matrix @ np.linalg.lstsq(matrix, target, rcond=None)[0]
    return bool(np.abs(left).max() <= 1e-9 * np.abs(target).max())


def check_overlap(terms: Terms, exog: Array, smooths: list[Smooth]) -> None:
    """Refuse a term that a smooth could absorb; a kernel fit would split them arbitrarily."""
    seen: dict[Any, str] = {}
    for smooth in smooths:
        variables = frozenset(smooth.z.variables)
        if len(variables) != 1:
            continue
        twin = seen.setdefault((variables, smooth.term.by, smooth.level), smooth.name)
        if twin != smooth.name:
            raise InputError(f"{twin} and {smooth.name} are the same curve. Remove one of them.")
        for term, place in terms.slices.items() if smooth.term.by is None else ():
            used = {name.text for name in syntax.names(term) if not name.called}
            used = (used | {term}) & set(terms.variables)
            # One jump, as in a regression discontinuity, is something a smooth curve cannot do.
            if used == variables and (len(exog[place]) > 1 or len(np.unique(exog[place])) > 2):
                raise InputError(
                    f"{term} and {smooth.name} are aliased: the smooth already includes the "
                    f"straight line and any other curve in {smooth.z.text}. Remove the first; for "
                    f"an interaction write s({smooth.z.text}, by=x)."
                )

"""The bars in a formula: lme4's ``(1 + t | id)`` and fixest's ``y ~ x | id``."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._errors import InputError
from ..._numeric import Array
from . import syntax
from .engines import Scope

#: The columns whose combinations are the groups.
Grouping = tuple[str, ...]


@dataclass(frozen=True)
class RandomTerm:
    terms: str
    grouping: Grouping  #: empty for ``re_formula``, whose grouping is ``groups``
    correlated: bool = True


@dataclass(frozen=True)
class Bars:
    rest: str  #: the formula without them
    random: tuple[RandomTerm, ...] = ()
    absorbed: tuple[Grouping, ...] = ()

    def formula(self, groups: str | None) -> str:
        """`rest`, with dummies for every absorbed term but ``groups``."""
        others = [g for g in self.absorbed if ":".join(g) != groups]
        dummies = [":".join(f"C({_spelt(name)})" for name in grouping) for grouping in others]
        # Categories are coded against an intercept, which the effects then absorb.
        return " + ".join([self.rest, *dummies, "1"]) if self.absorbed else self.rest

    @property
    def random_terms(self) -> str:
        return " + ".join(term.terms for term in self.random)


def read_bars(formula: str, re_formula: str | None = None) -> Bars:
    """Whatever else is wrong with the formula is left for `syntax.parse` to say."""
    given = (
        () if re_formula is None else (RandomTerm(syntax.one_sided(re_formula, "re_formula"), ()),)
    )
    if not isinstance(formula, str) or "|" not in formula:
        return Bars(formula, given)
    sides = [piece for _, piece in syntax.split(" ".join(formula.splitlines()), "~")]
    if len(sides) > 2 and len(syntax.split(sides[1], "|")) > 1:
        raise InputError("A formula has one '~': instrumental variables are not supported.")
    if len(sides) != 2:
        return Bars(formula, given)
    right, *absorbed = (piece for _, piece in syntax.split(sides[1], "|"))
    if len(absorbed) > 1:
        raise InputError(
            f"The formula {formula!r} has more than one '|' outside brackets. Write random effects "
            "as (1 + t || id), and fixed effects as 'y ~ x | id + year'."
        )
    kept, random = "", []
    for sign, term in syntax.split(right, "+-"):
        found = _random_terms(term)
        if found and sign == "-":
            raise InputError(f"{term} cannot be subtracted from a formula. Leave it out instead.")
        kept += "" if found else f" {sign} {term}"
        random += found
    if random and absorbed:
        raise InputError(
            "Random effects and absorbed fixed effects cannot be combined. Keep one, or enter the "
            "fixed effects as dummies, as in C(year)."
        )
    groupings = [_fixed(piece) for _, piece in syntax.split(absorbed[0], "+")] if absorbed else []
    rest = f"{sides[0]} ~ {kept.strip() or '1' * bool(random)}"
    return Bars(rest, tuple(dict.fromkeys(random)) or given, tuple(dict.fromkeys(groupings)))


def _random_terms(term: str) -> list[RandomTerm]:
    """Those that a term stands for: none, one, or one for each level of ``a/b``."""
    if syntax.arguments(term, "") is None:
        return []
    parts = [piece for _, piece in syntax.split(term[1:-1], "|")]
    if len(parts) == 1:
        return []
    if not (parts[0] and parts[-1]) or parts[1:-1] not in ([], [""]):
        raise InputError(f"{term} must read (terms | group), or (terms || group).")
    terms, found = syntax.one_sided(parts[0], "A random effect"), []
    grouping: Grouping = ()
    for _, level in syntax.split(parts[-1], "/"):
        grouping = tuple(dict.fromkeys([*grouping, *_grouping(level, term)]))
        found.append(RandomTerm(terms, grouping, correlated=len(parts) == 2))
    return found


def _fixed(term: str) -> Grouping:
    if re.fullmatch(r"[\w.]+\[.*\]", term):
        raise InputError(
            f"{term} asks for a fixed slope in each cluster, which is not supported. Use a random "
            "slope in srm.glmm, as in (1 + t | id)."
        )
    return _grouping(term, f"'| {term}'", ":^")


def _grouping(text: str, where: str, marks: str = ":") -> Grouping:
    columns = []
    for _, piece in syntax.split(text, marks):
        calls = (syntax.arguments(piece, name) for name in ("C", "factor", r"as\.factor"))
        piece = ", ".join(next(filter(None, calls), [piece]))
        if syntax.rename(piece, lambda name: "?") != "?" or piece == "?":
            raise InputError(
                f"In {where} a grouping must be a column, or columns joined by ':', and not "
                f"{text!r}. Make it a column first."
            )
        columns.append(next(syntax.names(piece)).text)
    return tuple(dict.fromkeys(columns))


def _spelt(column: str) -> str:
    return column if column.isidentifier() else f"`{column}`"


class RandomColumns:
    """The columns of all the random terms, the outer level's first; they act as one `Terms`."""

    def __init__(
        self,
        terms: tuple[RandomTerm, ...],
        roles: Mapping[str, str],
        frame: pd.DataFrame,
        scope: Scope,
    ) -> None:
        outer = next((t.grouping for t in terms if ":".join(t.grouping) == roles["groups"]), ())
        ordered = sorted(terms, key=lambda term: set(term.grouping) != set(outer))
        self._parts = [scope.engine(term.terms, frame, scope) for term in ordered]
        self.names = tuple(name for part in self._parts for name in part.names)
        self.variables = list(dict.fromkeys(v for part in self._parts for v in part.variables))
        #: For each level, by its label, the sizes of its independent sets of columns.
        self.blocks: dict[str, tuple[int, ...]] = {}
        labels: dict[frozenset[str], str] = {}
        for term, part in zip(ordered, self._parts):
            if not part.names:
                raise InputError(
                    f"The random effects {term.terms!r} have no terms. For none use srm.gee."
                )
            label = ":".join(term.grouping) or roles["groups"]
            label = labels.setdefault(frozenset(term.grouping), label)
            places = [slice(0, len(part.names))] if term.correlated else part.slices.values()
            sizes = (p.stop - p.start for p in sorted(places, key=lambda p: p.start))
            self.blocks[label] = (*self.blocks.get(label, ()), *filter(None, sizes))

    def learnt_matrix(self) -> Array:
        return np.concatenate([part.learnt_matrix() for part in self._parts])

    def matrix(self, frame: pd.DataFrame) -> Array:
        return np.concatenate([part.matrix(frame) for part in self._parts])

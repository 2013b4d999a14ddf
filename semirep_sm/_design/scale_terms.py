"""The columns of ``scale_formula``: the terms of the log standard deviation."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from .._errors import InputError, InputTypeError
from .._numeric import Array
from .formula import syntax
from .formula.engines import Expression, Scope
from .formula.smooth_term import SmoothTerm
from .formula.smooths import in_span

_KNOTS = 5


def parse_scale(text: str) -> syntax.Formula:
    """The terms and smooths of a ``scale_formula``, which may begin with a tilde."""
    if not isinstance(text, str):
        raise InputTypeError(f"scale_formula must be a string such as 'C(visit)', not {text!r}.")
    terms = text.strip().removeprefix("~")
    if not terms.strip() or "~" in re.sub(r"\(.*\)", "", terms):
        raise InputError(f"scale_formula={text!r} must list terms only, as in 'C(visit)'.")
    if strata := re.fullmatch(r"[\s(]*1\s*\|\s*([^()]+?)[\s)]*", terms):
        raise InputError(f"For nlme's varIdent(form=~1|g) write scale_formula='C({strata[1]})'.")
    formula = syntax.parse(f"scale ~ {terms}")
    plain = tuple(SmoothTerm(term.z, term.by) for term in formula.smooths)
    if formula != syntax.Formula(formula.response, formula.terms, plain, ()):
        raise InputError(
            f"scale_formula={text!r} may hold ordinary terms, s(z) and s(z, by=g), and nothing "
            "else. Its s() is a small fixed spline; for another size write bs(z, df=6)."
        )
    return formula


class _Spline:
    """A natural cubic spline with five knots, at the quartiles and ends, and level beyond them.

    Each column is 1 at one knot and 0 at the others, and the first knot has none. A coefficient
    is therefore the log of the standard deviation at its knot over that at the first.
    """

    def __init__(
        self, term: SmoothTerm, frame: pd.DataFrame, scope: Scope, seen: Array, has_plain: bool
    ) -> None:
        """Beside a plain curve in the same variable, the reference level has none of its own."""
        self._z = Expression(term.z, frame, scope)
        self._skipped = int(has_plain and scope.rules > 2)  # the column of the intercept
        by = f"{self._skipped} + {term.by}"
        self._by = None if term.by is None else scope.engine(by, frame, scope)
        z, levels = self._z.values(frame)[seen], np.linspace(0, 1, _KNOTS)
        knots = np.unique(np.quantile(z, levels, method="nearest"))
        if len(knots) < _KNOTS:  # heavy ties, or few values
            knots = np.unique(np.quantile(np.unique(z), levels, method="nearest"))
        if len(knots) < 2:
            raise InputError(f"{term.z} is constant, so remove {term.label} from scale_formula.")
        self._basis = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
        groups = [""] if self._by is None else [f":{n}" for n in self._by.names[self._skipped :]]
        self.names = [
            f"{term.label}{group} at {knot} vs {first}"
            for first, *others in [_distinct_labels(knots)]
            for group in groups
            for knot in others
        ]

    def matrix(self, frame: pd.DataFrame) -> Array:
        columns = self._basis(np.clip(self._z.values(frame), *self._basis.x[[0, -1]])).T
        if self._by is None:
            return columns
        return (self._by.matrix(frame)[self._skipped :, None] * columns).reshape(-1, len(frame))


def _distinct_labels(values: Array) -> list[str]:
    digits = next(d for d in range(4, 18) if len({f"{v:.{d}g}" for v in values}) == len(values))
    return [f"{value:.{digits}g}" for value in values]


def _with_arithmetic(term: SmoothTerm, frame: pd.DataFrame, scope: Scope) -> SmoothTerm:
    """``by=x * w`` is a product, as in the model's formula; the engine would read three terms."""
    if term.by is None or len(syntax.split(term.by, "+-*/")) == 1:
        return term
    used = scope.variables(term.by)
    if any(n.categorical or (n.bare and frame[n.text].dtype.name == "category") for n in used):
        return term
    return replace(term, by=f"I({term.by})")


def _require_constant(terms: str, frame: pd.DataFrame, scope: Scope) -> None:
    """``0 + g`` only recodes the levels, but ``0 + x`` asks for a model without the scale."""
    if not in_span(np.ones(len(frame)), list(scope.engine(terms, frame, scope).learnt_matrix())):
        raise InputError(
            "scale_formula cannot go without an intercept, which is the model's scale. Leave out "
            "the '0 +' or '- 1'."
        )


class ScaleTerms:
    """Learnt from one frame, whose rows with a response are ``seen``, and applied to any other.

    There is no intercept among the columns: the model's scale stands for it.
    """

    def __init__(
        self, formula: syntax.Formula, frame: pd.DataFrame, scope: Scope, seen: Array
    ) -> None:
        smooths = formula.smooths
        if scope.rules > 2:
            smooths = tuple(_with_arithmetic(term, frame, scope) for term in smooths)
        levels = [term.by for term in smooths if term.by]
        if scope.rules > 2 and re.search(r"[+-]\s*[01]\s*(?:[+-]|$)", formula.terms):
            _require_constant(" + ".join([formula.terms, *levels]), frame, scope)
        self._terms = scope.engine(" + ".join([formula.terms, *levels, "1"]), frame, scope)
        self._splines = [
            _Spline(term, frame, scope, seen, SmoothTerm(term.z, None) in smooths)
            for term in smooths
        ]
        self._kept = [j for j, name in enumerate(self._terms.names) if name != "Intercept"]
        self.variables = list(dict.fromkeys(n.text for n in scope.variables(formula.right_side)))
        self.names = (
            *(self._terms.names[j] for j in self._kept),
            *(name for spline in self._splines for name in spline.names),
        )
        self._frame = frame

    def learnt_matrix(self) -> Array:
        """The columns for the frame that was learnt from; given once."""
        return self._joined(self._terms.learnt_matrix(), self._frame)

    def matrix(self, frame: pd.DataFrame) -> Array:
        """``(columns, rows)`` for other values of the variables."""
        return self._joined(self._terms.matrix(frame), frame)

    def unknown(self, n_rows: int) -> Array:
        """The columns for rows whose spread is not asked for."""
        return np.full((len(self.names), n_rows), np.nan)

    def _joined(self, parametric: Array, frame: pd.DataFrame) -> Array:
        return np.vstack([parametric[self._kept], *(s.matrix(frame) for s in self._splines)])

"""Terms as columns of numbers. formulaic or patsy reads the terms, and codes their factors."""

import itertools
import keyword
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import formulaic
import numpy as np
import pandas as pd
import patsy
from formulaic.parser import types as formulaic_types

from ... import _limits
from ..._errors import InputError, SemirepError
from ..._numeric import Array, row_blocks
from . import syntax
from .factors import Factor
from .namespace import Namespace
from .other_rows import GuardedFactor

_FEWER = "Merge levels or drop terms; the clusters themselves belong in groups=."
_SYNTAX = "this is not Python. Put a name such as `class` or `my column` in backticks."
#: Each factor's values, by its text.
Values = dict[str, Any]
#: The matrix ``(rows, columns)``, its columns' names, and each term's place among them.
Coded = tuple[Any, list[str], dict[str, slice]]


class Scope(Namespace):
    """A formula's names, and the engine that makes its terms."""

    @property
    def engine(self) -> type["Terms"]:
        return ENGINES[self.engine_name]


class Terms(ABC):
    """Parametric terms, learnt from one frame and applied to any other."""

    #: The texts of each term's factors, by the term's name.
    _terms: dict[str, tuple[str, ...]]

    def __init__(self, text: str, frame: pd.DataFrame, scope: Scope, label: str = "") -> None:
        self.text = label or text.removeprefix("1 + ")
        self.variables = list(dict.fromkeys(name.text for name in scope.variables(text)))

        def spell(name: syntax.Name) -> str | None:
            column = scope.column(name)
            if column is None or not (name.quoted or "." in column.text):
                return None
            if keyword.iskeyword(name.text) and not name.bare:
                return Patsy.quote(name.text)  # formulaic would drop the backticks
            return self.quote(column.text) + name.text.removeprefix(column.text)

        with self._translated():
            texts = self._parse(syntax.rename(text, spell))
            self._factors = {t: Factor(t, scope, t in self.variables) for t in texts}
            values = self._values(frame, {})
            if np.any(np.asarray(values.get("Intercept", 1)) != 1):
                raise InputError("A covariate cannot be called 'Intercept'. Rename the column.")
            self._check_width(values, len(frame))
            matrix, names, self.slices = self._learn(values, len(frame))
        self.names = tuple(label or name for name in names)
        _limits.enforce(len(names), _limits.COLUMNS, "The number of model columns", _FEWER)
        self._first: Array | None = self._checked(matrix, frame)
        self._guarded = {
            text: GuardedFactor(factor, frame, values[text], label or text)
            for text, factor in self._factors.items()
            if not factor.is_sure
        }

    def variables_of(self, term: str) -> set[str]:
        """The columns that one of the terms uses."""
        return {name for text in self._terms[term] for name in self._factors[text].variables}

    def learnt_matrix(self) -> Array:
        """The columns for the frame that was learnt from. Given once, to free the memory."""
        matrix, self._first = self._first, None
        assert matrix is not None
        return matrix

    def matrix(self, frame: pd.DataFrame) -> Array:
        """``(columns, rows)`` for other values of the variables."""
        matrix = np.empty((len(self.names), len(frame)))
        # The guard must see the rows in the company that they are computed in.
        for rows in [slice(None)] if self._guarded else row_blocks(len(frame)):
            part = frame if self._guarded else frame.iloc[rows]
            with self._translated():
                values = self._values(part, self._guarded)
                matrix[:, rows] = self._checked(self._apply(values, len(part)), part)
        return matrix

    def _values(self, frame: pd.DataFrame, guarded: dict[str, GuardedFactor]) -> Values:
        values = {text: factor.values(frame) for text, factor in (self._factors | guarded).items()}
        for text, value in values.items():
            if np.isscalar(value) and self._factors[text].variables:
                raise InputError(f"{text} gives one value, and a term needs one for each row.")
        return values

    def _check_width(self, values: Values, n_rows: int) -> None:
        """Count the columns that categories will make, before any are built."""
        width = sum(
            math.prod(_n_levels(values[text]) - 1 for text in term) for term in self._terms.values()
        )
        _limits.enforce(width, _limits.COLUMNS, "The number of model columns", _FEWER)
        _limits.enforce(width * n_rows, _limits.ARRAY_VALUES, "Rows times model columns", _FEWER)
        what = f"A fit of {n_rows:,} rows with {width:,} columns"
        _limits.require_memory(_limits.MODEL_MATRICES * width * n_rows, what, _FEWER)

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except (SemirepError, MemoryError):
            raise
        except Exception as error:  # a formula runs arbitrary code
            detail = _SYNTAX if isinstance(error, SyntaxError) else error
            raise InputError(f"The terms {self.text!r} cannot be evaluated: {detail}") from error

    def _checked(self, matrix: Any, frame: pd.DataFrame) -> Array:
        with self._translated():
            matrix = np.ascontiguousarray(np.asarray(matrix, dtype=float).T)
            matrix = matrix.reshape(len(self.names), len(frame))
        if not np.isfinite(matrix).all():
            column, row = np.argwhere(~np.isfinite(matrix))[0]
            used = [v for v in self.variables if v in self.names[column]]
            where = ", ".join(f"{v} = {frame[v].iloc[row]}" for v in used)
            raise InputError(
                f"{self.names[column]} is {matrix[column, row]} where {where or 'it is used'}. "
                "Drop or mend those rows, or change the transformation."
            )
        return matrix

    @staticmethod
    @abstractmethod
    def quote(name: str) -> str: ...

    @abstractmethod
    def _parse(self, text: str) -> list[str]:
        """Set ``_terms``, and return the texts of all factors."""

    @abstractmethod
    def _learn(self, values: Values, n_rows: int) -> Coded: ...

    @abstractmethod
    def _apply(self, values: Values, n_rows: int) -> Any: ...


def _n_levels(value: Any) -> int:
    """Two for a number, which like two levels makes one column."""
    # With a contrast, patsy boxes the labels.
    dtype = getattr(value.data if hasattr(value, "contrast") else value, "dtype", None)
    return len(dtype.categories) if isinstance(dtype, pd.CategoricalDtype) else 2


@lru_cache(maxsize=256)
def _formulaic_terms(text: str) -> tuple[Any, ...]:
    return tuple(formulaic.Formula(syntax.brace_chains(text)))


class Formulaic(Terms):
    @staticmethod
    def quote(name: str) -> str:
        return f"`{name}`"

    def _parse(self, text: str) -> list[str]:
        self._parsed = _formulaic_terms(text)
        self._terms = {
            "Intercept" if str(term) == "1" else str(term): tuple(
                factor.expr for factor in term.factors if factor.eval_method.value != "literal"
            )
            for term in self._parsed
        }
        return list(dict.fromkeys(itertools.chain(*self._terms.values())))

    def _learn(self, values: Values, n_rows: int) -> Coded:
        self._spec = None
        if self._is_ordinary(values):
            return _treatment_coded(self._terms, values, n_rows)
        terms = [
            formulaic_types.Term(
                formulaic_types.Factor(f.expr, eval_method="lookup") if f.expr in values else f
                for f in term.factors
            )
            for term in self._parsed
        ]
        matrix = formulaic.Formula(terms).get_model_matrix(
            pd.DataFrame(index=range(n_rows)),
            context=_as_series(values),
            output="numpy",
            na_action="ignore",
        )
        self._spec = spec = matrix.model_spec
        return matrix, list(spec.column_names), dict(zip(self._terms, spec.term_slices.values()))

    def _is_ordinary(self, values: Values) -> bool:
        """Whether all factors are single columns, and each category has its margin before it."""
        labels = {text for text, value in values.items() if isinstance(value, pd.Categorical)}
        before: list[set[str]] = []
        for (name, term), parsed in zip(self._terms.items(), self._parsed):
            scaled = name != "Intercept" and len(term) < len(parsed.factors)
            if scaled or any(set(term) - {text} not in before for text in labels & set(term)):
                return False
            before.append(set(term))
        return all(
            t in labels or (type(v) is np.ndarray and v.ndim == 1) for t, v in values.items()
        )

    def _apply(self, values: Values, n_rows: int) -> Any:
        if self._spec is None:
            return _treatment_coded(self._terms, values, n_rows)[0]
        rows = pd.DataFrame(index=range(n_rows))
        return self._spec.get_model_matrix(rows, context=_as_series(values))


def _as_series(values: Values) -> Values:
    return {t: pd.Series(v) if isinstance(v, pd.Categorical) else v for t, v in values.items()}


def _treatment_coded(terms: dict[str, tuple[str, ...]], values: Values, n_rows: int) -> Coded:
    """What formulaic makes of an ordinary formula, without its fixed cost of milliseconds."""
    columns = {
        text: [(f"{text}[T.{v}]", value.codes == j) for j, v in enumerate(value.categories) if j]
        if isinstance(value, pd.Categorical)
        else [(text, value)]
        for text, value in values.items()
    }
    products: list[tuple[Any, ...]] = []
    slices = {}
    for name, term in terms.items():
        start = len(products)
        # The first factor's levels change fastest.
        products += [p[::-1] for p in itertools.product(*(columns[text] for text in term[::-1]))]
        slices[name] = slice(start, len(products))
    matrix = np.ones((len(products), n_rows))
    for row, product in zip(matrix, products):
        for _, column in product:
            row *= column
    names = [":".join(name for name, _ in product) or "Intercept" for product in products]
    return matrix.T, names, slices


class Patsy(Terms):
    _KEEP = patsy.NAAction(NA_types=[])

    @staticmethod
    def quote(name: str) -> str:
        return f"Q({name!r})"

    def _parse(self, text: str) -> list[str]:
        terms = patsy.ModelDesc.from_formula(text).rhs_termlist
        self._terms = {term.name(): tuple(f.name() for f in term.factors) for term in terms}
        return list(dict.fromkeys(itertools.chain(*self._terms.values())))

    def _learn(self, values: Values, n_rows: int) -> Coded:
        if not values:  # patsy takes the number of rows from a factor
            return _treatment_coded(self._terms, values, n_rows)
        terms = [patsy.Term(list(map(patsy.LookupFactor, term))) for term in self._terms.values()]
        matrix = patsy.dmatrix(patsy.ModelDesc([], terms), values, NA_action=self._KEEP)
        self._info = info = matrix.design_info
        return matrix, info.column_names, dict(info.term_name_slices)

    def _apply(self, values: Values, n_rows: int) -> Any:
        if not values:
            return _treatment_coded(self._terms, values, n_rows)[0]
        return patsy.build_design_matrices([self._info], values, NA_action=self._KEEP)[0]


ENGINES: dict[str, type[Terms]] = {"formulaic": Formulaic, "patsy": Patsy}


class Expression:
    """One numeric value for each row: a column as it stands, or code for the engine."""

    def __init__(self, text: str, frame: pd.DataFrame, scope: Scope) -> None:
        self.text, self.column = text, plain_column(text, scope)
        self.variables = [name.text for name in scope.variables(text)]
        if self.column is None:
            try:
                self._terms = scope.engine(f"0 + I(1.0 * ({text}))", frame, scope, label=text)
            except InputError as error:
                if not self.variables:
                    raise InputError(
                        f"{text} uses no column of the data, and so has no value for each row. "
                        "Leave it out, or join it to a column inside I()."
                    ) from error
                if isinstance(error.__cause__, TypeError) and _gives_labels(text, frame, scope):
                    raise InputError(
                        f"{text} gives labels, which may stand here only as a column. Add them to "
                        "the data first."
                    ) from None
                raise
            self._learnt = frame, self._terms.learnt_matrix()
            if len(self._learnt[1]) != 1:
                raise InputError(f"{text} must give one number for each row.")
            has_bar = scope.rules > 2 and len(syntax.split(text, "|")) > 1
            if has_bar and not np.isin(self._learnt[1], (0, 1)).all():
                raise InputError(
                    f"In {text}, '|' would be a bitwise or of whole numbers. For a curve in each "
                    "group write s(z, by=g), and for a random effect add (1 | g) as a term."
                )

    def values(self, frame: pd.DataFrame) -> Array:
        if self.column is None:
            return (self._learnt[1] if frame is self._learnt[0] else self._terms.matrix(frame))[0]
        column = frame[self.column]
        try:
            return column.to_numpy(dtype=float)
        except (TypeError, ValueError):
            raise InputError(
                f"{self.text} must be numeric here, but holds labels such as {column.iloc[0]!r}."
            ) from None


def _gives_labels(text: str, frame: pd.DataFrame, scope: Scope) -> bool:
    try:
        return isinstance(Factor(text, scope).values(frame), pd.Categorical)
    except Exception:  # the caller has the better message
        return False


def plain_column(text: str, scope: Scope) -> str | None:
    """The column's name, if the text is nothing but a column."""
    used = scope.variables(text)
    alone = len(used) == 1 and syntax.rename(text, lambda name: "_").strip() == "_"
    return used[0].text if alone and next(syntax.names(text)).text == used[0].text else None

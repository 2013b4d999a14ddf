"""formulaic and patsy behind one face, and the names that a formula may use."""

import builtins
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import formulaic
import numpy as np
import pandas as pd
import patsy
from formulaic.transforms import TRANSFORMS
from patsy import builtins as patsy_builtins

from ... import _limits
from ..._errors import InputError, SemirepError, suggest
from ..._numeric import Array, row_blocks
from ..data.columns import missing_column
from . import syntax

#: Put before a function's name while a column of that name would hide it.
_SHIELD = "semirep_call_"
_FEWER = "Merge levels or drop terms; the clusters themselves belong in groups=."


def pos(x: Any) -> Any:
    """The positive part: the paper's ``(x)₊``."""
    return np.maximum(x, 0)


_FUNCTIONS = {"np": np, "pos": pos} | {
    name: getattr(np, name)
    for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "sin", "cos")
}
#: A caller's variable of one of these names is not meant for the formula.
_RESERVED = ("C", "I", "Q", "pos")


class Scope:
    """Resolves a formula's names: columns first, then the caller's variables, then ours."""

    def __init__(
        self, engine: str, frame: pd.DataFrame, outside: Mapping[str, Any], rules: int = 2
    ) -> None:
        self.rules = rules
        self.engine, self._frame, self._outside = ENGINES[engine], frame, outside
        self._standard = {**vars(builtins), **self.engine.functions(), **_FUNCTIONS}
        #: The caller's objects that the formula uses.
        self.captured: dict[str, Any] = {}
        #: The caller's arrays that stand in for columns.
        self.arrays: dict[str, Any] = {}

    def variables(self, text: str) -> list[syntax.Name]:
        """The columns that the text uses. Whatever else it needs is captured on the way."""
        found = []
        for name in syntax.names(text):
            root = name.text.split(".")[0]
            if not name.called and name.text in self._frame.columns:
                found.append(name)
            elif root != name.text and root in self._frame.columns:
                found.append(syntax.Name(root, False, False, False))
            elif self._is_outside(root, name):
                value = self._outside[root]
                if isinstance(value, np.ndarray | pd.Series) and value.shape == (len(self._frame),):
                    self.arrays[root] = value
                    found.append(syntax.Name(root, False, False, name.categorical))
                else:
                    self.captured[root] = value
            elif name.called and root not in self._standard:
                known = [*_FUNCTIONS, *self.engine.functions(), "s", "offset"]
                raise InputError(
                    f"The formula calls {name.text}(), which is not defined here. Define or "
                    f"import it first. {suggest(name.text, known)}"
                )
            elif not name.called and not self._is_standard_object(root, name):
                raise missing_column(name.text, self._frame, "The formula uses")
        return found

    def _is_outside(self, root: str, name: syntax.Name) -> bool:
        if name.quoted or root not in self._outside or (name.called and root in _RESERVED):
            return False
        return not name.called or root != name.text or callable(self._outside[root])

    def _is_standard_object(self, root: str, name: syntax.Name) -> bool:
        """Such as ``np.pi`` or ``Treatment``, but not a lost column called ``scale`` or ``id``."""
        return root in self._standard and (
            root != name.text or (root[0].isupper() and len(root) > 1)
        )

    def context(self, text: str) -> dict[str, Any]:
        roots = {name.text.split(".")[0] for name in syntax.names(text)}
        known = {**self._standard, **self.captured}
        used = {root: known[root] for root in roots if root in known}
        return {**used, **{_SHIELD + root: value for root, value in used.items()}}


class Terms(ABC):
    """Parametric terms, learnt from one frame and applied to any other."""

    def __init__(self, text: str, frame: pd.DataFrame, scope: Scope, label: str = "") -> None:
        self.text = label or text.removeprefix("1 + ")
        self.variables = list(dict.fromkeys(name.text for name in scope.variables(text)))
        self._context = scope.context(text)

        def spell(name: syntax.Name) -> str | None:
            if name.called:
                return _SHIELD + name.text if name.text in self.variables else None
            if name.text in self.variables and (name.quoted or "." in name.text):
                return self.quote(name.text)
            return None

        with self._translated():
            _check_width(text, frame, self.variables)
            matrix, names, slices = self._learn(syntax.rename(text, spell), frame[self.variables])
        self.names = tuple(label or name.replace(_SHIELD, "") for name in names)
        self.slices = {term.replace(_SHIELD, ""): place for term, place in slices.items()}
        _limits.enforce(len(names), _limits.COLUMNS, "The number of model columns", _FEWER)
        self._first: Array | None = self._checked(matrix, frame)
        # Only a function call can look beyond its own row. It shows most at the extremes.
        called = [j for j, name in enumerate(names) if "(" in name]
        ends = [
            np.unique([f(self._first[j]) for j in called]) for f in (np.argmin, np.argmax) if called
        ]
        self._probes = [(frame[self.variables].iloc[end], self._first[:, end]) for end in ends]
        self._may_change = any(map(callable, scope.captured.values()))

    def learnt_matrix(self) -> Array:
        """The columns for the frame that was learnt from. Given once, to free the memory."""
        matrix, self._first = self._first, None
        assert matrix is not None
        return matrix

    def matrix(self, frame: pd.DataFrame) -> Array:
        """``(columns, rows)`` for other values of the variables."""
        self._check_rowwise()
        matrix = np.empty((len(self.names), len(frame)))
        for rows in row_blocks(len(frame)):
            part = frame[self.variables].iloc[rows]
            with self._translated():
                matrix[:, rows] = self._checked(self._apply(part), part)
        return matrix

    def _check_rowwise(self) -> None:
        """A term such as ``I(x - x.mean())`` would quietly mean something else on new values."""
        for part, expected in self._probes:
            with self._translated():
                found = np.asarray(self._apply(part), dtype=float).T.reshape(expected.shape)
            size = np.abs(expected).max(1, keepdims=True)
            changed = ~(np.abs(found - expected) <= 1e-8 * size + 1e-12).all(1)
            if changed.any():
                raise InputError(
                    f"{self.names[np.argmax(changed)]} depends on other rows, or on something that "
                    "has changed since the fit, so it cannot be computed for new values. Use "
                    "center() or standardize(), or make it a column before fitting."
                )
        if not self._may_change:
            self._probes = []

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
                yield
        except (SemirepError, MemoryError):
            raise
        except Exception as error:  # a formula runs arbitrary code
            detail = str(error).replace(_SHIELD, "")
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
    def functions() -> dict[str, Any]: ...

    @staticmethod
    @abstractmethod
    def quote(name: str) -> str: ...

    @abstractmethod
    def _learn(self, text: str, frame: pd.DataFrame) -> tuple[Any, list[str], dict[str, slice]]: ...

    @abstractmethod
    def _apply(self, frame: pd.DataFrame) -> Any: ...


def _check_width(text: str, frame: pd.DataFrame, variables: list[str]) -> None:
    """Count the columns that categories will make, before any are built."""
    columns = {name: frame[name].dtype for name in variables}
    levels = {
        k: len(v.categories) for k, v in columns.items() if isinstance(v, pd.CategoricalDtype)
    }
    if math.prod(levels.values()) < 100:
        return
    width = 0
    for term in formulaic.Formula(text):
        exprs = [factor.expr for factor in term.factors]
        used = {name.text for expr in exprs for name in syntax.names(expr) if name.categorical}
        width += math.prod(levels[name] - 1 for name in (used | set(exprs)) & levels.keys())
    _limits.enforce(width, _limits.COLUMNS, "The number of model columns", _FEWER)
    _limits.enforce(width * len(frame), _limits.ARRAY_VALUES, "Rows times model columns", _FEWER)


class Formulaic(Terms):
    @staticmethod
    def functions() -> dict[str, Any]:
        # lag() shifts by row position, across clusters.
        return {name: value for name, value in TRANSFORMS.items() if name != "lag"}

    @staticmethod
    def quote(name: str) -> str:
        return f"`{name}`"

    def _learn(self, text: str, frame: pd.DataFrame) -> tuple[Any, list[str], dict[str, slice]]:
        matrix = formulaic.Formula(text).get_model_matrix(
            frame, context=self._context, output="numpy", na_action="ignore"
        )
        self._spec = spec = matrix.model_spec
        slices = {
            ("Intercept" if str(t) == "1" else str(t)): s for t, s in spec.term_slices.items()
        }
        return matrix, list(spec.column_names), slices

    def _apply(self, frame: pd.DataFrame) -> Any:
        return self._spec.get_model_matrix(frame, context=self._context)


class Patsy(Terms):
    _KEEP = patsy.NAAction(NA_types=[])

    @staticmethod
    def functions() -> dict[str, Any]:
        return {name: getattr(patsy_builtins, name) for name in patsy_builtins.__all__}

    @staticmethod
    def quote(name: str) -> str:
        return f"Q({name!r})"

    def _learn(self, text: str, frame: pd.DataFrame) -> tuple[Any, list[str], dict[str, slice]]:
        environment = patsy.EvalEnvironment([self._context])
        matrix = patsy.dmatrix(text, frame, environment, NA_action=self._KEEP)
        self._info = info = matrix.design_info
        return matrix, info.column_names, dict(info.term_name_slices)

    def _apply(self, frame: pd.DataFrame) -> Any:
        return patsy.build_design_matrices([self._info], frame, NA_action=self._KEEP)[0]


ENGINES: dict[str, type[Terms]] = {"formulaic": Formulaic, "patsy": Patsy}


class Expression:
    """One numeric value for each row: a column as it stands, or code for the engine."""

    def __init__(self, text: str, frame: pd.DataFrame, scope: Scope) -> None:
        self.text, self.column = text, plain_column(text, scope)
        self.variables = [name.text for name in scope.variables(text)]
        if self.column is None:
            self._terms = scope.engine(f"0 + I(1.0 * ({text}))", frame, scope, label=text)
            self._learnt = frame, self._terms.learnt_matrix()
            if len(self._learnt[1]) != 1:
                raise InputError(f"{text} must give one number for each row.")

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


def plain_column(text: str, scope: Scope) -> str | None:
    """The column's name, if the text is nothing but a column."""
    used = scope.variables(text)
    alone = len(used) == 1 and syntax.rename(text, lambda name: "_").strip() == "_"
    return used[0].text if alone and next(syntax.names(text)).text == used[0].text else None

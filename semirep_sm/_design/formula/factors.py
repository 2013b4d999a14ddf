"""One factor of a term, such as ``log(x)`` or ``C(g)``, computed as pandas would compute it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues

from ..._errors import InputError, SemirepError, listing
from ..._numeric import Array
from ..data import text as labels
from ..data.columns import Column, as_levels, factorise, get_column, is_single, native_kind
from ..data.own_form import OwnForm
from . import syntax
from .code import CALL, COLUMN, translate
from .namespace import Namespace, is_engines, pos

#: How far beyond its ends a B-spline is continued, as a share of its range.
_OVERSHOOT = 0.01


class Undefined(InputError):
    """An expression is missing in some ``rows``, as ``g.map(scores)`` is for an unlisted label."""

    rows: Array


class Factor:
    """What a call such as ``center(x)`` or ``C(g)`` learns from the first frame, it keeps."""

    def __init__(self, text: str, scope: Namespace, is_column: bool = False) -> None:
        # Not the scope itself, which would keep all the caller's variables alive.
        self.text, self._data, self._rules, self._code = text, scope.data, scope.rules, None
        self.variables = [text] if is_column else []
        self.rowwise = self.is_sure = True
        if is_column:
            return
        source = syntax.rename(text, lambda name: self._number(name, scope))
        self._only_c = source == f"C({COLUMN}0)"
        self._code = code = translate(source, _pandas_names(scope))
        self._objects = {key: scope.lookup(*name) for key, name in code.objects.items()}
        functions = {name: self._objects[key] for key, (name, _) in code.objects.items()}
        #: Whether each value surely depends on its own row alone, and is never missing.
        self.rowwise = code.plain and all(_is_rowwise(call, functions) for call in code.calls)
        #: Whether, besides, it uses nothing of the caller's that has rows or could be altered.
        self.is_sure = self.rowwise and all(
            _is_fixed(scope.captured[name]) for name in functions if name in scope.captured
        )
        self._own: dict[str, OwnForm] = {}
        self._learnt: dict[int, Any] = {}
        # An expression that fails on the forms it seems to want gets all own, then all plain.
        self._forms = ["as wanted", "own", "plain"] if scope.rules > 1 else ["plain"]

    @property
    def is_single(self) -> bool:
        """Whether it may be computed in single precision."""
        return any(is_single(self._data[v].dtype) for v in self.variables if v in self._data)

    def _number(self, name: syntax.Name, scope: Namespace) -> str | None:
        column = scope.column(name)
        if column is None:
            return None
        if column.text not in self.variables:
            self.variables.append(column.text)
        return f"{COLUMN}{self.variables.index(column.text)}{name.text[len(column.text) :]}"

    def values(self, frame: pd.DataFrame) -> Any:
        """An array of floats or booleans, a Categorical, or an object of the engine's."""
        if self._code is None:
            column = frame[self.text]
            if isinstance(column.dtype, pd.CategoricalDtype):
                return column.array
            return column.to_numpy(dtype=bool if column.dtype == bool else float)
        if self._only_c and isinstance((column := frame[self.variables[0]]).array, pd.Categorical):
            return column.array
        errors = []
        for form in self._forms:
            try:
                values = self._run(frame, form)
            except (SemirepError, MemoryError):
                raise
            except Exception as error:  # a formula runs arbitrary code
                errors.append(error)
                if len(self._forms) > 1:
                    self._learnt.clear()
            else:
                self._forms = [form]
                return values
        raise errors[0]

    def gaps(self, frame: pd.DataFrame) -> Array | None:
        """The rows in which it is missing; None if there are none."""
        try:
            self.values(frame)
        except Undefined as error:
            return error.rows
        except Exception:  # reported, with its context, when the terms are computed
            pass
        return None

    def _run(self, frame: pd.DataFrame, form: str) -> Any:
        assert self._code is not None
        run = _Run(self.text, frame, self.variables, self._learnt, self._rules, self.rowwise)
        names = {CALL: lambda site, *args, **kwargs: self._call(run, site, *args, **kwargs)}
        for key, (number, *wanted) in self._code.columns.items():
            names[key] = self._column(self.variables[number], frame, form, *wanted)
        with np.errstate(all="ignore", invalid="call", call=run.note_invalid):
            result = eval(self._code.compiled, {**self._objects, **names})
        return run.finish(result)

    def _column(self, name: str, frame: pd.DataFrame, form: str, own: bool, own_time: bool) -> Any:
        column = frame[name]
        is_labels = isinstance(column.dtype, pd.CategoricalDtype)
        if form == "own" or (form == "as wanted" and (own or own_time or is_labels)):
            if name not in self._own:
                known = name in self._data or name in self._data.index.names
                self._own[name] = OwnForm(
                    name, get_column(self._data, name, "") if known else column
                )
            if form == "own" or is_labels or own_time or not self._own[name].is_time:
                return self._own[name](column)
        return column.astype(float) if column.dtype.kind in "iu" else column

    def _call(self, run: "_Run", site: int, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        assert self._code is not None
        if self._code.calls[site] == "C" and args:
            args = (_as_array(args[0]), *args[1:])
            coded = run.categories(site, args[0], site in self._code.on_column)
            if len(args) == 1 and not kwargs and isinstance(coded, pd.Categorical):
                return coded
            if kwargs.get("levels") is not None and isinstance(coded, pd.Categorical):
                _check_levels(self.text, coded, kwargs["levels"])
            return function(
                pd.Series(coded) if coded is not args[0] else coded, *args[1:], **kwargs
            )
        if isinstance(function, np.ufunc) and len(args) > function.nin and self._rules > 2:
            raise InputError(
                f"In {self.text}, {self._code.calls[site]}() has {len(args)} arguments but takes "
                f"{function.nin}; NumPy would write the result into the next. Nest the calls, or "
                "for a logarithm to the base b write I(log(x) / log(b))."
            )
        if not _is_stateful(function) or not args:
            return function(*args, **kwargs)
        x = run.finish(args[0], learn=False)
        x = pd.Series(x, run.frame.index) if isinstance(args[0], pd.Series) else x
        if site not in self._learnt:
            self._learnt[site] = _learn(function, (x, *args[1:]), kwargs)
        return self._learnt[site](x, *args[1:], **kwargs)


@dataclass
class _Run:
    """One evaluation, whose results are read by the rules for the user's own columns."""

    text: str
    frame: pd.DataFrame
    variables: list[str]
    learnt: dict[int, Any]
    rules: int
    invalid: bool  #: whether any NaN comes from arithmetic, and so is an error and not a gap
    coded: pd.Categorical | None = None  #: what ``C()`` last gave

    def note_invalid(self, *_: Any) -> None:
        self.invalid = True

    def _one_column(self, values: Any) -> bool:
        kinds = np.ndarray, pd.Series, pd.Index, pd.api.extensions.ExtensionArray
        engines = isinstance(values, FactorValues)
        return not engines and isinstance(values, kinds) and values.shape == (len(self.frame),)

    def finish(self, result: Any, learn: bool = True) -> Any:
        """Labels as a Categorical and the rest as an array, with times in days."""
        result = _as_array(result)
        if not self._one_column(result):
            return result
        if isinstance(result.dtype, np.dtype) and result.dtype.kind in "biuf":
            values = np.asarray(result, dtype=bool if result.dtype == bool else float)
        elif kind := native_kind(self.text, pd.Series(result)):
            values = Column(self.text, kind, rounded=False).read(pd.Series(result))
            values = (
                values.astype(bool) if kind == "bool" and not np.isnan(values).any() else values
            )
        else:
            return self.categories(-1, result, False) if learn else result
        if values.dtype == float and not self.invalid:
            self._refuse_gaps(np.isnan(values))
        return values

    def categories(self, site: int, values: Any, is_column: bool) -> Any:
        """The labels under the levels that they had at first."""
        if not self._one_column(values):
            return values
        if values is self.coded:
            return values
        column = pd.Series(values)
        if self.rules == 1 and column.isna().any():  # these were coded as the reference level
            self.learnt.setdefault(site, None)  # no later rows may teach it levels
            return values
        if site not in self.learnt:
            found = factorise(column)[1]
            if not is_column:
                labels.check_labels(self.text, found)
            levels = as_levels(found) if is_column else tuple(found.tolist())
            self.learnt[site] = Column(self.text, "category", levels)
        if self.learnt[site] is None:
            return values
        self.coded = coded = self.learnt[site].read(column)
        self._refuse_gaps(coded.codes < 0)
        return coded

    def _refuse_gaps(self, rows: Array) -> None:
        if rows.any():
            first = self.frame.iloc[int(np.argmax(rows))]
            where = ", ".join(f"{name} = {first[name]}" for name in self.variables)
            error = Undefined(
                f"{self.text} is missing where {where}. Mend those rows or the expression; one "
                "that looks at other rows, as a lag does, must be made a column first."
            )
            error.rows = rows
            raise error


def fallible(names: list[syntax.Name], scope: Namespace) -> list[Factor]:
    """The factors around these names that may be missing although their columns are not."""
    factors = []
    for text in dict.fromkeys(name.factor for name in names if not name.bare):
        with suppress(InputError, SyntaxError):  # reported when the terms are built
            factors.append(Factor(text[1:-1] if text.startswith("{") else text, scope))
    return [factor for factor in factors if not factor.rowwise]


def _as_array(values: Any) -> Any:
    if not isinstance(values, list):
        return values
    return np.asarray(values) if np.ndim(values) > 1 else pd.Series(values)


def _check_levels(text: str, values: pd.Categorical, levels: Any) -> None:
    if unlisted := [level for level in values.categories if level not in list(levels)]:
        raise InputError(f"{text} leaves out the level {listing(unlisted, 3)}. List every level.")


def _pandas_names(scope: Namespace) -> frozenset[str]:
    """The caller's names for pandas and its functions."""
    return frozenset(
        name
        for name, value in scope.captured.items()
        if value is pd or str(getattr(value, "__module__", "")).startswith("pandas")
    )


def _is_stateful(function: Any) -> bool:
    marks = "__is_stateful_transform__", "__patsy_stateful_transform__"
    return any(getattr(function, mark, False) for mark in marks)


def _is_rowwise(call: str, objects: dict[str, Any]) -> bool:
    root, *attributes = call.split(".")
    function = reduce(lambda part, name: getattr(part, name, None), attributes, objects.get(root))
    # A ufunc with a signature, such as matmul, works on whole columns.
    elementwise = isinstance(function, np.ufunc) and function.signature is None
    return call in ("C", "I") or function is pos or elementwise or is_engines(function)


def _is_fixed(value: Any) -> bool:
    return np.isscalar(value) or value is np or isinstance(value, np.ufunc) or is_engines(value)


def _learn(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """A transform of either engine, bound to what it learns from these arguments."""
    if hasattr(function, "__patsy_stateful_transform__"):
        transform = function.__patsy_stateful_transform__()
        transform.memorize_chunk(*args, **kwargs)
        transform.memorize_finish()
        bound = transform.transform
    else:
        state: dict[str, Any] = {}

        def bound(*args: Any, **kwargs: Any) -> Any:
            return function(*args, _state=state, **kwargs)

    if function.__name__ not in ("BS", "bs", "basis_spline") or "extrapolation" in kwargs:
        return bound
    low, high = kwargs.get("lower_bound"), kwargs.get("upper_bound")
    x = np.asarray(args[0], dtype=float)
    return _continued(bound, x.min() if low is None else low, x.max() if high is None else high)


def _continued(spline: Callable[..., Any], low: float, high: float) -> Callable[..., Any]:
    """A B-spline that goes a little beyond its ends, so that it has a slope at them.

    Beyond an end b it is ``2 f(b) − f(2b − x)``, which keeps the value and slope at b.
    """

    def continued(x: Any, *args: Any, **kwargs: Any) -> Any:
        x = np.asarray(x, dtype=float)
        inside = np.clip(x, low, high)
        if (far := np.abs(x - inside) > _OVERSHOOT * (high - low)).any():
            raise InputError(
                f"bs() was fitted from {low:.6g} to {high:.6g}, and has no value at "
                f"{x[far][0]:.6g}. Stay within that range, or use cr() or s()."
            )
        basis = spline(inside, *args, **kwargs)
        if np.any(x != inside):
            mirrored = spline(2 * inside - x, *args, **kwargs)
            # formulaic's basis is a dict of columns, and patsy's a matrix.
            for key in list(basis) if isinstance(basis, dict) else [...]:
                basis[key] = 2 * basis[key] - mirrored[key]
        return basis

    return continued

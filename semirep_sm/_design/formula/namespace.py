"""What each name in a formula stands for: a column, one of the caller's objects, or one of ours."""

import builtins
import re
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
from formulaic.transforms import TRANSFORMS
from patsy import builtins as patsy_builtins

from ..._errors import InputError, suggest, warn
from ..data.columns import missing_column
from ..data.foreign import decoded
from . import syntax


def pos(x: Any) -> Any:
    """The positive part: the paper's ``(x)₊``."""
    return np.maximum(x, 0)


_OURS = {"np": np, "pos": pos} | {
    name: getattr(np, name)
    for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "sin", "cos")
}
_FUNCTIONS = {
    # lag() shifts by row position, across clusters.
    "formulaic": {name: value for name, value in TRANSFORMS.items() if name != "lag"},
    "patsy": {name: getattr(patsy_builtins, name) for name in patsy_builtins.__all__},
}
#: A caller's variable of one of these names is not meant for the formula.
_RESERVED = ("C", "I", "Q", "pos")
#: Python's names that are arguments, as in ``x.astype(int)``, and not columns that were lost.
_ARGUMENTS = ("int", "float", "str", "bool", "object", "len", "abs")
#: What may follow a column of text, and not one of numbers; or else the name of a mapping.
_AS_TEXT = re.compile(
    r"""\.str\b | \s*[=!]=\s*b?['"]
    | \.(?:isin|map|replace|eq|ne)\(\s*(?:[\[{(]?\s*b?['"]|(\w+))""",
    re.VERBOSE,
)


def is_engines(value: Any) -> bool:
    """Whether it is a transform or contrast of either engine, all of which work row by row."""
    if isinstance(value, type):
        return value.__module__.partition(".")[0] in _FUNCTIONS
    return any(value is known for table in _FUNCTIONS.values() for known in table.values())


class Namespace:
    """Resolves a formula's names: columns first, then the caller's variables, then ours.

    ``rules`` is 1 for a fit from a file of version 1, whose formula must mean what it did.
    """

    def __init__(
        self, engine: str, frame: pd.DataFrame, outside: Mapping[str, Any], rules: int = 2
    ) -> None:
        self.engine_name, self.rules, self.data, self._outside = engine, rules, frame, outside
        self._columns = set(frame.columns)
        self._levels = {n for n in frame.index.names if rules > 1 and isinstance(n, str)}
        self._standard = ChainMap(_OURS, _FUNCTIONS[engine], vars(builtins))
        self._found: dict[str, list[syntax.Name]] = {}
        #: The caller's objects that the formula uses.
        self.captured: dict[str, Any] = {}
        #: The caller's arrays that stand in for columns.
        self.arrays: dict[str, Any] = {}

    def variables(self, text: str) -> list[syntax.Name]:
        """The columns that the text uses. Whatever else it needs is captured on the way."""
        if text not in self._found:
            self._found[text] = list(filter(None, map(self.column, syntax.names(text))))
        return list(self._found[text])

    def column(self, name: syntax.Name) -> syntax.Name | None:
        """The occurrence as one of a column, with any attributes moved to its ``rest``."""
        parts = [name.text] if name.quoted else name.text.split(".")
        for count in range(len(parts) - name.called, 0, -1):
            if self._is_column(".".join(parts[:count]), name):
                return _shortened(name, ".".join(parts[:count]))
        root = parts[0]
        if self._is_outside(root, name):
            value = self._outside[root]
            fits = isinstance(value, np.ndarray | pd.Series) and value.shape == (len(self.data),)
            if fits and (self.rules < 3 or not _is_looked_up(name)):
                self.arrays[root] = value
                return _shortened(name, root)
            self.captured[root] = value
            self._follow_contrast(value, parts[1:])
        elif name.called and root not in self._standard:
            if len(parts) > 1 and hasattr(pd.Series, parts[-1]):  # a method of a misspelt column
                error = missing_column(".".join(parts[:-1]), self.data, "The formula uses")
                raise InputError(f"{error} If {root} is a module, import it first.")
            known = dict.fromkeys([*_OURS, *_FUNCTIONS[self.engine_name], "s", "offset"])
            raise InputError(
                f"The formula calls {name.text}(), which is not defined here. Define or "
                f"import it first. {suggest(name.text, known)}"
            )
        elif not name.called and not self._is_standard_object(root, name):
            raise missing_column(name.text, self.data, "The formula uses")
        return None

    def _is_column(self, text: str, name: syntax.Name) -> bool:
        if text in self._columns or text not in self._levels:
            return text in self._columns
        if name.quoted or text not in self._outside:
            return True
        # As in statsmodels a variable hides a level of the index; but a number is no term.
        if np.ndim(self._outside[text]) == 0 and (name.bare or name.categorical):
            self._columns.add(text)
        elif np.ndim(self._outside[text]) == 0 and text not in self.captured:
            warn(
                f"{text!r} is both a level of the index and a variable of yours, and {name.factor} "
                "uses the variable. For the level, pass data.reset_index()."
            )
        return text in self._columns

    def _is_outside(self, root: str, name: syntax.Name) -> bool:
        if name.quoted or root not in self._outside or (name.called and root in _RESERVED):
            return False
        return not name.called or root != name.text or callable(self._outside[root])

    def _is_standard_object(self, root: str, name: syntax.Name) -> bool:
        """Such as ``np.pi`` or ``Treatment``, but not a lost column called ``scale`` or ``id``."""
        return root in self._standard and (
            root != name.text
            or (root[0].isupper() and len(root) > 1)
            or (root in _ARGUMENTS and "." in name.factor)
        )

    def _follow_contrast(self, value: Any, attributes: list[str]) -> None:
        """Only patsy can read a contrast that was written for it."""
        for name in attributes if isinstance(value, ModuleType) else ():
            value = getattr(value, name, None)
        if isinstance(value, patsy.ContrastMatrix) or hasattr(value, "code_without_intercept"):
            self.engine_name = "patsy"
            self._standard.maps.insert(1, _FUNCTIONS["patsy"])

    def lookup(self, name: str, called: bool) -> Any:
        """An object that is not a column. Bytes are text, as they are in the data."""
        value = self.captured.get(name)
        if name not in self.captured or (called and (name in _RESERVED or not callable(value))):
            return self._standard[name]
        # A list or dict stays the caller's own, unless it holds bytes.
        plain = isinstance(value, bytes | list | tuple | set | dict) and "b'" in repr(value)
        return decoded(value) if plain else value

    def treats_as_text(self, name: syntax.Name) -> bool:
        """Whether a column is compared with text or mapped by it, so that "01" is not 1."""
        match = _AS_TEXT.match(name.rest)
        if match is None or match[1] is None:
            return match is not None
        keys: Any = self._outside.get(match[1])
        keys = keys.index if isinstance(keys, pd.Series) and "isin" not in match[0] else keys
        return pd.api.types.is_list_like(keys) and all(isinstance(k, str | bytes) for k in keys)


def _is_looked_up(name: syntax.Name) -> bool:
    """Whether it serves as a table, which is no column even if it is as long as the data."""
    mapped = re.search(rf"\.map\(\s*{re.escape(name.text)}\s*\)", name.factor)
    return bool(mapped or re.match(r"\[\s*[\w`]+\s*\]", name.rest))


def _shortened(name: syntax.Name, column: str) -> syntax.Name:
    if column == name.text:
        return name
    rest = name.text[len(column) :] + name.rest
    return replace(name, text=column, called=False, categorical=False, bare=False, rest=rest)

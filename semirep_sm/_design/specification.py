"""What the user asked for, held apart from anything computed from it."""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import pandas as pd

from .._errors import InputError
from .data.columns import aligned, as_frame, get_column


def array_column(role: str) -> str:
    """The column that holds an argument which was given as an array."""
    return f"({role})"


@dataclass(frozen=True, eq=False)
class Specification:
    """All that a design is built from, and so all that saving or pickling one needs."""

    formula: str
    data: pd.DataFrame
    #: The column for each of groups, time, subgroups, offset, exposure and weights in use.
    roles: dict[str, str]
    re_formula: str | None
    missing: str
    engine: str
    context: Mapping[str, Any]  #: the caller's variables

    @classmethod
    def gather(cls, formula: str, data: Any, roles: dict[str, Any], **rest: Any) -> "Specification":
        """Take a private copy of the data, with a column for each role given as an array."""
        # pandas 3 copies on write; before it, only a deep copy is safe from later edits.
        frame = as_frame(data).copy(deep=int(pd.__version__.split(".")[0]) < 3)
        if frame.empty:
            raise InputError("The data have no rows.")
        if roles["groups"] is None:
            raise InputError("groups must name the column that identifies the clusters.")
        names = {}
        for role, given in roles.items():
            if isinstance(given, str):
                if given in frame.index.names and given not in frame:
                    frame[given] = frame.index.get_level_values(given)
                get_column(frame, given, f"{role}= names")
                names[role] = given
            elif given is not None:
                names[role] = array_column(role)
                frame[names[role]] = aligned(given, frame.index, role).array
        return cls(formula, frame, names, **rest)

    def __getstate__(self) -> dict[str, Any]:
        # Modules do not pickle.
        modules = {k: v.__name__ for k, v in self.context.items() if isinstance(v, ModuleType)}
        context = {k: v for k, v in self.context.items() if k not in modules}
        return {**vars(self), "context": context, "modules": modules}

    def __setstate__(self, state: dict[str, Any]) -> None:
        modules = {k: importlib.import_module(v) for k, v in state.pop("modules").items()}
        vars(self).update(state, context={**state["context"], **modules})

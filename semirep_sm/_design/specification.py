"""What the user asked for, held apart from anything computed from it."""

import importlib
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, InputTypeError
from .data.columns import aligned, as_frame, factorise, get_column
from .data.foreign import is_expression
from .survey import Survey


def array_column(role: str) -> str:
    """The column that holds an argument which was given as an array."""
    return f"({role})"


_SAMPLING = ("subset", "cluster", "second_cluster", "psu", "strata", "fpc")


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
    #: The column for each of subset, cluster, second_cluster, psu, strata and fpc in use.
    sampling: dict[str, str] = field(default_factory=dict)
    lonely: str | None = None  #: None unless there is a survey
    scale_formula: str | None = None
    #: The format version that a loaded fit was made under; its data keep the meaning of then.
    rules: int = 3

    @classmethod
    def gather(cls, formula: str, data: Any, roles: dict[str, Any], **rest: Any) -> "Specification":
        """Take a private copy of the data, with a column for each role given as an array."""
        # pandas 3 copies on write; before it, only a deep copy is safe from later edits.
        frame = as_frame(data).copy(deep=int(pd.__version__.split(".")[0]) < 3)
        if frame.empty:
            raise InputError("The data have no rows.")
        roles = {role: _listed(given, len(frame)) for role, given in roles.items()}
        survey = roles.pop("survey", None)
        roles |= _survey_roles(survey, roles, len(frame)) | _cluster_roles(roles, len(frame))
        names = {k: _column(frame, k, given) for k, given in roles.items() if given is not None}
        sampling = {role: names.pop(role) for role in _SAMPLING if role in names}
        lonely = None if survey is None else survey.lonely
        return cls(formula, frame, names, sampling=sampling, lonely=lonely, **rest)

    def parts_of(self, name: str) -> list[str]:
        """The user's own columns behind a role's, which `gather` may have joined from several."""
        parts = name.split(":")
        return parts if set(parts) <= set(self.data.columns) else [name]

    def __getstate__(self) -> dict[str, Any]:
        # Modules do not pickle.
        modules = {k: v.__name__ for k, v in self.context.items() if isinstance(v, ModuleType)}
        context = {k: v for k, v in self.context.items() if k not in modules}
        return {**vars(self), "context": context, "modules": modules}

    def __setstate__(self, state: dict[str, Any]) -> None:
        modules = {k: importlib.import_module(v) for k, v in state.pop("modules").items()}
        vars(self).update(state, context={**state["context"], **modules})


def _survey_roles(survey: Any, roles: dict[str, Any], n_rows: int) -> dict[str, Any]:
    if survey is None:
        return {}
    if not isinstance(survey, Survey):
        raise InputTypeError(f"survey must be srm.Survey(...), not {type(survey).__name__}.")
    for role, own in (("weights", "weights"), ("cluster", "psu")):
        if roles.get(role) is not None:
            raise InputError(f"With survey=, give {role}= as srm.Survey({own}=...) instead.")
    for role in ("psu", "strata", "fpc"):
        if _several(given := _listed(getattr(survey, role), n_rows), n_rows) and len(given) > 1:
            raise InputError(
                f"A Survey takes one column as {role}=, since only the first stage of sampling "
                "enters the variance. Give that stage's, or join the columns into one."
            )
    fpc = (
        survey.fpc[()] if isinstance(survey.fpc, np.ndarray) and not survey.fpc.ndim else survey.fpc
    )
    fpc = np.full(n_rows, fpc) if isinstance(fpc, numbers.Real) else fpc
    return {"weights": survey.weights, "psu": survey.psu, "strata": survey.strata, "fpc": fpc}


def _listed(given: Any, n_rows: int) -> Any:
    """A table of several columns, or an array of a few names, as a list of them."""
    if isinstance(given, pd.DataFrame) and given.shape[1] > 1:
        return [column for _, column in given.items()]
    if not isinstance(given, np.ndarray | pd.Index):
        return given
    if given.shape == (n_rows, 2):  # statsmodels' form for two-way clusters
        return list(given.T)
    names = given.ndim == 1 and len(given) < n_rows and pd.api.types.infer_dtype(given) == "string"
    return given.tolist() if names else given


def _several(given: Any, n_rows: int) -> bool:
    """Whether this is a list of columns, and not one value for each row."""
    return (
        isinstance(given, list | tuple)
        and 0 < len(given) < n_rows
        and all(isinstance(part, str) or is_expression(part) or np.ndim(part) for part in given)
    )


def _cluster_roles(roles: dict[str, Any], n_rows: int) -> dict[str, Any]:
    given: Any = roles.get("cluster")
    if not _several(given, n_rows):
        return {}
    if len(given) > 2:
        raise InputError(f"cluster= takes one column or two, not {len(given)}.")
    return dict(zip(("cluster", "second_cluster"), given))


def _column(frame: pd.DataFrame, role: str, given: Any) -> str:
    """The name of the role's column, which is added to the frame if it is not there."""
    if isinstance(given, str):
        if given in frame.index.names and given not in frame:
            frame[given] = frame.index.get_level_values(given)
        get_column(frame, given, f"{role.removeprefix('second_')}= names")
        return given
    if role in ("groups", "subgroups") and _several(given, len(frame)):
        names = [
            _column(frame, role if isinstance(c, str) else f"{role} {j}", c)
            for j, c in enumerate(given)
        ]
        if len(names) > 1:
            frame[":".join(names)] = _combinations([frame[name] for name in names])
        return ":".join(names)
    if _several(given, len(frame)):
        if len(given) > 1:
            raise InputError(f"{role}= takes one column, not {len(given)}.")
        return _column(frame, role, given[0])
    frame[array_column(role)] = aligned(given, frame.index, role).array
    return array_column(role)


def _combinations(columns: list[pd.Series]) -> pd.Categorical:
    """One label for each combination, as in ``"north:3"``; missing where any part is."""
    codes, levels = zip(*map(factorise, columns))
    known, numbered = np.min(codes, axis=0) >= 0, np.full(len(columns[0]), -1)
    found, which = np.unique(np.array(codes)[:, known], axis=1, return_inverse=True)
    numbered[known] = which.ravel()
    parts = [level[j].astype(str).str.replace(":", "::") for level, j in zip(levels, found)]
    return pd.Categorical.from_codes(numbered, parts[0].str.cat(parts[1:], sep=":"))

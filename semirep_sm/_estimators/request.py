"""What the user asked a fit for, as data: it can be amended, run and printed."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputTypeError
from .._functionals.builtin import Functional, quoted
from .bootstrap import ErrorMethod

PLUG_IN, IMPUTED, DOUBLY_ROBUST = "summary_functional", "summary_imputed", "summary_doubly_robust"


@dataclass(frozen=True, eq=False)
class Request:
    """A call of one of the ``summary_*`` methods, with its arguments as they were given."""

    method: str
    functional: Functional
    how: ErrorMethod = field(default_factory=ErrorMethod)
    at: Any = None
    by: Any = None
    weighting: str = "row"
    propensity: Any = None
    dropout: Any = None
    treatment: Any = None
    trim: float | None = None
    delta: Any = None
    delta_for: Any = None
    undersmooth: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.undersmooth, bool | np.bool_):
            raise InputTypeError(f"undersmooth must be True or False, not {self.undersmooth!r}.")

    def __str__(self) -> str:
        """The call, as the user would type it. An array stands as ``...``."""
        parts = [self.functional.call]
        given: list[tuple[Any, Any]] = [(self, option) for option in fields(self)[3:]]
        given += [(self.how, option) for option in fields(self.how)]
        for owner, option in given:
            value = getattr(owner, option.name)
            if not (type(value) is type(option.default) and value == option.default):
                name = "inference" if option.name == "kind" else option.name
                parts.append(f"{name}={_typed(value, name)}")
        return f"res.{self.method}({', '.join(parts)})"


def _typed(value: Any, argument: str) -> str:
    if argument == "at":
        pairs = (f"{name!r}: {_typed(given, '')}" for name, given in value.items())
        return f"{{{', '.join(pairs)}}}"
    values = list(value) if pd.api.types.is_list_like(value) else [value]
    opaque = isinstance(value, np.random.Generator) or np.ndim(values[0]) or np.ndim(values[-1])
    return "..." if opaque else quoted(values)

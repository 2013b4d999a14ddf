"""Errors and warnings, and the checks of options that raise them."""

import contextlib
import contextvars
import difflib
import functools
import inspect
import numbers
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from types import FrameType
from typing import Any, ParamSpec, TypeVar

from statsmodels.tools import sm_exceptions

P = ParamSpec("P")
R = TypeVar("R")
_SILENCED = contextvars.ContextVar("silenced", default=False)


class SemirepError(Exception):
    """Base class of every error that the user can mend."""


class InputError(SemirepError, ValueError):
    """A value that cannot be used."""


class InputTypeError(SemirepError, TypeError):
    """An argument of the wrong kind."""


class SemirepWarning(UserWarning):
    """Base class of every warning that this package issues."""


class ConvergenceWarning(SemirepWarning, sm_exceptions.ConvergenceWarning):
    """A fit stopped before it had converged."""


def _caller() -> tuple[FrameType, int]:
    """The nearest frame outside this package, and how many calls away it is."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in (
        __package__,
        "contextlib",  # these three wrap our functions
        "functools",
        "numpy",
    ):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def caller_variables() -> dict[str, Any]:
    """The names visible where the user called, for formulas to use."""
    frame = _caller()[0]
    return {**frame.f_globals, **frame.f_locals}


def warn(message: str, category: type[Warning] = SemirepWarning) -> None:
    """Warn at the user's own line."""
    if not _SILENCED.get():
        warnings.warn(message, category, stacklevel=_caller()[1])


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """For work that the user did not ask for. Python's own filters are shared between threads."""
    token = _SILENCED.set(True)
    try:
        yield
    finally:
        _SILENCED.reset(token)


def listing(values: Iterable[Any], most: int = 8) -> str:
    """Values for a message, cut short when there are many."""
    shown = [repr(v.item() if hasattr(v, "item") else v) for v in values]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def suggest(name: Any, choices: Iterable[Any]) -> str:
    """A sentence that gives the nearest match, or else the choices."""
    choices = list(choices)
    folded = {str(choice).lower(): choice for choice in choices}
    near = difflib.get_close_matches(str(name).lower(), folded, n=1)
    if near:
        return f"Did you mean {folded[near[0]]!r}?"
    return f"The choices are {listing(choices, 15)}." if choices else "There are none."


_FOREIGN_CHOICES = {
    ("cov_type", "naive"): "For statsmodels' naive errors use cov_type='model'.",
    ("cov_type", "nonrobust"): "For the likelihood's own errors use cov_type='model'.",
    ("cov_type", "bias_reduced"): "The default, 'robust', is already bias-reduced.",
    ("cov_type", "cluster"): "The default, 'robust', clusters by the model's groups= or cluster=.",
    ("missing", "none"): "Use 'drop', or 'raise' to be sure that nothing is missing.",
}


def check_choice(option: str, value: Any, choices: Iterable[str]) -> str:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        hint = _FOREIGN_CHOICES.get((option, str(value)), f"The choices are {listing(choices)}.")
        raise InputError(f"{option}={value!r} is not known. {hint}")
    return value


def check_count(option: str, value: Any, least: int, most: float = float("inf")) -> int:
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or not least <= int(value) <= most:
        span = f"of at least {least}" if most == float("inf") else f"from {least} to {most}"
        raise InputError(f"{option} must be a whole number {span}, not {value!r}.")
    return int(value)


def check_fraction(option: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{option} must be a number between 0 and 1, not {value!r}.")
    return float(value)


_FOREIGN_KEYWORDS = {
    "dep_data": "Give the inner grouping as subgroups=, with cov_struct='nested'.",
    "vc_formula": "For a second level of grouping write (1 | school/child) in srm.glmm.",
    "reml": "Fits maximise the likelihood; small_sample=True corrects the scale instead.",
    "at": "Summaries set covariates: res.summary_functional(F, at=...).",
    "linear": "Use which='linear'.",
    "transform": "New data are always read through the formula.",
    "ctol": "The tolerance is tol=, in standard errors.",
    "start_params": "The fit finds its own starting values.",
    "cov_kwds": "Give the clusters to the model, as groups= or cluster=.",
    "freq_weights": "weights= are sampling weights; for frequencies repeat the rows.",
    "eval_env": "A formula sees the variables of the function that calls the model.",
    "id": "Name the clusters with groups=.",
    "corstr": "Name the correlation with cov_struct=.",
    "random": "Use srm.glmm with groups= and re_formula=.",
    "family": "For a family use srm.gee or srm.glmm.",
    "re_formula": "For random effects use srm.glmm.",
    "cov_struct": "For a correlation structure use srm.gls or srm.gee.",
}


def checked_call(function: Callable[P, R]) -> Callable[P, R]:
    """Answer a misspelt or misplaced argument with the nearest match or the usage."""
    signature = inspect.signature(function)
    called = function.__qualname__.removesuffix(".__init__").rpartition(".")[2]
    known = [name for name in signature.parameters if name not in ("self", "cls")]

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        if "exog" in kwargs and "newdata" in known and "newdata" not in kwargs:
            kwargs["newdata"] = kwargs.pop("exog")  # statsmodels' name for it
        for name in kwargs:
            if name not in known:
                hint = _FOREIGN_KEYWORDS.get(name) or suggest(name, known)
                raise InputTypeError(f"{called}() has no argument {name!r}. {hint}")
        try:
            signature.bind(*args, **kwargs)
        except TypeError as error:
            usage = ", ".join(
                f"{name}=..." if p.kind is p.KEYWORD_ONLY else name
                for name, p in signature.parameters.items()
                if name in known and (p.default is p.empty or name == "groups")
            )
            raise InputTypeError(
                f"{called}(): {error}. Call it as {called}({usage}), "
                "and give every other argument by name."
            ) from None
        return function(*args, **kwargs)

    return wrapper

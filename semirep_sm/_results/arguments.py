"""The arguments that are borrowed from statsmodels, read with its meaning or refused by name."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, InputTypeError, check_count, checked_call, suggest
from .._numeric import Array


def check_flag(option: str, value: Any) -> bool:
    if not (isinstance(value, numbers.Real | np.bool_) and value in (0, 1)):
        raise InputTypeError(f"{option} must be True or False, not {value!r}.")
    return bool(value)


def check_scale(scale: Any) -> float:
    if not (isinstance(scale, numbers.Real) and 0 < float(scale) < np.inf):
        raise InputError(f"scale must be a positive number, not {scale!r}.")
    return float(scale)


def in_order(given: Any, names: list[str]) -> Any:
    """A Series or frame that is labelled by the coefficients, with its columns in their order."""
    if not isinstance(given, pd.Series | pd.DataFrame):
        return given
    labels = given.keys()
    return given[names] if len(labels) == len(names) and set(labels) == set(names) else given


def _matrix(option: str, given: Any, names: list[str]) -> Array:
    """One row or several, with a column for each coefficient."""
    try:
        matrix = np.asarray(in_order(given, names), dtype=float)
    except (TypeError, ValueError):
        matrix = np.zeros(())
    if matrix.ndim not in (1, 2) or matrix.shape[-1] != len(names):
        raise InputError(f"{option} must be a matrix of numbers with {len(names)} columns.")
    return matrix


def read_cov(cov_p: Any, names: list[str]) -> Array | None:
    if cov_p is None:
        return None
    if isinstance(cov_p, pd.DataFrame):
        cov_p = in_order(cov_p.T, names).T
    matrix = _matrix("cov_p", cov_p, names)
    if matrix.shape != (len(names), len(names)) or not np.isfinite(matrix).all():
        raise InputError(f"cov_p must be a finite {len(names)} × {len(names)} covariance matrix.")
    return matrix


def read_invcov(invcov: Any, count: int) -> Array:
    try:
        return np.asarray(invcov, dtype=float).reshape(count, count)
    except (TypeError, ValueError):
        raise InputError(
            f"invcov must be {count} × {count}: the inverse covariance of the constraints. Give "
            "that of the coefficients as cov_p."
        ) from None


def check_consistent(matrix: Array, constants: Array) -> None:
    """statsmodels would test a compromise between hypotheses such as ``x = 0, x = 1``."""
    both = np.column_stack([matrix, constants])
    both = both / np.maximum(np.abs(both).max(0), 1e-300)
    if constants.any() and np.linalg.matrix_rank(both) > np.linalg.matrix_rank(both[:, :-1]):
        raise InputError("These hypotheses contradict each other. Test them one at a time.")


@checked_call
def wald_test(
    cov_p: Any = None,
    invcov: Any = None,
    use_f: bool | None = None,
    df_constraints: int | None = None,
    scalar: bool | None = True,
) -> dict[str, Any]:
    """The options of that method by name, without those that are left at their defaults."""
    if cov_p is not None and invcov is not None:
        raise InputError("Give cov_p= or invcov=, not both: invcov leaves no use for cov_p.")
    options = {"cov_p": cov_p, "invcov": invcov}
    options["scalar"] = scalar is None or check_flag("scalar", scalar)
    if use_f is not None:
        options["use_f"] = check_flag("use_f", use_f)
    if df_constraints is not None:
        whole = isinstance(df_constraints, float) and df_constraints % 1 == 0
        count = int(df_constraints) if whole else df_constraints
        options["df_constraints"] = check_count("df_constraints", count, 1)
    return {name: value for name, value in options.items() if value is not None}


def cov_options(names: list[str], own_scale: float, /, *args: Any, **kwargs: Any) -> dict[str, Any]:
    """Those of ``cov_params``, for results that hold the covariance itself with a scale of 1."""

    @checked_call
    def cov_params(
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> dict[str, Any]:
        if column is not None and (r_matrix is not None or other is not None):
            raise InputError("Give column= or r_matrix=, not both.")
        if other is not None and r_matrix is None:
            raise InputError("other= is the right-hand side of r_matrix=. Give that too.")
        if scale is not None and cov_p is not None:
            raise InputError("Give scale= or cov_p=, not both: cov_p is used as it stands.")
        return {
            "r_matrix": None if r_matrix is None else _matrix("r_matrix", r_matrix, names),
            "column": None if column is None else _places(column, names),
            "scale": None if scale is None else check_scale(scale) / own_scale,
            "cov_p": read_cov(cov_p, names),
            "other": None if other is None else _matrix("other", other, names),
        }

    return cov_params(*args, **kwargs)


def _places(column: Any, names: list[str]) -> Any:
    """Coefficients by name or by place."""
    if np.ndim(column):
        return np.array([_places(one, names) for one in column], dtype=int)
    if isinstance(column, str) and column in names:
        return names.index(column)
    is_whole = isinstance(column, numbers.Integral) and not isinstance(column, bool)
    if not (is_whole and -len(names) <= column < len(names)):
        raise InputError(
            f"column={column!r} is not the name or place of a coefficient. {suggest(column, names)}"
        )
    return column


def term_options(extra: Any, combined: Any) -> tuple[list[tuple[str, Any]], list[str]]:
    """The ``extra_constraints`` and ``combine_terms`` of ``wald_test_terms``."""
    extra, combined = [] if extra is None else extra, [] if combined is None else combined
    extra = list(extra) if pd.api.types.is_list_like(extra) else [extra]
    combined = list(combined) if pd.api.types.is_list_like(combined) else [combined]
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in extra):
        raise InputTypeError(
            "extra_constraints must be a list of names with hypotheses, as [('same', 'a = b')]."
        )
    if not all(isinstance(part, str) for part in combined):
        raise InputTypeError("combine_terms must be a list of texts that terms' names contain.")
    return extra, combined

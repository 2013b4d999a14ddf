"""The working correlations by name."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from statsmodels.genmod import cov_struct as sm_structures

from ..._errors import InputError, InputTypeError, check_choice, listing, warn
from ..._numeric import Array
from ..._rows import Rows
from .autoregressive import Autoregressive
from .correlation import Correlation
from .exchangeable import Exchangeable
from .independence import Independence
from .nested import Nested
from .unstructured import Unstructured

_KINDS = (Independence, Exchangeable, Autoregressive, Nested, Unstructured)


def read_correlation(cov_struct: Any) -> Correlation:
    """From a name, or from the statsmodels object or class that has our class's name."""
    by_name = {kind.name: kind for kind in _KINDS}
    if isinstance(cov_struct, str):
        return by_name[check_choice("cov_struct", cov_struct, by_name)]()
    given = cov_struct if isinstance(cov_struct, type) else type(cov_struct)
    for kind in _KINDS:
        if given is getattr(sm_structures, kind.__name__):
            return kind() if given is cov_struct else _with_options(kind, cov_struct)
    raise InputTypeError(
        f"cov_struct must be one of {listing(by_name)}, or the matching statsmodels object, "
        f"not {given.__name__}."
    )


def _with_options(kind: Callable[[], Correlation], given: Any) -> Correlation:
    """Each option of a statsmodels object that would change the fit is honoured or named."""
    for name, value in vars(given).items():
        if callable(value) and not (name == "dist_func" and _is_distance(value)):
            remedy = "Put time= on the scale that you want instead; for a distance that is not a "
            remedy += "difference of times, use cov_struct='unstructured'."
            raise InputError(
                f"This {type(given).__name__} has a {name} of its own, which cannot be used. "
                + (remedy if name == "dist_func" else "Leave it out.")
            )
    return _OnGrid() if getattr(given, "grid", False) else kind()


def _is_distance(function: Callable[[Array, Array], Any]) -> bool:
    """Whether it is ``|s − t|``."""
    pairs = np.array([[0, 1], [3, 0.5], [-2, 70], [2000, 1000]])
    try:
        found = [np.sum(function(pair[:1], pair[1:])) for pair in pairs]
    except (IndexError, ValueError):  # it expects times of several dimensions
        return False
    return np.allclose(found, np.abs(pairs[:, 0] - pairs[:, 1]))


class _OnGrid(Autoregressive):
    """statsmodels' ``grid=True``, which agrees with us when rows are equally far apart."""

    def prepare(self, population: Rows) -> Self:
        rows = population.where(~np.isnan(population.y))[0]
        gaps = np.diff(rows.required("time"))[np.diff(rows.clusters.codes) == 0]
        if len(gaps) and not np.allclose(gaps, gaps[0], rtol=1e-6, atol=0):
            warn(
                "Autoregressive(grid=True) takes a cluster's rows as equally far apart, but their "
                "times are not, and the times are used. Say so with cov_struct='ar1'; or, to count "
                "rows, give time=data.groupby(...).cumcount() on data sorted by time."
            )
        return super().prepare(population)

"""The working correlations by name."""

from typing import Any

from statsmodels.genmod import cov_struct as sm_structures

from ..._errors import InputTypeError, check_choice, listing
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
            return kind()
    raise InputTypeError(
        f"cov_struct must be one of {listing(by_name)}, or the matching statsmodels object, "
        f"not {given.__name__}."
    )

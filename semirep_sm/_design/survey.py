"""`Survey`: a sampling design, as the user describes it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError, InputTypeError, check_choice, checked_call


@dataclass(frozen=True, eq=False, init=False)
class Survey:
    """A sampling design, for the ``survey=`` argument of any model.

    Primary units are taken as drawn independently within strata, as by R's ``svydesign``.

    Parameters
    ----------
    weights : str, Series or array, optional
        Sampling weights. A row of weight zero leaves the fit, but its unit stays in the design.
    psu : str, Series or array, optional
        The primary sampling units, numbered within strata. By default each cluster of
        ``groups``, or each row, is one.
    strata : str, Series or array, optional
    fpc : str, Series, array or float, optional
        For each row, the number of primary units in its stratum's population, or the share of
        them that was sampled. An infinite population marks sampling with replacement. Without
        ``weights``, each unit's weight is the inverse of that share.
    lonely : {"raise", "adjust", "remove"}
        For a stratum with one primary unit: refuse it, measure that unit from the overall mean
        (which is cautious), or let it add no variance.

    Examples
    --------
    >>> design = srm.Survey(weights="wt", psu="psu", strata="stratum")
    >>> res = srm.gls("hb ~ sex + s(age)", data, survey=design, subset=data.age >= 2).fit()
    """

    weights: Any
    psu: Any
    strata: Any
    fpc: Any
    lonely: str

    @checked_call
    def __init__(
        self,
        *,
        weights: Any = None,
        psu: Any = None,
        strata: Any = None,
        fpc: Any = None,
        lonely: str = "raise",
    ) -> None:
        check_choice("lonely", lonely, ("raise", "adjust", "remove"))
        if all(part is None for part in (weights, psu, strata, fpc)):
            raise InputError("A Survey needs at least one of weights=, psu=, strata= and fpc=.")
        if isinstance(fpc, bool | np.bool_):
            raise InputTypeError(
                f"fpc cannot be {fpc}. Give the population's number of primary units, or the share "
                "of them that was sampled."
            )
        vars(self).update(weights=weights, psu=psu, strata=strata, fpc=fpc, lonely=lonely)

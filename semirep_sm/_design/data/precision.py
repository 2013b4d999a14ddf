"""Numbers that were stored in single precision, as Stata stores them."""

import numpy as np

from ..._numeric import Array

#: Every decimal of so many digits survives being stored as a float32.
_DIGITS = 6


def as_written(values: Array) -> Array:
    """Each float32 of a short decimal as that decimal: 0.1 for 0.10000000149. Others stay."""
    with np.errstate(all="ignore"):
        scale = 10.0 ** (_DIGITS - 1 - np.floor(np.log10(np.abs(values))))
        short = np.round(values * scale) / scale
        return np.where((scale > 1) & (short.astype(np.float32) == values), short, values)

"""Columns that are nearly aliased only because they lie far from zero, as powers of a year do."""

import numpy as np
from scipy import linalg

from .._numeric import Array

#: A column is far from zero if its values, where not zero, span less than this share of them.
_NARROW = 0.5
#: A column needs help if less than this share of it is not explained by those before it.
_WEAK = 1e-4
#: A remainder below this share of a column's raw size is rounding, and the column is aliased.
_ROUNDING = 1e-12
_SAMPLE = 1_000


def orthogonaliser(exog: Array, shift: Array, scale: Array) -> Array | None:
    """A lower-triangular M that replaces each such column by what the earlier ones leave of it.

    ``exog`` is ``(columns, rows)``, and M acts on ``(exog − shift) / scale``. It is None if no
    column needs it. Columns that are truly aliased stay, for the check that names them.
    """
    stride = exog.shape[1] // _SAMPLE
    if stride > 1 and not _looks_weak(exog[:, ::stride]):
        return None
    sizes = np.abs(exog)
    high, low = sizes.max(1), np.where(sizes > 0, sizes, np.inf).min(1)
    far = (low < high) & (low > (1 - _NARROW) * high)
    if far.sum() < 2 or not np.isfinite(scale).all() or exog.shape[1] <= len(exog):
        return None
    standardised = ((exog - shift[:, None]) / scale[:, None]).T / np.sqrt(exog.shape[1])
    root = np.linalg.qr(standardised, mode="r")
    left = np.abs(np.diag(root))
    weak = far & (left < _WEAK)
    if not weak.any() or np.any(left * scale <= _ROUNDING * np.hypot(shift, scale)):
        return None
    mixing = np.eye(len(exog))
    mixing[weak] = linalg.solve_triangular(root, np.eye(len(exog))).T[weak]
    return mixing


def _looks_weak(sample: Array) -> bool:
    """A quick look at some rows, so that ordinary large data need no decomposition."""
    columns = np.vstack([np.ones(sample.shape[1]), sample[np.ptp(sample, axis=1) > 0]]).T
    left = np.abs(np.diag(np.linalg.qr(columns, mode="r")))
    return bool(np.any(left < 10 * _WEAK * np.linalg.norm(columns, axis=0)[: len(left)]))

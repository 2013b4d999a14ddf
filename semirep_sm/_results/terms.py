"""The table of one smooth term, at points that the user gives."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._design.design import Design
from .._errors import InputError
from .._estimators.settings import listed
from .._functionals.domain import check_range
from .._inference.bands import Bands
from .._inference.inference import Inference
from .._numeric import Array


def argument_names(design: Design, j: int) -> list[str]:
    return [z.text.strip("`") for z in design.smooths[j].arguments]


def smooth_table(
    design: Design, inference: Inference, j: int, at: Any, alpha: float
) -> pd.DataFrame:
    """Smooth ``j`` with its bands, indexed by its variable or its two."""
    z = inference.fit.basis.grids[j].points if at is None else _read_points(design, j, at)
    check_range(inference.fit, {j: z})
    shown = [design.show_z(j, values, axis) for axis, values in enumerate(np.atleast_2d(z))]
    index = pd.MultiIndex.from_arrays(shown, names=argument_names(design, j))
    table = Bands(inference).curve(j, z, alpha)
    return table.set_axis(index if z.ndim > 1 else pd.Index(shown[0], name=index.names[0]))


def _read_points(design: Design, j: int, at: Any) -> Array:
    """For a surface, a frame's rows, or every combination of a dict's values."""
    if not design.smooths[j].is_surface:
        return design.read_z(j, listed(at, "at"))
    names, is_frame = argument_names(design, j), isinstance(at, pd.DataFrame)
    complete = set(names) <= set(at) if is_frame else isinstance(at, Mapping) and {*at} == {*names}
    if not complete:
        raise InputError(
            f"For {design.smooths[j].name}, at must give both variables and no other, as in "
            f"at={{{names[0]!r}: [...], {names[1]!r}: [...]}}; or be a data frame of points."
        )
    z = [design.read_z(j, listed(at[name], "at"), axis) for axis, name in enumerate(names)]
    return np.reshape(z if is_frame else np.meshgrid(*z, indexing="ij"), (2, -1))

"""Build a surface for a fit's rows."""

from typing import Any

import numpy as np

from .._errors import InputError
from .._numeric import Array, Sparse
from .._rows import CurveForm
from .._smoothing.footprint import Footprint
from .._smoothing.margin import Margin, margin_knots
from .._smoothing.surface import DEFAULT_KNOTS, EDGE_WEIGHT, Surface, positions, product_matrix


def surface_knots(name: str, form: CurveForm, z: Array) -> dict[str, Any]:
    """For the ``(2, units)`` values z, in the form of `Surface.saved`."""
    assert form.surface is not None
    knots = []
    for values, margin, which in zip(z, form.margins, ("first", "second")):
        if len(distinct := np.unique(values)) < 3:
            raise InputError(
                f"{name} needs at least 3 distinct values of each variable among the rows with a "
                f"response, and its {which} has {len(distinct)}. For a curve in each of two "
                "groups write s(z, by=C(g))."
            )
        knots.append(margin_knots(distinct, margin.k or DEFAULT_KNOTS[form.surface], margin.cycle))
    return {"margins": knots, "proportions": np.zeros(2)}


def build_surface(
    form: CurveForm, knots: dict[str, Any], z: Array, weights: Array
) -> tuple[Surface, Sparse]:
    """The surface for units with these arguments and weights, and its matrix at them."""
    assert form.surface is not None
    cyclic = tuple(margin.cycle is not None for margin in form.margins)
    first, second = map(Margin, knots["margins"], cyclic, [EDGE_WEIGHT * (form.surface != "s")] * 2)
    matrix = product_matrix((first, second), z)
    shares = matrix.T @ weights / weights.sum()
    footprint = Footprint.of(positions((first, second), z), weights, cyclic)
    margins, count = (first, second), len(weights)
    return Surface(form.surface, margins, knots["proportions"], shares, count, footprint), matrix

"""The contour plot of a surface."""

from typing import Any, cast

import numpy as np

from .._design.design import Design
from .._inference.bands import Bands
from .._numeric import Array
from .._plotting import literal, on_axis, thinned, tidy_dates
from .._smoothing.surface import Surface
from .terms import argument_names

#: The points along each side: several to a knot, so that contours look smooth.
_SIDE = 61


def draw_surface(
    panel: Any,
    design: Design,
    bands: Bands,
    j: int,
    alpha: float,
    simultaneous: bool,
    rug: bool,
    residuals: Array | None,
) -> None:
    """Surface ``j`` where it has data. ``residuals`` are each row's, on the predictor's scale."""
    fit = bands.inference.fit
    surface = cast(Surface, fit.basis.grids[j])
    lattice = surface.lattice(_SIDE).reshape(2, -1)
    near = ~surface.is_far(lattice)
    table = bands.curve(j, lattice[:, near], alpha, simultaneous)

    def shown(z: Array) -> list[Any]:
        return [np.asarray(on_axis(design.show_z(j, z[axis], axis))) for axis in range(2)]

    def image(values: Any) -> Array:
        whole = np.full(len(near), np.nan)
        whole[near] = values
        return whole.reshape(_SIDE, _SIDE).T

    axes = shown(np.array([lattice[0, ::_SIDE], lattice[1, :_SIDE]]))
    height, reach = image(table["estimate"]), table["estimate"].abs().max()
    colours = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    filled = panel.contourf(*axes, height, 12, **colours)
    panel.contour(*axes, height, filled.levels, colors="0.25", linewidths=0.4, linestyles="-")
    panel.figure.colorbar(filled, ax=panel, label=literal(design.smooths[j].name))
    lower, upper = (table[end + "_simultaneous" * simultaneous] for end in ("lower", "upper"))
    if (clearance := np.maximum(lower, -upper)).min() < 0:
        levels = [clearance.min(), 0]
        hatched = panel.contourf(*axes, image(clearance), levels, colors="none", hatches=["///"])
        hatched.set(edgecolor="0.6", linewidth=0)

    by = fit.rows.by[j]
    used = np.arange(len(fit.rows)) if by is None else np.flatnonzero(by)
    used = used[thinned(len(used))]
    z = fit.rows.z[j][:, used]
    if residuals is not None:
        partial = fit.basis.to_curve(j, z) @ fit.coef
        partial += residuals[used] / (1 if by is None else by[used])
        panel.scatter(*shown(z), c=partial, s=12, edgecolors="0.3", linewidths=0.2, **colours)
    elif rug:
        opacity = float(np.clip(12 / np.sqrt(len(used)), 0.15, 0.7))
        panel.scatter(*shown(z), s=2, color="black", alpha=opacity, lw=0)
    first, second = map(literal, argument_names(design, j))
    panel.set(xlabel=first, ylabel=second)
    tidy_dates(panel)

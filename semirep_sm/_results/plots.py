"""Plots of a fit: its curves, and the choice of bandwidth."""

from typing import Any

import numpy as np

from .._design.design import Design
from .._errors import InputError
from .._fitting.bandwidth import Search
from .._fitting.fit import Fit
from .._inference.bands import Bands
from .._inference.inference import Inference
from .._plotting import add_legend, get_panels, literal, on_axis, scatter, thinned, tidy_dates
from .._smoothing.grid import interpolation
from . import diagnostics
from .contours import draw_surface


def plot_smooth(
    design: Design,
    inference: Inference,
    name: str | None,
    alpha: float,
    simultaneous: bool,
    rug: bool,
    residuals: bool,
    ax: Any,
) -> Any:
    fit, bands = inference.fit, Bands(inference)
    terms: dict[Any, list[int]] = {}
    for j in design.layout.matching_smooths(name):
        # The curves of a factor's levels share a panel, which surfaces cannot.
        terms.setdefault(j if design.smooths[j].is_surface else design.smooths[j].term, []).append(
            j
        )
    working = diagnostics.working(fit) if residuals else None
    panels, family = get_panels(ax, len(terms)), fit.likelihood.family
    for panel, members in zip(panels, terms.values()):
        if design.smooths[members[0]].is_surface:
            draw_surface(panel, design, bands, members[0], alpha, simultaneous, rug, working)
            continue
        for j in members:
            smooth, knots, by = design.smooths[j], bands.places(j), fit.rows.by[j]
            frame, x = bands.curve(j, knots, alpha, simultaneous), on_axis(design.show_z(j, knots))
            label = literal("{} = {}".format(*smooth.level)) if smooth.level else None
            (line,) = panel.plot(x, frame["estimate"], lw=2, label=label, zorder=3)
            colour = line.get_color()
            panel.fill_between(
                x, frame["lower"], frame["upper"], color=colour, alpha=0.25, lw=0, zorder=2
            )
            if simultaneous:
                for edge in ("lower_simultaneous", "upper_simultaneous"):
                    panel.plot(x, frame[edge], color=colour, lw=0.8, ls="--")
            used = slice(None) if by is None else by != 0
            z, grey = fit.rows.z[j][used], colour if smooth.level else "0.45"
            if working is not None:
                partial = interpolation(knots, z) @ frame["estimate"].to_numpy()
                scatter(
                    panel,
                    on_axis(design.show_z(j, z)),
                    partial + working[used] / (1 if by is None else by[used]),
                    grey,
                )
            if rug:
                marks = np.unique(z)
                marks = on_axis(design.show_z(j, marks[thinned(len(marks))]))
                opacity = float(np.clip(8 / np.sqrt(len(marks)), 0.1, 0.8))
                panel.vlines(
                    marks,
                    0,
                    0.025,
                    transform=panel.get_xaxis_transform(),
                    color=grey,
                    lw=0.5,
                    alpha=opacity,
                )
        panel.axhline(0, color="0.7", lw=0.6, zorder=0)
        title = smooth.term.label if smooth.level else smooth.name
        panel.set(xlabel=literal(smooth.z.text.strip("`")), ylabel=literal(title))
        panel.margins(y=0.08)
        tidy_dates(panel)
        if working is not None and not (family and family.is_linear):
            # A rare event's working residual is huge, and would flatten the curve.
            reach = (
                4 * np.median(np.abs(working)) + np.abs(frame[["lower", "upper"]].to_numpy()).max()
            )
            panel.set_ylim(np.clip(panel.get_ylim(), -reach, reach))
        if smooth.level:
            add_legend(panel)
    return panels[0].figure


def plot_bandwidth(
    design: Design, fit: Fit, searches: dict[int, Search], name: str | None, ax: Any
) -> Any:
    chosen = [j for j in design.layout.matching_smooths(name) if j in searches]
    if not chosen:
        raise InputError(
            "This bandwidth was given, not cross-validated. Fit with bandwidth='cv' or 'reml'."
        )
    panels = get_panels(ax, len(chosen))
    for panel, j in zip(panels, chosen):
        panel.plot(searches[j].bandwidths, searches[j].criterion, "o-", ms=3.5)
        panel.axvline(
            fit.bandwidths[j], color="0.3", ls="--", lw=1, label=f"used: {fit.bandwidths[j]:.3g}"
        )
        panel.set_xscale("log")
        panel.set_yscale("symlog", linthresh=10, linscale=2)
        panel.xaxis.set_major_formatter("{x:g}")
        panel.yaxis.set_major_formatter("{x:g}")
        panel.set(
            xlabel=literal(f"Bandwidth of {design.layout.smooths[j]}"),
            ylabel="Criterion above its minimum",
        )
        panel.set_ylim(bottom=-0.5)
        panel.legend(frameon=False)
    return panels[0].figure

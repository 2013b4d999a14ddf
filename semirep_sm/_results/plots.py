"""Plots of a fit: its curves, the choice of bandwidth, and diagnostics."""

from typing import Any

import numpy as np
from scipy import special

from .._design.design import Design
from .._errors import InputError, check_choice
from .._fitting.bandwidth import Search
from .._fitting.fit import Fit
from .._inference.bands import curve_frame
from .._inference.inference import Inference
from .._numeric import Array
from .._plotting import get_panels, literal
from .._smoothing.grid import interpolation
from . import diagnostics

_MOST_POINTS = 5000


def _thinned(count: int) -> Array:
    """Evenly spaced places, since more points than these only hide each other."""
    return np.unique(np.linspace(0, count - 1, min(count, _MOST_POINTS)).astype(int))


def _scatter(ax: Any, x: Any, y: Array, colour: str = "0.45") -> None:
    shown = _thinned(len(y))
    opacity = float(np.clip(12 / np.sqrt(len(shown)), 0.15, 0.7))
    ax.scatter(x[shown], y[shown], s=7, color=colour, alpha=opacity, lw=0, zorder=1)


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
    fit = inference.fit
    terms: dict[Any, list[int]] = {}
    for j in design.layout.matching_smooths(name):
        terms.setdefault(design.smooths[j].term, []).append(j)
    working = diagnostics.working(fit) if residuals else None
    panels, family = get_panels(ax, len(terms)), fit.likelihood.family
    for panel, members in zip(panels, terms.values()):
        for j in members:
            smooth, knots, by = design.smooths[j], fit.basis.knots[j], fit.rows.by[j]
            frame, x = curve_frame(inference, j, knots, alpha), design.show_z(j, knots)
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
                _scatter(
                    panel,
                    design.show_z(j, z),
                    partial + working[used] / (1 if by is None else by[used]),
                    grey,
                )
            if rug:
                marks = np.unique(z)
                marks = design.show_z(j, marks[_thinned(len(marks))])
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
        if working is not None and not (family and family.is_linear):
            # A rare event's working residual is huge, and would flatten the curve.
            reach = (
                4 * np.median(np.abs(working)) + np.abs(frame[["lower", "upper"]].to_numpy()).max()
            )
            panel.set_ylim(np.clip(panel.get_ylim(), -reach, reach))
        if smooth.level:
            panel.legend(frameon=False)
    return panels[0].figure


def plot_bandwidth(
    design: Design, fit: Fit, searches: dict[int, Search], name: str | None, ax: Any
) -> Any:
    chosen = [j for j in design.layout.matching_smooths(name) if j in searches]
    if not chosen:
        raise InputError("This bandwidth was not cross-validated. Fit with bandwidth='cv'.")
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


def _residuals(ax: Any, design: Design, inference: Inference) -> None:
    fit = inference.fit
    fitted, resid = diagnostics.fitted(fit), diagnostics.standardised(fit)
    _scatter(ax, fitted, resid)
    bins = np.array_split(np.argsort(fitted), int(np.clip(np.sqrt(len(resid)) / 2, 2, 20)))
    ax.plot(
        [fitted[b].mean() for b in bins],
        [resid[b].mean() for b in bins],
        "o-",
        ms=3,
        label="binned mean",
    )
    ax.axhline(0, color="0.7", lw=0.6, zorder=0)
    ax.set(xlabel="Fitted mean", ylabel="Standardised residual")
    ax.legend(frameon=False)


def _quantiles(ax: Any, design: Design, inference: Inference) -> None:
    fit = inference.fit
    law, y = fit.likelihood.marginal(fit.rows, fit.eta, fit.aux), fit.rows.y
    try:
        # A discrete response is spread at random over its step of the distribution function.
        low, share = law.below(y), np.random.default_rng(0).random(len(y))
        resid = special.ndtri(np.clip(low + share * (law.cdf(y) - low), 1e-12, 1 - 1e-12))
        label = "Quantile residual"
    except InputError:
        resid, label = diagnostics.standardised(fit), "Standardised residual"
    _scatter(ax, special.ndtri((np.arange(len(y)) + 0.5) / len(y)), np.sort(resid), "C0")
    ax.axline((0, 0), slope=1, color="0.5", lw=0.8)
    ax.set(xlabel="Normal quantile", ylabel=label)


def _influence(ax: Any, design: Design, inference: Inference) -> None:
    distance, labels = (
        diagnostics.cooks_distance(inference),
        design.group_labels[design.observed_clusters],
    )
    largest = np.argsort(distance)[::-1][:_MOST_POINTS]
    ax.vlines(largest, 0, distance[largest], lw=0.8)
    for j, side in zip(np.sort(largest[:3]), ("right", "center", "left")):
        ax.annotate(literal(labels[j]), (j, distance[j]), ha=side, va="bottom", fontsize="small")
    ax.set(xlabel=literal(f"Cluster, in order of {labels.name}"), ylabel="Cook's distance")
    ax.set_ylim(0, 1.1 * distance.max())


_PANELS = {"residuals": _residuals, "qq": _quantiles, "influence": _influence}


def plot_diagnostics(design: Design, inference: Inference, which: str | None, ax: Any) -> Any:
    names = list(_PANELS)[: 3 if ax is None else np.size(ax)]
    names = names if which is None else [check_choice("which", which, _PANELS)]
    panels = get_panels(ax, len(names))
    for panel, name in zip(panels, names):
        _PANELS[name](panel, design, inference)
    return panels[0].figure

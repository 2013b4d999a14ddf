"""Plots that check a fit against its data."""

from typing import Any

import numpy as np
from scipy import special

from .._design.design import Design
from .._errors import InputError, check_choice
from .._inference.inference import Inference
from .._plotting import MOST_POINTS, get_panels, literal, scatter
from . import diagnostics


def _residuals(ax: Any, design: Design, inference: Inference) -> None:
    fit = inference.fit
    fitted, resid = diagnostics.fitted(fit), diagnostics.standardised(fit)
    scatter(ax, fitted, resid)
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
    scatter(ax, special.ndtri((np.arange(len(y)) + 0.5) / len(y)), np.sort(resid), "C0")
    ax.axline((0, 0), slope=1, color="0.5", lw=0.8)
    ax.set(xlabel="Normal quantile", ylabel=label)


def _influence(ax: Any, design: Design, inference: Inference) -> None:
    distance, labels = (
        diagnostics.cooks_distance(inference),
        design.group_labels[design.observed_clusters],
    )
    largest = np.argsort(distance)[::-1][:MOST_POINTS]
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

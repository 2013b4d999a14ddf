"""Plots that check a fit against its data."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from .._design.data.columns import factorise
from .._design.design import Design
from .._errors import InputError, check_choice
from .._fitting.fit import Fit
from .._inference.inference import Inference
from .._numeric import Array
from .._plotting import MOST_POINTS, get_panels, label_places, literal, on_axis, scatter, tidy_dates
from .._rows import Rows
from . import diagnostics

_MOST_BINS = 25
#: A bin whose effective number of units is nearer one than two lies mostly within one unit.
_FEWEST_UNITS = 1.5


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
        design.blocks.labels[design.observed_clusters],
    )
    largest = np.argsort(distance)[::-1][:MOST_POINTS]
    ax.vlines(largest, 0, distance[largest], lw=0.8)
    for j, side in zip(np.sort(largest[:3]), ("right", "center", "left")):
        ax.annotate(literal(labels[j]), (j, distance[j]), ha=side, va="bottom", fontsize="small")
    ax.set(xlabel=literal(f"Cluster, in order of {labels.name}"), ylabel="Cook's distance")
    ax.set_ylim(0, 1.1 * distance.max())


def _time_like(design: Design, rows: Rows) -> tuple[str, Array, Callable[[Array], Any]]:
    """The name and values of ``time``, or of the best stand-in, and how to show values of it.

    A stand-in is a number that varies within clusters, if there is one. The variables of
    ``scale_formula``, the smooths and the random slopes come before the other covariates.
    """
    table = design.table
    if table.timeline is not None and rows.time is not None:
        timeline = table.timeline
        return timeline.name, rows.time, timeline.show if len(timeline.labels) else np.asarray
    parts: list[Any] = [
        design.scale_terms,
        *(z for smooth in design.smooths for z in smooth.arguments),
        design.re_terms,
    ]
    names = [name for part in parts if part is not None for name in part.variables]
    found: list[tuple[tuple[bool, bool, int], str, Array, pd.Index]] = []
    for name in dict.fromkeys(names + design.predictors):
        codes, labels = factorise(rows.frame[name].iloc[rows.position])
        numeric = labels.dtype.kind in "iuf" and len(labels) > 2
        rank = (not numeric, bool(rows.clusters.is_constant(codes).all()), len(found))
        found.append((rank, name, codes, labels))
    if not found:
        return "Row", rows.position.astype(float), np.asarray
    _, name, codes, labels = min(found, key=lambda candidate: candidate[0])
    if labels.dtype.kind not in "iuf":
        return name, codes.astype(float), lambda places: labels[places.astype(int)]
    column = table.columns[name]
    dated = column.kind in ("date", "duration")
    return name, labels.to_numpy(float)[codes], column.display if dated else np.asarray


def _bins(rows: Rows, values: Array) -> tuple[Array, Array]:
    """Each row's bin, and a typical value of each: all the values if they are few."""
    distinct, codes = np.unique(values, return_inverse=True)
    # Values that stay the same within a cluster are worth one row for each cluster.
    size = 1 + np.count_nonzero((np.diff(codes) != 0) | (np.diff(rows.clusters.codes) != 0))
    if len(distinct) <= np.clip(size / 10, 3, _MOST_BINS):
        return codes, distinct
    count = int(np.clip(np.sqrt(size) / 2.5, 2, 12))
    cuts = np.quantile(values, np.arange(1, count) / count, method="lower")
    codes = np.unique(np.searchsorted(cuts, values), return_inverse=True)[1]
    sizes = np.bincount(codes)
    return codes, np.sort(values)[np.cumsum(sizes) - (sizes + 1) // 2]


def _binned(rows: Rows, codes: Array, values: Array) -> tuple[Array, Array]:
    """The weighted mean in each bin, and half its 95% interval over the independent units.

    One unit's residuals about their own mean add up to nothing, so its bin has no interval: NaN.
    """
    weights = rows.row_weights / np.bincount(codes, rows.row_weights)[codes]
    means, units = np.bincount(codes, weights * values), rows.independent
    places = codes, rows.clusters.expand(units.codes)
    influence = sparse.csr_matrix((weights * (values - means[codes]), places))
    count = 1 / np.ravel(sparse.csr_matrix((weights, places)).power(2).sum(1))  # Kish's
    df = np.where(count >= _FEWEST_UNITS, count - 1, np.nan)
    variance = np.ravel(influence.power(2).sum(1)) * count / df
    return means, special.stdtrit(np.maximum(df, 1), 0.975) * np.sqrt(variance)


def _draw_bins(
    ax: Any, x: Any, y: Array, low: Array, high: Array, label: str | None = None
) -> None:
    """Points with their intervals; hollow where there is none."""
    lone = np.isnan(low)
    bars = (y - low)[~lone], (high - y)[~lone]
    ax.errorbar(x[~lone], y[~lone], bars, fmt="o", color="C0", ms=4, lw=1, label=label)
    if lone.any():
        ax.plot(x[lone], y[lone], "o", color="C0", mfc="none", ms=4, label="one cluster")


def _positions(ax: Any, shown: Any) -> Any:
    """Numbers and dates stand at their values, and labels at even steps."""
    shown = pd.Index(on_axis(pd.Index(shown)))
    if shown.dtype.kind in "iufM":
        return shown
    label_places(ax, [literal(label) for label in shown])
    return np.arange(len(shown))


def _draw_spread(ax: Any, fit: Fit, codes: Array, x: Any) -> None:
    """Root mean squared residuals with 95% intervals, beside the model's standard deviation."""
    rows, law = fit.rows, fit.likelihood.marginal(fit.rows, fit.eta, fit.aux)
    observed, half = _binned(rows, codes, (rows.y - law.mean()) ** 2)
    expected = np.sqrt(_binned(rows, codes, law.var())[0])
    sd, factor = np.sqrt(observed), np.exp(half / np.maximum(2 * observed, 1e-300))
    _draw_bins(ax, x, sd, sd / factor, sd * factor, "observed")
    ax.plot(x, expected, color="C1", label="model")
    if sd.max() > 10 * sd.min() > 0:
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter("")
        ax.yaxis.get_major_locator().set_params(subs=(1, 3))
    else:
        ax.set_ylim(bottom=0)
    # The interval from two or three clusters would flatten all else.
    ax.set_ylim(top=min(ax.get_ylim()[1], 3 * max(sd.max(), expected.max())))
    ax.set_ylabel("SD about the fitted mean")
    ax.legend(frameon=False)


def _spread(ax: Any, design: Design, inference: Inference) -> None:
    name, values, show = _time_like(design, inference.fit.rows)
    codes, typical = _bins(inference.fit.rows, values)
    _draw_spread(ax, inference.fit, codes, _positions(ax, show(typical)))
    ax.set_xlabel(literal(name))


def _spread_by_fitted(ax: Any, design: Design, inference: Inference) -> None:
    fit = inference.fit
    _draw_spread(ax, fit, *_bins(fit.rows, diagnostics.fitted(fit)))
    ax.set_xlabel("Fitted mean")


def _trend(ax: Any, design: Design, inference: Inference) -> None:
    fit = inference.fit
    name, values, show = _time_like(design, fit.rows)
    codes, typical = _bins(fit.rows, values)
    mean, half = _binned(fit.rows, codes, diagnostics.standardised(fit))
    _draw_bins(ax, _positions(ax, show(typical)), mean, mean - half, mean + half)
    if np.isnan(half).any():
        ax.legend(frameon=False)
    ax.axhline(0, color="C1", zorder=0)
    ax.set(xlabel=literal(name), ylabel="Mean standardised residual")


_PANELS = {
    "residuals": _residuals,
    "qq": _quantiles,
    "influence": _influence,
    "spread": _spread,
    "spread_fitted": _spread_by_fitted,
    "trend": _trend,
}


def plot_diagnostics(design: Design, inference: Inference, which: str | None, ax: Any) -> Any:
    names = list(_PANELS)[: None if ax is None else np.size(ax)]
    names = names if which is None else [check_choice("which", which, _PANELS)]
    panels = get_panels(ax, len(names))
    for panel, name in zip(panels, names):
        _PANELS[name](panel, design, inference)
        tidy_dates(panel)
    return panels[0].figure

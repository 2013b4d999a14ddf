"""Plots of population summaries."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, suggest
from .._plotting import add_legend, get_axes, label_places, literal, tidy_dates
from .propensity import Propensity
from .tipping import tipping_point

_STYLES = ("-", "--", "-.", ":")


def plot_estimates(
    table: pd.DataFrame, x: Any, label: str, null: float | None, delta: Any, ax: Any
) -> Any:
    levels = table.index.to_frame(index=False)
    counts = levels.nunique()
    if x is not None and x not in list(levels):
        raise InputError(f"x={x!r} is not a variable of this summary. {suggest(x, levels)}")
    # Of variables with equally many values, the last is the functional's own.
    if x is None:
        x = delta if delta is not None and counts.get(delta, 0) > 1 else counts[::-1].idxmax()
    others = [name for name in levels if name != x and counts[name] > 1]
    lines = (
        list(levels.groupby(others, sort=False).indices.items()) if others else [((), levels.index)]
    )
    continuous = levels[x].dtype.kind in "iufM" and counts[x] > 1 + (x != delta)
    places, ticks = pd.factorize(levels[x])
    ax = get_axes(ax)
    for j, (key, members) in enumerate(lines):
        values = key if isinstance(key, tuple) else (key,)
        name = literal(", ".join(f"{n} = {_short(v)}" for n, v in zip(others, values)))
        if continuous:
            members = np.asarray(members)[np.argsort(levels[x].to_numpy()[members])]
            part, where = table.iloc[members], levels[x].to_numpy()[members]
            marker = "o" if len(part) < 10 else ""
            (line,) = ax.plot(
                where, part["estimate"], ls=_STYLES[j % 4], marker=marker, ms=4, label=name
            )
            ax.fill_between(
                where, part["lower"], part["upper"], color=line.get_color(), alpha=0.2, lw=0
            )
        else:
            part, where = (
                table.iloc[members],
                places[members] + 0.4 * ((j + 0.5) / len(lines) - 0.5),
            )
            (line,) = ax.plot(where, part["estimate"], "o", label=name)
            ax.vlines(where, part["lower"], part["upper"], color=line.get_color())
        if "observed" in part:
            ax.scatter(where, part["observed"], s=16, marker="x", lw=1, color=line.get_color())
        if (
            x == delta
            and null is not None
            and (tips := tipping_point(where, part, null)) is not None
        ):
            ax.axvline(tips, color=line.get_color(), ls=":", lw=1)
            ax.annotate(
                f" tips at {tips:.3g}",
                (tips, 0.02 + 0.05 * j),
                xycoords=("data", "axes fraction"),
                color=line.get_color(),
            )
    if not continuous:
        label_places(ax, [literal(_short(tick)) for tick in ticks])
        ax.set_xlim(-0.5, len(ticks) - 0.5)
    tidy_dates(ax)
    if null is not None:
        ax.axhline(null, color="0.5", lw=0.8)
    if "observed" in table:
        ax.scatter([], [], s=16, marker="x", lw=1, color="0.3", label="observed")
    if len(lines) <= 12 and (len(lines) > 1 or "observed" in table):
        add_legend(ax)
    ax.set(xlabel=literal(x) if isinstance(x, str) else "", ylabel=literal(label))
    return ax.figure


def _short(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def plot_overlap(propensity: Propensity, ax: Any) -> Any:
    ax, edges = get_axes(ax), np.linspace(0, 1, 41)
    names = (
        (propensity._event, "others") if propensity.kind == "treatment" else ("observed", "missing")
    )
    for name, chosen in zip(names, (propensity.observed, ~propensity.observed)):
        label = literal(f"{name} ({chosen.sum()})")
        ax.hist(
            propensity.probabilities[chosen], edges, histtype="stepfilled", alpha=0.5, label=label
        )
    ax.set(
        xlabel=literal(f"Probability of {propensity._event}"),
        ylabel=propensity.unit.capitalize(),
        xlim=(0, 1),
    )
    ax.legend(frameon=False)
    return ax.figure

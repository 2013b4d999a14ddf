"""What every plot shares. Matplotlib is imported only when one is drawn."""

from typing import Any

import numpy as np

from ._errors import InputError
from ._numeric import Array

MOST_POINTS = 5000
#: What fits along an axis in Matplotlib's usual type of 10 points.
_LINES_PER_INCH, _LETTERS_PER_INCH = 5, 12


def get_panels(ax: Any, count: int, columns: int = 3) -> list[Any]:
    """The user's axes, or ``count`` new ones in a figure of their own."""
    if ax is not None:
        panels = list(np.ravel(ax))
        if len(panels) < max(count, 1) or not all(hasattr(panel, "plot") for panel in panels):
            raise InputError(
                f"ax must be {max(count, 1)} Matplotlib axes, one for each panel of this plot."
            )
        return panels[:count]
    import matplotlib.pyplot as plt

    columns = min(count, columns)
    rows = -(-count // columns)
    size = (6, 4) if count == 1 else (4.2 * columns, 3.3 * rows)
    figure = plt.figure(figsize=size, layout="constrained")
    panels = [figure.add_subplot(rows, columns, j + 1) for j in range(count)]
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    return panels


def get_axes(ax: Any) -> Any:
    return get_panels(ax, 1)[0]


def literal(text: Any) -> str:
    """A label that Matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def add_legend(ax: Any) -> None:
    """A legend of all that is labelled. Matplotlib's own skips a label such as "_merge = 1"."""
    shown = [
        part
        for part in (*ax.lines, *ax.collections, *ax.patches)
        if part.get_label()[:1] not in ("", "_") or " = " in part.get_label()
    ]
    legend = ax.legend(shown, [" "] * len(shown), frameon=False)
    for text, part in zip(legend.get_texts(), shown):
        text.set_text(part.get_label())


def _width(ax: Any) -> float:
    """In inches."""
    return float(ax.bbox.width / ax.figure.dpi)


def tidy_dates(ax: Any) -> None:
    """Matplotlib's usual labels for dates overprint in a narrow panel."""
    from matplotlib import dates

    if isinstance(ax.xaxis.get_major_locator(), dates.AutoDateLocator):
        most = max(int(_width(ax) * _LETTERS_PER_INCH / len("2020-Jan")), 5)
        zone = ax.xaxis.get_major_locator().tz
        locator = dates.AutoDateLocator(zone, minticks=2, maxticks=most)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))


def on_axis(values: Any) -> Any:
    """Durations as days, since Matplotlib would label them by their count of clock ticks."""
    return values / np.timedelta64(1, "D") if values.dtype.kind == "m" else values


def label_places(ax: Any, labels: list[str]) -> None:
    """Label the places 0, 1, ...: upright if they would run together, and only some of many."""
    width = _width(ax)
    places = range(0, len(labels), -(-len(labels) // max(int(width * _LINES_PER_INCH), 1)))
    shown = [labels[j] for j in places]
    crowded = (max(map(len, shown)) + 1) * len(shown) > width * _LETTERS_PER_INCH
    ax.set_xticks(places, shown, **({"rotation": 90} if crowded else {}))


def thinned(count: int) -> Array:
    """Evenly spaced places, since more points than these only hide each other."""
    return np.unique(np.linspace(0, count - 1, min(count, MOST_POINTS)).astype(int))


def scatter(ax: Any, x: Any, y: Array, colour: str = "0.45") -> None:
    shown = thinned(len(y))
    opacity = float(np.clip(12 / np.sqrt(len(shown)), 0.15, 0.7))
    ax.scatter(x[shown], y[shown], s=7, color=colour, alpha=opacity, lw=0, zorder=1)

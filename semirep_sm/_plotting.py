"""What every plot shares. Matplotlib is imported only when one is drawn."""

from typing import Any

import numpy as np

from ._errors import InputError
from ._numeric import Array

MOST_POINTS = 5000


def get_panels(ax: Any, count: int, columns: int = 3) -> list[Any]:
    """The user's axes, or ``count`` new ones in a figure of their own."""
    if ax is not None:
        panels = list(np.ravel(ax))
        if len(panels) < count or not all(hasattr(panel, "plot") for panel in panels):
            raise InputError(
                f"ax must be {count} Matplotlib axes, one for each panel of this plot."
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


def tidy_dates(ax: Any) -> None:
    """Matplotlib's usual labels for dates overprint in a narrow panel."""
    from matplotlib import dates

    if isinstance(locator := ax.xaxis.get_major_locator(), dates.AutoDateLocator):
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def thinned(count: int) -> Array:
    """Evenly spaced places, since more points than these only hide each other."""
    return np.unique(np.linspace(0, count - 1, min(count, MOST_POINTS)).astype(int))


def scatter(ax: Any, x: Any, y: Array, colour: str = "0.45") -> None:
    shown = thinned(len(y))
    opacity = float(np.clip(12 / np.sqrt(len(shown)), 0.15, 0.7))
    ax.scatter(x[shown], y[shown], s=7, color=colour, alpha=opacity, lw=0, zorder=1)

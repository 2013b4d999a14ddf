"""Tipping points: how large a ``delta`` it takes for a contrast's interval to reach the null."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from .._numeric import Array


def tipping_point(delta: Array, table: pd.DataFrame, null: float) -> float | None:
    """The crossing nearest to zero, by linear interpolation; None if the grid has none."""
    order, found = np.argsort(delta), []
    delta = delta[order].astype(float)
    for gap in table[["lower", "upper"]].to_numpy()[order].T - null:
        for j in np.flatnonzero(np.diff(np.sign(gap))):
            found.append(delta[j] + gap[j] / (gap[j] - gap[j + 1]) * (delta[j + 1] - delta[j]))
    return min(found, key=abs, default=None)


def describe(table: pd.DataFrame, level: Hashable, null: float) -> Iterator[str]:
    """A line for each contrast that tips within the grid."""
    levels = table.index.to_frame(index=False)
    others = [name for name in levels if name != level and levels[name].nunique() > 1]
    lines = levels.groupby(others, sort=False).indices if others else {(): levels.index}
    for key, members in list(lines.items())[:12]:
        point = tipping_point(levels[level].to_numpy()[members], table.iloc[members], null)
        where = ", ".join(
            f"{n} = {v}" for n, v in zip(others, key if isinstance(key, tuple) else [key])
        )
        if point is not None:
            start = f"Tipping point at {where}" if where else "Tipping point"
            yield f"{start}: a limit crosses {null:g} at delta = {point:.3g}."

"""Each subject's series of visits: who is still in the study, and which visits have no row."""

import numpy as np

from .._numeric import Array
from .._rows import Clusters, Rows
from .design import Design


def subjects(rows: Rows) -> Clusters:
    """The runs of rows that belong to one subject: a subgroup if there are any, else a cluster."""
    if rows.subgroups is None:
        return rows.clusters
    return Clusters.from_runs(rows.clusters.codes, rows.subgroups)


def still_in(series: Clusters, seen: Array) -> Array:
    """Whether the subject has a response at this visit or a later one."""
    rows = np.arange(len(seen))
    return rows <= series.expand(np.maximum.reduceat(np.where(seen, rows, -1), series.starts))


def why_unordered(design: Design) -> str | None:
    """What keeps the order of each subject's visits from being known, and the remedy."""
    rows = design.population
    if rows.time is None:
        return "The model has no time=. Fit it again with time=, the column that orders the visits."
    if not design.grouped:
        return "The model has no groups=, or its weights or clusters vary within them."
    name, timeline = design.table.roles["time"], design.table.timeline
    if timeline is not None and not timeline.ordered:
        return f"The labels of {name!r} have no order. Make it an ordered categorical."
    if np.any((np.diff(rows.time) == 0) & (np.diff(subjects(rows).codes) == 0)):
        return (
            f"{name!r} repeats within a cluster. If a cluster holds several subjects, name them "
            "in groups= and the clusters in cluster=."
        )
    return None


def schedule(rows: Rows) -> Array | None:
    """The times of the visits, if all subjects seem to be meant to have the same ones."""
    times = np.unique(rows.required("time"))
    return times if len(times) <= 1.5 * subjects(rows).largest else None


def count_absent(design: Design) -> int:
    """How many visits of a common schedule have no row."""
    rows = design.population
    if rows.time is None or not design.grouped or (times := schedule(rows)) is None:
        return 0
    series = subjects(rows)
    return series.n * len(times) - Clusters.from_runs(series.codes, rows.time).n

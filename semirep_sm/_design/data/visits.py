"""`complete_visits`: a row for each visit that was missed."""

from typing import Any

import numpy as np
import pandas as pd

from ... import _limits
from ..._errors import InputError, InputTypeError, checked_call, listing, warn
from ..._numeric import Array
from . import text
from .columns import as_frame, factorise, get_column
from .timeline import Timeline

#: A time that a smaller share of the clusters under observation attend is not on the schedule.
_LEAST_ATTENDANCE = 0.15
#: Agreement that is likelier than this by chance does not show a column to be constant.
_CHANCE = 1e-6
#: At the peak there are the result and a copy of it, each column's source rows, and a few arrays
#: of one number a row.
_COPIES, _WORKING_ARRAYS = 2, 4
_SCHEDULE = (
    "Give time= the column of planned visits, or make one with pd.cut. If these times are the "
    "schedule, say so by making the column an ordered categorical."
)


@checked_call
def complete_visits(data: Any, *, groups: Any, time: str) -> Any:
    """Add a row for each missed visit, so that its response counts as missing.

    Every cluster gets a row at each time that occurs in the data. A column that is constant
    within every cluster, or within every visit, is carried into the new rows. The others,
    the response among them, are missing there, and a warning names them.

    Parameters
    ----------
    data : DataFrame
        pandas, polars or Arrow, with at most one row for each cluster and time.
    groups : str or list of str
        The column that identifies the clusters, or several that do so together.
    time : str
        The column of planned visits: numbers, dates, categories or labels. Irregular times,
        such as the actual day of each visit, are refused.

    Returns
    -------
    DataFrame
        Of the same library, sorted by cluster and time; rows that lack either come last.
        Dtypes are kept, but NumPy's integers and booleans become nullable where they have gaps.
        An index that holds ``groups`` or ``time`` is kept, and any other is renumbered.

    Examples
    --------
    >>> full = srm.complete_visits(trial, groups="patient", time="visit")
    """
    keys = list(groups) if isinstance(groups, list | tuple | pd.Index) else [groups]
    if not keys or not all(isinstance(name, str) for name in [*keys, time]):
        raise InputTypeError("groups and time must be names of columns of the data.")
    if time in keys:
        raise InputError(f"{time!r} is both the time and among the groups. Take it out of groups=.")
    frame = as_frame(data)
    levels = [n for n in frame.index.names if n is not None and n not in frame.columns]
    levels = levels if {*keys, time} & set(levels) else []
    frame = frame.reset_index(levels) if levels else frame

    cluster = _clusters(frame, keys)
    timeline, times = Timeline.read(time, get_column(frame, time, "time= names"))
    placed = (cluster >= 0) & ~np.isnan(times)
    if not placed.any():
        raise InputError(f"No row has both {listing(keys)} and {time!r}.")
    rows = np.flatnonzero(placed)
    cluster = np.unique(cluster[rows], return_inverse=True)[1]
    schedule, visit = np.unique(times[rows], return_inverse=True)
    _refuse_repeats(frame, rows, cluster * len(schedule) + visit, [*keys, time])
    _check_schedule(timeline, schedule, cluster, visit)
    shape = int(cluster.max()) + 1, len(schedule)
    size = shape[0] * shape[1] * frame.shape[1]
    _limits.enforce(size, _limits.ARRAY_VALUES, "Clusters times visits times columns", _SCHEDULE)
    row_size = frame.memory_usage(index=False).sum() / len(frame) / 8
    _limits.require_memory(
        shape[0] * shape[1] * (_WORKING_ARRAYS + frame.shape[1] + _COPIES * row_size),
        f"A row for each of {shape[0]:,} clusters at {shape[1]:,} visits",
        "Keep only the columns that you need, or use a coarser schedule.",
    )

    own = np.full(shape, -1)
    own[cluster, visit] = rows
    sources, carried, unfilled = [], list[Any](), list[Any]()
    for name, values in frame.items():
        codes = _codes(values.iloc[rows])
        by_cluster = name in keys or (name != time and _is_constant(codes, cluster))
        if by_cluster:
            donor = _donors(codes, cluster, rows)[:, None]
        elif name == time or _is_constant(codes, visit):
            donor = _donors(codes, visit, rows)[None, :]
        else:
            donor = np.array(-1)
        source = np.where(own < 0, donor, own)
        sources.append(np.append(source, np.flatnonzero(~placed)))
        (carried if donor.ndim else unfilled).append(name)
    if (added := own.size - len(rows)) and unfilled:
        carried = [name for name in carried if name not in (*keys, time)]
        warn(
            f"{added} rows were added. They lack {listing(unfilled, 20)}, which the data do not "
            "show to be constant within a cluster or a visit. That is right for the response, "
            "but fill in any covariate, for a model drops the rows that lack one."
            + f" Carried over: {listing(carried, 20)}."
            * bool(carried)
        )
    full = _assemble(data, frame, sources)
    return full.set_index(levels) if levels else full


def _clusters(frame: pd.DataFrame, keys: list[str]) -> Array:
    """A number for each combination of the keys, in their order; −1 where one is missing."""
    cluster = np.zeros(len(frame), dtype=np.int64)
    known = np.ones(len(frame), dtype=bool)
    for name in keys:
        codes, labels = factorise(get_column(frame, name, "groups= names"))
        text.check_labels(name, labels)
        cluster = np.unique(cluster * (len(labels) + 1) + codes, return_inverse=True)[1]
        known &= codes >= 0
    return np.where(known, cluster, -1)


def _refuse_repeats(frame: pd.DataFrame, rows: Array, cells: Array, names: list[str]) -> None:
    repeated = rows[pd.Index(cells).duplicated()]
    if len(repeated):
        where = " and ".join(f"{n} is {listing(frame[n].iloc[repeated[:1]])}" for n in names)
        raise InputError(
            f"There are several rows where {where}. Keep one for each visit, or give groups= "
            "a list of all the columns that tell a series of visits apart."
        )


def on_schedule(timeline: Timeline, cluster: Array, visit: Array) -> Array:
    """Whether all clusters are meant to attend at each distinct time; False for irregular times.

    ``cluster`` and ``visit`` number each row's cluster and time from 0.
    """
    count, most = visit.max() + 1, np.bincount(cluster).max()
    if timeline.declared or (most <= count / 2 and count > 2):
        return np.full(count, timeline.declared)
    # Drop-out may leave a late visit with few clusters, but then few are seen after it either.
    followed = np.full(count, cluster.max() + 1)
    if timeline.ordered:
        last = np.zeros(cluster.max() + 1, dtype=int)
        np.maximum.at(last, cluster, visit)
        followed = np.cumsum(np.bincount(last, minlength=count)[::-1])[::-1]
    return np.bincount(visit) >= _LEAST_ATTENDANCE * followed


def _check_schedule(timeline: Timeline, times: Array, cluster: Array, visit: Array) -> None:
    """Refuse times that the clusters do not share: a row for each would invent missed visits."""
    scheduled = on_schedule(timeline, cluster, visit)
    if not scheduled.any():
        raise InputError(
            f"time={timeline.name!r} has {len(times)} distinct values, but no cluster has more "
            f"than {np.bincount(cluster).max()} of them, so they are not a common schedule. "
            f"{_SCHEDULE}"
        )
    if not scheduled.all():
        raise InputError(
            f"Few clusters have a row where {timeline.name} is "
            f"{', '.join(timeline.spell(times[~scheduled][:4]))}, so that looks like an "
            f"unscheduled visit, which the others have not missed. Drop or recode those rows. "
            f"{_SCHEDULE}"
        )


def can_be_carried(values: pd.Series, cluster: Array, visit: Array) -> bool:
    """Whether `complete_visits` would fill this column in."""
    codes = _codes(values)
    return _is_constant(codes, cluster) or _is_constant(codes, visit)


def _codes(values: pd.Series) -> Array:
    try:
        return factorise(values)[0]
    except InputTypeError:  # lists and the like, which are never carried
        return np.arange(len(values))


def _is_constant(codes: Array, unit: Array) -> bool:
    """Whether the data show a column to be constant within units, beyond merely allowing it.

    A unit with one value shows nothing. So either most units must repeat their value, or the
    repeats must be too many for chance, given how common each value is.
    """
    known = codes >= 0
    if not known.any():
        return False
    n_units, codes, unit = unit.max() + 1, codes[known], unit[known]
    value = np.zeros(n_units, dtype=int)
    value[unit] = codes
    if np.any(codes != value[unit]):
        return False
    repeats = np.maximum(np.bincount(unit, minlength=n_units) - 1, 0)
    if known.all() and np.count_nonzero(repeats) >= max(2, n_units / 2):
        return True
    if codes.min() == codes.max():  # with gaps it is a flag, such as 1 for "died"
        return bool(known.all())
    # The commonest value is left out: a response that is 0 at every baseline repeats it freely.
    shares = np.bincount(codes)[value] / len(codes)
    rarer = (repeats > 0) & (value != np.argmax(np.bincount(codes)))
    return bool(
        np.count_nonzero(repeats) > 1 and repeats[rarer] @ np.log(shares[rarer]) < np.log(_CHANCE)
    )


def _donors(codes: Array, unit: Array, rows: Array) -> Array:
    """For each unit, a row that has a value; −1 if none has."""
    donors = np.full(unit.max() + 1, -1)
    donors[unit[codes >= 0]] = rows[codes >= 0]
    return donors


def _assemble(data: Any, frame: pd.DataFrame, sources: list[Array]) -> Any:
    """Each column at its own rows, with −1 for a gap, in the library that the data came in."""
    library = type(data).__module__.partition(".")[0]
    if library == "polars":
        series = type(data.to_series())
        places = [series(source).replace(-1, None) for source in sources]
        return type(data)([column.gather(at) for column, at in zip(data.get_columns(), places)])
    if library == "pyarrow" and data.num_columns == frame.shape[1] and not frame.index.name:
        places = [np.ma.masked_less(source, 0) for source in sources]
        taken = [column.take(at) for column, at in zip(data.columns, places)]
        return type(data).from_arrays(taken, schema=data.schema)
    columns = {}
    for j, ((_, column), source) in enumerate(zip(frame.items(), sources)):
        values = column.array
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub" and source.min() < 0:
            values = pd.array(column.to_numpy())
        values = values.take(source, allow_fill=True)
        columns[j] = pd.Series(values, dtype=object if column.dtype == object else None)
    return pd.DataFrame(columns).set_axis(frame.columns, axis=1)

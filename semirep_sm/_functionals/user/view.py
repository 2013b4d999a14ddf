"""``p``: what a user's own functional sees of the fit."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._design.data.columns import Column
from ..._design.design import Design
from ..._errors import InputError, InputTypeError, listing
from ..._fitting.fit import Fit
from ..._likelihoods.distributions import Distribution
from ..._numeric import Array
from ..._rows import Rows
from ..domain import check_means


@dataclass(frozen=True, eq=False)
class Labels:
    """How the user knows the rows and columns; it travels to bootstrap workers."""

    index: pd.Index
    groups: pd.Index  #: the clusters' labels, named for their column
    response: list[str]
    times: list[Column]  #: the dates and durations, which the fit holds as days

    @classmethod
    def of(cls, design: Design) -> "Labels":
        times = [c for c in design.table.columns.values() if c.kind in ("date", "duration")]
        return cls(design.table.index, design.group_labels, design.response_only, times)


@dataclass(frozen=True, eq=False)
class State:
    """The inputs of a functional, each of which can be moved while the others stay."""

    fit: Fit
    rows: Rows
    labels: Labels
    order: Array  #: from sorted rows to the user's order
    eta: Array
    aux: Array
    params: Array
    smooth_moves: Mapping[int, Any] = field(default_factory=dict)
    #: What the functional has looked at, so that only those inputs are differentiated.
    seen: set[Any] = field(default_factory=set)

    @classmethod
    def at(cls, fit: Fit, rows: Rows, labels: Labels) -> "State":
        eta, order = fit.basis.matrix(rows).eta(fit.coef), np.argsort(rows.position, kind="stable")
        check_means(fit, eta)
        return cls(fit, rows, labels, order, eta, fit.aux, fit.params)

    @property
    def has_copies(self) -> bool:
        """Whether a bootstrap has drawn some row twice."""
        return bool(np.any(np.diff(self.rows.position[self.order]) == 0))

    @property
    def index(self) -> pd.Index:
        if self.has_copies:
            return pd.RangeIndex(len(self.rows))
        return self.labels.index[self.rows.position[self.order]]


class View:
    """The fitted model at each row of the population, in the order of the user's data.

    Attributes
    ----------
    eta, mean, var : ndarray
        The linear predictor, and the response's mean and variance with random effects
        integrated out.
    smooth : mapping
        Each curve at each row, by variable or by term.
    params, aux_params : Series
    scale : float
    exog : ndarray
        The parametric columns, in the order of ``params``.
    data : DataFrame
        The data, with ``at`` applied.
    groups : ndarray
        Each row's cluster, numbered from 0 in the order of the sorted labels.
    """

    def __init__(self, state: State) -> None:
        self._state = state

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in vars(View):
            raise AttributeError(name)
        offered = [key for key in vars(View) if not key.startswith("_")]
        raise InputTypeError(f"p has no {name!r}. It offers {listing(offered, 20)}.")

    def _shown(self, values: Array) -> Array:
        return values[self._state.order]

    @cached_property
    def _law(self) -> Distribution:
        state = self._state
        state.seen.update(("eta", "marginal"))
        return state.fit.likelihood.marginal(state.rows, state.eta, state.aux)

    @property
    def eta(self) -> Array:
        self._state.seen.add("eta")
        return self._shown(self._state.eta)

    @property
    def mean(self) -> Array:
        return self._shown(self._law.mean())

    @property
    def var(self) -> Array:
        return self._shown(self._law.var())

    def _tail(self, method: str, c: Any) -> Array:
        self._state.seen.add("law")
        c, tail = np.asarray(c, dtype=float), getattr(self._law, method)
        if c.shape == self._state.eta.shape:
            return self._shown(tail(c[np.argsort(self._state.order)]))
        return self._shown(np.stack([tail(one) for one in c.ravel()], -1) if c.ndim else tail(c))

    def cdf(self, c: Any) -> Array:
        """pr(Y ≤ c), for one c, one for each row, or a list that gives a column each."""
        return self._tail("cdf", c)

    def sf(self, c: Any) -> Array:
        """pr(Y > c), for one c, one for each row, or a list that gives a column each."""
        return self._tail("sf", c)

    @property
    def smooth(self) -> Mapping[str, Array]:
        return _Smooths(self._state)

    @property
    def params(self) -> pd.Series:
        self._state.seen.add("params")
        return pd.Series(self._state.params, self._state.fit.basis.layout.columns, copy=True)

    @property
    def aux_params(self) -> pd.Series:
        self._state.seen.add("aux")
        return pd.Series(self._state.fit.likelihood.report(self._state.aux), dtype=float)

    @property
    def scale(self) -> float:
        self._state.seen.add("marginal")
        return self._state.fit.likelihood.scale(self._state.aux)

    @property
    def exog(self) -> Array:
        return self._shown(self._state.rows.exog.T)

    @cached_property
    def data(self) -> pd.DataFrame:
        state = self._state
        state.seen.add("data")
        frame = state.rows.frame.take(self._shown(state.rows.position)).set_axis(state.index)
        for column in state.labels.times:
            frame[column.name] = column.display(frame[column.name].to_numpy())
        if state.has_copies:  # each copy of a cluster is a cluster of its own
            frame[state.labels.groups.name] = self.groups
        return frame

    @property
    def groups(self) -> Array:
        self._state.seen.add("groups")
        return self._shown(self._state.rows.groups.codes)


class _Smooths(Mapping[str, Array]):
    def __init__(self, state: State) -> None:
        self._state, self._layout = state, state.fit.basis.layout

    def __getitem__(self, name: str) -> Array:
        state, j = self._state, self._layout.find_smooth(name)
        state.seen.add(j)
        basis = state.fit.basis
        curve = basis.grids[j].interpolation(state.rows.z[j]) @ basis.curves(state.fit.coef)[j]
        return (curve + state.smooth_moves.get(j, 0.0))[state.order]

    def __iter__(self) -> Iterator[str]:
        return iter(self._layout.smooths)

    def __len__(self) -> int:
        return len(self._layout.smooths)


@dataclass(frozen=True, eq=False)
class Output:
    """What a functional returned, as ``(k, sorted rows)``; a cluster's value is on each row."""

    values: Array
    by_cluster: bool
    labels: pd.Index | None

    @classmethod
    def read(cls, returned: Any, state: State) -> "Output":
        clusters, labels = state.rows.groups, None
        if isinstance(returned, pd.DataFrame):
            labels = returned.columns
        grouped = False
        if isinstance(returned, pd.Series | pd.DataFrame):
            returned, grouped = _in_order(returned, state)
        try:
            values = np.asarray(returned, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"F must return numbers, not {type(returned).__name__}.") from None
        if values.ndim == 0:
            values = np.full(clusters.n_rows, values)
        if values.ndim > 2 or len(values) not in (clusters.n_rows, clusters.n):
            raise InputError(
                f"F returned shape {values.shape}. It must return one value, or one row of values, "
                f"for each of the {clusters.n_rows} rows or each of the {clusters.n} clusters."
            )
        if labels is None and values.ndim == 2:
            labels = pd.RangeIndex(values.shape[1])
        values = values.reshape(len(values), -1).T
        if grouped or values.shape[1] != clusters.n_rows:
            return cls(clusters.expand(values), True, labels)
        unsorted = np.empty_like(values, order="C")
        unsorted[:, state.order] = values
        return cls(unsorted, False, labels)


def _in_order(returned: Any, state: State) -> tuple[Any, bool]:
    """Put labelled values in the order of the rows or of the clusters, and say if the latter."""
    given, index, groups = returned.index, state.index, state.labels.groups
    by_cluster = len(given) == state.rows.groups.n
    if given.equals(index) or not given.is_unique:
        return returned, False
    if by_cluster and given.name == groups.name and not state.has_copies:
        return returned.iloc[np.argsort(groups.get_indexer(given))], True
    if by_cluster and given.dtype.kind in "iu" and len(given) < len(index):
        return returned.sort_index(), True
    # A default index may be a relabelling as well as a reordering, so only a moved one is trusted.
    if (
        len(given) == len(index)
        and not isinstance(given, pd.RangeIndex)
        and index.isin(given).all()
    ):
        return returned.reindex(index), False
    return returned, False

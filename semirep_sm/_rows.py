"""The arrays that every layer shares: rows of data, sorted by cluster."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ._errors import InputError, listing, suggest
from ._numeric import Array, Sparse, sparse_rows


class Clusters:
    """Consecutive runs of rows. Rows are always the last axis of an array."""

    def __init__(self, sizes: Array) -> None:
        self.sizes = sizes
        self.n = len(sizes)
        self.bounds = np.concatenate([[0], np.cumsum(sizes)])
        self.starts = self.bounds[:-1]
        self.n_rows = int(self.bounds[-1])
        self.largest = int(sizes.max(initial=0))
        self.balanced = self.n * self.largest == self.n_rows
        self._patterns: dict[int, tuple[Array, Array]] = {}

    @classmethod
    def from_runs(cls, *keys: Array) -> "Clusters":
        """The runs of rows over which every key stays the same."""
        change = keys[0][1:] != keys[0][:-1]
        for key in keys[1:]:
            change |= key[1:] != key[:-1]
        return cls(np.diff(np.flatnonzero(change) + 1, prepend=0, append=len(keys[0])))

    @cached_property
    def codes(self) -> Array:
        """The cluster of each row."""
        return self.expand(np.arange(self.n, dtype=np.int32))

    @cached_property
    def places(self) -> Array:
        """Each row's place in its cluster, from 0."""
        return np.arange(self.n_rows) - self.expand(self.starts)

    def take(self, chosen: Array) -> tuple["Clusters", Array]:
        """The chosen clusters, which may repeat, and the rows that they came from."""
        clusters = Clusters(self.sizes[chosen])
        return clusters, clusters.expand(self.starts[chosen]) + clusters.places

    def mean(self, values: Array) -> Array:
        return self.sum(values) / self.sizes

    def sum(self, values: Array) -> Array:
        if self.balanced and self.n:
            # Several times faster than reduceat on short runs.
            totals = values.reshape(-1, self.largest) @ np.ones(self.largest)
            return totals.reshape(*values.shape[:-1], self.n)
        return np.add.reduceat(values, self.starts, axis=-1, dtype=float)

    def inner(self, first: Array, second: Array) -> Array:
        """The sum of products in each cluster."""
        if self.balanced:  # with no temporary as long as the data
            return np.einsum("ij,ij->i", first.reshape(self.n, -1), second.reshape(self.n, -1))
        return self.sum(first * second)

    def expand(self, values: Array) -> Array:
        """Repeat each cluster's value over its rows."""
        return np.repeat(values, self.largest if self.balanced else self.sizes, axis=-1)

    def is_constant(self, values: Array) -> Array:
        """Whether each row holds the value of the first row in its cluster."""
        return values == self.expand(values[self.starts])

    def spread(self, loadings: Array) -> Sparse:
        """``(r, rows)`` loadings as a matrix with one row for each loading and cluster."""
        rank = len(loadings)
        if rank not in self._patterns:
            columns = np.tile(np.arange(self.n_rows, dtype=np.int32), rank)
            starts = (self.starts + self.n_rows * np.arange(rank)[:, None]).ravel()
            self._patterns[rank] = columns, np.append(starts, len(columns)).astype(np.int32)
        return sparse_rows(loadings.ravel(), *self._patterns[rank], self.n_rows)

    @cached_property
    def by_size(self) -> list[tuple[Array, Array]]:
        """For each size, the clusters that have it and their rows, ``(clusters, size)``."""
        batches = []
        for size in np.unique(self.sizes):
            members = np.flatnonzero(self.sizes == size)
            batches.append((members, self.starts[members, None] + np.arange(size)))
        return batches


class Pooling:
    """Sums over the clusters that share a label; with no labels, each cluster stands alone."""

    def __init__(self, n_clusters: int, labels: Array | None) -> None:
        self.n, self.matrix = n_clusters, None
        self.labels = self.codes = np.arange(n_clusters) if labels is None else labels
        if labels is not None:
            #: The distinct labels, and the place of each cluster's among them.
            self.labels, self.codes = np.unique(labels, return_inverse=True)
            self.n, starts = len(self.labels), np.arange(n_clusters + 1)
            self.matrix = sparse_rows(np.ones(n_clusters), self.codes, starts, self.n).T.tocsr()

    def sum(self, values: Array) -> Array:
        """From ``(k, clusters)`` or ``(clusters,)`` values to those of the units."""
        return values if self.matrix is None else (self.matrix @ values.T).T

    def sum_sparse(self, values: Sparse) -> Sparse:
        """From ``(clusters, k)`` to ``(units, k)``."""
        return values if self.matrix is None else self.matrix @ values


@dataclass(frozen=True, eq=False)
class Strata:
    """A survey's strata, with all their primary units: those that the model has no row of too."""

    of_unit: Array  #: the stratum of each primary unit, in increasing order
    sampled: Array  #: the share of each stratum's units that was drawn; zero if it is negligible
    adjust_lonely: bool  #: whether a stratum's only unit is measured from the overall mean


_PER_ROW = (
    "position",
    "y",
    "trials",
    "offset",
    "time",
    "subgroups",
    "exog",
    "re_exog",
    "scale_exog",
)


@dataclass(frozen=True, eq=False)
class Rows:
    """Validated data, sorted by group and then by subgroup and time.

    Three groupings are kept apart:

    - ``clusters``, the blocks of rows that the likelihood joins, are for the fit;
    - `groups` and `subjects`, as the user named them, are for what a summary means;
    - `independent`, the sampling units, are for the standard errors.
    """

    clusters: Clusters
    frame: pd.DataFrame  #: the user's columns, in the user's order
    position: Array  #: where each row stands in ``frame``
    exog: Array  #: ``(columns, rows)``
    y: Array  #: NaN where the response is missing
    z: tuple[Array, ...] = ()  #: the argument of each smooth; ``(2, rows)`` for a surface
    by: tuple[Array | None, ...] = ()  #: what multiplies each smooth
    # The rest are None where the model has no use for them.
    trials: Array | None = None
    offset: Array | None = None
    time: Array | None = None
    spell_times: Callable[[Array], list[str]] | None = None  #: as the user wrote them
    subgroups: Array | None = None
    re_exog: Array | None = None  #: ``(effects, rows)``
    scale_exog: Array | None = None  #: ``(columns of scale_formula, rows)``
    weights: Array | None = None  #: one for each cluster
    #: Each cluster's sampling unit, if the clusters are not themselves independent.
    sampling_units: Array | None = None
    #: Each cluster's group, if the design has split the groups into clusters of one row.
    group_codes: Array | None = None
    #: Layouts that a likelihood works out once and reuses at every iteration.
    cache: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return self.clusters.n_rows

    @cached_property
    def cluster_weights(self) -> Array:
        return np.ones(self.clusters.n) if self.weights is None else self.weights

    @cached_property
    def row_weights(self) -> Array:
        return self.clusters.expand(self.cluster_weights)

    def total(self, values: Array) -> Any:
        """The sum over rows, under the sampling weights."""
        return values.sum(-1) if self.weights is None else values @ self.row_weights

    @cached_property
    def independent(self) -> "Pooling":
        """The independent units: the sampling units that have a row here, or else the clusters."""
        return Pooling(self.clusters.n, self.sampling_units)

    @cached_property
    def groups(self) -> Clusters:
        """The rows of each of the user's ``groups``; single rows if there are none."""
        return self.clusters if self.group_codes is None else Clusters.from_runs(self.group_codes)

    @cached_property
    def subjects(self) -> Clusters:
        """The rows of each series of visits: a subgroup if there are any, else a group."""
        if self.subgroups is None:
            return self.groups
        return Clusters.from_runs(self.groups.codes, self.subgroups)

    def by_unit(self, values: Array) -> Array:
        """The totals of ``(k, rows)`` or ``(rows,)`` values in each independent unit."""
        return self.independent.sum(self.clusters.sum(values))

    def regrouped(self, clusters: Clusters) -> "Rows":
        """The same rows in other clusters, which have no weights or sampling units."""
        return replace(self, clusters=clusters, weights=None, sampling_units=None, group_codes=None)

    def required(self, name: str) -> Array:
        """One of the optional arrays, for a model that cannot be built without it."""
        values = getattr(self, name)
        assert values is not None, name
        return values

    def arguments(self) -> dict[int, Array]:
        """Each smooth's argument, in the rows where the smooth counts."""
        return {
            j: z if by is None else z[..., by != 0]
            for j, (z, by) in enumerate(zip(self.z, self.by))
        }

    def where(self, keep: Array) -> tuple["Rows", Array]:
        """The rows that a mask keeps, and the clusters that are left."""
        if keep.all():
            return self, np.arange(self.clusters.n)
        sizes = self.clusters.sum(keep).astype(int)
        left = np.flatnonzero(sizes)
        return self._take(np.flatnonzero(keep), Clusters(sizes[left]), left), left

    def resample(self, chosen: Array) -> tuple["Rows", Array]:
        """The chosen clusters, each copy a cluster of its own, and the rows they came from."""
        clusters, index = self.clusters.take(chosen)
        return self._take(index, clusters, chosen), index

    def repeat(self, counts: Array) -> "Rows":
        """Each row so many times, in the same cluster."""
        clusters = Clusters(self.clusters.sum(counts).astype(int))
        rows = self._take(np.repeat(np.arange(len(self)), counts), clusters, np.arange(clusters.n))
        return replace(rows, group_codes=None)

    def _take(self, index: Array, clusters: Clusters, chosen: Array) -> "Rows":
        def pick(values: Any) -> Any:
            return None if values is None else values.take(index, axis=-1)

        return replace(
            self,
            clusters=clusters,
            z=tuple(map(pick, self.z)),
            by=tuple(map(pick, self.by)),
            weights=None if self.weights is None else self.weights[chosen],
            sampling_units=None if self.sampling_units is None else self.sampling_units[chosen],
            group_codes=None if self.group_codes is None else self.group_codes[chosen],
            **{name: pick(getattr(self, name)) for name in _PER_ROW},
        )


@dataclass(frozen=True)
class CurveForm:
    """What the formula asks of one curve or surface."""

    term: int  #: its ``s()`` among the formula's; the curves of a factor's levels share one
    spline: bool = False  #: a penalised spline, whatever the fit's kernel
    k: int | None = None  #: the most knots of that spline
    cycle: tuple[float, float] | None = None  #: the two ends of a period, to which Z is reduced
    surface: str | None = None  #: "te", "ti" or "s", for a smooth of two variables
    margins: tuple["CurveForm", ...] = ()  #: the ``k`` and ``cycle`` of each of those

    @property
    def n_lines(self) -> int:
        """The term's coefficients when it is as straight as can be, not counting its level."""
        straight = sum(margin.cycle is None for margin in self.margins)
        return {None: 1, "s": 2, "te": 2**straight - 1, "ti": straight // 2}[self.surface]


@dataclass(frozen=True)
class Layout:
    """The names of a model's columns and smooths, and which of them hold a level."""

    columns: tuple[str, ...]
    smooths: tuple[str, ...]
    intercept: int | None  #: its place among the columns
    intercept_curve: int | None  #: the smooth that takes the intercept's place in the fit
    centred: tuple[bool, ...]  #: smooths whose level another term holds
    #: For a varying coefficient ``s(z, by=x)``, the plain ``s(z)`` beside it, if there is one.
    partners: dict[int, int]
    forms: tuple[CurveForm, ...] = ()
    absorbed: bool = False  #: whether a fixed effect for each cluster holds the levels
    #: The dummies that only adjust for something, such as the years of ``| id + year``.
    nuisance: frozenset[str] = frozenset()

    @property
    def of_interest(self) -> list[int]:
        """The places of the columns whose coefficients are worth a warning."""
        return [
            j
            for j, name in enumerate(self.columns)
            if j != self.intercept and name not in self.nuisance
        ]

    def find_smooth(self, name: Any) -> int:
        """The curve that a term, or a variable with only one curve, names."""
        found = self.matching_smooths(name)
        if len(found) > 1:
            names = listing(self.smooths[j] for j in found)
            raise InputError(f"There are several curves here. Name one of {names}.")
        return found[0]

    def matching_smooths(self, name: Any) -> list[int]:
        """The curve with this name, or else all the curves of this variable; for None, all."""
        if not self.smooths:
            raise InputError("The model has no smooth. Add s(z) to the formula.")
        if name is None:
            return list(range(len(self.smooths)))
        keys, given = (
            [smooth.replace(" ", "") for smooth in self.smooths],
            str(name).replace(" ", ""),
        )
        term = given if given.startswith(("s(", "te(", "ti(")) else f"s({given})"
        if term in keys:
            return [keys.index(term)]
        found = [j for j, key in enumerate(keys) if key.startswith((f"{term}:", f"{term}["))]
        if not found:
            raise InputError(f"The model has no smooth {name!r}. {self._hint(given, term)}")
        return found

    def _hint(self, given: str, term: str) -> str:
        surfaces = [s for s, form in zip(self.smooths, self.forms) if form.surface and given in s]
        return f"Name the surface, {surfaces[0]!r}." if surfaces else suggest(term, self.smooths)

    @property
    def n_linear(self) -> int:
        """The number of coefficients when every smooth is a straight line."""
        levels = sum(not centred for centred in self.centred) - (self.intercept_curve is not None)
        return len(self.columns) + sum(form.n_lines for form in self.forms) + levels

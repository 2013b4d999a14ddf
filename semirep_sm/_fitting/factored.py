"""The columns of a wide model under ``at``, held without writing out every row."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .._numeric import Array, Selection, Sparse
from .matrix import ModelMatrix


@dataclass(frozen=True, eq=False)
class FactoredColumns(NDArrayOperatorsMixin):
    """``(columns, rows)``: ``fixed`` in the columns ``places``, plus ``loadings @ sources``.

    Setting a factor makes its dummies multiples of a few sources: a row of ones, which comes
    first, and whatever the factor interacts with. A grid's points differ in their loadings alone.
    It can be read as an array, which is then written out.
    """

    fixed: Array
    places: Array
    loadings: Array
    sources: Array
    index: Array | None = None  #: the rows of ``fixed`` that are meant, if not all

    def __len__(self) -> int:
        return len(self.loadings)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.sources.shape[1]

    @property
    def T(self) -> Array:
        return np.asarray(self).T

    def fixed_part(self, which: Selection | int = slice(None)) -> Array:
        chosen = self.fixed[which]
        return chosen if self.index is None else chosen.take(self.index, axis=-1)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        whole = self.loadings @ self.sources
        whole[self.places] += self.fixed_part()
        return whole.astype(dtype or float, copy=False)

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        return getattr(ufunc, method)(*map(np.asarray, inputs), **options)

    def __getitem__(self, key: Any) -> Array:
        if not isinstance(key, int):
            return np.asarray(self)[key]
        column = self.combine(self.loadings[key], np.zeros(self.shape[1]))
        for place in np.flatnonzero(self.places == key % len(self)):
            column += self.fixed_part(int(place))
        return column

    def __iter__(self) -> Iterator[Array]:
        # Most dummies are zero at any one point, and can be the same array.
        zero, used = np.zeros(self.shape[1]), np.count_nonzero(self.loadings, axis=1)
        zero.flags.writeable, used[self.places] = False, 1
        return (self[j] if used[j] else zero for j in range(len(self)))

    def combine(self, weights: Array, onto: Array) -> Array:
        """Add a combination of the sources to an array, in place."""
        onto += weights[0]
        if len(weights) > 1:
            onto += np.dot(weights[1:], self.sources[1:])
        return onto

    def take(self, index: Array, axis: int) -> "FactoredColumns":
        """Some of the rows."""
        assert axis == -1
        rows = index if self.index is None else self.index[index]
        return replace(self, sources=self.sources.take(index, axis=-1), index=rows)


@dataclass(frozen=True, eq=False)
class FactoredModelMatrix(ModelMatrix):
    """For `FactoredColumns`, whose products cost no more than those of their sources."""

    exog: Any
    rest: ModelMatrix  #: of the fixed columns and the curves
    #: The last coefficients given to ``rest.within_clusters`` and its answer, which a grid shares.
    last: list[Any]

    def _of_rest(self, size: int) -> Array:
        """The places of the coefficients of ``rest``, among all ``size``."""
        return np.append(self.exog.places, np.arange(self.n_columns, size))

    def __matmul__(self, coef: Array) -> Array:
        rest = self.rest @ coef[self._of_rest(len(coef))]
        return self.exog.combine(coef[: self.n_columns] @ self.exog.loadings, rest)

    def collect(self, values: Array) -> Array:
        total = np.zeros(self.n_columns + self.curves.size)
        total[self._of_rest(len(total))] = self.rest.collect(values)
        total[: self.n_columns] += self.exog.loadings @ (self.exog.sources @ values)
        return total

    def within_clusters(self, chosen: Array, coefs: Array, which: Selection = slice(None)) -> Array:
        clusters, loadings = self.rows.clusters, self.exog.loadings
        used = np.flatnonzero(loadings.any(1))
        by_source = np.zeros((loadings.shape[1], clusters.n))
        by_source[:, chosen] = (coefs[:, used] @ loadings[used])[which].T
        moved = np.einsum("jr,jr->r", clusters.expand(by_source), self.exog.sources)
        if len(others := self._of_rest(coefs.shape[1])):
            given = chosen, coefs, which
            if not (self.last and all(a is b for a, b in zip(self.last, given))):
                self.last[:] = *given, self.rest.within_clusters(chosen, coefs[:, others], which)
            moved += self.last[-1]
        return moved

    @property
    def _columns(self) -> Array | Sparse:
        return np.asarray(self.exog)

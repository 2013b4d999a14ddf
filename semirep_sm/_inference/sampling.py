"""Sampling designs: how the clusters were drawn, and so how their influence values vary."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._errors import InputError
from .._fitting.scores import ClusterScores
from .._numeric import Array, Sparse
from .._rows import Pooling, Strata
from .covariance import Covariance, usable_variances


class SamplingDesign(ABC):
    """Gives the covariance of totals over the clusters, from their ``(k, clusters)`` values."""

    #: Whether that covariance has the factor ``n/(n − 1)`` for deviations from a mean.
    has_bessel = False

    @property
    @abstractmethod
    def n_clusters(self) -> int: ...

    @property
    @abstractmethod
    def df(self) -> float:
        """The degrees of freedom of that covariance."""

    @abstractmethod
    def describe(self) -> str: ...

    @abstractmethod
    def within(self, clusters: Array) -> "SamplingDesign":
        """The design for values that only these clusters have."""

    @abstractmethod
    def root(self, influence: Array) -> Array:
        """``R``, with a column for each independent unit and ``RRᵀ`` the covariance."""

    @abstractmethod
    def meat(self, scores: ClusterScores) -> Array:
        """The covariance of the total score, which is too large to go by way of `root`."""

    @abstractmethod
    def resample(self, rng: np.random.Generator) -> tuple[Array, Array | None]:
        """The clusters of one bootstrap replicate, in order, and any factors for their weights."""

    def variances(self, influence: Array) -> Array:
        root = self.root(influence)
        return np.einsum("ki,ki->k", root, root)

    def covariance(self, influence: Array) -> Array:
        root = self.root(influence)
        return root @ root.T

    def one_way_meats(self, scores: ClusterScores) -> tuple[Array, ...]:
        """For a design whose `meat` may fail to be positive; see `Covariance`."""
        return ()

    def most_df(self, influence: Array) -> Array:
        """For each estimate, the degrees of freedom of the units that have any influence on it."""
        return np.maximum(np.count_nonzero(bears(self.root(influence)), axis=1) - 1, 1)

    def strata_of(self, units: Pooling) -> Array:
        """The stratum of each of these independent units."""
        return np.zeros(units.n, dtype=int)


def bears(parts: Array) -> Array:
    """Which units' parts in an estimate are more than rounding error."""
    size = np.abs(parts)
    return size > 1e-6 * size.max(-1, keepdims=True)


def domain_df(occupied: Array, strata: Array) -> Array:
    """Units less strata, among the units that each row marks, as R's ``degf``; at least 1."""
    first = np.flatnonzero(np.diff(strata, prepend=-1))
    return np.maximum(occupied.sum(-1) - np.maximum.reduceat(occupied, first, axis=-1).sum(-1), 1)


@dataclass(frozen=True)
class IndependentClusters(SamplingDesign):
    """``n`` clusters drawn independently: the covariance is ``Σ IFᵢ IFᵢᵀ``."""

    n: int
    noun: str = "clusters"

    @property
    def n_clusters(self) -> int:
        return self.n

    @property
    def df(self) -> float:
        return self.n - 1

    def describe(self) -> str:
        return f"{self.n} {self.noun}"

    def within(self, clusters: Array) -> "IndependentClusters":
        return IndependentClusters(len(clusters), self.noun)

    def root(self, influence: Array) -> Array:
        return influence

    def meat(self, scores: ClusterScores) -> Array:
        return scores.meat

    def resample(self, rng: np.random.Generator) -> tuple[Array, None]:
        return np.sort(rng.integers(self.n, size=self.n)), None


class CoarserUnits(SamplingDesign):
    """Independent units that each hold several clusters, whose influence values are summed."""

    def __init__(self, name: str, units: Array) -> None:
        self.name, self.units, self.pooling = name, units, Pooling(len(units), units)

    @property
    def n_clusters(self) -> int:
        return len(self.units)

    @property
    def df(self) -> float:
        return self.pooling.n - 1

    def describe(self) -> str:
        return f"{self.pooling.n} clusters of {self.name}"

    def within(self, clusters: Array) -> "CoarserUnits":
        return CoarserUnits(self.name, self.units[clusters])

    def root(self, influence: Array) -> Array:
        return self.pooling.sum(influence)

    def meat(self, scores: ClusterScores) -> Array:
        return scores.combined(self.pooling.matrix).meat

    def resample(self, rng: np.random.Generator) -> tuple[Array, Array]:
        n = self.pooling.n
        return _replicate(np.bincount(rng.integers(n, size=n), minlength=n)[self.pooling.codes])


def _replicate(factors: Array) -> tuple[Array, Array]:
    return np.flatnonzero(factors > 1e-12), factors[factors > 1e-12]


class CrossedUnits(SamplingDesign):
    """Two-way clustering (Cameron, Gelbach and Miller): ``V = V_a + V_b − V_ab``.

    ``V_ab`` clusters by the cells of the two, which both of the others have counted.
    """

    def __init__(self, first: CoarserUnits, second: CoarserUnits) -> None:
        self.ways = first, second
        cells = first.pooling.codes.astype(np.int64) * second.pooling.n + second.pooling.codes
        self.cells = CoarserUnits("cells", cells)
        self.scarcer = min(self.ways, key=lambda way: way.df)

    @property
    def n_clusters(self) -> int:
        return self.scarcer.n_clusters

    @property
    def df(self) -> float:
        return self.scarcer.df

    def describe(self) -> str:
        return " by ".join(way.describe() for way in self.ways)

    def within(self, clusters: Array) -> "CrossedUnits":
        return CrossedUnits(*(way.within(clusters) for way in self.ways))

    def root(self, influence: Array) -> Array:
        """Of the scarcer units alone, since a difference of covariances has no root."""
        return self.scarcer.root(influence)

    def meat(self, scores: ClusterScores) -> Array:
        return self.ways[0].meat(scores) + self.ways[1].meat(scores) - self.cells.meat(scores)

    def one_way_meats(self, scores: ClusterScores) -> tuple[Array, ...]:
        return tuple(way.meat(scores) for way in self.ways)

    def variances(self, influence: Array) -> Array:
        ways = [way.variances(influence) for way in self.ways]
        return usable_variances(ways[0] + ways[1] - self.cells.variances(influence), ways)

    def covariance(self, influence: Array) -> Array:
        ways = tuple(way.covariance(influence) for way in self.ways)
        return Covariance(ways[0] + ways[1] - self.cells.covariance(influence), ways).positive()

    def resample(self, rng: np.random.Generator) -> tuple[Array, Array]:
        raise InputError("Crossed units cannot be resampled. Use inference='analytic'.")


class StratifiedUnits(SamplingDesign):
    """A survey: ``V = Σₕ (1 − fₕ) nₕ/(nₕ − 1) Σᵢ (zₕᵢ − z̄ₕ)(zₕᵢ − z̄ₕ)ᵀ``.

    ``zₕᵢ`` is the total influence of primary unit i, one of ``nₕ`` in stratum h, and is zero if
    the model has no row of it. ``fₕ`` is the share of the stratum's units that was sampled.
    """

    has_bessel = True

    def __init__(self, units: Array, strata: Strata) -> None:
        self.units, self.strata, self.sizes = units, strata, np.bincount(strata.of_unit)
        self.lonely = self.sizes == 1
        self.factors = (1 - strata.sampled) * self.sizes / np.maximum(self.sizes - 1, 1)
        self.factors[self.lonely] *= strata.adjust_lonely

    @property
    def n_clusters(self) -> int:
        return len(self.units)

    @cached_property
    def df(self) -> float:  # type: ignore[override]
        """Of the units that have a row: a domain gains nothing from the rest of the survey."""
        occupied = np.bincount(self.units, minlength=len(self.strata.of_unit)) > 0
        return int(domain_df(occupied, self.strata.of_unit))

    def most_df(self, influence: Array) -> Array:
        units = Pooling(len(self.units), self.units)
        return domain_df(bears(units.sum(influence)), self.strata_of(units))

    def strata_of(self, units: Pooling) -> Array:
        return self.strata.of_unit[units.labels]

    def describe(self) -> str:
        units = f"{len(self.strata.of_unit)} primary units"
        return units if len(self.sizes) == 1 else f"{units} in {len(self.sizes)} strata"

    def within(self, clusters: Array) -> "StratifiedUnits":
        return StratifiedUnits(self.units[clusters], self.strata)

    @cached_property
    def _totals(self) -> tuple[Sparse, Sparse]:
        """From clusters to the scaled totals of the units, and to the strata's means of them."""
        stratum, clusters = self.strata.of_unit[self.units], np.arange(len(self.units))
        scale = np.sqrt(self.factors)[stratum]
        # Influence values sum to zero, so a lonely unit's total is its distance from the mean.
        share = scale * (~self.lonely / self.sizes)[stratum]
        return (
            sparse.csr_matrix((scale, (self.units, clusters)), (self.sizes.sum(), len(clusters))),
            sparse.csr_matrix((share, (stratum, clusters)), (len(self.sizes), len(clusters))),
        )

    def root(self, influence: Array) -> Array:
        totals, means = (matrix @ influence.T for matrix in self._totals)
        return (totals - means[self.strata.of_unit]).T

    def meat(self, scores: ClusterScores) -> Array:
        totals, means = self._totals
        between = scores.combined(sparse.diags(np.sqrt(self.sizes)) @ means).cross_product()
        return scores.combined(totals).cross_product() - between

    def resample(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Rao and Wu's rescaled bootstrap: ``nₕ − 1`` draws of the units in each stratum."""
        stratum, sizes = self.strata.of_unit, self.sizes
        draws, first = np.repeat(np.arange(len(sizes)), sizes - 1), np.cumsum(sizes) - sizes
        counts = np.bincount(first[draws] + rng.integers(sizes[draws]), minlength=len(stratum))
        change = counts * (sizes / np.maximum(sizes - 1, 1))[stratum] - 1
        signs = rng.choice([-1.0, 1.0], self.lonely.sum())
        change[self.lonely[stratum]] = signs * self.strata.adjust_lonely
        return _replicate((1 + np.sqrt(1 - self.strata.sampled)[stratum] * change)[self.units])


def choose_design(
    own: IndependentClusters, units: dict[str, Array], strata: Strata | None
) -> SamplingDesign:
    """``units`` gives each cluster's sampling unit, of none, one or two kinds, by name."""
    if strata is not None:
        return StratifiedUnits(next(iter(units.values())), strata)
    ways = [CoarserUnits(name, codes) for name, codes in units.items()]
    return CrossedUnits(*ways) if len(ways) == 2 else ways[0] if ways else own

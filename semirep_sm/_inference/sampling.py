"""Sampling designs: how the clusters were drawn, and so how their influence values vary."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .._fitting.scores import ClusterScores
from .._numeric import Array


class SamplingDesign(ABC):
    """Gives the covariance of a total over the clusters."""

    @property
    @abstractmethod
    def df(self) -> float:
        """The degrees of freedom of that covariance."""

    @abstractmethod
    def within(self, clusters: Array) -> "SamplingDesign":
        """The design for values that only these clusters have."""

    @abstractmethod
    def root(self, influence: Array) -> Array:
        """From centred ``(k, clusters)`` values to ``R``, with ``RRᵀ`` their totals' covariance."""

    @abstractmethod
    def meat(self, scores: ClusterScores) -> Array:
        """The covariance of the total score, which is too large to go by way of `root`."""

    @abstractmethod
    def resample(self, rng: np.random.Generator) -> Array:
        """The clusters of one bootstrap replicate, in order."""


@dataclass(frozen=True)
class IndependentClusters(SamplingDesign):
    """``n`` clusters drawn independently: the covariance is ``Σ IFᵢ IFᵢᵀ``."""

    n: int

    @property
    def df(self) -> float:
        return self.n - 1

    def within(self, clusters: Array) -> "IndependentClusters":
        return IndependentClusters(len(clusters))

    def root(self, influence: Array) -> Array:
        return influence

    def meat(self, scores: ClusterScores) -> Array:
        return scores.meat

    def resample(self, rng: np.random.Generator) -> Array:
        return np.sort(rng.integers(self.n, size=self.n))

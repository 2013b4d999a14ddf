"""The sampling error of several estimates, in a form that the chain rule acts on linearly."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .. import _limits
from .._errors import InputError
from .._numeric import Array
from .degrees_of_freedom import EffectiveClusters


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Covariances are inner products of the rows of ``root``.

    For robust errors ``root`` is ``influence`` itself; for a bootstrap, the scaled replicates.
    """

    root: Array
    influence: Array | None
    most_df: float
    method: str
    draws: object = None  #: identifies a bootstrap's resamples
    #: Where a few clusters may matter much: what judges that, and each estimate's loadings.
    effective_clusters: EffectiveClusters | None = None
    loadings: Array | None = None

    def map(self, function: Callable[..., Array]) -> "Uncertainty":
        """After a linear function of the rows."""
        return self.combine(self, lambda rows, _: function(rows))

    def combine(self, other: "Uncertainty", function: Callable[..., Array]) -> "Uncertainty":
        """After a linear function of these rows and another's."""
        if (self.method, self.draws) != (other.method, other.draws):
            raise InputError(
                f"These summaries' errors ({self.method}; {other.method}) cannot be combined. "
                "Use cov_type='robust', or give both the same inference, n_boot and seed."
            )
        root = function(self.root, other.root)
        influence: Array | None = root
        if self.influence is not self.root:
            influence = (
                None if self.influence is None else function(self.influence, other.influence)
            )
        loadings = function(self.loadings, other.loadings) if self.effective_clusters else None
        return replace(self, root=root, influence=influence, loadings=loadings)

    @cached_property
    def se(self) -> Array:
        return np.sqrt(np.einsum("ki,ki->k", self.root, self.root))

    def cov(self) -> Array:
        _limits.enforce(
            len(self.root),
            _limits.COVARIANCE_ESTIMATES,
            "For a covariance the number of estimates",
            "Ask for fewer.",
        )
        return self.root @ self.root.T

    @cached_property
    def df(self) -> Array:
        """Satterthwaite's degrees of freedom: few if a few clusters carry the variance."""
        if self.influence is not self.root or np.isinf(self.most_df):
            return np.full(len(self.root), self.most_df)
        scaled = (row / se for row, se in zip(self.root, np.maximum(self.se, 1e-300)))
        fourth = np.array([np.sum(np.square(row * row)) for row in scaled])
        df = np.minimum(2 / np.maximum(fourth - 1 / self.root.shape[1], 1e-300), self.most_df)
        if self.effective_clusters is None or self.loadings is None:
            return df
        return np.minimum(df, self.effective_clusters.df(self.loadings, self.se**2))

"""The sampling error of several estimates, in a form that the chain rule acts on linearly."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .. import _limits
from .._errors import InputError
from .._numeric import Array
from .._rows import Pooling
from .coefficient_part import CoefficientPart
from .intervals import df_with_bias
from .sampling import SamplingDesign


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Each array has a row for each estimate.

    A robust covariance is the sampling design's, of the influence values. Any other is ``RRᵀ``
    for a ``root`` R, such as a bootstrap's scaled replicates. The allowance for smoothing bias
    adds to either.
    """

    sampling: SamplingDesign
    most_df: float
    method: str
    influence: Array | None = None
    root: Array | None = None
    draws: object = None  #: identifies a bootstrap's resamples
    #: The fit's coefficients, and each estimate's gradient; None for a bootstrap.
    coefficients: CoefficientPart | None = None
    gradient: Array | None = None
    #: Whether these are shares of observed responses, with intervals on the logit scale.
    binomial: bool = False
    #: The root of the allowance for smoothing bias; None if there is none.
    bias: Array | None = None

    def map(self, function: Callable[[Array], Array]) -> "Uncertainty":
        """After a linear function of the rows."""
        return self.combine(self, lambda rows, _: function(rows))

    def combine(
        self, other: "Uncertainty", function: Callable[[Array, Array], Array]
    ) -> "Uncertainty":
        """After a linear function of these rows and another's."""
        if (self.method, self.draws) != (other.method, other.draws):
            raise InputError(
                f"These summaries' errors ({self.method}; {other.method}) cannot be combined. "
                "Use cov_type='robust', or give both the same inference, n_boot and seed."
            )

        def both(mine: Array | None, theirs: Array | None) -> Array | None:
            return None if mine is None or theirs is None else function(mine, theirs)

        width = max(0 if each.bias is None else each.bias.shape[1] for each in (self, other))
        return replace(
            self,
            influence=both(self.influence, other.influence),
            root=both(self.root, other.root),
            gradient=both(self.gradient, other.gradient),
            binomial=False,
            bias=function(self._bias(width), other._bias(width)) if width else None,
        )

    def _bias(self, width: int = 0) -> Array:
        """`bias`, or else zeros in so many columns."""
        rows = self._influence if self.root is None else self.root
        return np.zeros((len(rows), width)) if self.bias is None else self.bias

    @property
    def _influence(self) -> Array:
        assert self.influence is not None
        return self.influence

    @cached_property
    def _variances(self) -> Array:
        if self.root is None:
            return self.sampling.variances(self._influence)
        return np.sum(self.root**2, axis=1)

    @cached_property
    def _hidden_root(self) -> Array:
        if self.coefficients is None or self.gradient is None:
            return np.zeros((len(self._variances), 0))
        return self.coefficients.hidden_root(self.gradient, self._variances)

    @cached_property
    def sampling_se(self) -> Array:
        return np.sqrt(self._variances + np.sum(self._hidden_root**2, axis=1))

    @cached_property
    def _squared_bias(self) -> Array:
        return np.sum(self._bias() ** 2, axis=1)

    @cached_property
    def se(self) -> Array:
        """With the allowance for smoothing bias."""
        return np.hypot(self.sampling_se, np.sqrt(self._squared_bias))

    def cov(self) -> Array:
        _limits.enforce(
            len(self.se),
            _limits.COVARIANCE_ESTIMATES,
            "For a covariance the number of estimates",
            "Ask for fewer.",
        )
        cov = (
            self.sampling.covariance(self._influence)
            if self.root is None
            else self.root @ self.root.T
        )
        added = np.hstack([self._hidden_root, self._bias()]) if self.root is None else self._bias()
        return cov + added @ added.T

    @cached_property
    def df(self) -> Array:
        return df_with_bias(
            self._sampling_df(), self.sampling_se**2, self._squared_bias, self.most_df
        )

    def _sampling_df(self) -> Array:
        """Those of a coefficient, if the estimate is one; otherwise at most `_satterthwaite`'s."""
        df = np.full(len(self.se), self.most_df)
        if np.isinf(self.most_df):
            return df
        df = df if self.root is not None else self._satterthwaite()
        if self.coefficients is None or self.gradient is None:
            return df
        return self.coefficients.df(
            self.gradient, self._variances, df, self.sampling, self.influence
        )

    def _satterthwaite(self) -> Array:
        """``2/(Σrᵢ⁴ − 1/n)``, where unit i has the share ``rᵢ²`` of the variance.

        The variance of an observed share moves with the share itself, and the logit scale allows
        for that. So that part of its noise, ``(Σrᵢ³)²``, is not counted again.
        """
        root, noise = self.sampling.root(self._influence), np.empty(len(self.se))
        scaled, shares = np.empty((2, root.shape[1]))
        for k, row in enumerate(root):
            row = np.multiply(row, 1 / max(np.sqrt(row @ row), 1e-300), out=scaled)
            np.square(row, out=shares)
            noise[k] = shares @ shares - 1 / len(row) - (self.binomial and (shares @ row) ** 2)
        df = np.minimum(2 / np.maximum(noise, 1e-300), self.most_df)
        return np.minimum(df, self.sampling.most_df(self._influence))

    def design_effect(self, weights: Array, groups: Array | None) -> Array:
        """Over the variance for as many groups drawn at random: ``Σw · Σ(IFᵢ²/wᵢ) / n``.

        ``weights`` and ``groups`` are those of each cluster; None makes each a group.
        """
        pooling = Pooling(len(weights), groups)
        weights = pooling.sum(weights) / pooling.sum(np.ones(len(weights)))
        return self.sampling_se**2 / (
            weights.mean() * (pooling.sum(self._influence) ** 2 @ (1 / weights))
        )

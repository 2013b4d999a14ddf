"""The distribution of a response given others, from a cluster's log-likelihood alone.

``p(yⱼ | y_G) = exp(L(G and j) − L(G))``, provided that the likelihood of a part of a cluster is
the margin of the whole's. A model that counts positions, as an AR(1) by row order does, fails that.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._errors import InputTypeError
from ..._numeric import Array
from ..._rows import Rows
from ..distributions import Distribution
from ..mixed.laws import Patchwork
from .columns import Columns
from .density import LogDensity
from .outcomes import Evidence, Outcomes

#: From ``(clusters, size)`` predictors, responses and columns to each cluster's log-likelihood.
Loglike = Callable[[Array, Array, Columns], Array]


def _log_density(loglike: Loglike, rows: Rows, eta: Array, own: Array, others: Array) -> LogDensity:
    """Of the rows ``own``, each given a row of ``others``, in which −1 is padding."""
    counts, alone = np.sum(others >= 0, axis=1), np.zeros(len(own))
    for count in np.unique(counts[counts > 0]):
        index = others[counts == count, :count]
        alone[counts == count] = loglike(eta[index], rows.y[index], Columns(rows, index))

    def log_density(y: Array, which: Array) -> Array:
        found = np.empty(y.shape)
        for count in np.unique(counts[which]):
            here = counts[which] == count
            chosen = which[here]
            index = np.sort(np.column_stack([own[chosen], others[chosen, :count]]), axis=1)
            index, open_ = (a.repeat(y.shape[1], 0) for a in (index, index == own[chosen, None]))
            responses = np.where(open_, y[here].reshape(-1, 1), rows.y[index])
            whole = loglike(eta[index], responses, Columns(rows, index))
            found[here] = whole.reshape(len(chosen), -1) - alone[chosen, None]
        return found

    return log_density


def _others(rows: Rows, given: Array, own: Array) -> Array:
    """For each of the rows ``own``, the given rows of its cluster."""
    clusters, places = rows.clusters, np.flatnonzero(given)
    counts = clusters.sum(given).astype(int)
    table, owners = np.full((clusters.n, counts.max()), -1), clusters.codes[places]
    table[owners, np.arange(len(places)) - (counts.cumsum() - counts)[owners]] = places
    return table[clusters.codes[own]]


@dataclass(frozen=True)
class Conditionals:
    outcomes: Outcomes

    @classmethod
    @np.errstate(all="ignore")
    def find(
        cls, loglike: Loglike, rows: Rows, eta: Array, marginal: Distribution
    ) -> "Conditionals | None":
        """None unless leaving out any one row gives the margin, at these arbitrary values."""
        chosen = np.argsort(-rows.clusters.sizes, kind="stable")[:60]
        own = rows.clusters.starts[chosen] + np.arange(len(chosen)) % rows.clusters.sizes[chosen]
        rest = np.ones(len(rows), dtype=bool)
        rest[own] = False
        try:
            density = _log_density(loglike, rows, eta, own, _others(rows, rest, own))
            evidence = Evidence(rows.y, {}, own, density, marginal.support)
            outcomes = evidence.outcomes(marginal.discrete)
        except (TypeError, ValueError, IndexError, AssertionError):  # it runs at one size only
            return None
        return None if outcomes is None else cls(outcomes)

    def law(
        self,
        loglike: Loglike,
        rows: Rows,
        eta: Array,
        given: Array,
        marginal: Callable[[Array], Distribution],
    ) -> Distribution:
        def conditional(keep: Array) -> Distribution:
            own = np.flatnonzero(keep)
            density = _log_density(loglike, rows, eta, own, _others(rows, given, own))
            return _Checked(self.outcomes.law(density, len(own), {}), self.outcomes)

        informed = rows.clusters.expand(rows.clusters.sum(given) > 0)
        return Patchwork.of(informed & ~given, conditional, marginal)


class _Checked(Distribution):
    def __init__(self, law: Distribution, outcomes: Outcomes) -> None:
        self._law, self.discrete, self.support = law, outcomes.discrete, outcomes.support(1, {})

    def _known(self, values: Array) -> Array:
        if np.isnan(values).any():
            raise InputTypeError(
                "The likelihood does not total 1 over the values of a missing response, given the "
                "others in its cluster. Check loglike for values that are not finite in the tails."
            )
        return values

    def mean(self) -> Array:
        return self._known(self._law.mean())

    def var(self) -> Array:
        return self._known(self._law.var())

    def sf(self, c: Any) -> Array:
        return np.clip(self._known(self._law.sf(c)), 0, 1)

"""The distribution of a response given others in its cluster."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..._numeric import Array
from ..distributions import Distribution


class NodeMixture(Distribution):
    """``Σₖ chanceₖ · partsₖ``: a mixture over quadrature nodes. Both are ``(nodes, rows)``."""

    def __init__(self, parts: Distribution, chance: Array) -> None:
        self._parts, self._chance = parts, chance
        self.support, self.discrete = parts.support, parts.discrete

    def _average(self, values: Array) -> Array:
        return np.einsum("qr,qr->r", self._chance, values)

    @cached_property
    def _mean(self) -> Array:
        return self._average(self._parts.mean())

    def mean(self) -> Array:
        return self._mean

    def var(self) -> Array:
        return self._average(self._parts.var() + (self._parts.mean() - self._mean) ** 2)

    def sf(self, c: Any) -> Array:
        return self._average(self._parts.sf(c))

    def atoms(self) -> Array | None:
        return self._parts.atoms()


class Patchwork(Distribution):
    """One distribution in the rows that ``mask`` marks, and another in the rest."""

    def __init__(self, mask: Array, marked: Distribution, rest: Distribution) -> None:
        self._pieces = (mask, marked), (~mask, rest)
        self.support, self.discrete = marked.support, marked.discrete

    @classmethod
    def of(cls, mask: Array, *makers: Callable[[Array], Distribution]) -> Distribution:
        """Each of the two makers is given its rows' mask, unless it has none."""
        laws = [make(keep) for make, keep in zip(makers, (mask, ~mask)) if keep.any()]
        return cls(mask, *laws) if len(laws) > 1 else laws[0]

    def _joined(self, value: Callable[[Array, Distribution], Array]) -> Array:
        joined = np.empty(len(self._pieces[0][0]))
        for mask, law in self._pieces:
            joined[mask] = value(mask, law)
        return joined

    def mean(self) -> Array:
        return self._joined(lambda _, law: law.mean())

    def var(self) -> Array:
        return self._joined(lambda _, law: law.var())

    def sf(self, c: Any) -> Array:
        return self._joined(lambda mask, law: law.sf(c[mask] if np.ndim(c) else c))

    def atoms(self) -> Array | None:
        first, second = (law.atoms() for _, law in self._pieces)
        return None if first is None or second is None else np.union1d(first, second)

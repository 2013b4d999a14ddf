"""The distribution of one response in each row: what the summaries average."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special, stats

from .._errors import InputError
from .._numeric import Array


class Distribution(ABC):
    """One distribution for each row."""

    #: The least and greatest value that a response can take.
    support: tuple[float, float] = (-np.inf, np.inf)
    #: Whether responses are whole numbers (or, for a binomial, whole numbers over the trials).
    discrete = False
    #: Whether rows differ in their linear predictor alone.
    homogeneous = False

    @abstractmethod
    def mean(self) -> Array: ...

    @abstractmethod
    def var(self) -> Array: ...

    @abstractmethod
    def sf(self, c: Any) -> Array:
        """pr(Y > c); ``c`` is one number, or one for each row."""

    def cdf(self, c: Any) -> Array:
        return 1 - self.sf(c)

    def atoms(self) -> Array | None:
        """Every possible value, when there are finitely many."""
        return None

    def below(self, y: Array) -> Array:
        """pr(Y < y)."""
        return self.cdf(y - 1e-6) if self.discrete else self.cdf(y)

    def ppf(self, u: Array) -> Array:
        raise NotImplementedError

    def sharpness(self, c: Any) -> float:
        """Roughly the reciprocal of the change in log or logit mean that moves pr(Y > c)."""
        return 1.0


class Normal(Distribution):
    def __init__(self, mean: Array, variance: Array | float) -> None:
        self._mean, self.sd = mean, np.sqrt(variance)
        self.homogeneous = np.ndim(variance) == 0

    def mean(self) -> Array:
        return self._mean

    def var(self) -> Array:
        return np.broadcast_to(self.sd**2, self._mean.shape)

    def sf(self, c: Any) -> Array:
        return special.ndtr((self._mean - c) / self.sd)

    def cdf(self, c: Any) -> Array:
        return special.ndtr((c - self._mean) / self.sd)

    def ppf(self, u: Array) -> Array:
        return self._mean + self.sd * special.ndtri(u)

    def sharpness(self, c: Any) -> float:
        return float(np.max(np.abs(c) / self.sd))


class Moments(Distribution):
    """A mean and a variance with no distribution behind them."""

    support = (0.0, np.inf)
    homogeneous = True

    def __init__(self, mean: Array, variance: Array) -> None:
        self._mean, self._variance = mean, variance

    def mean(self) -> Array:
        return self._mean

    def var(self) -> Array:
        return self._variance

    def sf(self, c: Any) -> Array:
        raise InputError(
            "This family gives a mean and a variance but no distribution, so it has no "
            "probabilities, quantiles or simulated responses. For a probability, fit a Binomial "
            "model to the event, as in 'I(y > 100) ~ ...', and use fn.mean()."
        )

    def ppf(self, u: Array) -> Array:
        return self.sf(u)


class Gamma(Moments):
    @property
    def _shape(self) -> Array:
        return self._mean**2 / self._variance

    def sf(self, c: Any) -> Array:
        return special.gammaincc(self._shape, np.maximum(c, 0) * self._mean / self._variance)

    def ppf(self, u: Array) -> Array:
        return special.gammaincinv(self._shape, u) * self._variance / self._mean

    def sharpness(self, c: Any) -> float:
        return float(np.sqrt(self._shape.max()))


class InverseGaussian(Moments):
    @property
    def _frozen(self) -> Any:
        shape = self._mean**3 / self._variance
        return stats.invgauss(self._mean / shape, scale=shape)

    def sf(self, c: Any) -> Array:
        return np.clip(self._frozen.sf(c), 0, 1)

    def ppf(self, u: Array) -> Array:
        return self._frozen.ppf(u)


class Count(Moments):
    """Poisson, or negative binomial when ``alpha`` is positive."""

    discrete = True

    def __init__(self, mean: Array, variance: Array, alpha: float = 0.0) -> None:
        super().__init__(mean, variance)
        self.alpha = alpha if alpha > 1e-8 else 0.0

    def sf(self, c: Any) -> Array:
        least = np.maximum(np.floor(c) + 1, 1)
        if self.alpha:
            odds = self.alpha * self._mean
            tail = special.betainc(least, 1 / self.alpha, odds / (1 + odds))
        else:
            tail = special.gammainc(least, self._mean)
        return np.where(np.less(c, 0), 1.0, tail)

    def ppf(self, u: Array) -> Array:
        if self.alpha:
            return stats.nbinom.ppf(u, 1 / self.alpha, 1 / (1 + self.alpha * self._mean))
        return stats.poisson.ppf(u, self._mean)

    def sharpness(self, c: Any) -> float:
        return float(1 / np.sqrt(1 / (max(np.max(c), 0) + 1) + self.alpha))


class Proportion(Moments):
    """Successes over trials; a 0/1 response when ``trials`` is None."""

    support = (0.0, 1.0)
    discrete = True

    def __init__(self, mean: Array, variance: Array, trials: Array | None) -> None:
        super().__init__(mean, variance)
        self._trials = trials
        self.homogeneous = trials is None

    @cached_property
    def trials(self) -> Any:
        if self._trials is not None and np.isnan(self._trials).any():
            raise InputError(
                "This summary needs the number of trials in every row, and it is unknown where "
                "the response is missing. Use fn.mean(), or drop those rows."
            )
        return 1.0 if self._trials is None else self._trials

    def var(self) -> Array:
        return self._variance / self.trials

    def sf(self, c: Any) -> Array:
        least = np.floor(c * self.trials + 1e-9) + 1
        k = np.clip(least, 1, self.trials)
        tail = self._mean
        if self._trials is not None:
            tail = special.betainc(k, self.trials - k + 1, self._mean)
        return np.where(least < 1, 1.0, np.where(least > self.trials, 0.0, tail))

    def atoms(self) -> Array:
        return np.unique(np.concatenate([np.arange(n + 1) / n for n in np.unique(self.trials)]))

    def ppf(self, u: Array) -> Array:
        if self._trials is None:
            return (u > 1 - self._mean).astype(float)
        return stats.binom.ppf(u, self.trials, self._mean) / self.trials

    def sharpness(self, c: Any) -> float:
        return 1.0 if self._trials is None else float(np.sqrt(self.trials.max()))


def normal_rule(steepness: float, reach: float = 6.3, most: int = 1000) -> tuple[Array, Array]:
    """Nodes and weights for E f(U), U standard normal, when f turns within ``1/steepness``.

    Even spacing beats Gauss–Hermite here, as it can follow a sharp f at little cost.
    """
    spacing = max(0.9 / np.hypot(1, steepness), reach / most)
    nodes = spacing * np.arange(-np.ceil(reach / spacing), np.ceil(reach / spacing) + 1)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


class Mixture(Distribution):
    """A conditional distribution averaged over normal noise in its linear predictor."""

    def __init__(
        self,
        given: Callable[[Array], Distribution],
        eta: Array,
        sd: Array | float,
        link_sharpness: float,
    ) -> None:
        self._given, self._eta, self._sd = given, eta, sd
        self._centre = given(eta)
        self._largest_sd = float(np.max(sd))
        self._link_sharpness = link_sharpness
        self.support, self.discrete = self._centre.support, self._centre.discrete
        self.homogeneous = self._centre.homogeneous and np.ndim(sd) == 0

    def _components(self, sharpness: float, power: int = 0) -> Iterator[tuple[float, Distribution]]:
        # Under a log link the integrand of the k-th moment peaks k·sd above zero.
        reach = 6.3 + (power * self._largest_sd if np.isinf(self.support[1]) else 0)
        steepness = self._largest_sd * self._link_sharpness * sharpness
        for node, weight in zip(*normal_rule(steepness, reach)):
            yield weight, self._given(self._eta + self._sd * node)

    @cached_property
    def _mean(self) -> Any:
        return sum(weight * part.mean() for weight, part in self._components(1, 1))

    def mean(self) -> Array:
        return self._mean

    def var(self) -> Any:
        return sum(
            weight * (part.var() + (part.mean() - self._mean) ** 2)
            for weight, part in self._components(1, 2)
        )

    def sf(self, c: Any) -> Any:
        parts = self._components(max(1.2 * self._centre.sharpness(c), 1))
        return sum(weight * part.sf(c) for weight, part in parts)

    def atoms(self) -> Array | None:
        return self._centre.atoms()

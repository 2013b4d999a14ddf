"""The distribution of one response in each row: what the summaries average."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special, stats

from .._errors import InputError
from .._numeric import Array

_BLOCK_VALUES = 30_000
#: A mixture's threshold counts as narrow if the noise is this many times as wide. For a wider one,
#: a rule of the second steepness is enough.
_NARROW, _STEEPEST = 2.0, 8.0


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

    def point_masses(self) -> Array:
        """The values with a probability of their own, such as a limit, if it is not `discrete`."""
        return np.zeros(0)

    def below(self, y: Array) -> Array:
        """pr(Y < y)."""
        return self.cdf(y - 1e-6) if self.discrete else self.cdf(y)

    def ppf(self, u: Array) -> Array:
        raise NotImplementedError

    def sharpness(self, c: Any) -> float:
        """Roughly the reciprocal of the change in log or logit mean that moves pr(Y > c)."""
        return 1.0

    def mean_where(self, c: Any, u: Array) -> Array | None:
        """The mean that would make pr(Y > c) equal to u; NaN if none would. None if unknown."""
        return None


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

    def mean_where(self, c: Any, u: Array) -> Array:
        # Nearer zero the mean would be negative, which a log link does not allow.
        return np.where(c > 4 * self.sd, c, np.nan) + self.sd * special.ndtri(u)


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

    def mean_where(self, c: Any, u: Array) -> Array:
        shape = self._shape.max()  # a mixed model's rows share it
        return np.where(np.greater(c, 0), c, np.nan) * shape / special.gammainccinv(shape, u)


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

    def mean_where(self, c: Any, u: Array) -> Array:
        least = np.where(np.less(c, 0), np.nan, np.floor(c) + 1)
        if self.alpha:
            return (1 / special.betaincinv(1 / self.alpha, least, 1 - u) - 1) / self.alpha
        return special.gammaincinv(least, u)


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

    def mean_where(self, c: Any, u: Array) -> Array | None:
        if self._trials is None:
            return None
        least = np.floor(c * self.trials + 1e-9) + 1
        least[(least < 1) | (least > self.trials)] = np.nan
        return special.betaincinv(least, self.trials - least + 1, u)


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
        link: Callable[[Array], Array],
        link_sharpness: float,
    ) -> None:
        self._given, self._eta, self._sd, self._link = given, eta, sd, link
        self._centre = given(eta)
        self._largest_sd = float(np.max(sd))
        self._link_sharpness, self._steepness = link_sharpness, self._largest_sd * link_sharpness
        self.support, self.discrete = self._centre.support, self._centre.discrete
        self.homogeneous = self._centre.homogeneous and np.ndim(sd) == 0

    def _sum(self, rule: tuple[Array, Array], value: Callable[[Array], Array]) -> Array:
        """``Σ weight · value(node)``, taking as many nodes at once as fit in cache."""
        (nodes, weights), count = rule, max(_BLOCK_VALUES // max(self._eta.size, 1), 1)
        nodes, total = nodes.reshape(-1, *[1] * self._eta.ndim), np.zeros(self._eta.size)
        for start in range(0, len(nodes), count):
            part = slice(start, start + count)
            total += weights[part] @ value(nodes[part]).reshape(len(nodes[part]), -1)
        return total.reshape(self._eta.shape)

    def _average(
        self, value: Callable[[Distribution], Array], steepness: float, power: int = 0
    ) -> Array:
        # Under a log link the integrand of the k-th moment peaks k·sd above zero.
        reach = 6.3 + (power * self._largest_sd if np.isinf(self.support[1]) else 0)
        rule = normal_rule(steepness, reach)
        return self._sum(rule, lambda node: value(self._given(self._eta + self._sd * node)))

    @cached_property
    def _mean(self) -> Array:
        return self._average(lambda part: part.mean(), self._steepness, 1)

    def mean(self) -> Array:
        return self._mean

    def var(self) -> Array:
        return self._average(
            lambda part: part.var() + (part.mean() - self._mean) ** 2, self._steepness, 2
        )

    def sharpness(self, c: Any) -> float:
        """That of the conditional distribution, on the predictor's scale."""
        return self._link_sharpness * self._centre.sharpness(c)

    def steepness(self, c: Any) -> float:
        """The same in units of the noise, with a margin."""
        return max(1.2 * self._largest_sd * self.sharpness(c), self._steepness)

    def threshold(self, c: Any, z: Array) -> Array | None:
        """T at normal scores z, where ``Y > c`` just when the predictor exceeds the random T."""
        with np.errstate(all="ignore"):
            mean = self._centre.mean_where(c, special.ndtr(z))
            return None if mean is None else self._link(mean)

    def sf(self, c: Any) -> Array:
        """``pr(η + sd·U > T)``, integrated over whichever of ``sd·U`` and T is the narrower.

        With large counts T is so narrow that no rule in U could follow it.
        """
        steepness, ends = self.steepness(c), None
        if steepness > _NARROW:
            ends = self.threshold(c, np.reshape([-1.0, 1.0], (2, *[1] * self._eta.ndim)))
        narrow = (
            np.zeros(1, dtype=bool)
            if ends is None
            else _NARROW * (ends[1] - ends[0]) / 2 < self._sd
        )
        if ends is None or (steepness < _STEEPEST and not narrow.all()):
            return self._average(lambda part: part.sf(c), steepness)
        with np.errstate(all="ignore"):
            tail = self._sum(
                normal_rule(1.0),
                lambda z: special.ndtr((self._eta - self.threshold(c, z)) / self._sd),
            )
        if narrow.all():
            return tail
        return np.where(narrow, tail, self._average(lambda part: part.sf(c), _STEEPEST))

    def atoms(self) -> Array | None:
        return self._centre.atoms()

"""The log density of a response given its random effects, and its derivatives in η."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import special

from ..._errors import InputError
from ..._numeric import Array
from ..._rows import Rows
from ..distributions import Distribution
from ..families import Family

#: Two exponentials of this can be multiplied without overflow.
_LARGEST = 350


class Conditional(ABC):
    """``extra`` holds the density's own parameter, if it has one, on a working scale."""

    links: tuple[str, ...] = ("log",)
    n_extra = 0

    def __init__(self, family: Family) -> None:
        if family.link_name not in self.links:
            example = "Logit" if family.name == "Binomial" else "Log"
            raise InputError(
                f"A normal random effect can push the {family.link_name} link outside the range "
                f"of the {family.name} family. Use sm.families.{family.name}("
                f"sm.families.links.{example}()), or srm.gee."
            )
        self.family = family

    def start(self, dispersion: float) -> list[float]:
        return []

    def report(self, extra: Array) -> dict[str, float]:
        return {}

    def scale(self, extra: Array) -> float:
        return 1.0

    @abstractmethod
    def constant(self, rows: Rows, extra: Array) -> Any:
        """The part of each row's log density that is free of η."""

    @abstractmethod
    def terms(self, rows: Rows, eta: Array, extra: Array) -> tuple[Array, Array, Array]:
        """The rest of the log density, its derivative, and minus its second derivative."""

    def shortcut(self, rows: Rows, eta: Array) -> "ShiftedLogit | None":
        """A quicker way to `terms` when each cluster's predictor is shifted as a whole."""
        return None

    def extra_terms(
        self, rows: Rows, eta: Array, extra: Array, score: Array
    ) -> tuple[Array, Array, Array]:
        """``∂ℓ/∂γ``, ``−∂²ℓ/∂γ²`` and ``−∂²ℓ/∂γ∂η`` for the one parameter γ; ``score`` is ∂ℓ/∂η."""
        raise NotImplementedError

    def distribution(self, eta: Array, extra: Array, trials: Array | None) -> Distribution:
        return self.family.distribution(eta, self.scale(extra), trials)

    def latent_variance(self, extra: Array) -> float | None:
        """Of the noise on the predictor's scale, if it is the same whatever the mean."""
        return None


class Binomial(Conditional):
    links = ("logit", "probit", "cloglog", "loglog", "cauchy")

    def latent_variance(self, extra: Array) -> float | None:
        extreme = np.pi**2 / 6
        variances = {"logit": 2 * extreme, "probit": 1.0, "cloglog": extreme, "loglog": extreme}
        return variances.get(self.family.link_name)

    def constant(self, rows: Rows, extra: Array) -> Any:
        if rows.trials is None:
            return 0.0
        n, k = rows.trials, rows.y * rows.trials
        return -np.log1p(n) - special.betaln(k + 1, n - k + 1)

    def terms(self, rows: Rows, eta: Array, extra: Array) -> tuple[Array, Array, Array]:
        terms = (self._logit if self.family.link_name == "logit" else self._any_link)(rows.y, eta)
        if rows.trials is not None:
            for term in terms:
                term *= rows.trials
        return terms

    def shortcut(self, rows: Rows, eta: Array) -> "ShiftedLogit | None":
        plain = self.family.link_name == "logit" and rows.trials is None
        return ShiftedLogit(rows, eta) if plain and np.abs(eta).max() < _LARGEST else None

    @staticmethod
    def _logit(y: Array, eta: Array) -> tuple[Array, Array, Array]:
        log = np.minimum(eta, 700)
        mean = np.exp(log)
        total = mean + 1
        mean /= total
        weight = mean / total
        np.multiply(y, eta, out=log)
        log -= np.log(total, out=total)
        return log, np.subtract(y, mean, out=mean), weight

    def _any_link(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        link = self.family.link
        mean = np.clip(link.inverse(eta), 1e-15, 1 - 1e-15)
        slope = link.inverse_deriv(eta)
        bend = (link.inverse_deriv(eta + 1e-5) - link.inverse_deriv(eta - 1e-5)) / 2e-5
        first = y / mean - (1 - y) / (1 - mean)
        second = y / mean**2 + (1 - y) / (1 - mean) ** 2
        log = y * np.log(mean) + (1 - y) * np.log1p(-mean)
        return log, first * slope, second * slope**2 - first * bend


class ShiftedLogit:
    """The commonest mixed model, with no exponential or logarithm for each row at each node.

    The odds are ``exp(η)·exp(shift)``, and a cluster's sum of logs is the log of a product.
    """

    def __init__(self, rows: Rows, eta: Array) -> None:
        self._y, self._clusters, self._odds, self._top = (
            rows.y,
            rows.clusters,
            np.exp(eta),
            eta.max(),
        )
        self._events, self._linear = rows.clusters.sum(rows.y), rows.clusters.inner(rows.y, eta)

    def __call__(self, shift: Array, with_log: bool) -> tuple[Array, Array, Array] | None:
        """`Conditional.terms`, with the log density summed in each cluster; None on overflow."""
        clusters, top = self._clusters, shift.max()
        if not top < _LARGEST:
            return None
        mean = clusters.expand(np.exp(shift))
        mean *= self._odds
        total, log = mean + 1, shift
        if with_log and clusters.largest * (max(self._top + top, 0) + 1) < 2 * _LARGEST:
            log = np.log(np.multiply.reduceat(total, clusters.starts, axis=-1))
        elif with_log:
            log = clusters.sum(np.log(total))
        mean /= total
        weight = np.divide(mean, total, out=total)
        log = self._linear + self._events * shift - log
        return log, np.subtract(self._y, mean, out=mean), weight


class Poisson(Conditional):
    def constant(self, rows: Rows, extra: Array) -> Any:
        return -special.gammaln(rows.y + 1)

    def terms(self, rows: Rows, eta: Array, extra: Array) -> tuple[Array, Array, Array]:
        mean = np.exp(np.minimum(eta, 100))
        return rows.y * eta - mean, rows.y - mean, mean


class NegativeBinomial(Conditional):
    """``extra`` is the square root of alpha, so that the Poisson limit is an interior point."""

    def __init__(self, family: Family) -> None:
        super().__init__(family)
        # statsmodels stores its default of 1 just as it stores a choice.
        self.n_extra = int(family.options["alpha"] == 1)

    def _alpha(self, extra: Array) -> float:
        return float(extra[0] ** 2 + 1e-10) if self.n_extra else self.family.options["alpha"]

    def start(self, dispersion: float) -> list[float]:
        return [0.5] * self.n_extra

    def report(self, extra: Array) -> dict[str, float]:
        return {"alpha": self._alpha(extra)} if self.n_extra else {}

    def constant(self, rows: Rows, extra: Array) -> Any:
        y, alpha = rows.y, self._alpha(extra)
        if y.max() < 1e5:
            # A difference of log gammas would lose every digit as alpha nears zero.
            steps = np.log1p(alpha * np.arange(y.max()))
            rising = np.append(0, np.cumsum(steps))[y.astype(int)]
        else:
            rising = special.gammaln(y + 1 / alpha) - special.gammaln(1 / alpha) + y * np.log(alpha)
        return rising - special.gammaln(y + 1)

    def terms(self, rows: Rows, eta: Array, extra: Array) -> tuple[Array, Array, Array]:
        y, alpha, mean = rows.y, self._alpha(extra), np.exp(np.minimum(eta, 100))
        excess = 1 + alpha * mean
        log = y * eta - (y + 1 / alpha) * np.log1p(alpha * mean)
        return log, (y - mean) / excess, mean * (1 + alpha * y) / excess**2

    def extra_terms(
        self, rows: Rows, eta: Array, extra: Array, score: Array
    ) -> tuple[Array, Array, Array]:
        """By way of ``r = 1/alpha``, in forms that keep their digits for large counts or r."""
        y, r, root, mean = rows.y, 1 / self._alpha(extra), extra[0], np.exp(np.minimum(eta, 100))
        gap, (after, before) = score / r, map(_digamma_less_log, (y + r, np.array([r])))
        first = np.log1p(np.maximum(gap, -1 + 1e-15)) - gap + (after[0] - before[0])
        second = gap**2 / (y + r) + (after[1] - before[1])
        slope, bend = -2 * root * r**2, (8 * root**2 * r - 2) * r**2
        cross = 2 * root * score * mean / (1 + mean / r)
        return first * slope, -second * slope**2 - first * bend, cross

    def distribution(self, eta: Array, extra: Array, trials: Array | None) -> Distribution:
        family = Family(self.family.name, alpha=self._alpha(extra))
        return family.distribution(eta, 1.0, trials)


def _digamma_less_log(x: Array) -> tuple[Array, Array]:
    """``ψ(x) − log x`` and its derivative; from their series where the difference would cancel."""
    large, t = x > 100, 1 / x
    return (
        np.where(large, -t / 2 - t**2 / 12 + t**4 / 120, special.digamma(x) - np.log(x)),
        np.where(large, t**2 / 2 + t**3 / 6 - t**5 / 30, special.polygamma(1, x) - t),
    )


class _Scaled(Conditional):
    """``extra`` is the log scale."""

    n_extra = 1

    def start(self, dispersion: float) -> list[float]:
        return [np.log(dispersion / 2)]

    def scale(self, extra: Array) -> float:
        return float(np.exp(extra[0]))

    def report(self, extra: Array) -> dict[str, float]:
        return {"scale": self.scale(extra)}


class Gamma(_Scaled):
    def constant(self, rows: Rows, extra: Array) -> Any:
        shape = 1 / self.scale(extra)
        return shape * np.log(shape * rows.y) - np.log(rows.y) - special.gammaln(shape)

    def terms(self, rows: Rows, eta: Array, extra: Array) -> tuple[Array, Array, Array]:
        shape = 1 / self.scale(extra)
        ratio = shape * rows.y * np.exp(np.minimum(-eta, 100))
        return -ratio - shape * eta, ratio - shape, ratio

    def extra_terms(
        self, rows: Rows, eta: Array, extra: Array, score: Array
    ) -> tuple[Array, Array, Array]:
        shape = 1 / self.scale(extra)
        value, slope = _digamma_less_log(np.array([shape]))
        first = score + shape * (value + eta - np.log(rows.y))
        return first, first + shape**2 * slope, score

    def latent_variance(self, extra: Array) -> float | None:
        return float(special.polygamma(1, 1 / self.scale(extra)))


class Gaussian(_Scaled):
    """With a log link; the identity link has a closed form."""

    def constant(self, rows: Rows, extra: Array) -> Any:
        return -np.log(2 * np.pi * self.scale(extra)) / 2

    def terms(self, rows: Rows, eta: Array, extra: Array) -> tuple[Array, Array, Array]:
        mean, scale = np.exp(np.minimum(eta, 100)), self.scale(extra)
        resid = rows.y - mean
        return -(resid**2) / (2 * scale), resid * mean / scale, mean * (mean - resid) / scale

    def extra_terms(
        self, rows: Rows, eta: Array, extra: Array, score: Array
    ) -> tuple[Array, Array, Array]:
        half = (rows.y - np.exp(np.minimum(eta, 100))) ** 2 / (2 * self.scale(extra))
        return half - 0.5, half, score


def read_conditional(family: Family) -> Conditional:
    kinds = {kind.__name__: kind for kind in (Gaussian, Binomial, Poisson, NegativeBinomial, Gamma)}
    if family.name not in kinds:
        raise InputError(
            f"srm.glmm has no {family.name} family; it has {', '.join(kinds)}. Use srm.gee."
        )
    return kinds[family.name](family)

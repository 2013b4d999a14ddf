"""statsmodels families and links, read as specifications and never changed."""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from statsmodels.genmod import families
from statsmodels.genmod.families import varfuncs

from .._errors import InputError, InputTypeError, listing, suggest
from .._numeric import Array
from .._rows import Rows
from . import distributions as dist
from . import family_options

#: A distribution's mean must be within this factor of 1, so that its cube is still a number. A
#: smaller one is as good as zero, and is raised; a larger one is refused.
_FARTHEST = 1e90


@dataclass(frozen=True)
class _Traits:
    """What statsmodels does not say about a family."""

    distribution: Callable[["Family", Array, float, Any], dist.Distribution]
    allowed: Callable[[Array], Array]
    needs: str = "numbers"
    mean_range: tuple[float, float] = (0.0, np.inf)
    fixed_scale: bool = False


def _continuous(kind: type[dist.Moments]) -> Callable[..., dist.Distribution]:
    def law(family: "Family", mean: Array, scale: float, _: Any) -> dist.Distribution:
        mean = np.where(mean < 0, mean, np.maximum(mean, 1 / _FARTHEST))
        return kind(mean, scale * family.variance(mean))

    return law


def _count(family: "Family", mean: Array, scale: float, _: Any) -> dist.Distribution:
    return dist.Count(mean, scale * family.variance(mean), family.options.get("alpha", 0.0))


def _proportion(_: "Family", mean: Array, scale: float, trials: Array | None) -> dist.Distribution:
    return dist.Proportion(mean, scale * mean * (1 - mean), trials)


_COUNTS = _Traits(_count, lambda y: y >= 0, "counts of zero or more", fixed_scale=True)
_TRAITS = {
    "Gaussian": _Traits(
        lambda _, mean, scale, __: dist.Normal(mean, scale),
        np.isfinite,
        mean_range=(-np.inf, np.inf),
    ),
    "Binomial": _Traits(
        _proportion,
        lambda y: (y >= 0) & (y <= 1),
        "0 or 1; give counts as cbind(successes, failures)",
        (0.0, 1.0),
        fixed_scale=True,
    ),
    "Poisson": _COUNTS,
    "NegativeBinomial": _COUNTS,
    "Gamma": _Traits(_continuous(dist.Gamma), lambda y: y > 0, "positive numbers"),
    "InverseGaussian": _Traits(
        _continuous(dist.InverseGaussian), lambda y: y > 0, "positive numbers"
    ),
    "Tweedie": _Traits(_continuous(dist.Moments), lambda y: y >= 0, "numbers of zero or more"),
}
#: Each option of a family, and what its variance function calls it.
_OPTIONS = {"alpha": "alpha", "var_power": "power"}


class Family:
    """A private copy of a statsmodels family: its link, variance function and support."""

    def __init__(self, name: str, link: Any = None, variance: Any = None, **options: float) -> None:
        """``variance`` replaces the family's variance function."""
        self.name, self.options = name, options
        self._traits = _TRAITS[name]
        # Built anew, since the user's object may carry trials or a stale variance function.
        self._model = getattr(families, name)(copy.deepcopy(link), check_link=False, **options)
        self.link = self._model.link
        self.fixed_scale = self._traits.fixed_scale
        self.mean_range = self._traits.mean_range
        self.link_name = family_options.link_name(self.link)
        #: The user's variance function, if it is not the family's. Only a GEE can use one.
        self.own_variance = None
        high = self.mean_range[1]
        if variance is not None and not family_options.agree(variance, self.variance, high):
            self.own_variance = self._model.variance = copy.deepcopy(variance)

    @classmethod
    def read(cls, family: Any) -> "Family":
        """From a statsmodels family, its class or its name; Gaussian for None."""
        if family is None:
            family = "Gaussian"
        if isinstance(family, type) and issubclass(family, families.Family):
            family = family.__name__
        if isinstance(family, str):
            names = {name.lower(): name for name in _TRAITS}
            name = names.get(family.lower().replace(".", "").replace("_", ""))
            if name is None:
                raise InputError(f"family={family!r} is not known. {suggest(family, _TRAITS)}")
            family = getattr(families, name)(**{"alpha": 1.0} if name == "NegativeBinomial" else {})
        name = type(family).__name__
        if name not in _TRAITS or type(family) is not getattr(families, name):
            raise InputTypeError(
                f"family must be one of statsmodels' {listing(_TRAITS)}, not {family!r}. "
                "For any other model write an srm.Likelihood."
            )
        options = {key: float(getattr(family, key)) for key in _OPTIONS if hasattr(family, key)}
        variance = family.variance
        if not callable(variance) or isinstance(variance, type):
            raise InputTypeError(
                "The family's variance must be a function of the mean, such as "
                f"sm.families.varfuncs.Power(2), not {variance!r}."
            )
        for key, value in options.items():
            # The option stands in two places, and the user may have set either afterwards.
            if isinstance(
                variance, varfuncs.NegativeBinomial if key == "alpha" else varfuncs.Power
            ):
                options[key] = value if value != 1 else float(getattr(variance, _OPTIONS[key]))
                variance = None
        if not options.get("alpha", 1) > 0:
            raise InputError(f"NegativeBinomial needs a positive alpha, not {options['alpha']}.")
        return cls(name, family.link, variance, **options)

    def to_record(self) -> dict[str, Any]:
        """The family in plain values, for a saved fit."""
        link = family_options.to_record(self.link, "link")
        record = {"name": self.name, "link": link, "options": self.options}
        if self.own_variance is not None:
            record["variance"] = family_options.to_record(self.own_variance, "variance")
        return record

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Family":
        link, variance = (
            family_options.from_record(record[what], what) if what in record else None
            for what in ("link", "variance")
        )
        return cls(record["name"], link, variance, **record["options"])

    def __reduce__(self) -> tuple[Any, ...]:
        options: dict[str, Any] = self.options
        return functools.partial(Family, **options), (self.name, self.link, self.own_variance)

    def __str__(self) -> str:
        options = "".join(f", {key}={value:g}" for key, value in self.options.items())
        own = ", own variance" * (self.own_variance is not None)
        return f"{self.name} ({self.link_name}{options}{own})"

    @property
    def is_linear(self) -> bool:
        return (self.name, self.link_name, self.own_variance) == ("Gaussian", "identity", None)

    def refuse_own_variance(self, model: str) -> None:
        """For a model that rests on the family's distribution; ``model`` names it."""
        if self.own_variance is not None:
            raise InputError(
                f"This {self.name} family carries a variance function of its own, which {model} "
                "cannot use. Leave family.variance alone, or fit a marginal model with srm.gee."
            )

    def check_response(self, y: Array, name: str, whole: bool = False) -> None:
        """Refuse observed responses outside the support; ``whole`` also refuses fractions."""
        bad = ~self._traits.allowed(y)
        if whole and self.fixed_scale:
            bad |= y != np.round(y)
        if bad.any():
            raise InputError(
                f"The response {name!r} holds {listing(np.unique(y[bad]), 3)}, but the "
                f"{self.name} family needs {'whole ' * whole * self.fixed_scale}"
                f"{self._traits.needs}. Mend those values or choose another family."
            )

    def mean(self, eta: Array) -> Array:
        if self.link_name == "logit":
            return 1 / (1 + np.exp(np.minimum(-eta, 700)))
        return self.link.inverse(eta)

    def allows(self, eta: Array) -> Array:
        """Whether each predictor gives a mean within the family's range."""
        if self.is_linear:
            return np.ones(1, dtype=bool)
        with np.errstate(all="ignore"):
            mean = self.mean(eta)
        return (mean >= self.mean_range[0]) & (mean <= self.mean_range[1])

    def mean_and_slope(self, eta: Array) -> tuple[Array, Array]:
        """The mean, kept off the ends of its range or NaN beyond them, and its derivative."""
        mean = self.mean(eta)
        low, high = self.mean_range
        if low == 0:
            outside = (mean < low) | (mean > high)
            mean = np.clip(mean, 1e-14 if self.fixed_scale else 1e-100, high - 1e-14)
            mean[outside] = np.nan
        if self.link_name == "logit":
            return mean, mean * (1 - mean)
        if self.link_name == "log":
            return mean, mean
        return mean, self.link.inverse_deriv(eta)

    def variance(self, mean: Array) -> Array:
        return self._model.variance(mean)

    def standardise(self, rows: Rows, eta: Array) -> tuple[Array, Array]:
        """Pearson residuals, and the slope of the mean in the same units."""
        mean, slope = self.mean_and_slope(eta)
        variance = self.variance(mean)
        sd = np.sqrt(variance if rows.trials is None else variance / rows.trials)
        return (rows.y - mean) / sd, slope / sd

    def start_eta(self, rows: Rows) -> Array:
        """The link of the responses, pulled towards their mean so that it is finite."""
        middle = rows.total(rows.y) / rows.total(np.ones(len(rows)))
        eta = self.link((rows.y + middle) / 2)
        return np.where(np.isfinite(eta), eta, self.link(np.array([middle])))

    def deviance_residuals(self, rows: Rows, mean: Array) -> Array:
        trials = 1.0 if rows.trials is None else rows.trials
        if self.own_variance is not None:
            deviance = family_options.quasi_deviance(rows.y, mean, self.variance)
            return np.sign(rows.y - mean) * np.sqrt(trials * deviance)
        if self.name == "Binomial":
            halves = special.rel_entr(rows.y, mean) + special.rel_entr(1 - rows.y, 1 - mean)
            return np.sign(rows.y - mean) * np.sqrt(2 * trials * np.maximum(halves, 0))
        # At a far covariate a mean can underflow to the end of its range.
        return self._model.resid_dev(rows.y, np.maximum(mean, self.mean_range[0] + 1e-100))

    def distribution(self, eta: Array, scale: float, trials: Array | None) -> dist.Distribution:
        if self.link_name == "log" and np.any(eta > np.log(_FARTHEST)):
            raise InputError(
                f"The {self} model gives means above {_FARTHEST:g}. Stay nearer the data, and "
                "replace any code for missing with NaN; or simplify a fit that did not converge."
            )
        mean = self.mean(eta)
        if self.own_variance is None:
            return self._traits.distribution(self, mean, scale, trials)
        law = dist.Moments(mean, scale * self.variance(mean) / (1 if trials is None else trials))
        law.support = self.mean_range
        return law

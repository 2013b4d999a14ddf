"""Distribution functions by SciPy's special functions, where JAX's are many times slower.

JAX gives each distribution's arguments once, and any number of thresholds then need no more of it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
from scipy import special

from .._numeric import Array
from . import _laws


class _Form(NamedTuple):
    kinds: tuple[type, ...]
    arguments: Callable[[Any], tuple[Any, ...]]
    cdf: Callable[..., Array]  #: of a threshold and those arguments


def _of_counts(cdf: Callable[..., Array]) -> Callable[..., Array]:
    return lambda c, *rest: np.where(c < 0, 0.0, cdf(np.clip(np.floor(c), 0, 1e15), *rest))


_FORMS = {
    "normal": _Form(
        (dist.Normal,),
        lambda law: (law.loc, law.scale),
        lambda c, loc, scale: special.ndtr((c - loc) / np.where(scale > 0, scale, np.nan)),
    ),
    "t": _Form(
        (dist.StudentT,),
        lambda law: (law.df, law.loc, law.scale),
        lambda c, df, loc, scale: special.stdtr(df, (c - loc) / np.where(scale > 0, scale, np.nan)),
    ),
    "beta": _Form(
        (dist.Beta, dist.BetaProportion),
        lambda law: (law.concentration1, law.concentration0),
        lambda c, a, b: special.betainc(a, b, np.clip(c, 0, 1)),
    ),
    "gamma": _Form(
        (dist.Gamma,),
        lambda law: (law.concentration, law.rate),
        lambda c, shape, rate: special.gammainc(shape, rate * np.maximum(c, 0)),
    ),
    "poisson": _Form((dist.Poisson,), lambda law: (law.rate,), _of_counts(special.pdtr)),
    "negative binomial": _Form(
        (
            dist.GammaPoisson,
            dist.NegativeBinomial2,
            dist.NegativeBinomialLogits,
            dist.NegativeBinomialProbs,
        ),
        lambda law: (law.concentration, law.rate),
        _of_counts(lambda c, shape, rate: special.betainc(shape, c + 1, 1 / (1 + 1 / rate))),
    ),
}


def arguments(law: Any) -> dict[str, tuple[Any, ...]]:
    """Under the name of its form, the chance of an extra zero and the rest; or else nothing.

    For a censored distribution they are those between its limits. A user's subclass has no form.
    """
    gate = 0.0
    if type(law).__module__.startswith("numpyro.") and isinstance(
        law, _laws.CENSORED + _laws.INFLATED
    ):
        gate, law = getattr(law, "gate", gate), _laws.unwrapped(law.base_dist)
    return {
        name: (gate, *form.arguments(law))
        for name, form in _FORMS.items()
        if type(law) in form.kinds
    }


def cdf(found: dict[str, tuple[Array, ...]], c: Array) -> Array:
    """From what `arguments` found."""
    ((name, (gate, *rest)),) = found.items()
    return gate * (c >= 0) + (1 - gate) * _FORMS[name].cdf(c, *rest)

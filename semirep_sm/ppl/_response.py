"""Moments and probabilities of a NumPyro distribution, inside JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from .._errors import InputTypeError

#: A sum of probabilities that is still growing after this many terms is given up.
MOST_TERMS = 100_000
_CATEGORICAL = (dist.CategoricalProbs, dist.CategoricalLogits)
_WRAPPERS = (dist.Independent, dist.ExpandedDistribution, dist.MaskedDistribution)


def unwrapped(law: Any) -> Any:
    """Without what plates, masks and ``to_event`` put around it."""
    while isinstance(law, _WRAPPERS):
        law = law.base_dist
    return law


def of_each_row(law: Any) -> Any:
    """The distribution of each response, where a joint one has known margins."""
    law = unwrapped(law)
    if isinstance(law, dist.MultivariateNormal | dist.LowRankMultivariateNormal):
        return dist.Normal(law.mean, jnp.sqrt(law.variance))
    if isinstance(law, dist.MultivariateStudentT):
        return dist.StudentT(law.df[..., None], law.loc, jnp.linalg.norm(law.scale_tril, axis=-1))
    return law


def log_density(law: Any, value: Any) -> Any:
    if isinstance(unwrapped(law), _CATEGORICAL):
        # Responses are held as floats, which cannot index the categories.
        whole = jnp.asarray(value).astype(int)
        return law.log_prob(whole) + jnp.log(jnp.all(whole == value))
    return law.log_prob(value)


def bounds(law: Any) -> tuple[Any, Any]:
    if isinstance(law.support, type(dist.constraints.boolean)):
        return 0.0, 1.0
    support = law.support
    return getattr(support, "lower_bound", -jnp.inf), getattr(support, "upper_bound", jnp.inf)


def moments(law: Any) -> list[Any]:
    """The mean and the variance; NaN for one that the distribution does not give."""
    if isinstance(law, _CATEGORICAL):
        values = jnp.arange(law.probs.shape[-1])
        mean = law.probs @ values
        return [mean, law.probs @ values**2 - mean**2]
    found = []
    for name in ("mean", "variance"):
        try:
            found.append(getattr(law, name))
        except NotImplementedError:
            found.append(jnp.nan)
    return found


def cdf(law: Any, c: Any) -> Any:
    """pr(Y ≤ c) for the distribution of a single response."""
    low, high = bounds(law)
    discrete = law.support.is_discrete
    c = jnp.floor(c) if discrete else c
    under = c < low if discrete else c <= low
    if isinstance(law, dist.discrete.ZeroInflatedProbs):
        inside = law.gate + (1 - law.gate) * cdf(unwrapped(law.base_dist), c)
    else:
        try:
            inside = law.cdf(c)
        except (NotImplementedError, ImportError):
            if not discrete:
                raise InputTypeError(
                    f"This needs probabilities of the site 'y', and its {type(law).__name__} "
                    "distribution has no cdf. Subclass it and add one, or use fn.mean()."
                ) from None
            inside = _summed(law, low, jnp.where(c >= high, low, c))
    return jnp.where(under, 0.0, jnp.where(c >= high, 1.0, inside))


def _summed(law: Any, low: Any, c: Any) -> Any:
    def unfinished(state: Any) -> Any:
        count, total = state
        return jnp.all((low + count <= c) & (total < 1)) & (count < MOST_TERMS)

    def add(state: Any) -> Any:
        count, total = state
        term = jnp.exp(log_density(law, jnp.asarray(low + count, float))).reshape(())
        # Rounding can leave the sum just short of 1, and then a far tail would never vanish.
        return count + 1, jnp.where((total > 1 - 1e-9) & (term < 1e-17), 1.0, total + term)

    count, total = jax.lax.while_loop(unfinished, add, (0, jnp.zeros(())))
    return jnp.where(count < MOST_TERMS, jnp.minimum(total, 1), jnp.nan)

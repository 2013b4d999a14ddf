"""Densities, moments and probabilities of a NumPyro distribution, inside JAX.

What NumPyro does not give is NaN here, and is found later from the density.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist


def _classes(*names: str) -> Any:
    """Those that this version of NumPyro has."""
    homes = [dist if hasattr(dist, name) else dist.discrete for name in names]
    return tuple(getattr(home, name) for home, name in zip(homes, names) if hasattr(home, name))


CATEGORICAL = _classes("CategoricalProbs", "CategoricalLogits")
CENSORED = _classes("LeftCensoredDistribution", "RightCensoredDistribution")
MIXTURE = _classes("MixtureSameFamily", "MixtureGeneral")
_HURDLE, INFLATED = _classes("HurdleProbs"), _classes("ZeroInflatedProbs")
_WRAPPERS = _classes("Independent", "ExpandedDistribution", "MaskedDistribution")
_LOCATION_SCALE = _classes("Normal", "StudentT", "Logistic", "Laplace", "Gumbel")
#: Those whose moments and distribution function the tests compare with SciPy's. Any other's are
#: compared with its own density before they are used, which costs a compilation.
TESTED = CATEGORICAL + _classes(
    *("Normal", "StudentT", "LogNormal", "Gamma", "Beta", "BetaProportion", "Poisson"),
    *("NegativeBinomial2", "BernoulliProbs", "BernoulliLogits", "BinomialProbs", "BinomialLogits"),
    *("OrderedLogistic", "ZeroInflatedPoisson"),
)


class Component(dist.Distribution):
    """Component ``k`` of a mixture over whole clusters, as a distribution for each row."""

    def __init__(self, mixture: Any, k: Any) -> None:
        self.parts, self.k, self.count = _components(mixture), k, mixture.mixture_size
        super().__init__(batch_shape=mixture.event_shape)

    @classmethod
    def applies(cls, law: Any) -> bool:
        whole = isinstance(law, MIXTURE) and not law.batch_shape and len(law.event_shape) == 1
        return whole and not any(unwrapped(part).event_shape for part in _components(law))

    def pick(self, value: Callable[[Any], Any]) -> Any:
        shape = (self.count // len(self.parts), *self.batch_shape)
        return jnp.concatenate([jnp.broadcast_to(value(p), shape) for p in self.parts])[self.k]

    @property
    def support(self) -> Any:
        supports = [unwrapped(part).support for part in self.parts]
        alike = all(support is supports[0] for support in supports)
        wide = dist.constraints.integer_greater_than(0) if supports[0].is_discrete else None
        return supports[0] if alike else wide or dist.constraints.real

    def log_prob(self, value: Any) -> Any:
        return self.pick(lambda part: log_density(part, value))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        shape = (self.count // len(self.parts), *self.batch_shape)
        return self.pick(lambda part: _native(unwrapped(part), "sample").expand(shape).sample(key))


def _components(mixture: Any) -> list[Any]:
    if isinstance(mixture, dist.MixtureSameFamily):
        return [mixture.component_distribution]
    return list(mixture.component_distributions)


def unwrapped(law: Any) -> Any:
    """Without what plates, masks and ``to_event`` put around it."""
    while isinstance(law, _WRAPPERS):
        law = law.base_dist
    return law


def mask_of(law: Any) -> Any:
    mask = True
    while isinstance(law, _WRAPPERS):
        if isinstance(law, dist.MaskedDistribution):
            mask = mask & law._mask
        law = law.base_dist
    return mask


def outer_mask(law: Any) -> Any:
    """Of the masks on whole events: those put on after any ``to_event``."""
    if isinstance(law, dist.MaskedDistribution | dist.ExpandedDistribution):
        own = law._mask if isinstance(law, dist.MaskedDistribution) else True
        return own & outer_mask(law.base_dist)
    return True


def without_first_mask(law: Any) -> Any:
    """Without the mask that was put on before any other mask or plate."""
    if not isinstance(law, dist.MaskedDistribution | dist.ExpandedDistribution):
        return law
    base = law.base_dist
    bare = without_first_mask(base).expand(law.batch_shape)
    is_later = isinstance(law, dist.MaskedDistribution) and outer_mask(base) is not True
    return bare.mask(law._mask) if is_later else bare


def has_point_mass(law: Any) -> bool:
    """Though NumPyro calls it continuous."""
    law = unwrapped(law)
    if isinstance(law, MIXTURE):
        return any(map(has_point_mass, _components(law)))
    return not law.support.is_discrete and isinstance(law, (dist.Delta, *_HURDLE, *CENSORED))


def can_draw(law: Any) -> bool:
    """Whether ``sample`` draws from the density that ``log_prob`` gives."""
    try:
        kind = type(_native(unwrapped(law), "sample"))
    except NotImplementedError:
        return False
    return mask_of(law) is True and kind.sample is not dist.Distribution.sample


def of_each_row(law: Any) -> Any:
    """The distribution of each response, where a joint one has known margins."""
    law = unwrapped(law)
    if isinstance(law, dist.MultivariateNormal | dist.LowRankMultivariateNormal):
        return dist.Normal(law.mean, jnp.sqrt(law.variance))
    if isinstance(law, dist.MultivariateStudentT):
        return dist.StudentT(law.df[..., None], law.loc, jnp.linalg.norm(law.scale_tril, axis=-1))
    return law


def elliptical(law: Any) -> tuple[Any, Any, Any] | None:
    """The centre, scale matrix and degrees of freedom of a multivariate normal or Student t."""
    law = unwrapped(law)
    if isinstance(law, dist.MultivariateNormal | dist.LowRankMultivariateNormal):
        return law.mean, law.covariance_matrix, jnp.inf
    if isinstance(law, dist.MultivariateStudentT):
        return law.loc, law.scale_tril @ law.scale_tril.T, law.df
    return None


def log_density(law: Any, value: Any) -> Any:
    """With one term for each row wherever ``to_event`` has only summed them."""
    while isinstance(law, dist.Independent):
        law = law.base_dist
    if isinstance(unwrapped(law), CATEGORICAL):
        # Responses are held as floats, which cannot index the categories.
        whole = jnp.asarray(value).astype(int)
        valid = (whole == value) & (whole >= 0) & (whole < n_categories(law))
        log = law.log_prob(jnp.where(valid, whole, 0))
        return jnp.where(valid | jnp.logical_not(mask_of(law)), log, -jnp.inf)
    return law.log_prob(value)


def n_categories(law: Any) -> int:
    law = unwrapped(law)
    return jnp.shape(law.probs)[-1] if isinstance(law, CATEGORICAL) else 0


def bounds(law: Any) -> tuple[Any, Any]:
    if isinstance(law.support, type(dist.constraints.boolean)):
        return 0, 1
    return _ends(law.support)


def _ends(support: Any) -> tuple[Any, Any]:
    return getattr(support, "lower_bound", -jnp.inf), getattr(support, "upper_bound", jnp.inf)


def is_standard(law: Any) -> Any:
    """Whether it is an innovation, with centre 0 and scale 1, for other sites to rescale."""
    law = unwrapped(law)
    if isinstance(law, dist.MultivariateNormal):
        return jnp.all(law.mean == 0) & jnp.allclose(law.variance, 1)
    return isinstance(law, _LOCATION_SCALE) and jnp.all((law.loc == 0) & (law.scale == 1))


def _native(law: Any, member: str) -> Any:
    """The distribution itself, unless a user's subclass changed its density and not ``member``."""
    for kind in type(law).__mro__:
        if member in vars(kind) or kind.__module__.startswith("numpyro."):
            break
        if "log_prob" in vars(kind):
            raise NotImplementedError(member)
    return law


def is_tested(law: Any) -> bool:
    law = of_each_row(law)
    return all(map(is_tested, law.parts)) if isinstance(law, Component) else type(law) in TESTED


def _is_circular(law: Any) -> bool:
    law = unwrapped(law)
    if isinstance(law, MIXTURE):
        return any(map(_is_circular, _components(law)))
    # Tracing may copy a constraint, and it equals any interval with the same ends.
    return isinstance(law.support, type(dist.constraints.circular))


def moment(law: Any, name: str) -> Any:
    """``name`` is "mean" or "variance"."""
    if isinstance(law, Component):
        return law.pick(lambda part: moment(unwrapped(part), name))
    if isinstance(law, CATEGORICAL):
        values = jnp.arange(n_categories(law))
        mean = law.probs @ values
        return mean if name == "mean" else jnp.sum(law.probs * (values - mean[..., None]) ** 2, -1)
    if _is_circular(law):  # its members are the mean direction and the circular variance
        return jnp.nan
    try:
        return getattr(_native(law, name), name)
    except NotImplementedError:
        return jnp.nan


def cdf(law: Any, c: Any) -> Any:
    """pr(Y ≤ c) for a single response; for a censored one, only between its limits."""
    try:
        return _cdf(law, c)
    except (NotImplementedError, ImportError, TypeError, ValueError):
        return jnp.nan


def _cdf(law: Any, c: Any) -> Any:
    if isinstance(law, Component):
        return law.pick(lambda part: _cdf(unwrapped(part), c))
    _native(law, "cdf")
    discrete, (low, high) = law.support.is_discrete, bounds(law)
    c = jnp.floor(c) if discrete else c
    if isinstance(law, CENSORED + INFLATED + _HURDLE):
        base = unwrapped(law.base_dist)
        rest = _cdf(base, c)
        if isinstance(law, CENSORED):
            return rest
        if isinstance(law, _HURDLE) and discrete:
            zero = _cdf(base, jnp.zeros(()))
            rest = jnp.where(c < 0, 0, (rest - zero) / (1 - zero))
        return law.gate * (c >= 0) + (1 - law.gate) * rest
    if isinstance(law, CATEGORICAL):
        return law.probs @ (jnp.arange(n_categories(law)) <= c)
    # NumPyro's own functions hold only inside a support, and a part's may be narrower.
    if isinstance(law, MIXTURE):
        chances, parts = law.mixing_distribution.probs, _components(law)
        if isinstance(law, dist.MixtureSameFamily):
            return jnp.sum(chances * _cdf(unwrapped(parts[0]), jnp.expand_dims(c, -1)), -1)
        return sum(chances[..., k] * _cdf(unwrapped(part), c) for k, part in enumerate(parts))
    transformed = dist.TransformedDistribution
    if isinstance(law, transformed) and type(law).cdf is transformed.cdf:
        inside = _transformed_cdf(law, c)
    elif isinstance(law, dist.BernoulliLogits | dist.BernoulliProbs):
        inside = 1 - law.probs
    else:
        inside = law.cdf(c)
    return jnp.where(c < low if discrete else c <= low, 0.0, jnp.where(c >= high, 1.0, inside))


def _transformed_cdf(law: Any, c: Any) -> Any:
    base, sign = unwrapped(law.base_dist), jnp.ones(())
    for transform in reversed(law.transforms):
        # Older releases give no sign, and a transform that is not monotone has none.
        sign = sign * getattr(transform, "sign", jnp.nan)
        c = transform.inv(jnp.clip(c, *_ends(transform.codomain)))
    reflected = 1 - _cdf(base, jnp.ceil(c) - 1 if base.support.is_discrete else c)
    return jnp.where(sign > 0, _cdf(base, c), jnp.where(sign < 0, reflected, jnp.nan))


def draw(law: Any, key: Any, shape: tuple[int, ...]) -> Any:
    try:
        law = _native(unwrapped(law), "sample")
        return (law if law.event_shape else law.expand(shape)).sample(key).reshape(shape)
    except NotImplementedError:
        return jnp.full(shape, jnp.nan)


def prior_mean(law: Any, transform: Any, shape: tuple[int, ...]) -> Any:
    """On the unconstrained scale; zero where the prior has none."""
    free = jnp.zeros(transform.inverse_shape(shape))
    try:
        mean = transform.inv(jnp.broadcast_to(jax.lax.stop_gradient(law.mean), shape) * 1.0)
    except NotImplementedError:
        return free
    return jnp.where(jnp.isfinite(mean), mean, free)

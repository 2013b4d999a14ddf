"""A NumPyro model as pure functions of one cluster, for JAX to batch and compile.

``aux`` holds the parameters and ``u`` the latent sites, both flat and unconstrained.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from numpyro import handlers
from numpyro.distributions import biject_to, constraints

from . import _response


class Cluster(NamedTuple):
    """Every array has one value for each row; in a batch, the first axis runs over clusters."""

    eta: Any
    y: Any
    data: Mapping[str, Any]
    real: Any  #: False in rows that are only padding


class Site(NamedTuple):
    name: str
    shape: tuple[int, ...]
    free_shape: tuple[int, ...]  #: on the unconstrained scale


def n_free(sites: tuple[Site, ...]) -> int:
    return sum(math.prod(site.free_shape) for site in sites)


def bijection(site: dict[str, Any]) -> Any:
    """From the unconstrained scale to the values that a traced site may take."""
    if site["type"] == "param":
        return biject_to(site["kwargs"].get("constraint", constraints.real))
    return biject_to(site["fn"].support)


def _split(sites: tuple[Site, ...], flat: Any) -> dict[str, Any]:
    return {
        site.name: flat[n_free(sites[:j]) : n_free(sites[: j + 1])].reshape(site.free_shape)
        for j, site in enumerate(sites)
    }


def _joined(values: list[Any]) -> Any:
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(jnp.asarray(v)) for v in values)])


def _derivatives(function: Callable[[Any], Any], x: Any) -> tuple[Any, Any, Any]:
    def gradient(x: Any) -> Any:
        value, slope = jax.value_and_grad(function)(x)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
    return value, slope, hessian


@dataclass(frozen=True)
class Program:
    """Equal programs share compiled code, which a copy sent to a worker can thus find again."""

    model_fn: Callable[..., Any] = field(compare=False)
    token: str  #: stands for ``model_fn``, whose identity pickling need not keep
    params: tuple[Site, ...]
    latents: tuple[Site, ...]
    #: Each observed site, and the axis of its log density that runs over rows, if one does.
    observed: tuple[tuple[str, int | None], ...]
    columns: tuple[str, ...]

    def trace(self, aux: Any, cluster: Cluster, u: Any, key: Any = 0) -> dict[str, Any]:
        """Run the model: at its starting values if ``aux`` is None, drawing ``u`` if that is."""
        free = {} if aux is None else _split(self.params, aux)
        free |= {} if u is None else _split(self.latents, u)

        def value(site: dict[str, Any]) -> Any:
            name = site.get("name")
            return bijection(site)(free[name]) if name in free else None

        model = handlers.seed(handlers.substitute(self.model_fn, substitute_fn=value), key)
        # NumPyro's logistic density has a wrong derivative at exactly zero, a common start.
        return handlers.trace(model).get_trace(cluster.eta + 1e-100, cluster.y, cluster.data)

    def _log_prior(self, trace: dict[str, Any], u: Any) -> Any:
        total = jnp.zeros(())
        for name, free in _split(self.latents, u).items():
            site = trace[name]
            total += _site_density(site).sum()
            total += jnp.sum(bijection(site).log_abs_det_jacobian(free, site["value"]))
        return total

    def _log_terms(self, trace: dict[str, Any], cluster: Cluster, u: Any) -> list[Any]:
        terms = [self._log_prior(trace, u)]
        for name, axis in self.observed:
            log = _site_density(trace[name])
            if axis is not None:
                log = jnp.where(cluster.real, jnp.moveaxis(log, axis, -1), 0.0)
            terms.append(log.sum())
        return terms

    def _log_joint(self, aux: Any, cluster: Cluster, u: Any) -> Any:
        return sum(self._log_terms(self.trace(aux, cluster, u), cluster, u))

    def _given(self, aux: Any, cluster: Cluster, u: Any) -> tuple[Any, Any]:
        trace = self.trace(aux, cluster, u)
        return self._log_prior(trace, u), _response.of_each_row(trace["y"]["fn"])

    # The rest are what `Batch.run` compiles.

    def start(self, aux: Any, cluster: Cluster, u: Any) -> Any:
        trace = self.trace(None, cluster, u)
        sites = [trace[site.name] for site in self.params]
        return _joined([bijection(s).inv(jnp.asarray(s["value"], float)) for s in sites])

    def values(self, aux: Any, cluster: Cluster, u: Any) -> tuple[Any, Any]:
        """The parameters and the latent sites, under their constraints."""
        trace = self.trace(aux, cluster, u)
        params, latents = ([trace[s.name]["value"] for s in x] for x in (self.params, self.latents))
        return _joined(params), _joined(latents)

    def probe(self, aux: Any, cluster: Cluster, u: Any) -> tuple[Any, Any, Any]:
        """The log prior and each observed site's term; each row's own term; what "y" observes."""
        trace = self.trace(aux, cluster, u)
        law, seen = _response.of_each_row(trace["y"]["fn"]), trace["y"]["value"]
        rows = jnp.nan if law.event_shape else _response.log_density(law, cluster.y)
        rows, seen = (
            jnp.ravel(v) if jnp.size(v) == cluster.y.size else cluster.y * jnp.nan
            for v in (rows, seen)
        )
        return jnp.stack(self._log_terms(trace, cluster, u)), rows, seen

    def in_parameters(self, aux: Any, cluster: Cluster, u: Any) -> tuple[Any, Any, Any]:
        """The log joint density, with its gradient and Hessian in ``(eta, aux)``."""
        m = len(cluster.eta)
        return _derivatives(
            lambda x: self._log_joint(x[m:], cluster._replace(eta=x[:m]), u),
            jnp.concatenate([cluster.eta, aux]),
        )

    def in_latents(self, aux: Any, cluster: Cluster, u: Any) -> tuple[Any, Any, Any]:
        return _derivatives(lambda x: self._log_joint(aux, cluster, x), u)

    def prior_in_latents(self, aux: Any, cluster: Cluster, u: Any) -> tuple[Any, Any, Any]:
        return _derivatives(lambda x: self._given(aux, cluster, x)[0], u)

    def law(self, aux: Any, cluster: Cluster, u: Any) -> list[Any]:
        """The log prior, and all the arrays that make up the distribution of "y"."""
        return jax.tree_util.tree_leaves(self._given(aux, cluster, u))

    def moments(self, aux: Any, row: Cluster, u: Any) -> tuple[Any, Any]:
        """For a cluster of one: the log prior; the mean, variance and bounds given ``u``."""
        log_prior, law = self._given(aux, row, u)
        return log_prior, _joined([*_response.moments(law), *_response.bounds(law)])

    def cdf(self, aux: Any, row: Cluster, u: Any) -> tuple[Any, Any]:
        """The same for the chance of a response no greater than ``row.y``."""
        log_prior, law = self._given(aux, row, u)
        return log_prior, _joined([_response.cdf(law, row.y[0])])

    def draw(self, aux: Any, cluster: Cluster, seed: Any) -> Any:
        first, second = jax.random.split(jax.random.PRNGKey(seed))
        law = _response.unwrapped(self.trace(aux, cluster, None, first)["y"]["fn"])
        if not law.event_shape:
            law = law.expand(cluster.y.shape)
        return law.sample(second).reshape(cluster.y.shape)


def _site_density(site: dict[str, Any]) -> Any:
    log = jnp.asarray(_response.log_density(site["fn"], site["value"]))
    return log if site["scale"] is None else log * site["scale"]

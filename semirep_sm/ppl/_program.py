"""A NumPyro model as pure functions of one cluster, for JAX to batch and compile.

``aux`` holds the parameters, flat and unconstrained. ``u`` holds the continuous latent sites
likewise, and last the number of a class: one combination of the discrete latent sites.
"""

import math
import operator
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro
from numpyro import handlers
from numpyro.distributions import biject_to, constraints

from . import _laws
from ._statements import Statements, is_scaled

Trace = dict[str, dict[str, Any]]
#: NumPyro keeps its handlers on one stack for all threads.
_TRACING = threading.RLock()
#: What an indicator of the response may say of it.
RELATIONS = {"<=": operator.le, ">=": operator.ge, "==": operator.eq}
DTYPES = {"b": bool, "i": int, "f": float}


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
    values: range | None = None  #: of a discrete site


class Observed(NamedTuple):
    name: str
    axis: int | None  #: that of its log density which runs over rows, if one does
    #: "response": part of the distribution of y. "latent": part of the latent sites' prior.
    #: "prior": of the parameters, counted once. "other": of further data. "constant": of none.
    role: str = "other"


class Indicator(NamedTuple):
    """A column that only says something of y, such as ``y <= 0``, and so must move with it."""

    name: str
    kind: str  #: of its dtype
    relation: str
    limit: float
    holds: bool  #: whether the column is 1 where the relation holds

    def of(self, y: Any) -> Any:
        return (RELATIONS[self.relation](y, self.limit) == self.holds).astype(DTYPES[self.kind])


def n_free(sites: tuple[Site, ...]) -> int:
    return sum(math.prod(site.free_shape) for site in sites)


def bijection(site: dict[str, Any]) -> Any:
    """From the unconstrained scale to the values that a traced site may take."""
    if site["type"] == "param":
        return biject_to(site["kwargs"].get("constraint", constraints.real))
    return biject_to(site["fn"].support)


def shape_of(site: dict[str, Any]) -> tuple[int, ...]:
    return site["fn"].shape(site["kwargs"]["sample_shape"])


def site_density(site: dict[str, Any], scaled: bool = True) -> Any:
    log = jnp.asarray(_laws.log_density(site["fn"], site["value"]))
    return log * site["scale"] if scaled and site["scale"] is not None else log


def _split(sites: tuple[Site, ...], flat: Any) -> dict[str, Any]:
    return {
        site.name: flat[n_free(sites[:j]) : n_free(sites[: j + 1])].reshape(site.free_shape)
        for j, site in enumerate(sites)
    }


def joined(values: list[Any]) -> Any:
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(jnp.asarray(v)) for v in values)])


class _MixtureAsClass(numpyro.primitives.Messenger):
    """A mixture over whole clusters is a latent class, given which the rows are independent."""

    def process_message(self, site: dict[str, Any]) -> None:
        is_response = site["type"] == "sample" and site["name"] == "y"
        # A power of a mixture is not a mixture of powers.
        if is_response and not is_scaled(site) and _laws.Component.applies(site["fn"]):
            k = numpyro.sample("component of y", site["fn"].mixing_distribution)
            site["fn"] = _laws.Component(site["fn"], k)


@dataclass(frozen=True)
class Model:
    """Equal models share compiled code, which a copy sent to a worker can thus find again."""

    function: Callable[..., Any] = field(compare=False)
    token: str  #: stands for ``function``, whose identity pickling need not keep
    shared: tuple[str, ...]

    def trace(self, value: Callable[[dict[str, Any]], Any], key: Any, *arguments: Any) -> Trace:
        """``value`` gives that of a parameter or an unobserved site; None leaves it to NumPyro."""
        statements = Statements(_MixtureAsClass(self.function), self.shared)

        def substitute(site: dict[str, Any]) -> Any:
            statements.read(site)
            open_ = site["type"] == "param" or (
                site["type"] == "sample" and not site["is_observed"]
            )
            return value(site) if open_ else None

        with _TRACING:
            model = handlers.substitute(statements, substitute_fn=substitute)
            return handlers.trace(handlers.seed(model, key)).get_trace(*arguments)


@dataclass(frozen=True)
class Program:
    model: Model
    params: tuple[Site, ...]  #: with the shared sample sites
    latents: tuple[Site, ...]  #: the continuous ones
    classes: tuple[Site, ...]  #: the discrete ones
    observed: tuple[Observed, ...]
    columns: tuple[tuple[str, str], ...]  #: each with the kind of its dtype
    indicators: tuple[Indicator, ...] = ()
    origin: int = 0  #: the number that stands for the first category of "y"
    #: Whether the site "y" alone, less any mask, is the distribution of what it observes.
    simple: bool = True

    @property
    def dimension(self) -> int:
        return n_free(self.latents)

    @property
    def n_classes(self) -> int:
        return math.prod(len(site.values or ()) ** n_free((site,)) for site in self.classes)

    def digits(self, number: Any) -> list[Any]:
        """Each element of the discrete sites, in the class that has this number."""
        digits = []
        for site in self.classes:
            assert site.values is not None
            for _ in range(math.prod(site.shape)):
                number, digit = divmod(number, len(site.values))
                digits.append(digit + site.values.start)
        return digits

    def trace(self, aux: Any, cluster: Cluster, u: Any, key: Any = 0) -> Trace:
        """Run the model: at its starting values if ``aux`` is None, drawing ``u`` if that is."""
        free = {} if aux is None else _split(self.params, aux)
        free |= {} if u is None else _split(self.latents, u)
        digits = [] if u is None else self.digits(u[-1].astype(int))
        fixed = _split(self.classes, jnp.stack(digits)) if digits else {}

        def value(site: dict[str, Any]) -> Any:
            name = site["name"]
            if aux is None and site["type"] == "sample" and name in self.model.shared:
                free[name] = _laws.prior_mean(site["fn"], bijection(site), shape_of(site))
            return bijection(site)(free[name]) if name in free else fixed.get(name)

        data = {**cluster.data, **{column.name: column.of(cluster.y) for column in self.indicators}}
        # NumPyro's logistic density has a wrong derivative at exactly zero, a common start.
        trace = self.model.trace(value, key, cluster.eta + 1e-100, cluster.y, data)
        if self.origin:
            trace["y"]["value"] -= self.origin
        return trace

    def term(self, trace: Trace, cluster: Cluster, site: Observed, scaled: bool = True) -> Any:
        log = site_density(trace[site.name], scaled)
        if site.axis is not None:
            log = jnp.where(cluster.real, jnp.moveaxis(log, site.axis, -1), 0.0)
        return log.sum()

    def total(self, trace: Trace, cluster: Cluster, *roles: str, scaled: bool = True) -> Any:
        """Of the observed sites that have these roles."""
        terms = (self.term(trace, cluster, s, scaled) for s in self.observed if s.role in roles)
        return sum(terms, jnp.zeros(()))

    def latent_prior(self, trace: Trace, cluster: Cluster, u: Any) -> Any:
        total = self.total(trace, cluster, "latent")
        for name, free in _split(self.latents, u).items():
            site = trace[name]
            total += jnp.sum(bijection(site).log_abs_det_jacobian(free, site["value"]))
        sites = self.latents + self.classes
        return total + sum(site_density(trace[site.name]).sum() for site in sites)

    def likelihood(self, trace: Trace, cluster: Cluster) -> Any:
        return self.total(trace, cluster, "response", "other", "constant")

    def log_joint(self, aux: Any, cluster: Cluster, u: Any) -> Any:
        trace = self.trace(aux, cluster, u)
        return self.latent_prior(trace, cluster, u) + self.likelihood(trace, cluster)

    def log_prior(self, aux: Any, cluster: Cluster, u: Any) -> Any:
        """Of the parameters as the model states them: with no Jacobian, as in NumPyro's MAP."""
        trace = self.trace(aux, cluster, u)
        sites = [trace[site.name] for site in self.params]
        own = sum(site_density(site).sum() for site in sites if site["type"] == "sample")
        return own + self.total(trace, cluster, "prior")

    def response_density(self, trace: Trace, cluster: Cluster) -> Any:
        """The sum of each row's own log density, which for a joint "y" is that of its margin."""
        if not self.simple:
            return self.total(trace, cluster, "response", scaled=False)
        law, value = _laws.of_each_row(trace["y"]["fn"]), trace["y"]["value"]
        log = _laws.log_density(law, value)
        if law.event_shape or jnp.size(log) != jnp.size(cluster.y):
            return jnp.full((), jnp.nan)
        return jnp.where(cluster.real, jnp.ravel(log), 0.0).sum()

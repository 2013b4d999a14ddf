"""The functions that `Batch.run` compiles. Each takes ``(program, aux, cluster, u)``.

Those that say ``row`` are run on clusters of one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from . import _laws, _special
from ._program import Cluster, Program, bijection, joined

Derivatives = tuple[Any, Any, Any]
#: More directions go one at a time, or even one cluster would be too large for `_factorisations`.
_TOGETHER = 16


def _derivatives(function: Callable[[Any], Any], x: Any, directions: Any = None) -> Derivatives:
    """The value, the gradient, and the Hessian times each of the ``directions``."""

    def along(direction: Any) -> Derivatives:
        (value, slope), (_, bend) = jax.jvp(jax.value_and_grad(function), (x,), (direction,))
        return value, slope, bend

    directions = jnp.eye(len(x)) if directions is None else directions
    if len(directions) <= _TOGETHER:
        return jax.vmap(along, out_axes=(None, None, 0))(directions)
    value, slope, bend = jax.lax.map(along, directions)
    return value[0], slope[0], bend


def start(program: Program, aux: Any, cluster: Cluster, u: Any) -> tuple[Any, ...]:
    """The starting values; which latent sites are innovations; each term; what "y" observes."""
    trace = program.trace(None, cluster, u)
    sites = [trace[site.name] for site in program.params]
    first = joined([bijection(s).inv(jnp.asarray(s["value"], float)) for s in sites])
    standard = joined([_laws.is_standard(trace[site.name]["fn"]) for site in program.latents])
    terms = joined([program.term(trace, cluster, site) for site in program.observed])
    return first, standard, terms, joined([trace["y"]["value"]])


def values(program: Program, aux: Any, cluster: Cluster, u: Any) -> tuple[Any, Any]:
    """The parameters and the continuous latent sites, under their constraints."""
    trace = program.trace(aux, cluster, u)
    params, latents = (
        [trace[site.name]["value"] for site in sites] for sites in (program.params, program.latents)
    )
    return joined(params), joined(latents)


class Probe(NamedTuple):
    prior: Any  #: the log prior of ``u``
    joint: Any
    response: Any  #: the log density of the responses, as the fit counts it
    margins: Any  #: the sum of each row's own
    seen: Any  #: what the site "y" observes in each row
    masked: Any  #: how many of the rows a mask takes out of that site
    moments: Any  #: in a cluster of one: the mean, the variance and the bounds of that


def probe(program: Program, aux: Any, cluster: Cluster, u: Any) -> Probe:
    """Everything cheap at once, since a compilation costs more than what goes unused."""
    trace = program.trace(aux, cluster, u)
    prior, seen = program.latent_prior(trace, cluster, u), trace["y"]["value"]
    law, moments = _laws.of_each_row(trace["y"]["fn"]), joined([])
    if program.simple and len(cluster.y) == 1 and not law.event_shape:
        moments = joined(
            [*(_laws.moment(law, n) for n in ("mean", "variance")), *_laws.bounds(law)]
        )
    mask = jnp.ravel(_laws.mask_of(trace["y"]["fn"]))
    return Probe(
        prior,
        prior + program.likelihood(trace, cluster),
        program.total(trace, cluster, "response"),
        program.response_density(trace, cluster),
        jnp.ravel(seen) if jnp.size(seen) == cluster.y.size else cluster.y * jnp.nan,
        jnp.sum(cluster.real & ~mask) if mask.size in (1, cluster.y.size) else jnp.zeros((), int),
        moments,
    )


def prior(program: Program, aux: Any, cluster: Cluster, u: Any) -> Derivatives:
    return _derivatives(lambda x: program.log_prior(x, cluster, u), aux)


def in_parameters(
    program: Program, aux: Any, cluster: Cluster, u: Any, directions: Any = None
) -> Derivatives:
    """The log joint density, with its gradient and Hessian in ``(eta, aux)``."""
    m = len(cluster.eta)
    return _derivatives(
        lambda x: program.log_joint(x[m:], cluster._replace(eta=x[:m]), u),
        jnp.concatenate([cluster.eta, aux]),
        directions,
    )


def in_parameters_by_row(program: Program, aux: Any, cluster: Cluster, u: Any) -> Derivatives:
    """The same with the Hessian's rows for ``eta`` summed: all of it, if that block is diagonal."""
    directions = jax.scipy.linalg.block_diag(jnp.ones((1, len(cluster.eta))), jnp.eye(len(aux)))
    return in_parameters(program, aux, cluster, u, directions)


def in_latents(program: Program, aux: Any, cluster: Cluster, u: Any) -> Derivatives:
    return _derivatives(lambda x: program.log_joint(aux, cluster, jnp.append(x, u[-1])), u[:-1])


def row_in_latents(program: Program, aux: Any, row: Cluster, u: Any) -> Derivatives:
    """Of a probe's ``prior`` and of its ``response``, which stand on the first axis."""

    def both(x: Any) -> Any:
        moved = jnp.append(x, u[-1])
        trace = program.trace(aux, row, moved)
        response = program.total(trace, row, "response")
        return jnp.stack([program.latent_prior(trace, row, moved), response])

    def slope(x: Any) -> Any:
        value, along = jax.linearize(both, x)
        gradient = jax.vmap(along, out_axes=1)(jnp.eye(len(x)))
        return gradient, (value, gradient)

    # Forward mode keeps a density that is not finite out of the prior's derivatives.
    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(u[:-1])
    return value, gradient, hessian


def densities(program: Program, aux: Any, row: Cluster, at: tuple[Any, Any]) -> Any:
    """The row's log density at several responses; ``at`` holds ``u`` and those."""

    def one(y: Any) -> Any:
        moved = row._replace(y=y[None])
        return program.response_density(program.trace(aux, moved, at[0]), moved)

    return jax.vmap(one)(at[1])


def cdf(program: Program, aux: Any, row: Cluster, u: Any) -> Any:
    """The chance that the site "y" observes no more than ``row.y``."""
    law = _laws.of_each_row(program.trace(aux, row, u)["y"]["fn"])
    return joined([_laws.cdf(law, row.y[0])])[0]


def cdf_arguments(program: Program, aux: Any, row: Cluster, u: Any) -> dict[str, Any]:
    """What SciPy needs for the same, if it can give it."""
    found = _special.arguments(_laws.of_each_row(program.trace(aux, row, u)["y"]["fn"]))
    return jax.tree_util.tree_map(lambda value: joined([value])[0], found)


def flags(program: Program, aux: Any, cluster: Cluster, u: Any) -> Any:
    """Whether each response of a censored site "y" is censored."""
    law = _laws.unwrapped(program.trace(aux, cluster, u)["y"]["fn"])
    return jnp.broadcast_to(law.censored, cluster.y.shape).astype(bool)


def elliptical(program: Program, aux: Any, cluster: Cluster, u: Any) -> Any:
    return _laws.elliptical(program.trace(aux, cluster, u)["y"]["fn"])


def draw(program: Program, aux: Any, cluster: Cluster, seed: Any) -> tuple[Any, Any]:
    """New latent values as ``u``, and a draw from the site "y" given them."""
    first, second = jax.random.split(jax.random.PRNGKey(seed))
    trace, number = program.trace(aux, cluster, None, first), 0
    for site in reversed(program.classes):
        assert site.values is not None
        for digit in jnp.ravel(trace[site.name]["value"])[::-1]:
            number = number * len(site.values) + digit - site.values.start
    sites = [trace[site.name] for site in program.latents]
    u = joined([*(bijection(site).inv(site["value"]) for site in sites), number])
    if not program.simple:
        return u, cluster.y * jnp.nan
    return u, _laws.draw(trace["y"]["fn"], second, cluster.y.shape)

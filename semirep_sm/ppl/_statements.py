"""Each statement of a model as it runs: given NumPyro's meaning, or refused by name.

A trace would not do, since it keeps only the last statement of each name and none without one.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from .._errors import InputError, suggest
from . import _laws

Message = dict[str, Any]
#: All that NumPyro reads from the keywords of ``numpyro.param``; it drops the rest in silence.
_PARAM_OPTIONS = ("constraint", "event_dim")
#: Statements that run other code, in which keys are asked for.
_NESTING = ("param", "control_flow")


class Statements(numpyro.primitives.Messenger):
    """A handler for one run of the model. ``shared`` names the sites that are not latent."""

    def __init__(self, model: Callable[..., Any], shared: tuple[str, ...]) -> None:
        super().__init__(model)
        self._shared = shared
        self._uses: dict[str, str] = {}
        self._inside: list[str] = []

    def process_message(self, site: Message) -> None:
        if site["type"] in _NESTING:
            self._inside.append(site["type"])
            if site["type"] == "control_flow" and callable(body := site["args"][0]):
                site["args"] = (_InScan(body), *site["args"][1:])
        elif site["type"] == "prng_key":
            self._check_key(site)
        elif site["type"] == "sample" and site["is_observed"]:
            _check_observed(site)

    def postprocess_message(self, site: Message) -> None:
        if site["type"] in _NESTING:
            self._inside.pop()
        elif site["type"] == "sample" and not site["is_observed"]:
            if site["name"] not in self._uses:
                raise InputError(
                    f"The site {site['name']!r} is renamed outside its scan or cond, where NumPyro "
                    "cannot give it a value. Move handlers.scope inside."
                )
            if site["name"] not in self._shared:
                _check_latent(site)

    def read(self, site: Message) -> None:
        """For `handlers.substitute` to call, since only that reaches into ``scan`` and ``cond``."""
        kind, name = site["type"], site["name"]
        _check_for_svi(site)
        if kind == "param":
            _check_param(site)
            constraint = site["kwargs"].get("constraint", dist.constraints.real)
            self._check_name(name, f"a parameter with the constraint {constraint!r}")
        elif kind == "sample":
            self._check_name(name, "a sample site")
            if not site["is_observed"]:
                self._read_unobserved(site)

    def _check_name(self, name: str, use: str) -> None:
        if (first := self._uses.setdefault(name, use)) != use:
            raise InputError(
                f"The name {name!r} is given to {first} and to {use}. State it once and reuse "
                "its value, or rename one."
            )

    def _check_key(self, site: Message) -> None:
        """A random start does no harm, nor does a key from the model's own seed."""
        own_seed = site["kwargs"]["rng_key"] is not None and not self._inside
        if not own_seed and self._inside[-1:] != ["param"]:
            raise InputError(
                "The model draws random numbers, with numpyro.prng_key() or at a site that "
                "handlers.block hides, so its likelihood would depend on one arbitrary draw. Make "
                "the draw a latent site with numpyro.sample, or put it in a column."
            )

    def _read_unobserved(self, site: Message) -> None:
        name = site["name"]
        if site["value"] is not None:
            raise InputError(
                f"handlers.substitute or handlers.replay gives the site {name!r} a value, which "
                "the fit would replace. To fix it, use handlers.condition or a constant."
            )
        if name.endswith("_unobserved") and name.replace("_unobs", "_obs") in self._uses:
            if name == "y_unobserved":
                raise InputError(
                    "The site 'y' cannot take obs_mask. Drop it, and set missing responses to "
                    "NaN in the data."
                )
            # obs_mask masks this stand-in where it is unused, so that its integral is infinite.
            # Unmasked, it is 1.
            site["fn"] = _laws.without_first_mask(site["fn"])


class _InScan(numpyro.primitives.Messenger):
    """From the body of a ``scan``, only sample sites reach `handlers.substitute`."""

    def process_message(self, site: Message) -> None:
        _check_for_svi(site)
        if site["type"] == "param":
            raise InputError(
                f"The parameter {site['name']!r} is inside a scan, where NumPyro keeps it at its "
                "starting value. State it before the scan."
            )


def _check_for_svi(site: Message) -> None:
    """Of the statements whose meaning lies in the many random steps of that algorithm."""
    if site["type"] == "mutable":
        raise InputError(
            f"mutable({site['name']!r}) carries a value between the steps of SVI, which this fit "
            "does not take. Use numpyro.param to estimate it, or a constant."
        )
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        size, subsample_size = site["args"]
        raise InputError(
            f"The plate {site['name']!r} has subsample_size={subsample_size} and size {size}, so "
            "the fit would use one arbitrary subsample. Drop subsample_size, and give a plate of "
            "rows the size len(y)."
        )


def _check_param(site: Message) -> None:
    name = site["name"]
    for option in sorted(set(site["kwargs"]).difference(_PARAM_OPTIONS)):
        raise InputError(
            f"The parameter {name!r} has the option {option}=, which numpyro.param does not "
            f"use. {suggest(option, _PARAM_OPTIONS)}"
        )
    if site["args"] and site["args"][0] is None:
        raise InputError(f"Give the parameter {name!r} a starting value.")
    constraint = site["kwargs"].get("constraint", dist.constraints.real)
    try:
        dist.biject_to(constraint)
    except NotImplementedError:
        raise InputError(
            f"The parameter {name!r} cannot be estimated under constraint={constraint!r}. Use a "
            "continuous one from numpyro.distributions.constraints, such as positive."
        ) from None


def check_array(site: Message) -> None:
    """Of a parameter's value, which is known only once any function for its start has run."""
    if not jax.tree_util.all_leaves([site["value"]]):
        raise InputError(
            f"The parameter {site['name']!r} starts as a {type(site['value']).__name__}. Give it "
            "one number or one jnp.array, and use a numpyro.param for each array."
        )


def _check_latent(site: Message) -> None:
    name, law = site["name"], site["fn"]
    if is_scaled(site):
        raise InputError(
            f"The latent site {name!r} is under handlers.scale, so its density does not total 1. "
            "Move it out of the handler. To weight whole clusters, give the model weights=."
        )
    if not isinstance(_laws.mask_of(law), bool):
        raise InputError(
            f"The latent site {name!r} is under a mask, so it has no distribution to integrate "
            "over where the mask is False. Move it out of the mask; unused, it changes nothing."
        )
    if _laws.has_point_mass(law):
        raise InputError(
            f"The latent site {name!r} is a {type(_laws.unwrapped(law)).__name__}, which has a "
            "point mass that quadrature would miss. Use numpyro.deterministic for a fixed value, "
            "or a Bernoulli site beside a continuous one."
        )


def _check_observed(site: Message) -> None:
    law = site["fn"]
    if isinstance(_laws.unwrapped(law), dist.Unit) or not law.event_shape:
        return
    axes = jnp.ndim(site["value"]) - len(law.event_shape)
    weights = {"handlers.scale": site["scale"], "mask": _laws.outer_mask(law)}
    by_row = [k for k, w in weights.items() if w is not None and jnp.ndim(w) > axes]
    if by_row and jnp.size(weights[by_row[0]]) > 1:
        raise InputError(
            f"The site {site['name']!r} has one joint density, which a {by_row[0]} with "
            "several values would count several times. Give it one value, or drop to_event and "
            "write any dependence as a latent site."
        )


def is_scaled(site: Message) -> bool:
    scale = site["scale"]
    return scale is not None and not (isinstance(scale, int | float) and scale == 1)

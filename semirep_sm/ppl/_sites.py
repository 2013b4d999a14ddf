"""Reading a model's sites from its traces, without compiling it, and refusing what cannot work."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from .. import _limits
from .._errors import InputError, InputTypeError, listing
from .._numeric import Array
from .._rows import Rows
from . import _response
from ._batches import double_precision, read_column
from ._program import Program, Site, bijection, n_free


class _Recorder(Mapping[str, Any]):
    """Stands in for ``data``, and notes which columns the model reads."""

    def __init__(self, rows: Rows, size: int, read: dict[str, Array]) -> None:
        self._rows, self._size, self._read = rows, size, read

    def __getitem__(self, name: str) -> Any:
        if name not in self._read:
            self._read[name] = read_column(self._rows, name)
        return jnp.zeros(self._size, self._read[name].dtype)

    def __contains__(self, name: Any) -> bool:
        return name in self._rows.frame and self[name] is not None

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows.frame)

    def __len__(self) -> int:
        return self._rows.frame.shape[1]


@dataclass
class Outline:
    """The sites of the model in a cluster of one size."""

    params: dict[str, Site] = field(default_factory=dict)
    latents: dict[str, Site] = field(default_factory=dict)
    observed: dict[str, tuple[int, ...]] = field(default_factory=dict)  #: log densities' shapes
    discrete: bool = False
    joint: bool = False  #: whether "y" is multivariate

    def add(self, name: str, site: dict[str, Any]) -> None:
        if site["type"] == "sample" and site["is_observed"]:
            self.observed[name] = jnp.shape(_response.log_density(site["fn"], site["value"]))
            if name == "y":
                law = _response.unwrapped(site["fn"])
                self.discrete, self.joint = law.support.is_discrete, bool(law.event_shape)
        elif site["type"] in ("sample", "param"):
            shape = jnp.shape(site["value"])
            found = self.params if site["type"] == "param" else self.latents
            found[name] = Site(name, shape, tuple(bijection(site).inverse_shape(shape)))


def _placeholder(site: dict[str, Any]) -> Any:
    if site["type"] == "param" and site["args"][0] is None:
        raise InputError(f"Give the parameter {site['name']!r} a starting value.")
    if site["type"] != "sample" or site["is_observed"]:
        return None
    if site["name"] == "y":
        raise InputError("The site 'y' must observe the response: give it obs=y.")
    if site["fn"].support.is_discrete:
        raise InputError(
            f"The latent site {site['name']!r} is discrete, and quadrature needs continuous ones. "
            "Sum it out, with a mixture or zero-inflated distribution."
        )
    transform, shape = bijection(site), site["fn"].shape(site["kwargs"]["sample_shape"])
    return transform(jnp.zeros(transform.inverse_shape(shape)))


def _outline(model_fn: Callable[..., Any], size: int, data: _Recorder) -> Outline:
    outline = Outline()

    def run(eta: Any, y: Any) -> None:
        model = handlers.seed(handlers.substitute(model_fn, substitute_fn=_placeholder), 0)
        for name, site in handlers.trace(model).get_trace(eta, y, data).items():
            outline.add(name, site)

    try:
        with double_precision():
            jax.eval_shape(run, np.zeros(size), np.zeros(size))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputTypeError(
            "JAX cannot trace the NumPyro model. Use jax.numpy in place of NumPy, and jnp.where "
            f"in place of `if` or a boolean index. JAX says: {str(error).splitlines()[0]}"
        ) from error
    if "y" not in outline.observed:
        raise InputError(
            "The NumPyro model has no site 'y'. Observe the response with "
            "numpyro.sample('y', distribution, obs=y)."
        )
    return outline


def _check_alike(first: Outline, other: Outline) -> None:
    for name, site in (first.latents | other.latents).items():
        if not first.latents.get(name) == other.latents.get(name) == site:
            raise InputError(
                f"The latent site {name!r} changes with the cluster's size, but only a fixed few "
                "values for each cluster can be integrated out. Move it out of the plate, or use a "
                "distribution with it integrated out, such as NegativeBinomial2 or StudentT."
            )
    for name, site in (first.params | other.params).items():
        if not first.params.get(name) == other.params.get(name) == site:
            raise InputError(
                f"The parameter {name!r} changes with the cluster's size. Give it one shape."
            )
    if differing := first.observed.keys() ^ other.observed.keys():
        raise InputError(
            f"The site {min(differing)!r} is observed only in clusters of some sizes. Observe it "
            "in all, and switch it off with numpyro.handlers.mask."
        )


def _row_axis(name: str, outlines: dict[int, Outline]) -> int | None:
    """The axis of a site's log density whose length is always the cluster's size."""
    shapes = {size: outline.observed[name] for size, outline in outlines.items()}
    for axis in range(-1, -1 - min(map(len, shapes.values())), -1):
        if all(shape[axis] == size for size, shape in shapes.items()):
            return axis
    return None


def read_sites(
    model_fn: Callable[..., Any], token: str, rows: Rows
) -> tuple[Program, Outline, bool]:
    """The program, its outline, and whether it runs on a cluster of one."""
    read: dict[str, Array] = {}
    sizes, largest = np.unique(rows.clusters.sizes).tolist(), rows.clusters.largest
    outlines = {m: _outline(model_fn, m, _Recorder(rows, m, read)) for m in sizes}
    for m in {1, largest + 1}.difference(sizes):
        # A model for pairs, say, need not run at sizes that the data do not have.
        with suppress(TypeError, ValueError, IndexError, AssertionError):
            outlines[m] = _outline(model_fn, m, _Recorder(rows, m, read))
    outline = outlines[largest]
    for other in outlines.values():
        _check_alike(outline, other)
    latents = tuple(outline.latents.values())
    _limits.enforce(
        n_free(latents),
        _limits.QUADRATURE_EFFECTS,
        f"The number of latent dimensions, in {listing(outline.latents)},",
        "Drop a site, or integrate normal ones out by giving 'y' a MultivariateNormal.",
    )
    observed = tuple((name, _row_axis(name, outlines)) for name in outline.observed)
    params = tuple(outline.params.values())
    return Program(model_fn, token, params, latents, observed, tuple(read)), outline, 1 in outlines

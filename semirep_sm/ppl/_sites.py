"""Reading a model's sites from its traces, without compiling it, and refusing what cannot work."""

import math
import numbers
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from .. import _limits
from .._errors import InputError, InputTypeError, SemirepError, listing, suggest
from .._numeric import Array
from .._rows import Rows
from . import _laws, _special
from ._batches import double_precision, read_column
from ._program import Model, Observed, Program, Site, bijection, n_free, shape_of, site_density
from ._statements import check_array, is_scaled

_MOST_CLASSES = 64
_SHARED_HINT = "If it is one parameter with a prior, name it in NumPyroLikelihood(shared=[...])."


class _Recorder(Mapping[str, Any]):
    """Stands in for ``data``, and notes the kind of each column that the model reads."""

    def __init__(self, rows: Rows, size: int, whole: bool) -> None:
        self._rows, self._size, self._whole = rows, size, whole
        self.kinds: dict[str, str] = {}

    def __getitem__(self, name: str) -> Any:
        dtype = read_column(self._rows, name, "i" * self._whole).dtype
        self.kinds[name] = dtype.kind
        return jnp.zeros(self._size, dtype)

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
    factors: set[str] = field(default_factory=set)
    with_priors: list[str] = field(default_factory=list)  #: the parameters that are sample sites
    unbounded: list[str] = field(default_factory=list)  #: those of them with no constraint
    kinds: dict[str, str] = field(default_factory=dict)  #: of the columns read
    #: The sites under handlers.scale, each with its scale if that is a plain number.
    scales: dict[str, float | None] = field(default_factory=dict)
    undrawable: list[str] = field(default_factory=list)  #: latent sites with no true ``sample``
    deterministic: list[str] = field(default_factory=list)
    # The rest describe the site "y".
    law: type = dist.Unit
    discrete: bool | None = None  #: None for a factor
    joint: bool = False  #: whether it is multivariate
    elliptical: bool = False
    special: bool = False  #: whether SciPy has its distribution function
    tested: bool = False  #: whether its moments and distribution function need no check
    categories: int = 0

    def add(self, name: str, site: dict[str, Any], shared: tuple[str, ...]) -> None:
        if site["type"] == "deterministic":
            self.deterministic.append(name)
        elif site["type"] == "param":
            check_array(site)
        elif site["type"] == "sample":
            if is_scaled(site):
                scale = site["scale"]
                self.scales[name] = float(scale) if isinstance(scale, numbers.Real) else None
            if not (site["is_observed"] or name in shared or _laws.can_draw(site["fn"])):
                self.undrawable.append(name)
        self._place(name, site, shared)

    def _place(self, name: str, site: dict[str, Any], shared: tuple[str, ...]) -> None:
        if site["type"] == "sample" and site["is_observed"]:
            self.observed[name], law = jnp.shape(site_density(site)), _laws.unwrapped(site["fn"])
            if isinstance(law, dist.Unit):
                self.factors.add(name)
            elif name == "y":
                self.law, self.discrete = type(law), bool(law.support.is_discrete)
                self.joint, self.categories = bool(law.event_shape), _laws.n_categories(law)
                self.elliptical = _laws.elliptical(law) is not None
                self.tested = _laws.is_tested(law)
                self.special = bool(_special.arguments(_laws.of_each_row(law)))
        elif site["type"] == "sample" and site["fn"].support.is_discrete:
            shape = jnp.shape(site["value"])
            self.latents[name] = Site(name, shape, shape, _values(site))
        elif site["type"] in ("sample", "param"):
            shape = jnp.shape(site["value"])
            found = self.params if site["type"] == "param" or name in shared else self.latents
            found[name] = Site(name, shape, tuple(bijection(site).inverse_shape(shape)))
            if site["type"] == "sample" and name in shared:
                self.with_priors.append(name)
                support = _laws.unwrapped(site["fn"]).support
                self.unbounded += [name] * (support is dist.constraints.real)


def _values(site: dict[str, Any]) -> range:
    law = _laws.unwrapped(site["fn"])
    low, high = _laws.bounds(law)
    if law.event_shape or not all(isinstance(end, numbers.Integral) for end in (low, high)):
        raise InputError(
            f"The latent site {site['name']!r} is discrete, and can be summed out only if it has "
            "a few fixed values. Use a Bernoulli or Categorical distribution."
        )
    return range(low, high + 1)


def _trace_outline(model: Model, size: int, data: _Recorder) -> Outline:
    outline = Outline(kinds=data.kinds)

    def placeholder(site: dict[str, Any]) -> Any:
        name = site["name"]
        if site["type"] == "param":
            return None
        if name == "y":
            raise InputError("The site 'y' must observe the response: give it obs=y.")
        if not site["fn"].support.is_discrete:
            return bijection(site)(jnp.zeros(bijection(site).inverse_shape(shape_of(site))))
        if name in model.shared:
            raise InputError(f"shared= has {name!r}, but a discrete site cannot be estimated.")
        return jnp.full(shape_of(site), _values(site).start)

    def run(eta: Any, y: Any) -> None:
        for name, site in model.trace(placeholder, 0, eta, y, data).items():
            outline.add(name, site, model.shared)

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


#: Outlines by model, size and the data's columns: tracing takes longer than a small fit.
_OUTLINES: dict[Any, Outline] = {}


def _outline(model: Model, size: int, rows: Rows) -> Outline:
    key = model, size, tuple(rows.frame.columns), tuple(map(str, rows.frame.dtypes))
    known = _OUTLINES.get(key)
    if known and all(read_column(rows, n, k).dtype.kind == k for n, k in known.kinds.items()):
        return known
    try:
        outline = _trace_outline(model, size, _Recorder(rows, size, whole=False))
    except (TypeError, ValueError, IndexError) as error:
        if isinstance(error, SemirepError) or "integer" not in str(error):
            raise
        # Codes that index a parameter are often stored as floats.
        outline = _trace_outline(model, size, _Recorder(rows, size, whole=True))
    if len(_OUTLINES) > 256:
        _OUTLINES.clear()
    _OUTLINES[key] = outline
    return outline


def _check_alike(first: Outline, other: Outline) -> None:
    for name, site in (first.latents | other.latents).items():
        if not first.latents.get(name) == other.latents.get(name) == site:
            examples = (
                "Mixture or ZeroInflatedPoisson" if site.values else "NegativeBinomial2 or StudentT"
            )
            raise InputError(
                f"The latent site {name!r} changes with the cluster's size, but only a fixed few "
                "values for each cluster can be integrated out. Move it out of the plate, or use a "
                f"distribution with it integrated out, such as {examples}."
            )
    for name, site in (first.params | other.params).items():
        if not first.params.get(name) == other.params.get(name) == site:
            raise InputError(
                f"The parameter {name!r} changes with the cluster's size. Give it one shape."
            )
    for name in first.with_priors:
        if first.scales.get(name, 1) != other.scales.get(name, 1):
            raise InputError(
                f"shared= has {name!r}, whose handlers.scale changes with the cluster's size. A "
                "prior is counted once: move it out of the handler."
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


def _sizes_to_try(sizes: Array) -> list[int]:
    distinct = np.unique(sizes)
    return distinct[np.unique(np.linspace(0, len(distinct) - 1, 4).astype(int))].tolist()


def read_sites(model: Model, rows: Rows) -> tuple[Program, Outline, bool]:
    """A program with no roles yet, its outline, and whether it runs on a cluster of one."""
    sizes, largest = _sizes_to_try(rows.clusters.sizes), rows.clusters.largest
    outlines = {m: _outline(model, m, rows) for m in sizes}
    for m in {1, largest + 1}.difference(sizes):
        # A model for pairs, say, need not run at sizes that the data do not have.
        with suppress(TypeError, ValueError, IndexError, AssertionError):
            outlines[m] = _outline(model, m, rows)
    outline = outlines[largest]
    for other in outlines.values():
        _check_alike(outline, other)
    names = [*outline.params, *outline.latents, *outline.observed]
    for name in set(model.shared).difference(names):
        if name in outline.deterministic:
            raise InputError(
                f"shared= has {name!r}, which numpyro.deterministic or handlers.reparam computes "
                f"from other sites. Name one of those. {suggest(name, outline.latents)}"
            )
        raise InputError(
            f"shared= has {name!r}, which is no site of the model. {suggest(name, names)}"
        )
    latents = tuple(site for site in outline.latents.values() if site.values is None)
    classes = tuple(site for site in outline.latents.values() if site.values is not None)
    _limits.enforce(
        n_free(latents),
        _limits.QUADRATURE_EFFECTS,
        f"The number of latent dimensions, in {listing(site.name for site in latents)},",
        f"Each such site is drawn afresh for every cluster. {_SHARED_HINT} Otherwise drop it, or "
        "integrate normal ones out by giving 'y' a MultivariateNormal.",
    )
    _limits.enforce(
        math.prod(len(site.values or ()) ** math.prod(site.shape) for site in classes),
        _MOST_CLASSES,
        f"The number of combinations of {listing(site.name for site in classes)}",
        "Use fewer classes.",
    )
    observed = tuple(Observed(name, _row_axis(name, outlines)) for name in outline.observed)
    kinds = {name: kind for other in outlines.values() for name, kind in other.kinds.items()}
    params = tuple(outline.params.values())
    program = Program(model, params, latents, classes, observed, tuple(kinds.items()))
    return program, outline, 1 in outlines

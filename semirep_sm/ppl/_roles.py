"""What each site is to the model's author, as read from the inputs that its density uses."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from .._errors import InputError, listing
from .._numeric import Array
from .._rows import Rows
from . import _compiled, _laws
from ._batches import Batch, double_precision, read_column
from ._program import (
    DTYPES,
    RELATIONS,
    Cluster,
    Indicator,
    Program,
    bijection,
    n_free,
    site_density,
)
from ._sites import Outline

#: Among the inputs of a density, a column is its name and the others are these.
AUX, ETA, Y, LATENT = range(4)
Inputs = frozenset[int | str]


def _columns(inputs: Inputs) -> set[str]:
    return {name for name in inputs if isinstance(name, str)}


@lru_cache(maxsize=128)
def _inputs(program: Program, size: int) -> dict[str, dict[str, Inputs]]:
    """Of a sample site's "term", "law" at a fixed value, "mask" and "scale"; a parameter's "term".

    The term is the log density before any scale, or what the parameter's constraint makes of zero.
    """
    zeros = {site.name: np.zeros(site.free_shape) for site in program.params}

    def outputs(aux: Any, cluster: Cluster, u: Any) -> dict[str, Any]:
        found = {}
        for name, site in program.trace(aux, cluster, u).items():
            if site["type"] == "sample":
                fixed = jnp.zeros(jnp.shape(site["value"]), jnp.result_type(site["value"]))
                law, mask = _laws.log_density(site["fn"], fixed), _laws.mask_of(site["fn"])
                found[name] = {"term": site_density(site, scaled=False), "law": law, "mask": mask}
                found[name]["scale"] = 1.0 if site["scale"] is None else site["scale"]
            elif site["type"] == "param":
                found[name] = {"term": bijection(site)(zeros[name]), "scale": 1.0}
        return found

    data: dict[str, Array] = {name: np.zeros(size, DTYPES[kind]) for name, kind in program.columns}
    cluster = Cluster(np.zeros(size), np.zeros(size), data, np.ones(size, bool))
    aux = np.zeros(sum(np.prod(site.free_shape, dtype=int) for site in program.params))
    with double_precision():
        graph, shapes = jax.make_jaxpr(outputs, return_shape=True)(
            aux, cluster, np.zeros(program.dimension + 1)
        )
    labels = jax.tree_util.tree_leaves((AUX, Cluster(ETA, Y, {n: n for n in data}, -1), LATENT))
    uses = {id(var): frozenset([label]) for var, label in zip(graph.jaxpr.invars, labels)}
    for equation in graph.jaxpr.eqns:
        used = frozenset().union(*(uses.get(id(var), ()) for var in equation.invars))
        uses |= {id(var): used for var in equation.outvars}
    found = [uses.get(id(var), frozenset()) for var in graph.jaxpr.outvars]
    return jax.tree_util.tree_unflatten(jax.tree_util.tree_structure(shapes), found)


def with_indicators(program: Program, rows: Rows) -> Program:
    """Recompute from y each column that only flags its zeros, or its least or greatest value."""
    y = rows.y
    found: dict[str, Indicator] = {}
    for name, kind in program.columns:
        values = read_column(rows, name, kind)
        for relation, limit in ("<=", y.min()), (">=", y.max()), ("==", 0.0):
            flags = RELATIONS[relation](y, limit)
            for holds in True, False:
                if flags.any() and np.array_equal(values, flags == holds):
                    found.setdefault(name, Indicator(name, kind, relation, float(limit), holds))
    columns = tuple(column for column in program.columns if column[0] not in found)
    return replace(program, columns=columns, indicators=tuple(found.values()))


@dataclass(frozen=True, eq=False)
class Roles:
    program: Program  #: with the role of each observed site
    starts: list[Array]  #: values of ``aux`` to choose a start from
    columns: tuple[str, ...]  #: those that the distribution of a response reads
    scale_columns: tuple[str, ...]  #: further ones that weight it, as evidence on latent sites
    latents_read_y: bool
    warnings: tuple[str, ...]
    refusal: str  #: why no fit can start


def _factor_roles(
    program: Program, outline: Outline, inputs: dict[str, dict[str, Inputs]]
) -> dict[str, str]:
    roles, masked = {}, bool(inputs["y"]["mask"])
    for name, axis, _ in program.observed:
        term, scale, factor = inputs[name]["term"], inputs[name]["scale"], name in outline.factors
        # A factor in the predictor may truncate y, or stand in for it where it is masked.
        adjusts = ETA in term and (masked or (factor and not _columns(term)))
        if name == "y" or Y in term or adjusts or (masked and factor and axis is not None):
            roles[name] = "response"
        elif term | scale <= {AUX}:
            roles[name] = "prior"
        else:
            roles[name] = "latent" if term | scale <= {AUX, LATENT} else "other"
    return roles


def _check_shared(program: Program, inputs: dict[str, dict[str, Inputs]]) -> None:
    """What is common to all clusters may read nothing of any one."""
    words = {ETA: "eta", Y: "y", LATENT: "a latent site"}
    shared = program.model.shared
    for name in (*shared, *(site.name for site in program.params)):
        if not (used := (inputs[name]["term"] | inputs[name]["scale"]) - {AUX}):
            continue
        what = " and ".join(sorted(words.get(u, f"the column {u!r}") for u in used))  # type: ignore[arg-type]
        if name in shared:
            raise InputError(
                f"shared= has {name!r}, whose density depends on {what}. A prior that is counted "
                "once may depend only on numbers, parameters and other shared sites."
            )
        raise InputError(
            f"The constraint of the parameter {name!r} depends on {what}, so the parameter would "
            "differ between clusters. Compute its bounds outside the model, from all the data."
        )


def _origin(outline: Outline, codes: Array, has_priors: bool) -> tuple[int, str]:
    """The code of the first category, and why the codes cannot be fitted."""
    count, seen = outline.categories, np.unique(codes)
    origin = int(seen[0]) if seen[-1] - seen[0] == count - 1 else 0
    categories = origin + np.arange(count)
    remedy = f"The response has {len(seen)} values" + (
        f", which need {len(seen) - 1} cutpoints" * issubclass(outline.law, dist.OrderedLogistic)
    )
    if len(stray := np.setdiff1d(seen, categories)):
        return 0, (
            f"The site 'y' has {count} categories, but observes {listing(stray)}. {remedy}; number "
            "them consecutively."
        )
    empty = np.setdiff1d(categories, seen)
    if len(empty) and issubclass(outline.law, dist.OrderedLogistic) and not has_priors:
        return origin, (
            f"No response is in category {listing(empty)} of the {count} that the site 'y' has, so "
            f"a cutpoint cannot be estimated. {remedy}; number them consecutively."
        )
    return origin, ""


def assign_roles(
    program: Program, outline: Outline, rows: Rows, example: Batch, runs_alone: bool
) -> Roles:
    """``example`` holds one of the largest clusters, unpadded."""
    inputs, shared, warnings = _inputs(program, example.width), program.model.shared, []
    _check_shared(program, inputs)
    roles = _factor_roles(program, outline, inputs)
    first, standard, terms, seen = example.once(_compiled.start, np.zeros(0))

    if bare := [name for name in roles if roles[name] == "prior"]:
        # One that grows with the cluster, or stands beside densities written as factors, may be
        # a constant of each cluster's likelihood.
        twice = (
            _another_size(example).once(_compiled.start, np.zeros(0))[2] if runs_alone else terms
        )
        steady = dict(zip(roles, np.isclose(terms, twice, rtol=1e-12, atol=0, equal_nan=True)))
        for name in bare:
            if name in shared and not steady[name]:
                raise InputError(f"shared= has {name!r}, which changes with the cluster's size.")
            if name not in shared and inputs[name]["term"]:
                once = steady[name] and outline.factors <= set(bare)
                roles[name] = "prior" if once else "constant"
                warnings += [_factor_warning(name, once)] * bool(steady[name])
            elif name not in shared:
                roles[name] = "constant"

    fixed = [
        site.name
        for site, is_standard in zip(program.latents, standard)
        if not (inputs[site.name]["law"] or is_standard or "latent" in roles.values())
    ]
    if fixed:
        warnings.append(
            f"Nothing is estimated in the distribution of the latent site {listing(fixed)}, so it "
            "looks like a prior. As it stands it is drawn afresh for each cluster, and never "
            f"estimated. If it is one parameter, use shared={[*shared, *fixed]!r}."
        )

    origin, refusal = 0, ""
    response = [name for name in roles if roles[name] == "response"]
    simple = response == ["y"] and "y" not in outline.factors and Y not in inputs["y"]["law"]
    shift = seen - example.arrays.y[0] if len(seen) == example.width else np.array([np.nan])
    if outline.categories and simple and np.all(shift == shift[0]) and shift[0] in (0, -1):
        estimated = len(first) >= outline.categories - 2
        origin, refusal = _origin(outline, rows.y + shift[0], bool(shared) or not estimated)

    observed = tuple(site._replace(role=roles[site.name]) for site in program.observed)
    program = replace(program, observed=observed, origin=origin, simple=simple)
    latent = [site.name for site in program.latents + program.classes]
    latent_inputs = frozenset().union(
        *(inputs[name]["term"] for name in inputs if name in latent or roles.get(name) == "latent")
    )
    read = _columns(latent_inputs.union(*(inputs[name]["term"] for name in response)))
    columns = tuple(name for name, _ in program.columns if name in read)
    scales = _columns(frozenset().union(*(inputs[name]["scale"] for name in response)))
    weights = tuple(name for name, _ in program.columns if name in scales - read)
    starts = _starts(program, outline, first, float(rows.y.std()))
    return Roles(program, starts, columns, weights, Y in latent_inputs, tuple(warnings), refusal)


def _another_size(example: Batch) -> Batch:
    place = np.zeros(1 if example.width > 1 else 2, dtype=int)
    arrays = jax.tree_util.tree_map(lambda values: values[:, place], example.arrays)
    return replace(example, index=example.index[:, place], arrays=arrays)


def _factor_warning(name: str, once: bool) -> str:
    if once:
        return (
            f"The site {name!r} involves no data, so it is taken as a prior and counted once, not "
            f"once for each cluster. Confirm that with shared=[{name!r}]."
        )
    return (
        f"The site {name!r} involves no data, yet is counted once for each cluster. If it is a "
        f"prior, count it once with shared=[{name!r}]."
    )


def _starts(program: Program, outline: Outline, first: Array, sd: float) -> list[Array]:
    """Shared sites start at their priors' means, or if those are too vague, at unit values."""
    names = [site.name for site in program.params for _ in np.ndindex(site.free_shape)]
    for name, value in zip(names, first):
        if not np.isfinite(value):
            raise InputError(f"Start the parameter {name!r} strictly inside its constraint.")
    drawn = np.isin(names, outline.with_priors)
    if not drawn.any():
        return [first]
    # Components of a mixture that started alike would stay alike.
    apart = drawn * np.linspace(0, 0.3, len(first))
    starts = [np.where(drawn, 0, first) + apart, first + apart]
    if program.classes or issubclass(outline.law, _laws.MIXTURE):
        places = np.concatenate([np.arange(n_free((site,))) for site in program.params])
        starts += [start + np.isin(names, outline.unbounded) * places * sd for start in starts]
    return starts

"""From a family and its random effects to the likelihood that suits them."""

from ... import _limits
from ..._errors import InputError, check_count
from ..._rows import Rows
from ..correlations.correlation import Correlation
from ..families import Family
from .levels import nesting
from .random_effects import RandomEffects


def random_effects(
    family: Family,
    names: tuple[str, ...],
    blocks: dict[str, tuple[int, ...]] | None,
    errors: Correlation | None,
    n_quad: int | None,
) -> RandomEffects:
    """The structure, if the family can be fitted with it."""
    serial = errors is not None and errors.name != "independence"
    if errors is not None and serial and (errors.name != "ar1" or not family.is_linear):
        raise InputError(
            f"Beside random effects, cov_struct can only be 'ar1', and only for a Gaussian "
            f"response with the identity link. For {errors.name!r} under {family} use srm.gee; "
            "for two levels write (1 | a/b) in the formula."
        )
    if n_quad is not None:
        # One node is Laplace's method, for which posterior means are not the derivatives.
        check_count("n_quad", n_quad, 3, 101)
    effects = RandomEffects(names, blocks, serial)
    most = _limits.GAUSSIAN_EFFECTS if family.is_linear else _limits.QUADRATURE_EFFECTS
    for level in effects.levels:
        _limits.enforce(level.dimension, most, "The number of random effects", "Use fewer.")
        if effects.nested and not family.is_linear and not level.intercept_only:
            raise InputError(
                f"With two levels the {family.name} family takes only random intercepts, but "
                f"{level.label} has {', '.join(level.names)}. Drop the slopes; or keep them at "
                "the inner level alone, and allow for the outer one with cluster=."
            )
    return effects


def check_replication(rows: Rows, family: Family) -> None:
    """Only counts, whose variance is known, can do with one response for each effect."""
    nested = rows.subgroups is not None
    groups = nesting(rows)[0] if nested else rows.clusters
    if groups.largest == 1 and rows.trials is None and family.name != "Poisson":
        raise InputError(
            f"Every {'subgroup' if nested else 'cluster'} has one response, so random effects "
            "cannot be told from noise. "
            + ("Drop the inner level." if nested else "Check groups=, or use srm.gee.")
        )

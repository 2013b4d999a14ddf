"""Whether a fit can be evaluated at given covariates."""

import numpy as np

from .._errors import InputError, warn
from .._fitting.fit import Fit
from .._numeric import Array
from .._smoothing.grid import Grid


def beyond_range(fit: Fit, arguments: dict[int, Array], tolerated: float = 0.0) -> str | None:
    """What to say if more than a share of the rows lie beyond a smooth's data."""
    for j, z in arguments.items():
        name, space = fit.basis.layout.smooths[j], fit.basis.grids[j]
        if (count := np.count_nonzero(space.is_far(z))) <= tolerated * z.shape[-1]:
            continue
        if isinstance(space, Grid):
            return (
                f"{name} is evaluated outside the range it was fitted on, {space.knots[0]:.6g} to "
                f"{space.knots[-1]:.6g}. There it continues as a straight line."
            )
        return (
            f"{name} is evaluated far from the data it was fitted on, in {count} of {z.shape[-1]} "
            "rows. There it rests on smoothness alone. Keep to where plot_smooth() is not blank."
        )
    return None


def check_range(fit: Fit, arguments: dict[int, Array]) -> None:
    """Warn if any row lies beyond a curve's data."""
    if message := beyond_range(fit, arguments):
        warn(message)


def check_means(fit: Fit, eta: Array) -> None:
    """A link such as the inverse or the identity can leave the family's range."""
    family = fit.likelihood.family
    if family is not None and not family.allows(eta).all():
        raise InputError(
            f"At these covariates the {family} model gives means that are impossible for its "
            "family. Stay nearer the data, or use a log or logit link."
        )

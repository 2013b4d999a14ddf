"""What a statsmodels family may carry besides its name: a link, and a variance function."""

import inspect
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.families import links, varfuncs

from .._errors import InputError, warn
from .._numeric import Array

_PROBES = np.array([0.07, 0.3, 0.6, 0.95, 3.0, 40.0])
#: What statsmodels itself stores on a family. ``eql`` bears only on a likelihood that no GEE has.
_STANDARD = ("variance", "n", "eql")


def check_attributes(family: Any) -> None:
    """Name whatever the user has set on a statsmodels family that a fit would not use."""
    kind = type(family)
    if getattr(families, kind.__name__, None) is not kind:
        return
    takes = inspect.signature(kind).parameters
    for name, value in vars(family).items():
        if name.startswith("_") or name in _STANDARD or name in takes:
            continue
        if name in ("alpha", "var_power") or (callable(value) and hasattr(kind, name)):
            raise InputError(
                f"This {kind.__name__} family has its own {name}, which cannot be used. Set only "
                "its link, its variance and the arguments that it is made with."
            )
        warn(f"The {name} that was set on this {kind.__name__} family has no effect. Leave it out.")


def agree(first: Callable[[Array], Any], second: Callable[[Array], Any], high: float) -> bool:
    """Whether two functions of the mean give the same values, for means below ``high``."""
    means = _PROBES[high > _PROBES]
    with np.errstate(all="ignore"):
        return np.allclose(first(means), second(means), rtol=1e-12, atol=0, equal_nan=True)


def _describe(part: Any, home: ModuleType, high: float) -> list[Any] | None:
    """The class and arguments that make it again, if it is statsmodels' own and unchanged."""
    kind = type(part)
    if getattr(home, kind.__name__, None) is not kind or kind is links.CDFLink:
        return None
    takes = kind.__init__.__code__.co_varnames if "__init__" in vars(kind) else ()
    arguments = {key: float(getattr(part, key)) for key in ("power", "alpha", "n") if key in takes}
    changed = any(callable(value) for key, value in vars(part).items() if key != "dbn")
    if changed or not agree(part, _rebuilt(kind, arguments), high):
        return None
    return [kind.__name__, arguments]


def _rebuilt(kind: type, arguments: dict[str, float]) -> Any:
    # The deprecated lower-case links mean what their parents do, and warn when they are made.
    return (kind.__base__ if kind.__name__.islower() else kind)(**arguments)  # type: ignore[misc]


def link_name(link: Any) -> str:
    """Other code knows a link by this name, so one that differs from its namesake is "custom"."""
    name = type(link).__name__.lower()
    taken = name in {known.lower() for known in vars(links)} - {"cdflink"}
    return f"custom {name}" if taken and _describe(link, links, 1.0) is None else name


def to_record(part: Any, what: str) -> list[Any]:
    """``what`` is "link" or "variance"."""
    record = _describe(part, links if what == "link" else varfuncs, 1.0)
    if record is None:
        name = getattr(part, "__name__", type(part).__name__)
        raise InputError(f"A fit with the custom {what} {name} cannot be saved; pickle it instead.")
    return record


def from_record(record: list[Any], what: str) -> Any:
    name, arguments = record
    return getattr(links if what == "link" else varfuncs, name)(**arguments)


def quasi_deviance(y: Array, mean: Array, variance: Callable[[Array], Array]) -> Array:
    """``2 ∫ (y − t) / V(t) dt`` from the mean to y; infinite where the integral is."""

    def integral(count: int) -> Array:
        # With t = y + (mean − y) u⁴ the nodes crowd towards y, where V may vanish.
        nodes, weights = np.polynomial.legendre.leggauss(count)
        parts = (
            4 * w * u**7 / variance(y + (mean - y) * u**4) for u, w in zip((nodes + 1) / 2, weights)
        )
        return (y - mean) ** 2 * sum(parts)

    with np.errstate(all="ignore"):
        coarse, fine = integral(24), integral(48)
    return np.where(np.abs(fine - coarse) <= 0.02 * fine, fine, np.inf)

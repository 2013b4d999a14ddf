"""A SciPy distribution as the summaries want it."""

from typing import Any

import numpy as np
from scipy import stats

from ..._errors import InputError, InputTypeError
from ..._numeric import Array
from ..distributions import Distribution

#: What SciPy's newer distributions, such as ``stats.Normal``, call these methods.
_NEWER = {"var": "variance", "sf": "ccdf"}


class Frozen(Distribution):
    """A frozen SciPy distribution, or something like one."""

    def __init__(self, law: Any, shape: tuple[int, ...]) -> None:
        self.law, self._shape = law, shape
        self.discrete = hasattr(law, "pmf")
        if self.discrete and hasattr(law, "pdf"):
            # SciPy's newer distributions all have both; a continuous one's pmf is zero.
            self.discrete = hasattr(law, "median") and bool(np.any(law.pmf(law.median()) > 0))
        if hasattr(law, "support"):
            try:
                low, high = law.support() if callable(law.support) else law.support
            except TypeError:
                raise InputTypeError(
                    f"distribution() returned a {type(law).__name__}, whose support() does not "
                    "give the least and greatest response. Return a frozen SciPy distribution."
                ) from None
            self.support = float(np.min(low)), float(np.max(high))

    def _method(self, name: str) -> Any:
        found = (getattr(self.law, each, None) for each in (name, _NEWER.get(name, name)))
        return next(filter(callable, found), None)

    def _call(self, name: str, *arguments: Any) -> Array:
        if (method := self._method(name)) is None:
            raise InputTypeError(
                f"This needs {name}() from what the likelihood's distribution() returns, "
                f"and {type(self.law).__name__} has none. Add that method."
            )
        family = getattr(self.law, "dist", None)
        if isinstance(family, type(stats.vonmises)) and family.name == "vonmises":
            raise InputTypeError(
                "distribution() returned stats.vonmises, whose moments and cdf are not those of "
                "an angle as recorded. Use stats.vonmises_line if no response wraps around, or "
                "else a NumPyroLikelihood with VonMises."
            )
        values = np.asarray(method(*arguments), float)
        try:
            return np.broadcast_to(values, self._shape)
        except ValueError:
            raise InputError(
                f"{name}() of what distribution() returns has shape {values.shape}, but eta has "
                f"{self._shape}. Give the distribution one value of each argument for each row."
            ) from None

    def _step(self, c: Any) -> Any:
        """SciPy's newer distributions of counts interpolate between whole numbers."""
        return np.floor(c) if self.discrete and hasattr(self.law, "pdf") else c

    def mean(self) -> Array:
        return self._call("mean")

    def var(self) -> Array:
        return self._call("var")

    def cdf(self, c: Any) -> Array:
        return self._call("cdf", self._step(c))

    def sf(self, c: Any) -> Array:
        return self._call("sf", self._step(c)) if self._method("sf") else 1 - self.cdf(c)

"""A SciPy distribution as the summaries want it."""

from typing import Any

import numpy as np

from ..._errors import InputTypeError
from ..._numeric import Array
from ..distributions import Distribution


class Frozen(Distribution):
    """A frozen SciPy distribution, or something like one."""

    def __init__(self, law: Any, shape: tuple[int, ...]) -> None:
        self.law, self._shape = law, shape
        self.discrete = hasattr(law, "pmf") and not hasattr(law, "pdf")
        if hasattr(law, "support"):
            low, high = law.support()
            self.support = float(np.min(low)), float(np.max(high))

    def _call(self, method: str, *arguments: Any) -> Array:
        if not hasattr(self.law, method):
            raise InputTypeError(
                f"This needs {method}() from what the likelihood's distribution() returns, "
                f"and {type(self.law).__name__} has none. Add that method."
            )
        values = np.asarray(getattr(self.law, method)(*arguments), float)
        return np.broadcast_to(values, self._shape)

    def mean(self) -> Array:
        return self._call("mean")

    def var(self) -> Array:
        return self._call("var")

    def cdf(self, c: Any) -> Array:
        return self._call("cdf", c)

    def sf(self, c: Any) -> Array:
        return self._call("sf", c) if hasattr(self.law, "sf") else 1 - self.cdf(c)

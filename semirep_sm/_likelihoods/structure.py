"""What a Gaussian likelihood and a GEE ask of the dependence within a cluster."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import numpy as np

from .._numeric import Array, differences, jacobian
from .._rows import Rows
from .information import Information

#: From a structure's parameters to each cluster's ``log|R|`` and ``rᵀR⁻¹r``, ``(2, clusters)``.
Deviance = Callable[[Array], Array]
_STEP = 1e-4


class Structure(ABC):
    """A cluster's covariance matrix ``R``, up to the scale.

    ``params`` are on their natural scale; ``free`` are their unconstrained counterparts.
    """

    name: str
    #: Whether the variance of one response depends on the parameters.
    shapes_variance = False

    def prepare(self, population: Rows) -> Self:
        """A copy whose parametrisation is fixed from the data."""
        return self

    @abstractmethod
    def start(self, rows: Rows, resid: Array) -> Array:
        """Free parameters to start from, given residuals of unit variance."""

    @abstractmethod
    def constrain(self, free: Array) -> Array: ...

    @abstractmethod
    def report(self, params: Array, scale: float) -> dict[str, float]: ...

    def notes(self, params: Array) -> list[str]:
        return []

    def variance(self, rows: Rows, params: Array) -> Array | float:
        """The diagonal of ``R``."""
        return 1.0

    @abstractmethod
    def precision(self, rows: Rows, params: Array) -> Information:
        """``R⁻¹``."""

    @abstractmethod
    def deviance(self, rows: Rows, resid: Array) -> Deviance:
        """Reduce the residuals once, so that each further value of the parameters is cheap."""

    def total_deviance(self, rows: Rows, resid: Array) -> Deviance:
        """`deviance` summed under the sampling weights."""
        deviance = self.deviance(rows, resid)
        return lambda params: deviance(params) @ rows.cluster_weights

    def derivatives(self, rows: Rows, resid: Array) -> Callable[[Array], tuple[Array, ...]]:
        """From ``free`` to the total deviance, its gradient and its Hessian."""
        total = self.total_deviance(rows, resid)
        return lambda free: differences(
            lambda move: total(self.constrain(free + move)), np.full(len(free), _STEP)
        )

    def gradients(self, rows: Rows, resid: Array, free: Array) -> Array:
        """The gradient of each cluster's deviance, ``(q, 2, clusters)``."""
        deviance = self.deviance(rows, resid)
        slopes = jacobian(lambda at: deviance(self.constrain(at)), free, _STEP)
        return slopes.T.reshape(len(free), 2, rows.clusters.n)

    @abstractmethod
    def blocks(self, rows: Rows, index: Array, params: Array) -> Array:
        """``R`` in full for the clusters whose rows are ``index``, ``(count, size, size)``."""

    @abstractmethod
    def sample(self, rows: Rows, params: Array, rng: np.random.Generator) -> Array:
        """Normal errors with covariance ``R``."""

"""What a Gaussian likelihood and a GEE ask of the dependence within a cluster."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np

from .. import _limits
from .._numeric import Array, differences, jacobian
from .._rows import Rows
from .information import Information

#: From a structure's parameters to each cluster's ``log|R|`` and ``rᵀR⁻¹r``, ``(2, clusters)``.
Deviance = Callable[[Array], Array]
_STEP = 1e-4
#: The most elements of the blocks of R to work on at once, and to keep: 16 and 100 MB.
_BLOCK_VALUES, _KEPT_VALUES = 2_000_000, 12_500_000
NO_ERROR_LEFT = (
    "Within clusters the model fits the responses exactly, or to the last digits that can be "
    "computed, so the errors' variance is estimated at zero. Use fewer terms, or srm.gee with "
    "cov_struct='independence'."
)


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

    def off_boundary(self, free: Array) -> Array:
        """A start a little inside any limit that ``free`` is on.

        There the deviance is flat in the free parameters, so Newton's method would stay even
        when the residuals have changed and the maximum has moved inside.
        """
        return free

    def step_length(self, free: Array, step: Array) -> float:
        """A step from ``free``, in units over which the deviance is nearly quadratic."""
        return float(np.abs(step).max(initial=0))

    def difference_steps(self, free: Array) -> Array:
        return np.full(len(free), _STEP)

    @abstractmethod
    def report(self, params: Array, scale: float) -> dict[str, float]: ...

    def notes(self, params: Array) -> list[str]:
        return []

    def boundary(self, rows: Rows, params: Array) -> str | None:
        """Why these parameters are no usable solution, and what to do; None if they are one."""
        return NO_ERROR_LEFT if np.max(self.variance(rows, params)) > 1e14 else None

    def caution(self, rows: Rows) -> str | None:
        """A warning, if these rows are too few for the structure."""
        return None

    def regularised(self) -> Self | None:
        """A version whose estimate cannot reach the boundary, if there is one."""
        return None

    def n_marginal(self, n_params: int) -> int:
        """How many parameters, from the first on, the variance of one response depends on."""
        return n_params if self.shapes_variance else 0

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
            lambda move: total(self.constrain(free + move)), self.difference_steps(free)
        )

    def gradients(self, rows: Rows, resid: Array, free: Array) -> Array:
        """The gradient of each cluster's deviance, ``(q, 2, clusters)``."""
        deviance = self.deviance(rows, resid)
        slopes = jacobian(
            lambda at: deviance(self.constrain(at)), free, self.difference_steps(free)
        )
        return slopes.T.reshape(len(free), 2, rows.clusters.n)

    def error_slopes(self, rows: Rows, resid: Array, params: Array) -> Array | None:
        """The deviance's derivatives in the log SD of each row's error, ``(2, rows)``.

        With E the errors' part of ``R`` they are ``2(ER⁻¹)ⱼⱼ`` and ``−2(R⁻¹r)ⱼ(ER⁻¹r)ⱼ``. None
        leaves them to numerical differences.
        """
        return None

    def predict(self, rows: Rows, resid: Array, params: Array) -> Any:
        """The random effects' best linear unbiased predictions; None if there are none."""
        return None

    @abstractmethod
    def blocks(self, rows: Rows, index: Array, params: Array) -> Array:
        """``R`` in full for the clusters whose rows are ``index``, ``(count, size, size)``."""

    def product(self, rows: Rows, params: Array, values: Array) -> Array:
        """``R values``. The blocks are kept for the next product, unless they are very many."""
        kept, product = rows.cache.get("blocks"), np.empty(len(rows))
        if kept is not None and kept[0] is self and np.array_equal(kept[1], params):
            pieces = kept[2]
        else:
            pieces = ((index, self.blocks(rows, index, params)) for index in _batches(rows))
            if rows.clusters.sizes @ rows.clusters.sizes <= _KEPT_VALUES:
                pieces = list(pieces)
                rows.cache["blocks"] = self, params, pieces
        for index, blocks in pieces:
            product[index] = (blocks @ values[index][:, :, None])[:, :, 0]
        return product

    def conditional(
        self, rows: Rows, resid: Array, params: Array, given: Array
    ) -> tuple[Array, Array]:
        """Each residual's mean and variance under ``R``, given its cluster's marked ones.

        With g the marked rows these are ``R_jg R_gg⁻¹ r_g`` and ``R_jj − R_jg R_gg⁻¹ R_gj``.
        ``resid`` is zero outside g, and what is returned within g need only be finite. This
        default takes cubic time in a cluster's size.
        """
        _limits.enforce(
            rows.clusters.largest,
            _limits.CONDITIONED_CLUSTER,
            f"To condition on a cluster's responses under {self.name}, the largest cluster's size",
            "Use srm.gls with cov_struct='exchangeable', 'nested' or 'ar1'.",
        )
        mean, variance = np.empty(len(rows)), np.empty(len(rows))
        for index in _batches(rows):
            gain, variance[index] = regression(self.blocks(rows, index, params), given[index])
            mean[index] = np.einsum("igj,ig->ij", gain, resid[index])
        return mean, variance

    @abstractmethod
    def sample(self, rows: Rows, params: Array, rng: np.random.Generator) -> Array:
        """Normal errors with covariance ``R``."""


def _batches(rows: Rows) -> Iterator[Array]:
    """The rows of some clusters of one size, ``(count, size)``, until all have been given."""
    for _, batch in rows.clusters.by_size:
        yield from np.array_split(
            batch, min(1 + batch.size * batch.shape[1] // _BLOCK_VALUES, len(batch))
        )


def regression(covariances: Array, given: Array) -> tuple[Array, Array]:
    """``R_gg⁻¹ R_gj`` padded with zeros, ``(count, g, j)``; the variance left, ``(count, j)``."""
    cross = covariances * given[:, :, None]
    padded = np.where(given[:, :, None] & given[:, None, :], cross, np.eye(given.shape[1]))
    gain = np.linalg.solve(padded, cross)
    return gain, np.einsum("...jj->...j", covariances) - (gain * cross).sum(1)

"""`Likelihood`: the class that users derive from."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._errors import InputTypeError
from ..._numeric import Array
from ..contract import Contract


class Likelihood:
    """Base class for a cluster log-likelihood of your own.

    Override `loglike`, and `start` if there are parameters besides the linear predictor.
    Override `distribution` to get predictions and summaries of the response.

    Attributes
    ----------
    positive : tuple of str
        Parameters that must stay positive. They are estimated on the log scale.

    Examples
    --------
    >>> class StudentT(srm.Likelihood):
    ...     positive = ("sigma",)
    ...     def start(self, y):
    ...         return {"sigma": y.std()}
    ...     def loglike(self, eta, y, aux, data):
    ...         return stats.t.logpdf(y, 4, eta, aux["sigma"])
    ...     def distribution(self, eta, aux, data):
    ...         return stats.t(4, eta, aux["sigma"])
    """

    positive: tuple[str, ...] = ()

    def start(self, y: Array) -> dict[str, float]:
        """Names and starting values of the parameters besides the linear predictor.

        Parameters
        ----------
        y : ndarray
            All the observed responses.
        """
        return {}

    def loglike(
        self, eta: Array, y: Array, aux: dict[str, float], data: Mapping[str, Array]
    ) -> Array:
        """The log-likelihood of a batch of clusters of one size.

        Parameters
        ----------
        eta, y : ndarray, shape (clusters, size)
            The linear predictor and the responses.
        aux : dict
            The parameters that `start` names.
        data : mapping
            Any column of the data, shaped like ``y``.

        Returns
        -------
        ndarray
            One value for each cluster; or, if rows are independent, one for each row.
        """
        raise InputTypeError(f"{type(self).__name__} must define loglike(eta, y, aux, data).")

    def derivatives(
        self, eta: Array, y: Array, aux: dict[str, float], data: Mapping[str, Array]
    ) -> tuple[Array, Array] | None:
        """Exact derivatives of each cluster's log-likelihood; None for numerical ones.

        Returns
        -------
        gradient : ndarray, shape (clusters, k)
        hessian : ndarray, shape (clusters, k, k)
            With respect to the cluster's ``eta`` and then ``aux``: ``k = size + len(aux)``.
        """
        return None

    def distribution(self, eta: Array, aux: dict[str, float], data: Mapping[str, Array]) -> Any:
        """The marginal distribution of each response; ``eta`` has one value for each row.

        Returns
        -------
        object
            A frozen SciPy distribution, or anything with ``mean()``, ``var()`` and ``cdf(c)``.
            It counts as discrete if it has a ``pmf``.
        """
        raise InputTypeError(
            f"This needs the distribution of a response: give {type(self).__name__} a method "
            "distribution(eta, aux, data). Until then use predict(which='linear') and p.eta."
        )

    def simulate(
        self, eta: Array, aux: dict[str, float], data: Mapping[str, Array], rng: np.random.Generator
    ) -> Array | None:
        """New responses for a batch of clusters, shaped as in `loglike`.

        Independent rows need no such method if their `distribution` has ``rvs``.
        """
        return None

    def _contract(self) -> Contract | None:
        """A subclass that meets the engine's contract itself returns that here."""
        return None

"""The public class."""

import inspect
import uuid
from collections.abc import Callable, Iterable
from typing import Any

from .._errors import InputTypeError, check_count
from .._likelihoods.contract import Contract
from .._likelihoods.user.likelihood import Likelihood
from ._contract import NumPyroContract
from ._program import Model


class NumPyroLikelihood(Likelihood):
    """The likelihood of a NumPyro model of one cluster.

    Parameters
    ----------
    model_fn : callable
        ``model_fn(eta, y, data)``, given the cluster's linear predictor, its responses, and a
        mapping from the name of any numeric column to the cluster's values.

        - ``numpyro.param`` sites are estimated, under their constraints.
        - Unobserved ``numpyro.sample`` sites are latent, with new values in each cluster.
          Continuous ones, of at most three dimensions in all, are integrated out by adaptive
          quadrature. Discrete ones are summed out.
        - The site ``"y"`` observes ``y``. With any mask, site or factor that involves ``y`` it
          makes the distribution that summaries average over the prior of the latent sites.
          Other observed sites add to the likelihood.
    n_quad : int, optional
        Quadrature nodes in each dimension. By default they grow until the estimates settle.
    shared : list of str, optional
        Sample sites that are not latent, but parameters with priors: each has one value for all
        clusters, estimated at the posterior mode with its prior counted once. A factor that is
        a prior may be named too.

    Notes
    -----
    Compiled code belongs to the instance. Reuse one to fit many data sets quickly, and make a
    new one after changing a variable that ``model_fn`` reads from outside.

    Examples
    --------
    >>> def logistic(eta, y, data):
    ...     sd = numpyro.param("sd", 1.0, constraint=dist.constraints.positive)
    ...     b = numpyro.sample("b", dist.Normal(0, sd))
    ...     numpyro.sample("y", dist.Bernoulli(logits=eta + b), obs=y)
    >>> res = srm.SemiparametricModel.from_formula(
    ...     "y ~ x + s(z)", data, groups="id", likelihood=NumPyroLikelihood(logistic)
    ... ).fit()
    """

    _shared: tuple[str, ...] = ()

    def __init__(
        self, model_fn: Callable[..., Any], n_quad: int | None = None, *, shared: Iterable[str] = ()
    ) -> None:
        try:
            inspect.signature(model_fn).bind("eta", "y", "data")
        except (TypeError, ValueError):
            raise InputTypeError(
                f"model_fn must be a function of (eta, y, data), not {model_fn!r}."
            ) from None
        names = (
            list(shared)
            if isinstance(shared, Iterable) and not isinstance(shared, str)
            else [shared]
        )
        if shared is not None and not all(isinstance(name, str) for name in names):
            raise InputTypeError(
                f"shared must be a list of site names, such as ['sd'], not {shared!r}."
            )
        self._model_fn, self._token = model_fn, uuid.uuid4().hex
        self._shared = tuple(dict.fromkeys(filter(None, names)))
        # One node is Laplace's method, for which posterior means are not the derivatives.
        self._n_quad = None if n_quad is None else check_count("n_quad", n_quad, 3, 101)

    def __repr__(self) -> str:
        name = getattr(self._model_fn, "__name__", repr(self._model_fn))
        shared = f", shared={list(self._shared)}" * bool(self._shared)
        return f"NumPyroLikelihood({name}, n_quad={self._n_quad}{shared})"

    def _contract(self) -> Contract:
        for name in (name for name in vars(Likelihood) if not name.startswith("_")):
            if inspect.getattr_static(self, name) is not vars(Likelihood)[name]:
                raise InputTypeError(
                    f"{type(self).__name__} sets {name}, which a NumPyroLikelihood takes from its "
                    "model. Write it in the model, or derive the class from srm.Likelihood."
                )
        return NumPyroContract(Model(self._model_fn, self._token, self._shared), self._n_quad)

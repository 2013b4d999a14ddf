"""The three built-in models, and loading a saved fit."""

from collections.abc import Mapping
from typing import Any

from ._design.survey import Survey
from ._errors import InputTypeError, caller_variables, checked_call
from ._likelihoods.choice import LikelihoodChoice, read_family
from ._likelihoods.correlations.by_name import read_correlation
from ._likelihoods.user.likelihood import Likelihood
from ._model import SemiparametricModel, build_model
from ._results.results import SemiparametricResults
from ._storage import archive
from ._storage.records import decode_specification


@checked_call
def gls(
    formula: str,
    data: Any,
    *,
    groups: Any = None,
    cov_struct: Any = "exchangeable",
    time: Any = None,
    subgroups: Any = None,
    cluster: Any = None,
    survey: Survey | None = None,
    subset: Any = None,
    scale_formula: str | None = None,
    offset: Any = None,
    exposure: Any = None,
    weights: Any = None,
    missing: str = "drop",
    formula_engine: str = "formulaic",
) -> SemiparametricModel:
    """The Gaussian likelihood with correlated errors: the paper's model (1.1).

    ``Y = Xβ + θ(Z) + ε``, with ``ε ~ N(0, scale · R)`` in each cluster.

    Parameters
    ----------
    formula : str
        Such as ``"hb ~ sex + month + pos(month-4) + s(mage)"``. ``s(z)`` is a kernel smooth,
        ``s(z, by=x)`` a varying coefficient, and ``pos(x)`` the positive part. A final
        ``| id`` absorbs a fixed effect for each ``id``, which is then ``groups``.
    data : DataFrame
        pandas, polars or Arrow, in any row order.
    groups : str, list of str, Series or array, optional
        The clusters whose rows are correlated; a list names them by its combinations. By default
        each row stands alone.
    cov_struct : str or statsmodels cov_struct
        ``R``: "independence", "exchangeable", "ar1", "nested" or "unstructured".
    time : str, Series or array, optional
        Each row's time: a number, a date or an ordered category. "ar1", "unstructured" and the
        methods for drop-out need it. Gaps need not be equal.
    subgroups : str, Series or array, optional
        Groups within a cluster, for "nested".
    cluster : str, list of two str, Series or array, optional
        The independent units for standard errors, if they are coarser than ``groups``. Two
        columns cluster the errors two ways.
    survey : Survey, optional
        A sampling design, with its weights, primary units and strata.
    subset : str, Series or array of bool, optional
        The subpopulation to fit and describe. A survey's design stays whole.
    scale_formula : str, optional
        Terms of the errors' log standard deviation, such as ``"C(visit)"`` or ``"sex + s(age)"``.
        Here ``s(z)`` is a natural spline with five knots, level beyond the data.
    offset, exposure : str, Series or array, optional
        The offset, and the log of the exposure, are added to the linear predictor.
    weights : str, Series or array, optional
        Sampling weights. They may vary within a group only under "independence".
    missing : {"drop", "raise"}
        Under "drop", a row that lacks a covariate is dropped. One that lacks only the response
        is left out of the fit, but stays in the population that summaries average over.
    formula_engine : {"formulaic", "patsy"}

    Returns
    -------
    SemiparametricModel

    Examples
    --------
    >>> data = srm.datasets.simulate_hemoglobin(seed=1)
    >>> res = srm.gls("hb ~ sex + month + s(mage)", data, groups="family").fit()
    """
    recipe = LikelihoodChoice("gls", correlation=read_correlation(cov_struct))
    roles = {"groups": groups, "time": time, "subgroups": subgroups}
    roles |= {"offset": offset, "exposure": exposure, "weights": weights}
    roles |= {"cluster": cluster, "survey": survey, "subset": subset}
    return build_model(recipe, formula, data, roles, missing, formula_engine, None, scale_formula)


@checked_call
def gee(
    formula: str,
    data: Any,
    *,
    groups: Any = None,
    family: Any = None,
    cov_struct: Any = "independence",
    time: Any = None,
    subgroups: Any = None,
    cluster: Any = None,
    survey: Survey | None = None,
    subset: Any = None,
    scale_formula: str | None = None,
    offset: Any = None,
    exposure: Any = None,
    weights: Any = None,
    missing: str = "drop",
    formula_engine: str = "formulaic",
) -> SemiparametricModel:
    """A marginal model, ``link(E Y) = Xβ + θ(Z)``, fitted by generalised estimating equations.

    Parameters
    ----------
    family : statsmodels family, optional
        Gaussian (the default), Binomial, Poisson, NegativeBinomial, Gamma, InverseGaussian or
        Tweedie, with any of its links. Give binomial counts as ``cbind(successes, failures)``.
    cov_struct : str or statsmodels cov_struct
        The working correlation, estimated by moments; the choices are those of `gls`.
    scale_formula : str, optional
        As in `gls`, for the root of the scale; not for a Binomial, Poisson or NegativeBinomial.
    formula, data, groups, time, subgroups, cluster, survey, subset, offset, exposure, weights
        As in `gls`.
    missing, formula_engine
        Likewise.

    Returns
    -------
    SemiparametricModel
    """
    correlation = read_correlation(_or_default(cov_struct, "independence"))
    recipe = LikelihoodChoice("gee", read_family(family), correlation)
    roles = {"groups": groups, "time": time, "subgroups": subgroups}
    roles |= {"offset": offset, "exposure": exposure, "weights": weights}
    roles |= {"cluster": cluster, "survey": survey, "subset": subset}
    return build_model(recipe, formula, data, roles, missing, formula_engine, None, scale_formula)


@checked_call
def glmm(
    formula: str,
    data: Any,
    *,
    groups: Any = None,
    family: Any = None,
    re_formula: str = "1",
    n_quad: int | None = None,
    cov_struct: Any = None,
    time: Any = None,
    cluster: Any = None,
    survey: Survey | None = None,
    subset: Any = None,
    scale_formula: str | None = None,
    offset: Any = None,
    exposure: Any = None,
    weights: Any = None,
    missing: str = "drop",
    formula_engine: str = "formulaic",
) -> SemiparametricModel:
    """A mixed model, ``link(E(Y | b)) = Xβ + θ(Z) + uᵀb``, with normal random effects ``b``.

    Coefficients and curves are conditional on ``b``; predictions and summaries integrate it out.

    Parameters
    ----------
    family : statsmodels family, optional
        Gaussian (the default), Binomial, Poisson, NegativeBinomial or Gamma; the last three
        with a log link. A NegativeBinomial's alpha is estimated if it is 1, statsmodels'
        default, and is otherwise held fixed.
    re_formula : str
        The columns ``u``: "1" for an intercept, "1 + time" to add a correlated slope. Or leave
        out this and ``groups``, and put lme4's terms in the formula: ``(1 + t | id)``,
        ``(1 + t || id)``, or ``(1 | school/child)`` for two nested levels.
    cov_struct : "ar1", optional
        Serial correlation in the errors of a Gaussian response; it needs ``time``.
    n_quad : int, optional
        Adaptive Gauss–Hermite nodes in each dimension. By default they are raised until the
        estimates stop moving.
    scale_formula : str, optional
        As in `gls`, for a Gaussian response. It scales the errors, and not the random effects.
    formula, data, groups, time, cluster, survey, subset, offset, exposure, weights
        As in `gls`.
    missing, formula_engine
        Likewise.

    Returns
    -------
    SemiparametricModel
    """
    errors = None if cov_struct is None else read_correlation(cov_struct)
    recipe = LikelihoodChoice("glmm", read_family(family), errors, n_quad)
    roles = {
        "groups": groups,
        "time": time,
        "offset": offset,
        "exposure": exposure,
        "weights": weights,
    }
    roles |= {"cluster": cluster, "survey": survey, "subset": subset}
    effects = _or_default(re_formula, "1")
    return build_model(
        recipe, formula, data, roles, missing, formula_engine, effects, scale_formula
    )


def _or_default(given: Any, default: str) -> Any:
    """None and "" ask for the default; 0 or an array is left for its reader to refuse."""
    return default if given is None or (isinstance(given, str) and not given) else given


@checked_call
def load(
    path: Any, *, context: Mapping[str, Any] | None = None, likelihood: Likelihood | None = None
) -> SemiparametricResults:
    """Read a fit that ``save`` wrote.

    Loading evaluates the saved formula, which is Python code: open only files that you trust.

    Parameters
    ----------
    path : str or path
    context : dict, optional
        Functions of your own that the formula calls, if they are not defined where you load.
    likelihood : Likelihood, optional
        The same one again, for a fit made by ``from_formula``.

    Returns
    -------
    SemiparametricResults
    """
    if context is not None and not isinstance(context, Mapping):
        raise InputTypeError(f"context must be a dict of names and functions, not {context!r}.")
    record, names = archive.read(path), {**caller_variables(), **(context or {})}
    try:
        specification = decode_specification(record["specification"], names)
        recipe = LikelihoodChoice.from_record(record["likelihood"], likelihood)
        return SemiparametricModel(specification, recipe)._restore(record["fit"])
    except KeyError as error:
        raise archive.damaged(path, f"it lacks {error}") from error

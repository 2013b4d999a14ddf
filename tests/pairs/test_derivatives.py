"""A unit's influence value is the derivative of the estimate in that unit's weight."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import semirep_sm as srm
from semirep_sm._numeric import jacobian

from ..simulated import MODELS as LIKELIHOODS
from ..simulated import build, clustered
from .options import ask, covering_cases, fit, simulate

pytestmark = pytest.mark.filterwarnings("ignore::semirep_sm.SemirepWarning")
CASES = covering_cases()
STEP = 0.01
#: Terms with mean zero are left out of the influence. They are about 4/√n standard errors.
MANY = 20_000
#: The true one. Under a wrong mean a GEE's expected information is not quite the derivative.
MEAN = "x + np.sin(5 * z)"
EXACT = {"small_sample": False, "tol": 1e-7}


def signs(labels):
    """A move of every unit's weight at once, which changes an estimate by about one error."""
    return np.random.default_rng(0).choice([-1.0, 1.0], labels.max() + 1)[labels]


def moved(data, column, direction):
    return [data.assign(**{column: data[column] * (1 + e * direction)}) for e in (STEP, -STEP)]


@pytest.mark.parametrize("k", range(len(CASES)))
def test_summaries(k):
    case = CASES[k] | {"curve": "z"}
    if case["functional"] == "quantile":  # an observed quantile is a step function of the weights
        case["functional"] = "share"
    data = simulate(case, k, n=1280)
    direction = signs(data["home"])
    here, up, down = (
        ask(case, fit(case, each, ("w", {}), **EXACT))
        for each in (data, *moved(data, "w", direction))
    )
    unit = here.influence.index.name
    by_unit = pd.Series(direction).groupby(data[unit]).first()[here.influence.index]
    gap = (up.estimate - down.estimate) / (2 * STEP) - by_unit @ here.influence
    assert_allclose(gap / np.maximum(here.se, 1e-5), 0, atol=0.2, err_msg=str(case))


def parameter_gaps(model, data):
    """Derivative less influence, in standard errors, for the coefficients and the rest."""
    direction = signs(data["id"])
    here, up, down = (model(d).fit(**EXACT) for d in (data, *moved(data, "weight", direction)))
    inference, solution = here._inference, here._fit
    size, report = len(solution.coef), solution.likelihood.report
    gradient = np.vstack(
        [
            np.pad(solution.basis.to_params, [(0, 0), (0, len(solution.aux))]),
            np.pad(jacobian(lambda a: list(report(a).values()), solution.aux), [(0, 0), (size, 0)]),
        ]
    )
    influence = inference.influence(gradient) @ pd.Series(direction).groupby(data["id"]).first()
    up, down = (pd.concat([res.params, res.aux_params]) for res in (up, down))
    return ((up - down) / (2 * STEP) - influence) / pd.concat([here.bse, here.aux_bse])


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_parameters(name):
    data = clustered(np.random.default_rng(1), n=MANY)
    gaps = parameter_gaps(lambda d: build(name, d, MEAN, weights="weight"), data)
    assert (gaps.abs() < 0.1).all(), gaps


@pytest.mark.parametrize("structure", ["independence", "exchangeable", "ar1", "unstructured"])
@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("count", {"family": "poisson"}),
        ("spread", {"family": "negative_binomial"}),
        ("cost", {"family": LIKELIHOODS["gee gamma"][2]["family"], "scale_formula": "x"}),
    ],
)
def test_dispersions_and_correlations_of_a_gee(response, options, structure):
    data = clustered(np.random.default_rng(2), n=MANY, sizes=(2, 4))
    roles = {"groups": "id", "time": "visit", "weights": "weight", "cov_struct": structure}
    gaps = parameter_gaps(lambda d: srm.gee(f"{response} ~ {MEAN}", d, **roles, **options), data)
    assert (gaps.abs() < 0.1).all(), gaps


def test_an_mmrm_under_drop_out():
    """Those who stay were chosen by their responses, so the means move with the covariance."""
    rng, n = np.random.default_rng(3), 1500
    y = rng.normal(size=(n, 1)) + 0.6 * rng.normal(size=(n, 3))
    leaves = np.maximum.accumulate(y[:, :2] + 0.3 * rng.normal(size=(n, 2)) > 0.3, axis=1)
    y[:, 1:][leaves] = np.nan
    data = pd.DataFrame({"id": np.arange(3 * n) // 3, "t": np.arange(3 * n) % 3, "y": y.ravel()})
    roles = {"groups": "id", "time": "t", "weights": "weight", "cov_struct": "unstructured"}
    gaps = parameter_gaps(lambda d: srm.gls("y ~ C(t)", d, **roles), data.assign(weight=1.0))
    assert (gaps.abs() < 0.1).all(), gaps

"""Influence values against the delete-one-cluster jackknife."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import semirep_sm as srm
from semirep_sm import functionals as fn

from ..simulated import build, clustered

pytestmark = pytest.mark.filterwarnings("ignore:.*evaluated outside the range")


def agree(data, group, summarise, count=16, least=0.98):
    """Each of the first ``count`` clusters is left out in turn."""
    summaries = summarise(data)
    influence = np.hstack([s.influence for s in summaries])[:count]
    left_out = [
        np.concatenate([s.estimate for s in summarise(data[data[group] != label])])
        for label in summaries[0].influence.index[:count]
    ]
    jackknife = np.concatenate([s.estimate for s in summaries]) - np.array(left_out)
    correlation = pd.DataFrame(jackknife).corrwith(pd.DataFrame(influence))
    assert (correlation > least).all(), correlation
    assert_allclose(influence.std(0), jackknife.std(0), rtol=0.15)


def test_the_papers_summary():
    def summarise(data):
        res = srm.gls("y ~ x1 + x2 + s(z)", data, groups="cluster").fit(bandwidth=0.04)
        return [res.summary_functional(fn.survival([-1, 0, 1, 2, 3]), at={"x1": 0.5})]

    agree(srm.datasets.simulate_sine(100, seed=0), "cluster", summarise, count=100)


def test_other_functionals(data):
    def summarise(data):
        res = build("gls exchangeable", data, weights="weight").fit(bandwidth=0.12)
        functionals = [
            fn.std(),
            fn.quantile(0.2),
            fn.slope("x"),
            fn.any_below(-1),
            lambda p: p.smooth["z"] ** 2 + p.params["x"] * p.aux_params["rho"],
            lambda p: pd.Series(p.sf(0)).groupby(p.groups).prod(),
        ]
        by_side = res.summary_functional(fn.cdf(0), by="side", weighting="cluster")
        return [*map(res.summary_functional, functionals), by_side, by_side.contrast("odds_ratio")]

    agree(data, "id", summarise)


@pytest.mark.parametrize(
    ("name", "terms", "method"),
    [
        ("gls ar1", "x + s(z)", "backfit"),
        ("gls nested", "x + s(z) + s(w)", "profile"),
        ("lmm", "s(z) + s(w, by=x)", "profile"),
        ("gee logit exchangeable", "x + s(z)", "profile"),
        ("glmm logit", "x + s(z)", "profile"),
        ("glmm gamma", "x + s(z)", "profile"),
    ],
)
def test_other_models(data, name, terms, method):
    def summarise(data):
        res = build(name, data, terms).fit(method, 0.15, tol=1e-4)
        return [res.summary_functional(F, at={"x": 1}) for F in (fn.mean(), fn.survival(0.9))]

    agree(data, "id", summarise)


@pytest.mark.parametrize("whole_clusters", [False, True])
def test_missing_data_estimators(whole_clusters):
    rng = np.random.default_rng(0)
    data = clustered(rng, 120)
    chance, luck = special.expit(0.8 + 0.7 * data["x"]), pd.Series(rng.random(len(data)))
    if whole_clusters:
        chance, luck = (
            chance.groupby(data["id"]).transform("mean"),
            luck.groupby(data["id"]).transform("first"),
        )
    data["y"] = data["y"].where(luck < chance)

    def summarise(data):
        # Each model is wrong in turn, so that the other's influence matters.
        right, wrong = (
            build("gls exchangeable", data, t).fit(bandwidth=0.15) for t in ("x + s(z)", "s(z)")
        )
        return [
            right.summary_imputed(fn.mean()),
            right.summary_doubly_robust(fn.survival(1), "w"),
            wrong.summary_doubly_robust(fn.mean(), "x"),
        ]

    agree(data, "id", summarise)


def test_model_based_errors_agree_with_robust_ones_under_the_model():
    model = srm.gls(
        "y ~ x1 + x2 + s(z)", srm.datasets.simulate_sine(3000, seed=0), groups="cluster"
    )
    robust, trusting = (model.fit(cov_type=kind) for kind in ("robust", "model"))
    assert_allclose(trusting.bse, robust.bse, rtol=0.05)
    assert_allclose(trusting.aux_bse, robust.aux_bse, rtol=0.05)
    first, second = (r.summary_functional(fn.survival([0, 1, 3])).cov() for r in (robust, trusting))
    assert_allclose(second, first, rtol=0.1)
    assert not np.allclose(second, first, rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    "name", ["gee logit exchangeable", "gee logit ar1", "gee logit nested", "lmm", "glmm poisson"]
)
def test_errors_of_the_other_parameters(name):
    data = clustered(np.random.default_rng(0), 70)
    res = build(name, data, "x").fit()
    left_out = np.array(
        [build(name, data[data["id"] != j], "x").fit(tol=1e-4).aux_params for j in range(70)]
    )
    assert_allclose(res.aux_bse, np.sqrt(69) * left_out.std(0), rtol=0.15)

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import semirep_sm as srm
from semirep_sm import functionals as fn

from .simulated import build


@pytest.fixture(scope="module")
def shuffled(_data):
    return _data.sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def res(shuffled):
    return build("gls exchangeable", shuffled).fit(bandwidth=0.15)


def test_the_papers_formula_equals_the_built_in(res):
    expected = res.summary_functional(fn.survival([0, 1]), at={"x": 1}).to_frame()
    for F in (
        lambda p: norm.cdf((p.eta[:, None] - [0, 1]) / np.sqrt(p.scale)),
        lambda p: p.sf([0, 1]),
    ):
        assert_allclose(res.summary_functional(F, at={"x": 1}).to_frame(), expected, rtol=1e-6)


def test_the_parts_add_up_to_the_predictor(res):
    parts = res.summary_functional(lambda p: np.exp(p.exog @ p.params + p.smooth["z"]), by="arm")
    assert_allclose(
        parts.to_frame(),
        res.summary_functional(lambda p: np.exp(p.eta), by="arm").to_frame(),
        rtol=1e-6,
    )


def test_a_parameter_is_not_mistaken_for_a_probability(res):
    table = res.summary_functional(lambda p: p.params["x"]).to_frame().iloc[0]
    assert_allclose(table[["estimate", "se"]], [res.params["x"], res.bse["x"]], rtol=1e-6)
    assert_allclose(table["lower"] + table["upper"], 2 * table["estimate"])


def test_rows_come_in_the_users_order(res, shuffled):
    expected = (res.predict() * shuffled["years"]).mean()
    outside = shuffled["years"].to_numpy()
    for F in (lambda p: p.mean * outside, lambda p: p.mean * p.data["years"]):
        assert_allclose(res.summary_functional(F).estimate, expected)
    assert_allclose(
        res.summary_functional(lambda p: p.sf(p.data["w"])).estimate,
        norm.sf(shuffled["w"], res.predict(), np.sqrt(res.scale)).mean(),
    )
    with pytest.raises(srm.SemirepError, match=r"p\.data"):
        res.summary_functional(lambda p: p.mean * outside, inference="bootstrap")


def test_a_cluster_level_functional(shuffled):
    res = build("gls independence", shuffled).fit()
    expected = res.summary_functional(fn.any_below(-1), by="arm").to_frame()
    for F in (
        lambda p: 1 - np.exp(np.bincount(p.groups, np.log(p.sf(-1)))),
        lambda p: 1 - p.data.assign(safe=p.sf(-1)).groupby("id", sort=False)["safe"].prod(),
    ):
        assert_allclose(res.summary_functional(F, by="arm").to_frame(), expected, rtol=1e-6)
    with pytest.raises(srm.SemirepError, match="constant within each cluster"):
        res.summary_functional(F, by="side")


def test_rows_may_use_others_in_their_cluster(res):
    def cluster_mean(p):
        return pd.Series(p.mean).groupby(p.groups).transform("mean")

    assert_allclose(
        res.summary_functional(cluster_mean).to_frame(),
        res.summary_functional(fn.mean()).to_frame(),
        rtol=1e-6,
    )


@pytest.mark.parametrize(
    ("F", "message"),
    [
        (lambda p: (p.mean - p.mean.mean()) ** 2, "mixes clusters.*transform"),
        (lambda p: p.mean.mean(), "mixes clusters"),
        (lambda p: p.mean * p.data["w"] / p.data["w"].mean(), "mixes clusters"),
        (lambda p: p.mean > 0.5, "step.*fn.survival"),
        (lambda p: np.where(p.sf(1) > 0.3, p.mean, 0), "step"),
        (lambda p: np.floor(p.smooth["z"]), "step"),
        (lambda p: p.mean[:3], "shape"),
        (lambda p: p.mean * np.nan, "NaN"),
        (lambda p: p.fitted, "no 'fitted'.*eta"),
        (fn.mean, "with the brackets"),
        ("mean", "such as fn.mean"),
    ],
)
def test_what_would_be_wrong_is_refused(res, F, message):
    with pytest.raises(srm.SemirepError, match=message):
        res.summary_functional(F)


def test_kinks_and_steps_in_the_data_are_allowed(res, shuffled):
    summary = res.summary_functional(lambda p: np.abs(p.mean) * (p.data["x"] > 0))
    assert_allclose(summary.estimate, (res.predict().abs() * (shuffled["x"] > 0)).mean())


def test_the_bootstrap_takes_a_functional_that_mixes_clusters(res):
    options = {"inference": "bootstrap", "n_boot": 10, "seed": 0}
    mixing = res.summary_functional(lambda p: p.var + (p.mean - p.mean.mean()) ** 2, **options)
    assert_allclose(mixing.se, res.summary_functional(fn.variance(), **options).se)

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import semirep_sm as srm
from semirep_sm import functionals as fn

from ..simulated import build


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
        (lambda p: (p.mean > 0.5) + 30 * p.mean**2, "step"),
        (lambda p: np.column_stack([p.mean > 0.5, np.exp(5 * p.mean)]), "step"),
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


def test_each_setting_is_examined_on_its_own(res):
    table = res.summary_functional(
        lambda p: p.data["x"] * (p.mean + 5), at={"x": [0, 1]}
    ).to_frame()
    assert table["lower"][1] < table["estimate"][1] < table["upper"][1]
    with pytest.raises(srm.SemirepError, match="step"):
        res.summary_functional(lambda p: p.mean > 0.5, at={"x": [-40, 0]})


def test_the_bootstrap_keeps_copies_of_a_cluster_apart(res):
    options = {"inference": "bootstrap", "n_boot": 10, "seed": 0}
    by_label = res.summary_functional(
        lambda p: p.data.assign(m=p.mean).groupby("id")["m"].sum(), **options
    )
    assert_allclose(
        by_label.se, res.summary_functional(lambda p: np.bincount(p.groups, p.mean), **options).se
    )


def test_labelled_values_are_put_in_order(shuffled):
    data = shuffled.assign(
        id="f" + shuffled["id"].astype(str), z=pd.to_datetime(shuffled["z"] * 99, unit="D")
    )
    res = build("gls exchangeable", data).fit(bandwidth=15)
    for F, expected in [
        (
            lambda p: p.data.assign(m=p.mean).groupby("id", sort=False)["m"].max(),
            res.predict().groupby(data["id"]).max(),
        ),
        (
            lambda p: (p.data["z"].dt.month * p.mean).sort_index(),
            data["z"].dt.month * res.predict(),
        ),
    ]:
        assert_allclose(res.summary_functional(F).estimate, expected.mean())


def test_a_functional_of_the_observed_response_gets_robust_errors(res):
    def F(p):
        return p.data["y"] - p.mean

    trusting = res.model.fit(bandwidth=0.15, cov_type="model")
    assert_allclose(trusting.summary_functional(F).se, res.summary_functional(F).se)
    with pytest.raises(srm.SemirepError, match="reads the observed responses"):
        res.summary_functional(F, inference="parametric-bootstrap")

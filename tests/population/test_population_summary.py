"""Corollary 2.1: arithmetic, transforms, contrasts and intervals."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import semirep_sm as srm
from semirep_sm import functionals as fn

from ..simulated import build


@pytest.fixture(scope="module")
def res(_data):
    return build("gls exchangeable", _data, "x + arm + s(z)").fit(
        bandwidth=0.15, small_sample=False
    )


@pytest.fixture(scope="module")
def risks(res):
    return res.summary_functional(fn.survival([0, 3]), at={"arm": ["a", "b", "c"]})


def test_a_summary_minus_itself_has_no_error(res, risks):
    again = pickle.loads(pickle.dumps(res)).summary_functional(
        fn.survival([0, 3]), at={"arm": ["a", "b", "c"]}
    )
    assert (risks - risks).se.eq(0).all()
    assert_allclose((risks - again).se, 0, atol=1e-8)
    assert_allclose((risks / risks).to_frame(), [[1, 0, 1, 1]] * 6, atol=1e-12)


def test_arithmetic_gives_the_variance(res):
    mean, square = (res.summary_functional(F) for F in (fn.mean(), lambda p: p.var + p.mean**2))
    variance, std = (res.summary_functional(F) for F in (fn.variance(), fn.std()))
    assert_allclose((square - mean * mean).influence, variance.influence, atol=1e-8)
    assert_allclose(variance.transform(np.sqrt).to_frame(), std.to_frame(), rtol=1e-6)


def test_intervals_follow_a_monotone_transform(risks):
    limits = risks.conf_int()
    assert ((limits > 0) & (limits < 1)).all().all()
    centre, width = (
        special.logit(risks.estimate),
        risks.se / (risks.estimate * (1 - risks.estimate)),
    )
    assert_allclose(limits["upper"], special.expit(centre + stats.norm.ppf(0.975) * width))
    assert_allclose((100 * (1 - risks)).conf_int(), 100 * (1 - limits.iloc[:, ::-1]))
    assert_allclose(
        risks.transform(lambda p: p / (1 - p)).conf_int(), limits / (1 - limits), rtol=1e-6
    )
    assert_allclose((np.float64(2) * risks).se, (-risks).se * 2)


def test_a_difference_in_means_is_the_coefficient(res):
    table = res.summary_functional(fn.mean(), at={"arm": ["a", "b", "c"]}).contrast().to_frame()
    names = ["arm[T.b]", "arm[T.c]"]
    assert list(table.index) == ["b - a", "c - a"]
    expected = np.column_stack(
        [res.params[names], res.bse[names], res.conf_int().loc[names], res.pvalues[names]]
    )
    assert_allclose(table, expected, rtol=1e-6)


@pytest.mark.parametrize(("kind", "scale"), [("ratio", np.log), ("odds_ratio", special.logit)])
def test_ratios_are_differences_on_the_log_scale(risks, kind, scale):
    ratio = risks.contrast(kind, reference="c")
    logs = risks.transform(lambda p: scale(p.drop("c")) - scale(p["c"]))
    assert_allclose(np.log(ratio.conf_int()), logs.conf_int(), rtol=1e-5)
    assert_allclose(ratio.pvalues, logs.pvalues, rtol=1e-5)


def test_pairwise_and_across_thresholds(risks):
    assert list(risks.contrast(pairwise=True).estimate.index.unique("arm")) == [
        "b - a",
        "c - a",
        "c - b",
    ]
    assert_allclose(risks.contrast(over="c").estimate, risks.estimate.unstack().diff(axis=1)[3])


def test_simultaneous_intervals_hold_together(res):
    summary = res.summary_functional(fn.mean(), at={"z": np.linspace(0.1, 0.9, 9)})
    errors = np.random.default_rng(1).multivariate_normal(np.zeros(9), summary.cov(), 20_000)
    half = (summary.conf_int(simultaneous=True)["upper"] - summary.estimate).to_numpy()
    assert_allclose((np.abs(errors) < half).all(1).mean(), 0.95, atol=0.007)


def test_influence_is_by_cluster_and_gives_the_covariance(risks, data):
    assert list(risks.influence.index) == sorted(set(data["id"]))
    assert_allclose(risks.influence.T @ risks.influence, risks.cov())


def test_a_difference_can_be_rescaled_but_not_inverted_near_zero(risks):
    difference = risks.contrast()
    assert_allclose((100 * difference).to_frame()["pvalue"], difference.pvalues)
    with pytest.warns(srm.SemirepWarning, match="divisor may be zero"):
        1 / (difference - difference.estimate.iloc[0] - 1e-6)


def test_one_estimate_is_still_a_series(res):
    summary = res.summary_functional(fn.mean())
    assert isinstance(summary.estimate, pd.Series)
    assert f"{summary.se.item():.4f}" in str(summary)
    assert f"{summary.se.item():.4f}" in summary._repr_html_()


def test_what_cannot_be_combined_is_refused(res, risks):
    other, mean = res.model.fit().summary_functional(fn.mean()), res.summary_functional(fn.mean())
    grid = res.summary_functional(fn.mean(), at={"x": [0, 1], "arm": ["a", "b"]})
    for attempt, message in [
        (lambda: mean - other, "different fits"),
        (lambda: risks - grid, "different labels"),
        (
            lambda: mean + res.summary_functional(fn.mean(), inference="bootstrap", n_boot=10),
            "same inference",
        ),
        (lambda: mean + "1", "a summary or a number"),
        (mean.contrast, "nothing to compare"),
        (grid.contrast, "over= one of"),
        (lambda: risks.contrast(reference="d"), "not a value"),
        (lambda: (risks - 1).contrast("ratio"), "positive estimates"),
        (lambda: mean.transform(lambda m: m > mean.estimate + mean.se), "step"),
        (lambda: risks.conf_int(95), "between 0 and 1"),
    ]:
        with pytest.raises(srm.SemirepError, match=message):
            attempt()

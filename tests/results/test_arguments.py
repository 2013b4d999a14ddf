"""Arguments that are borrowed from statsmodels have its meaning, or are refused by name."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy import stats

import semirep_sm as srm
from semirep_sm import _limits
from semirep_sm import functionals as fn


@pytest.fixture
def res(data):
    return srm.gls("y ~ x + z", data, groups="id", cov_struct="independence").fit()


def test_cov_params_scales_as_statsmodels(data):
    ours = srm.gls("y ~ x + z", data).fit(cov_type="model")
    theirs = sm.OLS(data.y.to_numpy(), sm.add_constant(data[["x", "z"]].to_numpy())).fit()
    for options in ({}, {"column": [1, 2]}, {"r_matrix": [0, 1, 1], "other": np.eye(3)}):
        assert_allclose(ours.cov_params(scale=2, **options), theirs.cov_params(scale=2, **options))
    assert ours.cov_params(column="z") == ours.cov_params().loc["z", "z"]


def test_a_given_covariance_is_used_as_it_stands(res):
    cov = pd.DataFrame(np.diag([1.0, 0.5, 2.0]), res.params.index, res.params.index)
    expected = (res.params["x"] ** 2 / 0.5 + res.params["z"] ** 2 / 2) / 2
    for test in (
        res.f_test("x, z", cov_p=cov),
        res.wald_test("x, z", cov.iloc[::-1, ::-1]),
        res.wald_test("x, z", invcov=np.diag([2, 0.5])),
    ):
        assert_allclose(test.fvalue, expected)
        assert_allclose(test.pvalue, stats.f.sf(expected, 2, res.df_resid_inference))


def test_a_labelled_hypothesis_goes_by_its_labels(res):
    hypothesis = pd.Series({"x": 1, "z": 0, "Intercept": 0})
    assert_allclose(res.t_test(hypothesis).effect, res.params["x"])


def test_use_t_may_be_set_at_any_time(res):
    statistic = res.tvalues["z"]
    res.use_t = False
    for found in (res.pvalues["z"], res.t_test("z").pvalue, res.wald_test("z").pvalue):
        assert_allclose(found, 2 * stats.norm.sf(abs(statistic)))


def test_options_of_the_terms_table(res):
    table = res.wald_test_terms(scalar=False, combine_terms="Intercept").table
    assert list(table.index) == ["Intercept", "x", "z", "Intercept"]
    assert_allclose(table.statistic["x"], [[res.tvalues["x"] ** 2]], strict=True)


def test_extra_text_is_printed(res):
    report = res.summary()
    report.add_extra_txt(["Weighed at noon."])
    for text in (report.as_text(), report.as_html(), report.as_latex(), report.as_csv()):
        assert "Weighed at noon." in text


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.t_test(""), "empty"),
        (lambda res: res.t_test("x", use_t="no"), "use_t"),
        (lambda res: res.t_test("x", cov_p=np.eye(2)), "cov_p"),
        (lambda res: res.wald_test([0, np.nan, 1]), "finite"),
        (lambda res: res.wald_test("x = 0, x = 1"), "contradict"),
        (lambda res: res.wald_test((np.diag([0, 1, 1]), [1, 0, 0])), "no coefficient"),
        (lambda res: res.wald_test("x", cov_p=np.zeros((3, 3))), "cov_p"),
        (lambda res: res.wald_test("x", invcov=np.eye(3)), "invcov"),
        (lambda res: res.wald_test("x", np.eye(3), np.eye(1)), "not both"),
        (lambda res: res.wald_test("x", df_constraints=0), "df_constraints"),
        (lambda res: res.f_test("x", use_f=False), "use_f"),
        (lambda res: res.wald_test_terms(extra_constraints=["x = z"]), "extra_constraints"),
        (lambda res: res.cov_params(column="w"), "column"),
        (lambda res: res.cov_params(other=np.eye(3)), "other"),
        (lambda res: res.cov_params(scale=2, cov_p=np.eye(3)), "not both"),
        (lambda res: res.initialize(res.model, res.params), "other parameters"),
        (lambda res: res.get_margeff(atexog={1: 0}), "atexog"),
        (lambda res: res.get_margeff(at={"x": 0}), "atexog"),
        (lambda res: res.summary().tables[1].as_html(header_align="l"), "header_align"),
        (lambda res: res.summary().add_table_params(res), "no further tables"),
        (lambda res: res.summary_functional(fn.mean(), at={"x": {1: 2}}), "flat list"),
        (lambda res: res.plot_diagnostics(ax=[]), "ax must"),
    ],
)
def test_refusals_name_the_argument(res, call, message):
    with pytest.raises(srm.SemirepError, match=message):
        call(res)


def test_qic_takes_no_scale_of_zero(data):
    with pytest.raises(srm.SemirepError, match="scale"):
        srm.gee("y ~ x", data).fit().qic(0)


def test_predictions_that_cannot_fit_are_refused(res, monkeypatch):
    monkeypatch.setattr(_limits, "available_memory", lambda: 2**27)
    with pytest.raises(srm.SemirepError, match="newdata in parts"):
        res.predict(pd.DataFrame({"x": np.zeros(2_000_000), "z": 0.0}))


def overlaps(ax):
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    return any(a.overlaps(b) for a, b in itertools.pairwise(boxes))


@pytest.mark.filterwarnings("ignore::semirep_sm.SemirepWarning")
def test_dates_and_many_levels_are_legible_and_one_cluster_has_no_interval():
    dates = pd.date_range("2001-01-01", "2012-12-31", freq="3D")
    frame = pd.DataFrame({"date": dates, "year": dates.year})
    frame["y"] = np.random.default_rng(0).normal(size=len(frame))
    frame["site"] = [f"station {k % 40}" for k in range(len(frame))]
    res = srm.gls("y ~ date", frame, groups="year").fit()
    figure = res.plot_diagnostics()
    assert not any(map(overlaps, figure.axes))
    trend = figure.axes[-1]
    assert not trend.collections[0].get_segments()
    assert [text.get_text() for text in trend.get_legend().get_texts()] == ["one cluster"]
    by_date = res.summary_functional(fn.mean(), at={"date": dates[:200:20]})
    for summary in (by_date, res.summary_functional(fn.mean(), by="site")):
        assert not overlaps(summary.plot().axes[0])
    assert_allclose(
        by_date.contrast(reference="2001-01-01").estimate.iloc[0], 60 * res.params["date"]
    )
    plt.close("all")

"""What users of statsmodels expect of a results object."""

import maketables
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.iolib.summary2 import summary_col

import semirep_sm as srm

from ..simulated import build, clustered


@pytest.fixture(scope="module")
def pair(_data):
    data = _data.sample(frac=1, random_state=0).set_axis([f"row {j}" for j in range(len(_data))])
    options = {"family": sm.families.Poisson(), "cov_struct": sm.cov_struct.Exchangeable()}
    ours = srm.gee("count ~ arm + x + z", data, groups="id", **options).fit(small_sample=False)
    return ours, smf.gee("count ~ arm + x + z", "id", data, **options).fit(ctol=1e-10)


def test_inference_equals_statsmodels(pair):
    ours, theirs = pair
    assert isinstance(ours, LikelihoodModelResults)
    for name in ("params", "bse", "tvalues", "pvalues", "fittedvalues", "resid", "resid_pearson"):
        assert getattr(ours, name).index.equals(
            theirs.resid.index if "res" in name or "fit" in name else theirs.params.index
        )
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-6)
    assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1), atol=1e-7)
    hypothesis = "arm[T.b] = arm[T.c], 2 * x + z = 1"
    assert_allclose(
        ours.t_test(hypothesis).summary_frame(),
        theirs.t_test(hypothesis).summary_frame(),
        atol=1e-6,
    )
    assert_allclose(
        ours.wald_test(hypothesis).pvalue,
        theirs.wald_test(hypothesis, scalar=True).pvalue,
        rtol=1e-5,
    )
    assert_allclose(
        ours.f_test(np.eye(5)[1:3]).fvalue * 2, ours.wald_test(np.eye(5)[1:3]).statistic, rtol=0.02
    )
    found, expected = ours.wald_test_terms().table, theirs.wald_test_terms(scalar=True).table
    assert list(found.index) == list(expected.index)
    assert_allclose(found, expected.astype(float), rtol=1e-5)
    assert "arm" in str(ours.wald_test_terms(skip_single=True))


def test_qic(pair):
    """Pan (2001): the deviance plus twice the trace of independence information times variance."""
    ours, theirs = pair
    X, mean = theirs.model.exog, theirs.fittedvalues.to_numpy()
    deviance = sm.families.Poisson().deviance(theirs.model.endog, mean)
    assert_allclose(
        ours.qic(), deviance + 2 * np.array([np.trace(X.T * mean @ X @ theirs.cov_params()), 5])
    )
    assert_allclose(ours.resid_working, ours.resid / mean)


def test_names_may_be_spaced_as_they_were_typed(hemoglobin_fit):
    res, name = hemoglobin_fit, "pos(month - 4)"
    assert_allclose(res.t_test("pos(month-4) = 0").pvalue, res.pvalues[name])
    assert_allclose(
        res.t_test("month + pos( month-4 )").effect, res.params["month"] + res.params[name]
    )
    assert_allclose(res.wald_test_terms().table.loc[name, "pvalue"], res.pvalues[name])


def test_tables_beside_statsmodels(pair, hemoglobin_fit):
    table = summary_col([*pair, hemoglobin_fit], stars=True).tables[0]
    assert table.loc["x"].iloc[0] == table.loc["x"].iloc[1]
    assert table.loc["month"].iloc[2].startswith(f"{hemoglobin_fit.params['month']:.4f}")
    latex = maketables.ETable([*pair, hemoglobin_fit]).make("tex")
    assert f"{hemoglobin_fit.params['month']:.3f}" in latex
    assert "544" in latex


def test_names_stay_text(data):
    data["a_b"] = data["arm"].map({"a": "1 low", "b": "<script>", "c": "5% & up"})
    res = srm.gls("y ~ a_b + s(z)", data, groups="id").fit()
    for html in (
        res.summary().as_html(),
        res.summary_functional(srm.functionals.mean(), by="a_b")._repr_html_(),
    ):
        assert "<script>" not in html
        assert "&lt;script&gt;" in html
    assert r"a\_b{[}T.5\% \& up{]}" in res.summary().as_latex()
    assert "a_b[T.5% & up]" in res.summary().as_csv()


def test_prediction_errors_include_the_variance_parameters(data):
    res = build("glmm poisson", data, "x").fit(small_sample=False)
    found = res.get_prediction({"x": [0.0, 1.0]}).summary_frame()
    assert_allclose(
        found["mean"], np.exp(res.predict({"x": [0.0, 1.0]}, "linear") + res.aux_params.item() / 2)
    )
    summary = res.summary_functional(srm.functionals.mean(), at={"x": [0, 1]})
    assert_allclose(found, summary.to_frame(), rtol=1e-5)


def test_an_offset_given_as_an_array_is_asked_for_again(data):
    res = srm.gee(
        "count ~ x", data, groups="id", family="poisson", exposure=data["years"].to_numpy()
    ).fit()
    assert_allclose(res.predict(data, exposure=data["years"]), res.fittedvalues)
    with pytest.raises(srm.SemirepError, match="pass exposure="):
        res.predict(data)


def test_smooth_tests_are_wald_tests_when_the_curve_has_three_points():
    data = clustered(np.random.default_rng(0), 300)
    data["z"], data["y"] = data["visit"] % 3, data["y"] + 0.15 * (data["visit"] % 3 == 1)
    res = build("gls exchangeable", data).fit(small_sample=False)
    bend = build("gls exchangeable", data, "x + z + I(z**2)").fit(small_sample=False)
    assert_allclose(res.smooth_tests()["pvalue_linear"], bend.pvalues.iloc[-1], rtol=0.05)


def test_bands_are_nested(hemoglobin_fit):
    frame = hemoglobin_fit.smooth("mage")
    assert (
        np.diff(frame[["lower_simultaneous", "lower", "estimate", "upper", "upper_simultaneous"]])
        > 0
    ).all()


def test_datasets(hemoglobin):
    assert list(hemoglobin) == ["family", "child", "hb", "sex", "logpden", "month", "mage"]
    assert hemoglobin.groupby(["family", "child"]).size().tolist() == [4] * 136
    assert hemoglobin.equals(srm.datasets.simulate_hemoglobin(seed=1))
    rand, theirs = srm.datasets.load_randhie(), sm.datasets.randhie.load_pandas().data
    assert rand.shape == (20_190, 12)
    assert_allclose(rand["mdvis"], theirs["mdvis"])


def test_joint_tests_ignore_the_units(data):
    tests = [
        srm.gls("y ~ w + I(w**2)", data.assign(w=unit * data["w"]), groups="id")
        .fit()
        .wald_test(np.eye(3)[1:])
        for unit in (1, 1e9)
    ]
    assert_allclose(tests[0].fvalue, tests[1].fvalue)

"""get_margeff, against statsmodels and against the summaries that it stands on."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import semirep_sm as srm
from semirep_sm import functionals as fn


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x + z + side", {}),
        ("x + z + side", {"dummy": True}),
        ("x + z + side", {"at": "mean"}),
        ("x + z + side", {"at": "median"}),
        ("C(side) + x + z", {"dummy": True}),
    ],
)
def test_equals_statsmodels(data, terms, options):
    ours = srm.gee(f"event ~ {terms}", data, family="binomial")
    ours = ours.fit(cov_type="model", small_sample=False).get_margeff(**options).summary_frame()
    theirs = smf.logit(f"event ~ {terms}", data).fit(disp=0).get_margeff(**options).summary_frame()
    assert list(ours.columns) == list(theirs.columns)
    assert_allclose(ours["dy/dx"], theirs["dy/dx"], rtol=1e-5)
    # Ours also allow for the sampling of the covariates.
    assert_allclose(ours["Std. Err."], theirs["Std. Err."], rtol=0.02)


def test_goes_through_curves_interactions_and_categories(data):
    res = srm.glmm("y ~ x * arm + s(z) + offset(w) + (1 | id)", data).fit()
    found = res.get_margeff(atexog={"x": 1})
    assert list(found.margeff.index) == ["x", "arm[T.b]", "arm[T.c]", "z"]
    parts = [
        res.summary_functional(fn.slope("x"), at={"x": 1}),
        res.summary_functional(fn.mean(), at={"x": 1, "arm": list("abc")}).contrast(over="arm"),
        res.summary_functional(fn.slope("z"), at={"x": 1}),
    ]
    expected = np.vstack([part.to_frame(0.1).iloc[:, :4] for part in parts])
    assert_allclose(found.summary_frame(0.1).iloc[:, [0, 1, 4, 5]], expected)
    assert "Set for everyone: x" in str(found.summary())


def test_leaves_out_absorbed_terms_and_refuses_what_it_lacks(data):
    res = srm.gls("y ~ x + x:arm | id + visit", data).fit()
    assert_allclose(res.get_margeff().margeff, res.summary_functional(fn.slope("x")).estimate)
    for options in ({"method": "eyex"}, {"count": True}, {"at": "all"}, {"atexog": {"x": [0, 1]}}):
        with pytest.raises(srm.SemirepError):
            res.get_margeff(**options)


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
@pytest.mark.parametrize(
    "term",
    ["C(arm, Treatment('b'))", "C(arm, levels=['c', 'b', 'a'])", "C(visit, Treatment(2))"],
)
@pytest.mark.filterwarnings("ignore:.*may be biased")
def test_a_linear_model_s_effects_are_its_coefficients(data, term, engine):
    res = srm.gls(f"y ~ {term}", data, formula_engine=engine).fit()
    found = res.get_margeff().margeff
    assert_allclose(found, res.params.iloc[1:])
    assert [n.split("[T.")[1] for n in found.index] == [
        n.split("[T.")[1] for n in res.params.index[1:]
    ]


def test_a_covariate_with_no_slope_is_left_out(data):
    res = srm.gls("y ~ I(z // 0.25) + x", data).fit()
    with pytest.warns(srm.SemirepWarning, match="leaves out 'z'. A term jumps"):
        found = res.get_margeff()
    assert_allclose(found.margeff, res.params[["x"]])
    assert "having no slope: z" in str(found.summary())
    with pytest.raises(srm.SemirepError, match="jumps"):
        srm.gls("y ~ I(z // 0.25)", data).fit().get_margeff()


def test_a_finding_about_the_fit_is_warned_of_once(data):
    data.loc[data.index[0], ["y", "x"]] = np.nan, 999
    res = srm.gls("y ~ x + z + w", data, groups="id").fit()
    with pytest.warns(srm.SemirepWarning) as caught:
        found = res.get_margeff()
    assert sum("far outside" in str(warning.message) for warning in caught) == 1
    assert "far outside" in " ".join(str(found.summary()).split())


@pytest.mark.filterwarnings("ignore::semirep_sm.SemirepWarning")
def test_a_mean_needs_no_value_of_the_scale_formula(data):
    data.loc[data.index[::7], "y"] = np.nan
    res = srm.gls("y ~ visit", data, groups="id", scale_formula="C(visit)").fit()
    at = {"visit": 1.5}
    expected = res.predict(at).iloc[0]
    assert_allclose(res.get_margeff(at="mean").margeff, res.params["visit"])
    assert_allclose(res.summary_functional(fn.mean(), at=at).estimate, expected)
    for other in (
        res.summary_functional(fn.mean(), at=at, inference="bootstrap", n_boot=20, seed=0),
        res.summary_imputed(fn.mean(), at=at),
        res.summary_doubly_robust(fn.mean(), "x", at=at),
    ):
        assert abs(other.estimate.iloc[0] - expected) < 3 * other.se.iloc[0]
    with pytest.raises(srm.SemirepError, match="has not seen"):
        res.summary_functional(fn.std(), at=at)


def test_the_exposure_counts_as_in_predict(data):
    data["years"] = 5.0
    ours = srm.gee("count ~ x", data, family="poisson", exposure="years").fit()
    theirs = smf.poisson("count ~ x", data, exposure=data.years).fit(disp=0).get_margeff()
    assert_allclose(ours.get_margeff().margeff, 5 * theirs.margeff, rtol=1e-5)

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

"""Estimates that rest on a few clusters get few degrees of freedom."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import semirep_sm as srm
from semirep_sm import functionals as fn


def fit(n, treated, terms="treated", **options):
    data = srm.datasets.simulate_sine(n, seed=0)
    data["treated"] = (data["cluster"].rank(method="dense") <= treated) * 1
    return srm.gls(f"y ~ {terms}", data, groups="cluster").fit(**options)


@pytest.mark.parametrize(("n", "m"), [(40, 3), (40, 20), (100, 8), (5000, 5)])
def test_two_arms_get_about_welchs_degrees_of_freedom(n, m):
    """Satterthwaite's formula for a difference of means with equal variances."""
    k = n - m
    welch = (1 / m + 1 / k) ** 2 / (1 / m**2 / (m - 1) + 1 / k**2 / (k - 1))
    assert_allclose(fit(n, m).t_test("treated").df_denom, welch, rtol=0.1)


def test_every_route_to_one_effect_agrees():
    res = fit(40, 3, "x1 + treated + s(z)", bandwidth=0.05)
    test = res.t_test("treated")
    contrast = res.summary_functional(fn.mean(), at={"treated": [0, 1]}).contrast()
    half = stats.t.isf(0.025, test.df_denom) * res.bse["treated"]
    for limits in (res.conf_int().loc["treated"], test.conf_int(), contrast.conf_int()):
        assert_allclose(np.ravel(limits) - res.params["treated"], [-half, half], rtol=1e-4)
    for pvalue in (res.pvalues["treated"], res.wald_test("treated").pvalue, contrast.pvalues):
        assert_allclose(pvalue, test.pvalue, rtol=1e-4)
    assert_allclose(res.t_test("x1, treated").pvalue, res.pvalues[["x1", "treated"]])
    assert "Few clusters inform 'treated'" in str(res.summary())
    assert pickle.loads(pickle.dumps(contrast)).to_frame().equals(contrast.to_frame())


def test_a_joint_test_does_not_depend_on_how_it_is_written():
    res = fit(40, 3, "x1 + treated")
    first, second = map(res.wald_test, ("x1, treated", "x1 + treated, 1e6 * x1 - treated"))
    assert_allclose([first.pvalue, first.df_denom], [second.pvalue, second.df_denom], rtol=1e-6)
    assert first.df_denom < 10


def test_the_other_options_keep_their_distributions():
    assert fit(40, 3, cov_type="model").t_test("treated").df_denom == 39
    assert fit(40, 3, small_sample=False).t_test("treated").distribution == "norm"


def test_a_small_subgroup_of_observed_responses_warns():
    with pytest.warns(srm.SemirepWarning, match=r"(only|in) 3 clusters"):
        fit(40, 3).summary_imputed(fn.mean(), by="treated")

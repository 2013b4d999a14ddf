"""What the data cannot identify is NaN and is named; the rest stays usable."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import semirep_sm as srm
from semirep_sm import functionals as fn


def visits(count, n=400, slope=2.0, seed=0):
    """Simulated: a random intercept and slope."""
    rng, i = np.random.default_rng(seed), np.arange(n * count) // count
    data = pd.DataFrame({"id": i, "t": np.arange(n * count) % count, "x": rng.normal(size=len(i))})
    effects = rng.normal(size=n)[i] + slope * rng.normal(size=n)[i] * data["t"]
    return data.assign(y=data["x"] + effects + 0.5 * rng.normal(size=len(i)))


def lost(res):
    assert res.aux_params.isna().equals(res.aux_bse.isna())
    return set(res.aux_params.index[res.aux_params.isna()])


@pytest.fixture(scope="module")
def two_visits():
    with pytest.warns(srm.SemirepWarning, match=r"var\(t\).* cannot be estimated"):
        return srm.glmm("y ~ x + t + (1 + t | id)", visits(2)).fit(small_sample=False)


def test_four_variances_for_three_moments(two_visits):
    assert lost(two_visits) == set(two_visits.aux_params.index)


def test_what_the_three_moments_settle_is_the_unstructured_models(two_visits):
    roles = {"groups": "id", "time": "t", "cov_struct": "unstructured", "scale_formula": "C(t)"}
    same = srm.gls("y ~ x + t", visits(2), **roles).fit(small_sample=False)
    assert_allclose(two_visits.params, same.params, atol=1e-4)
    assert_allclose(two_visits.bse, same.bse, rtol=0.01)
    assert_allclose(two_visits.aic, same.aic, atol=1e-3)
    shares = (res.summary_functional(fn.cdf(1), at={"t": [0, 1]}) for res in (two_visits, same))
    assert_allclose(*(share.to_frame() for share in shares), rtol=0.01)


@pytest.mark.filterwarnings("ignore:.*outside the range")
def test_a_summary_that_needs_them_is_refused(two_visits):
    with pytest.raises(srm.SemirepError, match="do not identify"):
        two_visits.summary_functional(fn.std(), at={"t": 0.5})


def test_a_subjects_effects_need_them(two_visits):
    with pytest.warns(srm.SemirepWarning, match="not identified"):
        assert two_visits.random_effects["Intercept"].isna().all()


def test_it_is_saved(two_visits, tmp_path):
    two_visits.save(tmp_path / "fit.srm")
    assert lost(srm.load(tmp_path / "fit.srm")) == lost(two_visits)


@pytest.mark.parametrize("slope", [0.0, 2.0])
def test_three_visits_will_do_even_with_a_variance_at_zero(slope):
    assert not lost(srm.glmm("y ~ x + t + (1 + t | id)", visits(3, slope=slope)).fit())


def test_a_slope_in_a_binary_trait_of_the_subject():
    """Each subject shows the variance of one of two sums, and there are three parameters."""
    data = visits(4, slope=0).assign(arm=lambda d: d["id"] % 2)
    with pytest.warns(srm.SemirepWarning, match=r"var\(arm\).* cannot be estimated"):
        res = srm.glmm("y ~ x + arm + (1 + arm | id)", data).fit()
    assert "var(arm)" in lost(res)
    assert not {"scale", "var(Intercept)"} & lost(res)


def test_two_visits_that_nobody_attends_both_of():
    data = visits(3, slope=0).query("t != 2 * (id % 2)")
    with pytest.warns(srm.SemirepWarning, match="cannot be estimated"):
        res = srm.gls("y ~ x", data, groups="id", time="t", cov_struct="unstructured").fit()
    assert len(lost(res)) == 1
    assert abs(res.params["x"] - 1) < 3 * res.bse["x"]


def test_a_correlation_with_one_row_in_each_cluster():
    data = visits(1)
    with pytest.warns(srm.SemirepWarning, match="'rho' cannot be estimated"):
        res = srm.gls("y ~ x", data, groups="id").fit(small_sample=False)
    assert lost(res) == {"rho"}
    assert_allclose(res.bse, smf.ols("y ~ x", data).fit(cov_type="HC0").bse, rtol=1e-6)

"""What the models for staying and for treatment report."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special

import semirep_sm as srm
from semirep_sm import functionals as fn


def test_a_visit_that_nobody_misses_is_left_out_of_the_model_for_staying():
    rng, n = np.random.default_rng(0), 500
    y = rng.normal(size=(n, 1)) + rng.normal(size=(n, 4))
    leaves = rng.random((n, 2)) < special.expit(0.4 * y[:, 1:3] - 2)
    y[:, 2:][np.maximum.accumulate(leaves, axis=1)] = np.nan
    data = pd.DataFrame({"id": np.arange(4 * n) // 4, "t": np.arange(4 * n) % 4, "y": y.ravel()})
    data["last"], data["stays"] = data.groupby("id")["y"].shift(), 1 * data["y"].notna()
    data = data.sample(frac=1, random_state=0)
    res = srm.gls("y ~ C(t)", data, groups="id", time="t").fit()
    found = res.summary_doubly_robust(fn.mean(), by="t", dropout="C(t) + lag(y)").propensity
    expected = smf.logit("stays ~ C(t) + last", data.query("t >= 2")).fit(disp=0)
    assert_allclose(found.table.iloc[:, 0], expected.params, atol=1e-5)
    chances = expected.predict(data.query("t >= 2").dropna(subset="last"))
    chances = chances[data.sort_values("t").index.intersection(chances.index, sort=False)]
    chances = chances.groupby(data["id"]).cumprod()
    assert_allclose(found.probabilities[chances.index], chances, atol=1e-6)


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
@pytest.mark.parametrize("formula", ["C(t) + lag(y)", "C(t) * lag(y)", "0 + C(t) + C(t):lag(y)"])
@pytest.mark.parametrize("visits", [2, 4])
def test_people_leave_at_the_last_visit_only(visits, formula, engine):
    rng, n = np.random.default_rng(0), 200
    y = rng.normal(size=(n, 1)) + rng.normal(size=(n, visits))
    stays = rng.random(n) < special.expit(1 - 0.4 * y[:, -2])
    y[~stays, -1] = np.nan
    row = np.arange(visits * n)
    data = pd.DataFrame({"id": row // visits, "t": row % visits, "y": y.ravel()})
    res = srm.gls("y ~ C(t)", data, groups="id", time="t", formula_engine=engine).fit()
    found = res.summary_doubly_robust(fn.mean(), by="t", dropout=formula).propensity
    expected = smf.logit("stays ~ last", pd.DataFrame({"stays": 1 * stays, "last": y[:, -2]})).fit(
        disp=0
    )
    assert_allclose(found.table.iloc[:, 0], expected.params, atol=1e-5)


def test_a_category_with_one_level_is_refused_elsewhere():
    data = pd.DataFrame({"y": np.sin(np.arange(40)), "site": 3})
    with pytest.raises(ValueError, match="'site' is constant: its only level is 3"):
        srm.gls("y ~ C(site)", data)


def test_a_curve_with_no_intercept():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(400), "arm": np.arange(400) % 2, "y": rng.random(400)})
    res = srm.gls("y ~ arm + x", data).fit()
    plain, bare = (
        res.summary_doubly_robust(fn.mean(), at={"arm": [0, 1]}, treatment=terms).to_frame()
        for terms in ("s(x)", "0 + s(x)")
    )
    assert_allclose(bare, plain, rtol=1e-4)

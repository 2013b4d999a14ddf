import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special

import semirep_sm as srm
from semirep_sm import functionals as fn

from ..simulated import build


@pytest.fixture
def gappy(data):
    data["chance"] = special.expit(0.7 + 0.6 * data["x"])
    data["seen"] = (np.random.default_rng(1).random(len(data)) < data["chance"]).astype(int)
    data.loc[data["seen"] == 0, ["y", "event", "count"]] = np.nan
    return data.sample(frac=1, random_state=0)


def fit(data, name="gls exchangeable"):
    return build(name, data, "x + z + s(w)").fit(bandwidth=0.3)


def augmented(res, data, chance):
    y, mean = data[res.model.endog_names], res.get_prediction(data).predicted_mean
    return mean + ((y - mean) / chance).fillna(0)


@pytest.mark.filterwarnings("ignore:.*evaluated outside")
@pytest.mark.parametrize("name", ["gls exchangeable", "gee logit exchangeable", "glmm poisson"])
def test_the_papers_estimators(gappy, name):
    res, logit = fit(gappy, name), smf.logit("seen ~ x + arm", gappy)
    logit = logit.fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": gappy["id"], "use_correction": False}
    )
    if name.startswith("gee"):  # the others impute from the cluster's responses too
        assert_allclose(res.summary_imputed(fn.mean()).estimate, augmented(res, gappy, 1).mean())
    robust = res.summary_doubly_robust(fn.mean(), "x + arm", by="side")
    expected = augmented(res, gappy, logit.predict(gappy)).groupby(gappy["side"]).mean()
    assert_allclose(robust.estimate, expected, rtol=1e-6)
    table = robust.propensity.table.loc[logit.params.index]
    assert_allclose(table, np.column_stack([logit.params, logit.bse, logit.pvalues]), rtol=1e-5)
    weights = 1 / logit.predict(gappy)[gappy["seen"] == 1]
    assert_allclose(robust.propensity.effective_size, weights.sum() ** 2 / (weights**2).sum())
    assert f"largest weight {weights.max():.1f}" in str(robust)
    known = res.summary_doubly_robust(lambda y: y, gappy["chance"].sort_index())
    assert_allclose(known.estimate, augmented(res, gappy, gappy["chance"]).mean(), rtol=1e-4)


@pytest.mark.filterwarnings("ignore:.*evaluated outside")
def test_whole_clusters_get_one_propensity_each(data):
    data["y"] = data["y"].where(data["id"] % 3 > 0)
    clusters = data.assign(seen=data["y"].notna() * 1).groupby("id")[["seen", "x"]].mean()
    chance = smf.logit("seen ~ x", clusters).fit(disp=0).predict(clusters)
    res = fit(data)
    summary = res.summary_doubly_robust(fn.mean(), "x")
    assert_allclose(summary.estimate, augmented(res, data, data["id"].map(chance)).mean())
    assert_allclose(res.summary_imputed(fn.mean()).estimate, augmented(res, data, 1).mean())
    assert "53 of 80 clusters" in str(summary)


@pytest.mark.filterwarnings("ignore:propensity= has no effect")
def test_with_nothing_missing_both_are_the_sample_value(data):
    res, y = fit(data), data["y"]
    for F, expected in [
        (fn.mean(), y.mean()),
        (fn.survival(1), (y > 1).mean()),
        (fn.std(), y.std(ddof=0)),
        (fn.quantile(0.3), np.quantile(y, 0.3, method="inverted_cdf")),
        (np.abs, y.abs().mean()),
    ]:
        assert_allclose(res.summary_imputed(F).estimate, expected)
        assert_allclose(res.summary_doubly_robust(F, "x").estimate, expected)
    assert "No response is missing" in str(res.summary_doubly_robust(fn.mean(), "x"))
    plain = smf.ols("y ~ 1", data).fit(cov_type="cluster", cov_kwds={"groups": data["id"]})
    assert_allclose(res.summary_imputed(fn.mean()).se, plain.bse)


@pytest.mark.filterwarnings("ignore:.*evaluated outside")
def test_extreme_weights_are_warned_of_and_trimmed_on_request(gappy):
    res, chance = fit(gappy), gappy["chance"].where(gappy["id"] != 3, 0.01)
    with pytest.warns(srm.SemirepWarning, match="largest weight 100"):
        untouched = res.summary_doubly_robust(fn.mean(), chance)
    assert_allclose(untouched.estimate, augmented(res, gappy, chance).mean())
    trimmed = res.summary_doubly_robust(fn.mean(), chance, trim=0.1)
    assert_allclose(trimmed.estimate, augmented(res, gappy, chance.clip(0.1)).mean())
    assert f"weights of {gappy.query('id == 3')['seen'].sum()} observed rows" in str(trimmed)


@pytest.mark.parametrize(
    ("propensity", "message"),
    [
        ("x + y", "uses the response 'y'"),
        ("I(y > 0)", "uses the response"),
        ("y ~ x", "terms only"),
        ("seen", "no chance of being observed"),
        ("x + count", "'count', which is missing"),
        ("x + I(2 * x)", "aliased"),
        ("lag(y)", "belongs in dropout="),
        ("yeers", "Did you mean 'years'"),
        (1.5, "at most 1"),
        ([0.5, 0.5], "one value for each"),
    ],
)
def test_bad_propensities(gappy, propensity, message):
    with pytest.raises(srm.SemirepError, match=message):
        fit(gappy).summary_doubly_robust(fn.mean(), propensity)


def test_probabilities_of_being_missing_are_noticed(gappy):
    with pytest.warns(srm.SemirepWarning, match="probability of being observed"):
        fit(gappy).summary_doubly_robust(fn.mean(), 1 - gappy["chance"].mean())


def test_only_functions_of_the_response_are_taken(gappy):
    with pytest.raises(srm.SemirepError, match="summary_functional"):
        fit(gappy).summary_imputed(fn.slope("x"))
    with pytest.raises(srm.SemirepError, match="array of responses"):
        fit(gappy).summary_imputed(lambda y: 1 if y > 0 else 0)

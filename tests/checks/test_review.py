"""The table of checks, the advice, and the warnings that should not be given."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.genmod.families import Gamma, links

import semirep_sm as srm
from benchmarks.validation.derivatives import _mmrm
from benchmarks.validation.faults import draw, listen
from semirep_sm import functionals as fn

from ..simulated import clustered

VISITS = {"groups": "id", "time": "t"}


def advised(message, res):
    return eval(re.search(r"(res\.summary_.*\)), which", message)[1], {"res": res, "fn": fn})


def test_the_table_says_what_passed_and_what_could_not_be_checked():
    data = draw(np.random.default_rng(1), "spread", 0)
    res = srm.gls("y ~ base + arm * C(t)", data, **VISITS).fit()
    summary = res.summary_functional(fn.cdf(0), at={"arm": [0, 1]})
    assert set(summary.checks["result"]) == {"passed"}
    assert "Checks all passed" in str(summary)
    unordered = srm.gls("y ~ base + arm * C(t)", data, groups="id").fit()
    checks = unordered.summary_functional(fn.slope("base")).checks
    assert list(checks.index) == list(summary.checks.index)
    assert list(checks.index[checks["result"] == "not possible"]) == ["drop-out", "comparison"]
    assert "time=" in checks.loc["drop-out", "detail"]


def test_contrasts_and_arithmetic_keep_the_worse_result():
    data = draw(np.random.default_rng(1), "spread", 0.7)
    res, at = srm.gls("y ~ base + arm * C(t)", data, **VISITS).fit(), {"arm": [0, 1]}
    with pytest.warns(srm.SemirepWarning, match="spread changes with 'arm'"):
        share = res.summary_functional(fn.cdf(-0.5), at=at)
    for derived in (share.contrast(), res.summary_functional(fn.mean(), at=at) * share):
        assert derived.checks.loc["spread", "result"] == "warned"
        assert "Checks warned: spread" in str(derived)


def test_the_quoted_value_is_the_one_that_the_advice_gives():
    data = draw(np.random.default_rng(2), "opposite drop-out", 1.0)
    with pytest.warns(srm.SemirepWarning, match="within levels of 'arm'"):
        res = srm.gee("y ~ base + arm * C(t)", data, **VISITS).fit()
    options = {"at": {"t": 3, "arm": [0, 1]}, "weighting": "cluster", "propensity": "base"}
    _, (message,) = listen(lambda: res.summary_doubly_robust(fn.mean(), **options))
    assert "weighting='cluster'" in message
    assert "dropout='base + C(t) + arm * lag(y)'" in message
    arm, quoted = re.search(r"arm = (\d) it is .*support (\S+)\. ", message).groups()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Overlap is poor")
        assert_allclose(advised(message, res).estimate.iloc[int(arm)], float(quoted), rtol=0.01)


def test_advice_that_would_be_refused_is_not_given():
    data = draw(np.random.default_rng(1), "spread", 0.7)
    res = srm.gls("y ~ base + arm * C(t)", data, **VISITS).fit()
    for F, by in [(fn.any_below(-0.5), None), (fn.cdf(-0.5), "arm")]:
        _, (message,) = listen(lambda F=F, by=by: res.summary_functional(F, {"arm": 0}, by))
        assert "Mend the model" in message
        assert "summary_doubly_robust" not in message


def test_the_comparison_finds_what_no_score_test_was_written_for():
    """The mean of a Gamma GEE need not be the data's if the link is wrong."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=3000)})
    data["y"] = rng.gamma(20, (1 + data["x"] ** 2) * np.exp(0.8 * data["x"]) / 20)
    res = srm.gee("y ~ x", data, family=Gamma(links.Log())).fit()
    summary, (message,) = listen(res.summary_functional, fn.mean())
    assert list(summary.checks.query("result == 'warned'").index) == ["comparison"]
    assert_allclose(advised(message, res).estimate, data["y"].mean())


def test_large_data_are_checked_on_a_sample():
    data = draw(np.random.default_rng(3), "shape", 0.5, n=12_000)
    res = srm.gls("y ~ base + arm * C(t)", data, **VISITS).fit()
    summary, _ = listen(res.summary_functional, fn.quantile(0.05), {"arm": [0, 1]})
    assert summary.checks.loc["comparison", "result"] == "warned"
    assert (
        res.summary_functional(fn.mean(), by="arm").checks.loc["comparison", "result"] == "passed"
    )


def test_a_poisson_glmm_of_negative_binomial_counts_lacks_zeros():
    data = clustered(np.random.default_rng(0), 200)
    formula = "spread ~ x + s(z) + (1 | id)"
    res = srm.glmm(formula, data, family="poisson").fit()
    _, (message,) = listen(res.summary_functional, fn.cdf(0))
    assert f"{(data['spread'] == 0).mean():.0%} of responses are zero" in message
    assert_allclose(advised(message, res).estimate, (data["spread"] == 0).mean())
    res = srm.glmm(formula, data, family="negativebinomial").fit()
    assert res.summary_functional(fn.cdf(0)).checks.loc["zeros", "result"] == "passed"


def test_series_that_end_with_irregular_visits():
    data = draw(np.random.default_rng(4), "drop-out", 1.2, n=1500).dropna()
    data["t"] = data["t"] + np.random.default_rng(0).uniform(-0.4, 0.4, len(data))
    res = srm.gls("y ~ base + arm + t", data, **VISITS).fit()
    summary, (message,) = listen(lambda: res.summary_imputed(fn.mean(), at={"t": 3}))
    assert summary.estimate.iloc[0] < 0.35  # the truth is 0.45
    assert abs(advised(message, res).estimate.iloc[0] - 0.45) < 0.08


def test_options_with_no_effect_say_so():
    data = draw(np.random.default_rng(1), "spread", 0, whole=True)
    res = srm.gls("y ~ base + arm * C(t)", data, **VISITS).fit()
    for option in ("dropout", "propensity"):
        with pytest.warns(srm.SemirepWarning, match=f"{option}= has no effect"):
            assert "no effect" in str(res.summary_doubly_robust(fn.mean(), **{option: "base"}))
    for options in ({"weighting": "trial"}, {"n_boot": 50}):
        assert "no effect" in str(res.summary_functional(fn.mean(), **options))


def test_few_clusters_are_warned_of_once():
    data = clustered(np.random.default_rng(0), 8, (6, 6))
    with pytest.warns(srm.SemirepWarning, match="only 8 clusters"):
        res = srm.gls("y ~ x + side", data, groups="id").fit()
    summary = res.summary_doubly_robust(fn.mean(), by="side")
    assert summary.checks.loc["clusters", "result"] == "warned"


def test_a_joint_test_under_a_survey_gives_advice_that_can_be_followed():
    row = np.arange(800)
    data = pd.DataFrame({"h": row // 200, "psu": row // 100 % 2, "band": row % 8})
    data["y"] = np.random.default_rng(0).normal(size=800)
    model = srm.gls("y ~ C(band)", data, survey=srm.Survey(psu="psu", strata="h"))
    res, _ = listen(model.fit)
    refusal = listen(res.wald_test_terms)[1][0]
    assert "fewer" in refusal
    assert "cov_type" not in refusal


def test_a_right_mmrm_is_not_blamed_for_steep_drop_out():
    """Almost nobody with a high response stays, so weights alone are biased and the MMRM is not."""
    warned = [_mmrm(np.random.default_rng(seed))["mean at the last visit"][1] for seed in range(12)]
    assert sum(warned) <= 1

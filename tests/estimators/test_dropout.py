"""Imputation from a cluster's responses, the sequential estimator, and ``delta``."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import semirep_sm as srm
from semirep_sm import functionals as fn

from .trial import assert_influence, trial

TERMS, STAYING = "x + z + arm * visit", "arm + C(visit) + lag(y)"
MODELS = {
    "gls": (srm.gls, "y", {}),
    "glmm": (srm.glmm, "event", {"family": "binomial", "n_quad": 15}),
    "gee": (srm.gee, "event", {"family": "binomial"}),
}


def fit(data, name="gls", **more):
    model, response, options = MODELS[name]
    roles = {"groups": "id", "time": "visit", "weights": "weight", **options, **more}
    return model(f"{response} ~ {TERMS}", data, **roles).fit(small_sample=False)


@pytest.fixture(scope="module")
def data():
    """With drop-out, and a few visits missed by people who return."""
    data = trial(0, leaving=0.8).assign(weight=1.0)
    data.loc[(data["id"] % 11 == 0) & (data["visit"] == 1), ["y", "event"]] = np.nan
    return data


def expectations(res, data, known, c, shift=0):
    """pr(Y ≤ c) given the known responses, from the conditional normal, as people by visits."""
    y, mean = (np.reshape(v.to_numpy(), (-1, 4)) for v in (data["y"], res.predict(data)))
    rho, found = res.aux_params["rho"], (y <= c) * 1.0
    cov = res.scale * (rho + (1 - rho) * np.eye(4))
    for i, given in enumerate(known):
        slope = cov[:, given] @ np.linalg.inv(cov[np.ix_(given, given)])
        centre = mean[i] + slope @ (y[i] - mean[i])[given] + np.broadcast_to(shift, y.shape)[i]
        sd = np.sqrt(np.diag(cov - slope @ cov[given])[~given])
        found[i, ~given] = stats.norm.cdf(c, centre[~given], sd)
    return found


@pytest.mark.filterwarnings("ignore:The fitted distribution")
def test_imputation_is_the_conditional_normal_and_delta_shifts_it(data):
    res, seen = fit(data), data["y"].notna().to_numpy().reshape(-1, 4)
    marked = data["arm"] == 1
    found = res.summary_imputed(fn.cdf(1), by="visit", delta=[0, 0.7], delta_for=marked).estimate
    for delta in (0, 0.7):
        shift = delta * marked.to_numpy().reshape(-1, 4)
        assert_allclose(
            found.xs(delta, level="delta"), expectations(res, data, seen, 1, shift).mean(0)
        )


def test_the_sequential_estimator_as_it_is_written(data):
    res, seen = fit(data), data["y"].notna().to_numpy().reshape(-1, 4)
    present = np.maximum.accumulate(seen[:, ::-1], axis=1)[:, ::-1]
    rows = data.assign(stays=present.ravel() * 1, last=data.groupby("id")["y"].ffill().shift())
    at_risk = rows[(rows["visit"] > 0) & (rows["stays"].shift() == 1)]
    logit = smf.logit("stays ~ arm + C(visit) + last", at_risk).fit(disp=0)
    chance = logit.predict(at_risk).reindex(data.index).fillna(1).to_numpy().reshape(-1, 4)
    weights = present / chance.cumprod(1)
    Q = [expectations(res, data, seen & (np.arange(4) < k), 1) for k in range(5)]
    expected = [
        Q[0][:, t]
        + sum(weights[:, k] * (Q[k + 1] - Q[k])[:, t] for k in range(t))
        + weights[:, t] * (Q[4] - Q[t])[:, t]
        for t in range(4)
    ]
    summary = res.summary_doubly_robust(fn.cdf(1), dropout=STAYING, by="visit")
    assert_allclose(summary.estimate, np.mean(expected, axis=1))
    assert_allclose(summary.propensity.table.loc["lag(y)", "coef"], logit.params["last"])
    assert summary.propensity.still_in.tolist() == present.sum(0).tolist()
    assert f"return, filled in by the model: {np.sum(present & ~seen)}." in str(summary)
    assert f"largest weight {weights.max():.1f}" in str(summary)


@pytest.mark.filterwarnings("ignore:Missing a visit")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("glmm", {"delta": [0, 1]}),
        ("glmm", {"dropout": "x + lag(event)", "by": "visit"}),
        ("glmm", {"dropout": "lag(y)", "at": {"arm": [0, 1], "visit": 3}, "delta": 1}),
        ("gee", {"dropout": STAYING, "at": {"arm": [0, 1]}, "treatment": "x", "trim": 0.4}),
    ],
)
def test_influence_values_are_derivatives(data, name, options):
    method = "summary_doubly_robust" if "dropout" in options else "summary_imputed"
    assert_influence(lambda d: getattr(fit(d, name), method)(fn.mean(), **options), data)


def test_large_clusters_get_the_same_derivatives():
    """There, differences are taken in the coefficients and not in each position."""
    data = trial(1, leaving=0.8).assign(id=lambda d: d["id"] // 5)
    data["weight"] = 1.0
    assert_influence(lambda d: fit(d, "glmm", time=None).summary_imputed(fn.mean()), data)


@pytest.mark.filterwarnings("ignore:Overlap is poor")
def test_both_mend_the_bias_of_drop_out():
    whole, data = trial(2, 3000), trial(2, 3000, leaving=0.8)
    truth, res = whole.query("visit == 3")["y"].mean(), fit(data.assign(weight=1.0))
    assert data.query("visit == 3")["y"].mean() < truth - 0.3
    with pytest.warns(srm.SemirepWarning, match=r"dropout='C\(visit\) \+ lag\(y\)'"):
        gee = srm.gee("y ~ C(visit)", data, groups="id", time="visit").fit()
    for summary in (
        res.summary_imputed(fn.mean(), by="visit"),
        res.summary_doubly_robust(fn.mean(), dropout="1", by="visit"),
        gee.summary_doubly_robust(fn.mean(), dropout="C(visit) + lag(y)", by="visit"),
    ):
        assert abs(summary.estimate[3] - truth) < 0.08


def test_only_the_estimators_that_drop_out_biases_are_warned_of():
    data = trial(3, 1000, leaving=1)
    formula, roles = "y ~ x + s(z) + arm * visit", {"groups": "id", "time": "visit"}
    srm.gls(formula, data, **roles).fit().summary_functional(fn.cdf(1), by="visit")
    res = srm.gls(formula, data.dropna(), **roles).fit()
    with pytest.warns(srm.SemirepWarning, match="complete_visits"):
        res.summary_functional(fn.cdf(1), by="visit")
    with pytest.warns(srm.SemirepWarning, match="complete_visits"):
        assert "No response is missing" not in str(res.summary_imputed(fn.mean()))
    with pytest.warns(srm.SemirepWarning, match="propensity=.*dropout="):
        fit(data).summary_doubly_robust(fn.mean(), "x + visit")
    data = trial(3, 1000)
    data["y"] = data["y"].mask((data["visit"] > 1) & (data["x"] + 3 * data["z"] > 2.5))
    fit(data.assign(z=data["x"] ** 2)).summary_imputed(fn.mean())


def test_a_grid_of_delta_has_a_tipping_point(data):
    effect = (
        fit(data)
        .summary_doubly_robust(
            fn.mean(),
            dropout=STAYING,
            at={"arm": [0, 1], "visit": 3},
            delta=np.linspace(-2, 0, 9),
            delta_for=data["arm"] == 1,
        )
        .contrast()
    )
    point = float(str(effect).split("at delta = ")[1].split("\n")[0][:-1])
    assert abs(np.interp(point, np.linspace(-2, 0, 9), effect.conf_int()["lower"])) < 0.005
    ax = effect.plot().axes[0]
    assert ax.get_xlabel() == "delta" and f"{point:.3g}" in ax.texts[0].get_text()


def test_labels_as_time_and_a_first_visit_that_is_missed(data):
    names = ["start", "month 1", "month 6", "end"]
    data = data.assign(y=data["y"].mask(data["id"] % 17 == 0))
    labelled = data.assign(when=pd.Categorical.from_codes(data["visit"], names, ordered=True))
    plain, named = (
        fit(rows, time=time).summary_doubly_robust(fn.mean(), dropout="s(z) + lag(y)")
        for rows, time in [(data, "visit"), (labelled.sample(frac=1, random_state=0), "when")]
    )
    assert_allclose(named.to_frame(), plain.to_frame(), rtol=1e-6)
    assert list(named.propensity.still_in.index) == names
    assert "no lag(y)" in named.propensity.table.index


def test_the_bootstrap_refits_both_models(data):
    res, options = fit(data), {"dropout": STAYING, "by": "visit", "delta": 1}
    drawn = res.summary_doubly_robust(
        fn.mean(), **options, inference="bootstrap", n_boot=100, seed=0
    )
    assert_allclose(drawn.se, res.summary_doubly_robust(fn.mean(), **options).se, rtol=0.2)


@pytest.mark.parametrize(
    ("roles", "options", "message"),
    [
        ({"time": None}, {"dropout": "x"}, "with time="),
        ({"time": "arm"}, {"dropout": "x"}, "repeats within a cluster"),
        ({}, {"dropout": "y"}, r"lag\(y\)"),
        ({}, {"dropout": "lag(yy)"}, "Did you mean 'y'"),
        ({}, {"dropout": "lag(y, 2)"}, "one column's name"),
        ({}, {"dropout": "event"}, "'event', which is missing"),
        ({}, {"dropout": "x", "inference": "parametric-bootstrap"}, "who drops out"),
        ({}, {"delta": "big"}, "finite number"),
        ({}, {"delta_for": "arm"}, "Give delta="),
        ({}, {"delta": 1, "delta_for": "x"}, "True or False"),
        ({}, {"delta": 1, "delta_for": False}, "none is marked"),
    ],
)
def test_mistakes_name_the_remedy(data, roles, options, message):
    with pytest.raises(srm.SemirepError, match=message):
        fit(data, **roles).summary_doubly_robust(fn.mean(), **options)

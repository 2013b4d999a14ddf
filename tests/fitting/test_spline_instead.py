"""A kernel that cannot come near its spline gives way to it. The data are simulated."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import semirep_sm as srm
from semirep_sm import functionals as fn
from semirep_sm._estimators import bootstrap
from semirep_sm._fitting import bandwidth
from semirep_sm._weights import logistic

from ..simulated import build

NOTE = "Fitted by a spline"


@pytest.fixture(scope="module")
def series():
    """Thirty series of 60 days, with AR(1) errors of correlation 0.9."""
    rng, (cluster, day) = np.random.default_rng(0), np.divmod(np.arange(1800), 60)
    errors = rng.normal(size=(30, 60))
    for t in range(1, 60):
        errors[:, t] = 0.9 * errors[:, t - 1] + np.sqrt(1 - 0.9**2) * errors[:, t]
    x, w = rng.random((2, 1800))
    y = x + 2 * np.sin(day / 8) + w**2 + errors.ravel()
    return pd.DataFrame({"id": cluster, "day": day, "x": x, "w": w, "arm": cluster % 2, "y": y})


def serial(data, terms="x + s(day) + s(w)"):
    return srm.gls(f"y ~ {terms}", data, groups="id", cov_struct="ar1", time="day")


@pytest.fixture(scope="module")
def res(series):
    return serial(series).fit()


@pytest.fixture(scope="module")
def panel():
    rng, (cluster, wave) = np.random.default_rng(0), np.divmod(np.arange(1600), 4)
    age, w = rng.uniform(20, 70, 400)[cluster] + wave, rng.random(1600)
    y = np.sin(age / 6) + w**2 + rng.normal(size=400)[cluster] + 0.1 * rng.normal(size=1600)
    return pd.DataFrame({"id": cluster, "age": age, "w": w, "y": y, "cost": 1000 * np.exp(y)})


def test_only_the_curve_along_the_series_gives_way(series, res):
    assert res._fit.kernels == ["spline", "epanechnikov"]
    assert "poorly: s(day)." in " ".join(str(res.summary()).split())
    asked = serial(series, "x + s(day, bs='cr') + s(w)").fit()
    assert NOTE not in str(asked.summary())
    ours, theirs = res.smooth("day"), asked.smooth("day")
    assert np.abs((ours["estimate"] - theirs["estimate"]) / theirs["se"]).max() < 0.1


def test_the_kernel_would_have_been_rough(series, res, monkeypatch):
    monkeypatch.setattr(bandwidth, "_NEAR", np.inf)
    ours, kernel = (
        np.std(np.diff(fit.smooth("day", at=np.arange(60))["estimate"], 3))
        for fit in (res, serial(series).fit())
    )
    assert ours < kernel / 3


@pytest.mark.parametrize("name", ["gls exchangeable", "gee logit independence", "glmm poisson"])
def test_an_ordinary_fit_keeps_the_kernel(data, name):
    res = build(name, data).fit()
    assert res._fit.kernels == ["epanechnikov"]
    assert NOTE not in str(res.summary())


def test_a_given_bandwidth_keeps_the_kernel(series):
    assert serial(series).fit(bandwidth={"day": 3})._fit.kernels == ["epanechnikov"] * 2


def test_the_curves_of_a_factor_give_way_together(series):
    assert serial(series, "C(arm) + s(day, by=C(arm))").fit()._fit.kernels == ["spline"] * 2


def test_the_gap_is_scaled_by_the_splines_degrees_of_freedom(series, monkeypatch):
    found, searches = [], bandwidth._Smoothness.searches
    monkeypatch.setattr(
        bandwidth._Smoothness, "searches", lambda self: found.append(self._edf()) or searches(self)
    )
    res = serial(series, "s(day)").fit(kernel="spline")
    assert found[-1] == pytest.approx(np.trace(res._fit.hat), rel=0.02)


@pytest.mark.parametrize("method", ["profile", "backfit"])
def test_the_choice_is_kept(series, method, tmp_path):
    res = serial(series).fit(method)
    res.save(tmp_path / "fit.srm")
    for other in (res, pickle.loads(pickle.dumps(res)), srm.load(tmp_path / "fit.srm")):
        for fit in (other._fit, other.undersmoothed._fit):
            assert fit.kernels == ["spline", "epanechnikov"]
        assert_allclose(other.bse, res.bse, rtol=1e-8)


def recording(monkeypatch, module, name):
    found, function = [], getattr(module, name)

    def recorded(*arguments):
        found.append(function(*arguments))
        return found[-1]

    monkeypatch.setattr(module, name, recorded)
    return found


@pytest.mark.filterwarnings("ignore::semirep_sm.SemirepWarning")
def test_the_bootstrap_keeps_the_choice(res, monkeypatch):
    fits = recording(monkeypatch, bootstrap, "refit")
    res.summary_functional(fn.mean(), inference="bootstrap", n_boot=20, seed=0)
    assert {tuple(fit.kernels) for fit in fits} == {("spline", "epanechnikov")}


@pytest.mark.filterwarnings("ignore::semirep_sm.SemirepWarning")
def test_the_bootstrap_keeps_the_choice_of_a_model_for_weights(data, monkeypatch):
    res = build("gls exchangeable", data.assign(y=data["y"].where(data.index % 4 > 0))).fit()
    monkeypatch.setattr(bandwidth, "_NEAR", -1.0)
    fits = recording(monkeypatch, logistic, "_solve")
    res.summary_doubly_robust(fn.mean(), "s(w)", inference="bootstrap", n_boot=20, seed=0)
    assert len(fits) > 20
    assert {tuple(fit.kernels) for fit in fits} == {("spline",)}


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("cost", "poisson")])
def test_the_same_rule_serves_fixed_effects(panel, response, family):
    res = srm.gee(f"{response} ~ s(age) + s(w) | id", panel, family=family).fit()
    assert res._fit.kernels == ["spline", "epanechnikov"]
    curve = res.smooth("age", at=np.arange(25, 70, 5))["estimate"]
    assert np.polyfit(np.sin(curve.index / 6), curve, 1)[0] == pytest.approx(1, abs=0.1)

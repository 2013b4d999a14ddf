"""Fits at their edge: each is mended, or says what is wrong. All data here are simulated."""

import pickle
import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import semirep_sm as srm
from semirep_sm import _limits
from semirep_sm import functionals as fn
from semirep_sm._fitting import procedure
from semirep_sm._fitting.solver import solve
from semirep_sm._fitting.straight_line import StraightLine

from ..simulated import build

links = sm.families.links


def panel(n, m, seed=0):
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(n), m)
    columns = {"id": cluster, "t": np.tile(np.arange(m), n), "arm": cluster % 2}
    draws = dict(zip("xe", rng.normal(size=(2, n * m))))
    shared = {"u": rng.normal(size=n)[cluster], "z": rng.random(n * m), "p": rng.random(n * m)}
    return pd.DataFrame(columns | draws | shared).eval("half = t // 2")


@pytest.mark.parametrize("noise", [1e-2, 1e-4])
def test_an_exchangeable_fit_keeps_its_digits(noise):
    """In a balanced design the maximum-likelihood variances have a closed form."""
    data = panel(40, 4).eval(f"y = u + {noise} * e")
    res = srm.gls("y ~ 1", data, groups="id").fit(small_sample=False)
    within, means = data.groupby("id")["y"].var().mean(), data.groupby("id")["y"].mean()
    assert_allclose(res.scale * (1 - res.aux_params["rho"]), within, rtol=1e-3)
    assert_allclose(res.scale, means.var(ddof=0) + 0.75 * within, rtol=1e-3)
    assert_allclose(res.bse, means.std(ddof=0) / np.sqrt(40), rtol=1e-4)


@pytest.mark.parametrize("inner", [1.0, 1e-4])
def test_a_nested_fit_keeps_its_digits(inner):
    data = panel(40, 4)
    effect = data.groupby(["id", "half"])["x"].transform("first")
    data["y"] = data["u"] + inner * effect + 1e-4 * data["e"]
    roles = {"groups": "id", "cov_struct": "nested", "subgroups": "half"}
    res = srm.gls("y ~ 1", data, **roles).fit(small_sample=False)
    halves = data.groupby(["id", "half"])["y"]
    error, pairs = halves.var().mean(), halves.mean().groupby("id").var().mean()
    near, far = res.scale * (1 - res.aux_params[["rho[subgroup]", "rho[cluster]"]])
    assert_allclose([near, far], [error, pairs + error / 2], rtol=1e-2)


def test_an_autoregression_keeps_its_digits():
    data = panel(40, 4)
    data["y"] = data["u"] + 1e-4 * data.groupby("id")["e"].cumsum()
    res = srm.gls("y ~ 1", data, groups="id", cov_struct="ar1", time="t").fit(small_sample=False)
    steps = (data.groupby("id")["y"].diff() ** 2).mean()
    assert_allclose(res.scale * (1 - res.aux_params["rho"] ** 2), steps, rtol=1e-2)


@pytest.mark.parametrize("constructor", [srm.gls, srm.glmm])
def test_no_error_within_clusters_is_refused(constructor):
    with pytest.raises(srm.SemirepError, match="Within clusters the model fits the responses"):
        constructor("y ~ x", panel(30, 3).eval("y = u + 2 * x"), groups="id").fit()


def test_a_response_that_is_repeated_gets_the_fit_to_its_clusters():
    data = panel(30, 3)
    with pytest.warns(srm.SemirepWarning, match="never varies within a cluster"):
        res = srm.gls("u ~ arm", data, groups="id").fit(small_sample=False)
    expected = smf.ols("u ~ arm", data.query("t == 0")).fit(cov_type="HC0")
    assert_allclose([res.params, res.bse], [expected.params, expected.bse], rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (sm.families.Binomial(links.Log()), "risk reaches 1 .* family='poisson'"),
        (sm.families.Binomial(links.Identity(), check_link=False), "risk reaches . .* Gaussian"),
        (sm.families.Poisson(links.Identity()), "mean reaches 0 .* log link"),
    ],
)
def test_a_mean_at_the_end_of_its_range(family, message):
    data = panel(60, 4)
    data["y"] = 1.0 * (data["p"] < special.expit(2.5 * data["x"]))
    with pytest.raises(srm.SemirepError, match=message):
        srm.gee("y ~ x + z", data, groups="id", family=family).fit()


def test_an_interior_log_binomial_fit_is_kept():
    data, family = panel(60, 4), sm.families.Binomial(links.Log())
    data["y"] = 1.0 * (data["p"] < 0.2 * np.exp(data["z"]))
    res = srm.gee("y ~ z", data, groups="id", family=family).fit()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the link's domain
        assert_allclose(res.params, smf.glm("y ~ z", data, family=family).fit().params, rtol=1e-4)


def test_separation_names_the_units_even_if_one_is_the_reference():
    data = panel(25, 4)
    data["y"] = np.where(data["id"].isin([0, 7]), 0, 1 + data["t"])
    with pytest.raises(srm.SemirepError, match=r"always 0 in 8 rows, where id is 0, 7\. Drop"):
        srm.gee("y ~ x + C(id)", data, groups="id", family="poisson").fit()


@pytest.mark.parametrize("constructor", [srm.gls, srm.gee])
def test_a_variance_of_zero_names_its_rows(constructor):
    data = panel(40, 3).eval("y = (t > 0) * (u + e)")
    with pytest.raises(srm.SemirepError, match=r"40 rows no variance .* where t is 0"):
        constructor("y ~ C(t)", data, groups="id", scale_formula="C(t)").fit()


def test_a_scale_model_that_hides_a_wrong_mean_is_noticed():
    data = panel(60, 4).eval("y = t**2 + (0.1 + t) * (u + 0.5 * e)")
    with pytest.warns(srm.SemirepWarning, match="taking a misfit of the mean for spread"):
        srm.gls("y ~ t", data, groups="id", scale_formula="t").fit()
    srm.gls("y ~ s(t)", data, groups="id", scale_formula="t").fit()


def test_an_infinite_variance_of_random_effects():
    data = panel(60, 4)
    with pytest.raises(srm.SemirepError, match="variance is infinite"):
        srm.glmm("I(u > 0) ~ x", data, groups="id", family="binomial")
    with pytest.warns(srm.SemirepWarning, match="hardly varies within a cluster"):
        srm.glmm("I(u + 0.1 * e > 0) ~ arm", data, groups="id", family="binomial").fit()


@pytest.mark.parametrize("options", [{}, {"cov_struct": "exchangeable"}, {"family": "poisson"}])
def test_dummies_for_the_cluster_get_the_errors_of_a_glm(options):
    data = panel(25, 6).eval("y = exp(0.3 * (u + e))")
    res = srm.gee("y ~ C(id) + C(t)", data, groups="id", **options).fit()
    assert "'y ~ x | id'" in " ".join(str(res.summary()).split())
    family = sm.families.Poisson() if "family" in options else None
    expected = smf.glm("y ~ C(id) + C(t)", data, family=family).fit(scale="X2")
    dummies = res.bse.index.str.contains("id")
    assert_allclose(res.bse[dummies], expected.bse[dummies], rtol=0.02)
    assert "model-based" in str(res.summary())


def test_only_what_rests_on_one_cluster_changes():
    data = panel(40, 4).eval("y = u + e + x").eval("alone = id == 5")
    with pytest.warns(srm.SemirepWarning, match=r"^'alone\S*' rests on a single cluster"):
        res = srm.gls("y ~ x + alone", data, groups="id").fit()
    cluster_sd = np.sqrt(res.scale * (1 + 3 * res.aux_params["rho"]) / 4)
    assert_allclose(res.bse.iloc[2], cluster_sd * np.sqrt(1 + 1 / 39), rtol=0.03)
    without = srm.gls("y ~ x", data[~data["alone"]], groups="id").fit()
    assert_allclose(res.bse.iloc[:2], without.bse, rtol=0.05)


@pytest.mark.filterwarnings("ignore:.*visits have no row")
def test_a_singular_unstructured_correlation_is_shrunk(tmp_path):
    data = panel(24, 4).eval("y = x + e").query("t < 2 or id < 3")
    model = srm.gls("y ~ x", data, groups="id", cov_struct="unstructured", time="t")
    with pytest.warns(srm.SemirepWarning, match="about 12 clusters at each|too small"):
        res = model.fit(small_sample=False)
    assert res.converged
    assert "imaginary cluster" in str(res.summary())

    def penalised(rho):
        matrix = np.eye(4)
        matrix[np.triu_indices(4, 1)] = matrix[np.triu_indices(4, 1)[::-1]] = rho
        loglike = sum(
            stats.multivariate_normal.logpdf(r, cov=res.scale * matrix[: len(r), : len(r)])
            for _, r in res.resid.groupby(data["id"])
        )
        return 2 * loglike - np.linalg.slogdet(matrix)[1] - np.trace(np.linalg.inv(matrix))

    slope = optimize.approx_fprime(res.aux_params.to_numpy()[1:], penalised, 1e-7)
    assert np.abs(slope).max() < 1e-3
    assert 0.08 < res.bse["x"] < 0.25
    assert 0 < res.summary_functional(fn.any_below(0)).estimate.iloc[0] < 1
    res.save(tmp_path / "fit.srm")
    for other in (srm.load(tmp_path / "fit.srm"), pickle.loads(pickle.dumps(res))):
        assert "imaginary cluster" in str(other.summary())
    with pytest.raises(srm.SemirepError, match=r"correlation is singular.*times 0, 1"):
        model.fit(maxiter=40)


def test_noisy_weights_are_noticed():
    data = panel(30, 8).eval("y = x + e")
    with pytest.warns(srm.SemirepWarning, match="say little about the 29 parameters"):
        srm.gls("y ~ x + z + p", data, groups="id", cov_struct="unstructured", time="t").fit()
    # With a mean for every visit and no gaps, the estimates do not depend on the weights.
    srm.gls("y ~ arm * C(t)", data, groups="id", cov_struct="unstructured", time="t").fit()


def test_a_failed_pilot_does_not_choose_the_bandwidth(monkeypatch):
    model = srm.gls("y ~ s(z)", panel(80, 4).eval("y = sin(5 * z) + u + e"), groups="id")
    expected, solve, calls = model.fit().bandwidth, procedure.solve, []

    def failing_first(problem, point, *rest):
        solution = solve(problem, point, *rest)
        calls.append(solution)
        wild = problem.at(point.coef + 30 * np.sin(np.arange(len(point.coef))), point.aux)
        return solution if calls[1:] else replace(solution, point=wild, converged=False)

    monkeypatch.setattr(procedure, "solve", failing_first)
    assert_allclose(model.fit().bandwidth, expected, rtol=0.1)


def test_memory_is_counted_before_it_is_used(monkeypatch):
    monkeypatch.setattr(_limits, "available_memory", lambda: 2**28)
    data = panel(2500, 4).assign(level=np.arange(10_000) % 900)
    with pytest.raises(srm.SemirepError, match=r"need about 0\.\d GB of memory, and 0\.2 GB"):
        srm.gls("e ~ C(level)", data, groups="id").fit()
    with pytest.raises(srm.SemirepError, match="smaller grid_size"):
        srm.gls("e ~ s(z) + s(x)", data, groups="id").fit(grid_size=2000)


def test_the_available_memory_is_found():
    found = _limits.available_memory()
    assert 2**20 < found < 2**50 or (sys.platform == "win32" and found == np.inf)


@pytest.mark.parametrize(
    ("name", "stuck"),
    [("gls exchangeable", [-25.0]), ("gls nested", [0, 0]), ("lmm", [0]), ("lmm slope", [0, 0, 0])],
)
def test_a_variance_that_a_pilot_left_at_its_limit_comes_back(data, name, stuck):
    fit = build(name, data).fit(bandwidth=0.1, small_sample=False)._fit
    start = fit.problem.at(fit.coef, np.append(0.0, stuck))
    found, report = solve(fit.problem, start, fit.bandwidths, 1e-6, 100), fit.likelihood.report
    assert report(start.aux) != pytest.approx(report(fit.aux), abs=0.01)
    assert found.converged
    assert report(found.aux) == pytest.approx(report(fit.aux), abs=1e-4)


@pytest.mark.filterwarnings("ignore::semirep_sm.SemirepWarning")
@pytest.mark.parametrize("n", [4, 60])
def test_the_bandwidths_do_not_depend_on_the_units_of_the_response(data, n):
    data = data[data["id"] < n]
    usual, huge = (
        build("gls exchangeable", data.assign(y=unit * data["y"]), "x + s(z) + s(w)").fit()
        for unit in (1, 1e12)
    )
    assert_allclose(huge.bandwidth, usual.bandwidth, rtol=1e-3)


def test_separation_that_only_the_final_fit_shows(data):
    family = sm.families.Binomial(links.Log())
    data["event"] = data["event"] * (data["arm"] != "a") * (data["w"] < 0.5)
    model = srm.gee("event ~ I(arm == 'b')", data, groups="id", family=family)
    fit = model.fit()._fit
    line = StraightLine(fit.basis, fit.matrix)
    line.check_informed(fit.likelihood.family, fit.eta)
    with pytest.raises(srm.SemirepError, match="Separation"):
        line.check_informed(fit.likelihood.family, fit.eta - 40 * fit.rows.exog[1])


@pytest.mark.parametrize("name", ["glmm logit", "glmm negative binomial"])
def test_the_solver_leaves_a_variance_of_zero_that_is_no_maximum(data, name):
    fit = build(name, data).fit(bandwidth=0.1)._fit
    stuck = fit.problem.at(fit.coef, np.append(0.0, fit.aux[1:]))
    found = solve(fit.problem, stuck, fit.bandwidths, 1e-3, 100)
    assert found.converged
    assert_allclose(np.abs(found.point.aux), np.abs(fit.aux), atol=0.01)

"""Built-in summaries against direct formulas and against simulation from the fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import semirep_sm as srm
from semirep_sm import functionals as fn

from ..simulated import MODELS, build, clustered, families, links


def value(res, F, **options):
    return res.summary_functional(F, **options).estimate.to_numpy()


@pytest.fixture(scope="module")
def gaussian(_data):
    return build("gls exchangeable", _data).fit(bandwidth=0.15)


def test_survival_is_the_papers_formula(hemoglobin, hemoglobin_fit):
    res = hemoglobin_fit.undersmoothed
    summary = hemoglobin_fit.summary_functional(fn.survival([9, 10]), at={"month": [3, 6]})
    assert list(summary.estimate.index) == [(3, 9), (3, 10), (6, 9), (6, 10)]
    for (month, c), found in summary.estimate.items():
        eta = res.predict(hemoglobin.assign(month=month))
        assert_allclose(found, stats.norm.cdf((eta - c) / np.sqrt(res.scale)).mean())


@pytest.mark.filterwarnings("ignore:The model's estimate is too far")
def test_subgroups_and_cluster_weighting(data, gaussian):
    mean = gaussian.predict()
    by = ["arm", "side"]
    found = gaussian.summary_functional(fn.mean(), by=by).estimate
    pd.testing.assert_series_equal(
        found, mean.groupby([data[c] for c in by]).mean(), check_names=False
    )
    assert_allclose(
        value(gaussian, fn.mean(), weighting="cluster"), mean.groupby(data["id"]).mean().mean()
    )
    assert_allclose(
        value(gaussian, fn.mean(), by=data["x"] > 0), mean.groupby(data["x"] > 0).mean()
    )


def test_rows_with_no_response_stay_in_the_population(data):
    data.loc[(data["x"] > 0.5) | (data["id"] < 5), "y"] = np.nan
    data.loc[7, "x"] = np.nan
    res = build("gls exchangeable", data, "x + z").fit()
    assert_allclose(value(res, fn.mean()), res.predict(data).mean())
    assert res.nobs == len(data.dropna())


@pytest.mark.filterwarnings("ignore:The fitted distribution", "ignore:The data say little")
@pytest.mark.filterwarnings("ignore:The model's estimate is too far")
@pytest.mark.parametrize("name", MODELS)
def test_every_summary_matches_draws_from_the_fit(data, name):
    res = build(name, data[data["id"] < 35]).fit(bandwidth=0.2)
    # Drawn in one batch from the likelihood: the same code as simulate(), without its overhead.
    fit, repeats = res._fit, 800
    rows, index = fit.rows.resample(np.tile(np.arange(res.n_groups), repeats))
    y = fit.likelihood.simulate(rows, fit.point.eta[index], fit.aux, np.random.default_rng(0))
    c = np.quantile(y, 0.4)

    def g(y):
        # A random slope gives counts a long tail, which is slow to sum.
        size = np.minimum(y, 12) if name == "glmm poisson slope" else np.abs(y)
        return np.sqrt(size) + 2 * (y > c)

    def close(F, draws):
        batches = draws.reshape(repeats, -1).mean(1)
        assert abs(value(res, F).item() - batches.mean()) < 4 * stats.sem(batches) + 1e-6, F

    close(fn.mean(), y)
    close(fn.variance(), (y - y.mean()) ** 2)
    close(fn.survival(c), y > c)
    close(fn.cdf(c), y <= c)
    close(fn.expectation(g), g(y))
    quantile = value(res, fn.quantile(0.7)).item()
    assert np.mean(y < quantile - 1e-9) - 0.01 < 0.7 < np.mean(y <= quantile + 1e-9) + 0.01
    if not name.startswith("gee"):
        close(fn.any_above(c), rows.clusters.sum(y > c) > 0)
        close(fn.any_below(c), rows.clusters.sum(y <= c) > 0)


@pytest.mark.parametrize("name", ["gls exchangeable", "glmm gamma", "lmm slope"])
def test_the_cdf_at_a_quantile_is_its_level(data, name):
    res, levels = build(name, data).fit(), [0.01, 0.5, 0.9]
    assert_allclose(value(res, fn.cdf(value(res, fn.quantile(levels)))), levels, atol=1e-9)


def test_a_whole_quantile_has_whole_limits(data):
    table = build("glmm poisson", data).fit().summary_functional(fn.quantile([0.5, 0.9])).to_frame()
    limits = table[["lower", "estimate", "upper"]].to_numpy()
    assert (limits == limits.round()).all()
    assert (np.diff(limits) >= 0).all()
    assert limits[1, 0] < limits[1, 2]


def test_expectation_is_exact_for_steps_and_powers(gaussian):
    def same(g, summary, tolerance):
        found = gaussian.summary_functional(fn.expectation(g)).to_frame()
        assert_allclose(
            found[["estimate", "se"]], summary.to_frame()[["estimate", "se"]], rtol=tolerance
        )

    below = gaussian.summary_functional(fn.cdf(0.123))
    same(lambda y: y <= 0.123, below, 1e-7)
    same(lambda y: 3 * (y <= 0.123) + y, 3 * below + gaussian.summary_functional(fn.mean()), 1e-5)
    same(np.exp, gaussian.summary_functional(lambda p: np.exp(p.eta + p.scale / 2)), 1e-4)
    floor = sum(k * np.diff(value(gaussian, fn.cdf([k, k + 1]))) for k in range(-10, 10))
    assert_allclose(value(gaussian, fn.expectation(np.floor)), floor, atol=1e-6)


@pytest.mark.parametrize("level", [1, 5000])
def test_expectation_of_counts(level):
    rng = np.random.default_rng(0)
    data = clustered(rng)
    data["n"] = rng.poisson(level * np.exp(0.3 * data["x"]))
    res = srm.gee("n ~ x", data, groups="id", family="poisson").fit()
    mean, odd = res.predict(), 1.37 * level
    assert_allclose(value(res, fn.expectation(np.square)), np.mean(mean + mean**2), rtol=1e-5)
    assert_allclose(
        value(res, fn.expectation(lambda y: y > odd)), stats.poisson.sf(odd, mean).mean()
    )


@pytest.mark.filterwarnings("ignore:The fitted distribution")
@pytest.mark.filterwarnings("ignore:The model's estimate is too far")
def test_skewed_families(data):
    gamma = build("gee gamma", data).fit(bandwidth=0.2)
    expected = np.log(gamma.predict() * gamma.scale).mean() + special.digamma(1 / gamma.scale)
    assert_allclose(value(gamma, fn.expectation(np.log)), expected, atol=1e-5)
    res = build("gee gamma", data, "1", family=families.InverseGaussian(links.Log())).fit()
    mean, shape = res.predict().iloc[0], 1 / res.scale

    def density(y):
        return np.sqrt(shape / (2 * np.pi * y**3)) * np.exp(
            -shape * (y - mean) ** 2 / (2 * mean**2 * y)
        )

    assert_allclose(value(res, fn.cdf(1.5)), integrate.quad(density, 0, 1.5)[0])


def test_slopes(data, hemoglobin_fit):
    params = hemoglobin_fit.undersmoothed.params
    found = value(hemoglobin_fit, fn.slope("month"), at={"month": [2, 8]})
    assert_allclose(found, params["month"] + np.array([0, params["pos(month - 4)"]]))
    res = build("gee logit exchangeable", data).fit(bandwidth=0.2)
    mean = res.predict()
    assert_allclose(
        value(res, fn.slope("x")), res.params["x"] * np.mean(mean * (1 - mean)), rtol=1e-6
    )
    straight, linear = (
        build("gls exchangeable", data, t).fit(bandwidth=1e9) for t in ("s(z)", "z")
    )
    slope = straight.summary_functional(fn.slope("z"))
    assert_allclose(
        [slope.estimate.item(), slope.se.item()], [linear.params["z"], linear.bse["z"]], rtol=1e-5
    )


def test_what_has_no_slope_is_refused(data):
    res = build("gls exchangeable", data, "arm + I(visit > 2) + s(z)").fit()
    for variable in ("arm", "visit"):
        with pytest.raises(srm.SemirepError, match="contrast"):
            res.summary_functional(fn.slope(variable))


def test_a_gee_gives_no_distribution_that_it_lacks(data, epilepsy):
    res = srm.gee("y ~ base + s(age)", epilepsy, groups="subject", family="poisson").fit()
    for ask in (lambda: res.summary_functional(fn.survival(10)), res.simulate):
        with pytest.raises(srm.SemirepError, match=r"dispersion is \d.*NegativeBinomial"):
            ask()
    mean = res.undersmoothed.predict()
    expected = res.undersmoothed.aux_params["dispersion"] * mean.mean() + mean.var(ddof=0)
    assert_allclose(value(res, fn.variance()), expected)
    with pytest.raises(srm.SemirepError, match="joint distribution"):
        build("gee logit exchangeable", data).fit().summary_functional(fn.any_above(0))
    tweedie = srm.gee("spread ~ x", data, groups="id", family=families.Tweedie(var_power=1.5)).fit()
    with pytest.raises(srm.SemirepError, match="Binomial model"):
        tweedie.summary_functional(fn.quantile(0.5))


def test_a_wrong_distribution_is_warned_of(data):
    res = srm.gls("np.exp(y) ~ x", data, groups="id").fit()
    res.summary_functional(fn.mean())
    with pytest.warns(srm.SemirepWarning, match="does not describe the response"):
        res.summary_functional(fn.survival(3))


def test_the_threshold_itself_is_checked(data):
    res = srm.gls("I(count > 1) ~ x", data, groups="id").fit()
    with pytest.warns(srm.SemirepWarning, match=r"where the data support 0\."):
        res.summary_functional(fn.cdf(-0.01))
    with pytest.warns(srm.SemirepWarning, match="left-hand side"):
        res.summary_functional(fn.cdf(200))


def test_informative_cluster_size_is_warned_of(data):
    data["y"] += data.groupby("id")["y"].transform("size")
    with pytest.warns(srm.SemirepWarning, match="Cluster size is informative"):
        build("gls exchangeable", data).fit().summary_functional(fn.mean())
    build("gls independence", data).fit().summary_functional(fn.mean())


def test_a_gee_simulates_its_working_correlation():
    data = clustered(np.random.default_rng(0), 5000)
    res = build("gee logit exchangeable", data, "x").fit()
    again = build("gee logit exchangeable", data.assign(event=res.simulate(seed=0)), "x").fit()
    assert_allclose(again.aux_params, res.aux_params, atol=0.025)
    assert_allclose(again.params, res.params, atol=0.08)


def test_a_slope_is_sound_at_a_tiny_value(data):
    data["w"] = data["w"] ** 20
    res = build("gls exchangeable", data, "w + log(years)").fit()
    assert_allclose(value(res, fn.slope("w")), res.params["w"])
    assert_allclose(
        value(res, fn.slope("years"), at={"years": 1e-3}), 1e3 * res.params.iloc[2], rtol=1e-3
    )
    with pytest.raises(srm.SemirepError, match="jumps"):
        build("lmm", data, "s(z) + s(z, by=I(visit > 2))").fit().summary_functional(
            fn.slope("visit")
        )


def test_subgroups_that_the_model_lacks_are_warned_of(data):
    data["y"] += 2 * (data["arm"] == "a")
    with pytest.warns(srm.SemirepWarning, match="subgroups of 'arm' differ in ways"):
        build("gls exchangeable", data).fit().summary_functional(
            fn.mean(), by=["arm", data["x"] > 0]
        )


def test_impossible_means_and_thresholds_are_refused(data):
    res = srm.gee("cost ~ np.tanh(x) + w", data, groups="id", family="gamma").fit()
    for attempt in (
        lambda: res.predict({"x": 9, "w": -1e3 * np.sign(res.params["w"])}),
        lambda: res.summary_functional(fn.mean(), at={"w": [-1e3, 1e3]}),
    ):
        with pytest.raises(srm.SemirepError, match="impossible"):
            attempt()
    edge = -0.99 * res.params["Intercept"] / res.params["w"]
    mean, _, lower, upper = res.get_prediction({"x": 0, "w": edge}).summary_frame().iloc[0]
    assert 0 < lower < mean < upper == np.inf
    with pytest.raises(srm.SemirepError, match="proportion"):
        build("glmm trials", data).fit().summary_functional(fn.survival(3))
    with pytest.warns(srm.SemirepWarning, match="no width"):
        res.summary_imputed(fn.survival(1.5 * data["cost"].max()))


@pytest.mark.parametrize("mean", [2_000, 50_000, 3_000_000])
def test_the_median_of_large_counts_has_the_error_of_their_mean(mean):
    """A Poisson's median is within 1 of its mean, however narrow it is beside its size."""
    data = pd.DataFrame({"y": np.random.default_rng(0).poisson(mean, 400)})
    res = srm.gee("y ~ 1", data, family="poisson").fit()
    median = res.summary_functional(fn.quantile(0.5))
    assert_allclose(median.se, res.summary_functional(fn.mean()).se, rtol=0.05)

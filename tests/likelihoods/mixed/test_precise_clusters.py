"""Clusters whose effects the data fix almost exactly: large counts, or little noise.

The fit must then be that of a plain regression on each cluster's own level.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import semirep_sm as srm
from semirep_sm import functionals as fn
from semirep_sm._likelihoods.distributions import Mixture
from semirep_sm._likelihoods.families import Family

from ...simulated import families, links

PLAIN = {"cov_type": "model", "small_sample": False}


def simulated(size=6, n=30):
    rng, count = np.random.default_rng(2), n * size
    data = pd.DataFrame({"id": np.repeat(np.arange(n), size), "t": np.tile(np.arange(size), n)})
    data = data.assign(trt=data["id"] % 2, x=rng.normal(size=count), z=rng.random(count))
    data["side"], data["e"] = data["t"] % 2, rng.normal(size=count)
    data["u"], data["b"] = rng.normal(size=(2, n))[:, data["id"]]
    data["v"] = 0.5 * rng.normal(size=2 * n)[2 * data["id"] + data["side"]]
    return data, rng


def regression(data, level):
    """The coefficient of trt, its maximum-likelihood error, and the residual variance."""
    means = data.assign(level=level).groupby("id").mean()
    fit, n = smf.ols("level ~ trt", means).fit(), len(means)
    return [fit.params["trt"], fit.bse["trt"] * np.sqrt(1 - 2 / n), fit.ssr / n]


def found(res, name="var(Intercept)"):
    assert res.converged
    return [res.params["trt"], res.bse["trt"], res.aux_params[name]]


RESPONSES = {
    "poisson": ("poisson", lambda eta, rng: rng.poisson(1e9 * np.exp(eta))),
    "poisson limit": ("negative_binomial", lambda eta, rng: rng.poisson(1e7 * np.exp(eta))),
    "negative binomial": (
        "negative_binomial",
        lambda eta, rng: rng.poisson(1e8 * np.exp(eta) * rng.gamma(1e6, 1e-6, len(eta))),
    ),
    "gamma": (families.Gamma(links.Log()), lambda eta, rng: rng.gamma(1e8, np.exp(eta))),
    "gaussian": (families.Gaussian(links.Log()), lambda eta, rng: rng.normal(np.exp(eta), 1e-4)),
    "gaussian identity": (None, lambda eta, rng: rng.normal(eta, 1e-5)),
}


@pytest.mark.parametrize("name", RESPONSES)
def test_a_random_intercept(name):
    (data, rng), (family, draw) = simulated(), RESPONSES[name]
    data["y"] = draw(0.3 * data["x"] + data["u"], rng)
    res = srm.glmm("y ~ trt + x + (1 | id)", data, family=family).fit(**PLAIN)
    assert_allclose(found(res), regression(data, data["u"]), rtol=2e-3, atol=2e-4)


def test_many_trials_and_a_curve():
    data, rng = simulated(10)
    data["s"] = rng.binomial(10**8, special.expit(0.3 * data["z"] + data["u"]))
    res = srm.glmm("cbind(s, 10**8 - s) ~ trt + s(z) + (1 | id)", data, family="binomial").fit(
        **PLAIN
    )
    assert_allclose(found(res), regression(data, data["u"]), rtol=2e-3)


@pytest.mark.parametrize("name", ["poisson", "gaussian identity"])
def test_a_random_slope_and_a_second_level(name):
    (data, rng), (family, draw) = simulated(), RESPONSES[name]
    data["y"] = draw(data["u"] + 0.5 * data["b"] * data["x"], rng)
    res = srm.glmm("y ~ trt + x + (1 + x || id)", data, family=family).fit(**PLAIN)
    assert_allclose(found(res), regression(data, data["u"]), rtol=1e-3)
    assert_allclose(res.aux_params["var(x)"], np.var(0.5 * data["b"]), rtol=1e-3)

    data["y"] = draw(data["u"] + data["v"], rng)
    res = srm.glmm("y ~ trt + x + (1 | id/side)", data, family=family).fit(**PLAIN)
    inner = 2 * np.var(data["v"] - data.groupby("id")["v"].transform("mean"))
    expected = np.subtract(regression(data, data["u"] + data["v"]), [0, 0, inner / 2])
    assert_allclose(found(res, "var(Intercept | id)"), expected, rtol=1e-3)
    assert_allclose(res.aux_params["var(Intercept | id:side)"], inner, rtol=1e-3)


def test_little_noise_with_a_singular_covariance_and_short_clusters():
    data, _ = simulated()
    data = data[(data["id"] > 3) | (data["t"] == 1)]
    data = data.assign(y=data["u"] * (1 + data["t"]) + 1e-4 * data["e"])
    res = srm.glmm("y ~ t + (1 + t | id)", data).fit(**PLAIN)
    assert res.converged
    variance = np.var(data.groupby("id")["u"].first())
    assert_allclose(res.aux_params.iloc[1:], variance, rtol=1e-3)
    assert_allclose(res.bse, np.sqrt(variance / 30), rtol=1e-3)


def test_summaries_of_large_counts_are_those_of_the_lognormal():
    data, rng = simulated()
    data["y"] = rng.poisson(1e8 * np.exp(data["u"]))
    res = srm.glmm("y ~ 1 + (1 | id)", data, family="poisson").fit(**PLAIN)
    normal = srm.gee("np.log(y) ~ 1", data[data["t"] == 0], groups="id").fit(**PLAIN)
    level, sd = normal.params.iloc[0], np.std(np.log(data["y"]))
    z = (level - np.log(2e8)) / sd
    tail = res.summary_functional(fn.survival(2e8))
    assert_allclose(tail.estimate, special.ndtr(z), rtol=1e-3)
    assert_allclose(tail.se, stats.norm.pdf(z) * np.sqrt((1 + z**2 / 2) / 30), rtol=1e-3)
    assert_allclose(res.summary_functional(fn.quantile(0.5)).estimate, np.exp(level), rtol=1e-3)


@pytest.mark.parametrize(
    ("family", "scale", "trials", "thresholds"),
    [
        (Family("Poisson"), 1, None, [-1, 0, 3, 20, 400]),
        (Family("NegativeBinomial", alpha=0.01), 1, None, [-1, 0, 3, 20, 400]),
        (Family("Gamma", links.Log()), 0.003, None, [-1, 0, 3, 20, 400]),
        (Family("Gaussian", links.Log()), 1.0, None, [-1, 1, 3, 20, 400]),
        (Family("Binomial", links.Probit()), 1, np.full(5, 900.0), [0, 0.01, 0.5, 0.999, 1]),
    ],
    ids=str,
)
def test_a_mixtures_tail_equals_the_integral_however_sharp(family, scale, trials, thresholds):
    eta, c = np.linspace(0.5, 3, 5), np.array(thresholds, dtype=float)

    def given(shifted):
        return family.distribution(shifted, scale, trials)

    law = Mixture(given, eta, 1.5, family.link, 2.5 if trials is not None else 1.0)
    nodes = np.linspace(-7, 7, 14_001)[:, None]
    for threshold in (c, c[2], c[3]):
        values = given(eta + 1.5 * nodes).sf(threshold) * stats.norm.pdf(nodes)
        assert_allclose(law.sf(threshold), integrate.trapezoid(values, nodes, axis=0), atol=1e-5)


def test_any_count_beyond_a_threshold_is_as_for_the_logarithms():
    data, rng = simulated()
    data["y"] = rng.poisson(1e7 * np.exp(0.3 * data["x"] + data["u"]))
    counts = srm.glmm("y ~ x + (1 | id)", data, family="poisson").fit(**PLAIN)
    level, slope, sd = *counts.params, np.sqrt(counts.aux_params.iloc[0])
    for F, extreme, side in ((fn.any_above, "max", 1), (fn.any_below, "min", -1)):
        z = side * (level + slope * data.groupby("id")["x"].agg(extreme) - np.log(2e7)) / sd
        density = stats.norm.pdf(z)
        variance = density.mean() ** 2 + np.mean(density * z) ** 2 / 2 + special.ndtr(z).var(ddof=0)
        found = counts.summary_functional(F(2e7))
        assert_allclose(found.estimate, special.ndtr(z).mean(), rtol=1e-4)
        assert_allclose(found.se, np.sqrt(variance / 30), rtol=1e-3)

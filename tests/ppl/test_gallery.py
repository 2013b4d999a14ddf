"""The models of docs/likelihoods.md, as written there, against independent answers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel

import semirep_sm as srm
from semirep_sm import functionals as fn

from .models import NODES, WEIGHTS, clusters, estimate, fit, gallery, needs_censoring


def mode(log_density, start):
    options = {"method": "BFGS", "jac": "3-point"}
    return optimize.minimize(lambda p: -log_density(p), start, **options).x


def assert_near_truth(res, truth):
    found, se = pd.concat([res.params, res.aux_params]), pd.concat([res.bse, res.aux_bse])
    assert list(found.index) == list(truth)
    assert (se < 0.05).all()
    assert (np.abs(found - pd.Series(truth)) < 3 * se).all()


def test_priors():
    data, rng = clusters()
    data["y"] = 1 * (rng.logistic(size=len(data)) < 0.5 * data.x + 2 * data.b)
    x, sign = (v.to_numpy().reshape(-1, 4, 1) for v in (data.x, 2 * data.y - 1))

    def loglike(p):
        return np.log(
            special.expit(sign * (p[0] + p[1] * x + p[2] * NODES)).prod(1) @ WEIGHTS
        ).sum()

    best = mode(lambda p: loglike(p) + stats.halfnorm.logpdf(p[2]), [0, 0.5, 2])
    res = fit(gallery.priors, data)
    assert_allclose([*res.params, res.aux_params["sd"]], best, atol=2e-3)
    assert_allclose(res.llf, loglike(best), atol=0.02)
    mean = special.expit(best[0] + best[1] + best[2] * NODES) @ WEIGHTS
    assert_allclose(estimate(res, fn.mean(), at={"x": 1}), mean, atol=5e-4)
    glmm = srm.glmm("y ~ x", data, groups="id", family="binomial").fit()
    assert (np.abs(res.params - glmm.params) < 0.25 * glmm.bse).all()
    assert res.aux_params["sd"] < np.sqrt(glmm.aux_params.iloc[0]) - 0.05
    assert "with the prior counted once: sd." in str(res.summary())
    assert "Integrated out in each cluster: u." in str(res.summary())


@pytest.mark.parametrize("coding", ["from 0", "from 1", "labels"])
def test_ordinal(coding):
    data, rng = clusters()
    codes = np.digitize(0.5 * data.x + rng.logistic(size=len(data)), [-1, 0.5, 2])
    origin, labels = int(coding == "from 1"), ["none", "mild", "moderate", "severe"]
    data["y"] = codes + origin
    if coding == "labels":
        data["y"] = pd.Categorical.from_codes(codes, labels, ordered=True)
    theirs = OrderedModel(codes, data[["x"]], distr="logit").fit(method="newton", disp=False)
    cuts = theirs.model.transform_threshold_params(theirs.params.to_numpy())[1:-1]

    res = fit(gallery.ordinal, data, cov_type="model")
    assert_allclose(res.params, [-cuts[0], theirs.params["x"]], atol=1e-5)
    assert_allclose(res.bse, theirs.bse.iloc[[1, 0]], rtol=1e-3)
    assert_allclose(res.aux_params[["cuts[1]", "cuts[2]"]], cuts[1:] - cuts[0], atol=1e-5)
    assert "cuts[0] duplicates the formula's level, so it is held at 0." in str(res.summary())
    chances = np.asarray(theirs.predict()).mean(0)
    assert_allclose(estimate(res, fn.survival(origin + 1)), chances[2:].sum(), atol=1e-5)
    assert_allclose(estimate(res, fn.mean()), origin + chances @ np.arange(4), atol=1e-5)
    assert_allclose(fit(gallery.ordinal, data, "y ~ 0 + x").aux_params, cuts, atol=1e-5)


@needs_censoring
def test_tobit():
    data, rng = clusters(1000)
    data["y"] = np.maximum(0.2 + 0.5 * data.x + 0.7 * data.b + rng.normal(size=len(data)), 0)
    res = fit(gallery.tobit, data)
    assert_near_truth(res, {"Intercept": 0.2, "x": 0.5, "sd": 0.7, "sigma": 1})
    draws = np.maximum(rng.normal(0.7, np.hypot(0.7, 1), 10**6), 0)
    summary = res.summary_functional(fn.mean(), at={"x": 1})
    assert abs(summary.estimate.iloc[0] - draws.mean()) < 3 * summary.se.iloc[0] < 0.1


def test_hurdle():
    data, rng = clusters()
    size = np.exp(0.5 * (data.x + data.b + rng.normal(size=len(data))))
    data["y"] = size * (rng.random(len(data)) > 0.3)
    res, zeros = fit(gallery.hurdle, data), np.mean(data.y == 0)
    logs = srm.glmm("np.log(y) ~ x", data[data.y > 0], groups="id").fit(small_sample=False)
    assert_allclose(res.params, logs.params, atol=1e-5)
    assert_allclose(res.aux_params[["sigma", "sd"]] ** 2, logs.aux_params, rtol=1e-4)
    assert_allclose(res.aux_params["gate"], zeros, rtol=1e-5)
    given = stats.lognorm(np.sqrt(logs.aux_params.sum()), scale=np.exp(logs.params.sum()))
    for functional, expected in (
        (fn.mean(), (1 - zeros) * given.mean()),
        (fn.survival(2), (1 - zeros) * given.sf(2)),
        (fn.quantile(0.8), given.isf(0.2 / (1 - zeros))),
    ):
        assert_allclose(estimate(res, functional, at={"x": 1}), expected, rtol=1e-4)


def test_beta():
    data, rng = clusters()
    mean = special.expit(0.5 * data.x)
    data["y"] = rng.beta(8 * mean, 8 * (1 - mean))
    res = fit(gallery.beta, data, cov_type="model")
    theirs = BetaModel.from_formula("y ~ x", data).fit(method="newton", disp=False)
    assert_allclose([*res.params, *np.log(res.aux_params)], theirs.params, atol=1e-5)
    assert_allclose(res.bse, theirs.bse.iloc[:2], rtol=1e-3)
    law = theirs.get_distribution()
    assert_allclose(estimate(res, fn.survival(0.7)), law.sf(0.7).mean(), rtol=1e-5)
    squares = law.var() + law.mean() ** 2
    assert_allclose(estimate(res, fn.expectation(np.square)), squares.mean(), rtol=1e-4)


def test_latent_classes():
    data, rng = clusters(1000)
    upper = rng.random(1000) < 0.3
    data["y"] = 0.5 * data.x + 2 * upper[data.id] + 0.7 * rng.normal(size=len(data))
    res = fit(gallery.classes, data)
    assert_near_truth(res, {"Intercept": 0, "x": 0.5, "share": 0.3, "gap": 2, "sigma": 0.7})
    draws = 0.5 + 2 * (rng.random(10**6) < 0.3) + 0.7 * rng.normal(size=10**6)
    summary = res.summary_functional(fn.survival(2), at={"x": 1})
    assert abs(summary.estimate.iloc[0] - np.mean(draws > 2)) < 3 * summary.se.iloc[0] < 0.05

    share, gap, sigma = res.aux_params
    resid = (data.y - res.predict(which="linear")).to_numpy().reshape(-1, 4)
    ratio = (stats.norm.logpdf(resid, gap, sigma) - stats.norm.logpdf(resid, 0, sigma)).sum(1)
    chance = special.expit(special.logit(share) + ratio)
    assert_allclose(res.random_effects["pr(upper = 1)"], chance, atol=1e-8)
    assert "Summed out in each cluster: upper." in str(res.summary())


def test_correlated_slopes():
    data, rng = clusters()
    slope = 0.3 * data.b + 0.4 * rng.normal(size=150)[data.id]
    data["y"] = 0.5 * data.x + data.b + slope * data.t + 0.5 * rng.normal(size=len(data))
    x, y = (v.to_numpy().reshape(-1, 4) for v in (data.x, data.y))
    terms = np.column_stack([np.ones(4), np.arange(4)])

    def log_posterior(p):
        rho, sd, sigma = np.tanh(p[2]), np.exp(p[3:5]), np.exp(p[5])
        effects = np.outer(sd, sd) * [[1, rho], [rho, 1]]
        cov = terms @ effects @ terms.T + sigma**2 * np.eye(4)
        loglike = stats.multivariate_normal.logpdf(y - p[0] - p[1] * x, cov=cov).sum()
        return loglike + np.log(1 - rho**2)

    best, res = mode(log_posterior, [0, 0.5, 0.5, 0, -0.7, -0.7]), fit(gallery.slopes, data)
    assert_allclose(res.params, best[:2], atol=1e-4)
    found = res.aux_params[["root[1,0]", "sd[0]", "sd[1]", "sigma"]]
    assert_allclose(found, [np.tanh(best[2]), *np.exp(best[3:])], atol=1e-4)
    glmm = srm.glmm("y ~ x", data, groups="id", re_formula="1 + t").fit()
    assert (np.abs(res.params - glmm.params) < 0.1 * glmm.bse).all()
    ours, theirs = (r.summary_functional(fn.survival(1)) for r in (res, glmm))
    assert_allclose(ours.estimate, theirs.estimate, atol=0.1 * theirs.se.iloc[0])
    assert_allclose(ours.se, theirs.se, rtol=0.03)

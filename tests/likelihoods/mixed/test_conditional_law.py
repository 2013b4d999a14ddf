"""A response's distribution given others in its cluster, against literal integrals."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from ...simulated import build, clustered

GRID = np.linspace(-7, 7, 141)
LAWS = {
    "glmm logit": lambda eta, _: stats.bernoulli(special.expit(eta)),
    "glmm poisson": lambda eta, _: stats.poisson(np.exp(eta)),
    "glmm poisson slope": lambda eta, _: stats.poisson(np.exp(eta)),
    "glmm gamma": lambda eta, p: stats.gamma(1 / p["scale"], scale=p["scale"] * np.exp(eta)),
}


def setting(name):
    rng = np.random.default_rng(1)
    model = build(name, clustered(rng, 8, (2, 4)), "x")
    likelihood, rows = model._likelihood, model._design.observed
    eta = 0.3 * rng.normal(size=len(rows))
    aux = likelihood.start_aux(rows, eta)
    given = (rng.random(len(rows)) < 0.5) & (rows.clusters.codes > 0)
    return likelihood, replace(rows, y=np.where(given, rows.y, np.nan)), eta, aux, given


@pytest.mark.parametrize("name", LAWS)
def test_equals_the_integral(name):
    likelihood, rows, eta, aux, given = setting(name)
    report = likelihood.report(aux)
    if "slope" in name:
        cov = report["cov(Intercept, x)"]
        root = np.linalg.cholesky([[report["var(Intercept)"], cov], [cov, report["var(x)"]]])
        standard = np.reshape(np.meshgrid(GRID, GRID), (2, -1))
    else:
        root, standard = np.sqrt([[report["var(Intercept)"]]]), GRID[None]
    law = LAWS[name](eta + (root @ standard).T @ rows.re_exog, report)
    density = (law.pdf if "gamma" in name else law.pmf)(np.where(given, rows.y, 1))
    chance = np.exp(rows.clusters.sum(np.log(np.where(given, density + 1e-300, 1))))
    chance = rows.clusters.expand(chance * stats.norm.pdf(standard).prod(0)[:, None])
    chance /= chance.sum(0)
    c = np.linspace(0.5, 0.9, len(rows))
    mean = (chance * law.mean()).sum(0)
    variance = (chance * (law.var() + (law.mean() - mean) ** 2)).sum(0)

    error = 1e-3 if "slope" in name else 2e-4  # two dimensions have fewer nodes in each
    found = likelihood.conditional_law(rows, eta, aux, given)
    assert_allclose(found.mean()[~given], mean[~given], rtol=error)
    assert_allclose(found.var()[~given], variance[~given], rtol=10 * error)
    assert_allclose(found.sf(c)[~given], (chance * law.sf(c)).sum(0)[~given], atol=error)


@pytest.mark.parametrize("name", LAWS)
def test_is_smooth_and_marginal_where_nothing_is_given(name):
    likelihood, rows, eta, aux, given = setting(name)
    first = rows.clusters.codes == 0

    def tail(move, given=given):
        return likelihood.conditional_law(rows, eta + move, aux + move, given).sf(0.5)

    marginal = likelihood.marginal(rows, eta, aux).sf(0.5)
    assert_allclose(tail(0)[first], marginal[first], atol=1e-6)
    assert_allclose(tail(0, given & False), marginal)
    slopes = [(tail(step) - tail(-step)) / (2 * step) for step in (1e-3, 1e-6)]
    assert_allclose(*slopes, atol=1e-5)

"""The distribution behind summaries, imputations and draws is the one that was fitted."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import semirep_sm as srm
from semirep_sm import functionals as fn
from semirep_sm.ppl import NumPyroLikelihood, _compiled, _special
from semirep_sm.ppl._batches import double_precision
from semirep_sm.ppl._factorisations import most_clusters

from .models import (
    build,
    clusters,
    estimate,
    fit,
    gallery,
    needs_censoring,
    positive,
    random_intercept,
)


def flagged(eta, y, data):
    law = dist.Normal(eta, positive("sigma"))
    numpyro.sample("y", dist.LeftCensoredDistribution(law, data["flag"]), obs=y)


def by_factor(eta, y, data):
    sigma, limit = positive("sigma"), data["limit"]
    numpyro.sample("y", dist.Normal(eta, sigma).mask(y > limit), obs=y)
    below = jax.scipy.stats.norm.logcdf(limit, eta, sigma)
    numpyro.factor("censored", jnp.where(y > limit, 0, below))


def normal(eta, y, data):
    numpyro.sample("y", dist.Normal(eta + random_intercept(), positive("sigma")), obs=y)


FLAGGED, NORMAL = NumPyroLikelihood(flagged), NumPyroLikelihood(normal)


def censored(limits):
    data, rng = clusters()
    data["limit"] = rng.choice(limits, len(data))
    data["y"] = np.maximum(0.5 * data.x + rng.normal(size=len(data)), data.limit)
    return data.assign(flag=1 * (data.y == data.limit))


@pytest.mark.parametrize(
    ("likelihood", "limits"),
    [pytest.param(FLAGGED, [0.0], marks=needs_censoring), (by_factor, [-0.5, 0.25])],
)
def test_a_censored_response_has_every_summary(likelihood, limits):
    data = censored(limits)
    res = fit(likelihood, data)
    eta, sigma = res.predict(which="linear"), res.aux_params["sigma"]
    gap = (eta - data.limit) / sigma
    above, height = stats.norm.cdf(gap), stats.norm.pdf(gap)
    excess = sigma * (gap * above + height)
    mean = np.mean(data.limit + excess)
    square = sigma**2 * ((gap**2 + 1) * above + gap * height) + data.limit * (
        2 * excess + data.limit
    )
    assert_allclose(estimate(res, fn.mean()), mean, rtol=1e-5)
    assert_allclose(estimate(res, fn.variance()), square.mean() - mean**2, rtol=1e-5)
    assert_allclose(estimate(res, fn.expectation(np.square)), square.mean(), rtol=1e-4)
    at_zero = stats.norm.cdf(0, eta, sigma) * (data.limit <= 0)
    assert_allclose(estimate(res, fn.cdf(0)), at_zero.mean(), rtol=1e-4)
    upper = estimate(res, fn.quantile(0.9))
    assert_allclose(stats.norm.cdf(upper, eta, sigma).mean(), 0.9, rtol=1e-5)

    draws = np.array([res.simulate(seed=seed) for seed in range(20)]) - data.limit.to_numpy()
    assert draws.min() == 0
    assert_allclose([np.mean(draws > 0), draws.mean()], [above.mean(), excess.mean()], atol=0.02)


@needs_censoring
def test_the_parametric_bootstrap_draws_new_flags():
    res = fit(FLAGGED, censored([0.0]))
    drawn = res.summary_functional(fn.mean(), inference="parametric-bootstrap", n_boot=60, seed=0)
    assert_allclose(drawn.se, res.summary_functional(fn.mean()).se, rtol=0.3)
    assert "The column 'flag' is read as y <= 0." in str(res.summary())


@needs_censoring
def test_flags_that_do_not_follow_from_the_response():
    data = censored([0.0])
    data["y"] = fit(FLAGGED, data).simulate(seed=0)
    with pytest.warns(srm.SemirepWarning, match="at the limit 0 but not flagged"):
        res = fit(FLAGGED, data)
    for call in res.simulate, lambda: res.summary_functional(fn.mean()):
        with pytest.raises(srm.SemirepError, match="flags that the model does not explain"):
            call()
    linear = res.predict(which="linear").mean()
    assert_allclose(estimate(res, lambda p: p.eta), linear)


def test_a_factor_that_truncates_is_honoured():
    def positive_count(eta, y, data):
        numpyro.sample("y", dist.Poisson(jnp.exp(eta)), obs=y)
        numpyro.factor("not zero", -jnp.log1p(-jnp.exp(-jnp.exp(eta))))

    data, rng = clusters()
    data = data.assign(y=rng.poisson(np.exp(0.5 * data.x))).query("y > 0")
    res = fit(positive_count, data)
    rate = np.exp(res.predict(which="linear"))
    assert_allclose(res.fittedvalues, rate / -np.expm1(-rate), rtol=1e-6)
    assert res.simulate(seed=0).min() == 1


def test_a_density_that_does_not_total_one_is_refused():
    def halved(eta, y, data):
        numpyro.sample("y", dist.Normal(eta), obs=y)
        numpyro.factor("penalty", -jnp.abs(y) / 2)

    data, rng = clusters()
    res = fit(halved, data.assign(y=rng.normal(data.x)))
    for functional in fn.mean(), fn.survival(1):
        with pytest.raises(srm.SemirepError, match=r"'y', 'penalty' give it does not total 1"):
            res.summary_functional(functional)


def test_a_mixture_over_whole_clusters_is_a_latent_class():
    def mixture(eta, y, data):
        share = numpyro.param("share", 0.5, constraint=dist.constraints.unit_interval)
        each = dist.Normal(eta + jnp.array([0, positive("gap")])[:, None], positive("sigma"))
        weights = dist.Categorical(jnp.array([1 - share, share]))
        numpyro.sample("y", dist.MixtureSameFamily(weights, each.to_event(1)), obs=y)

    data, rng = clusters()
    data["y"] = data.x + 2 * (data.b > 0.5) + 0.7 * rng.normal(size=len(data))
    res, theirs = fit(mixture, data), fit(gallery.classes, data)
    assert_allclose([res.llf, *res.aux_params], [theirs.llf, *theirs.aux_params], rtol=1e-6)
    (share, gap, sigma), eta = res.aux_params, res.predict(which="linear")
    tail = (1 - share) * stats.norm.sf(1, eta, sigma) + share * stats.norm.sf(1, eta + gap, sigma)
    assert_allclose(estimate(res, fn.survival(1)), tail.mean(), rtol=1e-6)
    assert_allclose(estimate(res, fn.mean()), eta.mean() + share * gap, rtol=1e-6)


def test_a_fit_whose_distribution_misses_the_responses_warns():
    data, rng = clusters()
    data["y"] = data.x + data.b + rng.normal(size=len(data))
    assert fit(NORMAL, data).converged
    with pytest.warns(srm.SemirepWarning, match="does not agree with the observed responses"):
        fit(NORMAL, data.assign(y=np.exp(data.y)))


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        (lambda: dist.StudentT(3.0, 1.0, 2.0), stats.t(3, 1, 2).cdf),
        (lambda: dist.Beta(2.0, 3.0), stats.beta(2, 3).cdf),
        (lambda: dist.Gamma(2.0, 4.0), stats.gamma(2, scale=0.25).cdf),
        (lambda: dist.NegativeBinomial2(3.0, 2.0), stats.nbinom(2, 0.4).cdf),
        (lambda: dist.NegativeBinomialProbs(2.0, 0.25), stats.nbinom(2, 0.75).cdf),
        (lambda: dist.NegativeBinomialLogits(2.0, np.log(3)), stats.nbinom(2, 0.25).cdf),
        (
            lambda: dist.ZeroInflatedPoisson(0.25, 2.0),
            lambda c: 0.25 * (c >= 0) + 0.75 * stats.poisson.cdf(c, 2),
        ),
    ],
)
def test_distribution_functions_from_scipy(law, exact):
    c = np.array([-np.inf, -1, 0, 0.4, 1, 2.5, 7, np.inf])
    with double_precision():
        found = jax.tree_util.tree_map(np.asarray, _special.arguments(law()))
    assert_allclose(_special.cdf(found, c), exact(c), atol=1e-12)


def test_a_subclass_keeps_its_own_density():
    class Wider(dist.Normal):
        def log_prob(self, value):
            return dist.Normal(self.loc, 2 * self.scale).log_prob(value)

    data, rng = clusters()
    data["y"] = rng.normal(data.x, 2)
    res = fit(lambda eta, y, data: numpyro.sample("y", Wider(eta, 1.0), obs=y), data)
    tail = stats.norm.sf(1, res.predict(which="linear"), 2).mean()
    assert_allclose(estimate(res, fn.survival(1)), tail, rtol=1e-4)


def with_drop_out(data, rng):
    visits = data.y.to_numpy().reshape(-1, 4)
    stays = rng.random((len(visits), 3)) > special.expit(1.5 * visits[:, :-1] - 2)
    return data.assign(y=data.y.where(np.insert(stays.cumprod(1), 0, 1, axis=1).ravel() > 0))


def jointly_normal(eta, y, data):
    cov = positive("between") + positive("within") * jnp.eye(len(y))
    numpyro.sample("y", dist.MultivariateNormal(eta, cov), obs=y)


# Who leaves depends on the first response, so weights from the last one are wrong.
@pytest.mark.filterwarnings("ignore:The model's estimate is too far")
@pytest.mark.parametrize("likelihood", [NORMAL, jointly_normal])
def test_imputation_conditions_on_the_cluster_as_gls_does(likelihood):
    data, rng = clusters()
    data["y"] = 0.5 * data.x + data.b + rng.normal(size=len(data))
    data["y"] = data.y.mask((data.t >= 2) & (data.y.groupby(data.id).transform("first") > 0.5))
    ours = build(likelihood, data, time="t").fit(small_sample=False)
    theirs = srm.gls("y ~ x", data, groups="id", time="t").fit(small_sample=False)
    for functional in fn.survival(1), fn.mean():
        a, b = (res.summary_imputed(functional, by="t") for res in (ours, theirs))
        assert_allclose(a.estimate, b.estimate, atol=1e-5)
        # gls sets the information between the mean and the correlation to zero.
        assert_allclose(a.se, b.se, rtol=0.05)
    unconditional = data.y.fillna(ours.predict(data))[data.t == 3].mean()
    assert a.estimate.iloc[3] > unconditional + 0.1


def test_imputation_conditions_on_the_cluster_as_glmm_does():
    def logistic(eta, y, data):
        numpyro.sample("y", dist.Bernoulli(logits=eta + random_intercept()), obs=y)

    data, rng = clusters()
    data["y"] = 1.0 * (rng.logistic(size=len(data)) < 0.5 * data.x + 1.5 * data.b)
    data = with_drop_out(data, rng)
    ours = build(NumPyroLikelihood(logistic, 25), data, time="t").fit()
    theirs = srm.glmm("y ~ x", data, groups="id", time="t", family="binomial", n_quad=25).fit()
    for summary in (
        lambda res: res.summary_imputed(fn.mean(), by="t", delta=[0, 1]),
        lambda res: res.summary_doubly_robust(fn.mean(), dropout="lag(y)"),
    ):
        a, b = summary(ours), summary(theirs)
        assert_allclose([a.estimate, a.se], [b.estimate, b.se], rtol=1e-3)


@pytest.mark.parametrize(("size", "most"), [(4, 320), (30, 5)])
def test_batches_of_factorisations_stay_too_small_to_hang_jaxlib(size, most):
    def log_density(x):
        return dist.MultivariateNormal(x[1:], 1 + x[0] * jnp.eye(size)).log_prob(jnp.zeros(size))

    def limit(function):
        return most_clusters(
            jax.make_jaxpr(lambda x: _compiled._derivatives(function, x))(jnp.ones(size + 1))
        )

    assert limit(log_density) <= most
    assert limit(jnp.linalg.norm) > 10_000

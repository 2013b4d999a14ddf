"""Parameters that duplicate others, names, columns, large clusters and threads."""

from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import semirep_sm as srm
from semirep_sm import functionals as fn
from semirep_sm.ppl import NumPyroLikelihood

from .models import build, clusters, fit, gallery, positive, random_intercept


@pytest.fixture(scope="module")
def data():
    data, rng = clusters()
    data["g"] = data.id % 2
    return data.assign(y=data.x + (3 + 2 * data.g) * rng.normal(size=len(data)))


def test_a_parameter_that_duplicates_a_column_is_refused(data):
    def extra_slope(eta, y, data):
        mean = eta + numpyro.param("slope", 0.0) * data["z"]
        numpyro.sample("y", dist.Normal(mean, positive("sigma")), obs=y)

    likelihood = NumPyroLikelihood(extra_slope)
    for formula in "y ~ x + z", "y ~ x + s(z)":
        with pytest.raises(srm.SemirepError, match=r"'slope' .* duplicates .* term in 'z'"):
            fit(likelihood, data, formula)
    expected = smf.ols("y ~ x + z", data).fit().params["z"]
    assert_allclose(fit(likelihood, data).aux_params["slope"], expected, rtol=1e-5)


def test_parameters_that_duplicate_each_other_are_named(data):
    def twice(eta, y, data):
        effect = positive("loading") * random_intercept()
        numpyro.sample("y", dist.Normal(eta + effect, positive("sigma")), obs=y)

    with pytest.warns(srm.SemirepWarning, match="parameters 'loading', 'sd' .* each other"):
        build(twice, data)


def test_priors_on_free_cutpoints_give_one_mode_with_or_without_a_level():
    def ordinal(eta, y, data):
        prior = dist.TransformedDistribution(
            dist.Normal(0, 0.5).expand([3]), dist.transforms.OrderedTransform()
        )
        numpyro.sample("y", dist.OrderedLogistic(eta, numpyro.sample("cuts", prior)), obs=y)

    data, rng = clusters()
    data["y"] = np.digitize(0.5 * data.x + rng.logistic(size=len(data)), [0, 1.5, 3])
    likelihood = NumPyroLikelihood(ordinal, shared=["cuts"])
    held, free = fit(likelihood, data), fit(likelihood, data, "y ~ 0 + x")
    cuts = free.aux_params.to_numpy()
    # With a level, the prior of the first cutpoint binds nothing; without, it is near its mode.
    assert_allclose(
        [*held.params, *held.aux_params], [-cuts[0], *free.params, *cuts[1:] - cuts[0]], atol=0.01
    )
    assert (held.aux_bse > 0.05).all()


@pytest.mark.parametrize(
    ("values", "message"),
    [([0, 10, 20, 30], "observes 10.0, 20.0, 30.0"), ([0, 1, 2], "No response is in category 3")],
)
def test_codes_that_do_not_suit_the_cutpoints_are_refused(data, values, message):
    with pytest.raises(srm.SemirepError, match=message):
        fit(gallery.ordinal, data.assign(y=np.resize(values, len(data))))


def test_a_scale_is_no_variance_and_integers_can_index(data):
    def by_group(eta, y, data):
        scale = numpyro.param("scale", 1.0, constraint=dist.constraints.positive)
        ratio = jnp.array([1, positive("ratio")])[data["g"]]
        numpyro.sample("y", dist.Normal(eta, scale * ratio), obs=y)

    res = fit(by_group, data, "y ~ x + g")
    sd = np.sqrt((res.resid**2).groupby(data.g).mean())
    assert_allclose(res.aux_params, [sd[0], sd[1] / sd[0]], rtol=1e-5)
    assert_allclose(res.resid_pearson, res.resid / sd[data.g].to_numpy(), rtol=1e-5)


def logistic(eta, y, data):
    logits = eta + random_intercept()
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", dist.Bernoulli(logits=logits), obs=y)


def events(count, size):
    data, rng = clusters(count, size)
    return data.assign(y=1 * (rng.logistic(size=len(data)) < 0.5 * data.x + data.b))


def test_clusters_of_thousands_are_those_of_glmm():
    data = events(25, 2000)
    ours = fit(logistic, data)
    theirs = srm.glmm("y ~ x", data, groups="id", family="binomial").fit()
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-3)
    a, b = (res.summary_functional(fn.mean()) for res in (ours, theirs))
    assert_allclose([a.estimate, a.se], [b.estimate, b.se], rtol=1e-3)


def test_large_clusters_of_dependent_rows_are_refused():
    def contextual(eta, y, data):
        numpyro.sample("y", dist.Bernoulli(logits=eta + eta.mean()), obs=y)

    with pytest.raises(srm.SemirepError, match=r"depend on each other.* is 101"):
        build(contextual, events(4, 101))


def test_fits_in_threads():
    data = events(60, 4)
    with ThreadPoolExecutor(2) as pool:
        fits = list(pool.map(lambda _: fit(NumPyroLikelihood(logistic, 15), data), range(2)))
    theirs = srm.glmm("y ~ x", data, groups="id", family="binomial", n_quad=15).fit()
    for res in fits:
        assert_allclose(res.params, theirs.params, rtol=1e-5)
    assert not numpyro.primitives._PYRO_STACK

"""``shared=``, and the warnings for sites that look like priors."""

import pickle

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import semirep_sm as srm
from semirep_sm import functionals as fn
from semirep_sm.ppl import NumPyroLikelihood

from .models import build, clusters, fit, positive

PRIOR_SCALE = 0.25


def with_site(eta, y, data):
    sigma = numpyro.sample("sigma", dist.HalfNormal(PRIOR_SCALE))
    numpyro.sample("y", dist.Normal(eta, sigma), obs=y)


def with_factor(eta, y, data):
    sigma = positive("sigma")
    numpyro.factor("prior", dist.HalfNormal(PRIOR_SCALE).log_prob(sigma))
    numpyro.sample("y", dist.Normal(eta, sigma), obs=y)


SHARED = NumPyroLikelihood(with_site, shared=["sigma"])


def posterior_mode(squares, n):
    """Of sigma: the root of its score, with the prior counted once."""
    return np.sqrt(PRIOR_SCALE**2 * (np.sqrt(n**2 + 4 * squares / PRIOR_SCALE**2) - n) / 2)


@pytest.fixture(scope="module")
def data():
    data, rng = clusters()
    return data.assign(y=data.x + 2 * rng.normal(size=len(data)))


def test_a_prior_is_counted_once_however_it_is_written(data):
    with pytest.warns(srm.SemirepWarning, match=r"'prior' involves no data.*shared=\['prior'\]"):
        guessed = fit(with_factor, data)
    named = fit(NumPyroLikelihood(with_factor, shared=["prior"]), data)
    for res in fit(SHARED, data), guessed, named:
        expected = posterior_mode(np.sum(res.resid**2), len(data))
        assert_allclose(res.aux_params["sigma"], expected, rtol=1e-6)
        assert expected < 0.97 * res.resid.std()


def test_a_latent_site_that_looks_like_a_prior_is_named(data):
    with pytest.warns(srm.SemirepWarning, match=r"looks like a prior.*shared=\['sigma'\]"):
        build(with_site, data)


def test_shared_sites_survive_saving(data, tmp_path):
    res = fit(SHARED, data, "y ~ x + s(z)")
    expected = posterior_mode(np.sum(res.resid**2), len(data))
    assert_allclose(res.aux_params["sigma"], expected, rtol=1e-3)
    res.save(tmp_path / "fit")
    tail = res.summary_functional(fn.survival(1))
    for copy in pickle.loads(pickle.dumps(res)), srm.load(tmp_path / "fit", likelihood=SHARED):
        assert_allclose([copy.aux_params, copy.aux_bse], [res.aux_params, res.aux_bse], rtol=1e-6)
        again = copy.summary_functional(fn.survival(1))
        assert_allclose([again.estimate, again.se], [tail.estimate, tail.se], rtol=1e-6)
    with (
        pytest.warns(srm.SemirepWarning, match="looks like a prior"),
        pytest.raises(srm.SemirepError, match="the same shared="),
    ):
        srm.load(tmp_path / "fit", likelihood=NumPyroLikelihood(with_site))


def test_every_bootstrap_replicate_has_the_prior(data):
    """The same resamples of a least-squares fit give each replicate's mode in closed form."""
    options = {"inference": "bootstrap", "n_boot": 20, "seed": 0}
    ours = fit(SHARED, data).summary_functional(
        lambda p: p.aux_params["sigma"] + 0 * p.eta, **options
    )
    plain = srm.gls("y ~ x", data, groups="id", cov_struct="independence").fit(small_sample=False)
    theirs = plain.summary_functional(
        lambda p: posterior_mode(p.aux_params["scale"] * len(data), len(data)) + 0 * p.eta,
        **options,
    )
    assert_allclose([ours.estimate, ours.se], [theirs.estimate, theirs.se], rtol=1e-3)


def reads_eta(eta, y, data):
    numpyro.sample("y", dist.Normal(numpyro.sample("a", dist.Normal(eta[0]))), obs=y)


def has_a_class(eta, y, data):
    numpyro.sample("y", dist.Normal(eta + numpyro.sample("k", dist.Bernoulli(0.5))), obs=y)


@pytest.mark.parametrize(
    ("model_fn", "shared", "message"),
    [
        (with_site, ["sigam"], "Did you mean 'sigma'"),
        (with_site, [1], "list of site names"),
        (reads_eta, ["a"], "'a', whose density depends on eta"),
        (has_a_class, ["k"], "discrete site cannot be estimated"),
    ],
)
def test_mistakes_are_explained(data, model_fn, shared, message):
    with pytest.raises(srm.SemirepError, match=message):
        build(NumPyroLikelihood(model_fn, shared=shared), data)

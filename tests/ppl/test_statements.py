"""Every statement and handler of NumPyro has NumPyro's meaning, or is refused by name."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer.reparam import LocScaleReparam
from scipy import special, stats

import semirep_sm as srm
from semirep_sm import functionals as fn
from semirep_sm.ppl import NumPyroLikelihood

from .models import build, clusters, fit, positive

POSITIVE = dist.constraints.positive


@pytest.fixture(scope="module")
def data():
    frame, rng = clusters(40, 3)
    frame["w"] = rng.uniform(0.5, 3, len(frame))
    return frame.assign(y=frame.x + frame.b + rng.normal(size=len(frame)))


def observe(mean, y):
    numpyro.sample("y", dist.Normal(mean, 1.0), obs=y)


def shifted_by(statement):
    return lambda eta, y, data: observe(eta + statement(y, data), y)


def latent(*_):
    return numpyro.sample("b", dist.Normal(0, positive("sd")))


def prior(*_):
    return numpyro.sample("a", dist.Normal())


def subsampled(eta, y, data):
    with numpyro.plate("rows", len(y), subsample_size=min(2, len(y))):
        observe(numpyro.subsample(eta, 0), numpyro.subsample(y, 0))


def in_scan(statement):
    return shifted_by(lambda *_: scan(lambda c, _: (c + statement(), None), 0.0, None, 2)[0])


def noise(*_):
    return jax.random.normal(numpyro.prng_key())


def one_of_five():
    with numpyro.plate("five", 5, subsample_size=1) as i:
        return 1.0 * i[0]


def under(handler, statement):
    return shifted_by(lambda y, data: handler(statement, y, data)())


def joint(handler):
    def model(eta, y, data):
        with handler(data["w"]):
            numpyro.sample("y", dist.Normal(eta, 1.0).to_event(1), obs=y)

    return model


def param(*arguments, **options):
    return shifted_by(lambda *_: numpyro.param("a", *arguments, **options))


REFUSED = {
    "'rows' has subsample_size=2": subsampled,
    "'five' has subsample_size=1": in_scan(one_of_five),
    r"numpyro.prng_key\(\)": shifted_by(noise),
    "draws random numbers": in_scan(noise),
    r"mutable\('m'\)": shifted_by(lambda *_: numpyro.primitives.mutable("m", 1.0)),
    "'sd' is inside a scan": in_scan(lambda: positive("sd")),
    "'s/a' is renamed outside": handlers.scope(in_scan(prior), "s"),
    "'a' is under handlers.scale": handlers.scale(in_scan(prior), 2.0),
    "'y' cannot take obs_mask": lambda eta, y, data: numpyro.sample(
        "y", dist.Normal(eta), obs=y, obs_mask=data["w"] > 1
    ),
    "'b' is under handlers.scale": under(lambda f, y, d: handlers.scale(f, d["w"][0]), latent),
    "'b' is under a mask": under(lambda f, y, d: handlers.mask(f, d["w"][0] > 1), latent),
    "gives the site 'b' a value": under(lambda f, *_: handlers.substitute(f, {"b": 0.0}), latent),
    "'b' is a Delta": shifted_by(lambda *_: numpyro.sample("b", dist.Delta(1.0))),
    "a handlers.scale with several": joint(lambda w: handlers.scale(scale=w)),
    "a mask with several": joint(lambda w: handlers.mask(mask=w > 1)),
    "constraints=.*Did you mean 'constraint'": param(1.0, constraints=POSITIVE),
    "'a' cannot be estimated under": param(1, constraint=dist.constraints.positive_integer),
    "'a' starts as a dict": shifted_by(lambda *_: numpyro.param("a", {"k": 1.0})["k"]),
    "'sd' is given to a parameter .* and to a parameter": shifted_by(
        lambda *_: positive("sd") + numpyro.param("sd", 1.0)
    ),
    "'b' is given to a sample site": shifted_by(lambda *_: latent() + numpyro.param("b", 1.0)),
    "constraint of the parameter 'a' depends on y": shifted_by(
        lambda y, _: numpyro.param("a", -9.0, constraint=dist.constraints.less_than(y.min()))
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_a_fit_cannot_honour_is_refused(data, message):
    with pytest.raises(srm.SemirepError, match=message):
        build(REFUSED[message], data)


@pytest.mark.parametrize(
    ("handler", "message"),
    [
        (lambda f, y, data: handlers.scale(f, data["w"][0]), "depends on the column 'w'"),
        (lambda f, y, data: handlers.scale(f, 1 / len(y)), "changes with the cluster's size"),
        (lambda f, *_: handlers.reparam(f, {"a": LocScaleReparam(0)}), "'a_decentered'"),
    ],
)
def test_a_prior_is_the_same_in_every_cluster(data, handler, message):
    with pytest.raises(srm.SemirepError, match=message):
        build(NumPyroLikelihood(under(handler, prior), shared=["a"]), data)


@pytest.mark.parametrize("name", ["positive", "start", "loglike", "distribution", "simulate"])
def test_a_subclass_cannot_set_what_the_model_gives(data, name):
    subclass = type("Mine", (NumPyroLikelihood,), {name: lambda *_: None})
    with pytest.raises(srm.SemirepError, match=f"Mine sets {name}"):
        build(subclass(shifted_by(latent)), data)


def test_statements_that_leave_the_density_alone_and_a_scale_that_weights_it(data):
    def model(eta, y, data):
        start = lambda key: 1 + jax.random.uniform(key)  # noqa: E731
        with numpyro.plate("rows", len(y), subsample_size=len(y)), handlers.scale(scale=data["w"]):
            sigma = numpyro.param("sigma", start, constraint=POSITIVE, event_dim=0)
            mean = numpyro.deterministic("mean", numpyro.subsample(eta, 0))
            numpyro.sample("y", dist.Normal(mean, sigma), obs=y, infer={"is_auxiliary": False})

    with pytest.warns(srm.SemirepWarning, match="n_quad is not used"):
        res = fit(NumPyroLikelihood(model, n_quad=9), data)
    assert_allclose(res.params, smf.wls("y ~ x", data, weights=data.w).fit().params, rtol=1e-6)
    assert "Deterministic, and not reported: mean." in str(res.summary())


def test_sites_in_a_scan_are_read(data):
    def model(eta, y, data):
        def step(_, row):
            return None, observe(*row)

        scan(step, None, (eta, y))

    assert_allclose(fit(model, data).params, smf.ols("y ~ x", data).fit().params, rtol=1e-6)
    res = fit(in_scan(prior), data)
    resid = (data.y - res.params["Intercept"] - res.params["x"] * data.x).to_numpy().reshape(-1, 3)
    assert_allclose(res.llf, stats.multivariate_normal(cov=2 + np.eye(3)).logpdf(resid).sum())


def test_a_parameter_may_be_stated_in_a_cond(data):
    def model(eta, y, data):
        sigma = cond(data["w"][0] > 1, lambda _: positive("s"), lambda _: positive("s"), None)
        numpyro.sample("y", dist.Normal(eta, sigma), obs=y)

    expected = smf.ols("y ~ x", data).fit().resid.std(ddof=0)
    assert_allclose(fit(model, data).aux_params["s"], expected, rtol=1e-6)


def test_masked_responses_draw_a_warning(data):
    def model(eta, y, data):
        with handlers.mask(mask=data["w"] > 1):
            observe(eta, y)

    with pytest.warns(srm.SemirepWarning, match=f"A mask takes {(data.w <= 1).sum()} rows"):
        res = fit(model, data)
    assert_allclose(res.params, smf.ols("y ~ x", data[data.w > 1]).fit().params, rtol=1e-6)


def test_obs_mask_integrates_out_a_missing_covariate(data):
    def model(eta, y, data):
        b = numpyro.sample("b", dist.Normal(), obs=data["b"][0], obs_mask=data["id"][0] < 20)
        observe(eta + b, y)

    res = fit(model, data)
    resid = (data.y - res.params["Intercept"] - res.params["x"] * data.x).to_numpy().reshape(-1, 3)
    b = data.b.to_numpy()[:60:3]
    seen = stats.norm.logpdf(resid[:20], b[:, None]).sum() + stats.norm.logpdf(b).sum()
    unseen = stats.multivariate_normal(cov=1 + np.eye(3)).logpdf(resid[20:]).sum()
    assert_allclose(res.llf, seen + unseen, rtol=1e-8)


def test_a_scale_weights_the_evidence_in_imputation(data):
    def model(eta, y, data):
        b = numpyro.sample("b", dist.Normal())
        with handlers.scale(scale=data["w"]):
            observe(eta + b, y)

    gappy = data.assign(y=data.y.mask(data.t == 2))
    res, w = fit(model, gappy), data.w * (data.t < 2)
    eta = res.params["Intercept"] + res.params["x"] * data.x
    b = (w * (data.y - eta)).groupby(data.id).sum() / (1 + w.groupby(data.id).sum())
    expected = gappy.y.fillna(eta + data.id.map(b)).mean()
    assert_allclose(res.summary_imputed(fn.mean()).estimate, expected, rtol=1e-6)


def test_a_scale_raises_a_whole_mixture_to_its_power(data):
    def model(eta, y, data):
        parts = dist.Normal(eta + jnp.array([[-1.0], [1.0]]), 1.0).to_event(1)
        with handlers.scale(scale=2.0):
            law = dist.MixtureSameFamily(dist.Categorical(jnp.ones(2) / 2), parts)
            numpyro.sample("y", law, obs=y)

    res = fit(model, data)
    resid = (data.y - res.params["Intercept"] - res.params["x"] * data.x).to_numpy().reshape(-1, 3)
    each = [stats.norm.logpdf(resid, centre).sum(1) for centre in (-1, 1)]
    assert_allclose(res.llf, 2 * special.logsumexp(each, 0, b=0.5).sum(), rtol=1e-8)


def test_a_flat_latent_site_is_fitted_but_not_drawn(data):
    flat = shifted_by(lambda *_: numpyro.sample("b", dist.Normal().mask(False)))
    res = fit(flat, data, "y ~ 0 + x")
    assert_allclose(res.params["x"], smf.ols("y ~ x + C(id)", data).fit().params["x"], rtol=1e-6)
    with pytest.raises(srm.SemirepError, match="'b' is masked"):
        res.simulate(seed=0)

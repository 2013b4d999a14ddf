"""NumPyro likelihoods, against srm.glmm, closed forms and brute-force integration."""

import pickle
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats

import semirep_sm as srm
from semirep_sm import functionals as fn
from semirep_sm.ppl import NumPyroLikelihood

ROOT = Path(__file__).parents[2]
POSITIVE = dist.constraints.positive
FORMULA = "y ~ x + s(z)"
# Smoothing leaves a total score, so the information depends a little on whether a standard
# deviation is estimated as it is, as in glmm, or on the log scale.
SCALE_EFFECT = 0.01


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def model(likelihood, data, formula=FORMULA):
    if not isinstance(likelihood, srm.Likelihood):
        likelihood = NumPyroLikelihood(likelihood)
    return srm.SemiparametricModel.from_formula(formula, data, groups="id", likelihood=likelihood)


def parts(model):
    """The likelihood, the sorted rows, and a predictor to try it at."""
    rows = model._design.observed
    return model._likelihood, rows, np.random.default_rng(1).normal(0.3, 0.5, len(rows))


def simulate(sizes, seed=0):
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(len(sizes)), sizes)
    x, z = rng.normal(size=len(group)), rng.uniform(size=len(group))
    eta = 0.7 * x + np.sin(5 * z) + rng.normal(size=len(sizes))[group]
    frame = pd.DataFrame({"id": group, "x": x, "z": z, "label": "a"})
    frame["y"] = (rng.logistic(size=len(x)) < eta).astype(float)
    frame["normal"], frame["count"] = rng.normal(eta), rng.poisson(np.exp(eta / 2))
    return frame


def logistic(eta, y, data):
    sd = numpyro.param("sd", 1.0, constraint=POSITIVE)
    b = numpyro.sample("b", dist.Normal(0, sd))
    with numpyro.plate("rows", len(eta)):
        numpyro.sample("y", dist.Bernoulli(logits=eta + b), obs=y)


LOGISTIC = NumPyroLikelihood(logistic, n_quad=25)


@pytest.fixture(scope="module")
def data():
    frame = simulate(np.resize(np.arange(1, 9), 120)).sample(frac=1, random_state=0)
    return frame.assign(y=frame.y.mask((np.arange(len(frame)) % 20 == 0) & (frame.id % 8 < 7)))


@pytest.fixture(scope="module")
def fits(data):
    glmm = srm.glmm(FORMULA, data, groups="id", family=sm.families.Binomial(), n_quad=25)
    return model(LOGISTIC, data).fit(bandwidth=0.1), glmm.fit(bandwidth=0.1)


@pytest.fixture
def compilations(caplog):
    with jax.log_compiles():
        yield lambda: sum(r.getMessage().startswith("Compiling ") for r in caplog.records)


def test_logistic_fit_is_that_of_glmm(fits, data):
    ours, theirs = fits
    assert_allclose(ours.params, theirs.params, rtol=1e-6)
    assert_allclose(ours.bse, theirs.bse, rtol=SCALE_EFFECT)
    assert_allclose(ours.llf, theirs.llf, rtol=1e-8)
    sd = ours.aux_params["sd"]
    assert_allclose(sd**2, theirs.aux_params, rtol=1e-6)
    assert_allclose(2 * sd * ours.aux_bse["sd"], theirs.aux_bse, rtol=5 * SCALE_EFFECT)
    assert_allclose(ours.smooth("z").estimate, theirs.smooth("z").estimate, atol=1e-5)
    assert_allclose(ours.random_effects, theirs.random_effects, atol=1e-5)
    new = data[["x", "z"]].head()
    assert_allclose(ours.predict(new), theirs.predict(new), rtol=1e-6)


@pytest.mark.parametrize("functional", [fn.mean(), fn.cdf(0), fn.variance(), fn.any_above(0)])
def test_logistic_summaries_are_those_of_glmm(fits, functional):
    ours, theirs = (res.summary_functional(functional, at={"x": 1}) for res in fits)
    assert_allclose(ours.estimate, theirs.estimate, rtol=1e-6)
    assert_allclose(ours.se, theirs.se, rtol=SCALE_EFFECT)


def test_parametric_fit_is_that_of_glmm_as_the_nodes_grow(data):
    likelihood = pickle.loads(pickle.dumps(LOGISTIC))  # a copy keeps the compiled code
    likelihood._n_quad = None
    rng = np.random.default_rng(0)
    eta = data.x + 2.5 * rng.normal(size=120)[data.id]
    data = data.assign(y=(rng.logistic(size=len(data)) < eta) * 1.0)
    exact = srm.glmm("y ~ x", data, groups="id", family=sm.families.Binomial(), n_quad=75).fit()
    ours = model(likelihood, data, "y ~ x").fit()
    assert ours._fit.likelihood.n_quad > 7
    assert_allclose([ours.params, ours.bse], [exact.params, exact.bse], atol=1e-3)
    assert_allclose(ours.aux_params, np.sqrt(exact.aux_params), rtol=1e-3)


def test_on_the_same_scale_standard_errors_are_those_of_glmm(fits, data):
    def standardised(eta, y, data):
        b = numpyro.param("sd", 1.0) * numpyro.sample("u", dist.Normal())
        numpyro.sample("y", dist.Bernoulli(logits=eta + b), obs=y)

    ours, theirs = model(NumPyroLikelihood(standardised, 25), data).fit(bandwidth=0.1), fits[1]
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-6)
    a, b = (res.summary_functional(fn.mean(), at={"x": 1}) for res in (ours, theirs))
    assert_allclose([a.estimate, a.se], [b.estimate, b.se], rtol=1e-6)


def test_derivatives_are_right_where_the_logit_is_zero(fits):
    likelihood, rows, _ = parts(fits[0].model)
    at_zero, nearby = (
        likelihood.evaluate(rows, np.full(len(rows), c), np.zeros(1)) for c in (0.0, 1e-7)
    )
    assert_allclose(at_zero.score, nearby.score, atol=1e-6)


def test_simulated_responses_have_the_fitted_mean_and_dependence(fits, data):
    ours, theirs = (
        pd.concat([res.simulate(seed=s) for s in range(40)], axis=1).sub(res.fittedvalues, axis=0)
        for res in fits
    )
    assert abs(ours.to_numpy().mean()) < 0.015
    spreads = [(d.groupby(data.id).sum() ** 2).to_numpy().mean() for d in (ours, theirs)]
    assert_allclose(*spreads, rtol=0.1)


def test_pickle_save_and_load(fits, tmp_path):
    res = fits[0]
    res.save(tmp_path / "fit")
    for copy in (pickle.loads(pickle.dumps(res)), srm.load(tmp_path / "fit", likelihood=LOGISTIC)):
        assert_allclose(copy.bse, res.bse, rtol=1e-6)
        assert_allclose(copy.fittedvalues, res.fittedvalues, rtol=1e-8)


def test_bootstrap_compiles_nothing(fits, compilations):
    ours, theirs = fits
    options = {"inference": "bootstrap", "n_boot": 10, "seed": 0}
    ours.summary_functional(fn.mean())
    before = compilations()
    serial = ours.summary_functional(fn.mean(), **options)
    assert compilations() == before
    assert_allclose(serial.se, theirs.summary_functional(fn.mean(), **options).se, rtol=1e-3)


def test_bootstrap_runs_in_workers():
    # Defined here, so that it travels by value and the workers need not import the tests.
    def normal(eta, y, data):
        numpyro.sample("y", dist.Normal(eta), obs=y)

    data, options = simulate([2] * 20), {"inference": "bootstrap", "n_boot": 10, "seed": 0}
    ours = model(normal, data, "normal ~ x").fit()
    theirs = srm.gls("normal ~ x", data, groups="id", cov_struct="independence").fit()
    assert_allclose(
        ours.summary_functional(fn.mean(), n_jobs=2, **options).se,
        theirs.summary_functional(fn.mean(), **options).se,
        rtol=1e-3,
    )


def test_compilations_do_not_grow_with_the_number_of_sizes(compilations):
    def poisson(eta, y, data):
        numpyro.sample("y", dist.Poisson(jnp.exp(eta)), obs=y)

    data = simulate(np.arange(1, 31))
    ours = model(poisson, data, "count ~ x").fit()
    # A start, four trials, the derivatives at two widths, and two to check the distribution.
    assert 0 < compilations() <= 9
    theirs = srm.gee("count ~ x", data, groups="id", family=sm.families.Poisson()).fit()
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-6)


def test_precision_is_left_alone(fits):
    fits[0].summary_functional(fn.mean())
    assert not jax.config.jax_enable_x64
    assert jnp.asarray(1.0).dtype == np.float32


def test_the_core_does_not_need_jax():
    script = (
        "import sys, semirep_sm\n"
        "print('jax' in sys.modules)\n"
        "sys.modules['numpyro'] = sys.modules['jax'] = None\n"
        "import semirep_sm.ppl"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    assert done.stdout.strip() == "False"
    assert "pip install '.[ppl]'" in done.stderr


def test_zero_inflated_example_against_brute_force():
    source = example("zero_inflated")
    data = source["simulate"](20, np.random.default_rng(0)).groupby("id").head(2)
    likelihood, rows, eta = parts(model(NumPyroLikelihood(source["zero_inflated"], 41), data))
    gate, sd = 0.3, 0.6
    aux, grid = np.array([special.logit(gate), np.log(sd)]), np.linspace(-9, 9, 1001)
    weights = stats.norm.pdf(grid) / stats.norm.pdf(grid).sum()
    rate = np.exp(eta + sd * grid[:, None])
    each = gate * (rows.y == 0) + (1 - gate) * stats.poisson.pmf(rows.y, rate)
    expected = np.log(weights @ np.exp(rows.clusters.sum(np.log(each + 1e-300))))
    found = likelihood.evaluate(rows, eta, aux)
    assert_allclose(found.loglike, expected, rtol=1e-6)

    rng = np.random.default_rng(2)
    in_eta, in_aux, step = rng.normal(size=len(eta)), rng.normal(size=2), 1e-5
    up, down = (
        likelihood.evaluate(rows, eta + h * in_eta, aux + h * in_aux) for h in (step, -step)
    )
    terms = found.aux_terms()
    slope = rows.clusters.sum(found.score * in_eta) + in_aux @ terms.score
    assert_allclose(slope, (up.loglike - down.loglike) / (2 * step), atol=1e-5)
    bend = found.information @ in_eta + in_aux @ terms.cross
    assert_allclose(bend, (down.score - up.score) / (2 * step), atol=1e-5)
    change = (down.aux_terms().score - up.aux_terms().score).sum(1) / (2 * step)
    assert_allclose(terms.cross @ in_eta + terms.information @ in_aux, change, atol=1e-4)

    law, c = likelihood.marginal(rows, eta, aux), rows.y - 0.5
    mean = (1 - gate) * weights @ rate
    assert law.discrete and law.support == (0, np.inf)
    assert_allclose(law.mean(), mean, rtol=1e-8)
    assert_allclose(law.var(), (1 - gate) * weights @ (rate + rate**2) - mean**2, rtol=1e-8)
    tail = gate * (c < 0) + (1 - gate) * weights @ stats.poisson.sf(c, rate)
    assert_allclose(law.sf(c), tail, atol=1e-8)


class JointlyNormal(srm.Likelihood):
    """The measurement-error model, in which responses and measurements are jointly normal."""

    positive = ("sd_x", "sd_w", "sd_y")

    def start(self, y):
        return {"slope": 0.5, "mean_x": 0.0, "sd_x": 1.0, "sd_w": 1.0, "sd_y": 1.0}

    def loglike(self, eta, y, aux, data):
        m = y.shape[1]
        loading = np.append(np.full(m, aux["slope"]), [1, 1])
        noise = np.append(np.full(m, aux["sd_y"]), [aux["sd_w"]] * 2)
        cov = aux["sd_x"] ** 2 * np.outer(loading, loading) + np.diag(noise**2)
        values = np.column_stack([y - eta, data["w1"][:, 0], data["w2"][:, 0]])
        return stats.multivariate_normal(loading * aux["mean_x"], cov).logpdf(values)

    def distribution(self, eta, aux, data):
        sd = np.hypot(aux["slope"] * aux["sd_x"], aux["sd_y"])
        return stats.norm(eta + aux["slope"] * aux["mean_x"], sd)


def test_measurement_error_example_against_its_closed_form():
    source = example("measurement_error")
    data = source["simulate"](60, np.random.default_rng(0)).groupby("id").head(3)
    ours, theirs = (
        model(likelihood, data, "y ~ s(z)").fit(bandwidth=0.1)
        for likelihood in (source["measurement_error"], JointlyNormal())
    )
    pd.testing.assert_series_equal(ours.aux_params, theirs.aux_params, rtol=1e-4)
    assert_allclose(ours.aux_bse, theirs.aux_bse, rtol=1e-3)
    a, b = (res.summary_functional(fn.survival(2)) for res in (ours, theirs))
    assert_allclose([a.estimate, a.se], [b.estimate, b.se], rtol=1e-3)
    new = pd.DataFrame({"z": [0.2, 0.7]})
    assert_allclose(ours.predict(new), theirs.predict(new), rtol=1e-4)
    with pytest.raises(srm.SemirepError, match="also observes 'w1', 'w2'"):
        ours.simulate(seed=0)


def test_student_t_example_against_scipy():
    eta, y = np.random.default_rng(0).normal(size=(2, 5, 3))
    aux = {"sigma": 1.5, "df": 3.0, "rho": 0.3}
    expected = stats.multivariate_t(shape=1.5**2 * (0.3 + 0.7 * np.eye(3)), df=3).logpdf(y - eta)
    assert_allclose(example("student_t")["MultivariateT"]().loglike(eta, y, aux, {}), expected)


def test_gamma_frailty_gives_the_negative_binomial():
    def frailty(eta, y, data):
        shape = numpyro.param("shape", 1.0, constraint=POSITIVE)
        w = numpyro.sample("w", dist.Gamma(shape, shape))
        numpyro.sample("y", dist.Poisson(w * jnp.exp(eta)), obs=y)

    data = simulate([3] * 20)
    likelihood, rows, eta = parts(model(NumPyroLikelihood(frailty, 75), data, "count ~ x"))
    k, total, rate = 2.0, rows.clusters.sum(rows.y), rows.clusters.sum(np.exp(eta))
    expected = rows.clusters.sum(rows.y * eta - special.gammaln(rows.y + 1))
    expected += special.gammaln(k + total) - special.gammaln(k)
    expected += k * np.log(k) - (k + total) * np.log(k + rate)
    assert_allclose(likelihood.evaluate(rows, eta, np.log([k])).loglike, expected, rtol=1e-7)
    # A small shape has a long tail on the log scale.
    for k in (0.3, 50):
        law = likelihood.marginal(rows, eta, np.log([k]))
        exact = stats.nbinom(k, k / (k + np.exp(eta)))
        assert_allclose([law.mean(), law.var()], [exact.mean(), exact.var()], rtol=1e-7)


def test_two_latent_dimensions_and_a_vector_parameter():
    def slopes(eta, y, data):
        sd = numpyro.param("sd", np.array([0.8, 0.5]), constraint=POSITIVE)
        b = numpyro.sample("b", dist.Normal(0, sd).to_event(1))
        numpyro.sample("y", dist.Normal(eta + b[0] + b[1] * data["x"], 0.5).to_event(1), obs=y)

    data = simulate([3] * 20)
    likelihood, rows, eta = parts(model(slopes, data, "normal ~ z"))
    aux, x = likelihood.first, data.x.to_numpy()
    assert likelihood.report(aux) == pytest.approx({"sd[0]": 0.8, "sd[1]": 0.5})
    expected = [
        stats.multivariate_normal.logpdf(r, cov=0.64 + 0.25 * (np.outer(v, v) + np.eye(3)))
        for r, v in zip((rows.y - eta).reshape(-1, 3), x.reshape(-1, 3))
    ]
    assert_allclose(likelihood.evaluate(rows, eta, aux).loglike, expected, rtol=1e-9)
    exact = stats.norm.sf(1, eta, np.sqrt(0.89 + 0.25 * x**2))
    assert_allclose(likelihood.marginal(rows, eta, aux).sf(1), exact, atol=1e-7)


def test_a_model_that_mixes_rows_is_not_padded():
    def contextual(eta, y, data):
        numpyro.sample("y", dist.Normal(eta + numpyro.param("c", 0.0) * eta.mean()), obs=y)

    likelihood, rows, eta = parts(model(contextual, simulate([2, 3] * 10), "normal ~ x"))
    means = rows.clusters.expand(rows.clusters.sum(eta) / rows.clusters.sizes)
    expected = rows.clusters.sum(stats.norm.logpdf(rows.y, eta + 0.5 * means))
    assert_allclose(likelihood.evaluate(rows, eta, np.array([0.5])).loglike, expected)
    with pytest.raises(srm.SemirepError, match="the same in its cluster and alone"):
        likelihood.marginal(rows, eta, np.array([0.5]))


def test_a_multivariate_response():
    def joint(eta, y, data):
        numpyro.sample("y", dist.MultivariateNormal(eta, 1 + jnp.eye(len(eta))), obs=y)

    likelihood, rows, eta = parts(model(joint, simulate([2, 3] * 10), "normal ~ x"))
    resid = np.split(rows.y - eta, rows.clusters.starts[1:])
    expected = [stats.multivariate_normal.logpdf(r, cov=1 + np.eye(len(r))) for r in resid]
    assert_allclose(likelihood.evaluate(rows, eta, np.zeros(0)).loglike, expected)
    assert_allclose(
        likelihood.marginal(rows, eta, np.zeros(0)).sf(1), stats.norm.sf(1, eta, 2**0.5)
    )


def observing(law, response=lambda y: y):
    return lambda eta, y, data: numpyro.sample("y", law(eta, y, data), obs=response(y))


def shifted_by(shift):
    return observing(lambda eta, y, data: dist.Normal(eta + jnp.sum(shift(eta, data))))


@pytest.mark.parametrize(
    ("model_fn", "message"),
    [
        (observing(lambda eta, y, _: dist.Normal(eta + jnp.roll(y, 1))), "depend on y itself"),
        (observing(lambda eta, *_: dist.Normal(eta), jnp.sin), "does not observe y as it is"),
    ],
)
def test_a_distribution_that_is_not_known_is_refused(model_fn, message):
    likelihood, rows, eta = parts(model(model_fn, simulate([2] * 20), "z ~ x"))
    with pytest.raises(srm.SemirepError, match=message):
        likelihood.marginal(rows, eta, np.zeros(0)).sf(0.5)


@pytest.mark.parametrize(
    ("model_fn", "message"),
    [
        (lambda eta, y: None, r"function of \(eta, y, data\)"),
        (lambda eta, y, data: numpyro.sample("Y", dist.Normal(eta), obs=y), "no site 'y'"),
        (lambda eta, y, data: numpyro.sample("y", dist.Normal(eta)), "obs=y"),
        (shifted_by(lambda *_: numpyro.sample("k", dist.Poisson(0.5))), "'k' is discrete"),
        (shifted_by(lambda eta, _: numpyro.sample("e", dist.Normal(eta))), "'e' changes with"),
        (shifted_by(lambda *_: numpyro.sample("b", dist.Normal(np.zeros(4)))), "'b', is 4"),
        (shifted_by(lambda eta, _: numpyro.param("p", eta * 0)), "'p' changes with"),
        (shifted_by(lambda *_: numpyro.param("p")), "'p' a starting value"),
        (
            shifted_by(lambda *_: numpyro.param("p", 0.0, constraint=POSITIVE)),
            "'p' strictly inside",
        ),
        (shifted_by(lambda _, data: data["label"]), "'label', which is not numeric"),
        (shifted_by(lambda _, data: data["lable"]), "Did you mean 'label'"),
        (shifted_by(lambda eta, _: np.exp(eta)), "jax.numpy in place of NumPy"),
    ],
)
def test_mistakes_are_explained(model_fn, message):
    with pytest.raises(srm.SemirepError, match=message):
        model(model_fn, simulate([2] * 20))

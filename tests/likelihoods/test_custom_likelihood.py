"""Likelihoods written with SciPy, against the built-in models and statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats

import semirep_sm as srm
from semirep_sm import functionals as fn

PLAIN = {"bandwidth": 0.1, "small_sample": False}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(120), rng.integers(1, 6, 120))
    x, z = rng.normal(size=len(group)), rng.uniform(size=len(group))
    eta = 1 + 0.5 * x + np.sin(4 * z)
    frame = pd.DataFrame({"id": group, "x": x, "z": z, "w": rng.uniform(0.5, 2, len(x))})
    frame["y"] = eta + 0.7 * rng.normal(size=120)[group] + rng.normal(size=len(x))
    frame["count"] = rng.poisson(np.exp(eta))
    frame["big"] = rng.poisson(5000 * np.exp(eta))
    frame["event"] = (rng.logistic(size=len(x)) < eta - 1).astype(int)
    frame["heavy"] = 10 * eta + rng.standard_t(3, len(x))
    frame["uneven"] = 1 + 0.5 * x + rng.normal(size=len(x)) / np.sqrt(frame.w)
    frame["weight"] = rng.uniform(0.5, 2, 120)[group]
    return frame.sample(frac=1, random_state=0)


def model(likelihood, data, formula="y ~ x + s(z)", **options):
    return srm.SemiparametricModel.from_formula(
        formula, data, groups="id", likelihood=likelihood, **options
    )


class Normal(srm.Likelihood):
    positive = ("scale",)

    def start(self, y):
        return {"scale": y.var()}

    def loglike(self, eta, y, aux, data):
        return stats.norm.logpdf(y, eta, np.sqrt(aux["scale"]))

    def distribution(self, eta, aux, data):
        return stats.norm(eta, np.sqrt(aux["scale"]))


class FreeNormal(Normal):
    positive = ()


class ExactNormal(Normal):
    def derivatives(self, eta, y, aux, data):
        (count, m), resid, v = y.shape, y - eta, aux["scale"]
        squares = (resid**2).sum(1)
        hessian = np.zeros((count, m + 1, m + 1))
        hessian[:, :m, :m] = -np.eye(m) / v
        hessian[:, :m, m] = hessian[:, m, :m] = -resid / v**2
        hessian[:, m, m] = m / (2 * v**2) - squares / v**3
        return np.column_stack([resid / v, (squares / v - m) / (2 * v)]), hessian


class ExactFreeNormal(ExactNormal):
    positive = ()


class Exchangeable(Normal):
    def start(self, y):
        return {"scale": y.var(), "rho": 0.0}

    def loglike(self, eta, y, aux, data):
        m, rho, resid = y.shape[1], aux["rho"], y - eta
        whole = 1 + (m - 1) * rho
        squares = ((resid**2).sum(1) - rho / whole * resid.sum(1) ** 2) / (1 - rho)
        log_det = m * np.log(2 * np.pi * aux["scale"]) + (m - 1) * np.log(1 - rho) + np.log(whole)
        return -(log_det + squares / aux["scale"]) / 2


class Drawable(Exchangeable):
    def simulate(self, eta, aux, data, rng):
        shared = np.sqrt(aux["rho"]) * rng.normal(size=(len(eta), 1))
        own = np.sqrt(1 - aux["rho"]) * rng.normal(size=eta.shape)
        return eta + np.sqrt(aux["scale"]) * (shared + own)


class Poisson(srm.Likelihood):
    def loglike(self, eta, y, aux, data):
        return stats.poisson.logpmf(y, np.exp(eta))

    def distribution(self, eta, aux, data):
        return stats.poisson(np.exp(eta))


class Logistic(srm.Likelihood):
    def loglike(self, eta, y, aux, data):
        return y * eta - np.logaddexp(0, eta)

    def distribution(self, eta, aux, data):
        return stats.bernoulli(stats.logistic.cdf(eta))


class StudentT(srm.Likelihood):
    positive = ("sigma", "df")

    def start(self, y):
        return {"sigma": y.std(), "df": 5.0}

    def loglike(self, eta, y, aux, data):
        return stats.t.logpdf(y, aux["df"], eta, aux["sigma"])


class KnownVariances(srm.Likelihood):
    def loglike(self, eta, y, aux, data):
        return stats.norm.logpdf(y, eta, data["w"] ** -0.5)

    def distribution(self, eta, aux, data):
        return stats.norm(eta, data["w"] ** -0.5)


def assert_same_summary(ours, theirs, functional, se_tolerance=1e-4):
    a, b = (res.summary_functional(functional, at={"x": 0.5}) for res in (ours, theirs))
    assert_allclose(a.estimate, b.estimate, rtol=1e-5)
    assert_allclose(a.se, b.se, rtol=se_tolerance)


@pytest.mark.parametrize("unit", [1, 5000, 1e-6])
@pytest.mark.parametrize(
    ("likelihood", "structure"),
    [
        (Normal, "independence"),
        (FreeNormal, "independence"),
        (ExactNormal, "independence"),
        (ExactFreeNormal, "independence"),
        (Exchangeable, "exchangeable"),
    ],
)
def test_agrees_with_gls_in_any_units(data, likelihood, structure, unit):
    data = data.assign(y=data.y * unit)
    ours = model(likelihood(), data, "y ~ x + z").fit(**PLAIN)
    theirs = srm.gls("y ~ x + z", data, groups="id", cov_struct=structure).fit(**PLAIN)
    assert_allclose(ours.params, theirs.params, rtol=1e-5)
    assert_allclose([ours.llf, ours.scale], [theirs.llf, theirs.scale], rtol=1e-5)
    # gls sets the information between the mean and the correlation to its expectation, zero.
    tolerance = 1e-4 if structure == "independence" else 0.03
    assert_allclose(ours.bse, theirs.bse, rtol=tolerance)
    assert_same_summary(ours, theirs, fn.survival(2 * unit), tolerance)


@pytest.mark.parametrize("weights", [None, "weight"])
def test_agrees_with_gls_with_a_smooth(data, weights):
    ours = model(Normal(), data, weights=weights).fit(**PLAIN)
    theirs = srm.gls(
        "y ~ x + s(z)", data, groups="id", weights=weights, cov_struct="independence"
    ).fit(**PLAIN)
    assert_allclose(ours.params, theirs.params, rtol=1e-6)

    ours = model(Exchangeable(), data, weights=weights).fit(**PLAIN)
    theirs = srm.gls("y ~ x + s(z)", data, groups="id", weights=weights).fit(**PLAIN)
    # The two differ in whether the curve follows the covariance as that is estimated.
    assert_allclose(ours.params, theirs.params, atol=0.1 * theirs.bse.min())
    assert_allclose(ours.bse, theirs.bse, rtol=0.03)
    assert abs(ours.scale - theirs.scale) < 0.5 * ours.aux_bse["scale"]


@pytest.mark.parametrize(
    ("likelihood", "response", "family", "functional"),
    [
        (Poisson, "count", sm.families.Poisson, fn.survival(3)),
        # Counts in the thousands show the smoothing bias, and both fits rightly warn of it.
        pytest.param(
            Poisson,
            "big",
            sm.families.Poisson,
            fn.mean(),
            marks=pytest.mark.filterwarnings("ignore:.*this summary may be biased"),
        ),
        (Logistic, "event", sm.families.Binomial, fn.mean()),
    ],
)
def test_agrees_with_gee_under_a_link(data, likelihood, response, family, functional):
    formula = f"{response} ~ x + s(z)"
    ours = model(likelihood(), data, formula).fit(bandwidth=0.1)
    theirs = srm.gee(formula, data, groups="id", family=family()).fit(bandwidth=0.1)
    assert_allclose(ours.params, theirs.params, rtol=1e-5)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-3)
    assert_allclose(ours.predict(data.head()), theirs.predict(data.head()), rtol=1e-5)
    if response != "count":
        assert_same_summary(ours, theirs, functional, 1e-3)
    else:
        expected = stats.poisson.sf(3, theirs.fittedvalues).mean()
        assert_allclose(ours.summary_functional(functional).estimate, expected, rtol=1e-5)


def test_exposure(data):
    ours = model(Poisson(), data, "count ~ x", exposure="w").fit(cov_type="model")
    theirs = smf.glm("count ~ x", data, family=sm.families.Poisson(), exposure=data.w).fit()
    assert_allclose(ours.params, theirs.params, rtol=1e-6)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-4)


def test_columns_follow_their_rows(data):
    data = data.assign(y=data.uneven.mask(data.w > 1.8))
    res = model(KnownVariances(), data, "y ~ x").fit()
    assert_allclose(res.params, smf.wls("y ~ x", data, weights=data.w).fit().params, rtol=1e-6)
    expected = stats.norm.sf(2, res.predict(data), 0.5).mean()
    assert_allclose(res.summary_functional(fn.survival(2), at={"w": 4}).estimate, expected)


def test_a_likelihood_that_is_not_concave(data):
    def minus(p):
        eta = p[0] + p[1] * data.x + p[2] * np.sin(4 * data.z)
        return -stats.t.logpdf(data.heavy, np.exp(p[4]), eta, np.exp(p[3])).sum()

    best = optimize.minimize(minus, [10, 5, 10, 0, 1])
    res = model(StudentT(), data, "heavy ~ x + np.sin(4 * z)").fit(cov_type="model")
    assert_allclose([*res.params, *np.log(res.aux_params)], best.x, atol=1e-4)
    smooth = model(StudentT(), data, "heavy ~ x + s(z)").fit()
    assert abs(smooth.params["x"] - 5) < 3 * smooth.bse["x"]
    assert_allclose(smooth.aux_params, res.aux_params, rtol=0.2)


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_standard_error_of_a_parameter_is_the_same_on_either_scale(data, unit):
    data = data.assign(y=data.y * unit)
    for likelihood in (Normal, FreeNormal, ExactNormal, ExactFreeNormal):
        res = model(likelihood(), data, "y ~ x").fit(cov_type="model")
        assert_allclose(res.aux_bse["scale"], res.scale * np.sqrt(2 / len(data)), rtol=1e-4)


def test_simulate(data):
    for likelihood in (Normal(), Drawable()):
        res = model(likelihood, data).fit(**PLAIN)
        draws = pd.concat([res.simulate(seed=s) - res.fittedvalues for s in range(60)], axis=1)
        assert_allclose(np.mean(draws.to_numpy() ** 2), res.scale, rtol=0.04)
        sizes, rho = data.groupby("id").size(), res.aux_params.get("rho", 0)
        expected = res.scale * np.sum(sizes * (1 + (sizes - 1) * rho))
        assert_allclose((draws.groupby(data.id).sum() ** 2).sum().mean(), expected, rtol=0.08)
    with pytest.raises(srm.SemirepError, match=r"simulate\(eta, aux, data, rng\)"):
        model(Exchangeable(), data).fit(**PLAIN).simulate(seed=0)


def test_any_in_cluster_and_bootstrap(data):
    res = model(Poisson(), data, "count ~ x + np.sin(4 * z)").fit()
    none = pd.Series(stats.poisson.cdf(8, res.fittedvalues), data.index).groupby(data.id).prod()
    assert_allclose(res.summary_functional(fn.any_above(8)).estimate, 1 - none.mean())
    boot = res.summary_functional(fn.mean(), inference="parametric-bootstrap", n_boot=60, seed=0)
    assert_allclose(boot.se, res.summary_functional(fn.mean()).se, rtol=0.3)


def test_pickle_save_and_load(data, tmp_path):
    res = model(KnownVariances(), data, "uneven ~ x + s(z)").fit()
    res.save(tmp_path / "fit")
    for copy in (
        pickle.loads(pickle.dumps(res)),
        srm.load(tmp_path / "fit", likelihood=KnownVariances()),
    ):
        assert_allclose(copy.bse, res.bse, rtol=1e-5)
        assert_same_summary(copy, res, fn.survival(2))


def variant(**members):
    return type("Variant", (Normal,), members)()


def test_a_likelihood_may_work_in_place(data):
    def loglike(self, eta, y, aux, data):
        weights = data["w"]
        weights **= 0.5
        y -= eta
        return -((y * weights) ** 2) / 2

    res = model(variant(loglike=loglike, start=lambda *_: {}, positive=()), data, "y ~ x").fit()
    assert_allclose(res.params, smf.wls("y ~ x", data, weights=data.w).fit().params, rtol=1e-6)


@pytest.mark.parametrize(
    ("likelihood", "message"),
    [
        (Normal, "srm.Likelihood instance"),
        (srm.Likelihood(), "must define loglike"),
        (variant(start=lambda *_: [1.0]), "must return a dict"),
        (variant(start=lambda *_: {"scale": -1.0}), "'scale' a value above zero"),
        (variant(start=lambda *_: {"scale": 1.0, "b": [1, 2]}), "'b' one finite number"),
        (variant(start=lambda *_: {"scale": 1.0, "b": np.nan}), "'b' one finite number"),
        (variant(positive=("scael",)), "Did you mean 'scale'"),
        (variant(positive="scale"), "tuple of names"),
        (variant(loglike=lambda *_: 0.0), "one value for each cluster"),
        (variant(loglike=lambda _, eta, y, aux, data: data["ww"]), "Did you mean 'w'"),
        (variant(loglike=lambda _, eta, y, aux, data: y * np.nan), "not finite"),
        (variant(loglike=lambda _, eta, y, aux, data: -(y**2)), "does not depend on eta"),
        (variant(derivatives=lambda _, eta, y, aux, data: (y, y)), "must return shapes"),
    ],
)
def test_mistakes_are_explained(data, likelihood, message):
    with pytest.raises(srm.SemirepError, match=message):
        model(likelihood, data).fit(**PLAIN)


def test_summaries_say_what_they_lack(data):
    res = model(StudentT(), data, "heavy ~ x + np.sin(4 * z)").fit()
    with pytest.raises(srm.SemirepError, match=r"distribution\(eta, aux, data\)"):
        res.summary_functional(fn.mean())
    assert_allclose(
        res.summary_functional(lambda p: p.eta).estimate, res.predict(which="linear").mean()
    )
    assert "StudentT" in str(res.summary())


def test_only_independent_rows_may_come_in_big_clusters(data):
    data = pd.concat([data] * 7).assign(id=lambda d: d.id % 20)
    assert model(Normal(), data, "y ~ x").fit().converged
    with pytest.raises(srm.SemirepError, match="largest cluster"):
        model(Exchangeable(), data)


def test_independent_rows_summed_by_cluster_may_be_many(data):
    summed = variant(loglike=lambda *arguments: Normal.loglike(*arguments).sum(1))
    data = pd.concat([data] * 20).assign(id=lambda d: d.id % 20)
    res = model(summed, data, "y ~ x").fit()
    assert_allclose(res.params, smf.ols("y ~ x", data).fit().params, rtol=1e-6)


def test_a_parameter_named_scale_need_not_be_a_variance(data):
    spread = variant(
        start=lambda _, y: {"scale": y.std()},
        loglike=lambda _, eta, y, aux, data: stats.norm.logpdf(y, eta, aux["scale"]),
        distribution=lambda _, eta, aux, data: stats.norm(eta, aux["scale"]),
    )
    res = model(spread, data, "heavy ~ x").fit()
    assert_allclose(np.mean(res.resid_pearson**2), 1, rtol=1e-6)


def with_mean(mean, *names):
    return variant(
        start=lambda _, y: {"scale": y.var(), **dict.fromkeys(names, 0.5)},
        loglike=lambda self, eta, y, aux, data: Normal.loglike(
            self, mean(eta, aux, data), y, aux, data
        ),
    )


def test_parameters_that_duplicate_others(data):
    res = model(with_mean(lambda eta, aux, _: eta + aux["a"], "a"), data, "y ~ x").fit()
    assert_allclose(res.params, smf.ols("y ~ x", data).fit().params, rtol=1e-5)
    assert "a duplicates the formula's level, so it is held at 0." in str(res.summary())
    for mean, message in (
        (lambda eta, aux, data: eta + aux["a"] * data["x"], "term in 'x'"),
        (lambda eta, aux, _: eta * aux["a"], "the scale of the formula's coefficients"),
    ):
        with pytest.raises(srm.SemirepError, match=f"'a' .* duplicates .*{message}"):
            model(with_mean(mean, "a"), data, "y ~ x").fit()
    twins = with_mean(lambda eta, aux, data: eta + (aux["a"] + aux["c"]) * data["w"], "a", "c")
    with pytest.warns(srm.SemirepWarning, match="'a', 'c' .* duplicate each other"):
        model(twins, data, "y ~ x")


def test_imputation_conditions_on_the_cluster_as_gls_does(data):
    data = data.assign(y=data.y.mask(data.w > 1.6))
    ours = model(Exchangeable(), data, "y ~ x + np.sin(4 * z)").fit(**PLAIN)
    theirs = srm.gls("y ~ x + np.sin(4 * z)", data, groups="id").fit(**PLAIN)
    for functional in fn.mean(), fn.survival(2):
        a, b = (res.summary_imputed(functional) for res in (ours, theirs))
        assert_allclose(a.estimate, b.estimate, rtol=1e-5)
        assert_allclose(a.se, b.se, rtol=0.03)

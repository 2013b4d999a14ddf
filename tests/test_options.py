"""Misspelt options, and sizes beyond the stated limits."""

import numpy as np
import pytest
import statsmodels.api as sm

import semirep_sm as srm
from semirep_sm import functionals as fn

from .simulated import build, clustered


def gls(data, formula="y ~ x + s(z)", **options):
    return srm.gls(formula, data, **{"groups": "id", **options})


def summary(data, F=None, **options):
    return gls(data).fit().summary_functional(F or fn.mean(), **options)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda d: gls(d, cov_stuct="ar1"), "Did you mean 'cov_struct'"),
        (lambda d: gls(d, cov_struct="exch"), "choices are 'independence', 'exchangeable'"),
        (lambda d: gls(d, cov_struct=sm.cov_struct.Stationary()), "not Stationary"),
        (lambda d: gls(d, cov_struct="ar1"), "needs time="),
        (lambda d: gls(d, cov_struct="nested"), "needs subgroups="),
        (lambda d: gls(d, subgroups="side"), "cov_struct='nested'"),
        (lambda d: gls(d, family="poisson"), "srm.gee or srm.glmm"),
        (lambda d: gls(d, groups="ID"), "Did you mean 'id'"),
        (lambda d: gls(d, exposure="years"), "log link"),
        (lambda d: gls(d, missing="none"), "'drop', or 'raise'"),
        (lambda d: gls(d.to_numpy()), "pandas, polars or Arrow"),
        (lambda d: srm.gee("y ~ x", "id", d), r"gee\(formula, data, groups=...\)"),
        (lambda d: srm.glmm("event ~ x", d, groups="id", family="binomial", n_quad=1), "from 3 to"),
        (lambda d: srm.glmm("y ~ x", d, groups=d.index), "one response"),
        (lambda d: gls(d).fit(bandwith=1), "Did you mean 'bandwidth'"),
        (lambda d: gls(d).fit(bandwidth=-1), "positive number"),
        (lambda d: gls(d).fit(bandwidth={"zz": 1}), r"Did you mean 's\(z\)'"),
        (lambda d: gls(d).fit(kernel="gaussian"), "'epanechnikov', 'biweight', 'triweight'"),
        (lambda d: gls(d).fit().predict(d.drop(columns="z")), "needs 'z'"),
        (lambda d: gls(d).fit().t_test("xx = 0"), "Did you mean 'x'"),
        (lambda d: gls(d).fit().t_test([1, 0, 0]), "2 columns"),
        (lambda d: gls(d).fit().random_effects, "srm.glmm"),
        (lambda d: summary(d, at={"xx": 1}), "Did you mean 'x'"),
        (lambda d: summary(d, at={"arm": "a"}), "not a covariate.*by="),
        (lambda d: summary(d, at={"x": "a"}), "'x' must be numeric"),
        (lambda d: summary(d, at={"x": np.nan}), "no missing ones"),
        (lambda d: summary(d, by="Arm"), "Did you mean 'arm'"),
        (lambda d: summary(d, inference="boot"), "'parametric-bootstrap'"),
        (lambda d: fn.quantile(50), "between 0 and 1"),
        (lambda d: fn.survival("10"), "finite number"),
    ],
)
def test_mistakes_name_the_remedy(data, attempt, message):
    with pytest.raises(srm.SemirepError, match=message) as caught:
        attempt(data)
    assert isinstance(caught.value, ValueError | TypeError)


@pytest.mark.parametrize(
    ("attempt", "what"),
    [
        (
            lambda d: summary(d, at={"x": np.arange(1000), "z": np.linspace(0.1, 0.9, 1000)}),
            "at grid",
        ),
        (lambda d: summary(d, fn.cdf(np.arange(300)), at={"x": np.arange(300)}), "estimates"),
        (lambda d: gls(d, "y ~ C(w):C(z):C(x)"), "model columns"),
        (lambda d: gls(d, "y ~ C(w):C(z):C(x)", formula_engine="patsy"), "model columns"),
        (lambda d: gls(d, "y ~ s(z, by=C(id))"), "curves"),
        (lambda d: gls(d, cov_struct="unstructured", time="time"), "distinct times"),
        (lambda d: build("glmm logit", d, re_formula="x + z + w"), "random effects"),
        (lambda d: build("lmm", d, re_formula="C(visit) + x"), "random effects"),
        (lambda d: build("glmm logit", d, re_formula="x + w", n_quad=100), "quadrature nodes"),
        (
            lambda d: summary(clustered(np.random.default_rng(0), 20, (150, 150)), fn.any_below(0)),
            "cluster's size",
        ),
    ],
)
def test_limits_are_refused_at_once(data, attempt, what):
    with pytest.raises(srm.SemirepError, match=f"{what} is [\\d,]+, above the limit"):
        attempt(data)

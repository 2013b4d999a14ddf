"""Estimates whose errors need the cross terms between the coefficients and the other parameters."""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import optimize, special, stats

import semirep_sm as srm
from semirep_sm import functionals as fn

from .warned import Parameter, attempt, run

N, VISITS = 400, 4
GAMMA = sm.families.Gamma(sm.families.links.Log())
NEGATIVE = sm.families.NegativeBinomial(alpha=0.5)


def _negative_binomial(mean):
    return stats.nbinom(2, 2 / (2 + mean))


#: The family, the means at x = 0 and 1, the response's distribution, and its dispersion.
FAMILIES = {
    "Gamma, shape 1": (GAMMA, (1, 1.35), lambda mean: stats.gamma(1, scale=mean), 1),
    "Gamma, shape 4": (GAMMA, (1, 1.35), lambda mean: stats.gamma(4, scale=mean / 4), 0.25),
    "Poisson, mean 3": ("poisson", (2.7, 3.7), stats.poisson, 1),
    "Poisson, mean 50,000": ("poisson", (49_900, 50_100), stats.poisson, 1),
    "Negative binomial, mean 60": (NEGATIVE, (50, 70), _negative_binomial, 1),
    "Negative binomial, mean 600": (NEGATIVE, (500, 700), _negative_binomial, 1),
}


def _gee(name, rng):
    """A Gaussian copula joins a cluster's responses, and leaves each its distribution."""
    family, means, law, _ = FAMILIES[name]
    dispersion = "scale" if name.startswith("Gamma") else "dispersion"
    i = np.arange(N * VISITS) // VISITS
    x = rng.integers(0, 2, len(i))
    normal = np.sqrt(0.3) * rng.normal(size=N)[i] + np.sqrt(0.7) * rng.normal(size=len(i))
    y = law(np.take(means, x)).ppf(special.ndtr(normal))
    data = pd.DataFrame({"id": i, "x": x, "y": y})
    structure = str(rng.choice(["independence", "exchangeable"]))
    res = srm.gee("y ~ x", data, groups="id", family=family, cov_struct=structure).fit()
    return {
        "median": attempt(lambda: res.summary_functional(fn.quantile(0.5))),
        "SD": attempt(lambda: res.summary_functional(fn.std())),
        "dispersion": attempt(lambda: Parameter(res, dispersion)),
    }


def _truth(name):
    family, means, law, dispersion = FAMILIES[name]
    both = law(np.array(means))
    median = optimize.brentq(lambda y: both.cdf(y).mean() - 0.5, 0, 1e5)
    median = median if family is GAMMA else round(median)
    sd = np.sqrt(both.var().mean() + both.mean().var())
    return {"median": [median], "SD": [sd], "dispersion": [dispersion]}


def _mmrm(rng):
    """Half of those with a high response leave before the next visit."""
    y = rng.normal(size=(N, 1)) + 0.6 * rng.normal(size=(N, VISITS))
    leaves = rng.random((N, VISITS - 1)) < special.expit(3 * y[:, :-1] - 1.5)
    y[:, 1:][np.maximum.accumulate(leaves, axis=1)] = np.nan
    i, t = np.divmod(np.arange(y.size), VISITS)
    data = pd.DataFrame({"id": i, "t": t, "y": y.ravel()})
    options = {"cov_struct": "unstructured", "scale_formula": "C(t)"}
    res = srm.gls("y ~ C(t)", data, groups="id", time="t", **options).fit()
    return {"mean at the last visit": attempt(lambda: res.summary_functional(fn.mean(), {"t": 3}))}


def derivatives(share):
    rows = []
    for name in FAMILIES:
        rows += run(name, partial(_gee, name), _truth(name), 3000 * share)
    return rows + run("MMRM under drop-out", _mmrm, {"mean at the last visit": [0]}, 1000 * share)


PAGE = "validation/errors.md"
TABLES = {"derivatives": derivatives}

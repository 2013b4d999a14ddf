"""Simulated data with a response for every family, and the models that tests share."""

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.genmod import families

import semirep_sm as srm

links = families.links
STRAIGHT = {"bandwidth": 1e9, "small_sample": False}


def clustered(rng, n=80, sizes=(2, 6)):
    """Unequal clusters, with rows at unequally spaced times and in two subgroups."""
    sizes = rng.integers(sizes[0], sizes[1] + 1, n)
    cluster = np.repeat(np.arange(n), sizes)
    count = len(cluster)
    visit = np.concatenate([np.sort(rng.permutation(sizes.max())[:size]) for size in sizes])
    x, z = rng.normal(size=count), rng.random(count)
    effect = (
        0.6 * rng.normal(size=n)[cluster] + 0.3 * rng.normal(size=2 * n)[2 * cluster + visit % 2]
    )
    eta = 0.4 * x + 0.7 * np.sin(5 * z) + effect
    trials = rng.integers(2, 9, count)
    successes = rng.binomial(trials, special.expit(eta))
    return pd.DataFrame(
        {
            "id": cluster,
            "visit": visit,
            "time": visit + rng.uniform(0, 0.8, count),
            "side": visit % 2,
            "arm": np.array(["a", "b", "c"])[rng.integers(0, 3, n)][cluster],
            "weight": rng.integers(1, 4, n)[cluster],
            "x": x,
            "z": z,
            "w": rng.random(count),
            "years": rng.uniform(0.5, 2, count),
            "y": eta + rng.normal(size=count),
            "event": (rng.random(count) < special.expit(1.5 * eta)).astype(int),
            "count": rng.poisson(np.exp(0.5 + eta)),
            "spread": rng.negative_binomial(2, 2 / (2 + np.exp(1 + eta))),
            "cost": rng.gamma(4, np.exp(0.5 * eta) / 4),
            "successes": successes,
            "failures": trials - successes,
        }
    )


ROLES = {
    "independence": {},
    "exchangeable": {},
    "ar1": {"time": "time"},
    "nested": {"subgroups": "side"},
    "unstructured": {"time": "visit"},
}
#: The constructor, the response and the options of one model of every kind.
MODELS = {
    **{f"gls {s}": (srm.gls, "y", {"cov_struct": s, **roles}) for s, roles in ROLES.items()},
    "gls ar1 regular": (srm.gls, "y", {"cov_struct": "ar1", "time": "visit"}),
    **{
        f"gee logit {s}": (srm.gee, "event", {"family": "binomial", "cov_struct": s, **roles})
        for s, roles in ROLES.items()
    },
    "gee gaussian": (srm.gee, "y", {"cov_struct": "exchangeable"}),
    "gee gamma": (srm.gee, "cost", {"family": families.Gamma(links.Log())}),
    "lmm": (srm.glmm, "y", {}),
    "lmm slope": (srm.glmm, "y", {"re_formula": "1 + x"}),
    "glmm logit": (srm.glmm, "event", {"family": "binomial"}),
    "glmm probit": (srm.glmm, "event", {"family": families.Binomial(links.Probit())}),
    "glmm trials": (srm.glmm, "cbind(successes, failures)", {"family": "binomial"}),
    "glmm poisson": (srm.glmm, "count", {"family": "poisson"}),
    "glmm poisson slope": (srm.glmm, "count", {"family": "poisson", "re_formula": "1 + x"}),
    "glmm negative binomial": (srm.glmm, "spread", {"family": "negative_binomial"}),
    "glmm gamma": (srm.glmm, "cost", {"family": families.Gamma(links.Log())}),
    "glmm gaussian log": (srm.glmm, "cost", {"family": families.Gaussian(links.Log())}),
}


def build(name, data, terms="x + s(z)", **more):
    constructor, response, options = MODELS[name]
    return constructor(f"{response} ~ {terms}", data, groups="id", **{**options, **more})

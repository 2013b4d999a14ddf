"""The options that the test of pairs combines. A new feature adds its levels here.

A level is a name and the arguments that it adds. `allowed` lists the combinations that the manual
refuses; every other pair of levels must be accepted, and pass the oracles of `test_pairs.py`.
"""

import itertools

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.genmod import families

import semirep_sm as srm
from semirep_sm import functionals as fn

LOG_GAMMA = families.Gamma(families.links.Log())
#: The constructor, the response, what the formula gains, and the arguments.
MODELS = {
    "gls independent": (srm.gls, "y", "", {"cov_struct": "independence"}),
    "gls ar1": (srm.gls, "y", "", {"cov_struct": "ar1"}),
    "gls spread": (srm.gls, "y", "", {"cov_struct": "unstructured", "scale_formula": "C(t)"}),
    "gee logit": (srm.gee, "event", "", {"family": "binomial"}),
    "gee gamma": (srm.gee, "cost", "", {"family": LOG_GAMMA, "cov_struct": "exchangeable"}),
    "gee trials": (srm.gee, "cbind(wins, losses)", "", {"family": "binomial"}),
    "lmm two levels": (srm.glmm, "y", " + (1 | home/id)", {"groups": None}),
    "glmm poisson": (srm.glmm, "count", "", {"family": "poisson"}),
    "fixed effects": (srm.gls, "y", " | id", {"groups": None, "cov_struct": "independence"}),
}
INDEPENDENT = ("gls independent", "gee logit", "gee trials")
#: The column of weights, and the arguments that name the sampling units.
DESIGNS = {
    "simple": (None, {}),
    "weights": ("w", {}),
    "row weights": ("row_w", {}),
    "cluster": (None, {"cluster": "psu"}),
    "two-way": (None, {"cluster": ["psu", "day"]}),
    "survey": ("w", {"psu": "psu", "strata": "stratum"}),
}
FUNCTIONALS = {
    "mean": lambda cut: fn.mean(),
    "share": fn.cdf,
    "std": lambda cut: fn.std(),
    "quantile": lambda cut: fn.quantile(0.6),
    "slope": lambda cut: fn.slope("x"),
    "any": fn.any_below,
    "own": lambda cut: lambda p: np.bincount(p.groups, p.mean),
}
ESTIMATORS = {
    "plug-in": ("summary_functional", {}),
    "imputed": ("summary_imputed", {}),
    "balanced": ("summary_doubly_robust", {}),
    "propensity": ("summary_doubly_robust", {"propensity": "x + C(t)"}),
    "dropout": ("summary_doubly_robust", {"dropout": "C(t) + x + lag(raw)"}),
}
LEVELS = {
    "model": list(MODELS),
    "design": list(DESIGNS),
    "curve": ["z", "s(z)", "s(z, bs='cr', k=6)", "te(z, v, k=4)"],
    "subset": [None, "some_homes", "later"],
    "missing": ["left", "left or skipped"],
    "functional": list(FUNCTIONALS),
    "estimator": list(ESTIMATORS),
    "where": [{}, {"at": {"kind": ["a", "b"]}}, {"by": "t"}],
    "weighting": ["row", "cluster", "trial"],
    "undersmooth": [True, False],
}


def allowed(case):
    model, functional, plug_in = case["model"], case["functional"], case["estimator"] == "plug-in"
    refused = [
        case["design"] in ("row weights", "two-way") and model not in INDEPENDENT,
        functional in ("slope", "any", "own") and not plug_in,
        functional == "own" and "by" in case["where"],
        functional == "any" and model.startswith("gee"),
        model == "fixed effects" and not (plug_in and functional in ("mean", "slope")),
        # A row with no response has no number of trials either.
        model == "gee trials"
        and (case["weighting"] == "trial" or functional not in ("mean", "slope")),
    ]
    return not any(refused)


def _pairs(case):
    return set(itertools.combinations(map(str, case.items()), 2))


def covering_cases():
    """Greedily, from a seeded pool, until every pair of levels in the pool has occurred."""
    rng = np.random.default_rng(0)
    pool = [{name: v[rng.integers(len(v))] for name, v in LEVELS.items()} for _ in range(6000)]
    pool = [(case, _pairs(case)) for case in pool if allowed(case)]
    lacking, chosen = set().union(*(pairs for _, pairs in pool)), []
    while lacking:
        case, pairs = max(pool, key=lambda entry: len(entry[1] & lacking))
        chosen.append(case)
        lacking -= pairs
    return chosen


def simulate(case, seed, n=96):
    """Simulated: subjects with four visits, two to a home, in 24 primary units and 6 strata."""
    rng, i, t = np.random.default_rng(seed), np.arange(4 * n) // 4, np.arange(4 * n) % 4
    size, home = len(i), i // 2
    data = pd.DataFrame({"id": i, "t": t, "home": home, "psu": i // 4, "stratum": i // 16})
    data["day"], data["kind"] = rng.integers(0, 40, size), rng.choice(["a", "b", "c"], size)
    data["x"], data["z"] = rng.normal(size=size), rng.random(size)
    data["w"], data["row_w"] = rng.integers(1, 4, n // 2)[home], rng.integers(1, 4, size)
    data["some_homes"], data["later"] = (rng.random(n // 2) < 0.85)[home], t > 0
    effect = 0.5 * rng.normal(size=n)[i] + 0.5 * rng.normal(size=n // 2)[home]
    eta = 0.3 * data["x"] + 0.3 * (data["kind"] == "b") + 0.5 * np.sin(5 * data["z"]) + effect
    data["y"], data["count"] = 5 + eta + rng.normal(size=size), rng.poisson(np.exp(eta))
    data["event"] = rng.binomial(1, special.expit(eta))
    data["cost"] = rng.gamma(3, np.exp(0.5 * eta) / 3)
    trials = rng.integers(2, 7, size)
    data["wins"] = rng.binomial(trials, special.expit(eta))
    data["losses"], data["raw"] = trials - data["wins"], data["y"] - 5
    leaves = (t > 0) & (rng.random(size) < special.expit(0.4 * np.roll(data["raw"], 1) - 2.2))
    gone = pd.Series(leaves).groupby(i).cummax().to_numpy()
    if case["missing"] == "left or skipped":
        gone = gone | ((t > 0) & (rng.random(size) < 0.07))
    data["v"] = rng.random(size)
    responses = ["y", "count", "event", "cost", "wins", "losses", "raw"]
    data[responses] = data[responses].astype(float).mask(np.tile(gone[:, None], len(responses)))
    return data


def fit(case, data, design=None, unit=1.0, **options):
    """``design`` replaces the case's entry of `DESIGNS`; z is measured in ``unit``."""
    constructor, response, more, arguments = MODELS[case["model"]]
    weights, units = design or DESIGNS[case["design"]]
    units = {"survey": srm.Survey(weights=weights, **units)} if "psu" in units else units
    roles = {"groups": "id", "time": "t", "subset": case["subset"], **units, **arguments}
    roles |= {} if "survey" in units else {"weights": weights}
    model = constructor(f"{response} ~ x + kind + t + {case['curve']}{more}", data, **roles)
    return model.fit(bandwidth=0.4 if case["curve"].startswith("te") else 0.12 * unit, **options)


def ask(case, res, unit=1.0):
    """The response is measured in ``unit``."""
    response = MODELS[case["model"]][1]
    cut = {"y": 5.2 * unit, "cost": 1.1 * unit}.get(response, 0.5)
    method, options = ESTIMATORS[case["estimator"]]
    functional = FUNCTIONALS[case["functional"]](cut)
    options = options | {name: case[name] for name in ("weighting", "undersmooth")}
    return getattr(res, method)(functional, **case["where"], **options)

"""Coverage under NumPyro models, how often the check after their fit warns, and their speed."""

import time
import warnings
from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from scipy import special, stats

import semirep_sm as srm
from semirep_sm import functionals as fn
from semirep_sm.ppl import NumPyroLikelihood

from .runner import generators, repeat

CLUSTERS, SIZE, SD = 150, 4, 0.8
CUTPOINTS = np.array([-0.5, 1.0, 2.5])


def positive(name):
    return numpyro.param(name, 1.0, constraint=dist.constraints.positive)


def intercept():
    return numpyro.sample("b", dist.Normal(0, positive("sd")))


def ordinal(eta, y, data):
    cuts = numpyro.param("c", jnp.arange(3.0), constraint=dist.constraints.ordered_vector)
    numpyro.sample("y", dist.OrderedLogistic(eta + intercept(), cuts), obs=y)


def tobit(eta, y, data):
    law = dist.Normal(eta + intercept(), positive("sigma"))
    numpyro.sample("y", dist.LeftCensoredDistribution(law, y <= 0), obs=y)


def normal(eta, y, data):
    numpyro.sample("y", dist.Normal(eta + intercept(), positive("sigma")), obs=y)


def logistic(eta, y, data):
    numpyro.sample("y", dist.Bernoulli(logits=eta + intercept()), obs=y)


def slopes(eta, y, data):
    root = numpyro.param("L", jnp.eye(2), constraint=dist.constraints.corr_cholesky)
    sd = numpyro.param("sd", jnp.ones(2), constraint=dist.constraints.positive)
    b = numpyro.sample("b", dist.MultivariateNormal(jnp.zeros(2), scale_tril=sd[:, None] * root))
    numpyro.sample("y", dist.Normal(eta + b[0] + b[1] * data["x"], positive("sigma")), obs=y)


def location_scale(eta, y, data):
    spread = numpyro.sample("spread", dist.LogNormal(numpyro.param("m", 0.0), positive("tau")))
    numpyro.sample("y", dist.Normal(eta + intercept(), spread), obs=y)


# One object for each model, so that its data sets share compiled code.
LIKELIHOODS = {
    model.__name__: NumPyroLikelihood(model)
    for model in (ordinal, tobit, normal, logistic, slopes, location_scale)
}


def predictor(x, z):
    return 0.5 * x + np.sin(4 * z)


def draw(rng, clusters=CLUSTERS, size=SIZE):
    """Covariates, and the predictor with its random intercept."""
    group = np.repeat(np.arange(clusters), size)
    data = pd.DataFrame({"id": group, "x": rng.normal(size=len(group))})
    data["z"] = rng.uniform(size=len(group))
    return data, predictor(data.x, data.z) + SD * rng.normal(size=clusters)[group]


def truths():
    """At x = 1: each model's mean, and its share above 2 (Tobit) or 3 (ordinal, from 1 to 4)."""
    eta, (nodes, weights) = (
        predictor(1, (np.arange(2000) + 0.5) / 2000),
        special.roots_hermitenorm(60),
    )
    logits = eta[:, None] + SD * nodes - CUTPOINTS[:, None, None]
    above = (special.expit(logits) @ weights / weights.sum()).mean(1)
    sd = np.hypot(SD, 1)
    mean = eta * stats.norm.cdf(eta / sd) + sd * stats.norm.pdf(eta / sd)
    return {
        "ordinal": (1 + above.sum(), above[-1]),
        "tobit": (mean.mean(), stats.norm.sf(2, eta, sd).mean()),
    }


def fit(name, formula, data):
    """The fit, and whether the check after it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = srm.SemiparametricModel.from_formula(
            formula, data, groups="id", likelihood=LIKELIHOODS[name]
        ).fit()
    return res, any("does not agree" in str(warning.message) for warning in caught)


def intervals(name, rng):
    data, eta = draw(rng)
    if name == "ordinal":
        data["y"] = 1 + np.digitize(eta + rng.logistic(size=len(data)), CUTPOINTS)
    else:
        data["y"] = np.maximum(eta + rng.normal(size=len(data)), 0)
    res, warned = fit(name, "y ~ x + s(z)", data)
    found = [[res.params["x"], res.bse["x"], *res.conf_int().loc["x"], warned]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", srm.SemirepWarning)
        for functional in fn.mean(), fn.survival(3 if name == "ordinal" else 2):
            summary = res.summary_functional(functional, at={"x": 1})
            found.append([*summary.estimate, *summary.se, *summary.conf_int().iloc[0], warned])
    return found


def coverage(share):
    rows = []
    for name, truth in truths().items():
        found = np.array(repeat(partial(intervals, name), f"NumPyro {name}", 200 * share))
        labels = "Coefficient of x", "Mean", "Tail share"
        for label, true, values in zip(labels, (0.5, *truth), found.swapaxes(0, 1)):
            estimate, se, lower, upper, warned = values.T
            rows.append(
                {
                    "Model": name.capitalize(),
                    "Estimate": label,
                    "Truth": f"{true:.3f}",
                    "Bias ÷ SD": f"{(estimate.mean() - true) / estimate.std():.2f}",
                    "SE ÷ SD": f"{se.mean() / estimate.std():.2f}",
                    "Coverage": f"{np.mean((lower <= true) & (true <= upper)):.1%}",
                    "Fits that warned": f"{warned.mean():.1%}",
                }
            )
    return rows


def with_drop_out(y, rng):
    visits = y.to_numpy().reshape(CLUSTERS, SIZE)
    stays = rng.random((CLUSTERS, SIZE - 1)) > special.expit(1.5 * visits[:, :-1] - 2.5)
    return y.where(np.column_stack([np.ones(CLUSTERS), stays.cumprod(1)]).ravel() > 0)


RESPONSES = {
    "Normal": lambda y, rng: y,
    "Normal, with drop-out after high responses": with_drop_out,
    "Censored at 0, which the model ignores": lambda y, rng: np.maximum(y, 0),
    "Log-normal": lambda y, rng: np.exp(y / 2),
}


def warned(response, rng):
    data, eta = draw(rng)
    data["y"] = RESPONSES[response](eta + rng.normal(size=len(data)), rng)
    return fit("normal", "y ~ x + np.sin(4 * z)", data)[1]


def agreement(share):
    return [
        {
            "Response": name,
            "Warned": f"{np.mean(repeat(partial(warned, name), name, 100 * share)):.0%}",
        }
        for name in RESPONSES
    ]


def seconds(*jobs, runs):
    """Median CPU time of each job; they take turns, after a round that compiles."""
    times = np.empty((1 + runs, len(jobs)))
    for row in times:
        for j, job in enumerate(jobs):
            start = time.process_time()
            job()
            row[j] = time.process_time() - start
    return np.median(times[1:], axis=0)


def timed(name, ours, theirs=None):
    row = {"Job": name, "NumPyro (s)": f"{ours:.3f}"}
    if theirs is not None:
        row |= {"`srm.glmm` (s)": f"{theirs:.3f}", "Ratio": f"{ours / theirs:.1f}"}
    return row


def fit_and_mean(build, formula, data):
    return build(formula, data, groups="id").fit().summary_functional(fn.mean(), at={"x": 1})


def speed(share):
    rng, rows = generators("NumPyro speed", 1)[0], []
    data, eta = draw(rng, 1200, 5)
    data["y"] = 1 * (rng.logistic(size=len(data)) < eta)
    builders = (
        partial(srm.SemiparametricModel.from_formula, likelihood=LIKELIHOODS["logistic"]),
        partial(srm.glmm, family="binomial"),
    )
    for formula in "y ~ x + s(z)", "y ~ x + z":
        jobs = (partial(fit_and_mean, build, formula, data) for build in builders)
        name = f"Logistic `{formula}`, 6,000 rows: fit and mean"
        rows.append(timed(name, *seconds(*jobs, runs=max(round(25 * share), 1))))

    data, eta = draw(rng, 200, 5)
    noise, effect = rng.normal(size=len(data)), rng.normal(size=200)[data.id]
    cases = (
        ("slopes", "Correlated slopes", eta + 0.5 * effect * data.x + noise),
        ("location_scale", "Random mean and spread", eta + np.exp(0.3 * effect) * noise),
    )
    for name, label, y in cases:
        res = fit(name, "y ~ x + s(z)", data.assign(y=y))[0]
        job = partial(res.summary_functional, fn.survival(1))
        rows.append(timed(f"{label}, 1,000 rows: `fn.survival`", *seconds(job, runs=3)))
    return rows


PAGE = "validation/numpyro.md"
TABLES = {"numpyro-coverage": coverage, "numpyro-agreement": agreement, "numpyro-speed": speed}

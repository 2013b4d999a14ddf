"""The timed jobs. ``python -m benchmarks.jobs JOB RESPONSE CLUSTERS SIZE REPEATS`` runs one."""

import sys
import time
import tracemalloc
import warnings

import numpy as np

from .validation.designs import Design

FORMULA, SPLINE = "y ~ x1 + x2 + s(z)", "y ~ x1 + x2 + bs(z, df=10)"


def simulate(response, n_clusters, size):
    """The paper's design; a binary response has a random intercept of variance 1."""
    design = Design(
        n_clusters, (size, size), response=response, intercept=-float(response != "normal")
    )
    return design.draw(np.random.default_rng(1))[["cluster", "visit", "x1", "x2", "z", "y"]]


def ours(model, summary, **options):
    """Our whole job: formula, bandwidth choice, both fits, and a summary with intervals."""

    def job(data):
        import semirep_sm as srm
        from semirep_sm import functionals as fn

        res = getattr(srm, model)(FORMULA, data, groups="cluster", **options).fit()
        F, at = {
            "mean": (fn.mean(), None),
            "survival": (fn.survival([-1, 0, 1, 2, 3]), {"x1": 0.5}),
            "grid": (fn.survival(np.linspace(-1, 3, 50)), {"x1": np.linspace(0, 1, 20)}),
        }[summary]
        return res.summary_functional(F, at=at).to_frame()

    return job


def mixedlm(data):
    import statsmodels.formula.api as smf

    return smf.mixedlm(SPLINE, data, groups="cluster").fit()


def statsmodels_gee(data):
    import statsmodels.api as sm

    family, structure = sm.families.Binomial(), sm.cov_struct.Exchangeable()
    return sm.GEE.from_formula(SPLINE, "cluster", data, family=family, cov_struct=structure).fit()


def gpboost(data):
    import gpboost
    import patsy

    y, exog = patsy.dmatrices(SPLINE, data)
    likelihood = "bernoulli_logit" if data["y"].isin([0, 1]).all() else "gaussian"
    model = gpboost.GPModel(group_data=data["cluster"].to_numpy(), likelihood=likelihood)
    return model.fit(y=np.ravel(y), X=np.asarray(exog))


JOBS = {
    "exchangeable": ours("gls", "survival"),
    "ar1": ours("gls", "survival", cov_struct="ar1", time="visit"),
    "random intercept": ours("glmm", "survival"),
    "grid": ours("gls", "grid"),
    "logistic GEE": ours("gee", "mean", family="binomial", cov_struct="exchangeable"),
    "logistic GLMM": ours("glmm", "mean", family="binomial"),
    "MixedLM": mixedlm,
    "statsmodels GEE": statsmodels_gee,
    "GPBoost": gpboost,
}


def main(name, response, n_clusters, size, repeats):
    """Print the median time, after a small warm-up that does the imports."""
    warnings.simplefilter("ignore")
    job, data = JOBS[name], simulate(response, int(n_clusters), int(size))
    job(simulate(response, 100, 6))
    if repeats == "allocations":
        tracemalloc.start()
        job(data)
        print(tracemalloc.get_traced_memory()[1])
        return
    times = []
    for _ in range(int(repeats)):
        start = time.perf_counter()
        job(data)
        times.append(time.perf_counter() - start)
    print(np.median(times))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""The timed jobs. ``python -m benchmarks.jobs JOB SIZE REPEATS ROWS...`` runs one."""

import sys
import time
import tracemalloc
import warnings

import numpy as np

from .validation.designs import Design

FORMULA, SPLINE = "y ~ x1 + x2 + s(z)", "y ~ x1 + x2 + bs(z, df=10)"


def simulate(job, rows, size=6):
    """The paper's design, and the columns that this job needs.

    A binary response has a random intercept of variance 1.
    """
    rng = np.random.default_rng(1)
    response = (
        "mixed binary" if "logistic" in job else "mixed count" if "count" in job else "normal"
    )
    design = Design(
        rows // size, (size, size), response=response, intercept=-1.0 * ("logistic" in job)
    )
    data = design.draw(rng)[["cluster", "visit", "treated", "x1", "x2", "z", "y"]]
    if job not in MODELS and job not in CLIFFS:
        return data.drop(columns="treated")
    data["half"], data["unit"] = data["visit"] // 3, data["cluster"] % 30
    data["stratum"], data["weight"] = data["unit"] // 2, rng.uniform(1, 3, len(data))
    data["level"] = rng.permutation(len(data)) % (900 if "dummies" in job else 20)
    if "drop" in job:
        leaves = (rng.random(len(data)) < 0.1) & (data["visit"] > 0)
        data["y"] = data["y"].mask(leaves.groupby(data["cluster"]).cummax())
    return data


def ours(model, summary="mean", formula=FORMULA, fit=None, **options):
    """Our whole job: formula, bandwidth choice, both fits, checks, and a summary with intervals."""

    def job(data):
        import semirep_sm as srm
        from semirep_sm import functionals as fn

        roles = {"groups": "cluster", **options}
        if "survey" in roles:
            roles["survey"] = srm.Survey(**roles["survey"])
        res = getattr(srm, model)(formula, data, **roles).fit(**fit or {})
        plug_in, robust = res.summary_functional, res.summary_doubly_robust
        summaries = {
            "table": lambda: res.summary(),
            "mean": lambda: plug_in(fn.mean()),
            "slope": lambda: plug_in(fn.slope("x1")),
            "median": lambda: plug_in(fn.quantile(0.5)),
            "survival": lambda: plug_in(fn.survival([-1, 0, 1, 2, 3]), {"x1": 0.5}),
            "grid": lambda: plug_in(
                fn.survival(np.linspace(-1, 3, 50)), {"x1": np.linspace(0, 1, 20)}
            ),
            "at": lambda: robust(fn.cdf(0), at={"x1": 0.5}),
            "treatment": lambda: robust(fn.mean(), at={"treated": [0, 1]}, treatment="x1 + s(z)"),
            "imputed": lambda: res.summary_imputed(fn.cdf(0), delta=[0, 1]),
            "dropout": lambda: robust(fn.cdf(0), dropout="C(visit) + lag(y)"),
        }
        found = summaries[summary]()
        return found.as_text() if summary == "table" else found.to_frame()

    return job


def _is_binary(data):
    return data["y"].isin([0, 1]).all()


def statsmodels(data):
    import statsmodels.api as sm

    if not _is_binary(data):
        return sm.MixedLM.from_formula(SPLINE, data, groups="cluster").fit()
    family, structure = sm.families.Binomial(), sm.cov_struct.Exchangeable()
    return sm.GEE.from_formula(SPLINE, "cluster", data, family=family, cov_struct=structure).fit()


def gpboost(data):
    import gpboost
    import patsy

    y, exog = patsy.dmatrices(SPLINE, data)
    likelihood = "bernoulli_logit" if _is_binary(data) else "gaussian"
    model = gpboost.GPModel(group_data=data["cluster"].to_numpy(), likelihood=likelihood)
    return model.fit(y=np.ravel(y), X=np.asarray(exog))


def glmm(data):
    import glmm
    import patsy

    spline = np.asarray(patsy.dmatrix("0 + bs(z, df=10)", data))
    columns = {name: data[name].to_numpy() for name in ("x1", "x2")}
    columns |= {f"b{j}": column for j, column in enumerate(spline.T)}
    formula = f"y ~ {' + '.join(columns)} + (1 | cluster)"
    columns |= {name: data[name].to_numpy() for name in ("y", "cluster")}
    return glmm.fit(columns, formula, family="binomial" if _is_binary(data) else "gaussian")


_SURVEY = {"weights": "weight", "psu": "unit", "strata": "stratum"}
MODELS = {
    "spline": ours("gls", fit={"kernel": "spline"}),
    "cyclic curve": ours("gls", formula="y ~ x1 + x2 + s(z, period=1)"),
    "`scale_formula`": ours("gls", "survival", scale_formula="C(visit)"),
    "doubly robust, `at`": ours("gls", "at"),
    "doubly robust, `treatment`": ours("gls", "treatment", FORMULA + " + treated"),
    "drop-out, imputed with `delta`": ours("gls", "imputed", time="visit"),
    "drop-out, doubly robust": ours("gls", "dropout", time="visit"),
    "survey": ours("gls", groups=None, survey=_SURVEY),
    "two-way clusters": ours("gls", groups=None, cluster=["cluster", "level"]),
    "two levels": ours("glmm", formula=FORMULA + " + (1 | cluster/half)", groups=None),
    "two levels, logistic": ours(
        "glmm", formula=FORMULA + " + (1 | cluster/half)", groups=None, family="binomial"
    ),
    "random intercept and AR(1)": ours("glmm", cov_struct="ar1", time="visit"),
    "fixed effects": ours("gls", "slope", FORMULA + " | cluster", groups=None),
}
CLIFFS = {
    "20 curves": ours("gls", formula="y ~ x1 + s(z, by=C(level))"),
    "900 dummies, with `summary()`": ours("gls", "table", "y ~ C(level) + s(z)"),
    "a median under a count GLMM": ours("glmm", "median", family="poisson"),
    "survival on a 50 × 20 grid": ours("gls", "grid"),
    "backfitting, random slope": ours("glmm", fit={"method": "backfit"}, re_formula="1 + x1"),
}
JOBS = {
    "exchangeable": ours("gls", "survival"),
    "ar1": ours("gls", "survival", cov_struct="ar1", time="visit"),
    "random intercept": ours("glmm", "survival"),
    "logistic GEE": ours("gee", family="binomial", cov_struct="exchangeable"),
    "logistic GLMM": ours("glmm", family="binomial"),
    **MODELS,
    **CLIFFS,
    **{
        kind + peer.__name__: peer
        for peer in (statsmodels, gpboost, glmm)
        for kind in ("", "logistic ")
    },
}


def main(name, size, repeats, *rows):
    """Print the median time at each number of rows, after a warm-up that does the imports.

    A job is repeated until it has had two seconds, or five for its first three runs, and at most
    ``repeats`` times.
    """
    warnings.simplefilter("ignore")
    job = JOBS[name]
    (JOBS["exchangeable"] if name in CLIFFS else job)(simulate(name, 600))
    for count in rows:
        data, times = simulate(name, int(count), int(size)), []
        if repeats == "allocations":
            tracemalloc.start()
            job(data)
            print(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
            continue
        while len(times) < int(repeats) and sum(times) < 2 + 3 * (len(times) < 3):
            start = time.perf_counter()
            job(data)
            times.append(time.perf_counter() - start)
        print(np.median(times))


if __name__ == "__main__":
    main(*sys.argv[1:])

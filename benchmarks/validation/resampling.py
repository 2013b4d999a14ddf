"""Analytic standard errors beside the bootstrap's."""

import numpy as np

from semirep_sm import functionals as fn

from .coverage import FORMULA, MISSING
from .runner import generators

FUNCTIONALS = {
    "mean": fn.mean(),
    "survival(2)": fn.survival(2),
    "cdf(0)": fn.cdf(0),
    "variance": fn.variance(),
    "std": fn.std(),
    "quantile(0.25)": fn.quantile(0.25),
    "slope(x1)": fn.slope("x1"),
    "slope(z)": fn.slope("z"),
    "expectation(abs)": fn.expectation(np.abs),
    "any_below(0)": fn.any_below(0),
    "any_above(3)": fn.any_above(3),
}


def table(share):
    """One data set of 300 clusters, with responses missing, for each of two models."""
    gaussian, binary = (
        study.model(FORMULA, study.draw(generators(study.name, 1)[0]), groups="cluster").fit()
        for study in MISSING[:2]
    )
    jobs = [
        (f"Gaussian, {name}", gaussian.summary_functional, F, {}) for name, F in FUNCTIONALS.items()
    ]
    jobs.append(("Logistic GEE, mean", binary.summary_functional, fn.mean(), {}))
    for label, res, names in (
        ("Gaussian", gaussian, ("mean", "survival(2)", "std", "quantile(0.25)")),
        ("Logistic GEE", binary, ("mean",)),
    ):
        for name in names:
            jobs.append((f"{label}, imputed {name}", res.summary_imputed, FUNCTIONALS[name], {}))
            robust = res.summary_doubly_robust, FUNCTIONALS[name], {"propensity": "x1 + z"}
            jobs.append((f"{label}, doubly robust {name}", *robust))
    rows, n_boot = [], max(round(500 * share), 10)
    for label, method, F, options in jobs:
        analytic = method(F, **options).se.iloc[0]
        resampled = method(F, **options, inference="bootstrap", n_boot=n_boot, seed=0)
        rows.append(
            {
                "Summary": label,
                "Analytic SE": f"{analytic:.4f}",
                "Bootstrap ÷ analytic": f"{resampled.se.iloc[0] / analytic:.2f}",
                "Failed": resampled.n_failed,
            }
        )
    return rows


PAGE = "validation.md"
TABLES = {"bootstrap": table}

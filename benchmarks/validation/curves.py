"""The curves themselves: the size of their tests, and the coverage of their bands."""

import warnings
from functools import partial

import numpy as np

import semirep_sm as srm

from .coverage import FORMULA
from .designs import Design, curve
from .runner import repeat

_LOGISTIC = {"family": "binomial", "cov_struct": "exchangeable"}
_NULLS = {
    "Gaussian, 100 clusters": (Design(amplitude=0), srm.gls, FORMULA, "s(z)"),
    "Gaussian, 20 clusters": (Design(20, amplitude=0), srm.gls, FORMULA, "s(z)"),
    "Skewed Z, unequal clusters": (
        Design(sizes=(1, 12), rows_per_z=1, z="skewed", amplitude=0),
        srm.gls,
        FORMULA,
        "s(z)",
    ),
    "Logistic GEE": (
        Design(amplitude=0, response="binary", intercept=-1),
        partial(srm.gee, **_LOGISTIC),
        FORMULA,
        "s(z)",
    ),
    "Poisson GLMM": (
        Design(amplitude=0, response="mixed count", intercept=-1),
        partial(srm.glmm, family="poisson"),
        FORMULA,
        "s(z)",
    ),
    "A second smooth": (Design(), srm.gls, "y ~ x1 + I(x2) + s(z) + s(noise)", "s(noise)"),
    "A varying coefficient": (Design(), srm.gls, FORMULA + " + s(z, by=x1)", "s(z):x1"),
}


def _pvalues(design, model, formula, term, rng):
    data = design.draw(rng)
    data["noise"] = 0.5 * data["z"] + rng.random(len(data))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", srm.SemirepWarning)
        tests = model(formula, data, groups="cluster").fit().smooth_tests()
    return tests.loc[term, ["pvalue_no_effect", "pvalue_linear"]].to_numpy()


def test_sizes(share):
    rows = []
    for name, case in _NULLS.items():
        rejected = 100 * np.mean(
            np.array(repeat(partial(_pvalues, *case), name, 1000 * share)) < 0.05, 0
        )
        rows.append(
            {
                "No effect in truth": name,
                "Test of no effect %": f"{rejected[0]:.1f}",
                "Test of a straight line %": f"{rejected[1]:.1f}",
            }
        )
    return rows


def _bands(n, rng):
    data = Design(n).draw(rng)
    z = np.linspace(data["z"].min(), data["z"].max(), 50)
    band = srm.gls(FORMULA, data, groups="cluster").fit().smooth(at=z)
    truth = curve(z) - curve(data["z"]).mean()
    pointwise = (band["lower"] <= truth) & (truth <= band["upper"])
    together = (band["lower_simultaneous"] <= truth) & (truth <= band["upper_simultaneous"])
    return [together.all(), *pointwise]


def band_coverage(share):
    rows = []
    for n in (100, 1000):
        covered = 100 * np.mean(repeat(partial(_bands, n), f"bands {n}", 500 * share), axis=0)
        rows.append(
            {
                "Clusters": n,
                "Pointwise, mean over Z %": f"{covered[1:].mean():.1f}",
                "Pointwise, worst Z %": f"{covered[1:].min():.1f}",
                "Simultaneous %": f"{covered[0]:.1f}",
            }
        )
    return rows


PAGE = "validation/curves.md"
TABLES = {"tests": test_sizes, "bands": band_coverage}

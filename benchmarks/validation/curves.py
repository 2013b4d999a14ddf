"""The size of the tests of a curve."""

import warnings
from functools import partial

import numpy as np

import semirep_sm as srm

from .coverage import FORMULA
from .designs import Design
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


PAGE = "validation/curves.md"
TABLES = {"tests": test_sizes}

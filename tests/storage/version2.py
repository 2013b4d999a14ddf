"""The fits in ``fixtures/version2_*.srm``, on simulated data, and what is asked of each.

``python -m tests.storage.version2`` wrote the files and their numbers. It overwrites nothing.
"""

import json
import warnings
from pathlib import Path

import numpy as np

import semirep_sm as srm
from semirep_sm import functionals as fn

from ..simulated import clustered

FIXTURES = Path(__file__).parents[1] / "fixtures"
_SURVEY = srm.Survey(weights="years", psu="psu", strata="stratum", fpc=0.1, lonely="adjust")
_VISITS = {"groups": "id", "time": "visit"}
FITS = {
    "scale": (srm.gls, "y ~ x + s(z)", {**_VISITS, "cov_struct": "ar1", "scale_formula": "side"}),
    "survey": (srm.gee, "event ~ x + s(z, period=1)", {"family": "binomial", "survey": _SURVEY}),
    "two_way": (srm.gls, "y ~ x + s(z, k=6)", {"cluster": ["id", "visit"], "subset": "inside"}),
    "nested": (srm.glmm, "count ~ x + s(z) + (1 | id/side)", {"family": "poisson"}),
    "serial": (srm.glmm, "y ~ x + s(z) + (1 + x || id)", {"cov_struct": "ar1", "time": "time"}),
    "panel": (srm.gee, "count ~ x + s(z) | id", {"family": "poisson"}),
}


def numbers(res):
    mean = res.summary_functional(fn.mean(), at={"x": [0, 1]})
    parts = res.params, res.bse, res.aux_params, res.bandwidth, res.smooth()["estimate"]
    return np.concatenate([*parts, res.predict().iloc[::20], mean.estimate, mean.se])


def write_fixtures(version, fits, data):
    path = FIXTURES / f"version{version}.json"
    with path.open("x") as file, warnings.catch_warnings(action="ignore"):
        found = {}
        for name, (constructor, formula, options) in fits.items():
            res = constructor(formula, data, **options).fit()
            res.save(FIXTURES / f"version{version}_{name}.srm")
            found[name] = numbers(res).tolist()
        json.dump(found, file)


if __name__ == "__main__":
    data = clustered(np.random.default_rng(2), 60)
    data = data.assign(psu=data["id"] % 3, stratum=data["id"] // 6, inside=data["w"] < 0.9)
    data.loc[data.index % 9 == 0, ["y", "event", "count"]] = np.nan
    write_fixtures(2, FITS, data)

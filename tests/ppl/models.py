"""The gallery of docs/likelihoods.md, and what the tests of NumPyro models have in common."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import numpyro
import pandas as pd
import pytest
from scipy import special

import semirep_sm as srm
from semirep_sm.ppl import NumPyroLikelihood

_PAGE = (Path(__file__).parents[2] / "docs" / "likelihoods.md").read_text(encoding="utf-8")
_SECTION = _PAGE.split("\n## Gallery\n")[1].split("\n## ")[0]
_NAMES = {"__name__": "gallery"}
exec("\n".join(re.findall(r"^```python\n(.*?)^```", _SECTION, re.S | re.M)), _NAMES)
#: Tests share these likelihoods, and with them their compiled code.
gallery = SimpleNamespace(**_NAMES)
positive, random_intercept = gallery.positive, gallery.random_intercept
needs_censoring = pytest.mark.skipif(
    tuple(map(int, numpyro.__version__.split(".")[:2])) < (0, 20),
    reason="NumPyro has had censored distributions since 0.20",
)

NODES, WEIGHTS = special.roots_hermitenorm(60)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def clusters(count=150, size=4):
    """Simulated covariates, a standard normal effect ``b`` of each cluster, and the generator."""
    rng, group = np.random.default_rng(0), np.repeat(np.arange(count), size)
    data = pd.DataFrame({"id": group, "t": np.tile(np.arange(size), count)})
    data["x"], data["z"] = rng.normal(size=len(group)), rng.uniform(size=len(group))
    return data.assign(b=rng.normal(size=count)[group]), rng


def build(likelihood, data, formula="y ~ x", **options):
    if not isinstance(likelihood, srm.Likelihood):
        likelihood = NumPyroLikelihood(likelihood)
    return srm.SemiparametricModel.from_formula(
        formula, data, groups="id", likelihood=likelihood, **options
    )


def fit(likelihood, data, formula="y ~ x", **options):
    return build(likelihood, data, formula).fit(**options)


def estimate(res, functional, **options):
    return res.summary_functional(functional, **options).estimate.iloc[0]

"""The law of a response given others of its cluster, against the literal conditional normal."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import semirep_sm as srm

from ..simulated import build, clustered

GAUSSIAN = ["independence", "exchangeable", "ar1", "ar1 regular", "nested", "unstructured"]


@pytest.mark.parametrize("factor", [1, -0.3])
@pytest.mark.parametrize("name", [*(f"gls {s}" for s in GAUSSIAN), "lmm", "lmm slope"])
def test_equals_the_literal_conditional_normal(name, factor):
    rng = np.random.default_rng(0)
    model = build(name, clustered(rng, 40, (1, 6)), "x")
    likelihood, rows = model._likelihood, model._design.population
    eta = 0.2 * rng.normal(size=len(rows))
    aux = factor * (likelihood.start_aux(rows, eta) + 0.02)
    given = rng.random(len(rows)) < 0.5
    assert (rows.clusters.sum(given) == 0).any()
    hidden = replace(rows, y=np.where(given, rows.y, np.nan))
    law = likelihood.conditional_law(hidden, eta, aux, given)
    assert np.isfinite([law.mean(), law.cdf(0.0)]).all()

    params = likelihood.structure.constrain(aux[1:])
    for index in np.split(np.arange(len(rows)), rows.clusters.starts[1:]):
        covariance = np.exp(aux[0]) * likelihood.structure.blocks(rows, index[None], params)[0]
        g, m = given[index], ~given[index]
        gain = covariance[m][:, g] @ np.linalg.inv(covariance[g][:, g])
        assert_allclose(law.mean()[index[m]], eta[index[m]] + gain @ (rows.y - eta)[index[g]])
        left = covariance[m][:, m] - gain @ covariance[g][:, m]
        assert_allclose(law.var()[index[m]], np.diag(left))


@pytest.mark.parametrize(
    "options",
    [{}, {"cov_struct": "ar1", "time": "t"}, {"cov_struct": "nested", "subgroups": "side"}],
)
def test_clusters_of_any_size(options):
    rng, t = np.random.default_rng(0), np.tile(np.arange(20_000), 2)
    data = pd.DataFrame({"id": np.repeat([0, 1], 20_000), "t": t, "side": t // 100})
    model = srm.gls("y ~ t", data.assign(y=rng.normal(size=len(t))), groups="id", **options)
    likelihood, rows, eta = model._likelihood, model._design.population, np.zeros(len(t))
    aux = likelihood.start_aux(rows, eta)
    variance = likelihood.conditional_law(rows, eta, aux, t % 2 == 0).var()[t % 2 == 1]
    assert np.all((variance > 0) & (variance < np.exp(aux[0])))


def test_a_gee_has_no_conditional_law(data):
    model = build("gee gaussian", data, "x")
    likelihood, rows, eta = model._likelihood, model._design.population, np.zeros(len(data))
    assert likelihood.conditional_law(rows, eta, likelihood.start_aux(rows, eta), eta < 1) is None

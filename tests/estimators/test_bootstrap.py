import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import semirep_sm as srm
from semirep_sm import functionals as fn

from ..simulated import build


@pytest.fixture(scope="module")
def res(_data):
    return build("gls exchangeable", _data, formula_engine="patsy").fit()


def resample(res, **options):
    options = {"inference": "bootstrap", "n_boot": 12, "seed": 3, **options}
    return res.summary_functional(lambda p: p.sf(1), at={"x": [0, 1]}, **options).cov()


@pytest.mark.parametrize("inference", ["bootstrap", "parametric-bootstrap"])
def test_it_agrees_with_the_analytic_error(inference):
    data = srm.datasets.simulate_sine(300, seed=0)
    data["y"] = data["y"].where(np.random.default_rng(0).random(len(data)) < 0.5 + data["x1"] / 2)
    res = srm.gls("y ~ x1 + x2 + s(z)", data, groups="cluster").fit()
    analytic = res.summary_doubly_robust(fn.survival([0, 2]), "x1")
    resampled = res.summary_doubly_robust(
        fn.survival([0, 2]), "x1", inference=inference, n_boot=200, seed=0
    )
    assert_array_equal(resampled.estimate.round(12), analytic.estimate.round(12))
    # Three Monte Carlo standard errors.
    assert_allclose(resampled.se, analytic.se, rtol=0.15)
    assert_allclose(resampled.contrast().se, analytic.contrast().se, rtol=0.15)


def test_the_seed_alone_fixes_the_numbers(res):
    assert_array_equal(resample(res, n_jobs=2), resample(res, n_jobs=1))
    assert not np.allclose(resample(res, seed=4), resample(res), atol=0)


def test_a_dask_cluster_gives_the_same_numbers(res):
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            found = resample(res)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    assert_array_equal(found, resample(res))


def test_failures_are_counted(data):
    res = build("gls exchangeable", data, "I(id < 2) + s(z)").fit()
    with pytest.warns(srm.SemirepWarning, match=r"\d+ of 40 bootstrap replicates failed.*constant"):
        summary = res.summary_functional(fn.mean(), inference="bootstrap", n_boot=40, seed=0)
    assert f"{summary.n_failed} failed" in str(summary)


def test_simulate_is_seeded_and_indexed(res):
    assert res.simulate(seed=1).equals(res.simulate(seed=1))
    assert not res.simulate(seed=1).equals(res.simulate(seed=2))
    assert res.simulate().index.equals(res.resid.index)

"""Hundreds of dummies are held sparse, which changes no number."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import semirep_sm as srm
from semirep_sm import _numeric
from semirep_sm import functionals as fn
from semirep_sm._fitting.matrix import SparseModelMatrix

from ..simulated import build, clustered


@pytest.fixture(scope="module")
def wide():
    rng = np.random.default_rng(5)
    data = clustered(rng, 500)
    return data.assign(level=rng.permutation(len(data)) % 60)


@pytest.mark.parametrize("name", ["gls exchangeable", "gls ar1", "gls nested", "gee logit ar1"])
@pytest.mark.filterwarnings("ignore::semirep_sm.SemirepWarning")
def test_sparse_and_dense_columns_agree(wide, name, monkeypatch):
    def numbers():
        res = build(name, wide, "x + C(level) + s(z)").fit(bandwidth=0.1)
        mean = res.summary_functional(fn.mean(), at={"x": 0})
        found = res.params, res.bse, res.conf_int(), mean.to_frame(), res.smooth()
        return isinstance(res._fit.matrix, SparseModelMatrix), np.hstack([*map(np.ravel, found)])

    is_sparse, found = numbers()
    monkeypatch.setattr(_numeric, "MANY_COLUMNS", 10**6)
    still_sparse, expected = numbers()
    assert is_sparse and not still_sparse
    assert_allclose(found, expected, rtol=1e-6, atol=1e-7)


def test_they_equal_least_squares(wide):
    ours = srm.gee("y ~ x + C(level)", wide, groups="id").fit(small_sample=False)
    options = {"groups": wide["id"], "use_correction": False}
    theirs = smf.ols("y ~ x + C(level)", wide).fit(cov_type="cluster", cov_kwds=options)
    assert_allclose(ours.params[theirs.params.index], theirs.params, atol=1e-9)
    assert_allclose(ours.bse[theirs.bse.index], theirs.bse, rtol=1e-7)

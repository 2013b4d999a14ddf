import numpy as np
import pytest
from numpy.testing import assert_allclose

from semirep_sm import functionals as fn
from semirep_sm._functionals import averaging

from ..simulated import build, clustered


@pytest.mark.filterwarnings("ignore:The fitted distribution")
@pytest.mark.parametrize(
    ("name", "F"),
    [("gls exchangeable", fn.cdf(np.linspace(-7, 3, 9))), ("glmm logit", fn.mean())],
)
def test_a_table_of_the_predictor_gives_what_the_rows_do(name, F, monkeypatch):
    data = clustered(np.random.default_rng(0), 6000)
    res = build(name, data, weights="weight").fit(bandwidth=0.2, small_sample=False)
    tables, make = [], averaging.PredictorTable
    monkeypatch.setattr(averaging, "PredictorTable", lambda *a: tables.append(a) or make(*a))
    summaries = []
    for least in (0, np.inf):
        monkeypatch.setattr(averaging, "_TABLE_ROWS", least)
        summaries.append(res.summary_functional(F, at={"x": 1}, by="side").to_frame())
    assert tables
    assert_allclose(*summaries, rtol=3e-5)

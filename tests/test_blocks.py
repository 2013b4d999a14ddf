from numpy.testing import assert_allclose

from semirep_sm import _numeric
from semirep_sm import functionals as fn

from .simulated import build


def test_going_by_blocks_changes_nothing(data, monkeypatch):
    def answers():
        res = build("gls exchangeable", data).fit()
        return res.bse, res.summary_functional(fn.survival(0), at={"x": [0, 1]}).to_frame()

    whole = answers()
    monkeypatch.setattr(_numeric, "_BLOCK", 37)
    for found, expected in zip(answers(), whole):
        assert_allclose(found, expected, rtol=1e-7)

"""Slopes are refused across a jump of any size, and equal the derivative where there is none."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import semirep_sm as srm
from semirep_sm import functionals as fn

pytestmark = pytest.mark.filterwarnings("ignore:.*may be biased")
START = pd.Timestamp("2021-01-02")


def hinge(x):
    return np.where(x > 4, x - 4, 0)


def nudged(x):
    return np.sin(x) + 1e-7 * (x > 3.3)


@pytest.fixture(scope="module", params=["whole", "continuous"])
def frame(request):
    """Whole values lie on the steps, and continuous ones between them."""
    rng, n = np.random.default_rng(0), 300
    x = rng.uniform(0, 12, n)
    x = np.floor(x) if request.param == "whole" else x
    x[:3] = 3
    frame = pd.DataFrame({"x": x, "w": rng.normal(size=n), "z": rng.random(n)})
    frame = frame.assign(id=np.arange(n) // 5, rare=np.arange(n) == 100)
    frame["date"] = START + pd.to_timedelta(np.round(30 * x), "D")
    frame["y"] = x / 4 + frame.w + rng.normal(size=n) + rng.normal(size=n // 5).repeat(5)
    return frame


@pytest.mark.parametrize("at", [None, {"w": 1.0}, {"x": 3.0}, {"x": 5.4}])
@pytest.mark.parametrize(
    "terms",
    [
        "np.floor(x)",
        "np.round(x, 3)",
        "x + I(x // 2)",
        "I(x % 5)",
        "I(x + 1e-6 * np.floor(x))",
        "pd.cut(x, [-1, 4, 8, 13])",
        "C(x // 4)",
        "x.round()",
        "np.sign(x - 3)",
        "x + I(x > 5 + w)",
        "I(x + rare * (x // 3))",
        "x + offset(0.001 * (x // 1))",
        "x + s(z, by=np.floor(x))",
        "s(x // 1)",
        "x + (1 + np.floor(x / 4) | id)",
    ],
)
def test_a_staircase_is_refused(frame, terms, at):
    res = (srm.glmm if "|" in terms else srm.gls)(f"y ~ w + {terms}", frame)
    res = res.fit(**({"bandwidth": 2.0} if "s(" in terms.replace("offset(", "") else {}))
    with pytest.raises(srm.SemirepError, match="A term jumps as 'x' moves"):
        res.summary_functional(fn.slope("x"), at=at)


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
@pytest.mark.parametrize(
    "terms",
    [
        "nudged(x)",
        "x + I(x == 3)",
        "x + I(abs(x - 3.5) / (x - 3.5))",
        "bs(x, df=3, degree=0)",
        "C(x > 4, Treatment(True))",
        "date.dt.month",
        "date.dt.day_of_year",
    ],
)
def test_a_tiny_or_hidden_jump_is_refused(frame, terms, engine):
    res = srm.gls(f"y ~ {terms}", frame, formula_engine=engine).fit()
    with pytest.raises(srm.SemirepError, match="A term jumps"):
        res.summary_functional(fn.slope("date" if "date" in terms else "x"))


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
@pytest.mark.parametrize(
    "terms",
    [
        "x + pos(x - 4)",
        "abs(x - 4)",
        "hinge(x)",
        "I((x - 4) * (x > 4))",
        "I((x - w) * (x > w))",
        "x.clip(2, 9)",
        "I(1 / (x + 1)) + I(x / (z + 1))",
        "np.sin(2 * np.pi * (x % 5) / 5)",
        "np.power(x + 2000, 3)",
        "bs(x, knots=[4, 8], degree=1)",
        "cr(x, df=4, constraints='center')",
        "s(x, period=5)",
        "s(x % 5, period=5)",
    ],
)
def test_kinks_splines_and_cycles_have_the_slope_of_their_predictions(frame, terms, engine):
    res = srm.gls(f"y ~ {terms}", frame, formula_engine=engine).fit()
    step = 1e-4 * frame.x.std(ddof=0)
    up, down = (
        res.undersmoothed.predict(frame.assign(x=frame.x + move)).mean() for move in (step, -step)
    )
    found = res.summary_functional(fn.slope("x")).estimate
    assert_allclose(found, (up - down) / (2 * step), rtol=1e-5, atol=1e-9)


def test_the_clock_s_own_ticks_are_no_steps(frame):
    res = srm.gls("y ~ I((date.dt.tz_localize(None) - START).dt.total_seconds())", frame).fit()
    found = res.summary_functional(fn.slope("date")).estimate
    assert_allclose(found, 86_400 * res.params.iloc[1], rtol=1e-5)


def test_a_single_step_has_a_slope_on_either_side(frame):
    res = srm.gls("y ~ x * I(x > 5)", frame).fit()
    found = res.summary_functional(fn.slope("x"), at={"x": [2, 8]}).estimate
    assert_allclose(found, res.params["x"] + np.array([0, res.params.iloc[-1]]))
    for at in (None, {"x": [2, 5]}):
        with pytest.raises(srm.SemirepError, match=r"jumps.*I\(x > 5\)"):
            res.summary_functional(fn.slope("x"), at=at)

"""A sound model is not refused, and a refusal names its true cause."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import semirep_sm as srm
from semirep_sm import _limits
from semirep_sm import functionals as fn


@pytest.fixture
def dated(data):
    days = np.random.default_rng(2).uniform(0, 1100, len(data))
    return data.assign(when=pd.Timestamp("2021") + pd.to_timedelta(days.round(2), "D"), t=days)


@pytest.mark.parametrize(
    ("terms", "first", "second"),
    [
        ("s({}, period=365) + s({})", "when.dt.day_of_year", "when"),
        ("s({}, period=365) + {}", "when.dt.day_of_year", "when"),
        ("s({}, period=12) + s({}, period=24)", "when.dt.month", "when.dt.hour"),
        ("s({}) + s({})", "t % 7", "t"),
        ("I({}) + s({})", "t % 7", "t"),
        ("s({}) + {}", "np.abs(x)", "x"),
        ("s({0}) + {0}:{1}", "x", "when.dt.month"),
    ],
)
def test_parts_of_one_column_fit_as_columns_of_their_own_do(dated, terms, first, second):
    a, b = (eval(text, {"np": np}, dict(dated.items())) for text in (first, second))
    ours = srm.gee("y ~ " + terms.format(first, second), dated)
    expected = srm.gee("y ~ " + terms.format("a", "b"), dated.assign(a=a, b=b))
    assert_allclose(*(model.fit(bandwidth=40).fittedvalues for model in (ours, expected)))


@pytest.mark.parametrize(
    "terms",
    [
        "s(z) + s(log(z))",
        "s(x) + s(np.abs(x))",
        "s(x**2) + cos(x)",
        "s(z) + z.pow(2)",
        "s(t) + s(t % 2000)",
    ],
)
def test_a_curve_in_a_smooths_argument_is_refused(dated, terms):
    with pytest.raises(srm.SemirepError, match=r"same curve|aliased"):
        srm.gee(f"y ~ {terms}", dated)


DAYS = pd.to_datetime(["2020-01-01", "2020-04-01", "2020-07-01"])


@pytest.mark.parametrize(
    ("levels", "written"),
    [
        (DAYS, "2020-04-01"),
        (DAYS, datetime.date(2020, 4, 1)),
        (DAYS.tz_localize("Asia/Tokyo"), "2020-04-01"),
        (DAYS.date, pd.Timestamp("2020-04-01")),
        (DAYS.to_period("Q"), "2020Q2"),
        (DAYS - DAYS[0], "91 days"),
        (pd.IntervalIndex.from_breaks([0, 1, 2, 3]), "(1, 2]"),
        (np.array([3, 6, 9]), "6"),
    ],
)
def test_a_level_may_be_written_in_another_form(data, levels, written):
    data["when"] = levels[data["id"].to_numpy() % 3]
    res, expected = srm.gee("y ~ C(when)", data).fit(), data["y"][data["id"] % 3 == 1].mean()
    assert_allclose(res.predict({"when": [written]}), expected)
    assert_allclose(res.summary_functional(fn.mean(), at={"when": written}).estimate, expected)
    for unseen in ("2020-04-02", "soon"):
        with pytest.raises(srm.SemirepError, match="has not seen"):
            res.predict({"when": [unseen]})


@pytest.mark.parametrize("label", ["A slip", "slip"])  # the reference level, and the last
@pytest.mark.parametrize("terms", ["arm * C(side)", "arm * x", "arm:C(side)"])
def test_a_stray_label_is_named(data, terms, label):
    data.loc[11, "arm"] = label
    with pytest.raises(srm.SemirepError, match=f"[Oo]nly one row .* arm = '{label}'"):
        srm.gee(f"y ~ {terms}", data).fit()


def test_an_empty_cell_is_named_and_other_aliasing_is_not_blamed_on_levels(data):
    with pytest.raises(srm.SemirepError, match=r"arm = 'b', and none has it with side = 1"):
        srm.gee("y ~ arm * C(side)", data.query("arm != 'b' or side == 0")).fit()
    data.loc[11, "arm"] = "slip"
    with pytest.raises(srm.SemirepError, match=r"aliased.*: x, I\(2 \* x\)"):
        srm.gee("y ~ arm + x + I(2 * x)", data).fit()


def test_a_propensity_may_fill_in_its_own_gaps(data):
    data["y"], data["gappy"] = data["y"].where(data["w"] < 0.8), data["z"].where(data["x"] < 1)
    res = srm.gee("y ~ x", data.assign(filled=data["gappy"].fillna(0))).fit()
    ours, expected = (
        res.summary_doubly_robust(fn.mean(), propensity=terms).to_frame()
        for terms in ("gappy.fillna(0)", "filled")
    )
    pd.testing.assert_frame_equal(ours, expected)
    for terms in ("gappy.fillna(0) + gappy", "z.where(x < 1)"):
        with pytest.raises(srm.SemirepError, match=r"propensity.* is missing in \d+ rows"):
            res.summary_doubly_robust(fn.mean(), propensity=terms)


def test_complete_visits_refuses_what_will_not_fit_in_memory(monkeypatch):
    monkeypatch.setattr(_limits, "available_memory", lambda: 2**27)
    row = np.arange(6000)
    sparse = pd.DataFrame({"id": row, "t": pd.Categorical(row % 900, ordered=True)})
    with pytest.raises(srm.SemirepError, match=r"6,000 clusters at 900 visits would need"):
        srm.complete_visits(sparse, groups="id", time="t")

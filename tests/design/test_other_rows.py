"""A term gives new rows the values that the fit gave them, or it is refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import semirep_sm as srm
from semirep_sm import functionals as fn

ENGINES = pytest.mark.parametrize("engine", ["formulaic", "patsy"])
REFUSED = {"expected_exception": srm.SemirepError, "match": "depends on other rows"}


@pytest.fixture
def homes():
    rng = np.random.default_rng(4)
    frame = pd.DataFrame({"home": np.repeat(np.arange(90), rng.integers(1, 4, 90))})
    n = len(frame)
    frame = frame.assign(y=rng.normal(size=n), x=rng.normal(size=n), t=rng.integers(0, 4, n))
    frame["gappy"] = frame["x"].where(rng.random(n) < 0.8)
    return frame.assign(far=frame["gappy"] + 1e9, arm=rng.choice(["a", "b"], n))


@ENGINES
@pytest.mark.parametrize(
    "term",
    [
        "x.groupby(home).transform('mean')",
        "t.groupby(home).transform('max')",
        "t.groupby(home).cumcount()",
        "gappy.fillna(gappy.median())",
        "I(far.fillna(far.mean()) - 1e9)",
        "gappy.ffill().fillna(0)",
        "t.shift(fill_value=0)",
        "x.clip(x.quantile(0.1), x.quantile(0.9))",
        "C(pd.qcut(x, 3, labels=False))",
        "I(x / np.matmul(x, x))",
        "s(x.rank())",
    ],
)
def test_no_row_hides_a_dependence_on_the_others(homes, term, engine):
    res = srm.gee(f"y ~ {term}", homes, formula_engine=engine).fit(bandwidth=50)
    for new in (homes.iloc[[7]], homes.iloc[::3]):
        with pytest.raises(**REFUSED):
            res.predict(new)


@pytest.mark.parametrize("term", ["I(t / t.max())", "t.rank(method='dense')"])
def test_a_dependence_that_only_the_new_values_reveal_is_refused(homes, term):
    res = srm.gee(f"y ~ {term}", homes).fit()
    for t in (1, 7):
        with pytest.raises(**REFUSED):
            res.predict({"t": [t]})
        with pytest.raises(**REFUSED):
            res.summary_functional(fn.mean(), at={"t": t})


def test_arrays_outside_the_data_do_not_follow_new_rows(homes):
    listed, both = homes["x"].tolist(), homes[["x", "t"]].to_numpy()  # noqa: F841
    for term in ("I(t + listed)", "both"):
        with pytest.raises(**REFUSED):
            srm.gee(f"y ~ {term}", homes).fit().predict(homes.iloc[::-1])


def test_a_constant_that_is_altered_after_the_fit_is_noticed(homes):
    knots = [0.0]
    res = srm.gee("y ~ pos(x - knots[0])", homes).fit()
    assert_allclose(res.predict(homes), res.fittedvalues)
    knots[0] = 1.0
    with pytest.raises(**REFUSED):
        res.predict(homes)


@ENGINES
def test_at_may_set_the_other_columns(homes, engine):
    homes["usual"] = homes.groupby("home")["x"].transform("mean")
    ours, expected = (
        srm.gee(f"y ~ arm * {term}", homes, formula_engine=engine)
        .fit()
        .summary_functional(fn.mean(), at={"arm": ["a", "b"]})
        for term in ("x.groupby(home).transform('mean')", "usual")
    )
    pd.testing.assert_frame_equal(ours.to_frame(), expected.to_frame())


@ENGINES
@pytest.mark.parametrize(
    "term", ["bs(x, knots=KNOTS)", "C(arm.str.upper(), Sum)", "single.clip(2000.1)", "TABLE[t]"]
)
def test_terms_that_work_row_by_row_pass(homes, term, engine):
    KNOTS, TABLE = [0.0], np.sqrt(np.arange(len(homes)))  # noqa: F841
    homes["single"] = np.float32(2000 + homes["x"])
    res = srm.gee(f"y ~ {term}", homes, formula_engine=engine).fit()
    assert_allclose(res.predict(homes.iloc[::-7]), res.fittedvalues.iloc[::-7])
    assert np.isfinite(res.predict(homes.assign(single=2000.123456789))).all()

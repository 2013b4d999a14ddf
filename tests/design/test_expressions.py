"""An expression means what it means in pandas and statsmodels, on the user's own column."""

import datetime
import gc
import weakref
from contextlib import nullcontext

import formulaic
import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import semirep_sm as srm
from semirep_sm import functionals as fn
from semirep_sm._design.data.columns import as_frame

ENGINES = pytest.mark.parametrize("engine", ["formulaic", "patsy"])
SCORE, PART = {"lo": 0, "mid": 1, "top": 4}, {"lo": "A", "mid": "B"}
TABLE, CUT, START = np.array([0.3, 1.0, 0.1, 2.0]), np.float32(0.3), pd.Timestamp("2020-06-01")
N = 160


def simulate():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "id": np.arange(N) // 4,
            "y": rng.normal(size=N),
            "x": rng.normal(size=N),
            "t": rng.integers(0, 4, N),
            "long": 10**17 + rng.integers(0, 3, N),
            "dose": rng.choice(np.float32([0.1, 0.2, 0.3, 1 / 3, 0.7]), N),
            "b": rng.random(N) < 0.5,
            "g": rng.choice(list(SCORE), N),
            "code": rng.choice(["01", "02", "11"], N),
            "o": pd.Categorical(rng.choice(list(SCORE), N), ["top", "lo", "mid"], ordered=True),
            "day": pd.Timestamp("2020") + pd.to_timedelta(rng.integers(0, 300, N), "D"),
            "w": np.where(rng.random(N) < 0.2, np.nan, rng.random(N)),
        }
    )


DATA = simulate()
FACTORS = [
    *("x", "t", "C(t)", "I(t * x)", "I(t**2)", "C(t // 2)", "I(t & 1)", "TABLE[t]", "center(t)"),
    *("t.astype(str)", "t.isin([1, 3])", "np.maximum(t - 2, 0)", "t.clip(1, 2)"),
    *("C(long)", "I(long % 2)", "I(long == 10**17 + 1)"),
    *("dose", "C(dose)", "I(dose > 0.2)", "I(dose >= CUT)", "I(dose == 1 / 3)", "np.log(dose)"),
    *("I(x * (dose * 10 > 2))", "dose.between(0.2, 0.3)", "pd.cut(x, [-1, 0, 1, 9])"),
    *("b", "C(b)", "I(~b)", "I(b & (t > 1))", "np.where(b, 'on', 'off')", "b.astype(int)"),
    *("g", "C(g, Sum)", "g.map(SCORE)", "g.map(PART)", "C(g.map(PART))", "I(g > 'lo')"),
    *("g.str.upper().str[0]", "g.str.len()", "g.str.contains(r'o\\w')", "g.replace('mid', 'lo')"),
    *("I(code == '01')", "code.str[0]", "C(code)", "code.isin(['02'])"),
    *("o", "I(o >= 'lo')", "o.cat.codes", "o.map(SCORE)", "C(o, Treatment('mid'))"),
    *("day.dt.month", "C(day.dt.quarter)", "I(day > '2020-06-01')", "I((day - START).dt.days)"),
    *("w", "w.fillna(0)", "w.isna()", "np.where(np.isnan(w), 2, w)", "x.where(x > -1)"),
]


def as_bytes(data):
    return data.assign(**{name: data[name].str.encode("utf-8") for name in ("g", "code")})


#: The same values in other types.
FORMS = {
    "numpy": lambda d: d,
    "narrow": lambda d: d.astype({"t": "uint8", "g": object, "day": "datetime64[s]"}),
    "objects": lambda d: d.astype({"t": object, "b": object, "x": object}),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow dtypes": lambda d: pa.Table.from_pandas(d).to_pandas(types_mapper=pd.ArrowDtype),
    "arrow": pa.Table.from_pandas,
    "polars": lambda d: pl.from_pandas(d).cast({"o": pl.Enum(["top", "lo", "mid"])}),
    "bytes": as_bytes,
    "index": lambda d: d.set_index(["id", "t", "g"]),
}


def compare(terms, form, engine):
    formula, data = f"y ~ {terms}", FORMS[form](DATA)
    theirs, ours = smf.ols(formula, DATA), srm.gee(formula, data, formula_engine=engine)
    assert_allclose(ours.endog, theirs.endog)
    if engine == "patsy":
        assert ours.exog_names == theirs.exog_names
        assert_allclose(ours.exog, theirs.exog, rtol=1e-6, atol=1e-6)
    else:  # which orders and names the columns in its own way
        assert np.linalg.matrix_rank(ours.exog, 1e-4) == np.linalg.matrix_rank(theirs.exog, 1e-4)
        left = theirs.exog - ours.exog @ np.linalg.lstsq(ours.exog, theirs.exog, rcond=1e-9)[0]
        assert_allclose(left, 0, atol=1e-4)
    return ours, data


@pytest.mark.parametrize("factor", FACTORS)
def test_each_factor_gives_the_columns_of_statsmodels_and_predicts_with_them(factor):
    compare(factor, "numpy", "patsy")
    model, data = compare(factor, list(FORMS)[FACTORS.index(factor) % len(FORMS)], "formulaic")
    rows, places = model._design.new_rows(as_frame(data).iloc[:9])
    assert_allclose(rows.exog.T, model.exog[: len(places)])


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.sampled_from(FACTORS), min_size=2, max_size=3, unique=True),
    st.sampled_from([" + ", " * "]),
    st.sampled_from(list(FORMS)),
    st.sampled_from(["formulaic", "patsy"]),
)
def test_factors_do_not_disturb_each_other_in_any_dtype(factors, joint, form, engine):
    # We learn a mean after dropping rows, and statsmodels before.
    factors = [factor.replace("center", "np.sqrt") for factor in factors]
    compare(joint.join(factors[:2]) + "".join(f" + {f}" for f in factors[2:]), form, engine)


@pytest.mark.parametrize(
    "terms",
    [
        "x + t + b",
        "0 + x:t",
        "g * C(t) * x",
        "x + g:x + o",
        "g:x + b:o",
        "0 + g + o",
        "2:x + g",
        "g + g:o + np.log(t + 1):b",
    ],
)
def test_the_default_engine_gives_exactly_the_matrix_of_formulaic(terms):
    ours, theirs = srm.gee(f"y ~ {terms}", DATA), formulaic.model_matrix(terms, DATA)
    assert ours.exog_names == list(theirs)
    assert list(ours._design.terms.slices.values()) == [*theirs.model_spec.term_slices.values()]
    np.testing.assert_array_equal(ours.exog, theirs.to_numpy(dtype=float))


def test_c_reaches_neither_random_effects_nor_smooths(data):
    twin = data.assign(copy=data["visit"])
    for terms, options in (("C({})", {"re_formula": "1 + visit"}), ("C({}) + s(z, by=visit)", {})):
        ours, expected = (
            srm.glmm(f"y ~ {terms.format(name)}", twin, groups="id", **options).fit(bandwidth=0.3)
            for name in ("visit", "copy")
        )
        assert_allclose(ours.params, expected.params)
        pd.testing.assert_series_equal(ours.aux_params, expected.aux_params)
    res = srm.gee("y ~ side + side:x + s(z, by=C(side))", data, groups="id").fit(bandwidth=0.3)
    assert list(res.bandwidth.index) == ["s(z):side[0]", "s(z):side[1]"]


@ENGINES
def test_a_missing_expression_is_a_missing_value(engine):
    res = srm.gee("x.where(x < 1) ~ g.map(PART)", DATA, formula_engine=engine).fit()
    assert res.nobs == np.sum((DATA["g"] != "top") & (DATA["x"] < 1))
    assert f"Rows dropped: {np.sum(DATA['g'] == 'top')}" in " ".join(str(res.summary()).split())
    assert res.predict(DATA).isna().equals(DATA["g"] == "top")
    for terms, options, message in [
        ("g.map(PART)", {"missing": "raise"}, r"'g.map\(PART\)' in \d+ rows"),
        ("x.shift()", {}, "made a column first"),
        ("np.where(b, np.log(x), 0)", {}, "is nan where"),
        ("C(g, levels=['lo', 'mid'])", {}, "leaves out the level 'top'"),
        ("x.mean()", {}, "one for each row"),
    ]:
        with pytest.raises(srm.SemirepError, match=message):
            srm.gee(f"y ~ {terms}", DATA, formula_engine=engine, **options)
    res = srm.gee("y ~ x.where(x < 1)", DATA, formula_engine=engine).fit()
    with pytest.raises(srm.SemirepError, match="is missing where x = 2"):
        res.summary_functional(fn.mean(), at={"x": 2})


def test_lists_and_keywords():
    def sign(x):
        return ["up" if value > 0 else "down" for value in x]

    model = srm.gee("y ~ C(sign(x)) + C(`class`)", DATA.assign(**{"class": DATA["b"]}))
    assert_allclose(model.exog[:, 1:], np.column_stack([DATA["x"] > 0, DATA["b"]]))


@ENGINES
def test_awkward_names_take_methods(engine):
    data = DATA.rename(columns={"w": "bdi.6m", "x": "my x", "t": "Intercept"})
    model = srm.gee("y ~ bdi.6m.fillna(0) + `my x`.abs()", data, formula_engine=engine)
    assert_allclose(model.exog[:, 1:], np.column_stack([DATA["w"].fillna(0), DATA["x"].abs()]))
    with pytest.raises(srm.SemirepError, match="cannot be called 'Intercept'"):
        srm.gee("y ~ Intercept", data, formula_engine=engine)


def test_a_level_of_an_expression_that_the_fit_has_not_seen_is_refused():
    with pytest.raises(srm.SemirepError, match=r"C\(t // 2\)' has the level 2"):
        srm.gee("y ~ C(t // 2)", DATA).fit().predict({"t": [4]})


def test_arithmetic_keeps_its_digits_and_dates_stay_days():
    data = DATA.assign(
        income=10**7 + DATA["t"],
        year=np.float32(2001 + DATA["t"]),
        wait=DATA["day"] - DATA["day"].min(),
        date=DATA["day"].dt.date,
    )
    days, epoch = data["wait"].dt.days, datetime.date(2020, 6, 1)  # noqa: F841
    for term, expected in {
        "I(income**3)": data["income"].astype(float) ** 3,
        "I(income**-1)": 1 / data["income"],
        "I(year**3)": (2001 + data["t"]) ** 3,
        "I(wait // 7)": days // 7,
        "I(wait > 30)": days > 30,
        "I(day - day.min())": days,
        "I(date > epoch)": data["day"] > START,
        "t.map(lambda v: v % 3)": data["t"] % 3,
        "center(wait)": days - days.mean(),
    }.items():
        assert_allclose(srm.gee(f"y ~ {term}", data).exog[:, 1], expected, rtol=1e-14)


def test_single_precision_values_can_be_named_and_survive_saving(tmp_path):
    def high(dose):
        return dose > 0.2

    data = DATA.astype({"dose": "Float32"})
    for terms in ("C(dose)", "high(dose)", "I(dose > 0.2) + dose", "I(dose >= 1 / 3)"):
        srm.gee(f"y ~ {terms}", data).fit().save(tmp_path / "fit.srm")
        res, theirs = srm.load(tmp_path / "fit.srm"), smf.ols(f"y ~ {terms}", DATA).fit()
        expected = theirs.predict(pd.DataFrame({"dose": np.float32([0.2, 0.3])}))
        for at in ([0.2, 0.3], np.float32([0.2, 0.3]), np.float32([0.2, 0.3]).tolist()):
            found = res.summary_functional(fn.mean(), at={"dose": at}).estimate
            assert_allclose(found, expected, atol=1e-6)


def test_objects_imported_from_patsy_work_as_in_statsmodels(tmp_path):
    from patsy import bs  # noqa: F401
    from patsy.contrasts import Treatment

    ready = Treatment(1).code_without_intercept(list(SCORE))  # noqa: F841
    for terms in ("C(g, Treatment('mid'))", "C(g, ready)", "C(g, patsy.Sum('lo'))", "bs(x, df=4)"):
        ours, theirs = srm.gee(f"y ~ {terms}", DATA).fit(), smf.ols(f"y ~ {terms}", DATA).fit()
        pd.testing.assert_series_equal(ours.params, theirs.params)
        with pytest.warns(match="cannot be saved") if "ready" in terms else nullcontext():
            ours.save(tmp_path / "fit.srm")
        loaded = srm.load(tmp_path / "fit.srm")
        assert_allclose(loaded.predict(DATA.iloc[:2]), theirs.fittedvalues[:2])
    assert patsy.Treatment is Treatment


@ENGINES
@pytest.mark.parametrize("term", ["bs(x, df=4)", "bs(np.exp(x), df=5)", "t:bs(x, df=3)"])
def test_a_b_spline_has_a_slope_up_to_its_ends(term, engine):
    res = srm.gee(f"y ~ {term}", DATA, formula_engine=engine).fit()
    theirs, x = smf.ols(f"y ~ {term}", DATA).fit(), DATA["x"]
    high, low = (x + 1e-6).clip(upper=x.max()), (x - 1e-6).clip(lower=x.min())
    slopes = (theirs.predict(DATA.assign(x=high)) - theirs.predict(DATA.assign(x=low))) / (
        high - low
    )
    assert_allclose(res.summary_functional(fn.slope("x")).estimate, slopes.mean(), atol=1e-4)
    with pytest.raises(srm.SemirepError, match=r"bs\(\) was fitted from"):
        res.predict(DATA.assign(x=9))


def test_levels_of_the_index_serve_as_columns():
    panel, t = DATA.set_index(["id", "t"]), 2  # noqa: F841
    ours, expected = (srm.gee("y ~ C(t)", data, groups="id").fit() for data in (panel, DATA))
    for options in ({"by": "t"}, {"at": {"t": [0, 1]}}):
        pd.testing.assert_frame_equal(
            *(res.summary_functional(fn.mean(), **options).to_frame() for res in (ours, expected))
        )
    with pytest.warns(srm.SemirepWarning, match="both a level of the index and a variable"):
        assert_allclose(srm.gee("y ~ I(x - t)", panel).exog[:, 1], DATA["x"] - 2)


def test_a_model_does_not_keep_the_callers_other_variables_alive():
    def build():
        bystander = np.zeros(3)
        return srm.gee("y ~ g.map(SCORE)", DATA), weakref.ref(bystander)

    model, bystander = build()
    gc.collect()
    assert model.exog_names == ["Intercept", "g.map(SCORE)"]
    assert bystander() is None

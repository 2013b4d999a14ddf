"""Data from polars, Arrow, SAS and Stata keep what they carry, and slips draw a warning."""

import io
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import semirep_sm as srm
from semirep_sm import functionals as fn


def long_ids(data):
    return [None, *(10**17 + data["id"][1:]).tolist()]


@pytest.mark.parametrize(
    "bring",
    [
        lambda d: (pl.from_pandas(d).with_columns(id=pl.Series(long_ids(d))), "id"),
        lambda d: (
            pl.from_pandas(d).with_columns(id=pl.Series(long_ids(d), dtype=pl.Int128)),
            "id",
        ),
        lambda d: (pa.table({**d, "id": pa.array(long_ids(d), pa.uint64())}), "id"),
        lambda d: ({**d, "id": long_ids(d)}, "id"),
        lambda d: (d, pl.Series(long_ids(d))),
        lambda d: (d, pa.array(long_ids(d))),
        lambda d: (d, pd.array(long_ids(d))),
    ],
)
def test_long_ids_with_a_gap_stay_distinct(data, bring):
    table, groups = bring(data[["id", "x", "y"]])
    res = srm.gee("y ~ x", table, groups=groups).fit()
    assert_allclose(res.bse, srm.gee("y ~ x", data[1:], groups="id").fit().bse)


@pytest.mark.parametrize("ascending", [True, False])
@pytest.mark.parametrize(
    ("bring", "event"),
    [
        (lambda d: pl.from_pandas(d).cast({"e": pl.Categorical}), "well"),
        (lambda d: pl.from_pandas(d).cast({"e": pl.Categorical}).to_arrow(), "well"),
        (lambda d: pa.table({**d, "e": pa.array(d["e"]).dictionary_encode()}), "well"),
        (
            lambda d: d.assign(
                e=pd.arrays.ArrowExtensionArray(pa.array(d["e"]).dictionary_encode())
            ),
            "well",
        ),
        (lambda d: pl.from_pandas(d).cast({"e": pl.Enum(["well", "ill"])}), "ill"),
        (
            lambda d: pa.Table.from_pandas(d.assign(e=pd.Categorical(d["e"], ["well", "ill"]))),
            "ill",
        ),
    ],
)
def test_the_event_does_not_depend_on_the_order_of_the_rows(data, bring, event, ascending):
    data = data[["x"]].assign(e=np.where(data["event"], "ill", "well"))
    data = data.sort_values("e", ascending=ascending)
    assert_allclose(srm.gee("e ~ x", bring(data), family="binomial").endog, data["e"] == event)


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
@pytest.mark.parametrize("dtype", [object, "category", pd.ArrowDtype(pa.binary())])
def test_bytes_are_text(data, tmp_path, encoding, dtype):
    text = data.assign(arm=data["arm"].map({"a": "", "b": "Bern", "c": "Zürich"}))
    raw = text.assign(arm=text["arm"].str.encode(encoding).astype(dtype))
    expected = srm.gee("y ~ arm", text, groups="id").fit()
    srm.gee("y ~ arm", raw, groups="id").fit().save(tmp_path / "fit.srm")
    res = srm.load(tmp_path / "fit.srm")
    pd.testing.assert_series_equal(res.params, expected.params)
    pd.testing.assert_series_equal(res.predict(raw), expected.predict(text))
    assert_allclose(res.predict({"arm": [b"Bern"]}), res.params["Intercept"])
    assert_allclose(srm.gee("y ~ I(arm == b'Bern')", raw).exog[:, 1], expected.model.exog @ [1, -1])


def test_a_stata_file_gives_the_shares_that_pandas_counts(data):
    data = data.assign(y=data["y"].round(1).astype("float32"))
    data[["id", "x", "y"]].to_stata(file := io.BytesIO(), write_index=False)
    data = pd.read_stata(io.BytesIO(file.getvalue()))
    res, cuts = srm.gee("y ~ x", data, groups="id").fit(), [0.1, 0.3, 0.7, 0.9]
    for given in (cuts, np.float32(cuts), np.float32(cuts).tolist()):
        shares = res.summary_imputed(fn.cdf(given)).estimate
        assert_allclose(shares, [(data["y"] <= c).mean() for c in cuts])


@pytest.mark.parametrize(
    "labels", [["0", "1", "2", "3+"], ["<5", "5", "6", ">=7"], ["1", "2", "3", "other"]]
)
def test_a_few_labels_that_are_mostly_numbers_are_categories(data, labels):
    data["kids"] = np.array(labels)[data.index % 4]
    expected = smf.ols("y ~ kids", data).fit().params
    pd.testing.assert_series_equal(srm.gee("y ~ kids", data).fit().params, expected)


@pytest.mark.parametrize(("stray", "count"), [("2o", 1), (".", 50), ("n/a", 50), ("3%", 50)])
def test_a_slip_among_a_few_numbers_is_still_refused(data, stray, count):
    data["kids"] = np.where(data.index < count, stray, (data.index % 4).astype(str))
    with pytest.raises(srm.SemirepError, match="'kids' looks numeric"):
        srm.gee("y ~ kids", data)


@pytest.mark.parametrize(
    ("twins", "message"),
    [
        ([1, "1"], "1, '1'"),
        (["7", "007"], "'007', '7'"),
        (["7", "7.0"], "'7', '7.0'"),
        (["Zürich", unicodedata.normalize("NFD", "Zürich")], r"'Zu\\u0308rich', 'Z\\xfcrich'"),
        (["New York", "New\u00a0York"], r"New\\xa0York"),
        (["a", "\ufeffa"], r"ufeffa"),
        (["Bern", "Bern."], "'Bern', 'Bern.'"),
        (["18-24", "18–24"], r"u2013"),
        ([0.3, 0.1 + 0.2], "only by rounding"),
        ([0.1, float(np.float32(0.1))], "only by rounding"),
        (np.float32([2e7, 3e7]), "may have merged"),
    ],
)
def test_labels_that_only_look_alike_draw_a_warning(data, twins, message):
    data["label"] = pd.Series(twins).array.take(data["id"] % 2)
    res = srm.gee("y ~ x", data, groups="id").fit()
    for use in (
        lambda: srm.gee("y ~ C(label)", data),
        lambda: srm.gee("y ~ x", data, groups="label"),
        lambda: res.summary_imputed(fn.mean(), by="label"),
    ):
        with pytest.warns(srm.SemirepWarning, match=message):
            use()


def test_labels_that_differ_draw_none(data):
    for labels in (["1.1", "1.10"], ["10", "100"], ["e", "é"], [0.3, 0.3001], [1e15, 1e15 + 1]):
        assert len(srm.gee("y ~ C(g)", data.assign(g=np.resize(labels, len(data)))).exog_names) == 2


@pytest.mark.parametrize("terms", ["x + s(z)", "x + z", "x + I(z**2)"])
def test_a_code_for_missing_in_a_row_with_no_response_draws_a_warning(data, terms):
    data.loc[0, ["y", "z"]] = np.nan, 1.1
    srm.gee(f"y ~ {terms}", data, groups="id").fit(bandwidth=0.3).summary_imputed(fn.mean())
    data.loc[0, "z"] = 999
    res = srm.gee(f"y ~ {terms}", data, groups="id").fit(bandwidth=0.3)
    for summary in (res.summary_functional, res.summary_imputed):
        with pytest.warns(srm.SemirepWarning, match="far outside.*row with no response"):
            summary(fn.mean())
    res.summary_functional(fn.mean(), at={"z": 0.5})


def test_setting_one_curve_draws_no_warning_about_another(data):
    data.loc[0, ["y", "w"]] = np.nan, data["w"].max() + 0.01
    res = srm.gee("y ~ s(z) + s(w)", data, groups="id").fit(bandwidth=0.3)
    assert len(res.summary_functional(fn.mean(), at={"z": [0.4, 0.6]})) == 2


@pytest.mark.parametrize(
    ("model", "rest"),
    [(srm.gls, "x"), (srm.gee, "s(z) + side:I({0}**3) + side * ({0} + I({0}**2))")],
)
def test_a_cubic_in_calendar_year_is_the_centred_fit(data, tmp_path, model, rest):
    data["year"] = np.float32(2000 + data.index % 20)
    data["since"] = data["year"] - 2010
    raw, centred = (
        model(f"y ~ {v} + I({v}**2) + I({v}**3) + {rest.format(v)}", data, groups="id").fit()
        for v in ("year", "since")
    )
    raw.save(tmp_path / "fit.srm")
    for res in (raw, srm.load(tmp_path / "fit.srm")):
        for values in ("params", "bse", "pvalues"):
            found, expected = getattr(res, values), getattr(centred, values)
            assert_allclose(found["I(year ** 3)"], expected["I(since ** 3)"], rtol=1e-4)
        frames = [r.get_prediction().summary_frame() for r in (res, centred)]
        assert_allclose(*(frame[["mean", "mean_se"]] for frame in frames), atol=1e-5)
    assert_allclose(
        raw.wald_test("year = 0, I(year**2) = 0, I(year**3) = 0").pvalue,
        centred.wald_test("since = 0, I(since**2) = 0, I(since**3) = 0").pvalue,
        rtol=1e-5,
    )
    change = [
        r.t_test(" + ".join(f"{(a + 5) ** k - a**k} * {v}" for k, v in enumerate(names, 1)))
        for r, a, names in (
            (raw, 2010, ["year", "I(year**2)", "I(year**3)"]),
            (centred, 0, ["since", "I(since**2)", "I(since**3)"]),
        )
    ]
    assert_allclose(*(test.summary_frame() for test in change), rtol=1e-5)
    with pytest.raises(srm.SemirepError, match="aliased"):
        model(
            "y ~ year + born + visit", data.assign(born=data["year"] - data["visit"]), groups="id"
        ).fit()

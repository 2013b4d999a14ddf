import copy
import decimal
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import threadpoolctl
from numpy.testing import assert_allclose

import semirep_sm as srm
from semirep_sm import functionals as fn

from ..simulated import build, clustered

TERMS = "x + pos(visit - 4) + arm + s(z)"


def numbers(data, **options):
    """The fit, its predictions and a summary under ``at``."""
    res = srm.gls(f"y ~ {TERMS}", data, **{"groups": "id", **options}).fit()
    summary = res.summary_functional(fn.survival(1), at={"visit": np.uint8(1), "arm": "b"})
    return np.concatenate(
        [res.params, res.bse, res.predict(data).dropna(), summary.to_frame().iloc[0]]
    )


@pytest.fixture(scope="module")
def plain(_data):
    return _data[["id", "visit", "arm", "x", "z", "y"]].round(3)


@pytest.fixture(scope="module")
def expected(plain):
    return numbers(plain)


FORMS = {
    "duplicate index": lambda d: d.set_axis([7] * len(d)),
    "groups in the index": lambda d: d.set_index(["id", "visit"], drop=False).drop(columns="id"),
    "text labels": lambda d: d.assign(id="f" + d["id"].astype(str)),
    "float labels": lambda d: d.assign(id=-d["id"] / 7),
    "category labels": lambda d: d.assign(id=pd.Categorical(d["id"], range(200, -1, -1))),
    "date labels": lambda d: d.assign(id=pd.Timestamp("2020") + pd.to_timedelta(d["id"], "D")),
    "mixed labels": lambda d: d.assign(
        id=d["id"].astype(object).where(d["id"] > 3, "no " + d["id"].astype(str))
    ),
    "unsigned": lambda d: d.astype({"visit": "uint8"}),
    "objects": lambda d: d.astype(object),
    "decimals": lambda d: d.assign(x=d["x"].astype(str).map(decimal.Decimal)),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow dtypes": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "arrow strings": lambda d: d.astype({"arm": "string[pyarrow]"}),
    "polars": pl.from_pandas,
    "arrow table": pa.Table.from_pandas,
    "dict": lambda d: d.to_dict("list"),
    "padded text": lambda d: d.assign(x=d["x"].astype(str) + " ", y=d["y"].astype(str)),
    "decimal commas": lambda d: d.assign(z=d["z"].astype(str).str.replace(".", ",")),
    "tiny z": lambda d: d.assign(z=d["z"] * 1e-9),
    "shifted z": lambda d: d.assign(z=np.round(d["z"] * 1000) + 1e9),
    "date z": lambda d: d.assign(
        z=pd.Timestamp("2020", tz="CET") + pd.to_timedelta(np.round(d["z"] * 1000), "D")
    ),
    "duration z": lambda d: d.assign(z=pd.to_timedelta(np.round(d["z"] * 1000), "min")),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_form_of_the_data_changes_nothing(plain, expected, form):
    assert_allclose(numbers(FORMS[form](plain)), expected, atol=1e-7)


def test_a_shifted_or_tiny_covariate_keeps_its_accuracy(plain):
    usual = build("gls exchangeable", plain).fit()
    for scale, shift in ((1e-9, 0), (1, 1e7)):
        res = build("gls exchangeable", plain.assign(x=plain["x"] * scale + shift)).fit()
        assert_allclose(
            [res.params["x"] * scale, res.bse["x"] * scale],
            [usual.params["x"], usual.bse["x"]],
            rtol=1e-6,
        )


def test_dropped_rows_keep_arrays_aligned(plain, expected):
    broken = plain.iloc[:3].assign(x=[np.nan, 1, 1], id=[0, np.nan, None])
    data = pd.concat([broken, plain])
    res = srm.gls(f"y ~ {TERMS}", data.drop(columns="id"), groups=data["id"].to_numpy()).fit()
    assert_allclose(res.params, expected[:5])
    assert res.n_groups == 80
    assert res.resid.index.equals(plain.index)
    assert "Rows dropped: 3" in " ".join(str(res.summary()).split())


def test_a_series_is_aligned_by_its_index(plain, expected):
    assert_allclose(numbers(plain, groups=plain["id"].sample(frac=1, random_state=0)), expected)
    with pytest.raises(srm.SemirepError, match="index of groups"):
        numbers(plain, groups=plain["id"].set_axis(plain.index + 1))


def test_dates_are_taken_and_shown_as_dates(plain):
    data = FORMS["date z"](plain)
    res = build("gls exchangeable", data).fit(bandwidth=pd.Timedelta(days=200))
    assert res.bandwidth["z"] == 200
    assert res.smooth(at=["2021-01-01"]).index[0] == pd.Timestamp("2021-01-01", tz="CET")
    day = data["z"].iloc[0]
    assert_allclose(
        res.summary_functional(fn.mean(), at={"z": day}).estimate,
        res.predict(data.assign(z=day)).mean(),
    )
    with pytest.raises(srm.SemirepError, match="must hold dates"):
        res.summary_functional(fn.mean(), at={"z": 3})


def test_missing_and_tied_times(data):
    data.loc[0, "time"] = np.nan
    assert build("gls ar1", data).fit().nobs == len(data) - 1
    data.loc[data["id"] == 17, "visit"] = 1
    for name in ("gls ar1 regular", "gee logit unstructured"):
        with pytest.raises(srm.SemirepError, match="'visit' repeats where id is 17"):
            build(name, data)


def test_ar1_follows_the_units_of_time(data):
    days, weeks = (build("gls ar1", data.assign(time=data["time"] * k)).fit() for k in (7, 1))
    assert_allclose(days.aux_params["rho"] ** 7, weeks.aux_params["rho"], rtol=1e-6)


def test_labels_that_look_mistyped_are_shown(plain):
    data = plain.copy()
    data.loc[:5, "arm"] = "B "
    with pytest.warns(srm.SemirepWarning, match="'B ', 'b'"):
        build("gls exchangeable", data, "arm")
    data.loc[:5, "arm"] = "n/a"
    with pytest.warns(srm.SemirepWarning, match="label 'n/a'"):
        build("gls exchangeable", data, "arm")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda x: x.astype(object).where(x.index != 9, "n/a"),
            "'x' looks numeric but holds 'n/a'",
        ),
        (lambda x: x.astype(str).where(x.index != 9, "."), r"'x' looks numeric but holds '\.'"),
        (lambda x: x.astype(str) + "%", "'x' looks numeric"),
        (
            lambda x: (x.abs() + 1).map("{:.3f}".format).str.replace(".", ","),
            "decimals or thousands",
        ),
        (lambda x: "case " + x.astype(str), r"distinct values.*C\(x\)"),
        (lambda x: x.where(x.index != 9, np.inf), "'x' holds inf"),
        (lambda x: "2020-01-" + (x.index % 9 + 11).astype(str), "pd.to_datetime"),
        (lambda x: x * np.nan, "No row is left.*'x'"),
        (lambda x: x + 1j, "complex"),
        (lambda x: x.map(lambda v: [v]), "one value a row"),
    ],
)
def test_unreadable_columns_are_named(plain, change, message):
    with pytest.raises(srm.SemirepError, match=message):
        numbers(plain.assign(x=change(plain["x"])))


@pytest.mark.parametrize(
    ("convert", "event"),
    [
        (lambda e: e.astype(bool), None),
        (lambda e: e.astype("boolean"), None),
        (lambda e: e.map({0: "no", 1: "yes"}), "yes"),
        (lambda e: e.map({0: "control", 1: "case"}), "case"),
        (lambda e: pd.Categorical.from_codes(e, ["well", "ill"]), "ill"),
    ],
)
def test_binary_responses(data, convert, event):
    res = build("gee logit independence", data.assign(event=convert(data["event"]))).fit()
    assert_allclose(res.params, build("gee logit independence", data).fit().params)
    assert f"The event modelled is event = {event or True}." in str(res.summary())


@pytest.mark.parametrize(
    ("constructor", "response", "family", "message"),
    [
        (srm.gee, "count", "binomial", "'count' holds 2.*cbind"),
        (srm.gee, "y", "poisson", "'y' holds -"),
        (srm.glmm, "cost", "poisson", "'cost' holds 0.*whole"),
        (srm.gee, "count", "gamma", "'count' holds 0"),
        (srm.gee, "cbind(successes, x)", "binomial", "x holds -"),
        (srm.gee, "I(0 * y)", None, "constant"),
        (srm.glmm, "cost", "gamma", r"links.Log\(\)"),
        (srm.gee, "y", "gausian", "Did you mean 'Gaussian'"),
    ],
)
def test_responses_that_do_not_suit_the_family(data, constructor, response, family, message):
    with pytest.raises(srm.SemirepError, match=message):
        constructor(f"{response} ~ w", data, groups="id", family=family)


@pytest.mark.parametrize(
    "name", ["gee logit exchangeable", "glmm logit", "glmm probit", "glmm poisson"]
)
def test_separation_names_the_term(data, name):
    data.loc[data["arm"] == "b", ["event", "count"]] = 0
    with pytest.raises(srm.SemirepError, match=r"Separation: arm\[T.b\] predicts"):
        build(name, data, "x + arm + s(z)").fit()


def test_too_few_clusters(data):
    with pytest.raises(srm.SemirepError, match="several clusters"):
        build("lmm", data.assign(id=1))
    with pytest.warns(srm.SemirepWarning, match="only 5 clusters"):
        build("lmm", data.assign(id=data["id"] % 5)).fit()


@pytest.mark.filterwarnings("ignore:Cluster size is informative")
@pytest.mark.parametrize(
    "name",
    ["gls exchangeable", "gls ar1", "gls nested", "lmm", "gee logit exchangeable", "glmm poisson"],
)
def test_clusters_of_every_size(name):
    rng = np.random.default_rng(0)
    huge = clustered(rng, 1, (10_000, 10_000)).assign(id=-1)
    data = pd.concat([clustered(rng, 100, (1, 3)), huge])
    data.loc[data["id"] == 5, ["y", "event", "count"]] = np.nan
    res = build(name, data).fit()
    assert res.converged
    assert res.n_groups == 100
    assert 0.3 < res.params["x"] < 0.7
    assert np.isfinite(res.summary_functional(fn.mean()).to_frame()).all().all()


def test_single_row_clusters_give_the_independent_fit(data):
    data["id"] = data.index
    with pytest.warns(srm.SemirepWarning, match="No cluster has two responses"):
        res = build("gls exchangeable", data).fit()
    assert_allclose(res.bse, build("gls independence", data).fit().bse)


def test_beyond_the_data_a_curve_goes_on_straight(data):
    res = build("gls exchangeable", data).fit(bandwidth=0.1)
    z = data["z"].max() + np.arange(4)
    with pytest.warns(srm.SemirepWarning, match="straight line"):
        predicted = res.predict({"x": 0, "z": z})
    assert_allclose(np.diff(predicted, 2), 0, atol=1e-9)
    with pytest.warns(srm.SemirepWarning, match="straight line"):
        assert_allclose(res.summary_functional(fn.mean(), at={"x": 0, "z": z}).estimate, predicted)


def test_nothing_of_the_users_is_changed(data):
    family, structure = sm.families.Binomial(), sm.cov_struct.Exchangeable()
    before = (
        data.copy(),
        copy.deepcopy(vars(structure)),
        vars(family).copy(),
        np.random.get_state()[1],  # noqa: NPY002
    )
    threads, errors = threadpoolctl.threadpool_info(), np.geterr()
    options = {"groups": data["id"].to_numpy(), "family": family, "cov_struct": structure}
    res = srm.gee("cbind(successes, failures) ~ x + arm + s(z)", data, **options).fit()
    summary = res.summary_functional(fn.mean(), at={"x": [0, 1]})
    summary.conf_int(simultaneous=True)
    pd.testing.assert_frame_equal(data, before[0])
    assert (vars(structure), vars(family)) == before[1:3]
    assert (np.random.get_state()[1] == before[3]).all()  # noqa: NPY002
    assert (threadpoolctl.threadpool_info(), np.geterr()) == (threads, errors)
    data.loc[:, "z"] = 0.0
    assert_allclose(res.summary_functional(fn.mean(), at={"x": [0, 1]}).estimate, summary.estimate)


def test_a_negative_binomials_alpha_may_be_set_late(data):
    family = sm.families.NegativeBinomial(alpha=2.0)
    family.alpha = 0.3
    first, second = (
        srm.gee("spread ~ x", data, groups="id", family=f).fit()
        for f in (family, sm.families.NegativeBinomial(alpha=0.3))
    )
    assert_allclose(first.params, second.params)


@pytest.mark.parametrize(
    ("write", "read", "message"),
    [
        ({"encoding": "utf-8-sig", "lineterminator": "\r\n"}, {}, None),
        ({"quoting": 1}, {"dtype": str}, None),
        ({"sep": ";", "decimal": ","}, {"sep": ";"}, None),
        ({"sep": ";"}, {}, "wrong sep"),
        ({"sep": "\t"}, {}, "wrong sep"),
        ({"header": ["id", "visit", "arm", "x", "z", " Y"]}, {}, "Did you mean ' Y'"),
    ],
)
def test_files_as_people_save_them(plain, expected, write, read, message):
    file = io.BytesIO()
    plain.to_csv(file, index=False, **write)
    data = pd.read_csv(io.BytesIO(file.getvalue()), **read)
    if message is None:
        assert_allclose(numbers(data), expected)
    else:
        with pytest.raises(srm.SemirepError, match=message):
            numbers(data)

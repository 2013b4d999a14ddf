"""Visit labels as ``time``, and rows for the visits that were missed."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import semirep_sm as srm

WEEKS = ["Week 2", "Week 4", "Week 8", "Week 12"]
adds_rows = pytest.mark.filterwarnings("ignore:.* rows were added")


@pytest.fixture
def trial():
    """Simulated: 40 people at four visits, the first of them a baseline."""
    rng = np.random.default_rng(0)
    person, t = np.divmod(np.arange(160), 4)
    y = rng.normal(size=40)[person] + rng.normal(size=160)
    return pd.DataFrame(
        {
            "id": person,
            "t": t,
            "week": pd.Categorical.from_codes(t, WEEKS, ordered=True),
            "arm": np.where(person % 2, "drug", "placebo"),
            "age": rng.integers(20, 70, 40).astype("int16")[person],
            "dose": np.float32([0, 0.1, 0.2, 0.2])[t],
            "y": y,
            "change": y - y[t == 0][person],
            "ill": (y > 0) & (t > 0),
        }
    )


@pytest.fixture
def attended(trial):
    """Some miss a visit and return, some leave, and some come only once."""
    gone = (trial["t"] > trial["id"] % 7) | ((trial["t"] == 1) & (trial["id"] % 5 == 0))
    return trial[~gone].sample(frac=1, random_state=0)


def fit(data, time, cov_struct):
    return srm.gls("y ~ arm + week", data, groups="id", time=time, cov_struct=cov_struct).fit()


@pytest.mark.parametrize(
    ("times", "name"),
    [
        (lambda d: d["week"], "rho[Week 2,Week 4]"),
        (lambda d: d["week"].astype(str), "rho[Week 2,Week 4]"),
        (lambda d: d["week"].cat.rename_categories(["0", "3", "6", "end"]), "rho[0,3]"),
        (lambda d: (d["t"] + 9).astype(str), "rho[9,10]"),
        (lambda d: d["t"].map(lambda t: pd.Period("2020", "Y") + t), "rho[2020,2021]"),
        (lambda d: np.datetime64("2020-01-01") + d["t"].to_numpy(), "rho[2020-01-01,2020-01-02]"),
    ],
)
def test_unstructured_takes_any_labels_and_shows_them(attended, tmp_path, times, name):
    expected = fit(attended, "t", "unstructured")
    res = fit(attended.assign(visit=times(attended)), "visit", "unstructured")
    assert_allclose([res.params, res.bse], [expected.params, expected.bse], rtol=1e-5)
    assert_allclose(res.aux_params[name], expected.aux_params["rho[0,1]"], rtol=1e-5)
    res.save(tmp_path / "fit.srm")
    assert_allclose(srm.load(tmp_path / "fit.srm").aux_params[name], res.aux_params[name])


def test_ar1_counts_ordered_visits_as_steps_and_refuses_mere_labels(attended):
    for data in (attended, attended[attended["t"] != 2]):
        assert_allclose(fit(data, "week", "ar1").aux_params, fit(data, "t", "ar1").aux_params)
    for labels in (attended["week"].astype(str), attended["week"].cat.as_unordered()):
        with pytest.raises(srm.SemirepError, match=r"order of the visits.*ordered=True"):
            fit(attended, labels, "ar1")


@pytest.mark.parametrize("time", ["t", "week"])
def test_missed_visits_come_back_without_their_measurements(trial, attended, time):
    before = attended.copy()
    with pytest.warns(srm.SemirepWarning, match="lack 'y', 'change', 'ill', which.*'arm', 'age'"):
        full = srm.complete_visits(attended, groups="id", time=time)
    expected = trial.astype({"ill": "boolean"})
    expected.loc[~trial.index.isin(attended.index), ["y", "change", "ill"]] = np.nan
    pd.testing.assert_frame_equal(full, expected)
    pd.testing.assert_frame_equal(attended, before)
    pd.testing.assert_frame_equal(srm.complete_visits(full, groups="id", time=time), full)


@adds_rows
@pytest.mark.parametrize(
    "make",
    [
        # Nearly everyone has only a baseline, and the few second responses repeat the first.
        lambda d: d[(d["t"] == 0) | ((d["t"] == 1) & (d["id"] < 7))].assign(y=d["id"] % 2),
        lambda d: d[(d["t"] == 0) | (d["id"] == 0)].assign(y=d["change"]),
        lambda d: d.iloc[1:].assign(y=d["y"].where(d["t"] == 3)),
        lambda d: d.iloc[1:].assign(y=np.where(d["ill"].iloc[1:], 1, np.nan)),
        lambda d: d[d["t"] == d["id"] % 2],
    ],
)
def test_a_response_that_happens_not_to_vary_is_not_carried(trial, make):
    data = make(trial)
    full = srm.complete_visits(data, groups="id", time="week")
    assert len(full) > len(data)
    assert full["y"].count() == data["y"].count()


@adds_rows
def test_a_covariate_with_a_few_gaps_is_carried(trial, attended):
    attended["age"] = attended["age"].mask((attended["id"] == 1) & (attended["t"] == 0))
    full = srm.complete_visits(attended, groups="id", time="t")
    assert_allclose(full["age"], trial["age"].mask(trial.index == 4))


@adds_rows
def test_other_forms_of_the_data(attended):
    expected = srm.complete_visits(attended, groups="id", time="t")
    for table in (pl.from_pandas(attended), pa.Table.from_pandas(attended, preserve_index=False)):
        full = srm.complete_visits(table, groups="id", time="t")
        assert full.schema == table.schema
        assert_allclose(full.to_pandas()[["id", "age", "y"]], expected[["id", "age", "y"]])
    panel = srm.complete_visits(attended.set_index(["id", "t"]), groups="id", time="t")
    pd.testing.assert_frame_equal(panel, expected.set_index(["id", "t"]))
    split = attended.assign(site=attended["id"] // 10, id=attended["id"] % 10)
    assert_allclose(srm.complete_visits(split, groups=["site", "id"], time="t")["y"], expected["y"])
    lost = pd.concat([attended.iloc[:1].assign(t=np.nan), attended])
    assert list(srm.complete_visits(lost, groups="id", time="t")["t"].isna()) == [0] * 160 + [1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: 14 * d["t"] + d["id"] % 5, "not a common schedule"),
        (lambda d: d["t"].mask(d.index == 5, 0.5), "t is 0.5, so that looks like an unscheduled"),
        (lambda d: d["week"].astype(str).mask(d.index == 5, "Extra"), "t is Extra"),
        (lambda d: d["t"].mask(d.index == 5, 2), "several rows where id is 1 and t is 2"),
    ],
)
def test_times_that_are_no_schedule_are_refused(trial, change, message):
    with pytest.raises(srm.SemirepError, match=message):
        srm.complete_visits(trial.assign(t=change(trial)), groups="id", time="t")

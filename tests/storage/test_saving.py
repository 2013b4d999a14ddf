import json
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import dateutil.tz
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit  # noqa: F401

import semirep_sm as srm
from semirep_sm import functionals as fn
from semirep_sm._storage.archive import VERSION

from ..fixtures import write_version2_short_panel as short_panel
from ..simulated import build
from . import version2, version3

FIXTURES = Path(__file__).parents[1] / "fixtures"
pytestmark = pytest.mark.filterwarnings("ignore:.*visits have no row")


def parts(res):
    summaries = [
        res.summary_functional(fn.survival(0.5), at={"x": [0, 1]}, by="arm"),
        res.summary_imputed(fn.mean()),
        res.summary_doubly_robust(fn.mean(), "w"),
    ]
    found = [
        res.params,
        res.bse,
        res.aux_params,
        res.bandwidth,
        res.smooth("z"),
        res.predict(),
        res.simulate(seed=0),
    ]
    return [*found, *(s.to_frame() for s in summaries)]


def answers(res):
    return np.concatenate([np.ravel(part) for part in parts(res)])


@pytest.fixture
def gappy(data):
    data.loc[data.index % 5 == 0, ["y", "event", "count", "spread", "cost", "successes"]] = np.nan
    return data.sample(frac=1, random_state=0)


@pytest.mark.filterwarnings("ignore:The fitted distribution")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("gls ar1", {"formula_engine": "patsy"}),
        ("gls unstructured", {"weights": "weight"}),
        ("gee logit nested", {}),
        ("gee gamma", {"offset": np.linspace(0, 1, 330)}),
        ("lmm slope", {}),
        ("glmm probit", {}),
        ("glmm negative binomial", {"exposure": "years"}),
    ],
)
def test_saved_and_pickled_fits_answer_alike(gappy, tmp_path, name, options):
    res = build(
        name, gappy, "center(x) + np.log(years) + arm + s(z) + s(w, by=time)", **options
    ).fit()
    pickled = pickle.loads(pickle.dumps(res))
    res.save(tmp_path / "fit.srm")
    expected = answers(res)
    for other in (srm.load(tmp_path / "fit.srm"), pickled):
        assert_allclose(answers(other), expected, rtol=1e-5, atol=1e-7)
        assert other.resid.index.equals(res.resid.index)
        assert str(other.summary()) == str(res.summary())


def test_a_new_process_gets_the_same_answers(gappy, tmp_path):
    knot = 0.3  # noqa: F841
    res = srm.gls("y ~ expit(x) + pos(w - knot) + s(z)", gappy, groups="id").fit()
    res.save(tmp_path / "fit.srm")
    code = (
        "import sys, semirep_sm, tests.storage.test_saving as t;"
        "print(t.answers(semirep_sm.load(sys.argv[1])).tolist())"
    )
    done = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "fit.srm"],
        capture_output=True,
        check=True,
        cwd=FIXTURES.parent.parent,
    )
    assert_allclose(json.loads(done.stdout), answers(res), rtol=1e-7, atol=1e-8)


def test_every_kind_of_column_comes_back(data, tmp_path):
    days = pd.Timestamp("2020", tz="CET") + pd.to_timedelta(data["id"], "D")
    data = data.assign(
        id=days,
        date=days.dt.date,
        nameless=days.dt.tz_convert(dateutil.tz.tzoffset(None, 7200)),
        span=days - days.min(),
        month=days.dt.tz_localize(None).dt.to_period("M"),
        band=pd.cut(data["x"], 3),
        nullable=data["side"].astype("Int8").mask(data.index == 0),
        flag=(data["side"] > 0).astype("boolean"),
        mixed=data["side"].map({0: 1, 1: "b"}),
        text=data["arm"].astype("string[pyarrow]").mask(data.index == 1),
    ).set_index(["visit", "arm"], drop=False)
    srm.gls("y ~ band + flag + text + s(span)", data, groups="id").fit().save(tmp_path / "fit.srm")
    loaded = srm.load(tmp_path / "fit.srm").model._design.specification.data
    assert loaded.index.equals(data.index)
    assert loaded.isna().equals(data.isna())
    assert loaded.dropna().to_dict("list") == data.dropna().to_dict("list")


def test_the_callers_functions_must_be_given_again(data, tmp_path):
    def fit():
        def bend(x):
            return np.abs(x)

        return srm.gls("y ~ bend(x) + s(z)", data, groups="id").fit()

    res = fit()
    res.save(tmp_path / "fit.srm")
    with pytest.raises(srm.SemirepError, match=r"context=\{'bend'"):
        srm.load(tmp_path / "fit.srm")
    with pytest.raises(srm.SemirepError, match="has changed"):
        srm.load(tmp_path / "fit.srm", context={"bend": np.exp})
    assert_allclose(srm.load(tmp_path / "fit.srm", context={"bend": np.abs}).bse, res.bse)


def test_damaged_and_newer_files(hemoglobin_fit, tmp_path):
    path = tmp_path / "fit.srm"
    hemoglobin_fit.save(path)
    whole = path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        header = json.loads(archive.read("fit.json"))
    flipped = whole[:3000] + bytes(200) + whole[3200:]
    for content in (whole[: len(whole) // 2], whole[:-10], b"", flipped, pickle.dumps(1)):
        path.write_bytes(content)
        with pytest.raises(srm.SemirepError, match="not a whole saved fit"):
            srm.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("fit.json", json.dumps({**header, "version": VERSION + 1}))
    with pytest.raises(srm.SemirepError, match=rf"format version {VERSION + 1}.*Upgrade"):
        srm.load(path)


def test_a_failed_save_leaves_the_old_file(hemoglobin_fit, tmp_path, monkeypatch):
    def full(_):
        raise OSError("no space left")

    (path := tmp_path / "fit.srm").write_text("before")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        hemoglobin_fit.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["before"]


@pytest.mark.parametrize("name", ["gls", "gee", "glmm"])
def test_version_1_files_open(name):
    """The numbers are what the release that wrote these files computed from its live fits."""
    expected = np.array(json.loads((FIXTURES / "version1.json").read_text())[name])
    found = parts(srm.load(FIXTURES / f"version1_{name}.srm"))
    same = [np.ones(np.shape(part), dtype=bool) for part in found]
    # Since then, bands allow for leverage, and imputation uses a cluster's other responses.
    same[4][:, 2:], same[-2][:] = False, name == "gee"
    found, same = (np.concatenate([np.ravel(part) for part in both]) for both in (found, same))
    assert_allclose(found[same], expected[same], rtol=1e-5, atol=1e-7)


@pytest.mark.filterwarnings("ignore::semirep_sm.SemirepWarning")
@pytest.mark.parametrize(
    ("version", "name"),
    [(2, name) for name in version2.FITS]
    + [(3, name) for name in version3.FITS]
    + [("3_surface", name) for name in version3.SURFACES],
)
def test_later_files_open(version, name):
    expected = json.loads((FIXTURES / f"version{version}.json").read_text())[name]
    found = version2.numbers(srm.load(FIXTURES / f"version{version}_{name}.srm"))
    # That release mended a two-way covariance as a whole, which moved the two errors by 0.1%.
    corrected = np.isin(np.arange(len(found)), [2, 3]) & (name == "two_way")
    assert_allclose(found[~corrected], np.array(expected)[~corrected], rtol=1e-4, atol=1e-6)
    assert_allclose(found, expected, rtol=2e-3, atol=1e-6)


@pytest.mark.parametrize("name", short_panel.BANDWIDTHS)
def test_a_short_panel_of_version_2_keeps_its_spline(name, tmp_path):
    expected = json.loads((FIXTURES / "version2_short_panel.json").read_text())[name]
    res = srm.load(FIXTURES / f"version2_short_panel_{name}.srm")
    res.save(tmp_path / "again.srm")
    fits = [res, srm.load(tmp_path / "again.srm")]
    if name == "given":  # the program that wrote the file still gives its numbers
        fits.append(res.model.fit(bandwidth=short_panel.BANDWIDTHS[name]))
    for each in fits:
        assert each._fit.kernels == ["spline", "epanechnikov"]
        assert_allclose(short_panel.numbers(each), expected, rtol=1e-4, atol=1e-6)

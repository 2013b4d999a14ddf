"""Output keeps names as text, and nothing outside the fit is changed."""

import csv
import io
import os
import pickle
import threading
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
import threadpoolctl
from numpy.testing import assert_allclose

import semirep_sm as srm
from semirep_sm import functionals as fn
from semirep_sm._threads import single_threaded


def test_every_table_quotes_and_escapes_its_cells(data):
    data["<i>y"] = data["y"]
    data["arm"] = (
        data["arm"].map({"a": "", "b": '1, "low"', "c": "<b>5% & up"}).replace("", "0 none")
    )
    res = srm.gls("`<i>y` ~ arm + bs(x, df=3) + s(z)", data, groups="id").fit(bandwidth=0.3)
    report = pickle.loads(pickle.dumps(res.summary()))
    for text in (report.as_csv(), report.tables[1].as_csv()):
        rows = {row[0]: row[1:] for row in csv.reader(io.StringIO(text))}
        assert_allclose([float(rows[name][0]) for name in res.params.index], res.params, atol=1e-4)
    for table in report.tables[:2]:
        for text in (table.as_html(), table._repr_html_()):
            assert "&lt;" in text
            assert "<b>" not in text and "<i>" not in text
    assert r"5\% \& up" in report.tables[1].as_latex_tabular()
    assert "<b>5% & up" in str(report.tables[1])


def test_a_legend_shows_a_column_whose_name_begins_with_an_underscore(data):
    res = srm.gee("y ~ x + s(z, by=_m)", data.assign(_m=data["side"] > 0)).fit(bandwidth=0.3)
    summary = res.summary_functional(fn.mean(), at={"_m": [False, True], "x": [0, 0.5, 1]})
    for figure in (res.plot_smooth(), summary.plot()):
        texts = [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
        assert texts == ["_m = False", "_m = True"]
        plt.close(figure)


@pytest.mark.skipif(os.name != "posix", reason="Windows has no modes")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_keeps_permissions_and_links(data, tmp_path, monkeypatch, mode):
    res, path, link = srm.gee("y ~ x", data).fit(), tmp_path / "fit.srm", tmp_path / "latest.srm"
    path.touch()
    path.chmod(mode)
    link.symlink_to(path)
    while_writing = []
    monkeypatch.setattr(os, "fsync", lambda file: while_writing.append(os.fstat(file).st_mode))
    res.save(link)
    assert link.is_symlink()
    assert [m & 0o777 for m in (*while_writing, path.stat().st_mode)] == [mode, mode]
    assert_allclose(srm.load(path).params, res.params)
    with pytest.raises(srm.SemirepError, match="is a folder"):
        res.save(tmp_path)


def test_the_blas_limit_is_lifted_when_the_first_thread_in_is_not_the_last_out():
    entered, release = threading.Event(), threading.Event()

    def second():
        with single_threaded():
            entered.set()
            release.wait(10)

    with threadpoolctl.threadpool_limits(2, "blas"):
        before, thread = threadpoolctl.threadpool_info(), threading.Thread(target=second)
        with single_threaded():
            thread.start()
            assert entered.wait(10)
        release.set()
        thread.join()
        assert threadpoolctl.threadpool_info() == before


def test_the_warning_filters_are_not_swapped_while_a_formula_runs(data):
    """``catch_warnings`` swaps them for the whole process, and threads restore the wrong ones."""
    filters, seen = warnings.filters, []

    def look(x):
        seen.append(warnings.filters is filters)
        return x

    srm.gee("y ~ look(x)", data).fit().predict(data)
    assert set(seen) == {True}


def test_spellings_from_statsmodels(hemoglobin, hemoglobin_fit):
    res, new = hemoglobin_fit, hemoglobin.iloc[:3]
    prediction = res.get_prediction(exog=new)
    assert_allclose(prediction.predicted, res.predict(exog=new))
    assert_allclose(prediction.se, prediction.summary_frame()["mean_se"])
    square = np.diag([0, 1, 1, 0, 0])
    assert_allclose(res.wald_test(square).pvalue, res.wald_test(square[1:3]).pvalue)
    with pytest.raises(srm.SemirepError, match="cov_type='model'"):
        res.model.fit(cov_type="naive")
    with pytest.raises(srm.SemirepError, match="which='linear'"):
        res.predict(new, linear=True)

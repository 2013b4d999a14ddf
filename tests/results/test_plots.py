import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import semirep_sm as srm
from semirep_sm import functionals as fn

from ..simulated import build


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


def test_a_smooth_is_drawn_with_its_residuals(hemoglobin_fit):
    res, ax = hemoglobin_fit, plt.subplots()[1]
    assert res.plot_smooth(partial_residuals=True, simultaneous=True, ax=ax) is ax.figure
    curve = res.smooth()
    assert_allclose(ax.lines[0].get_xydata(), np.column_stack([curve.index, curve["estimate"]]))
    assert_allclose(ax.lines[2].get_ydata(), curve["upper_simultaneous"])
    x, partial = np.asarray(ax.collections[1].get_offsets()).T
    assert_allclose(np.sort(partial - res.smooth(at=x)["estimate"]), np.sort(res.resid), atol=1e-8)


@pytest.mark.parametrize("name", ["gee logit exchangeable", "glmm poisson"])
def test_every_plot_draws(data, name):
    data["day"] = pd.Timestamp("2020") + pd.to_timedelta(300 * data["w"], "D")
    data["arm"] = data["arm"] + " $_$"
    res = build(name, data, "s(z, by=arm) + s(day)").fit()
    figures = res.plot_smooth(partial_residuals=True), res.plot_bandwidth(), res.plot_diagnostics()
    assert [len(figure.axes) for figure in figures] == [2, 4, 6]
    for figure in figures:
        figure.canvas.draw()
    with pytest.raises(srm.SemirepError, match="2 Matplotlib axes"):
        res.plot_smooth(ax=plt.subplots()[1])


def test_the_most_influential_cluster_is_named(data):
    data.loc[data["id"] == 33, ["x", "y"]] += [3, -6]
    ax = build("gls independence", data).fit().plot_diagnostics("influence").axes[0]
    assert ax.texts[0].get_text() == "33"


def test_summaries_get_a_line_for_each_setting(hemoglobin_fit):
    summary = hemoglobin_fit.summary_functional(fn.survival(np.arange(8, 13)), at={"month": [3, 6]})
    ax = summary.plot().axes[0]
    assert [line.get_label() for line in ax.lines] == ["month = 3", "month = 6"]
    assert_allclose(ax.lines[1].get_ydata(), summary.estimate[6])
    assert len(summary.plot("month").axes[0].lines) == 5
    assert ax.get_xlabel() == "c"


def test_the_overlap_plot(btheb):
    res = srm.gls("bdi ~ month + s(bdi_pre)", btheb, groups="subject").fit()
    ax = res.summary_doubly_robust(fn.mean(), "month + treatment").plot_overlap().axes[0]
    assert [text.get_text() for text in ax.get_legend().texts] == [
        "observed (280)",
        "missing (120)",
    ]

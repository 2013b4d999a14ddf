import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import semirep_sm as srm
from semirep_sm import functionals as fn

from ..simulated import build, clustered

FORMULA = "y ~ x1 + x2 + s(z)"


def test_the_closed_form_tracks_leaving_each_cluster_out():
    data = srm.datasets.simulate_sine(50, seed=0)
    res = srm.gls(FORMULA, data, groups="cluster").fit()
    rho = res.aux_params["rho"]
    precision = np.linalg.inv(res.scale * (rho + (1 - rho) * np.eye(6)))

    def left_out(h):
        total = 0
        for label, part in data.groupby("cluster"):
            rest = srm.gls(FORMULA, data[data["cluster"] != label], groups="cluster").fit(
                bandwidth=h
            )
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "s\\(z\\) is evaluated outside")
                resid = part["y"] - rest.predict(part)
            total += resid @ precision @ resid
        return total

    narrow, chosen, wide = (left_out(res.bandwidth["z"] * factor) for factor in (0.5, 1, 2))
    assert chosen < min(narrow, wide)


def test_summaries_use_the_undersmoothed_companion(hemoglobin_fit):
    companion = hemoglobin_fit.undersmoothed
    assert_allclose(companion.bandwidth, hemoglobin_fit.bandwidth * 68 ** (-2 / 15))
    assert_allclose(
        hemoglobin_fit.summary_functional(fn.mean()).estimate, companion.predict().mean()
    )


def test_a_given_bandwidth_is_used_as_it_is(data):
    res = build("gls exchangeable", data, "x + s(z) + s(w)").fit(bandwidth={"z": 0.2})
    assert res.bandwidth["z"] == res.undersmoothed.bandwidth["z"] == 0.2
    assert res.undersmoothed.bandwidth["w"] < res.bandwidth["w"]
    again = res.model.fit(bandwidth=res.bandwidth)
    assert again.undersmoothed is again
    assert_allclose(again.params, res.params, atol=1e-7)


def test_backfitting_undersmooths_its_own_fit(data):
    model = build("gls exchangeable", data)
    backfit = model.fit("backfit")
    assert backfit.undersmoothed is backfit
    assert_allclose(backfit.bandwidth, model.fit().undersmoothed.bandwidth, rtol=0.05)


def test_backfitting_warns_of_an_uncentred_covariate(data):
    with pytest.warns(srm.SemirepWarning, match="Centre it"):
        build("gls exchangeable", data.assign(x=data["x"] + 2000)).fit("backfit")


def test_a_rapid_wave_is_found():
    data = srm.datasets.simulate_sine(1000, seed=0)
    data["y"] += 2 * np.sin(60 * data["z"])
    truth = data["x1"] + data["x2"] + np.sin(8 * data["z"] - 1) + 2 * np.sin(60 * data["z"])
    assert (srm.gls(FORMULA, data, groups="cluster").fit().predict() - truth).std() < 0.15


@pytest.mark.parametrize("model", ["gls exchangeable", "gee logit exchangeable", "glmm poisson"])
@pytest.mark.parametrize("shape", ["seven values", "ties", "gap", "outlier"])
def test_awkward_z_gives_a_sound_fit(data, model, shape):
    z = data["z"]
    awkward = {
        "seven values": np.floor(7 * z),
        "ties": z.where(z > 0.6, 0.3),
        "gap": z + 20 * (z > 0.5),
        "outlier": z.where(z.index != 5, 1e4),
    }[shape]
    usual, res = build(model, data).fit(), build(model, data.assign(z=awkward)).fit()
    assert res.converged
    assert abs(res.params["x"] - usual.params["x"]) < usual.bse["x"]
    assert np.corrcoef(res.predict(), usual.predict())[0, 1] > 0.8
    before, after = (r.summary_functional(fn.mean()) for r in (usual, res))
    assert abs(after.estimate - before.estimate).item() < 0.5 * before.se.item()
    assert_allclose(after.se, before.se, rtol=0.2)


def test_a_stretch_with_no_events_is_bridged(data):
    data["event"] *= data["z"] > 0.3
    res = build("gee logit exchangeable", data).fit(bandwidth=0.01)
    assert res.converged
    assert np.isfinite(res.smooth()).all().all()


def test_large_clusters_keep_their_level():
    data = clustered(np.random.default_rng(0), 20, (2000, 2000))
    res = build("gls exchangeable", data).fit(bandwidth=0.05)
    means = data.groupby("id")["y"].mean()
    assert abs(res.predict().mean() - means.mean()) < 0.01 * means.sem()
    assert_allclose(res.bse["Intercept"], means.sem(), rtol=0.05)


def test_a_fit_that_does_not_converge_says_so(data):
    with pytest.warns(srm.SemirepWarning, match="did not converge"):
        res = build("glmm logit", data).fit(maxiter=1)
    assert not res.converged
    assert "did not converge" in str(res.summary())
    with pytest.warns(srm.SemirepWarning, match="did not converge"):
        assert "did not converge" in str(res.summary_functional(fn.mean()))


def test_the_intercepts_error_allows_for_its_smoothing_bias():
    data, h = srm.datasets.simulate_sine(2000, seed=0), 0.05
    data["y"] += 30 * (data["z"] - 0.5) ** 2 - np.sin(8 * data["z"] - 1)
    model = srm.gee(FORMULA, data, groups="cluster")
    res, plain = (model.fit(bandwidth=h, small_sample=flag) for flag in (True, False))
    added = np.sqrt(res.bse["Intercept"] ** 2 - plain.bse["Intercept"] ** 2)
    # A local-linear fit's bias is h² θ″/2, and a little less at the ends.
    assert 0.7 < added / (30 * h**2) < 1
    assert_allclose(res.bse[1:], plain.bse[1:], rtol=0.01)

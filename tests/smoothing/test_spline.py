"""The spline is penalised likelihood; each reference here is written out from that definition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from scipy.interpolate import CubicSpline

import semirep_sm as srm
from semirep_sm import functionals as fn

from ..simulated import MODELS, build


def roughness(knots, ends):
    """``P`` with ``θᵀPθ = ∫f″²``, by Simpson's rule, which is exact for the square of a line."""
    values = np.eye(len(knots))
    if ends == "periodic":
        values = values[:, :-1]
        values[-1, 0] = 1
    bends = CubicSpline(knots, values, bc_type=ends).derivative(2)
    gaps = np.diff(knots)[:, None]
    parts = (knots[:-1], 1), ((knots[:-1] + knots[1:]) / 2, 4), (knots[1:], 1)
    return sum(bends(at).T @ (bends(at) * gaps) * weight / 6 for at, weight in parts)


def literal(data, res, response, precision, mean=lambda eta: (eta, 1.0), period=None):
    """Newton's method on the penalised likelihood, with the fit's knots and its penalty."""
    fit, z = res._fit, data["z"].to_numpy()
    grid = fit.basis.grids[0]
    spline = np.isclose(grid.wrap(z)[:, None], grid.knots[: -1 if period else None]) * 1.0
    # Profiling has an equation of its own for the coefficient, and this one for the curve.
    profiled = fit.options.method == "profile"
    offset = res.params["x"] * data["x"].to_numpy() * profiled
    design = spline if profiled else np.column_stack([data["x"], spline])
    penalty, curve = np.zeros((design.shape[1],) * 2), slice(int(not profiled), None)
    penalty[curve, curve] = roughness(grid.knots / grid.spread, "periodic" if period else "natural")
    penalty *= (fit.bandwidths[0] / grid.spread) ** 4 * fit.mass(0).sum() / 3
    coef = np.zeros(design.shape[1])
    for _ in range(30):
        mu, weight = mean(offset + design @ coef)
        score = design.T @ precision @ (data[response] - mu) - penalty @ coef
        coef += np.linalg.solve((design.T * weight) @ precision @ design + penalty, score)
    return offset + design @ coef


@pytest.fixture
def rounded(data):
    return data.assign(z=(data["z"] * 24).astype(int) / 24)


@pytest.mark.parametrize("method", ["backfit", "profile"])
@pytest.mark.parametrize("term", ["s(z)", "s(z, period=1)"])
def test_a_gaussian_fit_is_penalised_least_squares(rounded, term, method):
    model = srm.gls(f"y ~ x + {term}", rounded, groups="id")
    res = model.fit(method, kernel="spline", bandwidth=0.08, small_sample=False, tol=1e-10)
    rho, ids = res.aux_params["rho"], rounded["id"].to_numpy()
    covariance = res.scale * (rho * (ids[:, None] == ids) + (1 - rho) * np.eye(len(ids)))
    expected = literal(rounded, res, "y", np.linalg.inv(covariance), period="period" in term)
    assert_allclose(res.predict(), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("method", ["backfit", "profile"])
def test_a_logistic_fit_is_penalised_likelihood(rounded, method):
    def mean(eta):
        return special.expit(eta), special.expit(eta) * special.expit(-eta)

    model = srm.gee("event ~ x + s(z, bs='cr')", rounded, groups="id", family="binomial")
    res = model.fit(method, bandwidth=0.08, tol=1e-10)
    expected = literal(rounded, res, "event", np.eye(len(rounded)), mean)
    assert_allclose(res.predict(which="linear"), expected, rtol=0, atol=1e-8)


def test_k_bounds_the_flexibility(data):
    def edf(term):
        return srm.gls(f"y ~ {term}", data, groups="id").fit(bandwidth=0.02).edf.item()

    assert 3.8 < edf("s(z, bs='cr', k=5)") <= 4 < 10 < edf("s(z, bs='cr')")


@pytest.mark.filterwarnings("ignore::semirep_sm.SemirepWarning")
@pytest.mark.parametrize("name", MODELS)
def test_under_every_model_it_is_close_to_the_kernel(data, name):
    kernel, spline = (build(name, data).fit(kernel=k) for k in ("epanechnikov", "spline"))
    assert spline.converged
    assert abs(spline.params["x"] - kernel.params["x"]) < 0.3 * kernel.bse["x"]
    first, second = (res.summary_functional(fn.mean()) for res in (kernel, spline))
    assert abs(first.estimate.item() - second.estimate.item()) < 0.3 * first.se.item()
    assert_allclose(second.se, first.se, rtol=0.15)

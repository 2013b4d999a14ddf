"""The fit against the paper's section 2.1, solved literally and slowly."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import semirep_sm as srm
from semirep_sm import functionals as fn

KERNELS = {
    "epanechnikov": lambda u: np.maximum(1 - u**2 / 5, 0),
    "biweight": lambda u: np.maximum(1 - u**2 / 7, 0) ** 2,
    "triweight": lambda u: np.maximum(1 - u**2 / 9, 0) ** 3,
}


def literal_curve(data, response, precision, h, kernel):
    """Sweep the local equation over the distinct z until the curve stops moving."""
    values = np.unique(data["z"])
    place = np.searchsorted(values, data["z"])
    units = []
    for rows in data.groupby("id").indices.values():
        inverse = precision(rows)
        units += [(rows, inverse, place[rows] == j, j) for j in np.unique(place[rows])]
    z = values[[j for *_, j in units]]
    theta = np.zeros(len(values))
    for _ in range(2000):
        # A unit's score is linear in its own θ: at_zero − slope · θ.
        at_zero = np.array(
            [own @ V @ (response[r] - theta[place[r]] * ~own) for r, V, own, _ in units]
        )
        slope = np.array([own @ V @ own for _, V, own, _ in units])
        updated = np.empty_like(theta)
        for g, z0 in enumerate(values):
            G = np.stack([np.ones_like(z), (z - z0) / h])
            KG = G * kernel((z - z0) / h)
            updated[g] = np.linalg.solve(KG * slope @ G.T, KG @ at_zero)[0]
        if np.abs(updated - theta).max() < 1e-13:
            return updated[place]
        theta = updated
    raise AssertionError("the literal iteration did not converge")


@pytest.fixture(scope="module")
def paper():
    """The paper's design with some rows removed, and tied rows that are not neighbours."""
    data = srm.datasets.simulate_sine(40, seed=3).rename(columns={"cluster": "id"})
    data["time"] = np.random.default_rng(3).random(len(data)) / 2 + data.index % 6 * 5 % 6
    return data.sample(frac=0.85, random_state=3).reset_index(drop=True)


@pytest.mark.parametrize(
    ("method", "kernel", "structure"),
    [
        ("profile", "epanechnikov", "exchangeable"),
        ("backfit", "epanechnikov", "exchangeable"),
        ("profile", "biweight", "ar1"),
        ("backfit", "triweight", "independence"),
    ],
)
def test_gaussian_fit_solves_the_papers_equations(paper, method, kernel, structure):
    h, X, y = 0.12, paper[["x1", "x2"]].to_numpy(), paper["y"].to_numpy()
    model = srm.gls("y ~ x1 + x2 + s(z)", paper, groups="id", cov_struct=structure, time="time")
    res = model.fit(method, h, kernel)
    rho, beta = res.aux_params.get("rho", 0.0), res.params[["x1", "x2"]].to_numpy()

    def precision(rows):
        times = paper["time"].to_numpy()[rows]
        gaps = np.abs(times[:, None] - times)
        return np.linalg.inv(rho ** (gaps if structure == "ar1" else np.sign(gaps)))

    def smooth(response):
        return literal_curve(paper, response, precision, h, KERNELS[kernel])

    curve = smooth(y - X @ beta)
    fitted = res.params["Intercept"] + res.smooth("z", at=paper["z"])["estimate"]
    assert_allclose(fitted, curve, rtol=0, atol=1e-8)

    columns = X if method == "backfit" else X - np.column_stack([smooth(x) for x in X.T])
    resid = y - X @ beta - curve
    score = sum(
        columns[r].T @ precision(r) @ resid[r] for r in paper.groupby("id").indices.values()
    )
    assert_allclose(score, 0, atol=1e-6)


def test_the_grid_is_close_to_the_distinct_values():
    data = srm.datasets.simulate_sine(200, seed=0)
    model = srm.gls("y ~ x1 + x2 + s(z)", data, groups="cluster")
    coarse, exact = (model.fit(bandwidth=0.05, grid_size=size) for size in (None, 400))
    assert len(exact.smooth()) == data["z"].nunique() > 4 * len(coarse.smooth())
    assert (coarse.predict() - exact.predict()).std() < 0.1 * exact.smooth()["se"].mean()


def binary_design(rng, n=150):
    z = np.linspace(0, 1, 25)[np.argsort(rng.random((n, 25)))[:, :2]].repeat(3, axis=1)
    x = rng.random((n, 6))
    y = rng.random((n, 6)) < special.expit(x - 0.7 + np.sin(8 * z - 1) + rng.normal(size=(n, 1)))
    return x, z, y.astype(float)


def gee_score(eta, y, rho):
    mean = special.expit(eta)
    sd = np.sqrt(mean * (1 - mean))
    return sd * (((y - mean) / sd) @ np.linalg.inv(rho + (1 - rho) * np.eye(6)))


NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(25)


def glmm_parts(eta, y, sd):
    mean = special.expit(eta[..., None] + sd * NODES)
    joint = np.where(y[..., None], mean, 1 - mean).prod(-2) * WEIGHTS
    posterior = joint / joint.sum(-1, keepdims=True)
    return np.log(joint.sum(-1)).sum(), y - (mean * posterior[..., None, :]).sum(-1)


def literal_binary_mean(x, z, y, h, mixed):
    """Backfitting with the exact, nonlinear local equation."""
    values, place = np.unique(z, return_inverse=True)
    place, own = place.reshape(z.shape), np.kron(np.eye(2), np.ones(3))[:, None].astype(bool)
    beta, theta, aux = 0.0, np.zeros(len(values)), 0.3

    def score(eta):
        return glmm_parts(eta, y, aux)[1] if mixed else gee_score(eta, y, aux)

    for _ in range(100):
        before = theta.copy()
        for g, z0 in enumerate(values):
            u, rest = (z - z0) / h, beta * x + before[place]

            def local(alpha, u=u, rest=rest, beta=beta):
                each = score(np.where(own, beta * x + alpha[0] + alpha[1] * u, rest))
                weighted = (each * own).sum(0) * KERNELS["epanechnikov"](u)
                return [weighted.sum(), (weighted * u).sum()]

            theta[g] = optimize.root(local, [before[g], 0], tol=1e-6).x[0]
        beta = optimize.newton(lambda b: (x * score(b * x + theta[place])).sum(), beta)
        eta = beta * x + theta[place]
        if mixed:
            aux = optimize.minimize_scalar(
                lambda sd, eta=eta: -glmm_parts(eta, y, sd)[0], bounds=(0, 3)
            ).x
        else:
            e = (y - special.expit(eta)) / np.sqrt(special.expit(eta) * special.expit(-eta))
            aux = np.mean(e.sum(1) ** 2 - (e**2).sum(1)) / 30 / np.mean(e**2)
        if np.abs(theta - before).max() < 5e-4:
            return (
                np.mean(special.expit(eta[..., None] + mixed * aux * NODES) @ WEIGHTS)
                / WEIGHTS.sum()
            )
    raise AssertionError("the literal iteration did not converge")


@pytest.mark.parametrize("mixed", [False, True], ids=["gee", "glmm"])
def test_logistic_summary_is_near_the_exact_local_equation(mixed):
    x, z, y = binary_design(np.random.default_rng(0))
    data = pd.DataFrame(
        {"id": np.arange(x.size) // 6, "x": x.ravel(), "z": z.ravel(), "y": y.ravel()}
    )
    build, options = (srm.glmm, {}) if mixed else (srm.gee, {"cov_struct": "exchangeable"})
    model = build("y ~ x + s(z)", data, groups="id", family="binomial", **options)
    literal = literal_binary_mean(x, z, y, 0.05, mixed)
    for method in ("profile", "backfit"):
        mean = model.fit(method, bandwidth=0.05).summary_functional(fn.mean())
        assert abs(mean.estimate.item() - literal) < 0.1 * mean.se.item()

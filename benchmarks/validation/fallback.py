"""How often a kernel gives way to its spline, and what that does to the curve's squared error."""

import warnings
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd

import semirep_sm as srm
from semirep_sm._fitting import bandwidth

from .runner import repeat
from .shapes import SHAPES, Cell

PAGE = "curves.md"
DATA_SETS = 120


def paper(shape, rng):
    data = srm.datasets.simulate_sine(seed=rng)
    return srm.gls("y ~ x1 + x2 + s(z)", data, groups="cluster"), data["z"], SHAPES["sine"]


def hemoglobin(shape, rng):
    data = srm.datasets.simulate_hemoglobin(seed=rng)
    return srm.gls("hb ~ sex + month + s(mage)", data, groups="family"), data["mage"], None


def intercepts(spacing, response, shape, rng):
    cell = Cell(shape, spacing, response)
    data = cell.draw(rng)
    return cell.model(data), data["z"], SHAPES[shape]


def serial(n, size, rho, shape, rng):
    """Z is the time of a visit, and the errors are AR(1) from one visit to the next."""
    errors = rng.standard_normal((n, size))
    for t in range(1, size):
        errors[:, t] = rho * errors[:, t - 1] + np.sqrt(1 - rho**2) * errors[:, t]
    cluster, visit = np.divmod(np.arange(n * size), size)
    z = (visit + rng.random(n)[cluster]) / size
    data = pd.DataFrame({"id": cluster, "t": visit, "z": z, "y": SHAPES[shape](z) + errors.ravel()})
    return srm.gls("y ~ s(z)", data, groups="id", cov_struct="ar1", time="t"), z, SHAPES[shape]


def panel(span, shape, rng):
    """300 clusters of four, each of which moves through this ``span`` of Z's range."""
    cluster, visit = np.divmod(np.arange(1200), 4)
    z = (1 - span) * rng.random(300)[cluster] + span * visit / 3
    y = SHAPES[shape](z) + rng.standard_normal(300)[cluster] + 0.3 * rng.standard_normal(1200)
    data = pd.DataFrame({"id": cluster, "z": z, "y": y})
    return srm.gls("y ~ s(z) | id", data), z, SHAPES[shape]


DESIGNS = {
    "The paper's simulation": paper,
    "Hemoglobin": hemoglobin,
    "Random intercept": partial(intercepts, "even", "Gaussian"),
    "The same, skewed Z": partial(intercepts, "skewed", "Gaussian"),
    "The same, binary": partial(intercepts, "skewed", "binary"),
    "AR(1) 0.5, 80 series of 5": partial(serial, 80, 5, 0.5),
    "AR(1) 0.8, 12 series of 28": partial(serial, 12, 28, 0.8),
    "AR(1) 0.9, 12 series of 100": partial(serial, 12, 100, 0.9),
    "Fixed effects, each over 40% of Z's range": partial(panel, 0.4),
    "The same, 20%": partial(panel, 0.2),
    "The same, 6%": partial(panel, 0.06),
}


def one(draw, rng):
    """Whether the kernel gave way; the squared errors by default, as a kernel and as a spline."""
    model, z, truth = draw(rng)
    at = np.quantile(z, np.linspace(0.005, 0.995, 100))
    with warnings.catch_warnings(action="ignore"):
        res = kernel = model.fit()
        if gave_way := res._fit.kernels == ["spline"]:
            with mock.patch.object(bandwidth, "_NEAR", np.inf):
                kernel = model.fit()
        if truth is None:
            return gave_way, np.nan, np.nan, np.nan
        fits = [each._fit for each in (res, kernel, model.fit(kernel="spline"))]
    return gave_way, *(np.var(fit.basis.to_curve(0, at) @ fit.coef - truth(at)) for fit in fits)


def fallback(share):
    rows, count = [], DATA_SETS * share / len(SHAPES)
    for name, draw in DESIGNS.items():
        found = np.array(
            [repeat(partial(one, partial(draw, s)), f"fallback {name} {s}", count) for s in SHAPES]
        )
        _, default, kernel, spline = found.mean(1).T
        ratios = [np.exp(np.mean(np.log(error / spline))) for error in (kernel, default)]
        kernel, default = ("" if np.isnan(ratio) else f"{ratio:.2f}" for ratio in ratios)
        used = f"{found[..., 0].sum():.0f} of {found[..., 0].size}"
        rows.append({"Design": name, "Spline used": used, "Kernel": kernel, "Default": default})
    return rows


TABLES = {"fallback": fallback}

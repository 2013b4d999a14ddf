"""Surfaces: their squared error beside mgcv::gamm's, and the coverage of their intervals."""

import resource
import time
import warnings
from dataclasses import dataclass
from functools import cached_property

import joblib
import numpy as np
import pandas as pd
from scipy import special, stats

import semirep_sm as srm
from semirep_sm import functionals as fn

from .peer import run_r
from .runner import generators, repeat

SHAPES = {
    "additive": lambda a, b: np.sin(2 * np.pi * a) + 4 * (b - 0.5) ** 2,
    "wave by line": lambda a, b: 2 * np.sin(5 * a) * b,
    "hill": lambda a, b: 2.5 * np.exp(-((a - 0.4) ** 2 + (b - 0.6) ** 2) / 0.08),
    "ridge": lambda a, b: 2 * special.expit(8 * (a - b)),
    "gentle": lambda a, b: 2 * a * b + (a - 0.5) ** 2,
}
#: The random intercept's standard deviation, and the coefficient of x.
EFFECT, SLOPE = np.sqrt(0.4), 0.5


@dataclass(frozen=True)
class Cell:
    """Clusters of 5 rows: 160 if Gaussian, 300 if binary. a varies by row and b by cluster."""

    shape: str
    response: str

    def draw(self, rng, n=None):
        n = n or (160 if self.response == "Gaussian" else 300)
        cluster = np.repeat(np.arange(n), 5)
        x, a, b = rng.normal(size=5 * n), rng.random(5 * n), rng.beta(1.5, 1.5, n)[cluster]
        surface = SHAPES[self.shape](a, b)
        eta = SLOPE * x + surface - 0.8 + EFFECT * rng.standard_normal(n)[cluster]
        if self.response == "Gaussian":
            y = eta + np.sqrt(0.6) * rng.standard_normal(len(x))
        else:
            y = 1.0 * (rng.random(len(x)) < special.expit(eta))
        return pd.DataFrame(
            {"cluster": cluster, "x": x, "a": a, "b": b, "surface": surface, "y": y}
        )

    def fit(self, data):
        family = "gaussian" if self.response == "Gaussian" else "binomial"
        return srm.glmm("y ~ x + te(a, b)", data, groups="cluster", family=family).fit()

    def _share(self, surface):
        """Of responses above 0.5 at x = 1, where the surface has these values."""
        if self.response == "Gaussian":
            return stats.norm.sf(0.5, SLOPE + surface - 0.8).mean()
        nodes, weights = special.roots_hermitenorm(15)
        chances = special.expit(SLOPE + surface[:, None] - 0.8 + EFFECT * nodes)
        return chances.mean(0) @ weights / weights.sum()

    @cached_property
    def truth(self):
        """The share over everyone, and with a set to each of three values."""
        a, b = np.meshgrid(*[(np.arange(300) + 0.5) / 300] * 2)
        a, b = a.ravel(), stats.beta(1.5, 1.5).ppf(b.ravel())
        return [self._share(SHAPES[self.shape](at, b)) for at in (a, 0.2, 0.5, 0.8)]

    def error(self, data):
        with warnings.catch_warnings(action="ignore"):
            surface = self.fit(data).predict(data.assign(x=0.0), "linear")
        return np.var(surface - data["surface"])

    def coverage(self, rng):
        data = self.draw(rng)
        with warnings.catch_warnings(record=True, action="always") as caught:
            res = self.fit(data)
            band = res.smooth(at=data.iloc[::8])
            shares = [
                res.summary_functional(fn.survival(0.5), at={"x": 1} | more).conf_int().to_numpy()
                for more in ({}, {"a": [0.2, 0.5, 0.8]})
            ]
        truth = (data["surface"] - data["surface"].mean()).to_numpy()[::8]
        inside = [
            (band[f"lower{kind}"] <= truth) & (truth <= band[f"upper{kind}"])
            for kind in ("", "_simultaneous")
        ]
        lower, upper = np.vstack([res.conf_int().loc["x"], *shares]).T
        targets = np.append(SLOPE, self.truth)
        covered = (lower <= targets) & (targets <= upper)
        return [inside[0].mean(), inside[1].all(), *covered[:2], covered[2:].mean(), bool(caught)]


CELLS = [Cell(shape, response) for response in ("Gaussian", "binary") for shape in SHAPES]


def surface_errors(share):
    rows = []
    for cell in CELLS:
        sets = [cell.draw(rng) for rng in generators(f"{cell} beside gamm", 30 * share)]
        ours = np.array(joblib.Parallel()(map(joblib.delayed(cell.error), sets)))
        theirs = run_r("gamm_te.R", sets)[:, 0]
        both = np.isfinite(theirs)
        ours, theirs = ours[both], theirs[both]
        ratio = ours.mean() / theirs.mean()
        doubt = np.std(ours - ratio * theirs) / theirs.mean() / np.sqrt(both.sum())
        rows.append(
            {
                "Response": cell.response,
                "Shape": cell.shape,
                "Sets that gamm fitted": f"{both.sum()} of {len(sets)}",
                "Our MSE": f"{ours.mean():.4f}",
                "gamm's": f"{theirs.mean():.4f}",
                "Ratio": f"{ratio:.2f} ± {doubt:.2f}",
            }
        )
    return rows


def surface_coverage(share, salt=""):
    names = "Band", "Simultaneous", "Coefficient", "Share", "Share at one a", "Warned"
    rows = []
    for cell in CELLS:
        found = 100 * np.mean(repeat(cell.coverage, f"{cell}{salt}", 400 * share), axis=0)
        figures = {f"{name} %": f"{value:.1f}" for name, value in zip(names, found)}
        rows.append({"Response": cell.response, "Shape": cell.shape, **figures})
    return rows


def _seconds(cell, data):
    start = time.perf_counter()
    cell.fit(data).summary()
    return time.perf_counter() - start


def surface_speed(share):
    rng, rows = np.random.default_rng(0), []
    for cell in Cell("hill", "Gaussian"), Cell("hill", "binary"):
        small = [cell.draw(rng, 480) for _ in range(5)]
        ours = np.median([_seconds(cell, data) for data in small])
        rows.append(
            {
                "Response": cell.response,
                "2,400 rows": f"{ours:.2f}",
                "gamm": f"{np.nanmedian(run_r('gamm_te.R', small)[:, 1]):.2f}",
                "600,000 rows": f"{_seconds(cell, cell.draw(rng, 120_000)):.1f}",
                "Peak MB so far": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f}",
            }
        )
    return rows


PAGE = "validation/surfaces.md"
TABLES = {
    "surface-errors": surface_errors,
    "surface-coverage": surface_coverage,
    "surface-speed": surface_speed,
}

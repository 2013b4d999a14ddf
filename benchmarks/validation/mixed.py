"""Two nested levels and panel fixed effects: coverage, and the cost of a large panel."""

import time
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

import semirep_sm as srm
from semirep_sm import functionals as fn

from . import coverage
from .coverage import coefficient, row

POPULATION = 400_000


def nested_data(rng, n):
    """Two to four subgroups of two to four rows; the effects have SDs of 0.7 and 1."""
    top = np.repeat(np.arange(n), rng.integers(2, 5, n))
    inner = np.repeat(np.arange(len(top)), rng.integers(2, 5, len(top)))
    cluster, x, z = top[inner], rng.normal(size=len(inner)), rng.random(len(inner))
    treated = rng.integers(0, 2, n)[cluster]
    effects = 0.7 * rng.normal(size=n)[cluster] + rng.normal(size=len(top))[inner]
    mean = special.expit(-1 + 0.7 * x + 0.5 * treated + np.sin(2 * np.pi * z) + effects)
    columns = {"cluster": cluster, "inner": inner, "treated": treated, "x": x, "z": z}
    return pd.DataFrame(columns).assign(mean=mean, y=(rng.random(len(mean)) < mean).astype(int))


@dataclass(frozen=True)
class NestedStudy:
    name: str = "Nested logistic, 100 clusters"
    sets: int = 500

    def truth(self):
        mean = nested_data(np.random.default_rng(0), POPULATION)["mean"].mean()
        return {"x": 0.7, "treated": 0.5, "mean": mean}

    def estimates(self, rng):
        formula = "y ~ x + treated + s(z) + (1 | cluster/inner)"
        res = srm.glmm(formula, nested_data(rng, 100), family="binomial").fit()
        rows = [coefficient(res, "x"), coefficient(res, "treated")]
        rows += [*row(res.summary_functional(fn.mean()))]
        return rows, res.converged and res.undersmoothed.converged


def panel_data(rng, n, sizes=(1, 8), counts=False):
    """The effect has a correlation of about 0.6 with z and with x; errors are serial.

    Gaussian errors have an SD that grows with |x|. Counts are overdispersed, and often all zero.
    """
    cluster = np.repeat(np.arange(n), rng.integers(sizes[0], sizes[1] + 1, n))
    effect, shocks = rng.normal(size=n)[cluster], rng.normal(size=(3, len(cluster)))
    x, z = 0.6 * effect + 0.8 * shocks[0], special.ndtr(0.6 * effect + 0.8 * shocks[1])
    follows = np.append(False, np.diff(cluster) == 0)
    error = np.where(follows, 0.8 * shocks[2] + 0.6 * np.roll(shocks[2], 1), shocks[2])
    eta, slope = 0.5 * x + np.sin(4 * z) + effect, 4 * np.cos(4 * z)
    if counts:
        mean = np.exp(0.6 * eta - 0.5)
        y, slope = rng.poisson(mean * np.exp(0.4 * error - 0.08)), 0.6 * slope * mean
    else:
        mean, y = eta, eta + (0.6 + 0.5 * np.abs(x)) * error
    return pd.DataFrame({"cluster": cluster, "x": x, "z": z, "y": y, "mean": mean, "slope": slope})


@dataclass(frozen=True)
class PanelStudy:
    name: str
    counts: bool
    sets: int = 500

    def truth(self):
        data = panel_data(np.random.default_rng(0), POPULATION, counts=self.counts)
        beta, gap = 0.3 if self.counts else 0.5, 1 - data["x"]
        moved = data["mean"] * np.exp(beta * gap) if self.counts else data["mean"] + beta * gap
        means = {"mean": data["mean"], "mean at x = 1": moved, "slope in z": data["slope"]}
        return {"x": beta} | {name: values.mean() for name, values in means.items()}

    def estimates(self, rng):
        data, family = panel_data(rng, 200, counts=self.counts), "poisson" if self.counts else None
        res = srm.gee("y ~ x + s(z) | cluster", data, family=family).fit()
        requests = (fn.mean(), None), (fn.mean(), {"x": 1}), (fn.slope("z"), None)
        rows = [row(res.summary_functional(*request))[0] for request in requests]
        return [coefficient(res, "x"), *rows], res.converged and res.undersmoothed.converged


@dataclass(frozen=True)
class AgeStudy:
    """500 people aged 20 to 70, seen in four years running; the effects rise with age."""

    name: str = "Age in a short panel"
    sets: int = 500

    def truth(self):
        return {"age 55 less age 35": np.sin(55 / 8) - np.sin(35 / 8)}

    def estimates(self, rng):
        cluster, first = np.repeat(np.arange(500), 4), rng.uniform(20, 70, 500)
        age, effect = first[cluster] + np.tile(np.arange(4), 500), first / 20 + rng.normal(size=500)
        y = np.sin(age / 8) + effect[cluster] + 0.5 * rng.normal(size=len(age))
        data = pd.DataFrame({"cluster": cluster, "age": age, "y": y})
        res = srm.gls("y ~ s(age) | cluster", data).fit()
        contrast = res.summary_functional(fn.mean(), at={"age": [35, 55]}).contrast()
        return row(contrast), res.converged and res.undersmoothed.converged


def speed(share):
    """The least processor time of three runs, from the formula to the slope's interval."""
    data = panel_data(np.random.default_rng(0), max(round(100_000 * share), 100), (10, 10))
    jobs = {"y ~ x + s(z)": {"groups": "cluster"}, "y ~ x + s(z) | cluster": {}}
    times = np.empty((3, len(jobs)))
    for k, j in np.ndindex(times.shape):
        formula, start = list(jobs)[j], time.process_time()
        srm.gls(formula, data, **jobs[formula]).fit().summary_functional(fn.slope("z")).to_frame()
        times[k, j] = time.process_time() - start
    return [
        {"Model": name, "Rows": f"{len(data):,}", "Seconds": f"{least:.2f}"}
        for name, least in zip(("Exchangeable", "Fixed effects"), times.min(0))
    ]


PANELS = [PanelStudy("Gaussian panel", False), PanelStudy("Poisson panel", True)]
PAGE = "validation/mixed.md"
TABLES = {
    "nested": lambda share: coverage.table([NestedStudy()], share),
    "panels": lambda share: coverage.table(PANELS, share),
    "short-panel": lambda share: coverage.table([AgeStudy()], share),
    "panel-speed": speed,
}

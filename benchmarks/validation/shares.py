"""Shares and quantiles when the distribution is wrong, and effects when a model is."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

import semirep_sm as srm
from semirep_sm import functionals as fn

from .warned import attempt, run

LEVELS, AT = [0.1, 0.5, 0.9], {"arm": 1, "visit": 3}
FORMULA = "y ~ x + arm * visit + s(z)"


@dataclass(frozen=True)
class Trial:
    """200 people at 4 visits, with a correlation of 0.5."""

    name: str
    scale_formula: str | None = None
    skewed: bool = False

    def draw(self, rng, n=200, **at):
        def noise(size):
            return rng.exponential(size=size) - 1 if self.skewed else rng.standard_normal(size)

        each = {"id": np.arange(n), "arm": np.arange(n) % 2, "x": rng.random(n), "z": rng.random(n)}
        data = pd.DataFrame({name: values.repeat(4) for name, values in each.items()})
        data = data.assign(**{"visit": np.tile(np.arange(4), n), **at})
        sd = {"visit": 0.7 + 0.2 * data["visit"], "arm": 0.8 + 0.4 * data["arm"]}
        sd = sd.get(self.name.split()[-1], 1)
        mean = data["x"] + 0.7 * np.sin(5 * data["z"]) + (0.2 + 0.1 * data["arm"]) * data["visit"]
        return data.assign(y=mean + sd * (noise(n).repeat(4) + noise(4 * n)) / np.sqrt(2))

    @cached_property
    def points(self):
        return np.quantile(self.draw(np.random.default_rng(0), 1_000_000, **AT)["y"], LEVELS)

    def estimates(self, rng):
        data, share = self.draw(rng), fn.cdf(self.points)
        res = srm.gls(FORMULA, data, groups="id").fit()
        found = {
            "plug-in": attempt(lambda: res.summary_functional(share, at=AT)),
            "doubly robust": attempt(lambda: res.summary_doubly_robust(share, at=AT)),
            "the same, quantiles": attempt(
                lambda: res.summary_doubly_robust(fn.quantile(LEVELS), at=AT)
            ),
        }
        if self.scale_formula:
            model = srm.gls(FORMULA, data, groups="id", scale_formula=self.scale_formula)
            found["plug-in, `scale_formula`"] = attempt(
                lambda: model.fit().summary_functional(share, at=AT)
            )
        return found

    def rows(self, share):
        scaled = ["plug-in, `scale_formula`"] * bool(self.scale_formula)
        truth = dict.fromkeys(["plug-in", *scaled, "doubly robust"], LEVELS)
        return run(
            self.name, self.estimates, {**truth, "the same, quantiles": self.points}, 500 * share
        )


TRIALS = [
    Trial("Normal", "C(visit)"),
    Trial("Skewed", skewed=True),
    Trial("SD 0.7 to 1.3 by visit", "C(visit)"),
    Trial("SD 0.8 or 1.2 by arm", "arm"),
]


def shares(share):
    return [row for trial in TRIALS for row in trial.rows(share)]


def _sized(rng, n=200):
    """The treatment does more in larger clusters, whose responses are also larger."""
    size, arm = rng.integers(1, 9, n), rng.integers(0, 2, n)
    effect = 0.15 * size + arm * (0.1 + 0.15 * size) + 0.6 * rng.standard_normal(n)
    data = pd.DataFrame({"id": np.arange(n).repeat(size), "arm": arm.repeat(size)})
    data["x"], data["z"] = rng.random((2, len(data)))
    y = (
        effect.repeat(size)
        + data["x"]
        + np.sin(5 * data["z"])
        + 0.8 * rng.standard_normal(len(data))
    )
    res = srm.gls("y ~ arm + x + s(z)", data.assign(y=y), groups="id").fit()
    methods = {"plug-in": res.summary_functional, "doubly robust": res.summary_doubly_robust}
    return {
        name: attempt(lambda f=f: f(fn.mean(), at={"arm": [0, 1]}).contrast())
        for name, f in methods.items()
    }


def _confounded(rng, n=400):
    """Treatment and response both depend on x and a curve in z. A wrong model has a line in z."""
    x, z = rng.random((2, n))
    bump = np.cos(2 * np.pi * z)
    arm = (rng.random(n) < special.expit(x - 0.5 + 0.8 * bump)).astype(int)
    each = {"id": np.arange(n), "x": x, "z": z, "arm": arm}
    data = pd.DataFrame({name: values.repeat(2) for name, values in each.items()})
    mean = x + bump + arm * 0.5 + 0.7 * rng.standard_normal(n)
    data["y"] = mean.repeat(2) + 0.7 * rng.standard_normal(2 * n)
    right, wrong = (srm.gls(f"y ~ arm + x + {z}", data, groups="id").fit() for z in ("s(z)", "z"))

    def effect(method, **options):
        return attempt(lambda: method(fn.mean(), at={"arm": [0, 1]}, **options).contrast())

    return {
        "plug-in, outcome wrong": effect(wrong.summary_functional),
        "automatic weights": effect(right.summary_doubly_robust),
        "`treatment=`, both right": effect(right.summary_doubly_robust, treatment="x + s(z)"),
        "`treatment=`, outcome wrong": effect(wrong.summary_doubly_robust, treatment="x + s(z)"),
        "`treatment=`, treatment wrong": effect(right.summary_doubly_robust, treatment="x + z"),
    }


def effects(share):
    sizes = np.arange(1, 9)
    by_row = [0.1 + 0.15 * sizes @ sizes / sizes.sum()]
    names = ["plug-in, outcome wrong", "automatic weights"]
    names += [
        f"`treatment=`, {case}" for case in ("both right", "outcome wrong", "treatment wrong")
    ]
    return [
        *run(
            "Informative cluster size",
            _sized,
            {"plug-in": by_row, "doubly robust": by_row},
            500 * share,
        ),
        *run("Confounding", _confounded, {name: [0.5] for name in names}, 500 * share),
    ]


PAGE = "validation/shares.md"
TABLES = {"shares": shares, "effects": effects}

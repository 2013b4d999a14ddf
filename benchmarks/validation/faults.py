"""Simulated trials with one planted fault, the designs to fit them under, and a user who obeys."""

import re
import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import special

import semirep_sm as srm
from semirep_sm import functionals as fn

DESIGNS = {
    "plain": {},
    "weights": {"weights": "w"},
    "weights by visit": {"weights": "row_w"},
    "cluster=": {"cluster": "psu"},
    "two-way": {"cluster": ["id", "day"]},
    "survey": {"survey": srm.Survey(weights="w", psu="psu", strata="stratum")},
    "subset": {"subset": "inside"},
}
#: These divide a subject's rows, so the fit must take them as independent.
DIVIDING = ("weights by visit", "two-way")
ESTIMATORS = {
    "plug-in": ("summary_functional", {}),
    "imputed": ("summary_imputed", {}),
    "doubly robust": ("summary_doubly_robust", {}),
    "`propensity=`": ("summary_doubly_robust", {"propensity": "C(t) + arm + base"}),
    "`dropout=`": ("summary_doubly_robust", {"dropout": "C(t) + arm + base + lag(y)"}),
}
#: The size of each fault: none, one that biases by about two standard errors, and a larger one.
STRENGTHS = {
    "spread": (0, 0.42, 0.7),
    "shape": (0, 0.52, 0.8),
    "excess zeros": (0, 0.05, 0.12),
    "drop-out": (0, 1.0, 1.3),
    "opposite drop-out": (0, 0.7, 1.0),
    "absent visits": (0, 0.5, 1.0),
    "informative size": (0, 0.6, 1.0),
}


def draw(rng, fault, strength, n=400, whole=False):
    """Four visits each; about 35% have left by the last, unless the data are ``whole``."""
    base, arm, own = rng.normal(size=n), np.arange(n) % 2, rng.normal(size=n)
    sizes = np.full(n, 4)
    if fault == "informative size":
        sizes = 1 + rng.binomial(7, special.expit(strength * own + rng.normal(size=n) - 0.5))
    i = np.repeat(np.arange(n), sizes)
    t = np.arange(len(i)) - (np.cumsum(sizes) - sizes)[i]
    noise = np.sqrt(0.5) * (own[i] + rng.normal(size=len(i)))
    if fault == "spread":
        noise *= np.exp(strength * (arm[i] - 0.5))
    if fault == "shape" and strength:
        noise = np.expm1(strength * noise) / strength
    y = 0.5 * base[i] + 0.3 * arm[i] + 0.1 * t * (fault != "informative size") + noise
    if fault == "excess zeros":
        y = rng.poisson(np.exp(0.6 + 0.2 * base[i] + 0.3 * arm[i]))
        y = y * (rng.random(len(i)) >= strength) * 1.0
    slope = {"drop-out": 1, "absent visits": 1, "opposite drop-out": 2 * arm[i] - 1}.get(fault, 0)
    odds = 1.9 - strength * slope * np.roll(y - y.mean(), 1)
    odds -= 0.3 * base[i] * (fault != "absent visits")
    left = pd.Series((t > 0) & (rng.random(len(i)) > special.expit(odds))).groupby(i).cummax()
    if fault == "informative size":  # a household's members do not leave in turn
        left = rng.random(len(i)) > special.expit(1.5 - 0.3 * base[i])
    each = {"base": base, "arm": arm, "w": rng.uniform(1, 3, n), "inside": rng.random(n) < 0.85}
    data = pd.DataFrame({name: values[i] for name, values in each.items()})
    data = data.assign(id=i, t=t, psu=i // 4, stratum=i // 40, day=rng.integers(0, 150, len(i)))
    return data.assign(y=np.where(left & (not whole), np.nan, y), row_w=rng.uniform(1, 3, len(i)))


@dataclass(frozen=True)
class Scene:
    """One fault of one strength under one design, with the question that it spoils."""

    fault: str
    strength: float
    design: str

    def fit(self, data):
        options = {"groups": "id", "time": "t", **DESIGNS[self.design]}
        formula = "y ~ base + arm * C(t)"
        if self.fault == "informative size":  # members of a household, in no order
            formula, options["time"] = "y ~ base + arm", None
        if self.fault == "excess zeros":
            return srm.gee(formula, data, family="poisson", **options).fit()
        if "drop-out" in self.fault:
            return srm.gee(formula, data, **options).fit()
        structure = "independence" if self.design in DIVIDING else "exchangeable"
        return srm.gls(formula, data, cov_struct=structure, **options).fit()

    @property
    def question(self):
        if self.fault == "informative size":
            return fn.mean(), {"weighting": "cluster" if self.design in DIVIDING else "row"}
        if self.fault == "absent visits":
            return fn.mean(), {"by": "t"}
        if "drop-out" in self.fault:
            return fn.mean(), {"at": {"t": 3, "arm": [0, 1]}}
        cut = {"spread": -0.5, "shape": -0.8, "excess zeros": 0}[self.fault]
        return fn.cdf(cut), {"at": {"arm": [1, 0]}}

    def target(self, summary):
        """The estimate, error and limits of the last row, or of the contrast between the arms."""
        if self.fault == "opposite drop-out":
            summary = summary.contrast()
        return summary.to_frame().to_numpy()[-1, :4]

    @property
    def truth(self):
        return _truth(self.fault, self.strength, self.design in DIVIDING)

    @property
    def estimators(self):
        """``dropout=`` needs an order. Absent visits are a fault for any estimator that is meant
        to make up for them, even when they are absent by chance."""
        if self.fault == "absent visits" and not self.strength:
            return ["plug-in", "doubly robust"]
        return list(ESTIMATORS)[: 4 if self.fault == "informative size" else None]

    def given(self, data):
        return data.dropna() if self.fault == "absent visits" else data

    def ask(self, res, estimator):
        (functional, options), (method, more) = self.question, ESTIMATORS[estimator]
        if self.fault == "informative size" and more:
            more = {"propensity": "arm + base"}
        return getattr(res, method)(functional, **options, **more)

    def follow(self, message, data, res, estimator):
        """Do what a warning says. None if it has no call, but says to change the model."""
        if step := re.search(r"srm\.complete_visits\(.*?\)", message):
            full = eval(step[0], {"srm": srm, "data": self.given(data)})
            if "fill in" in message:
                full = full.assign(row_w=data["row_w"], day=data["day"])
            res = self.fit(full)
        if call := re.search(r"(res\.summary_.*\)), which corrects", message):
            return eval(call[1], {"res": res, "fn": fn})
        return self.ask(res, estimator) if step else None


@cache
def _truth(fault, strength, by_cluster):
    data = draw(np.random.default_rng(0), fault, strength, 400_000, whole=True)
    if fault == "informative size":
        return data.groupby("id")["y"].mean().mean() if by_cluster else data["y"].mean()
    if fault in ("spread", "shape", "excess zeros"):
        cut = Scene(fault, strength, "plain").question[0].thresholds[0]
        return (data.query("arm == 0")["y"] <= cut).mean()
    last = data.query("t == 3").groupby("arm")["y"].mean()
    return {"drop-out": last[1], "opposite drop-out": last[1] - last[0]}.get(fault, last.mean())


def listen(function, *arguments):
    """What the function returns, or None if it refuses, and what it says."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            return function(*arguments), [str(warning.message) for warning in caught]
        except srm.SemirepError as error:
            return None, [str(error)]

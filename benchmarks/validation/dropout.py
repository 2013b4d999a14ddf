"""Drop-out that depends on the last response: 300 people, 4 visits, about 45% gone by the last."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

import semirep_sm as srm
from semirep_sm import functionals as fn

from .runner import generators
from .warned import attempt, run

TERMS, STAYING, NO_LAG = "arm * visit + s(z)", "arm + C(visit) + lag(y)", "arm + C(visit)"
CASES = {
    "plug-in": ("right", "summary_functional", {}),
    "imputed": ("right", "summary_imputed", {}),
    "both right": ("right", "summary_doubly_robust", {"dropout": STAYING}),
    "outcome wrong": ("wrong", "summary_doubly_robust", {"dropout": STAYING}),
    "drop-out model wrong": ("right", "summary_doubly_robust", {"dropout": NO_LAG}),
    "GEE": ("gee", "summary_doubly_robust", {"dropout": STAYING}),
    "`propensity=`": ("right", "summary_doubly_robust", {"propensity": f"{NO_LAG} + z"}),
}


class _LastVisit:
    """Several summaries by visit, as one table of the last."""

    def __init__(self, summaries):
        self.summaries = summaries

    def to_frame(self):
        return pd.concat([s.to_frame().tail(1).reset_index(drop=True) for s in self.summaries])


@dataclass(frozen=True)
class Cohort:
    name: str
    binary: bool = False
    on_response: bool = True
    cases: tuple[str, ...] = tuple(CASES)

    def draw(self, rng, n=300, whole=False):
        visit, z, arm = np.arange(4), rng.random(n), np.arange(n) % 2
        mean = np.sin(5 * z)[:, None] + (0.3 + 0.2 * arm[:, None]) * visit
        if self.binary:
            eta = mean - 1 + 2 * rng.standard_normal((n, 1))
            y = 1.0 * (rng.random((n, 4)) < special.expit(eta))
        else:
            root = np.linalg.cholesky(0.75 ** np.abs(visit - visit[:, None]))
            y = mean + rng.standard_normal((n, 4)) @ root.T
        for k in () if whole else visit[1:]:
            odds = 2.4 - 1.6 * y[:, k - 1] if self.binary else 2 - 0.7 * y[:, k - 1]
            if not self.on_response:  # whoever has left has NaN odds, and stays away
                odds = 2 - 0.8 * mean[:, k - 1] + 0 * y[:, k - 1]
            y[~(rng.random(n) < special.expit(odds)), k] = np.nan
        each = {"id": np.arange(n), "z": z, "arm": arm}
        data = pd.DataFrame({name: values.repeat(4) for name, values in each.items()})
        return data.assign(visit=np.tile(visit, n), y=y.ravel())

    @property
    def functionals(self):
        return [fn.mean()] if self.binary else [fn.mean(), fn.survival(2.5)]

    @cached_property
    def truth(self):
        y = self.draw(np.random.default_rng(0), 2_000_000, whole=True)["y"].to_numpy()[3::4]
        return [y.mean(), (y > 2.5).mean()][: len(self.functionals)]

    def model(self, kind, data):
        """The wrong model has no trend and no curve, and if Gaussian the wrong correlation too."""
        roles = {"groups": "id", "time": "visit"}
        formula = "y ~ arm" if kind == "wrong" else f"y ~ {TERMS}"
        if kind == "gee":
            return srm.gee(formula, data, family="binomial" if self.binary else None, **roles)
        if self.binary:
            return srm.glmm(formula, data, family="binomial", **roles)
        return srm.gls(
            formula, data, cov_struct="exchangeable" if kind == "wrong" else "ar1", **roles
        )

    def estimates(self, rng):
        data, cases = self.draw(rng), {name: CASES[name] for name in self.cases}
        fits = {kind: self.model(kind, data).fit() for kind in {case[0] for case in cases.values()}}

        def last(kind, method, options):
            summarise, last = getattr(fits[kind], method), data["visit"] == 3
            return _LastVisit([summarise(G, by=last, **options) for G in self.functionals])

        return {name: attempt(lambda case=case: last(*case)) for name, case in cases.items()}

    def rows(self, share):
        gone = self.draw(np.random.default_rng(0), 100_000)["y"][3::4].isna().mean()
        rows = run(self.name, self.estimates, dict.fromkeys(self.cases, self.truth), 500 * share)
        rows[0]["Design"] += f", {gone:.0%} gone"
        return rows


COHORTS = [
    Cohort("Gaussian"),
    Cohort("Logistic GLMM", binary=True),
    Cohort("Gaussian, drop-out by covariates alone", on_response=False, cases=("`propensity=`",)),
]


def dropout(share):
    return [row for cohort in COHORTS for row in cohort.rows(share)]


def resampled(share):
    """The bootstrap's standard error over the analytic one, for the last visit's mean."""
    rows = []
    for cohort in COHORTS[:2]:
        for name in ("imputed", "both right", "GEE"):
            (kind, method, options), ratios = CASES[name], []
            for rng in generators(f"{cohort.name}, bootstrap", 3):
                data = cohort.draw(rng)
                with warnings.catch_warnings(action="ignore"):  # a GEE warns of the drop-out
                    summarise = getattr(cohort.model(kind, data).fit(), method)
                options = {**options, "G": fn.mean(), "by": data["visit"] == 3}
                drawn = summarise(
                    **options, inference="bootstrap", n_boot=round(300 * share), seed=rng
                )
                ratios.append(f"{drawn.se[True] / summarise(**options).se[True]:.2f}")
            rows.append(
                {
                    "Design": cohort.name,
                    "Estimator": name,
                    "Bootstrap ÷ analytic": ", ".join(ratios),
                }
            )
    return rows


PAGE = "validation/dropout.md"
TABLES = {"dropout": dropout, "dropout-bootstrap": resampled}

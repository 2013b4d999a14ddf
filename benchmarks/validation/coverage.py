"""Bias, error and coverage of coefficients and summaries."""

import warnings
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import semirep_sm as srm
from semirep_sm import functionals as fn

from .designs import Design
from .runner import repeat

THRESHOLDS = [-1, 0, 1, 2, 3]
FORMULA = "y ~ x1 + x2 + s(z)"


def row(summary):
    return summary.to_frame().to_numpy()[:, :4]


def coefficient(res, name):
    return [res.params[name], res.bse[name], *res.conf_int().loc[name]]


@dataclass(frozen=True)
class Study:
    """A design, a model, and targets from x1, treated, contrast, level, mean and survival."""

    name: str
    design: Design
    targets: tuple[str, ...] = ("x1", "mean")
    model: object = srm.gls
    formula: str = FORMULA
    sets: int = 500
    options: dict = field(default_factory=dict)

    def truth(self):
        frame = self.design.population()
        eta = frame["eta"].to_numpy()
        nonzero = {"x1": 1.0, "mean": self.design.mean(eta).mean()}
        truth = {name: nonzero.get(name, 0.0) for name in self.targets if name != "survival"}
        for c in THRESHOLDS if "survival" in self.targets else ():
            truth[f"pr(Y > {c})"] = special.ndtr(eta - frame["x1"] + 0.5 - c).mean()
        return truth

    def estimates(self, rng, **fit):
        data = self.design.draw(rng)
        res = self.model(self.formula, data, groups="cluster", **self.options).fit(**fit)
        rows = [coefficient(res, name) for name in self.targets if name in ("x1", "treated")]
        if "contrast" in self.targets:
            rows += [*row(res.summary_functional(fn.mean(), at={"treated": [0, 1]}).contrast())]
        if "level" in self.targets:
            # The intercept estimates the curve's mean over this sample; compare it with that.
            level = (data["eta"] - data["x1"] - data["x2"]).mean()
            rows.append(coefficient(res, "Intercept") - level * np.array([1, 0, 1, 1]))
        if "mean" in self.targets:
            rows += [*row(res.summary_functional(fn.mean()))]
        if "survival" in self.targets:
            rows += [*row(res.summary_functional(fn.survival(THRESHOLDS), at={"x1": 0.5}))]
        return rows, res.converged and res.undersmoothed.converged


@dataclass(frozen=True)
class MissingStudy:
    """Being observed depends on x1 and z, as the response does; a wrong model leaves x1 out."""

    name: str
    design: Design
    model: object
    whole_clusters: bool = False
    sets: int = 500
    cases = (
        "complete-case mean",
        "imputed, outcome right",
        "doubly robust, both right",
        "doubly robust, outcome wrong",
        "doubly robust, propensity wrong",
    )

    def truth(self):
        return dict.fromkeys(self.cases, self.design.mean(self.design.population()["eta"]).mean())

    def draw(self, rng):
        data = self.design.draw(rng)
        odds = 0.6 + 3 * (data["x1"] - 0.5) - (data["z"] - 0.5)
        luck = pd.Series(rng.random(len(data)))
        if self.whole_clusters:
            odds = 0.6 + 2 * (odds - 0.6).groupby(data["cluster"]).transform("mean")
            luck = luck.groupby(data["cluster"]).transform("first")
        return data.assign(y=data["y"].where(luck < special.expit(odds)))

    def estimates(self, rng, **fit):
        data, mean = self.draw(rng), fn.mean()
        right = self.model(FORMULA, data, groups="cluster").fit(**fit)
        wrong = self.model("y ~ x2 + s(z)", data, groups="cluster").fit(**fit)
        naive = srm.gee("y ~ 1", data.dropna(), groups="cluster").fit()
        summaries = [
            right.summary_imputed(mean),
            right.summary_doubly_robust(mean, "x1 + z"),
            wrong.summary_doubly_robust(mean, "x1 + z"),
            right.summary_doubly_robust(mean, "x2"),
        ]
        converged = right.undersmoothed.converged and wrong.undersmoothed.converged
        return [coefficient(naive, "Intercept"), *(row(s)[0] for s in summaries)], converged


def _attempt(study, rng, **fit):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            rows, converged = study.estimates(rng, **fit)
        except srm.SemirepError:
            rows, converged = None, False
    return np.array(rows) if converged else None, bool(caught)


def score(label, values, truth):
    """One row of the table from ``values``: estimate, standard error and limits in each set."""
    error = values[:, 0] - truth
    covered = np.mean((values[:, 2] <= truth) & (truth <= values[:, 3]))
    spread = error.std() or np.inf  # a count's median may never vary
    doubt = np.sqrt(covered * (1 - covered) / len(error))
    return {
        "Target": label,
        "Bias/SD": f"{error.mean() / spread:.2f}",
        "RMSE": f"{np.sqrt(np.mean(error**2)):.4f}",
        "SE/SD": f"{np.sqrt(np.mean(values[:, 1] ** 2)) / spread:.2f}",
        "Coverage %": f"{100 * covered:.1f} ± {100 * doubt:.1f}",
    }


def table(studies, share, **fit):
    rows = []
    for study in studies:
        outcomes = repeat(partial(_attempt, study, **fit), study.name, study.sets * share)
        values = np.array([found for found, _ in outcomes if found is not None])
        counts = {
            "Sets": len(outcomes),
            "Failed": len(outcomes) - len(values),
            "Warned": sum(warned for _, warned in outcomes),
        }
        for j, (label, truth) in enumerate(study.truth().items()):
            first = {"Study": study.name, **counts} if j == 0 else {}
            rows.append({"Study": "", **score(label, values[:, j], truth), **first})
    return rows


def _gee(family):
    return partial(srm.gee, family=family, cov_struct="exchangeable")


def _family_study(name, response, model, **changes):
    design = Design(**{"n": 200, "response": response, "intercept": -1.0, **changes})
    return Study(name, design, model=model)


_UNEQUAL = Design(sizes=(1, 12), rows_per_z=1, z="skewed")
_INFORMATIVE = Design(sizes=(1, 12), size_effect=0.12)
_MIXED_BINARY = partial(srm.glmm, family="binomial")
_TREATED = {"targets": ("x1", "treated", "mean"), "formula": FORMULA + " + treated"}
_RARE = {"n": 100, "amplitude": 0.5}

GAUSSIAN = [
    Study("The paper's design", Design(), ("x1", "survival"), sets=1000),
    Study("Unequal clusters, skewed Z", _UNEQUAL, ("x1", "survival"), sets=1000),
]
FAMILIES = [
    _family_study("Logistic GEE", "binary", _gee("binomial")),
    _family_study("Poisson GEE", "count", _gee("poisson")),
    _family_study("Logistic GLMM", "mixed binary", _MIXED_BINARY),
    _family_study("Poisson GLMM", "mixed count", partial(srm.glmm, family="poisson")),
    Study("Two smooths", Design(200, second_smooth=True), formula=FORMULA + " + s(w)"),
    _family_study("5% events, GEE", "binary", _gee("binomial"), intercept=-4.1, **_RARE),
    _family_study("5% events, GLMM", "mixed binary", _MIXED_BINARY, intercept=-4.5, **_RARE),
]
MISSING = [
    MissingStudy("Gaussian, rows missing", Design(300), srm.gls),
    MissingStudy(
        "Binary, rows missing", Design(300, response="binary", intercept=-1), _gee("binomial")
    ),
    MissingStudy("Gaussian, clusters missing", Design(300), srm.gls, whole_clusters=True),
]
HARD = [
    Study("20 clusters", Design(20), **_TREATED),
    Study("40 clusters", Design(40), **_TREATED),
    Study(
        "20 clusters, logistic GEE",
        Design(20, response="binary", intercept=-1),
        model=_gee("binomial"),
        **_TREATED,
    ),
    Study("20 clusters of 200 rows", Design(20, sizes=(200, 200), rows_per_z=1), **_TREATED),
    Study(
        "20 clusters, logistic GLMM",
        Design(20, response="mixed binary", intercept=-1),
        model=_MIXED_BINARY,
        **_TREATED,
    ),
    Study(
        "20 clusters of 1 to 60 rows, independence fit",
        Design(20, sizes=(1, 60), rows_per_z=1),
        model=srm.gee,
        **_TREATED,
    ),
    Study(
        "3 treated clusters of 40",
        Design(40, n_treated=3),
        ("treated", "contrast"),
        formula=_TREATED["formula"],
    ),
    Study("Skewed errors", Design(response="skewed")),
    Study("Heavy-tailed errors (t, 3 df)", Design(response="heavy")),
    Study("AR(1) errors, exchangeable fit", Design(rho=0.8, serial=True)),
    Study("Exchangeable errors, independence fit", Design(rho=0.7), model=srm.gee),
    Study("Z with 7 values", Design(z="discrete")),
    Study("x1 strongly related to Z", Design(related=True)),
    Study("A mostly concave curve", _UNEQUAL, ("level", "mean")),
    Study("Informative size, exchangeable fit", _INFORMATIVE),
    Study("Informative size, independence fit", _INFORMATIVE, model=srm.gee),
    Study("Informative size, size in the formula", _INFORMATIVE, formula=FORMULA + " + size"),
]

PAGE = "validation.md"
TABLES = {
    "gaussian": partial(table, GAUSSIAN),
    "families": partial(table, FAMILIES),
    "missing": partial(table, MISSING),
    "hard": partial(table, HARD),
}

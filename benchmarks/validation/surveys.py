"""Stratified two-stage samples with informative weights, from one simulated population."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import special

import semirep_sm as srm
from semirep_sm import functionals as fn

from .warned import Parameter, attempt, run

STRATA, UNITS, PEOPLE = 15, 60, 400


@cache
def population():
    """Anaemia depends on sex and age, on the place, and on a poverty that the model lacks."""
    rng, size = np.random.default_rng(0), STRATA * UNITS * PEOPLE
    psu = np.arange(size) // PEOPLE
    data = pd.DataFrame({"stratum": psu // UNITS, "psu": psu % UNITS})
    data["female"], data["age"] = rng.integers(0, 2, size), rng.uniform(2, 80, size)
    data["poor"] = rng.random(size) < 0.25
    place = 0.3 * rng.standard_normal(STRATA)[data["stratum"]]
    place += 0.3 * rng.standard_normal(STRATA * UNITS)[psu]
    eta = -2 + data["female"] * (0.7 + 0.2 * rng.standard_normal(STRATA * UNITS)[psu]) + place
    eta += 0.6 * np.cos(data["age"] / 12) + 0.8 * data["poor"]
    data["anaemic"] = 1 * (rng.random(size) < special.expit(eta))
    # The poor, the old and the anaemic themselves are likelier to be drawn.
    chance = 0.08 * (1 + data["poor"]) * (1 + (data["age"] > 60)) * (1 + 0.5 * data["anaemic"])
    return data.assign(chance=chance, weight=UNITS / 2 / chance)


def _model(data, **options):
    return srm.gee("anaemic ~ female + s(age)", data, family="binomial", **options)


def _estimates(rng):
    units = UNITS * np.arange(STRATA)[:, None] + rng.random((STRATA, UNITS)).argsort(1)[:, :2]
    data = population().take((PEOPLE * units.reshape(-1, 1) + np.arange(PEOPLE)).ravel())
    data = data[rng.random(len(data)) < data["chance"]]
    design = srm.Survey(weights="weight", psu="psu", strata="stratum")
    res, women = _model(data, survey=design).fit(), (data["female"] == 1) & (data["age"] > 50)
    alone = srm.gee("anaemic ~ s(age)", data, family="binomial", survey=design, subset=women)
    return {
        "coefficient": attempt(lambda: Parameter(res, "female")),
        "prevalence": attempt(lambda: res.summary_functional(fn.mean())),
        "prevalence in women over 50, by `subset=`": attempt(
            lambda: alone.fit().summary_functional(fn.mean())
        ),
        "prevalence, weights alone": attempt(
            lambda: (
                srm.gee("anaemic ~ 1", data, weights="weight").fit().summary_functional(fn.mean())
            )
        ),
    }


def surveys(share):
    everyone = population()
    prevalence = [everyone["anaemic"].mean()]
    truth = {
        "coefficient": [_model(everyone).fit(bandwidth=2).params["female"]],
        "prevalence": prevalence,
        "prevalence in women over 50, by `subset=`": [
            everyone.query("female == 1 and age > 50")["anaemic"].mean()
        ],
        "prevalence, weights alone": prevalence,
    }
    return run("15 strata of 2 units", _estimates, truth, 500 * share)


def _domain(units, rng):
    """20 strata of 2 units with 20 people each. The true mean is zero everywhere."""
    unit = np.arange(800) // 20
    data = pd.DataFrame({"stratum": unit // 2, "psu": unit, "weight": rng.uniform(1, 3, 800)})
    data["y"] = rng.normal(0, 0.6, 40)[unit] + rng.normal(size=800)
    data["outside"] = ~np.isin(unit, units)
    design = srm.Survey(weights="weight", psu="psu", strata="stratum")
    alone = srm.gls("y ~ 1", data, survey=design, subset=~data["outside"]).fit()
    whole = srm.gls("y ~ outside", data, survey=design).fit()
    return {
        "coefficient": attempt(lambda: Parameter(alone, "Intercept")),
        "plug-in": attempt(lambda: alone.summary_functional(fn.mean())),
        "doubly robust": attempt(lambda: alone.summary_doubly_robust(fn.mean())),
        "`by=`": attempt(lambda: whole.summary_doubly_robust(fn.mean(), by="outside")),
    }


def domains(share):
    designs = {
        "3 units in 3 strata": [0, 2, 4],
        "4 units in 2 strata": range(4),
        "6 units in 3 strata": range(6),
        "7 units in 5 strata": [0, 1, 2, 3, 4, 6, 8],
        "12 units in 6 strata": range(12),
    }
    truth = {name: [0] for name in ("coefficient", "plug-in", "doubly robust", "`by=`")}
    return [
        row
        for name, units in designs.items()
        for row in run(name, partial(_domain, units), truth, 1000 * share)
    ]


PAGE = "validation/surveys.md"
TABLES = {"surveys": surveys, "domains": domains}

"""Every pair of options, judged by what must hold whatever the truth is."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import semirep_sm as srm

from .options import DESIGNS, MODELS, ask, covering_cases, fit, simulate

pytestmark = pytest.mark.filterwarnings("ignore::semirep_sm.SemirepWarning")
CASES = covering_cases()
PLAIN = {"small_sample": False}


def numbers(case, res, unit=1.0):
    """The summary's estimates and errors, in the response's original units."""
    scale = 1 if case["functional"] in ("share", "any") else unit
    return ask(case, res, unit).to_frame().to_numpy()[:, :2].T / scale


def assert_near(found, expected, errors=True, within=0.01):
    """To a share of the standard error."""
    rows = slice(None) if errors else slice(1)
    se = np.maximum(expected[1], 1e-5)
    assert_allclose(found[rows] / se, expected[rows] / se, atol=within, rtol=0)


def order_and_labels(case, data, res, expected, tmp_path):
    rng, other = np.random.default_rng(0), data.sample(frac=1, random_state=0)
    for name in ("id", "home", "psu", "stratum", "day"):
        labels = rng.permutation(other[name].max() + 1)
        other[name] = [f"{name} {label}" for label in labels[other[name]]]
    other["kind"] = pd.Categorical(other["kind"], ["c", "a", "b"])
    assert_near(numbers(case, fit(case, other.reset_index(drop=True))), expected)


def units(case, data, res, expected, tmp_path):
    response = MODELS[case["model"]][1]
    unit = 1000.0 if response in ("y", "cost") else 1.0
    other = data.assign(z=365 * data["z"], w=70 * data["w"], row_w=70 * data["row_w"])
    other = other.assign(y=unit * data["y"], cost=unit * data["cost"], raw=unit * data["raw"])
    assert_near(numbers(case, fit(case, other, unit=365), unit), expected)


def saving(case, data, res, expected, tmp_path):
    res.save(tmp_path / "fit.srm")
    assert_near(numbers(case, srm.load(tmp_path / "fit.srm")), expected, within=1e-4)


def knots_follow_clusters(case):
    """The automatic weights balance a curve at more knots when there are more clusters."""
    balances = case["estimator"] == "balanced" or "at" in case["where"]
    return case["curve"] != "z" and case["estimator"] != "plug-in" and balances


def whole_weights(case, data, res, expected, tmp_path):
    case = case | {"curve": "z"} if knots_follow_clusters(case) else case
    copies = [data[data["w"] > k].eval(f"id = id + 1000 * {k}") for k in range(3)]
    many = pd.concat(copies, ignore_index=True).eval("home = id // 2")
    weighted = numbers(case, fit(case, data, ("w", {}), **PLAIN))
    assert_near(numbers(case, fit(case, many, (None, {}), **PLAIN)), weighted, False, 0.1)


def sampling_units(case, data, res, expected, tmp_path):
    """They bear on the errors alone: not on the estimate, nor on which checks can run."""
    design = DESIGNS[case["design"]]
    other = (design[0], {} if design[1] else {"cluster": "psu"})
    summaries = [ask(case, fit(case, data, each, **PLAIN)) for each in (design, other)]
    assert_near(*(s.to_frame().to_numpy()[:, :2].T for s in summaries), False, 0.02)
    assert list(summaries[0].checks.index) == list(summaries[1].checks.index)
    for name in ("absent visits", "drop-out"):
        assert len({s.checks.loc[name, "result"] == "not possible" for s in summaries}) == 1


ORACLES = [order_and_labels, units, saving, whole_weights, sampling_units]


@pytest.mark.parametrize("k", range(len(CASES)))
def test_invariances(k, tmp_path):
    data = simulate(CASES[k], k)
    res = fit(CASES[k], data)
    expected = numbers(CASES[k], res)
    assert np.isfinite(expected).all(), CASES[k]
    for oracle in ORACLES:
        oracle(CASES[k], data, res, expected, tmp_path)

"""``Survey(fpc=)``, against the textbook estimator of a stratified mean."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import semirep_sm as srm

SIZES, POPULATION = np.array([12, 20, 8]), np.array([900.0, 60.0, 10.0])


@pytest.fixture
def sample():
    """Two rows in each primary unit."""
    stratum = np.repeat([0, 1, 2], 2 * SIZES)
    y = 2.0 * stratum + np.random.default_rng(5).normal(size=len(stratum))
    frame = pd.DataFrame({"h": stratum, "unit": np.arange(len(y)) // 2, "y": y})
    return frame.assign(N=POPULATION[stratum], share=(SIZES / POPULATION)[stratum])


def textbook(sample, sampled):
    units = sample.groupby(["h", "unit"])["y"].mean().groupby("h")
    shares = POPULATION / POPULATION.sum()
    return shares @ units.mean(), np.sqrt(shares**2 @ ((1 - sampled) * units.var() / SIZES))


def mean(sample, groups=None, **survey):
    model = srm.gee("y ~ 1", sample, groups=groups, survey=srm.Survey(strata="h", **survey))
    res = model.fit(small_sample=False)
    return res.params.iloc[0], res.bse.iloc[0]


@pytest.mark.parametrize("fpc", ["N", "share"])
@pytest.mark.parametrize("units", ["psu", "groups"])
def test_fpc_alone_implies_the_weights(sample, fpc, units):
    found = mean(sample, fpc=fpc, **{units: "unit"})
    assert_allclose(found, textbook(sample, SIZES / POPULATION))


def test_the_weights_count_the_units_outside_a_subset(sample):
    inside = (sample["unit"] % 3 > 0) | (sample["h"] == 0)
    survey = srm.Survey(psu="unit", strata="h", fpc="N")
    found = srm.gee("y ~ 1", sample, survey=survey, subset=inside).fit().params.iloc[0]
    assert_allclose(found, np.average(sample["y"], weights=inside / sample["share"]))


def test_an_infinite_population_has_no_correction(sample):
    sample["N"] = sample["N"].where(sample["h"] != 1, np.inf)
    found = mean(sample, psu="unit", fpc="N", weights=1 / sample["share"])
    assert_allclose(found, textbook(sample, SIZES / POPULATION * [1, 0, 1]))
    with pytest.raises(srm.SemirepError, match="implies no weights"):
        mean(sample, psu="unit", fpc="N")


@pytest.mark.parametrize("fpc", [np.int64(500), np.uint16(500), np.float32(500), np.array(500)])
def test_fpc_may_be_any_number(sample, fpc):
    assert_allclose(mean(sample, fpc=fpc), mean(sample, fpc=500))


def test_what_a_survey_cannot_mean_is_refused(sample):
    sample.loc[0, "unit"] = None
    for options, message in [
        ({"fpc": True}, "cannot be True"),
        ({"psu": ["h", "unit"]}, "only the first stage"),
        ({"psu": "unit", "fpc": "N"}, "missing in 1 rows"),
    ]:
        with pytest.raises(srm.SemirepError, match=message):
            mean(sample, **options)


def test_a_saved_fit_keeps_the_weights_that_it_had(sample, tmp_path):
    model = srm.gee("y ~ 1", sample, survey=srm.Survey(psu="unit", strata="h", fpc="N"))
    released = replace(model._design.specification, roles={}, rules=2)
    for saved, expected in [
        (model, textbook(sample, 0)[0]),
        (srm.SemiparametricModel(released, model._recipe), sample["y"].mean()),
    ]:
        saved.fit().save(tmp_path / "fit")
        assert_allclose(srm.load(tmp_path / "fit").params, expected)

"""A file of version 1 keeps the meaning that its formula had when it was written."""

import json
import pickle
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import semirep_sm as srm

from ..fixtures.write_version1_formulas import FITS, PART, SCORE, answers, simulate  # noqa: F401

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.filterwarnings("ignore::semirep_sm.SemirepWarning")
@pytest.mark.parametrize("name", FITS)
def test_the_estimates_are_those_of_the_release(name, tmp_path):
    expected = json.loads((FIXTURES / "version1_formulas.json").read_text())[name]
    res, data = srm.load(FIXTURES / f"version1_formula_{name}.srm"), simulate()
    res.save(tmp_path / "again.srm")
    if name == "effects":  # nobody is in both arms, so that release's covariance was arbitrary
        expected["values"][expected["names"].index("cov(trt[0], trt[1])")] = float("nan")
    for other in (res, srm.load(tmp_path / "again.srm"), pickle.loads(pickle.dumps(res))):
        assert answers(other)["names"] == expected["names"]
        assert_allclose(answers(other)["values"], expected["values"], rtol=1e-6, atol=1e-9)
    rows = data[data["o"] != "top"].dropna().index
    assert_allclose(res.predict(data.loc[rows]), res.fittedvalues[rows])

    model, formula, options = FITS[name]
    today = model(formula, data, groups="id", **options)
    assert today.exog.tolist() != res.model.exog.tolist() or name == "effects"

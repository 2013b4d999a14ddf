"""A saved fit's parameter names are checked only where the user supplies the likelihood."""

import pytest
from numpy.testing import assert_allclose

import semirep_sm as srm
from semirep_sm._likelihoods.gaussian import Gaussian

from ..likelihoods.test_custom_likelihood import Normal, model, variant


def test_a_file_opens_after_a_built_in_parameter_is_renamed(data, tmp_path, monkeypatch):
    res, report = srm.gls("y ~ x", data, groups="id").fit(), Gaussian.report
    res.save(tmp_path / "fit")
    expected = res.aux_params
    monkeypatch.setattr(
        Gaussian, "report", lambda *given: {f"new {k}": v for k, v in report(*given).items()}
    )
    found = srm.load(tmp_path / "fit").aux_params
    assert list(found.index) == [f"new {name}" for name in expected.index]
    assert_allclose(found, expected)


def test_another_likelihood_of_the_users_is_refused(data, tmp_path):
    model(Normal(), data, "y ~ x").fit().save(tmp_path / "fit")
    other = variant(
        positive=("v",),
        start=lambda _, y: {"v": y.var()},
        loglike=lambda self, eta, y, aux, data: Normal.loglike(
            self, eta, y, {"scale": aux["v"]}, data
        ),
    )
    with pytest.raises(srm.SemirepError, match=r"has the parameters \['scale'\]"):
        srm.load(tmp_path / "fit", likelihood=other)

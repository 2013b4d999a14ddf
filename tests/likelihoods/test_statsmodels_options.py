"""Whatever a family, link or cov_struct carries is honoured, or is named."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.genmod.families import links, varfuncs

import semirep_sm as srm
from semirep_sm import functionals as fn


class Wedderburn(varfuncs.VarianceFunction):
    def __call__(self, mu):
        return (mu * (1 - mu)) ** 2


class Log(links.Sqrt):
    """A user's link under a name that is taken."""


def with_variance(family, variance):
    family.variance = variance
    return family


F = sm.families
CASES = {
    "power": ("count", lambda: with_variance(F.Poisson(), varfuncs.Power(1.5)), None),
    "gaussian": ("cost", lambda: with_variance(F.Gaussian(links.Log()), varfuncs.mu), None),
    "alpha": (
        "count",
        lambda: with_variance(F.NegativeBinomial(alpha=1), varfuncs.NegativeBinomial(0.2)),
        None,
    ),
    "tweedie": ("cost", lambda: with_variance(F.Tweedie(), varfuncs.Power(1.7)), None),
    "link's alpha": ("count", lambda: F.Poisson(links.nbinom(0.05), check_link=False), None),
    "own variance": ("share", lambda: with_variance(F.Binomial(), Wedderburn()), "Wedderburn"),
    "link's law": ("event", lambda: F.Binomial(links.Probit(stats.t(3))), "Probit"),
    "namesake": ("count", lambda: F.Poisson(Log()), "Log"),
}


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("case", CASES)
def test_a_family_fits_as_in_statsmodels_and_keeps_its_options(data, tmp_path, case):
    response, family, unsaved = CASES[case]
    data["share"], formula = (
        (data["successes"] + 1) / (data["successes"] + data["failures"] + 2),
        f"{response} ~ w",
    )
    res = srm.gee(formula, data, groups="id", family=family()).fit(small_sample=False)
    theirs = smf.gee(formula, "id", data, family=family()).fit(ctol=1e-10, params_niter=1)
    copies = [res, pickle.loads(pickle.dumps(res))]
    if unsaved:
        with pytest.raises(srm.SemirepError, match=f"custom .* {unsaved} cannot be saved"):
            res.save(tmp_path / "fit.srm")
    else:
        res.save(tmp_path / "fit.srm")
        copies.append(srm.load(tmp_path / "fit.srm"))
    for copy in copies:
        assert_allclose([copy.params, copy.bse], [theirs.params, theirs.bse], rtol=1e-5)
        assert str(copy.summary()) == str(res.summary())


def test_a_variance_of_its_own_gives_moments_and_a_deviance_but_no_distribution(data):
    family = with_variance(F.Poisson(), varfuncs.Power(1.5))
    ours, tweedie = (
        srm.gee("count ~ x", data, groups="id", family=f).fit()
        for f in (family, F.Tweedie(var_power=1.5))
    )
    assert_allclose(ours.resid_deviance, tweedie.resid_deviance, atol=1e-6)
    assert_allclose(
        *(r.summary_functional(fn.std()).to_frame() for r in (ours, tweedie)), rtol=1e-5
    )
    with pytest.raises(srm.SemirepError, match="distribution"):
        ours.summary_functional(fn.cdf(1))
    for model, formula in ((srm.glmm, "count ~ x"), (srm.gee, "count ~ x | id")):
        with pytest.raises(srm.SemirepError, match="variance function of its own"):
            model(formula, data, groups="id", family=family)


def test_options_of_an_autoregressive_structure(data):
    def fit(time="visit", **options):
        structure = sm.cov_struct.Autoregressive(**options) if options else "ar1"
        return srm.gee("y ~ x", data, groups="id", time=time, cov_struct=structure).fit().params

    assert_allclose(fit(dist_func=lambda s, t: np.hypot(s - t, 0), grid=False), fit())
    with pytest.raises(srm.SemirepError, match="dist_func of its own"):
        fit(dist_func=lambda s, t: np.abs(s - t).sum() ** 0.5, grid=False)
    with pytest.warns(srm.SemirepWarning, match="grid=True"):
        fit("time", grid=True)
    rows = data.groupby("id").cumcount()
    assert_allclose(fit(rows, grid=True), fit(rows))

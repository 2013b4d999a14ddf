"""Units and far values, which must change neither the path of a fit nor its arithmetic."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import semirep_sm as srm
from semirep_sm import functionals as fn

pytestmark = pytest.mark.filterwarnings("ignore::semirep_sm.SemirepWarning")
GAMMA = sm.families.Gamma(sm.families.links.Log())


def costs(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.arange(32) // 4, "z": rng.normal(size=32)})
    return data.assign(y=rng.gamma(3, np.exp(np.sin(2 * data["z"]) - 0.5 * data["z"])))


@pytest.mark.parametrize("seed", range(4))
def test_under_a_log_link_the_bandwidth_ignores_the_responses_units(seed):
    data = costs(seed)
    here, there = (
        srm.glmm("y ~ s(z)", data.assign(y=unit * data["y"]), groups="id", family=GAMMA).fit()
        for unit in (1, 1e6)
    )
    assert_allclose(here.bandwidth, there.bandwidth, rtol=1e-5)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("model", [srm.gee, srm.glmm])
def test_a_mean_that_underflows_in_a_row_with_no_response(model):
    """That row's response is surely below the median, so it counts as a zero would."""
    data = costs(0)
    data.loc[31, ["z", "y"]] = 9999, np.nan
    res = model("y ~ z", data, groups="id", family=GAMMA).fit()
    assert res.params["z"] < -0.1
    share = res.summary_imputed(fn.cdf(2)).estimate.iloc[0]
    assert_allclose(share, (data["y"].fillna(0) <= 2).mean())


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_mean_that_overflows_is_refused():
    res = srm.gee("y ~ z", costs(0), groups="id", family=GAMMA).fit()
    with pytest.raises(ValueError, match=r"means above 1e\+90\. Stay nearer the data"):
        res.summary_functional(fn.mean(), at={"z": -9999})

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import semirep_sm as srm
from semirep_sm import functionals as fn

from ..simulated import build


def estimates(res):
    summaries = [
        res.summary_functional(fn.survival(0.5), by="arm"),
        res.summary_functional(fn.variance(), weighting="cluster"),
        res.summary_imputed(fn.mean()),
        res.summary_doubly_robust(fn.mean(), "x"),
    ]
    return np.concatenate([res.params, res.aux_params, *(s.estimate for s in summaries)])


# Repeating clusters makes chance patterns look real.
@pytest.mark.filterwarnings(
    "ignore:Cluster size is informative",
    "ignore:The subgroups of",
    "ignore:The model's estimate is too far",
    "ignore:The fitted distribution",
)
@pytest.mark.parametrize(
    "name",
    [
        "gls exchangeable",
        "gls ar1 regular",
        "gls unstructured",
        "gee logit exchangeable",
        "gee logit nested",
        "lmm slope",
        "glmm poisson",
    ],
)
@pytest.mark.filterwarnings("ignore:.*visits have no row")
def test_whole_weights_are_repeated_clusters(data, name):
    data.loc[data.index % 4 == 0, ["y", "event", "count"]] = np.nan
    repeated = pd.concat(data[data["weight"] > k].assign(id=data["id"] + 100 * k) for k in range(3))
    options = {"bandwidth": 0.15, "small_sample": False}
    weighted = build(name, data, weights="weight").fit(**options)
    assert_allclose(estimates(weighted), estimates(build(name, repeated).fit(**options)), atol=1e-6)


def test_the_scale_of_the_weights_changes_nothing(data):
    first, second = (
        build("gee gaussian", data, weights=data["weight"] * k).fit() for k in (1, 1e4)
    )
    assert_allclose(first.bse, second.bse)
    assert_allclose(
        first.summary_functional(fn.cdf(0)).to_frame(),
        second.summary_functional(fn.cdf(0)).to_frame(),
    )


def test_bad_weights(data):
    with pytest.raises(srm.SemirepError, match=r"constant within a cluster.*id is 0"):
        build("lmm", data, weights="w")
    with pytest.raises(srm.SemirepError, match="must be positive"):
        build("lmm", data, weights=-data["weight"])
    with pytest.raises(srm.SemirepError, match="cov_type='robust'"):
        build("lmm", data, weights="weight").fit(cov_type="model")
    assert build("lmm", data, weights=data["weight"] - 1).fit().nobs == (data["weight"] > 1).sum()

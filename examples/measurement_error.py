"""A covariate measured with error, twice in each cluster, as a NumPyro model.

The data are simulated. Using the mean of the two measurements as if it were the covariate
shrinks its slope towards zero; integrating the true value out does not.
"""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from scipy import stats

import semirep_sm as srm
from semirep_sm import functionals as fn
from semirep_sm.ppl import NumPyroLikelihood

TRUTH = {"slope": 1.0, "mean_x": 0.5, "sd_x": 1.0, "sd_w": 0.8, "sd_y": 0.7}


def measurement_error(eta, y, data):
    slope, mean_x = numpyro.param("slope", 0.0), numpyro.param("mean_x", 0.0)
    sd_x, sd_w, sd_y = (
        numpyro.param(name, 1.0, constraint=dist.constraints.positive)
        for name in ("sd_x", "sd_w", "sd_y")
    )
    x = numpyro.sample("x", dist.Normal(mean_x, sd_x))
    # A cluster's measurements are repeated down its rows, and must count only once.
    numpyro.sample("w1", dist.Normal(x, sd_w), obs=data["w1"][0])
    numpyro.sample("w2", dist.Normal(x, sd_w), obs=data["w2"][0])
    numpyro.sample("y", dist.Normal(eta + slope * x, sd_y), obs=y)


def simulate(n: int, rng: np.random.Generator) -> pd.DataFrame:
    group = np.repeat(np.arange(n), rng.integers(2, 6, n))
    x, z = rng.normal(TRUTH["mean_x"], TRUTH["sd_x"], n), rng.uniform(size=len(group))
    w1, w2 = rng.normal(x, TRUTH["sd_w"], (2, n))
    y = rng.normal(TRUTH["slope"] * x[group] + np.sin(4 * z), TRUTH["sd_y"])
    return pd.DataFrame({"id": group, "z": z, "w1": w1[group], "w2": w2[group], "y": y})


def main(short: bool = False) -> None:
    data = simulate(150 if short else 1500, np.random.default_rng(0))
    res = srm.SemiparametricModel.from_formula(
        "y ~ s(z)", data, groups="id", likelihood=NumPyroLikelihood(measurement_error)
    ).fit()
    tail = res.summary_functional(fn.survival(2))
    naive = srm.gls("y ~ w + s(z)", data.assign(w=(data.w1 + data.w2) / 2), groups="id").fit()

    mean = TRUTH["slope"] * TRUTH["mean_x"] + np.sin(4 * np.linspace(0, 1, 10_001))
    sd = np.hypot(TRUTH["slope"] * TRUTH["sd_x"], TRUTH["sd_y"])
    table = pd.DataFrame({"truth": pd.Series(TRUTH), "estimate": res.aux_params, "se": res.aux_bse})
    table.loc["pr(y > 2)"] = (
        stats.norm.sf(2, mean, sd).mean(),
        tail.estimate.iloc[0],
        tail.se.iloc[0],
    )
    table.loc["slope, error ignored"] = TRUTH["slope"], naive.params["w"], naive.bse["w"]
    print(f"A covariate measured with error: {len(data)} simulated rows")
    print(table.round(3))


if __name__ == "__main__":
    main()

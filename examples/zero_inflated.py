"""A zero-inflated count with a random intercept, as a NumPyro model. The data are simulated."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from scipy import stats

import semirep_sm as srm
from semirep_sm import functionals as fn
from semirep_sm.ppl import NumPyroLikelihood

TRUTH = {"x": 0.4, "gate": 0.25, "sd": 0.5}


def zero_inflated(eta, y, data):
    gate = numpyro.param("gate", 0.5, constraint=dist.constraints.unit_interval)
    sd = numpyro.param("sd", 1.0, constraint=dist.constraints.positive)
    intercept = numpyro.sample("intercept", dist.Normal(0, sd))
    with numpyro.plate("rows", len(eta)):
        numpyro.sample("y", dist.ZeroInflatedPoisson(gate, jnp.exp(eta + intercept)), obs=y)


def curve(z):
    return 0.7 + 0.5 * np.sin(4 * z)


def simulate(n: int, rng: np.random.Generator) -> pd.DataFrame:
    group = np.repeat(np.arange(n), rng.integers(2, 7, n))
    x, z = rng.normal(size=len(group)), rng.uniform(size=len(group))
    rate = np.exp(TRUTH["x"] * x + curve(z) + TRUTH["sd"] * rng.normal(size=n)[group])
    y = rng.poisson(rate) * (rng.random(len(group)) > TRUTH["gate"])
    return pd.DataFrame({"id": group, "x": x, "z": z, "y": y})


def main(short: bool = False) -> None:
    data = simulate(150 if short else 1500, np.random.default_rng(0))
    res = srm.SemiparametricModel.from_formula(
        "y ~ x + s(z)", data, groups="id", likelihood=NumPyroLikelihood(zero_inflated)
    ).fit()
    zeros = res.summary_functional(fn.cdf(0), at={"x": 0})

    grid = (np.arange(1000) + 0.5) / 1000
    rate = np.exp(curve(grid) + TRUTH["sd"] * stats.norm.ppf(grid)[:, None])
    true_zeros = TRUTH["gate"] + (1 - TRUTH["gate"]) * np.exp(-rate).mean()
    table = pd.DataFrame(
        {
            "truth": pd.Series(TRUTH),
            "estimate": pd.concat([res.params[["x"]], res.aux_params]),
            "se": pd.concat([res.bse[["x"]], res.aux_bse]),
        }
    )
    table.loc["pr(y = 0) at x = 0"] = true_zeros, zeros.estimate.iloc[0], zeros.se.iloc[0]
    print(f"Zero-inflated Poisson counts: {len(data)} simulated rows")
    print(table.round(3))


if __name__ == "__main__":
    main()

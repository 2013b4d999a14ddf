"""Student-t errors, as a likelihood written with SciPy. The data are simulated.

A cluster's errors are multivariate t: correlated, and prone to be wild together.
"""

import numpy as np
import pandas as pd
from scipy import special, stats

import semirep_sm as srm
from semirep_sm import functionals as fn

TRUTH = {"x": 0.5, "sigma": 1.0, "df": 4.0, "rho": 0.4}


class MultivariateT(srm.Likelihood):
    positive = ("sigma", "df")

    def start(self, y):
        return {"sigma": y.std(), "df": 8.0, "rho": 0.1}

    def loglike(self, eta, y, aux, data):
        m, df, rho = y.shape[1], aux["df"], aux["rho"]
        resid, whole = (y - eta) / aux["sigma"], 1 + (m - 1) * rho
        # An exchangeable correlation matrix has its inverse and determinant in closed form.
        distance = ((resid**2).sum(1) - rho / whole * resid.sum(1) ** 2) / (1 - rho)
        log_det = 2 * m * np.log(aux["sigma"]) + (m - 1) * np.log(1 - rho) + np.log(whole)
        constant = special.gammaln((df + m) / 2) - special.gammaln(df / 2)
        return (
            constant - (m * np.log(df * np.pi) + log_det + (df + m) * np.log1p(distance / df)) / 2
        )

    def distribution(self, eta, aux, data):
        return stats.t(aux["df"], eta, aux["sigma"])


def simulate(n: int, rng: np.random.Generator) -> pd.DataFrame:
    group = np.repeat(np.arange(n), rng.integers(2, 6, n))
    x, z, own = (
        rng.normal(size=len(group)),
        rng.uniform(size=len(group)),
        rng.normal(size=len(group)),
    )
    normal = np.sqrt(TRUTH["rho"]) * rng.normal(size=n)[group] + np.sqrt(1 - TRUTH["rho"]) * own
    errors = TRUTH["sigma"] * normal / np.sqrt(rng.chisquare(TRUTH["df"], n) / TRUTH["df"])[group]
    return pd.DataFrame({"id": group, "x": x, "z": z, "y": TRUTH["x"] * x + np.sin(4 * z) + errors})


def main(short: bool = False) -> None:
    data = simulate(200 if short else 2000, np.random.default_rng(0))
    res = srm.SemiparametricModel.from_formula(
        "y ~ x + s(z)", data, groups="id", likelihood=MultivariateT()
    ).fit()
    tail = res.summary_functional(fn.survival(3), at={"x": 1})

    eta = TRUTH["x"] + np.sin(4 * np.linspace(0, 1, 10_001))
    true_tail = stats.t.sf(3, TRUTH["df"], eta, TRUTH["sigma"]).mean()
    table = pd.DataFrame(
        {
            "truth": pd.Series(TRUTH),
            "estimate": pd.concat([res.params[["x"]], res.aux_params]),
            "se": pd.concat([res.bse[["x"]], res.aux_bse]),
        }
    )
    table.loc["pr(y > 3) at x = 1"] = true_tail, tail.estimate.iloc[0], tail.se.iloc[0]
    print(f"Multivariate t errors: {len(data)} simulated rows")
    print(table.round(3))


if __name__ == "__main__":
    main()

"""Econometrics: how cost sharing changes the use of care in the RAND Health Insurance Experiment.

Plans were assigned at random to families, but these data identify only people. Errors are
clustered by person, so they leave out the likeness of relatives.
"""

from pathlib import Path

import numpy as np
import statsmodels.api as sm
from statsmodels.iolib.summary2 import summary_col

import semirep_sm as srm
from semirep_sm import functionals as fn


def main(short: bool = False) -> None:
    data = srm.datasets.load_randhie()
    data = data[data["zper"] % 10 == 0] if short else data
    data = data.assign(sex=np.where(data["female"] == 1, "female", "male"))
    terms = "C(coins) + idp + disea + C(site) + s(xage, by=sex)"
    options = {"groups": "zper", "cov_struct": "independence"}
    visits = srm.gee(f"mdvis ~ {terms}", data, family=sm.families.Poisson(), **options).fit()
    use = srm.gee(f"I(meddol > 0) ~ {terms}", data, family=sm.families.Binomial(), **options).fit()
    print(summary_col([visits, use], model_names=["Visits", "Any spending"], stars=True))

    plans = {"coins": [0, 25, 50, 95], "idp": 0}
    demand = visits.summary_functional(fn.mean(), at=plans)
    print("", demand, demand.contrast("ratio"), sep="\n\n")
    print("", use.summary_functional(fn.mean(), at=plans).contrast(), sep="\n")

    def arc_elasticity(means):
        low, high = means[25, 0], means[95, 0]
        return (high - low) / (high + low) / ((95 - 25) / (95 + 25))

    print("\nArc elasticity of visits between 25% and 95% coinsurance:")
    print(demand.transform(arc_elasticity).to_frame())

    Path("output").mkdir(exist_ok=True)
    visits.plot_smooth(rug=False).savefig("output/visits_by_age.png", dpi=150)


if __name__ == "__main__":
    main()

"""Medical spending in the RAND Health Insurance Experiment: a fit, a summary and a plot."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import semirep_sm as srm
from semirep_sm import functionals as fn


def main(short: bool = False) -> None:
    spenders = srm.datasets.load_randhie().query("meddol > 0")
    formula = "np.log(meddol) ~ C(coins) + idp + female + s(xage)"
    # People who spend in more years also spend more, so every person-year must count alike.
    # The standard errors still allow for the correlation within a person.
    res = srm.gls(formula, spenders, groups="zper", cov_struct="independence").fit()
    print(res.summary())

    print("\nThe geometric mean of spending, in dollars, if everyone had each coinsurance rate:")
    plans = {"coins": [0, 25, 50, 95], "idp": 0}
    dollars = res.summary_functional(fn.mean(), at=plans).transform(np.exp)
    print(dollars.to_frame().round(1), dollars.contrast("ratio").to_frame().round(3), sep="\n\n")

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    res.plot_smooth(rug=False, ax=left)
    left.set(xlabel="Age", ylabel="Effect on log spending")
    res.summary_functional(fn.mean(), at=plans, by="female").transform(np.exp).plot(ax=right)
    right.set(xlabel="Coinsurance rate, %", ylabel="Geometric mean spending, dollars")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/demo.png", dpi=110)
    print("\nSaved output/demo.png")


if __name__ == "__main__":
    main()

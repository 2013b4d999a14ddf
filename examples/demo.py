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

    print("\nThe share of spenders who spend over $100 a year, by coinsurance rate:")
    over = res.summary_functional(fn.survival(np.log(100)), at={"coins": [0, 25, 50, 95]})
    print(over, over.contrast(), sep="\n\n")

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    res.plot_smooth(rug=False, ax=left)
    left.set(xlabel="Age", ylabel="Effect on log spending")
    thresholds = np.linspace(2, 7, 5 if short else 26)
    res.summary_functional(fn.survival(thresholds), at={"coins": [0, 95]}).plot(ax=right)
    dollars = [10, 30, 100, 300, 1000]
    right.set_xticks(np.log(dollars), dollars)
    right.set(xlabel="Dollars a year", ylabel="Share of spenders who spend more")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/demo.png", dpi=110)
    print("\nSaved output/demo.png")


if __name__ == "__main__":
    main()

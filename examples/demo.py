"""Visits to a doctor in the RAND Health Insurance Experiment: a fit, a summary and a plot.

Plans were assigned to families, which this extract does not identify, so the clusters are people.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import semirep_sm as srm
from semirep_sm import functionals as fn


def main(short: bool = False) -> None:
    data = srm.datasets.load_randhie().query("idp == 0")
    res = srm.gee(
        "mdvis ~ C(coins) + s(xage, by=C(female))", data, groups="zper", family="poisson"
    ).fit()
    print(res.summary())

    # Visits are far from Poisson, so the share is corrected by the data.
    print("\nThe share who see no doctor in a year, if everyone had each coinsurance rate:")
    plans = {"coins": [0, 25, 50, 95]}
    none = res.summary_doubly_robust(fn.cdf(0), at=plans)
    print(none, none.contrast().to_frame().round(3), sep="\n\n")

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    res.plot_smooth(rug=False, ax=left)
    left.set(xlabel="Age", ylabel="Effect on log visits")
    res.summary_doubly_robust(fn.cdf(0), at=plans, by="female").plot(observed=True, ax=right)
    right.set(xlabel="Coinsurance rate, %", ylabel="Share with no visit in a year")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/demo.png", dpi=110)
    print("\nSaved output/demo.png")


if __name__ == "__main__":
    main()

"""Figures 1 and 2 of Maity, Apanasovich and Carroll, from simulated hemoglobin data."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import semirep_sm as srm
from semirep_sm import functionals as fn


def main(short: bool = False) -> None:
    data = srm.datasets.simulate_hemoglobin(seed=1)
    formula = "hb ~ sex + logpden + month + pos(month-4) + s(mage)"
    res = srm.gls(formula, data, groups="family").fit()
    print(res.summary())
    print(res.summary_functional(fn.cdf(10), at={"month": [3, 6]}))
    print(res.summary_functional(fn.any_below(8)))

    # Anaemia as a binary response, with visits in children in families.
    terms = "sex + logpden + month + pos(month-4) + s(mage) + (1 | family/child)"
    anaemia = srm.glmm(f"I(hb < 10) ~ {terms}", data, family="binomial").fit()
    print(anaemia.summary())
    print(anaemia.summary_functional(fn.mean(), at={"month": [3, 6]}))

    points = 5 if short else 40
    Path("output").mkdir(exist_ok=True)
    curves = res.summary_functional(fn.survival(np.linspace(6, 15, points)), at={"month": [3, 6]})
    figure = curves.plot()
    figure.axes[0].set(xlabel="Hemoglobin, g/dl", ylabel="Share above", title="Simulated data")
    figure.savefig("output/figure1.png", dpi=150)

    figure, panels = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
    for ax, (first, last) in zip(panels, [(0.1, 4), (4, 11)]):
        ages = {"month": np.linspace(first, last, points)}
        res.summary_functional(fn.survival(10), at=ages).plot(ax=ax)
        ax.set(xlabel="Age in months", ylabel="Share above 10 g/dl", title="Simulated data")
    figure.savefig("output/figure2.png", dpi=150)


if __name__ == "__main__":
    main()

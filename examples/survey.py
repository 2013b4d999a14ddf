"""Surveys: the share anaemic by age and sex, from a simulated survey in the layout of NHANES."""

from pathlib import Path

import numpy as np
import pandas as pd

import semirep_sm as srm
from semirep_sm import functionals as fn


def simulate(size: int) -> pd.DataFrame:
    """15 strata of 2 units. Poorer people have less hemoglobin, and are drawn twice as often."""
    rng = np.random.default_rng(1)
    unit, age = rng.integers(30, size=size), rng.integers(1, 81, size)
    female, poor = rng.random((2, size)) < [[0.5], [0.4]]
    adult = 1 / (1 + np.exp((14 - age) / 1.5))
    mean = 12.6 + adult * np.where(female, 0.7, 2.6 - (age / 70) ** 3) - 0.4 * poor
    noise = (0.8 + 0.4 * adult) * rng.normal(size=size) + rng.normal(0, 0.12, 30)[unit]
    data = pd.DataFrame({"stratum": unit // 2, "psu": unit % 2, "age": age})
    data["sex"], data["weight"] = np.where(female, "female", "male"), 20_000 / (1 + poor)
    data["cutoff"] = np.select([age < 5, age < 12, female | (age < 15)], [11, 11.5, 12], 13)
    return data.assign(hb=np.round(mean + noise, 1))


def main(short: bool = False) -> None:
    data = simulate(2000 if short else 8000)
    data["anaemic"] = data["hb"] < data["cutoff"]
    design = srm.Survey(weights="weight", psu="psu", strata="stratum")
    formula, covered = "anaemic ~ s(age, by=sex)", data["age"] >= 2
    res = srm.gee(formula, data, family="binomial", survey=design, subset=covered).fit()
    print(res.summary())

    prevalence = res.summary_functional(fn.mean(), by="sex")
    print("", prevalence, prevalence.design_effect, prevalence.contrast("ratio"), sep="\n\n")

    ages = {"age": np.arange(4, 80, 5), "sex": ["female", "male"]}
    figure = res.summary_functional(fn.mean(), at=ages).plot(observed=True)
    figure.axes[0].set(xlabel="Age", ylabel="Share anaemic (simulated)")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/survey.png", dpi=110)


if __name__ == "__main__":
    main()

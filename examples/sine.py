"""Figure 3 of Maity, Apanasovich and Carroll: the survival curve over 1,000 simulated data sets."""

from pathlib import Path

import joblib
import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

import semirep_sm as srm
from semirep_sm import functionals as fn

THRESHOLDS = np.linspace(-3, 5, 33)


def estimate(seed):
    data = srm.datasets.simulate_sine(n_clusters=100, seed=seed)
    res = srm.gls("y ~ x1 + x2 + s(z)", data, groups="cluster").fit()
    return res.summary_functional(fn.survival(THRESHOLDS), at={"x1": 0.5}).estimate


def main(short: bool = False) -> None:
    tasks = map(joblib.delayed(estimate), range(5 if short else 1000))
    curves = np.array(joblib.Parallel(n_jobs=1 if short else -1)(tasks))
    uniform = (np.arange(300) + 0.5) / 300
    eta = 0.5 + uniform[:, None] + np.sin(8 * uniform - 1)
    truth = [norm.cdf(eta - c).mean() for c in THRESHOLDS]
    print(f"Largest bias over {len(curves)} data sets: {np.abs(curves.mean(0) - truth).max():.4f}")

    figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    ax.plot(THRESHOLDS, curves.mean(0), label="mean estimate")
    ax.plot(THRESHOLDS, truth, "k--", label="truth")
    limits = np.quantile(curves, [0.025, 0.975], axis=0).T
    ax.plot(THRESHOLDS, limits, "C0-.", lw=0.8, label=["95% of estimates", None])
    ax.set(xlabel="c", ylabel="pr(Y > c | X₁ = 0.5)", title="Simulated data")
    ax.legend(frameon=False)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/figure3.png", dpi=150)


if __name__ == "__main__":
    main()

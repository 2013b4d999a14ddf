"""A simulated trial of four visits, and the jackknife that its tests share."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import special


def trial(seed, n=200, sd=(1, 1, 1, 1), leaving=0.0):
    """``leaving`` is the fall in the log odds of staying for each unit of the last response."""
    rng, visit = np.random.default_rng(seed), np.arange(4)
    x, z = rng.normal(size=n), rng.random(n)
    arm = (rng.random(n) < special.expit(0.6 * x)).astype(int)
    noise = rng.normal(size=(n, 4)) @ np.linalg.cholesky(0.6 + 0.4 * np.eye(4)).T
    y = (0.5 * x + np.sin(4 * z))[:, None] + (0.2 + 0.2 * arm[:, None]) * visit + noise * sd
    for k in visit[1:] if leaving else ():
        y[~(rng.random(n) < special.expit(2.3 - leaving * y[:, k - 1])), k] = np.nan
    each = {"id": np.arange(n), "x": x, "z": z, "arm": arm, "weight": rng.uniform(0.5, 2, n)}
    data = pd.DataFrame({name: values.repeat(4) for name, values in each.items()})
    data = data.assign(visit=np.tile(visit, n), y=y.ravel())
    return data.assign(event=(data["y"] > 1).astype(float).where(data["y"].notna()))


def assert_influence(summary, data, clusters=(0, 1, 2, 3), tolerance=0.01):
    """Influence values are the derivatives of the estimates in each cluster's weight."""
    found, step = summary(data), 1e-3
    for cluster in clusters:
        heavier = data.assign(weight=data["weight"] * (1 + step * (data["id"] == cluster)))
        slope = (summary(heavier).estimate - found.estimate) / step
        typical = found.se.to_numpy() / np.sqrt(data["id"].nunique())
        assert_allclose(found.influence.loc[cluster] / typical, slope / typical, atol=tolerance)

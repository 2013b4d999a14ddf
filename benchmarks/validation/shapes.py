"""Simulated curves of several shapes, on evenly spread and on skewed Z."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

import semirep_sm as srm

SHAPES = {
    "line": lambda z: 2 * z,
    "plateau": lambda z: 2 * (1 - np.exp(-6 * z)),
    "valley": lambda z: 6 * (z - 0.4) ** 2,
    "sine": lambda z: np.sin(8 * z - 1),
    "bump": lambda z: 2 * np.exp(-(((z - 0.35) / 0.12) ** 2) / 2),
    "step": lambda z: 2 * special.expit(20 * (z - 0.3)),
}
#: A bend of about two standard errors, which is often taken for a straight line.
_GENTLE = {"gentle": lambda z: 2 * z + (z - 0.5) ** 2}


@dataclass(frozen=True)
class Cell:
    """Clusters of 5 rows with a random intercept: 100 if Gaussian, 200 if binary.

    Z lies in (0, 1). If skewed it is exponential, and 150 times as dense at 0 as at 1.
    """

    shape: str
    spacing: str  # "even" or "skewed"
    response: str  # "Gaussian" or "binary"

    @property
    def name(self):
        return f"{self.shape}, {self.spacing}, {self.response}"

    def curve(self, z):
        return (SHAPES | _GENTLE)[self.shape](z)

    def draw(self, rng):
        n = 100 if self.response == "Gaussian" else 200
        cluster = np.repeat(np.arange(n), 5)
        x, z = rng.random((2, len(cluster)))
        if self.spacing == "skewed":
            z = -np.log1p(-z * (1 - np.exp(-5))) / 5
        curve = self.curve(z)
        curve -= curve.mean()
        eta = x - 0.5 + curve + np.sqrt(0.4) * rng.standard_normal(n)[cluster]
        if self.response == "Gaussian":
            y = eta + np.sqrt(0.6) * rng.standard_normal(len(z))
        else:
            y = (rng.random(len(z)) < special.expit(eta)).astype(float)
        return pd.DataFrame({"cluster": cluster, "x": x, "z": z, "curve": curve, "y": y})

    def model(self, data):
        if self.response == "Gaussian":
            return srm.gls("y ~ x + s(z)", data, groups="cluster")
        return srm.glmm("y ~ x + s(z)", data, groups="cluster", family="binomial")


CELLS = [
    Cell(shape, spacing, response)
    for response in ("Gaussian", "binary")
    for spacing in ("even", "skewed")
    for shape in SHAPES
]
GENTLE_CELLS = [Cell("gentle", c.spacing, c.response) for c in CELLS if c.shape == "line"]

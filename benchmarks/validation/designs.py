"""Simulated designs. None draws its responses through the package."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats


def curve(u):
    return np.sin(8 * u - 1)


@dataclass(frozen=True)
class Design:
    """The paper's section 3.2 by default; each field departs from it in one way.

    ``eta = intercept + x1 + x2 + amplitude * sin(8u - 1)``, where u is uniform and z is u itself
    or a function of it.
    """

    n: int = 100
    sizes: tuple[int, int] = (6, 6)
    rows_per_z: int = 3
    z: str = "uniform"  # or "skewed", "discrete"
    related: bool = False  # x1 is mostly a function of z
    second_smooth: bool = False
    amplitude: float = 1.0
    intercept: float = 0.0
    response: str = "normal"
    rho: float = 0.4
    serial: bool = False  # AR(1) errors, not exchangeable ones
    size_effect: float = 0.0  # larger clusters have larger responses
    n_treated: int = 0  # if none, each cluster is treated by the toss of a coin

    def covariates(self, rng, n=None):
        n = n or self.n
        sizes = rng.integers(self.sizes[0], self.sizes[1] + 1, n)
        cluster = np.repeat(np.arange(n), sizes)
        visit = np.arange(len(cluster)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        unit = np.cumsum(visit % self.rows_per_z == 0) - 1
        u = rng.random(unit[-1] + 1)[unit]
        z = np.exp(0.8 * special.ndtri(u)) if self.z == "skewed" else u
        if self.z == "discrete":
            z = np.floor(7 * u)
            u = (z + 0.5) / 7
        x1, x2, w = rng.random((3, len(z)))
        if self.related:
            x1 = 0.5 + 2 * (u - 0.5) ** 2 + u + 0.4 * (x1 - 0.5)
        smooth = 1.5 * np.log(z + 0.2) * np.exp(-z / 6) if self.z == "skewed" else curve(u)
        frame = pd.DataFrame({"cluster": cluster, "visit": visit, "x1": x1, "x2": x2, "z": z})
        frame["treated"] = rng.integers(0, 2, n)[cluster]
        if self.n_treated:
            frame["treated"] = (cluster < self.n_treated).astype(int)
        frame["size"] = sizes[cluster]
        frame["eta"] = self.intercept + x1 + x2 + self.amplitude * smooth
        frame["eta"] += self.size_effect * (frame["size"] - np.mean(self.sizes))
        if self.second_smooth:
            frame["w"] = 0.6 * w + 0.4 * u
            frame["eta"] += 4 * (frame["w"] - 0.5) ** 2
        return frame

    def _correlated(self, rng, frame, draw):
        cluster, noise = frame["cluster"].to_numpy(), draw(len(frame))
        if not self.serial:
            return (
                np.sqrt(self.rho) * draw(cluster[-1] + 1)[cluster] + np.sqrt(1 - self.rho) * noise
            )
        for visit in range(1, self.sizes[1]):
            rows = np.flatnonzero(frame["visit"] == visit)
            noise[rows] = self.rho * noise[rows - 1] + np.sqrt(1 - self.rho**2) * noise[rows]
        return noise

    def draw(self, rng):
        frame = self.covariates(rng)
        eta, cluster = frame["eta"].to_numpy(), frame["cluster"].to_numpy()
        errors = {
            "skewed": lambda size: rng.exponential(size=size) - 1,
            "heavy": lambda size: rng.standard_t(3, size) / np.sqrt(3),
        }.get(self.response, rng.standard_normal)
        noise = self._correlated(rng, frame, errors)
        effect = rng.standard_normal(self.n)[cluster]
        if self.response == "binary":  # a Gaussian copula keeps the margins logistic
            y = special.ndtr(noise) < special.expit(eta)
        elif self.response == "count":
            y = stats.poisson.ppf(special.ndtr(noise), np.exp(eta))
        elif self.response == "mixed binary":
            y = rng.random(len(eta)) < special.expit(eta + effect)
        elif self.response == "mixed count":
            y = rng.poisson(np.exp(eta + 0.5 * effect))
        else:
            y = eta + noise
        return frame.assign(y=np.asarray(y, float))

    def population(self):
        """Covariates for so many clusters that averages over them serve as the truth."""
        return self.covariates(np.random.default_rng(0), 4_000_000 // self.sizes[1])

    def mean(self, eta):
        if self.response == "mixed binary":
            nodes, weights = np.polynomial.hermite_e.hermegauss(20)
            return sum(w * special.expit(eta + b) for b, w in zip(nodes, weights)) / weights.sum()
        if self.response == "mixed count":
            return np.exp(eta + 0.125)
        return {"binary": special.expit, "count": np.exp}.get(self.response, np.asarray)(eta)

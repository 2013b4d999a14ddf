"""The other built-in summaries, on the paper's design."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize, special

import semirep_sm as srm
from semirep_sm import functionals as fn

from .coverage import FORMULA, row, table
from .designs import Design, curve

_PEAK = 0.32


@dataclass(frozen=True)
class SummaryStudy:
    name: str
    design: Design
    sets: int = 500

    def truth(self):
        frame, rho = self.design.population(), self.design.rho
        eta = frame["eta"].to_numpy()
        low, high = (special.ndtr(eta - frame["x1"] + x1 - 2).mean() for x1 in (0, 1))
        nodes, weights = np.polynomial.hermite_e.hermegauss(20)
        all_above = [
            special.ndtr((eta + np.sqrt(rho) * b + 1) / np.sqrt(1 - rho)).reshape(-1, 6).prod(1)
            for b in nodes
        ]
        return {
            "std": np.sqrt(eta.var() + 1),
            "quantile(0.1)": optimize.brentq(lambda c: special.ndtr(c - eta).mean() - 0.1, -5, 5),
            "expectation(exp)": np.exp(eta + 0.5).mean(),
            "any_below(-1)": 1 - np.average(np.mean(all_above, axis=1), weights=weights),
            "slope(z)": curve(1) - curve(0),
            "mean at the curve's peak": 1 + curve(_PEAK),
            "ratio of pr(Y > 2), x1 = 1 to 0": high / low,
        }

    def estimates(self, rng, **fit):
        res = srm.gls(FORMULA, self.design.draw(rng), groups="cluster").fit(**fit)
        plain = fn.std(), fn.quantile(0.1), fn.expectation(np.exp), fn.any_below(-1), fn.slope("z")
        summaries = [
            *map(res.summary_functional, plain),
            res.summary_functional(fn.mean(), at={"z": _PEAK}),
            res.summary_functional(fn.survival(2), at={"x1": [0, 1]}).contrast("ratio"),
        ]
        return [row(s)[0] for s in summaries], res.converged and res.undersmoothed.converged


STUDIES = [SummaryStudy("The paper's design, other summaries", Design())]

PAGE = "validation.md"
TABLES = {"summaries": partial(table, STUDIES)}

"""Studies that score several estimators on each data set, and count each one's warnings."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import semirep_sm as srm

from .coverage import score
from .runner import repeat


class Parameter:
    """A coefficient, or another parameter with its Wald interval, in the form of a summary."""

    def __init__(self, res, name):
        if name in res.params:
            self.values = [res.params[name], res.bse[name], *res.conf_int().loc[name]]
        else:
            value, se = res.aux_params[name], res.aux_bse[name]
            self.values = [value, se, *stats.norm.interval(0.95, value, se)]

    def to_frame(self):
        return pd.DataFrame([self.values])


def attempt(summarise):
    """Estimates, errors and limits, and whether there was a warning; NaN if it was refused."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            values = summarise().to_frame().to_numpy()[:, :4]
        except srm.SemirepError:
            return np.full((1, 4), np.nan), False
    return values, any(issubclass(w.category, srm.SemirepWarning) for w in caught)


def _quietly(function, rng):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(rng)


def run(name, function, truth, sets):
    """``function(rng)`` gives an `attempt` for each estimator; ``truth`` has each one's targets."""
    outcomes, rows = repeat(partial(_quietly, function), name, sets), []
    for estimator, targets in truth.items():
        found = [one[estimator] for one in outcomes if np.isfinite(one[estimator][0]).all()]
        values = np.array([values for values, _ in found])
        scores = [score("", values[:, j], target) for j, target in enumerate(targets)]
        columns = "Bias/SD", "RMSE", "Coverage %"
        rows.append(
            {
                "Design": "" if rows else name,
                "Estimator": estimator,
                "Sets": f"{len(found)}" + f" of {len(outcomes)}" * (len(found) < len(outcomes)),
                **{c: ", ".join(s[c].split(" ±")[0] for s in scores) for c in columns},
                "Warned %": f"{100 * np.mean([warned for _, warned in found]):.1f}",
            }
        )
    return rows

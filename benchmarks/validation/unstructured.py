"""An unstructured correlation with few clusters at the last visits: does it warn, or cover?"""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import semirep_sm as srm

from .runner import repeat

PAGE = "boundaries.md"
#: The clusters, the share that leave after the second of four visits, and the data sets.
DESIGNS = [(24, 0.75, 400), (24, 0.0, 400), (100, 0.75, 400)]


def one(n, leaving, rng):
    sizes = np.where(rng.random(n) < leaving, 2, 4)
    data = pd.DataFrame({"id": np.repeat(np.arange(n), sizes)})
    data["t"] = data.groupby("id").cumcount()
    data["x"], data["z"] = rng.normal(size=len(data)), rng.random(len(data))
    data["y"] = data["x"] + data["z"] + rng.normal(size=len(data))

    def covers(cov_struct):
        res = srm.gls("y ~ x + s(z)", data, groups="id", cov_struct=cov_struct, time="t").fit()
        low, high = res.conf_int().loc["x"]
        return low <= 1 <= high

    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        covered = covers("unstructured")
        warned = any("'exchangeable'" in str(warning.message) for warning in seen)
        return warned, covered, covers("exchangeable")


def unstructured(share):
    rows = []
    for n, leaving, count in DESIGNS:
        found = repeat(partial(one, n, leaving), f"unstructured {n} {leaving}", count * share)
        warned, covered, advised = np.array(found).T
        rows.append(
            {
                "Clusters": n,
                "Leave": f"{leaving:.0%}",
                "Data sets": len(found),
                "Warned": f"{warned.mean():.0%}",
                "Cover": f"{covered.mean():.1%}",
                "Cover, of those not warned": f"{covered[~warned].sum()} of {np.sum(~warned)}",
                "Cover under exchangeable": f"{advised.mean():.1%}",
            }
        )
    return rows


TABLES = {"unstructured": unstructured}

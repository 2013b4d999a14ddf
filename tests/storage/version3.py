"""The fits in ``fixtures/version3_*.srm``, on simulated data.

``python -m tests.storage.version3`` wrote the files and their numbers. It overwrites nothing.
"""

import numpy as np

import semirep_sm as srm

from ..simulated import clustered
from .version2 import write_fixtures

FITS = {
    "subset": (srm.gls, "y ~ x + asked + s(z)", {"groups": "id", "subset": "inside"}),
    "divided": (srm.gee, "cost ~ x + s(z)", {"groups": "id", "time": "visit", "weights": "years"}),
}
SURFACES = {
    "te": (srm.gls, "y ~ x + te(z, w)", {"groups": "id"}),
    "isotropic": (srm.gee, "event ~ x + s(z, w)", {"groups": "id", "family": "binomial"}),
}

if __name__ == "__main__":
    data = clustered(np.random.default_rng(3), 60).eval("inside = w < 0.8")
    data["asked"] = data["years"].round(2).astype(str).where(data["inside"], ".")
    write_fixtures("3_surface", SURFACES, data)
    write_fixtures(3, FITS, data)

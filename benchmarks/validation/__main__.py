import argparse
from functools import partial

import joblib

from ..tables import report
from . import __doc__ as description
from . import coverage, curves, peer, resampling, summaries

TABLES = {
    "gaussian": partial(coverage.table, coverage.GAUSSIAN),
    "summaries": partial(coverage.table, summaries.STUDIES),
    "families": partial(coverage.table, coverage.FAMILIES),
    "missing": partial(coverage.table, coverage.MISSING),
    "hard": partial(coverage.table, coverage.HARD),
    "tests": curves.test_sizes,
    "bands": curves.band_coverage,
    "bootstrap": resampling.table,
    "mgcv": peer.table,
}

parser = argparse.ArgumentParser(description=description)
parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; by default all")
parser.add_argument("--share", type=float, default=1.0, help="of the usual number of data sets")
parser.add_argument("--jobs", type=int, default=-1)
parser.add_argument("--write", action="store_true", help="update docs/validation.md")
arguments = parser.parse_args()
if unknown := set(arguments.tables) - set(TABLES):
    parser.error(f"no such table: {', '.join(unknown)}")
with joblib.parallel_config(n_jobs=arguments.jobs):
    for name in arguments.tables or TABLES:
        report("validation.md", name, TABLES[name](arguments.share), arguments.write)

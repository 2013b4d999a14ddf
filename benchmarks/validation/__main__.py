import argparse
import importlib
import pkgutil

import joblib

from ..tables import report
from . import __doc__ as description
from . import __path__ as folder

# A module of studies names its page of the docs, PAGE, and its TABLES: functions of the share.
TABLES = {}
for found in pkgutil.iter_modules(folder):
    if found.name != "__main__":
        module = importlib.import_module(f".{found.name}", __package__)
        TABLES |= {name: (module.PAGE, run) for name, run in getattr(module, "TABLES", {}).items()}

parser = argparse.ArgumentParser(description=description)
parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; by default all")
parser.add_argument("--share", type=float, default=1.0, help="of the usual number of data sets")
parser.add_argument("--jobs", type=int, default=-1)
parser.add_argument("--write", action="store_true", help="update the tables in docs/")
arguments = parser.parse_args()
if unknown := set(arguments.tables) - set(TABLES):
    parser.error(f"no such table: {', '.join(unknown)}")
with joblib.parallel_config(n_jobs=arguments.jobs):
    for name in arguments.tables or TABLES:
        page, run = TABLES[name]
        report(page, name, run(arguments.share), arguments.write)

"""The paper's design, fitted by us and by R's mgcv::gamm on the same data sets."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import joblib
import numpy as np
import pandas as pd

import semirep_sm as srm
from semirep_sm import functionals as fn

from .coverage import FORMULA, GAUSSIAN, THRESHOLDS, row, score
from .designs import curve
from .runner import generators

_BANDWIDTHS = (0.04, 0.045, 0.05, 0.055, 0.06)


def _ours(data):
    """The summary, and the curve's error at the chosen bandwidth and then at each fixed one."""
    model, middle = srm.gls(FORMULA, data, groups="cluster"), data.assign(x1=0.5, x2=0.5)
    fits = [model.fit(), *(model.fit(bandwidth=h) for h in _BANDWIDTHS)]
    errors = [np.mean((res.predict(middle) - 1 - curve(data["z"])) ** 2) for res in fits]
    return row(fits[0].summary_functional(fn.survival(THRESHOLDS), at={"x1": 0.5})), errors


def _rscript(script, sets):
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.csv"), Path(folder, "out.csv")
        pd.concat(sets, keys=range(len(sets)), names=["set"]).to_csv(source)
        subprocess.run(["Rscript", Path(__file__).with_name(script), source, target], check=True)
        return pd.read_csv(target).to_numpy()


def run_r(script, sets):
    """What an R script of this folder writes, a row for each data set."""
    if shutil.which("Rscript") is None:
        raise SystemExit("This table needs R with mgcv (Debian: r-cran-mgcv).")
    parts = [sets[start : start + 30] for start in range(0, len(sets), 30)]
    return np.vstack(joblib.Parallel()(joblib.delayed(_rscript)(script, part) for part in parts))


def table(share):
    study = GAUSSIAN[0]
    sets = [study.design.draw(rng) for rng in generators("mgcv", 500 * share)]
    ours, errors = map(np.array, zip(*joblib.Parallel()(map(joblib.delayed(_ours), sets))))
    found = run_r("gamm.R", sets)
    found = found[np.isfinite(found).all(1)]
    estimate, se = found[:, :5], found[:, 5:10]
    theirs = np.stack([estimate, se, estimate - 1.96 * se, estimate + 1.96 * se], axis=2)
    truth, rows = list(study.truth().items())[1:], []
    fits = ("semirep_sm", ours, errors[:, 0]), ("mgcv::gamm", theirs, found[:, 10])
    for name, values, error in fits:
        head = {"Fit": name, "Curve MSE": f"{error.mean():.4f}", "Failed": len(sets) - len(values)}
        for j, (label, value) in enumerate(truth):
            rows.append(
                {"Fit": "", **score(label, values[:, j], value), **(head if j == 0 else {})}
            )
    best, h = min(zip(errors[:, 1:].mean(0), _BANDWIDTHS))
    return [*rows, {"Fit": f"semirep_sm, best fixed bandwidth ({h})", "Curve MSE": f"{best:.4f}"}]


PAGE = "validation/curves.md"
TABLES = {"mgcv": table}

"""Curves of six shapes under both smoothers: their errors beside mgcv::gamm's."""

import warnings

import joblib
import numpy as np

import semirep_sm as srm

from . import coverage, summaries
from .peer import run_r
from .runner import generators
from .shapes import CELLS, SHAPES

KERNELS = {"Kernel": "epanechnikov", "Spline": "spline"}


def curves(cell, data, at):
    model = cell.model(data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", srm.SemirepWarning)
        return [model.fit(kernel=kernel).smooth(at=at) for kernel in KERNELS.values()]


def _errors(cell, data):
    truth = data["curve"].to_numpy()
    return [np.mean((c["estimate"] - truth) ** 2) for c in curves(cell, data, data["z"])]


def accuracy(share):
    ratios = {}
    for cell in CELLS:
        count = (60 if cell.response == "Gaussian" else 30) * share
        sets = [cell.draw(rng) for rng in generators(cell.name, count)]
        theirs = run_r("gamm_curves.R", sets)[:, 0]
        ours = np.array(joblib.Parallel()(joblib.delayed(_errors)(cell, data) for data in sets))
        fitted = np.isfinite(theirs)
        ratios[cell] = ours[fitted].mean(0) / theirs[fitted].mean()
    rows = {}
    for cell, pair in ratios.items():
        row = rows.setdefault(cell.shape, {"Shape": cell.shape})
        row[f"{cell.response}, {cell.spacing}"] = "{:.2f}, {:.2f}".format(*pair)
    logs = np.log(list(ratios.values()))
    columns = logs.reshape(-1, len(SHAPES), 2).mean(1)
    names = list(rows["line"])[1:]
    means = {name: "{:.2f}, {:.2f}".format(*np.exp(pair)) for name, pair in zip(names, columns)}
    overall = "**Geometric mean: {:.3f}, {:.3f}**".format(*np.exp(logs.mean(0)))
    return [*rows.values(), {"Shape": overall, **means}]


def spline_coverage(share):
    """The main studies, on the same data sets, in one row each."""
    studies = coverage.GAUSSIAN + summaries.STUDIES + coverage.FAMILIES + coverage.MISSING
    rows = []
    for study in studies + coverage.HARD:
        found = coverage.table([study], share, kernel="spline")
        figures = ", ".join(row["Coverage %"].split()[0] for row in found)
        rows.append({"Study": study.name, "Coverage %": figures, "Failed": found[0]["Failed"]})
    return rows


PAGE = "validation/curves.md"
TABLES = {"accuracy": accuracy, "spline": spline_coverage}

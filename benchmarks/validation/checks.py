"""How often the checks warn when they should and when they should not, and where advice leads."""

from functools import cache, partial

import numpy as np
import pandas as pd

from .faults import DESIGNS, STRENGTHS, Scene, draw, listen
from .runner import repeat

SETS = 40


def one(scene, truth, rng):
    """A record for each estimator, on one data set."""
    data, records = draw(rng, scene.fault, scene.strength), []
    res, _ = listen(scene.fit, scene.given(data))
    for estimator in scene.estimators:
        summary, said = listen(scene.ask, res, estimator)
        record = {"estimator": estimator, "warned": bool(said), "said": " ".join(said)}
        if summary is not None:
            estimate, record["se"], *_ = scene.target(summary)
            record["error"] = estimate - truth
        if advice := [text for text in said if "may be biased" in text]:
            followed, again = listen(scene.follow, advice[0], data, res, estimator)
            record["has call"] = followed is not None
            record["refused"] = followed is None and bool(again)
            if followed is not None:
                _, _, lower, upper = scene.target(followed)
                record["covers"] = lower <= truth <= upper
                record["warns again"] = any("so this summary" in text for text in again)
        records.append(record | vars(scene))
    return records


@cache
def outcomes(share, salt=""):
    records = []
    for fault, strengths in STRENGTHS.items():
        # With no fault the two kinds of drop-out are the same, as are spread and shape.
        for strength in strengths[fault in ("shape", "opposite drop-out") :]:
            for design in DESIGNS:
                scene = Scene(fault, strength, design)
                found = repeat(partial(one, scene, scene.truth), f"{scene}{salt}", SETS * share)
                records += [record for each in found for record in each]
    table = pd.DataFrame(records)
    cells = table.groupby(["fault", "strength", "design", "estimator"])
    table["bias"] = cells["error"].transform("mean").abs() / cells["se"].transform("mean")
    # A cell in which every data set is refused has no estimate, and so none to be biased.
    return table.assign(cell=cells.ngroup(), biased=(table["bias"] >= 2) & (table["strength"] > 0))


def _percent(values):
    return f"{100 * values.dropna().astype(float).mean():.1f}" if values.notna().any() else ""


def _row(name, part):
    sound, biased = part[part["strength"] == 0], part[part["biased"]]
    least = biased.groupby("cell")["warned"].mean().min()
    return {
        "": name,
        "No fault: sets": f"{len(sound)}",
        "Warned %": _percent(sound["warned"]),
        "Biased by 2 SE: sets": f"{len(biased)}",
        "Least bias": f"{biased['bias'].min():.1f}" if len(biased) else "",
        "Warned or refused %": _percent(biased["warned"]),
        "In the worst cell": "" if np.isnan(least) else f"{100 * least:.0f}",
        "Advice has a call %": _percent(biased["has call"]),
        "It covers %": _percent(biased["covers"]),
        "It warns again %": _percent(biased["warns again"]),
    }


def checks(share, salt=""):
    table = outcomes(share, salt)
    rows = [_row("**All**", table)]
    for column in ("fault", "estimator", "design"):
        rows += [_row(name, part) for name, part in table.groupby(column, sort=False)]
    return rows


PAGE = "validation/checks.md"
TABLES = {"checks": checks}

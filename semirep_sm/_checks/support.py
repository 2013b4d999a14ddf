"""Checks that the data are enough for what is asked of them."""

from dataclasses import replace

import numpy as np

from .._errors import listing
from .check import Case, Check, Outcome
from .evidence import FEW_CLUSTERS

#: The fewest independent units in a subgroup that give its mean a usable error.
_FEWEST_IN_SUBGROUP = 5


class EnoughClusters(Check):
    name = "clusters"

    def run(self, case: Case) -> Outcome:
        rows, subgroups = case.design.population, case.analysis.subgroups
        units, codes, n = rows.independent, subgroups.codes, case.fit.rows.independent.n
        if codes is not None:
            pairs = np.unique((codes * units.n + rows.clusters.expand(units.codes))[codes >= 0])
            counts = np.bincount(pairs // units.n)
            if counts.min() < min(_FEWEST_IN_SUBGROUP, n):
                return Outcome.warned(
                    f"The subgroup {listing(subgroups.labels[int(np.argmin(counts))])} has only "
                    f"{counts.min()} clusters, too few for a sound interval. Merge levels of by=."
                )
        if case.evidence.has_few_clusters:
            detail = f"With {n} clusters, fewer than {FEW_CLUSTERS}, intervals may be too short."
            return replace(Outcome.warned(detail), already_said=True)
        return Outcome.passed(f"The fit has {n} independent units.")


class WithinRange(Check):
    name = "range"

    def run(self, case: Case) -> Outcome:
        if case.beyond_data is not None:
            return Outcome.warned(case.beyond_data)
        return Outcome.passed("Curves, and rows with no response, stay near the fitted data.")


class EnoughResponses(Check):
    """An estimate that is corrected by observed responses needs enough of them, like everyone."""

    name = "support"

    def run(self, case: Case) -> Outcome:
        footing, at = case.support, bool(case.analysis.settings.labels)
        if not footing.sizes:
            return Outcome.passed()
        names = listing([*case.analysis.settings.labels, *case.analysis.subgroups.names])
        units, rows = footing.fewest
        if names and footing.is_thin(at):
            which = "Few rows have the values" if at else "Few rows are in a subgroup"
            clusters = f" in {units} cluster{'s' * (units != 1)}" * (units != rows)
            outcome = Outcome.warned(
                f"{which} of {names}: an estimate rests on only {rows} "
                f"response{'s' * (rows != 1)}{clusters}, so its interval may be too short. Ask for "
                "values or subgroups with more data, or use summary_functional, which trusts the "
                "model."
            )
            has_all = units == case.fit.rows.independent.n and case.evidence.has_few_clusters
            return replace(outcome, already_said=has_all)
        if not footing.overlaps:
            who = "that have the at values" if at else "that have a response"
            return Outcome.warned(
                f"Overlap is poor: the rows {who} are so unlike the population that the estimate "
                f"extrapolates from them, with an effective sample size of {min(footing.sizes):.0f}"
                ". Restrict the population with subset= or by=."
            )
        if np.any(np.isin(case.value.round(9), (0, 1)) & (case.se < 1e-9)):
            return Outcome.warned(
                "Every observed response gives the same value here, so the interval has no width "
                "and is too short. summary_functional uses the model instead."
            )
        return Outcome.passed(f"The least effective sample size is {min(footing.sizes):.0f} rows.")

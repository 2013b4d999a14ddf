"""What the population lacks of the people and visits that the user has in mind."""

from collections.abc import Iterator

import numpy as np

from .._errors import listing
from .design import Design


def describe_gaps(design: Design) -> Iterator[str]:
    """Sentences for a summary's footer: the rows that were dropped, and those never there."""
    table = design.table
    if count := len(table.incomplete):
        groups = ""
        if design.grouped:
            codes = table.all_labels["groups"][0]
            lost = np.setdiff1d(codes[table.incomplete], np.append(codes[table.kept], -1))
            groups = f", and with them {len(lost)} whole clusters" * bool(len(lost))
        yield (
            f"The population lacks {count:,} of {count + len(table.frame):,} rows{groups}, dropped "
            f"for a missing {listing(table.lacking)}."
        )
    if count := design.n_absent:
        yield f"{count:,} visits have no row, and are not counted; see complete_visits."


def describe_trials(design: Design) -> str | None:
    """For a summary that counts rows, whose numbers of trials differ."""
    trials = design.observed.trials
    if trials is None or trials.min() == trials.max():
        return None
    return (
        f"Rows count alike, though they have {trials.min():g} to {trials.max():g} trials; "
        "weighting='trial' counts each trial."
    )


def subject_columns(design: Design) -> list[str]:
    """The columns that identify a subject."""
    roles, found = design.table.roles, []
    for role in ("groups", "subgroups"):
        if role in roles:
            found += design.specification.parts_of(roles[role])
    return list(dict.fromkeys(found))

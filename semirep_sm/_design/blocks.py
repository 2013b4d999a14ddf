"""The order of the rows, and the blocks of them that the likelihood joins."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, listing
from .._numeric import Array
from .._rows import Clusters
from .data.table import Table
from .sampling import Sampling


class Blocks:
    """Rows are sorted by group, subgroup and time, and each group is a block.

    A block has one weight and lies in one sampling unit. If the design varies within a group, a
    fit that takes the rows as independent makes each row a block, and any other is refused. The
    groups are kept either way.

    Attributes
    ----------
    groups, clusters : Clusters
        The rows of each of the user's groups, and of each block.
    group_labels, labels : Index
        The user's labels for those two.
    """

    def __init__(self, table: Table) -> None:
        self._table, self._order = table, None
        if "groups" in table.roles:
            codes, labels = table.labels["groups"]
            subgroups = table.labels.get("subgroups", [None])[0]
            self._order = sorting([codes, subgroups, table.role("time", table.frame)])
            self.groups = Clusters.from_runs(codes := self.sort(codes))
            self.group_labels = labels[codes[self.groups.starts]].rename(table.roles["groups"])
        else:
            self.groups, self.group_labels = self._single_rows()
        self.clusters, self.labels = self.groups, self.group_labels

    def sort(self, values: Any) -> Any:
        """From the user's order to that of the population."""
        if values is None or self._order is None:
            return values
        return values.take(self._order, axis=-1)

    def _single_rows(self) -> tuple[Clusters, pd.Index]:
        index = self._table.index
        if index.nlevels > 1:
            index = pd.RangeIndex(len(index))
        index = index if self._order is None else index[self._order]
        return Clusters(np.ones(len(index), dtype=int)), index.rename(index.name or "row")

    @property
    def are_split(self) -> bool:
        """Whether the groups were split into single rows."""
        return self.clusters is not self.groups

    def follow(self, sampling: Sampling, independent_rows: bool, absorbed: bool) -> None:
        """Split the groups if the weights or the sampling units vary within one."""
        table, groups = self._table, self.groups
        parts = {name: codes[table.kept] for name, codes in sampling.units.items()}
        if "weights" in table.roles:
            parts[table.roles["weights"]] = table.role("weights", table.frame)
        for name, values in parts.items():
            divided = groups.codes[~groups.is_constant(self.sort(values))]
            if absorbed:
                self.refuse(
                    divided,
                    "Sampling weights and units must be constant within a cluster whose effect is "
                    f"absorbed, but {name!r} varies",
                    "Enter the effects as dummies, as in C(id), with cov_struct='independence'.",
                )
            if len(divided) and independent_rows:
                self.clusters, self.labels = self._single_rows()
                return
            self.refuse(
                divided,
                "Sampling weights and units must be constant within a cluster whose rows are "
                f"fitted as correlated, but {name!r} varies",
                "Use srm.gls or srm.gee with cov_struct='independence' and the other arguments "
                "unchanged; the errors still allow for the correlation.",
            )

    def refuse(self, groups: Array, fault: str, remedy: str) -> None:
        """Raise an error that names these groups, if there are any."""
        if len(groups):
            names = listing(self.group_labels[np.unique(groups)[:4]], 3)
            raise InputError(f"{fault} where {self.group_labels.name} is {names}. {remedy}")


def sorting(keys: list[Array | None]) -> Array | None:
    """The order that sorts by the keys that are given, first key first; None if already sorted."""
    given = [key for key in keys if key is not None]
    tied = np.ones(len(given[0]) - 1, dtype=bool)
    for key in given:
        if np.any(tied & (key[1:] < key[:-1])):
            return np.lexsort(given[::-1])
        tied &= key[1:] == key[:-1]
    return None

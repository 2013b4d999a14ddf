"""The user's ``by``, turned into a subgroup for each row."""

from typing import Any

import numpy as np

from .._design.data.columns import aligned, factorise
from .._design.data.foreign import refuse_expression
from .._design.data.text import check_labels
from .._design.design import Design
from .._errors import InputError, listing, warn
from .._numeric import Array
from .settings import Variable


class Subgroups:
    """The subgroups that ``by`` describes: ``codes`` numbers them in each sorted row."""

    def __init__(self, design: Design, by: Any) -> None:
        self.names: list[Any] = []
        self.are_columns = True
        self.labels: list[tuple[Any, ...]] = [()]
        self.codes: Array | None = None
        self.variables: dict[Any, Variable] = {}
        if by is None:
            return
        table, data = design.table, design.specification.data
        several = isinstance(by, list | tuple) and 0 < len(by) < len(data)
        columns = []
        for j, part in enumerate(by if several else [by]):
            refuse_expression(part, "by")
            if np.ndim(part) == 0:
                self.names.append(part)
                columns.append(table.original(part, "by names"))
            else:
                name, self.are_columns = getattr(part, "name", None), False
                self.names.append(name if name and name not in self.names else f"by{j or ''}")
                columns.append(table.select(aligned(part, data.index, "by")))
        if not set(self.names).isdisjoint(design.response_only):
            raise InputError("by cannot be the response: summaries describe it given covariates.")
        codes, levels = zip(*map(factorise, columns))
        for name, code, level in zip(self.names, codes, levels):
            if name not in table.columns:  # the model's own were checked when it was made
                check_labels(name, level)
            numeric = level.dtype.kind in "iufM"
            self.variables[name] = Variable(design.sort(code) * 1.0, np.empty(0), not numeric)
        known = np.all(np.array(codes) >= 0, axis=0)
        if not known.any():
            raise InputError(f"by={listing(self.names)} is missing in every row.")
        if not known.all():
            warn(
                f"by={listing(self.names)} is missing in {np.sum(~known)} rows, which are left out."
            )
        shape = [len(level) for level in levels]
        keys, which = np.unique(
            np.ravel_multi_index(np.array(codes)[:, known], shape), return_inverse=True
        )
        places = np.unravel_index(keys, shape)
        self.labels = list(zip(*(level[place] for level, place in zip(levels, places))))
        numbered = np.full(len(known), -1)
        numbered[known] = which
        self.codes = design.sort(numbered)

"""The weights that carry residuals from the rows that have them to the population."""

from dataclasses import dataclass, replace

from .._functionals.scenario import Subgroup
from .._numeric import Array
from .._rows import Rows
from .balancing import Balance, Target, covariates, nearness
from .treatment import Treatment


@dataclass(frozen=True, eq=False)
class Standardisation:
    """For one subgroup under one scenario. Each array runs over the subgroup's rows."""

    weights: Array  #: ``a``, in the correction ``Σ aᵢeᵢ``
    initial: Array  #: the same before balancing, up to a factor
    balance: Balance | None
    level: float | None  #: of the treatment

    @classmethod
    def find(
        cls,
        subgroup: Subgroup,
        rows: Rows,
        targets: list[Target],
        treatment: Treatment | None,
        informative: Array | None,
    ) -> "Standardisation":
        """``rows`` are the subgroup's, with ``at`` applied; the rest run over the population."""
        w, here, level = subgroup.weights(), subgroup.selection, None
        initial, others = w, []
        for target in targets:
            if treatment is not None and target.name == treatment.name:
                initial, level = w * treatment.weights(target.value)[here], target.value
            else:
                others.append(replace(target, column=target.column[here]))
        usable = initial > 0 if informative is None else (initial > 0) & informative[here]
        kernel, distances = nearness(others, usable, rows)
        if not others and informative is None:
            return cls(initial, initial, None, level)
        initial = initial * kernel
        balance = Balance(rows, w, initial, covariates(rows, kernel > 0), distances)
        return cls(balance.weights, initial, balance, level)

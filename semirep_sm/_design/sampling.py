"""``subset``, ``cluster`` and ``survey``: which rows count, and which are independent."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._errors import InputError, listing, silenced
from .._numeric import Array
from .._rows import Clusters, Strata
from .data import text
from .data.columns import Column, factorise
from .specification import Specification, array_column


def outside_subset(spec: Specification) -> Array | None:
    """The rows that ``subset`` leaves out. As in R, a missing value leaves its row out."""
    if "subset" not in spec.sampling:
        return None
    column = spec.data[spec.sampling["subset"]]
    if not column.dropna().isin([True, False]).all():
        raise InputError(
            f"subset must be True or False in each row, but holds {listing(column.unique(), 3)}. "
            "Give a condition, as in subset=data.age >= 2."
        )
    inside = column.isin([True]).to_numpy(dtype=bool)
    if not inside.any():
        raise InputError("subset is False in every row. Check the condition.")
    return ~inside


def with_implied_weights(spec: Specification) -> Specification:
    """As in R, ``fpc`` without weights gives each unit the inverse of its stratum's sampled share.

    The weights become a column, so a saved fit keeps the ones that it was made with.
    """
    if "fpc" not in spec.sampling or "weights" in spec.roles:
        return spec
    with silenced():  # the design is read again, and warns then
        sampling = Sampling.read(spec, own_units=False)
    (codes,), strata = sampling.units.values(), sampling.strata
    assert strata is not None
    if np.ptp(strata.sampled) == 0:
        return spec
    if not strata.sampled.all():
        raise InputError(
            f"fpc={spec.sampling['fpc']!r} gives some strata an infinite population, so it implies "
            "no weights. Give srm.Survey(weights=...) too."
        )
    # A row with no place in the design keeps a weight, so that it is refused and not dropped.
    weights = np.where(codes < 0, 1, 1 / strata.sampled[strata.of_unit[codes]])
    data, name = spec.data.copy(deep=False), array_column("weights")
    data[name] = weights
    return replace(spec, data=data, roles=spec.roles | {"weights": name})


@dataclass(frozen=True, eq=False)
class Sampling:
    """The independent units of every row of the data, whether or not the model uses it."""

    #: One array, or two for crossed units, by the name of the column; −1 where it is missing.
    units: dict[str, Array]
    strata: Strata | None  #: None unless there is a survey

    @classmethod
    def read(cls, spec: Specification, own_units: bool) -> "Sampling":
        """With ``own_units``, the groups are named as units, since they are not the clusters."""
        roles, groups = spec.sampling, spec.roles.get("groups")
        names = [roles[role] for role in ("cluster", "second_cluster", "psu") if role in roles]
        if not names and groups is not None and (own_units or spec.lonely):
            names = [groups]
        if len(set(names)) < len(names):
            raise InputError(f"cluster= names {names[0]!r} twice. Name it once.")
        units = {name: _labels(spec, name)[0] for name in names}
        if spec.lonely is None:
            return cls(units, None)
        ((name, codes),) = (units or {"row": np.arange(len(spec.data))}).items()
        codes, strata = _stratify(spec, codes)
        return cls({name: codes}, strata)

    def of_clusters(self, name: str, codes: Array, clusters: Clusters) -> Array:
        """Each cluster's unit, from the codes of its rows."""
        if (gaps := np.count_nonzero(codes < 0)) > 0:
            what = f"{name!r} or the stratum" if self.strata else repr(name)
            raise InputError(
                f"{what} is missing in {gaps} rows, so their place in the design is unknown. "
                "Fill it in, or leave those rows out with subset=."
            )
        codes = codes[clusters.starts]
        # A survey keeps the units that have no row here.
        codes = codes if self.strata else np.unique(codes, return_inverse=True)[1]
        if codes.min() == codes.max():
            raise InputError(
                f"Standard errors need several independent units, but {name!r} has one here."
            )
        return codes


def _labels(spec: Specification, name: str) -> tuple[Array, pd.Index]:
    codes, labels = factorise(spec.data[name])
    if name != spec.roles.get("groups"):
        text.check_labels(name, labels)
    return codes, labels


def _stratify(spec: Specification, psu: Array) -> tuple[Array, Strata]:
    """Number the primary units across strata."""
    stratum, labels = np.zeros(len(psu), dtype=int), pd.Index(["the only one"])
    if "strata" in spec.sampling:
        stratum, labels = _labels(spec, spec.sampling["strata"])
    known, codes = (psu >= 0) & (stratum >= 0), np.full(len(psu), -1)
    keys = stratum[known].astype(np.int64) * (psu.max() + 1) + psu[known]
    _, first, codes[known] = np.unique(keys, return_index=True, return_inverse=True)
    present, of_unit = np.unique(stratum[known][first], return_inverse=True)
    labels, sizes = labels[present], np.bincount(of_unit)
    sampled = np.zeros(len(sizes))
    if "fpc" in spec.sampling:
        name = spec.sampling["fpc"]
        # An infinite population marks a stratum that was drawn with replacement.
        endless = spec.data[name].isin([np.inf]).to_numpy(dtype=bool)
        given = np.full(len(psu), np.inf)
        given[~endless] = Column(name, "number").read(spec.data[name][~endless])
        given = given[known]
        sampled = _sampled_shares(name, given, of_unit[codes[known]], sizes, labels)
    lonely = (sizes == 1) & (sampled < 1)
    if lonely.any() and spec.lonely == "raise":
        raise InputError(
            f"The stratum {listing(labels[lonely], 4)} has only one primary unit, so its variance "
            "cannot be estimated. If you filtered the data, pass them whole, with subset=. "
            "Otherwise merge strata, or use srm.Survey(..., lonely='adjust')."
        )
    if len(of_unit) == len(sizes):
        raise InputError("No stratum has two primary units. Check psu= and strata=.")
    return codes, Strata(of_unit, sampled, adjust_lonely=spec.lonely == "adjust")


def _sampled_shares(
    name: str, given: Array, stratum: Array, sizes: Array, labels: pd.Index
) -> Array:
    """As in R, values above 1 are population sizes, and otherwise they are shares."""
    value = np.empty(len(sizes))
    value[stratum] = given
    if len(varying := np.unique(stratum[given != value[stratum]])):
        raise InputError(
            f"fpc={name!r} must have one value in each stratum, but varies or is missing in "
            f"{listing(labels[varying], 4)}. Give the stratum's number of primary units."
        )
    with np.errstate(divide="ignore"):
        shares = sizes / value if value.max() > 1 else value
    if (bad := (shares < 0) | (shares > 1)).any():
        raise InputError(
            f"fpc={name!r} is {value[bad][0]:g} in the stratum {listing(labels[bad], 1)}, where "
            f"{sizes[bad][0]} primary units were sampled. Give the number of units in the "
            "stratum's population, or the share sampled, in the same way for all strata."
        )
    return shares

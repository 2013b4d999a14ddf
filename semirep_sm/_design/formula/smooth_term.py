"""The arguments of an ``s()`` term."""

import re
from dataclasses import dataclass

from ..._errors import InputError

ONE_VARIABLE = "Smooths are of one variable: write s(a) + s(b), or s(a, by=b) for an interaction."


@dataclass(frozen=True)
class SmoothTerm:
    z: str
    by: str | None

    @property
    def label(self) -> str:
        return f"s({self.z.strip('`')})"


def read_smooth(term: str, parts: list[str]) -> SmoothTerm:
    plain, by = [], None
    for part in parts:
        option = re.fullmatch(r"(\w+)\s*=(?!=)\s*(.+)", part)
        if option is None:
            plain.append(part)
        elif option[1] == "by":
            by = option[2]
        elif option[1] == "bs" and option[2].strip("'\"") == "re":
            raise InputError(f"{term} is mgcv's random effect. Use srm.glmm with groups= instead.")
        else:
            raise InputError(
                f"{term}: s() takes no {option[1]}=, because it is a kernel smooth with no basis. "
                f"Write s({parts[0]}); its smoothness is chosen by cross-validation, or set by "
                "fit(bandwidth=...)."
            )
    if len(plain) != 1 or not plain[0]:
        raise InputError(f"{term}: {ONE_VARIABLE}")
    return SmoothTerm(plain[0], by)

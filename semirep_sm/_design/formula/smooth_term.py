"""The arguments of an ``s()`` term."""

import ast
import math
import re
from dataclasses import dataclass

from ... import _limits
from ..._errors import InputError

ONE_VARIABLE = "Smooths are of one variable: write s(a) + s(b), or s(a, by=b) for an interaction."
#: mgcv's bases that all come to the cubic smoothing spline here, and whether each is cyclic.
_BASES = {"cr": False, "tp": False, "ps": False, "bs": False, "cc": True, "cp": True}


@dataclass(frozen=True)
class SmoothTerm:
    z: str
    by: str | None
    spline: bool = False
    k: int | None = None
    cyclic: bool = False
    period: float | None = None  #: of a cyclic curve; None means the range of the data

    @property
    def label(self) -> str:
        return f"s({self.z.strip('`')})"

    @property
    def cyclic_label(self) -> str:
        """Tells a cycle from a trend in the same variable."""
        option = "bs='cc'" if self.period is None else f"period={self.period:g}"
        return f"s({self.z.strip('`')}, {option})"


def read_smooth(term: str, parts: list[str]) -> SmoothTerm:
    plain: list[str] = []
    options: dict[str, str] = {}
    for part in parts:
        option = re.fullmatch(r"(\w+)\s*=(?!=)\s*(.+)", part)
        if option is None:
            plain.append(part)
        elif option[1] in options:
            raise InputError(f"{term} gives {option[1]}= twice.")
        else:
            options[option[1]] = option[2]
    basis = options.get("bs", "").strip("'\"")
    if basis == "re":
        raise InputError(f"{term} is mgcv's random effect. Use srm.glmm with groups= instead.")
    if len(plain) != 1 or not plain[0]:
        raise InputError(f"{term}: {ONE_VARIABLE}")
    if unknown := [name for name in options if name not in ("by", "bs", "k", "period")]:
        raise InputError(
            f"{term}: s() takes no {unknown[0]}=, only by=, bs=, k= and period=. To fix the "
            "smoothness use fit(bandwidth=...), and for an unpenalised spline bs(z, df=...)."
        )
    if "bs" in options and basis not in _BASES:
        raise InputError(f"{term}: bs= must be one of {', '.join(map(repr, _BASES))}.")
    cyclic = _BASES.get(basis, False) or "period" in options
    return SmoothTerm(
        plain[0],
        options.get("by"),
        spline="bs" in options or "k" in options,
        k=_read_k(term, options["k"], least=4 if cyclic else 3) if "k" in options else None,
        cyclic=cyclic,
        period=_read_period(term, options["period"]) if "period" in options else None,
    )


def _read_k(term: str, text: str, least: int) -> int | None:
    k = _number(text)
    if k == -1:  # mgcv's way to ask for the default
        return None
    if not (least <= k <= _limits.GRID_SIZE and k == int(k)):
        raise InputError(
            f"{term}: k= must be a whole number from {least} to {_limits.GRID_SIZE}, written out."
        )
    return int(k)


def _read_period(term: str, text: str) -> float:
    period = _number(text)
    if not 0 < period < math.inf:
        raise InputError(
            f"{term}: period= must be a positive number, written out, such as 24 or 365.25. "
            "For a date it is in days."
        )
    return period


def _number(text: str) -> float:
    """The value of a product or quotient of numbers and pi; NaN for anything else."""

    def value(node: ast.expr) -> float:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Div):
            left, right = value(node.left), value(node.right)
            return left * right if isinstance(node.op, ast.Mult) else left / right
        text = ast.unparse(node)
        return math.pi if text in ("pi", "np.pi", "math.pi") else float(text)

    try:
        return value(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, ValueError, ZeroDivisionError):
        return math.nan

"""The arguments of an ``s()``, ``te()`` or ``ti()`` term."""

import ast
import math
import re
from dataclasses import dataclass, replace

from ... import _limits
from ..._errors import InputError

SMOOTH_FUNCTIONS = ("s", "te", "ti")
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

    @property
    def margins(self) -> tuple["SmoothTerm", ...]:
        """The term of each variable."""
        return (self,)

    @property
    def argument(self) -> tuple[object, ...]:
        """What two terms must share for one to be the other's variation with ``by=``."""
        return self.label, *((margin.cyclic, margin.period) for margin in self.margins)


@dataclass(frozen=True)
class SurfaceTerm(SmoothTerm):
    """Its ``z`` lists both variables."""

    function: str = "te"
    pair: tuple[SmoothTerm, ...] = ()

    @property
    def label(self) -> str:
        return f"{self.function}({', '.join(margin.z.strip('`') for margin in self.pair)})"

    @property
    def margins(self) -> tuple[SmoothTerm, ...]:
        return self.pair


def read_smooth(function: str, term: str, parts: list[str]) -> SmoothTerm:
    """``term`` is the call of ``function`` as written, and ``parts`` are its arguments."""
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
    if options.get("bs", "").strip("'\"") == "re":
        raise InputError(f"{term} is mgcv's random effect. Use srm.glmm with groups= instead.")
    if len(plain) not in (1, 2) or not all(plain) or len(set(plain)) < len(plain):
        raise InputError(
            f"{term}: a smooth is of one variable, as in s(a), or of two different ones, as in "
            "te(a, b). A third can multiply it, as in te(a, b, by=c)."
        )
    if unknown := [name for name in options if name not in ("by", "bs", "k", "period")]:
        raise InputError(
            f"{term}: {function}() takes no {unknown[0]}=, only by=, bs=, k= and period=. To fix "
            "the smoothness use fit(bandwidth=...), and for an unpenalised spline bs(z, df=...)."
        )
    if len(plain) == 2:
        return _read_surface(function, term, plain, options)
    # In mgcv, te() and ti() of one variable are its spline.
    return _read_curve(term, plain[0], options if function == "s" else {"bs": "cr"} | options)


def _read_surface(
    function: str, term: str, variables: list[str], options: dict[str, str]
) -> SurfaceTerm:
    by, each = options.pop("by", None), [dict[str, str](), dict[str, str]()]
    for name, text in options.items():
        listed = re.fullmatch(r"(?:c?\(|\[)(.*,.*)[)\]]", text)
        values = [value.strip() for value in listed[1].split(",")] if listed else [text] * 2
        if len(values) != 2 or (listed and function == "s"):
            count = "one value; te() takes one for each" if function == "s" else "one value or two"
            raise InputError(f"{term}: {name}= must give {count}.")
        for own, value in zip(each, values):
            own |= {} if value in ("None", "NA") else {name: value}
    pair = [_read_curve(term, z, own) for z, own in zip(variables, each)]
    if function == "s":
        if pair[0].cyclic:
            raise InputError(f"{term} cannot be cyclic. Write te(a, b, period=(365, None)).")
        # As in mgcv, its k counts the shapes of the whole surface.
        pair = [replace(m, k=m.k and max(math.ceil(math.sqrt(m.k)), 3)) for m in pair]
    for margin in pair:
        if margin.k and not 3 + 2 * margin.cyclic <= margin.k <= _limits.MARGIN_KNOTS:
            raise InputError(
                f"{term}: each variable of a surface takes 3 to {_limits.MARGIN_KNOTS} knots, and "
                "a cyclic one at least 5. Change k=."
            )
    return SurfaceTerm(", ".join(variables), by, True, function=function, pair=tuple(pair))


def _read_curve(term: str, z: str, options: dict[str, str]) -> SmoothTerm:
    basis = options.get("bs", "").strip("'\"")
    if "bs" in options and basis not in _BASES:
        raise InputError(f"{term}: bs= must be one of {', '.join(map(repr, _BASES))}.")
    cyclic = _BASES.get(basis, False) or "period" in options
    return SmoothTerm(
        z,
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

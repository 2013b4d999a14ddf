"""The text of a formula: its parts, the names it uses, and habits brought from R."""

import keyword
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

from ..._errors import InputError, InputTypeError, warn
from .smooth_term import SMOOTH_FUNCTIONS, SmoothTerm, read_smooth

_TOKEN = re.compile(
    r"""
      `(?P<backticked>[^`]*)`
    | \bQ\(\s*(?P<quote>['"])(?P<quoted>.*?)(?P=quote)\s*\)
    | (?:\b[rb])?(?:'[^']*' | "[^"]*")
    | (?<![\w.])(?P<name>[^\W\d]\w*(?:\.\w+)*)(?=(?P<after>\s*\(|\s*=(?!=))?)
    """,
    re.VERBOSE,
)
_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")
#: In an outline: a name with its calls, subscripts and attributes.
_FACTOR = re.compile(r"(?:[\w.]+|\s*\(_*\)|\[_*\]|\{_*\})+")
_BOUND = re.compile(r"\blambda\b([\w\s,]*):|\bfor\b([\w\s,]+?)\bin\b")
_HANDLES_MISSING = re.compile(r"\b(?:fillna|isna|isnull|isnan|notna|notnull|nan_to_num)\(")


@dataclass(frozen=True)
class Name:
    """One occurrence of a name in a formula."""

    text: str
    called: bool
    quoted: bool
    #: Whether it is the whole first argument of ``C()``.
    categorical: bool
    factor: str = ""  #: the factor that it stands in, such as "log(x + 1)"
    bare: bool = True  #: whether it is all of that factor
    rest: str = ""  #: what follows it there

    @property
    def keeps_missing(self) -> bool:
        """Whether its factor gives missing values a meaning, as ``x.fillna(0)`` does."""
        return bool(_HANDLES_MISSING.search(self.factor))


@lru_cache(maxsize=1024)
def _occurrences(text: str) -> tuple[tuple[int, int, Name], ...]:
    try:
        factors = [match.span() for match in _FACTOR.finditer(_outline(text, formula_level=True))]
    except InputError:  # a label may hold any bracket
        factors = []
    found = []
    for match in _TOKEN.finditer(text):
        quoted = match["backticked"] if match["backticked"] is not None else match["quoted"]
        word, after = match["name"] if quoted is None else quoted, (match["after"] or "").strip()
        if word is None or after == "=" or (quoted is None and keyword.iskeyword(word)):
            continue
        start, end = match.span()
        first, last = next(((a, b) for a, b in factors if a <= start < b), (start, end))
        factor, rest = text[first:last].strip(), text[end:last]
        bound = re.findall(r"\w+", " ".join(map("".join, _BOUND.findall(factor))))
        if quoted is None and word.split(".")[0] in bound:
            continue
        inside = re.search(r"(?<![\w.])C\(\s*$", text[:start]) and re.match(r"\s*[,)]", rest)
        bare = factor.strip("() ") == match[0].strip("() ")
        name = Name(word, after == "(", quoted is not None, bool(inside), factor, bare, rest)
        found.append((start, end, name))
    return tuple(found)


def names(text: str) -> Iterator[Name]:
    return (name for _, _, name in _occurrences(text))


def rename(text: str, replacement: Callable[[Name], str | None]) -> str:
    """Rewrite each name for which ``replacement`` gives a string."""
    for start, end, name in reversed(_occurrences(text)):
        text = text[:start] + (replacement(name) or text[start:end]) + text[end:]
    return text


def brace_chains(terms: str) -> str:
    """Put ``x.abs().round()`` in braces, without which formulaic cannot read it."""
    for match in reversed([*_FACTOR.finditer(_outline(terms, formula_level=True))]):
        if re.search(r"[)\]]\.|^_+\.", match[0]):
            start, end = match.span()
            terms = f"{terms[:start]} {{{terms[start:end].strip()}}}{terms[end:]}"
    return terms


@lru_cache(maxsize=1024)
def _outline(text: str, formula_level: bool = False) -> str:
    """The text with quotes and brackets' contents blanked out, place for place.

    With ``formula_level``, brackets that merely group terms keep their contents.
    """
    plain = _QUOTED.sub(lambda match: "_" * len(match[0]), text)
    hiding: list[bool] = []
    outline = []
    for place, letter in enumerate(plain):
        if letter in ")]}":
            if not hiding:
                break
            hiding.pop()
        outline.append("_" if any(hiding) else letter)
        if letter in "([{":
            groups = letter == "(" and not re.search(r"[\w\]]\s*$", plain[:place])
            hiding.append(not (formula_level and groups))
    if hiding or len(outline) < len(text):
        raise InputError(f"The brackets in {text.strip()!r} do not match.")
    return "".join(outline)


def split(text: str, marks: str) -> list[tuple[str, str]]:
    """Pieces between top-level marks, each with the mark before it."""
    cuts = [place for place, letter in enumerate(_outline(text)) if letter in marks]
    return [
        (text[a] if a >= 0 else "", text[a + 1 : b].strip())
        for a, b in zip([-1, *cuts], [*cuts, len(text)])
    ]


def arguments(text: str, function: str) -> list[str] | None:
    """The arguments, if the whole text is one call of the function."""
    if not re.fullmatch(rf"{function}\s*\(_*\)", _outline(text)):
        return None
    return [piece for _, piece in split(text[text.index("(") + 1 : -1], ",")]


@dataclass(frozen=True)
class Formula:
    response: tuple[str, ...]  #: one expression, or successes and failures
    terms: str  #: the parametric terms, for the formula engine
    smooths: tuple[SmoothTerm, ...]
    offsets: tuple[str, ...]

    @property
    def right_side(self) -> str:
        """Every expression to the right of the tilde, joined."""
        parts = [margin.z for smooth in self.smooths for margin in smooth.margins]
        parts += [smooth.by for smooth in self.smooths if smooth.by]
        return " + ".join([self.terms, *parts, *self.offsets])


def parse(formula: str) -> Formula:
    if not isinstance(formula, str):
        raise InputTypeError(
            f"formula must be a string such as 'y ~ x + s(z)', not {type(formula).__name__}."
        )
    sides = [piece for _, piece in split(_from_r(formula), "~")]
    if len(sides) != 2 or not all(sides):
        raise InputError(f"The formula {formula!r} must read 'response ~ terms', with one '~'.")
    terms, smooths, offsets = "", [], []
    pieces = split(sides[1], "+-")
    for place, (sign, term) in enumerate(pieces):
        function, offset = term.split("(")[0].strip(), arguments(term, "offset")
        smooth = arguments(term, function) if function in SMOOTH_FUNCTIONS else None
        if sign == "-" and (smooth or offset):
            raise InputError(f"{term} cannot be subtracted from a formula. Leave it out instead.")
        if smooth:
            smooths.append(read_smooth(function, term, smooth))
        elif offset and len(offset) == 1 and offset[0]:
            offsets.append(offset[0])
        elif term:
            terms += f" {sign or '+'} {term}"
        elif place and (sign, *pieces[place + 1 : place + 2]) != ("+", ("-", "1")):  # R's "+ -1"
            raise InputError(f"The formula {formula!r} has a '{sign}' with no term after it.")
    response = arguments(sides[0], "cbind") or [piece for _, piece in split(sides[0], "+")]
    if len(response) > 2 or not all(response):
        raise InputError(f"The response {sides[0]!r} must be one column, or cbind(yes, no).")
    terms = check_terms("1" + terms)
    return Formula(tuple(response), terms, tuple(dict.fromkeys(smooths)), tuple(offsets))


def one_sided(formula: str, argument: str) -> str:
    """The terms of a formula that has no response and no smooths."""
    if not isinstance(formula, str):
        raise InputTypeError(f"{argument} must be a string such as '1 + x', not {formula!r}.")
    terms = _from_r(formula).strip().removeprefix("~")
    if not terms.strip() or "~" in _outline(terms):
        what = " It models whether the response is observed, not a treatment." * (
            argument == "propensity"
        )
        raise InputError(f"{argument}={formula!r} must list terms only, as in 'sex + month'.{what}")
    if any(name.called and name.text in SMOOTH_FUNCTIONS for name in names(terms)):
        raise InputError(
            f"{argument} cannot hold s(), te() or ti(). For a flexible term use bs(x, df=4)."
        )
    refuse_offset(terms, argument)
    return check_terms(terms)


def refuse_offset(terms: str, argument: str) -> None:
    """For any formula but the response's."""
    if any(name.called and name.text == "offset" for name in names(terms)):
        raise InputError(
            f"{argument} cannot hold offset(), which belongs in the model's own formula. Leave it "
            "out, or make it an ordinary term, whose coefficient is estimated."
        )


def _from_r(formula: str) -> str:
    """R's spellings that have one meaning."""
    same = {"factor": "C", "as.factor": "C", "TRUE": "True", "FALSE": "False"}

    def translate(name: Name) -> str | None:
        fits = name.called == name.text.islower() and not name.quoted
        return same.get(name.text) if fits else None

    formula = rename(" ".join(formula.splitlines()), translate)
    plain = _QUOTED.sub(lambda match: "_" * len(match[0]), formula)
    # In R, (a + b)^2 crosses terms and I(x^2) is a power; Python spells both with two stars.
    for place in reversed([match.start() for match in re.finditer(r"\^", plain)]):
        formula = formula[:place] + "**" + formula[place + 1 :]
    return formula


def warn_of_precedence(formula: str) -> None:
    """``a & t > 1`` is valid in R and in Python, and means something else in each."""
    rest = _QUOTED.sub("_", formula)
    while match := re.search(r"[(\[{]([^()\[\]{}]*)[)\]}]", rest):
        if any(re.search(r"[&|]", p) and re.search(r"[<>]|[=!]=", p) for p in match[1].split(",")):
            warn(
                f"In {formula!r}, & and | bind more tightly than a comparison, as in Python and "
                "unlike in R. Put each comparison in brackets, as in I((a > 1) & (b == 2))."
            )
            return
        rest = f"{rest[: match.start()]}_{rest[match.end() :]}"


def check_terms(terms: str) -> str:
    """Refuse what a formula engine would misread, or reject without help."""
    outline = _outline(terms, formula_level=True)
    if "|" in outline:
        raise InputError(
            f"'|' is out of place in {terms.removeprefix('1 + ')!r}. In a model's formula a random "
            "effect is a term of its own, as in 'y ~ x + (1 | id)', and fixed effects come last, "
            "as in 'y ~ x | id'. For a logical or, write I(a | b)."
        )
    if match := re.search(r"([\w.]+(?:\(_*\))?)\s*\*\*\s*([\w.]+)", outline):
        base, power = (terms[slice(*match.span(k))] for k in (1, 2))
        raise InputError(
            f"In a formula {base}^{power} crosses terms, and so means just {base}. "
            f"For a power write I({base}**{power}), or s({base}) for a curve."
        )
    if re.search(r"(?<![\w.)])\.(?![\w.])", outline):
        raise InputError("A formula cannot hold '.' for all other columns. List the terms.")
    for name in names(terms):
        if name.called and name.text in _MISPLACED:
            raise InputError(_MISPLACED[name.text])
    return terms


_MISPLACED = {
    "s": "s() must be a term of its own. For an interaction write s(z, by=x), not x:s(z).",
    "offset": "offset() must be a term of its own with one argument, as in 'y ~ x + offset(t)'.",
    "te": "te() must be a term of its own. For an interaction write te(a, b, by=x).",
    "ti": "ti() must be a term of its own. For an interaction write ti(a, b, by=x).",
    "t2": "For mgcv's t2(a, b) write te(a, b).",
    "ns": "For R's ns(x, df) write cr(x, df=4, constraints='center'), or s(x) for a kernel fit.",
    "relevel": "For R's relevel(x, 'a') write C(x, Treatment('a')).",
    "ifelse": "For R's ifelse(test, a, b) write np.where(test, a, b).",
}

"""Columns of text: numbers that were read as text, and labels that look mistyped."""

import re
import unicodedata
from collections import Counter

import numpy as np
import pandas as pd

from ..._errors import InputError, listing, warn
from ..._numeric import Array
from .precision import as_written


def _convention(thousands: str, decimal: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_POINT, _COMMA = _convention(",", "."), _convention(".", ",")
_DECORATED = re.compile(r"[-+<>≤≥~$€£¥(='\"]*\s*[-+]?[\d.,' ]*\d[.,]?\s*[-%$€£¥)*+\"]*")
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T].*)?")
_OPEN_ENDED = re.compile(r"[<>≤≥]=?\s*\d+|\d+\s*\+")
_FEW_LABELS = 12
_WHOLE = re.compile(r"0*(\d+?)(?:\.0+)?")
_INVISIBLE = re.compile("[\0\u00ad\u200b-\u200f\u2060\ufeff]")
_PLAIN_MARKS = str.maketrans("‐‑–—−‘’“”", "-----''\"\"")
_MISSING = {"n/a", "na", "nan", "null", ".", "?", "-", "--", "#n/a", "<na>", "#value!", "#div/0!"}


def tidy(label: str) -> str:
    """Without padding, odd spaces and typographic minus signs."""
    return " ".join(label.split()).replace("−", "-").replace("–", "-")


def as_numbers(name: str, labels: list[str], counts: Array) -> Array | None:
    """The numbers that distinct labels spell, or None if they are words.

    Labels that are mostly numbers but have no single reading are an error.
    """
    texts = [tidy(label) for label in labels]
    point = np.array([bool(_POINT.fullmatch(text)) for text in texts])
    comma = np.array([bool(_COMMA.fullmatch(text)) for text in texts])
    with_comma = [label for label in labels if "," in label]
    if point.all() and comma.all() and with_comma:
        raise InputError(
            f"The column {name!r} holds text such as {with_comma[0]!r}, where the comma could mark "
            "decimals or thousands. Read the file with decimal=',' or with thousands=','."
        )
    if point.all():
        return np.array([float(re.sub(r"[, '’]", "", text)) for text in texts])
    if comma.all():
        return np.array([float(re.sub(r"[. '’]", "", text).replace(",", ".")) for text in texts])

    dates = [label for label, text in zip(labels, texts) if _DATE.fullmatch(text)]
    if len(dates) > len(labels) / 2:
        raise InputError(
            f"The column {name!r} holds dates as text, such as {dates[0]!r}. Convert it with "
            f"pd.to_datetime, or write C({name}) if each date is a category."
        )
    numeric = point | comma | np.array([bool(_DECORATED.fullmatch(text)) for text in texts])
    blank = np.array([text.lower() in _MISSING for text in texts])
    if not numeric.any() or counts[numeric].sum() < counts[~blank].sum() / 2:
        return None
    if not blank.any() and _are_categories(texts, point | comma, counts):
        return None
    better = point if point.sum() >= comma.sum() else comma
    strays = [label for label, fits in zip(labels, better) if not fits]
    raise InputError(
        f"The column {name!r} looks numeric but holds {listing(strays, 4)}. Mend those values, or "
        f"mark them missing (na_values= in pd.read_csv), or write C({name}) for categories."
    )


def _are_categories(texts: list[str], numbers: Array, counts: Array) -> bool:
    """Such as 0, 1, 2 and "3+": a few labels, of which the odd ones are no slip of the hand."""
    often = max(3, 0.01 * counts.sum())
    return (
        len(texts) <= min(_FEW_LABELS, counts.sum() / 2)
        and not numbers.all()
        and all(
            number or _OPEN_ENDED.fullmatch(text) or (n >= often and not _DECORATED.fullmatch(text))
            for text, number, n in zip(texts, numbers, counts)
        )
    )


def check_labels(name: str, labels: pd.Index) -> None:
    """Warn about labels that were probably meant to be one label, or to be missing."""
    if labels.dtype.kind == "f":
        return _check_floats(name, np.sort(labels.to_numpy()))
    if labels.inferred_type not in ("string", "mixed", "mixed-integer"):
        return None
    given = labels.tolist()
    looks = [_look(str(label)) for label in given]
    if len(distinct := set(looks)) < len(looks):
        counts = Counter(looks)
        twins = sorted((look, j) for j, look in enumerate(looks) if counts[look] > 1)[:6]
        warn(
            f"{name!r} has labels that look alike but are taken as different: "
            f"{', '.join(ascii(given[j]) for _, j in twins)}. If they are the same, make them so, "
            "as with .astype(int) or .str.normalize('NFKC').str.strip(' .').str.lower()."
        )
    if distinct & _MISSING:
        blanks = [label for label, look in zip(given, looks) if look in _MISSING]
        warn(
            f"{name!r} has the label {listing(blanks)}, which is taken as a label like any other. "
            "If it means missing, replace it with NaN (na_values= in pd.read_csv)."
        )
    return None


def _look(label: str) -> str:
    """What a reader sees in a label: "07", 7 and 7.0 are one, as are two encodings of "ü"."""
    if not (label.isascii() and label.isprintable()):
        label = _INVISIBLE.sub("", unicodedata.normalize("NFKC", label)).translate(_PLAIN_MARKS)
    label = " ".join(label.split()).casefold()
    label = label.rstrip(".,;") or label
    whole = label[:1].isdigit() and _WHOLE.fullmatch(label)
    return whole[1] if whole else label


def _check_floats(name: str, values: Array) -> None:
    """Floats may have split one label by rounding, or merged two."""
    limit = 2.0 ** (np.finfo(values.dtype).nmant + 1)
    if len(values) and np.isfinite(values).all() and np.abs(values).max() >= limit:
        warn(
            f"{name!r} holds labels such as {values[np.argmax(np.abs(values))]:.0f} as "
            f"{values.dtype}, which cannot tell neighbours apart beyond {limit:.0f}, so different "
            "labels may have merged. Read the column as text, or as 'Int64'."
        )
    # Rounding errors of float64, and the same number once stored as float32.
    low, high = values[:-1], values[1:]
    with np.errstate(all="ignore"):
        close = (high - low <= 1e-14 * np.abs(high)) | (
            np.diff(as_written(values.astype(float))) == 0
        )
    if (close := close & ((low % 1 != 0) | (high % 1 != 0))).any():
        warn(
            f"{name!r} has values that differ only by rounding, and they are taken as different: "
            f"{listing([low[close][0], high[close][0]])}. If they are the same, use .round(6)."
        )

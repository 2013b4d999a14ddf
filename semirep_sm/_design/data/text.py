"""Columns of text: numbers that were read as text, and labels that look mistyped."""

import re

import numpy as np
import pandas as pd

from ..._errors import InputError, listing, warn
from ..._numeric import Array


def _convention(thousands: str, decimal: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_POINT, _COMMA = _convention(",", "."), _convention(".", ",")
_DECORATED = re.compile(r"[-+<>≤≥~$€£¥(='\"]*\s*[-+]?[\d.,' ]*\d[.,]?\s*[-%$€£¥)*+\"]*")
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T].*)?")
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
    better = point if point.sum() >= comma.sum() else comma
    strays = [label for label, fits in zip(labels, better) if not fits]
    raise InputError(
        f"The column {name!r} looks numeric but holds {listing(strays, 4)}. Mend those values, or "
        f"mark them missing (na_values= in pd.read_csv), or write C({name}) for categories."
    )


def check_labels(name: str, labels: pd.Index) -> None:
    """Warn about labels that were probably meant to be one label, or to be missing."""
    if labels.inferred_type != "string":
        return
    text = pd.Series(labels, dtype=object)
    folded = text.str.strip().str.casefold()
    twins = text[folded.duplicated(keep=False)]
    if len(twins):
        shown = listing(twins[folded[twins.index].sort_values(kind="stable").index], 6)
        warn(
            f"{name!r} has labels that differ only in case or spaces, and they are taken as "
            f"different: {shown}. If they are the same, use .str.strip().str.lower()."
        )
    blanks = text[folded.isin(_MISSING)]
    if len(blanks):
        warn(
            f"{name!r} has the label {listing(blanks)}, which is taken as a label like any other. "
            "If it means missing, replace it with NaN (na_values= in pd.read_csv)."
        )

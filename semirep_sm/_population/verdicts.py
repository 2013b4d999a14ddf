"""What a summary keeps of its checks."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

PASSED, NOT_POSSIBLE, WARNED = "passed", "not possible", "warned"
_SEVERITY = [PASSED, NOT_POSSIBLE, WARNED]


@dataclass(frozen=True)
class Verdict:
    """How one check ended."""

    check: str
    result: str
    detail: str
    in_footer: bool = False  #: whether the detail is printed under the summary


def tabulate(verdicts: tuple[Verdict, ...]) -> pd.DataFrame:
    rows = [(verdict.check, verdict.result, verdict.detail) for verdict in verdicts]
    return pd.DataFrame(rows, columns=["check", "result", "detail"]).set_index("check")


def worse(first: tuple[Verdict, ...], second: tuple[Verdict, ...]) -> tuple[Verdict, ...]:
    """For a function of two summaries, which is no sounder than either."""
    return tuple(max(pair, key=lambda v: _SEVERITY.index(v.result)) for pair in zip(first, second))


def footer(verdicts: tuple[Verdict, ...]) -> Iterator[str]:
    yield from (verdict.detail for verdict in verdicts if verdict.in_footer)
    parts = [
        f"{result}: {', '.join(names)}"
        for result in (WARNED, NOT_POSSIBLE)
        if (names := [verdict.check for verdict in verdicts if verdict.result == result])
    ]
    if verdicts:
        yield f"Checks {'; '.join(parts) or 'all passed'}. See .checks."

"""A program written against a release keeps working."""

import json
from pathlib import Path

import pytest

from .public_names import public_names

FIXTURES = Path(__file__).parent / "fixtures"
RELEASES = {n: json.loads((FIXTURES / f"release{n}_names.json").read_text()) for n in (1, 2)}


def faults(released, present):
    """What would break a call that was written for the released arguments."""
    by_name = {name: (place, kind, default) for place, (name, kind, default) in enumerate(present)}
    for place, (name, kind, default) in enumerate(released):
        new_place, new_kind, new_default = by_name.pop(name, (None, None, None))
        if new_kind != kind or (kind != "KEYWORD_ONLY" and new_place != place):
            yield f"{name} is lost or has moved"
        elif default not in (None, new_default):
            yield f"{name} has another default"
    for name, (_, kind, default) in by_name.items():
        if kind != "KEYWORD_ONLY" or default is None:
            yield f"{name} is new, so must be an optional keyword"


@pytest.mark.parametrize("release", RELEASES)
def test_released_names_keep_their_arguments_in_order(release):
    released, present = RELEASES[release], public_names()
    assert set(released) <= set(present)
    found = {name: list(faults(old or [], present[name] or [])) for name, old in released.items()}
    assert not {name: fault for name, fault in found.items() if fault}


def test_the_net_catches_a_break():
    released = RELEASES[1]["results.summary_functional"]
    swapped = [released[0], released[2], released[1], *released[3:]]
    for broken in (swapped, released[:-1], [*released, ["new", "KEYWORD_ONLY", None]]):
        assert list(faults(released, broken))

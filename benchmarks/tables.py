"""Markdown tables, and their places in the docs."""

import re
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


def markdown(rows):
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, ["---"] * len(names), *([row.get(name, "") for name in names] for row in rows)]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def report(page, name, rows, write):
    """Print a table; if ``write``, also put it between its marks in a page of the docs."""
    table = markdown(rows)
    print(f"\n{name}\n{table}", flush=True)
    if write:
        start, end = f"<!-- {name} -->", "<!-- end -->"
        text = (DOCS / page).read_text(encoding="utf-8")
        text, found = re.subn(
            f"{start}.*?{end}", lambda _: f"{start}\n{table}\n{end}", text, flags=re.S
        )
        if found != 1:
            raise SystemExit(f"docs/{page} has no place for the table {name!r}.")
        (DOCS / page).write_text(text, encoding="utf-8")

"""The printed summary of a fit, as text, HTML and LaTeX."""

import html
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

_WIDTH = 78
_MOST_AUX = 12
_LATEX = str.maketrans(
    {mark: "\\" + mark for mark in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
)
Cells = list[list[str]]


class Report(Summary):
    """A statsmodels ``Summary`` whose names stay plain text in every format."""

    def __init__(
        self, title: str, facts: dict[str, str], blocks: list[Cells], notes: list[str]
    ) -> None:
        super().__init__()
        pairs = [[f"{name}:", value] for name, value in facts.items()]
        half = (len(pairs) + 1) // 2
        head = [left + right for left, right in zip(pairs[:half], [*pairs[half:], ["", ""]])]
        self._title, self._head, self._blocks, self._notes = title, head, blocks, notes
        self.tables = [SimpleTable(head, title=title)] + [
            SimpleTable([row[1:] for row in block[1:]], block[0][1:], [row[0] for row in block[1:]])
            for block in blocks
        ]
        self.extra_txt = "\n".join(notes) or None

    def as_text(self) -> str:
        layouts = [(self._head, "<><>")] + [(b, "<" + ">" * (len(b[0]) - 1)) for b in self._blocks]
        width = max(
            _WIDTH, *(sum(_widths(cells)) + 2 * (len(aligns) - 1) for cells, aligns in layouts)
        )
        lines = [self._title.center(width).rstrip(), "=" * width, *_lay_out(*layouts[0], width)]
        for layout in layouts[1:]:
            header, *body = _lay_out(*layout, width)
            lines += ["=" * width, header, "-" * width, *body]
        return "\n".join(
            [*lines, "=" * width, *(textwrap.fill(note, width) for note in self._notes)]
        )

    def __repr__(self) -> str:
        return self.as_text()

    def as_html(self) -> str:
        def row(cells: Sequence[str], headers: Sequence[int]) -> str:
            tags = ["th" if j in headers else "td" for j in range(len(cells))]
            return (
                "<tr>"
                + "".join(f"<{t}>{html.escape(c)}</{t}>" for t, c in zip(tags, cells))
                + "</tr>"
            )

        tables = [
            [
                f"<caption>{html.escape(self._title)}</caption>",
                *(row(r, (0, 2)) for r in self._head),
            ]
        ]
        tables += [
            [row(b[0], range(len(b[0]))), *(row(r, (0,)) for r in b[1:])] for b in self._blocks
        ]
        parts = ["\n".join(['<table class="simpletable">', *rows, "</table>"]) for rows in tables]
        return "\n".join(parts + [f"<p>{html.escape(note)}</p>" for note in self._notes])

    def as_latex(self) -> str:
        def tabular(cells: Cells, aligns: str, ruled: bool) -> str:
            rows = [" & ".join(cell.translate(_LATEX) for cell in row) + r" \\" for row in cells]
            body = [rows[0], *[r"\midrule"] * ruled, *rows[1:]]
            return "\n".join(
                [
                    rf"\begin{{tabular}}{{{aligns}}}",
                    r"\toprule",
                    *body,
                    r"\bottomrule",
                    r"\end{tabular}",
                ]
            )

        parts = [tabular(self._head, "lrlr", False)]
        parts += [tabular(block, "l" + "r" * (len(block[0]) - 1), True) for block in self._blocks]
        parts += [note.translate(_LATEX) for note in self._notes]
        return "\\begin{center}\n" + "\n\n".join(parts) + "\n\\end{center}"

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()


def _widths(cells: Cells) -> list[int]:
    return [max(map(len, column)) for column in zip(*cells)]


def _lay_out(cells: Cells, aligns: str, width: int) -> list[str]:
    """Share the spare width among the right-aligned columns."""
    widths = _widths(cells)
    share, rest = divmod(width - sum(widths) - 2 * (len(widths) - 1), aligns.count(">"))
    widths = [w + share * (align == ">") for w, align in zip(widths, aligns)]
    widths[0] += rest
    return [
        "  ".join(f"{c:{a}{w}}" for c, a, w in zip(row, aligns, widths)).rstrip() for row in cells
    ]


def _number(value: float, digits: int = 4) -> str:
    return f"{value:.{digits}f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.3g}"


def _block(headers: list[str], names: Any, *columns: tuple[Any, str]) -> Cells:
    """Each column is its values and a format, or "" for a number of any size."""
    shown = [[format(v, spec) if spec else _number(v) for v in values] for values, spec in columns]
    return [headers, *map(list, zip(names, *shown))]


def build_report(results: Any, facts: dict[str, str], notes: list[str], alpha: float) -> Report:
    limits, letter, blocks = results.conf_int(alpha), "t" if results.use_t else "z", []
    if len(limits):
        headers = [
            "",
            "coef",
            "std err",
            letter,
            f"P>|{letter}|",
            f"[{alpha / 2:g}",
            f"{1 - alpha / 2:g}]",
        ]
        columns = [
            (results.params, ""),
            (results.bse, ""),
            (results.tvalues, ".3f"),
            (results.pvalues, ".3f"),
        ]
        blocks.append(_block(headers, limits.index, *columns, (limits[0], ""), (limits[1], "")))
    if len(tests := results.smooth_tests()):
        headers = ["Smooth terms", "bandwidth", "edf", "p-value: flat", "p-value: straight"]
        columns = [(tests[name], spec) for name, spec in zip(tests, (".4g", ".2f", ".3f", ".3f"))]
        blocks.append(_block(headers, tests.index, *columns))
    if len(aux := results.aux_params):
        shown = np.s_[: 1 if len(aux) > _MOST_AUX else None]
        columns = [(aux.iloc[shown], ""), (results.aux_bse.iloc[shown], "")]
        blocks.append(
            _block(["Other parameters", "estimate", "std err"], aux.index[shown], *columns)
        )
        notes = notes + [f"aux_params holds all {len(aux)} other parameters."] * (
            len(aux) > _MOST_AUX
        )
    return Report("Semiparametric Regression Results", facts, blocks, notes)

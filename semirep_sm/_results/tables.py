"""The printed summary of a fit, as text, HTML and LaTeX."""

import csv
import html
import io
import textwrap
from typing import Any

import numpy as np
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from .._errors import InputError, InputTypeError, listing

_WIDTH = 78
_MOST_AUX = 12
_LATEX = str.maketrans(
    {mark: "\\" + mark for mark in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
)
Cells = list[list[str]]


def _refuse_formats(formats: dict[str, Any]) -> None:
    if formats:
        raise InputTypeError(
            f"This table takes no {listing(formats)}. For another layout format params, bse and "
            "conf_int() with pandas."
        )


class _Table(SimpleTable):
    """One table of a report. The first has names in columns 0 and 2, the others a header row."""

    def __init__(self, cells: Cells, title: str | None = None) -> None:
        if title:
            super().__init__(cells, title=title)
        else:
            header, *body = cells
            super().__init__([row[1:] for row in body], header[1:], [row[0] for row in body])
        self.cells = cells
        self.aligns = "<><>" if title else "<" + ">" * (len(cells[0]) - 1)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Table, (self.cells, self.title)

    def as_csv(self, **formats: Any) -> str:
        _refuse_formats(formats)
        return _csv([[self.title]] * bool(self.title) + self.cells)

    def as_html(self, **formats: Any) -> str:
        _refuse_formats(formats)
        lines = [f"<caption>{html.escape(self.title)}</caption>"] if self.title else []
        for i, cells in enumerate(self.cells):
            names = (0, 2) if self.title else (0,) if i else range(len(cells))
            tags = ["th" if j in names else "td" for j in range(len(cells))]
            row = "".join(f"<{t}>{html.escape(cell)}</{t}>" for t, cell in zip(tags, cells))
            lines.append(f"<tr>{row}</tr>")
        return "\n".join(['<table class="simpletable">', *lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **formats: Any) -> str:
        _refuse_formats(formats)
        rows = [" & ".join(cell.translate(_LATEX) for cell in row) + r" \\" for row in self.cells]
        aligns = self.aligns.replace("<", "l").replace(">", "r")
        body = [r"\toprule", rows[0], *[r"\midrule"] * (not self.title), *rows[1:], r"\bottomrule"]
        tabular = "\n".join([rf"\begin{{tabular}}{{{aligns}}}", *body, r"\end{tabular}"])
        return _centred(tabular) if center else tabular

    def _repr_html_(self, **_: Any) -> str:
        return self.as_html()

    def _repr_latex_(self, center: bool = True, **_: Any) -> str:
        return self.as_latex_tabular(center)


class Report(Summary):
    """A statsmodels ``Summary`` whose names stay plain text in every format."""

    def __init__(
        self, title: str, facts: dict[str, str], blocks: list[Cells], notes: list[str]
    ) -> None:
        super().__init__()
        pairs = [[f"{name}:", value] for name, value in facts.items()]
        half = (len(pairs) + 1) // 2
        head = [left + right for left, right in zip(pairs[:half], [*pairs[half:], ["", ""]])]
        self._title = title
        self._tables = [_Table(head, title), *map(_Table, blocks)]
        self.tables = list(self._tables)
        self.extra_txt = "\n".join(notes) or None

    @property
    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    def add_extra_txt(self, etext: list[str]) -> None:
        """Add lines under the tables. The fit's own notes stay, as they may hold warnings."""
        self.extra_txt = "\n".join(self._notes + ([etext] if isinstance(etext, str) else [*etext]))

    def add_table_2cols(self, *args: Any, **kwargs: Any) -> None:
        """Not offered: the layout is fixed."""
        raise InputError("A summary takes no further tables. Add lines with add_extra_txt.")

    add_table_params = add_table_2cols

    def as_text(self) -> str:
        layouts = [(table.cells, table.aligns) for table in self._tables]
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

    def as_csv(self) -> str:
        notes = [_csv([[note]]) for note in self._notes]
        return "\n".join([table.as_csv() for table in self.tables] + notes)

    def as_html(self) -> str:
        notes = [f"<p>{html.escape(note)}</p>" for note in self._notes]
        return "\n".join([table.as_html() for table in self._tables] + notes)

    def as_latex(self) -> str:
        parts = [table.as_latex_tabular(center=False) for table in self._tables]
        return _centred("\n\n".join(parts + [note.translate(_LATEX) for note in self._notes]))

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()


def _csv(cells: Cells) -> str:
    file = io.StringIO()
    csv.writer(file).writerows(cells)
    return file.getvalue().replace("\r\n", "\n").removesuffix("\n")


def _centred(latex: str) -> str:
    return f"\\begin{{center}}\n{latex}\n\\end{{center}}"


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
        pairs = aux.index.str.match(r"rho\[.*,")  # of an unstructured correlation
        shown = ~pairs if len(aux) > _MOST_AUX else np.ones(len(aux), dtype=bool)
        columns = [(aux[shown], ""), (results.aux_bse[shown], "")]
        if shown.any():
            headers = ["Other parameters", "estimate", "std err"]
            blocks.append(_block(headers, aux.index[shown], *columns))
        notes = notes + [f"aux_params holds all {len(aux)} other parameters."] * (not shown.all())
    return Report("Semiparametric Regression Results", facts, blocks, notes)

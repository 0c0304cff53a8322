"""Summary tables that print as text, LaTeX, HTML and CSV."""

import csv
import html
import io
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import pandas as pd
from statsmodels.iolib import summary as statsmodels_summary
from statsmodels.iolib.table import SimpleTable

from mortstat.base import text

_MIN_WIDTH = 78
# A table takes the first size at which it fits the line of a plain article: the command, a
# character's width and the padding of a cell, in points.
_LATEX_SIZES = (("", 5.0, 6), ("small", 4.6, 4), ("footnotesize", 4.25, 3), ("scriptsize", 4.0, 2))
_LATEX_LINE = 345


@dataclass(frozen=True)
class Table:
    """Formatted cells; `align` holds an ``l`` or an ``r`` for each column."""

    rows: list[list[str]]
    align: str
    header: list[str] | None = None
    title: str = ""

    @property
    def all_rows(self) -> list[list[str]]:
        return [self.header, *self.rows] if self.header else self.rows


def _cell(value: Any, spec: str | None) -> str:
    if pd.isna(value) is True:
        return ""
    if isinstance(value, bool) or not isinstance(value, Real):
        return str(value)
    return format(value, spec or ("d" if isinstance(value, Integral) else ".4f"))


def frame_table(
    frame: pd.DataFrame, formats: str | Mapping[Any, str] = "", title: str = "", index: bool = True
) -> Table:
    """Lay out a frame; `formats` is one format spec, or one for each column it names."""
    header = [str(name) for name in frame.columns]
    columns, align = [], ""
    for name, column in frame.items():
        spec = formats if isinstance(formats, str) else formats.get(name)
        columns.append([_cell(value, spec) for value in column])
        align += "r" if pd.api.types.is_numeric_dtype(column) else "l"
    if index:
        levels = range(frame.index.nlevels)
        columns = [[str(v) for v in frame.index.get_level_values(i)] for i in levels] + columns
        header = [str(name or "") for name in frame.index.names] + header
        align = "l" * len(levels) + align
    return Table([list(row) for row in zip(*columns, strict=True)], align, header, title)


def facts_table(facts: Mapping[str, object]) -> Table:
    """Lay out names and values in two columns, like the head of a statsmodels summary."""
    pairs = [[f"{name}:", str(value)] for name, value in facts.items()]
    pairs += [["", ""]] * (len(pairs) % 2)
    half = len(pairs) // 2
    return Table([a + b for a, b in zip(pairs[:half], pairs[half:], strict=True)], "lrlr")


def _widths(table: Table) -> list[int]:
    return [max(map(len, column)) for column in zip(*table.all_rows, strict=True)]


def _text_lines(table: Table) -> list[str]:
    widths = _widths(table)
    spare = _MIN_WIDTH - sum(widths)
    gap = " " * min(max(spare // max(len(widths) - 1, 1), 2), 8)
    return [
        gap.join(
            cell.ljust(width) if side == "l" else cell.rjust(width)
            for cell, width, side in zip(row, widths, table.align, strict=True)
        ).rstrip()
        for row in table.all_rows
    ]


def _latex_table(table: Table) -> str:
    lines = [" & ".join(map(text.latex, row)) + r" \\" for row in table.all_rows]
    if table.header:
        lines.insert(1, r"\midrule")
    if table.title:
        lines.insert(0, rf"\multicolumn{{{len(table.align)}}}{{l}}{{{text.latex(table.title)}}} \\")
    opening = rf"\begin{{tabular}}{{{table.align}}}"
    tabular = "\n".join([opening, r"\toprule", *lines, r"\bottomrule", r"\end{tabular}"])
    characters = sum(_widths(table))
    gaps = 2 * len(table.align)
    fitting = (
        each for each in _LATEX_SIZES if characters * each[1] + gaps * each[2] <= _LATEX_LINE
    )
    size, _, padding = next(fitting, _LATEX_SIZES[-1])
    return f"{{\\{size}\\setlength{{\\tabcolsep}}{{{padding}pt}}\n{tabular}}}" if size else tabular


def _html_table(table: Table) -> str:
    def row(cells: list[str], tag: str) -> str:
        sides = ("left" if side == "l" else "right" for side in table.align)
        inner = "".join(
            f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )
        return f"<tr>{inner}</tr>"

    parts = [f"<caption>{html.escape(table.title)}</caption>"] if table.title else []
    if table.header:
        parts.append(f"<thead>{row(table.header, 'th')}</thead>")
    parts += ["<tbody>", *(row(cells, "td") for cells in table.rows), "</tbody>"]
    return "\n".join(['<table class="simpletable">', *parts, "</table>"])


class Summary(statsmodels_summary.Summary):
    """A statsmodels summary whose every output format escapes the text in it."""

    def __init__(self, title: str, tables: Sequence[Table], notes: Sequence[str] = ()) -> None:
        super().__init__()
        self.title = title
        self.notes = list(notes)
        self._parts = [table for table in tables if table.all_rows]
        self.tables = [SimpleTable(t.rows, t.header, title=t.title) for t in self._parts if t.rows]

    @classmethod
    def joined(cls, title: str, parts: Mapping[str, "Summary"]) -> "Summary":
        """Stack summaries, each under its name and title."""
        tables, notes = [], []
        for name, part in parts.items():
            first, *rest = part._parts
            tables += [replace(first, title=f"{name}: {part.title}"), *rest]
            notes += [f"{name}: {note}" for note in part.notes]
        return cls(title, tables, notes)

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add notes below the tables."""
        self.notes.extend(etext)

    def as_text(self) -> str:
        """Return the summary as plain text."""
        blocks = [_text_lines(table) for table in self._parts]
        width = max([_MIN_WIDTH, *(len(line) for block in blocks for line in block)])
        lines = [self.title.center(width).rstrip(), "=" * width]
        for table, block in zip(self._parts, blocks, strict=True):
            if table.header:
                block.insert(1, "-" * width)
            lines += [*filter(None, [table.title]), *block, "=" * width]
        return "\n".join(lines + [textwrap.fill(note, width) for note in self.notes])

    def as_latex(self) -> str:
        """Return the summary as LaTeX; it needs the ``booktabs`` package."""
        parts = [text.latex(self.title), *map(_latex_table, self._parts)]
        if self.notes:
            notes = "\\par\n".join(map(text.latex, self.notes))
            parts.append(rf"\parbox{{0.9\linewidth}}{{\footnotesize {notes}}}")
        return "\\begin{center}\n" + "\n\n\\smallskip\n".join(parts) + "\n\\end{center}\n"

    def as_html(self) -> str:
        """Return the summary as an HTML fragment."""
        notes = (f"<p><small>{html.escape(note)}</small></p>" for note in self.notes)
        title = f"<p><strong>{html.escape(self.title)}</strong></p>"
        return "\n".join([title, *map(_html_table, self._parts), *notes])

    def as_csv(self) -> str:
        """Return the tables as CSV, an empty line after each, then the notes."""
        blocks = [([[t.title]] if t.title else []) + t.all_rows for t in self._parts]
        if self.notes:
            blocks.append([[note] for note in self.notes])
        out = io.StringIO()
        writer = csv.writer(out, lineterminator="\n")
        for position, rows in enumerate(blocks):
            out.write("\n" * (position > 0))
            writer.writerows([text.spreadsheet(cell) for cell in row] for row in rows)
        return out.getvalue()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()


class Summarised:
    """Shows an object's `summary()` in a notebook."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return self.summary().as_html()

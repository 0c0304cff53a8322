"""Summary tables that print as text, LaTeX, HTML and CSV."""

import html
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import pandas as pd
from statsmodels.base.model import Results
from statsmodels.iolib import summary as statsmodels_summary
from statsmodels.iolib.table import SimpleTable

from mortstat.base import text
from mortstat.base.simple_table import EscapedTable, cell_text

_Facts = list[tuple[str, list[object] | None]]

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
    if len(pairs) % 2:
        pairs.append(["", ""])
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


def _latex_table(table: Table, stretched: bool) -> str:
    lines = [" & ".join(map(text.latex, row)) + r" \\" for row in table.all_rows]
    if table.header:
        lines.insert(1, r"\midrule")
    if table.title:
        lines.insert(0, rf"\multicolumn{{{len(table.align)}}}{{l}}{{{text.latex(table.title)}}} \\")
    name, layout = "tabular", f"{{{table.align}}}"
    if stretched:
        name = "tabular*"
        layout = rf"{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{table.align}@{{}}}}"
    opening, closing = rf"\begin{{{name}}}{layout}", rf"\end{{{name}}}"
    tabular = "\n".join([opening, r"\toprule", *lines, r"\bottomrule", closing])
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


def _as_it_stands(table: SimpleTable) -> Table:
    """Read one of a summary's `tables`, which may have been edited or made by statsmodels."""
    if not isinstance(table, list):
        raise TypeError(
            "A summary's tables must be statsmodels.iolib.SimpleTable objects, "
            f"not {type(table).__name__}."
        )
    width = max(map(len, table), default=0)
    rows = [[*map(cell_text, row), *[""] * (width - len(row))] for row in table]
    align = getattr(table, "align", "")
    if not align:  # statsmodels pads its cells
        rows = [[cell.strip() for cell in row] for row in rows]
    if len(align) != width:
        cells = (each for row in table for each in enumerate(row))
        stubs = {0} | {i for i, cell in cells if getattr(cell, "datatype", None) == "stub"}
        align = "".join("l" if i in stubs else "r" for i in range(width))
    header = rows.pop(0) if rows and getattr(table[0], "datatype", None) == "header" else None
    return Table(rows, align, header, str(getattr(table, "title", "") or ""))


class Summary(statsmodels_summary.Summary):
    """A statsmodels summary whose every output format escapes the text in it.

    Each format is written from `title`, `tables` and `notes` as they stand, so edits show in all.
    """

    def __init__(self, title: str, tables: Sequence[Table], notes: Sequence[str] = ()) -> None:
        super().__init__()
        self.title = title
        self.notes = list(notes)
        self.tables: list[SimpleTable] = [
            EscapedTable(t.rows, t.header, t.title, t.align) for t in tables if t.all_rows
        ]

    @property
    def _parts(self) -> list[Table]:
        return [part for part in map(_as_it_stands, self.tables) if part.align]

    @property
    def extra_txt(self) -> str | None:
        """The notes, one on each line; None if there are none."""
        return "\n".join(self.notes) or None

    @extra_txt.setter
    def extra_txt(self, value: str | None) -> None:
        self.notes = [line for line in (value or "").splitlines() if line.strip()]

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
        self.notes.extend([etext] if isinstance(etext, str) else etext)

    def add_table_2cols(
        self,
        res: Results,
        title: str | None = None,
        gleft: _Facts | None = None,
        gright: _Facts | None = None,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
    ) -> None:
        """Add statsmodels' table of facts about a fit, in two columns."""
        if gleft is None:  # statsmodels' own default names a fact that it cannot look up
            names = ["Dep. Variable:", "Model:", "No. Observations:", "Df Residuals:", "Df Model:"]
            gleft = [(name, None) for name in names]
        super().add_table_2cols(res, title, gleft, gright or [], yname, xname)
        self.tables[-1] = EscapedTable.like(self.tables[-1])

    def add_table_params(
        self,
        res: Results,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        alpha: float = 0.05,
        use_t: bool = True,
    ) -> None:
        """Add statsmodels' table of a fit's parameters."""
        super().add_table_params(res, yname, xname, alpha, use_t)
        self.tables[-1] = EscapedTable.like(self.tables[-1])

    def as_text(self) -> str:
        """Return the summary as plain text."""
        parts = self._parts
        blocks = [_text_lines(table) for table in parts]
        width = max([_MIN_WIDTH, *(len(line) for block in blocks for line in block)])
        lines = [self.title.center(width).rstrip(), "=" * width]
        for table, block in zip(parts, blocks, strict=True):
            if table.header:
                block.insert(1, "-" * width)
            lines += [*filter(None, [table.title]), *block, "=" * width]
        return "\n".join(lines + [textwrap.fill(note, width) for note in self.notes])

    def as_latex(self) -> str:
        """Return the summary as LaTeX; it needs the ``booktabs`` package."""
        tables = self._parts
        stacked = len(tables) > 1  # then all fill the line, so that their edges meet
        parts = [text.latex(self.title), *(_latex_table(each, stacked) for each in tables)]
        if self.notes:
            notes = "\\par\n".join(map(text.latex, self.notes))
            share = "" if stacked else "0.9"
            parts.append(rf"\parbox{{{share}\linewidth}}{{\footnotesize {notes}}}")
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
        return "\n".join(map(text.csv_lines, blocks))

    def __repr__(self) -> str:
        return self.as_text()


class Summarised:
    """Shows an object's `summary()` in a notebook."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return self.summary().as_html()

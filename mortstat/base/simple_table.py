"""A statsmodels table whose HTML, CSV and LaTeX escape the text in it."""

import copy
import html
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import Any

from statsmodels.iolib.table import Cell, Row, SimpleTable

from mortstat.base import text


def cell_text(cell: object) -> str:
    """What a cell shows; an edit may have put any value in its place, or in its `data`."""
    if isinstance(cell, Cell) and isinstance(cell.data, Real) and cell.datatype is not None:
        return str(cell.format(0, "txt"))
    return str(cell)


def _copy(source: SimpleTable, escape: Callable[[str], str], table: SimpleTable) -> SimpleTable:
    """Fill an empty table with the escaped cells of `source`, and give it the same formats."""
    table.title = escape(str(source.title or ""))
    table.output_formats = source.output_formats
    width = max(map(len, source), default=0)
    for cells in source:
        row = copy.copy(cells) if isinstance(cells, Row) else Row([])
        row.table = table
        row[:] = [
            Cell(cell, column, row) for column, cell in enumerate([*cells, *[""] * width][:width])
        ]
        for column, cell in enumerate(row):
            if cell.datatype in (None, "data"):  # as SimpleTable.insert leaves it, and cannot print
                cell.datatype = column
            if not isinstance(cell.data, Real):
                cell.data = escape(str(cell.data))
        table.append(row)
    return table


def _latex(cell: str) -> str:
    # statsmodels prints a number's minus as it is, and takes out every $$.
    escaped = text.latex(cell).replace("$$", "${}$")
    return escaped.replace("$-$", "-", 1) if cell.startswith("-") else escaped


class EscapedTable(SimpleTable):
    """One of a summary's `tables`; `align` has an ``l`` or an ``r`` for each column, if known."""

    def __init__(
        self,
        rows: Sequence[Sequence[str]] = (),
        header: Sequence[str] | None = None,
        title: str = "",
        align: str = "",
    ) -> None:
        super().__init__(rows, title=title)
        self.align = align
        if header:  # the stock way would split a name at its line breaks
            self.insert(0, header, datatype="header")
            self[0].dec_below = "header_dec_below"

    @classmethod
    def like(cls, table: SimpleTable) -> SimpleTable:
        """The same cells and formats as a table of statsmodels."""
        return _copy(table, str, cls())

    def _stock(self, escape: Callable[[str], str] = str) -> SimpleTable:
        # A new table each time, since a SimpleTable keeps its first column widths through edits.
        return _copy(self, escape, SimpleTable([]))

    def as_text(self, **fmt_dict: Any) -> str:
        """Return the table as plain text."""
        return str(self._stock().as_text(**fmt_dict))

    def as_html(self, **fmt_dict: Any) -> str:
        """Return the table as an HTML fragment."""
        return str(self._stock(partial(html.escape, quote=False)).as_html(**fmt_dict))

    def as_latex_tabular(self, center: bool = True, **fmt_dict: Any) -> str:
        """Return the table as LaTeX; it needs the ``booktabs`` package."""
        return str(self._stock(_latex).as_latex_tabular(center, **{"replacements": {}} | fmt_dict))

    def as_csv(self, **fmt_dict: Any) -> str:
        """Return the table as CSV."""
        table = self._stock(text.spreadsheet)
        separator = fmt_dict.get("colsep", ",")
        rows = [list(map(cell_text, row)) for row in table]
        if table.title:
            rows.insert(0, [table.title])
        marks = (separator, '"', "\n", "\r")
        if any(mark in cell for row in rows for cell in row for mark in marks):
            # statsmodels never quotes, and its padding would hide a quote from a reader.
            return text.csv_lines(rows, separator).removesuffix("\n")
        return str(table.as_csv(**fmt_dict))

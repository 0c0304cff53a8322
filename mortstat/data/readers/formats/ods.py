"""The sheets of an OpenDocument workbook.

Calamine would turn errors and uncalculated formulas into empty cells, which pass for missing.
"""

import io
import re
import zipfile
from functools import partial
from xml.etree.ElementTree import Element, iterparse

from mortstat.data.readers.formats import files, sheets
from mortstat.data.readers.formats.sheets import UNCALCULATED, Cell, Parts, Sheet

_OFFICE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{each}:1.0}}" for each in ("office", "table", "text")
)
_SPACES = (f"{_TEXT}s", f"{_TEXT}tab", f"{_TEXT}line-break")
_ERROR = re.compile(r"#[A-Z]|Err:")


def _value(cell: Element) -> Cell:
    lines = ["".join(each.itertext()) for each in cell if each.tag == f"{_TEXT}p"]
    shown, stored = "\n".join(lines).strip(), cell.get(f"{_OFFICE}value")
    if stored and not _ERROR.match(shown):  # an error may store 0
        return sheets.tidy(int(stored) if stored.isdecimal() else float(stored))
    if cell.get(f"{_TABLE}formula") and not lines and not cell.get(f"{_OFFICE}value-type"):
        return UNCALCULATED
    return cell.get(f"{_OFFICE}date-value") or shown or cell.get(f"{_OFFICE}string-value", "")


def _repeats(element: Element, what: str) -> int:
    return max(int(element.get(f"{_TABLE}number-{what}-repeated", 1)), 1)


def _row(name: str, element: Element) -> list[Cell]:
    """Up to the last cell that is filled: empty ones are repeated to the edge of the sheet."""
    row, end = list[Cell](), 0
    for cell in element:
        start, end = end, end + _repeats(cell, "columns")
        # What a merged cell covers is not shown.
        if cell.tag == f"{_TABLE}table-cell" and (value := _value(cell)) != "":
            sheets.check_cells(name, end)
            row += [""] * (start - len(row)) + [value] * (end - start)
    return row


def _sheet(name: str, title: str, rows: dict[int, list[Cell]]) -> list[Sheet]:
    width = max(map(len, rows.values()), default=0)
    sheets.check_cells(name, width * len(rows))
    full = {number: row + [""] * (width - len(row)) for number, row in rows.items()}
    return [sheets.from_rows(f"{name}, sheet '{title}'", title, full)]


def parts(file: files.File) -> Parts:
    found: Parts = {}
    rows, last, cells = dict[int, list[Cell]](), 0, 0
    with zipfile.ZipFile(io.BytesIO(file.content)) as archive, archive.open("content.xml") as xml:
        for _, element in iterparse(xml):
            if element.tag in _SPACES:
                element.text = " "
            elif element.tag == f"{_TABLE}table-row":
                first, last = last + 1, last + _repeats(element, "rows")
                if row := _row(file.name, element):
                    # With 9 cells for each row's own room, a few bytes cannot fill the memory.
                    cells += (len(row) + 9) * (last + 1 - first)
                    sheets.check_cells(file.name, cells)
                    rows |= dict.fromkeys(range(first, last + 1), row)
                element.clear()
            elif element.tag == f"{_TABLE}table":
                title = element.get(f"{_TABLE}name", str(len(found)))
                found[title], rows, last = partial(_sheet, file.name, title, rows), {}, 0
    return found

"""The sheets of a workbook, with each formula's stored result in its place."""

import io
import re
import zipfile
from collections.abc import Iterable
from functools import cache, partial
from itertools import islice

from mortstat.base.errors import DataError, recorded_warnings
from mortstat.data.readers.formats import files, sheets
from mortstat.data.readers.formats.sheets import UNCALCULATED, Cell, Parts, Sheet

_EXCEL_ROWS = 2**20


def _awaits_calculation(content: bytes) -> bool:
    """Whether the workbook asks to be calculated when opened; openpyxl says so of nearly all."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        settings = [archive.read(name) for name in archive.namelist() if "workbook.xml" in name]
    return re.search(rb"fullCalcOnLoad=.(1|true)", b"".join(settings)) is not None


def _fill_in_results(rows: dict[int, list[Cell]], stored: Iterable[tuple], is_stale: bool) -> None:
    """Replace the formulas in `rows` by what the same `stored` cells hold, where that is a result.

    A program that cannot calculate stores nothing, or else 0, and marks the workbook as stale. It
    may have been told the results, and then a column's formulas are not all 0.
    """
    formulas = [
        (rows[number], column, cell)
        for number, cells in enumerate(stored, 1)
        for column, cell in enumerate(cells)
        if number in rows and _is_formula(rows[number][column])
    ]
    calculated = {column for _, column, cell in formulas if cell.value or not is_stale}
    for row, column, cell in formulas:
        # Only a stored empty string has the type "str" and no value.
        is_absent = cell.value is None and cell.data_type != "str"
        is_placeholder = cell.value == 0 and column not in calculated
        row[column] = UNCALCULATED if is_absent or is_placeholder else sheets.tidy(cell.value)


def _is_formula(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.startswith(("=", "<openpyxl"))


def xlsx(file: files.File) -> Parts:
    import openpyxl

    @cache
    def workbook(data_only: bool) -> openpyxl.Workbook:
        return openpyxl.load_workbook(io.BytesIO(file.content), read_only=True, data_only=data_only)

    def read(title: str) -> list[Sheet]:
        name = f"{file.name}, sheet '{title}'"
        with files.damage_reported(name), recorded_warnings():
            sheet = workbook(False)[title]
            sheet.reset_dimensions()  # some programs record a size that is too small
            written = ([sheets.tidy(value) for value in row] for row in sheet.values)
            rows = sheets.filled(name, enumerate(islice(written, _EXCEL_ROWS), 1))
            if next(written, None) is not None:
                raise DataError(f"{name} has more rows than a workbook can hold. Save it as CSV.")
            if any(_is_formula(cell) for row in rows.values() for cell in row):
                results = workbook(True)[title]
                results.reset_dimensions()
                _fill_in_results(rows, results.rows, _awaits_calculation(file.content))
        return [sheets.from_rows(name, title, sheets.filled(name, rows.items()))]

    return {sheet.title: partial(read, sheet.title) for sheet in workbook(False).worksheets}


def xls(file: files.File) -> Parts:
    xlrd = files.library(file, "xlrd")
    try:
        workbook = xlrd.open_workbook(file_contents=file.content, logfile=io.StringIO())
    except xlrd.XLRDError:
        raise DataError(
            f"{file.name} is damaged or has a password. Save it as xlsx or CSV, with no password."
        ) from None

    def value(kind: int, stored: Cell) -> Cell:
        if kind == xlrd.XL_CELL_DATE:
            return str(xlrd.xldate_as_datetime(stored, workbook.datemode))
        if kind == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[stored]
        return sheets.tidy(bool(stored) if kind == xlrd.XL_CELL_BOOLEAN else stored)

    def read(title: str) -> list[Sheet]:
        name, sheet = f"{file.name}, sheet '{title}'", workbook.sheet_by_name(title)
        with files.damage_reported(name):
            rows = ([value(cell.ctype, cell.value) for cell in row] for row in sheet.get_rows())
            return [sheets.from_rows(name, title, sheets.filled(name, enumerate(rows, 1)))]

    return {title: partial(read, title) for title in workbook.sheet_names()}

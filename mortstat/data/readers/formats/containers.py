"""The sheets in a file of any format: text, workbooks, zips, Stata, parquet and R."""

import importlib
import io
import re
from collections.abc import Callable, Mapping
from functools import cache, partial
from itertools import zip_longest
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mortstat.base.errors import DataError, recorded_warnings
from mortstat.data import labels
from mortstat.data.readers.formats import files, sheets
from mortstat.data.readers.formats.files import File, Folder
from mortstat.data.readers.formats.sheets import Sheet

# Text gives a sheet for each delimiter that might be its own; anything else gives one.
Parts: TypeAlias = dict[str, Callable[[], list[Sheet]]]

_EXCEL_ROWS = 2**20
_DOCUMENTATION = re.compile(r"(?i)meta_?data|read_?me|licen[cs]e|\.(pdf|html?|md|docx?|xml|json)$")


class Book(NamedTuple):
    """A file's parts by title, each read on request: sheets, a zip's files or R's objects."""

    name: str
    parts: Parts

    def title(self, wanted: Any) -> str:
        """The title that the user asks for, by name or by position from 0."""
        if list(self.parts) == [""]:
            raise DataError(f"{self.name} is not a workbook. Leave out sheet=.")
        for exact in (True, False):
            for position, title in enumerate(self.parts):
                alike = not exact and str(wanted).strip().lower() == title.strip().lower()
                if wanted in (title, position) or alike:
                    return title
        raise DataError(f"{self.name} has no sheet {wanted!r}. Choose among {list(self.parts)}.")

    def sole(self, remedy: str) -> list[Sheet]:
        """Read the one part."""
        if len(self.parts) != 1:
            raise DataError(f"{self.name} has several sheets. {remedy}")
        return next(iter(self.parts.values()))()


def _library(file: File, *choices: str) -> ModuleType:
    for name in choices:
        try:
            return importlib.import_module(name)
        except ImportError:
            continue
    raise DataError(
        f"Reading {file.name} needs the package {choices[-1]}. Install it with "
        "pip install 'mortstat[formats]', or save the table as CSV."
    )


def _xlsx(file: File) -> Parts:
    import openpyxl

    @cache
    def book(data_only: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(file.content), read_only=True, data_only=data_only)

    def cells(title: str, name: str, data_only: bool) -> tuple[list, list]:
        with files.damage_reported(name), recorded_warnings():
            sheet = book(data_only)[title]
            sheet.reset_dimensions()  # some programs record a size that is too small
            rows = ([sheets.tidy(value) for value in row] for row in sheet.values)
            filled = sheets.filled(name, zip(range(1, _EXCEL_ROWS + 1), rows, strict=False))
            if next(rows, None) is not None:
                raise DataError(f"{name} has more rows than a workbook can hold. Save it as CSV.")
            return filled

    def read(title: str) -> list[Sheet]:
        name = f"{file.name}, sheet '{title}'"
        rows, numbers = cells(title, name, False)
        if any(str(cell).startswith(("=", "<openpyxl")) for row in rows for cell in row):
            # A formula with no stored result stays as text, so it cannot pass for an empty cell.
            results, at = cells(title, name, True)
            stored = dict(zip(at, results, strict=True))
            for number, row in zip(numbers, rows, strict=True):
                pairs = zip_longest(row, stored.get(number, []), fillvalue="")
                row[:] = [formula if result == "" else result for formula, result in pairs]
        return [sheets.from_rows(name, title, rows, numbers)]

    return {sheet.title: partial(read, sheet.title) for sheet in book(False).worksheets}


def _xls(file: File) -> Parts:
    xlrd = _library(file, "xlrd")
    try:
        book = xlrd.open_workbook(file_contents=file.content, logfile=io.StringIO())
    except xlrd.XLRDError:
        raise DataError(
            f"{file.name} is damaged or has a password. Save it as xlsx or CSV, with no password."
        ) from None

    def value(cell: Any) -> sheets.Cell:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return str(xlrd.xldate_as_datetime(cell.value, book.datemode))
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return sheets.tidy(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value)

    def read(sheet: Any) -> list[Sheet]:
        name = f"{file.name}, sheet '{sheet.name}'"
        with files.damage_reported(name):
            rows = enumerate(([value(cell) for cell in row] for row in sheet.get_rows()), 1)
            return [sheets.from_rows(name, sheet.name, *sheets.filled(name, rows))]

    return {sheet.name: partial(read, sheet) for sheet in book.sheets()}


def _framed(frame: pd.DataFrame, name: str, caption: str) -> Callable[[], list[Sheet]]:
    if frame.index.names == [None]:
        frame = frame.set_axis(range(1, len(frame) + 1))  # as Stata and R number rows
    return lambda: [sheets.from_frame(frame, name, caption)]


def _stata(file: File) -> Parts:
    return {"": _framed(pd.read_stata(io.BytesIO(file.content)), file.name, file.stem)}


def _parquet(file: File) -> Parts:
    engine = _library(file, "pyarrow", "fastparquet").__name__
    frame = pd.read_parquet(io.BytesIO(file.content), engine=engine)
    return {"": _framed(frame, file.name, file.stem)}


def _long(ages: Any, years: Any, **matrices: Any) -> pd.DataFrame:
    """One row per cell of R's matrices; their row names may say that the last age is open."""
    first = next(iter(matrices.values()))
    if hasattr(first, "coords") and len(first.coords) == 2:
        named = [first.coords[dim].to_numpy() for dim in first.dims]
        ages = named[0] if ages is None or str(named[0][-1]).endswith("+") else ages
        years = named[1] if years is None else years
    cells = {"age": np.repeat(ages, len(years)), "year": np.tile(years, len(ages))}
    for name, matrix in matrices.items():
        values: np.ndarray = np.ma.filled(
            np.ma.asarray(getattr(matrix, "data", matrix), float), np.nan
        )
        cells[name] = values.reshape(len(ages), len(years)).ravel()
    return pd.DataFrame(cells)


def _r_table(value: Any) -> pd.DataFrame | None:
    """A data frame, a matrix with names, or StMoMo's or demography's data, as a frame."""
    if hasattr(value, "to_pandas") and value.ndim == len(value.coords) == 2:
        value = value.to_pandas().rename_axis(index=None, columns=None)
    if isinstance(value, pd.DataFrame):
        has_row_names = value.index.dtype.kind not in "iu" or "age" not in value
        is_wide = all(map(labels.year, value.columns)) or all(map(labels.age, value.columns))
        return value.rename_axis("").reset_index() if has_row_names and is_wide else value
    if not isinstance(value, Mapping):
        return None
    if "Dxt" in value and "Ext" in value:
        counts = {"deaths": value["Dxt"], "exposures": value["Ext"]}
        frame = _long(value.get("ages"), value.get("years"), **counts)
        if labels.sex(series := value.get("series", [""])[0]):
            frame["sex"] = series
        return frame.assign(exposure_type=value.get("type", ["central"])[0])
    if "rate" in value and value.get("type", [""])[0] == "mortality":
        parts = []
        for series, rates in value["rate"].items():
            lived = {"exposures": value["pop"][series]} if value.get("pop") else {}
            parts.append(_long(value["age"], value["year"], mx=rates, **lived).assign(sex=series))
        return pd.concat(parts)
    return None


def _r(file: File) -> Parts:
    rdata = _library(file, "rdata")
    is_workspace = file.content.startswith(b"RD")
    parsed = rdata.parser.parse_data(file.content, extension=".rda" if is_workspace else ".rds")
    dates = {"Date": lambda days, _: pd.to_datetime(np.ma.filled(days, np.nan), unit="D")}
    found = rdata.conversion.convert(parsed, {**rdata.conversion.DEFAULT_CLASS_MAP, **dates})
    if not is_workspace and (_r_table(found) is not None or not isinstance(found, Mapping)):
        found = {"": found}
    parts = {}
    for title, value in found.items():
        if (frame := _r_table(value)) is not None:
            label = value.get("label", [""])[0] if isinstance(value, Mapping) else ""
            name = f"{file.name}, object '{title}'" if title else file.name
            parts[str(title)] = _framed(frame, name, str(label or title or file.stem))
    if not parts:
        raise DataError(
            f"{file.name} holds no data frame, matrix with names, StMoMoData or mortality "
            "demogdata. Save one of those."
        )
    return parts


_FORMATS = {
    rb"PK\x03\x04": _xlsx,
    rb"\xd0\xcf\x11\xe0": _xls,
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": _stata,
    rb"PAR1[\x00-\x1f]": _parquet,
    rb"RD[XA][23]\n|X\n\0\0\0|A\n[23]\n\d+\n": _r,
}


def _in_folder(folder: Folder, encoding: str | None) -> Book:
    paths = [path for path in folder.members if not _DOCUMENTATION.search(files.short(path))]
    if not (paths := paths or list(folder.members)):
        raise DataError(f"{folder.name} is empty.")
    if len(paths) == 1:
        return open_book(folder.members[paths[0]](), encoding)

    def read(path: str) -> list[Sheet]:
        return open_book(folder.members[path](), encoding).sole("Give it as a file of its own.")

    return Book(folder.name, {path: partial(read, path) for path in paths})


def _parts(file: File, encoding: str | None) -> Parts:
    if isinstance(files.unzipped(file), Folder):
        raise DataError(f"{file.name} is a zip within a zip. Unpack the outer one first.")
    for start, reader in _FORMATS.items():
        if re.match(start, file.content):
            # The libraries warn of styles and classes that do not touch the cells.
            with files.damage_reported(file.name), recorded_warnings():
                return reader(file)
    return {"": partial(sheets.from_text, file.name, file.stem, files.decode(file, encoding))}


def open_book(source: File | Folder, encoding: str | None = None) -> Book:
    """Open a file by what its first bytes say that it is, whatever its name."""
    if isinstance(source, Folder):
        return _in_folder(source, encoding)
    if encoding not in source.opened:
        parts = _parts(source, encoding)
        source.opened[encoding] = {title: cache(read) for title, read in parts.items()}
    return Book(source.name, source.opened[encoding])

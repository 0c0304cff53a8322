"""The sheets in a file of any format: text, workbooks, zips, Stata, parquet and R."""

import io
import re
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mortstat.base.errors import DataError, recorded_warnings
from mortstat.data.readers.formats import excel, files, json_stat, ods, r_tables, sheets
from mortstat.data.readers.formats.files import File, Folder
from mortstat.data.readers.formats.sheets import Parts, Sheet

_DOCUMENTATION = re.compile(r"(?i)meta_?data|read_?me|licen[cs]e|\.(pdf|html?|md|docx?|xml|json)$")
_WHO = "Country,Admin1,SubDiv,Year,List,Cause,Sex,Frmat,"


class Container(NamedTuple):
    """A file's parts by title, each read on request: sheets, a zip's files or R's objects."""

    name: str
    parts: Parts

    def title(self, wanted: object) -> str:
        """The title that the user asks for, by name or by position from 0."""
        if list(self.parts) == [""]:
            raise DataError(f"{self.name} is not a workbook. Leave out sheet=.")
        exact = [title for at, title in enumerate(self.parts) if wanted in (title, at)]
        alike = [t for t in self.parts if str(wanted).strip().lower() == t.strip().lower()]
        if found := exact or alike:
            return found[0]
        raise DataError(f"{self.name} has no sheet {wanted!r}. Choose among {list(self.parts)}.")

    def outermost(self) -> "Container":
        """Without the tables inside R's lists, if any stand outside them."""
        outer = {t: read for t, read in self.parts.items() if not isinstance(t, r_tables.Nested)}
        return self._replace(parts=outer or self.parts)

    def sole(self, remedy: str) -> list[Sheet]:
        """Read the one part."""
        if len(parts := self.outermost().parts) != 1:
            raise DataError(f"{self.name} has several sheets. {remedy}")
        return next(iter(parts.values()))()


def _workbook(file: File) -> Parts:
    return ods.parts(file) if b"META-INF/manifest.xml" in file.content else excel.xlsx(file)


def _stata(file: File) -> Parts:
    with pd.read_stata(io.BytesIO(file.content), iterator=True) as reader:
        # Stata lets codes share a label and pandas does not. The spaces go when cells are tidied.
        for named in reader.value_labels().values():
            repeats = pd.Series(named).groupby(named).cumcount()
            named.update({code: named[code] + " " * count for code, count in repeats.items()})
        return {"": partial(sheets.from_saved_frame, reader.read(), file.name, file.stem)}


def _parquet(file: File) -> Parts:
    engine = files.library(file, "pyarrow", "fastparquet").__name__
    frame = pd.read_parquet(io.BytesIO(file.content), engine=engine)
    return {"": partial(sheets.from_saved_frame, frame, file.name, file.stem)}


def _large(name: str, caption: str, written: str) -> list[Sheet]:
    """The WHO's files of deaths are above the limit on cells, but numbers take little room."""
    (sheet,) = (e for e in sheets.from_text(name, caption, written) if e.delimiter == ",")
    if written.count("\n") * len(sheet.rows[0]) > 2 * written.count(","):  # rows are not full
        return [sheet]
    codes = sheet.rows[0][: _WHO.count(",")]
    with files.damage_reported(name), recorded_warnings():
        content = io.BytesIO(written.encode())
        frame = pd.read_csv(content, dtype=dict.fromkeys(codes, object), index_col=False)
    columns = [*(each.to_numpy() for _, each in frame.items()), np.full(len(frame), "", object)]
    return [replace(sheet, body=lambda *_: sheets.Body(columns, range(2, len(frame) + 2)))]


# Each format's first bytes, and its reader.
_FORMATS = {
    rb"PK\x03\x04": _workbook,
    rb"\xd0\xcf\x11\xe0": excel.xls,
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": _stata,
    rb"PAR1[\x00-\x1f]": _parquet,
    rb"RD[XA][23]\n|X\n\0\0\0|A\n[23]\n\d+\n": r_tables.parts,
}


def _in_folder(folder: Folder, encoding: str | None) -> Container:
    paths = [path for path in folder.entries if not _DOCUMENTATION.search(files.short(path))]
    if not (paths := paths or list(folder.entries)):
        raise DataError(f"{folder.name} is empty.")
    if len(paths) == 1:
        return opened(folder.entries[paths[0]](), encoding)

    def read(path: str) -> list[Sheet]:
        return opened(folder.entries[path](), encoding).sole("Give it as a file of its own.")

    return Container(folder.name, {path: partial(read, path) for path in paths})


def _parts(file: File, encoding: str | None) -> Parts:
    if isinstance(files.unzipped(file), Folder):
        raise DataError(f"{file.name} is a zip within a zip. Unpack the outer one first.")
    for start, reader in _FORMATS.items():
        if re.match(start, file.content):
            # The libraries warn of styles and classes that do not touch the cells.
            with files.damage_reported(file.name), recorded_warnings():
                return reader(file)
    written = files.decode(file, encoding)
    if re.match(r'\s*\{\s*"', written):
        return json_stat.parts(file, written)
    is_large = len(written) > sheets.MAX_SHEET_CELLS and written.startswith(_WHO)
    return {"": partial(_large if is_large else sheets.from_text, file.name, file.stem, written)}


def opened(source: files.Source, encoding: str | None = None) -> Container:
    """Open a file by what its first bytes say that it is, whatever its name."""
    source = files.load(source)
    if isinstance(source, Folder):
        return _in_folder(source, encoding)
    if encoding not in source.opened:
        parts = _parts(source, encoding)
        source.opened[encoding] = {title: cache(read) for title, read in parts.items()}
    return Container(source.name, source.opened[encoding])

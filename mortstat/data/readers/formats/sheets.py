"""Cells from delimited text, a workbook or a frame: by rows at the top, by columns below."""

import csv
import io
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cache, partial
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mortstat.base.errors import DataError, recorded_warnings
from mortstat.data.readers.formats import files

Cell: TypeAlias = str | float

# Stands for a formula with no stored result, which must pass for neither zero nor an empty cell.
UNCALCULATED = "=uncalculated"
CALCULATE = (
    "The workbook holds formulas that were never calculated. Open it in a spreadsheet program, "
    "which stores results, recalculate it (Ctrl+Shift+F9 in LibreOffice) and save it."
)

MAX_SHEET_CELLS = 20_000_000
LARGE_BYTES = 4_000_000
_HEAD_LINES = 120
_HEAD_CHARACTERS = 300_000

# In the order tried. Two spaces stand for aligned columns whose cells may hold single spaces.
_DELIMITERS = ("\t", ";", ",", "|", " ", "  ")
_WORD = re.compile(r'"([^"]*)"|(\S+)')
# Eurostat's bulk files join the labels with commas, under a heading such as sex,age,geo\time.
_JOINED_LABELS = re.compile(r"\w+(,\w+)+\\[\w ]+")


class Body(NamedTuple):
    """The rows under a header, by columns; one more column holds the first cell too many.

    `numbers` are what the user knows the rows by. `fields` counts a row's fields, in text whose
    rows may have too many or too few.
    """

    columns: list[np.ndarray]
    numbers: Sequence[Hashable]
    fields: Callable[[int], int] | None = None

    def row(self, position: int) -> list[Cell]:
        return [tidy(column[position]) for column in self.columns]

    def ragged(self, rows: np.ndarray, last: int) -> Iterator[tuple[int, int]]:
        """Each row that has a field too many or ends before column `last`, and its count of them.

        Either fault shifts the other fields into the wrong columns.
        """
        if self.fields is None:
            return
        extra = self.columns[-1]
        for row in rows[(extra[rows] != "") | (self.columns[last][rows] == "")].tolist():
            if (count := self.fields(row)) <= last or tidy(extra[row]) != "":
                yield row, count


_Reading: TypeAlias = Callable[[int, int], Body]


@dataclass(frozen=True)
class Sheet:
    """The first rows that are not empty, with their numbers, and a way to the rest.

    `name` is for messages, and `caption` is the file's or sheet's own name, which may say what
    it holds. An empty cell is "". `body` takes the position of the header's last row, and its
    width. Only text has a `delimiter`, and only a large text an `opening`: the body's first part.
    """

    name: str
    caption: str
    rows: list[list[Cell]]
    numbers: list[int] | list[str]
    body: _Reading
    delimiter: str | None = None
    is_frame: bool = False
    opening: _Reading | None = None

    @property
    def short(self) -> str:
        """The name for notes."""
        return files.short(self.name)


# A file's sheets by title, each read on request. Text gives a sheet for each delimiter that might
# be its own; anything else gives one.
Parts: TypeAlias = dict[str, Callable[[], list[Sheet]]]


def cell_at(row: Sequence[Cell], column: int) -> Cell:
    """A row's cell, or "" beyond its end."""
    return row[column] if column < len(row) else ""


def tidy(value: Any) -> Cell:
    """A number, or else text without spare spaces."""
    if isinstance(value, str):
        return value.strip()
    if type(value) is int and abs(value) < 2**63:
        return value
    if value is None or pd.isna(value) is True:
        return ""
    is_number = isinstance(value, Real | Decimal) and not isinstance(value, bool | np.bool_)
    too_big = isinstance(value, int) and value.bit_length() > 1000  # for a float
    return value if is_number and not too_big else str(value)


def check_cells(name: str, cells: int) -> None:
    if cells > MAX_SHEET_CELLS:
        raise DataError(
            f"{name} is above the limit of {MAX_SHEET_CELLS:,} cells. Remove the rows and "
            "columns that are not needed."
        )


def filled(name: str, numbered: Iterable[tuple[int, list[Cell]]]) -> dict[int, list[Cell]]:
    """The rows that are not empty, by their numbers."""
    rows, cells = {}, 0
    for number, row in numbered:
        check_cells(name, cells := cells + len(row) + 1)
        if row.count("") < len(row):
            rows[number] = row
    return rows


def _by_columns(name: str, rows: dict[int, list[Cell]], width: int) -> Body:
    check_cells(name, len(rows) * width)
    cells = np.full((len(rows), width + 1), "", object)
    for into, row in zip(cells, rows.values(), strict=True):
        kept = [*row[:width], *[cell for cell in row[width:] if cell != ""][:1]]
        into[: len(kept)] = kept
    return Body(list(cells.T), list(rows))


def from_rows(name: str, caption: str, rows: dict[int, list[Cell]]) -> Sheet:
    @cache
    def body(last: int, width: int) -> Body:
        return _by_columns(name, dict(list(rows.items())[last + 1 :]), width)

    return Sheet(name, caption, list(rows.values())[:_HEAD_LINES], list(rows), body)


def _fields(line: str, delimiter: str) -> list[str]:
    if delimiter == "  ":
        return [cell.strip('"') for cell in re.split(r"\s{2,}", line.strip())]
    if delimiter != " ":
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    if '"' in line:
        return [quoted or bare for quoted, bare in _WORD.findall(line)]
    return line.split()


def _split(name: str, written: str, delimiter: str, skipped: int = 0) -> dict[int, list[Cell]]:
    def whole() -> Iterator[tuple[int, list[str]]]:
        lines = io.StringIO(written)
        reader = csv.reader(lines, strict=True, delimiter=delimiter, skipinitialspace=True)
        return ((reader.line_num, row) for row in reader)

    def by_line() -> Iterator[tuple[int, list[str]]]:
        return enumerate((_fields(line, delimiter) for line in io.StringIO(written)), 1)

    # Line by line is the fallback, so that a stray quote cannot swallow the rows after it.
    for rows in (by_line,) if delimiter.startswith(" ") else (whole, by_line):
        try:
            return filled(name, ((skipped + n, [c.strip() for c in row]) for n, row in rows()))
        except csv.Error:
            continue
    raise DataError(f"{name} has a field too long for a table. Check that it is the data.")


def _aligned(written: str, count: int, width: int) -> list[np.ndarray] | None:
    """The columns of `count` lines of one length, if each has `width` cells in the same places."""
    if not written.isascii() or (len(written) + 1) % count:
        return None
    codes = np.frombuffer(f"{written}\n".encode(), np.uint8).reshape(count, -1)
    low, high = codes[:, :-1].min(axis=0), codes[:, :-1].max(axis=0)
    is_gap = (low == ord(" ")) & (high == ord(" "))
    edges = np.flatnonzero(np.diff(is_gap, prepend=True, append=True))
    if len(edges) != 2 * width or (codes[:, -1] != ord("\n")).any():
        return None
    columns = []
    for first, end in edges.reshape(-1, 2):
        cells = codes[:, first : end + 1].tobytes().decode().split()
        # With a place that every line fills, an empty cell cannot make up for a double one.
        if len(cells) != count or low[first:end].max() <= ord(" "):
            return None
        columns.append(np.fromiter(cells, object, count))
    return [*columns, np.full(count, "", object)]


def _spaced(written: str, count: int, width: int) -> list[np.ndarray] | None:
    """The same, more slowly, wherever the cells stand in their lines."""
    # Text holds no NUL, so that can mark the end of each row.
    cells = f"{written}\n".replace("\n", " \0 ").split()
    if len(cells) != count * (width + 1) or cells[width :: width + 1].count("\0") < count:
        return None
    table = np.fromiter(cells, object, len(cells)).reshape(count, -1)
    table[:, width] = ""
    return list(table.T)


def _is_as_written(column: np.ndarray) -> bool:
    """Whether what pandas made of a column is beyond doubt: 1.230 may have been 1,230."""
    if column.dtype.kind == "f":
        sample = column[:10_000][np.isfinite(column[:10_000])]
        return bool((sample != np.where(sample < 1000, sample.round(3), sample.round())).any())
    return column.dtype.kind == "i" or pd.api.types.infer_dtype(column) == "string"


def _has_leading_zeros(content: bytes, delimiter: str) -> bool:
    """Whether a field starts as 007 does, which as a number would be another label."""
    codes = np.frombuffer(content, np.uint8)
    zeros = np.flatnonzero(codes[1:-1] == ord("0"))
    opens = np.isin(codes[zeros], list(f'\n" {delimiter}'.encode()), kind="table")
    return bool((codes[zeros[opens] + 2] - ord("0") < 10).any())


def _parsed(written: str, delimiter: str, width: int, is_large: bool) -> list[np.ndarray] | None:
    """The columns as pandas splits them, many times faster than row by row; None if it cannot."""
    # A header of full width lets the rows be of any length.
    header = delimiter.join(f"c{column}" for column in range(width + 1))
    content = f"{header}\n{written}".encode(errors="replace")

    def read(columns: list[int], dtype: type | None) -> dict[int, np.ndarray]:
        with recorded_warnings():  # of columns of mixed types, which are read again
            frame = pd.read_csv(
                io.BytesIO(content),
                sep=r"\s+" if delimiter == " " else delimiter,
                usecols=columns,
                index_col=False,
                dtype=dtype,
                float_precision="round_trip",
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
        return {i: np.asarray(frame[name]) for i, name in zip(columns, frame, strict=True)}

    try:
        # Making a string of each number is what takes the time in a large file.
        infer = is_large and not _has_leading_zeros(content, delimiter)
        found = read(list(range(width + 1)), None if infer else object)
        if doubtful := [i for i, column in found.items() if not _is_as_written(column)]:
            found |= read(doubtful, object)
    except ValueError:
        return None
    return list(found.values())


def _text_body(
    name: str,
    written: str,
    delimiter: str,
    numbers: list[int],
    is_large: bool,
    last: int,
    width: int,
) -> Body:
    skipped = numbers[last]
    written = "".join(written.split("\n", skipped)[skipped:]).rstrip("\n")
    count = written.count("\n") + 1
    check_cells(name, count * (width + 1))
    every = range(skipped + 1, skipped + 1 + count)
    is_bare = delimiter == " " and '"' not in written
    if is_bare and (columns := _aligned(written, count, width) or _spaced(written, count, width)):
        return Body(columns, every)
    columns = None if delimiter == "  " else _parsed(written, delimiter, width, is_large)
    if columns is not None and len(columns[0]) == count:  # else a quote has joined lines
        lines = cache(partial(written.split, "\n"))

        def fields(row: int) -> int:
            return len(_split(name, lines()[row], delimiter)[1])

        return Body(columns, every, fields)
    rows = _split(name, written, delimiter, skipped)
    lengths = list(map(len, rows.values()))
    return _by_columns(name, rows, width)._replace(fields=lengths.__getitem__)


def from_text(name: str, caption: str, written: str) -> list[Sheet]:
    """The text as each delimiter that it holds would split it."""
    head = "\n".join(written[:_HEAD_CHARACTERS].split("\n", _HEAD_LINES)[:_HEAD_LINES])
    is_large = len(written) > LARGE_BYTES
    start = written[: len(written) // 16].rpartition("\n")[0] if is_large else ""
    trials = []
    for delimiter in [each for each in _DELIMITERS if each in head] or [","]:
        rows = _split(name, head, delimiter)
        body = cache(partial(_text_body, name, written, delimiter, list(rows), is_large))
        sheet = Sheet(name, caption, list(rows.values()), list(rows), body, delimiter)
        opening = cache(partial(_text_body, name, start, delimiter, list(rows), is_large))
        trials.append(replace(sheet, opening=opening) if start else sheet)
    return trials


def _rewritten(sheet: Sheet, rows: list[list[Cell]], body: Callable[..., Body]) -> Sheet:
    opening = cache(partial(body, sheet.opening)) if sheet.opening else None
    return replace(sheet, rows=rows, body=cache(partial(body, sheet.body)), opening=opening)


def unjoined(sheet: Sheet) -> Sheet:
    """The sheet with a column for each label, if one of its columns joins several."""
    cells = ((i, cell) for row in sheet.rows[:10] for i, cell in enumerate(row))
    at, heading = next((c for c in cells if _JOINED_LABELS.fullmatch(str(c[1]))), (0, ""))
    if not (extra := str(heading).count(",")):
        return sheet

    def parts(cell: Cell) -> list[str]:
        return [*str(cell).split(",", extra), *[""] * extra][: extra + 1]

    def body(read: _Reading, last: int, width: int) -> Body:
        columns, numbers, fields = read(last, width - extra)
        split = np.array([parts(cell) for cell in columns[at]], object).reshape(-1, extra + 1)
        counted = None if fields is None else lambda row: fields(row) + extra
        return Body([*columns[:at], *split.T, *columns[at + 1 :]], numbers, counted)

    rows = [[*row[:at], *parts(cell_at(row, at)), *row[at + 1 :]] for row in sheet.rows]
    return _rewritten(sheet, rows, body)


def paired(sheet: Sheet) -> Sheet:
    """The sheet with ``code: label`` in one column, where SDMX-CSV 2 gives each its own."""
    named = ([str(cell).upper().replace(" ", "_") for cell in row] for row in sheet.rows[:10])
    names = next((row for row in named if {"STRUCTURE_NAME", "TIME_PERIOD"} <= set(row)), [])
    if not names:
        return sheet
    first = names.index("ACTION" if "ACTION" in names else "STRUCTURE_NAME") + 1
    codes = range(first, len(names) - 1, 2)
    if not {"TIME_PERIOD", "OBS_VALUE"} <= {names[at] for at in codes}:
        return sheet

    def joined(code: Cell, label: Cell) -> Cell:
        return f"{code}: {label}" if code != "" != label != code else label if code == "" else code

    def row(cells: list[Cell]) -> list[Cell]:
        cells = list(cells)
        for at in range(first, min(codes.stop, len(cells) - 1), 2):
            cells[at : at + 2] = joined(*cells[at : at + 2]), ""
        return cells

    def body(read: _Reading, last: int, width: int) -> Body:
        whole = read(last, width)
        columns = list(whole.columns)
        for at in codes:
            if (columns[at + 1] != "").any():
                both = np.frompyfunc(cache(joined), 2, 1)(*columns[at : at + 2])
                columns[at : at + 2] = both, np.full(len(both), "", object)
        return whole._replace(columns=columns)

    return _rewritten(sheet, list(map(row, sheet.rows)), body)


def _column(values: pd.Series) -> np.ndarray:
    if values.dtype.kind in "iuf":
        whole = values.dtype.kind != "f" and not values.hasnans
        return values.to_numpy(int) if whole else values.to_numpy(float, na_value=np.nan)
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # lists cannot be hashed
        codes, distinct = pd.factorize(values.astype(str))
    return np.array([*map(tidy, distinct), ""], object)[codes]


def from_frame(frame: pd.DataFrame, name: str = "the frame", caption: str = "") -> Sheet:
    """The frame's column names, then its rows; named index levels count as columns."""
    check_cells(name, frame.size)
    levels = [level for level in frame.index.names if level is not None and level not in frame]
    numbers = frame.index
    if levels:
        frame = frame.reset_index(levels)
    columns = [_column(values) for _, values in frame.items()]
    body = Body([*columns, np.full(len(frame), "", object)], numbers)
    head = [body.row(i)[:-1] for i in range(min(len(frame), _HEAD_LINES // 3))]
    rows = [[tidy(label) for label in frame.columns], *head]
    return Sheet(name, caption, rows, ["of names"], lambda last, width: body, is_frame=True)


def from_saved_frame(frame: pd.DataFrame, name: str, caption: str) -> list[Sheet]:
    """A frame from a file, with its rows numbered as Stata and R number them."""
    if frame.index.names == [None]:
        frame = frame.set_axis(range(1, len(frame) + 1))
    return [from_frame(frame, name, caption)]

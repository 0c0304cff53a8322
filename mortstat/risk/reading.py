"""From a frame or a file, as people write them, to a portfolio's columns of floats and names."""

from __future__ import annotations

import datetime
import difflib
import re
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from mortstat.base.errors import DataError, DataWarning, warn
from mortstat.data.readers.formats import files, sheets
from mortstat.data.readers.formats.containers import Container, opened
from mortstat.data.readers.formats.sheets import Body, Sheet
from mortstat.data.readers.parsing import numerals
from mortstat.risk.ages import from_births
from mortstat.risk.lives import BIRTHS, COLUMNS, NAMES, NUMBERS, Labels, refuse, rows_named

Renaming = Mapping[str, Hashable]

_AMOUNTS, _SHARES = ("pension", "death_benefit"), ("escalation", "revaluation", "spouse_share")
_CURRENCY = re.compile(r"\s*([$£€¥]|\b(?:kr\.?|CHF|DKK|EUR|GBP|NOK|SEK|USD)(?![A-Za-z]))\s*")
# Units that change nothing. "Pension (monthly)" and "Pension (000s)" must not pass for "pension".
_UNIT = re.compile(
    r"[(\[]\s*(years?|yrs|[$£€¥]|kr|chf|dkk|eur|gbp|nok|sek|usd|a year|per year|p\.?a\.?)\s*[)\]]"
)
_TOTAL = re.compile(r"(grand |sub-?)?totals?:?", re.IGNORECASE)
_PROSE = re.compile(r"[#*]|[^\W\d]+:|(\S+ ){4}")
_DATED = re.compile(r"\d|[A-Za-z]{3,9}\.? \d")
_NEAR = 0.85
# Left unused, a column of sexes would let women be valued on men's mortality.
_SYNONYMS = {"population": ("sex", "gender"), "birth": ("dateofbirth", "birthdate", "dob")}
_NEEDS = (
    "A portfolio needs a column age, and pension or death_benefit. Rename the columns, or say "
    "which is which: columns={'age': ..., 'pension': ...}. For ages from a column birth, give the "
    "valuation's date=."
)


class Layout(NamedTuple):
    """What the caller says of the table. Dates of birth are read only if there is a `date`."""

    renaming: Renaming
    date: datetime.date | None
    dayfirst: bool | None

    def roles(self, header: Iterable[object]) -> list[str | None]:
        return roles_of(header, self.renaming, self.date is not None)


def _key(name: object) -> str:
    written = _UNIT.sub("", str(name).lower())
    return re.sub(r"['’]s\b|[\s_.*:-]", "", written)


def roles_of(header: Iterable[object], renaming: Renaming, dated: bool = False) -> list[str | None]:
    """Which of the portfolio's columns each heading is."""
    keys = list(map(_key, header))
    names = [each for each in COLUMNS if each not in renaming and (dated or each not in BIRTHS)]
    known = {
        _key(name).replace(word, other): name
        for name in names
        for word, others in _SYNONYMS.items()
        for other in others
        if name.endswith(word) and _key(name) not in keys
    }
    known |= {_key(name): name for name in names}
    known |= {_key(theirs): name for name, theirs in renaming.items()}
    roles = [known.get(key) for key in keys]
    # An id changes no value, so a second one is only left unused.
    return [None if role == "id" and role in roles[:i] else role for i, role in enumerate(roles)]


def checked_renaming(columns: Renaming | None) -> Renaming:
    if not isinstance(columns, Mapping | None) or not set(columns or ()) <= set(COLUMNS):
        raise ValueError(
            f"columns must map some of {', '.join(COLUMNS)} to your own headings, such as "
            f"{{'pension': 'Amount'}}, not {columns!r}."
        )
    return columns or {}


def _warn_of_lookalikes(unused: list[str], used: Collection[str], origin: str) -> None:
    known = {*used, *(BIRTHS[name] for name in used if name in BIRTHS)}
    absent = {_key(name): name for name in (*NUMBERS, *NAMES) if name not in known}
    for heading in unused:
        words = {_key(heading), *re.findall(r"[a-z]+", heading.lower())}
        near = difflib.get_close_matches(_key(heading), absent, 1, _NEAR)
        near += [key for key in absent if key in words or _key(heading).startswith(key + "(")]
        if near and not _key(heading).endswith("name"):
            name = absent[near[0]]
            warn(
                f"The column {heading!r} of {origin} is not used. If it is the {name}, pass "
                f"columns={{{name!r}: {heading!r}}}; if not, give it another name.",
                DataWarning,
            )


def _bare(cell: object, name: str) -> tuple[str | float, float]:
    """A cell without its sign, currency or per cent, and the factor that those stand for."""
    if not isinstance(written := sheets.tidy(cell), str):
        return abs(float(written)), -1.0 if written < 0 else 1.0
    written, factor = written.replace("−", "-"), 1.0
    if name in _AMOUNTS:
        written = _CURRENCY.sub("", written)
    if name in _SHARES and written.endswith("%"):
        written, factor = written[:-1].strip(), 0.01
    if len(written) > 1 and written[0] == "-":
        written, factor = written[1:], -factor
    return written, factor


def _is_plain(cell: str | float) -> bool:
    """A number with no second sign, and no letters after it, which might be a unit."""
    written = str(cell)
    return numerals.is_number(cell) and written[0] != "-" and written[-1] in "0123456789.,"


def _floats(
    frame: pd.DataFrame, rows: Labels, origin: str, delimiter: str | None, decimal: str | None
) -> dict[str, np.ndarray]:
    """Read columns of any type. Each distinct cell is read once, with one decimal mark for all."""
    floats, parsed, faults, currencies = {}, {}, [], set()
    for name, column in frame.items():
        if column.dtype.kind in "iuf":
            floats[name] = column.to_numpy(float, na_value=np.nan, copy=True)
            continue
        codes, cells = pd.factorize(column.astype(object))
        bare = [_bare(cell, name) for cell in cells]
        fine = [numerals.is_missing(cell) or _is_plain(cell) for cell, _ in bare]
        if (wrong := ~np.array([*fine, True])[codes]).any():
            faults.append(
                f"{rows_named(rows[wrong], column[wrong])}: {name} is not a number. Write "
                "it in figures, or leave the cell empty if it does not apply."
            )
        unsigned = np.array([cell for cell, _ in bare], object)
        parsed[name] = codes, unsigned, [factor for _, factor in bare]
        if name in _AMOUNTS:
            currencies.update(_CURRENCY.findall(" ".join(map(str, cells))))
    if len(currencies) > 1:
        listed = ", ".join(sorted(currencies))
        faults.append(
            f"the amounts: there is more than one currency ({listed}). Convert them to one."
        )
    refuse(origin, faults)

    def place(which: int, position: int) -> str:
        codes = list(parsed.values())[which][0]
        return f"{origin}, row {rows[codes == position][0]}"

    written = [cells for _, cells, _ in parsed.values()]
    read, _ = numerals.counts(written, delimiter, place, decimal)
    for values, (name, (codes, _, factors)) in zip(read, parsed.items(), strict=True):
        floats[name] = np.append(values * factors, np.nan)[codes]
    return floats


def population_names(column: pd.Series) -> np.ndarray:
    codes, cells = pd.factorize(column)
    whole = (int(cell) if isinstance(cell, float) and cell.is_integer() else cell for cell in cells)
    return np.array([*(str(cell).strip() or None for cell in whole), None], dtype=object)[codes]


def tidy(
    frame: pd.DataFrame,
    origin: str,
    layout: Layout,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> tuple[pd.DataFrame, list[str]]:
    """Return the portfolio's columns under their own names, and the headings of the others."""
    renaming, aged = layout.renaming, {"age", "birth"}
    if not aged & {*layout.roles(frame.columns)} and aged & {*layout.roles([frame.index.name])}:
        frame = frame.reset_index().set_axis(frame.index)
    roles = layout.roles(frame.columns)
    used = {role: place for place, role in enumerate(roles) if role}
    headings = ", ".join(repr(each) for each in frame.columns[:30])
    if absent := [theirs for name, theirs in renaming.items() if name not in used]:
        raise DataError(f"There is no column {absent[0]!r} in {origin}. Choose among {headings}.")
    if not layout.date and used.keys() & BIRTHS:
        raise DataError("Dates of birth need the valuation's date, such as date='2025-03-31'.")
    if not used.keys() & aged or not used.keys() & set(_AMOUNTS):
        raise DataError(f"The columns of {origin} are {headings}. {_NEEDS}")
    if twice := [role for role in used if roles.count(role) > 1]:
        raise DataError(f"There are two columns for {twice[0]} in {origin}. Remove or rename one.")
    if not len(frame):
        raise DataError(f"There are no members in {origin}. Give a row for each.")
    unused = [str(name) for name, role in zip(frame.columns, roles, strict=True) if not role]
    _warn_of_lookalikes(unused, used, origin)
    own = frame.iloc[:, list(used.values())].set_axis(list(used), axis=1)
    rows = Labels.of(own)
    columns = _floats(own[own.columns.intersection(NUMBERS)], rows, origin, delimiter, decimal)
    columns |= {name: population_names(own[name]) for name in NAMES if name in own}
    if "id" in own:
        columns["id"] = own["id"].array.copy()
    if layout.date and used.keys() & BIRTHS:
        columns |= from_births(own, columns, layout.date, layout.dayfirst, origin)
    ordered = {name: columns[name] for name in (*used, *columns)}
    tidied = pd.DataFrame(ordered, frame.index, copy=False)
    return tidied, [name for name in unused if name]


def _header(sheet: Sheet, layout: Layout) -> tuple[int, int]:
    """How many of the portfolio's columns the likeliest header names, and its position."""
    found = (set(layout.roles(row)) - {None, "id"} for row in sheet.rows)
    counts = [len(each) for each in found] or [0]
    return max(counts), counts.index(max(counts))


def _sheet(workbook: Container, layout: Layout, wanted: str | int | None) -> Sheet:
    """The one sheet that holds lives, split at the delimiter that shows the most of a header."""
    titles = list(workbook.parts) if wanted is None else [workbook.title(wanted)]
    found = [max(workbook.parts[title](), key=lambda s: _header(s, layout)[0]) for title in titles]
    fitting = {t: s for t, s in zip(titles, found, strict=True) if _header(s, layout)[0] > 1}
    if len(fitting) > 1:
        raise DataError(
            f"{workbook.name} has members on the sheets {list(fitting)}. Choose one with sheet=, "
            "or put them all on one sheet."
        )
    if not (filled := [each for each in (*fitting.values(), *found) if each.rows]):
        raise DataError(f"{workbook.name} is empty.")
    return filled[0]


def _is_note(row: list[sheets.Cell]) -> bool:
    """Whether a row under the table is a footnote: marked as one, or a sentence."""
    opening = next(str(cell) for cell in row if cell != "")
    return bool(_PROSE.match(opening[:200])) and not any(map(numerals.is_number, row))


def _where(column: np.ndarray, test: Callable[[sheets.Cell], object]) -> np.ndarray:
    codes, cells = pd.factorize(column)
    return np.array([bool(test(sheets.tidy(cell))) for cell in [*cells, ""]])[codes]


def _is_total(cell: sheets.Cell) -> bool:
    return _TOTAL.fullmatch(str(cell)) is not None


def _life_rows(
    body: Body, header: list[sheets.Cell], roles: list[str | None], name: str
) -> np.ndarray:
    """Leave out empty rows, repeated headers, footnotes and totals."""
    # A row of totals may add up the ages too, and is then known by its first cell alone.
    tests = {"age": numerals.is_number, "birth": lambda cell: _DATED.match(str(cell))}
    aged = [_where(body.columns[roles.index(n)], test) for n, test in tests.items() if n in roles]
    kept = np.any(aged, axis=0) & ~_where(body.columns[0], _is_total)
    last, totals = np.flatnonzero(kept).max(initial=-1), []
    for position in np.flatnonzero(~kept).tolist():
        row = body.row(position)
        if any(map(_is_total, row)):
            totals.append(body.numbers[position])
        elif row.count("") < len(row) and row[:-1] != header:
            kept[position] = position < last or not _is_note(row)
    if totals:
        warn(f"In {name}, {rows_named(pd.Index(totals))}: left out as totals.", DataWarning)
    return np.flatnonzero(kept)


def read_file(
    path: files.PathOrFile, layout: Layout, wanted: str | int | None, encoding: str | None
) -> tuple[pd.DataFrame, str, str | None]:
    """Return the cells under the header by row number, the table's name and its delimiter."""
    sheet = _sheet(opened(files.load(path), encoding), layout, wanted)
    start = _header(sheet, layout)[1]
    header = sheet.rows[start]
    roles, body = layout.roles(header), sheet.body(start, len(header))
    if "age" not in roles and "birth" not in roles:
        listed = ", ".join(map(repr, header[:30]))[:300]
        raise DataError(f"No header of {sheet.name} has an age; found {listed}. {_NEEDS}")
    rows = _life_rows(body, header, roles, sheet.name)
    numbers = pd.Index(np.asarray(body.numbers)[rows], name="row")
    last = max(place for place, role in enumerate(roles) if role and role != "id")
    if ragged := [body.numbers[row] for row, _ in body.ragged(rows, last)]:
        raise DataError(
            f"In {sheet.name}, {rows_named(pd.Index(ragged))}: the header has "
            f"{len(header)} fields, and this does not. Give each column one field, and quote any "
            "that contains the separator."
        )
    cells = pd.DataFrame(dict(enumerate(column[rows] for column in body.columns[:-1])), numbers)
    if "id" in roles:
        ids = cells[place := roles.index("id")].map(sheets.tidy)
        cells[place] = ids.mask(ids == "")
    return cells.set_axis(header, axis=1), sheet.name, sheet.delimiter

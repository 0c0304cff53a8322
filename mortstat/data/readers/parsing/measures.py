"""From a table's rows to a frame of ages by years for each thing that it counts."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from mortstat.base.errors import DataError
from mortstat.data import axes, labels
from mortstat.data.notes import Alert
from mortstat.data.readers.formats.sheets import Cell
from mortstat.data.readers.parsing import columns, duplicates, headers, numerals, rows
from mortstat.data.readers.parsing.columns import Columns
from mortstat.data.readers.parsing.layout import Layout
from mortstat.data.readers.parsing.request import comparable_name
from mortstat.data.readers.parsing.rows import Dimension, Rows

_STRAY_GAP = 10
_BIAS = "Such counts are small, so the rates that remain are too high."
# The settings, listed under a CDC WONDER export, with which it leaves out rows.
_HIDING = {"Show Suppressed: False", "Show Zero Values: False"}
# In Destatis's tables a dash is exactly zero.
_DESTATIS = re.compile(r"genesis|destatis|tabelle: \d{5}-\d{4}|auspraegung|variable_attribute")


@dataclass(eq=False)
class Measure:
    """Deaths, exposures or rates for one sex; `kind` is None if the table does not say which.

    `name` heads its column. `about` is the text beside its first count, by heading, and `timing`
    is when in the year its dates fall. `summed` names what was added up, and `absent`
    counts the cells that had no row.
    """

    table: Layout
    kind: str | None
    frame: pd.DataFrame
    name: str
    about: dict[str, str]
    timing: str | None
    sex: str | None
    summed: list[str]
    absent: int
    notes: list[str]
    rows: Rows

    @property
    def source(self) -> str:
        return self.table.sheet.name

    @property
    def exposure_type(self) -> labels.ExposureType:
        stated = self.rows.stated.get("exposure_type") == ["initial"]
        return self.table.request.exposure_type or ("initial" if stated else "central")

    @property
    def text(self) -> str:
        """All that the table says of the measure, in lower case."""
        parts = [self.table.title, self.table.sheet.caption, self.name, *self.about.values()]
        return labels.unaccented(" | ".join(parts).lower())

    @property
    def ages(self) -> np.ndarray:
        return np.array([span.first for span in age_spans(self.frame)])


def age_spans(frame: pd.DataFrame) -> list[labels.Span]:
    """The ages of a measure's rows; an open class of unknown age comes after all others."""
    return [labels.age(label) or labels.Span(labels.MAX_AGE + 1) for label in frame.index.tolist()]


class _Part(NamedTuple):
    """The rows and columns that hold one sex of one measure; a dimension's axis picks one."""

    positions: np.ndarray
    columns: np.ndarray

    def only(self, found: Dimension, wanted: Iterable[Cell]) -> "_Part":
        held = self[found.axis]
        kept = held[found.among(wanted)[held]]
        return _Part(self.positions, kept) if found.axis else _Part(kept, self.columns)


def _labelled(table: Layout, found: Rows, kind: str) -> tuple[Dimension, Dimension]:
    """The ages or years, down the rows or across the columns: as written and in standard form."""
    if kind in found.labels:
        return found.written[kind], found.labels[kind]
    written = rows.dimension(kind, [table.across.get(i, "") for i in range(len(table.header))], 1)
    return written, written.mapped(table.request.read(kind, cell) for cell in written.values)


def _apply_where(table: Layout, found: Rows, wanted: Columns) -> tuple[Columns, list[Dimension]]:
    """Keep the columns of a wide table that `where` asks for; also give the bands to add up."""
    bands = {comparable_name(n): rows.dimension(n, cells, 1) for n, cells in table.bands.items()}
    bands[table.across_kind], summed = _labelled(table, found, table.across_kind)[1], []
    for key, values in table.request.where.items():
        if band := bands.get(comparable_name(key)):
            among = np.concatenate(list(wanted.values()))
            keep, several = rows.kept(band, values, among, table.sheet.name)
            wanted = {sex: [i for i in own if keep[i]] for sex, own in wanted.items()}
            wanted = {sex: own for sex, own in wanted.items() if own}
            found.used.add(key)
            if several and band.name != table.across_kind:
                summed.append(band)
    return wanted, summed


def _parts(table: Layout, found: Rows, wanted: Columns) -> tuple[str | None, list[_Part]]:
    """The sex that will be read, and each part to be summed for it."""
    source, request = table.sheet.name, table.request
    whole = _Part(found.positions, np.concatenate(list(wanted.values())))
    if codes := found.labels.get("sex"):
        name, groups = request.choose_sex(source, list(map(str, codes.held(found.positions))))
        return name, [whole.only(codes, group) for group in groups]
    if "" not in wanted:
        name, groups = request.choose_sex(source, list(wanted))
        return name, [whole._replace(columns=np.array(wanted[group[0]])) for group in groups]
    titled = headers.sex_in(table.sheet.caption) or headers.sex_in(table.title)
    if not titled and re.search(r"(?i)\b(both sexes|total - gender)", table.title):
        titled = "total"
    if titled:
        request.choose_sex(source, [titled])
    elif request.sex is not None and labels.sex(request.sex) != "total":
        message = f"{table.sheet.short} has no sex column, so sex={request.sex!r} selects nothing."
        found.notes.append(Alert(message))
    return titled, [whole]


def _dated(table: Layout, found: Rows, part: _Part, role: str) -> tuple[_Part, str | None]:
    """When in the year the part's dates fall; of several dates, `population` chooses."""
    dates = _labelled(table, found, "year")[0]
    times = {date: labels.time_of_year(date) for date in dates.held(part[dates.axis])}
    held, wanted = set(times.values()), table.request.population
    if role == "exposures" and wanted and wanted in held and len(held) > 1:
        found.notes.append(f"Only the {wanted} populations in {table.sheet.short} are read.")
        return part.only(dates, (date for date in times if times[date] == wanted)), wanted
    return part, held.pop() if len(held) == 1 else None


class _Placed(NamedTuple):
    """The cell of a grid of ages by years on which each count falls, row by row."""

    cells: np.ndarray
    ages: np.ndarray
    years: np.ndarray

    def frame(self, values: np.ndarray, notes: list[str]) -> tuple[pd.DataFrame, int]:
        """Lay the values out as ages by years; also count the cells that have a row."""
        size = len(self.ages) * len(self.years)
        grid, terms = np.bincount(self.cells, values, size), np.bincount(self.cells, minlength=size)
        grid[terms == 0] = np.nan
        # A year has 52 weeks or 53.
        if short := np.count_nonzero((terms > 0) & (terms < 0.98 * terms.max())):
            message = f"Sums of fewer rows than the {terms.max()} that others have"
            notes.append(Alert(f"{message}: {short:,} cells."))
        frame = pd.DataFrame(grid.reshape(len(self.ages), -1), self.ages, self.years)
        return frame, int(np.count_nonzero(terms))


def _place(
    table: Layout, found: Rows, part: _Part, summed: list[Dimension], counted: list[int]
) -> _Placed:
    shape = len(part.positions), len(part.columns)

    def codes(each: Dimension) -> tuple[np.ndarray, np.ndarray]:
        own, held = pd.factorize(each.codes[part[each.axis]])
        return np.broadcast_to(np.expand_dims(own, 1 - each.axis), shape), each.values[held]

    (age, ages), (year, years) = (codes(_labelled(table, found, k)[1]) for k in ("age", "year"))
    keys = cells = (age * len(years) + year).ravel()
    for own, held in map(codes, summed):
        keys = keys * len(held) + own.ravel()
    repeated = pd.Index(keys).duplicated()
    if repeated.any():
        later = int(repeated.argmax())
        down, along = np.divmod([int(np.argmax(keys == keys[later])), later], shape[1])
        if down[0] == down[1]:
            raise duplicates.of_columns(table, part.columns[along].tolist(), part.columns)
        cell = f"age {ages[age.flat[later]]} in {years[year.flat[later]]}"
        copies = int(np.bincount(pd.factorize(keys)[0]).max())
        raise duplicates.of_rows(table, found, part.positions[down].tolist(), cell, counted, copies)
    axes.check_size(len(ages), len(years))
    return _Placed(cells, ages, years)


def _check_strays(table: Layout, found: Rows) -> None:
    """Cells are absent: a rare sex, or a year of one row far from the rest, was mistyped."""

    def stray(kind: str, label: str, fault: str) -> DataError:
        first = found.positions[np.argmax(found.labels[kind].at(found.positions) == label)]
        return DataError(f"{table.place(first)}{fault}. Correct or remove the row.")

    tallies = {k: Counter(each.at(found.positions).tolist()) for k, each in found.labels.items()}
    tally = tallies.get("year", Counter())
    years = sorted((span.first, label) for label in tally if (span := labels.year(label)))
    neighbours = list(pairwise(years))[:1] + list(pairwise(reversed(years)))[:1]
    for (end, label), (inner, other) in neighbours:
        if tally[label] == 1 < tally[other] and abs(end - inner) > _STRAY_GAP:
            fault = f" is the only one for {label}, and the nearest year is {other}"
            raise stray("year", label, fault)
    for code, count in tallies.get("sex", Counter()).items():
        is_known = labels.sex(code) or labels.is_unknown(code)
        if not is_known and 2 * count < max(tallies["sex"].values()):
            raise stray("sex", code, f": cannot read the sex '{code}'")


def _numbers(table: Layout, found: Rows, parts: list[_Part], guess: str | None) -> list[np.ndarray]:
    """Each part's counts, row by row; `guess` is the decimal mark if the numbers show none."""
    body, name = table.body, table.sheet.short
    cells = [
        np.column_stack([body.columns[i][p.positions] for i in p.columns]).ravel() for p in parts
    ]

    def place(which: int, position: int) -> str:
        row, column = divmod(position, len(parts[which].columns))
        heading = table.header[parts[which].columns[column]]
        return f"{table.place(parts[which].positions[row])}, column '{heading}'"

    suppressed = set()

    def sign(cell: str) -> float | None:
        if numerals.SUPPRESSED.fullmatch(cell) and table.request.count(cell) is None:
            suppressed.add(cell)
        described = " ".join([table.title, *map(str, table.header)]).lower()
        is_zero = cell != "" and cell in numerals.DASHES and _DESTATIS.search(described)
        return 0.0 if is_zero else table.request.count(cell)

    delimiter, mark = table.sheet.delimiter, table.request.decimal
    values, flagged = numerals.counts(cells, delimiter, place, mark, guess, sign)
    if flagged:
        found.notes.append(f"Counts in {name} whose flag was passed over: {flagged:,}.")
    if suppressed:
        count = sum(rows.dimension("", each).among(suppressed).sum() for each in cells)
        found.notes.append(
            Alert(
                f"Counts in {name} that are suppressed, and so missing: {count:,}. "
                f"{_BIAS} Export wider groups, or say what they stand for, as in "
                f"labels={{{min(suppressed)!r}: 5}}; None confirms them as missing."
            )
        )
    return values


def read(table: Layout, wanted: Mapping[str, Columns], mark: str | None) -> list[Measure]:
    """Read the columns in `wanted`, each as the kind of count that its key names."""
    counted = sorted(set(table.across).union(*(c for own in wanted.values() for c in own.values())))
    found = rows.data_rows(table, counted)
    if table.across:
        found.notes += columns.passed_over(table)
    # Duplicates are looked for first, as reading the numbers takes longer.
    chosen, every = [], []
    for role, own in wanted.items():
        own, bands = _apply_where(table, found, own) if table.across else (own, [])
        sex, parts = _parts(table, found, own)
        dated = [_dated(table, found, part, role) for part in parts]
        placed = [_place(table, found, part, found.summed + bands, counted) for part, _ in dated]
        chosen.append((role, sex, *dated[0], placed, [each.name for each in found.summed + bands]))
        every += [part for part, _ in dated]
    values = iter(_numbers(table, found, every, mark))
    rows.add_stated(table, found)
    measures = []
    for role, sex, first, timing, placed, summed in chosen:
        notes = list(found.notes)
        laid, filled = zip(*(each.frame(next(values), notes) for each in placed), strict=True)
        frame = reduce(pd.DataFrame.add, laid)
        if absent := frame.size - min(filled):
            _check_strays(table, found)
            if _HIDING.intersection(table.body.columns[0].tolist()):
                message = f"{table.sheet.short} hides the rows of zero or suppressed counts."
                notes.append(Alert(f"{message} {_BIAS} Export it with both kinds shown."))
        notes += [f"Counts are added up over {name!r}." for name in summed]
        if len(placed) > 1:
            summed.append("sex")
            notes.append("The total is the sum of the two sexes.")
        name = str(table.names[first.columns[0]])
        cells = table.body.row(first.positions[0])[:-1]
        about = {
            rows.column_name(table, column): str(cell)
            for column, cell in enumerate(cells)
            if column not in counted and column not in table.down.values()
            if cell != "" and not numerals.is_number(cell)
        }
        for column, heading in enumerate(table.header):  # SDMX's power of ten
            if str(heading).upper() == "UNIT_MULT" and str(cells[column]) in ("3", "3.0"):
                about["UNIT_MULT"] = "thousands"
        measures.append(
            Measure(table, role, frame, name, about, timing, sex, summed, absent, notes, found)
        )
    return measures

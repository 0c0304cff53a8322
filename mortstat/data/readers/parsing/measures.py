"""From a table's rows to a frame of ages by years for each thing that it counts."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mortstat.base.errors import DataError
from mortstat.data import axes, labels
from mortstat.data.notes import Alert
from mortstat.data.readers.formats import files
from mortstat.data.readers.joining import age_groups
from mortstat.data.readers.parsing import (
    columns,
    duplicates,
    headers,
    numerals,
    rows,
    sexes,
    stated,
)
from mortstat.data.readers.parsing.columns import Columns
from mortstat.data.readers.parsing.layout import Layout
from mortstat.data.readers.parsing.request import comparable_name
from mortstat.data.readers.parsing.rows import Dimension, Rows

_STRAY_GAP = 10
_SEXES_SUMMED = "The total is the sum of the two sexes."
_BIAS = "Such counts are small, so the rates that remain are too high."
# The settings, listed under a CDC WONDER export, with which it leaves out rows.
_HIDING = {"Show Suppressed: False", "Show Zero Values: False"}
# In Destatis's tables a dash is exactly zero.
_DESTATIS = re.compile(r"genesis|destatis|tabelle: \d{5}-\d{4}|auspraegung|variable_attribute")


@dataclass
class Measure:
    """Deaths, exposures or rates for one sex; `kind` is None if the table does not say which.

    `name` heads its column. `about` is the text beside its first count, by heading, and `timing`
    is when in the year its dates fall. `summed` says what was added up, if anything, and `absent`
    counts the cells that had no row. `used` are the keys of `where` that applied.
    """

    table: Layout
    kind: str | None
    frame: pd.DataFrame
    name: str
    about: dict[str, str]
    timing: str | None
    sex: str | None
    summed: str
    absent: int
    notes: list[str]
    said: stated.Stated
    used: set[Any]

    @property
    def source(self) -> str:
        return self.table.sheet.name

    @property
    def text(self) -> str:
        """All that the table says of the measure, in lower case."""
        parts = [self.table.title, self.table.sheet.caption, self.name, *self.about.values()]
        return labels.unaccented(" | ".join(parts).lower())

    @property
    def ages(self) -> np.ndarray:
        return np.array([span.first for span in age_groups.spans(self.frame)])


class _Part(NamedTuple):
    """The rows and columns that hold one sex of one measure."""

    positions: np.ndarray
    columns: list[int]


def _across(table: Layout, written: bool = False) -> Dimension:
    """The ages or years that head a wide table's columns."""
    cells = [table.across.get(column, "") for column in range(len(table.header))]
    found = rows.dimension(table.across_kind, cells)
    return (
        found if written else found.mapped(table.request.read(found.name, c) for c in found.values)
    )


def _apply_where(table: Layout, found: Rows, wanted: Columns) -> tuple[Columns, list[Dimension]]:
    """Keep the columns of a wide table that `where` asks for; also give the bands to add up."""
    bands = {
        comparable_name(name): rows.dimension(name, cells) for name, cells in table.bands.items()
    }
    bands[table.across_kind], summed = _across(table), []
    for key, values in table.request.where.items():
        if band := bands.get(comparable_name(key)):
            among = [column for group in wanted.values() for column in group]
            keep, several = rows.kept(band, values, among, table.sheet.name)
            wanted = {sex: [i for i in group if keep[i]] for sex, group in wanted.items()}
            found.used.add(key)
            summed += [band] * (several and band.name != table.across_kind)
    return {sex: group for sex, group in wanted.items() if group}, summed


def _parts(table: Layout, found: Rows, wanted: Columns) -> tuple[str | None, list[_Part]]:
    """The sex that will be read, and each part to be summed for it."""
    source, sex, at = table.sheet.name, table.request.sex, found.positions
    if "sex" in found.labels:
        codes = found.labels["sex"]
        name, groups = sexes.choose(source, list(map(str, codes.held(at))), sex)
        every = [column for group in wanted.values() for column in group]
        return name, [_Part(at[codes.among(group)[at]], every) for group in groups]
    if "" not in wanted:
        name, groups = sexes.choose(source, list(wanted), sex)
        return name, [_Part(at, wanted[group[0]]) for group in groups]
    titled = headers.sex_in(table.sheet.caption) or headers.sex_in(table.title)
    if not titled and re.search(r"(?i)\b(both sexes|total - gender)", table.title):
        titled = "total"
    if titled:
        sexes.choose(source, [titled], sex)
    elif sex is not None and labels.sex(sex) != "total":
        message = f"{files.short(source)} has no sex column, so sex={sex!r} selects nothing."
        found.notes.append(Alert(message))
    return titled, [_Part(at, wanted[""])]


def _dated(table: Layout, found: Rows, part: _Part, kind: str | None) -> tuple[_Part, str | None]:
    """When in the year the part's dates fall; of several dates, `population` chooses."""
    is_down = "year" in found.written
    dates = found.written["year"] if is_down else _across(table, written=True)
    among: Any = part.positions if is_down else part.columns
    times = {date: labels.time_of_year(date) for date in dates.held(among)}
    wanted = table.request.population
    if kind == "exposures" and wanted and wanted in times.values() and len(set(times.values())) > 1:
        keep = dates.among(date for date, time in times.items() if time == wanted)[among]
        found.notes.append(f"Only the {wanted} populations in {table.sheet.short} are read.")
        chosen = np.asarray(among)[keep]
        dated = _Part(chosen, part.columns) if is_down else _Part(part.positions, chosen.tolist())
        return dated, wanted
    return part, times.popitem()[1] if len(set(times.values())) == 1 else None


class _Placed(NamedTuple):
    """The cell of a grid of ages by years on which each count falls, row by row."""

    cells: np.ndarray
    ages: np.ndarray
    years: np.ndarray


def _place(
    table: Layout, found: Rows, part: _Part, bands: list[Dimension], counted: set[int]
) -> _Placed:
    shape = len(part.positions), len(part.columns)

    def codes(each: Dimension, is_down: bool) -> tuple[np.ndarray, np.ndarray]:
        own, held = pd.factorize(each.codes[part.positions if is_down else part.columns])
        return np.broadcast_to(own[:, None] if is_down else own, shape), each.values[held]

    (age, ages), (year, years) = (
        codes(found.labels[kind], True) if kind in found.labels else codes(_across(table), False)
        for kind in ("age", "year")
    )
    keys = cells = (age * len(years) + year).ravel()
    for each, is_down in [*((e, True) for e in found.summed), *((e, False) for e in bands)]:
        own, held = codes(each, is_down)
        keys = keys * len(held) + own.ravel()
    repeated = pd.Index(keys).duplicated()
    if repeated.any():
        later = int(repeated.argmax())
        down, along = np.divmod([int(np.argmax(keys == keys[later])), later], shape[1])
        if down[0] == down[1]:
            raise duplicates.of_columns(table, [part.columns[i] for i in along], part.columns)
        cell = f"age {ages[age.flat[later]]} in {years[year.flat[later]]}"
        copies = int(np.bincount(pd.factorize(keys)[0]).max())
        raise duplicates.of_rows(table, found, part.positions[down].tolist(), cell, counted, copies)
    axes.check_size(len(ages), len(years))
    return _Placed(cells, ages, years)


def _frame(placed: _Placed, values: np.ndarray, notes: list[str]) -> tuple[pd.DataFrame, int]:
    """Lay the values out as ages by years; also count the cells that had none."""
    size = len(placed.ages) * len(placed.years)
    grid, terms = np.bincount(placed.cells, values, size), np.bincount(placed.cells, minlength=size)
    grid[terms == 0] = np.nan
    # A year has 52 weeks or 53.
    if short := np.count_nonzero((terms > 0) & (terms < 0.98 * terms.max())):
        notes.append(
            Alert(f"Sums of fewer rows than the {terms.max()} that others have: {short:,} cells.")
        )
    frame = pd.DataFrame(grid.reshape(len(placed.ages), -1), placed.ages, placed.years)
    return frame, int((terms == 0).sum())


def _check_strays(table: Layout, found: Rows) -> None:
    """Cells are absent: a rare sex, or a year of one row far from the rest, was mistyped."""
    for kind, each in found.labels.items():
        written = each.at(found.positions)
        tally = pd.Series(written).value_counts(sort=False).to_dict()

        def place(label: str, written: np.ndarray = written) -> str:
            return table.place(found.positions[np.argmax(written == label)])

        for code, count in tally.items() if kind == "sex" else ():
            is_known = labels.sex(code) or rows.is_unknown(code)
            if not is_known and 2 * count < max(tally.values()):
                raise DataError(
                    f"{place(code)}: cannot read the sex '{code}'. Correct or remove the row."
                )
        years = sorted((s.first, k) for k in tally if kind == "year" and (s := labels.year(k)))
        for (end, label), (inner, other) in (years[:2], years[:-3:-1]) if len(years) > 1 else ():
            if tally[label] == 1 < tally[other] and abs(end - inner) > _STRAY_GAP:
                raise DataError(
                    f"{place(label)} is the only one for {label}, and the nearest year is {other}. "
                    "Correct or remove the row."
                )


def _numbers(table: Layout, found: Rows, parts: list[_Part], guess: str | None) -> list[np.ndarray]:
    """Each part's counts, row by row; `guess` is the decimal mark if the numbers show none."""
    body = table.body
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
        found.notes.append(
            f"Counts in {table.sheet.short} whose flag was passed over: {flagged:,}."
        )
    if suppressed:
        count = sum(rows.dimension("", each).among(suppressed).sum() for each in cells)
        found.notes.append(
            Alert(
                f"Counts in {table.sheet.short} that are suppressed, and so missing: {count:,}. "
                f"{_BIAS} Export wider groups, or say what they stand for, as in "
                f"labels={{{min(suppressed)!r}: 5}}; None confirms them as missing."
            )
        )
    return values


def _about(table: Layout, part: _Part, counted: set[int]) -> dict[str, str]:
    row = table.body.row(part.positions[0])
    return {
        rows.column_name(table, column): str(cell)
        for column, cell in enumerate(row[:-1])
        if column not in counted and column not in table.down.values()
        if cell != "" and not numerals.is_number(cell)
    }


def read(
    table: Layout, wanted: Sequence[tuple[str | None, Columns]], role: str, mark: str | None
) -> list[Measure]:
    """Read each kind of count in `wanted` from its columns; `role` is the last one's."""
    counted = {column for _, each in wanted for group in each.values() for column in group}
    found = rows.data_rows(table, sorted(counted.union(table.across)))
    if table.across:
        found.notes += columns.passed_over(table)
    chosen = []
    for position, (kind, each) in enumerate(wanted, 1):
        each, bands = _apply_where(table, found, each) if table.across else (each, [])
        sex, parts = _parts(table, found, each)
        dated = [
            _dated(table, found, part, role if position == len(wanted) else kind) for part in parts
        ]
        parts = [part for part, _ in dated]
        placed = [_place(table, found, part, bands, counted.union(table.across)) for part in parts]
        summed = [*(each.name for each in found.summed + bands), *["sex"] * (len(parts) > 1)]
        chosen.append((kind, sex, parts, placed, dated[0][1], summed))
    values = iter(_numbers(table, found, [part for each in chosen for part in each[2]], mark))
    measures, said = [], stated.read(table, found)
    for kind, sex, parts, placed, timing, summed in chosen:
        notes = list(found.notes)
        laid = [_frame(each, next(values), notes) for each in placed]
        frame = reduce(pd.DataFrame.add, (each for each, _ in laid))
        absent = max(count + frame.size - each.size for each, count in laid)
        if absent:
            _check_strays(table, found)
            if _HIDING.intersection(table.body.columns[0].tolist()):
                message = f"{table.sheet.short} hides the rows of zero or suppressed counts."
                notes.append(Alert(f"{message} {_BIAS} Export it with both kinds shown."))
        notes += [
            f"Counts are added up over {name!r}." if name != "sex" else _SEXES_SUMMED
            for name in summed
        ]
        measure = Measure(
            table,
            kind,
            frame,
            name=str(table.names[parts[0].columns[0]]),
            about=_about(table, parts[0], counted),
            timing=timing,
            sex=sex,
            summed=", ".join(summed),
            absent=absent,
            notes=notes,
            said=said,
            used=found.used,
        )
        measures.append(measure)
    return measures


def indicators(table: Layout) -> list[dict[str, Any]]:
    """The `where` for the deaths and for the exposures, if a column tells them apart."""
    first = next((row for row in table.sheet.rows[table.last + 1 :] if len(row) > 2), [])
    for column, cell in enumerate(first[: len(table.header)]):
        if column in table.down.values() or cell == "" or numerals.is_figure(cell):
            continue
        found = rows.column_dimension(table, column)
        held = found.values[:100].tolist()
        named = [
            headers.matches(held, role, table.request.names) for role in ("deaths", "exposures")
        ]
        if all(len(each) == 1 for each in named):
            return [{found.name: held[each[0]]} for each in named]
    return []


def place_of(measure: Measure) -> dict[str, str]:
    """The regions that the measure is of, by the headings of their columns."""
    return {name.lower(): cell for name, cell in measure.about.items() if headers.is_place(name)}

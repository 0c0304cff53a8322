"""Saying why two of a table's counts fall on one age and year, and what to do about it."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from mortstat.base.errors import DataError
from mortstat.data import labels, words
from mortstat.data.notes import some
from mortstat.data.readers.parsing import headers, numerals
from mortstat.data.readers.parsing.layout import Layout
from mortstat.data.readers.parsing.rows import Dimension, Rows, dimension

_SAMPLE = 20_000
_CHOOSE_DATE = " For a population, choose a date with population='start' or 'mid-year'."
_REMARKS = r"flags?|status|symbol|notes?|footnotes?|uom|decimals"


class RepeatedRowError(DataError):
    """Two rows fall on one cell, whatever the rows after them may hold."""


def refuse_early(read: Callable[..., object], *groups: Sequence[Layout]) -> None:
    """Refuse a large text whose first rows repeat, before the rest is split into cells."""

    def opening(table: Layout) -> Layout:
        sheet = table.sheet
        return replace(table, sheet=replace(sheet, body=sheet.opening or sheet.body))

    try:
        if any(table.sheet.opening for tables in groups for table in tables):
            read(*(list(map(opening, tables)) for tables in groups))
    except DataError as error:  # any other fault may only be that the rest is missing
        if isinstance(error, RepeatedRowError):
            raise


def _choice(table: Layout, found: Dimension, among: np.ndarray) -> str:
    held = [int(v) if isinstance(v, float) and v.is_integer() else v for v in found.held(among)]
    given = {k: v for k, v in table.request.where.items() if not isinstance(k, headers.Implied)}
    if headers.mentions(found.name, words.PART_OF_YEAR) and not any(map(labels.sex, held)):
        whole = [int(str(each)) for each in held if str(each).isdigit()]
        parts = range(min(whole), max(whole) + 1) if len(whole) == len(held) else held
        return f"To add them up into years, pass where={given | {found.name: parts}}."
    example = given | {found.name: next((each for each in held if each != ""), "")}
    other = "" if table.request.is_life_table else ", or give a list to add several up"
    seen = " in the first rows" if table.sheet.body is table.sheet.opening else ""
    return (
        f"{found.name!r} has the values {some(list(map(repr, held)), 20)}{seen}. Choose one, as in "
        f"where={example}{other}."
    )


def _differing(
    table: Layout, rows: Rows, pair: list[int], counted: Collection[int], copies: int
) -> Iterator[Dimension]:
    """The dimensions in which two rows differ; a measure or a serial number has too many values."""
    sample = rows.positions[:_SAMPLE]
    for column, name in enumerate(table.header):
        if column in counted or column in table.down.values():
            continue
        if headers.kinds_in(str(name)) and numerals.is_number(table.body.row(pair[0])[column]):
            continue
        if len(dimension("", table.body.columns[column][sample]).values) > 2 * copies + 1:
            continue
        if len((found := rows.other(table, column)).held(pair)) > 1:
            yield found
    if rows.blocks and len(rows.blocks.held(pair)) > 1:
        yield rows.blocks


def of_rows(
    table: Layout, rows: Rows, pair: list[int], cell: str, counted: Collection[int], copies: int
) -> DataError:
    """The error for two rows that hold one `cell`, which comes up to `copies` times."""

    def rank(found: Dimension) -> tuple:
        """Best is a description in words that splits the table into few parts."""
        example = str(found.at(pair[1]))
        is_remark = headers.mentions(found.name, _REMARKS) or "" in found.held(pair)
        is_place = headers.mentions(found.name, words.PLACE)
        return is_remark, any(map(str.isdigit, example)), not is_place, -len(example)

    differing = sorted(_differing(table, rows, pair, counted, copies), key=rank)
    remedy, is_final = "Remove or add up duplicate rows.", True
    if differing:
        names = headers.listed([found.name for found in differing])
        remedy = f"They differ in {names}. {_choice(table, differing[0], rows.positions)}"
        # Later rows may complete a year's weeks, or show that this column names the measures.
        first, heading = differing[0].name, table.names[min(counted)]
        is_named = headers.kinds_in(str(heading)) or headers.life_table_symbols(heading)
        is_part = headers.mentions(first, words.PART_OF_YEAR)
        is_final = headers.is_place(first) or bool(is_named and not is_part)
    elif "year" in rows.written and len(dates := rows.written["year"].held(pair)) > 1:
        remedy = f"They are dated {dates[0]} and {dates[1]}. Add up the parts of each year."
        remedy += _CHOOSE_DATE if all(map(labels.time_of_year, dates)) else ""
        is_final = False
    return (RepeatedRowError if is_final else DataError)(
        f"{table.place(pair[1])} is a duplicate of row {table.body.numbers[pair[0]]}: both hold "
        f"{cell}. {remedy}"
    )


def of_columns(table: Layout, pair: list[int], among: np.ndarray) -> DataError:
    """The error for two columns of a wide table with one age or year."""
    remedy = "Keep one."
    if all(labels.time_of_year(table.across[column]) for column in pair):
        remedy += _CHOOSE_DATE
    for name, cells in table.bands.items():
        if cells[pair[0]] != cells[pair[1]]:
            remedy = _choice(table, dimension(name, cells), among)
            break
    label = table.request.read(table.across_kind, table.across[pair[0]])
    return DataError(f"{table.place()} has the {table.across_kind} {label} twice. {remedy}")

"""Choosing the columns that hold a table's counts."""

import re
from collections.abc import Sequence
from typing import TypeAlias

from mortstat.base.errors import DataError
from mortstat.data import labels
from mortstat.data.notes import Alert
from mortstat.data.readers.formats.sheets import CALCULATE, UNCALCULATED, tidy
from mortstat.data.readers.parsing import headers, life_columns, numerals, rows
from mortstat.data.readers.parsing.layout import Layout
from mortstat.data.readers.parsing.request import OPEN

# The columns that hold one measure, by the sex that their names give ("" for none).
Columns: TypeAlias = dict[str, list[int]]

_CODE = r"codes?|id|index|iso\w*"
_SAMPLE = 5000


def _has_numbers(table: Layout, column: int) -> bool:
    return any(numerals.is_number(tidy(cell)) for cell in table.body.columns[column][:_SAMPLE])


def _by_sex(table: Layout, role: str, found: Sequence[int]) -> Columns:
    columns: Columns = {}
    for column in found:
        name = table.names[column]
        if headers.is_scaled(name) and role != "rates" and not table.across:
            raise DataError(
                f"The column '{name}' of {table.sheet.name} is scaled. Multiply it out to plain "
                "counts, and rename it."
            )
        meant = labels.sex(table.request.read("sex", name)) or headers.heading(name).sex
        columns.setdefault("" if "sex" in table.down else meant or "", []).append(column)
    if table.across and not {"male", "female"} & set(columns):  # "Total 2018" may be of anything
        return {"": list(found)} if found else {}
    if "" in columns and len(columns) > 1:  # "Deaths" beside "Male deaths" and "Female deaths"
        columns.setdefault("total", []).extend(columns.pop(""))
    if not table.across:
        for same in columns.values():
            headers.only(table.sheet.name, table.header, role, same, table.request.keyword(role))
    return columns


def named(table: Layout, role: str) -> Columns:
    """The columns whose names fit a role."""
    names = table.request.names
    found = [i for i in headers.matches(table.names, role, names) if i not in table.down.values()]
    if role == "exposures" and role not in names and headers.is_life_table(table.header):
        found = [i for i in found if not headers.life_table_symbols(table.names[i])]
    discounted = life_columns.commutation(table.sheet, table.last) if role == "exposures" else ()
    for column in (i for i in found if i in discounted):
        raise DataError(f"'{table.names[column]}' of {table.sheet.name} is a commutation column.")
    if role in names and not found:
        raise table.lacks(role)
    return _by_sex(table, role, found)


def sole(table: Layout, role: str) -> tuple[str | None, Columns]:
    """The counts of a table that holds one measure, and their kind if the header tells it."""
    for kind in dict.fromkeys((role, "deaths", "rates", "exposures")):
        if columns := named(table, kind):
            return kind, columns
    if table.across:
        return None, _by_sex(table, role, list(table.across))
    free = [i for i, name in enumerate(table.header) if name != "" and i not in table.down.values()]
    sexes = [i for i in free if headers.heading(table.header[i]).sex]
    likely = (
        [i for i in free if labels.sex(table.request.read("sex", table.header[i]))],
        [i for i in headers.matches(table.header, "value", {}) if i in free],
        [i for i in free if headers.kind_of(str(table.header[i])) == role],
        sexes,
        [i for i in free if not headers.mentions(table.header[i], _CODE)],
        free,
    )
    for group in likely:
        if any(_has_numbers(table, i) for i in group):
            is_sexed = set(group) <= set(sexes)
            found = sexes if is_sexed and "sex" not in table.down else group
            return None, _by_sex(table, role, [i for i in found if _has_numbers(table, i)])
    raise table.lacks(role)


def passed_over(table: Layout) -> list[str]:
    """Notes on a wide table's columns of numbers whose headings are no age or year.

    Such a column is refused if it may well be one, and ignored if it belongs to the labels.
    """
    kind, notes = table.across_kind, []
    first, last = min(table.across), max(table.across)
    ends = [table.request.read(kind, table.across[column]) for column in (first, last)]
    if kind == "age":  # unless the ages run from 0 to an open group, the next column may be one
        first = first if re.match(r"0\b", ends[0]) else first - 1
        last = last if ends[1].endswith(("+", OPEN)) else last + 1
    for column, name in enumerate(table.header):
        is_stub = column < min(*table.across, max(table.down.values()))
        is_label = is_stub or headers.mentions(name, _CODE)
        is_read = column in table.across or column in table.down.values()
        if is_read or is_label or not _has_numbers(table, column):
            continue
        heading = f" ({name})" if name != "" else ""
        which = f"column {column + 1}{heading} of {table.sheet.short}"
        if name == UNCALCULATED:
            raise DataError(f"{table.place()}, column {column + 1}: {CALCULATE}")
        if labels.is_total(name):
            notes.append(f"Left out as totals: {which}.")
        elif labels.is_unknown(name):
            notes.append(Alert(f"Left out counts of unknown {kind}: {which}."))
        elif table.request.omits(name) or not (
            first <= column <= last or re.search(r"\d", str(name))
        ):
            note = f"Left out as no {kind}: {which}."
            notes.append(Alert(note) if name == "" else note)
        else:
            raise DataError(
                f"{table.place()}: cannot read the {kind} '{name}' that heads column "
                f"{column + 1}. {rows.advice(kind, name)}"
            )
    return notes

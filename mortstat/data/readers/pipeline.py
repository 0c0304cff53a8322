"""The one way from tables to a pair of deaths and exposures, for every reader.

Each table's layout is known. Its columns are chosen, its rows labelled and laid out as ages by
years, and then the measures are checked and joined.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import pandas as pd

from mortstat.base.errors import DataError
from mortstat.data.readers import database
from mortstat.data.readers.joining import pairing, quantities
from mortstat.data.readers.joining.pairing import Pair
from mortstat.data.readers.parsing import columns, duplicates, headers, measures, numerals, rows
from mortstat.data.readers.parsing.layout import Layout
from mortstat.data.readers.parsing.measures import Measure

# The tables of one measure: a single one, or a sheet for each year.
Tables = Sequence[Layout]


def _sole(tables: Tables, role: str, mark: str | None, is_alone: bool = False) -> Measure:
    """Read a table that holds one measure."""
    read = []
    for table in tables:
        if table.request.is_database:
            said = database.kind(table, is_alone)
        else:
            said = None if role in table.request.names else headers.kind_of(table.sheet.caption)
        kind, found = columns.sole(table, "rates" if said == "rates" and is_alone else role)
        (measure,) = measures.read(table, {role: found}, mark)
        measure.kind = (said or kind) if table.request.is_database else (kind or said)
        read.append(measure)
    frame = pd.concat([each.frame for each in read], axis=1) if len(read) > 1 else read[0].frame
    notes = [note for each in read for note in each.notes]
    return replace(read[0], frame=frame, notes=notes)


def _life_table(table: Layout) -> DataError:
    found = headers.matches(table.header, "rates", {})
    rates = f", or pass rates={table.header[found[0]]!r} for its rates alone" if found else ""
    return DataError(
        f"{table.sheet.name} is a life table: its dx and ex are not counts. Read it with "
        "read_life_table. Or give real deaths and exposures, naming their columns with deaths= and "
        f"exposures={rates}."
    )


def _by_indicator(table: Layout, mark: str | None) -> list[Measure]:
    """Read a table with one column of counts, and one that says which are deaths."""
    request, roles = table.request, ("deaths", "exposures")
    for indicator in rows.indicators(table):
        held = indicator.values[:100].tolist()
        named = {role: headers.matches(held, role, request.names) for role in roles}
        if all(len(each) == 1 for each in named.values()):
            break
    else:
        return []
    names, found = {kind: name for kind, name in request.names.items() if kind in table.down}, []
    for role, (at,) in named.items():
        where = {**request.where, headers.Implied(indicator.name): held[at]}
        own = replace(request, names=names, where=where)
        found.append(replace(_sole([replace(table, request=own)], role, mark), kind=role))
    return found


def _in_one_table(table: Layout, mark: str | None) -> list[Measure]:
    """Read the deaths or rates, and the exposures if the table has them."""
    names, role = table.request.names, table.request.first_role
    if table.request.is_database:
        database.check(rates := _sole([table], role, mark, is_alone=True), None)
        return [rates]
    if headers.is_life_table(table.header) and role == "deaths" and "exposures" not in names:
        raise _life_table(table)
    roles = "deaths", "rates", "exposures"
    has = {each for each in roles if headers.matches(table.names, each, names)}
    if not has & {"deaths", "exposures"} and (found := _by_indicator(table, mark)):
        return found
    if "deaths" not in {*has, *names} and "rates" in has:
        role = "rates"
    is_unnamed = table.across or any(
        headers.heading(name).sex or headers.matches([name], "value", {}) for name in table.header
    )
    if "exposures" not in {*has, *names} and (role == "rates" or (is_unnamed and not has)):
        return [_sole([table], role, mark, is_alone=True)]
    if role == "rates" and role not in {*has, *names}:  # quantity= says that these are rates
        role = "deaths"
    if not (first := columns.named(table, role)):
        raise table.lacks(role)
    if not (second := columns.named(table, "exposures")):
        if role == "rates":  # the only candidate was a life table's ex
            return measures.read(table, {role: first}, mark)
        raise table.lacks("exposures")
    died, lived = measures.read(table, {role: first, "exposures": second}, mark)
    if not quantities.is_life_expectancy(lived):
        return [died, lived]
    if table.request.first_role == "deaths":
        raise _life_table(table)
    died.notes.append(f"The column {lived.name!r} is taken for life expectancy, and not read.")
    return [died]


def _in_two_tables(first: Tables, second: Tables, mark: str | None) -> list[Measure]:
    died, lived = _sole(first, first[0].request.first_role, mark), _sole(second, "exposures", mark)
    if first[0].request.is_database:
        database.check(died, None)
        database.check(lived, died)
    wrong = (died, ("exposures", "population")), (lived, ("deaths", "rates"))
    if misplaced := [f"{m.source} holds {m.kind}" for m, kinds in wrong if m.kind in kinds]:
        swapped = ", so the two are swapped" if len(misplaced) == 2 else ""
        raise DataError(
            f"{' and '.join(misplaced)}{swapped}. Give the deaths first and the exposures second."
        )
    if quantities.is_life_expectancy(lived):
        raise DataError(
            f"{lived.source} holds life expectancies, not exposures. Give person-years lived."
        )
    return [died, lived]


def check_applied(read: list[Measure]) -> None:
    """A name that no table has is a mistake, though one that only one of two has is not."""
    tables = [measure.table for measure in read]
    for measure in read:
        table, request = measure.table, measure.table.request
        sharing = [each for each in read if each.table.request.where == request.where]
        for key in request.where:
            if not any(key in each.rows.used for each in sharing):
                free = [i for i in range(len(table.header)) if i not in table.across]
                held = [*(rows.column_name(table, i) for i in free), *table.bands]
                raise DataError(
                    f"where= names {key!r}, which is not a column of {table.sheet.name}. Choose "
                    f"among {headers.listed(held)}."
                )
        for role, name in request.names.items():
            strict = {role: str(name)}
            if isinstance(name, headers.Shared) and not any(
                headers.matches(t.header, role, strict) for t in tables
            ):
                raise headers.absent(table.sheet.name, table.header, role, strict)


def _measures(first: Tables, second: Tables, mark: str | None) -> list[Measure]:
    return _in_two_tables(first, second, mark) if second else _in_one_table(first[0], mark)


def read(first: Tables, second: Tables = ()) -> Pair:
    """Read deaths and exposures from one table or from two, or else rates alone."""
    duplicates.refuse_early(partial(_measures, mark=None), first, second)
    attempt = partial(_measures, first, second)
    try:
        found = attempt(None)
    except numerals.AmbiguousMarkError:
        # Where 1.234 could be either, take the one reading that gives possible data.
        readings = {}
        for mark in ".,":
            with suppress(DataError):
                if len(pair := attempt(mark)) == 2 and quantities.is_possible(*pair):
                    readings[mark] = pair
        if len(readings) != 1:
            raise
        mark, found = readings.popitem()
        found[0].notes.append(f"The decimal mark is taken to be '{mark}': the other does not fit.")
    check_applied(found)
    return pairing.join(*found) if len(found) == 2 else pairing.alone(*found)

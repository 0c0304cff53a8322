"""Published life tables."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import filterfalse
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.errors import DataError
from mortstat.data import labels as label_reading
from mortstat.data.labels import Span
from mortstat.data.notes import Alert, announced, some
from mortstat.data.readers import database, pipeline
from mortstat.data.readers.formats import containers, files, sheets
from mortstat.data.readers.formats.containers import Container
from mortstat.data.readers.formats.files import PathOrFile
from mortstat.data.readers.joining import life_periods, life_rates
from mortstat.data.readers.keywords import Labels, Where
from mortstat.data.readers.parsing import (
    columns,
    duplicates,
    headers,
    layout,
    life_columns,
    measures,
    rows,
)
from mortstat.data.readers.parsing.columns import Columns
from mortstat.data.readers.parsing.layout import Layout
from mortstat.data.readers.parsing.life_columns import SOURCES, symbol
from mortstat.data.readers.parsing.measures import Measure
from mortstat.data.readers.parsing.request import Request
from mortstat.data.surface import MortalityData

# For each quantity, its table and its columns there.
_Wanted: TypeAlias = dict[str, tuple[Layout, Columns]]

# Lines whose years are not those of the rates.
_IMPRINT = re.compile(r"(?i)releas|publi[cs]|modified|updated|©|copyright|source|report|erstellt")
_KIND = re.compile(r"period|cohort|coh(?=life)|ltcoh|kohorte|generationen")


def read_life_table(
    path: PathOrFile | pd.DataFrame,
    sex: str | int | None = None,
    year: int | None = None,
    sheet: str | int | Sequence[str | int] | None = None,
    where: Where | None = None,
    *,
    quantity: Literal["m", "q", "l"] | None = None,
    rates: str | None = None,
    labels: Labels | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    label: str | None = None,
) -> MortalityData:
    """Read death rates by age and year from a published life table.

    The rates are the table's m, or else come from its q, or else from its survivors l. Where it
    has several of these, they are checked against each other. From q or l the rate is
    −log(1 − q) per year of age. Files are opened as by `read_table`.

    Parameters
    ----------
    path : path, file or DataFrame
        One table or many: stacked, side by side, or a sheet for each year or period.
    sex : str, optional
        "male", "female" or "total", if the file holds several.
    year : int, optional
        The year of a table that has none, or only one in its title. Of several, the one to read.
    sheet : str, int or list of them, optional
        A workbook's sheets, by name or by position from 0. By default, all that hold a life table.
    where : dict, optional
        The rows to keep, such as ``{"GEO": "Canada"}``.
    quantity : {"m", "q", "l"}, optional
        The one quantity to read, unchecked. It also says what a table holds whose headings do not.
    rates : str, optional
        The heading of the one column to read.
    labels, decimal, encoding, label : optional
        As for `read_table`.

    Returns
    -------
    MortalityData
        Rates alone. Periods such as 2017–2019 are labelled by their middle years, unless they
        follow each other without gap or overlap. ``notes`` says what was read and left out.

    Raises
    ------
    DataError
        If the table is ambiguous or faulty, or m, q and l disagree in most cells.

    Warns
    -----
    DataWarning
        If m, q and l disagree in some cells by more than rounding and the ages at death explain.

    Examples
    --------
    >>> import io
    >>> table = io.StringIO("x,qx,lx\\n80,0.05,1000\\n81,0.06,950\\n82,0.07,893")
    >>> ms.read_life_table(table, year=2020)
    <MortalityData: ages 80–82; years 2020–2020; rates alone>
    """
    checks.choice("quantity", quantity, (None, *SOURCES))
    year = None if year is None else checks.integer("year", year, 1000)
    source = _opened(path, encoding)
    request = Request(sex=sex, where=where or {}, labels=labels or {}, decimal=decimal)
    request = replace(request, names={"rates": rates} if rates else {}, is_life_table=True)
    notes: list[str] = []
    read = list(map(_quantities, _tables(source, sheet, request, quantity, year, notes)))
    firsts = [next(iter(each.values())) for each in read]
    if len(sexes := {each.sex for each in firsts} - {None}) > 1:
        held = some(sorted(map(repr, sexes)))
        raise DataError(f"{source.name} holds several sexes: {held}. Pass one of them as sex=.")
    frames = [life_rates.rates(each, year, notes) for each in read]
    frame, step = life_periods.combined(frames, year, source.name, notes)
    if label is None:
        table = firsts[0].table
        name = database.country([table]) if database.recognises(table) else _name(table, source)
        label = ", ".join(filter(None, [name, firsts[0].sex]))
    return MortalityData.from_rates(frame, year_step=step, label=label, notes=announced(notes))


def _opened(path: PathOrFile | pd.DataFrame, encoding: str | None) -> Container:
    if isinstance(path, pd.DataFrame):
        return Container("the frame", {"": lambda: [sheets.from_frame(path)]})
    return containers.opened(path, encoding)


def _name(table: Layout, source: Container) -> str:
    """A name for the population: the place chosen, or else the file's."""
    chosen = table.request.where.items()
    places = [value for key, value in chosen if headers.is_place(key) and isinstance(value, str)]
    own = "" if table.sheet.is_frame else headers.population_in(files.stem(source.name))
    return str(label_reading.after_code(places[0])) if places else own


def _with_year(table: Layout, part: str, year: int | None, notes: list[str]) -> Layout:
    """Date a table that may have no years of its own: by its sheet, by `year` or by its title."""
    found = set(label_reading.periods(files.short(part)) or ([Span(year)] if year else []))
    if not found and not table.across and "year" not in table.down:
        lines = filterfalse(_IMPRINT.search, [*table.title_lines, *map(str, table.header)])
        found = {p for line in lines for p in label_reading.periods(line) if p.first > 1000}
        if len(found) == 1:
            notes.append(f"The title of {table.sheet.short} dates it to {min(found)}.")
    own = str(found.pop()) if len(found) == 1 else ""
    return replace(table, request=replace(table.request, year=own))


def _find(trials: list[sheets.Sheet], request: Request) -> Layout:
    found = None if request.names else life_columns.search(trials, request)
    table = found or layout.find(trials, request)
    said = (_KIND.findall(each.lower()) for each in (table.sheet.caption, table.title))
    if "period" not in next(filter(None, said), ["period"]):
        raise DataError(
            f"{table.sheet.name} seems to be by year of birth. Give a period life table."
        )
    return table


def _by_indicator(table: Layout) -> _Wanted:
    """The rows of each quantity, where one column holds the values and another names them."""
    request, best = table.request, dict[str, list]()
    for indicator in rows.indicators(table):
        held, column = indicator.values.tolist(), rows.column_for(table, indicator.name)
        for key, wanted in request.where.items():
            if rows.column_for(table, key) == column:
                every = np.arange(len(indicator.codes))
                keep = rows.kept(indicator, wanted, every, table.sheet.name)[0]
                held = indicator.held(every[keep])
        named = {k: its for k in (*SOURCES, "e") if (its := [v for v in held if symbol(v) == k])}
        if named.keys() & SOURCES and len(named) >= len(best):
            best, name = named, headers.Implied(indicator.name)
    found = {}
    for letter, values in best.items():
        own = replace(table, request=replace(request, where={**request.where, name: values}))
        found[letter] = own, columns.sole(own, "rates")[1]
    return found


def _wanted(table: Layout, quantity: str | None) -> _Wanted:
    """Where each quantity stands: in its own columns or rows, or else all over the table."""
    name = table.request.names.get("rates")
    named = {} if name else life_columns.by_symbol(table)
    found = {letter: (table, own) for letter, own in named.items()}
    if not found.keys() & SOURCES:
        found = {} if name else _by_indicator(table)
    if not found:
        said = [name] if name else [*table.title_lines, table.sheet.caption]
        letters = {quantity} if quantity else {*map(symbol, said)} & {*SOURCES}
        if len(letters) != 1 or not (name or not columns.named(table, "deaths")):
            raise DataError(
                f"Nothing in {table.sheet.name} is headed mx, qx or lx; it has "
                f"{headers.listed(table.header)}. Say what it holds with quantity='m', 'q' or 'l', "
                "and name the column with rates=. For deaths and exposures, use read_table."
            )
        return {letters.pop(): (table, columns.sole(table, "rates")[1])}
    if quantity and quantity not in found:
        held = [letter for letter in SOURCES if letter in found]
        raise DataError(f"{table.sheet.name} has no {quantity}. Choose quantity= among {held}.")
    return {k: each for k, each in found.items() if quantity in (None, k) or k == "e"}


def _quantities(wanted: _Wanted) -> dict[str, Measure]:
    """Read one sex's quantities, the best first."""
    best, sexes = next(iter(wanted.values()))
    sex = best.request.choose_sex(best.sheet.name, list(sexes))[1][0][0] if any(sexes) else ""
    read = {}
    for letter, (table, own) in wanted.items():
        if sex not in own or (letter == "e" and not table.across and len(own[sex]) > 1):
            continue
        if not table.across and len(own[sex]) > 1:  # with the headings above, as rates= has them
            named = layout.search([table.sheet], table.request) or table
            header = named.names if len(named.names) > max(own[sex]) else table.header
            headers.only(table.sheet.name, header, f"{letter}x", own[sex], "rates")
        table, chosen = life_columns.with_own_ages(table, own[sex][0]), {letter: {sex: own[sex]}}
        # In 1.234 the mark is the decimal one, except that survivors run to thousands.
        commas = "," in "".join(map(str, table.body.columns[own[sex][0]].tolist()))
        (read[letter],) = measures.read(table, chosen, "," if commas != (letter == "l") else ".")
    pipeline.check_applied(list(read.values()))
    return read


def _is_for(wanted: _Wanted, sex: str | None) -> bool:
    """Whether a table may hold this sex, going by its headings or else its title."""
    table, own = next(iter(wanted.values()))
    held = {each or headers.sex_in(table.title) for each in own}
    return sex is None or "sex" in table.down or bool(held & {None, sex})


def _left_out(titles: list[str], why: str) -> list[str]:
    """A note on sheets that are not read, and a warning if years may be lost with them."""
    kind = Alert if any(map(label_reading.periods, titles)) else str
    return [kind(f"Left out {why}: the sheets {some(titles, 10)}.")] if titles else []


def _tables(
    source: Container,
    sheet: str | int | Sequence[str | int] | None,
    request: Request,
    quantity: str | None,
    year: int | None,
    notes: list[str],
) -> list[_Wanted]:
    """The tables in the sheets that are named, or else in all that hold one for this sex."""
    titles, sex = list(source.parts), label_reading.sex(request.sex)
    if sheet is not None:
        named = [sheet] if isinstance(sheet, str) or not isinstance(sheet, Sequence) else sheet
        titles = list(map(source.title, named))
    elif len(titles) > 1:
        titles = [t for t in titles if not sex or life_columns.sex_named(t) in ("", sex)]
        years = {t: list(map(life_rates.middle, label_reading.periods(t))) for t in titles}
        titles = [t for t in titles if year in years[t]] or titles
    tables, others = {}, []
    for title in titles:
        try:
            table = _find(source.parts[title](), request)
            duplicates.refuse_early(lambda own: _quantities(_wanted(own[0], quantity)), [table])
            tables[title] = _wanted(table, quantity)
        except DataError:
            if sheet is not None or len(titles) == 1 or label_reading.periods(title, whole=True):
                raise
            others.append(title)
    if not tables:
        raise DataError(
            f"Found no life table in the sheets {some(list(source.parts), 20)} of {source.name}. "
            "Name one with sheet= to see why."
        )
    dated = [title for title in tables if label_reading.periods(title)]
    if sheet is None and len(dated) > 1:  # beside sheets by year, a table is a worked example
        notes += _left_out([t for t in tables if t not in dated], "as not named by a year")
        tables = {title: tables[title] for title in dated}
    notes += _left_out(others, "as no period life tables")
    lacking = [title for title, wanted in tables.items() if not _is_for(wanted, sex)]
    if sheet is None and 0 < len(lacking) < len(tables):
        tables = {title: wanted for title, wanted in tables.items() if title not in lacking}
        notes += _left_out(lacking, f"as having no table for sex={sex!r}")
    year = year if len(tables) == 1 else None
    return [
        {k: (_with_year(table, title, year, notes), own) for k, (table, own) in wanted.items()}
        for title, wanted in tables.items()
    ]

"""Tables of deaths and exposures in files of any format."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, TypeAlias

from mortstat.base.docstrings import described
from mortstat.base.errors import DataError, DataWarning, warn
from mortstat.data import labels as label_reading
from mortstat.data.labels import ExposureType, Population
from mortstat.data.notes import announced
from mortstat.data.readers import database, pipeline, who
from mortstat.data.readers.formats import containers, files
from mortstat.data.readers.formats.containers import Container
from mortstat.data.readers.formats.files import PathOrFile
from mortstat.data.readers.joining.pairing import Pair
from mortstat.data.readers.keywords import CENTRAL, READING, Labels, Quantity, Where
from mortstat.data.readers.parsing import headers, layout, life_columns
from mortstat.data.readers.parsing.layout import Layout
from mortstat.data.readers.parsing.request import Request
from mortstat.data.surface import MortalityData, from_pair

# A workbook's sheet, by name or by position, or one for each of two tables.
Sheets: TypeAlias = str | int | tuple[str | int, str | int]
# A column's name, or its name in each of two tables.
ColumnName: TypeAlias = str | tuple[str | None, str | None]

_SUFFIX = re.compile(r"(?i)\.(csv|tsv|txt|dat|xlsx?|ods|zip|gz|dta|parquet|rds|rda|rdata)$")


@described(READING)
def read_table(
    path: PathOrFile,
    exposures: PathOrFile | None = None,
    sex: str | int | None = None,
    sheet: Sheets | None = None,
    *,
    age: ColumnName | None = None,
    year: ColumnName | None = None,
    deaths: ColumnName | None = None,
    sex_column: ColumnName | None = None,
    exposures_column: ColumnName | None = None,
    rates: ColumnName | None = None,
    quantity: Quantity | None = None,
    where: Where | tuple[Where, Where] | None = None,
    labels: Labels | tuple[Labels, Labels] | None = None,
    population: Population | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    exposure_type: ExposureType = CENTRAL,
    label: str | None = None,
    age_widths: int | None = None,
    open_ended: bool | None = None,
    year_step: int | None = None,
) -> MortalityData:
    """Read deaths and exposures from text, a workbook, or a JSON-stat, Stata, parquet or R file.

    The format, delimiter, encoding, header, layout and number format are detected. Titles, empty
    rows, totals and footnotes are passed over. A file may be zipped or compressed.

    Parameters
    ----------
    path : path or file
        A table of deaths and exposures, of the deaths alone, or of rates; long or wide.
    exposures : path, file or str, optional
        The table of exposures if it is a separate file, or else the name of their column.
    sheet : str, int or pair of them, optional
        A workbook's sheet, a zip's file or an R workspace's object, by name or by position from 0.
        ``(deaths, exposures)`` names two.
    age, year, deaths, sex_column, exposures_column : str or pair of them, optional
        The columns' names. By default they are guessed. A pair names the column in each of two
        tables, with None for a guess. `where` and `labels` may be pairs too.
    decimal : {".", ","}, optional
        The decimal mark, for a file in which ``1.234`` could be read either way.
    encoding : str, optional
        Needed only for column names in a code page other than Windows-1252.
    label : str, optional
        The population's name. By default, the file's name and the sex.

    Returns
    -------
    MortalityData
        Its ``notes`` say what was converted or left out.

    Raises
    ------
    DataError
        If the table is ambiguous or faulty. The message gives the row.

    Warns
    -----
    DataWarning
        If counts were left out: those of unknown age, or years or ages that one table lacks. Also
        if the table seems to hold something other than what it is read as.

    Examples
    --------
    >>> import io
    >>> rows = ms.datasets.load_denmark().to_frame().assign(region="All")
    >>> ms.read_table(io.StringIO(rows.to_csv()), where={"region": "All", "age": range(60, 90)})
    <MortalityData: All; ages 60–89; years 1974–2012; 848,060 deaths>
    """
    if isinstance(exposures, str) and not _is_path(exposures):
        if exposures_column is not None:
            files.load(exposures)  # it was meant as a file, and this says that there is none
        exposures, exposures_column = None, exposures
    sources = [containers.opened(each, encoding) for each in (path, exposures) if each is not None]
    shared = Request(
        sex=sex,
        decimal=decimal,
        quantity=quantity,
        population=population,
        exposure_type=None if exposure_type is CENTRAL else exposure_type,
        open_ended=open_ended,
    )
    names = {"age": age, "year": year, "sex": sex_column, "deaths": deaths, "rates": rates}
    keywords = {**names, "exposures": exposures_column, "where": where, "labels": labels}
    try:
        pair, firsts = _read(sources, sheet, shared, keywords)
    except DataError as error:
        raise _pointed(error, sources, any((rates, quantity, deaths, exposures))) from None
    if label is None:
        name = database.country(firsts) if firsts[0].request.is_database else ""
        label = pair.label(name or _population(firsts, sources))
    return from_pair(MortalityData, pair, label, age_widths, open_ended, year_step)


def _pointed(error: DataError, sources: list[Container], is_named: bool) -> DataError:
    """The error, or one that points to `read_life_table` if the file is one."""
    is_open = len(sources) == 1 and "read_life_table" not in str(error)
    likeness = life_columns.likeness(sources[0]) if is_open else None
    if likeness == "sure" and not is_named:
        return DataError(
            f"{sources[0].name} is a life table, which holds no real deaths or exposures. Read its "
            "rates with read_life_table."
        )
    if likeness:
        return DataError(f"{error} For the rates of a life table, use read_life_table.")
    return error


def _read(
    sources: list[Container], sheet: Sheets | None, shared: Request, keywords: Mapping[str, Any]
) -> tuple[Pair, list[Layout]]:
    """The counts, and the first sheet of each table."""
    titles = _titles(sources, sheet, _requests(shared, keywords, 2)[0])
    # Two choices of rows make two tables of one.
    if len(titles) == 1 and isinstance(keywords["where"], tuple | list):
        titles *= 2
    requests = _requests(shared, keywords, len(titles))
    notes: list[str] = []
    tables = [
        [layout.find(who.as_long(source.parts[t](), request, notes), request) for t in each]
        for source, each, request in zip(sources * 2, titles, requests, strict=False)
    ]
    firsts = [each[0] for each in tables]
    if all(database.recognises(t) and "last modified" in t.title.lower() for t in firsts):
        database.country(firsts)  # refuses files of two countries
        tables = [[replace(t, request=replace(t.request, is_database=True))] for t in firsts]
    pair = pipeline.read(*tables)
    return pair._replace(notes=(*announced(notes), *pair.notes)), [each[0] for each in tables]


def _is_path(name: str) -> bool:
    return os.path.isfile(os.path.expanduser(name)) or bool(_SUFFIX.search(name))


def _requests(shared: Request, keywords: Mapping[str, Any], count: int) -> list[Request]:
    """What each of one or two tables is asked, from keywords that may be pairs."""
    given: list[dict[str, Any]] = [{} for _ in range(count)]
    for role, value in keywords.items():
        is_count = role in ("deaths", "rates", "exposures")
        if isinstance(value, tuple | list):
            if len(value) != 2 or count != 2:
                raise DataError(
                    f"{value!r} does not fit the number of tables. Give one value, or a pair if "
                    "there are two tables."
                )
            roles = [role.replace("exposures", "deaths"), "exposures"] if is_count else [role] * 2
            for into, own, each in zip(given, roles, value, strict=True):
                if each is not None:
                    into[own] = each
        elif value is not None and is_count:
            given[-1 if role == "exposures" else 0][role] = value
        elif value is not None:
            is_shared = count == 2 and role not in ("where", "labels")
            for into in given:
                into[role] = headers.Shared(value) if is_shared else value
    requests = []
    for i, names in enumerate(given):
        where, labels = names.pop("where", {}), names.pop("labels", {})
        requests.append(replace(shared, names=names, where=where, labels=labels, is_second=i > 0))
    return requests


def _population(tables: list[Layout], sources: list[Container]) -> str:
    """A name for the population: from the rows chosen, the sheets, or else the file."""
    for name, value in tables[0].request.where.items():
        if headers.is_place(name) and isinstance(value, str):
            return str(label_reading.after_code(value))
    captions = [t.sheet.caption for t in tables if headers.kind_of(t.sheet.caption)]
    named = [name for name in map(headers.population_in, captions) if name]
    if len(sources) == 1 and len({name.lower() for name in named}) > 1:
        warn(f"The sheets {captions} seem to be of different populations.", DataWarning)
    own = tables[0].sheet.caption if tables[0].sheet.is_frame else files.stem(sources[0].name)
    return named[0] if named else headers.population_in(own)


def _is_for(table: Layout, sex: str | None) -> bool:
    """Whether a table's title names this sex or none."""
    titled = (
        label_reading.sex(line.split()[-1])
        for line in table.title_lines
        if headers.matches(line.split()[:1], "sex", {})
    )
    return sex is None or (headers.sex_in(table.title) or next(titled, None)) in (None, sex)


def _default_titles(source: Container, roles: list[str], request: Request) -> list[list[str]]:
    """The sheets to read when none is named: those that leave no choice."""
    source = source.outermost()
    if len(source.parts) == 1:
        return [list(source.parts)]
    sex = label_reading.sex(request.sex)
    titles = [t for t in source.parts if request.sex is None or headers.sex_in(t) in (None, sex)]
    by_role = [[t for t in titles if headers.kind_of(files.short(t)) == role] for role in roles]
    if all(len(found) == 1 for found in by_role):
        return by_role
    yearly = [title for title in titles if request.read("year", title)]
    if len(yearly) > 1 and len(roles) == 1:
        return [yearly]
    holding = []
    for title in titles:
        table = layout.search(source.parts[title](), request)
        if table and _is_for(table, sex) and (table.across or "year" in table.down):
            holding.append(title)
        if len(holding) > 1:
            break
    if len(holding) == 1:
        return [holding]
    raise DataError(
        f"{source.name} has the sheets {list(source.parts)}. Name the one to read with sheet=, or "
        "two with sheet=(deaths, exposures)."
    )


def _titles(sources: list[Container], sheet: Sheets | None, request: Request) -> list[list[str]]:
    """For each of one or two tables, the sheets that hold it."""
    wanted = list(sheet) if isinstance(sheet, tuple | list) else [sheet] * len(sources)
    if not len(sources) <= len(wanted) <= 2:
        raise DataError(f"sheet must be one sheet or a pair (deaths, exposures), not {sheet!r}.")
    roles = ["deaths", "exposures"]
    if len(sources) == 1:
        if sheet is None:
            return _default_titles(sources[0], roles, request)
        return [[sources[0].title(each)] for each in wanted]
    # One sheet's name is for whichever of the two files has sheets.
    wanted = [
        None if list(b.parts) == [""] and any(o.parts.keys() != {""} for o in sources) else w
        for b, w in zip(sources, wanted, strict=True)
    ]
    return [
        _default_titles(source, [role], request)[0] if each is None else [source.title(each)]
        for source, role, each in zip(sources, roles, wanted, strict=True)
    ]

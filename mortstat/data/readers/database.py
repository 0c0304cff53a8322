"""What the files of the Human Mortality Database and its sister databases say of themselves."""

import re

from mortstat.base.errors import DataError
from mortstat.data import labels
from mortstat.data.notes import Alert
from mortstat.data.readers.parsing import headers
from mortstat.data.readers.parsing.layout import Layout
from mortstat.data.readers.parsing.measures import Measure

_COUNTRY = re.compile(r"(?i)(.+?),\s*(death|exposure|population size|population ?\(|life table)")
_CODE = re.compile(r"([A-Z]{3}[A-Z_]*?)[._][A-Z][a-z]")
_AT_RISK = re.compile(r"at risk|person.years|(mid.?year|mean|average) population|july 1st")
_WANTED = "Give the period files Deaths_1x1.txt and Exposures_1x1.txt."
_COHORT = f"is a cohort file: its years are years of birth. {_WANTED}"


def recognises(table: Layout) -> bool:
    """Whether a table has the columns of a database file, of one country or of all."""
    names = [labels.plain(name) for name in table.header if name != ""]
    names = names[1:] if names[:1] == ["popname"] else names
    shapes = (["female", "male", "total"], ["cohort", "female", "male"], ["mx", "qx", "ax"])
    return names[:2] == ["year", "age"] and names[2:5] in shapes


def kind(table: Layout, is_alone: bool) -> str | None:
    """What a file holds, by its title or else its name; files of no use are refused."""
    source, title, caption = table.sheet.name, table.title.lower(), table.sheet.caption
    if "lexis" in title or "cohort" in map(labels.plain, table.header):
        raise DataError(f"{source} is split into Lexis triangles. {_WANTED}")
    if "cohort" in title or re.search(r"(?<![A-Za-z])c(Exposures|Deaths|Mx)|ltcoh", caption):
        raise DataError(f"{source} {_COHORT}")
    if "life table" in title or headers.is_life_table(table.header):
        if is_alone:
            return "rates"
        raise DataError(
            f"{source} is a life table, which holds no real counts. {_WANTED} For its rates, give "
            "it alone."
        )
    titled, named = headers.kinds_in(title), headers.kinds_in(caption)
    if _AT_RISK.search(f"{title} {table.header}".lower()):
        titled.add("exposures")
    # "Population" decides last, as it is also part of names such as "Total Population".
    for kinds in (titled - {"population"}, named - {"population"}, titled | named):
        if len(kinds) == 1:
            return kinds.pop()
    return None


def _names(table: Layout) -> list[str]:
    """The population as the title names it and as the file's name does; "" where one does not."""
    found = _COUNTRY.match(table.title[:300]), _CODE.match(table.sheet.caption)
    return [match[1].strip('#" ') if match else "" for match in found]


def country(tables: list[Layout]) -> str:
    """The name of the one population that the files describe."""
    first, second = tables[0], tables[-1]
    for table in tables:  # a file of the wrong kind is the greater fault
        kind(table, len(tables) == 1)
    pairs = list(zip(_names(first), _names(second), strict=True))
    for one, other in filter(all, pairs):
        if headers.words(one.lower()) == headers.words(other.lower()):
            return one
        raise DataError(
            f"{first.sheet.name} is for {one}, but {second.sheet.name} is for {other}. "
            "Give two files of the same country and population."
        )
    return next((name for pair in pairs for name in pair if name), "")


def is_of(table: Layout, wanted: str) -> bool:
    """Whether a file's title or name says that it is of this country."""
    return labels.plain(wanted) in map(labels.plain, _names(table))


def check(measure: Measure, died: Measure | None) -> None:
    """Go by the values where a file has no title; `died` is given if it is the second file."""
    missing, years = measure.frame.isna().to_numpy(), measure.frame.columns
    # Only a cohort file lacks its first years' young ages and its last years' old ones.
    corners = missing[0, 0] and missing[-1, -1] and not missing[0, -1]
    if measure.kind is None and corners and not missing[:, 0].all():
        raise DataError(f"{measure.source} {_COHORT}")
    if any(year.endswith(("+", "-")) for year in years):
        measure.kind = "population"
    if measure.absent:
        message = f"{measure.source} may be cut short: it lacks {measure.absent:,} of its rows"
        measure.notes.append(Alert(f"{message}, whose cells are taken as missing."))
        measure.absent = 0
    if died is None or measure.kind or measure.table.request.population:
        return
    last = labels.year(died.frame.columns.max())
    if last and list(years.difference(died.frame.columns)) == [str(last.first + 1)]:
        raise DataError(
            f"{measure.source} has no title and runs one year past the deaths, so it may hold "
            "1 January populations or exposures. Put Population or Exposures in its name."
        )

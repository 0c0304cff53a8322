"""Finding the table in a sheet: its header's rows, and where the ages, years and sexes are."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from mortstat.base.errors import DataError
from mortstat.data import labels, words
from mortstat.data.readers.formats.sheets import (
    CALCULATE,
    UNCALCULATED,
    Body,
    Cell,
    Sheet,
    cell_at,
    paired,
    unjoined,
)
from mortstat.data.readers.parsing import headers
from mortstat.data.readers.parsing.numerals import is_figure, is_number
from mortstat.data.readers.parsing.request import Request

_TITLE_ROWS = 60
_PROBE_ROWS = 12
_YEAR_WITHIN = re.compile(r"(?<![\d.,])[12]\d{3}(?: ?- ?[12]\d{3})?(?![\d.,])")
_HINTS = {"age": words.AGE, "year": rf"{words.YEAR}|{words.TIME}|yearly"}


@dataclass(frozen=True)
class Layout:
    """A sheet whose header is known: it takes up the rows from `top` to `last`.

    `down` gives the columns of the age, year and sex labels. A wide table lacks one of age and
    year there, and `across` gives that label for each column of numbers. `bands` are the header's
    other rows, by name. `names` say what each column counts, going by all that is written above it.
    """

    sheet: Sheet
    request: Request
    top: int
    last: int
    header: list[Cell]
    names: list[Cell]
    down: dict[str, int]
    across: dict[int, Cell] = field(default_factory=dict)
    bands: dict[str, list[Cell]] = field(default_factory=dict)

    @cached_property
    def title_lines(self) -> list[str]:
        joint = ", " if self.sheet.delimiter == "," else " "
        rows = self.sheet.rows[: self.top]
        return [joint.join(str(cell) for cell in row if cell != "") for row in rows]

    @property
    def title(self) -> str:
        return " ".join(self.title_lines)

    @property
    def across_kind(self) -> str:
        return "year" if "age" in self.down else "age"

    @property
    def age_heading(self) -> str:
        return labels.plain(self.header[self.down["age"]]) if "age" in self.down else "age"

    @property
    def body(self) -> Body:
        return self.sheet.body(self.last, len(self.header))

    def place(self, row: int | None = None) -> str:
        """A row of the body, or else the header, as the user knows it."""
        number = self.sheet.numbers[self.last] if row is None else self.body.numbers[row]
        return f"{self.sheet.name}, row {number}"

    def lacks(self, role: str) -> DataError:
        """The error for a column of counts that was not found."""
        held = list(dict.fromkeys(self.names)) if role in self.request.names else self.header
        names, keyword = self.request.names, self.request.keyword(role)
        return headers.absent(self.sheet.name, held, role, names, keyword)


def _below(sheet: Sheet, at: int) -> list[list[Cell]]:
    return sheet.rows[at + 1 : at + 1 + _PROBE_ROWS]


def header_at(sheet: Sheet, at: int) -> list[Cell]:
    """The row as a header; R's write.table gives the column of row names no field."""
    header = sheet.rows[at]
    longer = [row[0] for row in _below(sheet, at) if len(row) == len(header) + 1 and row[-1] != ""]
    named = 2 * len(longer) > len(_below(sheet, at)) and len(set(longer)) == len(longer)
    return ["", *header] if sheet.delimiter and named else header


def spread_out(row: Sequence[Cell], first: int, width: int) -> list[Cell]:
    """A header's row from column `first` on, each label repeated over the columns that it spans."""
    cells: list[Cell] = [""] * (first + 1)
    for column in range(first, width):
        cells.append(cells[-1] if cell_at(row, column) == "" else row[column])
    return cells[1:]


def joined_down(rows: Sequence[Sequence[Cell]], width: int) -> list[Cell]:
    parts = ((str(cell_at(row, column)) for row in rows) for column in range(width))
    return [" ".join(dict.fromkeys(filter(None, each))) for each in parts]


def _continues_header(row: list[Cell], first: int, down: dict[str, int], request: Request) -> bool:
    """Whether the row has words above the columns of numbers, which start at `first`."""
    if any(request.read(kind, cell_at(row, column)) for kind, column in down.items()):
        return False
    written = [cell for cell in row[first:] if cell != ""]
    return bool(written) and not any(map(is_figure, written))


def _alike(sheet: Sheet, at: int, kind: str, columns: list[int], request: Request) -> list[int]:
    """One of the columns, if they all say the same, as a code and its label do."""
    read = labels.sex if kind == "sex" else lambda cell: request.read(kind, cell)
    readings = {i: tuple(read(cell_at(row, i)) for row in _below(sheet, at)) for i in columns}
    filled = [i for i in columns if any(readings[i])]
    if len({readings[i] for i in filled}) == 1:
        return filled[:1]
    # Under AGE stand an office's own codes, and under Age what they mean.
    names = {i: str(header_at(sheet, at)[i]) for i in columns}
    worded = [
        i for i, name in names.items() if not name.isupper() and name.upper() in names.values()
    ]
    return worded if len(columns) == 2 and worded and worded[0] in (filled or columns) else columns


def _long(sheet: Sheet, at: int, down: dict[str, int], request: Request) -> Layout:
    """A long table, whose header may name the measures in one row and the sexes in another."""
    header = header_at(sheet, at)
    first, top, last = max(down.values()) + 1, at, at
    for row in _below(sheet, at)[:2]:
        is_continued = len(row) > first + 1 and _continues_header(row, first, down, request)
        if sheet.is_frame or not is_continued:
            break
        last += 1
    width = max(len(header), *map(len, sheet.rows[at : last + 1]))

    def names() -> list[Cell]:
        upper = [spread_out(row, first, width) for row in sheet.rows[top:last]]
        own = header if last == at else sheet.rows[last]
        return [*header[:first], *joined_down([*upper, own], width)[first:]] if upper else header

    while top and len(named := [name for name in names()[first:] if name != ""]) > len(set(named)):
        if all(cell == "" for cell in sheet.rows[top - 1][first:]):
            break
        top -= 1
    return Layout(sheet, request, top, last, names(), names(), down)


def _named_labels(row: list[Cell], request: Request) -> dict[str, list[int]]:
    ages = headers.matches(row, "age", request.names) if len(row) > 1 else []
    years = headers.matches(row, "year", request.names) if ages else []
    return {"age": ages, "year": years} if years else {}


def _by_names(sheet: Sheet, at: int, request: Request, is_header: bool = False) -> Layout | None:
    """A long table whose header names an age and a year; `is_header` asks for no proof of it."""
    if not _named_labels(sheet.rows[at], request):
        return None
    header = header_at(sheet, at)
    found = _named_labels(header, request)
    # A title such as "Deaths by age and year" is told from a header by the rows under it.
    for row in _below(sheet, at):
        read = {k: any(request.read(k, cell_at(row, i)) for i in found[k]) for k in found}
        is_total = any(labels.is_total(cell_at(row, i)) for i in found["age"])
        is_header |= read["year"] and (read["age"] or is_total)
        if is_header or _named_labels(row, request):
            break
    if not is_header:
        return None
    down = {
        kind: headers.only(sheet.name, header, kind, _alike(sheet, at, kind, each, request))
        for kind, each in found.items()
    }
    return _long(sheet, at, down, request)


def _label_column(
    header: list[Cell], rows: list[list[Cell]], kind: str, among: Sequence[int], request: Request
) -> tuple[int, int] | None:
    """The column whose cells are ages or years, and how sure that is.

    3 is for a usual name, 2 for a name that hints at it, 1 for labels in words or no name at all,
    and 0 for bare numbers under some other name.
    """
    named = headers.matches(header, kind, request.names)
    is_given = kind in request.names and not isinstance(request.names[kind], headers.Shared)
    ranked = []
    for column in named if is_given else among:
        name, cells = header[column], [cell_at(row, column) for row in rows]
        read = [cell for cell in cells if cell != "" and request.read(kind, cell)]
        if not read or (column not in named and headers.mentions(name, words.BIRTH)):
            continue
        is_full = 2 * len(read) >= len(cells) - cells.count("")
        is_worded = is_full and not all(map(is_number, read))
        # "Age at death" holds ages, and "Deaths by age" does not.
        leading = " ".join(headers.words(name)[:1]) if headers.kinds_in(str(name)) else name
        is_hinted = headers.mentions(leading, _HINTS[kind])
        sureness = (
            3 if column in named else 2 if is_hinted else int(is_worded or (is_full and name == ""))
        )
        ranked.append((sureness, is_worded, len(read), column))
    return (max(ranked)[-1], max(ranked)[0]) if ranked else None


def _by_values(sheet: Sheet, at: int, request: Request, kinds: Sequence[str]) -> Layout | None:
    """A long table whose labels show what they are, under unusual headings or none."""
    header = header_at(sheet, at)
    if len(header) < 2 or any(map(is_number, header)) or any(map(is_figure, header[1:])):
        return None
    if any(len(_across(header, kind, request)) > 1 for kind in ("year", "age")):
        return None
    rows = _below(sheet, at)
    start = next((i for i, row in enumerate(rows) if any(map(is_number, row[1:]))), None)
    # Between a header and its first numbers there can only be a block's heading.
    if start is None or any(cell != "" for row in rows[:start] for cell in row[1:]):
        return None
    down: dict[str, int] = {}
    for kind in kinds:
        among = [column for column in range(len(header)) if column not in down.values()]
        found = _label_column(header, rows[start:], kind, among, request)
        if not found or not found[1] or found[0] not in among:
            return None
        down[kind] = found[0]
    counted = [i for i, name in enumerate(header) if name != "" and i not in down.values()]
    labelled = [r for r in rows if all(request.read(k, cell_at(r, i)) for k, i in down.items())]
    if not any(is_figure(cell_at(row, i)) for row in labelled for i in counted):
        return None
    return _long(sheet, at, down, request)


def _taken_apart(cell: Cell, kind: str, request: Request) -> tuple[str, str] | None:
    """The label and the rest, from a heading such as ``Total 2018`` or ``Males 5-9``."""
    if not isinstance(cell, str) or is_number(cell):
        return None
    if kind == "year":
        found = _YEAR_WITHIN.findall(cell)
        label, rest = found[0] if len(found) == 1 else "", _YEAR_WITHIN.sub(" ", cell)
    else:
        parts = re.split(r"[\s_,]+", cell)
        others = [part for part in parts if labels.sex(part) or headers.kinds_in(part)]
        label, rest = " ".join(part for part in parts if part not in others), " ".join(others)
    return (label, " ".join(rest.split()).strip("_,. ")) if request.read(kind, label) else None


def _across(header: list[Cell], kind: str, request: Request) -> dict[int, tuple[Cell, str]]:
    plain = {i: (cell, "") for i, cell in enumerate(header) if request.read(kind, cell)}
    if 2 * len(plain) > len(header):
        return plain
    parts = {
        i: _taken_apart(cell, kind, request) for i, cell in enumerate(header) if i not in plain
    }
    compound: dict[int, tuple[Cell, str]] = {i: each for i, each in parts.items() if each}
    return dict(sorted((compound | plain).items())) if len(compound) > len(plain) else plain


def _banded(table: Layout, rests: dict[int, str]) -> Layout:
    """Add the header's other rows to a wide table: sexes under the years, say, or above them."""
    sheet, at, first = table.sheet, table.last, min(table.across)
    header, across, top, last = list(table.header), dict(table.across), at, at
    for row in _below(sheet, at)[:3]:
        if sheet.is_frame or not _continues_header(row, first, table.down, table.request):
            break
        last += 1
    lower = sheet.rows[at + 1 : last + 1]
    width = max(map(len, [header, *lower]))
    header += [""] * (width - len(header))
    for column in range(first + 1, width):
        if header[column] == "" and any(cell_at(row, column) != "" for row in lower):
            header[column] = header[column - 1]
            if column - 1 in across:
                across[column], rests[column] = across[column - 1], rests[column - 1]
    for row in lower:  # the stub's names may stand on any of the header's rows
        header[:first] = [cell_at(row, i) or header[i] for i in range(first)]
    spread = {n: spread_out(sheet.rows[n], first, width) for n in range(at + 1, last + 1)}
    rest: list[Cell] = [rests.get(column, "") for column in range(width)]

    def repeats() -> bool:
        keys = {(cell, rest[i], *(row[i] for row in spread.values())) for i, cell in across.items()}
        return len(keys) < len(across)

    while top and repeats() and any(cell != "" for cell in sheet.rows[top - 1][first:]):
        top -= 1
        spread = {top: spread_out(sheet.rows[top], first, width), **spread}
    bands = {"heading": rest} if any(rest) else {}
    for n, row in spread.items():
        stub = [cell for cell in sheet.rows[n][:first] if cell != "" and n < at]
        bands[str(stub[-1]) if stub else f"row {sheet.numbers[n]}"] = row
    joined = joined_down(list(bands.values()), width)
    names = [joined[column] if column in across else "" for column in range(width)]
    across = dict(sorted(across.items()))
    return replace(
        table, top=top, last=last, header=header, names=names, across=across, bands=bands
    )


def _wide(sheet: Sheet, at: int, request: Request) -> Layout | None:
    header = header_at(sheet, at)
    if len(header) < 2:
        return None
    for top, side in (("year", "age"), ("age", "year")):
        across = _across(header, top, request)
        others = [i for i in range(len(header)) if i not in across]
        # A row of data has counts that are no labels, or starts with a label of the other kind.
        corner = [i for i in others if i < min(across, default=0)]
        figures = sum(is_number(header[i]) for i in others)
        if 2 * figures >= len(across) or any(request.read(side, header[i]) for i in corner):
            continue
        named = [i for i in headers.matches(header, side, request.names) if i in others]
        rows = [row for row in _below(sheet, at) if any(map(is_figure, row[min(across) :]))]
        found = _label_column(header, rows, side, corner + named, request)
        if not found or found[0] in across:
            continue
        down, headings = {side: found[0]}, {i: label for i, (label, _) in across.items()}
        table = Layout(sheet, request, at, at, header, [], down, headings)
        table = _banded(table, {i: rest for i, (_, rest) in across.items()})
        for row in rows:
            numbers = sum(map(is_figure, row[min(across) :]))
            if request.read(side, cell_at(row, found[0])) and numbers < 2 * len(table.across):
                return table
    return None


def with_sex(table: Layout) -> Layout:
    header, source, request = table.header, table.sheet.name, table.request
    found = headers.matches(header, "sex", request.names)
    if not found and not isinstance(request.names.get("sex"), headers.Shared | None):
        raise headers.absent(source, header, "sex", request.names)
    if not found:
        # Under any other name, a column that spells out the sexes is still the sex column.
        rows = table.sheet.rows[table.last + 1 :]
        first = next((row for row in rows if len(row) - row.count("") > 2), [])
        for column, cell in enumerate(first[: len(header)]):
            if labels.sex(cell) and column not in table.down.values():
                cells = set(table.body.columns[column].tolist())
                if any(labels.sex(each) and headers.sex_in(str(each)) for each in cells):
                    found.append(column)
    if not found:
        return table
    found = _alike(table.sheet, table.last, "sex", found, request)
    return replace(table, down={**table.down, "sex": headers.only(source, header, "sex", found)})


# From the surest reading to the least. A table of ages alone may give its years in other ways.
Finder = Callable[[Sheet, int, Request], Layout | None]
_STAGES: tuple[tuple[Finder, ...], ...] = (
    (_by_names,),
    (partial(_by_values, kinds=("year", "age")), _wide),
    (partial(_by_names, is_header=True),),
    (partial(_by_values, kinds=("age",)),),
)


def search(
    trials: Sequence[Sheet], request: Request, stages: Sequence[Sequence[Finder]] = _STAGES
) -> Layout | None:
    """Find the table, and of a text's trials the one whose delimiter shows a header."""
    trials = [paired(unjoined(each)) for each in trials]
    # A delimiter that splits only the title is tried last.
    trials = sorted(
        trials, key=lambda each: 2 * sum(len(r) < 2 for r in each.rows) > len(each.rows)
    )
    for stage in stages:
        uneven = None
        for sheet in trials:
            tops = range(min(1 if sheet.is_frame else _TITLE_ROWS, len(sheet.rows)))
            found = (finder(sheet, at, request) for finder in stage for at in tops)
            if table := next(filter(None, found), None):
                # Words such as "85 years" split at single spaces; prefer rows that fit the header.
                rows = _below(sheet, table.last)
                if 2 * sum(len(row) == len(table.header) for row in rows) > len(rows):
                    return table
                uneven = uneven or table
        if uneven:
            return uneven
    return None


def find(trials: Sequence[Sheet], request: Request) -> Layout:
    """Find the table in a sheet, or say why there is none."""
    if table := search(trials, request):
        return with_sex(table)
    # Spaces split any prose, so a real delimiter makes the better message.
    sheet = next((each for each in trials if any(len(row) > 2 for row in each.rows)), trials[0])
    if not sheet.rows:
        raise DataError(f"{sheet.name} is empty.")
    if any(str(each.rows[0][0]).startswith("Table Name:") for each in trials if each.rows):
        raise DataError(f"{sheet.name} is the Society of Actuaries'. Read it with read_xtbml.")
    if any(UNCALCULATED in row for row in sheet.rows):
        raise DataError(f"Found no header in {sheet.name}. {CALCULATE}")
    header = max(sheet.rows[:_TITLE_ROWS], key=lambda row: len(row) - row.count(""))
    header = sheet.rows[0] if sheet.is_frame else header
    for role in ("age", "year"):
        is_needed = role in request.names or sheet.is_frame
        if is_needed and not headers.matches(header, role, request.names):
            raise headers.absent(sheet.name, header, role, request.names)
    raise DataError(
        f"Found no header in {sheet.name}, whose widest row reads {headers.listed(header)}. "
        "A long table needs an age and a year column (name them with age= and year=); a wide "
        "one needs ages down and years across, or the reverse. For labels in another language, "
        "pass labels=."
    )

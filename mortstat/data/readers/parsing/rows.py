"""Labelling a table's rows, and telling those of data from totals, headings and mistakes."""

import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mortstat.base.errors import DataError
from mortstat.data import axes, frames, labels
from mortstat.data.notes import Alert, some
from mortstat.data.readers.formats.sheets import CALCULATE, UNCALCULATED, Cell, cell_at, tidy
from mortstat.data.readers.parsing import headers, numerals
from mortstat.data.readers.parsing.layout import Layout
from mortstat.data.readers.parsing.request import comparable, comparable_name

_PROSE = re.compile(r"[#*©]|.*:|.*[^\W\d]{2}.* [^\W\d]{2}.* [^\W\d]{2}")
# A row of figures that was written with some other separator.
_UNSPLIT = re.compile(r"(?=(\D*\d+(?!\d)){3})\W*([^\W\d]+[,;\t|\"]+)?[\d\W]+")
_HELP = {
    "age": axes.LABEL_HELP["age"],
    "year": "Write years in full, such as 1990 or 1990-1994.",
    "sex": "Give every row a sex.",
}


class Dimension(NamedTuple):
    """A label for each row of the body (`axis` 0) or for each column (1): `values[codes]`."""

    name: str
    codes: np.ndarray
    values: np.ndarray
    axis: int = 0

    def at(self, positions: int | np.ndarray) -> Any:
        return self.values[self.codes[positions]]

    def among(self, wanted: Iterable[Cell]) -> np.ndarray:
        """Whether each row's label is one of these."""
        chosen = set(wanted)
        return np.array([value in chosen for value in self.values.tolist()])[self.codes]

    def held(self, positions: np.ndarray | list[int]) -> list[Cell]:
        """The labels of these rows, each once, as they first appear."""
        return self.values[pd.unique(self.codes[positions])].tolist()

    def mapped(self, values: Iterable[Cell]) -> "Dimension":
        """The same rows under new labels, one for each of the present ones."""
        merged = dimension(self.name, list(values), self.axis)
        return merged._replace(codes=merged.codes[self.codes])


def dimension(name: str, cells: Sequence[Cell] | np.ndarray, axis: int = 0) -> Dimension:
    array = cells if isinstance(cells, np.ndarray) else np.array(cells, object)
    codes, distinct = pd.factorize(array)
    tidied = [*map(tidy, distinct.tolist()), ""]  # a missing number's code is −1
    merged, values = pd.factorize(np.array(tidied, object))
    return Dimension(name, merged[codes], np.asarray(values, object), axis)


def column_name(table: Layout, column: int) -> str:
    """What `where` knows a column by; Eurostat heads its last column of labels ``geo\\time``."""
    return str(table.header[column]).partition("\\")[0] or f"column {column + 1}"


def column_dimension(table: Layout, column: int) -> Dimension:
    return dimension(column_name(table, column), table.body.columns[column])


def indicators(table: Layout) -> Iterator[Dimension]:
    """The columns of words, of which one may say what each row counts."""
    below = [row for row in table.sheet.rows[table.last + 1 :] if len(row) > 2]
    kind = "year" if "year" in table.down else "age"
    dated = (row for row in below if table.request.read(kind, cell_at(row, table.down[kind])))
    first = next(dated, below[0] if below else [])  # passing over a row of units
    for column, cell in enumerate(first[: len(table.header)]):
        if not (column in table.down.values() or cell == "" or numerals.is_figure(cell)):
            yield column_dimension(table, column)


def _filled_down(outer: Dimension, inner: np.ndarray) -> Dimension:
    """Repeat a label that is written once for a block of rows, as in merged cells."""
    blank = outer.among([""]) & inner
    if not blank.any() or 5 * blank[1:].sum() < 2 * inner.sum():
        return outer
    above = np.maximum.accumulate(np.where(blank, 0, np.arange(len(blank))))
    return outer._replace(codes=outer.codes[above])


@dataclass
class Rows:
    """The body's rows that hold the data asked for, and what was left out.

    `labels` has the ages, years and sexes in standard form, and `written` as the table has them.
    `blocks` are the headings that stand above runs of rows, if there are any. `summed` are the
    dimensions of which `where` keeps several values, and `used` the keys of `where` that applied.
    `stated` is what the columns that `MortalityData.to_frame` adds say, by kind.
    """

    positions: np.ndarray
    written: dict[str, Dimension]
    labels: dict[str, Dimension]
    is_data: np.ndarray
    blocks: Dimension | None = None
    summed: list[Dimension] = field(default_factory=list)
    used: set[Hashable] = field(default_factory=set)
    stated: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def other(self, table: Layout, column: int) -> Dimension:
        """A column of labels besides the ages, years and sexes."""
        found = column_dimension(table, column)
        return _filled_down(found, self.is_data) if column < max(table.down.values()) else found


def kept(found: Dimension, wanted: Any, among: np.ndarray, source: str) -> tuple[np.ndarray, bool]:
    """Whether each row has a value that `where` asks for, and whether it asks for several."""
    listed = list(wanted) if np.iterable(wanted) and not isinstance(wanted, str) else [wanted]
    held, chosen = found.held(among), []
    # In "DE:Germany" the code and the label each serve.
    aliases = {c: [comparable(c), *map(comparable, str(c).split(":", 1))] for c in held}
    for value in listed:
        alike = [each for each in held if comparable(value) in aliases[each]]
        chosen += [each for each in alike if each == value] or alike
        if not alike and not isinstance(wanted, range):
            chosen = []
            break
    if not chosen:
        raise DataError(
            f"{source} has no row whose {found.name!r} is {value if listed else wanted!r}. "
            f"Choose among {some([repr(each) for each in held if each != ''], 20)}."
        )
    return found.among(chosen), len(set(chosen)) > 1


def column_for(table: Layout, key: Hashable) -> int | None:
    """The column that a key of `where` names: as written, loosely, or by its code or label."""
    names = [column_name(table, column) for column in range(len(table.header))]
    name = comparable_name(key)
    found = [column for column, cell in enumerate(table.header) if cell == key]
    found += [column for column, each in enumerate(names) if name == comparable_name(each)]
    keys, *halves = (
        {*map(comparable_name, labels.code_and_label(n) or [n])} for n in (key, *names)
    )
    found += [column for column, own in enumerate(halves) if own & keys]
    return next(iter(found), None)


def _apply_where(table: Layout, rows: Rows) -> np.ndarray:
    kinds = {column: kind for kind, column in table.down.items()}
    keep = np.ones(len(rows.is_data), bool)
    for key, wanted in table.request.where.items():
        name, column = comparable_name(key), column_for(table, key)
        kind = name if column is None else kinds.get(column)
        if kind in rows.labels:
            found = rows.written[kind] if kind == "sex" else rows.labels[kind]
            if isinstance(wanted, str) and kind != "sex":
                wanted = table.request.read(kind, wanted) or wanted
        elif column is not None:
            found = rows.other(table, column)
        elif name == "block" and rows.blocks:
            found = rows.blocks
        else:
            continue
        chosen, several = kept(found, wanted, keep & rows.is_data, table.sheet.name)
        keep &= chosen
        rows.used.add(key)
        if several and kind not in rows.labels:
            rows.summed.append(found)
    return keep


def _spelled_sex(text: Cell) -> str | None:
    return headers.sex_in(str(text)) or (labels.sex(text) if len(str(text)) > 2 else None)


def _headings(table: Layout, unlabelled: np.ndarray, columns: Sequence[int]) -> dict[int, Cell]:
    """The rows that head a block: those of one label, and repeats of the header."""
    found = {}
    for position in unlabelled.tolist():
        row = table.body.row(position)
        stub = [cell for i, cell in enumerate(row) if cell != "" and i not in columns]
        values = [row[column] for column in columns]
        texts = {cell for cell in values if cell != ""}
        if values == [table.header[column] for column in columns]:
            texts, stub = set(), [cell for cell in stub if _spelled_sex(cell)]
        elif len(stub) == 1 and labels.sex(stub[0]) and headers.sex_in(str(stub[0])):
            texts = set()  # a sex's heading may carry its totals
        # A unit, such as "Persons", stands above the numbers, and heads no block.
        is_unit = not stub and not any(headers.sex_in(str(text)) for text in texts)
        is_heading = not is_unit and not any(map(numerals.is_figure, texts))
        if len(written := {*stub, *texts}) == 1 and is_heading:
            found[position] = written.pop()
    return found


def _under(name: str, headings: dict[int, Cell], first: Cell, count: int) -> Dimension:
    """For each row the last heading above it."""
    blocks = dimension(name, [first, *headings.values()])
    above = np.searchsorted(list(headings), np.arange(count), side="right")
    return blocks._replace(codes=blocks.codes[above])


def _add_blocks(table: Layout, rows: Rows, columns: Sequence[int]) -> None:
    """Take the sexes, years or other groups that the table stacks under headings."""
    request, good, data = table.request, rows.is_data, rows.positions
    headings = _headings(table, np.flatnonzero(~good[: data[-1]]), columns)
    # The first block's heading may stand in the header's corner, or above it.
    above = [*table.header[: min(columns)], *reversed(table.title_lines)]
    above += [request.year, table.sheet.caption]
    readers: dict[str, Callable[[Cell], str | None]] = {}
    if "year" not in table.down and not table.across:
        readers["year"] = lambda text: request.read("year", text)
    if "sex" not in table.down:
        readers["sex"] = _spelled_sex
    for kind, read in readers.items():
        own = {
            at: text
            for at, text in headings.items()
            # A "Total" with another heading right under it is a region's.
            if read(text) and not (read(text) == "total" and at + 1 in headings)
        }
        first = next(filter(read, above), "") if min(own, default=data[0]) >= data[0] else ""
        found = _under(kind, own, first, len(good))
        meant = found.mapped(read(text) or "" for text in found.values)
        if kind == "year" or (own and (len(meant.held(data)) > 1 or min(own) < data[0])):
            rows.written[kind], rows.labels[kind] = found, meant
            headings = {at: text for at, text in headings.items() if at not in own}
            if "" in meant.held(data):
                raise _unheaded(table, kind, own)
    if headings:
        first = table.title_lines[-1] if table.title_lines else "first"
        rows.blocks = _under("block", headings, first, len(good))


def _unheaded(table: Layout, kind: str, headings: dict[int, Cell]) -> DataError:
    if not headings:
        remedy = "Name it with year=, or add one"
        if table.request.is_life_table:
            remedy = "Give the year of its rates, as in year=2020"
        return DataError(
            f"The year is missing: {table.sheet.name} has no year column among "
            f"{headers.listed(table.header)}. {remedy}."
        )
    at, text = next(iter(headings.items()))
    return DataError(
        f"{table.place(at)} starts a block for '{text}', but the rows above it have no {kind}. "
        "Put a heading above them too."
    )


def _is_prose(row: Sequence[Cell]) -> bool:
    opening = next((cell for cell in row if cell != ""), "")
    return _PROSE.match(str(opening)[:200]) is not None


def _drop_footnotes(table: Layout, good: np.ndarray, columns: Sequence[int]) -> None:
    """Under a wide table, "1, Provisional" is a footnote and not the age 1."""
    for position in np.flatnonzero(good)[:0:-1]:
        row = table.body.row(position)
        after = [cell for cell in row[max(table.down.values()) + 1 :] if cell != ""]
        if not after or numerals.is_figure(after[0]):
            break
        if any(numerals.is_figure(row[column]) for column in columns) and not (
            _is_prose(after) and after[0] == row[columns[0]]
        ):
            break
        good[position] = False


def advice(kind: str, cell: Cell) -> str:
    """How to get past a label that cannot be read."""
    meant = {"age": "'85+'", "year": "1990", "sex": "'male'"}[kind]
    return (
        f"{_HELP[kind]} Or say what it means, as in labels={{{str(cell)[:60]!r}: {meant}}}, with "
        "None to leave it out."
    )


def _unreadable(table: Layout, position: int, kind: str, cell: Cell) -> DataError:
    fault = f"the {kind} is empty" if cell == "" else f"cannot read the {kind} '{str(cell)[:60]}'"
    remedy = _HELP[kind] if cell == "" else advice(kind, cell)
    if kind == "age" and re.search(r"\d-[A-Za-z]{3}$|^[A-Za-z]{3}-\d|\d[-/]\d+[-/]", str(cell)):
        remedy = "A spreadsheet has made a date of it: type it as text."
    return DataError(f"{table.place(position)}: {fault}. {remedy}")


def _account_for(
    table: Layout, rows: Rows, others: np.ndarray, last: int, columns: Sequence[int]
) -> None:
    """Note each row of counts that lacks a label, or refuse it; `last` is the last row of data."""
    left_out: dict[str, list[Hashable]] = {}
    header = [table.header[column] for column in columns]
    under_second_header = False
    for position in others.tolist():
        row = table.body.row(position)
        values, below = [row[column] for column in columns], position > last
        numbers = [cell for cell in values if numerals.is_number(cell)]
        bad = {
            k: rows.written[k].at(position) for k, e in rows.labels.items() if not e.at(position)
        }
        if not bad or not (numbers or _UNSPLIT.fullmatch(" ".join(map(str, row)).strip()[:2000])):
            continue
        has_label = any(kind not in bad for kind in table.down if kind != "sex")
        if values == header:
            under_second_header = below
            continue
        if any(map(table.request.omits, bad.values())):
            why = "Left out as labels= asks"
        elif any(map(labels.is_total, row if "" in bad.values() else bad.values())) or any(
            labels.sex(cell) and "sex" in rows.labels and "sex" not in table.down
            for cell in bad.values()
        ):
            why = "Left out as totals"
        elif labels.is_unknown(bad.get("age", "")):
            if not any(re.search("[1-9]", str(number)) for number in numbers):
                continue
            why = Alert("Left out counts of unknown age")
        elif UNCALCULATED in bad.values() and not _is_prose(row):
            raise DataError(f"{table.place(position)}: {CALCULATE}")
        elif below and len(numbers) < len(values) and _is_prose(row):
            continue
        elif below and not has_label and not re.search(r"\d", "".join(map(str, bad.values()))):
            why = Alert("Left out counts with no age or year")
            why = "Left out as a second table" if under_second_header else why
        else:
            raise _unreadable(table, position, *next(iter(bad.items())))
        left_out.setdefault(why, []).append(table.body.numbers[position])
    for why, at in left_out.items():
        noun = "rows" if len(at) > 1 else "row"
        rows.notes.append(type(why)(f"{why}: {noun} {some(at)} of {table.sheet.short}."))


def data_rows(table: Layout, columns: Sequence[int]) -> Rows:
    """Sort out the rows below the header; `columns` are those that hold counts."""
    written = {kind: column_dimension(table, column) for kind, column in table.down.items()}
    inner = max((~each.among([""]) for each in written.values()), key=np.count_nonzero)
    written = {kind: _filled_down(each, inner) for kind, each in written.items()}
    read = {
        kind: each.mapped(table.request.read(kind, cell) for cell in each.values)
        for kind, each in written.items()
    }
    good = ~np.any([each.among([""]) for each in read.values()], axis=0)
    if table.across:
        _drop_footnotes(table, good, columns)
    rows = Rows(np.flatnonzero(good), written, read, good)
    if not good.any():
        _account_for(table, rows, np.arange(len(good)), len(good), columns)
        raise DataError(f"{table.sheet.name} has no rows of data under its header.")
    last = int(rows.positions[-1])
    _add_blocks(table, rows, columns)
    keep = _apply_where(table, rows)
    rows.positions = np.flatnonzero(good & keep)
    _account_for(table, rows, np.flatnonzero(~good & keep), last, columns)
    last_needed = max(columns)
    if table.sheet.delimiter in (" ", "  "):
        last_needed = max(i for i, cell in enumerate(table.header) if cell != "")
    for position, fields in table.body.ragged(rows.positions, last_needed):
        raise DataError(
            f"{table.place(position)} has {fields} fields, but the header has {len(table.header)}. "
            "Give each column one field, and quote any that contains the separator."
        )
    return rows


def _stated_spans(kind: str, pairs: Iterable[tuple[str, str]]) -> list[str]:
    """The groups that the rows state, if each row's group starts at that row's age or year."""
    parse, groups = axes.PARSERS[kind], dict[int, labels.Span]()
    for label, cell in pairs:
        start, span = parse(label), parse(cell)
        if not (start and span) or start.first != span.first:
            return []
        if groups.setdefault(span.first, span) != span:
            return []
    return [str(groups[first]) for first in sorted(groups)]


def add_stated(table: Layout, rows: Rows) -> None:
    """Read the stated groups and exposure type, passing over a column that no longer fits."""
    for kind, name in frames.STATED.items():
        if table.across or name not in table.header:
            continue
        cells = column_dimension(table, table.header.index(name)).at(rows.positions).astype(str)
        if kind in rows.labels:
            own = rows.labels[kind].at(rows.positions)
            rows.stated[kind] = _stated_spans(kind, set(zip(own, cells.tolist(), strict=True)))
        elif set(cells) in ({"central"}, {"initial"}):
            rows.stated[kind] = cells[:1].tolist()
        if not rows.stated.get(kind):
            message = f"The column {name} of {table.sheet.short} does not fit its rows"
            rows.notes.append(Alert(f"{message}, and is ignored. Correct or remove it."))

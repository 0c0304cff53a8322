"""The Society of Actuaries' tables, as XTbML or as its CSV and Excel exports."""

import math
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple, NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

import pandas as pd

from mortstat.base.errors import DataError, DataWarning, warn
from mortstat.data import labels
from mortstat.data.notes import some
from mortstat.data.readers.formats import containers, files, sheets
from mortstat.data.readers.formats.files import File, PathOrFile
from mortstat.data.readers.formats.sheets import Cell

_CORNER = "rowcolumn"
_OTHER = "Download the table as XML or CSV from mort.soa.org."


class _Table(NamedTuple):
    """A table as written: its metadata under XTbML's tags in lower case, and its cells.

    A cell is its row's label, its column's, and its value. The first table's metadata follow the
    file's, and each later table's follow those too.
    """

    said: dict[str, list[str]]
    cells: list[tuple[Cell, Cell, Cell]]


def _tree(file: File, written: str) -> Element:
    def refuse(*_: object) -> NoReturn:
        raise DataError(f"{file.name} declares XML entities, which no table needs. {_OTHER}")

    parser, builder = expat.ParserCreate(), TreeBuilder()
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse
    parser.StartElementHandler = lambda tag, held: builder.start(_key(tag), held)
    parser.EndElementHandler = lambda tag: builder.end(_key(tag))
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(written, True)
    except expat.ExpatError as error:
        raise DataError(f"{file.name} is damaged or cut short ({error}). {_OTHER}") from None
    return builder.close()


def _key(name: Cell) -> str:
    """One name for the tag ``AxisName`` and the export's ``Row, Column->AxisName:``."""
    return re.sub(r".*->|^\w+:(?=\w)|[\W_]", "", str(name)[:100].lower())


def _from_xml(root: Element) -> Iterator[_Table]:
    def said(part: Element, path: str) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for each in part.iterfind(f"{path}//*"):
            found.setdefault(each.tag, []).append((each.text or "").strip())
        return found

    about = said(root, "contentclassification")
    for table in root.iterfind("table"):
        cells: list[tuple[Cell, Cell, Cell]] = []
        for axis in table.iterfind("values/axis"):
            for each in axis.iter("y"):
                inner, value = each.get("t", ""), (each.text or "").strip()
                cells.append(
                    (axis.attrib["t"], inner, value) if axis.get("t") else (inner, 1, value)
                )
        yield _Table(about | said(table, "metadata"), cells)


def _from_export(file: File) -> Iterator[_Table]:
    trials = containers.opened(file).sole(_OTHER)
    found = (s for s in trials if any(len(row) > 1 and _key(row[0]) == _CORNER for row in s.rows))
    if (sheet := next(found, None)) is None:
        return
    body = sheet.body(0, max(map(len, sheet.rows)))
    about: dict[str, list[str]] = {}
    table, across = _Table(about, []), list[Cell]()
    for first, *rest in [sheet.rows[0], *map(body.row, range(len(body.numbers)))]:
        key, filled = _key(first), [cell for cell in rest if cell != ""]
        if re.fullmatch(r"table\d*", key):
            table, across = _Table(dict(about), []), []
        elif key == _CORNER:
            across = filled
            yield table  # its cells follow
        elif not across:
            table.said[key] = list(map(str, filled))
        elif any(cell != "" for cell in rest[len(across) :]):
            raise DataError(f"{file.name} has more values than columns in the row for {first}.")
        elif filled:
            table.cells.extend((first, *pair) for pair in zip(across, rest, strict=False))
    # Unlike XML, an export has no mark at its end.
    stated = _first(table, "maxscalevalue")
    last = _number(file.name, table.cells[-1][0], "an age") if table.cells else math.inf
    if stated.isdecimal() and last < float(stated):
        warn(f"{file.name} may be cut short: it ends at {last:g}, not {stated}.", DataWarning)


def _number(name: str, cell: Cell, what: str, most: float = math.inf) -> float:
    """A value, or with `most` a whole number from 0 to that."""
    try:
        number = float(str(cell).replace(",", "."))  # no export separates thousands
    except ValueError:
        number = math.nan
    if math.isfinite(number) and (most == math.inf or (number % 1 == 0 and 0 <= number <= most)):
        return number
    raise DataError(f"Cannot read '{str(cell)[:40]}' as {what} in {name}. Correct it. {_OTHER}")


def _laid_out(name: str, table: _Table) -> pd.DataFrame:
    """Ages down; a table by age alone has one column, under no name."""
    axes = [
        _key(each).rstrip("s") for each in table.said.get("axisname") or table.said.get("id", [])
    ]
    axes = ["age" if "age" in a else "duration" if a.startswith("du") else a for a in axes]
    if axes.count("age") != 1 or len(axes) > 2:
        raise DataError(
            f"{name} is by {' and '.join(axes) or 'no named axis'}. Only a table by age, or by age "
            "and one other axis, can be read."
        )
    power = _number(name, _first(table, "scalingfactor") or 0, "a ScalingFactor from 0 to 15", 15)
    whole = {
        label: int(_number(name, label, "an age, year or duration", labels.MAX_YEAR))
        for label in {label for cell in table.cells for label in cell[:2]}
    }
    cells = [
        (whole[row], whole[column], _number(name, value, f"the value in row {row}") / 10**power)
        for row, column, value in table.cells
        if value != ""
    ]
    if not cells:
        raise DataError(f"{name} has no values. {_OTHER}")
    long = pd.DataFrame(cells, columns=["row", "column", "value"])
    if len(twice := long[long.duplicated(["row", "column"])]):
        raise DataError(f"{name} has two values for one cell in row {twice.iat[0, 0]}. Keep one.")
    sheets.check_cells(name, long["row"].nunique() * long["column"].nunique())
    frame = long.pivot(index="row", columns="column", values="value")
    if len(axes) == 1 and frame.shape[1] > 1:
        raise DataError(f"{name} has several columns, but names no axis for them. {_OTHER}")
    # Some tables have the age second, and some their axes' names the wrong way round.
    if len(axes) == 2 and axes[1] == "age" and frame.columns[0] <= labels.MAX_AGE:
        frame = frame.T
    other = next((each for each in axes if each != "age"), None)
    if other == "year" and frame.columns[-1] < 1000 and not _is_scale(table):
        other = "duration"
    # The CMI's ultimate tables state the one duration from which they hold.
    is_later = {*table.said.get("minscalevalue", [])[1:]} - {"0", "1", "0.0", "1.0"}
    if frame.shape[1] == 1 and other == "duration" and is_later:
        other = None
    return frame.rename_axis(index="age", columns=other)


def _first(table: _Table, key: str) -> str:
    return next(iter(table.said.get(key, [])), "")


def _is_scale(table: _Table) -> bool:
    return _key(_first(table, "contenttype")) == "projectionscale"


def _joined(frames: list[pd.DataFrame]) -> pd.DataFrame | None:
    """The one table that these are parts of: an axis has one step, so 0, 1, 5, 10 takes two."""
    pairs = pairwise(frames)
    if frames and all(
        a.index[-1] < b.index[0] and a.columns.name == b.columns.name for a, b in pairs
    ):
        return pd.concat(frames, sort=True)
    return None


def _doubt(frame: pd.DataFrame, table: _Table) -> str | None:
    """Why the numbers would mislead if they were taken for q, or for improvements in it."""
    if not _is_scale(table):
        if frame.max().max() > 1 or (frame.iloc[0] == 1).any():
            return "holds survivors, factors or amounts, not probabilities of death."
        if not frame.columns.name and frame.index[-1] - frame.index[0] >= len(frame):
            return "skips some ages, so a value may be for a whole age group, and not for one year."
    elif frame.max().max() <= 0 > frame.min().min():
        return "has no positive value. If it gives falls in mortality as negative, change its sign."
    elif frame.columns.name == "year" and frame.columns[0] < 1000:
        return "counts its years from a base year. Add that year to its columns."
    return None


def read_xtbml(path: PathOrFile, table: int | str | None = None) -> pd.Series | pd.DataFrame:
    """Read a table or an improvement scale of the Society of Actuaries (mort.soa.org).

    Parameters
    ----------
    path : path or file
        XTbML, or the Society's CSV or Excel export. It may be zipped or compressed.
    table : int or str, optional
        One of a file's several tables, by position from 0 or by words of its description, such
        as ``"healthy annuitant"``. ``"ultimate"`` gives the ultimate table of a select table.

    Returns
    -------
    Series or DataFrame
        The values, divided by ten to the power of the ``ScalingFactor``, with the index ``age``.
        A frame's columns are named ``year`` or ``duration``, and its empty cells are NaN.
        ``attrs`` holds the ``name``, ``description`` and ``content`` that the file states, and
        for a select table its ``ultimate`` rates, as a dict by attained age.

    Raises
    ------
    DataError
        If the file has several tables and none is chosen, is not by age, declares XML entities,
        or is above 100 MB.

    Warns
    -----
    DataWarning
        If the values are no probabilities or skip ages, or a scale's signs or years need changing.

    Examples
    --------
    >>> import io
    >>> xml = '''<XTbML><Table>
    ...   <MetaData><ScalingFactor>3</ScalingFactor><AxisDef><AxisName>Age</AxisName></AxisDef>
    ...   </MetaData><Values><Axis><Y t="65">11</Y><Y t="66">12</Y></Axis></Values>
    ... </Table></XTbML>'''
    >>> ms.read_xtbml(io.StringIO(xml)).to_dict()
    {65: 0.011, 66: 0.012}
    """
    file = files.load(path)
    if not isinstance(file, File):
        if len(file.entries) != 1:
            raise DataError(f"{file.name} holds {len(file.entries)} files. Give one of them.")
        file = next(iter(file.entries.values()))()
    is_xml = files.opening(file).startswith("<")
    tables = list(
        _from_xml(_tree(file, files.text(file).lstrip())) if is_xml else _from_export(file)
    )
    if not tables:
        raise DataError(f"{file.name} is neither XTbML nor an export of it. {_OTHER}")
    described = [_first(each, "tabledescription") for each in tables]
    listed = some([f"{at}: {each!r}" for at, each in enumerate(described)], 12)
    wanted, ultimate = str(table).strip().lower(), None
    if table is None or wanted in ("select", "ultimate"):
        frames = [_laid_out(file.name, each) for each in tables]
        if [each.columns.name for each in frames[-2:]] == ["duration", None]:
            ultimate = frames.pop()
        frame, at = (ultimate, -1) if wanted == "ultimate" else (_joined(frames), 0)
    else:
        pattern = re.compile(rf"(?<!\w){re.escape(wanted)}(?!\w)", re.IGNORECASE)
        found = [
            i for i, each in enumerate(described) if isinstance(table, str) and pattern.search(each)
        ]
        found = found or [i for i in range(len(tables)) if i == table]
        at = found[0] if found else 0
        frame = _laid_out(file.name, tables[at]) if len(found) == 1 else None
    if frame is None or (wanted == "select" and frame.columns.name != "duration"):
        fault = "several tables" if table is None else f"no single table for table={table!r}"
        raise DataError(
            f"{file.name} has {fault}. Pass table= a position, or words of one of {listed}."
        )
    if doubt := _doubt(frame, tables[at]):
        warn(f"{files.short(file.name)} {doubt}", DataWarning)
    name = _first(tables[at], "tablename") or file.stem
    result = frame if frame.columns.name else frame.iloc[:, 0].rename(name)
    content = _first(tables[at], "contenttype")
    result.attrs = {"name": name, "description": described[at], "content": content}
    if ultimate is not None and frame is not ultimate:
        result.attrs["ultimate"] = ultimate.iloc[:, 0].to_dict()
    return result

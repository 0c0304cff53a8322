"""The tables among R's objects: data frames, matrices, and StMoMo's and demography's data."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from mortstat.base.errors import DataError
from mortstat.data import labels
from mortstat.data.readers.formats import files, r_stream, sheets
from mortstat.data.readers.formats.r_stream import RObject


class Nested(str):
    """The title of a table within a list, as R would ask for it: ``uk$male`` or ``fits[[2]]``."""


def _cells(vector: RObject) -> np.ndarray:
    """A vector's values as its class means them."""
    sheets.check_cells("An R vector", len(vector.values))
    values, classes = np.asarray(vector.values), vector.attribute("class")
    if "integer64" in classes:  # kept in the bits of doubles, with the lowest for NA
        whole = values.view(np.int64)
        return np.where(whole == -(2**63), np.nan, whole)
    if "factor" in classes:
        codes = np.nan_to_num(values.astype(float)).astype(int)
        return np.array([None, *vector.attribute("levels")], object)[codes]
    if values.dtype.kind == "f":  # R's NA is a signalling NaN, of which numpy would warn
        values = np.where(np.isnan(values), np.nan, values)
    return (86_400 * values.astype(float)).astype("M8[s]") if "Date" in classes else values


def _with_row_names(frame: pd.DataFrame) -> pd.DataFrame:
    """Make a column of a wide table's row names, which hold its ages or years."""
    has_names = frame.index.dtype.kind not in "iu" or "age" not in frame
    is_wide = all(map(labels.year, frame.columns)) or all(map(labels.age, frame.columns))
    return frame.rename_axis("").reset_index() if has_names and is_wide else frame


def _data_frame(table: RObject) -> pd.DataFrame:
    rows = _cells(table.attributes["row.names"])
    if len(rows) == 2 and rows[0] is None:  # stands for the numbers up to the second
        rows = _cells(RObject(range(1, abs(rows[1]) + 1)))
    columns = [
        # A column may hold a list or a whole matrix, and then it holds no counts.
        "<list>" if isinstance(each.values, list) or len(each.values) != len(rows) else _cells(each)
        for each in table.values
    ]
    frame = pd.DataFrame(dict(enumerate(columns)), rows)
    return _with_row_names(frame.set_axis(table.attribute("names"), axis=1))


def _dimnames(matrix: RObject) -> list[np.ndarray]:
    """The names of a matrix's rows and of its columns, if it has both."""
    names = [_cells(each) for each in matrix.attribute("dimnames")]
    return names if len(names) == 2 and all(map(len, names)) else []


def _matrix(matrix: RObject) -> pd.DataFrame:
    rows, columns = _dimnames(matrix)
    values = _cells(matrix).reshape(len(columns), len(rows)).T
    return _with_row_names(pd.DataFrame(values, rows, columns))


def _long(ages: RObject | None, years: RObject | None, **matrices: RObject) -> pd.DataFrame:
    """One row per cell of the matrices; their row names may say that the last age is open."""
    down, across = _dimnames(next(iter(matrices.values()))) or [np.array([""])] * 2
    if ages and not str(down[-1]).endswith("+"):
        down = _cells(ages)
    if years:
        across = _cells(years)
    shape = len(across), len(down)  # R fills a matrix by columns
    cells = {n: _cells(each).astype(float).reshape(shape).T.ravel() for n, each in matrices.items()}
    labelled = {"age": np.repeat(down, len(across)), "year": np.tile(across, len(down))}
    return pd.DataFrame(labelled | cells)


def _word(data: RObject, name: str) -> str:
    """The text that a list has under a name, or "" if it has none."""
    first = next(iter(data.by_name().get(name, RObject()).values), "")
    return first if isinstance(first, str) else ""


def _stmomo(data: RObject) -> pd.DataFrame:
    held = data.by_name()
    frame = _long(held.get("ages"), held.get("years"), deaths=held["Dxt"], exposures=held["Ext"])
    if labels.sex(series := _word(data, "series")):
        frame["sex"] = series
    return frame.assign(exposure_type=_word(data, "type") or "central")


def _demography(data: RObject) -> pd.DataFrame:
    held, frames = data.by_name(), []
    populations = held.get("pop", RObject()).by_name()
    for series, rates in held["rate"].by_name().items():
        lived = {"exposures": populations[series]} if populations else {}
        frames.append(_long(held["age"], held["year"], mx=rates, **lived).assign(sex=series))
    return pd.concat(frames)


def _converter(found: RObject) -> Callable[[RObject], pd.DataFrame] | None:
    """What makes a frame of the object, if it is a table."""
    held = found.by_name()
    if "data.frame" in found.attribute("class"):
        return _data_frame
    if not isinstance(found.values, list) and _dimnames(found):
        return _matrix
    if "Dxt" in held and "Ext" in held and held["Dxt"].attribute("dim"):
        return _stmomo
    return _demography if "rate" in held and _word(found, "type") == "mortality" else None


def _within(title: str, found: RObject) -> Iterator[tuple[str, RObject]]:
    """The elements of a list that is no table or fitted model, and of the lists in it."""
    is_model = "call" in found.by_name() and "class" in found.attributes
    if isinstance(found.values, list) and not is_model and not _converter(found):
        names = found.attribute("names")
        for at, each in enumerate(found.values):
            is_named = at < len(names) and names[at] and names.index(names[at]) == at
            inner = f"{title}${names[at]}".lstrip("$") if is_named else f"{title}[[{at + 1}]]"
            yield Nested(inner), each
            yield from _within(inner, each)


def parts(file: files.File) -> sheets.Parts:
    """The one table that a file holds, or those in a workspace or a list, by name."""
    whole = r_stream.read(file.content)
    is_single = not file.content.startswith(b"RD") and _converter(whole)

    def read(title: str, table: RObject, convert: Callable) -> list[sheets.Sheet]:
        name = f"{file.name}, object '{title}'" if title else file.name
        label = _word(table, "label") if convert in (_stmomo, _demography) else ""
        with files.damage_reported(name):
            return sheets.from_saved_frame(convert(table), name, label or title or file.stem)

    objects = {"": whole} if is_single else {str(n): each for n, each in whole.by_name().items()}
    for title, each in _within("", whole):
        objects.setdefault(title, each)
    tables: sheets.Parts = {
        title: partial(read, title, each, convert)
        for title, each in objects.items()
        if (convert := _converter(each))
    }
    if not tables:
        raise DataError(
            f"{file.name} holds no data frame, matrix with names, StMoMoData or mortality "
            "demogdata. Save one of those."
        )
    return tables

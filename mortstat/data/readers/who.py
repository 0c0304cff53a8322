"""The WHO Mortality Database's files, whose columns mean other ages in each age format."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mortstat.base.errors import DataError
from mortstat.data import labels
from mortstat.data.notes import Alert, some
from mortstat.data.readers.formats import sheets
from mortstat.data.readers.formats.sheets import Sheet
from mortstat.data.readers.parsing import numerals, rows
from mortstat.data.readers.parsing.request import Request, comparable, comparable_name

# Columns 2 to 25 start at these ages. Column 1 is the total, and 26 is of unknown age.
_STARTS = [0, 1, 2, 3, 4, *range(5, 100, 5)]
# The ages at which the groups of each Frmat start; the last is open. Format 9 has no ages.
_FORMATS = {
    "0": _STARTS,
    "1": [0, 1, 2, 3, 4, *range(5, 90, 5)],
    "2": [0, 1, *range(5, 90, 5)],
    "3": [0, 1, 2, 3, 4, *range(5, 80, 5)],
    "4": [0, 1, *range(5, 80, 5)],
    "5": [0, 1, *range(5, 75, 5)],
    "6": [0, 1, *range(5, 70, 5)],
    "7": [0, 1, *range(5, 80, 10)],
    "8": [0, 1, *range(5, 70, 10)],
}
_MEASURES = {"deaths": "deaths", "pop": "mid-year population"}
_SEXES = {"1": "1: male", "2": "2: female"}
# Each must have one value, or be chosen: a change between years would pass for one in mortality.
_CHOICES = {
    "country": "",
    "admin1": " The whole country is ''.",
    "subdiv": " The whole country is ''.",
    "cause": " All causes are 'AAA' in ICD-10, or '1000' in its list 101; 'B00' in ICD-9; and "
    "'A000' or 'B000' in lists A and B of ICD-7 and ICD-8.",
}


def _chosen(sheet: Sheet, keys: dict[str, rows.Dimension], request: Request) -> np.ndarray:
    """Whether each row is asked for; the long form of a whole file would be far too large."""
    where = {comparable_name(key): wanted for key, wanted in request.where.items()}
    keep = ~keys["frmat"].among([""]) | ~keys["sex"].among([""])
    for name in sorted(keys, key=lambda name: name not in where):
        if name in where and name != "sex":
            keep &= rows.kept(keys[name], where[name], keep, sheet.name)[0]
        elif name in _CHOICES and len(held := keys[name].held(keep)) > 1:
            raise DataError(
                f"{sheet.name} has the values {some(list(map(repr, held)), 10)} in one column. "
                f"Choose with where={{{keys[name].name!r}: ...}}.{_CHOICES[name]}"
            )
    # The other sex may have another format, which must not coarsen this one's ages.
    other = {"male": 2, "female": 1}.get(labels.sex(request.sex) or "")
    own = keep & ~keys["sex"].among([other, str(other)] if other else [])
    return own if own.any() else keep


def _long(sheet: Sheet, at: int, prefix: str, request: Request, notes: list[str]) -> Sheet:
    header = sheet.rows[at]
    body, names = sheet.body(at, len(header)), list(map(comparable_name, header))
    known = "year", "sex", "frmat", "list", *_CHOICES
    keys = {
        n: rows.dimension(str(header[i]), body.columns[i])
        for i, n in enumerate(names)
        if n in known
    }
    kept = np.flatnonzero(_chosen(sheet, keys, request))
    counted = [names.index(f"{prefix}{number}") for number in range(1, 27)]
    for row, fields in body.ragged(kept, max(counted)):
        raise DataError(
            f"{sheet.name}, row {body.numbers[row]} has {fields} fields, not {len(header)}."
        )

    def place(_: int, cell: int) -> str:
        row, column = divmod(cell, 26)
        return f"{sheet.name}, row {body.numbers[kept[row]]}, column '{header[counted[column]]}'"

    cells = np.column_stack([body.columns[i][kept].astype(object) for i in counted]).ravel()
    read = numerals.counts([cells], sheet.delimiter, place, request.decimal, None, request.count)
    counts = read[0][0].reshape(-1, 26)
    frame = pd.DataFrame(
        {n: keys[n].at(kept) for n in known if n in keys}, np.asarray(body.numbers)[kept]
    )
    formats, sexes = frame["frmat"].map(comparable), frame["sex"].map(comparable)
    if len(odd := formats[~formats.isin([*_FORMATS, "9"])]):
        raise DataError(
            f"{sheet.name}, row {odd.index[0]}: Frmat is '{odd.iloc[0]}', not 00 to 09."
        )
    for left, why in (sexes == "9", "of unknown sex"), (formats == "9", "with no ages (Frmat 09)"):
        if np.nansum(counts[left, 0]):
            years = some(list(frame["year"][left].unique()))
            notes.append(Alert(f"Left out counts {why} in {sheet.short}, in {years}."))
    frame["sex"] = [_SEXES.get(code, code) for code in sexes]
    used = ((sexes != "9") & (formats != "9")).to_numpy()
    if not used.any():
        raise DataError(f"The rows chosen in {sheet.name} have no ages or no sex. Choose others.")
    frame, formats, counts = frame[used], formats[used], counts[used]
    starts = sorted(set.intersection(*(set(_FORMATS[each]) for each in set(formats))))
    if formats.nunique() > 1:
        years = frame["year"].groupby(formats).unique()
        each = "; ".join(f"0{code} in {some(list(held))}" for code, held in years.items())
        message = (
            f"The ages in {sheet.short} are folded into the groups that its formats share ({each})."
        )
        is_lost = (
            len({_FORMATS[code][-1] for code in set(formats)}) > 1 or starts[3] - starts[2] > 5
        )
        notes.append(
            Alert(f"{message} For finer ages, choose years with where=.") if is_lost else message
        )
    is_own = np.array([np.isin(_STARTS, _FORMATS[each]) for each in formats])
    by_age = np.where(is_own, counts[:, 1:25], np.nan_to_num(counts[:, 1:25]))
    grouped = np.add.reduceat(by_age, np.searchsorted(_STARTS, starts), axis=1)
    gap = np.abs(grouped.sum(axis=1) + np.nan_to_num(counts[:, 25]) - counts[:, 0])
    if len(off := frame.index[gap > 0.01 * counts[:, 0] + 3]):
        notes.append(
            Alert(f"The ages do not add up to the total in {sheet.short}: row {some(list(off))}.")
        )
    ages = [
        str(labels.Span(a, b - a, not b)) for a, b in zip(starts, [*starts[1:], 0], strict=True)
    ]
    long = frame.iloc[np.repeat(np.arange(len(frame)), len(ages) + 1)]
    long.insert(0, "age", [*ages, "unknown"] * len(frame))
    long.insert(3, _MEASURES[prefix], np.column_stack([grouped, counts[:, 25]]).ravel())
    return sheets.from_frame(long, sheet.name, sheet.caption)


def as_long(trials: Sequence[Sheet], request: Request, notes: list[str]) -> Sequence[Sheet]:
    """A sheet of the WHO's as a row for each age, adding to `notes`; any other as it is."""
    for sheet in trials:
        for at, row in enumerate(sheet.rows):
            names = set(map(comparable_name, row)) if "frmat" in str(row[:20]).lower() else set()
            for prefix in _MEASURES if {"year", "sex", "frmat"} <= names else ():
                if all(f"{prefix}{number}" in names for number in range(1, 27)):
                    return [_long(sheet, at, prefix, request, notes)]
    return trials

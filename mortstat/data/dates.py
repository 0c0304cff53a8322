"""Reading the columns of dates in the records of lives."""

import datetime
import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from mortstat.base.errors import DataError

_TIME = r"(?:[ T]\d\d?:\d\d.*)?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})(?:[-/.](\d\d?)[-/.](\d\d?)|(\d\d)(\d\d)(?:\.0)?){_TIME}")
_YEAR_LAST = re.compile(rf"(\d\d?)[-/. ](\d\d?)[-/. ](\d{{4}}){_TIME}")
_WORDED = re.compile(
    rf"(?:(\d\d?)[-/. ]*([A-Za-z]{{3,9}})|([A-Za-z]{{3,9}})\.? (\d\d?))[-/., ]*(\d{{4}}){_TIME}"
)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_EMPTY = {"", ".", "na", "n/a", "nan", "nat", "null", "none"}


def place(frame: pd.DataFrame, row: int, column: Hashable) -> str:
    return f"Row {frame.index[row]}, column {column!r}"


def _day(written: str, dayfirst: bool | None) -> datetime.date | None:
    """Raises ValueError for text that is no date."""
    if written.lower() in _EMPTY:
        return None
    if match := _YEAR_FIRST.fullmatch(written):
        return datetime.date(*map(int, filter(None, match.groups())))
    if match := _YEAR_LAST.fullmatch(written):
        one, two, year = map(int, match.groups())
        return datetime.date(year, *((two, one) if dayfirst else (one, two)))
    if match := _WORDED.fullmatch(written):
        month = _MONTHS.index((match[2] or match[3])[:3].lower()) + 1
        return datetime.date(int(match[5]), month, int(match[1] or match[4]))
    raise ValueError(written)


def _is_day_first(frame: pd.DataFrame, texts: dict[Hashable, tuple[np.ndarray, list[str]]]) -> bool:
    """The order of day and month that all the columns share, as a day above 12 shows it."""
    shown: dict[bool | None, str] = {}
    for column, (codes, written) in texts.items():
        for code, match in enumerate(map(_YEAR_LAST.fullmatch, written)):
            one, two = (int(match[1]), int(match[2])) if match else (0, 0)
            order = None if (one > 12) == (two > 12) else one > 12
            if one != two and order not in shown:
                where = place(frame, int(np.argmax(codes == code)), column)
                shown[order] = f"{where}: '{written[code]}'"
    if True in shown and False in shown:
        raise DataError(
            f"{shown[True]} has the day first. {shown[False]} has the month first. Write all "
            "dates alike."
        )
    if list(shown) == [None]:
        raise DataError(
            f"{shown[None]} is ambiguous, as no date shows which is the day and which the month. "
            "Pass dayfirst=True or dayfirst=False."
        )
    return True in shown


def read(
    frame: pd.DataFrame, columns: Sequence[Hashable], dayfirst: bool | None
) -> list[np.ndarray]:
    """Each column as days, NaT where it is empty."""
    days, texts = {}, {}
    for column in columns:
        if frame[column].dtype.kind == "M":
            days[column] = frame[column].dt.tz_localize(None).to_numpy().astype("M8[D]")
        else:
            codes, values = pd.factorize(frame[column])
            texts[column] = codes, [str(value).strip() for value in values]
    if dayfirst is None:
        dayfirst = _is_day_first(frame, texts)
    for column, (codes, written) in texts.items():
        found = []
        for code, each in enumerate(written):
            try:
                found.append(_day(each, dayfirst))
            except ValueError:
                raise DataError(
                    f"{place(frame, int(np.argmax(codes == code)), column)}: '{each[:40]}' is not "
                    "a date. Write a real day with its year in full, such as 1950-12-31."
                ) from None
        days[column] = np.array([*found, None], "M8[D]")[codes]  # an empty cell's code is −1
    return [days[column] for column in columns]

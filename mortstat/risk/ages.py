"""The valuation date, and exact ages from dates of birth."""

from __future__ import annotations

import calendar
import datetime
from typing import TypeAlias

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.errors import DataError
from mortstat.data import dates
from mortstat.risk.lives import BIRTHS, OLDEST, Labels, refuse, rows_named

DateLike: TypeAlias = str | datetime.date | np.datetime64


def checked_date(date: DateLike | None, dayfirst: bool | None) -> datetime.date | None:
    if dayfirst is not None:
        checks.flag("dayfirst", dayfirst)
    if date is None:
        return None
    try:
        day = dates.read(pd.DataFrame({"date": [str(date)]}), ["date"], dayfirst)[0].item()
    except DataError:
        day = None
    if day is None:
        raise DataError(
            f"date must be a day with its year first, as in '2025-03-31', not {date!r}."
        )
    return day


def elapsed(date: datetime.date) -> float:
    """The part of its year before a day. Months are twelfths, as monthly payments take them."""
    return (date.month - 1 + (date.day - 1) / calendar.monthrange(date.year, date.month)[1]) / 12


def _exact_ages(born: np.ndarray, day: np.datetime64) -> np.ndarray:
    """Whole years, and the share of the days between two birthdays; 29 February's is 1 March."""
    month = born.astype("M8[M]")

    def birthday(age: np.ndarray) -> np.ndarray:
        return (month + 12 * age).astype("M8[D]") + (born - month)

    whole = (day.astype("M8[Y]") - born.astype("M8[Y]")).astype(int)
    whole -= birthday(whole) > day
    return whole + (day - birthday(whole)) / (birthday(whole + 1) - birthday(whole))


def from_births(
    frame: pd.DataFrame,
    given: dict[str, np.ndarray],
    date: datetime.date,
    dayfirst: bool | None,
    origin: str,
) -> dict[str, np.ndarray]:
    """The columns of births, and of ages. An age that is `given` serves where a birth is empty."""
    names, rows = [name for name in BIRTHS if name in frame], Labels.of(frame)
    columns, faults = dict[str, np.ndarray](), []
    births = dates.read(frame[names].set_axis(rows[:]), names, dayfirst)
    for name, born in zip(names, births, strict=True):
        stated, known = given.get(BIRTHS[name], np.full(len(born), np.nan)), ~np.isnat(born)
        ages = stated.copy()
        ages[known] = _exact_ages(born[known], np.datetime64(date))
        impossible = known & ((ages < 0) | (ages > OLDEST))
        # An age last, nearest or next birthday is within a year of the exact one.
        contradicted = ~impossible & (np.abs(ages - stated) > 1)
        for wrong, fault in (
            (impossible, f"is after {date}, or over {OLDEST} years before. Correct it"),
            (contradicted, f"contradicts the {BIRTHS[name]} on {date}. Correct or remove one"),
        ):
            if wrong.any():
                named = rows_named(rows[wrong], map(str, born[wrong]))
                faults.append(f"{named}: the {name} {fault}.")
        columns |= {name: born.astype("M8[s]"), BIRTHS[name]: ages}
    refuse(origin, faults)
    return columns

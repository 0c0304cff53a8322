"""From the dates of lives to deaths and exact exposures, by age last birthday and calendar year."""

import datetime
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.errors import DataError
from mortstat.data import axes, dates
from mortstat.data.grid import Grid
from mortstat.data.notes import Alert, announced

_OLDEST = 125
_LONGEST_LIFE = np.timedelta64(int(_OLDEST * 365.25), "D")
# What databases and spreadsheets write for an unknown date, and how many births there raise doubt.
_NO_BIRTH = {"1899-12-30": 1, "1899-12-31": 1, "1900-01-01": 1, "1901-01-01": 1, "1970-01-01": 10}
# By chance, none of this many expected deaths happens once in 20,000 times.
_MISSED_DEATHS = 10
_FLAGS = {
    **dict.fromkeys(["1", "1.0", "true", "t", "yes", "y", "dead", "died", "death"], 1),
    **dict.fromkeys(["0", "0.0", "false", "f", "no", "n", "alive"], 0),
}


def _refuse(frame: pd.DataFrame, bad: np.ndarray, column: Hashable, fault: str) -> None:
    if count := int(bad.sum()):
        others = f" (as in {count - 1:,} more)" if count > 1 else ""
        raise DataError(f"{dates.place(frame, int(bad.argmax()), column)}{others}: {fault}")


def _flags(frame: pd.DataFrame, died: Hashable) -> np.ndarray | None:
    """Who died, if the column says yes or no; None if it holds dates."""
    codes, values = pd.factorize(frame[died])
    if len(values) > len(_FLAGS):
        return None
    read = np.array([*(_FLAGS.get(str(each).strip().lower(), -1) for each in values), -1])[codes]
    if (read < 0).all():
        return None
    _refuse(frame, read < 0, died, "this is neither true nor false. Write 1 for a death, else 0.")
    return read == 1


def _year_and_day(days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    years = days.astype("M8[Y]")
    return years.astype(int) + 1970, (days - years).astype(int)


def _is_leap(years: np.ndarray) -> np.ndarray:
    return (years % 4 == 0) & ((years % 100 != 0) | (years % 400 == 0))


def _tabulate(
    born: np.ndarray, entered: np.ndarray, left: np.ndarray, dead: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Grid]:
    """Count whole days by year of birth and calendar year, before and after the birthday.

    A life's days are those up to the exit less those up to the entry. Each is a part of one year
    and all of the years before it, so that the work does not grow with the time observed.
    """
    cohort, day = _year_and_day(born)
    # The birthday's place in a common year and in a leap year; 29 February falls to 1 March.
    common = day - (_is_leap(cohort) & (day > 59))
    leap = day + (~_is_leap(cohort) & (day >= 59))
    ends = _year_and_day(left), _year_and_day(entered)
    years = np.arange(ends[1][0].min(), ends[0][0].max() + 1)
    cohorts = np.arange(cohort.min(), cohort.max() + 1)
    axes.check_size(len(cohorts), len(years))
    is_leap = _is_leap(years)

    def total(year: np.ndarray, weights: np.ndarray) -> np.ndarray:
        cells = (cohort - cohorts[0]) * len(years) + year - years[0]
        return np.bincount(cells, weights, len(cohorts) * len(years)).reshape(len(cohorts), -1)

    def in_earlier_years(year: np.ndarray, weights: np.ndarray) -> np.ndarray:
        counted = total(year, weights)
        return counted.sum(axis=1, keepdims=True) - counted.cumsum(axis=1)

    lived, deaths = np.zeros((2, 2, len(cohorts), len(years)))
    for sign, (year, day) in zip((1, -1), ends, strict=True):
        birthday = np.where(is_leap[year - years[0]], leap, common)
        before = np.where(is_leap, in_earlier_years(year, leap), in_earlier_years(year, common))
        after = (365 + is_leap) * in_earlier_years(year, np.ones(len(year))) - before
        lived[0] += sign * (before + total(year, np.minimum(day, birthday)))
        lived[1] += sign * (after + total(year, np.maximum(day - birthday, 0)))
        if sign == 1:
            deaths[:] = total(year, dead & (day < birthday)), total(year, dead & (day >= birthday))

    after_birthday, rows, columns = seen = np.nonzero(lived + deaths)
    if not len(rows):
        raise DataError("No life was observed for a day or more. Check start= and end=.")
    age = years[columns] - cohorts[rows] - 1 + after_birthday
    ages, kept = np.arange(age.min(), age.max() + 1), years[columns.min() : columns.max() + 1]
    tables = np.zeros((2, len(ages), len(kept)))
    for table, counted in zip(tables, (deaths, lived), strict=True):
        np.add.at(table, (age - ages[0], columns - columns.min()), counted[seen])
    grid = Grid(ages, np.ones(len(ages), int), False, kept, 1)
    return tables[0], tables[1] / (365 + _is_leap(kept)), grid


def _last_day(until: str | datetime.date, dayfirst: bool | None) -> np.datetime64:
    try:
        (day,) = dates.read(pd.DataFrame({"until": [until]}), ["until"], dayfirst)[0]
    except DataError:
        day = np.datetime64("NaT")
    if np.isnat(day):
        raise DataError(f"until must be a date such as '2025-01-01', not {until!r}.")
    return day


def _doubt_births(frame: pd.DataFrame, born: np.ndarray) -> Iterator[Alert]:
    """Real births on a day are about as many as on the busiest within two years of it."""
    for day, fewest in _NO_BIRTH.items():
        is_on_day = born == np.datetime64(day)
        if (count := is_on_day.sum()) >= fewest:
            is_near = np.abs((born - np.datetime64(day)).astype(int)) <= 731
            _, others = np.unique(born[is_near & ~is_on_day], return_counts=True)
            if count > 5 * others.max(initial=0):
                yield Alert(
                    f"Births on {day}, which often stands for an unknown date: {count:,}, the "
                    f"first in row {frame.index[is_on_day.argmax()]}. They are counted as written. "
                    "Correct the dates, or drop the rows."
                )


def _doubt_end(deaths: np.ndarray, exposures: np.ndarray, years: np.ndarray) -> Iterator[Alert]:
    """Exposure that runs on after the last death shows a false end, whatever the clock says."""
    if deaths.any():
        end = np.flatnonzero(deaths.any(axis=0))[-1] + 1
        before, after = exposures[:, :end].sum(), exposures[:, end:].sum()
        if deaths.sum() * after > _MISSED_DEATHS * before > 0:
            yield Alert(
                f"Nobody dies after {years[end - 1]}, though {after:,.0f} years are lived from "
                f"then to {years[-1]}. If the exits are placeholders, pass the day on which "
                f"observation ends, such as until='{years[end]}-01-01'."
            )


def read(
    frame: pd.DataFrame,
    columns: dict[str, Hashable],
    until: str | datetime.date | None,
    dayfirst: bool | None,
) -> tuple[np.ndarray, np.ndarray, Grid, tuple[str, ...]]:
    """Return deaths, exposures, their grid and notes; `columns` names each keyword's column."""
    for keyword, name in columns.items():
        if list(frame.columns).count(name) != 1:
            raise DataError(
                f"{keyword}={name!r} must name one column of the frame. Choose among "
                f"{', '.join(map(repr, frame.columns[:20]))}."
            )
    if frame.empty:
        raise DataError("The frame has no rows. Give one row for each life.")
    if dayfirst is not None:
        checks.flag("dayfirst", dayfirst)
    birth, start, end, died = columns.values()
    dead = _flags(frame, died)
    dated = [birth, start, end, died] if dead is None else [birth, start, end]
    born, entered, left, *death = dates.read(frame, dated, dayfirst)
    for column, days in ((birth, born), (start, entered)):
        _refuse(frame, np.isnat(days), column, "the date is missing. Fill it in or drop the row.")
    _refuse(frame, entered < born, start, "the entry is before the birth. Correct the dates.")
    _refuse(frame, left < entered, end, "the exit is before the entry. Correct the dates.")
    notes: list[str] = [*_doubt_births(frame, born)]
    is_death_date = np.zeros(len(frame), bool)
    if dead is None:
        fault = "the death is before the entry. Correct the dates."
        _refuse(frame, death[0] < entered, died, fault)
        late = death[0] > left
        if late.any():
            message = f"Deaths after the exit are not counted: {late.sum():,}"
            notes.append(Alert(f"{message}, the first in row {frame.index[late.argmax()]}."))
        dead = is_death_date = ~np.isnat(death[0]) & ~late
        left = np.where(dead, death[0], left)
    else:
        _refuse(frame, dead & np.isnat(left), end, "a death has no date. Fill it in.")
        fault = f"the death is at an age over {_OLDEST}. Correct the date that is a placeholder."
        _refuse(frame, dead & (left - born > _LONGEST_LIFE), end, fault)
    remedy = "pass the day on which observation ends, such as until='2025-01-01'."
    if until is None:
        _refuse(frame, np.isnat(left), end, f"the date is missing. For the living, {remedy}")
        # The clock can only refuse: no number depends on it. An exit is the first day not observed.
        ahead = left > np.datetime64("today") + 1
        fault = f"the date is in the future. If it is a placeholder, or simulated, {remedy}"
        _refuse(frame, ahead & is_death_date, died, fault)
        _refuse(frame, ahead, end, fault)
    else:
        last = _last_day(until, dayfirst)
        later = dead & (left >= last)
        notes.append(f"Observation ends as {last} begins; deaths from then on: {later.sum():,}.")
        dead, left = dead & ~later, np.maximum(np.fmin(left, last), entered)
    fault = f"the life is over {_OLDEST} at the exit. Correct the dates, or {remedy}"
    _refuse(frame, left - born > _LONGEST_LIFE, end, fault)
    deaths, exposures, grid = _tabulate(born, entered, left, dead)
    return deaths, exposures, grid, announced([*notes, *_doubt_end(deaths, exposures, grid.years)])

"""From the dates of lives to deaths and exact exposures, by age last birthday and calendar year."""

import datetime
from collections.abc import Hashable, Iterator, Sequence
from numbers import Integral
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.errors import DataError
from mortstat.data import axes, dates
from mortstat.data.grid import Grid
from mortstat.data.notes import Alert, announced

Day: TypeAlias = str | datetime.date
Period: TypeAlias = tuple[Day | int | None, Day | int | None]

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


class Spells(NamedTuple):
    """Each row's days of birth, entry and exit, within the study, and whether it ends in death."""

    born: np.ndarray
    entered: np.ndarray
    left: np.ndarray
    dead: np.ndarray


class Cells(NamedTuple):
    """The parts of a year before or after a birthday in which a group was seen.

    `deaths` and `days` have a row of plain counts, then one for each set of weights.
    """

    group: np.ndarray
    age: np.ndarray
    year: np.ndarray
    deaths: np.ndarray
    days: np.ndarray

    @property
    def exposures(self) -> np.ndarray:
        return self.days / (365 + _is_leap(self.year))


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


def split(spells: Spells, groups: np.ndarray, weights: Sequence[np.ndarray] = ()) -> Cells:
    """Count whole days by group, year of birth and calendar year, before and after the birthday.

    A life's days are those up to the exit less those up to the entry. Each is a part of one year
    and all of the years before it, so that the work does not grow with the time observed.
    """
    cohort, day = _year_and_day(spells.born)
    # The birthday's place in a common year and in a leap year; 29 February falls to 1 March.
    common = day - (_is_leap(cohort) & (day > 59))
    leap = day + (~_is_leap(cohort) & (day >= 59))
    ends = _year_and_day(spells.left), _year_and_day(spells.entered)
    years = np.arange(ends[1][0].min(), ends[0][0].max() + 1)
    eldest, span = cohort.min(), np.ptp(cohort) + 1
    axes.check_size(span, len(years))
    stratum, strata = pd.factorize(groups * span + cohort - eldest)
    shape, is_leap = (1 + len(weights), len(strata), len(years)), _is_leap(years)
    checks.memory(12 * np.prod(shape, dtype=float), "the number of groups")

    def total(year: np.ndarray, counts: np.ndarray) -> np.ndarray:
        cells, size = stratum * len(years) + year - years[0], len(strata) * len(years)
        sums = [np.bincount(cells, counts * each, size) for each in (1.0, *weights)]
        return np.reshape(sums, shape)

    def in_earlier_years(year: np.ndarray, counts: np.ndarray) -> np.ndarray:
        counted = total(year, counts)
        return counted.sum(axis=2, keepdims=True) - counted.cumsum(axis=2)

    lived, deaths = np.zeros((2, 2, *shape))
    for sign, (year, day) in zip((1, -1), ends, strict=True):
        birthday = np.where(is_leap[year - years[0]], leap, common)
        before = np.where(is_leap, in_earlier_years(year, leap), in_earlier_years(year, common))
        after = (365 + is_leap) * in_earlier_years(year, np.ones(len(year))) - before
        lived[0] += sign * (before + total(year, np.minimum(day, birthday)))
        lived[1] += sign * (after + total(year, np.maximum(day - birthday, 0)))
        if sign == 1:
            deaths[:] = [total(year, spells.dead & on) for on in (day < birthday, day >= birthday)]

    # Plain counts cancel exactly, and weighted ones only nearly.
    after_birthday, rows, columns = np.nonzero(lived[:, 0] + deaths[:, 0])
    if not len(rows):
        raise DataError("No life was observed for a day or more. Check start=, end= and period=.")
    group, younger = np.divmod(strata[rows], span)
    age = years[columns] - eldest - younger - 1 + after_birthday
    deaths, lived = (each[after_birthday, :, rows, columns].T for each in (deaths, lived))
    return Cells(group, age, years[columns], deaths, lived * (lived[0] > 0))


def _day(name: str, given: object, dayfirst: bool | None) -> np.datetime64:
    try:
        (day,) = dates.read(pd.DataFrame({name: [given]}), [name], dayfirst)[0]
    except DataError:
        day = np.datetime64("NaT")
    if np.isnat(day):
        raise DataError(f"{name} must be a date such as '2025-01-01', not {given!r}.")
    return day


def _window(
    period: Period | None, until: Day | None, dayfirst: bool | None
) -> list[np.datetime64 | None]:
    """The first day that is observed, and the first that is not."""
    if period is not None and not (isinstance(period, tuple | list) and len(period) == 2):
        raise DataError(
            "period must be two years, such as (2020, 2024), or two dates, such as "
            f"('2020-01-01', '2025-01-01'), not {period!r}."
        )
    window: list[np.datetime64 | None] = []
    for later, given in enumerate(period or (None, None)):
        if isinstance(given, Integral) and 1000 <= int(given) < 9999:
            given = datetime.date(int(given) + later, 1, 1)
        window.append(None if given is None else _day("Each end of period", given, dayfirst))
    if until is not None:  # the day of the extract may come before or after the period's end
        last = _day("until", until, dayfirst)
        window[1] = last if window[1] is None else min(last, window[1])
    if window[0] is not None and window[1] is not None and window[0] >= window[1]:
        raise DataError(f"Observation starts on {window[0]} and ends on {window[1]}. End it later.")
    return window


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


def doubt_end(cells: Cells) -> Iterator[Alert]:
    """Exposure that runs on after the last death shows a false end, whatever the clock says."""
    if (deaths := cells.deaths[0]).any():
        last, lived = cells.year[deaths > 0].max(), cells.exposures[0]
        before, after = lived[cells.year <= last].sum(), lived[cells.year > last].sum()
        if deaths.sum() * after > _MISSED_DEATHS * before > 0:
            yield Alert(
                f"Nobody dies after {last}, though {after:,.0f} years are lived from "
                f"then to {cells.year.max()}. If the exits are placeholders, pass the day on which "
                f"observation ends, such as until='{last + 1}-01-01'."
            )


def require_column(frame: pd.DataFrame, keyword: str, name: Hashable) -> pd.Series:
    if not isinstance(name, Hashable) or list(frame.columns).count(name) != 1:
        shown = repr(name) if isinstance(name, Hashable) else f"<{type(name).__name__}>"
        raise DataError(
            f"{keyword}={shown} must name one column of the frame. Choose among "
            f"{', '.join(map(repr, frame.columns[:20]))}."
        )
    return frame[name]


def read_spells(
    frame: pd.DataFrame,
    columns: dict[str, Hashable],
    period: Period | None,
    until: Day | None,
    dayfirst: bool | None,
) -> tuple[Spells, list[str]]:
    """Check the dates and cut them to the study; `columns` names each keyword's column."""
    if not isinstance(frame, pd.DataFrame):
        raise DataError(f"The records must be a DataFrame, not a {type(frame).__name__}.")
    for keyword, name in columns.items():
        require_column(frame, keyword, name)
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
    first, last = _window(period, until, dayfirst)
    if first is not None:
        earlier = dead & (left < first)
        notes.append(f"Observation starts on {first}; deaths before then: {earlier.sum():,}.")
        dead = dead & ~earlier
    if last is None:
        _refuse(frame, np.isnat(left), end, f"the date is missing. For the living, {remedy}")
        # The clock can only refuse: no number depends on it. An exit is the first day not observed.
        ahead = left > np.datetime64("today") + 1
        fault = f"the date is in the future. If it is a placeholder, or simulated, {remedy}"
        _refuse(frame, ahead & is_death_date, died, fault)
        _refuse(frame, ahead, end, fault)
    else:
        later = dead & (left >= last)
        notes.append(f"Observation ends as {last} begins; deaths from then on: {later.sum():,}.")
        dead, left = dead & ~later, np.maximum(np.fmin(left, last), entered)
    fault = f"the life is over {_OLDEST} at the exit. Correct the dates, or {remedy}"
    _refuse(frame, left - born > _LONGEST_LIFE, end, fault)
    if first is not None:
        entered = np.minimum(np.maximum(entered, first), left)
    return Spells(born, entered, left, dead), notes


def read(
    frame: pd.DataFrame,
    columns: dict[str, Hashable],
    until: Day | None,
    dayfirst: bool | None,
    period: Period | None = None,
) -> tuple[np.ndarray, np.ndarray, Grid, tuple[str, ...]]:
    """Return deaths, exposures, their grid and notes."""
    spells, notes = read_spells(frame, columns, period, until, dayfirst)
    cells = split(spells, np.zeros(len(frame), int))
    ages, years = (np.arange(each.min(), each.max() + 1) for each in (cells.age, cells.year))
    deaths, days = tables = np.zeros((2, len(ages), len(years)))
    for table, counted in zip(tables, (cells.deaths, cells.days), strict=True):
        np.add.at(table, (cells.age - ages[0], cells.year - years[0]), counted[0])
    grid = Grid(ages, np.ones(len(ages), int), False, years, 1)
    return deaths, days / (365 + _is_leap(years)), grid, announced([*notes, *doubt_end(cells)])

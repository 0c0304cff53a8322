"""Each row's own expected payments on one path, with nothing interpolated."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mortstat.actuarial.annuity import last_date
from mortstat.risk.cohorts import Cohorts, Futures
from mortstat.risk.lives import Lives
from mortstat.risk.schedules import Timing, last_periods, owed

_CELLS_AT_ONCE = 300_000


class Terms(NamedTuple):
    """Some rows × periods: what is owed, times the chance that those whom it rests on are alive.

    A spouse's pension is `spouse` less `joint`, and death benefits are `entering` less `leaving`.
    Terms that these rows do not have are None.
    """

    rows: np.ndarray
    own: np.ndarray
    spouse: np.ndarray | None
    joint: np.ndarray | None
    entering: np.ndarray | None
    leaving: np.ndarray | None
    certain: list[tuple[np.ndarray, np.ndarray]]


class Rows:
    """The lives of some rows, members and then spouses, and how long their payments run.

    Attributes
    ----------
    periods, final, years : int
        The number of periods, the date of the last payment, and the calendar years up to it.
    """

    def __init__(self, lives: Lives, timing: Timing, futures: Futures) -> None:
        self.lives, self.timing, self._married = lives, timing, lives.spouse_pension > 0
        self.populations, self.ages = lives.everyone()
        self.spouses = np.where(self._married, len(lives.age) + np.cumsum(self._married) - 1, 0)
        self._last = last_date(futures.years_left(self.populations, self.ages), timing.frequency)
        ends = last_periods(lives, timing, self._last[: len(lives.age)], self._last[self.spouses])
        self._ends, (pension, cover) = np.maximum(*ends).clip(1), (each.max() for each in ends)
        self.periods, self.final = int(self._ends.max()), int(max(pension - 1 + timing.lag, cover))
        last_pension = timing.years(pension - 1 + timing.lag, timing.lag)
        self.years = 1 + max(int(last_pension), int(timing.years(cover, 1)), 0)

    def _hazards(self, futures: Futures) -> tuple[Cohorts, np.ndarray, np.ndarray]:
        """The cohorts, each date's time less the year's end, and three tables of cohorts × dates.

        Log survival from the first year's start is the first table, plus the second times a
        life's fraction of a year of age, plus the third times its time since that year's birthday.
        """
        cohorts = Cohorts(self.populations, self.ages - self.timing.elapsed)
        forces = np.array([each[:, 0].copy() for each in cohorts.forces(futures, self.years)]).T
        year, time = self.timing.clock(self.periods, self.years)
        # A life that has birthdays within the years has the next row after them.
        both = np.array([forces, np.diff(forces, axis=0, append=forces[-1:])])
        level, slope = (both.cumsum(axis=2) - both)[:, :, year]
        return (
            cohorts,
            time - 1,
            -np.array([level + time * forces[:, year], slope, both[1][:, year]]),
        )

    def terms(self, futures: Futures | None) -> Iterator[Terms]:
        """Go through the rows in blocks. With no futures, everyone lives to the table's end."""
        lives, timing = self.lives, self.timing
        if futures is not None:
            cohorts, early, tables = self._hazards(futures)

        def survival(who: np.ndarray, dates: int) -> np.ndarray:
            within = np.arange(dates) <= self._last[who, None]
            if futures is None:
                return within
            logs, slope, rise = (each[cohorts.before[who], :dates] for each in tables)
            fraction = cohorts.fraction[who, None]
            slope *= fraction
            older = fraction + early[:dates]
            rise *= np.maximum(older, 0, out=older)
            logs += slope
            logs += rise
            if timing.elapsed:
                logs -= logs[:, :1].copy()
            return np.multiply(np.exp(logs, out=logs), within, out=logs)

        order = np.lexsort([lives.age, lives.population, self._married])
        size = max(_CELLS_AT_ONCE // self.periods, 1)
        cuts = np.union1d(np.arange(0, len(order), size), np.count_nonzero(~self._married))
        for rows in filter(len, np.split(order, cuts)):
            periods, some = int(self._ends[rows].max()), lives.take(rows)
            due, alive = slice(timing.lag, timing.lag + periods), survival(rows, periods + 1)
            pension, spouse, death, certain = owed(some, timing.frequency, periods)
            pension *= alive[:, due]
            for first, paid in certain:
                paid *= alive[np.arange(len(rows)), first, None]
            terms = Terms(rows, pension, None, None, None, None, certain)
            if self._married[rows[0]]:
                spouse *= survival(self.spouses[rows], periods + 1)[:, due]
                terms = terms._replace(spouse=spouse, joint=spouse * alive[:, due])
            if some.death_benefit.any():
                terms = terms._replace(entering=death * alive[:, :-1], leaving=death * alive[:, 1:])
            yield terms

    def values(self, futures: Futures, discounts: np.ndarray) -> np.ndarray:
        """Each row's value on futures of one path; `discounts` is by date."""
        values = np.zeros(len(self.lives.age))
        for rows, own, spouse, joint, entering, leaving, certain in self.terms(futures):
            paid, periods = sum((each for _, each in certain), own), own.shape[1]
            if spouse is not None:
                paid += spouse - joint
            values[rows] = paid @ discounts[self.timing.lag :][:periods]
            if entering is not None:
                values[rows] += (entering - leaving) @ discounts[1 : periods + 1]
        return values

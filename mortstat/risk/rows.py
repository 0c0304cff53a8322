"""Each row's own expected payments on one path, with nothing interpolated."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mortstat.actuarial.annuity import Discounting, last_date
from mortstat.risk.cohorts import Cohorts, Futures
from mortstat.risk.lives import Lives, distinct
from mortstat.risk.schedules import CELLS_IN_TABLES, Schedules, Timing, last_periods

_CELLS_AT_ONCE = 200_000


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
    periods, years : int
        The number of periods, and the calendar years up to the last payment.
    """

    def __init__(self, lives: Lives, timing: Timing, futures: Futures) -> None:
        self.lives, self.timing, self._married = lives, timing, lives.spouse_pension > 0
        self.populations, self.ages = lives.everyone()
        self.spouses = np.where(self._married, len(lives.age) + np.cumsum(self._married) - 1, 0)
        self._last = last_date(futures.years_left(self.populations, self.ages), timing.frequency)
        ends = last_periods(lives, timing, self._last[: len(lives.age)], self._last[self.spouses])
        self._ends, (pension, cover) = np.maximum(*ends).clip(1), (each.max() for each in ends)
        self.periods, self._final = int(self._ends.max()), int(max(pension - 1 + timing.lag, cover))
        last_pension = timing.years(pension - 1 + timing.lag, timing.lag)
        self.years = 1 + max(int(last_pension), int(timing.years(cover, 1)), 0)

    def discounts(self, discounting: Discounting | None) -> np.ndarray:
        """The factor of each date; 0 after the last payment, so that none is needed there."""
        times = np.arange(self._final + 1) / self.timing.frequency
        factors = np.ones(len(times)) if discounting is None else discounting.at(times)
        return np.pad(factors, (0, self.periods - self._final))

    def _survival(self, futures: Futures | None) -> Callable[[np.ndarray, int], np.ndarray]:
        """A function that gives some lives × their first dates: the chance of seeing each.

        Lives of one whole age and one last date have their birthdays between the same two dates.
        Among them, log survival is a straight line in the age.
        """
        last, timing = self._last, self.timing
        if futures is None:
            return lambda who, dates: np.arange(dates) <= last[who, None]
        cohorts = Cohorts(self.populations, self.ages - timing.elapsed)
        forces = np.array([each[:, 0].copy() for each in cohorts.forces(futures, self.years)]).T
        year, time = timing.clock(self.periods, self.years)
        # A life that has birthdays within the years has the next row after them.
        both = np.array([forces, np.diff(forces, axis=0, append=forces[-1:])])
        (hazard, risen), (force, rise) = (both.cumsum(axis=2) - both)[:, :, year], both[:, :, year]
        hazard += time * force

        def lines(who: np.ndarray, dates: int) -> tuple[np.ndarray, np.ndarray]:
            """Log survival is the first, plus the second times the fraction of a year of age."""
            own, early = (cohorts.before[who], slice(dates)), time[:dates] - 1
            level, slope, older = hazard[own], risen[own], rise[own]
            older *= cohorts.fraction[who, None] > 1e-9 / timing.frequency - early
            slope += older
            level += np.multiply(older, early, out=older)
            for each in (level, slope):
                np.subtract(each[:, :1].copy(), each, out=each)
            level[np.arange(dates) > last[who, None]] = -np.inf
            return level, slope

        kinds, examples = distinct(cohorts.before, last)
        few = len(examples) < min(CELLS_IN_TABLES / self.periods, len(kinds) / 2)
        tables = lines(examples, self.periods + 1) if few else None

        def survival(who: np.ndarray, dates: int) -> np.ndarray:
            level, logs = (t[kinds[who], :dates] for t in tables) if tables else lines(who, dates)
            logs *= cohorts.fraction[who, None]
            logs += level
            return np.exp(logs, out=logs)

        return survival

    def terms(self, futures: Futures | None) -> Iterator[Terms]:
        """Go through the rows in blocks. With no futures, everyone lives to the table's end."""
        lives, timing, survival = self.lives, self.timing, self._survival(futures)
        schedules = Schedules(lives, timing.frequency, self.periods)
        # Like lives lie together, so that a block has few schedules and ends at one time.
        order = np.lexsort([self._ends, lives.age // 1, lives.population, self._married])
        blocks = np.cumsum(self._ends[order]) // _CELLS_AT_ONCE + self._married[order]
        for rows in np.split(order, np.flatnonzero(np.diff(blocks)) + 1):
            periods = int(self._ends[rows].max())
            due, alive = slice(timing.lag, timing.lag + periods), survival(rows, periods + 1)
            pension, spouse, death, certain = schedules.owed(rows, periods)
            pension *= alive[:, due]
            certain = [(k, paid * alive[np.arange(len(rows)), k, None]) for k, paid in certain]
            terms = Terms(rows, pension, None, None, None, None, certain)
            if self._married[rows[0]]:
                spouse *= survival(self.spouses[rows], periods + 1)[:, due]
                terms = terms._replace(spouse=spouse, joint=spouse * alive[:, due])
            if lives.death_benefit[rows].any():
                terms = terms._replace(entering=death * alive[:, :-1], leaving=death * alive[:, 1:])
            yield terms

    def totals(self, futures: Futures) -> np.ndarray:
        """The pensions and the death benefits of each period, on futures of one path."""
        totals = np.zeros((2, self.periods))
        for rows, own, spouse, joint, entering, leaving, certain in self.terms(futures):
            ones, (pensions, deaths) = np.ones(len(rows)), totals[:, : own.shape[1]]
            pensions += sum((ones @ each for _, each in certain), ones @ own)
            if spouse is not None and joint is not None:
                pensions += ones @ spouse - ones @ joint
            if entering is not None and leaving is not None:
                deaths += ones @ entering - ones @ leaving
        return totals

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

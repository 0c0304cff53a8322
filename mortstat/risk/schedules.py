"""What lives are owed for each payment period, and the calendar years in which that falls."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mortstat.actuarial.annuity import checked_frequency, instalments
from mortstat.base import checks
from mortstat.risk.lives import Lives, distinct


@dataclass(frozen=True)
class Timing:
    """When payments fall. Date k is k / `frequency` years on, and period k starts then.

    `elapsed` is the part of its calendar year that has gone by at date 0.
    """

    frequency: int
    advance: bool
    elapsed: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "frequency", checked_frequency(self.frequency))
        checks.flag("advance", self.advance)

    @property
    def lag(self) -> int:
        """The dates from the start of a period to the payment of its pension."""
        return 0 if self.advance else 1

    def years(self, dates: np.ndarray, lag: int) -> np.ndarray:
        """Calendar years from 0. A payment in arrears at the turn of a year is the old year's."""
        return (self.elapsed + dates / self.frequency + (-1e-9 if lag else 1e-9)).astype(int)

    def by_year(self, discounts: np.ndarray, years: int, lag: int) -> np.ndarray:
        """Periods × years: each period's discount factor, under the year of its payment."""
        dates = np.arange(len(discounts) - 1) + lag
        return discounts[dates, None] * (self.years(dates, lag)[:, None] == np.arange(years))

    def clock(self, periods: int, years: int) -> tuple[np.ndarray, np.ndarray]:
        """For each date, the calendar year of a pension paid then, and the time into that year."""
        dates = np.arange(periods + 1)
        year = self.years(dates, self.lag).clip(max=years - 1)
        return year, (self.elapsed + dates / self.frequency - year).clip(0, 1)


class Owed(NamedTuple):
    """Rows × periods: the pension to a living member, a spouse's, and the benefit on a death.

    `certain` holds guaranteed payments, each with the date that the member must live to see.
    """

    pension: np.ndarray
    spouse: np.ndarray
    death: np.ndarray
    certain: list[tuple[np.ndarray, np.ndarray]]


def _in_periods(years: np.ndarray, frequency: int) -> np.ndarray:
    return np.round(years * frequency, 9)


def _on_dates(years: np.ndarray, frequency: int, periods: int) -> Iterator[tuple[np.ndarray, ...]]:
    """Share a time between the dates on either side, so that part of a period is paid in part."""
    exact = np.minimum(_in_periods(years, frequency), periods)
    yield np.floor(exact), 1 - exact % 1
    if (exact % 1).any():
        yield np.ceil(exact), exact % 1


def _pensions(lives: Lives, amounts: np.ndarray, frequency: int, periods: int) -> np.ndarray:
    """Rows × periods, of yearly `amounts` on the lives' terms."""
    if not amounts.any():
        return np.zeros((len(amounts), periods))
    # Each life's amount is shared among up to four schedules, which many lives have in common.
    options = [
        # The term counts from now, and not from the last rise.
        (first, count - np.minimum(first, 0), lives.escalation, amounts * early * short)
        for first, early in _on_dates(lives.start, frequency, periods)
        for count, short in _on_dates(lives.term, frequency, periods)
    ]
    first, count, escalation, shares = (
        np.transpose(each).ravel() for each in zip(*options, strict=True)
    )
    codes, some = distinct(first, count, escalation)
    paid = instalments(
        first[some, None], count[some, None], escalation[some, None], frequency, periods
    )
    return sparse.csr_array((shares, codes, np.arange(len(amounts) + 1) * len(options))) @ paid


def owed(lives: Lives, frequency: int, periods: int) -> Owed:
    none, amounts = np.zeros(len(lives.age)), lives.number * lives.pension
    pension = _pensions(lives, amounts, frequency, periods)
    spouse = pension * (lives.spouse_pension / np.where(amounts, lives.pension, 1))[:, None]
    level = lives._replace(start=none, term=lives.cover_term, escalation=none)
    death = _pensions(level, lives.number * lives.death_benefit * frequency, frequency, periods)
    certain = []
    if lives.guarantee.any():
        for first, share in _on_dates(lives.start, frequency, periods):
            terms = lives._replace(start=first / frequency, term=lives.guarantee)
            paid = _pensions(terms, amounts * share, frequency, periods)
            certain.append((first.clip(0).astype(int), paid))
            pension -= paid
    return Owed(pension, spouse, death, certain)


def last_periods(
    lives: Lives, timing: Timing, last: np.ndarray, spouse_last: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's periods of pension and of cover, given the last dates that its lives can see."""
    start, term, guarantee, cover = (
        _in_periods(each, timing.frequency)
        for each in (lives.start.clip(0), lives.term, lives.guarantee, lives.cover_term)
    )
    living = np.maximum(last, np.where(lives.spouse_pension > 0, spouse_last, 0)) + 1 - timing.lag
    ends = np.minimum(np.ceil(start) + np.ceil(term), living)
    ends[(ends <= np.floor(start)) | (term == 0)] = 0
    certain = (np.ceil(start) + np.ceil(guarantee)) * ((guarantee > 0) & (np.floor(start) <= last))
    return (
        np.maximum(ends, certain).astype(int) * (lives.number * lives.pension > 0),
        np.minimum(np.ceil(cover), last + 1).astype(int) * (lives.number * lives.death_benefit > 0),
    )

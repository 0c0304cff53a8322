"""What lives are owed for each payment period, and the calendar years in which that falls."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mortstat.actuarial.annuity import checked_frequency, instalments
from mortstat.base import checks
from mortstat.risk.lives import Lives, distinct

# What many lives share is worked out once if it takes no more room than this.
CELLS_IN_TABLES = 2_000_000
_FEW_COLUMNS = 16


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


def weights_on(codes: np.ndarray, shares: np.ndarray, count: int) -> np.ndarray | sparse.csr_array:
    """Rows × `count`: each row's `shares`, in the columns that its `codes` name."""
    size, width = shares.shape
    if count > _FEW_COLUMNS:
        return sparse.csr_array((shares.ravel(), codes, np.arange(size + 1) * width), (size, count))
    cells = codes + count * np.arange(size).repeat(width)
    return np.bincount(cells, shares.ravel(), size * count).reshape(size, count)


class _Instalments:
    """Yearly `amounts` on the lives' terms, each shared among up to four common schedules."""

    def __init__(self, lives: Lives, amounts: np.ndarray, frequency: int, periods: int) -> None:
        options = [
            # The term counts from now, and not from the last rise.
            (first, count - np.minimum(first, 0), lives.escalation, amounts * early * short)
            for first, early in _on_dates(lives.start, frequency, periods)
            for count, short in _on_dates(lives.term, frequency, periods)
        ]
        *terms, self._shares = (np.column_stack(each) for each in zip(*options, strict=True))
        codes, some = distinct(*(each.ravel() for each in terms))
        self._codes, self._frequency = codes.reshape(self._shares.shape), frequency
        self._terms = np.array([each.take(some) for each in terms])[:, :, None]
        few = len(some) * periods < CELLS_IN_TABLES
        self._table = self._of(np.arange(len(some)), periods) if few else None

    def _of(self, codes: np.ndarray, periods: int) -> np.ndarray:
        first, count, escalation = self._terms[:, codes]
        return instalments(first, count, escalation, self._frequency, periods)

    def paid(self, rows: np.ndarray, periods: int) -> np.ndarray:
        """Rows × periods."""
        shares = self._shares[rows]
        if not shares.any():
            return np.broadcast_to(0.0, (len(rows), periods))
        found, codes = np.unique(self._codes[rows].ravel(), return_inverse=True)
        paid = self._of(found, periods) if self._table is None else self._table[found, :periods]
        return weights_on(codes, shares, len(found)) @ paid


class Schedules:
    """What some lives are owed in up to `periods`, to be laid out a block of rows at a time."""

    def __init__(self, lives: Lives, frequency: int, periods: int) -> None:
        of, amounts = partial(_Instalments, frequency=frequency, periods=periods), lives.pension
        self._share = lives.spouse_pension / np.where(amounts, amounts, 1)
        none, amounts = np.zeros(len(lives.age)), lives.number * amounts
        level = lives._replace(start=none, term=lives.cover_term, escalation=none)
        self._pension = of(lives, amounts)
        self._death = of(level, lives.number * lives.death_benefit * frequency)
        self._certain = [
            (
                first.clip(0).astype(int),
                of(lives._replace(start=first / frequency, term=lives.guarantee), amounts * share),
            )
            for first, share in _on_dates(lives.start, frequency, periods)
            if lives.guarantee.any()
        ]

    def owed(self, rows: np.ndarray, periods: int) -> Owed:
        pension = np.require(self._pension.paid(rows, periods), requirements="W")
        spouse = pension * self._share[rows, None]
        certain = [(first[rows], each.paid(rows, periods)) for first, each in self._certain]
        for _, paid in certain:
            pension -= paid
        return Owed(pension, spouse, self._death.paid(rows, periods), certain)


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

"""The forces of mortality that many lives meet, a calendar year at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from mortstat.actuarial.closing import Closing
from mortstat.actuarial.survival import infant_force
from mortstat.base import checks
from mortstat.base.workers import one_blas_thread
from mortstat.forecast.sources.source import Source
from mortstat.forecast.values.valuation import rates_in_year
from mortstat.risk.lives import distinct


def tabulate(source: Source, first: int, last: int) -> np.ndarray:
    """The rates at all the ages that a closed table takes × the horizons in a range × paths."""
    rows = np.arange(max(len(source.grid.ages), len(source.table_grid.ages)))
    horizons = np.arange(first, last + 1)
    source.extend(max(last, 1))
    rates = source.rates(rows.repeat(len(horizons)), np.tile(horizons, len(rows)))
    return rates.reshape(len(rows), len(horizons), -1)


class Tabulated(Source):
    """Rates from `tabulate`, whose horizons start at `first`, on the ages and years of `like`."""

    def __init__(self, like: Source, rates: np.ndarray, first: int) -> None:
        super().__init__(like.data, rates.shape[2], like.name)
        self._like, self._rates, self._first = like, rates, first

    def closing(self, close: str | None) -> Closing:
        return self._like.closing(close)

    def rates(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        return self._rates[rows, horizons - self._first]

    def central(self) -> Source:
        return self


class Futures:
    """Each population's source, on the same paths, and the calendar year in which lives are valued.

    `shock` multiplies every probability of death, once the table has been closed.
    """

    def __init__(self, sources: Sequence[Source], year: int, shock: float = 1.0) -> None:
        self.sources, self.year, self._shock = list(sources), year, shock
        self.closings = [source.closing("kannisto") for source in sources]
        self.repetitions = sources[0].repetitions
        self._kept: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}

    def central(self, shock: float = 1.0) -> Futures:
        return self._central if shock == 1 else Futures(self._central.sources, self.year, shock)

    @cached_property
    def _central(self) -> Futures:
        return Futures([source.central() for source in self.sources], self.year)

    def _rates(self, population: int, source: Source, ages: np.ndarray, horizon: int) -> np.ndarray:
        """A single path is passed over several times, so its rates are kept."""
        closing = self.closings[population]
        if kept := self._kept.get((population, horizon)):
            places = kept[0].searchsorted(ages)
            if (kept[0].take(places, mode="clip") == ages).all():
                return kept[1][places]
        rates = closing.floored(ages, rates_in_year(source, closing, ages, horizon))
        if self.repetitions == 1:
            self._kept[population, horizon] = ages, rates.copy()
        return rates

    def youngest(self, population: int) -> int:
        """The age from which the table has no gaps."""
        closing = self.closings[population]
        given = np.arange(closing.first_closed)
        return int(given[closing.grid.age_positions(given) < 0].max(initial=-1)) + 1

    def years_left(self, populations: np.ndarray, ages: np.ndarray) -> np.ndarray:
        """The time to the birthday on which each life's table ends."""
        return np.array([closing.end for closing in self.closings])[populations] - ages

    def forces(self, population: int, ages: np.ndarray, years: int) -> Iterator[np.ndarray]:
        """Yield, year by year, rising whole `ages` × paths. The array is reused.

        Those past the table's last age keep the force that they met there, as one `Life` does.
        """
        source, closing = self.sources[population], self.closings[population]
        horizons = closing.grid.horizons(self.year + np.arange(years))
        horizons = horizons[: max(closing.last - ages[0], 0) + 1]
        start, end = horizons[[0, -1]].tolist()
        source.extend(max(end, 1))
        if self.repetitions == 1 and (population, end) not in self._kept:  # one call, not many
            source = Tabulated(source, tabulate(source, start, end), start)
        # A life may have reached the youngest age between the year's start and the valuation.
        forces, first = np.empty(0), ages.clip(self.youngest(population), closing.last)
        for year, horizon in enumerate(horizons.tolist()):
            now = ages[ages + year <= closing.last] + year if year else first
            rates = self._rates(population, source, now, horizon)
            if closing.starts_in_infancy(now[0]):
                rates[now == 0] = infant_force(rates[0])
            if self._shock != 1:
                rates = -np.log1p(np.maximum(self._shock * np.expm1(-rates), 1e-12 - 1))
            if len(rates) == len(ages):
                forces = rates
            else:
                forces[: len(rates)] = rates
            yield forces
        for _ in range(len(horizons), years):
            yield forces


class Cohorts:
    """The whole ages that some lives pass through: each life's own, and the next after a birthday.

    The ages given are those at the start of the first calendar year.

    Attributes
    ----------
    before, after : ndarray
        Each life's rows in what `forces` yields.
    """

    def __init__(self, populations: np.ndarray, ages: np.ndarray) -> None:
        self.fraction = ages % 1
        whole = np.concatenate([np.floor(ages), np.ceil(ages)]).astype(int)
        both = np.tile(populations, 2)
        codes, examples = distinct(both, whole)
        order = np.lexsort([whole[examples], both[examples]])
        self.populations, self.ages = both[examples[order]], whole[examples[order]]
        self.before, self.after = np.argsort(order)[codes].reshape(2, -1)

    def forces(self, futures: Futures, years: int) -> Iterator[np.ndarray]:
        """Yield each year's rows × paths."""
        checks.memory(4 * len(self.ages) * futures.repetitions, "repetitions")
        streams = [
            futures.forces(population, self.ages[self.populations == population], years)
            for population in np.unique(self.populations).tolist()
        ]
        for parts in zip(*streams, strict=True):
            yield parts[0] if len(parts) == 1 else np.concatenate(parts)


class Walker(Protocol):
    """Something that is worked out a calendar year at a time."""

    cohorts: Cohorts
    years: int

    def step(self, year: int, forces: np.ndarray) -> None: ...


def walk(futures: Futures, walkers: Sequence[Walker]) -> None:
    """Take the walkers through the years together, as making the rates is much of the work."""
    parts = [each.cohorts for each in walkers]
    every = Cohorts(*np.hstack([(each.populations, each.ages) for each in parts]))
    places = np.split(every.before, np.cumsum([len(each.ages) for each in parts])[:-1])
    with one_blas_thread():
        for year, forces in enumerate(every.forces(futures, max(each.years for each in walkers))):
            for walker, rows in zip(walkers, places, strict=True):
                if year < walker.years:
                    walker.step(year, forces if len(rows) == len(forces) else forces[rows])

"""A portfolio's expected payments on each path, worked out by distinct age."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mortstat.actuarial.annuity import Discounting, last_date
from mortstat.actuarial.survival import period_survival
from mortstat.base import checks
from mortstat.base.workers import one_blas_thread
from mortstat.risk.cohorts import Cohorts, Futures
from mortstat.risk.lives import Lives, distinct
from mortstat.risk.schedules import Timing, cover, pensions

# With more distinct ages than this, survival is interpolated within each year of age.
MOST_EXACT_AGES = 200
# At Gauss's points, the errors of ages that are spread over the year cancel.
_NODES = 0.5 + np.sqrt(0.15) * np.array([-1, 0, 1])
_VALUES_IN_CACHE = 60_000
_LEAST_PATHS = 128
_CELLS_AT_ONCE = 1_000_000


class _Nodes(NamedTuple):
    """The ages to follow, and the lives that they stand for: lives × 1 or 3, with weights."""

    population: np.ndarray
    age: np.ndarray
    places: np.ndarray
    weights: np.ndarray


def _nodes(populations: np.ndarray, ages: np.ndarray, futures: Futures) -> _Nodes:
    """Those with the longest to live come first, so that the others can be left behind."""
    codes, examples = distinct(populations, ages)
    populations, nodes = populations[examples], ages[examples, None]
    weights = np.ones(nodes.shape)
    if len(nodes) > MOST_EXACT_AGES:
        whole, part = np.divmod(nodes, 1)
        years = distinct(populations, whole[:, 0])[0]
        crowded = (np.bincount(years) > len(_NODES))[years, None]
        lagrange = np.vander(part[:, 0], len(_NODES)) @ np.linalg.inv(np.vander(_NODES))
        nodes = np.where(crowded, whole + _NODES, nodes)
        weights = np.where(crowded, lagrange, np.eye(1, len(_NODES)))
    populations, ages = np.repeat(populations, nodes.shape[1]), nodes.ravel()
    codes_of_nodes, examples = distinct(populations, ages)
    order = np.argsort(-futures.years_left(populations[examples], ages[examples]), kind="stable")
    places = np.argsort(order)[codes_of_nodes].reshape(nodes.shape)
    examples = examples[order]
    return _Nodes(populations[examples], ages[examples], places[codes], weights[codes])


def _owners(places: np.ndarray, weights: np.ndarray, count: int) -> sparse.csr_array:
    """Owners × lives, from each life's places among the owners."""
    starts = np.arange(len(places) + 1) * places.shape[1]
    return sparse.csr_array((weights.ravel(), places.ravel(), starts), (len(places), count)).T


class Expected:
    """What each distinct age, and each couple, is owed in each period if alive then.

    A spouse's pension is the spouse's annuity less the joint one. This serves any futures whose
    tables end at the same ages as those that it was made for.
    """

    def __init__(self, lives: Lives, timing: Timing, futures: Futures) -> None:
        self._timing, frequency, lives = timing, timing.frequency, lives.pooled()
        married, size = lives.spouse_pension != 0, len(lives.age)
        couples = lives.take(married)
        nodes = _nodes(
            np.append(lives.population, couples.spouse_population),
            np.append(lives.age, couples.spouse_age),
            futures,
        )
        self._cohorts, count = Cohorts(nodes.population, nodes.age), len(nodes.age)
        self._last = last_date(futures.years_left(nodes.population, nodes.age), frequency)
        # Those who reach the last date die in the period that follows it.
        periods = (int(self._last[0]) // frequency + 1) * frequency
        own = _owners(nodes.places[:size], nodes.weights[:size], count)
        self._pension = pensions(own, lives, lives.pension, frequency, periods)
        self._cover = cover(own, lives, frequency, periods)

        places, weights = nodes.places[size:], nodes.weights[size:]
        self._pairs, self._joint = np.empty(0, int), np.empty((0, periods))
        if married.any():
            terms = couples, couples.spouse_pension, frequency, periods
            self._pension += pensions(_owners(places, weights, count), *terms)
            pairs = nodes.places[:size][married, :, None] * count + places[:, None]
            shares = nodes.weights[:size][married, :, None] * weights[:, None]
            present = np.bincount(pairs.ravel(), minlength=count**2) > 0
            self._pairs = np.flatnonzero(present)
            checks.memory(2 * len(self._pairs) * periods, "frequency")
            codes = (np.cumsum(present) - 1)[pairs].reshape(len(pairs), -1)
            owners = _owners(codes, shares.reshape(codes.shape), len(self._pairs))
            self._joint = pensions(owners, *terms)

        dates = np.arange(periods) - self._last[:, None]
        self._pension *= dates + timing.lag <= 0
        self._cover *= dates <= 0
        paying = [np.flatnonzero(each.any(axis=0)) for each in (self._pension, self._cover)]
        self.years = int(max(each.max(initial=0) for each in paying)) // frequency + 1
        self._final = int(
            max(paying[0].max(initial=-1) + timing.lag, paying[1].max(initial=-1) + 1)
        )

    def _couples(self, periods: slice, count: int) -> np.ndarray | None:
        """Periods × nodes × their spouses' nodes, among the first `count`."""
        own, spouses = np.divmod(self._pairs, len(self._last))
        if not (kept := (own < count) & (spouses < count)).any():
            return None
        joint = np.zeros((self._timing.frequency, count, count))
        joint[:, own[kept], spouses[kept]] = self._joint[kept, periods].T
        return joint

    def _payments(self, futures: Futures) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each year's pensions and death benefits, as periods × paths."""
        frequency, lag, cohorts = self._timing.frequency, self._timing.lag, self._cohorts
        paths = futures.repetitions
        checks.memory((len(self._last) + 2 * frequency) * paths, "repetitions")
        survivors = np.ones((len(self._last), paths))
        for year, forces in enumerate(cohorts.forces(futures, self.years)):
            periods = slice(year * frequency, (year + 1) * frequency)
            count = int(np.count_nonzero(self._last >= periods.start))
            pension, cover = (
                each[:count, periods].T[:, None] for each in (self._pension, self._cover)
            )
            joint, fraction = self._couples(periods, count), cohorts.fraction[:count, None]
            ended = np.arange(periods.start, periods.stop)[:, None] >= self._last[:count]
            paid, claimed = np.zeros((2, frequency, paths))
            size = max(_VALUES_IN_CACHE // (count * frequency), _LEAST_PATHS)
            for part in (slice(first, first + size) for first in range(0, paths, size)):
                before = forces[cohorts.before[:count], part]
                after = forces[cohorts.after[:count], part] if fraction.any() else before
                alive = np.empty((frequency + 1, *before.shape))
                alive[0] = survivors[:count, part]
                for date, surviving in enumerate(
                    period_survival(before, after, fraction, frequency)
                ):
                    np.multiply(alive[date], surviving, out=alive[date + 1])
                alive[1:][ended] = 0
                survivors[:count, part], due = alive[-1], alive[lag : lag + frequency]
                paid[:, part] = (pension @ due)[:, 0]
                if joint is not None:
                    paid[:, part] -= np.einsum("dlp,dlp->dp", joint @ due, due)
                if cover.any():
                    claimed[:, part] = (cover @ (alive[:-1] - alive[1:]))[:, 0]
            yield paid, claimed

    def discounts(self, discounting: Discounting) -> np.ndarray:
        """The factor of each date; 0 after the last payment, so that none is needed there."""
        frequency = self._timing.frequency
        factors = discounting.at(np.arange(self._final + 1) / frequency)
        return np.pad(factors, (0, self.years * frequency - self._final))

    def values(self, futures: Futures, weights: np.ndarray) -> np.ndarray:
        """Each path's payments, summed under `weights` by date; several rows give a row each."""
        frequency, lag = self._timing.frequency, self._timing.lag
        total = np.zeros((*weights.shape[:-1], futures.repetitions))
        with one_blas_thread():
            for year, (paid, claimed) in enumerate(self._payments(futures)):
                dates = year * frequency + np.arange(frequency)
                total += weights.take(dates + lag, -1, mode="clip") @ paid
                total += weights.take(dates + 1, -1, mode="clip") @ claimed
        return total

    def cash_flows(self, futures: Futures) -> np.ndarray:
        """Years × paths."""
        checks.memory(2 * self.years * futures.repetitions, "repetitions")
        with one_blas_thread():
            return np.array([np.add(*each).sum(axis=0) for each in self._payments(futures)])


def _survival(
    populations: np.ndarray, ages: np.ndarray, futures: Futures, frequency: int, years: int
) -> np.ndarray:
    """Lives × dates: the chance of being alive, on futures of one path."""
    codes, examples = distinct(populations, ages)
    populations, ages = populations[examples], ages[examples]
    cohorts, surviving = Cohorts(populations, ages), [np.ones((1, len(ages)))]
    for forces in cohorts.forces(futures, years):
        before, after = forces[cohorts.before, 0], forces[cohorts.after, 0]
        surviving.append(period_survival(before, after, cohorts.fraction, frequency))
    alive = np.concatenate(surviving).cumprod(axis=0).T
    last = last_date(futures.years_left(populations, ages), frequency)
    return np.where(np.arange(alive.shape[1]) <= last[:, None], alive, 0)[codes]


def row_values(
    lives: Lives, timing: Timing, futures: Sequence[Futures], discounts: np.ndarray
) -> np.ndarray:
    """Futures × rows: each row's own value, on futures of one path; `discounts` is by date."""
    frequency, periods, count = timing.frequency, len(discounts) - 1, len(lives.age)
    due, size = slice(timing.lag, timing.lag + periods), max(_CELLS_AT_ONCE // periods, 1)
    values = np.zeros((len(futures), count))
    for rows in np.split(np.arange(count), range(size, count, size)):
        some = lives.take(rows)
        owners, married = sparse.csr_array(sparse.diags(some.number)), some.spouse_pension > 0
        own = pensions(owners, some, some.pension, frequency, periods) * discounts[due]
        left = pensions(owners, some, some.spouse_pension, frequency, periods) * discounts[due]
        death = cover(owners, some, frequency, periods) * discounts[1:]
        populations = np.append(some.population, some.spouse_population[married])
        ages = np.append(some.age, some.spouse_age[married])
        for value, each in zip(values, futures, strict=True):
            both = _survival(populations, ages, each, frequency, periods // frequency)
            alive, spouses = both[: len(rows)], both[len(rows) :]
            paid = own * alive[:, due] - death * np.diff(alive)
            paid[married] += left[married] * (spouses * (1 - alive[married]))[:, due]
            value[rows] = paid.sum(axis=1)
    return values

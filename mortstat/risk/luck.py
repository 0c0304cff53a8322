"""The luck of finite lives: dates of death, drawn on each path.

A large portfolio is not followed life by life. Its largest lives are, with a sample of the rest
that favours the larger. A sampled life's departure from its expected payments is scaled up by the
root of the lives that it stands for, which keeps the portfolio's mean and variance on each path.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from mortstat.actuarial.annuity import last_date
from mortstat.base import checks
from mortstat.risk.cohorts import Cohorts, Futures
from mortstat.risk.lives import Lives
from mortstat.risk.schedules import Timing, cover, pensions

MOST_LIVES = 1000

# Rough standard deviations of the value of 1 of pension and of death benefit. They only steer
# the sample, whose weights undo them.
_PENSION_RISK, _COVER_RISK = 4.0, 0.2
# Apart from the streams of the paths, which may have been given the same rng.
_STREAM = 7919
_VALUES_IN_CACHE = 100_000


def _chances(risks: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each life's chance of being followed: in proportion to its risk, and at most 1."""
    if counts.sum() <= MOST_LIVES:
        return np.ones(len(counts))
    certain = np.zeros(len(counts), bool)
    while True:
        places = max(MOST_LIVES - counts[certain].sum(), 1)
        chances = risks * places / (risks * counts)[~certain].sum()
        if not (chances[~certain] > 1).any():
            return np.where(certain, 1, chances)
        certain |= chances > 1


class Luck:
    """The lives that are followed, each with its amounts scaled, and their deaths on each path.

    Attributes
    ----------
    followed, others : Lives
        The portfolio is the simulated payments of the first plus the expected payments of the
        second, in which a sampled row may count negatively.
    """

    def __init__(self, lives: Lives, timing: Timing, seed: int) -> None:
        self._timing, self._rng = timing, checks.stream(seed, _STREAM)
        risks = (_PENSION_RISK * lives.pension) ** 2 + (_COVER_RISK * lives.death_benefit) ** 2
        # Like lives lie together, so that an even sample has its share of each kind.
        order = np.lexsort([lives.age, lives.start > 0, lives.spouse_pension > 0])
        order = order[(risks * lives.number > 0)[order]]
        lives, counts = lives.take(order), lives.number[order]
        wanted = counts * _chances(risks[order], counts)
        drawn = np.diff(np.floor(np.cumsum(wanted) + self._rng.random()), prepend=0)
        scale = np.sqrt(counts / np.where(wanted >= 1, np.maximum(drawn, 1), wanted))
        rest = counts - drawn * scale
        self.others = lives._replace(number=rest).take(rest != 0)
        self.followed = lives._replace(number=scale).take(
            np.repeat(np.arange(len(counts)), drawn.astype(int))
        )

    def _deaths(
        self, futures: Futures, populations: np.ndarray, ages: np.ndarray, years: int
    ) -> np.ndarray:
        """Lives × paths: the last date that each life sees, as far as `years`."""
        frequency, paths = self._timing.frequency, futures.repetitions
        checks.memory(len(ages) * paths, "repetitions")
        cohorts = Cohorts(populations, ages)
        last = last_date(futures.years_left(populations, ages), frequency)
        # A life ends when its hazard has used up an exponential allowance.
        left = self._rng.standard_exponential((len(ages), paths), np.float32)
        dates = np.zeros(left.shape, np.int16 if frequency * years < 2**15 else np.int32)
        size, blocks = max(_VALUES_IN_CACHE // paths, 1), []
        for row in np.unique(cohorts.before):
            lives = np.flatnonzero(cohorts.before == row)
            blocks += np.split(lives, range(size, len(lives), size))
        order = np.concatenate(blocks)
        ends = np.cumsum([len(block) for block in blocks])
        for year, forces in enumerate(cohorts.forces(futures, years)):
            forces = forces.astype(np.float32)
            for block, end in zip(blocks, ends, strict=True):
                if last[block].max() <= year * frequency:
                    continue
                own, seen = left[end - len(block) : end], dates[end - len(block) : end]
                before = forces[cohorts.before[block[0]]]
                rise = forces[cohorts.after[block].max()] - before
                fraction = cohorts.fraction[block, None].astype(np.float32)
                hazard = before + fraction * rise if fraction.any() else before
                if frequency > 1:
                    life, path = np.divmod(np.flatnonzero((own > 0) & (own <= hazard)), paths)
                    lived = _time_to_die(
                        own[life, path], before[path], rise[path], fraction[life, 0]
                    )
                    periods = np.minimum(lived * frequency, frequency - 1)
                    seen[life, path] += periods.astype(np.int16)
                own -= hazard
                seen += own > 0 if frequency == 1 else (own > 0) * np.int16(frequency)
        found = np.empty_like(dates)
        found[order] = np.minimum(dates, last[order, None].clip(max=years * frequency), out=dates)
        return found

    def _histories(self, futures: Futures, years: int) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield each life's pension, spouse's pension and cover by period, and how each ends.

        That is the periods of pension paid, those up to the later death, and the period of death.
        """
        lives, (frequency, lag) = self.followed, (self._timing.frequency, self._timing.lag)
        married, periods = lives.spouse_pension > 0, years * frequency
        populations = np.append(lives.population, lives.spouse_population[married])
        ages = np.append(lives.age, lives.spouse_age[married])
        deaths = self._deaths(futures, populations, ages, years)
        owners = sparse.csr_array(sparse.diags(lives.number))
        pension = pensions(owners, lives, lives.pension, frequency, periods)
        spouse = pensions(owners, lives, lives.spouse_pension, frequency, periods)
        benefit, spouses = cover(owners, lives, frequency, periods), iter(deaths[len(married) :])
        for life, died in enumerate(deaths[: len(married)]):
            died = died.astype(np.intp)
            later = np.maximum(died, next(spouses)) if married[life] else died
            paid, widowed = (np.minimum(each + 1 - lag, periods) for each in (died, later))
            yield pension[life], spouse[life], benefit[life], paid, widowed, died

    def _total(
        self, futures: Futures, years: int, pension: np.ndarray, death: np.ndarray
    ) -> np.ndarray:
        """Sum the payments under weights that are periods × any columns; paths × those columns."""
        total = np.zeros((futures.repetitions, pension.shape[1]))
        if not len(self.followed.age):
            return total

        def running(amounts: np.ndarray) -> np.ndarray:
            return np.cumsum(np.pad(amounts[:, None] * pension, ((1, 0), (0, 0))), axis=0)

        for own, spouse, benefit, paid, widowed, died in self._histories(futures, years):
            if own.any():
                total += running(own - spouse).take(paid, axis=0)
            if spouse.any():
                total += running(spouse).take(widowed, axis=0)
            if benefit.any():
                total += np.pad(benefit[:, None] * death, ((0, 1), (0, 0))).take(died, axis=0)
        return total

    def values(self, futures: Futures, discounts: np.ndarray) -> np.ndarray:
        """The present value of the followed lives' payments, given a factor for each date."""
        periods, lag = len(discounts) - 1, self._timing.lag
        weights = discounts[lag : lag + periods, None], discounts[1:, None]
        return self._total(futures, periods // self._timing.frequency, *weights)[:, 0]

    def cash_flows(self, futures: Futures, years: int) -> np.ndarray:
        """Years × paths."""
        in_year = np.repeat(np.eye(years), self._timing.frequency, axis=0)
        return self._total(futures, years, in_year, in_year).T


def _time_to_die(
    allowance: np.ndarray, before: np.ndarray, rise: np.ndarray, fraction: np.ndarray
) -> np.ndarray:
    """The part of a year that uses up `allowance`, when the force rises on the birthday."""
    spare = allowance - (1 - fraction) * before
    force = np.where(spare > 0, before + rise, before)
    return np.maximum(1 - fraction + spare / np.maximum(force, 1e-30), 0)

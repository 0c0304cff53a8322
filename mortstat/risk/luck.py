"""The luck of finite lives: dates of death, drawn on each path.

A large portfolio is not followed life by life. Its largest lives are, with a sample of the rest
that favours the larger. A sampled life's departure from its expected payments is scaled up by the
root of the lives that it stands for, which keeps the portfolio's mean and variance on each path.
"""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np

from mortstat.actuarial.annuity import last_date
from mortstat.base import checks
from mortstat.risk.cohorts import Cohorts, Futures
from mortstat.risk.lives import Lives
from mortstat.risk.schedules import Schedules, Timing

MOST_LIVES = 1000

# Rough standard deviations of the value of 1 of pension and of death benefit. They only steer
# the sample, whose weights undo them.
_PENSION_RISK, _COVER_RISK = 4.0, 0.2
# Apart from the streams of the paths, which may have been given the same rng.
_STREAM = 7919
_VALUES_IN_CACHE = 100_000
_YEARS_BETWEEN_SWEEPS = 4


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
    followed : Lives
        The portfolio's payments are those expected, plus these lives' departure from theirs.
    whole : bool
        Whether every life is followed, so that their payments are the portfolio's.
    """

    def __init__(
        self, lives: Lives, timing: Timing, futures: Futures, years: int, seed: int
    ) -> None:
        self._timing, self.years, rng = timing, years, checks.stream(seed, _STREAM)
        risks = (_PENSION_RISK * lives.pension) ** 2 + (_COVER_RISK * lives.death_benefit) ** 2
        # Like lives lie together, so that an even sample has its share of each kind.
        order = np.lexsort([lives.age, lives.start > 0, lives.spouse_pension > 0])
        order = order[(risks * lives.number > 0)[order]]
        lives, counts = lives.take(order), lives.number[order]
        wanted = counts * _chances(risks[order], counts)
        drawn = np.diff(np.floor(np.cumsum(wanted) + rng.random()), prepend=0)
        scale = np.sqrt(counts / np.where(wanted >= 1, np.maximum(drawn, 1), wanted))
        self.whole = bool((counts == drawn * scale).all())
        self.followed = lives._replace(number=scale).take(
            np.repeat(np.arange(len(counts)), drawn.astype(int))
        )
        (populations, ages), paths = self.followed.everyone(), futures.repetitions
        checks.memory(len(ages) * paths, "repetitions")
        self.cohorts = Cohorts(populations, ages - timing.elapsed)
        self._last = last_date(futures.years_left(populations, ages), timing.frequency)
        # A life ends when its hazard has used up an exponential allowance. The allowances and the
        # last dates seen are in the order of the cohorts, so that each block is a slice.
        self._order = np.argsort(self.cohorts.before, kind="stable")
        self._left = rng.standard_exponential((len(ages), paths), np.float32)
        kind = np.int16 if timing.frequency * years < 2**15 else np.int32
        # Yearly dates are counted as they are seen. Others are found at death, which is slower.
        self._yearly = timing.frequency == 1 and not timing.elapsed
        self._dates = np.full(
            self._left.shape, 0 if self._yearly else timing.frequency * years, kind
        )
        size, rows = max(_VALUES_IN_CACHE // paths, 1), self.cohorts.before[self._order]
        # Where cohorts would fill blocks, each has its own, and its forces need no copying.
        cuts = np.flatnonzero(np.diff(rows) * (size * len(self.cohorts.ages) < len(rows))) + 1
        self._blocks = [
            slice(first, min(first + size, end))
            for start, end in pairwise([0, *cuts, len(rows)])
            for first in range(start, end, size)
        ]

    def step(self, year: int, forces: np.ndarray) -> None:
        """Find who dies in this calendar year, and when."""
        frequency, elapsed, cohorts = self._timing.frequency, self._timing.elapsed, self.cohorts
        forces, latest = forces.astype(np.float32), math.ceil((1 - elapsed) * frequency) - 1
        # A life that has a birthday within the year has the next row after it.
        rises, paths = np.diff(forces, axis=0, append=forces[-1:]), forces.shape[1]
        for block in self._blocks:
            lives, left = self._order[block], self._left[block]
            rows, fraction = cohorts.before[lives], cohorts.fraction[lives].astype(np.float32)
            own = slice(rows[0], rows[0] + 1) if rows[0] == rows[-1] else rows
            hazard = forces[own]
            if elapsed and not year:  # they have survived the year so far
                older = np.maximum(fraction + elapsed - 1, 0)
                left += elapsed * hazard + older[:, None] * rises[own]
            if fraction.any():
                older = fraction[:, None] * rises[own]
                hazard = np.add(older, hazard, out=older)
            if self._yearly:
                left -= hazard
                self._dates[block] += left > 0
                continue
            dying = np.flatnonzero(left <= hazard)
            life = dying // paths
            cells = dying + ((rows - np.arange(len(rows))) * paths).take(life)
            lived = _time_to_die(
                left.take(dying), forces.take(cells), rises.take(cells), fraction.take(life)
            )
            periods = np.minimum(np.floor((lived - elapsed) * frequency), latest) + year * frequency
            self._dates[block].put(dying, np.maximum(periods, 0).astype(self._dates.dtype))
            left -= hazard
            left.put(dying, np.nan)
        if year % _YEARS_BETWEEN_SWEEPS == 0:
            self._blocks = [each for each in self._blocks if (self._left[each] > 0).any()]

    def total(self, pension: np.ndarray, death: np.ndarray) -> np.ndarray:
        """Sum the payments under weights that are periods × any columns; those columns × paths."""
        lives, periods, lag = self.followed, len(pension), self._timing.lag
        total = np.zeros((len(self._dates.T), pension.shape[1]))
        places, last = np.argsort(self._order), self._last.clip(max=periods)
        spouses = iter(range(len(lives.age), len(places)))

        def running(amounts: np.ndarray) -> np.ndarray:
            """By the last date seen, the payments up to it."""
            sums = np.zeros((periods + 2, pension.shape[1]))
            np.cumsum(amounts[:, None] * pension, axis=0, out=sums[1:-1])
            sums[-1] = sums[-2]
            return sums[1 - lag :]

        def seen(life: int) -> np.ndarray:
            return np.minimum(self._dates[places[life]], last[life], dtype=np.intp)

        schedules = Schedules(lives, self._timing.frequency, periods)
        own, spouse, benefit, certain = schedules.owed(np.arange(len(lives.age)), periods)
        for life in range(len(lives.age)):
            died = seen(life)
            if lives.pension[life]:
                total += running(own[life] - spouse[life]).take(died, axis=0)
            if lives.spouse_pension[life]:
                total += running(spouse[life]).take(np.maximum(died, seen(next(spouses))), axis=0)
            if lives.death_benefit[life]:
                total += np.pad(benefit[life, :, None] * death, ((0, 1), (0, 0))).take(died, axis=0)
            for first, paid in certain if lives.guarantee[life] else ():
                total += np.outer(died >= first[life], paid[life] @ pension)
        return total.T


def _time_to_die(
    allowance: np.ndarray, before: np.ndarray, rise: np.ndarray, fraction: np.ndarray
) -> np.ndarray:
    """The part of a year that uses up `allowance`, when the force rises on the birthday."""
    spare = allowance - (1 - fraction) * before
    force = np.where(spare > 0, before + rise, before)
    return np.maximum(1 - fraction + spare / np.maximum(force, 1e-30), 0)

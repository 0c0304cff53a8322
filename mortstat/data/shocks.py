"""Finding the years of wars and epidemics, which say nothing of the trend."""

from functools import cache
from typing import NamedTuple

import numpy as np

from mortstat.base.text import spans
from mortstat.data.surface import MortalityData, count_arrays, has_exposures

PANDEMIC = (2020, 2021, 2022)

# In standard deviations above the trend: a shock starts past the first, and ends below the second.
_START, _END = 4, 2
# A rise that outlasts a world war is a new level.
_LONGEST_YEARS = 7
_LEAST_PERIODS = 10
_SD_OVER_MAD = 1.4826
# The trend and its spread are judged from this many periods, since both change over centuries.
_NEARBY = 40
# Wars fall on these ages, whose deaths are too few to show in the total.
_SOLDIERS = (15, 44)
# At those ages drugs, drink and AIDS make long swings, so a shock must be a rise of 60% too.
_LEAST_AMONG_SOLDIERS = np.log(1.6)
# All other shocks are judged from this age on, in data that reach the second, so that the same
# years are found whatever younger ages are loaded.
_OLD = (60, 79)
# Read backwards, any quick fall looks like the end of a shock, so it must be a large one.
_LEAST_AT_THE_START = np.log(1.25)
# The pandemic's years need less evidence: standard deviations above the trend, or below it.
_PANDEMIC_ABOVE, _PANDEMIC_BELOW = 1.0, 1.5
# Data that end in its first two years have nothing later to correct them, so there 1% is enough.
_PANDEMIC_AT_THE_END = 0.01
_LEAST_BEFORE, _RECENT = 3, 10
# Rates that come without exposures are weighted as if each cell held this many lives.
_NOMINAL_EXPOSURE = 1e5


def counts(data: MortalityData) -> tuple[np.ndarray, np.ndarray]:
    """Deaths and central exposures, both 0 where the rate is unknown."""
    if has_exposures(data):
        deaths, exposures = count_arrays(data)
    else:
        exposures = np.full(data.grid.shape, _NOMINAL_EXPOSURE)
        deaths = data.rates.to_numpy() * exposures
    known = (exposures > 0) & np.isfinite(deaths)
    return np.where(known, deaths, 0), np.where(known, exposures, 0)


def _median(values: np.ndarray) -> float:
    """As `np.median`, whose overhead is ten times the work on so few values."""
    ordered = np.sort(values)
    return (ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2


class Levels(NamedTuple):
    """The years that have deaths, their log standardised mortality ratios, and the deaths."""

    years: np.ndarray
    logs: np.ndarray
    deaths: np.ndarray

    @classmethod
    def of(cls, deaths: np.ndarray, exposures: np.ndarray, years: np.ndarray) -> "Levels":
        usual = deaths.sum(axis=1) / np.maximum(exposures.sum(axis=1), 1e-300)
        total = deaths.sum(axis=0)
        seen = total > 0
        return cls(years[seen], np.log(total[seen] / (usual @ exposures)[seen]), total[seen])

    def where(self, kept: np.ndarray | slice) -> "Levels":
        return Levels(*(each[kept] for each in self))

    def walk(self) -> tuple[float, float]:
        """Robust estimates of a random walk's yearly drift and standard deviation."""
        changes, gaps = self.logs[1:] - self.logs[:-1], self.years[1:] - self.years[:-1]
        drift = _median(changes / gaps)
        spread = _SD_OVER_MAD * _median(np.abs(changes - drift * gaps) / np.sqrt(gaps))
        # Rates that follow a formula have no spread, and their rounding errors are not shocks.
        return float(drift), max(float(spread), 1e-3)

    def continued(self, years: np.ndarray) -> np.ndarray:
        """The trend in later years, from the last level and from the recent line: 2 × years."""
        recent = self.where(slice(-_RECENT, None))
        line = np.polyfit(recent.years - self.years[-1], recent.logs, 1)
        ahead, drift = years - self.years[-1], self.where(slice(-_NEARBY, None)).walk()[0]
        return np.array([self.logs[-1] + drift * ahead, np.polyval(line, ahead)])


def levels_by_group(data: MortalityData, all_ages: bool = True) -> list[Levels]:
    """The levels of all ages, or of the old, and of soldiers' ages where there are others too."""
    (deaths, exposures), grid = counts(data), data.grid
    young = (grid.ages >= _SOLDIERS[0]) & (grid.ages <= _SOLDIERS[1])
    old = grid.ages >= _OLD[0]
    groups = [
        np.ones(len(old), bool)
        if all_ages or grid.oldest < _OLD[1] or not deaths[old].any()
        else old
    ]
    if young.any() and not young.all():
        groups.append(young)
    return [Levels.of(deaths[rows], exposures[rows], grid.years) for rows in groups]


def _spikes(levels: Levels, step: int, least: float) -> list[int]:
    """The years far, and briefly, above a random walk from the last ordinary year."""
    years, logs, deaths = levels
    if len(years) < _LEAST_PERIODS:
        return []
    found: list[int] = []
    walk_from = cache(lambda first: levels.where(slice(first, first + _NEARBY)).walk())
    last, rises = 0, np.diff(logs) > 0
    while last + 1 < len(years):
        length = 0
        if rises[last] and logs[last + 1 :].max() - logs[last] >= least:
            drift, spread = walk_from(max(min(last - _NEARBY // 2, len(years) - _NEARBY), 0))
            ahead, above = years[last + 1 :] - years[last], logs[last + 1 :] - logs[last]
            noise = np.sqrt(1 / deaths[last] + 1 / deaths[last + 1 :])
            excess = (above - drift * ahead) / np.maximum(spread * np.sqrt(ahead), noise)
            # A year that is better than the last ordinary one is no shock, whatever the trend.
            length = int(np.cumprod((excess > _END) & (above > 0)).sum())
            # A rise that has ended may have built up over years; one still going must be sudden.
            shown = length if length < len(ahead) else 1
            if excess[:shown].max(initial=0) <= _START or above[:length].max() < least:
                length = 0
        if length * step > _LONGEST_YEARS:
            length = 0
        found += years[last + 1 : last + 1 + length].tolist()
        last += length + 1
    return found


def _is_pandemic(years: np.ndarray, step: int) -> np.ndarray:
    return (years + step > PANDEMIC[0]) & (years <= PANDEMIC[-1])


def _pandemic_years(levels: Levels, step: int) -> list[int]:
    before = levels.where(levels.years + step <= PANDEMIC[0])
    during = levels.where(_is_pandemic(levels.years, step))
    if len(before.years) < _LEAST_BEFORE or not len(during.years):
        return []
    excess = during.logs - before.continued(during.years)
    if step == 1 and levels.years[-1] < PANDEMIC[-1]:
        return during.years.tolist() if np.abs(excess).max() > _PANDEMIC_AT_THE_END else []
    excess = excess.mean(axis=0) / (before.where(slice(-_NEARBY, None)).walk()[1] * np.sqrt(step))
    return during.years[(excess > _PANDEMIC_ABOVE) | (excess < -_PANDEMIC_BELOW)].tolist()


def shock_years(data: MortalityData, all_ages: bool = False) -> list[int]:
    """Return the years in which mortality stood far, and briefly, off its trend.

    `all_ages` is the rule that files from before format 3 keep.
    """
    groups, step = levels_by_group(data, all_ages), data.grid.step
    soldiers = _LEAST_AT_THE_START if all_ages else _LEAST_AMONG_SOLDIERS
    found = set(_pandemic_years(groups[0], step))
    pandemic = list(found)
    for levels, least in zip(groups, (0, soldiers), strict=False):
        # Once the pandemic's years are out, a later year must stand out by itself.
        rest = levels.where(~np.isin(levels.years, pandemic))
        found |= set(_spikes(rest, step, least))
        # Data that begin in a shock have no ordinary year before it, so they are read backwards.
        early = rest.where(slice(_NEARBY - 1, None, -1))
        backwards = [
            -year
            for year in _spikes(
                early._replace(years=-early.years), step, max(least, _LEAST_AT_THE_START)
            )
        ]
        while len(rest.years) and rest.years[0] in backwards:
            found.add(int(rest.years[0]))
            rest = rest.where(slice(1, None))
    return sorted(found)


def pandemic_note(data: MortalityData, outliers: list[int]) -> str:
    """Say which years from 2020 on count as ordinary; empty if there are none."""
    grid = data.grid
    since = grid.years[(grid.years + grid.step > PANDEMIC[0]) & (grid.years <= PANDEMIC[-1] + 3)]
    ordinary = [year for year in since.tolist() if year not in outliers]
    if not ordinary:
        return ""
    return f"Since the pandemic began, these count as ordinary years: {spans(ordinary, grid.step)}."

"""The rate of an open age group, for a model that was fitted without it."""

from functools import cached_property

import numpy as np

from mortstat.actuarial.closing import Closing
from mortstat.actuarial.survival import life_expectancies
from mortstat.data.surface import MortalityData
from mortstat.forecast.sources.source import Source
from mortstat.forecast.values.valuation import Life

# From this age on the rates are nearly level, and an open group's first age is its place.
_LEVEL_AGE = 105


def has_wide_open_group(data: MortalityData) -> bool:
    """Whether the last rate is that of people who are, on average, years above its label."""
    return data.grid.open_ended and data.grid.ages[-1] < _LEVEL_AGE and len(data.grid.ages) > 1


def without_open_group(data: MortalityData) -> MortalityData:
    return data.select(ages=data.grid.ages[:-1].tolist())


def lacks_open_group(part: MortalityData, whole: MortalityData) -> bool:
    """Whether `part` has the ages of `whole` but for its open group."""
    return whole.grid.open_ended and np.array_equal(part.grid.ages, whole.grid.ages[:-1])


class WithOpenGroup(Source):
    """Gives a source the open group of `data`: one over the life expectancy in its closed table."""

    def __init__(self, closed: Source, data: MortalityData) -> None:
        super().__init__(data, closed.repetitions, closed.name)
        self._closed, self.crude, self.has_offset = closed, closed.crude, closed.has_offset

    @cached_property
    def _closing(self) -> Closing:
        return self._closed.closing("kannisto")

    @property
    def trust(self) -> np.ndarray:
        return self._closed.trust

    def extend(self, steps: int) -> None:
        self._closed.extend(steps)

    def rates(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        grid, rates = self.grid, np.empty((len(rows), self.repetitions))
        if (own := rows < len(grid.ages) - 1).any():
            rates[own] = self._closed.rates(rows[own], horizons[own])
        for cell in np.flatnonzero(~own):
            year = grid.years[-1] + grid.step * horizons[cell]
            oldest = Life(self._closing, int(grid.ages[-1]), year, "period").rates(self._closed, {})
            rates[cell] = 1 / life_expectancies(oldest, infant=False, open_ended=False)[0]
        return rates

    def central(self) -> Source:
        return WithOpenGroup(self._closed.central(), self.data)

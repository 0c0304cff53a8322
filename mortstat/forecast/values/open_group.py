"""A source's closed table, as the rates of ages that its model was not fitted to."""

from functools import cached_property

import numpy as np

from mortstat.actuarial.closing import Closing
from mortstat.actuarial.survival import life_expectancies
from mortstat.data.grid import Grid
from mortstat.data.surface import MortalityData
from mortstat.forecast.sources.source import Source, Wrapper
from mortstat.forecast.values.valuation import Life, rates_in_year


class WithOpenGroup(Wrapper):
    """Gives a source the open group of `data`: one over the life expectancy in its closed table."""

    def __init__(self, closed: Source, data: MortalityData) -> None:
        super().__init__(closed)
        self.data = data

    @property
    def table_grid(self) -> Grid:
        return self.lived_grid

    @cached_property
    def _closing(self) -> Closing:
        return self.inner.closing("kannisto")

    def rates(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        grid, rates = self.grid, np.empty((len(rows), self.repetitions))
        if (own := rows < len(grid.ages) - 1).any():
            rates[own] = self.inner.rates(rows[own], horizons[own])
        for cell in np.flatnonzero(~own):
            year = grid.years[-1] + grid.step * horizons[cell]
            oldest = Life(self._closing, int(grid.ages[-1]), year, "period").rates(self.inner, {})
            rates[cell] = 1 / life_expectancies(oldest, infant=False, open_ended=False)[0]
        return rates

    def central(self) -> Source:
        return WithOpenGroup(self.inner.central(), self.data)


class Lengthened(Wrapper):
    """Gives a source's table the older ages of `grid`, so that it can be mixed with a book's."""

    def __init__(self, inner: Source, grid: Grid) -> None:
        super().__init__(inner)
        self._grid, self._closing = grid, inner.closing("kannisto")

    @property
    def table_grid(self) -> Grid:
        return self._grid

    def rates(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        rates, above = np.empty((len(rows), self.repetitions)), rows >= len(self.grid.ages)
        if not above.all():
            rates[~above] = self.inner.rates(rows[~above], horizons[~above])
        for horizon in np.unique(horizons[above]).tolist():
            cells = above & (horizons == horizon)
            ages, order = np.unique(
                self._grid.mid_ages[rows[cells]].astype(int), return_inverse=True
            )
            rates[cells] = rates_in_year(self.inner, self._closing, ages, horizon)[order]
        return rates

    def central(self) -> Source:
        return Lengthened(self.inner.central(), self._grid)

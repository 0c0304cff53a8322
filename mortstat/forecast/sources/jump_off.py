"""Futures that start from the last crude rates, and not from the fitted ones."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np

from mortstat.estimation.links import Log
from mortstat.forecast.options import SimulationOptions
from mortstat.forecast.sources.source import GaussianCells, Source, Wrapper


class Predicted(Source):
    """Futures whose rates are those of a predictor η, under `link`."""

    link: Log

    @property
    @abstractmethod
    def usable(self) -> np.ndarray:
        """Ages × years: the cells whose crude rate can be started from."""

    @abstractmethod
    def fitted(self, year: int) -> np.ndarray:
        """η in the data's column `year`: ages × 1, or ages × paths."""

    @abstractmethod
    def rates(
        self, rows: np.ndarray, horizons: np.ndarray, shift: np.ndarray | None = None
    ) -> np.ndarray:
        """With `shift`, ages × 1 or ages × paths, added to every future η."""

    @abstractmethod
    def central(self) -> Predicted: ...


class _FromActual(Wrapper):
    """Adds each age's last residual to its future η. An age with no deaths keeps its own."""

    inner: Predicted
    from_actual = True

    @cached_property
    def _shift(self) -> np.ndarray:
        inner, grid, rates = self.inner, self.grid, self.data.rates.to_numpy()
        usable, trust = inner.usable, self.trust[grid.horizons(grid.years) - 1]
        shift = np.zeros((len(grid.ages), 1))
        left = 1.0  # a year trusted in part leaves the rest of the jump to the years before it
        for year in np.flatnonzero(usable.any(axis=0) & (trust > 0))[::-1]:
            crude = inner.link.eta(np.where(usable[:, year], rates[:, year], 1))
            gaps = np.where(usable[:, [year]], crude[:, None] - inner.fitted(year), 0)
            shift = shift + left * trust[year] * gaps
            if not (left := left * (1 - trust[year])):
                break
        return np.pad(shift, ((0, len(self.table_grid.ages)), (0, 0)))  # none above the data

    def rates(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        return self.inner.rates(rows, horizons, self._shift)

    def central(self) -> Source:
        central = self.inner.central()
        return self if central is self.inner else _FromActual(central)

    def gaussian(self, rows: np.ndarray, horizons: np.ndarray) -> GaussianCells:
        cells = self.inner.gaussian(rows, horizons)
        return replace(cells, mean=cells.mean + np.where(horizons > 0, self._shift[rows, 0], 0))


def jumped_off(source: Predicted, options: SimulationOptions) -> Source:
    return _FromActual(source) if options.jump_off == "actual" else source

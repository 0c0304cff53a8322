"""The known part of a predictor, in the past and in the future."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from mortstat.actuarial.closing import THIN_AGE
from mortstat.base.text import spans
from mortstat.data.frames import Labelled
from mortstat.data.grid import Grid
from mortstat.data.surface import MortalityData
from mortstat.dynamics.sample import interpolate
from mortstat.estimation.links import LINKS
from mortstat.forecast.options import HELD
from mortstat.forecast.sources.source import Source

# A path of crude rates may hold a zero, which has no logarithm.
_LEAST_RATE = 1e-12


class Offset:
    """A model's offset on the data's cells, joined to the future one that a forecast was given."""

    def __init__(
        self, data: MortalityData, name: str, past: np.ndarray | None, future: Labelled | None
    ) -> None:
        if past is None and future is not None and future is not HELD:
            raise ValueError(f"{name} was fitted without an offset; leave out offset.")
        self._data, self._name, self._given = data, name, (past, future)

    @cached_property
    def _past(self) -> np.ndarray:
        past = pd.DataFrame(self._given[0], columns=self._data.years)
        return interpolate(past.reindex(columns=self._data.grid.all_years).to_numpy().T).T

    @cached_property
    def _future(self) -> np.ndarray:
        """Ages × steps, or ages alone if it is the same in every year."""
        data, given = self._data, self._given[1]
        if given is HELD:
            return self._past[:, -1]
        if given is None:
            raise ValueError(
                f"{self._name} has an offset, so a forecast needs its future: pass offset= with "
                "ages × future years, or by age if it stays the same."
            )
        if isinstance(given, pd.DataFrame):
            years = data.grid.future_years(given.shape[1])
            given = given[years[np.logical_and.accumulate(np.isin(years, given.columns))]]
        if isinstance(given, pd.DataFrame | pd.Series):
            given = given.reindex(data.ages)
        values = np.array(given, dtype=float)
        values = np.full(len(data.ages), values) if values.ndim == 0 else values
        if values.ndim > 2 or len(values) != len(data.ages) or not np.isfinite(values).all():
            raise ValueError(f"offset must have a finite value at each of ages {spans(data.ages)}.")
        return values

    def at(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        """The offset of cells that are all past or all future."""
        if horizons.max() < 1:
            return self._past[rows, horizons - 1]
        if self._future.ndim == 1:
            return self._future[rows]
        if horizons.max() > (given := self._future.shape[1]):
            grid = self._data.grid
            absent = spans(grid.future_years(horizons.max())[given:], grid.step)
            raise ValueError(f"offset has no values for {absent}, which this needs. Lengthen it.")
        return self._future[rows, horizons - 1]


class Reference:
    """Another population's rates as the offset of `data`, whose ages and years it covers.

    Above the ages of `data`, `grid` has the reference's own, short of those that are thin.
    """

    def __init__(self, source: Source, data: MortalityData, link: str) -> None:
        self.source, self.link, self._data = source, link, data
        self._shift = int(source.grid.horizons(data.grid.years[-1]))

    @cached_property
    def grid(self) -> Grid:
        own, theirs = self._data.grid, self.source.table_grid
        above = (theirs.ages > own.ages[-1]) & (theirs.ages <= THIN_AGE)
        if own.open_ended or not above.any():
            return own
        return replace(
            own,
            ages=np.append(own.ages, theirs.ages[above]),
            widths=np.append(own.widths, theirs.widths[above]),
            open_ended=theirs.open_ended and bool(above[-1]),
        )

    @cached_property
    def _rows(self) -> np.ndarray:
        own = self.source.grid.age_positions(self.grid.ages)
        return np.where(own >= 0, own, self.source.table_grid.age_positions(self.grid.ages))

    def cells(self, rows: np.ndarray, horizons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same cells on the reference's grid."""
        return self._rows[rows], horizons + self._shift

    def extend(self, steps: int) -> None:
        self.source.extend(max(steps + self._shift, 1))

    def at(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        """The offset on each path: cells × repetitions."""
        rates = self.source.rates(*self.cells(rows, horizons))
        return LINKS[self.link].eta(np.maximum(rates, _LEAST_RATE))

    def past(self) -> np.ndarray:
        """The offset of the data's own cells: repetitions × ages × years."""
        grid = self._data.grid
        rows, horizons = np.meshgrid(np.arange(len(grid.ages)), grid.horizons(grid.years))
        return self.at(rows.ravel(), horizons.ravel()).reshape(*rows.shape, -1).T

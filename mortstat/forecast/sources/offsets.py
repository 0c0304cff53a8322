"""The known part of a predictor, in the past and in the future."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from mortstat.actuarial.closing import THIN_AGE, Closing
from mortstat.base import checks
from mortstat.base.errors import Unsupported
from mortstat.base.text import spans
from mortstat.data.frames import Labelled
from mortstat.data.grid import Grid
from mortstat.data.surface import MortalityData
from mortstat.dynamics.sample import interpolate
from mortstat.estimation.links import LINKS
from mortstat.forecast.options import HELD
from mortstat.forecast.sources.source import GaussianCells, Source, Wrapper
from mortstat.forecast.values.valuation import Curves, closed_rates

# A path of crude rates may hold a zero, which has no logarithm.
_LEAST_RATE = 1e-12
_STREAM = 4000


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


def _own_ages(reference: Source, book: Grid) -> Grid:
    """The ages at which a reference has rates for a book; above them its table is closed."""
    grid = reference.grid
    if book.open_ended or book.oldest <= (grid.ages[-1] - 1 if grid.open_ended else grid.oldest):
        return grid
    grid = reference.table_grid
    return grid.youngest(max(len(grid.ages) - grid.open_ended, 1))


class Beyond(Wrapper):
    """A reference's futures, for a `book` whose data go past its last year or its last age.

    Above its ages each path has its own Kannisto curves, and an error in their slope whose standard
    deviation is `doubt` a year of age. With no `seed` there is no error.

    Attributes
    ----------
    later, older : ndarray of bool
        The book's cells after the reference's last year, and above its last age.
    with_shocks : Beyond
        The futures that the book's deaths came from, where these are of the trend alone.
    """

    def __init__(self, inner: Source, book: Grid, doubt: float = 0, seed: int | None = None):
        super().__init__(inner)
        self._book, self._doubt, self._seed = book, doubt, seed
        self._own = _own_ages(inner, book)
        self.later = (book.years > inner.grid.years[-1])[None]
        self.older = (book.ages > self._own.oldest)[:, None]
        self.with_shocks = self
        self._curves = Curves()

    @cached_property
    def grid(self) -> Grid:  # type: ignore[override]
        own, book, older = self._own, self._book, self.older[:, 0]
        if not older.any():
            return own
        rest = np.arange(book.oldest + 1, THIN_AGE + 1)
        widths = np.concatenate([own.widths, book.widths[older], np.ones_like(rest)])
        return replace(own, ages=np.concatenate([own.ages, book.ages[older], rest]), widths=widths)

    @property
    def table_grid(self) -> Grid:
        return self.grid if self.older.any() else self.inner.table_grid

    @cached_property
    def _errors(self) -> np.ndarray | float:
        if self._seed is None:
            return 0.0
        return self._doubt * checks.stream(self._seed, _STREAM).standard_normal(self.repetitions)

    def rates(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        self.extend(max(int(horizons.max()), 1))  # the book's past may lie in the future
        if not (self.older.any() and (above := rows >= len(self._own.ages)).any()):
            return self.inner.rates(rows, horizons)
        rates = np.empty((len(rows), self.repetitions))
        if not above.all():
            rates[~above] = self.inner.rates(rows[~above], horizons[~above])
        closing, ages = Closing(self._own, "kannisto"), self.grid.mid_ages[rows[above]]
        closed = closed_rates(self.inner, closing, ages, horizons[above], self._curves)
        rates[above] = closed * np.exp((ages[:, None] - self._own.oldest) * self._errors)
        return rates

    def central(self) -> Beyond:
        central = Beyond(self.inner.central(), self._book)
        if self.with_shocks is not self:
            central.with_shocks = self.with_shocks.central()
        return central

    def gaussian(self, rows: np.ndarray, horizons: np.ndarray) -> GaussianCells:
        raise Unsupported(
            "This book's data go beyond its reference's, so its terms differ from path to path, "
            "which the formulas leave out. Simulate, with method='simulation'."
        )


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

"""Futures under a view that the user states: a long-term rate of improvement, and pandemics."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.data.grid import Grid
from mortstat.forecast.sources.fading import remaining
from mortstat.forecast.sources.source import GaussianCells, Source, Wrapper

# The long-term rate falls in a straight line to zero between these ages.
_TAPER = 85, 110
_STREAM = 3000


def _by_age(name: str, given: float | pd.Series, grid: Grid, ages: np.ndarray) -> np.ndarray:
    """A value at each of `ages`; those past the `grid`, as in a book's table, have its last."""
    try:
        values = given.reindex(grid.ages) if isinstance(given, pd.Series) else given
        values = np.broadcast_to(np.array(values, float), len(grid.ages))
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not np.isfinite(values).all():
        raise ValueError(f"{name} must be a number, or a Series with one for each fitted age.")
    return values[np.minimum(np.arange(len(ages)), len(values) - 1)]


def long_term_falls(rate: float | pd.Series, grid: Grid, ages: np.ndarray) -> np.ndarray:
    """The yearly fall in ln m at these mid-ages, as a column. A number tapers at the oldest."""
    falls = _by_age("long_term_rate", rate, grid, ages)
    if np.abs(falls).max() > 0.2:
        raise ValueError("long_term_rate is a share of the rate: write 0.015 for 1.5% a year.")
    return (falls if np.ndim(rate) else falls * np.interp(ages, _TAPER, [1, 0]))[:, None]


def unconverged(
    name: str, period: float | pd.Series, grid: Grid, ages: np.ndarray, steps: int
) -> np.ndarray:
    """Ages × steps: the share of an initial improvement that is left, along a cubic."""
    lengths, years = _by_age(name, period, grid, ages), grid.step * np.arange(1, steps + 1)
    if (lengths < 0).any():
        raise ValueError(f"{name} is a number of years, and cannot be negative.")
    s = years / np.maximum(lengths[:, None], years)
    return 1 - 3 * s**2 + 2 * s**3


class _Viewed(Wrapper):
    """The indexes no longer give the rates, so there are none to show."""

    def __init__(self, inner: Source) -> None:
        super().__init__(inner)
        self.name = f"{inner.name.removesuffix(' scenario')} scenario"

    @property
    def indexes(self) -> dict[str, pd.Series]:
        return {}


class Moved(_Viewed):
    """Another source's paths, with `shift(steps)`, ages × steps, added to their log rates."""

    def __init__(self, inner: Source, shift: Callable[[int], np.ndarray]) -> None:
        super().__init__(inner)
        self._find, self._shift = shift, np.zeros((0, 1))

    def extend(self, steps: int) -> None:
        self.inner.extend(steps)
        if max(steps, 1) >= self._shift.shape[1]:
            self._shift = np.pad(self._find(max(steps, 2)), ((0, 0), (1, 0)))

    def _at(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        self.extend(max(int(horizons.max()), 1))
        return self._shift[rows, horizons.clip(0)]

    def rates(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        factors = np.exp(self._at(rows, horizons))[:, None]
        return factors * self.inner.rates(rows, horizons)

    def central(self) -> Source:
        return Moved(self.inner.central(), self._find)

    def gaussian(self, rows: np.ndarray, horizons: np.ndarray) -> GaussianCells:
        if (cells := self.inner.gaussian(rows, horizons)).link != "log":
            return super().gaussian(rows, horizons)
        return replace(cells, mean=cells.mean + self._at(rows, horizons))


class Pandemics(_Viewed):
    """Another source's paths, in each year of which a shock may start.

    `terms` are its probability, size and half-life. A year's draw is the same for all populations
    that have the same `key`. With none, each year has the mean log excess.
    """

    def __init__(
        self, inner: Source, terms: tuple[float, float, float], key: tuple[int, int] | None
    ) -> None:
        super().__init__(inner)
        self._terms, self._key = terms, key
        self._excess = np.zeros(self.repetitions)
        self._factors = [np.ones(self.repetitions)]

    def _starts(self, year: int) -> float | np.ndarray:
        if self._key is None:
            return self._terms[0]
        seed, depth = self._key
        return checks.stream(seed, _STREAM, depth, year).random(self.repetitions) < self._terms[0]

    def extend(self, steps: int) -> None:
        self.inner.extend(steps)
        _, size, half_life = self._terms
        for first in self.grid.future_years(steps)[len(self._factors) - 1 :].tolist():
            total = np.zeros(self.repetitions)
            for year in range(first, first + self.grid.step):
                self._excess *= remaining(np.ones(1), half_life)
                self._excess += np.log1p(size) * self._starts(year)
                total += np.exp(self._excess)
            self._factors.append(total / self.grid.step)

    def rates(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        rates = self.inner.rates(rows, horizons)
        for horizon in np.unique(horizons[horizons > 0]).tolist():
            rates[horizons == horizon] *= self._factors[horizon]
        return rates

    def central(self) -> Source:
        return Pandemics(self.inner.central(), self._terms, None)

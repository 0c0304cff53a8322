"""What the data alone say of mortality today and of its pace: the yardstick for a forecast."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mortstat.data.shocks import counts, shock_years
from mortstat.data.surface import MortalityData
from mortstat.forecast.sources.source import Source

# A band of ages is at least this wide, and holds at least this many deaths in a recent period.
_BAND_YEARS, _BAND_DEATHS = 10, 50
# The past's pace is measured over these many years, and over all of them.
_WINDOWS = (10, 20, 30)
_LEAST_PERIODS = 4
# Today's rate at an age is the crude one, drawn to the model's as if by this many deaths.
_PRIOR_DEATHS = 20


class Band(NamedTuple):
    """Neighbouring ages, and the yearly changes in their log rates over several windows."""

    rows: np.ndarray
    paces: np.ndarray
    errors: np.ndarray


def _paces(
    years: np.ndarray, logs: np.ndarray, deaths: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slopes of lines through the `used` levels on the last axis, and their standard errors."""
    count = used.sum(axis=-1)
    time, gaps = (used * (x - ((used * x).sum(axis=-1) / count)[..., None]) for x in (years, logs))
    spread = (time**2).sum(axis=-1)
    slopes = (time * gaps).sum(axis=-1) / spread
    misfit = ((gaps - slopes[..., None] * time) ** 2).sum(axis=-1) / (count - 2)
    return slopes, np.sqrt(np.maximum(misfit, (used / deaths).sum(axis=-1) / count) / spread)


class Yardstick:
    """The ordinary years of the data, by bands of age.

    `known` are shocks that other data show. If they leave no year, `has_past` is false.
    """

    def __init__(self, data: MortalityData, known: Sequence[int] = ()) -> None:
        self.grid, self.shocks = data.grid, shock_years(data)
        self.deaths, self.exposures = counts(data)
        self.ordinary = ~np.isin(self.grid.years, self.shocks) & self.deaths.any(axis=0)
        left = self.ordinary & ~np.isin(self.grid.years, known)
        self.has_past = bool(left.any())
        self.ordinary = left if self.has_past else self.ordinary
        self.today = int(np.flatnonzero(self.ordinary)[-1])
        self.year = int(self.grid.years[self.today])
        self._weights = self.exposures[:, self.today] + 1e-9

    def _band_starts(self) -> list[int]:
        """Cut from the oldest age down; what is too thin at the young end joins the last band."""
        recent = self.deaths[:, self.ordinary][:, -5:].mean(axis=1).tolist()
        starts, width, deaths = [], 0, 0.0
        for row, years in reversed(list(enumerate(self.grid.widths.tolist()))):
            width, deaths = width + years, deaths + recent[row]
            if width >= _BAND_YEARS and deaths >= _BAND_DEATHS:
                starts.append(row)
                width, deaths = 0, 0.0
        return [0, *reversed(starts[:-1])]

    @cached_property
    def bands(self) -> list[Band]:
        """Youngest first; a band with too few years of deaths has no paces."""
        starts, years = self._band_starts(), self.grid.years[self.ordinary]
        deaths, exposures = self.deaths[:, self.ordinary], self.exposures[:, self.ordinary]
        usual = deaths.sum(axis=1) / np.maximum(exposures.sum(axis=1), 1e-300)
        # Bands × windows × years, of log standardised mortality ratios.
        summed = np.add.reduceat([deaths, usual[:, None] * exposures], starts, 1)
        deaths, expected = summed[:, :, None]
        used = (deaths > 0) & (years > self.year - np.array([*_WINDOWS, np.inf])[:, None])
        deaths, expected = np.where(deaths > 0, [deaths, expected], 1)
        with np.errstate(all="ignore"):  # the windows with too few years are dropped
            paces, errors = _paces(years, np.log(deaths / expected), deaths, used)
        kept, ends = used.sum(axis=-1) >= _LEAST_PERIODS, [*starts[1:], len(usual)]
        return [
            Band(np.arange(start, end), paces[i, kept[i]], errors[i, kept[i]])
            for i, (start, end) in enumerate(zip(starts, ends, strict=True))
        ]

    def level(self, rates: np.ndarray, rows: np.ndarray) -> float:
        """The log of the deaths that these rates would give at today's exposures."""
        return math.log(rates[rows] @ self._weights[rows])

    def rates_today(self, modelled: np.ndarray) -> np.ndarray:
        deaths, exposures = self.deaths[:, self.today], self.exposures[:, self.today]
        return modelled * (deaths + _PRIOR_DEATHS) / (exposures * modelled + _PRIOR_DEATHS)


class BesideSteady(Source):
    """Three paths: a central projection, `rates` held from the year `start`, and at `paces`."""

    def __init__(self, central: Source, rates: np.ndarray, paces: np.ndarray, start: int) -> None:
        super().__init__(central.data, 3, central.name)
        self._central, self._rates, self._paces, self._start = central, rates, paces, start

    def extend(self, steps: int) -> None:
        self._central.extend(steps)

    def rates(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        own, last = self._central.rates(rows, horizons), len(self._rates) - 1
        held = self._rates[np.minimum(rows, last)]
        if (beyond := rows > last).any():  # a book's table may reach past its own ages
            today = self.grid.horizons(np.full(beyond.sum(), self._start))
            held[beyond] = self._central.rates(rows[beyond], today)[:, 0]
        years = self.grid.years[-1] + self.grid.step * horizons - self._start
        moved = held * np.exp(self._paces[np.minimum(rows, last)] * years)
        return np.column_stack([own, held, moved])

    def central(self) -> Source:
        return self._central

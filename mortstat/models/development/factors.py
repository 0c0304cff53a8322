"""Development factors: the relative change in each age's death rate from year to year."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mortstat.data.surface import MortalityData
from mortstat.models.development import lexis

# A rate that is 1 but for rounding has no weight either.
_HIGHEST_RATE = 1 - 1e-9


def counts(data: MortalityData) -> tuple[np.ndarray, np.ndarray]:
    """Deaths and central exposures for every year, with zeros wherever the rate is unknown."""
    years = data.grid.all_years
    deaths = data.deaths.reindex(columns=years).to_numpy()
    exposures = data.central_exposures.reindex(columns=years).to_numpy()
    known = np.isfinite(deaths) & (exposures > 0)
    return np.where(known, deaths, 0), np.where(known, exposures, 0)


@dataclass(frozen=True, eq=False)
class Increments:
    """The factors of ages × years of `rates`; they begin in the second year.

    Undefined cells are NaN.
    """

    rates: np.ndarray
    exposures: np.ndarray
    ages: np.ndarray
    years: np.ndarray
    has_cohorts: bool

    @classmethod
    def of(cls, data: MortalityData, forecast: np.ndarray | None = None) -> Increments:
        """The factors of the data, then of any `forecast` at each age's latest exposure."""
        grid, years = data.grid, data.grid.all_years
        deaths, exposures = counts(data)
        exposures = np.where(exposures > 0, exposures, np.nan)
        rates = deaths / exposures
        if forecast is not None:
            latest = pd.DataFrame(exposures).ffill(axis=1).to_numpy()[:, -1:]
            exposures = np.hstack([exposures, np.broadcast_to(latest, forecast.shape)])
            rates = np.hstack([rates, forecast])
            years = np.concatenate([years, grid.future_years(forecast.shape[1])])
        return cls(rates, exposures, grid.ages, years[1:], grid.has_cohorts)

    @cached_property
    def incremental(self) -> np.ndarray:
        """m(x, t) / m(x, t − 1) − 1."""
        before = self.rates[:, :-1]
        return self.rates[:, 1:] / np.where(before > 0, before, np.nan) - 1

    @cached_property
    def weights(self) -> np.ndarray:
        """√(l m / (1 − m)) in the year before, where l is the exposure."""
        before = self.rates[:, :-1]
        before = np.where(np.isfinite(self.incremental) & (before < _HIGHEST_RATE), before, np.nan)
        return np.sqrt(self.exposures[:, :-1] * before / (1 - before))

    @cached_property
    def used(self) -> np.ndarray:
        """Where the weighted factor is defined."""
        return np.isfinite(self.weights)

    @property
    def weighted(self) -> np.ndarray:
        return self.incremental * self.weights

    @cached_property
    def plane(self) -> dict[str, lexis.Direction]:
        return lexis.directions(self.ages, self.years, self.has_cohorts)

    def symmetric(self) -> tuple[np.ndarray, np.ndarray]:
        """Each change relative to the two years' pooled rate, and the deaths behind it.

        Under Poisson noise, change × √deaths has mean 0, variance 2 and light tails however few
        the deaths are. The weighted factors are then biased and skewed.
        """
        deaths = self.rates * self.exposures
        before, after = self.exposures[:, :-1], self.exposures[:, 1:]
        pooled = (deaths[:, :-1] + deaths[:, 1:]) / (before + after)
        known = (pooled > 0) & (pooled < _HIGHEST_RATE)
        changes = np.diff(self.rates, axis=1) / np.where(known, pooled, np.nan)
        behind = pooled * 2 * before * after / (before + after)
        return np.where(known, changes, 0), np.where(known, behind, 0)

    def frame(self, values: np.ndarray) -> pd.DataFrame:
        """Label ages × years of values."""
        ages, years = pd.Index(self.ages, name="age"), pd.Index(self.years, name="year")
        return pd.DataFrame(values, ages, years, copy=True)

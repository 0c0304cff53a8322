"""One more year of deaths, simulated and added to the data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mortstat.data.surface import MortalityData, has_exposures
from mortstat.forecast.sources.source import Source

# Past this mean numpy's sampler overflows, and sampling noise has long been negligible.
_MOST_DEATHS = 1e15
_NO_VARIANCE = 1e-20


def rolled_exposures(data: MortalityData, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Next year's exposures: each single age takes over the survivors of the age below.

    `before` and `after` are the death rates of the last year and of the next. The youngest age,
    age groups and an open group keep their last exposure.
    """
    grid = data.grid
    latest = data.exposures.ffill(axis=1).fillna(0).to_numpy()[:, -1]
    follows = (np.diff(grid.ages) == 1) & (grid.widths[1:] == 1)
    follows[-1:] &= not grid.open_ended
    # Person-years lie in the middle of their year, and initial exposures at its start.
    hazard = before[:-1] if data.exposure_type == "initial" else (before[:-1] + after[1:]) / 2
    return np.append(latest[0], np.where(follows, latest[:-1] * np.exp(-hazard), latest[1:]))


@dataclass(frozen=True)
class NextYear:
    """A population's data, next year's exposures, and its deaths as scenarios × ages."""

    data: MortalityData
    exposures: np.ndarray
    deaths: np.ndarray
    expected: np.ndarray

    @classmethod
    def simulated(cls, source: Source, rng: np.random.Generator) -> NextYear:
        """Draw deaths around each path's first year; they vary as its model says."""
        data = source.data
        if source.grid.step != 1 or not has_exposures(data):
            raise ValueError(
                "One-year value at risk adds a year of deaths to the data, so it needs deaths and "
                "exposures by single years. Fit such data, or take a quantile of book.value(paths)."
            )
        before, after = source.central().surface(np.arange(2))[:, :, 0].T
        exposures = rolled_exposures(data, before, after)
        rates = source.surface(np.ones(1, int))[:, 0].T
        dispersion, scale = source.scatter[:, :, None]
        if dispersion.any():
            variance = np.maximum(dispersion * scale, _NO_VARIANCE)
            rates = rates * rng.gamma(1 / variance, variance, rates.shape)
        # Overdispersed deaths come in lots of `scale`, and crude rates have their noise already.
        lots = exposures / np.where(scale > 0, scale, 1)
        if data.exposure_type == "initial":
            rates, after = -np.expm1(-rates), -np.expm1(-after)
            whole, part = np.divmod(lots, 1)  # the last fraction of a life dies as one
            drawn = rng.binomial(whole.astype(np.int64), rates) + part * rng.binomial(1, rates)
        else:
            drawn = rng.poisson(np.minimum(lots * rates, _MOST_DEATHS))
        deaths = np.where(scale > 0, scale * drawn, exposures * rates)
        return cls(data, exposures, deaths, exposures * after)

    def part(self, scenarios: np.ndarray) -> NextYear:
        return replace(self, deaths=self.deaths[scenarios])

    def with_mean(self) -> NextYear:
        """With one more scenario: the mean of them all."""
        return replace(self, deaths=np.vstack([self.deaths, self.deaths.mean(axis=0)]))

    def _labelled(
        self, deaths: np.ndarray, exposures: np.ndarray, years: np.ndarray
    ) -> MortalityData:
        data, grid = self.data, self.data.grid
        return MortalityData(
            deaths,
            exposures,
            data.exposure_type,
            ages=grid.ages,
            years=years,
            age_widths=grid.widths,
            open_ended=grid.open_ended,
            year_step=1,
            label=data.label,
        )

    def extended(self, deaths: np.ndarray) -> MortalityData:
        """The data, and the new year with these deaths."""
        data = self.data
        return self._labelled(
            np.column_stack([data.deaths.to_numpy(), deaths]),
            np.column_stack([data.exposures.to_numpy(), self.exposures]),
            np.append(data.grid.years, data.grid.years[-1] + 1),
        )

    def side_by_side(self) -> MortalityData:
        """The new year alone, with the scenarios in the place of years."""
        exposures = np.tile(self.exposures[:, None], len(self.deaths))
        return self._labelled(
            self.deaths.T, exposures, self.data.years[0] + np.arange(len(self.deaths))
        )

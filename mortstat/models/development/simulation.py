"""Forecasting by resampling development factors in blocks of years.

Changes are those of the log rate, log(1 + factor), so that compounding them adds no bias.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mortstat.base import checks
from mortstat.base.workers import one_blas_thread
from mortstat.data.grid import Grid
from mortstat.data.surface import MortalityData
from mortstat.forecast.sources.source import Source
from mortstat.models.development import lexis
from mortstat.models.development.factors import Increments, counts
from mortstat.models.development.lexis import Effect
from mortstat.models.development.regression import Regression
from mortstat.models.development.underlying import positive_rates, underlying_log_rates

NAME = "Development factors"

# Far outside any real death rate; only a very long forecast of very thin data meets them.
_LOG_RATE_LIMITS = np.log([1e-15, 1e3])
# Noise that would leave no deaths leaves this share of the rate, so that rates stay positive.
_LEAST_SHARE = 0.1
_LEAST_YEARS = 6


def _is_running(effect: Effect, grid: Grid) -> bool:
    """Whether this is a cohort effect that acts in the last year, on people still on the grid."""
    year = grid.years[-1]
    on_grid = year - effect.last <= grid.ages[-1]
    return effect.kind == "cohort" and effect.span_last >= year and on_grid


def _centred(changes: np.ndarray) -> np.ndarray:
    return changes - changes.mean(axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class History:
    """The past, taken apart into what the future is built from.

    Attributes
    ----------
    crude : ndarray
        Ages × all years of positive crude rates.
    period, rest : ndarray
        Ages × years that can be drawn: the period effects, and the changes that remain after
        those, the running cohort effects and the noise. Both have mean zero at each age.
    noise_before, noise_after : ndarray
        The sampling noise at the two ends of each of those changes, as a share of the last
        observed rate. Both have mean zero at each age.
    drift : ndarray
        Each age's mean change, without the running cohort effects.
    born, cohort : ndarray
        The cohorts on the grid, and the effect that each carries on with.
    newcomer : ndarray
        Each age's mean of the running cohort effects, which goes to cohorts not yet seen.
    """

    crude: np.ndarray
    period: np.ndarray
    rest: np.ndarray
    noise_before: np.ndarray
    noise_after: np.ndarray
    drift: np.ndarray
    born: np.ndarray
    cohort: np.ndarray
    newcomer: np.ndarray

    @classmethod
    def of(
        cls, data: MortalityData, factors: Increments, effects: Sequence[Effect], params: np.ndarray
    ) -> History:
        grid = data.grid
        regressors, owner = lexis.design(factors.plane, effects), lexis.owners(effects)

        def changes(chosen: list[bool]) -> np.ndarray:
            surface = regressors @ np.where(np.isin(owner, np.flatnonzero(chosen)), params, 0)
            # A linear trend can take an effect past −100%.
            return np.log1p(np.maximum(surface, -0.9)).reshape(len(grid.ages), -1)

        period = changes([effect.kind == "period" for effect in effects])
        cohort = changes([_is_running(effect, grid) for effect in effects])
        offset = _centred(np.insert(np.cumsum(period + cohort, axis=1), 0, 0, axis=1))
        deaths, exposures = counts(data)
        smooth = underlying_log_rates(deaths, exposures, offset, grid.ages, grid.step)
        crude = positive_rates(deaths, exposures, np.exp(smooth))
        noise = np.exp(smooth[:, -1:] - smooth) * crude / crude[:, -1:]
        rest = np.diff(smooth - offset, axis=1)
        # A gap in the data counts towards the drift, but has no variation to resample.
        seen = np.isfinite(np.diff(factors.rates, axis=1)).any(axis=0)
        return cls(
            crude=crude,
            period=_centred(period[:, seen]),
            rest=_centred(rest[:, seen]),
            noise_before=_centred(noise[:, :-1][:, seen]),
            noise_after=_centred(noise[:, 1:][:, seen]),
            drift=(period + rest).mean(axis=1),
            born=grid.years[-1] - grid.ages[::-1],
            cohort=cohort[::-1, -1],
            newcomer=cohort.mean(axis=1),
        )

    def central_log_rates(self, grid: Grid, steps: int) -> np.ndarray:
        """The log rates under the mean changes: ages × steps."""
        born = grid.future_years(steps) - grid.ages[:, None]
        at = np.minimum(self.born.searchsorted(born), len(self.born) - 1)
        cohort = np.where(self.born[at] == born, self.cohort[at], self.newcomer[:, None])
        return np.log(self.crude[:, -1:]) + np.cumsum(self.drift[:, None] + cohort, axis=1)


@dataclass(frozen=True, eq=False)
class Past:
    """A regression and its effects' sizes, whose history is worked out on first use.

    The regression was fitted to `data` with each period weighted by `trust`.
    """

    regression: Regression
    sizes: np.ndarray
    data: MortalityData
    trust: np.ndarray

    @cached_property
    def history(self) -> History:
        data, factors = self.regression.data, self.regression.factors
        if len(data.years) < _LEAST_YEARS:
            raise ValueError(
                f"Too few years to resample: a forecast needs {_LEAST_YEARS}, and the data have "
                f"{len(data.years)}."
            )
        with one_blas_thread():
            return History.of(data, factors, self.regression.effects, self.sizes)


class CentralSource(Source):
    """The last observed rates, compounded at the mean changes."""

    def __init__(self, past: Past, repetitions: int = 1) -> None:
        super().__init__(past.data, repetitions, NAME)
        self._past = past
        self._central = np.empty((len(self.grid.ages), 0))

    @property
    def trust(self) -> np.ndarray:
        return self._past.trust

    def extend(self, steps: int) -> None:
        if steps > self._central.shape[1]:
            checks.memory(4 * steps * len(self._central), "steps")
            self._central = self._past.history.central_log_rates(self.grid, steps)

    def _future(self, row: int, horizons: np.ndarray) -> np.ndarray:
        """One age's log rates at these horizons: horizons × repetitions."""
        return self._central[row, horizons - 1, None]

    def rates(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        checks.memory(len(rows) * self.repetitions, "repetitions or steps")
        rates = np.empty((len(rows), self.repetitions))
        seen = horizons < 1
        rates[seen] = self._past.history.crude[rows[seen], horizons[seen] - 1, None]
        for row in np.unique(rows[~seen]):
            cells = (rows == row) & ~seen
            rates[cells] = np.exp(np.clip(self._future(row, horizons[cells]), *_LOG_RATE_LIMITS))
        return rates

    def central(self) -> Source:
        return CentralSource(self._past)


class ResampledSource(CentralSource):
    """Paths that replay runs of past years, the same years at every age.

    This is Politis and Romano's stationary bootstrap: each step starts a new block with
    probability 1 / `block_length`, and the last year is followed by the first. Period effects
    and the rest draw their years separately. Only the years drawn are stored.
    """

    crude = True

    def __init__(self, past: Past, repetitions: int, seed: int) -> None:
        super().__init__(past, repetitions)
        self._block_length = past.regression.block_length
        self._seed = seed
        self._draws: list[np.ndarray] = []

    def extend(self, steps: int) -> None:
        checks.memory(2 * steps * self.repetitions, "repetitions or steps")
        super().extend(steps)

    def _years(self, steps: int) -> list[np.ndarray]:
        """For each step, the years drawn for the rest and for the period effects."""
        count, shape = self._past.history.rest.shape[1], (2, self.repetitions)
        for step in range(len(self._draws), steps):
            rng = checks.stream(self._seed, step)
            years = rng.integers(count, size=shape)
            if step:
                goes_on = rng.random(shape) >= 1 / self._block_length
                years = np.where(goes_on, (self._draws[-1] + 1) % count, years)
            self._draws.append(years)
        return self._draws[:steps]

    def _future(self, row: int, horizons: np.ndarray) -> np.ndarray:
        history, draws = self._past.history, self._years(horizons.max())
        rest, period = history.rest[row], history.period[row]
        paths = np.empty((len(horizons), self.repetitions))
        # Within a block one year's noise cancels the next's. Adding the noise only at the two
        # ends of a path makes it cancel across the joins too, where it would otherwise pile up.
        # It is added to the rate, not the log rate, so it shifts neither the median nor the mean.
        start = 1 - history.noise_before[row].take(draws[0][0])
        total = np.zeros(self.repetitions)
        wanted = set(horizons.tolist())
        for horizon, (years, period_years) in enumerate(draws, start=1):
            total += rest.take(years)
            total += period.take(period_years)
            if horizon in wanted:
                noise = np.maximum(start + history.noise_after[row].take(years), _LEAST_SHARE)
                paths[horizons == horizon] = total + np.log(noise)
        return np.add(paths, super()._future(row, horizons), out=paths)

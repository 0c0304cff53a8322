"""A shock at the end of the data, whose excess fades instead of ending at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from mortstat.base import checks
from mortstat.data.grid import age_kernel
from mortstat.data.shocks import counts
from mortstat.forecast import constants
from mortstat.forecast.options import SimulationOptions, held_still
from mortstat.forecast.sources.source import GaussianCells, Source, Wrapper

_STREAM = 2000
# The excess at an age is drawn to that of all ages as if by this many deaths.
_PRIOR_DEATHS = 50
# A first change that differs from the second by this much, over all ages, is no trend.
_LEAST_REBOUND = 0.005


def remaining(years: np.ndarray, half_life: float | np.ndarray) -> np.ndarray:
    """The share of a shock's excess that is left after some years."""
    return 0.5 ** (years / half_life) if np.all(half_life) else (years == 0).astype(float)


def _excess(trend: Source) -> np.ndarray:
    """By age: the last period's log rates, less the trend carried back to it."""
    first, second = trend.surface(np.array([1, 2]))[:, :, 0].T
    deaths, exposures = (each[:, -1] for each in counts(trend.data))
    expected, ages = exposures * first**2 / np.maximum(second, 1e-300), trend.grid.mid_ages
    if not deaths.any():
        return np.zeros(len(ages))
    kernel = age_kernel(ages, constants.AGE_WIDTH)
    prior = _PRIOR_DEATHS * deaths.sum() / expected.sum()
    return np.log((kernel @ deaths + prior) / (kernel @ expected + _PRIOR_DEATHS))


class _Fading(Wrapper):
    """Each path has its own size and half-life of the excess. With no `seed`, the usual ones."""

    def __init__(
        self, inner: Source, excess: Callable[[], np.ndarray], half_life: float, seed: int | None
    ) -> None:
        super().__init__(inner)
        self._excess, self._half_life, self._seed = excess, half_life, seed

    @cached_property
    def _passed_over(self) -> float:
        return 1 - self.trust[-1]

    @cached_property
    def _normals(self) -> np.ndarray:
        if self._seed is None:
            return np.zeros((2, 1))
        return checks.stream(self._seed, _STREAM).standard_normal((2, self.repetitions))

    def rates(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        rates = self.inner.rates(rows, horizons)
        if self._passed_over:
            (size, pace), excess = self._normals, self._excess()
            ahead, cells = np.unique(horizons, return_inverse=True)
            years = self.grid.step * np.where(ahead > 0, ahead, np.inf)[:, None]
            left = remaining(years, self._half_life * 2**pace)[cells]
            doubt = self._passed_over * constants.SHOCK_DOUBT * size
            left *= excess[np.minimum(rows, len(excess) - 1), None] + doubt
            rates *= np.exp(left, out=left)
        return rates

    def central(self) -> Source:
        central = _Fading(self.inner.central(), self._excess, self._half_life, None)
        central._passed_over = self._passed_over
        return central

    def gaussian(self, rows: np.ndarray, horizons: np.ndarray) -> GaussianCells:
        if self._passed_over:
            return super().gaussian(rows, horizons)
        return self.inner.gaussian(rows, horizons)


def half_life_under(options: SimulationOptions, own: float | None) -> float:
    """The half-life that holds under these options, for a forecaster whose own is `own`."""
    asked = own if options.half_life is None else options.half_life
    return asked if asked and options.shocks else 0


def faded(
    source: Source,
    options: SimulationOptions,
    half_life: float | None,
    make: Callable[[SimulationOptions], Source],
) -> Source:
    """Let the shock fade that `source` passes over at the end of its data, if there is one.

    `half_life` is the forecaster's own. `make` gives the same source under other options.
    """
    half_life = half_life_under(options, half_life)
    # The user's own paths of the indexes say what becomes of the shock.
    if not half_life or options.indexes is not None:
        return source

    @cache
    def excess() -> np.ndarray:
        # What the user supposes of the future is no part of the past trend.
        held = held_still(options)
        trend = source if held is options else make(replace(held.central(), shocks=False))
        return _excess(trend.central())

    return _Fading(source, excess, half_life, options.seed)


def rebounds(trend: Source) -> bool:
    """Whether the first forecast period's change holds a return from a shock, or a jump-off."""
    if trend.from_actual or trend.trust[-1] < 1:
        return True
    try:
        logs = np.log(trend.central().surface(np.arange(3))[:, :, 0].clip(1e-300))
    except ValueError:  # covariates may have been given for one period only
        return False
    deaths = counts(trend.data)[0].sum(axis=1)
    return abs(deaths @ np.diff(logs, 2)[:, 0] / deaths.sum()) > _LEAST_REBOUND

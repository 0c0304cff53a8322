"""Paths of the crude rates that will be observed: underlying rates, misfit and sampling noise."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.text import spans
from mortstat.data.surface import MortalityData
from mortstat.estimation.counts import MOST_EXPANDED_DEATHS, expanded_deaths, tabled_normals
from mortstat.forecast.options import Observed, SimulationOptions, reseeded
from mortstat.forecast.sources.source import Source, Wrapper, pieces

# Past this mean, Poisson noise is under a millionth of the rate, and numpy's sampler overflows.
_MAX_EXPECTED_DEATHS = 1e15
# Within these limits the expansion's distribution function is within 0.003 of the exact one,
# and no count is negative.
_LEAST_EXPANDED_DEATHS, _MOST_EXPANDED_MISFIT = 20, 0.02

_QUICK = ContextVar("sampling noise may come from an expansion", default=False)


@contextmanager
def quick_noise(allowed: bool) -> Iterator[None]:
    """Say whether the sources made here may draw large counts by `expanded_deaths`."""
    token = _QUICK.set(allowed)
    try:
        yield
    finally:
        _QUICK.reset(token)


def _latest_exposures(data: MortalityData) -> np.ndarray:
    exposures = data.central_exposures
    return exposures.where(exposures > 0).ffill(axis=1).to_numpy()[:, -1:]


def future_exposures(data: MortalityData, observed: Observed, steps: int) -> np.ndarray:
    """Read `observed` as central exposures, ages × 1 or at least `steps`; NaN where none."""
    if observed is True or observed is np.True_:
        return _latest_exposures(data)
    years = data.grid.future_years(steps)
    if isinstance(observed, MortalityData):
        observed = observed.central_exposures
    if isinstance(observed, pd.Series | pd.DataFrame):
        absent = data.ages.difference(observed.index)
        if len(absent):
            raise ValueError(f"observed has no exposures for ages {spans(absent)}.")
        observed = observed.loc[data.ages]
    if isinstance(observed, pd.DataFrame):
        absent = pd.Index(years).difference(observed.columns)
        if len(absent):
            raise ValueError(
                f"observed has no exposures for {spans(absent, data.grid.step)}. Give ages × "
                "future years, lower steps, or pass True to keep the last year's exposures."
            )
        # A valuation may run past `steps`, and then uses the later years too.
        years = data.grid.future_years(len(observed.columns))
        observed = observed[years[np.logical_and.accumulate(np.isin(years, observed.columns))]]
    try:
        values = np.array(observed, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim == 1:
        values = values[:, None]
    if (
        values.ndim != 2
        or len(values) != len(data.ages)
        or values.shape[1] in {0, *range(2, steps)}
    ):
        raise ValueError(
            "observed must be True, exposures by age, or exposures by age and future year "
            f"({len(data.ages)} × {steps})."
        )
    if np.any(values < 0) or np.isinf(values).any():
        raise ValueError("observed holds negative or infinite exposures.")
    if not np.any(values > 0):
        raise ValueError("observed holds no positive exposure, so no rate could be observed.")
    return np.where(values > 0, values, np.nan)


class ObservedSource(Wrapper):
    """Crude rates around another source's underlying rates.

    Deaths are Poisson, and their mean is off by a gamma factor with mean 1 and variance
    `misfit[row]`. Cells with no exposure have no crude rate, so they keep the underlying one.
    Past the last column of `exposures`, that column is used.
    """

    def __init__(
        self, underlying: Source, exposures: np.ndarray, misfit: np.ndarray, seed: int
    ) -> None:
        super().__init__(underlying)
        self._exposures, self._misfit, self._seed = exposures, misfit, seed
        self._quick = _QUICK.get()

    def rates(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        rates, known = self.inner.rates(rows, horizons), rows < len(self._exposures)
        rows = np.where(known, rows, 0)
        exposures = self._exposures[rows, np.clip(horizons, 1, self._exposures.shape[1]) - 1]
        exact = known & (horizons > 0) & ~np.isnan(exposures)
        if self._quick:
            exact &= ~self._expand(rates, rows, horizons, np.where(exact, exposures, 0))
        for cell in np.flatnonzero(exact):
            rate, exposure, variance = rates[cell], exposures[cell], self._misfit[rows[cell]]
            # A stream for each cell, so that every trajectory through it sees the same noise.
            rng = checks.stream(self._seed, int(rows[cell]), int(horizons[cell]))
            if variance > 0:
                rate *= rng.gamma(1 / variance, variance, len(rate))
            rate[:] = rng.poisson(np.minimum(rate * exposure, _MAX_EXPECTED_DEATHS)) / exposure
        return rates

    def _expand(
        self, rates: np.ndarray, rows: np.ndarray, horizons: np.ndarray, exposures: np.ndarray
    ) -> np.ndarray:
        """Add the noise in place wherever the expansion holds, and say in which cells."""
        stream, places = np.random.PCG64(self._seed), horizons * len(self._misfit) + rows
        misfit, count = self._misfit[rows], rates.shape[1]
        done = misfit <= _MOST_EXPANDED_MISFIT
        for block in pieces(*rates.shape):
            done[block] &= rates[block].min(axis=1) * exposures[block] >= _LEAST_EXPANDED_DEATHS
            done[block] &= rates[block].max(axis=1) * exposures[block] <= MOST_EXPANDED_DEATHS
            # A slice saves copies.
            cells = block if done[block].all() else block.start + np.flatnonzero(done[block])
            exposure = exposures[cells, None]
            expected = rates[cells].astype(np.float32)
            expected *= exposure.astype(np.float32)
            normal = tabled_normals(stream, places[cells], count)
            rates[cells] = expanded_deaths(expected, misfit[cells, None], normal)
            rates[cells] /= exposure
        return done


def as_observed(
    source: Source, options: SimulationOptions, misfit: Callable[[], np.ndarray], stream: int
) -> Source:
    """Add the noise that `options` ask for, if any, from that stream of their seed."""
    if options.observed is None:
        return source
    exposures = future_exposures(source.data, options.observed, options.steps)
    return ObservedSource(source, exposures, misfit(), reseeded(options, stream).seed)

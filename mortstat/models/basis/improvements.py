"""How the rates of a basis move from its base year: by a stated scale, or with a forecaster."""

from __future__ import annotations

from functools import cached_property
from numbers import Real
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from mortstat.actuarial.closing import LAST_AGE, THIN_AGE, Closing
from mortstat.base.errors import Unsupported
from mortstat.base.text import spans
from mortstat.dynamics.sample import interpolate
from mortstat.forecast.checks.check import ForecastCheck
from mortstat.forecast.forecasting import Forecasting
from mortstat.forecast.group import GroupForecaster
from mortstat.forecast.options import Name, SimulationOptions
from mortstat.forecast.sources.fading import rebounds
from mortstat.forecast.sources.source import Source
from mortstat.forecast.values.trajectory import from_central_rates
from mortstat.forecast.values.valuation import Curves, closed_rates

# The years before the base year that a stated scale goes back.
_PAST = 50
# No scale's usual improvement is this large, and one in per cent would be.
_LARGEST = 0.2


class StatedScale(Forecasting):
    """Improvements by age and year, whose edges hold beyond them. It has nothing to estimate."""

    def __init__(self, rates: np.ndarray, age: int, year: int) -> None:
        self.rates, self.age, self.year = rates, age, year
        self._logs = np.log1p(-rates)
        self._totals = self._logs.cumsum(axis=1)

    def level(self, ages: np.ndarray, years: np.ndarray) -> np.ndarray:
        """The log of these cells' rates, but for a constant at each age."""
        logs = self._logs
        rows = np.clip(ages - self.age, 0, len(logs) - 1)
        columns = np.clip(years - self.year, 0, logs.shape[1] - 1)
        beyond = years - self.year - columns
        return self._totals[rows, columns] + beyond * logs[rows, columns]

    def __str__(self) -> str:
        ages, years = self.rates.shape
        if years > 1:
            return f"by age and year, {self.year}–{self.year + years - 1}"
        return "by age" if ages > 1 else f"{self.rates[0, 0]:.2%} a year"

    def _sources(self, options: SimulationOptions) -> dict[Name, Source]:
        for name in ("dynamics", "exog", "offset"):
            if getattr(options, name) is not None:
                raise ValueError(f"The improvements of this basis are stated. Leave out {name}.")
        return {}

    def _refuse(self, *_: object) -> NoReturn:
        raise Unsupported(
            "This basis is stated, so it has nothing to estimate. Give it a forecaster for its "
            "improvements."
        )

    _refitted = _bootstrapped = _fit_dynamics = _refuse  # type: ignore[assignment]

    @cached_property
    def last_year(self) -> int:
        return 0

    def _judged(self, options: SimulationOptions) -> ForecastCheck:
        return ForecastCheck("Basis", ())


def _first_label(labels: pd.Index, kind: str) -> int:
    numbers = pd.to_numeric(labels.astype(str).str.rstrip("+"), errors="coerce").to_numpy()
    if not np.array_equal(numbers, np.floor(numbers[0]) + np.arange(len(numbers))):
        raise ValueError(
            f"improvements must be labelled by {kind}s that rise one at a time, and these start "
            f"{labels[:5].tolist()}. Sort them, and fill any gaps with reindex and interpolate."
        )
    return int(numbers[0])


def stated_scale(given: Any) -> StatedScale:
    if isinstance(given, Real) and not isinstance(given, bool):
        given = pd.Series([given])
    if not isinstance(given, pd.Series | pd.DataFrame) or given.empty:
        hint = " Call .fit() first." if hasattr(given, "fit") else ""
        if isinstance(given, GroupForecaster):
            hint = f" Give one member, such as res[{given.keys()[0]!r}]."
        raise ValueError(
            "improvements must be a number, a Series by age, a frame of ages × years or the "
            f"forecaster of one population, not a {type(given).__name__}.{hint}"
        )
    is_frame = isinstance(given, pd.DataFrame)
    age = _first_label(given.index, "age")
    year = _first_label(given.columns, "year") if is_frame else 0
    if age > LAST_AGE or (is_frame and year <= LAST_AGE):
        raise ValueError("improvements must have ages down, and any calendar years across.")
    rates = pd.DataFrame(given).apply(pd.to_numeric, errors="coerce").to_numpy(float, copy=True)
    if len(blank := np.flatnonzero(~np.isfinite(rates).all(axis=1))):
        raise ValueError(f"improvements lacks numbers at ages {spans(age + blank)}. Fill them.")
    sizes = np.abs(rates[rates != 0])
    if len(sizes) and (np.median(sizes) > _LARGEST or sizes.max() >= 1):
        raise ValueError("improvements are shares of the rate: write 0.015 for 1.5% a year.")
    return StatedScale(rates, age, year)


class Stated:
    """Each cell's rate as a multiple of that of the base `year`, on a `StatedScale`."""

    def __init__(self, scale: StatedScale, year: int) -> None:
        self._scale, self.years = scale, np.arange(year - _PAST, year + 1)

    def factors(self, ages: np.ndarray, years: np.ndarray) -> np.ndarray:
        level = self._scale.level
        return np.exp(level(ages, years) - level(ages, self.years[-1:]))[:, None]

    def central(self) -> Stated:
        return self


class Followed:
    """The same on another forecaster's `trend`, its futures without shocks.

    `years` are those that are the same on every path: up to the base year or the end of its data.
    """

    def __init__(
        self, trend: Source, year: int, quantity: str, around: Followed | None = None
    ) -> None:
        grid = trend.grid
        if grid.step != 1 or year < grid.years[0]:
            raise ValueError(
                f"Improvements from {year} need a forecaster of single years that reach back to "
                f"it, and {trend.name} has {spans(grid.years, grid.step)}."
            )
        self._trend, self._year, self._quantity = trend, year, quantity
        self._last, self._curves = int(grid.years[-1]), Curves()
        self.years = np.arange(grid.years[0], max(year, self._last) + 1)
        # A model's rates past this age may rest on a handful of deaths, and a table's do not.
        sound = trend.table_grid.youngest(int(np.sum(trend.table_grid.ages <= THIN_AGE)) or 1)
        self._closing, self._around = Closing(sound, "kannisto"), around

    def _level(self, ages: np.ndarray, years: np.ndarray) -> np.ndarray:
        """The trend's closed table, whose youngest and oldest ages stand for any beyond them."""
        trend, closing, horizons = self._trend, self._closing, years - self._last
        ages = ages.clip(closing.grid.ages[0], closing.last)
        trend.extend(max(int(horizons.max()), 1))
        rows = np.searchsorted(closing.grid.ages, ages, "right") - 1
        if (own := ages < closing.first_closed).all():
            return from_central_rates(trend.rates(rows, horizons), self._quantity)
        rates = np.empty((len(ages), trend.repetitions))
        if own.any():
            rates[own] = trend.rates(rows[own], horizons[own])
        rates[~own] = closed_rates(trend, closing, ages[~own], horizons[~own], self._curves)
        return from_central_rates(rates, self._quantity)

    @cached_property
    def _past(self) -> np.ndarray:
        """Every age × `years`: the central level, straight through any shock."""
        if self._around is not None:  # a central projection does not know its shocks
            return self._around._past
        ages, end = np.arange(LAST_AGE + 1), self._last - self.years[0]
        jumps = rebounds(self._trend)
        years = np.arange(self.years[0], max(self._year, self._last + 2 * jumps) + 1)
        level = self.central()._level(ages.repeat(len(years)), np.tile(years, len(ages)))
        logs = np.log(level.reshape(len(ages), -1).clip(1e-300))
        if jumps:  # as in trend_improvement, the first year ahead falls as the second does
            logs[:, end] = 2 * logs[:, end + 1] - logs[:, end + 2]
        logs[:, np.flatnonzero(self._trend.trust[:-1] < 1)] = np.nan
        return np.exp(interpolate(logs.T).T[:, : len(self.years)])

    def factors(self, ages: np.ndarray, years: np.ndarray) -> np.ndarray:
        ages, first, ahead = ages.clip(max=LAST_AGE), self.years[0], years > self.years[-1]
        base = self._past[ages, self._year - first, None]
        known = self._past[ages, years.clip(first, self.years[-1]) - first, None] / base
        if not ahead.any():
            return known
        if self._year > self._last:  # the table says what has happened since the data
            base = self._level(ages, np.full(len(ages), self._year))
        factors = self._level(ages, years)
        factors /= base
        factors[~ahead] = known[~ahead]
        return factors

    def central(self) -> Followed:
        return Followed(self._trend.central(), self._year, self._quantity, self)

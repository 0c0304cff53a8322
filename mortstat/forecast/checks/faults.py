"""The ways in which a central projection can break with its past, each as a sentence."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from mortstat.base.text import spans
from mortstat.data.shocks import Levels, levels_by_group
from mortstat.forecast.checks.yardstick import BesideSteady, Yardstick
from mortstat.forecast.sources.source import Source
from mortstat.forecast.values.valuation import Valuation, ValueTerms

# docs/checks.md gives the evidence for these limits. All but the ages and years are in log rates.
_YEARS = 30
_PACE = 0.018
_PENSION_AGE, _YOUNGEST_END = 65, 80
# Years of life expectancy: below today's, and above that at the fastest pace of the past.
_BELOW, _ABOVE = 0.2, 1.5
# For a band of ages with at least this share of the deaths, and for one with less.
_JUMP, _MAIN_SHARE, _MINOR_JUMP = 0.25, 0.05, 0.5
# For two neighbouring ages that each have this share of the deaths. The model's usual misfit there
# is taken over this many periods, and this multiple of its median is its standard deviation.
_PAIR_JUMP, _PAIR_SHARE, _RECENT, _MEDIAN_TO_SD = 0.1, 0.01, 10, 1.5
_OLD_AGES, _FALL_WITH_AGE, _DEATHS_FOR_SHAPE = range(70, 101, 5), 0.1, 20
SHOCK_AT_START = 0.025
SHOCKED_SPREAD = 1.6
# Life expectancy at 65 from n deaths has a standard error of about this over √n.
_SPREAD_OF_LIFE = 8

# The rows of some ages, their past paces, and the jump that they are allowed in the first year.
Start = tuple[np.ndarray, np.ndarray, float]


def percent(change: float) -> str:
    decimals = 1 if abs(change) < 0.095 else 0
    return f"{abs(np.expm1(np.clip(change, -50, 9))):,.{decimals}%}"


def _change(pace: float) -> str:
    return f"{'+' if pace > 0 else '−'}{percent(pace)}"


class Faults:
    """One forecast beside the yardstick of its data.

    One that does not `follow` its data, as a book's, has its pace and its cohorts from elsewhere.
    The few years of a book say little of the fastest pace, so that is given two standard errors.
    """

    def __init__(self, source: Source, yardstick: Yardstick, follow: bool = True) -> None:
        self._follows = follow
        self._source, self._central, self._past = source, source.central(), yardstick
        self._grid = grid = source.grid
        today = int(grid.horizons(np.array(yardstick.year)))
        # Covariates or an offset may have been given for fewer years than are wanted here.
        for self._steps in (max(_YEARS // grid.step, 2), 10, 5, 2, 1):
            try:
                rates = self._central.surface(np.array([today, 1, self._steps]))[:, :, 0]
                break
            except ValueError:
                if self._steps == 1:
                    raise
        self._then, self._first, self._last = np.maximum(rates.T, 1e-100)
        self._first_year, self._last_year = grid.future_years(self._steps)[[0, -1]].tolist()

    def _ages(self, rows: np.ndarray) -> str:
        grid = self._grid
        if grid.open_ended and rows[-1] == len(grid.ages) - 1:
            return f"ages {grid.ages[rows[0]]}+"
        return f"ages {grid.ages[rows[0]]}–{grid.ages[rows[-1]] + grid.widths[rows[-1]] - 1}"

    @cached_property
    def _trusted(self) -> np.ndarray:
        # A year that the fit gave no weight has no index, so its shock reaches no process.
        indexes = (each for name, each in self._central.indexes.items() if name != "gamma")
        unseen = [year for each in indexes for year in each.index[each.isna()]]
        return np.setdiff1d(self._grid.all_years[self._source.trust == 1], unseen)

    def shocks(self, estimated_on: np.ndarray | None, passing: tuple[int, ...]) -> Iterator[str]:
        """Shock years that the forecast starts from, or that swell its spread."""
        past, grid = self._past, self._grid
        if not past.shocks or not len(taken := np.intersect1d(past.shocks, self._trusted)):
            return
        groups = levels_by_group(self._source.data)
        levels, every = groups[0], np.arange(len(grid.ages))
        start = np.intersect1d(levels.years, self._trusted)[-1]
        if start in taken and start not in passing:
            before = levels.where(~np.isin(levels.years, past.shocks) & (levels.years < start))
            if len(before.years) > 2:
                trend = before.continued(np.array([start, self._first_year]))[0]
                excess = levels.logs[levels.years == start][0] - trend[0]
                first = past.level(self._first, every) - np.log(past.deaths[:, past.today].sum())
                kept = first + levels.logs[levels.years == past.year][0] - trend[1]
                if min(abs(excess), 2 * kept * np.sign(excess)) > SHOCK_AT_START:
                    side = "above" if excess > 0 else "below"
                    yield (
                        f"It starts from {start}, a shock year in which mortality was "
                        f"{percent(excess)} {side} its trend, and carries that on for good."
                    )
                    return
        if estimated_on is not None:
            taken = np.intersect1d(taken, estimated_on)
        ratio = max(
            _spread(each, []) / _spread(each, taken)
            for each in (group.where(np.isin(group.years, self._trusted)) for group in groups)
        )
        if ratio > SHOCKED_SPREAD:
            yield (
                f"It takes the shocks of {spans(taken, grid.step)} for ordinary years. They make "
                f"the yearly changes up to {ratio:.1f} times as large, and widen its bands."
            )

    def _pace(self) -> Iterator[str]:
        past, years, breaks = self._past, self._last_year - self._first_year, []
        for rows, paces, errors in past.bands:
            if len(paces) and years:
                pace = (past.level(self._last, rows) - past.level(self._first, rows)) / years
                gap = max(pace - (paces + 2 * errors).max(), (paces - 2 * errors).min() - pace)
                breaks.append((gap, pace, paces[np.abs(paces - pace).argmin()], self._ages(rows)))
        if breaks and max(breaks)[0] > _PACE:
            _, pace, nearest, ages = max(breaks)
            yield (
                f"Its death rates at {ages} change by {_change(pace)} a year up to "
                f"{self._last_year}. The nearest pace in the past is {_change(nearest)}."
            )

    def _lives(self, age: int, slack: float) -> np.ndarray:
        """Life expectancy as forecast, at today's rates, and at the fastest pace of the past."""
        past, fastest = self._past, np.zeros(len(self._then))
        for band in past.bands:
            fastest[band.rows] = min((band.paces - slack * band.errors).min(), 0)
        three = BesideSteady(self._central, past.rates_today(self._then), fastest, past.year)
        value = Valuation.of(self._central, "life_expectancy", age, None, ValueTerms("cohort"))
        return value.on_paths(three, {})

    def _life_expectancy(self) -> Iterator[str]:
        past, grid = self._past, self._central.lived_grid
        age = max(_PENSION_AGE, int(grid.ages[0]))
        if grid.oldest < max(_YOUNGEST_END, age) or not all(len(b.paces) for b in past.bands):
            return
        try:
            cohort, period, most = self._lives(age, 0)
        except ValueError:  # there are gaps between the ages, or the covariates end too soon
            return
        old = self._grid.ages + self._grid.widths > age
        noise = 2 * _SPREAD_OF_LIFE / np.sqrt(past.deaths[old, past.today].sum() + 1)
        said = f"It gives those aged {age} in {self._first_year} a life expectancy of {cohort:.1f}"
        if cohort < period - _BELOW - noise and most > period + _BELOW:
            yield (
                f"{said}, less than the {period:.1f} that the rates of {past.year} give with no "
                "improvement at all, although mortality has been falling."
            )
        elif cohort > (most if self._follows else self._lives(age, 2)[2]) + _ABOVE + noise:
            yield f"{said}, where the fastest pace of the past at every age would give {most:.1f}."

    def _shape(self) -> Iterator[str]:
        past, ages = self._past, self._grid.ages
        groups = [np.flatnonzero((ages >= low) & (ages < low + 5)) for low in _OLD_AGES]
        groups = [g for g in groups if past.deaths[g, past.today].sum() >= _DEATHS_FOR_SHAPE]
        if len(groups) < 2:
            return
        levels = [[past.level(rates, g) for g in groups] for rates in (self._then, self._last)]
        now, later = np.subtract(levels, [past.level(np.ones(len(ages)), g) for g in groups])
        falls = np.maximum.accumulate(later) - later - (np.maximum.accumulate(now) - now)
        if falls.max() > _FALL_WITH_AGE:
            older = int(falls.argmax())
            younger = groups[later[:older].argmax()]
            yield (
                f"By {self._last_year} its death rates are lower at {self._ages(groups[older])} "
                f"than at {self._ages(younger)}."
            )

    def _band_starts(self) -> Iterator[Start]:
        today = self._past.deaths[:, self._past.today]
        for rows, paces, _ in self._past.bands:
            deaths = today[rows].sum() + 0.5
            limit = _JUMP if deaths >= _MAIN_SHARE * today.sum() else _MINOR_JUMP
            if self._past.exposures[rows, self._past.today].any():
                yield rows, paces, limit + 3 / np.sqrt(deaths)

    def _pair_starts(self) -> Iterator[Start]:
        """Neighbouring ages, which jump alone where a cohort has no estimate.

        A model that never fits two ages closely, as CBD may not, is allowed its usual misfit.
        """
        past, recent = self._past, np.flatnonzero(self._past.ordinary)[-_RECENT:]
        exposures, deaths = past.exposures[:, recent], _paired(past.deaths[:, recent])
        today = deaths[:, -1]
        jumps = np.abs(np.log(_paired(self._first * exposures[:, -1]) / today))
        large = past.deaths[:, past.today] >= _PAIR_SHARE * past.deaths[:, past.today].sum()
        suspect = large[:-1] & large[1:] & (jumps > _PAIR_JUMP + 3 / np.sqrt(today))
        if not suspect.any() or np.isin(self._trusted[-1:], past.shocks).any():
            return  # a start from a shock year is a finding of its own
        fitted = self._central.surface(self._grid.horizons(self._grid.years[recent]))[:, :, 0]
        misfit = np.median(np.abs(np.log(_paired(fitted * exposures) / deaths)), axis=1)
        allowed = _PAIR_JUMP + 3 * np.maximum(_MEDIAN_TO_SD * misfit, 1 / np.sqrt(today))
        for rows, paces, _ in past.bands:
            for row in np.intersect1d(rows, np.flatnonzero(suspect)):
                yield np.array([row, row + 1]), paces, allowed[row]

    def _jump(self, starts: Iterator[Start]) -> Iterator[str]:
        past, jumps = self._past, []
        for rows, paces, allowed in starts:
            jump = past.level(self._first, rows) - np.log(past.deaths[rows, past.today].sum() + 0.5)
            expected = np.append(paces, 0) * (self._first_year - past.year)
            jumps.append((np.abs(jump - expected).min() - allowed, jump, self._ages(rows)))
        if jumps and max(jumps)[0] > 0:
            _, jump, ages = max(jumps)
            yield (
                f"Its death rates at {ages} in {self._first_year} are {percent(jump)} "
                f"{'above' if jump > 0 else 'below'} those observed in {past.year}."
            )

    def breaks(self) -> list[str]:
        """Where the pace, the life expectancy, the shape by age or the start is implausible."""
        if not self._past.has_past:
            return []
        found = [*self._life_expectancy(), *self._pace(), *self._shape()]
        found += self._jump(self._band_starts())
        if self._follows and not found:  # a wider fault shows in single ages too
            found += self._jump(self._pair_starts())
        return found


def _paired(counts: np.ndarray) -> np.ndarray:
    """Each age's count with the next age's, kept above zero."""
    return counts[:-1] + counts[1:] + 0.5


def _spread(levels: Levels, without: np.ndarray | list[int]) -> float:
    """The standard deviation of the yearly changes."""
    years, logs, _ = levels.where(~np.isin(levels.years, without))
    if len(years) < 3:
        return np.nan
    gaps, drift = np.diff(years), (logs[-1] - logs[0]) / (years[-1] - years[0])
    return max(float(np.sqrt(np.mean((np.diff(logs) - drift * gaps) ** 2 / gaps))), 1e-3)

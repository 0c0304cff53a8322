"""Valuing a life on a source's futures, joined to the fitted past and closed at the top."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from numbers import Real
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from mortstat.actuarial import comonotonic
from mortstat.actuarial.annuity import Annuity, present_value
from mortstat.actuarial.closing import Closing, kannisto
from mortstat.actuarial.survival import infant_force, life_expectancies, period_survival
from mortstat.actuarial.table import tabulate
from mortstat.base import checks
from mortstat.base.workers import one_blas_thread
from mortstat.data.frames import age_frame
from mortstat.data.grid import Grid
from mortstat.forecast.sources.source import Source, Wrapper, pieces

TableBasis: TypeAlias = Literal["cohort", "period"]
Close: TypeAlias = Literal["kannisto"] | None
ValueName: TypeAlias = Literal["life_expectancy", "annuity"]
QuantileMethod: TypeAlias = Literal["simulation", "upper", "lower"]
# Each path's intercept and slope of Kannisto's curve, by horizon.
Curves: TypeAlias = dict[int, tuple[np.ndarray, np.ndarray]]

VALUE_NAMES = {"life_expectancy": "life expectancy", "annuity": "annuity value"}

_MAX_YEARS_AHEAD = 500
# Nobody survives this rate, and larger ones would only upset the formulas' quadrature.
_FATAL_RATE = 50.0
_VALUES_AT_ONCE = 2_000_000
_VALUES_WORTH_A_CALL = 1000


@dataclass(frozen=True)
class ValueTerms:
    """How a life is valued. None and "auto" stand for keywords that the caller left out."""

    basis: TableBasis | None = None
    close: Close | Literal["auto"] = "auto"
    annuity: Annuity | None = None

    def require_apt(self, quantity: str) -> None:
        """Refuse terms that would be ignored."""
        if self.annuity is not None and quantity != "annuity":
            raise TypeError(
                "frequency, escalation, interest, advance, deferral and term are for annuities, "
                f"not for {quantity!r}."
            )
        if self.basis is not None and quantity not in VALUE_NAMES:
            raise TypeError(f"basis is for life expectancies and annuities, not for {quantity!r}.")

    def closing(self, source: Source) -> Closing:
        return source.closing("kannisto" if self.close == "auto" else self.close)


def first_year(grid: Grid, year: int | None) -> int:
    """Check the first year lived; by default it is the first forecast year."""
    if year is None:
        return int(grid.future_years(1)[0])
    year = checks.integer("year", year)
    if year < grid.years[0]:
        raise ValueError(
            f"The year {year} is before the data, which start in {grid.years[0]}. Choose a later "
            "year."
        )
    if year > grid.years[-1] + _MAX_YEARS_AHEAD:
        raise ValueError(
            f"The year {year} is more than {_MAX_YEARS_AHEAD} years after the data, which end in "
            f"{grid.years[-1]}. Choose an earlier year."
        )
    return year


def checked_age(quantity: str, age: float) -> float:
    """An annuity may start at any age; other quantities need a whole one."""
    if quantity == "annuity":
        if not (isinstance(age, Real) and math.isfinite(age)):
            raise ValueError(f"age must be a number of years, not {age!r}.")
        if age % 1:
            return float(age)
    return checks.integer("age", age)


def rates_in_year(
    source: Source, closing: Closing, ages: np.ndarray, horizon: int, dtype: type = float
) -> np.ndarray:
    """Return rising `ages` × repetitions in one period, whose table is closed once for them all."""
    own = int(np.searchsorted(ages, closing.first_closed))
    rows = closing.grid.age_positions(ages[:own])
    if own == len(ages):
        return source.rates(rows, np.full(own, horizon)).astype(dtype, copy=False)
    needed = np.array(sorted({*rows.tolist(), *closing.window.tolist()}))
    given: np.ndarray = source.rates(needed, np.full(len(needed), horizon)).astype(
        dtype, copy=False
    )
    first = int(np.searchsorted(needed, closing.window[0]))
    curve = closing.fit(given[first : first + len(closing.window)])
    rates: np.ndarray = np.empty((len(ages), source.repetitions), dtype)
    given.take(np.searchsorted(needed, rows), 0, rates[:own], "clip")
    kannisto(*curve, ages[own:, None].astype(dtype), out=rates[own:])
    return rates


def central_table(source: Source, horizons: np.ndarray, close: Close) -> pd.DataFrame:
    """Return a single path's rates as ages × years, at the fitted ages or closed."""
    grid = source.grid
    years = pd.Index(grid.years[-1] + grid.step * horizons, name="year")
    if checks.choice("close", close, ("kannisto", None)) is None:
        return age_frame(source.surface(horizons)[:, :, 0], grid, years)
    closing = source.closing(close)
    own = closing.grid.ages < closing.first_closed
    added = np.arange(closing.first_closed, closing.last + 1)
    ages = np.append(closing.grid.ages[own], added)
    widths = np.append(closing.grid.widths[own], np.ones_like(added))
    source.extend(int(horizons[-1]))
    rates = np.hstack([rates_in_year(source, closing, ages, each) for each in horizons.tolist()])
    rows = replace(grid, ages=ages, widths=widths, open_ended=closing.open_ended)
    table = age_frame(rates, rows, years)
    table.attrs["closing"] = closing.note
    if len(added):
        closing.warn_if_unsupported()
    return table


def _fit_curves(source: Source, closing: Closing, horizons: list[int], curves: Curves) -> None:
    """Add to `curves` Kannisto's curves for these horizons, several at once if paths are few."""
    if not (new := [each for each in dict.fromkeys(horizons) if each not in curves]):
        return
    window = closing.window
    for part in (new[each] for each in pieces(len(new), len(window) * source.repetitions)):
        given = source.rates(np.repeat(window, len(part)), np.tile(part, len(window)))
        intercepts, slopes = closing.fit(given.reshape(len(window), len(part), -1))
        curves.update(zip(part, zip(intercepts, slopes, strict=True), strict=True))


def closed_rates(
    source: Source, closing: Closing, ages: np.ndarray, horizons: np.ndarray, curves: Curves
) -> np.ndarray:
    """Cells past the data's ages × paths; `curves` keeps Kannisto's curves by horizon."""
    _fit_curves(source, closing, horizons.tolist(), curves)
    rates = np.empty((len(ages), source.repetitions))
    for horizon in np.unique(horizons).tolist():
        cells = horizons == horizon
        rates[cells] = kannisto(*curves[horizon], ages[cells, None])
    return rates


class Life:
    """The cells that one life passes through, from `age` in `year`, for at most `count` years."""

    def __init__(
        self, closing: Closing, age: int, year: int | None, basis: str, count: int | None = None
    ) -> None:
        self.closing, grid = closing, closing.grid
        self.ages = closing.ages(age, count)
        years = np.full(len(self.ages), first_year(grid, year))
        if checks.choice("basis", basis, ("cohort", "period")) == "cohort":
            years += self.ages - age
        self.horizons = grid.horizons(years)
        self.steps = max(int(self.horizons[-1]), 1)
        self._rows = grid.age_positions(self.ages[self.ages < closing.first_closed])
        self._own = len(self._rows)

    def rates(self, source: Source, curves: Curves) -> np.ndarray:
        """Return years × repetitions; `curves` keeps Kannisto's curves for the next life."""
        checks.memory(max(3 * len(self.ages), self.steps) * source.repetitions, "repetitions")
        source.extend(self.steps)
        rates = np.empty((len(self.ages), source.repetitions))
        if self._own:
            rates[: self._own] = source.rates(self._rows, self.horizons[: self._own])
        horizons = self.horizons[self._own :].tolist()
        _fit_curves(source, self.closing, horizons, curves)
        closed, ages = rates[self._own :], self.ages[self._own :].astype(float)
        if source.repetitions >= _VALUES_WORTH_A_CALL:
            for horizon, age, row in zip(horizons, ages.tolist(), closed, strict=True):
                kannisto(*curves[horizon], age, out=row)
        elif horizons:
            intercepts, slopes = np.array([curves[each] for each in horizons]).swapaxes(0, 1)
            kannisto(intercepts, slopes, ages[:, None], out=closed)
        return self.closing.floored(self.ages, rates)

    def table(self, source: Source) -> pd.DataFrame:
        """Return the life table on the central projection."""
        return tabulate(self.closing, self.ages, self.rates(source.central(), {})[:, 0])

    def gaussian(self, source: Source) -> comonotonic.GaussianRates:
        """Return the same rates as functions of the source's Gaussian predictors."""
        own, closed = self._own, self.ages[self._own :]
        window = self.closing.window if len(closed) else self._rows[:0]
        sizes = np.repeat([1, len(window)], [own, len(closed)])
        rows = np.concatenate([self._rows, np.tile(window, len(closed))])
        cells = source.gaussian(rows, np.repeat(self.horizons, sizes))

        def rates(predictors: np.ndarray) -> np.ndarray:
            if cells.link == "log":
                given = np.exp(np.minimum(predictors, np.log(_FATAL_RATE)))
            else:
                given = np.minimum(np.logaddexp(0, predictors), _FATAL_RATE)
            if not len(closed):
                return given
            oldest = given[own:].reshape(len(closed), len(window), -1).swapaxes(0, 1)
            return np.vstack([given[:own], kannisto(*self.closing.fit(oldest), closed[:, None])])

        return comonotonic.GaussianRates(cells.mean, cells.loadings, cells.cov, sizes, rates)


class Valuation:
    """A life expectancy or an annuity for one life, ready to be valued on any source."""

    def __init__(
        self, closing: Closing, quantity: str, age: float, year: int | None, terms: ValueTerms
    ) -> None:
        terms.require_apt(checks.choice("quantity", quantity, VALUE_NAMES))
        exact, self._quantity = checked_age(quantity, age), quantity
        age, self._fraction = math.floor(exact), exact % 1
        self._closing, self._infant = closing, closing.starts_in_infancy(age)
        self._annuity, basis = terms.annuity or Annuity(), terms.basis or "period"
        self._discounts, count = None, None
        if quantity == "annuity":
            closing.ages(age, 1)  # a wrong age is reported as such, and not as a short curve
            self._discounts = self._annuity.discounts(closing.end - exact)
            count = max(math.ceil((len(self._discounts) - 1) / self._annuity.frequency), 1)
        self.life, self._years = Life(closing, age, year, basis, count), count or 0
        # After each birthday, a life of fractional age shares the cells of one a year older.
        has_elder = self._fraction and age + 1 < closing.end
        self._elder = Life(closing, age + 1, year, basis, count) if has_elder else None

    @classmethod
    def of(
        cls, source: Source, quantity: str, age: float, year: int | None, terms: ValueTerms
    ) -> Valuation:
        checks.choice("basis", terms.basis, ("cohort", "period"))
        return cls(terms.closing(source), quantity, age, year, terms)

    def _forces(self, rates: np.ndarray, infant: bool) -> np.ndarray:
        """A row for each year of payment; an open last age repeats."""
        if infant or len(rates) < self._years:
            rates = rates[np.minimum(np.arange(self._years), len(rates) - 1)]
        if infant:
            rates[0] = infant_force(rates[0])
        return rates

    def _value(self, rates: np.ndarray, elder: np.ndarray | None = None) -> np.ndarray:
        if self._discounts is None:
            return life_expectancies(rates, self._infant, self._closing.open_ended)[0].copy()
        before = self._forces(rates, self._infant)
        after = before if elder is None else self._forces(elder, False)
        values, frequency = np.empty(rates.shape[1]), self._annuity.frequency
        size = _VALUES_AT_ONCE // (self._years * frequency)
        for part in (slice(first, first + size) for first in range(0, len(values), size)):
            survival = period_survival(before[:, part], after[:, part], self._fraction, frequency)
            in_order = survival.swapaxes(0, 1).reshape(-1, survival.shape[2])
            values[part] = present_value(in_order, self._discounts)
        return values

    def on_paths(self, source: Source, curves: Curves) -> np.ndarray:
        """Return one value for each path; `curves` is as in `Life.rates`."""
        rates = self.life.rates(source, curves)
        return self._value(rates, self._elder.rates(source, curves) if self._elder else None)

    def series(self, values: np.ndarray, index: pd.Index | None = None) -> pd.Series:
        """Name the values, and note how their table ends."""
        series = pd.Series(values, index, name=self._quantity)
        series.attrs["closing"] = self._closing.note
        return series

    def quantiles(self, source: Source, probs: Sequence[float], method: str) -> pd.Series:
        """Return the quantiles of the source's paths, or the u-type or l-type ones."""
        checks.choice("method", method, ("simulation", "upper", "lower"))
        levels = np.array([checks.probability("each of probs", each) for each in np.ravel(probs)])
        if not len(levels):
            raise ValueError("probs is empty; give at least one probability, such as [0.5].")
        needed, life = math.ceil(1 / np.minimum(levels, 1 - levels).min() - 1e-9), self.life
        if method != "simulation":
            if self._fraction:
                raise ValueError(
                    f"method={method!r} needs one death rate a year, and a life of fractional age "
                    "meets two. Give a whole age, or use method='simulation'."
                )

            def value(rates: np.ndarray) -> np.ndarray:
                return self._value(self._closing.floored(life.ages, rates))

            with one_blas_thread():
                values = comonotonic.quantiles(life.gaussian(source), value, levels, method)
        elif source.repetitions < needed:
            raise ValueError(
                f"These probs need at least {needed} paths, and repetitions is "
                f"{source.repetitions}."
            )
        else:
            values = np.quantile(self.on_paths(source, {}), levels)
        return self.series(values, pd.Index(levels, name="probability"))


def _abreast(source: Source, life: Life, count: int, dtype: type) -> np.ndarray:
    """The life expectancies of a cohort and those after it, from the last year backwards.

    A year's rates serve every cohort then alive, so this is quicker than a life at a time.
    """
    span = len(life.ages)
    # ½ more than each has left, youngest first
    values: np.ndarray = np.ones((count, source.repetitions), dtype)
    for year in reversed(range(count + span - 1)):
        low, high = max(year - count + 1, 0), min(year + 1, span)
        horizon = int(life.horizons[0]) + year
        with np.errstate(over="ignore"):  # a rate too great for `dtype` is as fatal as infinity
            rates = rates_in_year(source, life.closing, life.ages[low:high], horizon, dtype)
        alive = values[low + count - 1 - year :][: high - low]
        alive *= np.exp(np.negative(rates, out=rates), out=rates)
        alive += 1
    return values[::-1].astype(float) - 0.5


class _Staggered(Wrapper):
    """One path as many, each seen so many periods `later`, so that one life stands for them all."""

    def __init__(self, inner: Source, later: np.ndarray) -> None:
        super().__init__(inner)
        self._later, self.repetitions = later, len(later)

    def rates(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        wanted = horizons[:, None] + self._later
        return self.inner.rates(rows.repeat(self.repetitions), wanted.ravel()).reshape(wanted.shape)


def trajectory_values(
    source: Source,
    quantity: str,
    ages: np.ndarray,
    years: np.ndarray,
    terms: ValueTerms,
    dtype: type = float,
) -> np.ndarray:
    """Value a life at each of `ages` in the matching one of `years`: years × repetitions.

    Successive cohorts' life expectancies are worked out in `dtype`.
    """
    closing, same_age = terms.closing(source), (ages == ages[0]).all()

    @cache
    def valuation(place: int) -> Valuation:
        return Valuation(closing, quantity, ages[place].item(), int(years[place]), terms)

    places = range(len(years))
    source.extend(max(valuation(i).life.steps for i in ((0, places[-1]) if same_age else places)))
    abreast = (
        (quantity, terms.basis) == ("life_expectancy", "cohort")
        and same_age
        and closing.grid.step == 1
        and (np.diff(years) == 1).all()
        and not (closing.open_ended or closing.starts_in_infancy(ages[0]))
    )

    def values(part: Source) -> np.ndarray:
        if hasattr(part, "by_part"):  # shuffling a mixture's every rate would cost the most
            return part.by_part(values)
        if same_age and part.repetitions == 1:
            later = (years - years[0]) // closing.grid.step
            return valuation(0).on_paths(_Staggered(part, later), {})[:, None]
        curves: Curves = {}
        if part.repetitions < _VALUES_WORTH_A_CALL:  # all at once, not one for each life
            lives = [valuation(i).life for i in places]
            closed = [life.horizons[life.ages >= closing.first_closed] for life in lives]
            _fit_curves(part, closing, np.concatenate(closed).tolist(), curves)
        elif abreast:
            return _abreast(part, valuation(0).life, len(years), dtype)
        return np.array([valuation(i).on_paths(part, curves) for i in places])

    with one_blas_thread():
        return values(source)


def table_life(
    source: Source, year: int | None, cohort: int | None, age: int | None, close: Close
) -> Life:
    """The life whose table is that of a calendar year or of a cohort."""
    if year is not None and cohort is not None:
        raise ValueError("Give year (a period table) or cohort (a year of birth), not both.")
    grid, closing = source.grid, source.closing(close)
    first = int(grid.ages[0]) if age is None else checks.integer("age", age)
    if cohort is not None:
        at_start = int(grid.years[0]) - checks.integer("cohort", cohort)
        if at_start > (grid.oldest if age is None else first):
            raise ValueError(
                f"The cohort born in {cohort} was already {at_start} in {grid.years[0]}, and any "
                "earlier year is before the data. Choose a later cohort or an older first age."
            )
        first = max(first, at_start)
        year = cohort + first
    return Life(closing, first, year, "period" if cohort is None else "cohort")

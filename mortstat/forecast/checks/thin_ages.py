"""The numbers that rest on old ages of which the data say too little.

A model's rates past age 100 may come from a handful of deaths, and a table that stops young leaves
the old ages to its closing. Either spoils some numbers and hardly moves others. So each number is
worked out again with other rates at those ages, and only one that changes brings a warning.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from mortstat.actuarial.closing import THIN_AGE, Closing, assumed_rates_scaled, kannisto
from mortstat.base.errors import ForecastWarning, warn
from mortstat.data.surface import MortalityData, count_arrays, has_exposures
from mortstat.forecast.options import CHECKS_WANTED
from mortstat.forecast.sources.source import Source
from mortstat.forecast.values.trajectory import Trajectory
from mortstat.forecast.values.valuation import Valuation

Measure = Callable[[Source], np.ndarray]

_RATE = "a death rate"
REMEDY = (
    f"Fit to data.select(ages=(None, {THIN_AGE})). Values, bands and forecast(close='kannisto') "
    "then take the older ages from such a curve."
)

# Over all the years. A level and a trend from this many deaths are a tenth off after 30 years.
_ENOUGH_DEATHS = 1000
# In log rates: the distance from the curve, and the bend from age to age, that mark rates as
# astray. A formula in age, such as CBD's, stays within both.
_FAR, _RAGGED = 0.5, 0.15
_TOLERANCE = 0.05
# A number leans on a closing if assumed rates that are higher by the first move it by the second.
_HEAVIER, _LEANING = 0.2, 0.005
# A cohort's last survivors are too few for their share to matter.
_LEAST_SURVIVAL = 0.1
_YEARS_CHECKED = 30


def _first_thin_row(data: MortalityData) -> int | None:
    ages = data.grid.ages
    if ages[-1] <= THIN_AGE or np.sum(ages + data.grid.widths <= THIN_AGE) < 2:
        return None  # the curve needs two younger ages
    thin = ages > THIN_AGE
    if has_exposures(data):
        thin &= np.nansum(count_arrays(data)[0], axis=1) < _ENOUGH_DEATHS
    return int(thin.argmax()) if thin.any() else None


class _Smoothed(Source):
    """A central projection with Kannisto's curve from the row `first` on.

    `astray` says whether the model's own rates left the curve in any year that was asked for.
    """

    def __init__(self, central: Source, first: int) -> None:
        super().__init__(central.data, 1, central.name)
        self._central, self._first, self.astray = central, first, False
        self._years: dict[int, np.ndarray] = {}

    def closing(self, close: str | None) -> Closing:
        return self._central.closing(close)

    def extend(self, steps: int) -> None:
        self._central.extend(steps)

    def rates(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        if new := sorted(set(horizons.tolist()) - set(self._years)):
            closing = self.closing("kannisto")
            # A book's table may reach past its own ages.
            ages = max(self.grid.mid_ages, closing.grid.mid_ages, key=len)
            every = np.repeat(np.arange(len(ages)), len(new))
            own = self._central.rates(every, np.tile(new, len(ages))).reshape(len(ages), -1)
            lead = self._first - 2  # a bend takes three ages
            curve = kannisto(*closing.fit(own[closing.window]), ages[lead:, None])
            gaps = np.log(np.clip(own[lead:], 1e-100, 1e100) / curve)
            bends = np.diff(gaps, 2, axis=0)
            self.astray |= np.abs(gaps[2:]).max() > _FAR or np.abs(bends).max() > _RAGGED
            own[self._first :] = curve[2:]
            self._years.update(zip(new, own.T, strict=True))
        cells = zip(rows.tolist(), horizons.tolist(), strict=True)
        return np.array([self._years[horizon][row] for row, horizon in cells])[:, None]

    def central(self) -> Source:
        return self


def _most_moved(given: np.ndarray, base: np.ndarray, least: float) -> tuple[int, float]:
    """Which value lies furthest from its base, and by what share of it."""
    shares = np.abs(given - base) / np.maximum(base, max(least * base.max(), 1e-100))
    return int(shares.argmax()), shares.max()


def _fault(source: Source, measure: Measure, what: str, least: float = 0) -> str:
    """Say how far the thin ages move what `measure` gives; empty if they hardly do."""
    if source.stated or (first := _first_thin_row(source.data)) is None:
        return ""
    central = source.central()
    smoothed = _Smoothed(central, first)
    smooth = measure(smoothed).ravel()
    if not smoothed.astray:
        return ""
    own = measure(central).ravel()
    worst, share = _most_moved(own, smooth, least)
    if share <= _TOLERANCE:
        return ""
    return (
        f"The rates of {source.name} from age {source.grid.ages[first]} rest on too few deaths, "
        f"and are unsound. They give {what} of {own[worst]:.3g}, where a curve through the "
        f"younger ages gives {smooth[worst]:.3g}."
    )


def _table(steps: int) -> Measure:
    return lambda source: source.surface(np.array([1, steps]))


def thin_fault(source: Source) -> str:
    """What the check of a forecast says of the thin ages; empty if their rates are sound."""
    with suppress(ValueError):  # covariates or an offset may have been given for fewer years
        return _fault(source, _table(max(_YEARS_CHECKED // source.grid.step, 1)), _RATE)
    return _fault(source, _table(1), _RATE)


def warn_of_thin_rates(source: Source, measure: Measure, what: str, least: float = 0) -> None:
    """Warn if unsound rates past age 100 move what `measure` gives."""
    if CHECKS_WANTED.get() and (fault := _fault(source, measure, what, least)):
        warn(f"{fault} {REMEDY}", ForecastWarning)


def warn_of_closing(source: Source, measure: Measure, what: str, least: float = 0) -> None:
    """Warn if what `measure` gives leans on a closing that the data cannot support."""
    closing = source.closing("kannisto")
    if not (closing.unsupported and CHECKS_WANTED.get()):
        return
    central = source.central()
    own = measure(central).ravel()
    with assumed_rates_scaled(1 + _HEAVIER):
        _, share = _most_moved(measure(central).ravel(), own, least)
    if share > _LEANING:
        closing.warn_if_unsupported(
            f"Rates {_HEAVIER:.0%} higher at those ages would move {what} by {share:.1%}."
        )


def warn_if_moved(source: Source, measure: Measure, what: str = _RATE, least: float = 0) -> None:
    """Warn if what `measure` gives rests on unsound rates or on an unsupported closing.

    Its values count as no less than the share `least` of the largest.
    """
    warn_of_thin_rates(source, measure, what, least)
    warn_of_closing(source, measure, what, least)


def warn_of_thin_table(source: Source, steps: int) -> None:
    warn_of_thin_rates(source, _table(steps), _RATE)


def warn_of_thin_value(source: Source, value: Valuation) -> None:
    warn_if_moved(source, lambda each: value.on_paths(each, {}), "a value")


def warn_of_thin_line(source: Source, line: Trajectory) -> None:
    if line.cohort is not None or line.age is not None:  # an index is the same at all ages
        least = _LEAST_SURVIVAL if line.quantity == "survival" else 0
        warn_if_moved(source, line.values, f"a {line.axis_label.lower()}", least)

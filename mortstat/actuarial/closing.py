"""Where a life table ends, and Kannisto's curve for the ages past the data."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from mortstat.base import checks
from mortstat.base.errors import warn
from mortstat.base.text import spans
from mortstat.data.grid import Grid

LAST_AGE = 120
THIN_AGE = 100

_WINDOW = 10
_LONGEST_MEAN_LIFE = 130
# logit m needs 0 < m < 1, and one rate near either end would steer the whole line.
_RATE_RANGE = (1e-6, 0.95)
_LEAST_SHARE_OF_MEAN = 0.25
# About half the usual pace of ageing, so that flat or falling rates still close a table.
_LEAST_SLOPE = 0.05
# Rates steepen after age 75, so the slope of younger ages makes people live years too long. A curve
# that takes over by the first of these ages is aimed at a fixed rate at a great age instead, one
# that takes over from the second keeps its own slope, and those between mix the two.
# docs/valuation.md gives the evidence.
_AIMED_UNTIL, _OWN_FROM = 85, 90
_AIM_AGE, _AIM_RATE = 110, 0.7

_ASSUMED_SCALE = ContextVar("assumed_scale", default=1.0)


@contextmanager
def assumed_rates_scaled(factor: float) -> Iterator[None]:
    """Raise the rates that unsupported closings assume, to see which numbers lean on them."""
    token = _ASSUMED_SCALE.set(factor)
    try:
        yield
    finally:
        _ASSUMED_SCALE.reset(token)


class Closing:
    """The ages of a table built on `grid`, and how it ends.

    Attributes
    ----------
    first_closed : int
        The first age whose rate is not the grid's own.
    last : int
        The age of the table's last row.
    open_ended : bool
        Whether that row takes in all older ages.
    end : int
        The birthday on which the last payment can fall.
    unsupported : bool
        Whether the curve or an open group takes over so young that the old ages are a guess.
    """

    def __init__(self, grid: Grid, close: str | None) -> None:
        checks.choice("close", close, ("kannisto", None))
        self.grid = grid
        top = int(grid.ages[-1])
        self.open_ended = grid.open_ended and (close is None or top < THIN_AGE)
        if self.open_ended:
            self.last, self.end = top, max(top, LAST_AGE) + 1
            self.first_closed = self.end
        else:
            self.first_closed = top if grid.open_ended else grid.oldest + 1
            self.last = max(self.first_closed - 1, LAST_AGE if close else 0)
            self.end = self.last + 1
        self.unsupported = close is not None and min(self.first_closed, self.last) < _AIMED_UNTIL

    @property
    def note(self) -> str:
        """Say how the table ends."""
        if self.open_ended:
            return f"open at {self.last}+"
        if self.first_closed > self.last:
            return f"not closed: ends at {self.last}"
        return f"closed by Kannisto, {self.first_closed}–{self.last}"

    def warn_if_unsupported(self, consequence: str = "") -> None:
        """Warn that a table's old ages are a guess; `consequence` is a sentence on some value."""
        if not self.unsupported:
            return
        if self.open_ended:
            fault = f"One rate stands for all ages from {self.last}, which misjudges the old ages."
        else:
            fault = (
                f"The rates stop at age {self.first_closed - 1}, too young to show the shape of "
                "the old ages, so Kannisto's curve assumes it."
            )
        remedy = f"Include the ages up to {_AIMED_UNTIL - 1} or, better, {_OWN_FROM - 1} or more."
        warn(" ".join(filter(None, [fault, consequence, remedy])), ValueWarning)

    def ages(self, first: int, count: int | None = None) -> np.ndarray:
        """Return the table's whole ages from `first`, or at most `count` of them."""
        youngest = self.grid.ages[0]
        if first < youngest:
            raise ValueError(
                f"Age {first} is below the fitted ages, which start at {youngest}. Choose an "
                "older age, or fit younger ages too."
            )
        if first >= self.end:
            remedy = f", or close='kannisto' to go on to {LAST_AGE}" if first <= LAST_AGE else ""
            raise ValueError(
                f"Age {first} is past the table's last age, {self.end - 1}. Choose a younger "
                f"age{remedy}."
            )
        ages = np.arange(first, max(first, self.last) + 1)[:count]
        given = ages[ages < self.first_closed]
        missing = given[self.grid.age_positions(given) < 0]
        if len(missing):
            raise ValueError(
                f"There are no rates for ages {spans(missing)}, and a life aged {first} passes "
                "through them. Include those ages, or start above them."
            )
        return ages

    def starts_in_infancy(self, first: int) -> bool:
        """Whether a table from `first` opens with a rate for the first year of life alone."""
        return first == 0 and self.grid.widths[0] == 1 and not (self.open_ended and self.last == 0)

    @cached_property
    def window(self) -> np.ndarray:
        """The rows that Kannisto's curve is fitted to: ten years of age, and at least two rows."""
        ends = self.grid.ages + self.grid.widths
        usable = np.flatnonzero(ends <= min(THIN_AGE, self.first_closed))
        if len(usable) < 2:
            raise ValueError(
                f"Kannisto's curve needs rates for two or more ages below {THIN_AGE}. Include "
                "more ages, or pass close=None."
            )
        count = np.sum(ends[usable] > ends[usable[-1]] - _WINDOW)
        return usable[-max(count, 2) :]

    @cached_property
    def _line(self) -> tuple[np.ndarray, float]:
        """The weights that give the mean and the slope of values at `window`, and its mean age."""
        ages = self.grid.mid_ages[self.window]
        centred = ages - ages.mean()
        weights = [np.full(len(ages), 1 / len(ages)), centred / (centred @ centred)]
        return np.array(weights), ages.mean()

    def fit(self, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the intercept and slope of logit m on age; `rates` has `window` down its rows."""
        values = rates.reshape(len(rates), -1).clip(*_RATE_RANGE)
        weights, middle = self._line[0].astype(values.dtype), float(self._line[1])
        np.maximum(values, _LEAST_SHARE_OF_MEAN * weights[0] @ values, out=values)
        values /= 1 - values
        mean, slope = (weights @ np.log(values, out=values)).reshape(2, *rates.shape[1:])
        slope = np.maximum(slope, _LEAST_SLOPE)
        if self.first_closed >= _OWN_FROM:
            return mean - slope * middle, slope
        # The line turns about the last age, so that the curve still starts where the rates end.
        top = self.first_closed - 1
        level = mean + slope * (top - middle)
        aimed = (np.log(_AIM_RATE / (1 - _AIM_RATE)) - level) / (_AIM_AGE - top)
        share = np.interp(self.first_closed, (_AIMED_UNTIL, _OWN_FROM), (1, 0))
        slope = np.maximum(slope + share * (aimed - slope), _LEAST_SLOPE)
        if self.unsupported:
            level += np.log(_ASSUMED_SCALE.get())
        return level - slope * top, slope

    def floored(self, ages: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """Keep a modelled open group's rate away from zero, which would mean living for ever.

        `rates` has rising `ages` down its rows, and is changed in place.
        """
        if self.open_ended:
            oldest = rates[np.searchsorted(ages, self.last) :]
            np.maximum(oldest, 1 / (_LONGEST_MEAN_LIFE - min(self.last, LAST_AGE)), out=oldest)
            if self.unsupported:
                oldest *= _ASSUMED_SCALE.get()
        return rates


def kannisto(
    intercept: np.ndarray,
    slope: np.ndarray,
    ages: np.ndarray | float,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """Return the death rates on the curve that `Closing.fit` gave."""
    rates = np.asarray(np.multiply(slope, -ages, out=out))
    rates -= intercept
    np.exp(rates, out=rates)
    rates += 1
    return np.divide(1, rates, out=rates)

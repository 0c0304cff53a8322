"""Life annuities of 1 a year: their terms, and their value given survival probabilities."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import TypeAlias, TypeGuard

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortstat.actuarial.curve import Curve
from mortstat.base import checks

Interest: TypeAlias = float | Sequence[float] | np.ndarray | pd.Series | Curve

# A first discount factor outside this range means interest above 300% or below −20%.
_FIRST_FACTOR = (0.25, 1.25)
# Interest of −1% a year for a century stays below this.
_LARGEST_FACTOR = 3.0
_DAILY = 365


def _is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _flat_rate(interest: float) -> float:
    if interest <= -1:
        raise ValueError(f"interest must be above -1 (-100%), not {interest:g}. Write 0.04 for 4%.")
    if interest >= 1:
        raise ValueError(
            f"interest={interest:g} looks like a percentage. Write {interest / 100:g} for "
            f"{interest:g}%; for a rate of 100% or more, give discount factors."
        )
    return interest


def _factors(interest: object) -> np.ndarray:
    try:
        factors = np.array(interest, dtype=float)
    except (TypeError, ValueError):
        factors = np.empty(0)
    if factors.ndim != 1 or not len(factors):
        raise ValueError(
            "interest must be a rate such as 0.04, a Curve, or discount factors for years 1, 2, "
            f"..., not {interest!r}."
        )
    if not np.all(np.isfinite(factors) & (factors >= 0)):
        raise ValueError("The discount factors in interest must be finite and not negative.")
    if factors[0] and not _FIRST_FACTOR[0] <= factors[0] <= _FIRST_FACTOR[1]:
        raise ValueError(
            f"A sequence in interest holds discount factors, and its first, {factors[0]:g}, looks "
            "like a rate or a percentage. For spot rates, give ms.Curve(rates)."
        )
    if factors.max() > _LARGEST_FACTOR:
        raise ValueError(
            f"A sequence in interest holds discount factors, and {factors.max():g} looks like a "
            "percentage or an accumulation factor. For spot rates, give ms.Curve(rates)."
        )
    years = np.arange(len(factors))
    if isinstance(interest, pd.Series) and pd.api.types.is_numeric_dtype(interest.index):
        years = interest.index.to_numpy()
    starts_now = years[0] == 0 and factors[0] == 1 and (factors[1:2] != 1).any()
    if starts_now or (np.diff(years) != 1).any():
        raise ValueError(
            "The discount factors in interest must be for years 1, 2, ... in order, with no gaps "
            "and no year 0. If the first year's is really 1, give a Series indexed from 1."
        )
    return factors


class Discounting:
    """Interest in any of its forms, checked once."""

    def __init__(self, interest: Interest) -> None:
        self._interest: float | np.ndarray | Curve
        if isinstance(interest, Curve):
            self._interest = interest
        elif _is_number(interest):
            self._interest = _flat_rate(float(interest))
        else:
            self._interest = _factors(interest)

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return the discount factors at these times, which rise."""
        given = self._interest
        if isinstance(given, Curve):
            return given.discount(times)
        if isinstance(given, float):
            return (1 + given) ** -times
        if len(given) < (last := math.ceil(times[-1])):
            raise ValueError(
                f"interest has discount factors for {len(given)} years, and payments "
                f"run for {last}. Lengthen the curve, or end the payments sooner with term."
            )
        factors, part = np.append(1.0, given), times % 1
        before, after = factors[times.astype(int)], factors[np.ceil(times).astype(int)]
        return before ** (1 - part) * after**part

    def __str__(self) -> str:
        if isinstance(self._interest, float):
            return f"{100 * self._interest:g}%"
        return "a curve"


def checked_frequency(frequency: int) -> int:
    if (frequency := checks.integer("frequency", frequency, 1)) > _DAILY:
        raise ValueError(f"frequency counts payments a year, at most {_DAILY}, not {frequency}.")
    return frequency


def last_date(years: float | np.ndarray, frequency: int) -> np.ndarray:
    """The number of whole payment periods in that many years, whatever their rounding error."""
    return np.floor(np.multiply(years, frequency) + 1e-9).astype(int)


def instalments(
    first: ArrayLike, count: ArrayLike, escalation: ArrayLike, frequency: int, periods: int
) -> np.ndarray:
    """What 1 a year pays for each period: `count` payments from period `first`, rising yearly.

    The terms may be columns, which give a row each.
    """
    since = np.arange(periods) - np.asarray(first)
    amounts = (1.0 + np.asarray(escalation)) ** (np.maximum(since, 0) // frequency) / frequency
    return np.where((since >= 0) & (since < np.asarray(count)), amounts, 0)


class Annuity:
    """An annuity's terms; see `Paths.annuity`."""

    def __init__(
        self,
        interest: Interest = 0.04,
        advance: bool = False,
        deferral: int = 0,
        term: int | None = None,
        frequency: int = 1,
        escalation: float = 0.0,
    ) -> None:
        self._discounting, self.frequency = Discounting(interest), checked_frequency(frequency)
        lag = 0 if checks.flag("advance", advance) else 1
        self._first = checks.integer("deferral", deferral, 0) * self.frequency + lag
        self._count = np.inf if term is None else checks.integer("term", term, 1) * self.frequency
        if not (_is_number(escalation) and -1 < escalation < 1):
            raise ValueError(
                f"escalation must be a yearly rate between -1 and 1, not {escalation!r}. Write "
                "0.02 for 2%."
            )
        self._escalation = float(escalation)

    def discounts(self, longest: float) -> np.ndarray:
        """Return the present value of what a survivor is paid on each date up to `longest` years.

        The dates are 0, 1 / `frequency`, 2 / `frequency`, ...
        """
        last = int(min(int(last_date(longest, self.frequency)), self._first + self._count - 1))
        if self._first > last:
            return np.zeros(1)
        paid = instalments(self._first, self._count, self._escalation, self.frequency, last + 1)
        return paid * self._discounting.at(np.arange(last + 1) / self.frequency)


def present_value(survival: np.ndarray, discounts: np.ndarray) -> np.ndarray:
    """Value `discounts` on periods × paths of survival through each; the last row repeats."""
    value = np.full(survival.shape[1], discounts[-1])
    for period in reversed(range(len(discounts) - 1)):
        value *= survival[min(period, len(survival) - 1)]
        value += discounts[period]
    return value

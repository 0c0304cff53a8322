"""What a band follows: a quantity along a cohort or at a fixed age."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from mortstat.actuarial.closing import LAST_AGE
from mortstat.base import checks
from mortstat.base.text import spans
from mortstat.data.grid import Grid
from mortstat.data.open_group import has_wide_open_group
from mortstat.forecast.options import DEFAULT_STEPS
from mortstat.forecast.sources.source import Simulated, Source, source_behind
from mortstat.forecast.values.valuation import (
    VALUE_NAMES,
    Valuation,
    ValueTerms,
    checked_age,
    closed_rates,
    trajectory_values,
)

RateName: TypeAlias = Literal["m", "q", "survival"]

_DEFAULT_AGE = 65
# A cohort may reach the fitted ages this many years after the data.
_LONGEST_WAIT = 200

RATE_LABELS = {
    "m": "Central death rate",
    "q": "Probability of death",
    "survival": "Probability of survival",
}


def from_central_rates(rates: np.ndarray, quantity: str) -> np.ndarray:
    """Turn m into m, q or one year's survival, at a constant force of mortality."""
    if checks.choice("quantity", quantity, RATE_LABELS) == "m":
        return rates
    return -np.expm1(-rates) if quantity == "q" else np.exp(-rates)


def _cohort_span(source: Source, cohort: int, goes_on: bool, can_close: bool) -> tuple[int, int]:
    """The first and last horizon of a cohort's trajectory.

    It runs past the fitted ages if it `goes_on`, or starts there and the table can be closed.
    """
    grid = source.lived_grid
    year, youngest = int(grid.future_years(1)[0]), int(grid.ages[0])
    age, oldest = year - cohort, grid.oldest
    if goes_on or (can_close and age > oldest):
        oldest = max(oldest, LAST_AGE)
    elif grid.open_ended and has_wide_open_group(source.data) and age < grid.ages[-1]:
        oldest = int(grid.ages[-1]) - 1  # the open group's rate is not that of its first year
    if not youngest - _LONGEST_WAIT <= age <= oldest:
        raise ValueError(
            f"The cohort born in {cohort} is aged {age} in {year}, the first forecast year, and "
            f"the fit covers ages {youngest}–{grid.oldest}. Choose a year of birth from "
            f"{year - oldest} to {year - youngest + _LONGEST_WAIT}."
        )
    first = max(-((age - youngest) // grid.step), 0) + 1
    return first, max((oldest - age) // grid.step + 1, first)


@dataclass(frozen=True)
class Trajectory:
    """A quantity and the line of the Lexis plane that it follows; an index needs no line.

    `years` label the horizons up to `steps` that it covers; for γ they are years of birth.
    """

    grid: Grid
    quantity: str
    cohort: int | None
    age: float | None
    steps: int
    years: pd.Index
    terms: ValueTerms

    @classmethod
    def of(
        cls,
        source: Source,
        quantity: str,
        cohort: int | None,
        age: float | None,
        steps: int | None,
        terms: ValueTerms,
    ) -> Trajectory:
        """Check the arguments and fill in the defaults."""
        grid, indexes, first = source.lived_grid, source.indexes, 1
        checks.choice("quantity", quantity, [*RATE_LABELS, *VALUE_NAMES, *indexes])
        checks.choice("close", terms.close, ("auto", "kannisto", None))
        terms.require_apt(quantity)
        steps = None if steps is None else checks.integer("steps", steps, 1)
        if cohort is not None and age is not None:
            raise ValueError("Give cohort (a year of birth) or age (a fixed age), not both.")
        past = source.data.years
        if quantity in indexes:
            if cohort is not None or age is not None:
                raise ValueError(f"{quantity} is the same at all ages; leave out cohort and age.")
            past = indexes[quantity].index
        elif cohort is None and age is None:
            nearest = int(np.clip(_DEFAULT_AGE, grid.ages[0], grid.oldest))
            if quantity in VALUE_NAMES:
                age = nearest
            else:
                cohort = int(grid.years[-1]) - min(nearest, grid.oldest - grid.step)
        if cohort is not None:
            cohort = checks.integer("cohort", cohort)
            asked = terms.close == "kannisto" and quantity in RATE_LABELS
            first, last = _cohort_span(source, cohort, asked, terms.close is not None)
            steps = last if steps is None else min(steps, last)
            if steps < first:
                raise ValueError(
                    f"The cohort born in {cohort} reaches the fitted ages in "
                    f"{grid.future_years(first)[-1]}. Simulate at least {first} steps."
                )
        age, steps = None if age is None else checked_age(quantity, age), steps or DEFAULT_STEPS
        checks.memory(4 * steps, "steps")
        years = pd.Index(past[-1] + grid.step * np.arange(first, steps + 1), name=past.name)
        return cls(grid, quantity, cohort, age, steps, years, terms)

    @property
    def _is_index(self) -> bool:
        return self.cohort is None and self.age is None

    @property
    def axis_label(self) -> str:
        if self.quantity not in VALUE_NAMES:
            return RATE_LABELS.get(self.quantity, self.quantity)
        return f"{(self.terms.basis or 'period').capitalize()} {VALUE_NAMES[self.quantity]}"

    @property
    def label(self) -> str:
        if self.cohort is not None:
            return f"{self.axis_label} of those born in {self.cohort}"
        if self.age is None:
            return self.axis_label
        grid, ages = self.grid, f"age {self.age}"
        if self.quantity in RATE_LABELS and (row := grid.age_positions(np.array(self.age))) >= 0:
            first, width = grid.ages[row], grid.widths[row]
            if grid.open_ended and row == len(grid.ages) - 1:
                ages = f"ages {first}+"
            elif width > 1:
                ages = f"ages {first}–{first + width - 1}"
        return f"{self.axis_label} at {ages}"

    @property
    def bounds(self) -> tuple[float, float]:
        """The values that the quantity can take."""
        lowest = -np.inf if self._is_index else 0.0
        return lowest, 1.0 if self.quantity in ("q", "survival") else np.inf

    def require_axis(self, log: bool | None) -> None:
        if log and self._is_index:
            raise ValueError(f"{self.quantity} can be negative, so it has no logarithmic axis.")

    def _ages(self, years: np.ndarray) -> np.ndarray:
        """Periods × the ages lived in each: a cohort grows older within a long period."""
        if self.cohort is None:
            return np.full((len(years), 1), self.age)
        return years[:, None] - self.cohort + np.arange(self.grid.step)

    def _rates(self, source: Source, ages: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        """Cells × repetitions, on Kannisto's curve past the fitted ages."""
        grid, rows = source.grid, source.grid.age_positions(ages)
        if self.terms.close is not None and (rows < 0).any():
            rows = np.where(rows < 0, source.table_grid.age_positions(ages), rows)
        if (own := rows >= 0).all():
            return source.rates(rows, horizons)
        if len(absent := ages[~own & ((ages < grid.oldest) | (self.terms.close is None))]):
            raise ValueError(
                f"Age {absent[0]} was not fitted; the fit covers ages "
                f"{spans(self.grid.ages, int(self.grid.widths.min()))}."
            )
        closing, rates = self.terms.closing(source), np.empty((len(ages), source.repetitions))
        closing.ages(int(ages[0]), 1)  # refuses an age past the table's end
        if own.any():
            rates[own] = source.rates(rows[own], horizons[own])
        rates[~own] = closed_rates(source, closing, ages[~own], horizons[~own], {})
        return rates

    def _at(self, source: Source, years: np.ndarray, dtype: type = float) -> np.ndarray:
        ages, horizons = self._ages(years), self.grid.horizons(years)
        if self.quantity in VALUE_NAMES:
            return trajectory_values(source, self.quantity, ages[:, 0], years, self.terms, dtype)
        rates = self._rates(source, ages[:, 0], horizons)
        for later in ages.T[1:]:
            rates += self._rates(source, later, horizons)
        if self.quantity == "survival" and self.cohort is not None:
            np.cumsum(rates, axis=0, out=rates)
        elif ages.shape[1] > 1:
            rates /= ages.shape[1]
        return from_central_rates(rates, self.quantity)

    def reach(self, source: Source) -> int:
        """The last horizon that `values` needs; simulating that far at once saves a second draw."""
        if self.quantity not in VALUE_NAMES:
            return self.steps
        year = self.years.to_numpy()[-1:]
        age = self._ages(year)[0, 0].item()
        last = Valuation(self.terms.closing(source), self.quantity, age, int(year[0]), self.terms)
        return max(last.life.steps, self.steps)

    def values(self, source: Source, dtype: type = float) -> np.ndarray:
        """Return the quantity's future: `years` × repetitions, no less precise than `dtype`."""
        checks.memory(2 * len(self.years) * source.repetitions, "repetitions or steps")
        source.extend(self.steps)
        if self._is_index:
            return source.index(self.quantity, self.steps)
        return self._at(source, self.years.to_numpy(), dtype)

    def history(self, source: Source) -> pd.Series:
        """Return the past that leads into `values`, named for how it is known."""
        if self._is_index:
            return source.indexes[self.quantity].dropna().rename("Estimated")
        if self.quantity == "survival" and self.cohort is not None:
            return pd.Series(1.0, self.years[:1] - self.grid.step, name="All alive")
        rows = self.grid.age_positions(self._ages(self.grid.years))
        columns = np.flatnonzero((rows >= 0).all(axis=1))
        years = self.grid.years[columns]
        if self.quantity in VALUE_NAMES:
            past = self._at(source.central(), years)[:, 0] if len(years) else years
            return pd.Series(past, years, name="Fitted", dtype=float)
        crude = source.data.rates.to_numpy()[rows[columns], columns[:, None]].mean(axis=1)
        name = "On the basis" if source.stated else "Observed"
        return pd.Series(from_central_rates(crude, self.quantity), years, name=name).dropna()


def trajectories_of(
    paths: Simulated, quantity: str, cohort: int | None, age: float | None, terms: ValueTerms
) -> pd.DataFrame:
    """Repetitions × years."""
    source = source_behind(paths)
    line = Trajectory.of(source, quantity, cohort, age, paths.steps, terms)
    return pd.DataFrame(line.values(source).T, columns=line.years, copy=False)

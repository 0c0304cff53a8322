"""The rates of a basis in its base year, however the user holds them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.errors import DataWarning, warn
from mortstat.base.text import spans
from mortstat.data.surface import MortalityData
from mortstat.forecast.values.trajectory import from_central_rates

_NAMES = {"q": ("qx", "q"), "m": ("mx", "m")}
# A q of 1 has no rate, so it is carried as this one.
_NEARLY_CERTAIN = 1 - 1e-15


@dataclass(frozen=True, eq=False)
class BaseTable:
    """The `quantity` at each single age from `first`. A q of 1 is certain death at any scale."""

    first: int
    values: np.ndarray
    quantity: str
    open_ended: bool
    name: str

    @property
    def ages(self) -> np.ndarray:
        return self.first + np.arange(len(self.values))

    @property
    def certain(self) -> np.ndarray:
        return (self.values == 1) & (self.quantity == "q")

    def shifted(self, years: int) -> BaseTable:
        """The table of those who die as if they were so many years older."""
        if years >= self.ages[-1]:
            raise ValueError(f"age_shift={years} is past the table's last age, {self.ages[-1]}.")
        unborn = max(years - self.first, 0)
        return replace(self, first=self.first - years + unborn, values=self.values[unborn:])


def _column(table: pd.DataFrame, year: int, quantity: str) -> pd.Series:
    for label in (*_NAMES[quantity], year, str(year)):
        if label in table.columns:
            by_age = table.set_index("age") if "age" in table.columns else table
            return by_age[label].rename(table.attrs.get("name"))
    if table.columns.name == "duration":
        raise ValueError(
            "This is a select table, and a basis has one rate for each age. Give its ultimate "
            "table, or one of its columns by attained age."
        )
    raise ValueError(
        f"The table has no column for {year}, nor one named {_NAMES[quantity][0]}. Give the "
        "Series of its rates by age."
    )


def _from_series(table: pd.Series, year: int, quantity: str) -> MortalityData:
    if quantity == "q":
        table = table.mask(table == 1, _NEARLY_CERTAIN)
        if table.name == "mx":
            warn(
                "The table is named mx, but read as q. Pass quantity='m', or rename it.",
                DataWarning,
            )
    label = table.name if isinstance(table.name, str) and len(table.name) > 2 else ""
    data = MortalityData.from_rates(table.to_frame(year), cast(Any, quantity), label=label)
    if (data.grid.widths[:-1] > 1).any():
        raise ValueError(
            "The table needs a rate at each single age. If these are the rates of age groups, "
            "give MortalityData.from_rates(table.to_frame(year), quantity)."
        )
    return data


def base_table(table: object, year: int, quantity: str) -> BaseTable:
    checks.choice("quantity", quantity, _NAMES)
    if isinstance(table, pd.DataFrame):
        table = _column(table, year, quantity)
    if isinstance(table, pd.Series | Mapping):
        table = _from_series(pd.Series(table), year, quantity)
    if not isinstance(table, MortalityData):
        raise ValueError(
            f"table must be a Series of rates by age, not a {type(table).__name__}. Read a file "
            "with ms.read_xtbml or ms.read_life_table."
        )
    grid = table.grid
    if year not in grid.years:
        raise ValueError(f"The table has the years {spans(grid.years, grid.step)}, not {year}.")
    ages = np.arange(grid.ages[0], (grid.ages[-1] if grid.open_ended else grid.oldest) + 1)
    rows = grid.age_positions(ages)
    values = from_central_rates(
        np.where(rows < 0, np.nan, table.rates[year].to_numpy()[rows]), quantity
    )
    if not len(known := np.flatnonzero(~np.isnan(values))):
        raise ValueError(f"The table has no rates for {year}.")
    kept = slice(known[0], known[-1] + 1)
    is_open, ages, values = grid.open_ended and kept.stop == len(ages), ages[kept], values[kept]
    if quantity == "q":  # some tables go on, with ones or zeros, after everyone has died
        values[np.logical_or.accumulate(values > 1 - 1e-14)] = 1
        is_open &= values[-1] < 1
    if np.isnan(values).any():
        raise ValueError(f"The table has no rates at ages {spans(ages[np.isnan(values)])}.")
    return BaseTable(int(ages[0]), values, quantity, bool(is_open), table.label)

"""Judging the far tails of a forecast, which takes paths and so is done only when asked."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mortstat.forecast.options import SimulationOptions, held_still
from mortstat.forecast.sources.source import Source
from mortstat.forecast.values.valuation import Valuation, ValueTerms

_YEARS, _PATHS = 50, 1000
# In years of life. The UN's intervals are at most 13 wide, and none reaches below today's value.
_WIDEST, _BELOW_TODAY = 18, 5
# So few paths miss a limit by a few per cent of the width.
_SLACK = 1.05
# A table that ends younger is judged on the years lived within it.
_YOUNGEST_END = 80
REMEDY = (
    "Do not use its quantiles that far ahead. The pace of mortstat.ensemble reverts, unless it is "
    "given other dynamics, and a reference narrows it further."
)


def enough_paths(options: SimulationOptions) -> SimulationOptions:
    """The options of the futures whose tails are judged: the trend's, with no stress."""
    return replace(held_still(options), shocks=False).drawing(1, _PATHS, 0)


def tail_fault(source: Source) -> str:
    """Say if the 95% interval of life expectancy at the youngest age is absurd; else empty."""
    grid = source.lived_grid
    terms = ValueTerms("period", "kannisto" if grid.oldest >= _YOUNGEST_END else None)
    age, (first, last) = int(grid.ages[0]), grid.future_years(max(_YEARS // grid.step, 1))[[0, -1]]
    try:
        with np.errstate(all="ignore"):  # rates may be absurd
            (today,), later = (
                Valuation.of(each, "life_expectancy", age, year, terms).on_paths(each, {})
                for each, year in ((source.central(), first), (source, last))
            )
    except ValueError:  # there are gaps between the ages, or the paths cannot go so far
        return ""
    low, high = np.quantile(later, [0.025, 0.975])
    said = f"Its 95% interval of life expectancy at age {age} in {last} is {low:.1f} to {high:.1f}"
    if today - low > _BELOW_TODAY * _SLACK:
        return f"{said}, which reaches {today - low:.0f} years below that of {first}."
    return f"{said}, which is {high - low:.0f} years wide." if high - low > _WIDEST * _SLACK else ""

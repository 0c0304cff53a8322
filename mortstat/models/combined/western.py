"""The bundled reference group: lines fitted to eleven countries of the Human Mortality Database.

benchmarks/make_western.py writes the file. A year's rows rest on no later data.
"""

from __future__ import annotations

from functools import cache
from importlib import resources

import numpy as np
import pandas as pd

from mortstat.base.errors import DataWarning, warn
from mortstat.data import labels
from mortstat.data.sex import sex_of
from mortstat.data.surface import MortalityData
from mortstat.models.combined.borrowing import STALEST, Lines, Pooled, at_ages, middle_years

WESTERN = "western"
AGES = np.arange(101)
# The file holds whole numbers, in these units of each line.
UNITS = {"level": 1e-3, "recent": 1e-4, "long": 1e-4, "belief": 1e-1, "volatility": 1e-4}


@cache
def _lines(sex: str) -> dict[str, pd.DataFrame]:
    """Each line, as ages × years."""
    with resources.files("mortstat.datasets").joinpath("western.csv").open() as file:
        table = pd.read_csv(file, comment="#").set_index(["sex", "line", "year"]).sort_index()
    table = table.loc[sex].rename(columns=int).T.reindex(AGES).interpolate()
    return {line: unit * table[line] for line, unit in UNITS.items()}


def stated_sex(data: MortalityData) -> str | None:
    return sex_of(data) or labels.sex(data.label.rpartition(",")[2])


@cache
def frontier(sex: str) -> MortalityData:
    """The group's lowest rates, as they were estimated in each year."""
    return MortalityData.from_rates(np.exp(_lines(sex)["level"]), label=f"Western frontier, {sex}")


def western(data: MortalityData, sex: str | None) -> tuple[Pooled | None, list[str]]:
    """As `pool`, from the bundled lines of that sex."""
    lines, grid, notes = _lines(sex or "total"), data.grid, []
    end, (first, last) = grid.years[-1] + grid.step - 1, lines["level"].columns[[0, -1]]
    usable = first <= end <= last + STALEST and grid.ages[0] <= AGES[-1]
    if not usable:
        notes.append(
            f"The western reference is left out: it covers ages to {AGES[-1]} in {first}–{last}, "
            f"and the data end in {end}."
        )
    elif end > last:
        notes.append(
            f"The western reference ends in {last} and the data in {end}, so its lines are "
            "carried on. For a group that is up to date, give the countries' own data."
        )
    if usable and sex is None:
        notes.append(
            "The data's label names no sex, so the western reference is that of both together, "
            "which is wrong for either alone. End the label with 'male', 'female' or 'total'."
        )
    for note in notes:
        warn(note, DataWarning)
    if not usable:
        return None, notes
    year, known = min(end, last), frontier(sex or "total")
    level, recent, long, size, volatility = (each[year].to_numpy() for each in lines.values())
    level = level + recent * (middle_years(grid)[-1] - year)
    level, recent, long, size = at_ages(Lines(level, recent, long, size), known.grid, grid)
    ours = Lines(level, recent, long, np.nan_to_num(size))
    return Pooled([known.label], ours, volatility[0] if grid.step == 1 else np.nan), notes

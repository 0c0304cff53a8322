"""From the records of lives and a basis to actual and expected deaths, cell by cell."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.errors import DataError
from mortstat.base.text import spans
from mortstat.data import labels
from mortstat.data.notes import Alert, announced
from mortstat.data.records import Day, Period, Spells, doubt_end, read_spells, require_column, split
from mortstat.data.sex import sex_of
from mortstat.forecast.checks.thin_ages import warn_if_moved
from mortstat.forecast.forecaster import Forecaster, source_of
from mortstat.forecast.forecasting import warn_of_forecast
from mortstat.forecast.group import GroupForecaster
from mortstat.forecast.options import SimulationOptions
from mortstat.forecast.sources.source import Source
from mortstat.forecast.values.valuation import rates_in_year
from mortstat.risk.experience_results import Experience
from mortstat.risk.liability import ForecasterLike, _position
from mortstat.risk.lives import distinct, refuse, rows_named
from mortstat.risk.reading import _names, _roles

_ORIGIN, _MISSING = "the records", "(missing)"
# A table's closing q of 1 is a convention, whose force would swamp every other expected death.
_CERTAIN_DEATH = -np.log(1e-4)


def _bases(basis: Any) -> dict[str | None, Forecaster]:
    bases: Any = dict(basis) if isinstance(basis, Mapping | GroupForecaster) else {None: basis}
    if not bases or not all(isinstance(each, Forecaster) for each in bases.values()):
        raise ValueError(
            "basis must be a Basis, a fitted model, or a mapping of populations to those, not this "
            f"{type(basis).__name__}. For a table of rates, pass ms.Basis(table, year)."
        )
    return bases


def _amounts(records: pd.DataFrame, name: Hashable) -> np.ndarray:
    column = require_column(records, "amounts", name)
    numbers = pd.to_numeric(
        column.astype(object) if column.dtype.kind in "mM" else column, "coerce"
    )
    values = numbers.to_numpy(float, na_value=np.nan)
    if (wrong := ~np.isfinite(values) | (values < 0)).any():
        rows = rows_named(records.index[wrong], column[wrong])
        refuse(_ORIGIN, [f"{rows}: {name!r} is not an amount. Give a number, 0 or more."])
    return values


def _populations(
    records: pd.DataFrame, name: Hashable, sources: dict[str | None, Source], by: list[Hashable]
) -> tuple[np.ndarray, list[str]]:
    """Each row's place among the sources, found as a portfolio finds it, and doubts of its sex."""
    keys, roles = list(sources), _roles(records.columns, {})
    if name is None and "population" in roles:
        name = records.columns[roles.index("population")]
    if name is None:
        if len(keys) > 1:
            raise DataError(
                f"The records have no column population or sex. Give each life one of {keys}, or "
                "name the column with population=."
            )
        return np.zeros(len(records), int), []
    column = require_column(records, "population", name)
    codes, names = pd.factorize(_names(column))
    places = [0 if keys == [None] else _position(each, keys) for each in names]
    found = np.array([*places, 0 if len(keys) == 1 else -1])[codes]
    if (wrong := found < 0).any():
        rows = rows_named(records.index[wrong], column[wrong])
        refuse(_ORIGIN, [f"{rows}: {name!r} is none of {keys}. Correct it, or add its basis."])
    # To set the sexes side by side on one table is a fair question.
    kind = str if keys == [None] and name in by else Alert
    return found, [
        kind(
            f"The population {each!r} is compared with {data.label!r}, which is the other sex. "
            "Unless this is meant, give a mapping with a basis for each."
        )
        for each, place in zip(names, places, strict=True)
        if {labels.sex(each), sex_of(data := sources[keys[place]].data)} == {"male", "female"}
    ]


def _labels(records: pd.DataFrame, name: Hashable, notes: list[str]) -> pd.Categorical:
    """A column's groups in their own order; rows without a label are one more, at the end."""
    column = records[name]
    found = pd.Categorical(column, ordered=isinstance(column.dtype, pd.CategoricalDtype))
    blanks = [each for each in found.categories if isinstance(each, str) and not each.strip()]
    if (missing := found.isna() | found.isin(blanks)).any():
        rows = rows_named(records.index[missing])
        notes.append(Alert(f"{name!r} is empty in {rows}, which form the group {_MISSING}."))
        found = found.set_categories(
            list(dict.fromkeys([*found.categories, _MISSING])), True
        ).copy()
        found[missing] = _MISSING
    return found


def _bands(ages: np.ndarray, bands: int | Sequence[int]) -> pd.Categorical:
    if isinstance(bands, Real | str):
        if (width := checks.integer("age_bands", bands, 1)) == 1:
            return pd.Categorical(ages)
        edges = list(range(0, ages.max() + width + 1, width))
    else:
        edges = [checks.integer("each of age_bands", each, 0) for each in np.ravel(bands)]
    if not edges or (np.diff(edges) <= 0).any():
        raise ValueError(f"age_bands must be a width, or rising first ages, not {bands!r}.")
    names = [spans(range(low, high)) for low, high in pairwise(edges)]
    names = [f"under {edges[0]}", *names, f"{edges[-1]}+"]
    return pd.Categorical.from_codes(np.searchsorted(edges, ages, "right"), names, ordered=True)


def _forces(source: Source, ages: np.ndarray, years: np.ndarray) -> np.ndarray:
    """The force of mortality in each cell, on the closed table; NaN where there is none."""
    closing, forces = source.closing("kannisto"), np.full(len(ages), np.nan)
    has_age = (closing.grid.age_positions(ages) >= 0) | (ages >= closing.first_closed)
    covered = has_age & (ages < closing.end) & (years >= source.grid.years[0])
    source.extend(max(int(closing.grid.horizons(years).max(initial=1)), 1))
    for year in np.unique(years[covered]):
        cells = covered & (years == year)
        wanted, places = np.unique(ages[cells], return_inverse=True)
        rates = rates_in_year(source, closing, wanted, int(closing.grid.horizons(year)))
        forces[cells] = closing.floored(wanted, rates)[places, 0]
    return forces


def _uncovered(cells: pd.DataFrame, spells: Spells, places: np.ndarray, rows: pd.Index) -> Alert:
    """Count what has no rate, and name the rows that begin or end there."""
    lost = pd.MultiIndex.from_frame(cells[["population", "age", "year"]])
    born, wrong = pd.DatetimeIndex(spells.born), np.zeros(len(rows), bool)
    for day in map(pd.DatetimeIndex, (spells.entered, spells.left - ~spells.dead)):
        age = day.year - born.year - (day.month * 32 + day.day < born.month * 32 + born.day)
        wrong |= pd.MultiIndex.from_arrays([places, age, day.year]).isin(lost)
    wrong &= (spells.left > spells.entered) | spells.dead
    return Alert(
        f"The basis has no rate, or a q of 1, for {cells['deaths'].sum():,} deaths and "
        f"{cells['exposure'].sum():,.1f} years lived, at ages {spans(np.unique(cells['age']))} in "
        f"{spans(np.unique(cells['year']))}{f' ({rows_named(rows[wrong])})' * wrong.any().item()}. "
        "They are in no ratio. Give a basis that covers them, or a later period=."
    )


def experience(
    records: pd.DataFrame,
    basis: ForecasterLike,
    *,
    amounts: Hashable = None,
    by: Hashable | Sequence[Hashable] = None,
    period: Period | None = None,
    age_bands: int | Sequence[int] = 5,
    alpha: float = 0.05,
    full_credibility: float = (1.96 / 0.05) ** 2,
    population: Hashable = None,
    birth: Hashable = "birth",
    start: Hashable = "start",
    end: Hashable = "end",
    died: Hashable = "died",
    until: Day | None = None,
    dayfirst: bool | None = None,
) -> Experience:
    """Compare the deaths in the records of lives with those that a basis expects.

    Expected deaths are exact central exposure × the basis's force of mortality, by age last
    birthday and calendar year. Exposure is that of `MortalityData.from_records`.

    Parameters
    ----------
    records : DataFrame
        One row for each life, or for each spell in which it was observed.
    basis : Basis, forecaster, group or mapping of them
        A forecaster gives its fitted rates, then its central projection, closed at the old ages.
    amounts : str, optional
        The column of pensions or sums insured that weighs each life. By default, lives count.
    by : str or list of str, optional
        Columns to group by. "age" and "year" are the age and calendar year in which time is lived.
    period : pair of int, str or date, optional
        The study's first and last year, or its first day and the first day after it. Either may
        be None.
    age_bands : int or sequence of int
        For ``by="age"``: the bands' width, or their first ages.
    alpha : float
        Intervals have the level 1 − alpha.
    full_credibility : float
        The deaths that earn full credibility: by default, those that put a ratio within 5% of the
        truth 95% of the time.
    population : str, optional
        The column that holds the keys of a mapping. By default population, or else sex or gender.
    birth, start, end, died : str
        The columns of dates and deaths, as in `MortalityData.from_records`.
    until : str or date, optional
        The first day that the records do not cover, if exits are empty or in the future.
    dayfirst : bool, optional
        Whether 03/04/1950 is 3 April. Needed only if no date in the columns shows it.

    Returns
    -------
    Experience

    Raises
    ------
    DataError
        If a date, an amount or a population is faulty. The message gives the row.

    Warns
    -----
    DataWarning
        If a group's label is missing, or the basis has no rate for some of the time lived.

    Examples
    --------
    >>> lives = pd.DataFrame({"birth": ["1940-01-01"] * 50, "died": [1] * 3 + [0] * 47})
    >>> lives = lives.assign(start="2020-01-01", end="2020-12-31")
    >>> basis = ms.Basis(pd.Series(0.05, range(60, 100)), 2020)
    >>> ms.experience(lives, basis).table.round(2)
         actual  expected  ratio  lower  upper  credibility  deaths  exposure
    all     3.0      2.56   1.17   0.24   3.43         0.04       3     49.86
    """
    alpha, bases = checks.probability("alpha", alpha), _bases(basis)
    if not (isinstance(full_credibility, Real) and 0 < float(full_credibility) < np.inf):
        raise ValueError(f"full_credibility must be deaths above 0, not {full_credibility!r}.")
    columns = {"birth": birth, "start": start, "end": end, "died": died}
    spells, notes = read_spells(records, columns, period, until, dayfirst)
    listed: Any = [] if by is None else by if isinstance(by, list | tuple | pd.Index) else [by]
    for name in listed:
        if not (isinstance(name, str) and name in ("age", "year")):
            require_column(records, "by", name)
        elif name in records:
            message = f"by={name!r} is the {name} in which time is lived, and not the column"
            notes.append(Alert(f"{message} {name!r}. To group by that column, rename it."))
    names = list(dict.fromkeys(listed))
    sources = {key: source_of(each).central() for key, each in bases.items()}
    places, doubts = _populations(records, population, sources, names)
    groups = {name: _labels(records, name, notes) for name in names if name not in ("age", "year")}
    weights = np.ones(len(records)) if amounts is None else _amounts(records, amounts)
    # Lives of no amount are kept apart, so that their weighted exposure is exactly 0.
    codes, examples = distinct(places, weights > 0, *(each.codes for each in groups.values()))
    found = split(spells, codes, () if amounts is None else (weights, weights**2))
    rows, forces = examples[found.group], np.zeros(len(found.age))
    for place, (key, source) in enumerate(sources.items()):
        own = places[rows] == place
        forces[own] = _forces(source, found.age[own], found.year[own])
        if (known := own & np.isfinite(forces)).any():
            warn_if_moved(source, partial(_forces, ages=found.age[known], years=found.year[known]))
        if (found.year[own] > source.grid.years[-1]).any():
            warn_of_forecast(bases[key], SimulationOptions())
    weighted, squared = (0, 0) if amounts is None else (1, 2)
    lived = np.maximum(found.exposures, 0)
    cells = pd.DataFrame({"population": places[rows], "age": found.age, "year": found.year}).assign(
        actual=found.deaths[weighted],
        expected=lived[weighted] * forces,
        variance=lived[squared] * forces,
        deaths=found.deaths[0].astype(int),
        expected_deaths=lived[0] * forces,
        exposure=lived[0],
    )
    if (lost := np.isnan(forces) | (forces > _CERTAIN_DEATH)).any():
        notes.append(_uncovered(cells[lost], spells, places, records.index))
    if lost.all():
        raise DataError(notes[-1])
    keys: Mapping[Hashable, pd.Categorical] = {
        **{name: each[rows] for name, each in groups.items()},
        "age": _bands(found.age, age_bands),
        "year": pd.Categorical(found.year),
    }
    grouping = [
        pd.Series(keys[name] if keys[name].ordered else np.asarray(keys[name]), name=name)[~lost]
        for name in names
    ]
    said = announced([*notes, *doubts, *doubt_end(found)])
    terms = isinstance(basis, GroupForecaster), amounts, alpha, float(full_credibility)
    return Experience(cells[~lost], grouping, bases, *terms, said)

"""Checking and aligning the two tables that a surface is built from."""

import textwrap
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortstat.base import text
from mortstat.base.errors import DataError
from mortstat.data import axes, frames, plausibility
from mortstat.data.grid import Grid
from mortstat.data.labels import Span

Table: TypeAlias = pd.DataFrame | ArrayLike

# Below this age no population has more deaths than years lived in nearly every cell.
_SWAP_AGE = 90
_SWAP_CELLS = 6


class Counts(NamedTuple):
    """One table, sorted by its labels."""

    values: np.ndarray
    ages: list[Span]
    years: list[Span]
    age_order: np.ndarray


def _is_default(index: pd.Index) -> bool:
    """Whether these are just the positions that pandas gives a frame without labels."""
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def _labels(name: str, kind: str, own: pd.Index | None, given: Iterable | None) -> Iterable | None:
    if isinstance(given, Iterator):
        given = list(given)
    if given is None and own is None:
        raise DataError(f"{name} has no labels: pass {kind}s=, or a frame of ages by years.")
    if own is None or (given is not None and _is_default(own)):
        return given
    if given is not None and list(own) != list(np.asarray(given).ravel()):
        raise DataError(
            f"{kind}s= differs from the labels of {name}. Leave it out, and use "
            f".select({kind}s=...) to take a part."
        )
    return own


def _cells(name: str, table: Table) -> np.ndarray:
    try:
        if isinstance(table, np.ma.MaskedArray):
            table = np.ma.filled(table.astype(float), np.nan)
        values = np.asarray(table)
    except (TypeError, ValueError):
        raise DataError(f"{name} must be a table of numbers with rows of one length.") from None
    if values.ndim != 2:
        raise DataError(
            f"{name} must be a table of ages by years, not of shape {values.shape}. "
            "For one row per age and year, use MortalityData.from_frame."
        )
    if values.dtype.kind not in "iufOU":
        raise DataError(f"{name} must hold numbers, not {values.dtype}.")
    return values


def _checked(name: str, cells: np.ndarray, ages: list[Span], years: list[Span]) -> np.ndarray:
    values = cells
    if cells.dtype.kind in "OU":
        values = pd.to_numeric(pd.Series(cells.ravel(), dtype=object), errors="coerce")
        values = values.to_numpy(float, na_value=np.nan).reshape(cells.shape)
    values = np.asarray(values, dtype=float, order="C")
    bad = (values < 0) | np.isinf(values) | (np.isnan(values) & ~pd.isna(cells))
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise DataError(
            f"{name} holds '{cells[row, column]}' at age {ages[row]} in {years[column]}. Counts "
            "must be finite numbers and not negative; use NaN for a missing cell."
        )
    return values


def labelled(
    name: str, table: Table, partner: Table | None, ages: Iterable | None, years: Iterable | None
) -> Counts:
    """Return one table, sorted by its labels; an array takes those of a `partner` that has them."""
    cells = _cells(name, table)
    frame = next((each for each in (table, partner) if isinstance(each, pd.DataFrame)), None)
    own = (None, None) if frame is None else frame.axes
    if ages is None and frame is not None and all(map(_is_default, frame.axes)):
        own = None, None
    age_spans, rows = axes.sorted_spans("age", _labels(name, "age", own[0], ages))
    year_spans, columns = axes.sorted_spans("year", _labels(name, "year", own[1], years))
    if frame is not None:
        age_spans = frames.recalled(frame, "age", age_spans)
        year_spans = frames.recalled(frame, "year", year_spans)
    if cells.shape != (len(rows), len(columns)):
        raise DataError(
            f"{name} has shape {cells.shape}, but there are {len(rows)} ages and "
            f"{len(columns)} years. Give one row per age and one column per year."
        )
    axes.check_size(*cells.shape)
    values = _checked(name, cells[np.ix_(rows, columns)], age_spans, year_spans)
    return Counts(values, age_spans, year_spans, rows)


def from_probabilities(dying: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Central rates from ages × years of q; a q of 1 gives none."""
    return -np.log1p(-np.where(dying == 1, np.nan, dying)) / widths[:, None]


def central_rates(values: np.ndarray, grid: Grid, quantity: str) -> tuple[np.ndarray, list[str]]:
    """Return m from checked values of m or q, and notes on the conversion."""
    plausibility.check_rates("", values, grid.ages, quantity)
    if quantity == "m":
        return values, []
    notes = ["Rates are -log(1 - q) per year of age, from the probabilities of death q."]
    if (certain := values == 1).any():
        ages = text.spans(grid.ages[certain.any(axis=1)].tolist())
        notes.append(f"A q of 1 gives no rate, so such cells are missing, at ages {ages}.")
    return from_probabilities(values, grid.widths), notes


def _merged(kind: str, ours: list[Span], theirs: list[Span]) -> list[Span]:
    """The labels that both tables share, each as its more explicit table writes it."""
    if odd := {span.first for span in ours} ^ {span.first for span in theirs}:
        listed = textwrap.shorten(text.spans(sorted(odd)), 50, placeholder=" …")
        raise DataError(
            f"Deaths and exposures must have the same {kind}s, but only one of them has "
            f"{listed}. Give both the same {kind}s, grouped alike."
        )
    merged = []
    for one, other in zip(ours, theirs, strict=True):
        stated = {one, other} - {Span(one.first)}
        if len(stated) > 1:
            raise DataError(
                f"Deaths have the {kind}s {one} where exposures have {other}. Group both alike."
            )
        merged.append(stated.pop() if stated else one)
    return merged


def aligned(
    deaths: Table, exposures: Table, ages: Iterable | None, years: Iterable | None
) -> tuple[Counts, np.ndarray]:
    """Return the deaths with their labels, and the exposures in the same order."""
    ages, years = (list(each) if isinstance(each, Iterator) else each for each in (ages, years))
    died = labelled("deaths", deaths, exposures, ages, years)
    lived = labelled("exposures", exposures, deaths, ages, years)
    died = died._replace(
        ages=_merged("age", died.ages, lived.ages), years=_merged("year", died.years, lived.years)
    )
    young = np.array([span.first < _SWAP_AGE for span in died.ages])
    excess = (died.values - lived.values)[young]
    above, below = (excess > 0).sum(), (excess < 0).sum()
    if above >= _SWAP_CELLS and above > 9 * below:
        raise DataError(
            f"Deaths exceed exposures in {above:,} of {above + below:,} cells below age "
            f"{_SWAP_AGE}, so the two look swapped. Give the deaths first, and exposures in "
            "person-years."
        )
    return died, lived.values

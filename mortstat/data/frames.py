"""Frames with integer labels that remember the groups which those labels stand for.

The groups are written out in ``attrs``, as ``"0, 1-4, 5+"``. That is text because pandas copies
``attrs`` in every operation, compares them in `concat` and writes them to files as JSON.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortstat.data import axes
from mortstat.data.grid import Grid
from mortstat.data.labels import Span

Labelled: TypeAlias = pd.DataFrame | pd.Series | ArrayLike

_KEYS = {"age": "age_groups", "year": "periods"}
# The columns in which a long frame says the same, and what its exposures are.
STATED = {"age": "age_span", "year": "year_span", "exposure_type": "exposure_type"}


def long_frame(tables: Mapping[str, np.ndarray], grid: Grid, exposure_type: str) -> pd.DataFrame:
    """One row for each cell of the tables, with those of the `STATED` columns that are needed."""
    ages, years = np.meshgrid(grid.ages, grid.years, indexing="ij")
    columns = {"age": ages, "year": years, **tables}
    frame = pd.DataFrame({name: values.flatten() for name, values in columns.items()})
    if written := age_labels(grid):
        frame[STATED["age"]] = np.repeat(written, len(grid.years))
    if written := year_labels(grid):
        frame[STATED["year"]] = np.tile(written, len(grid.ages))
    if exposure_type != "central":
        frame[STATED["exposure_type"]] = exposure_type
    return frame


def age_frame(values: np.ndarray, grid: Grid, columns: pd.Index) -> pd.DataFrame:
    """Label an array of the grid's ages by `columns`, without copying it.

    The frame and its columns know the groups' widths, and whether the last is open.
    """
    ages = pd.Index(grid.ages.copy(), name="age", copy=False)
    frame = pd.DataFrame(values, ages, columns, copy=False)
    remember(frame, "age", age_labels(grid))
    return frame


def age_labels(grid: Grid) -> list[str]:
    """Each age group written in full; none where the first ages alone say it all."""
    single = (grid.widths == 1).all() and (axes.guessed_widths(grid.ages) == 1).all()
    if single and not grid.open_ended:
        return []
    written = list(map(_written, grid.ages.tolist(), grid.widths.tolist()))
    return [*written[:-1], f"{grid.ages[-1]}+"] if grid.open_ended else written


def year_labels(grid: Grid) -> list[str]:
    """Each period written in full; none where the first years alone say it all."""
    if grid.step == axes.common_step(grid.years) == 1:
        return []
    return [_written(year, grid.step) for year in grid.years.tolist()]


@lru_cache(maxsize=4096)
def _written(first: int, width: int) -> str:
    return str(Span(first, width))


def remember(frame: pd.DataFrame, kind: str, written: Sequence[str]) -> None:
    """Record the ages or years of `frame` in full, in rising order."""
    if written:
        frame.attrs[_KEYS[kind]] = ", ".join(written)


def recalled(table: pd.DataFrame | pd.Series, kind: str, spans: list[Span]) -> list[Span]:
    """Complete the table's sorted labels with what it remembers, as far as that still holds."""
    record = table.attrs.get(_KEYS[kind])
    if not isinstance(record, str) or any(span.width or span.open_ended for span in spans):
        return spans
    known = [span for span in map(axes.PARSERS[kind], record.split(", ")) if span]
    run = [span for span in known if spans[0].first <= span.first <= spans[-1].first]
    if [span.first for span in run] == [span.first for span in spans]:
        return [span if span.open_ended else span._replace(width=span.width or 1) for span in run]
    # Rows were dropped or added up, so the widths may have changed; an open group stays open.
    last = spans[-1]._replace(open_ended=True)
    return [*spans[:-1], last] if last in known else spans

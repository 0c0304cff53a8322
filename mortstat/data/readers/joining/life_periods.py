"""Putting the life tables of several years or periods side by side."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from mortstat.base import text
from mortstat.base.errors import DataError
from mortstat.data import axes, labels
from mortstat.data.labels import Span
from mortstat.data.notes import OVERLAP
from mortstat.data.readers.joining.life_rates import middle, without_lower_open_groups
from mortstat.data.readers.parsing.measures import age_spans


def _are_consecutive(periods: list[Span]) -> bool:
    """Whether the periods follow each other as 1950-1954 and 1955-1959 do, or 1950-1955 and on."""
    starts = [(b.first - a.first, a.width or 1) for a, b in pairwise(sorted(periods))]
    follow = (1 < gap == width or 4 < gap == width - 1 for gap, width in starts)
    return bool(starts) and all(follow)


def _by_middle_years(periods: list[Span], source: str, notes: list[str]) -> list[int]:
    years = list(map(middle, periods))
    if len(set(years)) < len(years):
        raise DataError(
            f"{source} has several tables for {max(years, key=years.count)}. Choose among them "
            "with sheet=, sex= or where=."
        )
    longest = max(periods, key=lambda period: period.width or 1)
    if longest.width:
        notes.append(f"Each period is labelled by its middle year: {longest} by {middle(longest)}.")
    ordered = sorted(periods, key=middle)
    if any(a.first + (a.width or 1) > b.first for a, b in pairwise(ordered)):
        notes.append(OVERLAP.format(longest.width) + ".")
    return years


def _up_to_last_rate(frame: pd.DataFrame, source: str, notes: list[str]) -> pd.DataFrame:
    """Drop the top ages at which no year has a rate, and say where only some have."""
    known, ages = frame.notna().to_numpy(), np.array([span.first for span in age_spans(frame)])
    if not known.any():
        raise DataError(f"{source} gives no rate at any age. Check the table.")
    end = np.flatnonzero(known.any(axis=1))[-1] + 1
    if end < len(frame):
        notes.append(f"Left out ages that have no rate: {text.spans(ages[end:].tolist())}.")
    if partly := ages[:end][~known[:end].all(axis=1)].tolist():
        notes.append(
            f"Some years have no rate at ages {text.spans(partly)}, as where a table has "
            "ended or its q is 1. Select other ages for an estimator that needs every rate."
        )
    return frame.iloc[:end]


def combined(
    frames: Sequence[pd.DataFrame], year: int | None, source: str, notes: list[str]
) -> tuple[pd.DataFrame, int | None]:
    """One frame of rates, or its column for `year`; and the step of its years, if that is 1."""
    frame = pd.concat(frames, axis=1)
    periods = [labels.year(label) or Span(0) for label in frame.columns]
    step = None if year is None and _are_consecutive(periods) else 1
    if step:
        frame.columns = _by_middle_years(periods, source, notes if year is None else [])
    if year is not None:
        if year not in frame.columns:
            held = text.spans(sorted(frame.columns))
            raise DataError(f"{source} has no table for {year}. Choose year= among {held}.")
        _by_middle_years([periods[frame.columns.tolist().index(year)]], source, notes)
        frame = frame[[year]].dropna() if len(frames) > 1 else frame[[year]]
    frame = without_lower_open_groups(frame, notes)
    frame = frame.iloc[axes.sorted_spans("age", frame.index)[1]]
    return _up_to_last_rate(frame, source, notes), step

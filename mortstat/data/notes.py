"""The sentences in which a reader says what it converted or left out."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from mortstat.base.errors import DataWarning, warn

OVERLAP = "The tables are for overlapping periods of {} years"


class Alert(str):
    """A note that is also given as a warning, once the data have been read."""


def some(items: Sequence[object], count: int = 3) -> str:
    """The first few items, and how many more there are."""
    more = f" and {len(items) - count:,} more" if len(items) > count else ""
    return ", ".join(map(str, items[:count])) + more


def warn_of_overlap(notes: Iterable[str], years: Sequence[int] | np.ndarray) -> None:
    """Warn whoever fits a time series to `years`, if the notes say that those share their data."""
    for found in filter(None, (re.match(OVERLAP.format(r"(\d+)"), note) for note in notes)):
        if (np.diff(years) < int(found[1])).any():
            warn(
                f"{found[0]}. That smooths away much of the yearly volatility, so forecast "
                "intervals are too narrow. Use tables of single years, or select years "
                f"{found[1]} apart.",
                DataWarning,
            )


def announced(notes: Iterable[str]) -> tuple[str, ...]:
    """Warn of the alerts, and return each note once."""
    unique = dict.fromkeys(notes)
    for note in unique:
        if isinstance(note, Alert):
            warn(str(note), DataWarning)
    return tuple(map(str, unique))

"""The sentences in which a reader says what it converted or left out."""

from collections.abc import Iterable, Sequence

from mortstat.base.errors import DataWarning, warn


class Alert(str):
    """A note that is also given as a warning, once the data have been read."""


def some(items: Sequence[object], count: int = 3) -> str:
    """The first few items, and how many more there are."""
    more = f" and {len(items) - count:,} more" if len(items) > count else ""
    return ", ".join(map(str, items[:count])) + more


def announced(notes: Iterable[str]) -> tuple[str, ...]:
    """Warn of the alerts, and return each note once."""
    unique = dict.fromkeys(notes)
    for note in unique:
        if isinstance(note, Alert):
            warn(str(note), DataWarning)
    return tuple(map(str, unique))

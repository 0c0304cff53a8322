"""The columns in which `MortalityData.to_frame` states what ages, years and exposures mean."""

from collections.abc import Iterable
from typing import NamedTuple

from mortstat.data import axes, frames
from mortstat.data.labels import Span
from mortstat.data.notes import Alert
from mortstat.data.readers.parsing.layout import Layout
from mortstat.data.readers.parsing.rows import Rows, column_dimension


class Stated(NamedTuple):
    """The ages and years written in full and in order, and the exposures' type; or nothing."""

    spans: dict[str, list[str]]
    exposure_type: str | None


def _spans(kind: str, pairs: Iterable[tuple[str, str]]) -> list[str]:
    """The groups that the rows state, if each row's group starts at that row's age or year."""
    parse = axes.PARSERS[kind]
    groups: dict[int, Span] = {}
    for label, cell in pairs:
        start, span = parse(label), parse(cell)
        if not (start and span) or start.first != span.first:
            return []
        if groups.setdefault(span.first, span) != span:
            return []
    return [str(groups[first]) for first in sorted(groups)]


def read(table: Layout, found: Rows) -> Stated:
    """Read the columns; one that no longer fits its rows is passed over with a warning."""
    said: dict[str, list[str]] = {}
    for kind, name in frames.STATED.items():
        if table.across or name not in table.header:
            continue
        cells = column_dimension(table, table.header.index(name)).at(found.positions).astype(str)
        if kind in found.labels:
            own = found.labels[kind].at(found.positions)
            said[kind] = _spans(kind, set(zip(own, cells.tolist(), strict=True)))
        else:
            said[kind] = cells[:1].tolist() if set(cells) in ({"central"}, {"initial"}) else []
        if not said[kind]:
            message = (
                f"The column {name} of {table.sheet.short} does not fit its rows, and "
                "is ignored. Correct or remove it."
            )
            found.notes.append(Alert(message))
    exposure_type = next(iter(said.pop("exposure_type", [])), None)
    return Stated(said, exposure_type)

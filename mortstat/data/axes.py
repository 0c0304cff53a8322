"""From age and year labels to a grid, and from a selection to positions on it."""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import TypeAlias

import numpy as np
import pandas as pd

from mortstat.base import checks, text
from mortstat.base.errors import DataError
from mortstat.data import labels
from mortstat.data.grid import Grid
from mortstat.data.labels import Span

# An inclusive range with None for an open end, the labels themselves, or one label.
Selection: TypeAlias = tuple[int | None, int | None] | Iterable[int] | int

# The years in every age group, or in each.
Widths: TypeAlias = int | Sequence[int] | np.ndarray

MAX_CELLS = 1_000_000
MAX_YEAR_GAP = 200

# The widths of single ages and of the groups in abridged tables.
_USUAL_WIDTHS = (1, 4, 5, 10)
_GUESSED_AGES = "The ages are taken as the starts of groups"
_GUESSED_YEARS = "The years are taken as the starts of"

LABEL_HELP = {
    "age": f"Ages are whole numbers up to {labels.MAX_AGE}, or groups such as 1-4 and 85+.",
    "year": f"Years are whole numbers up to {labels.MAX_YEAR}, or periods such as 1990-1994.",
}
PARSERS: dict[str, Callable[[object], Span | None]] = {"age": labels.age, "year": labels.year}


def sorted_spans(kind: str, given: object) -> tuple[list[Span], np.ndarray]:
    """Read the labels of one axis; return them sorted, with the order that sorts them."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise DataError(f"{kind}s must list a label for each {kind}, not {given!r}.")
    spans = []
    for label in given.tolist() if isinstance(given, pd.Index) else given:
        span = PARSERS[kind](label)
        if span is None:
            remedy = LABEL_HELP[kind]
            if kind == "age" and labels.year(label):
                remedy += " Ages go down and years across: transpose the table with .T."
            raise DataError(f"Cannot read the {kind} '{label}'. {remedy}")
        spans.append(span)
    if not spans:
        raise DataError(f"The data have no {kind}s.")
    order = np.argsort([span.first for span in spans], kind="stable")
    spans = [spans[i] for i in order]
    for one, other in pairwise(spans):
        if one.first == other.first:
            raise DataError(
                f"The {kind} {one.first} appears twice (as {one} and {other}). Keep one of them."
            )
    return spans, order


def _stated_widths(spans: Sequence[Span]) -> np.ndarray:
    widths = np.array([span.width or 1 for span in spans])
    # In 0-5, 5-10, 10-15 each upper limit belongs to the next group.
    shared = [a.first + a.width - 1 == b.first for a, b in pairwise(spans) if a.width]
    return np.maximum(widths - 1, 1) if len(shared) > 1 and all(shared) else widths


def common_step(firsts: np.ndarray) -> int:
    """The longest step on which all these ages or years lie."""
    return int(np.gcd.reduce(np.diff(firsts))) or 1


def guessed_widths(ages: np.ndarray) -> np.ndarray:
    """The widths of age groups that are known only by their first ages."""
    older = ages[ages >= 5]
    if len(older) > 1 and not (older % 5).any():
        # Abridged groups never narrow with age, so a longer step before a shorter one is a gap.
        widths = np.minimum.accumulate(np.diff(ages)[::-1])[::-1]
        return np.append(widths, widths[-1])
    return np.full(len(ages), common_step(ages))


def _are_bare(spans: Sequence[Span]) -> bool:
    return not any(span.width for span in spans)


def widths_of(spans: Sequence[Span]) -> np.ndarray:
    """The width of each age group, from its sorted labels."""
    if _are_bare(spans):
        return guessed_widths(np.array([span.first for span in spans]))
    widths = _stated_widths(spans)
    if spans[-1].open_ended and len(spans) > 1:
        widths[-1] = widths[-2]
    return widths


def _given_widths(age_widths: Widths, order: np.ndarray) -> np.ndarray:
    given = np.full(np.shape(age_widths) or len(order), age_widths, object)
    if len(given) != len(order):
        raise DataError(f"age_widths has {len(given)} values for {len(order)} ages.")
    return np.array([checks.integer("age_widths", width, 1) for width in given])[order]


def _periods(spans: Sequence[Span], year_step: int | None) -> tuple[np.ndarray, int, list[str]]:
    years = np.array([span.first for span in spans])
    step = common_step(years)
    notes = []
    if not _are_bare(spans):
        widths = _stated_widths(spans)
        step = int(widths.max())
        for span, width in zip(spans[1:-1], widths[1:-1], strict=True):
            if width != step:
                raise DataError(
                    f"The period {span} is shorter than the others, which span {step} years. "
                    "Only the first and the last may be short; regroup the years."
                )
        if len(years) > 1:
            years[0] -= (years[0] - years[1]) % step
        notes = [
            f"The period {spans[end]} is shorter than {step} years; it stands for "
            f"{Span(years[end], step)}."
            for end in (0, -1)
            if widths[end] != step
        ]
        for before, after, width in zip(spans, spans[1:], widths, strict=False):
            if before.first + width > after.first:
                raise DataError(f"The periods {before} and {after} overlap. Keep one of them.")
    if year_step is not None:
        step = checks.integer("year_step", year_step, 1)
    for before, after in pairwise(years):
        if (after - before) % step:
            raise DataError(
                f"The years {before} and {after} are not a multiple of {step} years apart. "
                "Periods must be of one length: check the years and year_step."
            )
        if after - before > MAX_YEAR_GAP:
            raise DataError(
                f"The years jump from {before} to {after}, and the limit on a gap is "
                f"{MAX_YEAR_GAP} years. Correct or remove the stray year."
            )
    return years, step, notes


def check_size(ages: int, years: int) -> None:
    """Refuse a grid above the limit before it is allocated."""
    if ages * years > MAX_CELLS:
        raise DataError(
            f"{ages:,} ages by {years:,} years is above the limit of {MAX_CELLS:,} cells. "
            "Pass fewer ages or years."
        )


def doubts(grid: Grid, notes: Sequence[str]) -> list[str]:
    """Those of `notes` that tell of a guess which gives none of the usual grids."""
    is_usual = {
        _GUESSED_AGES: np.isin(grid.widths, _USUAL_WIDTHS).all(),
        _GUESSED_YEARS: grid.step == grid.widths[-1] == 5,
    }
    unusual = tuple(opening for opening, fine in is_usual.items() if not fine)
    return [note for note in notes if note.startswith(unusual)]


def build_grid(
    age_spans: Sequence[Span],
    age_order: np.ndarray,
    year_spans: Sequence[Span],
    age_widths: Widths | None,
    open_ended: bool | None,
    year_step: int | None,
) -> tuple[Grid, list[str]]:
    """Return the grid of the sorted labels, and notes on what was guessed or moved onto it."""
    widths = widths_of(age_spans) if age_widths is None else _given_widths(age_widths, age_order)
    for before, after, width in zip(age_spans, age_spans[1:], widths, strict=False):
        if before.open_ended or before.first + width > after.first:
            raise DataError(
                f"The age groups {before._replace(width=width)} and {after} overlap. "
                "Remove the subtotal (a reader does so if labels= maps it to None), or give every "
                "year the same groups."
            )
    is_open = age_spans[-1].open_ended if open_ended is None else open_ended
    years, step, notes = _periods(year_spans, year_step)
    check_size(len(widths), (years[-1] - years[0]) // step + 1)
    ages = np.array([span.first for span in age_spans])
    grid = Grid(ages, widths, checks.flag("open_ended", is_open), years, step)
    if age_widths is None and _are_bare(age_spans) and (widths > 1).any():
        first, last = Span(ages[0], widths[0]), Span(ages[-1], widths[-1], grid.open_ended)
        remedy = "Pass age_widths=1 if they are single ages"
        if not grid.open_ended:
            remedy += ", or open_ended=True if the last takes in all older ages"
        notes.append(f"{_GUESSED_AGES}, from {first} to {last}. {remedy}.")
    if year_step is None and _are_bare(year_spans) and step > 1:
        notes.append(
            f"{_GUESSED_YEARS} {step}-year periods, the first being {Span(years[0], step)}. Pass "
            f"year_step=1 if they are single years, such as census years, or year_step={step} to "
            "confirm the periods."
        )
    return grid, notes


def positions(
    name: str, wanted: Selection | None, held: np.ndarray, widths: np.ndarray | int
) -> np.ndarray:
    """Find a selection: a 2-tuple is an inclusive range, anything else the labels themselves."""
    if wanted is None:
        return np.arange(len(held))
    ends = held + widths - 1
    if isinstance(wanted, tuple) and len(wanted) == 2:
        low = held[0] if wanted[0] is None else checks.integer(name, wanted[0])
        high = ends[-1] if wanted[1] is None else checks.integer(name, wanted[1])
        if low > high:
            raise DataError(f"{name}={wanted} runs backwards; write ({high}, {low}).")
        if low < held[0] or high > ends[-1]:
            raise DataError(
                f"{name}=({low}, {high}) reaches outside the data, whose {name} are "
                f"{held[0]}–{ends[-1]}. Choose a range within them."
            )
        found = np.flatnonzero((held >= low) & (held <= high))
    else:
        if isinstance(wanted, str) or not isinstance(wanted, Iterable):
            wanted = [wanted]
        listed = {checks.integer(name, label) for label in wanted}
        if absent := listed.difference(held.tolist()):
            raise DataError(
                f"The data lack the {name} {text.spans(sorted(absent))}. Choose among "
                f"{text.spans(held.tolist())}; a 2-tuple gives a range."
            )
        found = np.searchsorted(held, sorted(listed))
    if not len(found):
        raise DataError(
            f"{name}={wanted} selects nothing. Choose among {text.spans(held.tolist())}."
        )
    return found

"""Bringing the ages of a table, or of two, to one set of groups that do not overlap."""

from itertools import pairwise

import numpy as np
import pandas as pd

from mortstat.base import text
from mortstat.base.errors import DataError
from mortstat.data import axes, labels
from mortstat.data.labels import Span
from mortstat.data.notes import Alert, some
from mortstat.data.readers.parsing.measures import Measure, age_spans
from mortstat.data.readers.parsing.request import OPEN

_NO_END = labels.MAX_AGE + 1
_OPEN_HINT = "If each table's last age takes in all older ones, pass open_ended=True."


def _limits(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The first age of each row, and the first age beyond it."""
    found = age_spans(frame)
    ends = [_NO_END if each.open_ended else each.first + (each.width or 1) for each in found]
    return np.array([each.first for each in found]), np.array(ends)


def _with_open_age(frame: pd.DataFrame, source: str) -> pd.DataFrame:
    """Give Eurostat's open class its age, which in each year follows the last that has a count."""
    counts, frame = frame.loc[OPEN], frame.drop(index=OPEN)
    ends = _limits(frame)[1]
    known = frame.notna().to_numpy() & (ends < _NO_END)[:, None]
    if not known.any():
        raise DataError(f"{source} has no age below its open class. Name its age with labels=.")
    starts = np.where(known, ends[:, None], 0).max(axis=0)
    starts[(starts == 0) | counts.isna()] = starts.max()
    named = {f"{start}+": counts.where(starts == start) for start in np.unique(starts)}
    return pd.concat([frame, pd.DataFrame(named).T]).groupby(level=0).first()


def _agree(total: np.ndarray, parts: np.ndarray) -> bool:
    """Whether a subtotal is the sum of its parts, rounding aside, wherever all are known."""
    return not (np.abs(total - parts.sum(axis=0)) > 0.01 * total + 3 * len(parts)).any()


def _without_subtotals(
    frame: pd.DataFrame, source: str, are_counts: bool, notes: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Drop the closed groups whose ages narrower rows cover in full."""
    (firsts, ends), values = _limits(frame), frame.to_numpy()
    widths, keep = ends - firsts, np.ones(len(frame), bool)
    for row in sorted(np.flatnonzero(ends < _NO_END), key=widths.__getitem__):
        parts = keep & (widths < widths[row]) & (firsts < ends[row]) & (ends > firsts[row])
        covered = np.minimum(ends[parts], ends[row]) - np.maximum(firsts[parts], firsts[row])
        if covered.sum() != widths[row] or (ends[parts] == _NO_END).any():
            continue
        only_here = ~np.isnan(values[row]) & np.isnan(values[parts]).all(axis=0)
        is_exact = widths[parts].sum() == widths[row]
        if is_exact and only_here.all():  # as where a country reports groups only
            keep[parts] = False
        elif not (are_counts and is_exact) or _agree(values[row], values[parts]):
            keep[row] = False
            if only_here.any():
                years = some(list(frame.columns[only_here]))
                message = f"{source} has only the group {frame.index[row]} in {years}"
                notes.append(Alert(f"{message}, so the narrower ages are missing there."))
    return frame[keep], list(frame.index[~keep])


def _one_open_group(
    frame: pd.DataFrame, source: str, are_counts: bool, notes: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Keep the highest open group that every year can give; the others are subtotals or parts."""
    (firsts, ends), values = _limits(frame), frame.to_numpy()
    opens, closed = np.flatnonzero(ends == _NO_END), ends < _NO_END
    known = ~np.isnan(values)
    # Each year's own top is the highest open group that has a count, and counts just below it.
    own = np.full(frame.shape[1], -1)
    for row in opens:
        just_below = known[closed & (ends == firsts[row])].any(axis=0)
        own[known[row] & (just_below | (own < 0))] = row
    top = own[own >= 0].min() if (own >= 0).any() else opens[-1]
    above = closed & (firsts >= firsts[top])
    if (own[own >= 0] == top).all() and known[above].any():
        # Single ages run on past every open group: those are subtotals, or else mistakes.
        parts = np.nan_to_num(values[above])
        if not are_counts or _agree(np.where(known[above].any(axis=0), values[top], np.nan), parts):
            if known[above].any(axis=0)[known[top]].all():
                return frame[closed], list(frame.index[opens])
        elif not (np.nansum(parts, axis=0) <= values[top])[known[top]].all():
            return frame, []
    counts = values[top].copy()
    for row in set(own[own > top]):
        total = values[above & (firsts < firsts[row])].sum(axis=0) + values[row]
        counts = np.where((own == row) & np.isnan(counts) & are_counts, total, counts)
    if (own > top).any():
        years, others = (_first_years(frame.columns[own == row]) for row in (top, own.max()))
        advised = range(others[0], others[-1] + 1) if (np.diff(others) == 1).all() else others
        notes.append(
            Alert(
                f"The ages in {source} end at {frame.index[top]} in {text.spans(years)}, "
                "so all years are folded into that group. To keep older ages, choose other years, "
                f"as in where={{'year': {advised}}}."
            )
        )
    kept = frame[closed & ~above]
    last = pd.DataFrame([counts], [frame.index[top]], frame.columns)
    lower = [row for row in range(len(frame)) if (row in opens or above[row]) and row != top]
    return pd.concat([kept, last]), [] if (own > top).any() else list(frame.index[lower])


def _first_years(columns: pd.Index) -> list[int]:
    return sorted({span.first for span in map(labels.year, columns) if span})


def in_order(measure: Measure) -> pd.DataFrame:
    """One table's rows in order of age, with any open class named by its age."""
    frame = measure.frame
    if OPEN in frame.index:
        frame = _with_open_age(frame, measure.table.sheet.short)
    return frame.iloc[np.lexsort(_limits(frame)[::-1])]


def settled(measure: Measure, are_counts: bool) -> pd.DataFrame:
    """One table's rows in order of age, without subtotals and with at most one open group.

    Overlaps that are not explained so are left for the surface to refuse.
    """
    frame, source, notes = in_order(measure), measure.table.sheet.short, measure.notes
    firsts, ends = _limits(frame)
    if (ends[:-1] <= firsts[1:]).all():
        return frame
    frame, dropped = _without_subtotals(frame, source, are_counts, notes)
    if ends.max() == _NO_END:
        frame, more = _one_open_group(frame, source, are_counts, notes)
        dropped += more
    if dropped:
        notes.append(f"Left out as covered by other ages of {source}: {some(dropped, 5)}.")
    return frame


def with_last_open(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.rename(index={frame.index[-1]: f"{age_spans(frame)[-1].first}+"})


def _bounds(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """As `_limits`, with bare labels such as 0, 1, 5, 10 taken as the surface would take them."""
    found = age_spans(frame)
    firsts = np.array([each.first for each in found])
    is_open = np.array([each.open_ended for each in found])
    return firsts, np.where(is_open, _NO_END, firsts + axes.widths_of(found))


def common(
    died: pd.DataFrame, lived: pd.DataFrame, are_counts: bool, notes: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Add up the finer table's ages into the other's groups, and drop those that one lacks."""
    frames = {"deaths": died, "exposures": lived}
    bounds = {name: _bounds(frame) for name, frame in frames.items()}
    overlap = any((ends[:-1] > firsts[1:]).any() for firsts, ends in bounds.values())
    if overlap or np.array_equal(bounds["deaths"][0], bounds["exposures"][0]):
        return died, lived
    for (name, (firsts, ends)), (starts, others) in zip(
        bounds.items(), reversed(bounds.values()), strict=True
    ):
        if others[-1] == _NO_END > ends[-1] and firsts[-1] > starts[-1]:
            ends[-1] = _NO_END
            notes.append(f"The {name} end at age {firsts[-1]}, and are taken to have none older.")
    edges = sorted(set.intersection(*({*firsts, *ends} for firsts, ends in bounds.values())))
    low, high = np.array(edges[:-1], int), np.array(edges[1:], int)
    # For each table, which of its rows lie in each of the groups between those edges.
    inside = {n: (at >= low[:, None]) & (at < high[:, None]) for n, (at, _) in bounds.items()}
    covered = [inside[name] @ (ends - firsts) for name, (firsts, ends) in bounds.items()]
    is_whole = (np.array(covered) == high - low).all(axis=0)
    groups = np.array([str(Span(a, b - a, b == _NO_END)) for a, b in pairwise(edges)])[is_whole]
    if not len(groups):
        raise DataError(
            f"The deaths (ages {some(list(died.index))}) and the exposures (ages "
            f"{some(list(lived.index))}) have no age group in common. Give both the same ages."
        )
    for name, frame in frames.items():
        rows, values = inside[name][is_whole], frame.to_numpy()
        merged = groups[rows.sum(axis=1) > 1].tolist()
        if merged and name == "deaths" and not are_counts:
            raise DataError(
                "The rates are for finer ages than the exposures, and cannot be summed. Give both "
                "the same ages."
            )
        if merged:
            into = some(merged)
            notes.append(f"The {name} are folded into the other table's age groups: {into}.")
        if lost := list(frame.index[~rows.any(axis=0)]):
            message = f"Left out ages that only the {name} have: {some(lost)}."
            if high[is_whole][-1] < _NO_END and not rows[:, -1].any():
                message += f" {_OPEN_HINT}"
            notes.append(Alert(message))
        sums = [values[own].sum(axis=0) for own in rows]
        frames[name] = pd.DataFrame(sums, groups, frame.columns)
    return frames["deaths"], frames["exposures"]

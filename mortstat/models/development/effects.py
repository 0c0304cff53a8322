"""Effects as users read and write them: a frame with a row for each."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.models.development import lexis
from mortstat.models.development.lexis import Direction, Effect

_PLACE = ["first", "last", "span_first", "span_last"]
_REQUIRED = ["kind", *_PLACE]
# What the lines of each kind are, and what its span runs over.
_UNITS = {"age": ("ages", "years"), "period": ("years", "ages"), "cohort": ("cohorts", "years")}


def _range(first: int, last: int) -> str:
    return f"{first}" if first == last else f"{first}–{last}"


def describe(effect: Effect) -> tuple[str, str]:
    """The effect and its span in words: ``cohort 1927–1936`` and ``years 1975–2008``."""
    span = _range(effect.span_first, effect.span_last)
    return f"{effect.kind} {_range(effect.first, effect.last)}", f"{_UNITS[effect.kind][1]} {span}"


def param_names(effects: Sequence[Effect]) -> list[str]:
    """Name the columns of `lexis.design` by their rows in the frame, as ``size[3]``."""
    names = ["baseline"]
    for row, effect in enumerate(effects):
        names += [f"size[{row}]", f"slope[{row}]"] if effect.trend else [f"size[{row}]"]
    return names


def to_frame(effects: Sequence[Effect], params: np.ndarray) -> pd.DataFrame:
    """Tabulate the effects with their estimates; `params` follows `lexis.design`."""
    frame = pd.DataFrame([effect[:5] for effect in effects], columns=_REQUIRED)
    frame = frame.astype(dict.fromkeys(_PLACE, "int64"))
    size = lexis.owners(effects).searchsorted(np.arange(len(effects)))
    trend = np.array([effect.trend for effect in effects], bool)
    return frame.assign(size=params[size], slope=np.where(trend, params[size + trend], 0.0))


def _read_row(row: Mapping[Any, Any], plane: Mapping[str, Direction]) -> Effect:
    kind = checks.choice("kind", row["kind"], lexis.KINDS)
    if kind not in plane:
        raise ValueError(
            "cohorts are undefined, since the age groups are not as wide as the periods are "
            "long. Drop the row, or use single ages and years."
        )
    first, last, span_first, span_last = (checks.integer(name, row[name]) for name in _PLACE)
    if first > last or span_first > span_last:
        raise ValueError("first and span_first must not come after last and span_last.")
    slope = row.get("slope", 0)
    try:
        trend = not pd.isna(slope) and float(slope) != 0
    except (TypeError, ValueError):
        raise ValueError(f"slope must be a number (0 for no trend), not {slope!r}.") from None
    effect = Effect(kind, first, last, span_first, span_last, trend)
    direction = plane[kind]
    if not len(direction.terms(effect)[0]):
        lines, along = _UNITS[kind]
        raise ValueError(
            f"{', '.join(describe(effect))} lies outside the factors. For kind {kind!r}, first "
            f"and last are {lines} ({_range(*direction.lines[[0, -1]])}) and the span is in "
            f"{along} ({_range(*direction.positions[[0, -1]])})."
        )
    return effect


def from_frame(frame: object, plane: Mapping[str, Direction]) -> list[Effect]:
    """Check a user's frame of effects against the surface."""
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(
            f"effects must be a DataFrame with the columns {', '.join(_REQUIRED)}, or None to "
            f"detect them, not {type(frame).__name__}."
        )
    if not len(frame):
        return []
    if frame.columns.has_duplicates:
        raise ValueError(f"effects has two columns {frame.columns[frame.columns.duplicated()][0]}.")
    if absent := [name for name in _REQUIRED if name not in frame.columns]:
        raise ValueError(f"effects lacks {', '.join(absent)}; it needs {', '.join(_REQUIRED)}.")
    effects = []
    for label, row in zip(frame.index, frame.to_dict("records"), strict=True):
        try:
            effects.append(_read_row(row, plane))
        except ValueError as error:
            raise ValueError(f"Row {label} of effects: {error}") from None
    return effects

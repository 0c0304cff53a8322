"""Checking that populations can stand in one group, and naming the member that is at fault."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import combinations
from typing import TypeVar

import numpy as np

from mortstat.base.errors import DataError, Unsupported, recorded_warnings, warn
from mortstat.data.grid import Grid
from mortstat.data.surface import MortalityData, count_arrays, require_data

_Value = TypeVar("_Value")


@contextmanager
def about(name: Hashable) -> Iterator[None]:
    """Start a block's errors and warnings with the name of the member that they are about."""
    if name is None:
        yield
        return
    try:
        with recorded_warnings() as caught:
            yield
    except (ValueError, TypeError) as error:
        kinds = DataError, Unsupported, ValueError, TypeError
        kind = next(each for each in kinds if isinstance(error, each))
        raise kind(f"{name}: {error}") from None
    for category, message in caught:
        warn(f"{name}: {message}", category)


def named(argument: str, given: Mapping[str, _Value], example: str) -> dict[str, _Value]:
    """Check that there are at least two members, under names that are text."""
    if not isinstance(given, Mapping):
        raise ValueError(
            f"{argument} must be a dict by name, such as {{'male': {example}, 'female': ...}}, not "
            f"a {type(given).__name__}."
        )
    if len(given) < 2:
        raise ValueError(
            f"A group needs at least two members, and {argument} has {len(given)}. For one "
            "population use a model such as LeeCarter."
        )
    for name in given:
        if not isinstance(name, str) or not name:
            raise ValueError(
                f"The names in {argument} must be text that is not empty, not {name!r}."
            )
    return dict(given)


def require_same_periods(grids: Mapping[str, Grid]) -> None:
    (first, base), *others = grids.items()
    for name, grid in others:
        if grid.step != base.step or (grid.years[0] - base.years[0]) % base.step:
            raise DataError(
                f"{first} has periods of length {base.step} from {base.years[0]}, and {name} of "
                f"length {grid.step} from {grid.years[0]}. Give them the same periods; "
                "data.group(years=) makes wider ones."
            )


def last_ages(grid: Grid) -> np.ndarray:
    """Each group's last age; an open group's is infinite."""
    lasts = grid.ages + grid.widths - 1.0
    lasts[-1] = np.inf if grid.open_ended else lasts[-1]
    return lasts


def age_span(first: int, last: float) -> str:
    if np.isinf(last):
        return f"{first}+"
    return f"{first}" if first == last else f"{first}–{last:.0f}"


def require_same_groups(grids: Mapping[str, Grid]) -> None:
    """Members may have different ages, but where their age groups overlap they must be the same."""
    lasts = {name: last_ages(grid) for name, grid in grids.items()}
    distinct = {(grids[n].ages.tobytes(), lasts[n].tobytes()): n for n in reversed(lasts)}
    for first, second in combinations(reversed(distinct.values()), 2):
        starts, ends = grids[first].ages[:, None], lasts[first][:, None]
        their_starts, their_ends = grids[second].ages, lasts[second]
        overlap = (starts <= their_ends) & (their_starts <= ends)
        if len(clashes := np.argwhere(overlap & ((starts != their_starts) | (ends != their_ends)))):
            row, column = clashes[0]
            raise DataError(
                f"{first} has the age group {age_span(starts[row, 0], ends[row, 0])} where "
                f"{second} has {age_span(their_starts[column], their_ends[column])}. Select ages "
                "at which their groups agree, or give them the same groups with "
                "data.group(ages=, top=)."
            )


def require_deaths(name: str, data: MortalityData) -> MortalityData:
    with about(name):
        deaths, exposures = count_arrays(require_data(data))
    if not (deaths * exposures > 0).any():
        raise DataError(f"{name} has no deaths, so nothing can be estimated for it. Leave it out.")
    return data


def read_group(group: Mapping[str, MortalityData]) -> dict[str, MortalityData]:
    """Check a group of populations, whose periods must be of one length."""
    members = {n: require_deaths(n, data) for n, data in named("group", group, "data").items()}
    require_same_periods({name: data.grid for name, data in members.items()})
    return members


def shared_labels(grids: Mapping[str, Grid], axis: str, least: int) -> np.ndarray:
    """The ``"ages"`` or ``"years"`` that all have, which must be at least `least`."""
    shared = getattr(next(iter(grids.values())), axis)
    seen: list[str] = []
    for name, grid in grids.items():
        if len(shared := np.intersect1d(shared, getattr(grid, axis))) < least:
            others = f" in common with {', '.join(seen)}" if seen else ""
            raise DataError(
                f"{name} has {len(shared)} {axis}{others}, and the group needs {least}. Leave it "
                f"out, or load more {axis}."
            )
        seen.append(name)
    return shared


_MOST_LISTED = 6


def listed(names: Sequence[str]) -> str:
    """The names of a group, cut short if they are many."""
    if len(names) <= _MOST_LISTED:
        return ", ".join(names)
    return f"{', '.join(names[: _MOST_LISTED - 1])} and {len(names) - _MOST_LISTED + 1} more"


def no_such_member(name: object, names: Sequence[str]) -> KeyError:
    return KeyError(f"The group has no member {name!r}; it has {', '.join(map(repr, names))}.")

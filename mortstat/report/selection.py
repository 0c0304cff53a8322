"""Reading the data, and choosing the ages and years to report on."""

import argparse
from collections.abc import Callable

import numpy as np

from mortstat.base.errors import DataError
from mortstat.data.grid import extent
from mortstat.data.readers.any_file import read_any
from mortstat.data.readers.formats import files
from mortstat.data.surface import MortalityData, relabelled
from mortstat.datasets import load_denmark
from mortstat.report.arguments import READER_FLAGS, UsageError, reader_keywords, with_flags

Span = tuple[int | None, int | None]
Loader = Callable[[str], files.File | files.Folder]

SEXES = ("male", "female")
_YOUNGEST, _OLDEST, _YEARS = 60, 99, 50
_FEWEST_GROUPS = 6
_SHARE_WITH_DEATHS = 0.9


def read(
    arguments: argparse.Namespace, sex: str | None = None, load: Loader = files.load
) -> MortalityData:
    """Read the user's files, or else the Danish data; `sex` stands in for the flag."""
    given = reader_keywords(arguments)
    if sex:
        given["sex"] = sex
    if not arguments.files and (idle := [name for name in given if name != "sex"]):
        raise UsageError(f"{READER_FLAGS[idle[0]]} describes a file. Give the file before it.")
    try:
        loaded = list(map(load, arguments.files))
        data = read_any(loaded, **given) if loaded else load_denmark(**given)
    except ValueError as error:
        raise DataError(with_flags(str(error))) from error
    named = f"{arguments.label}, {sex}s" if sex in SEXES else arguments.label
    return printable(data, data.label if arguments.label is None else named)


def printable(data: MortalityData, label: str) -> MortalityData:
    # A file's name may hold control characters, or bytes that are not text.
    return relabelled(data, "".join(char if char.isprintable() else " " for char in label))


def _recent_years(data: MortalityData) -> Span:
    usable = data.years[(data.rates > 0).any()]
    if not len(usable):
        raise DataError("No cell at those ages has both deaths and exposure.")
    return int(max(usable[0], usable[-1] + data.grid.step - _YEARS)), int(usable[-1])


def _older_ages(data: MortalityData, youngest: float) -> Span:
    grid, has_deaths = data.grid, (data.rates > 0).to_numpy()
    if not has_deaths.any():
        raise DataError("No cell in those years has both deaths and exposure.")
    share = has_deaths[:, has_deaths.any(axis=0)].mean(axis=1)
    suitable = (share >= _SHARE_WITH_DEATHS) & (grid.ages <= _OLDEST)
    suitable[-1] &= not grid.open_ended
    last = np.flatnonzero(suitable if suitable.any() else share)[-1]
    reaching = np.sum(grid.ages <= youngest) - 1
    starts = (np.searchsorted(grid.ages, _YOUNGEST), reaching, last + 1 - _FEWEST_GROUPS)
    first = max(min(map(int, starts)), 0)
    if grid.ages[last] < _YOUNGEST:
        first = 0
    return int(grid.ages[first]), int(grid.ages[last])


def _within(data: MortalityData, axis: str, span: Span | None) -> MortalityData:
    try:
        return data.select(**{axis: span})
    except DataError:
        asked = "-".join("" if end is None else str(end) for end in span or ())
        ages, years = extent(data.grid)
        held = ages if axis == "ages" else years
        raise DataError(
            f"--{axis} {asked} does not fit the data, whose {axis} are {held}."
        ) from None


def select(
    data: MortalityData, ages: Span | None, years: Span | None, youngest: float = np.inf
) -> tuple[MortalityData, str]:
    """Return the part to report on, and a sentence on any range that was chosen for the user.

    `youngest` is an age that the default ages must reach down to.
    """
    part = _within(_within(data, "ages", ages), "years", years)
    if years is None:
        part = part.select(years=_recent_years(part))
    if ages is None:
        part = part.select(ages=_older_ages(part, youngest))
    ranges = zip(("ages", "years"), (ages, years), extent(part.grid), strict=True)
    chosen = {axis: text for axis, given, text in ranges if given is None}
    if not chosen:
        return part, ""
    what = " and ".join(f"{axis} {text}" for axis, text in chosen.items())
    flags = " and ".join(f"--{axis}" for axis in chosen)
    return part, f"Using {what} by default; choose others with {flags}."

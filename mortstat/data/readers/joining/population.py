"""From populations counted on one day of the year to person-years lived."""

import re

import pandas as pd

from mortstat.base.errors import DataError
from mortstat.data import labels, words
from mortstat.data.notes import Alert
from mortstat.data.readers.parsing.measures import Measure

_DAYS = {"start": "1 January", "end": "31 December"}


def _stated_day(lived: Measure, died: Measure) -> str | None:
    """When the table says that its population was counted, if at the start or the end of a year."""
    # Programs write a year as its 1 January, and then the deaths are dated alike.
    if lived.timing in _DAYS and lived.timing != died.timing:
        return lived.timing
    written = lived.text
    if re.search(words.MID_YEAR, written):
        return None
    # The dates on which a file was made say nothing of its figures.
    written = re.sub(r"(modified|updated?|extracted|stand:|release)[^|]{0,30}", "", written)
    patterns = {"start": words.START_OF_YEAR, "end": words.END_OF_YEAR}
    return next((day for day, pattern in patterns.items() if re.search(pattern, written)), None)


def _averaged(counted: pd.DataFrame, day: str) -> dict[str, pd.Series]:
    """Each year's mean of the populations at its ends. 1949- ends 1948, and 1949+ starts 1949."""
    annual = {}
    for start in counted.columns:
        if re.fullmatch(r"\d{1,4}\+?", start):
            year = int(start.rstrip("+"))
            for end in {f"{year + 1}-", f"{year + 1}"}.intersection(counted.columns):
                lived_in = year + 1 if day == "end" else year
                annual[str(lived_in)] = (counted[start] + counted[end]) / 2
    return annual


def _in_periods(annual: dict[str, pd.Series], periods: pd.Index) -> dict[str, pd.Series]:
    """The sums for those of the deaths' periods whose years are all there."""
    sums = {}
    for span in filter(None, map(labels.year, periods)):
        years = [str(span.first + i) for i in range(span.width or 1)]
        if all(year in annual for year in years):
            within = pd.concat([annual[year] for year in years], axis=1)
            sums[str(span)] = within.sum(axis=1, skipna=False)
    return sums


def _has_periods(frame: pd.DataFrame) -> bool:
    return any(re.fullmatch(r"\d+-\d+", label) for label in frame.columns)


def exposures(lived: Measure, died: Measure) -> pd.DataFrame:
    """The exposures for the deaths' years or periods; `lived.notes` gets what was done."""
    request, name = lived.table.request, lived.table.sheet.short
    day = request.population or ("start" if lived.kind == "population" else None)
    is_initial = "initial" in (request.exposure_type, *lived.rows.stated.get("exposure_type", []))
    if day is None and not is_initial and (stated := _stated_day(lived, died)):
        lived.notes.append(
            Alert(
                f"{name} seems to hold populations on {_DAYS[stated]}, which are taken as the "
                f"exposures. Pass population={stated!r} to average them, or "
                "population='mid-year' to confirm them as they are."
            )
        )
    is_summed = _has_periods(died.frame) and not _has_periods(lived.frame)
    if day not in _DAYS and not is_summed:
        return lived.frame
    annual = _averaged(lived.frame, day) if day in _DAYS else dict(lived.frame.items())
    found = _in_periods(annual, died.frame.columns) if is_summed else annual
    if not found and day in _DAYS:
        raise DataError(
            f"{lived.source} lacks the populations at both ends of a period, which exposures "
            "need. Give successive years, or the exposures themselves."
        )
    if day in _DAYS:
        message = (
            f"Exposures are mid-year populations: the mean of two successive {_DAYS[day]} "
            f"populations in {name}."
        )
        lived.notes.append(message if request.population else Alert(message))
    if is_summed and found:
        lived.notes.append("The years' exposures are added up into the periods of the deaths.")
    return pd.DataFrame(found) if found else lived.frame

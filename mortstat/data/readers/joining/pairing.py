"""Putting deaths and exposures together."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from mortstat.base import text
from mortstat.base.errors import DataError
from mortstat.data import axes, counts, frames, labels, words
from mortstat.data.notes import Alert, announced
from mortstat.data.readers.joining import age_groups, population, quantities
from mortstat.data.readers.keywords import Quantity
from mortstat.data.readers.parsing import headers
from mortstat.data.readers.parsing.measures import Measure, age_spans


class Pair(NamedTuple):
    """What a surface is built from. With no exposures, `deaths` holds rates of a `quantity`."""

    deaths: pd.DataFrame
    exposures: pd.DataFrame | None
    sex: str | None
    notes: tuple[str, ...]
    quantity: Quantity = "m"
    exposure_type: labels.ExposureType = "central"

    def label(self, name: str) -> str:
        return ", ".join(filter(None, [name, self.sex]))


def _years(written: Iterable[str]) -> str:
    spans = filter(None, map(labels.year, written))
    return text.spans(sorted({s.first + i for s in spans for i in range(s.width or 1)}))


def _check_same_people(died: Measure, lived: Measure) -> None:
    if died.sex and lived.sex and died.sex != lived.sex:
        raise DataError(
            f"The deaths ({died.source}) are {died.sex}, but the exposures ({lived.source}) are "
            f"{lived.sex}. Give both for one sex."
        )
    if died.frame.equals(lived.frame):
        raise DataError(
            f"The deaths ({died.source}) and the exposures ({lived.source}) are the same numbers. "
            "Check that one was not given twice."
        )
    ours, theirs = (
        {name.lower(): cell for name, cell in each.about.items() if headers.is_place(name)}
        for each in (died, lived)
    )
    for name in sorted(ours.keys() & theirs.keys()):
        if not {*headers.words(ours[name])} & {*headers.words(theirs[name])} and not died.summed:
            message = f"The deaths are for {ours[name]}, but the exposures for {theirs[name]}."
            died.notes.append(Alert(message))
    for one, other in ((died, lived), (lived, died)):
        if one.table.request.where == other.table.request.where:
            name, keys = one.table.sheet.short, one.rows.used - other.rows.used
            one.notes += [f"Only {name} has {key!r} to choose by." for key in keys]
    is_stock, summed = "exposures" not in headers.kinds_in(lived.name), ", ".join(lived.summed)
    if is_stock and headers.mentions(summed, words.PART_OF_YEAR):
        raise DataError(
            f"The populations in {lived.source} cannot be added up over {summed}. Give "
            "them by year as a second table, or head them 'exposures' if they are person-years."
        )
    if re.search(words.AGE_REACHED, f"{died.text} {died.table.age_heading}"):
        died.notes.append(
            Alert(
                f"{died.table.sheet.short} seems to give the age reached during the year, which "
                "is half a year above the age at death. Deaths by age last birthday suit better."
            )
        )


def _common_years(died: Measure, lived: Measure) -> pd.Index:
    ours, theirs = died.frame.columns, lived.frame.columns
    common = ours.intersection(theirs)
    if common.empty:
        raise DataError(
            f"{died.source} ({headers.listed(ours[:2])}, …) and {lived.source} "
            f"({headers.listed(theirs[:2])}, …) have no year or period in common. "
            "Give files that cover the same periods."
        )
    if len(common) < max(len(ours), len(theirs)):
        message = f"The deaths cover {_years(ours)} and the exposures {_years(theirs)}"
        lived.notes.append(Alert(f"{message}; only the common years {_years(common)} are kept."))
    return common


def _deaths_from_rates(
    rates: pd.DataFrame, lived: pd.DataFrame, symbol: str, is_initial: bool, notes: list[str]
) -> pd.DataFrame:
    values, exposures = rates.to_numpy(), lived.to_numpy()
    if symbol == "q" and not is_initial:
        values = counts.from_probabilities(values, axes.widths_of(age_spans(rates)))
        notes.append("Rates are -log(1 - q) per year of age, and missing where q is 1.")
    what = "probabilities of death" if symbol == "q" and is_initial else "death rates"
    notes.append(f"Deaths are the {what} times the exposures.")
    # With no exposure the rate is undefined, and is written as missing.
    return pd.DataFrame(np.where(exposures == 0, 0.0, values * exposures), *rates.axes)


def _finished(tables: list[pd.DataFrame], read: list[Measure], notes: list[str]) -> tuple[str, ...]:
    for frame, measure in zip(tables, read, strict=True):
        if frame.isna().to_numpy().all():
            raise DataError(f"Every count read from {measure.source} is missing. Check the table.")
        if measure.absent:
            name = measure.table.sheet.short
            notes.append(f"Cells with no row in {name} are missing: {measure.absent:,}.")
        for kind in ("age", "year"):
            frames.remember(frame, kind, measure.rows.stated.get(kind, []))
    return announced([*(note for measure in read for note in measure.notes), *notes])


def alone(rates: Measure) -> Pair:
    """A measure that has no exposures, and so must be rates."""
    symbol = quantities.quantity(rates, None)
    if symbol == "deaths":
        subject = f"{rates.source} is a wide table, which" if rates.table.across else rates.source
        other = "name two sheets with sheet=(deaths, exposures)"
        if rates.table.request.is_database:
            other = "the folder that holds both"
        raise DataError(
            f"{subject} holds {rates.kind or 'one measure'} only. Give the deaths and the "
            f"exposures as two files, or {other}."
        )
    rates.frame = age_groups.settled(rates, are_counts=False)
    quantities.doubt_row_numbers(rates)
    frame = quantities.per_person(rates, symbol)
    return Pair(frame, None, rates.sex, _finished([frame], [rates], []), symbol)


def join(died: Measure, lived: Measure) -> Pair:
    """Bring two measures to common ages and years, and turn rates into deaths."""
    _check_same_people(died, lived)
    quantities.rescale(died, lived)
    symbol, notes = quantities.quantity(died, lived), list[str]()
    died.frame = age_groups.settled(died, are_counts=symbol == "deaths")
    lived.frame = age_groups.settled(lived, are_counts=True)
    quantities.doubt_row_numbers(died)
    if symbol != "deaths":
        died.frame = quantities.per_person(died, symbol)
    lived.frame = population.exposures(lived, died)
    years = _common_years(died, lived)
    deaths, exposures = died.frame[years], lived.frame[years]
    if lived.table.request.open_ended and not deaths.index.equals(exposures.index):
        deaths, exposures = map(age_groups.with_last_open, (deaths, exposures))
    deaths, exposures = age_groups.common(deaths, exposures, symbol == "deaths", notes)
    if symbol != "deaths":
        if len(deaths) != len(exposures):
            raise DataError(f"The ages in {died.source} are not the exposures'. Group both alike.")
        is_initial = lived.exposure_type == "initial"
        deaths = _deaths_from_rates(deaths, exposures, symbol, is_initial, notes)
    said = _finished([deaths, exposures], [died, lived], notes)
    return Pair(deaths, exposures, died.sex or lived.sex, said, exposure_type=lived.exposure_type)

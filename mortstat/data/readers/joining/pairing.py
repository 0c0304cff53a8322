"""Putting deaths and exposures together."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mortstat.base import checks, text
from mortstat.base.errors import DataError, DataWarning, warn
from mortstat.data import axes, counts, frames, labels, words
from mortstat.data.notes import Alert, announced
from mortstat.data.readers.joining import age_groups, population, quantities
from mortstat.data.readers.parsing import headers, measures
from mortstat.data.readers.parsing.measures import Measure


class Pair(NamedTuple):
    """What a surface is built from. With no exposures, `deaths` holds the `quantity`."""

    deaths: pd.DataFrame
    exposures: pd.DataFrame | None
    quantity: str
    sex: str | None
    notes: tuple[str, ...]
    exposure_type: str | None

    def label(self, name: str) -> str:
        return ", ".join(filter(None, [name, self.sex]))

    def surface(
        self,
        cls: Any,
        label: str,
        age_widths: int | None = None,
        open_ended: bool | None = None,
        year_step: int | None = None,
    ) -> Any:
        """Build a MortalityData of class `cls`, and warn of a doubtful reading of its labels."""
        if age_widths is not None:  # a list would depend on the order of the table's rows
            age_widths = checks.integer("age_widths", age_widths, 1)
        overruled = {"age_widths": age_widths, "open_ended": open_ended, "year_step": year_step}
        options = {**overruled, "label": label, "notes": self.notes}
        if self.exposures is None:
            data = cls.from_rates(self.deaths, self.quantity, **options)
        else:
            data = cls(self.deaths, self.exposures, self.exposure_type or "central", **options)
        for note in axes.doubts(data.grid, data.notes):
            warn(note, DataWarning)
        return data


def _years(written: Iterable[str]) -> str:
    spans = filter(None, map(labels.year, written))
    return text.spans(sorted({s.first + i for s in spans for i in range(s.width or 1)}))


def check_order(first: tuple[str, str | None], second: tuple[str, str | None]) -> None:
    """Check, from each source's name and kind, that deaths come first and exposures second."""
    misplaced = [
        f"{source} holds {kind}"
        for (source, kind), wrong in (
            (first, ("exposures", "population")),
            (second, ("deaths", "rates")),
        )
        if kind in wrong
    ]
    if misplaced:
        raise DataError(
            f"{' and '.join(misplaced)}{', so the two are swapped' * (len(misplaced) == 2)}. "
            "Give the deaths first and the exposures second."
        )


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
    ours, theirs = measures.place_of(died), measures.place_of(lived)
    for name in sorted(ours.keys() & theirs.keys()):
        if not {*headers.words(ours[name])} & {*headers.words(theirs[name])} and not died.summed:
            message = f"The deaths are for {ours[name]}, but the exposures for {theirs[name]}."
            died.notes.append(Alert(message))
    for one, other in ((died, lived), (lived, died)):
        if one.table.request.where == other.table.request.where:
            name = one.table.sheet.short
            one.notes += [f"Only {name} has {key!r} to choose by." for key in one.used - other.used]
    is_stock = "exposures" not in headers.kinds_in(lived.name)
    if is_stock and headers.mentions(lived.summed, words.PART_OF_YEAR):
        raise DataError(
            f"The populations in {lived.source} cannot be added up over {lived.summed}. Give "
            "them by year as a second table, or head them 'exposures' if they are person-years."
        )
    heading = died.table.header[died.table.down["age"]] if "age" in died.table.down else ""
    if re.search(words.AGE_REACHED, f"{died.text} {labels.plain(heading)}"):
        died.notes.append(
            Alert(
                f"{died.table.sheet.short} seems to give the age reached during the year, which "
                "is half a year above the age at death. Deaths by age last birthday suit better."
            )
        )


def _common_years(died: pd.DataFrame, lived: pd.DataFrame, pair: list[Measure]) -> pd.Index:
    common = died.columns.intersection(lived.columns)
    if common.empty:
        raise DataError(
            f"{pair[0].source} ({headers.listed(died.columns[:2])}, …) and {pair[1].source} "
            f"({headers.listed(lived.columns[:2])}, …) have no year or period in common. "
            "Give files that cover the same periods."
        )
    if len(common) < max(died.shape[1], lived.shape[1]):
        pair[1].notes.append(
            Alert(
                f"The deaths cover {_years(died.columns)} and the exposures "
                f"{_years(lived.columns)}; only the common years {_years(common)} are kept."
            )
        )
    return common


def _deaths_from_rates(
    rates: pd.DataFrame, lived: pd.DataFrame, symbol: str, is_initial: bool, notes: list[str]
) -> pd.DataFrame:
    values, exposures = rates.to_numpy(), lived.to_numpy()
    if symbol == "q" and not is_initial:
        values = counts.from_probabilities(values, axes.widths_of(age_groups.spans(rates)))
        notes.append("Rates are -log(1 - q) per year of age, and missing where q is 1.")
    what = "probabilities of death" if symbol == "q" and is_initial else "death rates"
    notes.append(f"Deaths are the {what} times the exposures.")
    # With no exposure the rate is undefined, and is written as missing.
    return pd.DataFrame(
        np.where(exposures == 0, 0.0, values * exposures), rates.index, rates.columns
    )


def _finished(tables: list[pd.DataFrame], read: list[Measure], notes: list[str]) -> tuple[str, ...]:
    for frame, measure in zip(tables, read, strict=True):
        if frame.isna().to_numpy().all():
            raise DataError(f"Every count read from {measure.source} is missing. Check the table.")
        if measure.absent:
            name = measure.table.sheet.short
            notes.append(f"Cells with no row in {name} are missing: {measure.absent:,}.")
        for kind, written in measure.said.spans.items():
            frames.remember(frame, kind, written)
    return announced([*(note for measure in read for note in measure.notes), *notes])


def _settle_ages(measure: Measure, are_counts: bool) -> None:
    name = measure.table.sheet.short
    measure.frame = age_groups.settled(measure.frame, name, are_counts, measure.notes)


def alone(rates: Measure) -> Pair:
    """A measure that has no exposures, and so must be rates."""
    symbol = quantities.quantity(rates, None)
    if symbol == "deaths":
        sheet = rates.table.sheet
        holds = f"holds {rates.kind or 'one measure'} only"
        raise DataError(
            f"{sheet.name} {'is a wide table, which ' * bool(rates.table.across)}{holds}. Give the "
            "deaths and the exposures as two files"
            + (
                ", or the folder that holds both."
                if rates.table.request.is_database
                else ", or name two sheets with sheet=(deaths, exposures)."
            )
        )
    _settle_ages(rates, are_counts=False)
    quantities.doubt_row_numbers(rates)
    frame = quantities.per_person(rates, symbol)
    return Pair(frame, None, symbol, rates.sex, _finished([frame], [rates], []), None)


def join(died: Measure, lived: Measure) -> Pair:
    """Bring two measures to common ages and years, and turn rates into deaths."""
    request, notes = lived.table.request, list[str]()
    _check_same_people(died, lived)
    quantities.rescale(died, lived)
    symbol = quantities.quantity(died, lived)
    _settle_ages(died, symbol == "deaths")
    _settle_ages(lived, True)
    quantities.doubt_row_numbers(died)
    deaths = died.frame if symbol == "deaths" else quantities.per_person(died, symbol)
    exposures = population.exposures(lived, died)
    years = _common_years(deaths, exposures, [died, lived])
    deaths, exposures = deaths[years], exposures[years]
    if request.open_ended and not deaths.index.equals(exposures.index):
        deaths, exposures = map(age_groups.with_last_open, (deaths, exposures))
    deaths, exposures = age_groups.common(deaths, exposures, symbol == "deaths", notes)
    exposure_type = request.exposure_type or lived.said.exposure_type
    if symbol != "deaths":
        if len(deaths) != len(exposures):
            raise DataError(f"The ages in {died.source} are not the exposures'. Group both alike.")
        deaths = _deaths_from_rates(deaths, exposures, symbol, exposure_type == "initial", notes)
    said = _finished([deaths, exposures], [died, lived], notes)
    return Pair(deaths, exposures, "deaths", died.sex or lived.sex, said, exposure_type)

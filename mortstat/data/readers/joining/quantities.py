"""Settling what the numbers are, from their values as well as their names."""

import re
from typing import Literal

import numpy as np
import pandas as pd

from mortstat.base.errors import DataError
from mortstat.data import plausibility, words
from mortstat.data.notes import Alert
from mortstat.data.readers.keywords import Quantity
from mortstat.data.readers.parsing import headers
from mortstat.data.readers.parsing.measures import Measure

_BASE = re.compile(
    r"(?:per|pour|par|por|je|pro|/) ?(?:(10{0,2}(?:[ ,.'’]?000)+)\b|(?:1 |one |un )?(mill?i?on|mio)"
    r"|(?:thousands?|mille|mil|tausend)\b)|‰"
)
_UNNAMED = re.compile(r"|x|unnamed: \d+|\.\.\.\d+|index")
# The UN's World Population Prospects count thousands, and their CSV files do not say so.
_UN_HEADINGS = {"LocID", "Variant", "AgeGrp"}


def _aligned(died: Measure, lived: Measure) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    exposures = lived.frame.reindex(index=died.frame.index, columns=died.frame.columns)
    return died.frame.to_numpy(), exposures.to_numpy(), died.ages


def is_possible(died: Measure, lived: Measure) -> bool:
    deaths, exposures, ages = _aligned(died, lived)
    excess = (deaths - exposures)[ages < 90]
    return bool((excess > 0).sum() <= max(1, 0.02 * excess.size))


def rescale(died: Measure, lived: Measure) -> None:
    """Multiply out counts that are said to be in thousands, if their values bear that out."""
    said = [
        each
        for each in (died, lived)
        if _UN_HEADINGS.issubset(each.table.header) or re.search(words.THOUSANDS, each.text)
        if each.kind != "rates"
    ]
    deaths, exposures, ages = _aligned(died, lived)
    level = plausibility.relative_level(deaths, exposures, ages)
    scaled = [died, lived] if len(said) == 2 and plausibility.are_fractional(deaths) else []
    if died.kind != "rates" and not 0.02 < level < 50:
        scaled = [each for each in said if each is (lived if level > 1 else died)]
    for measure in scaled:
        measure.frame = (1000 * measure.frame).round(9)
        what = "exposures" if measure is lived else "deaths"
        measure.notes.append(f"The {what} are in thousands, and are multiplied out.")
    for measure in (died, lived):
        if not scaled and (measure in said or re.search(r"(?i)\bmillions\b", measure.table.title)):
            message = f"{measure.source} speaks of thousands or millions; nothing was rescaled."
            measure.notes.append(Alert(message))


def _named_quantity(measure: Measure) -> tuple[Quantity, str]:
    """Whether the rates are m or q, and the name that says so; the nearest name decides."""
    table = measure.table
    for name in (measure.name, *measure.about.values(), table.title, table.sheet.caption):
        if symbols := headers.life_table_symbols(name) & {"m", "q"}:
            return "m" if "m" in symbols else "q", name
    return "m", ""


def _not_deaths(died: Measure, symbol: str, name: str) -> DataError:
    is_column = died.name and not died.table.across and not headers.heading(died.name).sex
    remedy = f"rates={died.name!r}" if is_column else f"quantity={symbol!r}"
    if "deaths" in died.table.request.names:
        remedy += " in place of deaths="
    if symbol == "q":
        return DataError(
            f"{died.source} holds probabilities of death ('{name[:60]}'), not deaths or central "
            f"death rates. To convert them, pass {remedy}."
        )
    subject = f"The values of {died.name!r}" if died.name else "The values"
    return DataError(
        f"{subject} in {died.source} look like rates, not deaths. If they are central death rates, "
        f"pass {remedy}; for probabilities of death, add quantity='q'."
    )


def quantity(died: Measure, lived: Measure | None) -> Quantity | Literal["deaths"]:
    """Whether the first measure is "deaths", "m" or "q"; refuse rates that are given as deaths."""
    request, values = died.table.request, died.frame.to_numpy()
    symbol, name = _named_quantity(died)
    if request.quantity or "rates" in request.names:
        return request.quantity or symbol
    are_rates = plausibility.look_like_rates(values)
    described = [died.name, *died.about.values()]
    says_rates = any(map(headers.is_rate, described)) or (
        symbol == "q" and (are_rates or name in described)
    )
    says_rates = says_rates and not headers.matches([died.name], "deaths", {})
    if died.kind is None and are_rates and (says_rates or headers.is_rate(died.table.title)):
        died.kind = "rates"
    if died.kind == "rates":
        if symbol == "q" and lived is not None:
            raise _not_deaths(died, symbol, name)
        return symbol
    if are_rates and request.is_database and not died.table.title:
        died.notes.append(Alert(f"{died.source} has no title; its values are taken as rates."))
        return "m"
    if are_rates and lived is not None and headers.kind_of(died.text) != "rates":
        # A few lives can have fractions of deaths, if they are weighted or expected.
        is_plausible = not plausibility.are_rates_not_deaths(*_aligned(died, lived))
        are_rates = not (is_plausible and "deaths" in headers.kinds_in(died.text))
    if are_rates or (says_rates and plausibility.are_fractional(values)):
        raise _not_deaths(died, symbol, name)
    return "deaths"


def base_in(text: str) -> int | None:
    """The 1,000 or more per which a text in lower case says that rates are given."""
    if not (found := _BASE.search(text)):
        return None
    return int(re.sub(r"\D", "", found[1])) if found[1] else 10**6 if found[2] else 1000


def per_person(rates: Measure, symbol: str) -> pd.DataFrame:
    """The checked rates, divided by the base that the table states, such as per 1,000."""
    if rates.summed:
        over = ", ".join(rates.summed)
        raise DataError(f"The rates in {rates.source} cannot be summed. Choose one {over}.")
    frame, divisor = rates.frame, base_in(rates.text)
    if divisor and (frame.max().max() > 2 or not plausibility.look_like_rates(frame.to_numpy())):
        frame = frame / divisor
        rates.notes.append(f"The rates are per {divisor:,}, and are divided by that.")
    try:
        plausibility.check_rates(f" in {rates.source}", frame.to_numpy(), rates.ages, symbol)
    except DataError as error:
        if headers.kind_of(rates.table.sheet.caption) == "rates" and not rates.name:
            raise DataError(f"{error} If they are deaths, rename the file.") from None
        raise
    return frame


def is_life_expectancy(lived: Measure) -> bool:
    """Whether what was guessed to be exposure is a life table's ``ex``."""
    if "exposures" in lived.table.request.names:
        return False
    return plausibility.look_like_life_expectancy(lived.frame.to_numpy(), lived.ages)


def doubt_row_numbers(died: Measure) -> None:
    """Ages that run 1, 2, 3… under no heading are what R writes for a table with no ages."""
    table, ages, values = died.table, died.ages, died.frame.to_numpy()
    is_unnamed = "age" not in table.request.names and _UNNAMED.fullmatch(table.age_heading)
    if not is_unnamed or len(ages) < 3 or (np.diff(ages) != 1).any():
        return
    # pandas counts from 0, but real infants have more deaths than children.
    no_infants = (
        ages[0] == 0
        and len(ages) >= 10
        and 0 < np.nansum(values[0]) < np.nansum(values[1:10], 1).min()
    )
    if (ages[0] == 1 or no_infants) and all(map(str.isdigit, died.frame.index)):
        died.notes.append(
            Alert(
                f"The ages {ages[0]} to {ages[-1]} in {died.table.sheet.short} have no heading, "
                "and may be row numbers. Save the table with its ages, under the heading 'age'."
            )
        )

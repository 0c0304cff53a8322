"""Reading the basis that a portfolio's value is compared with."""

import argparse
from typing import TypeAlias, TypeVar

import pandas as pd

from mortstat.base.errors import DataError, recorded_warnings, warn
from mortstat.base.text import spans
from mortstat.data import labels
from mortstat.data.readers.life_table import read_life_table
from mortstat.data.readers.parsing.headers import sex_in
from mortstat.data.readers.xtbml import read_xtbml
from mortstat.data.surface import MortalityData
from mortstat.models.basis.basis import Basis
from mortstat.report.arguments import BY_SEX, UsageError, flag_of
from mortstat.report.selection import SEXES

_Value = TypeVar("_Value")
_Table: TypeAlias = pd.Series | pd.DataFrame
# No age improves so fast for long, and the death rates of old ages are higher.
_FASTEST = 0.15
_FLAGS = {
    "Pass table=": "Give --basis-table",
    "as in year=": "as in --basis-year ",
    "Pass one of them as sex=.": "Give a table of the sex that is valued.",
}


def with_flags(message: str) -> str:
    for keyword, flag in _FLAGS.items():
        message = message.replace(keyword, flag)
    return message


def _require_sex(path: str, name: str, sex: str | None) -> None:
    if {sex_in(name), labels.sex(sex)} == set(SEXES):
        raise DataError(
            f"{path} holds {name!r}, and would value {labels.sex(sex)} lives. Give a file of that "
            "sex; with --sex both, the men's and then the women's."
        )


def _of_the_society(
    path: str, sex: str | None, is_scale: bool, table: str | None = None
) -> _Table | None:
    """A file of the Society of Actuaries, or None if it is some other kind."""
    try:
        found = read_xtbml(path, int(table) if table and table.isdecimal() else table)
    except DataError as error:
        if "is neither XTbML" in str(error):
            return None
        raise
    content = found.attrs["content"]
    if content and ("scale" in content.lower()) != is_scale:
        wanted = "improvements" if is_scale else "death rates"
        raise DataError(f"{path} says that it holds {content!r}, not {wanted}.")
    _require_sex(path, found.attrs["name"], sex)
    return found


def _table(
    path: str, sex: str | None, arguments: argparse.Namespace
) -> tuple[_Table | MortalityData, int]:
    year = arguments.basis_year
    if (found := _of_the_society(path, sex, False, arguments.basis_table)) is not None:
        if year is None:
            raise UsageError(f"Give the calendar year of the rates in {path} with --basis-year.")
        if isinstance(found, pd.DataFrame) and found.columns.name == "duration":
            raise DataError(f"{path} is a select table. Add --basis-table ultimate.")
        return found, year
    if arguments.basis_table:
        raise UsageError(f"--basis-table is for the Society of Actuaries' files, not {path}.")
    with recorded_warnings() as heard:
        rates = read_life_table(path, sex, year)
    for kind, text in heard:
        if "has no sex column" not in text:  # a table of one sex need not say so
            warn(text, kind)
    if len(rates.years) > 1:
        raise UsageError(f"{path} has the years {spans(rates.years)}. Choose with --basis-year.")
    return rates, int(rates.years[0])


def _improvements(given: float | str, sex: str | None) -> float | _Table:
    if isinstance(given, float):
        return given
    if (found := _of_the_society(given, sex, True)) is not None:
        return found
    frame = pd.read_csv(given, index_col=0)
    if frame.empty or not (frame.shape[1] == 1 or frame.columns.str.fullmatch(r"\d{4}").all()):
        raise DataError(
            f"{given} must be a scale of the Society of Actuaries, or a CSV file with ages down "
            "and either one column of improvements or a column for each year."
        )
    if frame.median(axis=1, numeric_only=True).max() > _FASTEST:
        raise DataError(f"{given} is too high for improvements. Write 0.015 for 1.5% a year.")
    return frame.iloc[:, 0] if frame.shape[1] == 1 else frame.rename(columns=int)


def read(arguments: argparse.Namespace, sexes: list[str | None]) -> list[Basis]:
    """Return a basis for each of `sexes`. A flag's one value serves them all."""

    def for_each(values: list[_Value]) -> list[_Value]:
        return values * (len(sexes) // len(values))

    for name in BY_SEX:
        if len(getattr(arguments, name) or []) > len(sexes):
            raise UsageError(
                f"{flag_of(name)} takes one value. With --sex both and a portfolio that has a "
                "column of sexes, it may take two: the men's, then the women's."
            )
    paths = for_each(arguments.basis)
    paces = for_each(arguments.improvements or [0.0])
    scales = for_each(arguments.basis_scale or [1.0])
    return [
        Basis(*_table(path, sex, arguments), _improvements(pace, sex), scale=scale)
        for sex, path, pace, scale in zip(sexes, paths, paces, scales, strict=True)
    ]

"""Everything that the command line names, read before any model is fitted."""

import argparse
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from mortstat.base.errors import DataError, DataWarning, recorded_warnings, warn
from mortstat.data import labels
from mortstat.data.readers.any_file import read_any
from mortstat.data.readers.formats import files
from mortstat.data.surface import MortalityData
from mortstat.models.basis.basis import Basis
from mortstat.models.combined.western import WESTERN
from mortstat.report import basis, selection
from mortstat.report.arguments import UsageError
from mortstat.report.wording import for_readers
from mortstat.risk.portfolio import Portfolio, roll_of

Group = dict[str, MortalityData]

Reference: TypeAlias = Group | Literal["western"]


_PERIODS = {1: "year", 2: "half-year", 4: "quarter", 12: "month"}


@dataclass(frozen=True)
class Surfaces:
    """The data and their reference; with --sex both, each sex's too, on the same ages and years."""

    data: MortalityData
    reference: Reference = field(default_factory=dict)
    sexes: Group = field(default_factory=dict)
    sex_references: dict[str, Reference] = field(default_factory=dict)


class Terms(NamedTuple):
    """How every pension is paid and discounted, in the order that a `Portfolio` takes them."""

    interest: float = 0.04
    frequency: int = 1
    advance: bool = False

    @property
    def percent(self) -> str:
        return f"{100 * self.interest:g}%"

    @property
    def timing(self) -> str:
        if self.frequency in _PERIODS:
            return f"at the {'start' if self.advance else 'end'} of each {_PERIODS[self.frequency]}"
        return f"{self.frequency} times a year in {'advance' if self.advance else 'arrears'}"


@dataclass(frozen=True)
class Scheme:
    """A portfolio, the calendar year in which it is valued, and any basis to compare with."""

    book: Portfolio
    by_sex: bool
    year: int
    basis: Basis | dict[str, Basis] | None = None
    improves: bool = False


@dataclass(frozen=True)
class Inputs:
    """`from_birth` has the younger ages too, where it was the default that left them out."""

    surfaces: Surfaces
    from_birth: Surfaces | None = None
    terms: Terms = field(default_factory=Terms)
    scheme: Scheme | None = None


def _references(paths: list[str], sex: str | None, load: selection.Loader) -> Reference:
    if WESTERN in paths:
        if len(paths) > 1:
            raise UsageError(f"--reference {WESTERN} goes alone. For a folder, write ./{WESTERN}.")
        return "western"
    group: Group = {}
    for path in paths:
        try:
            data = read_any([load(path)], sex=sex)
        except ValueError as error:
            raise DataError(f"--reference {path} cannot be read. {error}") from error
        data = selection.printable(data, data.label or path)
        name = data.label if data.label not in group else f"{data.label} ({len(group) + 1})"
        group[name] = data
    return group


def _require_one_population(found: set[str], sex: str | None) -> None:
    if len(found) > 1:
        raise UsageError(
            "The portfolio has several populations. For men and women, add --sex both."
        )
    if found | {labels.sex(sex)} == set(selection.SEXES):
        theirs = found.pop()
        raise UsageError(f"The portfolio is {theirs}, and the data are {sex}. Use --sex {theirs}.")


def _youngest(book: Portfolio) -> float:
    lives = roll_of(book).lives
    return np.append(lives.age, lives.spouse_age[lives.spouse_pension > 0]).min()


def _book(arguments: argparse.Namespace) -> Portfolio:
    try:
        return Portfolio.read(arguments.portfolio, date=arguments.date, dayfirst=arguments.dayfirst)
    except ValueError as error:
        raise DataError(for_readers(str(error))) from error


def _scheme(
    arguments: argparse.Namespace, book: Portfolio, surfaces: Surfaces, sex: str | None
) -> Scheme:
    roll = roll_of(book)
    by_sex = bool(surfaces.sexes and roll.names)
    year = roll.date.year if roll.date else int(surfaces.data.grid.future_years(1)[0])
    if not arguments.basis:
        return Scheme(book, by_sex, year)
    try:
        bases = basis.read(arguments, [*selection.SEXES] if by_sex else [sex])
        theirs = dict(zip(selection.SEXES, bases, strict=True)) if by_sex else bases[0]
        # So that a table that lacks some ages is refused before the long work.
        book.value(theirs, year=year)
    except UsageError:
        raise
    except ValueError as error:
        reason = for_readers(basis.with_flags(str(error)))
        raise DataError(f"The basis cannot be used. {reason}") from error
    return Scheme(book, by_sex, year, theirs, any(arguments.improvements or []))


def gather(arguments: argparse.Namespace) -> tuple[Inputs, str]:
    """Return the inputs, and a sentence on any range that was chosen for the user."""
    both, paths = arguments.both, arguments.reference or []
    sex = "total" if both else arguments.sex or (None if arguments.files else "male")
    book = _book(arguments) if arguments.portfolio else None
    if book is not None and not both:
        _require_one_population(roll_of(book).populations, sex)
    load = cache(files.load)  # so that a file is opened and parsed once, whatever the sexes
    whole = Surfaces(
        selection.read(arguments, "total" if both else None, load), _references(paths, sex, load)
    )
    if paths and sex is None and not isinstance(whole.reference, str):
        warn(
            f"With no --sex, the references are {'; '.join(whole.reference)}. They should be of "
            "the same sex as the data.",
            DataWarning,
        )
    with recorded_warnings():  # the total has given them
        for each in selection.SEXES if both else ():
            whole.sexes[each] = selection.read(arguments, each, load)
            whole.sex_references[each] = _references(paths, each, load)
    if both and whole.sexes["male"].rates.equals(whole.sexes["female"].rates):
        raise DataError("--sex both needs a column of sexes. Name it with --sex-column.")

    youngest = np.inf if book is None else _youngest(book)
    data, chosen = selection.select(whole.data, arguments.ages, arguments.years, youngest)

    def from_age(first: int) -> Surfaces:
        ages = whole.data.ages[(whole.data.ages >= first) & (whole.data.ages <= data.ages[-1])]
        cells = {"ages": ages.tolist(), "years": data.years.tolist()}
        sexes = {name: each.select(**cells) for name, each in whole.sexes.items()}
        return replace(whole, data=whole.data.select(**cells), sexes=sexes)

    surfaces = from_age(data.ages[0])
    cut = arguments.ages is None and whole.data.ages[0] == 0 < data.ages[0]
    terms = Terms(arguments.interest, arguments.frequency, arguments.advance)
    scheme = None if book is None else _scheme(arguments, book, surfaces, sex)
    return Inputs(surfaces, from_age(0) if cut else None, terms, scheme), chosen

"""Everything that the command line names, read before any model is fitted."""

import argparse
from dataclasses import dataclass, field
from functools import cache
from typing import Literal, TypeAlias

import numpy as np

from mortstat.base.errors import DataError, DataWarning, recorded_warnings, warn
from mortstat.data import labels
from mortstat.data.readers.any_file import read_any
from mortstat.data.readers.formats import files
from mortstat.data.surface import MortalityData
from mortstat.models.combined.western import WESTERN
from mortstat.report import selection
from mortstat.report.arguments import UsageError
from mortstat.risk.portfolio import Portfolio, roll_of

Group = dict[str, MortalityData]

Reference: TypeAlias = Group | Literal["western"]


@dataclass(frozen=True)
class Inputs:
    """The data, on the report's ages and years, and what else was asked for.

    `sexes` has each sex on the same ages and years, and `sex_references` their references.
    """

    data: MortalityData
    interest: float = 0.04
    reference: Reference = field(default_factory=dict)
    sexes: Group = field(default_factory=dict)
    sex_references: dict[str, Reference] = field(default_factory=dict)
    portfolio: Portfolio | None = None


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


def wants_both(arguments: argparse.Namespace) -> bool:
    return (arguments.sex or "").lower() == "both"


def gather(arguments: argparse.Namespace) -> tuple[Inputs, str]:
    """Return the inputs, and a sentence on any range that was chosen for the user."""
    both, paths = wants_both(arguments), arguments.reference or []
    portfolio = Portfolio.read(arguments.portfolio) if arguments.portfolio else None
    sex = "total" if both else arguments.sex or (None if arguments.files else "male")
    youngest = np.inf
    if portfolio is not None:
        lives = roll_of(portfolio).lives
        youngest = np.append(lives.age, lives.spouse_age[lives.spouse_pension > 0]).min()
        if not both:
            _require_one_population(roll_of(portfolio).populations, sex)
    load = cache(files.load)  # with --sex both, each file is asked for three times
    whole = selection.read(arguments, "total" if both else None, load)
    data, chosen = selection.select(whole, arguments.ages, arguments.years, youngest)
    reference = _references(paths, sex, load)
    if paths and sex is None and not isinstance(reference, str):
        warn(
            f"With no --sex, the references are {'; '.join(reference)}. They should be of the "
            "same sex as the data.",
            DataWarning,
        )
    sexes, sex_references = {}, {}
    if both:
        cells = {"ages": data.ages.tolist(), "years": data.years.tolist()}
        with recorded_warnings():  # the total has given them
            for each in selection.SEXES:
                sexes[each] = selection.read(arguments, each, load).select(**cells)
                sex_references[each] = _references(paths, each, load)
        if sexes["male"].rates.equals(sexes["female"].rates):
            raise DataError("--sex both needs a column of sexes. Name it with --sex-column.")
    return Inputs(data, arguments.interest, reference, sexes, sex_references, portfolio), chosen

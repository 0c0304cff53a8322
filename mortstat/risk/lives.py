"""A portfolio's rows as arrays, checked, with every faulty row named."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from mortstat.base.errors import DataError, DataWarning, warn

NAMES = ("population", "spouse_population")
NUMBERS = (
    "age",
    "pension",
    "death_benefit",
    "count",
    "start_age",
    "term",
    "escalation",
    "spouse_age",
    "spouse_share",
    "revaluation",
    "guarantee",
)
# Each date of birth, and the age that it gives.
BIRTHS = {"birth": "age", "spouse_birth": "spouse_age"}
COLUMNS = (*NUMBERS, *NAMES, *BIRTHS, "id")
NO_POPULATION = -1

OLDEST = 130
_LONGEST_GUARANTEE = 50
_MOST_NAMED = 8


class Lives(NamedTuple):
    """One value a row. Populations are positions in a list of names; no spouse is a share of 0.

    A pension's current or first year of payment begins `start` years from now, which is negative
    part-way through that year. `term` is the years of pension still to be paid, `guarantee`
    those of them that are certain once it starts, and `cover_term` those of death cover.
    """

    age: np.ndarray
    population: np.ndarray
    start: np.ndarray
    term: np.ndarray
    guarantee: np.ndarray
    cover_term: np.ndarray
    escalation: np.ndarray
    spouse_age: np.ndarray
    spouse_population: np.ndarray
    number: np.ndarray  # of lives
    pension: np.ndarray
    death_benefit: np.ndarray
    spouse_pension: np.ndarray

    def take(self, rows: np.ndarray) -> Lives:
        return Lives(*(column[rows] for column in self))

    def everyone(self) -> tuple[np.ndarray, np.ndarray]:
        """The populations and the ages of the members, and then of their spouses."""
        married = self.spouse_pension > 0
        return (
            np.append(self.population, self.spouse_population[married]),
            np.append(self.age, self.spouse_age[married]),
        )

    def pooled(self) -> Lives:
        """Rows that differ only in their amounts, added up. Expected payments stay the same."""
        codes, firsts = distinct(*self[: self._fields.index("number")])
        pension, death, spouse = (
            np.bincount(codes, self.number * amounts)
            for amounts in (self.pension, self.death_benefit, self.spouse_pension)
        )
        return self.take(firsts)._replace(
            number=np.ones(len(firsts)), pension=pension, death_benefit=death, spouse_pension=spouse
        )


def distinct(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows of these columns; return each row's number, and a row for each."""
    codes = np.zeros(len(columns[0]), np.intp)
    for column in columns:
        if (column != column[:1]).any():
            own, values = pd.factorize(column)
            codes = pd.factorize(codes * len(values) + own)[0] if codes.any() else own
    examples = np.zeros(codes.max(initial=-1) + 1, np.intp)
    examples[codes] = np.arange(len(codes))
    return codes, examples


@dataclass(frozen=True)
class Labels:
    """What messages call the rows: their labels, with any ids. They are written when asked for."""

    index: pd.Index
    ids: np.ndarray | None

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Labels:
        return cls(frame.index, frame["id"].to_numpy(object) if "id" in frame else None)

    def __getitem__(self, rows: np.ndarray | slice) -> pd.Index:
        if self.ids is None:
            return self.index[rows]
        pairs = zip(self.index[rows], self.ids[rows], strict=True)
        return pd.Index(
            [row if pd.isna(own) is True else f"{row} [id {own!r:.40}]" for row, own in pairs],
            dtype=object,
            tupleize_cols=False,
        )


def rows_named(labels: pd.Index, values: Iterable[object] | None = None) -> str:
    """Such as ``rows 3 (-1), 7 (-5) and 12 more``."""
    shown = list(map(str, labels[:_MOST_NAMED]))
    if values is not None:
        cells = (f"{each:g}" if isinstance(each, float) else repr(each)[:40] for each in values)
        shown = [f"{label} ({cell})" for label, cell in zip(shown, cells, strict=False)]
    more = f" and {len(labels) - len(shown):,} more" if len(labels) > len(shown) else ""
    return f"{'rows' if len(labels) > 1 else 'row'} {', '.join(shown)}{more}"


def refuse(origin: str, faults: Sequence[str]) -> None:
    """Report all the faults at once, so that one round of corrections is enough."""
    if faults:
        raise DataError(f"In {origin}, " + "\nIn ".join(faults))


def _faults(frame: pd.DataFrame, given: dict[str, np.ndarray]) -> list[str]:
    blank = {name: np.isnan(values) for name, values in given.items()}
    needed = "a date of birth" if "birth" in frame else "an age"
    rules: list[tuple[np.ndarray, str | None, str]] = [
        (blank["age"], None, f"the age is missing. Give every row {needed}")
    ]
    for name in frame.columns.intersection(["age", "start_age", "spouse_age"]):
        wrong = (given[name] < 0) | (given[name] > OLDEST)
        rules.append((wrong, name, f"{name} is not an age. Give years from 0 to {OLDEST}"))
    for name in frame.columns.intersection(["pension", "death_benefit", "count"]):
        wrong = (given[name] < 0) | np.isinf(given[name])
        rules.append((wrong, name, f"{name} is negative or infinite. Give 0 or more"))
    for name in ("escalation", "revaluation"):
        wrong = np.abs(given[name]) >= 1
        rules.append((wrong, name, f"{name} looks like a percentage. Write 0.02 for 2%"))
    share = given["spouse_share"]
    rules += [
        (
            blank["pension"] & blank["death_benefit"],
            None,
            "there is no pension and no death_benefit. Give one, or 0 if nothing is owed",
        ),
        (given["term"] <= 0, "term", "term is not above 0. Give years, or leave it empty for life"),
        (
            (given["guarantee"] < 0) | (given["guarantee"] > _LONGEST_GUARANTEE),
            "guarantee",
            f"guarantee is not from 0 to {_LONGEST_GUARANTEE}. Give it in years",
        ),
        (
            (share < 0) | (share > 1),
            "spouse_share",
            "spouse_share is not between 0 and 1. Write 0.5 for half the pension",
        ),
        (
            ~blank["spouse_age"] & blank["spouse_share"],
            None,
            "a spouse has no spouse_share. Give the share of the pension, or 0 for none",
        ),
        (
            (share > 0) & ("spouse_age" not in frame),
            None,
            "there is a spouse_share, but no column spouse_age. Add the spouses' ages, or "
            "spouse_birth and date=",
        ),
    ]
    return [
        f"{rows_named(Labels.of(frame)[wrong], given[name][wrong] if name else None)}: {text}."
        for wrong, name, text in rules
        if wrong.any()
    ]


def lives_of(frame: pd.DataFrame, origin: str) -> tuple[Lives, list[str]]:
    """Check a frame of floats and names; return its rows and the names of their populations."""
    size = len(frame)
    given = {
        name: frame[name].to_numpy() if name in frame else np.full(size, np.nan) for name in NUMBERS
    }
    refuse(origin, _faults(frame, given))

    def filled(name: str, default: float) -> np.ndarray:
        return np.where(np.isnan(given[name]), default, given[name])

    wait, share = np.nan_to_num(given["start_age"] - given["age"]), filled("spouse_share", 0.0)
    pension = filled("pension", 0.0)
    if "revaluation" in frame:
        pension *= (1 + filled("revaluation", 0.0)) ** np.maximum(wait, 0)
    if (single := (share > 0) & np.isnan(given["spouse_age"])).any():
        warn(
            f"In {origin}, {rows_named(Labels.of(frame)[single])}: there is a spouse_share but no "
            f"{'spouse_birth' if 'spouse_birth' in frame else 'spouse_age'}, so no spouse's "
            "pension is valued. Give it, or a share of 0.",
            DataWarning,
        )
    spouse_pension = np.where(single, 0, pension * share)
    married = spouse_pension > 0
    names: dict[str, int] = {}
    populations = np.full((2, size), NO_POPULATION)
    for codes, column, rows in zip(populations, NAMES, (np.ones(size, bool), married), strict=True):
        if column in frame:
            own, found = pd.factorize(frame[column].to_numpy()[rows])
            places = [names.setdefault(name, len(names)) for name in found]
            codes[rows] = np.array([*places, NO_POPULATION])[own]
    term, escalation = filled("term", np.inf), filled("escalation", 0.0)
    paid = np.round(np.maximum(-wait, 0), 9)
    # Only a pension that rises has anniversaries that matter.
    since_rise = np.where(escalation != 0, paid % 1, 0)
    lives = Lives(
        age=given["age"],
        population=populations[0],
        start=np.maximum(wait, 0) - since_rise,
        term=np.maximum(term - paid, 0),
        guarantee=np.maximum(np.minimum(filled("guarantee", 0.0), term) - paid, 0),
        cover_term=term,
        escalation=escalation,
        spouse_age=np.where(married, given["spouse_age"], 0),
        spouse_population=populations[1],
        number=filled("count", 1.0),
        pension=pension,
        death_benefit=filled("death_benefit", 0.0),
        spouse_pension=spouse_pension,
    )
    return lives, list(names)

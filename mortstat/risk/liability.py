"""A portfolio joined to the futures of its populations: the one place where it is valued."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from mortstat.actuarial.annuity import Discounting
from mortstat.base import checks
from mortstat.base.errors import DataWarning, warn
from mortstat.base.text import spans
from mortstat.data import labels
from mortstat.data.grid import Grid
from mortstat.data.readers.parsing.headers import sex_in
from mortstat.data.sex import sex_of
from mortstat.forecast.checks.thin_ages import warn_of_closing, warn_of_thin_rates
from mortstat.forecast.forecaster import (
    Forecaster,
    source_of,
    warn_of_early_date,
)
from mortstat.forecast.forecasting import warn_of_forecast
from mortstat.forecast.group import GroupForecaster
from mortstat.forecast.options import Name, SimulationOptions
from mortstat.forecast.paths import Paths
from mortstat.forecast.sources.source import Source, source_behind
from mortstat.forecast.values.valuation import first_year
from mortstat.risk.ages import elapsed
from mortstat.risk.cohorts import Futures, walk
from mortstat.risk.expected import Discounted, Expected, Nodes, Payments
from mortstat.risk.lives import NO_POPULATION, Labels, Lives, refuse, rows_named
from mortstat.risk.luck import Luck
from mortstat.risk.rows import Rows
from mortstat.risk.schedules import Timing

PathsLike: TypeAlias = Paths | Mapping[str, Paths]
ForecasterLike: TypeAlias = Forecaster | GroupForecaster | Mapping[str, Forecaster]
# A single population goes by None.
Sources: TypeAlias = dict[str | None, Source]

# As a share of the highest year's. Those to the last survivors are too small to matter.
_LEAST_PAYMENT = 0.1


@dataclass(frozen=True)
class Roll:
    """A portfolio's rows, the names of their populations, and how messages refer to the rows."""

    lives: Lives
    names: list[str]
    rows: Labels
    columns: pd.Index
    origin: str
    date: datetime.date | None

    def year(self, year: int | None) -> int | None:
        """The calendar year of the valuation, if the date or the caller gives one."""
        if self.date is None:
            return year
        if year is not None and checks.integer("year", year) != self.date.year:
            raise ValueError(
                f"year={year} contradicts the portfolio's date, {self.date}. Leave out year, or "
                "make a Portfolio with another date."
            )
        return self.date.year

    @property
    def populations(self) -> set[str]:
        """The distinct populations, with "F" and "female" as one."""
        return {labels.sex(name) or labels.plain(name) for name in self.names}


def by_name(given: PathsLike | ForecasterLike) -> dict[str | None, Paths | Forecaster]:
    """Take a group or a mapping apart."""
    if isinstance(given, Paths | Forecaster):
        return {None: given}
    if hasattr(given, "keys"):
        names = given.keys()  # a Series has keys too, but iterates over its values
        parts: dict[str | None, Paths | Forecaster] = {name: given[name] for name in names}
        kinds = (Paths, Forecaster)
        if parts and any(all(isinstance(each, kind) for each in parts.values()) for kind in kinds):
            return parts
    raise ValueError(
        "A portfolio is valued on paths from simulate_paths, on a fitted model, or on a mapping of "
        f"populations to one of those kinds, not on this {type(given).__name__}."
    )


def are_paths(given: PathsLike | ForecasterLike) -> bool:
    return isinstance(next(iter(by_name(given).values())), Paths)


def sources_behind(given: PathsLike | ForecasterLike, options: SimulationOptions) -> Sources:
    """The sources of paths, or a forecaster's central projections."""
    shaping = options.dynamics, options.jump_off, options.exog, options.offset
    if are_paths(given) and any(each is not None for each in shaping):
        raise TypeError(
            "dynamics, jump_off, exog and offset are for a forecaster. For paths, give them to "
            "simulate_paths."
        )
    return {
        name: source_behind(each) if isinstance(each, Paths) else source_of(each, options).central()
        for name, each in by_name(given).items()
    }


def warn_of_forecasts(
    given: PathsLike | ForecasterLike, options: SimulationOptions, year: int | None
) -> None:
    for each in by_name(given).values():
        if isinstance(each, Forecaster):
            warn_of_forecast(each, options)
            warn_of_early_date(each, year)


def _require_together(sources: Sources, year: int | None) -> None:
    facts = {"numbers of paths": [source.repetitions for source in sources.values()]}
    # Central projections have no randomness to share, so they need only a common date.
    if year is None or max(facts["numbers of paths"]) > 1:
        facts["first forecast years"] = [first_year(each.grid, None) for each in sources.values()]
    for what, values in facts.items():
        if len(set(values)) > 1:
            listed = ", ".join(f"{n} {value}" for n, value in zip(sources, values, strict=True))
            raise ValueError(
                f"These populations do not share their futures: their {what} differ ({listed}). "
                "Fit them to the same last year, and simulate them together with ms.joint(fits). "
                "For a best estimate, it is enough to give year= or the portfolio's date=."
            )


def position_of(name: str, keys: list[str | None]) -> int:
    """Find a population by its name; failing that, whatever its case, or as "F" for "female"."""
    for form in (str, labels.plain, lambda each: labels.sex(each) or object()):
        found = [place for place, key in enumerate(keys) if form(key) == form(name)]
        if len(found) == 1:
            return found[0]
    return NO_POPULATION


def _placed(roll: Roll, keys: list[str | None]) -> Lives:
    """The lives, with their populations as positions among `keys`."""
    lives, names = roll.lives, roll.names
    if keys == [None] and len(roll.populations) > 1:
        raise ValueError(
            f"The portfolio has the populations {names[:10]}, and these futures are of one. Give "
            "a group's, such as those of ms.joint(fits), or {name: paths} with the same paths "
            "under each name if one population is to stand for all."
        )
    places = [0 if keys == [None] else position_of(name, keys) for name in names]
    lookup = np.array([*places, 0 if len(keys) == 1 else NO_POPULATION])
    own, spouse = lookup[lives.population], lookup[lives.spouse_population]
    married, faults = lives.spouse_pension > 0, []
    for column, wrong, codes in (
        ("population", own < 0, lives.population),
        ("spouse_population", (spouse < 0) & married, lives.spouse_population),
    ):
        remedy = f"Give each life one of {keys}, in a column {column}."
        if (blank := wrong & (codes == NO_POPULATION)).any():
            if column in roll.columns:
                faults.append(f"{rows_named(roll.rows[blank])}: the {column} is empty. {remedy}")
            else:
                sex = column.replace("population", "sex")
                faults.append(f"the headings: there is no column {column} or {sex}. {remedy}")
        if (unknown := wrong & ~blank).any():
            rows = rows_named(roll.rows[unknown], (names[code] for code in codes[unknown]))
            faults.append(f"{rows}: the {column} is none of {keys}. {remedy}")
    refuse(roll.origin, faults)
    return lives._replace(population=own, spouse_population=np.where(married, spouse, 0))


def _warn_of_sexes(roll: Roll, sources: Sources) -> None:
    """Warn where a key, or else the population of a life or a spouse, is not its data's sex."""

    def contradicts(name: str | None, source: Source) -> bool:
        said = None if name is None else labels.sex(name) or sex_in(name)
        return {said, sex_of(source.data)} == {"male", "female"}

    if list(sources) == [None]:  # with keys, a life goes by the one that it matches
        sources = dict.fromkeys(roll.names, sources[None])
    wrong = [
        f"{name!r} is valued on a fit to {source.data.label!r}"
        for name, source in sources.items()
        if contradicts(name, source)
    ]
    if wrong:
        warn(
            f"In {roll.origin}, the population {' and '.join(wrong)}, which is the other sex. Give "
            "each sex a fit to its own data. If this is meant, name the populations without a sex.",
            DataWarning,
        )


def _younger_remedy(source: Source, age: int) -> str:
    if source.stated:
        return ", or give the table younger ages too"
    if source.under is None:
        return ", or fit younger ages too"
    return (
        ", or give the book's deaths and exposures rows of zeros, with "
        f"reindex(range({age}, {source.grid.ages[-1] + 1}), fill_value=0), and fit it on a "
        "reference that has those ages"
    )


def _require_ages(roll: Roll, lives: Lives, futures: Futures, keys: list[str | None]) -> None:
    faults = []
    for column, ages, populations, present in (
        ("age", lives.age, lives.population, True),
        ("spouse_age", lives.spouse_age, lives.spouse_population, lives.spouse_pension > 0),
    ):
        for place, (key, closing) in enumerate(zip(keys, futures.closings, strict=True)):
            youngest = futures.youngest(place)
            outside = (ages < youngest) | (ages >= closing.end)
            if (wrong := outside & present & (populations == place)).any():
                lowest, whose = int(ages[wrong].min()), "" if key is None else f" of {key}"
                remedy = (
                    _younger_remedy(futures.sources[place], lowest) if lowest < youngest else ""
                )
                faults.append(
                    f"{rows_named(roll.rows[wrong], ages[wrong])}: the {column} is outside the "
                    f"life table{whose}, which has ages "
                    f"{spans(range(youngest, closing.end))}. Correct it{remedy}."
                )
    refuse(roll.origin, faults)


class Liability:
    """A portfolio's payments under one timing, checked against these sources and valued on them.

    Attributes
    ----------
    futures : Futures
    rows : Rows
        Those that differ only in their amounts are one.
    """

    def __init__(self, roll: Roll, sources: Sources, timing: Timing, year: int | None) -> None:
        _require_together(sources, year := roll.year(year))
        self.roll, self._keys = roll, list[Name](keys := list(sources))
        self.timing = replace(timing, elapsed=elapsed(roll.date)) if roll.date else timing
        first = max(first_year(source.grid, year) for source in sources.values())
        self.futures = Futures(list(sources.values()), first)
        self.lives = _placed(roll, keys)
        _require_ages(roll, self.lives, self.futures, keys)
        _warn_of_sexes(roll, sources)
        self.rows = Rows(self.lives.pooled(), self.timing, self.futures)

    @cached_property
    def expected(self) -> Expected:
        return Expected(self.rows, Nodes(self.rows, self.futures))

    @cached_property
    def _totals(self) -> np.ndarray:
        """Those of its one path, or else of the central projection."""
        if self.futures.repetitions == 1:
            return self.rows.totals(self.futures)
        if self.expected.nodes.exact:
            return self.rows.totals(self.futures.central())
        return self.expected.central_totals()

    def _in_years(self, totals: np.ndarray, discounts: np.ndarray) -> np.ndarray:
        timing, years = self.timing, self.rows.years
        pensions, deaths = (timing.by_year(discounts, years, lag) for lag in (timing.lag, 1))
        return (totals[0] @ pensions + totals[1] @ deaths)[:, None]

    def best_estimate(self, discounting: Discounting) -> tuple[float, float]:
        """The value on the central projection, and Macaulay's duration."""
        discounts = self.rows.discounts(discounting)
        times = np.arange(len(discounts)) / self.timing.frequency
        best, timed = (
            float(self._in_years(self._totals, each).sum())
            for each in (discounts, times * discounts)
        )
        return best, timed / best if best else 0.0

    @property
    def name(self) -> str:
        return ", ".join(dict.fromkeys(source.name for source in self.futures.sources))

    @property
    def start(self) -> str:
        """The day, or else the year, at whose start the payments are valued."""
        return str(self.roll.date or self.futures.year)

    @property
    def beyond_the_fit(self) -> pd.Index:
        """The rows with a life whose rates all come from Kannisto's curve."""
        lives = self.lives
        limits = np.array([closing.first_closed for closing in self.futures.closings])
        spouses = lives.spouse_age >= limits[lives.spouse_population]
        return self.roll.rows[(lives.age >= limits[lives.population]) | spouses]

    def pensions_by_age(self, name: Name, grid: Grid, year: int) -> np.ndarray:
        """The pensions by their holders' rows of `grid` in `year`; for an unknown name, all."""
        lives, since = self.lives, self.futures.year + self.timing.elapsed - year
        rows = grid.age_positions(np.round(lives.age - since).astype(int))
        kept = (rows >= 0) & (name not in self._keys or lives.population == self._keys.index(name))
        return np.bincount(rows[kept], (lives.number * lives.pension)[kept], len(grid.ages))

    def values(self, discounting: Discounting, futures: Futures | None = None) -> np.ndarray:
        return self.flows(discounting, futures).sum(axis=0)

    def flows(self, discounting: Discounting | None, futures: Futures | None = None) -> np.ndarray:
        """Calendar years × paths: the expected payments, discounted or not."""
        discounts = self.rows.discounts(discounting)
        if self.futures.repetitions > 1:
            return Discounted(self.expected, discounts).flows(futures or self.futures)
        totals = self._totals if futures is None else self.rows.totals(futures)
        return self._in_years(totals, discounts)

    def row_values(self, discounting: Discounting) -> np.ndarray:
        """Each row's value, on futures of one path."""
        rows = Rows(self.lives, self.timing, self.futures)
        return rows.values(self.futures, self.rows.discounts(discounting))

    def warn_of_thin_ages(self, discounting: Discounting | None = None) -> None:
        """Warn if doubtful old ages move the central value, or else a year's payments."""
        centrals = self.futures.central().sources

        def measure(place: int, source: Source) -> np.ndarray:
            futures = Futures(
                [*centrals[:place], source, *centrals[place + 1 :]], self.futures.year
            )
            if discounting is None:
                return self.flows(None, futures)
            return self.values(discounting, futures)

        what, least = (
            ("a year's payment", _LEAST_PAYMENT) if discounting is None else ("a value", 0)
        )
        for place, source in enumerate(centrals):
            warn_of_thin_rates(source, partial(measure, place), what, least)
        # All the closings are tried at once, under the name of the shortest table in use.
        lives = self.lives
        used = np.union1d(lives.population, lives.spouse_population[lives.spouse_pension > 0])
        place = min(used.tolist(), key=lambda each: self.futures.closings[each].grid.ages[-1])
        warn_of_closing(centrals[place], partial(measure, place), what, least)

    def with_luck(
        self, discounting: Discounting | None, seed: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each path's value without and with simulated deaths; with no discounting, its years'."""
        if (wrong := self.lives.number % 1 > 0).any():
            rows = rows_named(self.roll.rows[wrong], self.lives.number[wrong])
            refuse(
                self.roll.origin,
                [f"{rows}: the count is not whole, so its lives cannot be simulated. Round it."],
            )
        timing, futures, years = self.timing, self.futures, self.rows.years
        luck = Luck(self.lives, timing, futures, years, seed)
        books, discounts = [self.expected], self.rows.discounts(discounting)
        if not luck.whole:
            followed = Rows(luck.followed.pooled(), timing, futures)
            books.append(Expected(followed, self.expected.nodes))
        payments = Payments([Discounted(each, discounts) for each in books], futures.repetitions)
        walk(futures, [payments, luck])
        flows, rest = payments.flows[0], payments.flows[0] - payments.flows[-1]
        weights = [timing.by_year(discounts, years, lag) for lag in (timing.lag, 1)]
        if discounting is None:
            return flows, rest + luck.total(*weights)
        lucky = luck.total(*(each.sum(axis=1, keepdims=True) for each in weights))[0]
        return flows.sum(axis=0), rest.sum(axis=0) + lucky

    def frame(self, flows: np.ndarray) -> pd.DataFrame:
        """Label years × paths as repetitions × years."""
        years = pd.Index(self.futures.year + np.arange(len(flows)), name="year")
        return pd.DataFrame(flows.T, columns=years)

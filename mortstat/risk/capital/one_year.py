"""One-year value at risk, after Richards, Currie and Ritchie (2014)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

from mortstat.actuarial.annuity import Discounting, Interest
from mortstat.base import checks
from mortstat.base.docstrings import described
from mortstat.base.errors import recorded_warnings, warn
from mortstat.base.text import spans
from mortstat.base.workers import one_blas_thread, run_tasks
from mortstat.data.frames import Labelled
from mortstat.data.shocks import PANDEMIC
from mortstat.forecast.forecaster import Forecaster
from mortstat.forecast.forecasting import Forecasting, populations_of, refitted, sources_of
from mortstat.forecast.group import GroupForecaster
from mortstat.forecast.options import (
    SIMULATION,
    VALUATION,
    DynamicsLike,
    JumpOff,
    Name,
    SimulationOptions,
)
from mortstat.forecast.remaking import Changes
from mortstat.forecast.sources.source import Source
from mortstat.forecast.values.valuation import first_year
from mortstat.models.combined.ensemble import ensembles_in, youngest_cohorts
from mortstat.risk.capital.batches import batchable, refit_together
from mortstat.risk.capital.measures import other_measures
from mortstat.risk.capital.next_year import NextYear
from mortstat.risk.capital.response import FEW_SCENARIOS, interpolate
from mortstat.risk.capital.results import OneYearVaR
from mortstat.risk.cohorts import Futures, Tabulated, tabulate
from mortstat.risk.expected import Discounted
from mortstat.risk.liability import Liability, Sources, warn_of_forecasts
from mortstat.risk.portfolio import PORTFOLIO, Portfolio, roll_of
from mortstat.risk.schedules import Timing
from mortstat.risk.statement import timing_text
from mortstat.risk.tails import enough, reaching

NextYears = dict[Name, NextYear]

# Tasks depend on the work alone, never on the workers, so the numbers do not either.
_BATCHED_TASK, _PLAIN_TASK = 200, 20
# Whole futures need no refit, so there can be more of them.
_LEAST_PATHS, _PATHS_A_SCENARIO = 2000, 5
# Apart from the streams of the paths.
_DEATHS = 7907


@dataclass(frozen=True)
class _Work:
    """A worker's task. `central` is the refit to the expected deaths, which the rest follow.

    `year` is simulated, and the book is valued in the year `start`.
    """

    central: Forecasting
    options: SimulationOptions
    book: Discounted
    year: int
    start: int

    def _values(self, sources: Sequence[Source]) -> np.ndarray:
        return self.book.values(Futures(sources, self.start))

    def _first(self, source: Source) -> int:
        return self.start - int(source.grid.years[-1])

    def _surface(self, source: Source) -> np.ndarray:
        first = self._first(source)
        return tabulate(source.central(), first, first + self.book.nodes.years - 1)

    def _projections(
        self, years: NextYears, scenario: int
    ) -> tuple[list[Source], list[np.ndarray]]:
        """Refit in the ordinary way, and raise an error if that does not converge."""
        with recorded_warnings() as heard:
            data = {name: year.extended(year.deaths[scenario]) for name, year in years.items()}
            again = refitted(self.central, data, Changes())
            sources = list(sources_of(again, self.options).values())
            surfaces = [self._surface(each) for each in sources]
        if stuck := [text for kind, text in heard if issubclass(kind, ConvergenceWarning)]:
            raise ValueError(stuck[0])
        return sources, surfaces

    def _passes_over(self, source: Source) -> bool:
        """Whether a refit took the new year for a shock, which elsewhere only a very bad one is."""
        if (year := source.grid.years[-1]) in PANDEMIC and source.trust[-1] == 0:
            raise ValueError(
                f"The refits take {year}, the simulated year, for part of the pandemic and "
                "pass over it, which would hide the risk. Name the outliers, so that they stay as "
                "they are: ms.ensemble(data, outliers=res.outliers), or "
                "fit_dynamics(outliers=[...])."
            )
        return bool(source.trust[-1] == 0 or (source.under and self._passes_over(source.under)))

    def run(self, years: NextYears) -> tuple[np.ndarray, list[str], int]:
        """Return the values, why any are missing, and how many refits passed over the new year."""
        values = np.full(len(next(iter(years.values())).deaths), np.nan)
        reasons, surfaces, passed = [], {}, 0
        with one_blas_thread(), recorded_warnings():
            if factors := batchable(self.central, self.options):
                done, source = refit_together(factors, years[None], self.options)
                if source is not None:
                    values[done] = self._values([source])
            for scenario in np.flatnonzero(np.isnan(values)).tolist():
                try:
                    sources, surfaces[scenario] = self._projections(years, scenario)
                except (ValueError, np.linalg.LinAlgError) as error:
                    reasons.append(str(error))
                else:
                    passed += any(map(self._passes_over, sources))
            if surfaces:
                like = sources_of(self.central, self.options).values()
                joined = (np.dstack(each) for each in zip(*surfaces.values(), strict=True))
                pairs = zip(like, joined, strict=True)
                tables = [Tabulated(each, rates, self._first(each)) for each, rates in pairs]
                values[list(surfaces)] = self._values(tables)
        return values, reasons, passed


def _require_refittable(res: object, options: SimulationOptions) -> None:
    if not isinstance(res, Forecasting):
        raise ValueError(
            f"res must be a fitted model or an ensemble, which is refitted, not a "
            f"{type(res).__name__}. Join separate fits with ms.joint(fits)."
        )
    if options.exog is not None and not isinstance(options.exog, pd.DataFrame | pd.Series):
        raise ValueError("exog must be a frame labelled by year, as the refits start a year later.")
    offsets: Any = (
        options.offset.values() if isinstance(options.offset, Mapping) else [options.offset]
    )
    if any(np.ndim(each) == 2 and not isinstance(each, pd.DataFrame) for each in offsets):
        raise ValueError(
            "offset must be a frame of ages × years, as the refits start a year later."
        )


def _next_years(res: Forecasting, options: SimulationOptions, year: int) -> NextYears:
    """The scenarios of every population that a refit needs, whether or not it is valued."""
    years, valued = {}, sources_of(res, options)
    books = any(source.under for source in valued.values())
    for number, (name, source) in enumerate(populations_of(res, options).items()):
        years[name] = NextYear.simulated(source, checks.stream(options.seed, _DEATHS, number))
        # A reference that lags its books gains its own next year, and lags them as before.
        last, may_lag = source.grid.years[-1], books and name not in valued
        if last >= year or (last < year - 1 and not may_lag):
            raise ValueError(
                f"The forecast rests on data that end in {last}, and on others that end in "
                f"{year - 1}, so there is no one next year to simulate. Fit all to the same "
                "last year."
            )
    return years


def _notes_on_trust(sources: Sources, year: int) -> list[str]:
    """Say how shock years bear on the result."""
    notes = []
    run = max(int(np.cumprod(source.trust[::-1] < 1).sum()) for source in sources.values())
    if run:
        passed = spans(range(year - run, year))
        notes.append(
            f"The forecast passes over {passed}, wholly or in part, so {year} also shows where "
            "the trend has gone since the last ordinary year. That raises the capital."
        )
    if year in PANDEMIC:
        notes.append(f"{year} is simulated as an ordinary year, with no pandemic.")
    return notes


class _Refits:
    """The scenarios' values, NaN until they are known, and what the refits have met."""

    def __init__(self, work: _Work, years: NextYears, n_jobs: int) -> None:
        self._work, self._n_jobs = work, n_jobs
        self._years = {name: year.with_mean() for name, year in years.items()}
        self._batched = batchable(work.central, work.options) is not None
        self._values = np.full(len(next(iter(self._years.values())).deaths), np.nan)
        self.values, self.reasons, self.passed = self._values[:-1], list[str](), 0

    def _run(self, scenarios: np.ndarray) -> tuple[np.ndarray, list[str], int]:
        size = _BATCHED_TASK if self._batched else _PLAIN_TASK
        parts = np.split(scenarios, range(size, len(scenarios), size))
        tasks = [{name: year.part(part) for name, year in self._years.items()} for part in parts]
        done = run_tasks(self._work.run, tasks, self._n_jobs, "Refits", list(map(len, parts)))
        values, reasons, passed = zip(*done, strict=True)
        return np.concatenate(values), list(chain(*reasons)), sum(passed)

    def _if_smooth(self, scenarios: np.ndarray) -> np.ndarray | None:
        values, reasons, passed = self._run(scenarios)
        if reasons or passed:
            return None
        self._values[scenarios] = values
        return values

    def interpolate(self, liability: Liability, alpha: float) -> list[str]:
        """Fill in the values from a response surface, if one serves, and say so."""
        years, year, held = self._years, self._work.year, []
        # A cohort's effect moves with the deaths at its age, and younger ones with the last known.
        edges = year - np.array(youngest_cohorts(self._work.central), int)
        for name, each in years.items():
            own = liability.pensions_by_age(name, each.data.grid, year)
            held.append(np.vstack([own, edges[:, None] == each.data.grid.ages]))
        if (found := interpolate(list(years.values()), held, alpha, self._if_smooth)) is None:
            return []
        self.values[:] = found.values
        return [
            f"{found.exact:,} scenarios were refitted. The rest come from a response surface, "
            f"which moves the capital by an estimated {found.error:.3%} at most: under a tenth of "
            "its standard error. Pass exact=True to refit them all."
        ]

    def finish(self) -> None:
        """Refit every scenario that has no value yet."""
        if len(rest := np.flatnonzero(np.isnan(self.values))):
            self.values[rest], self.reasons, self.passed = self._run(rest)


def _notes_on_refits(refits: _Refits, alpha: float, year: int) -> list[str]:
    """Say what is missing from the values."""
    values, reasons, notes = refits.values, refits.reasons, []
    if reasons:
        failure = f"{len(reasons):,} of {len(values):,} refits failed"
        if 2 * len(reasons) > len(values):
            raise ValueError(f"{failure}. The first: {reasons[0]}")
        notes.append(
            f"{failure}, and are left out, which may bias the tail. The first: {reasons[0]}"
        )
        warn(notes[-1], ConvergenceWarning)
    if refits.passed:
        notes.append(
            f"In {refits.passed:,} scenarios the refit took {year} for a shock, and passed over it."
        )
    if (good := len(values) - len(reasons)) < reaching(alpha):
        notes.append(
            f"{good} scenarios cannot reach a tail of {alpha:g}, so the capital is too low. Raise "
            f"repetitions to {enough(alpha):,}."
        )
        warn(notes[-1], EstimationWarning)
    return notes


@described(PORTFOLIO, VALUATION, SIMULATION)
def one_year_var(
    res: Forecaster | GroupForecaster,
    book: Portfolio,
    interest: Interest = 0.04,
    alpha: float = 0.005,
    repetitions: int = 1000,
    rng: checks.RngLike = None,
    n_jobs: int = 1,
    *,
    frequency: int = 1,
    advance: bool = False,
    dynamics: DynamicsLike | None = None,
    jump_off: JumpOff | None = None,
    parameter_uncertainty: bool | None = None,
    exog: Labelled | None = None,
    offset: Labelled | None = None,
    exact: bool = False,
) -> OneYearVaR:
    """Find how far one more year of data could move a portfolio's best estimate.

    Each scenario simulates next year's death rates, and the population's deaths at exposures
    rolled forward. The model and its dynamics are refitted with that year added, and the book is
    valued on the new central projection, at the start of the simulated year or at its own date.

    Parameters
    ----------
    res : fit, ensemble or group
        Anything with ``refit``, on data by single years. The reference of a book and the rest of a
        member's group get a simulated year too. An ensemble's references get none, and any data
        that they have for it are not used. A bootstrap's replicates give the scenarios, and its
        original fit is refitted.
    book : Portfolio
        The payments to value.
    alpha : float
        The chance that the capital falls short: 0.005 for Solvency II's 99.5%.
    repetitions : int
        The number of scenarios.
    rng : int or Generator, optional
        The same value gives the same scenarios on any number of workers.
    n_jobs : int
        joblib's workers; −1 uses all cores.
    dynamics : Dynamics, optional
        From its ``fit_dynamics``. Each refit estimates the same orders and
        options anew, and passes over the same outliers. Covariates given to it must
        include the simulated year.
    exact : bool
        Refit every scenario, even of an ensemble or of what rests on one. By default those refit
        the tail and enough others to hold the capital's error under a tenth of its standard error,
        and take the rest from a response surface. Other forecasters always refit every scenario.

    Returns
    -------
    OneYearVaR

    Examples
    --------
    >>> book = ms.Portfolio(pd.DataFrame({"age": [70], "pension": [1]}))
    >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
    >>> round(ms.one_year_var(res, book, alpha=0.05, repetitions=100, rng=0).capital, 2)
    0.02
    """
    roll, discounting, timing = roll_of(book), Discounting(interest), Timing(frequency, advance)
    alpha = checks.probability("alpha", alpha)
    count = checks.integer("repetitions", repetitions, 10)
    interpolates = not checks.flag("exact", exact) and count > FEW_SCENARIOS
    if alpha >= 0.5:
        raise ValueError(f"alpha is the upper tail: write {1 - alpha:g} for a level of {alpha:g}.")
    options = SimulationOptions(dynamics, jump_off, exog, offset, parameter_uncertainty)
    _require_refittable(res, options)
    options = options.drawing(1, count, rng)
    sources: Any = sources_of(res, options)
    liability = Liability(roll, sources, timing, None)
    today, discounts = liability.futures, liability.rows.discounts(discounting)
    best, _ = liability.best_estimate(discounting)
    if not best > 0:
        raise ValueError("The portfolio is worth nothing, so capital cannot be a share of it.")
    # A refit would take a passing shock for a lasting change.
    trend = replace(options, shocks=False)
    # A basis's table may be of a later year than the data behind its improvements.
    year = first_year(today.sources[0].grid, None)
    nexts = [first_year(each.grid, None) for each in populations_of(res, trend).values()]
    year = min(year, max(nexts, default=year))  # a stated basis has no data, and its refit says so
    years = _next_years(res, trend, year)
    steady = Futures(list(sources_of(res, trend.central()).values()), today.year)
    shocked, calm = (liability.values(discounting, each.central())[0] for each in (today, steady))
    fading = float(shocked - calm)
    liability.warn_of_thin_ages(discounting)
    warn_of_forecasts(res, options.central(), today.year)
    later = replace(trend.central(), dynamics=None)
    expected = {name: each.extended(each.expected) for name, each in years.items()}
    changes = Changes(dynamics, offset=offset, until=year - 1, next_year=True, exog=exog)
    with recorded_warnings():
        central = refitted(res, expected, changes)
    if any(each.grid.years[-1] < year for each in sources_of(central, later).values()):
        raise ValueError(
            f"A refit of {liability.name} leaves out {year}, the simulated year. Use a "
            "forecaster whose refit takes all the years that it is given."
        )

    work = _Work(central, later, Discounted(liability.expected, discounts), year, today.year)
    refits = _Refits(work, years, n_jobs)
    # An ensemble keeps its shocks when a year is added, so its refits change smoothly.
    notes = refits.interpolate(liability, alpha) if interpolates and ensembles_in(res) else []
    refits.finish()
    notes += _notes_on_refits(refits, alpha, year)

    paths = replace(options, repetitions=max(_LEAST_PATHS, _PATHS_A_SCENARIO * count))
    futures = Futures(list(sources_of(res, paths).values()), today.year)
    others = other_measures(liability, discounting, futures, alpha, best)
    facts = {
        "Forecast": liability.name,
        "Valued at the start of": liability.start,
        "Interest": str(discounting),
        "Payments": timing_text(liability),
    }
    notes = _notes_on_trust(sources, year) + notes
    if fading:
        notes.insert(0, "Shocks, fading or to come, take their expected course in every scenario.")
    return OneYearVaR(refits.values + fading, alpha, best, others, facts, notes)

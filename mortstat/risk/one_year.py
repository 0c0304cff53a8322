"""One-year value at risk, after Richards, Currie and Ritchie (2014)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

from mortstat.actuarial.annuity import Discounting, Interest
from mortstat.base import checks
from mortstat.base.docstrings import described
from mortstat.base.errors import recorded_warnings, warn
from mortstat.base.text import spans
from mortstat.base.workers import one_blas_thread, run_tasks
from mortstat.data.shocks import PANDEMIC
from mortstat.data.surface import MortalityData
from mortstat.fitting.fit import fit_of
from mortstat.forecast.dynamics import Dynamics, DynamicsOptions, options_of
from mortstat.forecast.forecaster import Forecaster, source_of
from mortstat.forecast.group import GroupForecaster, Member
from mortstat.forecast.options import (
    SIMULATION,
    VALUATION,
    DynamicsLike,
    JumpOff,
    Labelled,
    SimulationOptions,
)
from mortstat.forecast.sources.offsets import Offset
from mortstat.forecast.sources.source import Source
from mortstat.models.combined.ensemble import Ensemble
from mortstat.models.combined.joint import JointEnsemble
from mortstat.models.gapc.results import GAPCResults
from mortstat.models.groups.dynamics import GroupDynamics, group_options_of
from mortstat.models.groups.joint import JointFits
from mortstat.models.groups.model import model_state
from mortstat.models.groups.results import GroupResults
from mortstat.models.relative.results import RelativeResults
from mortstat.resampling.bootstrap import Bootstrap
from mortstat.risk.batches import can_batch, refit_together
from mortstat.risk.capital import OneYearVaR
from mortstat.risk.cohorts import Futures
from mortstat.risk.expected import Expected
from mortstat.risk.liability import Liability, Sources, warn_of_forecasts
from mortstat.risk.measures import other_measures
from mortstat.risk.next_year import NextYear
from mortstat.risk.portfolio import PORTFOLIO, Portfolio, roll_of
from mortstat.risk.schedules import Timing
from mortstat.risk.statement import timing_text
from mortstat.risk.tails import enough, reaching

Refittable = Forecaster | GroupForecaster
Years = dict[str | None, NextYear]

# Tasks depend on the work alone, never on the workers, so the numbers do not either.
_BATCHED_TASK, _PLAIN_TASK = 200, 20
# Whole futures need no refit, so there can be more of them.
_LEAST_PATHS, _PATHS_A_SCENARIO = 2000, 5
# Apart from the streams of the paths.
_DEATHS = 7907


def _sources(res: Refittable, options: SimulationOptions) -> Sources:
    if isinstance(res, GroupForecaster):
        return {name: source_of(res[name], options) for name in res}
    return {None: source_of(res, options)}


def _refit(res: Refittable, data: dict[str | None, MortalityData]) -> Refittable:
    if isinstance(res, GroupForecaster):
        return res.refit({name: data[name] for name in res})
    return res.refit(data[None])


class _Tabulated(Source):
    """The central projections of several refits as one source's paths, from the new year on."""

    def __init__(self, like: Source, surfaces: Sequence[np.ndarray]) -> None:
        super().__init__(like.data, len(surfaces), like.name)
        self._rates = np.concatenate(surfaces, axis=2)

    def rates(self, rows: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        return self._rates[rows, horizons]

    def central(self) -> Source:
        return self


@dataclass(frozen=True)
class _Work:
    """A worker's task. `central` is the refit to the expected deaths, which the rest follow."""

    central: Refittable
    options: SimulationOptions
    expected: Expected
    discounts: np.ndarray
    year: int

    def _values(self, sources: Sequence[Source]) -> np.ndarray:
        return self.expected.values(Futures(sources, self.year), self.discounts)

    def _projections(self, years: Years, scenario: int) -> tuple[list[Source], list[np.ndarray]]:
        """Refit in the ordinary way, and raise an error if that does not converge."""
        with recorded_warnings() as heard:
            data = {name: year.extended(year.deaths[scenario]) for name, year in years.items()}
            sources = list(_sources(_refit(self.central, data), self.options).values())
            surfaces = [each.central().surface(np.arange(self.expected.years)) for each in sources]
        if stuck := [text for kind, text in heard if issubclass(kind, ConvergenceWarning)]:
            raise ValueError(stuck[0])
        return sources, surfaces

    def _passes_over(self, source: Source) -> bool:
        """Whether a refit took the new year for a shock, which elsewhere only a very bad one is."""
        if source.trust[-1] == 0 and self.year in PANDEMIC:
            raise ValueError(
                f"The refits take {self.year}, the simulated year, for part of the pandemic and "
                "pass over it, which would hide the risk. Name the outliers, so that they stay as "
                "they are: ms.ensemble(data, outliers=res.outliers), or "
                "fit_dynamics(outliers=[...])."
            )
        return bool(source.trust[-1] == 0)

    def run(self, years: Years) -> tuple[np.ndarray, list[str], int]:
        """Return the values, why any are missing, and how many refits passed over the new year."""
        values = np.full(len(next(iter(years.values())).deaths), np.nan)
        reasons, surfaces, passed = [], {}, 0
        with one_blas_thread(), recorded_warnings():
            if isinstance(self.central, GAPCResults) and can_batch(self.central, self.options):
                done, source = refit_together(self.central, years[None], self.options)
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
                like = _sources(self.central, self.options).values()
                tables = map(_Tabulated, like, zip(*surfaces.values(), strict=True))
                values[list(surfaces)] = self._values(list(tables))
        return values, reasons, passed


def _settled(options: DynamicsOptions, dynamics: Dynamics) -> DynamicsOptions:
    """The shocks that "auto" found stay as they are: the simulated year is never one."""
    found = isinstance(options.outliers, str)
    return replace(options, outliers=dynamics.outliers or None) if found else options


def _central_refit(res: Refittable, years: Years, options: SimulationOptions) -> Refittable:
    data = {name: year.extended(year.expected) for name, year in years.items()}
    if isinstance(res, GroupResults | JointFits):
        joint = cast(GroupDynamics | None, options.dynamics)
        if joint is not None:
            joint = res.fit_dynamics(**vars(_settled(group_options_of(joint), joint)))
        return res.refit({name: data[name] for name in res}, dynamics=joint)
    if isinstance(res, Ensemble):
        return res.refit(data[None], outliers=res.outliers)
    if isinstance(res, JointEnsemble):
        return res.refit({name: data[name] for name in res}, outliers=res.outliers)
    if not isinstance(res, GAPCResults):
        return _refit(res, data)
    fit, weights, offset = fit_of(res), None, None
    if (past := fit.problem.weights) is not None:  # the new year is trusted as the best are
        weights = np.column_stack([past, np.full(len(past), past.max())])
    if (past := fit.problem.offset) is not None:
        future = Offset(fit.problem.data, fit.name, past, options.offset)
        rows = np.arange(len(past))
        offset = np.column_stack([past, future.at(rows, np.ones_like(rows))])
    dynamics = fit.own_dynamics(options.dynamics)
    dynamics = fit.fit_dynamics(_settled(options_of(dynamics), dynamics))
    return res.refit(data[None], dynamics=dynamics, weights=weights, offset=offset)


def _require_refittable(res: object, options: SimulationOptions) -> None:
    if isinstance(res, Bootstrap):
        raise ValueError(
            "Each scenario would need a bootstrap of its own. Give the original fit, boot.results."
        )
    if not isinstance(res, Forecaster | GroupForecaster):
        raise ValueError(
            f"res must be a fitted model or an ensemble, which is refitted, not a "
            f"{type(res).__name__}. Join separate fits with ms.joint(fits)."
        )
    if isinstance(res, Member):
        raise ValueError(
            "A member is refitted with its whole group. Give res.group, and the portfolio a column "
            f"population that says {res.name!r}."
        )
    if isinstance(res, GroupResults) and model_state(res.model)["given"].get("common") is not None:
        raise ValueError(
            "The common data of this fit would get no new year, so its trend would never move. "
            "Fit Li-Lee without common=, or use ms.joint."
        )
    if isinstance(res, RelativeResults):
        raise ValueError(
            "A book's next year needs its reference's too. Give "
            "ms.joint({'reference': ..., 'book': ...}), and the portfolio a column population."
        )
    if options.dynamics is not None and not isinstance(res, GAPCResults | GroupResults | JointFits):
        raise ValueError(
            f"The refits of a {type(res).__name__} take no dynamics. Leave them out; to make them "
            "a member's own, build it with res.refit(data, dynamics=dynamics)."
        )
    if options.offset is not None and not isinstance(res, GAPCResults):
        raise ValueError("offset can be carried into the refits of a single model only.")
    if options.exog is not None and not isinstance(options.exog, pd.DataFrame | pd.Series):
        raise ValueError("exog must be a frame labelled by year, as the refits start a year later.")
    if not isinstance(options.offset, pd.DataFrame) and np.asarray(options.offset).ndim == 2:
        raise ValueError(
            "offset must be a frame of ages × years, as the refits start a year later."
        )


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


def _gathered(
    done: Sequence[tuple[np.ndarray, list[str], int]], alpha: float, year: int
) -> tuple[np.ndarray, list[str]]:
    """Join the tasks' values, with notes on what is missing from them."""
    values, notes = np.concatenate([each for each, _, _ in done]), []
    if reasons := [reason for _, each, _ in done for reason in each]:
        failure = f"{len(reasons):,} of {len(values):,} refits failed"
        if 2 * len(reasons) > len(values):
            raise ValueError(f"{failure}. The first: {reasons[0]}")
        notes.append(
            f"{failure}, and are left out, which may bias the tail. The first: {reasons[0]}"
        )
        warn(notes[-1], ConvergenceWarning)
    if passed := sum(each for _, _, each in done):
        notes.append(
            f"In {passed:,} scenarios the refit took {year} for a shock, and passed over it."
        )
    if (good := len(values) - len(reasons)) < reaching(alpha):
        notes.append(
            f"{good} scenarios cannot reach a tail of {alpha:g}, so the capital is too low. Raise "
            f"repetitions to {enough(alpha):,}."
        )
        warn(notes[-1], EstimationWarning)
    return values, notes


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
) -> OneYearVaR:
    """Find how far one more year of data could move a portfolio's best estimate.

    Each scenario simulates next year's death rates, and the population's deaths at exposures
    rolled forward. The model and its dynamics are refitted with that year added, and the book is
    valued on the new central projection, at the start of the simulated year.

    Parameters
    ----------
    res : fit, ensemble or group
        Anything with ``refit``, on data by single years.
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
        From the ``fit_dynamics`` of a fit or a group. Each refit estimates the same orders and
        options anew, and passes over the same outliers. Covariates given to it must
        include the simulated year.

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
    if alpha >= 0.5:
        raise ValueError(f"alpha is the upper tail: write {1 - alpha:g} for a level of {alpha:g}.")
    options = SimulationOptions(dynamics, jump_off, exog, offset, parameter_uncertainty)
    _require_refittable(res, options)
    options = options.drawing(1, count, rng)
    sources = _sources(res, options)
    liability = Liability(roll, sources, timing, None)
    today, discounts = liability.futures, liability.expected.discounts(discounting)
    best = float(liability.values(discounting, today.central())[0])
    if not best > 0:
        raise ValueError("The portfolio is worth nothing, so capital cannot be a share of it.")
    dispersion = fit_of(res).likelihood.dispersion if isinstance(res, GAPCResults) else 0.0
    years = {
        name: NextYear.simulated(source, dispersion, checks.stream(options.seed, _DEATHS, number))
        for number, (name, source) in enumerate(sources.items())
    }
    liability.warn_of_thin_ages(discounting)
    warn_of_forecasts(res, options.central(), today.year)
    later = replace(options.central(), dynamics=None)
    with recorded_warnings():
        try:
            central = _central_refit(res, years, options)
        except NotImplementedError as error:
            raise ValueError(f"One-year value at risk needs a refit method. {error}") from None
    if any(each.grid.years[-1] != today.year for each in _sources(central, later).values()):
        raise ValueError(
            f"A refit of {liability.name} leaves out {today.year}, the simulated year. Use a "
            "forecaster whose refit takes all the years that it is given."
        )

    size = _BATCHED_TASK if can_batch(central, later) else _PLAIN_TASK
    starts = range(0, count, size)
    tasks = [{name: y.part(slice(i, i + size)) for name, y in years.items()} for i in starts]
    work = _Work(central, later, liability.expected, discounts, today.year)
    sizes = [min(size, count - first) for first in starts]
    done = run_tasks(work.run, tasks, n_jobs, "Refits", sizes)
    values, notes = _gathered(done, alpha, today.year)

    paths = replace(options, repetitions=max(_LEAST_PATHS, _PATHS_A_SCENARIO * count))
    futures = Futures(list(_sources(res, paths).values()), today.year)
    others = other_measures(liability, discounting, futures, alpha, best)
    facts = {
        "Forecast": liability.name,
        "Valued at the start of": str(today.year),
        "Interest": str(discounting),
        "Payments": timing_text(liability),
    }
    notes = _notes_on_trust(sources, today.year) + notes
    return OneYearVaR(values, alpha, best, others, facts, notes)

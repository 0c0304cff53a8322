"""The period indexes of several fits side by side: their one process, and their one draw."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import cast
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.text import spans
from mortstat.data.axes import positions
from mortstat.data.grid import Grid
from mortstat.data.shocks import shock_years
from mortstat.dynamics import fit_process
from mortstat.dynamics.level_process import fit_error_correction, fit_reverting
from mortstat.dynamics.process import Process
from mortstat.dynamics.protocol import IndexProcess
from mortstat.dynamics.sample import read_sample, row_weights
from mortstat.dynamics.views import Conditioned
from mortstat.estimation.predictor import Terms
from mortstat.fitting.fit import Fit
from mortstat.forecast.dynamics import (
    RANDOM_WALK,
    Drivers,
    Dynamics,
    DynamicsOptions,
    drivers_of,
    require_dynamics,
)
from mortstat.forecast.members import about
from mortstat.forecast.options import SimulationOptions
from mortstat.forecast.sources.source import Source
from mortstat.models.groups.dynamics import GroupDynamics, GroupOptions
from mortstat.models.relative.book import book_dynamics
from mortstat.projection.index_paths import IndexColumns, IndexPaths
from mortstat.projection.source import index_source
from mortstat.projection.trend import WithTrend
from mortstat.resampling.bootstrap import refitted

# The first is the stream of a lone fit's period indexes.
_PERIOD, _MEMBERS = 0, 100

Draw = tuple[IndexPaths, IndexPaths]  # the mean, and the paths


class _WithYear(IndexColumns):
    """The columns of a fit whose last index is the calendar year, which is not drawn."""

    def __init__(self, whole: IndexPaths, columns: Sequence[int], skip: int, fit: Fit) -> None:
        super().__init__(whole, columns, skip)
        grid, self._past = fit.problem.data.grid, fit.regular_index.to_numpy()
        self._trend = grid.all_years - grid.years.mean()

    @cached_property
    def processes(self) -> Sequence[IndexProcess]:
        return [WithTrend(each, self._past, self._trend, np.zeros(1)) for each in super().processes]

    def future(self, steps: int) -> np.ndarray:
        paths, step = super().future(steps)[:steps], self._trend[1] - self._trend[0]
        years = self._trend[-1] + step * np.arange(1, steps + 1)
        return np.hstack([paths, years[:, None, None] + 0 * paths[:, :1]])


@dataclass(frozen=True, eq=False)
class SharedIndexes:
    """`frame` has every index in every period, and `columns` are those of each of `fits`.

    The process is estimated on the years up to `origin` in which all indexes are known, and is
    conditioned on whatever is known later. `walks` marks Li-Lee's common indexes. `books` keep
    processes of their own, and `replicates` are a bootstrap's terms, one for each of its frames.
    """

    name: str
    fits: dict[str, Fit]
    columns: dict[str, list[str]]
    frame: pd.DataFrame
    origin: int
    usual: GroupOptions
    walks: np.ndarray | None = None
    books: dict[str, Fit] = field(default_factory=dict)
    replicates: dict[str, Terms] = field(default_factory=dict)
    replicate_frames: np.ndarray = field(default_factory=lambda: np.empty(0))

    @cached_property
    def grid(self) -> Grid:
        """One whose years are those of `frame`."""
        first = next(iter(self.fits.values())).problem.data.grid
        return replace(first, years=self.frame.index.to_numpy())

    @cached_property
    def shared(self) -> pd.DataFrame:
        """The years that the process is estimated on; a gap in one index is a gap in all."""
        frame = self.frame.loc[: self.origin]
        complete = frame.notna().all(axis=1)
        return frame.where(complete, axis=0).loc[complete.idxmax() :]

    def notes(self) -> list[str]:
        if len(self.shared) == len(self.frame):
            return []
        years = spans(self.shared.index, self.grid.step)
        later = " Forecasts take account of the later values that are known."
        return [
            f"The joint process is estimated on {years}, the years that all its indexes have."
            + later * bool(self.origin < self.frame.index[-1])
        ]

    def trust(self, options: DynamicsOptions) -> pd.Series:
        """The weight of each period in `frame`."""
        labels, weights, outliers = self.grid.years, options.weights, options.outliers
        if isinstance(outliers, str):
            checks.choice("outliers", outliers, ["auto"])
            found = {y for fit in self.fits.values() for y in shock_years(fit.problem.data)}
            # A year that was given a weight has been judged already.
            outliers = [year for year in found if weights is None or year not in weights]
        trust = pd.Series(row_weights(labels, outliers, weights), self.frame.index)
        for fit in self.fits.values() if weights is None else ():
            trust = np.minimum(trust, row_weights(labels, None, fit.problem.year_weights()))
        return trust

    def window(self, options: DynamicsOptions) -> np.ndarray | None:
        years, step = self.grid.years, self.grid.step
        return (
            None if options.years is None else years[positions("years", options.years, years, step)]
        )

    def removed(self, trust: np.ndarray) -> pd.DataFrame:
        """What smoothing took from the indexes; a process must see them with it put back."""
        removed = pd.DataFrame(0.0, self.frame.index, self.frame.columns)
        for name, fit in self.fits.items():
            if fit.outcome.smoothness is not None:
                rows = self.frame.index.get_indexer(fit.problem.data.grid.all_years)
                removed.iloc[rows, self._positions(name)[:1]] = fit.removed(trust[rows])
        return removed

    def unsmoothed(self, trust: pd.Series) -> pd.DataFrame:
        return self.shared + self.removed(trust.to_numpy()).loc[self.shared.index]

    def _process(self, options: GroupOptions, trust: pd.Series) -> Process | IndexProcess:
        indexes, period = self.unsmoothed(trust), options.period
        limit = options.limit(self.grid.step)
        trust = trust[indexes.index]
        weights, window = trust[trust < 1], self.window(options)
        if limit is not None and (self.walks is None or period is not None):
            raise ValueError(
                "coherent constrains the deviations in Li-Lee's own process. To tie other indexes "
                'together, leave it out and give period="vecm".'
            )
        if isinstance(period, IndexProcess):
            unusable = options.years, options.exog, options.prune
            if any(each is not None for each in unusable) or weights.any():
                raise ValueError(
                    "A process of your own takes no years, exog, prune or weights between 0 and 1."
                )
            return period.refit(indexes.where(trust > 0, axis=0).to_numpy(copy=True))
        if options.is_vecm or (period is None and self.walks is not None):
            if options.method != "mle" or options.prune is not None:
                raise ValueError("method and prune need an order, such as period=(1, 1, 0).")
            sample = read_sample(indexes, None, options.exog, weights)
            if options.is_vecm:
                return fit_error_correction(sample, window, options.rank, options.lags)
            return fit_reverting(sample, window, cast(np.ndarray, self.walks), limit)
        return fit_process(
            indexes,
            RANDOM_WALK if period is None else period,
            method=options.method,
            prune=options.prune,
            exog=options.exog,
            window=window,
            weights=weights,
        )

    @cached_property
    def _fingerprint(self) -> np.ndarray:
        fits = [*self.fits.values(), *self.books.values()]
        return np.concatenate([fit.outcome.params for fit in fits])

    def fit_dynamics(self, options: GroupOptions) -> GroupDynamics:
        trust = self.trust(options)
        period, members = self._process(options, trust), {}
        has_cohorts = any(len(fit.problem.births) for fit in self.fits.values())
        if options.cohort is not None and not has_cohorts:
            raise ValueError(f"No member of {self.name} has a cohort index; leave out cohort.")
        for name, fit in self.fits.items():
            own, cohort = trust.loc[fit.problem.data.grid.all_years], None
            if len(fit.problem.births):
                with about(name):
                    cohort = fit.cohort_process(fit.usual if options.cohort is None else options)
            members[name] = Dynamics(None, cohort, fit.outcome.params, DynamicsOptions(), own)
        for name, fit in self.books.items():
            weights = {**fit.problem.year_weights(), **trust[trust < 1].to_dict()}
            with about(name):
                members[name] = book_dynamics(fit, replace(fit.usual, weights=weights), None)
        return GroupDynamics(period, None, self._fingerprint, options, trust, members)

    @cached_property
    def _usual_dynamics(self) -> GroupDynamics:
        return self.fit_dynamics(self.usual)

    def dynamics(self, given: object) -> GroupDynamics:
        """The default dynamics, or those given once they are known to be this group's."""
        if given is None:
            return self._usual_dynamics
        checked = require_dynamics(given, self._fingerprint, self.name, "outliers='auto'")
        return cast(GroupDynamics, checked)

    def _positions(self, name: str) -> list[int]:
        return self.frame.columns.get_indexer(self.columns[name]).tolist()

    def _given_later(
        self, dynamics: GroupDynamics, values: np.ndarray, again: bool
    ) -> IndexProcess:
        """The process from the origin on, if the indexes are `values`; `again` re-estimates it."""
        drivers = drivers_of(dynamics)
        if any(fit.outcome.smoothness for fit in self.fits.values()):
            values = values + self.removed(drivers.trust).to_numpy()
        values = np.where(drivers.trust[:, None] > 0, values, np.nan)
        past, later = np.split(values, [np.count_nonzero(self.grid.years <= self.origin)])
        (process,) = drivers.period
        if again:
            process = process.refit(past[-len(self.shared) :])
        return process if np.isnan(later).all() else Conditioned(process, later)

    @cached_property
    def _refitted(
        self,
    ) -> WeakKeyDictionary[GroupDynamics, dict[str | None, Sequence[IndexProcess]]]:
        """The replicates' cohort processes by member, and their joint processes under None."""
        return WeakKeyDictionary()

    def _central_process(self, given: object) -> Sequence[IndexProcess]:
        return [self._given_later(self.dynamics(given), self.frame.to_numpy(), again=False)]

    def _replicate_processes(self, given: object) -> Sequence[IndexProcess]:
        dynamics = self.dynamics(given)
        if None not in (done := self._refitted.setdefault(dynamics, {})):
            frames = self.replicate_frames
            done[None] = [self._given_later(dynamics, each, again=True) for each in frames]
        return done[None]

    def draw(self, options: SimulationOptions) -> Draw:
        central = partial(self._central_process, options.dynamics)
        find = partial(self._replicate_processes, options.dynamics) if self.replicates else central
        mean = IndexPaths(central, options.central(), None)
        return mean, IndexPaths(find, options, _PERIOD, len(self.replicate_frames) or 1)

    def _drivers(self, name: str, given: object) -> Drivers:
        return drivers_of(self.dynamics(given).members[name])

    def _replicate_drivers(self, name: str, given: object) -> Drivers:
        own, done = self._drivers(name, given), self._refitted.setdefault(self.dynamics(given), {})
        if name not in done:
            done[name] = refitted(self.fits[name].problem, own, self.replicates[name]).cohort
        return replace(own, cohort=done[name])

    def source(self, name: str, options: SimulationOptions, draw: Draw) -> Source:
        """One member's futures. What is its own, a cohort index or noise, has its own seed."""
        fit, given = self.fits[name], options.dynamics
        if position := list(self.fits).index(name):
            seed = checks.seed_from(checks.stream(options.seed, _MEMBERS, position))
            options = replace(options, seed=seed)
        skip = int(fit.problem.data.grid.years[-1] - self.origin) // self.grid.step
        view = partial(_WithYear, fit=fit) if fit.problem.declaration.trend else IndexColumns
        mean, paths = (view(each, self._positions(name), skip) for each in draw)
        return index_source(
            fit,
            options,
            partial(self._replicate_drivers, name, given) if self.replicates else None,
            self.replicates.get(name),
            central=partial(self._drivers, name, given),
            shared=(mean, paths),
        )

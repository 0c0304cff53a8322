"""What was estimated. Everything that works on a fit takes this, and not the results object."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from mortstat.base.workers import one_blas_thread
from mortstat.dynamics import fit_process
from mortstat.dynamics.process import Process
from mortstat.dynamics.protocol import IndexProcess
from mortstat.estimation.constraints import Constraints, identify
from mortstat.estimation.likelihoods import Likelihood
from mortstat.estimation.predictor import Terms
from mortstat.fitting.covariance import inverse_information
from mortstat.fitting.estimators import CLASSICAL, Outcome
from mortstat.fitting.problem import Problem
from mortstat.forecast.dynamics import (
    RANDOM_WALK,
    Drivers,
    Dynamics,
    DynamicsOptions,
    drivers_of,
    require_dynamics,
)
from mortstat.models.surface import SurfaceResults, estimates_of
from mortstat.projection.trend import WithTrend


@dataclass(frozen=True, eq=False)
class Fit:
    """A problem, its estimates, and the dynamics that it forecasts with by default."""

    problem: Problem
    outcome: Outcome
    usual: DynamicsOptions = field(default_factory=DynamicsOptions)

    def __post_init__(self) -> None:
        if (smoothness := self.outcome.smoothness) is not None:
            object.__setattr__(self, "problem", self.problem.smoothed_by(smoothness.array))

    @property
    def name(self) -> str:
        return self.problem.declaration.name

    @property
    def at_maximum(self) -> bool:
        return not self.outcome.failure and self.outcome.method not in CLASSICAL

    @cached_property
    def theta(self) -> np.ndarray:
        return self.problem.unpack(self.outcome.params)[0]

    @cached_property
    def likelihood(self) -> Likelihood:
        return self.problem.unpack(self.outcome.params)[1]

    @cached_property
    def terms(self) -> Terms:
        return self.problem.predictor.split(self.theta)

    @cached_property
    def eta(self) -> np.ndarray:
        return self.problem.predictor.eta(self.terms)

    @cached_property
    def rate(self) -> np.ndarray:
        return self.likelihood.link.rate(self.eta)

    @property
    def fitted_deaths(self) -> np.ndarray:
        """0 in the cells that are left out."""
        support, deaths = self.problem.support, self.problem.cells.deaths
        return np.where(support.live, self.likelihood.mean(self.rate), deaths * support.counted)

    @cached_property
    def constraints(self) -> Constraints:
        problem = self.problem
        with one_blas_thread():
            return identify(problem.predictor, problem.support, self.theta, problem.convention)[1]

    @cached_property
    def inverse_information(self) -> np.ndarray:
        params = self.outcome.params
        return inverse_information(self.problem, params, self.constraints, self.at_maximum)

    @property
    def period_index(self) -> pd.DataFrame:
        problem, kappa = self.problem, self.terms.kappa[: self.problem.predictor.indexes]
        names = [f"kappa{i + 1}" for i in range(len(kappa))]
        return pd.DataFrame(
            np.where(problem.support.years, kappa, np.nan).T, problem.data.years, names
        )

    @property
    def regular_index(self) -> pd.DataFrame:
        """The period indexes with a row for every period, so that missing years stay gaps."""
        return self.period_index.reindex(pd.Index(self.problem.data.grid.all_years, name="year"))

    def removed(self, trust: np.ndarray) -> np.ndarray:
        """What smoothing took from κ beyond sampling noise, as all periods × 1.

        A process fitted to a smoothed index would have almost no variance, so this is put back.
        It is 0 in the first and last trusted years: a random walk keeps its start and its drift.
        """
        grid, removed = self.problem.data.grid, np.zeros((len(trust), 1))
        if not self.problem.declaration.smoothing.get("kappa"):
            return removed
        scores, weights = (
            e.sum(axis=0) for e in self.likelihood.unweighted().derivatives(self.rate)
        )
        rows, seen = grid.horizons(grid.years) - 1, weights > 0
        rows, gaps, noise = rows[seen], scores[seen] / weights[seen], 1 / weights[seen]
        sure = np.flatnonzero(trust[rows] == trust[rows].max())
        share = 1 - len(sure) / max(np.sum(gaps[sure] ** 2 / noise[sure]), len(sure))
        gaps, ends = np.log1p(np.sqrt(share) * gaps), sure[[0, -1]]
        removed[rows, 0] = gaps - np.interp(rows, rows[ends], gaps[ends])
        return removed

    def unsmoothed_index(self, trust: pd.Series) -> pd.DataFrame:
        """`regular_index` as a process should see it."""
        if self.outcome.smoothness is None:
            return self.regular_index
        return self.regular_index + self.removed(trust.to_numpy())

    @property
    def cohort_index(self) -> pd.Series | None:
        if not len(births := self.problem.births):
            return None
        values = np.where(self.problem.support.cohorts, self.terms.gamma, np.nan)
        return pd.Series(values, births, name="gamma")

    @property
    def known_cohorts(self) -> pd.Series | None:
        """γ up to the last estimable cohort; later ones are forecast like those not yet born."""
        gamma = self.cohort_index
        return None if gamma is None else gamma.loc[: gamma.last_valid_index()]

    def cohort_process(self, options: DynamicsOptions) -> Process | IndexProcess | None:
        gamma, order = self.known_cohorts, options.cohort
        if gamma is None:
            if order is not None:
                raise ValueError(f"{self.name} has no cohort index; leave out cohort.")
            return None
        if isinstance(order, IndexProcess):
            return _own_process(order, gamma.to_frame())
        if order is None:
            return fit_process(gamma, self.problem.declaration.cohort_order, method=options.method)
        return fit_process(gamma, order, method=options.method, prune=options.prune)

    def _period_process(
        self, options: DynamicsOptions, trust: pd.Series
    ) -> Process | IndexProcess | None:
        indexes = self.unsmoothed_index(trust)
        if not len(indexes.columns):
            given = options.years, options.outliers, options.exog, options.weights
            if options.period != RANDOM_WALK or any(each is not None for each in given):
                raise ValueError(f"{self.name} has no period index to fit a process to.")
            return None
        if isinstance(options.period, IndexProcess):
            unusable = options.years, options.exog, options.prune
            if any(each is not None for each in unusable) or not trust.isin([0, 1]).all():
                raise ValueError(
                    "A process of your own takes no years, exog, prune or weights between 0 and 1."
                )
            return _own_process(options.period, indexes.where(trust > 0, axis=0))
        settings: dict[str, Any] = {"exog": options.exog, "weights": trust[trust < 1]}
        if options.years is not None:
            settings["window"] = self.problem.data.select(years=options.years).years
        return fit_process(
            indexes, options.period, method=options.method, prune=options.prune, **settings
        )

    def fit_dynamics(self, options: DynamicsOptions) -> Dynamics:
        trust = options.trust(self.problem.data, self.problem.year_weights())
        period, cohort = self._period_process(options, trust), self.cohort_process(options)
        return Dynamics(period, cohort, self.outcome.params, options, trust)

    @cached_property
    def _usual_dynamics(self) -> Dynamics:
        return self.fit_dynamics(self.usual)

    def own_dynamics(self, given: object) -> Dynamics:
        """The default dynamics, or those given once they are known to be this fit's."""
        if given is None:
            return self._usual_dynamics
        return require_dynamics(given, self.outcome.params, self.name)

    @cached_property
    def _with_trend(self) -> WeakKeyDictionary[Dynamics, Dynamics]:
        return WeakKeyDictionary()

    def dynamics(self, given: object) -> Dynamics:
        """`own_dynamics`, with a process for every period index, even one that is known."""
        dynamics, grid = self.own_dynamics(given), self.problem.data.grid
        if not self.problem.declaration.trend:
            return dynamics
        if dynamics not in self._with_trend:
            own, trend = drivers_of(dynamics), grid.all_years - grid.years.mean()
            past, removed = self.regular_index.to_numpy(), self.removed(own.trust)
            process = WithTrend(own.period[0], past, trend, removed)
            self._with_trend[dynamics] = replace(dynamics, period=process)
        return self._with_trend[dynamics]

    def drivers(self, given: object) -> Drivers:
        return drivers_of(self.dynamics(given))


def _own_process(process: IndexProcess, indexes: pd.DataFrame) -> IndexProcess:
    fitted, wanted = process.refit(indexes.to_numpy(copy=True)), (2, indexes.shape[1])
    if not isinstance(fitted, IndexProcess) or np.shape(fitted.mean(2)) != wanted:
        raise ValueError(
            f"{type(process).__name__}.refit must return a process whose mean(steps) is steps × "
            f"{wanted[1]}, a column for each index."
        )
    return fitted


def fit_of(results: object) -> Fit:
    """What lies behind the results of an age-period-cohort model."""
    if not isinstance(results, SurfaceResults) or not isinstance(fit := estimates_of(results), Fit):
        raise ValueError(
            f"This needs the fit of an age-period-cohort model, not a {type(results).__name__}."
        )
    return fit

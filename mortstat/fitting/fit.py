"""What was estimated. Everything that works on a fit takes this, and not the results object."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from mortstat.base.workers import one_blas_thread
from mortstat.estimation.constraints import Constraints, identify
from mortstat.estimation.likelihoods import Likelihood
from mortstat.estimation.predictor import Terms
from mortstat.fitting.covariance import inverse_information
from mortstat.fitting.estimators import CLASSICAL, Outcome
from mortstat.fitting.problem import Problem


class Unexplained(NamedTuple):
    """What a fit to smoothed curves leaves out.

    Each year's underlying η is off by `root` (ages × any) times standard normals. `misfit` is as
    `misfit_variance`, but about the smoothed curves; rates alone have none.
    """

    root: np.ndarray
    misfit: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Fit:
    """A problem and its estimates; `scale` is the overdispersion that it was asked to allow for."""

    problem: Problem
    outcome: Outcome
    scale: float = 1.0
    unexplained: Unexplained | None = None

    def __post_init__(self) -> None:
        if (smoothness := self.outcome.smoothness) is not None:
            object.__setattr__(self, "problem", self.problem.smoothed_by(smoothness.array))

    @property
    def name(self) -> str:
        return self.problem.declaration.name

    @property
    def at_maximum(self) -> bool:
        return not self.outcome.failure and self.outcome.method not in (*CLASSICAL, "bayes")

    @property
    def jump_off(self) -> Literal["fitted", "actual"]:
        """Where its forecasts start by default."""
        return "actual" if self.outcome.method == "lee-miller" else "fitted"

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

    @property
    def scatter(self) -> np.ndarray:
        """As `Source.scatter`."""
        return np.array([[self.likelihood.dispersion], [self.scale]])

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
    def covariates(self) -> dict[str, pd.Series]:
        """In their own units, and in the years of the data alone."""
        exog = self.problem.exog
        return {} if exog is None else dict(exog.loc[self.problem.data.years].items())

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

    @property
    def cohort_index(self) -> pd.Series | None:
        if not len(self.problem.births):
            return None
        values = np.where(self.problem.support.cohorts, self.terms.gamma, np.nan)
        return pd.Series(values, self.problem.cohort_labels, name="gamma")

    @property
    def known_cohorts(self) -> pd.Series | None:
        """γ up to the last estimable cohort; later ones are forecast like those not yet born."""
        gamma = self.cohort_index
        return None if gamma is None else gamma.loc[: gamma.last_valid_index()]

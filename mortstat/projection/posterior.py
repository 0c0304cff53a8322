"""The indexes of a Bayesian fit: each draw is a set of estimates, with its own processes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from mortstat.base import checks
from mortstat.base.saving import Saveable, State
from mortstat.dynamics.process import Process
from mortstat.dynamics.protocol import IndexProcess
from mortstat.dynamics.sample import interpolate
from mortstat.dynamics.specification import RANDOM_WALK
from mortstat.dynamics.varma import square_root
from mortstat.fitting.fit import Fit
from mortstat.fitting.posterior import Posterior, fit_posterior, with_priors
from mortstat.forecast.dynamics import Dynamics
from mortstat.forecast.dynamics_options import DynamicsOptions
from mortstat.forecast.options import Name
from mortstat.projection.factors import Factors, Processes


@dataclass(frozen=True, eq=False)
class PosteriorProcess(Saveable):
    """x(t) = `rho`·x(t − 1) + drift + e(t), where e has the given covariance `sigma`.

    An AR(1) has no drift. A random walk's is normal about the mean step of `values`.
    """

    _kind = "posterior_process"
    gaussian = True

    values: np.ndarray
    sigma: np.ndarray
    rho: float = 1.0

    def _state(self) -> State:
        return dict(vars(self))

    @classmethod
    def _restore(cls, state: State) -> PosteriorProcess:
        return cls(**state)

    def refit(self, values: np.ndarray) -> PosteriorProcess:
        return replace(self, values=values)

    def _ends(self) -> tuple[int, np.ndarray, float]:
        """The last row that is known, the drift, and the steps that it rests on."""
        first, last = np.flatnonzero(~np.isnan(self.values[:, 0]))[[0, -1]]
        span = last - first if self.rho == 1 else np.inf
        return last, (self.values[last] - self.values[first]) / span, span

    @property
    def filled(self) -> np.ndarray:
        filled, (last, drift, _) = interpolate(self.values), self._ends()
        return filled + np.outer((np.arange(len(filled)) - last).clip(0), drift)

    def _ahead(self, steps: int) -> np.ndarray:
        """Steps from the last known row; the rows after it count too."""
        return np.arange(steps) + len(self.values) - self._ends()[0]

    def mean(self, steps: int, exog: ArrayLike | None = None) -> np.ndarray:
        (last, drift, _), ahead = self._ends(), self._ahead(steps)[:, None]
        return self.rho**ahead * self.values[last] + ahead * drift

    def cov(self, steps: int) -> np.ndarray:
        ahead = self._ahead(steps)
        variances = np.cumsum(self.rho ** (2 * np.arange(ahead[-1])))
        apart = abs(ahead - ahead[:, None])
        shared = variances[np.minimum.outer(ahead, ahead) - 1] * self.rho**apart
        return np.einsum("st,ij->sitj", shared, self.sigma)

    def simulate(
        self,
        steps: int,
        repetitions: int,
        seed: int,
        *,
        parameter_uncertainty: bool = False,
        exog: ArrayLike | None = None,
    ) -> np.ndarray:
        reach, shape = self._ahead(steps)[-1], (len(self.sigma), repetitions)
        normals = checks.stream(seed).standard_normal((1 + reach, *shape))
        shocks = normals[1:] + parameter_uncertainty * normals[0] / np.sqrt(self._ends()[2])
        for step in range(1, reach):
            shocks[step] += self.rho * shocks[step - 1]
        return self.mean(steps)[:, :, None] + square_root(self.sigma) @ shocks[-steps:]


@dataclass(frozen=True, eq=False)
class PosteriorFactors(Factors):
    """Any other process than the posterior's is estimated on each draw, as on a replicate."""

    posterior: Any = None

    @classmethod
    def drawn(cls, posterior: Posterior, usual: DynamicsOptions) -> Factors:
        problem = posterior.problem
        means = cls.of(
            problem.name, {None: posterior.fit}, usual, uncertain=True, posterior=posterior
        )
        return means.replicated({None: problem.predictor.split(posterior.theta(posterior.carried))})

    def alike(self, fit: Fit, usual: DynamicsOptions) -> Factors:
        if fit is self.posterior.fit:
            return self.drawn(self.posterior, usual)
        problem = with_priors(fit.problem, fit.problem.has_dispersion)
        return self.drawn(fit_posterior(problem), usual)

    def _walk(self, row: np.ndarray) -> PosteriorProcess:
        """Covariates walk independently of the indexes, as the model takes them to be given."""
        values, sigma = self.shared(self.values), self.posterior.variances(row).steps
        if self.covariates:
            changes = np.diff(interpolate(self.values[:, len(sigma) :]), axis=0)
            sigma = block_diag(sigma, np.cov(changes.T))
        return PosteriorProcess(values, sigma)

    def _reverting(self, row: np.ndarray) -> PosteriorProcess:
        _, rho, sigma, _ = self.posterior.variances(row)
        gamma = self.posterior.fit.known_cohorts.to_numpy()[:, None]
        return PosteriorProcess(gamma, np.array([[sigma**2]]), float(rho))

    def _fit_period(self, options: DynamicsOptions, trust: pd.Series) -> Process | IndexProcess:
        asked = options.years, options.exog, options.breaks, options.trend, options.prune
        plain = options.period in (None, RANDOM_WALK) and options.method == "mle"
        doubted = trust.to_numpy()[~np.isnan(self.values).any(axis=1)] < 1
        if not plain or doubted.any() or any(each is not None for each in asked):
            return super()._fit_period(options, trust)
        return self._walk(self.posterior.mean)

    def _fit_cohort(self, name: Name, options: DynamicsOptions) -> Process | IndexProcess | None:
        if options.cohort is not None or self.fits[name].known_cohorts is None:
            return super()._fit_cohort(name, options)
        return self._reverting(self.posterior.mean)

    def estimate(self, dynamics: Dynamics, replicate: int | None = None) -> Processes:
        if replicate is not None:
            row = self.posterior.carried[replicate]
            if isinstance(dynamics.period, PosteriorProcess):
                dynamics = replace(dynamics, period=self._walk(row))
            if isinstance(dynamics.cohort, PosteriorProcess):
                dynamics = replace(dynamics, cohort=self._reverting(row))
        return super().estimate(dynamics, replicate)

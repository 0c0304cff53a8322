"""The Bayesian fit of an age-period-cohort model."""

from __future__ import annotations

from dataclasses import fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.canvas import AxesLike
from mortstat.base.errors import Unsupported
from mortstat.base.saving import Saveable, State
from mortstat.base.tables import Summarised, Summary, facts_table, frame_table
from mortstat.base.workers import one_blas_thread
from mortstat.data.grid import extent
from mortstat.fitting import derivatives
from mortstat.fitting.posterior import Posterior, with_priors
from mortstat.fitting.sample import CountedCells
from mortstat.forecast.checks.check import Advice
from mortstat.forecast.dynamics_options import DynamicsOptions
from mortstat.forecast.forecaster import Forecaster
from mortstat.forecast.options import Name, SimulationOptions
from mortstat.forecast.remaking import Changes, Populations, Resampling
from mortstat.forecast.sources.source import Source
from mortstat.models.gapc.plausibility import advice_on
from mortstat.models.gapc.plots import plot_terms
from mortstat.models.gapc.results import GAPCResults
from mortstat.models.gapc.summary import end_positions, notes_on
from mortstat.projection.draw import Draw
from mortstat.projection.factors import Factors
from mortstat.projection.posterior import PosteriorFactors
from mortstat.resampling.replicates import percentiles

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUMMARY_PAIRS = 4000


class BayesResults(Saveable, Summarised, Forecaster):
    """The posterior of an age-period-cohort model, as returned by ``fit_bayes``.

    It forecasts like any fit. Its paths carry 200 draws of the terms and the variances, and each
    path draws its own drift. `forecast` and a fan's central line rest on the posterior means. A
    process that is asked of ``fit_dynamics`` is estimated on each draw of the indexes.

    Attributes
    ----------
    model : GAPC
        The model that was fitted.
    converged : bool
        Whether the mode was found, and the variances could be integrated over.
    nobs : int
        The cells in the likelihood.
    df_model : float
        The effective number of parameters in the terms.
    llf, deviance : float
        The log-likelihood and the deviance at the posterior means.

    Examples
    --------
    >>> data = ms.datasets.load_denmark("male").select(ages=(70, 89), years=(1990, 2012))
    >>> post = ms.LeeCarter(data).fit_bayes()
    >>> post.params[["drift[kappa1]", "sigma[kappa1]"]].round(1).tolist()
    [-0.4, 0.4]
    >>> post.simulate_paths(10, 1000, rng=0).rates().shape
    (1000, 20, 10)
    """

    _kind = "bayes"
    _usual = DynamicsOptions()
    # These need only a `_fit` and its `_problem`.
    age_effects: Any = GAPCResults.age_effects
    period_index: Any = GAPCResults.period_index
    cohort_index: Any = GAPCResults.cohort_index
    _fit_dynamics: Any = GAPCResults._fit_dynamics
    _model_state: Any = GAPCResults._model_state

    def __init__(self, model: Any, posterior: Posterior) -> None:
        self.model, self._posterior = model, posterior
        self._fit, self._problem = fit, problem = posterior.fit, posterior.problem
        self.converged, self.df_model = not posterior.failure, posterior.dimension
        self.nobs = int(problem.counted.sum())
        self.llf = float(fit.likelihood.loglikeobs(fit.eta).sum())
        self.deviance = float(2 * fit.likelihood.half_deviances(fit.eta).sum())

    def _state(self) -> State:
        return {
            "model": self._model_state(),
            "overdispersion": self._problem.has_dispersion,
            "posterior": {f.name: getattr(self._posterior, f.name) for f in fields(Posterior)[1:]},
            "dynamics": self._usual.state(),
        }

    @classmethod
    def _restore(cls, state: State) -> BayesResults:
        model, problem = GAPCResults._restored_model(state)
        problem = with_priors(problem, state["overdispersion"])
        results = cls(model, Posterior(problem, **state["posterior"]))
        results._usual = DynamicsOptions.from_state(state["dynamics"])
        return results

    @cached_property
    def _factors(self) -> Factors:
        return PosteriorFactors.drawn(self._posterior, self._usual)

    def _source(self, options: SimulationOptions) -> Source:
        return Draw(self._factors, options).source(None)

    def _advice(self, options: SimulationOptions) -> Advice:
        return advice_on(self, options)

    def _refitted(self, data: Populations, changes: Changes) -> Any:
        usual, model = self._factors.carried(changes), self.model._for_data(data, changes)
        results = model.fit_bayes(overdispersion=self._problem.has_dispersion)
        results._usual = usual.within(model._years)
        return results

    def _bootstrapped(self, plan: Resampling, rng: checks.RngLike) -> NoReturn:
        raise Unsupported(
            "A Bayesian fit has no bootstrap, which would count its uncertainty twice. Use its own "
            "paths and draws."
        )

    def _counted(self) -> dict[Name, CountedCells]:
        return {None: self._problem.counted_cells()}

    def _fitted_rates(self) -> pd.DataFrame:
        return self._problem.frame(derivatives.rates(self._problem, self._fit.outcome.params))

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood of the deaths, under the priors that the manual states."""
        if np.isnan(evidence := self._posterior.log_evidence):
            raise Unsupported(
                f"{self.model.name} has a free loading beside another, so its prior is centred on "
                "the data and gives no marginal likelihood. Compare its forecasts by backtest."
            )
        return evidence

    @cached_property
    def _sample(self) -> np.ndarray:
        with one_blas_thread():
            return self._posterior.draws(_SUMMARY_PAIRS, np.random.default_rng(0), mirrored=True)

    @property
    def params(self) -> pd.Series:
        """Posterior means: the terms, then ``drift[kappa1]``, ``sigma[kappa1]`` and the like."""
        return pd.Series(self._posterior.mean, self._posterior.names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """Posterior standard deviations, from a fixed sample of 8,000 draws."""
        return pd.Series(self._sample.std(axis=0), self._posterior.names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return credible intervals with equal tails.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            A row for each parameter, with the lower limit in column 0 and the upper in column 1.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(70, 89), years=(1990, 2012))
        >>> ms.LeeCarter(data).fit_bayes().conf_int().shape
        (66, 2)
        """
        return pd.DataFrame(percentiles(self._sample, alpha).T, self._posterior.names)

    def draws(self, n: int = 1000, rng: checks.RngLike = None) -> pd.DataFrame:
        """Draw from the posterior. The variances take the values of the nodes that are summed over.

        Parameters
        ----------
        n : int
            The number of draws.
        rng : int or Generator, optional
            The same value gives the same draws.

        Returns
        -------
        DataFrame
            Draws × the names of `params`.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(70, 89), years=(1990, 2012))
        >>> ms.LeeCarter(data).fit_bayes().draws(500, rng=0).shape
        (500, 66)
        """
        n, names = checks.integer("n", n, 1), self._posterior.names
        checks.memory(6 * n * len(names), "n")
        with one_blas_thread():
            rows = self._posterior.draws(n, checks.stream(checks.seed_from(rng)))
        return pd.DataFrame(rows, pd.RangeIndex(n, name="draw"), names)

    def plot_params(self, alpha: float = 0.05, *, ax: AxesLike = None) -> Figure:
        """Draw each estimated term with its credible band.

        Parameters
        ----------
        alpha : float
            One minus the bands' level.
        ax : sequence of Axes, optional
            One for each estimated term.

        Returns
        -------
        Figure

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(70, 89), years=(1990, 2012))
        >>> fig = ms.LeeCarter(data).fit_bayes().plot_params()
        """
        limits = percentiles(self._posterior.theta(self._sample), alpha)
        return plot_terms(
            self._problem, np.vstack([self._fit.theta, limits]), alpha, "credible", ax
        )

    def summary(self, *, full: bool = False, alpha: float = 0.05) -> Summary:
        """Return the posterior means, standard deviations and credible intervals.

        Parameters
        ----------
        full : bool
            List every parameter. By default each term shows its first and last.
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(70, 89), years=(1990, 2012))
        >>> print(ms.LeeCarter(data).fit_bayes().summary())
        Bayesian LeeCarter fit: Denmark, male
        ...
        """
        problem, posterior = self._problem, self._posterior
        table = pd.concat([self.params, self.bse, self.conf_int(alpha)], axis=1)
        table = table.set_axis(["mean", "s.d.", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], axis=1)
        shown = sorted({*end_positions(problem), *range(problem.coordinates.size, len(table))})
        facts = dict(zip(("Ages", "Years"), extent(problem.data.grid), strict=True)) | {
            "Deaths": problem.family,
            "Converged": "yes" if self.converged else "NO",
            "Cells used": self.nobs,
            "Effective parameters": f"{self.df_model:.1f}",
            "Log evidence": f"{posterior.log_evidence:.2f}".replace("nan", "none"),
            "Nodes": len(posterior.nodes),
        }
        notes = [each for each in notes_on(self._fit) if not each.startswith("Constraints")]
        if problem.predictor.indexes:
            notes.append("Each kappa is a random walk with drift.")
        if len(problem.births):
            notes.append("gamma is AR(1) about 0, with no constraint to identify it.")
        title = ": ".join(filter(None, [f"Bayesian {self.model.name} fit", problem.data.label]))
        tables = [facts_table(facts), frame_table(table if full else table.iloc[shown], "#.4g")]
        return Summary(title, tables, notes)

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT converged"
        return (
            f"<Bayesian {self.model.name} fit: {self.nobs:,} cells, k={self.df_model:.1f}{state}>"
        )

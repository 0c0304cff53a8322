"""The bootstrap of a fit: redraw the deaths, refit, and forecast from every replicate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Literal, TypeAlias, get_args
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortstat.base import checks
from mortstat.base.canvas import AxesLike
from mortstat.base.completion import offered
from mortstat.base.docstrings import described
from mortstat.base.errors import warn
from mortstat.base.saving import Saveable, State
from mortstat.base.tables import Summarised, Summary, facts_table, frame_table
from mortstat.base.workers import one_blas_thread, run_tasks
from mortstat.data.surface import MortalityData
from mortstat.dynamics.protocol import IndexProcess
from mortstat.estimation.predictor import Terms
from mortstat.estimation.replicates import Refits, Resampler
from mortstat.fitting import derivatives
from mortstat.fitting.fit import Fit, fit_of
from mortstat.fitting.problem import Problem
from mortstat.forecast.bands.intervals import RateIntervals
from mortstat.forecast.checks.check import Advice
from mortstat.forecast.dynamics import (
    DYNAMICS,
    RANDOM_WALK,
    Drivers,
    Dynamics,
    DynamicsOptions,
    Order,
    Years,
    YearWeights,
    drivers_of,
)
from mortstat.forecast.forecaster import Forecaster
from mortstat.forecast.options import RATES, SimulationOptions
from mortstat.forecast.sources.source import Source
from mortstat.forecast.values.trajectory import RateName
from mortstat.models.gapc.plausibility import advice_on
from mortstat.models.gapc.plots import plot_terms
from mortstat.models.gapc.summary import end_positions
from mortstat.models.surface import BOOTSTRAP, SUMMARY, SurfaceResults
from mortstat.projection.source import index_source

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Resampling: TypeAlias = Literal["parametric", "residual"]
_Batch: TypeAlias = tuple[int, int, np.ndarray | None]  # its number, its size and any offset

_CELLS_IN_CACHE = 40_000
# Sending a task to a worker costs about as much as a batch.
_LEAST_BATCHES, _MOST_TASKS = 4, 64
_MAXITER = 100


class Bootstrap(Saveable, Summarised, Forecaster):
    """Bootstrap replicates of a fit, which forecast like any fit.

    The paths are shared equally among the replicates, and each replicate re-estimates the
    dynamics. `forecast` and a fan's central line are those of the original fit.

    Attributes
    ----------
    results : GAPCResults
        The original fit.
    method : str
        How the deaths were redrawn.
    nrep : int
        The replicates drawn.
    failed : int
        Those that did not converge. They are NaN in `params`, and take no part in the rest.

    Examples
    --------
    >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
    >>> boot = ms.CBD(data).fit().bootstrap(nrep=20, rng=0)
    >>> boot.params.shape, boot.failed
    ((20, 78), 0)
    >>> boot.simulate_paths(10, 100, rng=0).rates().shape
    (100, 30, 10)
    """

    _kind = "bootstrap"

    def __init__(
        self, results: SurfaceResults, params: np.ndarray, method: Resampling, redrawn: int
    ) -> None:
        self.results, self.method, self._fit = results, method, fit_of(results)
        self._params, self._redrawn = params, redrawn
        self._good = params[~np.isnan(params).any(axis=1)]
        self.nrep, self.failed = len(params), len(params) - len(self._good)
        self._refitted: WeakKeyDictionary[Dynamics, Drivers] = WeakKeyDictionary()

    def _state(self) -> State:
        return {
            "results": self.results,
            "params": self._params,
            "method": self.method,
            "redrawn": self._redrawn,
        }

    @classmethod
    def _restore(cls, state: State) -> Bootstrap:
        return cls(state["results"], state["params"], state["method"], state["redrawn"])

    @described(BOOTSTRAP)
    def refit(
        self, data: MortalityData, *, rng: checks.RngLike = None, n_jobs: int = 1
    ) -> Bootstrap:
        """Refit the model to other data, and bootstrap it in the same way.

        Parameters
        ----------
        data : MortalityData
            Any ages and years, of any population.

        Returns
        -------
        Bootstrap

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> boot = ms.CBD(data).fit().bootstrap(nrep=20, rng=0)
        >>> boot.refit(data.select(years=(1990, 2012)), rng=0).params.shape
        (20, 46)
        """
        return run_bootstrap(self.results.refit(data), self.nrep, self.method, rng, n_jobs)

    @property
    def params(self) -> pd.DataFrame:
        """Replicates × parameters."""
        replicates = pd.RangeIndex(self.nrep, name="replicate")
        return pd.DataFrame(self._params, replicates, self.results.params.index, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The parameters' standard deviations over the replicates."""
        return self.params.std()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the parameters' percentile intervals.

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
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> boot = ms.CBD(data).fit().bootstrap(nrep=20, rng=0)
        >>> lower, upper = boot.conf_int().loc["kappa1[2012]"]
        >>> lower < float(boot.results.params["kappa1[2012]"]) < upper
        True
        """
        return pd.DataFrame(_percentiles(self._good, alpha).T, self.results.params.index)

    @described(DYNAMICS)
    def fit_dynamics(
        self,
        period: Order | Sequence[Order] | IndexProcess = RANDOM_WALK,
        cohort: Order | IndexProcess | None = None,
        *,
        method: Literal["mle", "ols"] = "mle",
        prune: bool | float | None = None,
        years: Years | None = None,
        outliers: Years | Literal["auto"] | None = None,
        exog: pd.DataFrame | pd.Series | None = None,
        weights: YearWeights | None = None,
    ) -> Dynamics:
        """Fit dynamics to the original fit; each replicate re-estimates them when it forecasts.

        Returns
        -------
        Dynamics
            Pass it as `dynamics` to any forecasting method.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> boot = ms.CBD(data).fit().bootstrap(nrep=20, rng=0)
        >>> recent = boot.fit_dynamics(years=(1995, 2012))
        >>> paths = boot.simulate_paths(10, 100, dynamics=recent, rng=0)
        """
        options = DynamicsOptions(period, cohort, method, prune, years, outliers, exog, weights)
        return self._fit.fit_dynamics(options)

    def _theta(self) -> np.ndarray:
        coordinates = self._fit.problem.coordinates
        return coordinates.theta(self._good[:, : coordinates.size])

    def plot_params(self, alpha: float = 0.05, *, ax: AxesLike = None) -> Figure:
        """Draw each estimated term with its percentile band.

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
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> boot = ms.CBD(data).fit().bootstrap(nrep=20, rng=0)
        >>> fig = boot.plot_params()
        """
        curves = np.vstack([self._fit.theta, _percentiles(self._theta(), alpha)])
        return plot_terms(self._fit.problem, curves, alpha, "bootstrap", ax)

    @described(RATES)
    def get_prediction(self, quantity: RateName = "m") -> RateIntervals:
        """Return the original fit's rates, with the percentile intervals of the replicates' rates.

        Returns
        -------
        RateIntervals
            Its ``conf_int()`` has the ``"lower"`` and ``"upper"`` limits, each ages × years.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> boot = ms.CBD(data).fit().bootstrap(nrep=20, rng=0)
        >>> boot.get_prediction().conf_int()["upper"].shape
        (30, 39)
        """
        fit, problem = self._fit, self._fit.problem
        checks.memory(3 * len(self._good) * fit.eta.size, "nrep")
        _, etas = problem.objective.evaluate(self._theta())
        eta = problem.frame(fit.eta, np.isfinite(derivatives.rates(problem, fit.outcome.params)))
        return RateIntervals(eta, etas.std(axis=0, ddof=1), problem.link, quantity, etas)

    def _advice(self, options: SimulationOptions) -> Advice:
        return advice_on(self.results, options)

    def _drivers(self, given: object) -> Drivers:
        dynamics = self._fit.dynamics(given)
        if dynamics not in self._refitted:
            own, terms = drivers_of(dynamics), replicates_of(self)
            self._refitted[dynamics] = refitted(self._fit.problem, own, terms)
        return self._refitted[dynamics]

    def _source(self, options: SimulationOptions) -> Source:
        return replicate_source(self, options)

    @described(SUMMARY)
    def summary(self, *, full: bool = False, alpha: float = 0.05) -> Summary:
        """Return the bootstrap's standard errors and intervals beside the analytic ones.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> boot = ms.CBD(data).fit().bootstrap(nrep=20, rng=0)
        >>> print(boot.summary())
        Bootstrap of CBD
        ...
        """
        fit = self.results
        names = [
            "coef",
            "analytic s.e.",
            "bootstrap s.e.",
            f"[{alpha / 2:g}",
            f"{1 - alpha / 2:g}]",
        ]
        table = pd.concat([fit.params, fit.bse, self.bse, self.conf_int(alpha)], axis=1)
        table = table if full else table.iloc[end_positions(self._fit.problem)]
        facts = {"Method": self.method, "Replicates": self.nrep, "Failed": self.failed}
        notes = [
            f"In {self._redrawn} replicates an age, year or cohort was left with too few deaths "
            "to estimate, and its cells were drawn again."
        ]
        tables = [facts_table(facts), frame_table(table.set_axis(names, axis=1), "#.4g")]
        return Summary(f"Bootstrap of {fit.model.name}", tables, notes * bool(self._redrawn))

    def __repr__(self) -> str:
        name = self.results.model.name
        return (
            f"<Bootstrap of {name}: {self.nrep:,} {self.method} replicates, {self.failed} failed>"
        )

    def __dir__(self) -> list[str]:
        return offered(self, ["get_forecast"])


def _percentiles(values: np.ndarray, alpha: float) -> np.ndarray:
    tail = checks.probability("alpha", alpha) / 2
    return np.quantile(values, [tail, 1 - tail], axis=0)


def replicates_of(bootstrap: Bootstrap) -> Terms:
    """The terms of the replicates that converged."""
    return bootstrap._fit.problem.predictor.split(bootstrap._theta())


def replicate_source(
    bootstrap: Bootstrap, options: SimulationOptions, reference: Source | None = None
) -> Source:
    drivers, terms = partial(bootstrap._drivers, options.dynamics), replicates_of(bootstrap)
    return index_source(bootstrap._fit, options, drivers, terms, reference=reference)


def refitted(problem: Problem, own: Drivers, replicates: Terms) -> Drivers:
    """A fit's processes, estimated again on each replicate's indexes."""
    kappa, gamma = problem.regular(replicates.kappa), problem.known_cohorts(replicates.gamma)
    kappa[:, own.trust == 0] = np.nan
    with one_blas_thread():
        period = [process.refit(each) for process in own.period for each in kappa]
        cohort = [process.refit(each) for process in own.cohort for each in gamma]
    if stuck := sum(not getattr(each, "converged", True) for each in period + cohort):
        warn(
            f"The dynamics did not converge in {stuck} refits of the {len(kappa)} "
            "replicates; their last estimates are used. Try a smaller order.",
            ConvergenceWarning,
        )
    return replace(own, period=period, cohort=cohort)


@dataclass(frozen=True)
class _OnAnotherOffset(Resampler):
    """Draws deaths from the `original` fit, and refits them with its own objective's offset."""

    original: Resampler

    def _draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.original._draw(count, rng)


def _on_offset(resampler: Resampler, offset: np.ndarray | None) -> Resampler:
    if offset is None:
        return resampler
    objective = resampler.objective
    objective = replace(objective, predictor=replace(objective.predictor, offset=offset))
    return replace(_OnAnotherOffset(**vars(resampler), original=resampler), objective=objective)


def _run_batches(resampler: Resampler, seed: int, batches: list[_Batch]) -> list[Refits]:
    # Freeing one large block tells glibc to keep blocks up to that size. A fresh worker would
    # otherwise hand each temporary back to the system, and fault it in again.
    np.empty(16 * _CELLS_IN_CACHE)
    with one_blas_thread():
        return [
            _on_offset(resampler, offset).run(count, checks.stream(seed, number))
            for number, count, offset in batches
        ]


def batch_size(fit: Fit) -> int:
    """How many refits to step at once. It depends on the grid alone, never on the workers."""
    return max(_CELLS_IN_CACHE // fit.eta.size, 1)


def resampler_of(fit: Fit, method: Resampling = "parametric") -> Resampler:
    problem = fit.problem
    size, matrix = problem.coordinates.size, problem.coordinates.matrix
    return Resampler(
        objective=replace(problem.objective, likelihood=fit.likelihood),
        support=problem.support,
        convention=problem.convention,
        theta=fit.theta,
        inverse=matrix @ (matrix @ fit.inverse_information[:size, :size]).T,
        rank=fit.outcome.k,
        linear_constraints=fit.constraints.linear,
        residual=method == "residual",
        maxiter=_MAXITER,
    )


def redraw(
    results: SurfaceResults,
    nrep: int,
    method: Resampling,
    rng: checks.RngLike,
    n_jobs: int,
    offsets: np.ndarray | None = None,
) -> tuple[np.ndarray, int]:
    """Each replicate's parameters, NaN if it failed, and how many had cells drawn again.

    With `offsets`, each replicate is refitted on its own.
    """
    fit, nrep = fit_of(results), checks.integer("nrep", nrep, 2)
    checks.choice("method", method, get_args(Resampling))
    checks.memory(4 * nrep * results.model.nparams, "nrep")
    if not fit.at_maximum:
        raise ValueError(
            "The bootstrap refits by maximum likelihood, so it needs a converged "
            f"maximum-likelihood fit, and this {results.model.name} fit is not one."
        )
    size = batch_size(fit) if offsets is None else 1
    batches = [
        (number, min(size, nrep - first), None if offsets is None else offsets[first])
        for number, first in enumerate(range(0, nrep, size))
    ]
    share = max(len(batches) // _MOST_TASKS, _LEAST_BATCHES)
    tasks = [batches[i : i + share] for i in range(0, len(batches), share)]
    work = partial(_run_batches, resampler_of(fit, method), checks.seed_from(rng))
    sizes = [sum(count for _, count, _ in task) for task in tasks]
    refits = [each for done in run_tasks(work, tasks, n_jobs, "Bootstrap", sizes) for each in done]

    params = np.vstack([fit.problem.pack(each.theta, each.dispersion) for each in refits])
    params[~np.concatenate([each.converged for each in refits])] = np.nan
    return params, sum(each.redrawn for each in refits)


def require_replicates(nrep: int, failed: int) -> None:
    failure = f"{failed} of {nrep} bootstrap replicates did not converge"
    if nrep - failed < 2:
        raise ValueError(f"{failure}. Leave out ages with very few deaths, or use a smaller model.")
    if failed:
        warn(f"{failure}. They are NaN in params, and forecasts use the rest.", ConvergenceWarning)


def run_bootstrap(
    results: SurfaceResults, nrep: int, method: Resampling, rng: checks.RngLike, n_jobs: int
) -> Bootstrap:
    params, redrawn = redraw(results, nrep, method, rng, n_jobs)
    bootstrap = Bootstrap(results, params, method, redrawn)
    require_replicates(bootstrap.nrep, bootstrap.failed)
    return bootstrap

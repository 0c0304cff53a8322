"""The one bootstrap: redraw the deaths and refit, in batches that workers share."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortstat.base import checks
from mortstat.base.errors import warn
from mortstat.base.saving import Saveable, State
from mortstat.base.tables import Summarised, Summary, facts_table, frame_table
from mortstat.base.workers import one_blas_thread, run_tasks
from mortstat.forecast.dynamics import Dynamics
from mortstat.forecast.dynamics_options import DynamicsOptions
from mortstat.forecast.forecasting import Forecasting
from mortstat.forecast.remaking import Changes, Populations, Resampling, ResamplingMethod

# Gives so many replicates' parameters, NaN where they failed, and how many had cells drawn again.
# Its other arguments are the number of the first, and the generator to draw from.
Batch: TypeAlias = Callable[[int, int, np.random.Generator], tuple[np.ndarray, int]]

# Sending a task to a worker costs about as much as a batch.
_LEAST_BATCHES, _MOST_TASKS = 4, 64
CELLS_IN_CACHE = 40_000


def _run(batch: Batch, seed: int, task: list[tuple[int, int, int]]) -> list[tuple[np.ndarray, int]]:
    # Freeing one large block tells glibc to keep blocks up to that size. A fresh worker would
    # otherwise hand each temporary back to the system, and fault it in again.
    np.empty(16 * CELLS_IN_CACHE)
    with one_blas_thread():
        return [batch(count, first, checks.stream(seed, number)) for number, first, count in task]


def draw_replicates(
    batch: Batch, size: int, plan: Resampling, rng: checks.RngLike, nparams: int
) -> tuple[np.ndarray, int]:
    """Run batches of `size`, each on a stream of its own, so that workers change no number."""
    checks.memory(4 * plan.nrep * nparams, "nrep")
    firsts = range(0, plan.nrep, size)
    batches = [(number, first, min(size, plan.nrep - first)) for number, first in enumerate(firsts)]
    share = max(len(batches) // _MOST_TASKS, _LEAST_BATCHES)
    tasks = [batches[i : i + share] for i in range(0, len(batches), share)]
    sizes = [sum(count for _, _, count in task) for task in tasks]
    work = partial(_run, batch, checks.seed_from(rng))
    done = [
        each for task in run_tasks(work, tasks, plan.n_jobs, "Bootstrap", sizes) for each in task
    ]
    params = np.vstack([each for each, _ in done])
    failed = int(np.isnan(params).any(axis=1).sum())
    failure = f"{failed} of {plan.nrep} bootstrap replicates did not converge"
    if plan.nrep - failed < 2:
        raise ValueError(f"{failure}. Leave out ages with very few deaths, or use a smaller model.")
    if failed:
        warn(f"{failure}. They are NaN in params, and forecasts use the rest.", ConvergenceWarning)
    return params, sum(redrawn for _, redrawn in done)


class Replicates(Saveable, Summarised):
    """What the bootstrap of one population and that of a group have in common."""

    def __init__(
        self, results: Any, params: np.ndarray, method: ResamplingMethod, redrawn: int = 0
    ) -> None:
        self.results, self.method, self._params, self._redrawn = results, method, params, redrawn
        self._good = params[~np.isnan(params).any(axis=1)]
        self.nrep, self.failed = len(params), len(params) - len(self._good)
        self._resampling: Resampling | None = Resampling(self.nrep, method)

    def _state(self) -> State:
        return {
            "results": self.results,
            "params": self._params,
            "method": self.method,
            "redrawn": self._redrawn,
        }

    @classmethod
    def _restore(cls, state: State) -> Self:
        return cls(**state)

    def _unresampled(self) -> Any:
        return self.results

    def _built_on(self) -> Iterable[Forecasting]:
        return [self.results]

    def _refitted(self, data: Populations, changes: Changes) -> Self:
        return changes.resampled(self.results._refitted(data, changes), self._resampling)

    def _bootstrapped(self, plan: Resampling, rng: checks.RngLike) -> Self:
        return self.results._bootstrapped(plan, rng)

    def _fit_dynamics(self, options: DynamicsOptions) -> Dynamics:
        return self.results._fit_dynamics(options)

    def _title(self) -> str:
        return f"Bootstrap of {self.results.model.name}"

    def _shown(self) -> list[int]:
        """The positions of the parameters that a short summary lists."""
        raise NotImplementedError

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
        return pd.DataFrame(percentiles(self._good, alpha).T, self.results.params.index)

    def summary(self, *, full: bool = False, alpha: float = 0.05) -> Summary:
        """Return the bootstrap's standard errors and intervals beside the analytic ones.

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
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> boot = ms.CBD(data).fit().bootstrap(nrep=20, rng=0)
        >>> print(boot.summary())
        Bootstrap of CBD
        ...
        """
        fit = self.results
        analytic = {"analytic s.e.": fit.bse} if hasattr(fit, "bse") else {}
        names = ["coef", *analytic, "bootstrap s.e.", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        table = pd.concat([fit.params, *analytic.values(), self.bse, self.conf_int(alpha)], axis=1)
        table = table if full else table.iloc[self._shown()]
        facts = {"Method": self.method, "Replicates": self.nrep, "Failed": self.failed}
        notes = []
        if self._redrawn:
            notes.append(
                f"In {self._redrawn} replicates an age, year or cohort was left with too few "
                "deaths to estimate, and its cells were drawn again."
            )
        tables = [facts_table(facts), frame_table(table.set_axis(names, axis=1), "#.4g")]
        return Summary(self._title().replace(" on ", ": ", 1), tables, notes)

    def __repr__(self) -> str:
        return f"<{self._title()}: {self.nrep:,} {self.method} replicates, {self.failed} failed>"


def percentiles(values: np.ndarray, alpha: float) -> np.ndarray:
    tail = checks.probability("alpha", alpha) / 2
    return np.quantile(values, [tail, 1 - tail], axis=0)

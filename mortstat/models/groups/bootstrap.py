"""The bootstrap of a group's model: redraw every member's deaths, and refit them together."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, get_args

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.docstrings import described
from mortstat.base.errors import DataError, recorded_warnings
from mortstat.base.saving import State
from mortstat.base.tables import Summary, facts_table, frame_table
from mortstat.base.workers import run_tasks
from mortstat.data.surface import MortalityData
from mortstat.estimation.predictor import Terms
from mortstat.estimation.replicates import deaths_with_residuals, deviance_residuals
from mortstat.forecast.by_member import listed
from mortstat.forecast.group import Group
from mortstat.models.groups.base import FittedGroup, counted_by_member, indexes_of
from mortstat.models.groups.model import GroupModel, replicate
from mortstat.models.groups.problem import Part
from mortstat.models.surface import BOOTSTRAP, CountedCells
from mortstat.projection.factors import SharedIndexes
from mortstat.resampling.bootstrap import Resampling, require_replicates

_REPLICATES_A_TASK = 10


class GroupBootstrap(FittedGroup):
    """Bootstrap replicates of a group's fit, which forecast like the fit itself.

    The paths are shared equally among the replicates, and each re-estimates the joint process.

    Attributes
    ----------
    results : GroupResults
        The original fit, whose central projection and likelihood these are.
    method : str
        How the deaths were redrawn.
    nrep, failed : int
        The replicates drawn, and those that did not converge, which are NaN in `params`.

    Examples
    --------
    >>> load = ms.datasets.load_denmark
    >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
    >>> boot = ms.CommonFactor(both).fit().bootstrap(nrep=5, rng=0)
    >>> boot.simulate_paths(10, 100, rng=0)
    <GroupPaths: 100 joint paths of male, female, 2013–2022>
    """

    _kind = "group_bootstrap"

    def __init__(self, results: Any, params: np.ndarray, method: Resampling) -> None:
        self.results, self.method, self._params = results, method, params
        self._good = params[~np.isnan(params).any(axis=1)]
        self.nrep, self.failed = len(params), len(params) - len(self._good)
        self.converged, self.nobs, self.df_model = results.converged, results.nobs, results.df_model
        self._model: GroupModel = results.model

    def _state(self) -> State:
        return {"results": self.results, "params": self._params, "method": self.method}

    @classmethod
    def _restore(cls, state: State) -> GroupBootstrap:
        return cls(state["results"], state["params"], state["method"])

    @described(BOOTSTRAP)
    def refit(self, group: Group, *, rng: checks.RngLike = None, n_jobs: int = 1) -> GroupBootstrap:
        """Refit the model to other data, and bootstrap it in the same way.

        Parameters
        ----------
        group : dict of MortalityData
            Any members, ages and years.

        Returns
        -------
        GroupBootstrap

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
        >>> boot = ms.CommonFactor(both).fit().bootstrap(nrep=5, rng=0)
        >>> recent = {sex: data.select(years=(1990, 2012)) for sex, data in both.items()}
        >>> boot.refit(recent, rng=0).params.shape
        (5, 83)
        """
        return self.results.refit(group).bootstrap(self.nrep, self.method, rng, n_jobs)

    @cached_property
    def _indexes(self) -> SharedIndexes:
        problem, replicates = self._model.problem, {}
        for name, part in problem.parts.items():
            sets = [problem.complete_terms(part, each) for each in self._good]
            replicates[name] = Terms(*map(np.array, zip(*sets, strict=True)))
        frames = problem.index_values(self._good)
        return replace(indexes_of(self.results), replicates=replicates, replicate_frames=frames)

    def _refused_by(self, name: str) -> list[str]:
        return ["get_forecast"]

    def _rates(self, name: str) -> pd.DataFrame:
        return self.results[name].fitted_rates()

    def _counted(self) -> dict[str, CountedCells]:
        return counted_by_member(self.results)

    @property
    def llf(self) -> float:
        """That of the original fit."""
        return self.results.llf

    @property
    def deviance(self) -> float:
        """That of the original fit."""
        return self.results.deviance

    @property
    def params(self) -> pd.DataFrame:
        """Replicates × parameters."""
        replicates = pd.RangeIndex(self.nrep, name="replicate")
        return pd.DataFrame(self._params, replicates, self._model.exog_names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The parameters' standard deviations; Li-Lee's carry the uncertainty of both steps."""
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
        >>> load = ms.datasets.load_denmark
        >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
        >>> ms.CommonFactor(both).fit().bootstrap(nrep=5, rng=0).conf_int().shape
        (99, 2)
        """
        tail = checks.probability("alpha", alpha) / 2
        return self.params.quantile([tail, 1 - tail]).T.set_axis([0, 1], axis=1)

    def summary(self) -> Summary:
        """Return the analytic and bootstrap standard errors at both ends of each term.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
        >>> boot = ms.CommonFactor(both).fit().bootstrap(nrep=5, rng=0)
        >>> print(boot.summary())
        Bootstrap of CommonFactor: male, female
        ...
        """
        columns = {"coef": self.results.params, "analytic s.e.": self.results.bse}
        table = pd.DataFrame(columns | {"bootstrap s.e.": self.bse})
        facts = {"Method": self.method, "Replicates": self.nrep, "Failed": self.failed}
        tables = [facts_table(facts), frame_table(table.iloc[self._model.problem.ends()], "#.4g")]
        return Summary(f"Bootstrap of {self._model.name}: {listed(self.keys())}", tables)

    def __repr__(self) -> str:
        return (
            f"<Bootstrap of {self._model.name} on {listed(self.keys())}: {self.nrep:,} "
            f"{self.method} replicates, {self.failed} failed>"
        )


def _redrawn(method: str, rng: np.random.Generator, part: Part, eta: np.ndarray) -> MortalityData:
    likelihood, data = part.likelihood, part.data
    live = likelihood.exposures > 0
    if method == "parametric":
        deaths = likelihood.draw(likelihood.link.rate(eta), rng)
    else:  # Fitting shrinks the residuals, so they are scaled back up.
        own = sum(len(term.labels) for term in part.terms if term.owner)
        pool = deviance_residuals(likelihood, eta)[live]
        pool *= np.sqrt(len(pool) / max(len(pool) - own, 1))
        deaths = deaths_with_residuals(likelihood, eta, rng.choice(pool, eta.shape) * live)
    return MortalityData(data.deaths.mask(live, deaths), data.central_exposures)


def _run(
    model: GroupModel, params: np.ndarray, estimator: str, method: str, seed: int, numbers: range
) -> np.ndarray:
    original = pd.Series(params, model.exog_names)
    found = np.full((len(numbers), len(params)), np.nan)
    for row, number in enumerate(numbers):
        redraw = partial(_redrawn, method, checks.stream(seed, number))
        with recorded_warnings(), suppress(DataError):  # too few deaths make a failed replicate
            other, outcome = replicate(model, params, redraw, estimator)
            if not outcome.failure:
                # What a replicate has no deaths to estimate keeps its original value.
                drawn = pd.Series(outcome.params, other.exog_names)
                found[row] = drawn.reindex(original.index).fillna(original)
    return found


def bootstrap_group(
    results: Any,
    estimator: str,
    nrep: int,
    method: Resampling,
    rng: checks.RngLike,
    n_jobs: int,
) -> GroupBootstrap:
    nrep, params = checks.integer("nrep", nrep, 2), results.params.to_numpy()
    checks.choice("method", method, get_args(Resampling))
    checks.memory(4 * nrep * len(params), "nrep")
    if not results.converged:
        raise ValueError("The bootstrap needs a fit that has converged, and this one has not.")
    work = partial(_run, results.model, params, estimator, method, checks.seed_from(rng))
    tasks = [range(nrep)[i : i + _REPLICATES_A_TASK] for i in range(0, nrep, _REPLICATES_A_TASK)]
    drawn = run_tasks(work, tasks, n_jobs, "Bootstrap", list(map(len, tasks)))
    bootstrap = GroupBootstrap(results, np.vstack(drawn), method)
    require_replicates(bootstrap.nrep, bootstrap.failed)
    return bootstrap

"""The bootstrap of a group's model: redraw every member's deaths, and refit them together."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property

import numpy as np
import pandas as pd

from mortstat.base.errors import DataError, recorded_warnings
from mortstat.data.surface import MortalityData
from mortstat.estimation.predictor import Terms
from mortstat.estimation.replicates import Redraw
from mortstat.fitting.sample import CountedCells
from mortstat.forecast.members import listed
from mortstat.forecast.options import Name
from mortstat.forecast.remaking import ResamplingMethod
from mortstat.models.groups.base import FittedGroup
from mortstat.models.groups.model import GroupModel, GroupOutcome
from mortstat.models.groups.problem import Part
from mortstat.models.results import redrawn_data
from mortstat.projection.factors import Factors
from mortstat.resampling.replicates import Replicates


class GroupBootstrap(Replicates, FittedGroup):
    """Bootstrap replicates of a group's fit, which forecast like the fit itself.

    The paths are shared equally among the replicates, and each re-estimates the joint process.

    Attributes
    ----------
    results : GroupResults
        The original fit, whose central projection and likelihood these are.
    llf, deviance : float
        The original fit's.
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

    def __init__(
        self, results: FittedGroup, params: np.ndarray, method: ResamplingMethod, redrawn: int = 0
    ) -> None:
        super().__init__(results, params, method, redrawn)
        self.converged, self.nobs, self.df_model = results.converged, results.nobs, results.df_model
        self.llf, self.deviance = results.llf, results.deviance

    @cached_property
    def _factors(self) -> Factors:
        problem, terms = self.results.model.problem, {}
        for name, part in problem.parts.items():
            sets = [problem.complete_terms(part, each) for each in self._good]
            terms[name] = Terms(*map(np.array, zip(*sets, strict=True)))
        return self.results._factors.replicated(terms, problem.index_values(self._good))

    def _rates(self, name: str) -> pd.DataFrame:
        return self.results[name].fitted_rates()

    def _counted(self) -> dict[Name, CountedCells]:
        return self.results._counted()

    def _title(self) -> str:
        return f"{super()._title()} on {listed(self.keys())}"

    def _shown(self) -> list[int]:
        return self.results.model.problem.ends()


def replicate(
    model: GroupModel,
    outcome: GroupOutcome,
    residual: bool,
    scale: float,
    count: int,
    first: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, int]:
    """A `Batch` of one."""

    def redrawn(part: Part, eta: np.ndarray) -> MortalityData:
        redraw = Redraw(part.likelihood, eta, part.own_size, residual, np.array(scale))
        return redrawn_data(part.data, redraw, rng)

    original = pd.Series(outcome.params, model.exog_names)
    with recorded_warnings(), suppress(DataError):  # too few deaths make a failed replicate
        other = type(model)(**model._redrawn(outcome.params, redrawn))
        if not (found := other._estimate(outcome.method)).failure:
            # What a replicate has no deaths to estimate keeps its original value.
            drawn = pd.Series(found.params, other.exog_names).reindex(original.index)
            return drawn.fillna(original).to_numpy()[None], 0
    return np.full((1, len(original)), np.nan), 0

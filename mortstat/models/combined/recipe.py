"""What an ensemble was asked for, and the process that its models have of their own."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from mortstat.base import checks
from mortstat.base.saving import State
from mortstat.data import labels
from mortstat.data.grid import Grid
from mortstat.data.shocks import PANDEMIC, shock_years
from mortstat.data.surface import MortalityData
from mortstat.dynamics.sample import read_sample
from mortstat.dynamics.wandering import LongRun, WanderingTrend
from mortstat.fitting.fit import Fit
from mortstat.forecast import constants
from mortstat.forecast.dynamics import Dynamics, half_life_of, options_of
from mortstat.forecast.dynamics_options import DynamicsOptions, Years, years_within
from mortstat.forecast.remaking import Changes, up_to
from mortstat.models.combined.borrowing import Pooled, pool
from mortstat.models.combined.western import WESTERN, frontier, stated_sex, western

_LEAST_LOOKBACK = 12

LEAST_PERIODS = 3

References: TypeAlias = (
    Literal["western"] | MortalityData | Iterable[MortalityData] | Mapping[str, MortalityData]
)


@dataclass(frozen=True, eq=False)
class Recipe:
    """An ensemble's arguments, and its trend's constants, which a saved one must keep.

    `outliers` is None if they are to be found. `dynamics` replace the wandering trends by default.
    `half_lives` are those of a brief shock and of a lasting one. With `western`, the bundled
    reference stands for `reference`, and `sex` is the one that a group's name for the data gave.
    The defaults are what files from before format 3 have.
    """

    lookback: int | None
    outliers: Years | None
    reference: dict[str, MortalityData]
    memory: float
    usual_move: float
    dynamics: dict[str, DynamicsOptions] = field(default_factory=dict)
    long_run: tuple[float, ...] = ()
    half_lives: tuple[float, float] = (0, 0)
    western: bool = False
    sex: str | None = None

    @classmethod
    def asked(
        cls,
        lookback: int | None,
        outliers: Years | Literal["auto"] | None,
        reference: object,
        half_life: float | None = None,
        name: str = "",
    ) -> Recipe:
        if lookback is not None:
            lookback = checks.integer("lookback", lookback, LEAST_PERIODS)
        given: Any = None if isinstance(outliers, str) and outliers == "auto" else outliers
        half_lives = constants.BRIEF_HALF_LIFE, constants.HALF_LIFE
        if half_life is not None:
            half_lives = (checks.years("half_life", half_life),) * 2
        western = isinstance(reference, str) and reference == WESTERN
        return cls(
            lookback,
            given,
            {} if reference is None or western else _read_reference(reference),
            constants.MEMORY,
            constants.USUAL_MOVE,
            long_run=(constants.REVERSION, constants.LONG_RUN_PACE, constants.PACE_DOUBT),
            half_lives=half_lives,
            western=western,
            sex=labels.sex(name),
        )

    def state(self) -> State:
        return vars(self) | {"dynamics": {n: each.state() for n, each in self.dynamics.items()}}

    @classmethod
    def from_state(cls, state: State) -> Recipe:
        saved = state.get("dynamics", {})  # from format 3
        dynamics = {name: DynamicsOptions.from_state(each) for name, each in saved.items()}
        return replace(cls(**state), dynamics=dynamics)

    def changed(self, changes: Changes, data: MortalityData, shocks: list[int]) -> Recipe:
        """The recipe of a refit to `data`; `shocks` are those that were passed over."""
        changes.refuse("an ensemble", "weights", "offset")
        outliers, years = changes.outliers, data.grid.years
        if outliers is None and (changes.next_year or self.outliers is not None):
            outliers = years_within(shocks, years) or []
        dynamics, half_life = dict(self.dynamics), half_life_of(changes.dynamics, None)
        for name, given in cast(Mapping[str, Dynamics], changes.dynamics or {}).items():
            options = options_of(given, keep_shocks=changes.next_year)
            if options.outliers == shocks:  # the ensemble's own, which follow the data
                options = replace(options, outliers=None)
            dynamics[name] = replace(
                options, period=options.period or getattr(given.period, "order", None)
            )
        if changes.outliers is not None:
            dynamics = {name: replace(each, outliers=None) for name, each in dynamics.items()}
        return replace(
            self,
            outliers=outliers,
            half_lives=self.half_lives if half_life is None else (half_life, half_life),
            reference={
                name: up_to(each, changes.until)
                for name, each in self.reference.items()
                if changes.until is None or each.years[0] <= changes.until
            },
            dynamics={name: each.within(years) for name, each in dynamics.items()},
        )

    def recent_part(self, data: MortalityData) -> MortalityData:
        """The periods that an ensemble fits."""
        lookback = self.lookback or max(constants.LOOKBACK // data.grid.step, _LEAST_LOOKBACK)
        return data.select(years=data.grid.years[-lookback:].tolist())

    def shocks_in(self, data: MortalityData, recent: MortalityData) -> list[int]:
        """The fitted years to pass over; any that were given are read as by `select`."""
        if self.outliers is None:
            return shock_years(recent)
        if not np.size(cast(ArrayLike, self.outliers)):
            return []
        try:
            return data.select(years=self.outliers).years.intersection(recent.years).tolist()
        except ValueError as error:
            raise ValueError(f"outliers must be years of the data. {error}") from None

    def half_life(self, grid: Grid, shocks: list[int]) -> float:
        """That of a shock at the end of the data. The pandemic of 2020 is known to have lasted."""
        last = int(grid.years[-1])
        return self.half_lives[last - grid.step in shocks or last in PANDEMIC]

    def pooled(self, data: MortalityData) -> tuple[Pooled | None, list[str]]:
        """The reference group at the data's ages and last year, and notes on it."""
        if self.western:
            return western(data, stated_sex(data) or self.sex)
        return pool(data, self.reference)

    def lenders(self, data: MortalityData, names: list[str]) -> dict[str, MortalityData]:
        if self.western:
            return {names[0]: frontier(stated_sex(data) or self.sex or "total")}
        return {name: self.reference[name] for name in names}


def _read_reference(reference: Any) -> dict[str, MortalityData]:
    given = [reference] if isinstance(reference, MortalityData) else reference
    if isinstance(given, Iterable) and not isinstance(given, str | Mapping):
        given = list(given)
        names = [getattr(each, "label", "") or f"#{place}" for place, each in enumerate(given, 1)]
        unique = [f"{n} #{i}" if names.count(n) > 1 else n for i, n in enumerate(names, 1)]
        given = dict(zip(unique, given, strict=True))
    if not isinstance(given, Mapping) or not all(
        isinstance(x, MortalityData) for x in given.values()
    ):
        raise ValueError(
            "reference must be 'western', or a list or dict of MortalityData, such as "
            "[read_hmd(folder, sex='male') for folder in folders]."
        )
    return {str(name): each for name, each in given.items()}


@dataclass(frozen=True, eq=False)
class Wandering:
    """One wandering trend for the period indexes of these fits, yet to be fitted to them."""

    _label = "The ensemble's wandering trend"

    fits: list[Fit]
    recipe: Recipe

    def refit(self, values: np.ndarray) -> WanderingTrend:
        years = self.fits[0].problem.data.grid.all_years[-len(values) :]
        loadings = block_diag(*(fit.terms.loadings for fit in self.fits))
        deaths = np.vstack([_deaths_in(fit, years) for fit in self.fits])
        errors = np.linalg.pinv(loadings * deaths.T[:, None] @ loadings.T)
        sample = read_sample(pd.DataFrame(values, years))
        recipe, beside = self.recipe, np.concatenate([_cohort_pace(fit) for fit in self.fits])
        long_run = LongRun(*recipe.long_run)._replace(beside=beside)
        return WanderingTrend(sample, loadings, errors, recipe.memory, recipe.usual_move, long_run)


def _deaths_in(fit: Fit, years: np.ndarray) -> np.ndarray:
    """Ages × `years`: the fitted deaths, with none in a year that the data lack."""
    own = fit.problem.data.grid.years
    places = own.searchsorted(years).clip(max=len(own) - 1)
    return np.where(own[places] == years, fit.fitted_deaths[:, places], 0)


def _cohort_pace(fit: Fit) -> np.ndarray:
    """By age, the yearly change that the drift of the cohort index adds."""
    problem = fit.problem
    if not len(problem.births):
        return np.zeros(len(problem.data.grid.ages))
    ends = np.flatnonzero(problem.support.cohorts)[[0, -1]]
    drift = np.diff(fit.terms.gamma[ends]) / np.diff(problem.births[ends])
    return drift * fit.terms.cohort_loading

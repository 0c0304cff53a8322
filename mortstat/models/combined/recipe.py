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
from mortstat.data.shocks import shock_years
from mortstat.data.surface import MortalityData
from mortstat.dynamics.sample import read_sample
from mortstat.dynamics.wandering import WanderingTrend
from mortstat.fitting.fit import Fit
from mortstat.forecast.dynamics import Dynamics, options_of
from mortstat.forecast.dynamics_options import DynamicsOptions, Years, years_within
from mortstat.forecast.remaking import Changes, up_to

# The mean lifetime of a departure from the long-run pace.
MEMORY_YEARS = 5

# Before the data speak, log rates move by a few per cent a year.
USUAL_MOVE = 0.03

LOOKBACK_YEARS = 30

_LEAST_LOOKBACK = 12

LEAST_PERIODS = 3

References: TypeAlias = MortalityData | Iterable[MortalityData] | Mapping[str, MortalityData]


@dataclass(frozen=True, eq=False)
class Recipe:
    """An ensemble's arguments, and its trend's constants, which a saved one must keep.

    `outliers` is None if they are to be found. `dynamics` replace the wandering trends by default.
    """

    lookback: int | None
    outliers: Years | None
    reference: dict[str, MortalityData]
    memory: float
    usual_move: float
    dynamics: dict[str, DynamicsOptions] = field(default_factory=dict)

    @classmethod
    def asked(
        cls, lookback: int | None, outliers: Years | Literal["auto"] | None, reference: object
    ) -> Recipe:
        if lookback is not None:
            lookback = checks.integer("lookback", lookback, LEAST_PERIODS)
        given: Any = None if isinstance(outliers, str) and outliers == "auto" else outliers
        group = {} if reference is None else _read_reference(reference)
        return cls(lookback, given, group, MEMORY_YEARS, USUAL_MOVE)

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
        dynamics = dict(self.dynamics)
        for name, given in cast(Mapping[str, Dynamics], changes.dynamics or {}).items():
            options = options_of(given, keep_shocks=changes.next_year)
            dynamics[name] = replace(
                options, period=options.period or getattr(given.period, "order", None)
            )
        return replace(
            self,
            outliers=outliers,
            reference={
                name: up_to(each, changes.until)
                for name, each in self.reference.items()
                if changes.until is None or each.years[0] <= changes.until
            },
            dynamics={name: each.within(years) for name, each in dynamics.items()},
        )

    def recent_part(self, data: MortalityData) -> MortalityData:
        """The periods that an ensemble fits."""
        lookback = self.lookback or max(LOOKBACK_YEARS // data.grid.step, _LEAST_LOOKBACK)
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
            "reference must be a list or dict of MortalityData, such as [read_hmd(folder, "
            "sex='male') for folder in folders]."
        )
    return {str(name): each for name, each in given.items()}


@dataclass(frozen=True, eq=False)
class Wandering:
    """One wandering trend for the period indexes of these fits, yet to be fitted to them."""

    fits: list[Fit]
    recipe: Recipe

    def refit(self, values: np.ndarray) -> WanderingTrend:
        years = self.fits[0].problem.data.grid.all_years[-len(values) :]
        loadings = block_diag(*(fit.terms.loadings for fit in self.fits))
        deaths = pd.concat([fit.problem.frame(fit.fitted_deaths) for fit in self.fits])
        deaths = deaths.reindex(columns=years, fill_value=0).to_numpy()
        errors = np.linalg.pinv(np.einsum("ix,xt,jx->tij", loadings, deaths, loadings))
        sample = read_sample(pd.DataFrame(values, years))
        return WanderingTrend(sample, loadings, errors, self.recipe.memory, self.recipe.usual_move)

"""The ensembles of one range of ages, and their paths. Each is made when a section first asks."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mortstat.data.grid import Grid
from mortstat.data.surface import MortalityData
from mortstat.forecast.by_member import GroupPaths
from mortstat.forecast.forecaster import Forecaster
from mortstat.forecast.paths import Paths
from mortstat.models.combined.ensemble import Ensemble
from mortstat.models.combined.joint import JointEnsemble, ensemble
from mortstat.report.inputs import Surfaces

SEED = 0
PROBS = (0.025, 0.5, 0.975)
QUANTILES = [f"{100 * each:g}%" for each in PROBS]
_VALUATION_AGES = (65, 80)
_FAN_YEARS = 35  # which follow a cohort from age 65 to age 99
_PEOPLE = {"male": "Men", "female": "Women"}


def valuation_ages(grid: Grid) -> list[int]:
    if grid.oldest < _VALUATION_AGES[0]:
        raise ValueError(f"The data stop at age {grid.oldest}, too young to value a whole life.")
    return np.unique(np.clip(_VALUATION_AGES, grid.ages[0], grid.oldest)).tolist()


def steps_in(grid: Grid, years: int = _FAN_YEARS) -> int:
    return max(years // grid.step, 1)


def round_years(grid: Grid, within: int) -> list[int]:
    """The first forecast period, and those that hold a year such as 2030."""
    years = grid.future_years(steps_in(grid, within))
    return np.union1d(years[:1], years[-years % 10 < grid.step]).tolist()


class Population(NamedTuple):
    """One population's forecast. `sex` and `people` are empty for the report's main one."""

    data: MortalityData
    forecaster: Forecaster
    paths: Paths
    sex: str = ""
    people: str = ""


class Forecasts:
    def __init__(self, given: Surfaces, repetitions: int) -> None:
        self.given, self.data, self._repetitions = given, given.data, repetitions

    @cached_property
    def ensemble(self) -> Ensemble:
        return ensemble(self.data, reference=self.given.reference or None)

    @cached_property
    def paths(self) -> Paths:
        return self.ensemble.simulate_paths(steps_in(self.data.grid), self._repetitions, rng=SEED)

    @cached_property
    def sexes(self) -> JointEnsemble:
        """The ensemble of both sexes, which passes over the same years as the other forecasts."""
        reference = self.given.sex_references if self.given.reference else None
        return ensemble(self.given.sexes, outliers=self.ensemble.outliers, reference=reference)

    @cached_property
    def sexes_paths(self) -> GroupPaths:
        return self.sexes.simulate_paths(steps_in(self.data.grid), self._repetitions, rng=SEED)

    def populations(self) -> Iterator[Population]:
        """The main population, and then each sex if both were asked for."""
        yield Population(self.data, self.ensemble, self.paths)
        for sex, data in self.given.sexes.items():
            yield Population(data, self.sexes[sex], self.sexes_paths[sex], sex, _PEOPLE[sex])

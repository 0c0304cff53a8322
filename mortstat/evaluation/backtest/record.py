"""What a backtest keeps of its forecasts, and the frames that are laid out from it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mortstat.data.grid import Grid
from mortstat.data.surface import MortalityData
from mortstat.evaluation.backtest.outcomes import ALONG, CELLS, LIVES, PATHS
from mortstat.evaluation.backtest.schemes import Settings
from mortstat.evaluation.backtest.scores import Columns, cell_errors
from mortstat.forecast.members import listed
from mortstat.forecast.origins import Trial

_CELL_COLUMNS = [
    *("horizon", "year", "age", "deaths", "exposures", "outcome", "forecast", "lower", "upper"),
    *("covered", "p_value", "resid", "percentage_error", "overestimate", "log_error", "crps"),
    "interval_score",
]


@dataclass(frozen=True)
class Record:
    """Every trial of a group, in order. Whatever the data can tell again is left out of them.

    One population is a group of one, whose frames have no column ``member``.
    """

    settings: Settings
    populations: Mapping[str | None, MortalityData]
    trials: list[Trial]

    @cached_property
    def forecasts(self) -> list[Trial]:
        """The trials that were scored."""
        return [each for each in self.trials if not each.failure]

    @property
    def models(self) -> list[str]:
        """The models that made any forecast."""
        return list(dict.fromkeys(each.model for each in self.forecasts))

    @property
    def grid(self) -> Grid:
        """The grid with the most ages, which stands for the group in tables."""
        return max((each.grid for each in self.populations.values()), key=lambda g: len(g.ages))

    @property
    def label(self) -> str:
        first, *others = self.populations.values()
        return listed(list(map(str, self.populations))) if others else first.label

    def of_model(self, model: str) -> Record:
        return replace(self, trials=[each for each in self.trials if each.model == model])

    def of_member(self, member: str) -> Record:
        own = [each for each in self.trials if each.member == member]
        return Record(self.settings, {member: self.populations[member]}, own)

    def shared(self) -> Record:
        """Leave out a member's origins at which a model failed, unless it always failed."""
        made = Counter((each.member, each.origin) for each in self.forecasts)
        full = len(self.models)
        return replace(self, trials=[t for t in self.forecasts if made[t.member, t.origin] == full])

    def _keys(self, trials: list[Trial], rows: list[int] | int) -> Columns:
        """The columns that say whose each row is, given how many rows each trial has."""
        kinds = {"member": object, "model": object, "origin": np.int64}
        if len(self.populations) == 1:
            del kinds["member"]
        return {
            name: np.array([getattr(each, name) for each in trials], kind).repeat(rows)
            for name, kind in kinds.items()
        }

    def _unpacked(self, part: str, names: tuple[str, ...]) -> tuple[Columns, Columns]:
        """The keys of each row of a part of `Scored`, and the numbers kept of it."""
        blocks = [getattr(each.kept, part) for each in self.forecasts]
        keys = self._keys(self.forecasts, [block.shape[1] for block in blocks])
        return keys, dict(zip(names, np.hstack([np.empty((len(names), 0)), *blocks]), strict=True))

    def _places(self, by_age: bool) -> Columns:
        """The horizon, year and age of each cell, or of each life expectancy."""
        horizons = {window.origin: window.horizons for window in self.settings.windows}
        parts = [np.empty((3, 0), np.int64)]
        for trial in self.forecasts:
            grid, origin = self.populations[trial.member].grid, trial.origin
            ages = grid.ages if by_age else grid.ages[:1]
            horizon = np.repeat(horizons[origin], len(ages))
            years = origin + grid.step * horizon
            parts.append(np.array([horizon, years, np.resize(ages, len(horizon))]))
        return dict(zip(("horizon", "year", "age"), np.hstack(parts), strict=True))

    def _outcomes(self, members: np.ndarray | None, places: Columns) -> Columns:
        """The deaths, exposures and crude rates of cells; NaN in a year that the data lack."""
        found = np.full((3, len(places["year"])), np.nan)
        for member, data in self.populations.items():
            own = slice(None) if members is None else members == member
            rows = data.grid.age_positions(places["age"][own])
            columns = data.years.get_indexer(places["year"][own])
            surfaces = np.array([data.deaths, data.central_exposures, data.rates])
            found[:, own] = np.where(columns >= 0, surfaces[:, rows, columns], np.nan)
        return dict(zip(("deaths", "exposures", "outcome"), found, strict=True))

    def cells(self) -> pd.DataFrame:
        (keys, cells), places = self._unpacked("cells", CELLS), self._places(by_age=True)
        cells |= places | self._outcomes(keys.get("member"), places)
        cells |= cell_errors(cells, self.settings.repetitions, self.settings.alpha)
        return pd.DataFrame(keys | {name: cells[name] for name in _CELL_COLUMNS}, copy=False)

    def lives(self) -> pd.DataFrame:
        keys, lives = self._unpacked("lives", LIVES)
        frame = pd.DataFrame(keys | self._places(by_age=False) | lives)
        return frame.astype({"last_age": int}).assign(error=lives["forecast"] - lives["outcome"])

    def paths(self) -> pd.DataFrame:
        keys, paths = self._unpacked("paths", PATHS)
        paths["along"] = np.array(ALONG, object)[paths["along"].astype(int)]
        return pd.DataFrame(keys | paths).astype({"label": int, "steps": int, "covered": bool})

    def failures(self) -> pd.DataFrame:
        failed = [each for each in self.trials if each.failure]
        reasons = np.array([each.failure for each in failed], object)
        return pd.DataFrame(self._keys(failed, 1) | {"reason": reasons})

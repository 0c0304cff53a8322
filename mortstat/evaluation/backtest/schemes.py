"""Which years a backtest shows each model, and which it scores."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np

from mortstat.base import checks
from mortstat.base.text import spans
from mortstat.data import axes
from mortstat.data.grid import Grid
from mortstat.forecast.dynamics_options import Years
from mortstat.forecast.origins import Noise, Window

Scheme: TypeAlias = Literal["rolling", "fixed", "expanding", "contracting"]


@dataclass(frozen=True)
class Settings:
    """How a backtest was run."""

    scheme: str
    lookback: int | None
    windows: list[Window]
    repetitions: int
    alpha: float
    observed: Noise
    options: Mapping[str, object]

    @property
    def ranking(self) -> str:
        """The score that ranks the models. Central forecasts alone have no CRPS."""
        return "crps" if self.repetitions else "rmse"

    def require_scored(self, statistic: str) -> None:
        if not self.repetitions and statistic in ("crps", "interval_score", "coverage", "p_value"):
            raise ValueError(
                f"With repetitions=0 there are no paths, and so no {statistic}. Choose a score "
                "such as 'rmse' or 'mae', or run the backtest with paths."
            )


def _given_origins(grid: Grid, origins: Years, possible: np.ndarray) -> np.ndarray:
    chosen = grid.years[axes.positions("origins", origins, grid.years, grid.step)]
    if len(wrong := np.setdiff1d(chosen, possible)):
        raise ValueError(
            f"origins {spans(wrong, grid.step)} lack a full lookback before them or a year after "
            f"them. An origin is the last year seen; choose from {spans(possible, grid.step)}."
        )
    return chosen


def windows(
    grid: Grid, scheme: str, lookback: int | None, steps: int | None, origins: Years | None
) -> list[Window]:
    """Lay out a scheme on the data's years."""
    checks.choice("scheme", scheme, get_args(Scheme))
    if steps is not None or scheme == "rolling":
        steps = checks.integer("steps", 1 if steps is None else steps, 1)
    if lookback is None and origins is None:
        raise ValueError("lookback=None shows a model all years up to each origin; give origins.")
    reach = grid.step * (1 if lookback is None else checks.integer("lookback", lookback, 2) - 1)
    start, end = int(grid.years[0]), int(grid.years[-1])
    possible = grid.years[(grid.years >= start + reach) & (grid.years < end)]
    if origins is not None and len(possible):
        possible = _given_origins(grid, origins, possible)
    elif len(possible):
        ahead = -grid.horizons(possible)
        if scheme == "contracting":
            possible = possible[ahead <= (steps or ahead[0])]
        elif scheme == "expanding" or steps is None:
            possible = possible[:1]
        else:
            complete = possible[ahead >= steps]
            possible = complete if scheme == "rolling" else complete[-1:]
    if not len(possible):
        raise ValueError(
            f"The data's {len(grid.all_years)} periods, {start}–{end}, leave no origin for "
            f"lookback={lookback} and steps={steps or 1}. Lower one of them, or use more years."
        )

    def horizons(origin: int) -> range:
        room = (end - origin) // grid.step
        if scheme == "contracting":
            if steps and room > steps:
                raise ValueError(
                    f"Origin {origin} is {room} periods before the target year {end}, and steps "
                    f"is {steps}. Leave steps out, or select data that end in the target year."
                )
            return range(room, room + 1)
        if steps and steps > room and scheme != "expanding":
            raise ValueError(
                f"steps={steps} from origin {origin} passes the data's last year, {end}. Lower "
                "steps, or use scheme='expanding', which stops where the data do."
            )
        return range(1, min(steps or room, room) + 1)

    return [
        Window(start if lookback is None else origin - reach, origin, horizons(origin))
        for origin in possible.tolist()
    ]

"""Setting the paths from one origin against what then happened."""

from functools import partial
from typing import NamedTuple

import numpy as np

from mortstat.actuarial.survival import life_expectancies
from mortstat.base import checks
from mortstat.data.grid import age_gaps
from mortstat.data.surface import MortalityData
from mortstat.evaluation.backtest import scores
from mortstat.evaluation.backtest.bands import Bands
from mortstat.evaluation.backtest.scores import Columns
from mortstat.forecast.origins import Draw, Window

# The numbers that are kept of one forecast, for each cell, year and path.
CELLS = ("forecast", "lower", "upper", "p_value", "crps")
LIVES = ("last_age", "outcome", "forecast", "lower", "upper", "covered", "p_value")
PATHS = ("along", "label", "steps", "covered", "width")
ALONG = ("age", "cohort")


class Scored(NamedTuple):
    """One forecast's `CELLS` (by horizon, then age), `LIVES` and `PATHS`, a row for each name."""

    cells: np.ndarray
    lives: np.ndarray
    paths: np.ndarray


def _packed(parts: list[Columns], names: tuple[str, ...]) -> np.ndarray:
    return np.array([np.concatenate([each[name] for each in parts]) for name in names], float)


class Outcomes:
    """The scored years of one window, as ages × horizons, beside one forecast of them."""

    def __init__(self, data: MortalityData, window: Window, draw: Draw, alpha: float) -> None:
        self._grid, self._draw, self._alpha = data.grid, draw, alpha
        self._horizons = np.array(window.horizons)
        self._years = window.origin + data.grid.step * self._horizons
        self._rates, self._exposures = (
            frame.reindex(columns=self._years).to_numpy()
            for frame in (data.rates, data.central_exposures)
        )

    def _sample(self, column: int) -> np.ndarray:
        rows = np.arange(len(self._grid.ages))
        return self._draw(rows, np.full(len(rows), self._horizons[column]))

    def _life_expectancy(
        self, sample: np.ndarray, column: int, uniform: np.ndarray | None = None
    ) -> Columns:
        """At the youngest age, over the ages that follow it without a gap or a missing rate.

        With no `uniform` to break ties, the sample is one central forecast.
        """
        grid, follows = self._grid, ~age_gaps(self._grid)
        known = int(np.cumprod(follows & np.isfinite(self._rates[:, column])).sum())
        count = known or int(np.cumprod(follows).sum())
        rows = np.repeat(np.arange(count), grid.widths[:count])
        expectancies = partial(life_expectancies, infant=grid.ages[0] == 0, open_ended=False)
        # The outcome goes in front, to be rounded like the paths that tie with it.
        rates = np.column_stack([self._rates[:, column].astype(sample.dtype), sample])
        values = expectancies(rates[rows])[:1]
        outcome, ordered = values[:, 0], np.sort(values[:, 1:])
        lower = upper = p_value = np.full(1, np.nan)
        if uniform is not None:
            lower, upper, p_value = scores.placement(ordered, outcome, uniform, self._alpha)
        return {
            "last_age": grid.ages[:1] + len(rows) - 1,
            "outcome": expectancies(self._rates[rows, column])[:1],
            "forecast": ordered.mean(axis=1, dtype=float),
            "lower": lower,
            "upper": upper,
            "covered": scores.covered(lower, upper, outcome),
            "p_value": p_value,
        }

    def _lines(self) -> tuple[Columns, np.ndarray]:
        """The ages and cohorts with at least two outcomes, and each one's row at each horizon."""
        grid, years = self._grid, self._years
        born = years[0] - grid.ages[::-1] if grid.has_cohorts else grid.ages[:0]
        along = np.repeat([0, 1], [len(grid.ages), len(born)])  # positions in ALONG
        ages = years - born[:, None]
        by_cohort = np.where(ages <= grid.oldest, grid.age_positions(ages), -1)
        lines = np.vstack([np.indices(self._rates.shape)[0], by_cohort])
        lines[np.isnan(self._rates[lines, np.arange(len(years))])] = -1
        long = (lines >= 0).sum(axis=1) > 1
        labels = np.concatenate([grid.ages, born])
        return {"along": along[long], "label": labels[long]}, lines[long]

    def central(self) -> Scored:
        """Keep one central forecast, which has no limits, p-values or bands."""
        samples = [self._sample(column) for column in range(len(self._horizons))]
        cells = np.full((len(CELLS), self._rates.size), np.nan)
        cells[CELLS.index("forecast")] = np.concatenate(samples)[:, 0]
        lives = [self._life_expectancy(sample, column) for column, sample in enumerate(samples)]
        return Scored(cells, _packed(lives, LIVES), np.empty((len(PATHS), 0)))

    def scored(self, seed: int) -> Scored:
        """Score each cell, each year's life expectancy and each path; `seed` breaks ties."""
        paths, lines = self._lines()
        cells, lives, bands, alpha = [], [], Bands(lines), self._alpha
        for column, horizon in enumerate(self._horizons.tolist()):
            rates, exposures = self._rates[:, column], self._exposures[:, column]
            uniforms = checks.stream(seed, horizon).random(len(rates) + 1)
            short = scores.rounded(sample := self._sample(column))
            cells.append(scores.cell_scores(sample, short, rates, exposures, uniforms[1:], alpha))
            lives.append(self._life_expectancy(short, column, uniforms[:1]))
            bands.measure(column, short)
        paths |= bands.scores(self._sample, self._rates, self._exposures, alpha)
        return Scored(_packed(cells, CELLS), _packed(lives, LIVES), _packed([paths], PATHS))

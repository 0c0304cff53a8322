"""Simulated paths of future mortality."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.data.grid import extent
from mortstat.forecast.band import METHOD_NAMES, Band, make_band
from mortstat.forecast.limits import band_limits, inside
from mortstat.forecast.source import Source
from mortstat.forecast.trajectory import Trajectory, from_central_rates
from mortstat.forecast.valuation_methods import PathValuation
from mortstat.graphics.fans import Fan, draw_fans

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FAN_LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)


class Paths(PathValuation):
    """Simulated futures, as returned by ``simulate_paths``.

    The object holds what drives the paths, and computes death rates only for the cells that a
    method needs. A valuation that reaches past `steps` continues the same paths.

    Attributes
    ----------
    steps : int
        The periods simulated.
    """

    def __init__(self, source: Source, steps: int) -> None:
        self._source = source
        self.steps = checks.integer("steps", steps, 1)
        checks.memory(self.steps * source.repetitions, "repetitions or steps")
        source.extend(self.steps)

    @property
    def repetitions(self) -> int:
        """The number of paths."""
        return self._source.repetitions

    @property
    def ages(self) -> pd.Index:
        """The ages of the fit."""
        return self._source.data.ages

    @property
    def years(self) -> pd.Index:
        """The forecast years."""
        return pd.Index(self._source.grid.future_years(self.steps), name="year")

    def rates(self, quantity: str = "m") -> np.ndarray:
        """Return every simulated rate.

        Parameters
        ----------
        quantity : {"m", "q", "survival"}
            The central death rate, or the probability of dying in, or surviving, one year.

        Returns
        -------
        ndarray
            Repetitions × `ages` × `years`.
        """
        checks.memory(
            2 * self.repetitions * len(self.ages) * self.steps,
            "repetitions or steps, or ask for trajectories",
        )
        surface = self._source.surface(np.arange(1, self.steps + 1))
        return np.moveaxis(from_central_rates(surface, quantity), -1, 0)

    def _trajectory(
        self, quantity: str, cohort: int | None, age: int | None, terms: dict[str, Any]
    ) -> Trajectory:
        return Trajectory.resolve(self._source, quantity, cohort, age, self.steps, terms)

    def trajectories(
        self, quantity: str = "m", cohort: int | None = None, age: int | None = None, **terms: Any
    ) -> pd.DataFrame:
        """Return the paths of one quantity, along a cohort or at a fixed age.

        Parameters
        ----------
        quantity : str
            ``"m"``, ``"q"``, ``"survival"``, ``"life_expectancy"``, ``"annuity"``, or a period
            index such as ``"kappa1"``. Survival runs from the start of the first forecast year
            along a cohort, and over one year at a fixed age.
        cohort : int, optional
            A year of birth. The trajectory runs from the first forecast year to the oldest
            fitted age or the last step. By default, the cohort aged 65 (or the nearest fitted
            age) in the last observed year.
        age : int, optional
            A fixed age instead. Life expectancies and annuities default to age 65.
        **terms
            For life expectancies and annuities, the keywords of `life_expectancy` and `annuity`.
            Here `basis` defaults to ``"period"``: each year's value rests on that year's rates.

        Returns
        -------
        DataFrame
            Repetitions × years.
        """
        line = self._trajectory(quantity, cohort, age, terms)
        return pd.DataFrame(line.values(self._source).T, columns=line.years, copy=False)

    def simultaneous_band(
        self,
        method: str = "chebyshev",
        alpha: float = 0.05,
        quantity: str = "m",
        cohort: int | None = None,
        age: int | None = None,
        *,
        weighted: bool = True,
        **terms: Any,
    ) -> Band:
        """Return a band that holds whole trajectories.

        Parameters
        ----------
        method, alpha, weighted
            As in `mortstat.simultaneous_band`.
        quantity, cohort, age, **terms
            As in `trajectories`.

        Returns
        -------
        Band
        """
        line = self._trajectory(quantity, cohort, age, terms)
        sample = line.values(self._source)
        return make_band(sample, line.years, method, alpha, weighted, line)

    def fan_chart(
        self,
        method: str = "chebyshev",
        quantity: str = "m",
        cohort: int | None = None,
        age: int | None = None,
        *,
        levels: Sequence[float] = FAN_LEVELS,
        weighted: bool = True,
        compare: bool = False,
        log: bool | None = None,
        color: str | None = None,
        ax: Any = None,
        **terms: Any,
    ) -> Figure:
        """Draw nested bands, the central projection and the history that leads into them.

        Parameters
        ----------
        method, weighted
            As in `mortstat.simultaneous_band`.
        quantity, cohort, age, **terms
            As in `trajectories`.
        levels : sequence of float
            The bands' levels, 10% to 90% by default.
        compare : bool
            Set the pointwise fan beside this one, with the share of whole paths that each holds.
        log : bool, optional
            Use a logarithmic vertical axis. By default, only for death rates that pass 1.
        color : str, optional
            The darkest band's colour; ``"black"`` gives a grey chart.
        ax : Axes, optional
            Where to draw; two axes with `compare`.

        Returns
        -------
        Figure
        """
        line = self._trajectory(quantity, cohort, age, terms)
        sample = line.values(self._source)
        levels = sorted({checks.probability("each of levels", each) for each in np.ravel(levels)})
        if not levels:
            raise ValueError("levels is empty; give at least one, such as [0.9].")
        if compare and method == "pointwise":
            raise ValueError("compare=True sets the pointwise fan beside another method's.")

        def fan(method: str, weighted: bool) -> Fan:
            limits = band_limits(sample, method, [1 - level for level in levels], weighted)
            lower, upper = np.clip(limits, *line.bounds)
            kind = "Pointwise" if method == "pointwise" else "Simultaneous"
            return Fan(
                name=kind if method == "pointwise" else f"{kind} ({METHOD_NAMES[method]})",
                lower=pd.DataFrame(lower.T, line.years, levels),
                upper=pd.DataFrame(upper.T, line.years, levels),
                coverage=float(inside(sample, lower[-1], upper[-1]).mean()),
            )

        fans = [fan("pointwise", True)] * bool(compare) + [fan(method, weighted)]
        if log and line.bounds[0] < 0:
            raise ValueError(f"{quantity} can be negative, so it has no logarithmic axis.")
        if log is None:
            log = quantity == "m" and fans[-1].upper.to_numpy().max() > 1
        return draw_fans(
            fans,
            central=pd.Series(line.values(self._source.central())[:, 0], line.years),
            history=line.history(self._source),
            title=line.label,
            subtitle=", ".join(filter(None, [self._source.data.label, self._source.name])),
            ylabel=line.axis_label,
            born=line.cohort,
            log=log,
            color=color,
            ax=ax,
        )

    def __repr__(self) -> str:
        return (
            f"<Paths: {self.repetitions:,} from {self._source.name}, "
            f"ages {extent(self._source.grid)[0]}, {self.years[0]}–{self.years[-1]}>"
        )

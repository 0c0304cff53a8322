"""A forecaster on top of any other, under a view of the long run that the user states."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from numbers import Real
from typing import Any, Self, overload

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.saving import Saveable, State
from mortstat.base.tables import Summarised, Summary, facts_table
from mortstat.forecast import constants
from mortstat.forecast.checks.check import Advice, ForecastCheck
from mortstat.forecast.forecaster import Forecaster
from mortstat.forecast.group import GroupForecaster, Member
from mortstat.forecast.members import about
from mortstat.forecast.on_top import OnTop
from mortstat.forecast.options import HELD, Name, SimulationOptions
from mortstat.forecast.sources.fading import rebounds
from mortstat.forecast.sources.source import Source, whole_surface
from mortstat.forecast.sources.view import Moved, Pandemics, long_term_falls, unconverged

# A forecaster's own projection to a long-term rate, called as that of an APCI fit.
Projection = Callable[..., pd.DataFrame]


@dataclass(frozen=True, eq=False)
class View:
    """The arguments of `scenario`. `shock_half_life` is `half_life`, or its default."""

    long_term_rate: float | pd.Series | None
    convergence: float | pd.Series
    shock_probability: float
    shock_size: float
    half_life: float | None
    shock_half_life: float

    def shift(self, futures: Source, projection: Projection | None, steps: int) -> np.ndarray:
        """Ages × steps: what moves the central log rates of `futures` to the long-term rate."""
        grid = futures.grid
        ages = max(grid, futures.table_grid, key=lambda each: len(each.ages)).mid_ages
        logs = np.log(whole_surface(futures.central(), steps + 1)[:, :, 0].clip(1e-300))
        rate: Any = self.long_term_rate
        if projection is not None:
            own = projection(rate, steps, convergence=self.convergence)
            return np.log(own.to_numpy()) - logs[:, 1:]
        falls = -np.diff(logs)
        if rebounds(futures):
            falls[:, 0] = falls[:, 1]
        moved = 1 - unconverged("convergence", self.convergence, grid, ages, steps)
        return np.cumsum(moved * (falls - grid.step * long_term_falls(rate, grid, ages)), axis=1)

    def facts(self) -> dict[str, str]:
        def shown(value: float | pd.Series, form: str) -> str:
            return "by age" if np.ndim(value) else form.format(value)

        facts = {}
        if self.long_term_rate is not None:
            facts["Long-term rate"] = shown(self.long_term_rate, "{:.2%} a year")
            facts["Convergence"] = shown(self.convergence, "{:g} years")
        if self.shock_probability:
            facts["Shocks"] = f"{self.shock_size:+.0%} in {self.shock_probability:.1%} of years"
        if self.shock_probability or self.half_life is not None:
            facts["Half-life"] = f"{self.shock_half_life:g} years"
        return facts


class _Viewing(OnTop, Saveable, Summarised):
    """What a scenario is, whether of one population or of a group."""

    def __init__(self, base: Any, view: View) -> None:
        self.base, self._view = base, view
        self._depth: int = base._depth + 1 if isinstance(base, _Viewing) else 0

    def _state(self) -> State:
        view = {
            k: v.to_dict() if isinstance(v, pd.Series) else v for k, v in vars(self._view).items()
        }
        return {"base": self.base, "view": view}

    @classmethod
    def _restore(cls, state: State) -> Self:
        view: Any = {
            k: pd.Series(v) if isinstance(v, dict) else v for k, v in state["view"].items()
        }
        return cls(state["base"], View(**view))

    def _on(self, base: Any) -> Self:
        return type(self)(base, self._view)

    def _populations(self, options: SimulationOptions) -> dict[Name, Source]:
        # A basis has no deaths of its own: its populations are those of its improvements.
        viewed = {name: each for name, each in self._viewed(options).items() if not each.stated}
        return self.base._populations(options) | viewed

    def _viewed(self, options: SimulationOptions) -> dict[Name, Source]:
        view = self._view
        if options.half_life is None:
            options = replace(options, half_life=view.half_life)
        # A jump-off, a stress of the offset and a fading shock all stay on top of the view.
        offset = None if options.offset is None else HELD
        trend = replace(options.central(), jump_off=None, offset=offset, shocks=False, indexes=None)
        trends = cache(partial(self.base._sources, trend))
        own = getattr(self.base._unresampled(), "_own_projection", None)

        @cache
        def shift(name: Name, steps: int) -> np.ndarray:
            with about(name):
                return view.shift(trends()[name], own if options.dynamics is None else None, steps)

        sources = self.base._sources(options)
        for name, source in sources.items():
            if view.long_term_rate is not None:
                source = Moved(source, partial(shift, name))
            if view.shock_probability and options.shocks:
                terms = view.shock_probability, view.shock_size, view.shock_half_life
                source = Pandemics(source, terms, (options.seed, self._depth))
            sources[name] = source
        return sources

    def summary(self) -> Summary:
        """Return the view, and then the summary of its base.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 89))).fit()
        >>> print(ms.scenario(res, long_term_rate=0.01).summary())
        Scenario
        ...
        """
        parts = {"View": Summary("", [facts_table(self._view.facts())])}
        if hasattr(self.base, "summary"):  # a user's forecaster need not
            parts["Base"] = self.base.summary()
        return Summary.joined("Scenario", parts)

    def __repr__(self) -> str:
        facts = "; ".join(f"{name.lower()} {value}" for name, value in self._view.facts().items())
        return f"<Scenario: {facts}. On {repr(self.base).strip('<>')}>"


class Scenario(_Viewing, Forecaster):
    """What `scenario` returns for one population. It forecasts like any fit.

    Attributes
    ----------
    base : Forecaster
        The one that it stands on.

    Examples
    --------
    >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 89))).fit()
    >>> ms.scenario(res, long_term_rate=0.02).annuity(65) > res.annuity(65)
    True
    """

    _kind = "scenario"
    name = "Scenario"

    def _source(self, options: SimulationOptions) -> Source:
        return self._viewed(options)[None]

    def _fitted_rates(self) -> pd.DataFrame:
        return self.base._fitted_rates()


class GroupScenario(_Viewing, GroupForecaster):  # type: ignore[override]
    """What `scenario` returns for a group, whose members all meet the same shocks.

    Attributes
    ----------
    base : GroupForecaster
        The group that it stands on.

    Examples
    --------
    >>> both = {s: ms.datasets.load_denmark(s).select(ages=(65, 84)) for s in ("male", "female")}
    >>> ms.scenario(ms.ensemble(both), shock_probability=0.02).keys()
    ['male', 'female']
    """

    _kind = "group_scenario"

    def _member_names(self) -> list[str]:
        return self.base.keys()

    def _futures(self, options: SimulationOptions, names: Sequence[str]) -> dict[Name, Source]:
        sources = self._viewed(options)
        return {name: sources[name] for name in names}

    def _advice_for(self, name: Name, options: SimulationOptions) -> Advice:
        return self.base._advice_for(name, options)

    def _member(self, name: str) -> Member:
        return _ScenarioMember(self, name)


class _ScenarioMember(Member):
    group: GroupScenario

    def _judged(self, options: SimulationOptions) -> ForecastCheck:
        return self.group.base[self.name]._judged(options)


def _number(name: str, value: Any, above: float, most: float, example: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not above <= float(value) <= most:
        raise ValueError(f"{name} must be from {above:g} to {most:g}, as {example}, not {value!r}.")
    return float(value)


@overload
def scenario(
    res: Forecaster,
    long_term_rate: float | pd.Series | None = None,
    convergence: float | pd.Series = 20,
    shock_probability: float = 0,
    shock_size: float = 0.1,
    half_life: float | None = None,
) -> Scenario: ...


@overload
def scenario(
    res: GroupForecaster,
    long_term_rate: float | pd.Series | None = None,
    convergence: float | pd.Series = 20,
    shock_probability: float = 0,
    shock_size: float = 0.1,
    half_life: float | None = None,
) -> GroupScenario: ...


def scenario(
    res: Forecaster | GroupForecaster,
    long_term_rate: float | pd.Series | None = None,
    convergence: float | pd.Series = 20,
    shock_probability: float = 0,
    shock_size: float = 0.1,
    half_life: float | None = None,
) -> Scenario | GroupScenario:
    """State a view: a long-term rate of improvement, future pandemics, or both.

    Every path of `res` is moved by the same amount, so the spread stays. The same `rng` gives the
    same paths as those of `res` but for the view, so the two can be compared path by path.

    Parameters
    ----------
    res : fit, ensemble or group
        Anything that forecasts.
    long_term_rate : float or Series, optional
        The yearly fall in ln m that the central projection moves to, along a cubic from its own.
        A number holds up to age 85 and tapers to zero at 110; a Series by age is used as it is.
        On an APCI fit with no chosen dynamics, the centre is its ``projection``. By default the
        centre is not moved.
    convergence : float or Series
        The years that it takes to reach that rate; a Series gives them by age.
    shock_probability : float
        The chance that a shock starts in any one year. The central projection then has the mean
        of the log excess.
    shock_size : float
        A shock multiplies the rates at all ages by 1 + this in its first year.
    half_life : float, optional
        The years in which a shock's excess halves; 0 ends it after one year. If given, it holds
        too for a shock that `res` passes over at the end of its data. By default, 1.5 for future
        shocks, and the other fades as it does in `res`.

    Returns
    -------
    Scenario or GroupScenario
        It has the forecasting methods of `res`, and takes the same `dynamics`.

    Examples
    --------
    >>> res = ms.ensemble(ms.datasets.load_denmark("male").select(ages=(60, 98)))
    >>> rates = ms.scenario(res, long_term_rate=0.01, convergence=10).forecast(20)
    >>> round(float(np.log(rates.loc[70, 2031] / rates.loc[70, 2032])), 4)
    0.01
    """
    if not isinstance(res, Forecaster | GroupForecaster):
        hint = "Call .fit() first." if hasattr(res, "fit") else "Give a fit or an ensemble."
        raise ValueError(f"res is a {type(res).__name__}, which cannot forecast. {hint}")
    if half_life is not None:
        half_life = checks.years("half_life", half_life)
    view = View(
        copy.copy(long_term_rate),
        copy.copy(convergence),
        _number("shock_probability", shock_probability, 0, 1, "0.02 for one year in fifty"),
        _number("shock_size", shock_size, -0.5, 5, "0.1 for 10% more deaths"),
        half_life,
        constants.HALF_LIFE if half_life is None else half_life,
    )
    made = Scenario(res, view) if isinstance(res, Forecaster) else GroupScenario(res, view)
    for name, source in res._sources(SimulationOptions()).items():
        with about(name):  # errors come now, and not with the first forecast
            grid = source.grid
            long_term_falls(0 if long_term_rate is None else long_term_rate, grid, grid.mid_ages)
            unconverged("convergence", convergence, grid, grid.mid_ages, 1)
    return made

"""The recommended forecaster. docs/calibration.md gives the evidence for each choice."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from mortstat.base import checks
from mortstat.base.canvas import AxesLike
from mortstat.base.errors import DataError
from mortstat.base.saving import State
from mortstat.base.tables import Summary
from mortstat.base.text import spans
from mortstat.data.shocks import pandemic_note
from mortstat.data.surface import MortalityData
from mortstat.dynamics.specification import ProcessSpec
from mortstat.dynamics.wandering import WanderingTrend
from mortstat.fitting.misfit import misfit_variance
from mortstat.forecast.checks import thin_ages
from mortstat.forecast.checks.check import Advice
from mortstat.forecast.dynamics import Dynamics, half_life_of
from mortstat.forecast.dynamics_options import DynamicsOptions
from mortstat.forecast.forecaster import source_of
from mortstat.forecast.forecasting import Forecasting
from mortstat.forecast.options import Name, SimulationOptions
from mortstat.forecast.remaking import Changes, Populations, Resampling
from mortstat.forecast.sources.fading import faded, half_life_under
from mortstat.forecast.sources.observed import as_observed
from mortstat.forecast.sources.source import Source
from mortstat.models.combined.average import Average, apt_for
from mortstat.models.combined.borrowing import borrow
from mortstat.models.combined.components import first_old_row, fit_components, usable_periods
from mortstat.models.combined.explaining import change_of_pace, pace_table, plot_beside
from mortstat.models.combined.recipe import LEAST_PERIODS, Recipe, Wandering
from mortstat.models.combined.steering import Steered, Steering
from mortstat.projection.draw import Draw
from mortstat.projection.factors import Factors, factors_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Ensemble(Average):
    """The average that `ensemble` returns; its members' period indexes follow wandering trends.

    Attributes
    ----------
    outliers : list of int
        The years that the trends pass over.

    Examples
    --------
    >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
    >>> ens = ms.ensemble(data)
    >>> round(ens.life_expectancy(65), 1), ens.outliers
    (19.8, [])
    """

    _kind = "ensemble"
    name = "Ensemble"

    def __init__(
        self,
        components: dict[str, Any],
        outliers: list[int],
        notes: list[str],
        recipe: Recipe,
        steering: Steering | None,
    ) -> None:
        super().__init__(components, np.full(len(components), 1 / len(components)), "equal", notes)
        self._outliers, self._recipe = [int(year) for year in outliers], recipe
        self._steering = steering

    def _state(self) -> State:
        return {
            "members": self._components,
            "outliers": self._outliers,
            "notes": self._notes,
            "recipe": self._recipe.state(),
            "steering": self._steering and asdict(self._steering),
        }

    @classmethod
    def _from_format_1(cls, state: State) -> State:
        periods = len(next(iter(state["members"].values())).period_index)
        recipe: State = {"lookback": periods, "outliers": None, "reference": {}}
        return state | {"recipe": recipe | {"memory": 5, "usual_move": 0.03}, "steering": None}

    @classmethod
    def _restore(cls, state: State) -> Ensemble:
        recipe = Recipe.from_state(state["recipe"])
        steering = state["steering"] and Steering.from_state(state["steering"])
        return cls(state["members"], state["outliers"], state["notes"], recipe, steering)

    @property
    def outliers(self) -> list[int]:
        return list(self._outliers)

    def __repr__(self) -> str:
        lenders = "the western group" if self._recipe.western else len(self._lenders)
        borrows = f"; borrows from {lenders}" if self._lenders else ""
        passed = (
            f"; passes over {spans(self._outliers, self._data.grid.step)}" if self._outliers else ""
        )
        return f"{super().__repr__()[:-1]}{borrows}{passed}>"

    @property
    def _lenders(self) -> dict[str, MortalityData]:
        borrowed = self._steering and self._steering.borrowed
        return self._recipe.lenders(self._data, borrowed.names) if borrowed else {}

    @property
    def _plan(self) -> Resampling | None:
        return next(iter(self._components.values()))._resampling

    def _refitted(self, data: Populations, changes: Changes) -> Ensemble:
        self._by_name(changes.dynamics)
        whole = data[None]
        refitted = fit_alone(whole, self._recipe.changed(changes, whole, self._outliers))
        return changes.resampled(refitted, self._plan)

    def _bootstrapped(self, plan: Resampling, rng: checks.RngLike) -> Ensemble:
        components = self._bootstraps(plan, rng)
        return Ensemble(components, self._outliers, self._notes, self._recipe, self._steering)

    @cached_property
    def _models(self) -> dict[str, Factors]:
        return models_of({None: self})

    def _fit_dynamics(self, options: DynamicsOptions) -> dict[str, Dynamics]:
        return self._dynamics_for(self._models, options)

    def _dynamics_for(
        self, models: dict[str, Factors], options: DynamicsOptions
    ) -> dict[str, Dynamics]:
        options = _passing_over(options, self._outliers)
        return {name: each.fit_dynamics(apt_for(each, options)) for name, each in models.items()}

    def _draws(self, models: dict[str, Factors], options: SimulationOptions) -> list[Draw]:
        """Those of the trend: a fading shock comes once it is in its place."""
        shares = self._shares(replace(options, shocks=False))
        return [Draw(models[name], share) for name, share in shares.items()]

    def _underlying(self, draws: list[Draw], name: Name, options: SimulationOptions) -> Source:
        parts = [draw.source(name) for draw in draws]
        mixture = self._mixed(parts, options)
        return mixture if self._steering is None else Steered(mixture, parts[-1], self._steering)

    def _as_observed(self, source: Source, options: SimulationOptions) -> Source:
        return as_observed(source, options, self._misfit, len(self._components))

    def _misfit(self) -> np.ndarray:
        return np.mean([misfit_variance(each.fits[None]) for each in self._models.values()], axis=0)

    def _wanders(self, options: SimulationOptions) -> bool:
        """Whether any of its models keeps the wandering trend."""
        chosen = {name for name, each in self._recipe.dynamics.items() if each.period is not None}
        for name, each in self._by_name(options.dynamics).items():
            chosen.discard(name)
            if not isinstance(getattr(each, "period", None), WanderingTrend):
                chosen.add(name)
        return len(chosen) < len(self._components)

    def _half_life(self, options: SimulationOptions) -> float | None:
        usual = self._recipe.half_life(self._data.grid, self._outliers)
        return half_life_of(options.dynamics, usual)

    def _source(self, options: SimulationOptions) -> Source:
        steered = self._steering is not None and (bool(self._lenders) or self._wanders(options))
        half_life = self._half_life(options)
        may_fade = options.dynamics is not None or self._data.years[-1] in self._outliers
        if not steered and not (may_fade and half_life_under(options, half_life)):
            # Nothing is done to the mixture, so each model adds its own sampling noise.
            draws = self._draws(self._models, options)
            return self._mixed([draw.source(None) for draw in draws], options)
        draws = self._draws(self._models, replace(options, observed=None))
        if steered:
            trend = self._underlying(draws, None, options)
        else:
            trend = self._mixed([draw.source(None) for draw in draws], options)
        return self._as_observed(faded(trend, options, half_life, self._source), options)

    def _advice(self, options: SimulationOptions) -> Advice:
        given = [name for name in ("dynamics", "jump_off") if getattr(options, name) is not None]
        trend = "Judge other references and lookbacks by a backtest."
        if given:
            trend = f"Leave out {' and '.join(given)}, or judge other references by a backtest."
        given = ["outliers"] if self._recipe.outliers is not None else []
        if options.dynamics is not None:
            given.append("dynamics")
        shocks = "Name those years in outliers, so that the ensemble passes over them."
        if given:
            shocks = f"Leave out {' and '.join(given)}, so that the ensemble passes over shocks."
        return Advice(trend, shocks)

    def _summary(self, final: Source) -> Summary:
        """`final` is its trend after any pull from the rest of its group."""
        summary = super().summary()
        summary.notes += change_of_pace(final)
        if fault := thin_ages.thin_fault(final):
            summary.notes.append(f"{fault} {thin_ages.REMEDY}")
        if self._steering is None or not self._lenders:
            return summary
        options = SimulationOptions()
        parts = [draw.source(None) for draw in self._draws(self._models, options)]
        table = pace_table(self._mixed(parts, options), parts[-1], self._steering, final)
        summary.tables += Summary("", [table]).tables
        summary.notes.append(
            f"Borrows from: {'; '.join(self._lenders)}. Own comes from the population's past, "
            "Group's from the references' pace, and Frontier from closing the gap down to their "
            "lowest rates."
        )
        return summary

    def summary(self) -> Summary:
        """Return the members and, with a reference, how much of the pace is borrowed.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> ens = ms.ensemble(data)
        >>> print(ens.summary())
        Ensemble: Denmark, male
        ...
        """
        return self._summary(source_of(self, SimulationOptions(shocks=False)))

    def plot_reference(self, steps: int = 30, *, ax: AxesLike = None) -> Figure:
        """Draw the population's past and central projection beside its reference group.

        Parameters
        ----------
        steps : int
            The periods to project.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> other = ms.datasets.load_denmark("total")  # in practice, men in other countries
        >>> fig = ms.ensemble(data, reference=[other]).plot_reference(steps=10)
        """
        return plot_beside(self._data, self._lenders, self.forecast(steps), ax)


def _passing_over(options: DynamicsOptions, shocks: list[int]) -> DynamicsOptions:
    """These options, with the ensemble's shocks unless they name their own."""
    weights = {} if options.weights is None else options.weights
    if options.outliers is None:
        options = replace(options, outliers=[year for year in shocks if year not in weights])
    return replace(options, weights=weights)


def models_of(alone: Mapping[Name, Ensemble]) -> dict[str, Factors]:
    """For each place in the mixture, the indexes of every population's model side by side."""
    first, models = next(iter(alone.values())), {}
    places = zip(*(each._components.values() for each in alone.values()), strict=True)
    for name, components in zip(first._components, places, strict=True):
        parts: Any = dict(zip(alone, map(factors_of, components), strict=True))
        trend: Any = Wandering([part.fits[None] for part in parts.values()], first._recipe)
        usual = first._recipe.dynamics.get(name, DynamicsOptions())
        usual = _passing_over(usual, first._outliers)
        own = ProcessSpec(trend)
        models[name] = Factors.joined(
            name, parts, usual, own=own, uncertain=True, same_cohorts=True
        )
    return models


def ensembles_in(forecaster: Forecasting) -> list[Ensemble]:
    """The ensembles that it is, is made of, or stands on."""
    if isinstance(forecaster, Ensemble):
        return [forecaster]
    return [found for each in forecaster._built_on() for found in ensembles_in(each)]


def youngest_cohorts(forecaster: Forecasting) -> list[int]:
    """The years of birth from which the cohort effects of its ensembles are carried on."""
    models = (model for each in ensembles_in(forecaster) for model in each._models.values())
    effects = (model.fits[None].known_cohorts for model in models)
    return sorted({int(each.index[-1]) for each in effects if each is not None})


def fit_alone(data: MortalityData, recipe: Recipe) -> Ensemble:
    recent = recipe.recent_part(data)
    return fit_ensemble(data, recent, recipe, recipe.shocks_in(data, recent))


def fit_ensemble(
    data: MortalityData,
    recent: MortalityData,
    recipe: Recipe,
    outliers: list[int],
) -> Ensemble:
    """Fit `recent`, the latest part of `data`."""
    grid = data.grid
    notes = ["The pace of the period indexes wanders, and each path draws its parameters."]
    if recipe.long_run:
        notes[0] += f" In the long run it reverts to about {recipe.long_run[1]:.1%} a year."
    if len(earlier := grid.years[grid.years < recent.years[0]]):
        notes.append(f"Not used: {spans(earlier, grid.step)}. Raise lookback to fit them too.")
    if outliers:
        notes.append(
            f"The trend passes over {spans(outliers, grid.step)}, and the bands do not allow for "
            "new shocks. Set outliers to choose other years."
        )
    if recent.years[-1] in outliers and (half_life := recipe.half_life(grid, outliers)):
        notes.append(
            f"The excess of {recent.years[-1]} fades, with a half-life in years of about "
            f"{half_life:g}. Set half_life to choose another."
        )
    notes += filter(None, [pandemic_note(recent, outliers)])
    if (count := usable_periods(recent, outliers)) < LEAST_PERIODS:
        raise DataError(
            f"The ensemble needs deaths in at least {LEAST_PERIODS} periods to judge a trend, "
            f"and finds {count} in {spans(recent.years, grid.step)}, outliers aside. Select more "
            "years."
        )
    components, on_models = fit_components(recent, outliers)
    group, on_group = recipe.pooled(recent)
    borrowed = group and borrow(recent, outliers, group)
    recipe = replace(
        recipe,
        outliers=None if recipe.outliers is None else outliers,
        dynamics={n: each.within(recent.grid.years) for n, each in recipe.dynamics.items()},
    )
    steering = Steering.of(grid, first_old_row(grid), borrowed)
    return Ensemble(components, outliers, notes + on_models + on_group, recipe, steering)

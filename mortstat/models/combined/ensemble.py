"""The recommended forecaster. docs/calibration.md gives the evidence for each choice."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from mortstat.base import checks
from mortstat.base.canvas import AxesLike
from mortstat.base.errors import DataError
from mortstat.base.saving import State
from mortstat.base.tables import Summary, frame_table
from mortstat.base.text import spans
from mortstat.data.grid import extent
from mortstat.data.shocks import counts, pandemic_note, shock_years
from mortstat.data.surface import MortalityData, require_data
from mortstat.dynamics.sample import read_sample
from mortstat.dynamics.wandering import WanderingTrend
from mortstat.fitting.fit import Fit, fit_of
from mortstat.fitting.misfit import misfit_variance
from mortstat.forecast.checks import thin_ages
from mortstat.forecast.checks.check import Advice
from mortstat.forecast.dynamics import Drivers, Years, years_within
from mortstat.forecast.options import SimulationOptions
from mortstat.forecast.sources.mixture import MixtureSource
from mortstat.forecast.sources.observed import ObservedSource, future_exposures
from mortstat.forecast.sources.source import Source
from mortstat.graphics.fans import draw_beside_group
from mortstat.models.combined.average import Average
from mortstat.models.combined.borrowing import borrow, up_to
from mortstat.models.combined.members import (
    cohort_engines,
    first_old_row,
    fit_members,
    usable_periods,
)
from mortstat.models.combined.steering import Steered, Steering, steered_parts
from mortstat.projection.index_paths import IndexColumns
from mortstat.projection.source import index_source

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The mean lifetime of a departure from the long-run pace.
MEMORY_YEARS = 5
# Before the data speak, log rates move by a few per cent a year.
USUAL_MOVE = 0.03
LOOKBACK_YEARS = 30
_LEAST_LOOKBACK = 12
_LEAST_PERIODS = 3
_SUMMARY_YEARS, _SUMMARY_AGES = 20, 4
# The years on each side of the origin whose paces are compared, and the gap worth a note.
_PACE_YEARS, _PACE_GAP = 10, 0.005

Reference: TypeAlias = MortalityData | Iterable[MortalityData] | Mapping[str, MortalityData]
# Gives the mean and the paths of period indexes that a group has drawn, for a place in the mixture.
Shared: TypeAlias = Callable[[int, SimulationOptions], tuple[IndexColumns, IndexColumns]]

ADVICE = Advice(
    trend="Leave out dynamics and jump_off, or judge other references and lookbacks by a backtest.",
    shocks="Leave out outliers and dynamics, so that the ensemble passes over shocks.",
)


class Recipe(NamedTuple):
    """What an ensemble was asked for, and its trend's constants, which a saved one must keep."""

    lookback: int | None
    outliers: list[int] | None
    reference: dict[str, MortalityData]
    memory: float
    usual_move: float

    def outliers_within(self, data: MortalityData) -> list[int] | None:
        return None if self.outliers is None else years_within(self.outliers, data.grid) or []


def wandering(fits: Sequence[Fit], outliers: list[int], recipe: Recipe) -> WanderingTrend:
    """One trend for the period indexes of these fits, side by side."""
    years = fits[0].problem.data.grid.all_years
    loadings = block_diag(*(fit.terms.loadings for fit in fits))
    deaths = pd.concat([fit.problem.frame(fit.fitted_deaths) for fit in fits])
    deaths = deaths.reindex(columns=years, fill_value=0).to_numpy()
    errors = np.linalg.pinv(np.einsum("ix,xt,jx->tij", loadings, deaths, loadings))
    indexes = pd.concat([fit.regular_index for fit in fits], axis=1, ignore_index=True)
    indexes[indexes.isna().any(axis=1)] = np.nan
    sample = read_sample(indexes, outliers)
    return WanderingTrend(sample, loadings, errors, recipe.memory, recipe.usual_move)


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
        members: dict[str, Any],
        outliers: list[int],
        notes: list[str],
        recipe: Recipe,
        steering: Steering | None,
    ) -> None:
        super().__init__(members, np.full(len(members), 1 / len(members)), "equal", notes)
        self._outliers, self._recipe = [int(year) for year in outliers], recipe
        self._steering = steering

    def _state(self) -> State:
        return {
            "members": self._members,
            "outliers": self._outliers,
            "notes": self._notes,
            "recipe": {
                "lookback": self._recipe.lookback,
                "outliers": self._recipe.outliers,
                "reference": self._recipe.reference,
                "memory": self._recipe.memory,
                "usual_move": self._recipe.usual_move,
            },
            "steering": self._steering and self._steering.state(),
        }

    @classmethod
    def _from_format_1(cls, state: State) -> State:
        periods = len(next(iter(state["members"].values())).period_index)
        recipe: State = {"lookback": periods, "outliers": None, "reference": {}}
        return state | {"recipe": recipe | {"memory": 5, "usual_move": 0.03}, "steering": None}

    @classmethod
    def _restore(cls, state: State) -> Ensemble:
        recipe = Recipe(**state["recipe"])
        steering = state["steering"] and Steering.from_state(state["steering"])
        return cls(state["members"], state["outliers"], state["notes"], recipe, steering)

    @property
    def outliers(self) -> list[int]:
        return list(self._outliers)

    def __repr__(self) -> str:
        borrows = f"; borrows from {len(self._lenders)}" * bool(self._lenders)
        passed = f"; passes over {spans(self._outliers, self._data.grid.step)}"
        return f"{super().__repr__()[:-1]}{borrows}{passed * bool(self._outliers)}>"

    @property
    def _lenders(self) -> list[str]:
        borrowed = self._steering and self._steering.borrowed
        return borrowed.names if borrowed else []

    def refit(self, data: MortalityData, *, outliers: Years | None = None) -> Ensemble:
        """Fit an ensemble to other data, with the options and references that this one was given.

        Parameters
        ----------
        data : MortalityData
            Any ages and years, of any population.
        outliers : list of int, optional
            The years to pass over, in place of those given to this one or found anew.

        Returns
        -------
        Ensemble

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> ens = ms.ensemble(data.select(years=(None, 2000)))
        >>> int(ens.refit(data).forecast(1).columns[0])
        2013
        """
        recipe = self._recipe
        recent = recent_part(require_data(data), recipe.lookback)
        years = read_outliers(
            recipe.outliers_within(data) if outliers is None else outliers, data, recent
        )
        return fit_ensemble(data, recent, recipe.lookback, *years, recipe.reference or None)

    @cached_property
    def _trust(self) -> np.ndarray:
        return 1.0 - np.isin(self._data.grid.all_years, self._outliers)

    @cached_property
    def _cohorts(self) -> dict[str, Drivers]:
        fits = self._members.items()
        return {name: Drivers([], cohort_engines(fit_of(each)), self._trust) for name, each in fits}

    @cached_property
    def _drivers(self) -> dict[str, Drivers]:
        return {
            name: replace(
                self._cohorts[name],
                period=[wandering([fit_of(each)], self._outliers, self._recipe)],
            )
            for name, each in self._members.items()
        }

    def _drivers_of(self, name: str, alone: bool) -> Drivers:
        return (self._drivers if alone else self._cohorts)[name]

    def _parts(self, options: SimulationOptions, shared: Shared | None = None) -> list[Source]:
        if options.parameter_uncertainty is None:
            options = replace(options, parameter_uncertainty=options.dependence != "comonotonic")
        parts = []
        for place, (name, share) in enumerate(self._shares(options).items()):
            fit, drawn = fit_of(self._members[name]), shared and shared(place, share)
            drivers = (
                partial(self._drivers_of, name, not shared) if share.dynamics is None else None
            )
            parts.append(index_source(fit, share, drivers, shared=drawn))
        return parts

    def _mixed(self, parts: list[Source], options: SimulationOptions) -> Source:
        name, weights = self.name, self._weights
        return MixtureSource(self._data, name, parts, weights, options.repetitions, options.seed)

    def _source(self, options: SimulationOptions) -> Source:
        chosen = isinstance(options.dynamics, Mapping) and len(options.dynamics) == len(self._used)
        if self._steering is None or (chosen and not self._lenders):
            return self._mixed(self._parts(options), options)
        return as_observed(self, underlying(self, options), options)

    def _advice(self, options: SimulationOptions) -> Advice:
        return ADVICE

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
        return summary_of(self, self._source(SimulationOptions()))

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
        >>> women = ms.datasets.load_denmark("female")  # in practice, men in other countries
        >>> fig = ms.ensemble(data, reference=[women]).plot_reference(steps=10)
        """
        return plot_beside(self, self.forecast(steps), ax)


def recipe_of(ens: Ensemble) -> Recipe:
    return ens._recipe


def underlying(ens: Ensemble, options: SimulationOptions, shared: Shared | None = None) -> Source:
    """The futures without sampling noise, which is added once they are in their final place."""
    parts = ens._parts(replace(options, observed=None), shared)
    mixture = ens._mixed(parts, options)
    return mixture if ens._steering is None else Steered(mixture, parts[-1], ens._steering)


def as_observed(ens: Ensemble, source: Source, options: SimulationOptions) -> Source:
    if options.observed is None:
        return source
    misfit = np.mean([misfit_variance(fit_of(each)) for each in ens.members.values()], axis=0)
    exposures = future_exposures(source.data, options.observed, options.steps)
    seed = checks.seed_from(checks.stream(options.seed, len(ens.members)))
    return ObservedSource(source, exposures, misfit, seed)


def _change_of_pace(source: Source) -> list[str]:
    """A note, if the next years' pace is far from the latest years'."""
    grid, (deaths, _) = source.grid, counts(source.data)
    count, horizons = max(_PACE_YEARS // grid.step, 2), grid.horizons(grid.years)
    past = horizons[(source.trust[horizons - 1] > 0) & deaths.any(axis=0)][-count:]
    weights, paces, periods = deaths[:, -count:].sum(axis=1), [], []
    for span in (past, np.arange(1, count + 1)):
        years = grid.years[-1] + grid.step * span
        levels = np.average(np.log(source.central().surface(span)[:, :, 0]), 0, weights)
        paces.append(np.polyfit(years, levels, 1)[0])
        periods.append(f"{paces[-1]:+.1%} a year in {years[0]}–{years[-1] + grid.step - 1}")
    note = (
        "Death rates changed by {}, and are projected to change by {}. The ensemble does not "
        "expect a recent pace to last."
    ).format(*periods)
    return [note] * bool(abs(paces[1] - paces[0]) > _PACE_GAP)


def summary_of(ens: Ensemble, final: Source) -> Summary:
    """The ensemble's summary, given its source after any pull from the rest of its group."""
    summary, grid = Average.summary(ens), final.grid
    summary.notes += _change_of_pace(final)
    if fault := thin_ages.thin_fault(final):
        summary.notes.append(f"{fault} {thin_ages.REMEDY}")
    if ens._steering is None or not ens._lenders:
        return summary
    steps, sources = max(_SUMMARY_YEARS // grid.step, 1) + 1, ens._parts(SimulationOptions())
    parts = steered_parts(
        ens._mixed(sources, SimulationOptions()), sources[-1], ens._steering, steps
    )
    models, own, group, frontier = parts[:, :, -1] - parts[:, :, 0]
    total = np.diff(np.log(final.central().surface(np.array([1, steps]))[:, :, 0]))[:, 0]
    columns = {"Own": models + own, "Group's": group, "Frontier": frontier}
    if np.abs(rest := total - sum(columns.values())).max() > 1e-3:
        columns["Joint"] = rest
    table = pd.DataFrame(columns | {"Total": total}) * 100 / ((steps - 1) * grid.step)
    bands = np.array_split(np.arange(len(table)), min(_SUMMARY_AGES, len(table)))
    names = [extent(final.data.select(ages=grid.ages[rows].tolist()).grid)[0] for rows in bands]
    table = pd.DataFrame([table.iloc[rows].mean() for rows in bands], pd.Index(names, name="Ages"))
    title = "Yearly change in death rates (%), {}–{}".format(*grid.future_years(steps)[[0, -1]])
    summary.tables += Summary("", [frame_table(table, ".2f", title)]).tables
    summary.notes.append(
        f"Borrows from: {'; '.join(ens._lenders)}. Own comes from the population's past, Group's "
        "from the references' pace, and Frontier from closing the gap down to their lowest rates."
    )
    return summary


def plot_beside(ens: Ensemble, forecast: pd.DataFrame, ax: AxesLike) -> Figure:
    """Standardise all rates by the population's latest exposures, at the ages that all have."""
    if not ens._lenders:
        raise ValueError(
            "This ensemble borrows from no other population. Fit it with reference=; if you did, "
            "summary() says why none was used."
        )
    data = ens._source(SimulationOptions()).data
    grid = data.grid
    others = {name: up_to(ens._recipe.reference[name], data) for name in ens._lenders}
    rows = {name: each.grid.age_positions(grid.ages) for name, each in others.items()}
    common = np.all([each >= 0 for each in rows.values()], axis=0)
    weights = counts(data)[1][:, -3:].sum(axis=1) * (common if common.any() else 1)

    def standardised(rates: pd.DataFrame) -> pd.Series:
        values = rates.to_numpy()
        known = weights @ np.isfinite(values)
        return pd.Series(
            weights @ np.nan_to_num(values) / np.where(known > 0, known, np.nan), rates.columns
        )

    lines = {
        name: standardised(
            each.rates.iloc[rows[name]].mul(np.where(rows[name] < 0, np.nan, 1), axis=0)
        )
        for name, each in others.items()
    }
    own = standardised(data.rates).rename(data.label or "The population")
    title = f"Ages {extent(data.select(ages=grid.ages[weights > 0].tolist()).grid)[0]}"
    return draw_beside_group(own, standardised(forecast), lines, title, ax)


def recent_part(data: MortalityData, lookback: int | None) -> MortalityData:
    """The periods that an ensemble fits."""
    if lookback is None:
        lookback = max(LOOKBACK_YEARS // data.grid.step, _LEAST_LOOKBACK)
    lookback = checks.integer("lookback", lookback, _LEAST_PERIODS)
    return data.select(years=data.grid.years[-lookback:].tolist())


def read_outliers(
    outliers: Any, data: MortalityData, recent: MortalityData
) -> tuple[list[int], bool]:
    """The fitted years to pass over, and whether they were given; they are read as by `select`."""
    if outliers is None or (isinstance(outliers, str) and outliers == "auto"):
        return shock_years(recent), False
    if not np.size(outliers):
        return [], True
    try:
        return data.select(years=outliers).years.intersection(recent.years).tolist(), True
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


def fit_ensemble(
    data: MortalityData,
    recent: MortalityData,
    lookback: int | None,
    outliers: list[int],
    given: bool,
    reference: object,
    beside: bool = False,
) -> Ensemble:
    """Fit `recent`, the latest part of `data`; `beside` says that the other sex is forecast too."""
    grid, group = data.grid, {} if reference is None else _read_reference(reference)
    notes = ["The pace of the period indexes wanders, and each path draws its parameters."]
    if len(earlier := grid.years[grid.years < recent.years[0]]):
        notes.append(f"Not used: {spans(earlier, grid.step)}. Raise lookback to fit them too.")
    if outliers:
        notes.append(
            f"The trend passes over {spans(outliers, grid.step)}, and the bands do not allow for "
            "such shocks. Set outliers to choose other years."
        )
    notes += filter(None, [pandemic_note(recent, outliers)])
    if (count := usable_periods(recent, outliers)) < _LEAST_PERIODS:
        raise DataError(
            f"The ensemble needs deaths in at least {_LEAST_PERIODS} periods to judge a trend, "
            f"and finds {count} in {spans(recent.years, grid.step)}, outliers aside. Select more "
            "years."
        )
    members, on_members = fit_members(recent, outliers)
    borrowed, on_group = borrow(recent, outliers, group, beside)
    asked = lookback and int(lookback), outliers if given else None, group
    recipe, steering = (
        Recipe(*asked, MEMORY_YEARS, USUAL_MOVE),
        Steering.of(grid, first_old_row(grid), borrowed),
    )
    return Ensemble(members, outliers, notes + on_members + on_group, recipe, steering)

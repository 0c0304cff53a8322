"""The ensemble of several populations, and the call that fits either kind."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import TYPE_CHECKING, Literal, overload

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.canvas import AxesLike, panels
from mortstat.base.completion import offered
from mortstat.base.docstrings import described
from mortstat.base.errors import DataError
from mortstat.base.saving import Saveable, State
from mortstat.base.tables import Summarised, Summary
from mortstat.base.text import spans
from mortstat.data import labels
from mortstat.data.frames import age_frame
from mortstat.data.grid import extent
from mortstat.data.surface import MortalityData, require_data
from mortstat.dynamics.wandering import WanderingTrend
from mortstat.fitting.fit import Fit, fit_of
from mortstat.forecast.by_member import listed
from mortstat.forecast.checks.check import Advice
from mortstat.forecast.dynamics import Years
from mortstat.forecast.forecaster import source_of
from mortstat.forecast.group import Group, GroupForecaster, Member, options_for
from mortstat.forecast.options import RATES, SimulationOptions
from mortstat.forecast.sources.source import Source
from mortstat.forecast.values.trajectory import RateName, from_central_rates
from mortstat.models.combined import steering
from mortstat.models.combined.ensemble import (
    ADVICE,
    Ensemble,
    Reference,
    as_observed,
    fit_ensemble,
    plot_beside,
    read_outliers,
    recent_part,
    recipe_of,
    summary_of,
    underlying,
    wandering,
)
from mortstat.projection.index_paths import IndexColumns, IndexPaths

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NOISE = 1000  # a stream that no member of a mixture uses


class EnsembleMember(Summarised, Member):
    """One population of a joint ensemble."""

    group: JointEnsemble

    @property
    def outliers(self) -> list[int]:
        """The years that the trends pass over."""
        return self.group.outliers

    @described(RATES)
    def fitted_rates(self, quantity: RateName = "m") -> pd.DataFrame:
        """Return the geometric mean of its models' fitted rates.

        Returns
        -------
        DataFrame
            Ages × years.

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
        >>> ens = ms.ensemble(both)
        >>> round(float(ens["male"].fitted_rates().loc[65, 2012]), 3)
        0.015
        """
        source = source_of(self).central()
        rates = source.surface(source.grid.horizons(source.grid.years))[:, :, 0]
        return age_frame(from_central_rates(rates, quantity), source.grid, source.data.years)

    def summary(self) -> Summary:
        """Return its models, and where its pace comes from.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
        >>> ens = ms.ensemble(both)
        >>> print(ens["male"].summary())
        Ensemble: Denmark, male
        ...
        """
        return summary_of(self.group._alone[self.name], source_of(self))

    def __dir__(self) -> list[str]:
        return offered(self, ["get_forecast"])


class JointEnsemble(Saveable, Summarised, GroupForecaster):
    """Ensembles of several populations whose period indexes wander together.

    It has the forecasting methods of a group, and ``ens[name]`` those of one population.

    Examples
    --------
    >>> load = ms.datasets.load_denmark
    >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
    >>> ens = ms.ensemble(both)
    >>> {sex: round(ens[sex].life_expectancy(65), 1) for sex in both}
    {'male': 20.1, 'female': 22.1}
    """

    _kind = "joint_ensemble"

    def __init__(
        self, alone: dict[str, Ensemble], sexes: list[str], pull: tuple[float, float]
    ) -> None:
        self._alone, self._sexes, self._pull = alone, sexes, pull

    def _state(self) -> State:
        return {"alone": self._alone, "sexes": self._sexes, "pull": self._pull}

    @classmethod
    def _restore(cls, state: State) -> JointEnsemble:
        return cls(state["alone"], state["sexes"], state["pull"])

    @property
    def outliers(self) -> list[int]:
        """The years that the trends pass over, in every population."""
        return next(iter(self._alone.values())).outliers

    @property
    def converged(self) -> bool:
        """Whether all the models have converged."""
        return all(each.converged for each in self._alone.values())

    def refit(self, group: Group, *, outliers: Years | None = None) -> JointEnsemble:
        """Fit a joint ensemble to other data, with the options that this one was given.

        Parameters
        ----------
        group : dict
            `MortalityData` by name. Each takes the references of this one's member of that name.
        outliers : list of int, optional
            The years to pass over, in place of those given to this one or found anew.

        Returns
        -------
        JointEnsemble

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
        >>> earlier = {sex: data.select(years=(None, 2000)) for sex, data in both.items()}
        >>> int(ms.ensemble(earlier).refit(both)["male"].forecast(1).columns[0])
        2013
        """
        recipes = {name: recipe_of(each) for name, each in self._alone.items()}
        reference = {
            n: each.reference for n, each in recipes.items() if n in group and each.reference
        }
        first = next(iter(recipes.values()))
        if outliers is None:
            outliers = first.outliers_within(require_data(next(iter(group.values()))))
        return _fit_joint(group, first.lookback, outliers, reference)

    def _member(self, name: str) -> EnsembleMember:
        return EnsembleMember(self, name)

    def _member_advice(self, name: str, options: SimulationOptions) -> Advice:
        return ADVICE

    @cached_property
    def _fits(self) -> list[list[Fit]]:
        """Each place in the mixture, with every population's fit for it."""
        members = (map(fit_of, each.members.values()) for each in self._alone.values())
        return [list(fits) for fits in zip(*members, strict=True)]

    @cached_property
    def _trends(self) -> list[WanderingTrend]:
        recipe = recipe_of(next(iter(self._alone.values())))
        return [wandering(fits, self.outliers, recipe) for fits in self._fits]

    def _trend(self, place: int) -> list[WanderingTrend]:
        return [self._trends[place]]

    def _sources(self, options: SimulationOptions) -> dict[str, Source]:
        if options.dynamics is not None or options.exog is not None:
            raise ValueError(
                "A joint ensemble has its own process for the indexes; leave out dynamics and "
                "exog, or choose a process for separate fits with mortstat.joint."
            )
        drawn: dict[int, tuple[IndexPaths, IndexPaths]] = {}

        def shared(
            position: int, place: int, share: SimulationOptions
        ) -> tuple[IndexColumns, IndexColumns]:
            if place not in drawn:
                find = partial(self._trend, place)
                drawn[place] = IndexPaths(find, share.central(), None), IndexPaths(find, share, 0)
            ends = np.cumsum([0, *(len(fit.terms.loadings) for fit in self._fits[place])])
            mean, paths = (
                IndexColumns(x, range(*ends[position : position + 2])) for x in drawn[place]
            )
            return mean, paths

        sources = {
            name: underlying(each, options_for(options, name), partial(shared, position))
            for position, (name, each) in enumerate(self._alone.items())
        }
        if self._sexes:
            men, women = self._sexes
            sources[men] = steering.AboveWomen(sources[men], sources[women], self._pull)
        for position, (name, each) in enumerate(self._alone.items()):
            seed = checks.seed_from(checks.stream(options.seed, _NOISE, position))
            sources[name] = as_observed(
                each, sources[name], replace(options_for(options, name), seed=seed)
            )
        return sources

    def summary(self) -> Summary:
        """Return each population's models, and where its pace comes from.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
        >>> ens = ms.ensemble(both)
        >>> print(ens.summary())
        Joint ensemble
        ...
        """
        joined = Summary.joined(
            "Joint ensemble", {name: self._member(name).summary() for name in self}
        )
        notes = [note.partition(": ")[2] for note in joined.notes]
        common = [note for note in dict.fromkeys(notes) if notes.count(note) == len(self)]
        own = [full for full, note in zip(joined.notes, notes, strict=True) if note not in common]
        shared = "The populations share their good and bad years, and their changes of pace."
        sexes = (
            "Men's death rates draw nearer to women's, and never fall below them at ages where "
            "they start above."
        )
        joined.notes = [*common, shared, *[sexes] * bool(self._sexes), *own]
        return joined

    def plot_reference(self, steps: int = 30, *, ax: AxesLike = None) -> Figure:
        """Draw each population's past and central projection beside its reference group.

        Parameters
        ----------
        steps : int
            The periods to project.
        ax : sequence of Axes, optional
            One for each population.

        Returns
        -------
        Figure

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
        >>> others = {"male": [both["female"]], "female": [both["male"]]}  # in practice, abroad
        >>> fig = ms.ensemble(both, reference=others).plot_reference(steps=10)
        """
        figure, axes = panels(ax, len(self), size=(4.9, 4.2))
        for name, each in zip(self, axes, strict=True):
            plot_beside(self._alone[name], self[name].forecast(steps), each)
        return figure

    def __repr__(self) -> str:
        passed = f"; passes over {spans(self.outliers)}" * bool(self.outliers)
        return f"<Joint ensemble of {listed(self.keys())}{passed}>"


def _aligned(group: Group, lookback: int | None) -> dict[str, MortalityData]:
    """Each population's latest periods, among those from when all of them have data."""
    if len(group) < 2 or not all(isinstance(name, str) for name in group):
        raise ValueError("A group is a dict of two or more MortalityData, with text for names.")
    (first, base), *others = ((name, require_data(data)) for name, data in group.items())
    for name, data in others:
        if (data.years[-1], data.grid.step) != (base.years[-1], base.grid.step):
            raise DataError(
                f"{first} and {name} must have the same last year and periods, and cover "
                f"{extent(base.grid)[1]} and {extent(data.grid)[1]}. Select the years first, or "
                "give one as a reference."
            )
    years = reduce(np.intersect1d, (recent_part(data, lookback).years for data in group.values()))
    return {name: data.select(years=years.tolist()) for name, data in group.items()}


def _fit_joint(
    group: Group, lookback: int | None, outliers: Years | Literal["auto"] | None, reference: object
) -> JointEnsemble:
    recent, reference = _aligned(group, lookback), {} if reference is None else reference
    if not isinstance(reference, Mapping) or not set(reference) <= set(group):
        raise ValueError(
            f"For a group, reference is a dict with a list for each of {', '.join(group)}, since "
            "each borrows from populations of its own kind."
        )
    by_sex = {labels.sex(name): name for name in group}
    sexes = [by_sex[sex] for sex in ("male", "female") if sex in by_sex]
    sexes *= len(sexes) == len(group) == 2
    if (
        sexes
        and len({(*d.grid.ages, *d.grid.widths, d.grid.open_ended) for d in recent.values()}) > 1
    ):
        raise DataError(f"{' and '.join(sexes)} must have the same ages. Select them first.")
    found = [read_outliers(outliers, group[name], data) for name, data in recent.items()]
    years = sorted({year for each, _ in found for year in each})
    alone = {
        name: fit_ensemble(
            group[name], data, lookback, years, found[0][1], reference.get(name), bool(sexes)
        )
        for name, data in recent.items()
    }
    if len({len(each.members) for each in alone.values()}) > 1:
        name = min(alone, key=lambda name: len(alone[name].members))
        raise DataError(f"{name} has too few data for the ensemble's two models. Leave it out.")
    return JointEnsemble(alone, sexes, (steering.SEX_CLOSING, steering.SEX_GAP_KEPT))


@overload
def ensemble(
    data: MortalityData,
    *,
    lookback: int | None = None,
    outliers: Years | Literal["auto"] | None = None,
    reference: Reference | None = None,
) -> Ensemble: ...


@overload
def ensemble(
    data: Group,
    *,
    lookback: int | None = None,
    outliers: Years | Literal["auto"] | None = None,
    reference: Mapping[str, Reference] | None = None,
) -> JointEnsemble: ...


def ensemble(
    data: MortalityData | Group,
    *,
    lookback: int | None = None,
    outliers: Years | Literal["auto"] | None = None,
    reference: Reference | Mapping[str, Reference] | None = None,
) -> Ensemble | JointEnsemble:
    """Fit the recommended forecaster, whose bands are the best calibrated that we have measured.

    It mixes two models equally: the age-period-cohort model, and one in which each part of the
    age range has a period index of its own. The pace of the indexes wanders, and every path
    draws its own drift and variances. With a reference group, the pace is drawn towards the
    group's, and the gap down to the group's lowest rates closes slowly.

    Parameters
    ----------
    data : MortalityData or dict
        One population, or several by name, which are then forecast together. Under the names
        ``"male"`` and ``"female"``, men's rates draw nearer to women's and do not cross them.
    lookback : int, optional
        How many of the latest periods to fit. By default 30 years, and at least 12 periods.
    outliers : list of int or "auto", optional
        Years that the trend passes over, so that forecasts return to it. By default those in
        which mortality stood far and briefly off it, as in a war or a pandemic, in any of the
        populations; ``[]`` is none.
    reference : list or dict, optional
        Comparable populations of the same sex, as `MortalityData`; a dict names them. Their ages
        and years may differ from the data's, and nothing after the data's last year is used. For
        several populations, a dict with such a list for each name.

    Returns
    -------
    Ensemble or JointEnsemble
        It has the forecasting methods of a fit, or of a group. Its defaults are
        ``jump_off="fitted"`` and ``parameter_uncertainty=True``. For one population, a member
        named in `dynamics` follows those in place of the wandering trend. Paths are underlying
        rates unless `observed` is given.

    Warns
    -----
    EstimationWarning
        If a member could not be fitted. The summary names it too.
    DataWarning
        If a reference is of no use, for its ages or its years.

    See Also
    --------
    average : Mix fits of your own choice.

    Examples
    --------
    >>> both = {s: ms.datasets.load_denmark(s).select(ages=(60, 98)) for s in ("male", "female")}
    >>> ens = ms.ensemble(both)
    >>> ens["female"].life_expectancy(65) > ens["male"].life_expectancy(65)
    True
    """
    if isinstance(data, Mapping):
        return _fit_joint(data, lookback, outliers, reference)
    recent = recent_part(require_data(data), lookback)
    return fit_ensemble(data, recent, lookback, *read_outliers(outliers, data, recent), reference)

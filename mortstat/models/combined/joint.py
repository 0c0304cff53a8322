"""The ensemble of several populations, and the call that fits either kind."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import TYPE_CHECKING, Any, Literal, cast, overload

import numpy as np

from mortstat.base import checks
from mortstat.base.canvas import AxesLike, panels
from mortstat.base.errors import DataError, DataWarning, warn
from mortstat.base.saving import State
from mortstat.base.tables import Summary
from mortstat.base.text import spans
from mortstat.data import labels, words
from mortstat.data.grid import extent
from mortstat.data.shocks import counts
from mortstat.data.surface import MortalityData, require_data
from mortstat.forecast import constants
from mortstat.forecast.checks.check import Advice
from mortstat.forecast.dynamics import Dynamics
from mortstat.forecast.dynamics_options import DynamicsOptions, Years
from mortstat.forecast.forecaster import source_of
from mortstat.forecast.forecasting import Forecasting
from mortstat.forecast.group import Group, GroupForecaster, Member
from mortstat.forecast.members import listed
from mortstat.forecast.options import Name, SimulationOptions, options_for, reseeded
from mortstat.forecast.remaking import Changes, Populations, Resampling
from mortstat.forecast.sources.fading import faded
from mortstat.forecast.sources.source import Source
from mortstat.models.combined import steering
from mortstat.models.combined.ensemble import Ensemble, fit_alone, fit_ensemble, models_of
from mortstat.models.combined.explaining import plot_beside
from mortstat.models.combined.recipe import Recipe, References
from mortstat.projection.factors import Factors

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NOISE = 1000  # a stream that no member of a mixture uses
_ROUNDING = 2  # deaths, by which a published total may differ from the sum of the sexes


class EnsembleMember(Member):
    """One population of a joint ensemble."""

    group: JointEnsemble

    @property
    def outliers(self) -> list[int]:
        """The years that the trends pass over."""
        return self.group.outliers


class JointEnsemble(GroupForecaster):
    """Ensembles of several populations whose period indexes wander together.

    It has the forecasting methods of a group, and ``ens[name]`` those of one population.

    Examples
    --------
    >>> load = ms.datasets.load_denmark
    >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
    >>> ens = ms.ensemble(both)
    >>> {sex: round(ens[sex].life_expectancy(65), 1) for sex in both}
    {'male': 19.5, 'female': 21.8}
    """

    _kind = "joint_ensemble"

    def __init__(
        self,
        alone: dict[str, Ensemble],
        sexes: list[str],
        pull: tuple[float, ...],
        total: str | None = None,
    ) -> None:
        # `total` names the sum of the `sexes`, which follows them.
        self._alone, self._sexes, self._pull, self._total = alone, sexes, pull, total
        self._drawn: dict[Name, Ensemble] = {n: each for n, each in alone.items() if n != total}
        self._first = next(iter(self._drawn.values()))

    def _state(self) -> State:
        return {
            "alone": self._alone,
            "sexes": self._sexes,
            "pull": self._pull,
            "total": self._total,
        }

    @classmethod
    def _restore(cls, state: State) -> JointEnsemble:
        return cls(**state)

    @property
    def outliers(self) -> list[int]:
        """The years that the trends pass over, in every population."""
        return self._first.outliers

    @property
    def converged(self) -> bool:  # type: ignore[override]
        """Whether all the models have converged."""
        return all(each.converged for each in self._alone.values())

    def _member_names(self) -> list[str]:
        return list(self._alone)

    def _built_on(self) -> Iterable[Forecasting]:
        return self._alone.values()

    def _refitted(self, data: Populations, changes: Changes) -> JointEnsemble:
        self._first._by_name(changes.dynamics)
        group, first = cast(Group, data), self._first
        recipes = {}
        for name, each in group.items():
            recipe = (
                self._alone[name]._recipe
                if name in self._alone
                else replace(first._recipe, reference={}, sex=labels.sex(name))
            )
            recipes[name] = recipe.changed(changes, require_data(each), self.outliers)
        refitted = _fit_joint(group, recipes, self._pull)
        return changes.resampled(refitted, first._plan)

    def _bootstrapped(self, plan: Resampling, rng: checks.RngLike) -> JointEnsemble:
        seed, alone = checks.seed_from(rng), dict(self._alone)
        for place, (name, each) in enumerate(self._drawn.items()):
            alone[str(name)] = each._bootstrapped(plan, checks.stream(seed, place))
        return JointEnsemble(alone, self._sexes, self._pull, self._total)

    @cached_property
    def _models(self) -> dict[str, Factors]:
        return models_of(self._drawn)

    def _fit_dynamics(self, options: DynamicsOptions) -> dict[str, Dynamics]:
        return self._first._dynamics_for(self._models, options)

    def _member(self, name: str) -> EnsembleMember:
        return EnsembleMember(self, name)

    def _advice_for(self, name: Name, options: SimulationOptions) -> Advice:
        return self._first._advice(options)

    def _summary_of(self, name: str) -> Summary:
        return self._alone[name]._summary(self._future(name, SimulationOptions(shocks=False)))

    def _future(self, name: Any, options: SimulationOptions) -> Source:
        return self._futures(options, [name])[name]

    def _futures(self, options: SimulationOptions, names: Sequence[str]) -> dict[Name, Source]:
        draws = self._first._draws(self._models, replace(options, observed=None))
        sources = {
            name: each._underlying(draws, name, options) for name, each in self._drawn.items()
        }
        if self._sexes:
            men, women = self._sexes
            sources[men] = steering.AboveWomen(sources[men], sources[women], self._pull)
        for name, each in self._drawn.items():
            again = partial(self._future, name)
            sources[name] = faded(sources[name], options, each._half_life(options), again)
        if self._total is not None and self._total in names:
            total = source_of(
                self._alone[self._total], SimulationOptions(repetitions=options.repetitions)
            )
            sources[self._total] = steering.BothSexes(total, sources[men], sources[women])
        found: dict[Name, Source] = {}
        for name in names:
            own = reseeded(options_for(options, name), _NOISE, list(sources).index(name))
            found[name] = self._alone[name]._as_observed(sources[name], own)
        return found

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
        joined = Summary.joined("Joint ensemble", {name: self._summary_of(name) for name in self})
        notes = [note.partition(": ")[2] for note in joined.notes]
        common = [note for note in dict.fromkeys(notes) if notes.count(note) == len(self)]
        own = [full for full, note in zip(joined.notes, notes, strict=True) if note not in common]
        shared = "The populations share their good and bad years, and their changes of pace."
        nearer = "Men's death rates draw nearer to women's. " if self._pull[0] else ""
        sexes = f"{nearer}Men's trend never falls below women's at ages where it starts above."
        total = f"The future of {self._total} is the mean of the sexes', at their last exposures."
        ties = [note for note, applies in ((sexes, self._sexes), (total, self._total)) if applies]
        joined.notes = [*common, shared, *ties, *own]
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
        >>> others = {sex: [load("total")] for sex in both}  # in practice, the same sex abroad
        >>> fig = ms.ensemble(both, reference=others).plot_reference(steps=10)
        """
        figure, axes = panels(ax, len(self), size=(4.9, 4.2))
        for name, each in zip(self, axes, strict=True):
            alone = self._alone[name]
            plot_beside(alone._data, alone._lenders, self[name].forecast(steps), each)
        return figure

    def __repr__(self) -> str:
        passed = f"; passes over {spans(self.outliers)}" if self.outliers else ""
        return f"<Joint ensemble of {listed(self.keys())}{passed}>"


def _aligned(group: Group, recipe: Recipe) -> dict[str, MortalityData]:
    """Each population's latest periods, among those from when all of them have data."""
    (first, base), *others = ((name, require_data(data)) for name, data in group.items())
    for name, data in others:
        if (data.years[-1], data.grid.step) != (base.years[-1], base.grid.step):
            raise DataError(
                f"{first} and {name} must have the same last year and periods, and cover "
                f"{extent(base.grid)[1]} and {extent(data.grid)[1]}. Select the years first, or "
                "give one as a reference."
            )
    recent = {name: recipe.recent_part(data).years for name, data in group.items()}
    years, step = reduce(np.intersect1d, recent.values()), base.grid.step
    if cut := [
        f"{n} {spans(y.difference(years), step)}" for n, y in recent.items() if len(y) > len(years)
    ]:
        warn(
            f"The populations' trends are fitted together, on {spans(years, step)}, the years that "
            f"all have. That leaves out: {'; '.join(cut)}. Use mortstat.joint, which keeps each "
            f"one's whole history, or give lookback={len(years)} to say so yourself.",
            DataWarning,
        )
    return {name: data.select(years=years.tolist()) for name, data in group.items()}


def _sexes_and_total(recent: Group) -> tuple[list[str], str | None]:
    """The names of the men and the women, if there is one of each, and that of their sum."""
    by_sex = {sex: [name for name in recent if labels.sex(name) == sex] for sex in words.SEXES}
    if len(by_sex["male"]) != 1 or len(by_sex["female"]) != 1:
        return [], None
    sexes = by_sex["male"] + by_sex["female"]
    ages = {n: (*d.grid.ages, *d.grid.widths, d.grid.open_ended) for n, d in recent.items()}
    if ages[sexes[0]] != ages[sexes[1]]:
        raise DataError(f"{' and '.join(sexes)} must have the same ages. Select them first.")
    both = counts(recent[sexes[0]])[0] + counts(recent[sexes[1]])[0]
    for name, data in recent.items():
        if ages[name] == ages[sexes[0]] and np.allclose(counts(data)[0], both, 0.01, _ROUNDING):
            return sexes, None if name in sexes else name
    return sexes, None


def _fit_joint(group: Group, recipes: dict[str, Recipe], pull: tuple[float, ...]) -> JointEnsemble:
    recent = _aligned(group, next(iter(recipes.values())))
    sexes, total = _sexes_and_total(recent)
    if total is not None:
        if recipes[total].reference:
            warn(f"{total} follows the sexes, so its own reference is not used.", DataWarning)
        recipes[total] = replace(recipes[total], reference={}, western=False)
    shocks = (recipes[n].shocks_in(group[n], data) for n, data in recent.items() if n != total)
    years = sorted({year for each in shocks for year in each})
    alone = {
        name: fit_ensemble(group[name], data, recipes[name], years) for name, data in recent.items()
    }
    if len({len(each.members) for each in alone.values()}) > 1:
        name = min(alone, key=lambda name: len(alone[name].members))
        raise DataError(f"{name} has too few data for the ensemble's two models. Leave it out.")
    return JointEnsemble(alone, sexes, pull, total)


@overload
def ensemble(
    data: MortalityData,
    *,
    lookback: int | None = None,
    outliers: Years | Literal["auto"] | None = None,
    reference: References | None = None,
    half_life: float | None = None,
) -> Ensemble: ...


@overload
def ensemble(
    data: Group,
    *,
    lookback: int | None = None,
    outliers: Years | Literal["auto"] | None = None,
    reference: Literal["western"] | Mapping[str, References] | None = None,
    half_life: float | None = None,
    sex_convergence: bool = True,
) -> JointEnsemble: ...


def ensemble(
    data: MortalityData | Group,
    *,
    lookback: int | None = None,
    outliers: Years | Literal["auto"] | None = None,
    reference: References | Mapping[str, References] | None = None,
    half_life: float | None = None,
    sex_convergence: bool = True,
) -> Ensemble | JointEnsemble:
    """Fit the recommended forecaster, whose bands are the best calibrated that we have measured.

    It mixes two models equally: the age-period-cohort model, and one in which each part of the
    age range has a period index of its own. The pace of the indexes wanders, and every path
    draws its own drift and variances. In the long run the pace reverts to about 1.5% a year.
    With a reference group, the pace is drawn towards the group's, and the gap down to the
    group's lowest rates closes slowly.

    Parameters
    ----------
    data : MortalityData or dict
        One population, or several by name, which are then forecast together. Under the names
        ``"male"`` and ``"female"``, men's rates draw nearer to women's and do not cross them.
        A population that is their sum follows them, and changes nothing in their forecasts.
    lookback : int, optional
        How many of the latest periods to fit. By default 30 years, and at least 12 periods.
    outliers : list of int or "auto", optional
        Years that the trend passes over, so that forecasts return to it. By default those in
        which mortality stood far and briefly off it, as in a war or a pandemic, in any of the
        populations; ``[]`` is none.
    reference : "western", list or dict, optional
        Comparable populations of the same sex, as `MortalityData`; a dict names them. Their ages
        and years may differ from the data's, and nothing after the data's last year is used. For
        several populations, a dict with such a list for each name. ``"western"`` is a bundled
        summary of eleven rich countries, of the sex that the data's name or label gives.
    half_life : float, optional
        The years in which the excess of a shock at the end of the data halves; 0 ends it at once.
        By default 1.5, or 0.5 for a shock in its first year other than the pandemic of 2020–22.
    sex_convergence : bool
        Whether men's rates are drawn towards women's. Either way they stay above them, and at
        least three quarters of the gap between their log rates remains.

    Returns
    -------
    Ensemble or JointEnsemble
        It has the forecasting methods of a fit, or of a group. Its defaults are
        ``jump_off="fitted"`` and ``parameter_uncertainty=True``. A model that is
        named in `dynamics` follows those in place of the wandering trend. Paths are underlying
        rates unless `observed` is given.

    Warns
    -----
    EstimationWarning
        If a member could not be fitted. The summary names it too.
    DataWarning
        If a reference is of no use, for its ages or its years, or is of the other sex; and if
        the data run past the end of the western one.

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
    closing = constants.SEX_CLOSING * checks.flag("sex_convergence", sex_convergence)
    if not isinstance(data, Mapping):
        return fit_alone(require_data(data), Recipe.asked(lookback, outliers, reference, half_life))
    given: object = {} if reference is None else reference
    if isinstance(given, str):
        given = dict.fromkeys(data, given)
    if len(data) < 2 or not all(isinstance(name, str) for name in data):
        raise ValueError("A group is a dict of two or more MortalityData, with text for names.")
    if not isinstance(given, Mapping) or not set(given) <= set(data):
        raise ValueError(
            f"For a group, reference is a dict with a list for each of {', '.join(data)}, since "
            "each borrows from populations of its own kind."
        )
    recipes = {n: Recipe.asked(lookback, outliers, given.get(n), half_life, n) for n in data}
    return _fit_joint(data, recipes, (closing, constants.SEX_GAP_KEPT))

"""Forecasts of several populations from one draw, whatever the model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias, Unpack

from mortstat.base import checks
from mortstat.base.canvas import AxesLike
from mortstat.base.docstrings import described, spelled_out
from mortstat.base.saving import Saveable, State
from mortstat.base.tables import Summarised, Summary
from mortstat.data.surface import MortalityData
from mortstat.dynamics.protocol import IndexProcess
from mortstat.forecast.bands.fan import FanStyle
from mortstat.forecast.bands.limits import BandMethod
from mortstat.forecast.by_member import (
    JOINT_LEVELS,
    GroupBands,
    GroupPaths,
    joint_bands,
    joint_fan,
    joint_sample,
)
from mortstat.forecast.checks.check import Advice
from mortstat.forecast.dynamics_options import (
    DYNAMICS,
    GROUP_DYNAMICS,
    DynamicsOptions,
    GroupKeywords,
    Order,
    Period,
    Years,
)
from mortstat.forecast.forecaster import Forecaster
from mortstat.forecast.forecasting import Forecasting
from mortstat.forecast.members import named, no_such_member
from mortstat.forecast.options import (
    DEFAULT_REPETITIONS,
    SIMULATION,
    TRAJECTORY,
    VALUATION,
    DynamicsLike,
    Name,
    SimulationOptions,
)
from mortstat.forecast.paths import Paths
from mortstat.forecast.remaking import REMAKING, Changes, Populations, Resampling, up_to
from mortstat.forecast.sources.source import Source
from mortstat.forecast.values.keywords import SimulatedLine

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Group: TypeAlias = Mapping[str, MortalityData]


class Member(Saveable, Summarised, Forecaster):
    """One population of a group. The same `rng` gives it the paths that it has in the group's.

    Attributes
    ----------
    group : GroupForecaster
        The whole, which is saved with it.
    name : str

    Examples
    --------
    >>> sexes = ("female", "male")
    >>> group = {sex: ms.datasets.load_denmark(sex).select(ages=(60, 89)) for sex in sexes}
    >>> res = ms.CommonFactor(group).fit()
    >>> [round(res[sex].annuity(65), 1) for sex in sexes]
    [13.3, 11.8]
    """

    _kind = "member"

    def __init__(self, group: GroupForecaster, name: str) -> None:
        self.group, self.name = group, name

    def _state(self) -> State:
        return {"group": self.group, "name": self.name}

    @classmethod
    def _restore(cls, state: State) -> Forecaster:
        return state["group"][state["name"]]

    def _source(self, options: SimulationOptions) -> Source:
        return self.group._sources(options, [self.name])[self.name]

    def _advice(self, options: SimulationOptions) -> Advice:
        return self.group._advice_for(self.name, options)

    def _built_on(self) -> Iterable[Forecasting]:
        return [self.group]

    def _host(self) -> tuple[Forecasting, Name]:
        return self.group, self.name

    def _populations(self, options: SimulationOptions) -> dict[Name, Source]:
        others = self.group._populations(options)
        return {None: others.pop(self.name), **others}

    def _refitted(self, data: Populations, changes: Changes) -> Any:
        sources, last = self.group._sources(SimulationOptions()), int(data[None].years[-1])
        group = {name: up_to(source.data, last) for name, source in sources.items()}
        if len(data) == 1 and last > (known := max(e.grid.years[-1] for e in sources.values())):
            raise ValueError(
                f"These data run to {last}, and the group's to {known}. A new year needs every "
                "member's data: refit the whole group."
            )
        group |= {self.name if name is None else name: each for name, each in data.items()}
        return self.group._refitted(group, changes)[self.name]

    def _bootstrapped(self, plan: Resampling, rng: checks.RngLike) -> Member:
        return self.group._bootstrapped(plan, rng)[self.name]

    def _unresampled(self) -> Member:
        return self.group._unresampled()[self.name]

    def _fit_dynamics(self, options: DynamicsOptions) -> Any:
        return self.group._fit_dynamics(options)

    @property
    def fit_dynamics(self) -> Callable[..., Any]:  # type: ignore[override]
        """The group's ``fit_dynamics``, as there is one process for all members."""
        return self.group.fit_dynamics

    @property
    def converged(self) -> bool:
        """Whether the group's fit did."""
        return self.group.converged

    def summary(self) -> Summary:
        """Return the summary of its own fit or ensemble, or else that of its group's model.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
        >>> print(ms.ensemble(both)["male"].summary())
        Ensemble: Denmark, male
        ...
        """
        return self.group._summary_of(self.name)

    def __repr__(self) -> str:
        return f"<Member {self.name!r} of {repr(self.group).strip('<>')}>"


class GroupForecaster(Forecasting[GroupPaths], Saveable, Summarised):
    """Anything that simulates joint paths. A subclass supplies `_futures` and gets the rest."""

    converged: bool

    def _futures(self, options: SimulationOptions, names: Sequence[str]) -> dict[Name, Source]:
        """The futures of these members, on one draw."""
        raise NotImplementedError

    def _member_names(self) -> list[str]:
        raise NotImplementedError

    def _sources(
        self, options: SimulationOptions, names: Sequence[str] | None = None
    ) -> dict[Name, Source]:
        for given in (options.observed, options.offset):
            for name in given if isinstance(given, Mapping) else ():
                if name not in self._members:
                    raise no_such_member(name, self.keys())
        return self._futures(options, names or self.keys())

    def _paths(self, sources: dict[Name, Source], steps: int) -> GroupPaths:
        return GroupPaths({str(name): Paths(each, steps) for name, each in sources.items()})

    def _summary_of(self, name: str) -> Summary:
        return self.summary()

    def _member(self, name: str) -> Member:
        """A subclass may give a richer `Member`."""
        return Member(self, name)

    @described(REMAKING)
    def refit(
        self,
        group: Group,
        *,
        dynamics: DynamicsLike | None = None,
        outliers: Years | None = None,
        rng: checks.RngLike = None,
        n_jobs: int = 1,
    ) -> Self:
        """Return the same specification, with all its options, fitted to other data.

        Parameters
        ----------
        group : dict of MortalityData
            Any ages and years. Separate fits need the same names, and a book moves to the new fit
            of a reference that is among them. An ensemble's references go with the names. Common
            data that Li-Lee was given stay as they are, so they must cover any new years.

        Returns
        -------
        object
            A new group of the same kind.

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> both = {sex: load(sex).select(ages=(65, 84)) for sex in ("male", "female")}
        >>> recent = {sex: data.select(years=(1990, 2012)) for sex, data in both.items()}
        >>> ms.CommonFactor(both).fit().refit(recent).nobs
        920
        """
        changes = Changes(dynamics, outliers=outliers, rng=rng, n_jobs=n_jobs)
        return self._refitted(dict(named("group", group, "data").items()), changes)

    @described(GROUP_DYNAMICS, DYNAMICS)
    @spelled_out(GroupKeywords, method="mle", coherent=False, lags=1)
    def fit_dynamics(
        self,
        period: Period | Literal["vecm"] | None = None,
        cohort: Order | IndexProcess | None = None,
        **keywords: Unpack[GroupKeywords],
    ) -> Any:
        """Fit one time-series process to the period indexes of all members.

        Returns
        -------
        GroupDynamics
            Pass it as `dynamics` to the group's or a member's forecasting methods. An
            ensemble gives a dict, with an entry for each of its models.

        Examples
        --------
        >>> load = ms.datasets.load_denmark
        >>> both = {sex: load(sex).select(ages=(60, 98)) for sex in ("male", "female")}
        >>> ms.LiLee(both).fit().fit_dynamics(coherent=True)
        <Dynamics: period Random walk with AR(1) deviations>
        """
        return self._fit_dynamics(DynamicsOptions(period, cohort, **keywords))

    @cached_property
    def _members(self) -> dict[str, Member]:
        return {name: self._member(name) for name in self._member_names()}

    def keys(self) -> list[str]:
        """Return the members' names.

        Returns
        -------
        list of str

        Examples
        --------
        >>> sexes = ("female", "male")
        >>> group = {sex: ms.datasets.load_denmark(sex).select(ages=(60, 89)) for sex in sexes}
        >>> ms.CommonFactor(group).fit().keys()
        ['female', 'male']
        """
        return list(self._members)

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)

    def __getitem__(self, name: str) -> Member:
        if name not in self._members:
            raise no_such_member(name, self.keys())
        return self._members[name]

    if not TYPE_CHECKING:  # it would hide misspelt names from the type checker

        def __getattr__(self, name: str) -> object:
            if not name.startswith("_") and hasattr(Forecaster, name):
                raise AttributeError(
                    f"{name} is a method of one population, as in res[{self.keys()[0]!r}].{name}."
                )
            return object.__getattribute__(self, name)

    @described(TRAJECTORY, VALUATION, SIMULATION)
    @spelled_out(SimulatedLine, close="auto")
    def simultaneous_band(
        self,
        method: BandMethod = "chebyshev",
        alpha: float = 0.05,
        quantity: str = "m",
        cohort: int | None = None,
        age: float | None = None,
        *,
        weighted: bool = True,
        steps: int | None = None,
        repetitions: int = DEFAULT_REPETITIONS,
        **keywords: Unpack[SimulatedLine],
    ) -> GroupBands:
        """Return a band for each member, such that all of them hold their whole paths at once.

        The Chebyshev limits lie at one distance from the mean path. The envelope of the nearest
        paths, which one population has, would hold too few fresh paths of a large group.

        Returns
        -------
        GroupBands
            A mapping of names to `Band`.

        Examples
        --------
        >>> sexes = ("female", "male")
        >>> group = {sex: ms.datasets.load_denmark(sex).select(ages=(60, 89)) for sex in sexes}
        >>> res = ms.CommonFactor(group).fit()
        >>> bands = res.simultaneous_band(age=75, steps=10, repetitions=1000, rng=0)
        >>> list(bands), round(bands.coverage, 2)
        (['female', 'male'], 0.95)
        """
        sources, lines = self._along(quantity, cohort, age, steps, repetitions, keywords)
        return joint_bands(sources, lines, method, alpha, weighted)

    @described(TRAJECTORY, VALUATION, SIMULATION)
    @spelled_out(SimulatedLine, close="auto")
    def fan_chart(
        self,
        method: BandMethod = "chebyshev",
        quantity: str = "m",
        cohort: int | None = None,
        age: float | None = None,
        *,
        levels: Sequence[float] = JOINT_LEVELS,
        weighted: bool = True,
        log: bool | None = None,
        ax: AxesLike = None,
        steps: int | None = None,
        repetitions: int = DEFAULT_REPETITIONS,
        **keywords: Unpack[SimulatedLine],
    ) -> Figure:
        """Draw the members' fans over each other. The bands are those of `simultaneous_band`.

        Parameters
        ----------
        levels : sequence of float
            The bands' levels.
        log : bool, optional
            Use a logarithmic vertical axis. By default, for death rates.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure

        Examples
        --------
        >>> sexes = ("female", "male")
        >>> group = {sex: ms.datasets.load_denmark(sex).select(ages=(60, 89)) for sex in sexes}
        >>> res = ms.CommonFactor(group).fit()
        >>> figure = res.fan_chart(age=75, repetitions=1000, rng=0)
        """
        sources, lines = self._along(quantity, cohort, age, steps, repetitions, keywords)
        style = FanStyle(method, levels, weighted, False, log, None, ax)
        return joint_fan(sources, lines, joint_sample(sources, lines), style)

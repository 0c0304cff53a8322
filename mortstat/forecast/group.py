"""Forecasts of several populations from one draw, whatever the model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
import pandas as pd

from mortstat.actuarial.annuity import Interest
from mortstat.base import checks
from mortstat.base.docstrings import described
from mortstat.base.saving import Saveable, State
from mortstat.data.grid import Grid
from mortstat.data.surface import MortalityData, require_data
from mortstat.forecast.bands.band import band_between
from mortstat.forecast.bands.fan import FanStyle
from mortstat.forecast.bands.limits import BandMethod, band_limits, inside
from mortstat.forecast.by_member import GroupBands, GroupPaths, listed, no_such_member
from mortstat.forecast.checks.check import Advice, ForecastCheck, joined, judge, warn_once
from mortstat.forecast.checks.thin_ages import warn_of_thin_line
from mortstat.forecast.forecaster import Forecaster
from mortstat.forecast.members import about
from mortstat.forecast.options import (
    DEFAULT_REPETITIONS,
    DEFAULT_STEPS,
    SIMULATION,
    TRAJECTORY,
    VALUATION,
    Dependence,
    DynamicsLike,
    JumpOff,
    Labelled,
    Observed,
    SimulationOptions,
)
from mortstat.forecast.paths import Paths
from mortstat.forecast.sources.source import Source
from mortstat.forecast.values.trajectory import Trajectory
from mortstat.forecast.values.valuation import Basis, Close, ValueTerms
from mortstat.graphics.fans import Layer, draw_overlaid_fans

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mortstat.base.canvas import AxesLike

Group: TypeAlias = Mapping[str, MortalityData]

JOINT_LEVELS = (0.5, 0.9)
_UNITS = {"m": " (per person-year)", "life_expectancy": " (years)", "annuity": " (of 1 a year)"}


def options_for(options: SimulationOptions, name: str) -> SimulationOptions:
    """One member's options: `observed` and `offset` may be dicts by name."""
    observed, offset = (
        each.get(name) if isinstance(each, Mapping) else each
        for each in (options.observed, options.offset)
    )
    return replace(options, observed=observed, offset=offset)


class Member(Saveable, Forecaster):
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
        self.group._require_members(options)
        return self.group._member_source(self.name, options)

    def _advice(self, options: SimulationOptions) -> Advice:
        return self.group._member_advice(self.name, options)

    def _reference_grid(self) -> Grid | None:
        return self.group._reference_grid_of(self.name)

    def refit(self, data: MortalityData) -> Forecaster:
        """Refit the group with `data` for this member, and the others up to the same last year.

        Parameters
        ----------
        data : MortalityData
            This member's data. They may not end later than the group's.

        Returns
        -------
        Member
            The same member of the refitted group.

        Examples
        --------
        >>> sexes = ("female", "male")
        >>> group = {sex: ms.datasets.load_denmark(sex).select(ages=(60, 89)) for sex in sexes}
        >>> res = ms.CommonFactor(group).fit()
        >>> early = res["male"].refit(group["male"].select(years=(1974, 2002)))
        >>> early.forecast(3).columns.tolist()
        [2003, 2004, 2005]
        """
        held = {name: source.data for name, source in sources_of(self.group).items()}
        last, known = require_data(data).years[-1], max(each.years[-1] for each in held.values())
        if last > known:
            raise ValueError(
                f"These data run to {last}, and the group's to {known}. A new year needs every "
                "member's data: refit the whole group, or give it to the call that refits."
            )
        group = {n: data if n == self.name else _up_to(each, last) for n, each in held.items()}
        return self.group.refit(group)[self.name]

    def __repr__(self) -> str:
        return f"<Member {self.name!r} of {repr(self.group).strip('<>')}>"


def _up_to(data: MortalityData, year: int) -> MortalityData:
    return data.select(years=data.years[data.years <= year].tolist())


class GroupForecaster:
    """Anything that simulates joint paths. A subclass supplies `_sources` and gets the rest."""

    def _sources(self, options: SimulationOptions) -> dict[str, Source]:
        """Set up each member's futures, on one draw. They should cost nothing until used."""
        raise NotImplementedError

    def _member_source(self, name: str, options: SimulationOptions) -> Source:
        return self._sources(options)[name]

    def _member_advice(self, name: str, options: SimulationOptions) -> Advice:
        """What this kind of group adds to the check of one member's forecast."""
        return Advice()

    def _reference_grid_of(self, name: str) -> Grid | None:
        return None

    def _member(self, name: str) -> Forecaster:
        """A subclass may give a richer `Member`."""
        return Member(self, name)

    def refit(self, group: Group) -> GroupForecaster:
        """Return the same specification, fitted to other data.

        Parameters
        ----------
        group : dict of MortalityData
            The new data, by name.

        Returns
        -------
        object
            A new group of the same kind.
        """
        raise NotImplementedError(f"{type(self).__name__} does not say how it is refitted.")

    @cached_property
    def _members(self) -> dict[str, Forecaster]:
        return {name: self._member(name) for name in self._sources(SimulationOptions())}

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

    def __getitem__(self, name: str) -> Forecaster:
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

    def _check(self, options: SimulationOptions) -> ForecastCheck:
        sources = self._sources(options).items()
        return joined({name: judge(s, self._member_advice(name, options)) for name, s in sources})

    def _require_members(self, options: SimulationOptions) -> None:
        for given in (options.observed, options.offset):
            for name in given if isinstance(given, Mapping) else ():
                if name not in self._members:
                    raise no_such_member(name, self.keys())

    def _checked_sources(self, options: SimulationOptions) -> dict[str, Source]:
        self._require_members(options)
        sources = self._sources(options)
        for source in sources.values():
            source.extend(options.steps)  # errors come before warnings
        warn_once(self, options, self._check)
        return sources

    @described(SIMULATION)
    def check_forecast(
        self,
        dynamics: DynamicsLike | None = None,
        *,
        jump_off: JumpOff | None = None,
        exog: Labelled | None = None,
        offset: Labelled | None = None,
    ) -> ForecastCheck:
        """Judge each member's central projection against its past.

        Returns
        -------
        ForecastCheck
            Each of its ``findings`` starts with the members that it is about.

        Examples
        --------
        >>> sexes = ("female", "male")
        >>> group = {sex: ms.datasets.load_denmark(sex).select(ages=(60, 89)) for sex in sexes}
        >>> res = ms.CommonFactor(group).fit()
        >>> res.check_forecast().ok
        True
        """
        return self._check(SimulationOptions(dynamics, jump_off, exog, offset))

    @described(SIMULATION)
    def simulate_paths(
        self,
        steps: int = DEFAULT_STEPS,
        repetitions: int = DEFAULT_REPETITIONS,
        dynamics: DynamicsLike | None = None,
        rng: checks.RngLike = None,
        *,
        jump_off: JumpOff | None = None,
        parameter_uncertainty: bool | None = None,
        observed: Observed | None = None,
        dependence: Dependence | None = None,
        exog: Labelled | None = None,
        offset: Labelled | None = None,
    ) -> GroupPaths:
        """Simulate the members' futures together, so that they can be compared path by path.

        Each member's steps count from the last year of its own data. `observed` and `offset` may
        be dicts by name.

        Returns
        -------
        GroupPaths
            A mapping of names to `Paths`.

        Examples
        --------
        >>> sexes = ("female", "male")
        >>> group = {sex: ms.datasets.load_denmark(sex).select(ages=(60, 89)) for sex in sexes}
        >>> res = ms.CommonFactor(group).fit()
        >>> paths = res.simulate_paths(20, 1000, rng=0)
        >>> paths["male"].trajectories(age=65).shape
        (1000, 20)
        """
        options = SimulationOptions(
            dynamics, jump_off, exog, offset, parameter_uncertainty, observed, dependence
        ).drawing(steps, repetitions, rng)
        sources = self._checked_sources(options)
        return GroupPaths({name: Paths(each, options.steps) for name, each in sources.items()})

    def _lines(
        self,
        options: SimulationOptions,
        quantity: str,
        cohort: int | None,
        age: float | None,
        steps: int | None,
        terms: ValueTerms,
    ) -> dict[str, Trajectory]:
        lines: dict[str, Trajectory] = {}
        for name, source in self._sources(options.central()).items():
            with about(name):
                lines[name] = Trajectory.of(source, quantity, cohort, age, steps, terms)
            cohort, age = lines[name].cohort, lines[name].age  # the first member's defaults
        return lines

    def _sample(
        self,
        lines: dict[str, Trajectory],
        options: SimulationOptions,
        repetitions: int,
        rng: checks.RngLike,
    ) -> np.ndarray:
        options = options.drawing(max(line.steps for line in lines.values()), repetitions, rng)
        cells = sum(len(line.years) for line in lines.values()) * options.repetitions
        checks.memory(cells, "repetitions or steps")
        return joint_sample(self._checked_sources(options), lines)

    @described(TRAJECTORY, VALUATION, SIMULATION)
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
        dynamics: DynamicsLike | None = None,
        rng: checks.RngLike = None,
        jump_off: JumpOff | None = None,
        parameter_uncertainty: bool | None = None,
        observed: Observed | None = None,
        dependence: Dependence | None = None,
        exog: Labelled | None = None,
        offset: Labelled | None = None,
        basis: Basis | None = None,
        close: Close | Literal["auto"] = "auto",
        interest: Interest | None = None,
        advance: bool | None = None,
        deferral: int | None = None,
        term: int | None = None,
        frequency: int | None = None,
        escalation: float | None = None,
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
        options = SimulationOptions(
            dynamics, jump_off, exog, offset, parameter_uncertainty, observed, dependence
        )
        terms = ValueTerms.given(
            basis, close, interest, advance, deferral, term, frequency, escalation
        )
        lines = self._lines(options, quantity, cohort, age, steps, terms)
        sample, rows = self._sample(lines, options, repetitions, rng), _rows(lines)
        bounds = next(iter(lines.values())).bounds
        (lower,), (upper,) = band_limits(sample, method, [alpha], weighted, bounds, envelope=False)
        bands = {}
        for name, line in lines.items():
            own, low, high = (each[rows[name]] for each in (sample, lower, upper))
            bands[name] = band_between(own, line.years, low, high, method, alpha, line)
        return GroupBands(bands, float(inside(sample, lower, upper).mean()))

    @described(TRAJECTORY, VALUATION, SIMULATION)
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
        dynamics: DynamicsLike | None = None,
        rng: checks.RngLike = None,
        jump_off: JumpOff | None = None,
        parameter_uncertainty: bool | None = None,
        observed: Observed | None = None,
        dependence: Dependence | None = None,
        exog: Labelled | None = None,
        offset: Labelled | None = None,
        basis: Basis | None = None,
        close: Close | Literal["auto"] = "auto",
        interest: Interest | None = None,
        advance: bool | None = None,
        deferral: int | None = None,
        term: int | None = None,
        frequency: int | None = None,
        escalation: float | None = None,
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
        options = SimulationOptions(
            dynamics, jump_off, exog, offset, parameter_uncertainty, observed, dependence
        )
        terms = ValueTerms.given(
            basis, close, interest, advance, deferral, term, frequency, escalation
        )
        lines = self._lines(options, quantity, cohort, age, steps, terms)
        if log and next(iter(lines.values())).bounds[0] < 0:
            raise ValueError(f"{quantity} can be negative, so it has no logarithmic axis.")
        sample = self._sample(lines, options, repetitions, rng)
        style = FanStyle(method, levels, weighted, False, log, None, ax)
        return joint_fan(self._sources(options.central()), lines, sample, style)


def _rows(lines: Mapping[str, Trajectory]) -> dict[str, slice]:
    """Where each member lies in a joint sample."""
    ends = np.cumsum([0, *(len(line.years) for line in lines.values())])
    return {name: slice(ends[i], ends[i + 1]) for i, name in enumerate(lines)}


def joint_sample(sources: Mapping[str, Source], lines: Mapping[str, Trajectory]) -> np.ndarray:
    """The members' trajectories end to end, steps × repetitions."""
    rows, steps = _rows(lines), sum(len(line.years) for line in lines.values())
    sample = np.empty((steps, next(iter(sources.values())).repetitions))
    for name, source in sources.items():
        sample[rows[name]] = lines[name].values(source)
        with about(name):
            warn_of_thin_line(source, lines[name])
    return sample


def joint_fan(
    sources: Mapping[str, Source],
    lines: Mapping[str, Trajectory],
    sample: np.ndarray,
    style: FanStyle,
) -> Figure:
    """Draw a `joint_sample`, with each member's central projection and past."""
    first, rows, layers = next(iter(lines.values())), _rows(lines), {}
    years = pd.Index(np.concatenate([line.years for line in lines.values()]))
    (fan,) = style.fans(sample, years, first.bounds, envelope=False)
    for name, line in lines.items():
        central = pd.Series(line.values(sources[name].central())[:, 0], line.years)
        layers[name] = Layer(rows[name], central, line.history(sources[name]))
    return draw_overlaid_fans(
        fan,
        layers,
        title=f"{first.label}\n{_subtitle(list(sources.values()))}",
        ylabel=first.axis_label + _UNITS.get(first.quantity, ""),
        born=first.cohort,
        log=(first.quantity == "m" and sample.min() > 0) if style.log is None else style.log,
        ax=style.ax,
    )


def _subtitle(sources: Sequence[Source]) -> str:
    """What the members' labels share, such as their country, and the models' names."""
    first, *others = (source.data.label.split(", ") for source in sources)
    shared = [part for part in first if part and all(part in other for other in others)]
    return ", ".join([*shared, listed(list(dict.fromkeys(source.name for source in sources)))])


def sources_of(
    group: GroupForecaster, options: SimulationOptions | None = None
) -> dict[str, Source]:
    """A group's futures, for those who build on it; by default a single path."""
    return group._sources(options or SimulationOptions())

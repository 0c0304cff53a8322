"""What forecasters of one population and of a group share: inside, one is a group of one."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import numpy as np

from mortstat.base import checks
from mortstat.base.docstrings import described
from mortstat.base.errors import ForecastWarning, Unsupported, warn
from mortstat.data.frames import Labelled
from mortstat.forecast.checks import tails
from mortstat.forecast.checks.check import (
    Advice,
    ForecastCheck,
    faults_in,
    joined,
    judge,
    with_tails,
)
from mortstat.forecast.dynamics_options import DynamicsOptions
from mortstat.forecast.members import about
from mortstat.forecast.options import (
    CHECKS_WANTED,
    DEFAULT_REPETITIONS,
    DEFAULT_STEPS,
    SIMULATION,
    Dependence,
    DynamicsLike,
    JumpOff,
    Name,
    Observed,
    SimulationOptions,
    central_key,
    held_still,
    options_from,
)
from mortstat.forecast.remaking import (
    REMAKING,
    Changes,
    Populations,
    Resampling,
    ResamplingMethod,
    up_to,
)
from mortstat.forecast.sources.source import Source
from mortstat.forecast.values.keywords import SimulatedLine, terms_from
from mortstat.forecast.values.trajectory import Trajectory

_Paths = TypeVar("_Paths")
_LARGEST_STRESS = 3


class Forecasting(Generic[_Paths]):
    """The verbs that need not know how many populations there are, and what they ask of a kind."""

    # How a bootstrap was drawn.
    _resampling: Resampling | None = None

    def _sources(self, options: SimulationOptions) -> dict[Name, Source]:
        """Set up each population's futures, on one draw. They should cost nothing until used."""
        raise NotImplementedError

    def _paths(self, sources: dict[Name, Source], steps: int) -> _Paths:
        raise NotImplementedError

    def _advice_for(self, name: Name, options: SimulationOptions) -> Advice:
        """What this kind of forecaster adds to the check of one population's forecast."""
        return Advice()

    def _built_on(self) -> Iterable[Forecasting]:
        """The forecasters that this one is made of, or stands on."""
        return ()

    def _populations(self, options: SimulationOptions) -> dict[Name, Source]:
        """`_sources`, then those of any other population whose next year a refit would need."""
        return self._sources(options)

    def _refitted(self, data: Populations, changes: Changes) -> Self:
        raise Unsupported(
            f"{type(self).__name__} does not say how it is refitted. Give it a method refit(data)."
        )

    def _bootstrapped(self, plan: Resampling, rng: checks.RngLike) -> Any:
        raise Unsupported(
            f"{type(self).__name__} has no likelihood to draw other deaths from. Let its paths "
            "draw its parameters instead."
        )

    def _unresampled(self) -> Any:
        """The fit that a bootstrap was drawn from; any other forecaster as it is."""
        return self

    def _fit_dynamics(self, options: DynamicsOptions) -> Any:
        raise Unsupported(
            f"{type(self).__name__} has no index to fit a process to. Forecast without dynamics, "
            "or use a model such as LeeCarter."
        )

    def _as_of(self, changes: Changes) -> Self:
        """This forecaster as it would have been in the year `until`."""
        if changes.until is None or self.last_year <= changes.until:
            return self
        sources = self._sources(SimulationOptions()).items()
        return self._refitted({n: up_to(each.data, changes.until) for n, each in sources}, changes)

    @cached_property
    def last_year(self) -> int:
        """The last year of any data that the forecast uses, a reference's included."""
        own = [source.grid.years[-1] for source in self._sources(SimulationOptions()).values()]
        return int(max(*own, *(each.last_year for each in self._built_on()), 0))

    def _judged(self, options: SimulationOptions) -> ForecastCheck:
        sources = self._sources(options).items()
        return joined({name: judge(s, self._advice_for(name, options)) for name, s in sources})

    def _first_rates(self, options: SimulationOptions) -> np.ndarray:
        sources = self._sources(options).values()
        return np.concatenate([each.central().surface(np.ones(1, int)) for each in sources])

    def _check(self, options: SimulationOptions) -> ForecastCheck:
        options = replace(options, shocks=False)  # a shock that fades is no break with the past
        found = self._judged(options)
        if (calm := held_still(options)) is options or not faults_in(found):
            return found
        # What goes away once these are held still is a stress that the user asked for, unless it
        # is so large that it must be a slip.
        stressed, still = (self._first_rates(each) for each in (options, calm))
        if np.abs(np.log(stressed / still)).max() > np.log(_LARGEST_STRESS):
            return found
        without = self._judged(calm)
        return found if faults_in(without) else without

    def _warn_once(self, options: SimulationOptions) -> None:
        """Check a central projection on its first use."""
        heard = vars(self).setdefault("_heard", [])
        if not CHECKS_WANTED.get() or (key := central_key(options)) in heard:
            return
        found = self._check(options.central())
        if faults := faults_in(found):
            # A remedy for the breaks, which come last, passes over any shocks as well.
            said = " ".join([*faults, found._faults[-1][1]]).strip()
            warn(f"The forecast of {found.name} is implausible. {said}", ForecastWarning)
        heard.append(key)

    def _along(
        self,
        quantity: str,
        cohort: int | None,
        age: float | None,
        steps: int | None,
        repetitions: int,
        keywords: SimulatedLine,
    ) -> tuple[dict[Name, Source], dict[Name, Trajectory]]:
        """Each population's trajectory, and futures that have been simulated far enough for it."""
        options, terms, lines = options_from(keywords), terms_from(keywords), {}
        for name, source in self._sources(options.central()).items():
            with about(name):
                line = lines[name] = Trajectory.of(source, quantity, cohort, age, steps, terms)
            cohort, age = line.cohort, line.age  # the first population's defaults
        steps = max(line.steps for line in lines.values())
        sources = self._sources(options.drawing(steps, repetitions, keywords.get("rng")))
        for name, source in sources.items():
            source.extend(lines[name].reach(source))  # errors come before warnings
        self._warn_once(options)
        return sources, lines

    @described(SIMULATION)
    def check_forecast(
        self,
        dynamics: DynamicsLike | None = None,
        *,
        jump_off: JumpOff | None = None,
        exog: Labelled | None = None,
        offset: Labelled | None = None,
    ) -> ForecastCheck:
        """Judge the central projection against its past, and the far tails of the paths.

        Every forecasting method judges the centre on first use, and warns once of what it finds.
        Only this call simulates: about a sound centre, it judges the 95% interval of life
        expectancy fifty years on. Of
        unsound rates past age 100, only the numbers that rest on them warn. A fault that comes from
        the `exog` or `offset` given is a stress and no finding, unless it triples a rate at once.

        Returns
        -------
        ForecastCheck
            Its ``findings`` are sentences, each with a remedy; ``ok`` means that there are none.
            A group's start with the members that they are about.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("female").select(ages=(60, 98))
        >>> ms.LeeCarter(data).fit().check_forecast().ok
        True
        """
        options = SimulationOptions(dynamics, jump_off, exog, offset)
        if faults_in(found := self._check(options)):  # its tails are then beside the point
            return found
        return with_tails(found, self._sources(tails.enough_paths(options)))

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
    ) -> _Paths:
        """Simulate future mortality.

        A group's members are simulated together, so that they can be compared path by path. Each
        one's steps count from the last year of its own data, and `observed` and `offset` may be
        dicts by name.

        Returns
        -------
        Paths or GroupPaths
            It gives rates, bands, fan charts and values, all on the same futures. A group's is a
            mapping of names to `Paths`.

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> paths = res.simulate_paths(steps=20, repetitions=1000, rng=0)
        >>> paths.trajectories("q", age=65).shape
        (1000, 20)
        """
        options = SimulationOptions(
            dynamics, jump_off, exog, offset, parameter_uncertainty, observed, dependence
        ).drawing(steps, repetitions, rng)
        paths = self._paths(self._sources(options), options.steps)  # errors come before warnings
        self._warn_once(options)
        return paths

    @described(REMAKING)
    def bootstrap(
        self,
        nrep: int = 1000,
        method: ResamplingMethod = "parametric",
        rng: checks.RngLike = None,
        n_jobs: int = 1,
    ) -> Any:
        """Redraw the deaths and refit, to carry the estimates' uncertainty into forecasts.

        A book's reference is redrawn too if it is the maximum-likelihood fit of one population,
        though a loading that is ``shared()`` stays as it is. So are common data that Li-Lee was
        given, independently of the members'.

        Returns
        -------
        Bootstrap, GroupBootstrap or forecaster
            It forecasts as this one does. An average, an ensemble or a joint forecast gives one
            of its own kind whose fits are bootstraps, and a member gives that of its group's.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> ms.CBD(data).fit().bootstrap(nrep=20, rng=0)
        <Bootstrap of CBD: 20 parametric replicates, 0 failed>
        """
        return self._bootstrapped(Resampling(nrep, method, n_jobs), rng)


def sources_of(forecaster: Forecasting, options: SimulationOptions) -> dict[Name, Source]:
    """The futures of each population that is forecast."""
    return forecaster._sources(options)


def populations_of(forecaster: Forecasting, options: SimulationOptions) -> dict[Name, Source]:
    """The same, and those of the populations that it rests on, all on one draw."""
    return forecaster._populations(options)


def refitted(forecaster: Forecasting, data: Populations, changes: Changes) -> Forecasting:
    """The one refit, for data of any of `populations_of`."""
    return forecaster._refitted(data, changes)


def warn_of_forecast(forecaster: Forecasting, options: SimulationOptions) -> None:
    """Give a forecaster's once-only warning, as its own methods do after using its futures."""
    forecaster._warn_once(options)


def central_check(forecaster: Forecasting, options: SimulationOptions) -> ForecastCheck:
    """Its check without the tails, which need paths."""
    return forecaster._check(options.central())

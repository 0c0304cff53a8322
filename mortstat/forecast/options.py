"""The options of a simulation, checked once, and the descriptions of forecasting keywords."""

import pickle
from collections.abc import Hashable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, Literal, Self, TypeAlias, TypedDict

import numpy as np

from mortstat.base import checks
from mortstat.base.docstrings import described
from mortstat.data.frames import Labelled
from mortstat.data.surface import MortalityData
from mortstat.forecast.dynamics import Dynamics

DEFAULT_STEPS = 30
DEFAULT_REPETITIONS = 10_000
CHECKS_WANTED = ContextVar("forecast warnings are wanted", default=True)

DynamicsLike: TypeAlias = Dynamics | Mapping[str, Dynamics]
Observed: TypeAlias = bool | MortalityData | Labelled
JumpOff: TypeAlias = Literal["fitted", "actual"]
Dependence: TypeAlias = Literal["path", "comonotonic"]

# A member of a group. One population is a group of one, whose name is None.
Name: TypeAlias = Hashable
# For `exog` or `offset`: their values in the last year of the data, for ever.
HELD: Any = "as in the last year"


class Projection(TypedDict, total=False):
    """The keywords that shape a central projection."""

    dynamics: DynamicsLike | None
    jump_off: JumpOff | None
    exog: Labelled | None
    offset: Labelled | None


class Simulation(TypedDict, total=False):
    """The keywords that shape paths."""

    dynamics: DynamicsLike | None
    rng: checks.RngLike
    jump_off: JumpOff | None
    parameter_uncertainty: bool | None
    observed: Observed | None
    dependence: Dependence | None
    exog: Labelled | None
    offset: Labelled | None


SIMULATION = """
steps : int
    The periods to forecast.
repetitions : int
    The number of paths.
dynamics : Dynamics, optional
    From ``fit_dynamics``. By default a random walk with drift, and the model's usual cohort
    process. An average or an ensemble takes a dict by the names of its models.
rng : int or Generator, optional
    The same value gives the same paths.
jump_off : {"fitted", "actual"}, optional
    Start from the last year's fitted rates (a fit's default) or its crude rates.
parameter_uncertainty : bool, optional
    Draw the drift and the other time-series parameters for each path. False for a fit.
observed : True, Series or DataFrame, optional
    Simulate the crude rates that will be observed: add the model's lack of fit, and sampling
    noise at the last year's exposures (True) or at the future ones given.
dependence : {"path", "comonotonic"}, optional
    True paths of the process (the default), or one normal draw for all of a path's years, as
    in algorithms A1 and A2 of Denuit, Haberman and Renshaw.
exog : DataFrame or array_like, optional
    The future values of covariates, by year. Those of `dynamics` need them. Those of the model
    are otherwise simulated with its indexes, which are conditional on any that are given.
offset : DataFrame, Series or float, optional
    The future of the model's offset: ages × future years, or by age if it stays the same.
"""

RATES = """
quantity : {"m", "q", "survival"}
    The central death rate, or the probability of dying in, or surviving, one year.
"""

VALUATION = """
age : int or float
    The life's age at the start of `year`. For an annuity it may be fractional.
interest : float, Curve, sequence or Series
    A flat yearly rate (by default 0.04, for 4%), a `mortstat.Curve`, or the discount factors for
    years 1, 2, ....
year : int, optional
    The first year lived, past or future; by default the first forecast year.
basis : {"cohort", "period"}
    Follow the life through the calendar years, or hold the rates of `year`.
close : {"kannisto", None}
    Close each year's rates to age 120 as `mortstat.life_table` does, or stop at the end of the
    oldest fitted age.
advance : bool
    Pay the annuity at the start of each period instead of at its end.
deferral : int
    The years that pass before the annuity's first year of payment.
term : int, optional
    The annuity's greatest number of years of payment.
frequency : int
    The payments in a year: 1 by default, and 12 for monthly. The first year's add up to 1.
escalation : float
    The rise in the payments after each year of payment: 0.02 for 2%. By default none.
probs : sequence of float
    The probabilities.
method : {"simulation", "upper", "lower"}
    Simulate, or use the u-type or the l-type comonotonic approximation of Denuit, Haberman and
    Renshaw. Both formulas give wider intervals than true paths, the l-type only slightly; on the
    period basis with one index they are exact. They need no `repetitions` or `rng`, and refuse
    options that make the forecast other than Gaussian.
steps : int, optional
    The periods to simulate at first. The valuation goes on for as long as it needs.
ax : Axes, optional
    Where to draw. Curves drawn on the same axes take different colours.
"""

TRAJECTORY = """
quantity : str
    ``"m"``, ``"q"``, ``"survival"``, ``"life_expectancy"``, ``"annuity"``, or an index such as
    ``"kappa1"`` or ``"gamma"``. Survival runs from the start of the trajectory along a cohort,
    and over one year at a fixed age.
cohort : int, optional
    A year of birth. The trajectory runs from the first forecast year, or from when the cohort
    reaches the youngest fitted age, to the oldest fitted age or the last step. By default, the
    cohort aged 65 (or the nearest fitted age) in the last year of the data.
age : int, optional
    A fixed age instead. Life expectancies and annuities default to age 65.
steps : int, optional
    The periods to forecast: by default a cohort's lifetime, and otherwise 30.
basis : {"period", "cohort"}, optional
    For life expectancies and annuities. By default each year's value rests on that year's rates.
close : {"auto", "kannisto", None}
    ``"auto"`` and ``"kannisto"`` supply the ages past the fitted ones from Kannisto's curve, and
    None stops before them. With ``"kannisto"`` a cohort's rates go on to age 120.
method : {"chebyshev", "adjusted", "conformal", "pointwise"}
    How the band is made; see `mortstat.simultaneous_band`.
alpha : float
    One minus the level.
weighted : bool
    Whether distances are measured in each step's standard deviations.
levels : sequence of float
    The bands' levels, 10% to 90% by default.
compare : bool
    Set the pointwise fan beside this one, with the share of whole paths that each holds.
log : bool, optional
    Use a logarithmic vertical axis. By default, only for death rates that pass 1.
color : str, optional
    The darkest band's colour; ``"black"`` gives a grey chart.
ax : Axes, optional
    Where to draw; two axes with ``compare=True``.
"""


@described(SIMULATION)
@dataclass(frozen=True, eq=False)
class SimulationOptions:
    """The keywords of ``simulate_paths``; None leaves a choice to the forecaster.

    All randomness derives from `seed`. A source may be asked for more than `steps` later on.

    Parameters
    ----------
    seed : int
        The origin of all the randomness.
    half_life : float, optional
        Replaces the forecaster's own half-life of a shock at the end of the data.
    shocks : bool
        False asks for the trend alone, with no fading shock and none of a scenario's.
    indexes : ndarray, optional
        From ``paths_from``: steps × period indexes × repetitions, in place of simulated ones.

    Examples
    --------
    >>> from mortstat.extending import SimulationOptions
    >>> options = SimulationOptions(jump_off="actual").drawing(20, 1000, rng=0)
    >>> options.steps, options.repetitions, options.dynamics
    (20, 1000, None)
    """

    dynamics: DynamicsLike | None = None
    jump_off: JumpOff | None = None
    exog: Labelled | None = None
    offset: Labelled | None = None
    parameter_uncertainty: bool | None = None
    observed: Observed | None = None
    dependence: Dependence | None = None
    steps: int = 1
    repetitions: int = 1
    seed: int = 0
    half_life: float | None = None
    shocks: bool = True
    indexes: np.ndarray | None = None

    def __post_init__(self) -> None:
        if self.observed is False:
            object.__setattr__(self, "observed", None)
        if self.jump_off is not None:
            checks.choice("jump_off", self.jump_off, ("fitted", "actual"))
        if self.dependence is not None:
            checks.choice("dependence", self.dependence, ("path", "comonotonic"))
        drawn = self.parameter_uncertainty
        drawn = drawn is not None and checks.flag("parameter_uncertainty", drawn)
        if drawn and self.dependence == "comonotonic":
            raise ValueError(
                "dependence='comonotonic' takes the parameters as known, so it cannot go with "
                "parameter_uncertainty=True."
            )

    @described(SIMULATION)
    def drawing(self, steps: int, repetitions: int, rng: checks.RngLike) -> Self:
        """Return these options, for a simulation of a given size.

        Returns
        -------
        SimulationOptions

        Examples
        --------
        >>> from mortstat.extending import SimulationOptions
        >>> SimulationOptions().drawing(20, 1000, rng=0).repetitions
        1000
        """
        steps = checks.integer("steps", steps, 1)
        repetitions = checks.integer("repetitions", repetitions, 1)
        checks.memory(steps * repetitions, "repetitions or steps")
        return replace(self, steps=steps, repetitions=repetitions, seed=checks.seed_from(rng))

    def central(self) -> "SimulationOptions":
        """Return only the options that shape the central projection.

        Returns
        -------
        SimulationOptions

        Examples
        --------
        >>> from mortstat.extending import SimulationOptions
        >>> options = SimulationOptions(jump_off="actual", observed=True).central()
        >>> options.jump_off, options.observed
        ('actual', None)
        """
        shaping = self.dynamics, self.jump_off, self.exog, self.offset
        return SimulationOptions(
            *shaping, half_life=self.half_life, shocks=self.shocks, indexes=self.indexes
        )


def central_key(options: SimulationOptions) -> object:
    """What a central projection depends on, in a form that can be compared."""
    return options.dynamics, options.jump_off, pickle.dumps((options.exog, options.offset))


def held_still(options: SimulationOptions) -> SimulationOptions:
    """These options with no future of `exog` or `offset` but their last values."""
    held = {name: HELD for name in ("exog", "offset") if getattr(options, name) is not None}
    return replace(options, **held) if held else options


def options_from(keywords: Mapping[str, Any]) -> SimulationOptions:
    """The options among a method's keywords."""
    names = Simulation.__annotations__.keys() - {"rng"}
    return SimulationOptions(**{name: keywords[name] for name in names & keywords.keys()})


def of_member(given: Any, name: Name) -> Any:
    """One member's value of a keyword that a group may be given as a dict by name."""
    return given.get(name) if isinstance(given, Mapping) and name is not None else given


def options_for(options: SimulationOptions, name: Name) -> SimulationOptions:
    if options.observed is None and options.offset is None:
        return options
    observed, offset = of_member(options.observed, name), of_member(options.offset, name)
    return replace(options, observed=observed, offset=offset)


def reseeded(options: SimulationOptions, *key: int) -> SimulationOptions:
    """The options of a part that draws independently of the rest."""
    return replace(options, seed=checks.seed_from(checks.stream(options.seed, *key)))

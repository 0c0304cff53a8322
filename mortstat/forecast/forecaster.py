"""The forecasting methods that every fit, bootstrap and average shares."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from mortstat.actuarial.annuity import Annuity, Interest
from mortstat.base import checks
from mortstat.base.docstrings import described
from mortstat.base.errors import DataWarning, warn
from mortstat.data.grid import Grid
from mortstat.data.surface import MortalityData
from mortstat.forecast.bands.band import Band
from mortstat.forecast.bands.fan import FAN_LEVELS, FanStyle
from mortstat.forecast.bands.intervals import RateIntervals, forecast_intervals
from mortstat.forecast.bands.limits import BandMethod
from mortstat.forecast.checks import thin_ages
from mortstat.forecast.checks.check import Advice, ForecastCheck, judge, warn_once
from mortstat.forecast.options import (
    CHECKS_WANTED,
    DEFAULT_REPETITIONS,
    DEFAULT_STEPS,
    RATES,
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
from mortstat.forecast.paths import Paths, band_along, fan_along
from mortstat.forecast.sources.source import Source
from mortstat.forecast.values import valuation
from mortstat.forecast.values.trajectory import (
    RATE_LABELS,
    RateName,
    Trajectory,
    from_central_rates,
)
from mortstat.forecast.values.valuation import Basis, Close, QuantileMethod, Valuation, ValueTerms

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mortstat.base.canvas import AxesLike

_PROBS = (0.025, 0.5, 0.975)


class Forecaster:
    """Anything that simulates paths.

    A subclass supplies ``_source(options)``, which takes `SimulationOptions` and returns a
    `Source`, and gets the other methods.

    Examples
    --------
    >>> from mortstat.extending import Forecaster
    >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
    >>> isinstance(res, Forecaster)
    True
    """

    def _source(self, options: SimulationOptions) -> Source:
        """Set up the futures that `options` ask for. They should cost nothing until used."""
        raise NotImplementedError

    def refit(self, data: MortalityData) -> Forecaster:
        """Return the same specification, fitted to other data.

        Parameters
        ----------
        data : MortalityData
            The new deaths and exposures.

        Returns
        -------
        Forecaster
            A new object of the same kind.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 98))
        >>> early = ms.LeeCarter(data.select(years=(1974, 2002))).fit()
        >>> early.refit(data).forecast(3).columns.tolist()
        [2013, 2014, 2015]
        """
        raise NotImplementedError(f"{type(self).__name__} does not say how it is refitted.")

    def _advice(self, options: SimulationOptions) -> Advice:
        """What this kind of forecaster adds to the check of its forecast."""
        return Advice()

    def _reference_grid(self) -> Grid | None:
        """The ages and years of the population that a book stands on."""
        return None

    def _check(self, options: SimulationOptions) -> ForecastCheck:
        return judge(self._source(options), self._advice(options))

    def _warn_once(self, options: SimulationOptions) -> None:
        warn_once(self, options, self._check)

    def _checked_source(self, options: SimulationOptions, line: Trajectory | None = None) -> Source:
        source = self._source(options)
        source.extend(line.reach(source) if line else options.steps)  # errors come before warnings
        self._warn_once(options)
        return source

    @described(SIMULATION)
    def check_forecast(
        self,
        dynamics: DynamicsLike | None = None,
        *,
        jump_off: JumpOff | None = None,
        exog: Labelled | None = None,
        offset: Labelled | None = None,
    ) -> ForecastCheck:
        """Judge the central projection against the past that it is meant to continue.

        Every forecasting method does this on first use, and warns once of what it finds. Of
        unsound rates past age 100, only the numbers that rest on them warn.

        Returns
        -------
        ForecastCheck
            Its ``findings`` are sentences, each with a remedy; ``ok`` means that there are none.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("female").select(ages=(60, 98))
        >>> ms.LeeCarter(data).fit().check_forecast().ok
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
    ) -> Paths:
        """Simulate future mortality.

        Returns
        -------
        Paths
            It gives rates, bands, fan charts and values, all on the same futures.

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
        return Paths(self._checked_source(options), options.steps)

    @described(SIMULATION)
    def forecast(
        self,
        steps: int = DEFAULT_STEPS,
        quantity: str = "m",
        *,
        close: Close = None,
        dynamics: DynamicsLike | None = None,
        jump_off: JumpOff | None = None,
        exog: Labelled | None = None,
        offset: Labelled | None = None,
    ) -> pd.DataFrame | pd.Series:
        """Return the central projection.

        Parameters
        ----------
        quantity : str
            ``"m"``, the central death rate; ``"q"`` or ``"survival"``, the probability of dying in
            or surviving one year; ``"improvement"``, the yearly fall in q as a share,
            1 − q(x, t) / q(x, t − 1), which starts from the last year's fitted q; or an index such
            as ``"kappa1"`` or ``"gamma"``.
        close : {None, "kannisto"}
            Give the fitted ages, or go on to age 120 as the life tables and annuities do.

        Returns
        -------
        DataFrame or Series
            Ages × years; for an index, a Series by year or by year of birth.

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> res.forecast(10, "q").loc[[65, 85], 2022].round(3).tolist()
        [0.012, 0.104]
        >>> res.forecast(3, "kappa1").round(1).to_dict()
        {2013: -12.3, 2014: -12.7, 2015: -13.1}
        """
        options = SimulationOptions(dynamics, jump_off, exog, offset)
        source, steps = self._source(options).central(), checks.integer("steps", steps, 1)
        checks.memory(4 * steps * len(source.grid.ages), "steps")
        if quantity in RATE_LABELS:
            projection = valuation.central_table(source, np.arange(1, steps + 1), close)
            projection.iloc[:] = from_central_rates(projection.to_numpy(), quantity)
        elif quantity == "improvement":
            rates = valuation.central_table(source, np.arange(steps + 1), close)
            q, projection = from_central_rates(rates.to_numpy(), "q"), rates.iloc[:, 1:].copy()
            ratios = q[:, 1:] / np.where(q[:, :-1] > 0, q[:, :-1], np.nan)
            projection.iloc[:] = 1 - ratios ** (1 / source.grid.step)
        else:
            checks.choice("quantity", quantity, [*RATE_LABELS, "improvement", *source.indexes])
            if close is not None:
                raise TypeError(f"close is for tables by age, not for {quantity!r}.")
            line = Trajectory.of(source, quantity, None, None, steps, ValueTerms())
            projection = pd.Series(line.values(source)[:, 0], line.years, name=quantity)
        self._warn_once(options)
        if isinstance(projection, pd.DataFrame):
            thin_ages.warn_of_thin_table(source, steps)
        return projection

    @described(RATES, SIMULATION)
    def get_forecast(
        self,
        steps: int = DEFAULT_STEPS,
        quantity: RateName = "m",
        *,
        dynamics: DynamicsLike | None = None,
        jump_off: JumpOff | None = None,
        exog: Labelled | None = None,
        offset: Labelled | None = None,
    ) -> RateIntervals:
        """Return the central projection with exact pointwise intervals, without simulation.

        Bootstraps, averages and development factors have no such formula: use
        `simultaneous_band` with ``"pointwise"``.

        Returns
        -------
        RateIntervals
            Its ``conf_int`` gives the limits for every age and year.

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> limits = res.get_forecast(10).conf_int(alpha=0.05)
        >>> [float(limits[side].loc[85, 2022].round(3)) for side in ("lower", "upper")]
        [0.101, 0.12]
        """
        options = SimulationOptions(dynamics, jump_off, exog, offset)
        source, steps = self._source(options), checks.integer("steps", steps, 1)
        intervals = forecast_intervals(source, steps, quantity)
        self._warn_once(options)
        thin_ages.warn_of_thin_table(source, steps)
        return intervals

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
    ) -> Band:
        """Simulate paths and return a band that holds whole trajectories.

        Returns
        -------
        Band
            Its ``lower`` and ``upper`` are the limits by year.

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> band = res.simultaneous_band(quantity="q", age=65, steps=20, repetitions=1000, rng=0)
        >>> len(band.lower), round(band.coverage, 2)
        (20, 0.95)
        """
        options = SimulationOptions(
            dynamics, jump_off, exog, offset, parameter_uncertainty, observed, dependence
        )
        terms = ValueTerms.given(
            basis, close, interest, advance, deferral, term, frequency, escalation
        )
        line = Trajectory.of(self._source(options.central()), quantity, cohort, age, steps, terms)
        source = self._checked_source(options.drawing(line.steps, repetitions, rng), line)
        return band_along(source, line, method, alpha, weighted)

    @described(TRAJECTORY, VALUATION, SIMULATION)
    def fan_chart(
        self,
        method: BandMethod = "chebyshev",
        quantity: str = "m",
        cohort: int | None = None,
        age: float | None = None,
        *,
        levels: Sequence[float] = FAN_LEVELS,
        weighted: bool = True,
        compare: bool = False,
        log: bool | None = None,
        color: str | None = None,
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
        """Simulate paths, and draw nested bands with the central projection and the history.

        Returns
        -------
        Figure

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> figure = res.fan_chart(quantity="life_expectancy", age=65, repetitions=1000, rng=0)
        """
        style = FanStyle(method, levels, weighted, compare, log, color, ax)
        options = SimulationOptions(
            dynamics, jump_off, exog, offset, parameter_uncertainty, observed, dependence
        )
        terms = ValueTerms.given(
            basis, close, interest, advance, deferral, term, frequency, escalation
        )
        line = Trajectory.of(self._source(options.central()), quantity, cohort, age, steps, terms)
        source = self._checked_source(options.drawing(line.steps, repetitions, rng), line)
        return fan_along(source, line, style)

    @described(VALUATION, SIMULATION)
    def life_table(
        self,
        year: int | None = None,
        cohort: int | None = None,
        *,
        age: int | None = None,
        close: Close = "kannisto",
        dynamics: DynamicsLike | None = None,
        jump_off: JumpOff | None = None,
        exog: Labelled | None = None,
        offset: Labelled | None = None,
    ) -> pd.DataFrame:
        """Return a life table on the fitted past and the central projection.

        Parameters
        ----------
        year : int, optional
            The calendar year of a period table; by default the first forecast year.
        cohort : int, optional
            The year of birth of a cohort table, instead.
        age : int, optional
            The first age. By default the youngest fitted age, or the cohort's age in the first
            year of the data if that is older.

        Returns
        -------
        DataFrame
            As from `mortstat.life_table`.

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> res.life_table(cohort=1950).loc[[60, 80], "ex"].round(1).tolist()
        [22.4, 8.4]
        """
        options = SimulationOptions(dynamics, jump_off, exog, offset)
        source = self._source(options)
        life = valuation.table_life(source, year, cohort, age, close)
        table = life.table(source)
        self._warn_if_future(life, options)
        if cohort is None:
            warn_of_early_date(self, year)
        thin_ages.warn_if_moved(source, lambda each: life.rates(each, {}))
        return table

    def _warn_if_future(self, life: valuation.Life, options: SimulationOptions) -> None:
        if life.horizons[-1] > 0:
            self._warn_once(options)

    def _warn_of_value(
        self, source: Source, value: Valuation, year: int | None, options: SimulationOptions
    ) -> None:
        self._warn_if_future(value.life, options)
        warn_of_early_date(self, year)
        thin_ages.warn_of_thin_value(source, value)

    def _central_value(
        self,
        quantity: str,
        age: float,
        year: int | None,
        terms: ValueTerms,
        options: SimulationOptions,
    ) -> float:
        source = self._source(options).central()
        value = Valuation.of(source, quantity, age, year, terms)
        result = float(value.on_paths(source, {})[0])
        self._warn_of_value(source, value, year, options)
        return result

    @described(VALUATION, SIMULATION)
    def annuity(
        self,
        age: float,
        interest: Interest = 0.04,
        *,
        year: int | None = None,
        basis: Basis = "cohort",
        close: Close = "kannisto",
        advance: bool = False,
        deferral: int = 0,
        term: int | None = None,
        frequency: int = 1,
        escalation: float = 0.0,
        dynamics: DynamicsLike | None = None,
        jump_off: JumpOff | None = None,
        exog: Labelled | None = None,
        offset: Labelled | None = None,
    ) -> float:
        """Return the best estimate of 1 a year for life: its value on the central projection.

        Returns
        -------
        float
            The expected present value.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 98))
        >>> round(ms.LeeCarter(data).fit().annuity(65, interest=0.04), 1)
        11.9
        """
        terms = ValueTerms(
            basis, close, Annuity(interest, advance, deferral, term, frequency, escalation)
        )
        options = SimulationOptions(dynamics, jump_off, exog, offset)
        return self._central_value("annuity", age, year, terms, options)

    @described(VALUATION, SIMULATION)
    def life_expectancy(
        self,
        age: int,
        *,
        year: int | None = None,
        basis: Basis = "cohort",
        close: Close = "kannisto",
        dynamics: DynamicsLike | None = None,
        jump_off: JumpOff | None = None,
        exog: Labelled | None = None,
        offset: Labelled | None = None,
    ) -> float:
        """Return the best estimate of remaining life expectancy, on the central projection.

        Returns
        -------
        float
            In years.

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> [round(res.life_expectancy(65, basis=each), 1) for each in ("period", "cohort")]
        [17.5, 18.4]
        """
        options = SimulationOptions(dynamics, jump_off, exog, offset)
        return self._central_value("life_expectancy", age, year, ValueTerms(basis, close), options)

    @described(VALUATION, SIMULATION)
    def annuity_quantiles(
        self,
        age: float,
        interest: Interest = 0.04,
        *,
        year: int | None = None,
        basis: Basis = "cohort",
        probs: Sequence[float] = _PROBS,
        method: QuantileMethod = "simulation",
        close: Close = "kannisto",
        advance: bool = False,
        deferral: int = 0,
        term: int | None = None,
        frequency: int = 1,
        escalation: float = 0.0,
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
    ) -> pd.Series:
        """Return quantiles of the expected present value of 1 a year for life.

        Returns
        -------
        Series
            By probability.

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> res.annuity_quantiles(65, 0.04, rng=0).round(1).to_dict()
        {0.025: 11.5, 0.5: 11.9, 0.975: 12.3}
        """
        options = SimulationOptions(
            dynamics, jump_off, exog, offset, parameter_uncertainty, observed, dependence
        )
        terms = ValueTerms(
            basis, close, Annuity(interest, advance, deferral, term, frequency, escalation)
        )
        value = Valuation.of(self._source(options.central()), "annuity", age, year, terms)
        return self._quantiles(value, year, probs, method, options, steps, repetitions, rng)

    @described(VALUATION, SIMULATION)
    def life_expectancy_quantiles(
        self,
        age: int,
        *,
        year: int | None = None,
        basis: Basis = "cohort",
        probs: Sequence[float] = _PROBS,
        method: QuantileMethod = "simulation",
        close: Close = "kannisto",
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
    ) -> pd.Series:
        """Return quantiles of remaining life expectancy.

        Returns
        -------
        Series
            By probability.

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> res.life_expectancy_quantiles(65, probs=[0.1, 0.9], rng=0).round(1).to_dict()
        {0.1: 17.8, 0.9: 18.9}
        """
        options = SimulationOptions(
            dynamics, jump_off, exog, offset, parameter_uncertainty, observed, dependence
        )
        terms = ValueTerms(basis, close)
        value = Valuation.of(self._source(options.central()), "life_expectancy", age, year, terms)
        return self._quantiles(value, year, probs, method, options, steps, repetitions, rng)

    def _quantiles(
        self,
        value: Valuation,
        year: int | None,
        probs: Sequence[float],
        method: QuantileMethod,
        options: SimulationOptions,
        steps: int | None,
        repetitions: int,
        rng: checks.RngLike,
    ) -> pd.Series:
        if method == "simulation":
            options = options.drawing(
                value.life.steps if steps is None else steps, repetitions, rng
            )
        source = self._source(options)
        quantiles = value.quantiles(source, probs, method)
        self._warn_of_value(source, value, year, options)
        return quantiles


def source_of(forecaster: Forecaster, options: SimulationOptions | None = None) -> Source:
    """A forecaster's futures, for those who build on it; by default a single path."""
    return forecaster._source(options or SimulationOptions())


def warn_of_forecast(forecaster: Forecaster, options: SimulationOptions) -> None:
    """Give a forecaster's once-only warning, as its own methods do after using its futures."""
    forecaster._warn_once(options)


def early_date_note(forecaster: Forecaster) -> str:
    """Say that a book is valued at an earlier date than its reference; empty if it is not."""
    if (reference := forecaster._reference_grid()) is None:
        return ""
    grid = source_of(forecaster).grid
    own, theirs = (valuation.first_year(each, None) for each in (grid, reference))
    return (own < theirs) * (
        f"The book's data end in {grid.years[-1]}, so by default its values are as at the start of "
        f"{own}, and its reference's as at {theirs}. Choose the date with year={theirs} or "
        f"year={own}."
    )


def warn_of_early_date(forecaster: Forecaster, year: int | None) -> None:
    """Give that note once, when the date of a value was left to the default."""
    unsaid = year is None and CHECKS_WANTED.get() and "_told_the_date" not in vars(forecaster)
    if unsaid and (note := early_date_note(forecaster)):
        warn(note, DataWarning)
        vars(forecaster)["_told_the_date"] = True

"""The verbs of a forecaster of one population."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortstat.actuarial.annuity import Interest
from mortstat.base import checks
from mortstat.base.canvas import AxesLike
from mortstat.base.docstrings import described, spelled_out
from mortstat.base.errors import DataWarning, Unsupported, warn
from mortstat.data.frames import Labelled
from mortstat.data.surface import MortalityData, require_data
from mortstat.dynamics.protocol import IndexProcess
from mortstat.forecast.bands.band import Band
from mortstat.forecast.bands.fan import FAN_LEVELS, FanStyle
from mortstat.forecast.bands.intervals import (
    IndexIntervals,
    RateIntervals,
    forecast_intervals,
    simulated_intervals,
)
from mortstat.forecast.bands.limits import BandMethod, require_paths
from mortstat.forecast.checks import thin_ages
from mortstat.forecast.checks.check import Advice
from mortstat.forecast.dynamics_options import (
    DYNAMICS,
    USUAL,
    DynamicsKeywords,
    DynamicsOptions,
    Order,
    Period,
    Years,
)
from mortstat.forecast.forecasting import Forecasting
from mortstat.forecast.options import (
    CHECKS_WANTED,
    DEFAULT_REPETITIONS,
    DEFAULT_STEPS,
    RATES,
    SIMULATION,
    TRAJECTORY,
    VALUATION,
    DynamicsLike,
    JumpOff,
    Name,
    Observed,
    Projection,
    Simulation,
    SimulationOptions,
    options_from,
)
from mortstat.forecast.paths import Paths, band_along, fan_along
from mortstat.forecast.remaking import REMAKING, Changes, Populations
from mortstat.forecast.sources.fading import rebounds
from mortstat.forecast.sources.source import Source, source_behind
from mortstat.forecast.values import valuation
from mortstat.forecast.values.excess import ExcessDeaths, later_counts
from mortstat.forecast.values.keywords import (
    ANNUITY,
    CentralAnnuity,
    SimulatedAnnuity,
    SimulatedLine,
    terms_from,
)
from mortstat.forecast.values.trajectory import (
    RATE_LABELS,
    RateName,
    Trajectory,
    from_central_rates,
)
from mortstat.forecast.values.valuation import (
    Close,
    QuantileMethod,
    TableBasis,
    Valuation,
    ValueTerms,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PROBS = (0.025, 0.5, 0.975)
_IMPROVEMENTS = "improvement", "trend_improvement"


class Forecaster(Forecasting[Paths]):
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

    def _beneath(self) -> Forecaster | None:
        """A book's reference."""
        return None

    def _source(self, options: SimulationOptions) -> Source:
        """Set up the futures that `options` ask for. They should cost nothing until used."""
        raise NotImplementedError

    def _sources(self, options: SimulationOptions) -> dict[Name, Source]:
        return {None: self._source(options)}

    def _paths(self, sources: dict[Name, Source], steps: int) -> Paths:
        return Paths(sources[None], steps)

    def _advice_for(self, name: Name, options: SimulationOptions) -> Advice:
        return self._advice(options)

    def _refitted(self, data: Populations, changes: Changes) -> Self:
        if type(self).refit is Forecaster.refit:
            return super()._refitted(data, changes)
        changes.refuse(type(self).__name__, "dynamics", "weights", "offset", "outliers")
        return self.refit(data[None])  # the user's own

    @described(REMAKING)
    def refit(
        self,
        data: MortalityData,
        *,
        dynamics: DynamicsLike | None = None,
        weights: Labelled | None = None,
        offset: Labelled | None = None,
        outliers: Years | None = None,
        rng: checks.RngLike = None,
        n_jobs: int = 1,
    ) -> Self:
        """Return the same specification, with all its options, fitted to other data.

        What was chosen from the data is chosen anew: smoothing, detected effects, an average's
        weights, an ensemble's shocks. A book stays on its reference, and a bootstrap is drawn
        again. A member's group is refitted with it, the others up to the same last year.

        Parameters
        ----------
        data : MortalityData
            Any ages and years, of any population. A book's must lie within its reference's, and a
            member's may not end later than its group's.

        Returns
        -------
        Forecaster
            A new one of the same kind; this one is unchanged.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 98))
        >>> early = ms.LeeCarter(data.select(years=(1974, 2002))).fit()
        >>> early.refit(data).forecast(3).columns.tolist()
        [2013, 2014, 2015]
        """
        changes = Changes(dynamics, weights, offset, outliers, rng, n_jobs)
        return self._refitted({None: require_data(data)}, changes)

    @described(DYNAMICS)
    @spelled_out(DynamicsKeywords, method="mle")
    def fit_dynamics(
        self,
        period: Period = USUAL,
        cohort: Order | IndexProcess | None = None,
        **keywords: Unpack[DynamicsKeywords],
    ) -> Any:
        """Fit time-series processes to the indexes.

        A bootstrap's are those of its original fit, and each replicate estimates them again when
        it forecasts. An ensemble's own process is its wandering trend, and it keeps its outliers.

        Returns
        -------
        Dynamics or dict
            Pass it as `dynamics` to any forecasting method. An average or an ensemble gives a
            dict, with an entry for each of its models that has dynamics.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.LeeCarter(data).fit()
        >>> recent = res.fit_dynamics(years=(1995, 2012))
        >>> round(res.life_expectancy(65), 1), round(res.life_expectancy(65, dynamics=recent), 1)
        (18.4, 19.3)
        """
        return self._fit_dynamics(
            DynamicsOptions(None if period is USUAL else period, cohort, **keywords)
        )

    def _fitted_rates(self) -> pd.DataFrame:
        source = self._source(SimulationOptions()).central()
        return valuation.central_table(source, source.grid.horizons(source.grid.years), None)

    @described(RATES)
    def fitted_rates(self, quantity: RateName = "m") -> pd.DataFrame:
        """Return the rates that were fitted to the past; a mixture's are its geometric mean.

        Returns
        -------
        DataFrame
            Ages × years. A likelihood's fit has NaN where they are not estimable.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> round(float(ms.LeeCarter(data).fit().fitted_rates().loc[65, 2012]), 3)
        0.014
        """
        rates = self._fitted_rates()
        rates.iloc[:] = from_central_rates(rates.to_numpy(), quantity)
        return rates

    def _advice(self, options: SimulationOptions) -> Advice:
        """What this kind of forecaster adds to the check of its forecast."""
        return Advice()

    def _host(self) -> tuple[Forecasting, Name]:
        """What makes its draw, and its name there."""
        return self, None

    @described(SIMULATION)
    @spelled_out(Projection)
    def forecast(
        self,
        steps: int = DEFAULT_STEPS,
        quantity: str = "m",
        *,
        close: Close = None,
        **keywords: Unpack[Projection],
    ) -> pd.DataFrame | pd.Series:
        """Return the central projection.

        Parameters
        ----------
        quantity : str
            ``"m"``, the central death rate; ``"q"`` or ``"survival"``, the probability of dying in
            or surviving one year; ``"improvement"``, the yearly fall in q as a share,
            1 − q(x, t) / q(x, t − 1), which starts from the last year's fitted q, and so holds the
            rebound from any shock; ``"trend_improvement"``, the same without that rebound, which is
            the one to apply to a base table; or an index such as ``"kappa1"`` or ``"gamma"``.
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
        options = options_from(keywords)
        if trend := quantity == "trend_improvement":
            options = replace(options, shocks=False)
        source, steps = self._source(options).central(), checks.integer("steps", steps, 1)
        checks.memory(4 * steps * len(source.grid.ages), "steps")
        if quantity in RATE_LABELS:
            projection = valuation.central_table(source, np.arange(1, steps + 1), close)
            projection.iloc[:] = from_central_rates(projection.to_numpy(), quantity)
        elif quantity in _IMPROVEMENTS:
            # The fall from a shock year, or from the fit to crude rates, is no part of the trend.
            jumps = trend and (options.jump_off == "actual" or rebounds(self._source(options)))
            rates = valuation.central_table(source, np.arange(max(steps, 2 * jumps) + 1), close)
            q, projection = from_central_rates(rates.to_numpy(), "q"), rates.iloc[:, 1:].copy()
            ratios = q[:, 1:] / np.where(q[:, :-1] > 0, q[:, :-1], np.nan)
            ratios[:, 0] = ratios[:, int(jumps)]
            projection.iloc[:] = 1 - ratios ** (1 / source.grid.step)
            projection = projection.iloc[:, :steps]
        else:
            checks.choice("quantity", quantity, [*RATE_LABELS, *_IMPROVEMENTS, *source.indexes])
            if close is not None:
                raise TypeError(f"close is for tables by age, not for {quantity!r}.")
            line = Trajectory.of(source, quantity, None, None, steps, ValueTerms())
            projection = pd.Series(line.values(source)[:, 0], line.years, name=quantity)
        self._warn_once(options)
        if isinstance(projection, pd.DataFrame):
            thin_ages.warn_of_thin_table(source, steps)
        return projection

    @described(RATES, SIMULATION)
    @spelled_out(Projection)
    def get_forecast(
        self,
        steps: int = DEFAULT_STEPS,
        quantity: str = "m",
        *,
        repetitions: int = DEFAULT_REPETITIONS,
        rng: checks.RngLike = None,
        **keywords: Unpack[Projection],
    ) -> RateIntervals | IndexIntervals:
        """Return the central projection with pointwise intervals.

        They are exact where the predictor is Gaussian, as under a fit's ARIMA dynamics. Those of
        any other forecast are percentiles of paths, and only they use `repetitions` and `rng`.

        Parameters
        ----------
        quantity : str
            ``"m"``, ``"q"`` or ``"survival"``, as in `forecast`; or an index such as ``"kappa1"``.

        Returns
        -------
        RateIntervals or IndexIntervals
            Its ``conf_int`` gives the limits for every age and year, or an index's for every year.

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> limits = res.get_forecast(10).conf_int(alpha=0.05)
        >>> [float(limits[side].loc[85, 2022].round(3)) for side in ("lower", "upper")]
        [0.101, 0.12]
        """
        options = options_from(keywords)
        source, steps = self._source(options), checks.integer("steps", steps, 1)
        if checks.choice("quantity", quantity, [*RATE_LABELS, *source.indexes]) in source.indexes:
            mean = self.forecast(steps, quantity, **keywords)
            if (spread := source.index_spread(quantity, steps)) is None:
                paths = self._source(options.drawing(steps, repetitions, rng))
                paths.extend(steps)
                spread = paths.index(quantity, steps)
            return IndexIntervals(mean, spread)
        try:
            intervals = forecast_intervals(source, steps, quantity)
        except Unsupported:  # not Gaussian
            paths = self._source(options.drawing(steps, repetitions, rng))
            intervals = simulated_intervals(paths, steps, quantity)
        self._warn_once(options)
        thin_ages.warn_of_thin_table(source, steps)
        return intervals

    @described(SIMULATION)
    def paths_from(
        self,
        indexes: ArrayLike,
        *,
        dynamics: DynamicsLike | None = None,
        rng: checks.RngLike = None,
        jump_off: JumpOff | None = None,
        observed: Observed | None = None,
        offset: Labelled | None = None,
    ) -> Paths:
        """Return the paths that follow from period indexes which were simulated elsewhere.

        Any cohort index is simulated by `dynamics`. The central projection is that of the mean of
        `indexes`. The paths end at the last step given, and a valuation that needs more says so.

        Parameters
        ----------
        indexes : array_like
            Repetitions × steps × indexes, from the first forecast year: levels, in the order of
            ``period_index``, and then any covariates. One index needs no last axis. A member takes
            all its group's indexes, and a book its reference's.

        Returns
        -------
        Paths

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> changes = np.random.default_rng(0).laplace(-0.4, 0.5, (1000, 60))
        >>> paths = res.paths_from(res.period_index.iloc[-1, 0] + changes.cumsum(axis=1))
        >>> float(paths.annuity(65).mean().round(1))
        11.8
        """
        lowest = _lowest(source := source_of(self))
        if not lowest.indexes.keys() - {"gamma"}:
            raise Unsupported(
                f"{lowest.name} has no period indexes of its own for paths to follow. Use one "
                "model, such as LeeCarter."
            )
        values = np.array(indexes, dtype=float)
        if values.ndim not in (2, 3) or not values.size or not np.isfinite(values).all():
            raise ValueError(
                f"indexes must be finite numbers, repetitions × steps × indexes; it has shape "
                f"{values.shape}, and {np.sum(~np.isfinite(values))} are missing or infinite."
            )
        values = np.ascontiguousarray(np.atleast_3d(values).transpose(1, 2, 0))
        options = SimulationOptions(dynamics, jump_off, None, offset, observed=observed)
        # The first steps may lie within the data of a book that ends after its reference.
        steps = max(len(values) - max(int(lowest.grid.horizons(source.grid.years[-1])), 0), 1)
        options = replace(options, indexes=values).drawing(steps, values.shape[2], rng)
        return Paths(self._source(options), options.steps)

    @described(SIMULATION)
    @spelled_out(Projection)
    def excess_deaths(
        self,
        later: MortalityData,
        alpha: float = 0.05,
        *,
        age_width: int = 10,
        repetitions: int = DEFAULT_REPETITIONS,
        rng: checks.RngLike = None,
        parameter_uncertainty: bool | None = None,
        **keywords: Unpack[Projection],
    ) -> ExcessDeaths:
        """Set the deaths of later years against those that the forecast expected.

        Expected deaths are the central projection at the exposures that came about. The intervals
        are from paths with the model's lack of fit and the sampling noise of those exposures.

        Parameters
        ----------
        later : MortalityData
            What happened. Its years after the fit's are used, at the ages that both have.
        alpha : float
            One minus the level of the intervals.
        age_width : int
            The years of age in a band.

        Returns
        -------
        ExcessDeaths
            With ``by_year``, ``by_age``, ``total``, ``summary()`` and ``plot()``.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.LeeCarter(data.select(years=(1974, 2009))).fit()
        >>> res.excess_deaths(data, rng=0).by_year["actual"].round().to_dict()
        {2010: 19972.0, 2011: 19398.0, 2012: 19443.0}
        """
        source, alpha = source_of(self), checks.probability("alpha", alpha)
        age_width = checks.integer("age_width", age_width, 1)
        require_paths(checks.integer("repetitions", repetitions, 1), "pointwise", alpha)
        deaths, exposures = later_counts(source.grid, later)
        paths = self.simulate_paths(
            deaths.shape[1],
            repetitions,
            rng=rng,
            parameter_uncertainty=parameter_uncertainty,
            observed=True if source.crude else exposures,
            **keywords,
        )
        return ExcessDeaths(source_behind(paths), deaths, exposures, alpha, age_width)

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
        sources, lines = self._along(quantity, cohort, age, steps, repetitions, keywords)
        return band_along(sources[None], lines[None], method, alpha, weighted)

    @described(TRAJECTORY, VALUATION, SIMULATION)
    @spelled_out(SimulatedLine, close="auto")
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
        **keywords: Unpack[SimulatedLine],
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
        sources, lines = self._along(quantity, cohort, age, steps, repetitions, keywords)
        return fan_along(sources[None], lines[None], style)

    @described(VALUATION, SIMULATION)
    @spelled_out(Projection)
    def life_table(
        self,
        year: int | None = None,
        cohort: int | None = None,
        *,
        age: int | None = None,
        close: Close = "kannisto",
        **keywords: Unpack[Projection],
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
        options = options_from(keywords)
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
    @spelled_out(CentralAnnuity, **ANNUITY)
    def annuity(
        self,
        age: float,
        interest: Interest = 0.04,
        *,
        year: int | None = None,
        basis: TableBasis = "cohort",
        close: Close = "kannisto",
        **keywords: Unpack[CentralAnnuity],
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
        terms = terms_from(keywords, basis=basis, close=close, interest=interest)
        return self._central_value("annuity", age, year, terms, options_from(keywords))

    @described(VALUATION, SIMULATION)
    @spelled_out(Projection)
    def life_expectancy(
        self,
        age: int,
        *,
        year: int | None = None,
        basis: TableBasis = "cohort",
        close: Close = "kannisto",
        **keywords: Unpack[Projection],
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
        terms = ValueTerms(basis, close)
        return self._central_value("life_expectancy", age, year, terms, options_from(keywords))

    @described(VALUATION, SIMULATION)
    @spelled_out(SimulatedAnnuity, **ANNUITY)
    def annuity_quantiles(
        self,
        age: float,
        interest: Interest = 0.04,
        *,
        year: int | None = None,
        basis: TableBasis = "cohort",
        probs: Sequence[float] = _PROBS,
        method: QuantileMethod = "simulation",
        close: Close = "kannisto",
        steps: int | None = None,
        repetitions: int = DEFAULT_REPETITIONS,
        **keywords: Unpack[SimulatedAnnuity],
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
        terms = terms_from(keywords, basis=basis, close=close, interest=interest)
        return self._quantiles(
            "annuity", age, year, terms, probs, method, steps, repetitions, keywords
        )

    @described(VALUATION, SIMULATION)
    @spelled_out(Simulation)
    def life_expectancy_quantiles(
        self,
        age: int,
        *,
        year: int | None = None,
        basis: TableBasis = "cohort",
        probs: Sequence[float] = _PROBS,
        method: QuantileMethod = "simulation",
        close: Close = "kannisto",
        steps: int | None = None,
        repetitions: int = DEFAULT_REPETITIONS,
        **keywords: Unpack[Simulation],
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
        terms = ValueTerms(basis, close)
        return self._quantiles(
            "life_expectancy", age, year, terms, probs, method, steps, repetitions, keywords
        )

    def _quantiles(
        self,
        quantity: str,
        age: float,
        year: int | None,
        terms: ValueTerms,
        probs: Sequence[float],
        method: QuantileMethod,
        steps: int | None,
        repetitions: int,
        keywords: Simulation,
    ) -> pd.Series:
        options = options_from(keywords)
        value = Valuation.of(self._source(options.central()), quantity, age, year, terms)
        if method == "simulation":
            steps = value.life.steps if steps is None else steps
            options = options.drawing(steps, repetitions, keywords.get("rng"))
        source = self._source(options)
        quantiles = value.quantiles(source, probs, method)
        self._warn_of_value(source, value, year, options)
        return quantiles


def source_of(forecaster: Forecaster, options: SimulationOptions | None = None) -> Source:
    """A forecaster's futures, for those who build on it; by default a single path."""
    return forecaster._source(options or SimulationOptions())


def _lowest(source: Source) -> Source:
    """The reference beneath all books."""
    return source if source.under is None else _lowest(source.under)


def early_date_note(forecaster: Forecaster) -> str:
    """Say that a book is valued at an earlier date than its reference; empty if it is not."""
    source = source_of(forecaster)
    lowest = _lowest(source)
    own, theirs = (valuation.first_year(each.grid, None) for each in (source, lowest))
    if own >= theirs:
        return ""
    return (
        f"The book's data end in {source.grid.years[-1]}, so by default its values are as at the "
        f"start of {own}, and its reference's as at {theirs}. Choose the date with year={theirs} "
        f"or year={own}."
    )


def warn_of_early_date(forecaster: Forecaster, year: int | None) -> None:
    """Give that note once, when the date of a value was left to the default."""
    if year is None and CHECKS_WANTED.get() and "_told_the_date" not in vars(forecaster):
        if note := early_date_note(forecaster):
            warn(note, DataWarning)
        vars(forecaster)["_told_the_date"] = True

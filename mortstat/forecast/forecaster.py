"""The forecasting methods that every fit, bootstrap and average shares."""

from __future__ import annotations

import inspect
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.forecast.band import Band
from mortstat.forecast.intervals import RateIntervals, forecast_intervals
from mortstat.forecast.paths import Paths
from mortstat.forecast.source import Source
from mortstat.forecast.trajectory import DEFAULT_STEPS, Trajectory, from_central_rates
from mortstat.forecast.valuation_methods import ForecastValuation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_REPETITIONS = 10_000


def _given(options: dict[str, Any]) -> dict[str, Any]:
    """Leave out the options that ask for the default."""
    return {
        name: value
        for name, value in options.items()
        if value is not None and not (name == "observed" and value is False)
    }


class Forecaster(ForecastValuation):
    """Anything that simulates paths. A subclass supplies `_source` and gets the rest."""

    # True where paths carry sampling noise of their own, so that `observed` has nothing to add.
    _crude_paths = False

    def _source(self, steps: int, repetitions: int, seed: int, **options: Any) -> Source:
        """Set up the futures. `options` holds the keywords of `simulate_paths` that were given."""
        raise NotImplementedError

    def simulate_paths(
        self,
        steps: int = DEFAULT_STEPS,
        repetitions: int = DEFAULT_REPETITIONS,
        dynamics: Any = None,
        rng: checks.RngLike = None,
        *,
        jump_off: str | None = None,
        parameter_uncertainty: bool | None = None,
        observed: Any = None,
        dependence: str | None = None,
        exog: Any = None,
    ) -> Paths:
        """Simulate future mortality.

        Parameters
        ----------
        steps : int
            The periods to simulate.
        repetitions : int
            The number of paths.
        dynamics : Dynamics, optional
            From ``fit_dynamics``. By default a random walk with drift, and the model's usual
            cohort process.
        rng : int or Generator, optional
            The same value gives the same paths.
        jump_off : {"fitted", "actual"}, optional
            Start from the last year's fitted rates (a fit's default) or its crude rates.
        parameter_uncertainty : bool, optional
            Draw the drift and the other time-series parameters for each path. False for a fit.
        observed : True, Series or DataFrame, optional
            Simulate the crude rates that will be observed: add the model's lack of fit, and
            sampling noise at the last year's exposures (True) or at the future ones given.
        dependence : {"path", "comonotonic"}, optional
            True paths of the process (the default), or one normal draw for all of a path's
            years, as in algorithms A1 and A2 of Denuit, Haberman and Renshaw.
        exog : DataFrame or array_like, optional
            The future values of the covariates in `dynamics`.

        Returns
        -------
        Paths
        """
        steps = checks.integer("steps", steps, 1)
        repetitions = checks.integer("repetitions", repetitions, 1)
        checks.memory(steps * repetitions, "repetitions or steps")
        options = {
            "dynamics": dynamics,
            "jump_off": jump_off,
            "parameter_uncertainty": parameter_uncertainty,
            "observed": observed,
            "dependence": dependence,
            "exog": exog,
        }
        source = self._source(steps, repetitions, checks.seed_from(rng), **_given(options))
        return Paths(source, steps)

    def _unsimulated(self, **options: Any) -> Source:
        """A source for the central projection or exact moments, under `simulate_paths` options."""
        unknown = sorted(options.keys() - _PATH_KEYWORDS)
        if unknown:
            raise TypeError(f"Unexpected keyword argument {unknown[0]!r}.")
        return self._source(1, 1, 0, **_given(options))

    def forecast(
        self,
        steps: int = DEFAULT_STEPS,
        quantity: str = "m",
        *,
        dynamics: Any = None,
        jump_off: str | None = None,
        exog: Any = None,
    ) -> pd.DataFrame:
        """Return the central projection.

        Parameters
        ----------
        steps : int
            The periods to project.
        quantity : {"m", "q", "survival"}
            The central death rate, or the probability of dying in, or surviving, one year.
        dynamics, jump_off, exog
            As in `simulate_paths`.

        Returns
        -------
        DataFrame
            Ages × years.
        """
        source = self._unsimulated(dynamics=dynamics, jump_off=jump_off, exog=exog).central()
        steps = checks.integer("steps", steps, 1)
        checks.memory(4 * steps * len(source.data.ages), "steps")
        rates = source.surface(np.arange(1, steps + 1))[:, :, 0]
        years = pd.Index(source.grid.future_years(steps), name="year")
        return pd.DataFrame(from_central_rates(rates, quantity), source.data.ages, years)

    def get_forecast(
        self,
        steps: int = DEFAULT_STEPS,
        quantity: str = "m",
        *,
        dynamics: Any = None,
        jump_off: str | None = None,
        exog: Any = None,
    ) -> RateIntervals:
        """Return the central projection with exact pointwise intervals, without simulation.

        The arguments are those of `forecast`. Bootstraps, averages and development factors
        have no such formula: use `simultaneous_band` with ``"pointwise"``.

        Returns
        -------
        RateIntervals
        """
        source = self._unsimulated(dynamics=dynamics, jump_off=jump_off, exog=exog)
        return forecast_intervals(source, checks.integer("steps", steps, 1), quantity)

    def _paths_for(
        self, quantity: str, cohort: int | None, age: int | None, keywords: dict[str, Any]
    ) -> Paths:
        """Simulate what the trajectory needs, taking `simulate_paths`' keywords out of the rest."""
        options = {name: keywords.pop(name) for name in _PATH_KEYWORDS if name in keywords}
        steps = options.pop("steps", None)
        steps = None if steps is None else checks.integer("steps", steps, 1)
        source = self._unsimulated(dynamics=options.get("dynamics"))
        line = Trajectory.resolve(source, quantity, cohort, age, steps, {})
        return self.simulate_paths(line.steps, **options)

    def simultaneous_band(
        self,
        method: str = "chebyshev",
        alpha: float = 0.05,
        quantity: str = "m",
        cohort: int | None = None,
        age: int | None = None,
        **keywords: Any,
    ) -> Band:
        """Simulate paths and return a band that holds whole trajectories.

        Parameters
        ----------
        method : {"chebyshev", "adjusted", "conformal", "pointwise"}
            See `mortstat.simultaneous_band`.
        alpha : float
            One minus the level.
        quantity, cohort, age
            What to follow; see `Paths.trajectories`. Unless `steps` is given, a cohort runs to
            the oldest fitted age and anything else for 30 steps.
        **keywords
            Those of `simulate_paths` and of `Paths.simultaneous_band`.

        Returns
        -------
        Band
        """
        paths = self._paths_for(quantity, cohort, age, keywords)
        return paths.simultaneous_band(method, alpha, quantity, cohort, age, **keywords)

    def fan_chart(
        self,
        method: str = "chebyshev",
        quantity: str = "m",
        cohort: int | None = None,
        age: int | None = None,
        **keywords: Any,
    ) -> Figure:
        """Simulate paths and draw their fan chart.

        Parameters
        ----------
        method, quantity, cohort, age
            As in `simultaneous_band`.
        **keywords
            Those of `simulate_paths` and of `Paths.fan_chart`, such as ``compare=True`` and
            ``ax``.

        Returns
        -------
        Figure
        """
        paths = self._paths_for(quantity, cohort, age, keywords)
        return paths.fan_chart(method, quantity, cohort, age, **keywords)


_PATH_KEYWORDS = frozenset(inspect.signature(Forecaster.simulate_paths).parameters) - {"self"}

"""Hyndman and Ullah's model of one population."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.docstrings import described
from mortstat.data.surface import MortalityData, require_data
from mortstat.fitting.fit import Fit
from mortstat.forecast.checks.check import Advice
from mortstat.forecast.dynamics import Dynamics
from mortstat.forecast.dynamics_options import DynamicsOptions
from mortstat.forecast.forecaster import Forecaster
from mortstat.forecast.options import SimulationOptions
from mortstat.forecast.remaking import Resampling
from mortstat.forecast.sources.source import Source
from mortstat.models.functional.base import SETTINGS, CurveModel, CurveResults
from mortstat.models.gapc.bootstrap import Bootstrap
from mortstat.models.gapc.plausibility import advice_on
from mortstat.projection.draw import Draw


@described(SETTINGS)
class Functional(CurveModel):
    """Hyndman and Ullah's model: ln m(x, t) = α(x) + Σ β_i(x) κ_i(t) + e(x, t), on smooth curves.

    Each year's log rates are smoothed over age, and made to rise from age 65. The β are the
    curves' principal components, and each score κ has an ARIMA process that is chosen for it.

    Parameters
    ----------
    data : MortalityData
        Deaths and exposures, or rates alone.

    References
    ----------
    Hyndman, R. J. and Ullah, M. S. (2007). Robust forecasting of mortality and fertility rates: a
    functional data approach. Computational Statistics & Data Analysis 51(10).

    Examples
    --------
    >>> ms.Functional(ms.datasets.load_denmark("male"), order=3, weight=0.1)
    <Functional model of order 3 and weight 0.1>
    """

    name = "Functional"

    def __init__(self, data: MortalityData, order: int = 6, weight: float | None = None) -> None:
        self.mortality_data = require_data(data)
        super().__init__({None: data}, order, weight)

    def fit(self) -> FunctionalResults:
        """Smooth the curves and take their components.

        Returns
        -------
        FunctionalResults

        Examples
        --------
        >>> res = ms.Functional(ms.datasets.load_denmark("male"), order=3).fit()
        >>> list(res.period_index)
        ['kappa1', 'kappa2', 'kappa3']
        """
        return FunctionalResults(self, self._estimate())


class FunctionalResults(CurveResults, Forecaster):
    """The results of fitting `Functional`.

    Attributes
    ----------
    nobs : int
        The cells that were smoothed.
    converged : bool
        Whether the smoothing did.

    Examples
    --------
    >>> res = ms.Functional(ms.datasets.load_denmark("male"), order=2).fit()
    >>> res.smoothed_rates.shape, list(res.age_effects)
    ((99, 39), ['alpha', 'beta1', 'beta2'])
    """

    _kind, _model = "functional", Functional

    @property
    def _fit(self) -> Fit:
        return self._fits[None]

    @property
    def smoothed_rates(self) -> pd.DataFrame:
        """Ages × years: the smooth curves, as central death rates."""
        return self._fit.problem.frame(np.exp(self._estimates.curves[0]))

    def _fitted_rates(self) -> pd.DataFrame:
        return self._fit.problem.frame(self._fit.rate, self._parts.years)

    def _source(self, options: SimulationOptions) -> Source:
        return Draw(self._factors, options).source(None)

    def _advice(self, options: SimulationOptions) -> Advice:
        return advice_on(self, options)  # type: ignore[arg-type]

    def _fit_dynamics(self, options: DynamicsOptions) -> Dynamics:
        return self._factors.fit_dynamics(options)

    def _bootstrapped(self, plan: Resampling, rng: checks.RngLike) -> Bootstrap:
        return Bootstrap(self, self._replicates(plan, rng), plan.method)

"""The bootstrap of one population's fit."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mortstat.base import checks
from mortstat.base.canvas import AxesLike
from mortstat.base.docstrings import described
from mortstat.base.errors import DataError
from mortstat.estimation.replicates import Redraw
from mortstat.fitting import derivatives
from mortstat.fitting.estimators import run_estimator
from mortstat.fitting.fit import Fit
from mortstat.fitting.problem import Problem
from mortstat.forecast.bands.intervals import RateIntervals
from mortstat.forecast.checks.check import Advice
from mortstat.forecast.forecaster import Forecaster
from mortstat.forecast.options import RATES, SimulationOptions
from mortstat.forecast.remaking import Resampling
from mortstat.forecast.sources.source import Source
from mortstat.forecast.values.trajectory import RateName
from mortstat.models.gapc.plausibility import advice_on
from mortstat.models.gapc.plots import plot_terms
from mortstat.models.gapc.summary import end_positions
from mortstat.models.results import redrawn_data
from mortstat.projection.draw import Draw
from mortstat.projection.factors import Factors
from mortstat.resampling.replicates import Replicates, percentiles

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def variant_replicate(
    fit: Fit, plan: Resampling, scale: np.ndarray, count: int, first: int, rng: np.random.Generator
) -> tuple[np.ndarray, int]:
    """A `Batch` of one, by the fit's own variant of the decomposition and on its years."""
    old, outcome = fit.problem, fit.outcome
    data = redrawn_data(
        old.data, Redraw(fit.likelihood, fit.eta, outcome.k, plan.method == "residual", scale), rng
    )
    with suppress(DataError):  # too few deaths make a failed replicate
        problem = Problem(data, old.declaration, old.counting)
        found = run_estimator(problem, None, outcome.method, None, False, None, {})
        if not found.failure:
            return found.params[None], 0
    return np.full((1, len(outcome.params)), np.nan), 0


class Bootstrap(Replicates, Forecaster):
    """Bootstrap replicates of a fit, which forecast like any fit.

    The paths are shared equally among the replicates, and each replicate re-estimates the
    dynamics. `forecast` and a fan's central line are those of the original fit.

    Attributes
    ----------
    results : GAPCResults
        The original fit.
    method : str
        How the deaths were redrawn.
    nrep : int
        The replicates drawn.
    failed : int
        Those that did not converge. They are NaN in `params`, and take no part in the rest.

    Examples
    --------
    >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
    >>> boot = ms.CBD(data).fit().bootstrap(nrep=20, rng=0)
    >>> boot.params.shape, boot.failed
    ((20, 78), 0)
    >>> boot.simulate_paths(10, 100, rng=0).rates().shape
    (100, 30, 10)
    """

    _kind = "bootstrap"

    @property
    def _fit(self) -> Fit:
        return self.results._fit

    def _theta(self) -> np.ndarray:
        coordinates = self._fit.problem.coordinates
        return coordinates.theta(self._good[:, : coordinates.size])

    @cached_property
    def _factors(self) -> Factors:
        terms = self._fit.problem.predictor.split(self._theta())
        return self.results._factors.replicated({None: terms})

    def _source(self, options: SimulationOptions) -> Source:
        return Draw(self._factors, options).source(None)

    def _advice(self, options: SimulationOptions) -> Advice:
        return advice_on(self.results, options)

    def _fitted_rates(self) -> pd.DataFrame:
        return self.results._fitted_rates()

    def _shown(self) -> list[int]:
        return end_positions(self._fit.problem)

    def plot_params(self, alpha: float = 0.05, *, ax: AxesLike = None) -> Figure:
        """Draw each estimated term with its percentile band.

        Parameters
        ----------
        alpha : float
            One minus the bands' level.
        ax : sequence of Axes, optional
            One for each estimated term.

        Returns
        -------
        Figure

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> boot = ms.CBD(data).fit().bootstrap(nrep=20, rng=0)
        >>> fig = boot.plot_params()
        """
        curves = np.vstack([self._fit.theta, percentiles(self._theta(), alpha)])
        return plot_terms(self._fit.problem, curves, alpha, "bootstrap", ax)

    @described(RATES)
    def get_prediction(self, quantity: RateName = "m") -> RateIntervals:
        """Return the original fit's rates, with the percentile intervals of the replicates' rates.

        Returns
        -------
        RateIntervals
            Its ``conf_int()`` has the ``"lower"`` and ``"upper"`` limits, each ages × years.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> boot = ms.CBD(data).fit().bootstrap(nrep=20, rng=0)
        >>> boot.get_prediction().conf_int()["upper"].shape
        (30, 39)
        """
        fit, problem = self._fit, self._fit.problem
        checks.memory(3 * len(self._good) * fit.eta.size, "nrep")
        _, etas = problem.objective.evaluate(self._theta())
        eta = problem.frame(fit.eta, np.isfinite(derivatives.rates(problem, fit.outcome.params)))
        return RateIntervals(eta, etas.T.__getitem__, problem.link, quantity)

"""A fitted process in levels, as users see it, and the calls that fit one."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NoReturn

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

from mortstat.base.errors import warn
from mortstat.dynamics.estimators.cointegration import ErrorCorrection, johansen
from mortstat.dynamics.estimators.levels import InLevels
from mortstat.dynamics.estimators.reverting import Reverting
from mortstat.dynamics.forecasting.weighting import combine
from mortstat.dynamics.process import Process
from mortstat.dynamics.sample import Labels, Sample


class LevelProcess(Process):
    """A vector autoregression in levels, with an intercept and restricted coefficients.

    The process is y(t) = c + A1 y(t−1) + … + Ap y(t−p) + e(t). It is what Li-Lee's dynamics and an
    error-correction model come to, and `ar` holds A1 to Ap, unit roots included.

    Examples
    --------
    >>> sexes = ("female", "male")
    >>> group = {sex: ms.datasets.load_denmark(sex).select(ages=(60, 89)) for sex in sexes}
    >>> process = ms.LiLee(group).fit().fit_dynamics(coherent=True).period
    >>> process.ar.shape, process.intercept.index.tolist()
    ((1, 3, 3), ['K', 'female:kappa', 'male:kappa'])
    """

    _kind = "level_process"
    _pruned = 0  # its zeros belong to the model

    @property
    def intercept(self) -> pd.Series:
        """c: the drift of a random walk, and the constant of an autoregression."""
        return pd.Series(self._fits[0].parameters.beta[0], self._series, name="intercept")

    def _long_run(self) -> tuple[np.ndarray, np.ndarray]:
        """The expected level and its change, once all that reverts has done so."""
        with np.errstate(all="ignore"):
            path = self.engine.mean(5000)
            change, before = path[-1] - path[-2], path[-2] - path[-3]
            size = np.sqrt(self.sigma.to_numpy().diagonal())
            change = np.where(np.abs(change - before) < 1e-6 * size, change, np.nan)
            settled = np.abs(change) < 1e-6 * size
        return np.where(settled, path[-1], np.nan), np.where(settled, 0, change)

    @property
    def drift(self) -> pd.Series:
        """The mean change a step in the long run; NaN for a series that explodes."""
        return pd.Series(self._long_run()[1], self._series, name="drift")

    @property
    def mean(self) -> pd.Series:
        """The level at which a series settles; NaN for one that does not."""
        return pd.Series(self._long_run()[0], self._series, name="mean")

    @property
    def tsa(self) -> NoReturn:
        """Not available: statsmodels has no state-space model with these restrictions."""
        raise AttributeError("This process has no statsmodels form; use ar, intercept and sigma.")


def _fit(whole: Sample, window: Labels | None, make: Callable[[Sample], InLevels]) -> LevelProcess:
    fits = [make(tier) for tier in whole.tiers_within(window)]
    if not all(fit.converged for fit in fits):
        message = f"{fits[0].title} did not converge. Use more years or fewer populations."
        warn(message, ConvergenceWarning)
    if any(fit.explosive for fit in fits):
        warn(f"{fits[0].title} is explosive. Lower rank or lags.", EstimationWarning)
    return LevelProcess(combine(whole, [[fit] for fit in fits]))


def fit_reverting(
    whole: Sample, window: Labels | None, walks: np.ndarray, limit: float | None
) -> LevelProcess:
    return _fit(whole, window, partial(Reverting, walks=walks, limit=limit))


def fit_error_correction(
    whole: Sample, window: Labels | None, rank: int | None, lags: int
) -> LevelProcess:
    """By default the rank is that of Johansen's trace test at 5%, short of full rank."""
    if rank is None:
        main = whole.tiers_within(window)[int(whole.shares.argmax())]
        rank = min(johansen(main, lags).rank, len(whole.names) - 1)
        if not rank:
            warn(
                "Johansen's test finds no cointegration, so nothing ties the indexes together. "
                "Give rank= to impose it.",
                EstimationWarning,
            )
    return _fit(whole, window, partial(ErrorCorrection, rank=rank, lags=lags))


def straying(process: object) -> dict[str, float]:
    """The series that were meant to revert and do not, with their coefficients."""
    tiers = process.engine.tiers if isinstance(process, Process) else []
    return {name: slope for tier in tiers for name, slope in tier.estimates[0].straying.items()}

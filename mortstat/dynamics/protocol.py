"""What a forecast needs from the process that its indexes follow."""

from __future__ import annotations

from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from mortstat.dynamics.sample import interpolate

_STEPS, _PATHS = 10, 20_000


@runtime_checkable
class IndexProcess(Protocol):
    """A process for k indexes, fitted to their past. Step 1 follows the last period of the data.

    Any object with these four methods may be given to ``fit_dynamics`` as ``period=`` or
    ``cohort=``; it need not be a subclass.

    It may have an attribute ``gaussian``, True or False, that says whether its paths are jointly
    normal. Without one, that is judged from a sample of its paths. Intervals come from `cov` only
    if they are normal, and otherwise from simulation.

    Examples
    --------
    A process that holds the indexes at their last values:

    >>> class Frozen:
    ...     def refit(self, values):
    ...         fitted = Frozen()
    ...         fitted.last = values[-1]
    ...         return fitted
    ...     def mean(self, steps, exog=None):
    ...         return np.tile(self.last, (steps, 1))
    ...     def cov(self, steps):
    ...         return np.zeros((steps, len(self.last)) * 2)
    ...     def simulate(self, steps, repetitions, seed, **options):
    ...         return np.repeat(self.mean(steps)[:, :, None], repetitions, axis=2)
    >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
    >>> dynamics = res.fit_dynamics(period=Frozen())
    >>> res.forecast(3, "kappa1", dynamics=dynamics).round(1).tolist()
    [-11.8, -11.8, -11.8]
    """

    def refit(self, values: np.ndarray) -> IndexProcess:
        """Return the same kind of process, fitted to other values.

        Parameters
        ----------
        values : ndarray
            Periods × k, with NaN in gaps and in outlier years.

        Returns
        -------
        IndexProcess
        """

    def mean(self, steps: int, exog: ArrayLike | None = None) -> np.ndarray:
        """Return the expected future.

        Parameters
        ----------
        steps : int
            The periods to forecast.
        exog : array_like, optional
            The future values of any covariates.

        Returns
        -------
        ndarray
            Steps × k.
        """

    def cov(self, steps: int) -> np.ndarray:
        """Return the future's covariance, which only the closed-form intervals use.

        Parameters
        ----------
        steps : int
            The periods to forecast.

        Returns
        -------
        ndarray
            Steps × k × steps × k.
        """

    def simulate(
        self,
        steps: int,
        repetitions: int,
        seed: int,
        *,
        parameter_uncertainty: bool = False,
        exog: ArrayLike | None = None,
    ) -> np.ndarray:
        """Return simulated paths. More steps must extend the same paths.

        Parameters
        ----------
        steps : int
            The periods to forecast.
        repetitions : int
            The number of paths.
        seed : int
            The origin of all the randomness.
        parameter_uncertainty : bool
            Draw the process's parameters for each path, or raise a ValueError if it cannot.
        exog : array_like, optional
            The future values of any covariates.

        Returns
        -------
        ndarray
            Steps × k × repetitions.
        """


def is_gaussian(process: IndexProcess) -> bool:
    """What the process says of itself, or else whether its paths look normal with its `cov`."""
    if (declared := getattr(process, "gaussian", None)) is not None:
        return bool(declared)
    paths = process.simulate(_STEPS, _PATHS, 0, parameter_uncertainty=False, exog=None)
    gaps = paths - process.mean(_STEPS, None)[:, :, None]
    spread = np.sqrt(np.einsum("titi->ti", process.cov(_STEPS)))
    if not np.allclose(gaps[spread == 0], 0):
        return False
    normals = gaps[spread > 0] / spread[spread > 0, None]
    # Each power's mean and variance under the standard normal, and a margin of 5 standard errors.
    for power, mean, variance in ((1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)):
        if (np.abs((normals**power).mean(axis=1) - mean) > 5 * np.sqrt(variance / _PATHS)).any():
            return False
    return True


def filled(process: IndexProcess, values: np.ndarray) -> np.ndarray:
    """Periods × indexes with their gaps at the process's conditional means, if it has those."""
    means = getattr(process, "filled", None)
    return np.where(np.isnan(values), interpolate(values) if means is None else means, values)

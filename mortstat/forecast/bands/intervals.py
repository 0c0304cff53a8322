"""Pointwise intervals for rates whose predictor is Gaussian."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtr, ndtri

from mortstat.base import checks
from mortstat.data.frames import age_frame
from mortstat.estimation.covariance import row_variances
from mortstat.estimation.links import LINKS
from mortstat.forecast.sources.source import Source
from mortstat.forecast.values.trajectory import RATE_LABELS, from_central_rates

_MOST_WORK = 2**28  # ages × steps², which the time grows with
_MOST_LOADINGS, _FEW_STEPS = 2**24, 10


class RateIntervals:
    """Rates with pointwise intervals, from ``get_prediction`` or ``get_forecast``.

    The intervals are symmetric on the scale of the link, so they stay within a rate's bounds. A
    bootstrap's are the percentiles of its replicates.

    Examples
    --------
    >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
    >>> res.get_forecast(10, "q")
    <RateIntervals of q: 39 ages from 60 to 98, 2013–2022>
    """

    def __init__(
        self,
        eta: pd.DataFrame,
        spread: np.ndarray,
        link: str,
        quantity: str,
        replicates: np.ndarray | None = None,
    ) -> None:
        self._replicates = replicates
        self._eta, self._spread, self._link = eta, spread, LINKS[link]
        self._quantity = checks.choice("quantity", quantity, RATE_LABELS)

    def _at(self, deviations: float) -> pd.DataFrame:
        eta = self._eta.to_numpy() + deviations * self._spread
        if self._replicates is not None and deviations:
            eta = np.where(np.isnan(eta), eta, np.quantile(self._replicates, ndtr(deviations), 0))
        return self._frame(from_central_rates(self._link.rate(eta), self._quantity))

    def _frame(self, values: np.ndarray) -> pd.DataFrame:
        frame = pd.DataFrame(values, *self._eta.axes)
        frame.attrs = self._eta.attrs
        return frame

    @property
    def predicted_mean(self) -> pd.DataFrame:
        """The rates at the mean of the predictor, ages × years."""
        return self._at(0)

    @property
    def se_mean(self) -> pd.DataFrame:
        """Their standard errors by the delta method, ages × years."""
        rates = self._link.rate(self._eta.to_numpy())
        slope = rates * self._link.slope(rates) * (1 if self._quantity == "m" else np.exp(-rates))
        return self._frame(slope * self._spread)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the pointwise limits.

        Parameters
        ----------
        alpha : float
            One minus the level.

        Returns
        -------
        DataFrame
            ``limits["lower"]`` and ``limits["upper"]`` are each ages × years.

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> limits = res.get_forecast(10).conf_int(alpha=0.1)
        >>> limits["upper"].loc[[65, 85], 2022].round(3).tolist()
        [0.014, 0.118]
        """
        reach = ndtri(1 - checks.probability("alpha", alpha) / 2)
        reach = -reach if self._quantity == "survival" else reach
        return pd.concat({"lower": self._at(-reach), "upper": self._at(reach)}, axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the rates, their standard errors and their limits as one long table.

        Parameters
        ----------
        alpha : float
            One minus the level.

        Returns
        -------
        DataFrame
            A row for each age and year, with statsmodels' column names.

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> res.get_forecast(10).summary_frame().loc[(85, 2022)].round(3).to_dict()
        {'mean': 0.11, 'mean_se': 0.005, 'mean_ci_lower': 0.101, 'mean_ci_upper': 0.12}
        """
        limits = self.conf_int(alpha)
        columns = {
            "mean": self.predicted_mean,
            "mean_se": self.se_mean,
            "mean_ci_lower": limits["lower"],
            "mean_ci_upper": limits["upper"],
        }
        cells = pd.MultiIndex.from_product(self._eta.axes)
        return pd.DataFrame(
            {name: each.to_numpy().ravel() for name, each in columns.items()}, cells
        )

    def __repr__(self) -> str:
        ages, years = self._eta.axes
        cells = f"{len(ages)} ages from {ages[0]} to {ages[-1]}, {years[0]}–{years[-1]}"
        return f"<RateIntervals of {self._quantity}: {cells}>"


def forecast_intervals(source: Source, steps: int, quantity: str) -> RateIntervals:
    """Return the exact intervals of every age over the next `steps` periods."""
    ages = len(source.grid.ages)
    if steps > (most := math.isqrt(_MOST_WORK // ages)):
        raise ValueError(
            f"Exact intervals for {ages} ages reach at most {most:,} steps, not {steps:,}. Lower "
            "steps, or select fewer ages."
        )
    indexes = len(source.indexes)
    checks.memory(4 * ages * steps + 4 * (indexes * steps) ** 2, "steps")
    mean, variances = np.empty((2, ages, steps))

    def fill(part: np.ndarray) -> str:
        cells = source.gaussian(np.repeat(np.arange(ages), len(part)), np.tile(part + 1, ages))
        mean[:, part] = cells.mean.reshape(ages, -1)
        loadings = sparse.csr_array(cells.loadings)
        variances[:, part] = row_variances(loadings, cells.cov).reshape(ages, -1)
        return cells.link

    # A cell has a loading on every step before it, so the cells come a few steps at a time: the
    # last first, since those are the ones that may be refused.
    size = max(_MOST_LOADINGS // (ages * steps * indexes), 1) if indexes else _FEW_STEPS
    for stop in range(steps, 0, -size):
        link = fill(np.arange(max(stop - size, 0), stop))
    years = pd.Index(source.grid.future_years(steps), name="year")
    return RateIntervals(age_frame(mean, source.grid, years), np.sqrt(variances), link, quantity)

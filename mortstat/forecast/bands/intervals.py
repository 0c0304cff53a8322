"""Pointwise intervals for rates and indexes: exact where their predictor is Gaussian."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtri

from mortstat.base import checks
from mortstat.data.frames import age_frame
from mortstat.estimation.covariance import row_variances
from mortstat.estimation.links import LINKS
from mortstat.forecast.sources.source import Source
from mortstat.forecast.values.trajectory import RATE_LABELS, from_central_rates
from mortstat.forecast.values.valuation import central_table

_MOST_WORK = 2**28  # ages × steps², which the time grows with
_MOST_LOADINGS, _FEW_STEPS = 2**24, 10


class RateIntervals:
    """Rates with pointwise intervals, from ``get_prediction`` or ``get_forecast``.

    The intervals are symmetric on the scale of the link, so they stay within a rate's bounds. Where
    the predictor is not Gaussian, they are percentiles of paths or of a bootstrap's replicates.

    Examples
    --------
    >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
    >>> res.get_forecast(10, "q")
    <RateIntervals of q: 39 ages from 60 to 98, 2013–2022>
    """

    def __init__(
        self,
        eta: pd.DataFrame,
        spread: np.ndarray | Callable[[int], np.ndarray],
        link: str,
        quantity: str,
    ) -> None:
        # η's standard deviations, or what gives a sample of it in one year: ages × draws.
        self._eta, self._spread, self._link = eta, spread, LINKS[link]
        self._quantity = checks.choice("quantity", quantity, RATE_LABELS)

    def _rates(self, eta: np.ndarray) -> pd.DataFrame:
        known = np.where(self._eta.isna(), np.nan, eta)
        return self._frame(from_central_rates(self._link.rate(known), self._quantity))

    def _frame(self, values: np.ndarray) -> pd.DataFrame:
        frame = pd.DataFrame(values, *self._eta.axes)
        frame.attrs = self._eta.attrs
        return frame

    @property
    def predicted_mean(self) -> pd.DataFrame:
        """The rates at the mean of the predictor, ages × years."""
        return self._rates(self._eta.to_numpy())

    @property
    def se_mean(self) -> pd.DataFrame:
        """Their standard errors by the delta method, ages × years."""
        rates = self._link.rate(self._eta.to_numpy())
        slope = rates * self._link.slope(rates) * (1 if self._quantity == "m" else np.exp(-rates))
        if not callable(self._spread):
            return self._frame(slope * self._spread)
        spreads = [self._spread(year).std(axis=1, ddof=1) for year in range(rates.shape[1])]
        return self._frame(slope * np.transpose(spreads))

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
        tail, eta = checks.probability("alpha", alpha) / 2, self._eta.to_numpy()
        probs = np.array([1 - tail, tail] if self._quantity == "survival" else [tail, 1 - tail])
        if callable(self._spread):
            by_year = [np.quantile(self._spread(year), probs, 1) for year in range(eta.shape[1])]
            lower, upper = np.stack(by_year, axis=-1)
        else:
            lower, upper = eta + ndtri(probs)[:, None, None] * self._spread
        return pd.concat({"lower": self._rates(lower), "upper": self._rates(upper)}, axis=1)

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


class IndexIntervals:
    """An index's forecast with pointwise intervals, from ``get_forecast``.

    Attributes
    ----------
    predicted_mean, se_mean : Series
        The central projection and the standard deviation around it, by year or year of birth.

    Examples
    --------
    >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
    >>> res.get_forecast(10, "kappa1")
    <IndexIntervals of kappa1: 2013–2022>
    """

    def __init__(self, mean: pd.Series, spread: np.ndarray) -> None:
        # The standard deviations if the index is Gaussian, and otherwise years × paths.
        self.predicted_mean, self._spread = mean, spread
        errors = spread if spread.ndim == 1 else spread.std(axis=1, ddof=1)
        self.se_mean = pd.Series(errors, mean.index, name=mean.name)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the pointwise limits.

        Parameters
        ----------
        alpha : float
            One minus the level.

        Returns
        -------
        DataFrame
            A row for each year, with ``lower`` and ``upper``.

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> res.get_forecast(10, "kappa1").conf_int().loc[2022].round(1).tolist()
        [-21.0, -11.5]
        """
        tail, mean = checks.probability("alpha", alpha) / 2, self.predicted_mean
        if self._spread.ndim == 1:
            limits = mean.to_numpy() + np.outer(ndtri([tail, 1 - tail]), self._spread)
        else:
            limits = np.quantile(self._spread, [tail, 1 - tail], axis=1)
        return pd.DataFrame(limits.T, mean.index, ["lower", "upper"])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the forecast, its standard errors and its limits as one table.

        Parameters
        ----------
        alpha : float
            One minus the level.

        Returns
        -------
        DataFrame
            A row for each year, with statsmodels' column names.

        Examples
        --------
        >>> res = ms.LeeCarter(ms.datasets.load_denmark("male").select(ages=(60, 98))).fit()
        >>> res.get_forecast(10, "kappa1").summary_frame().columns.tolist()
        ['mean', 'mean_se', 'mean_ci_lower', 'mean_ci_upper']
        """
        centre = pd.DataFrame({"mean": self.predicted_mean, "mean_se": self.se_mean})
        return centre.join(self.conf_int(alpha).add_prefix("mean_ci_"))

    def __repr__(self) -> str:
        years = self.predicted_mean.index
        return f"<IndexIntervals of {self.predicted_mean.name}: {years[0]}–{years[-1]}>"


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


def _log_rates(source: Source, step: int) -> np.ndarray:
    return np.log(np.maximum(source.surface(np.array([step + 1]))[:, 0], 1e-300))


def simulated_intervals(source: Source, steps: int, quantity: str) -> RateIntervals:
    """The percentiles of a source's paths, which are worked out a year at a time on use."""
    checks.memory(4 * len(source.grid.ages) * source.repetitions, "repetitions")
    source.extend(steps)
    central = central_table(source.central(), np.arange(1, steps + 1), None)
    return RateIntervals(np.log(central), partial(_log_rates, source), "log", quantity)

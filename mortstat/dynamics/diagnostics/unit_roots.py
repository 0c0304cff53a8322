"""Unit-root tests, which guide the differencing."""

import numpy as np
import pandas as pd

from mortstat.base.errors import recorded_warnings
from mortstat.dynamics.sample import Sample

_MIN_RUN = 10


def longest_run(sample: Sample) -> np.ndarray:
    """Positions of the longest stretch without a gap; the latest of equals."""
    runs = np.split(sample.seen, np.flatnonzero(np.diff(sample.seen) > 1) + 1)
    return max(reversed(runs), key=len)


def _test(series: np.ndarray, size: float) -> list[float]:
    if len(series) < _MIN_RUN or np.diff(series).std() <= 1e-11 * size:
        return [np.nan] * 4
    # KPSS warns whenever its p-value is off the table, which the summary says instead.
    with recorded_warnings():
        from statsmodels.tsa.stattools import adfuller, kpss

        series = (series - series.mean()) / series.std()
        lags = int((len(series) - 1) ** (1 / 3))
        adf = adfuller(series, maxlag=lags, autolag="BIC")
        level = kpss(series, nlags=lags)
    return [adf[0], adf[1], level[0], level[1]]


def unit_root_tests(sample: Sample, up_to: int) -> pd.DataFrame:
    """Test each series and its differences, around a constant, on the longest unbroken run."""
    values = sample.values[longest_run(sample)]
    keys = [(name, d) for name in sample.names for d in range(up_to + 1)]
    rows = [_test(np.diff(v, d), np.abs(v).max()) for v in values.T for d in range(up_to + 1)]
    index = pd.MultiIndex.from_tuples(keys, names=["series", "diff"])
    return pd.DataFrame(rows, index, ["adf", "adf_pvalue", "kpss", "kpss_pvalue"])


def all_stationary(sample: Sample) -> bool:
    """Whether, at 5%, ADF rejects a unit root in every level and KPSS does not object."""
    tests = unit_root_tests(sample, 0)
    return bool(((tests["adf_pvalue"] < 0.05) & (tests["kpss_pvalue"] > 0.05)).all())

"""Unit-root tests: those that guide the differencing, and the table for a paper."""

from contextlib import suppress

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from mortstat.base import checks, text
from mortstat.base.errors import recorded_warnings, warn
from mortstat.dynamics.sample import Sample

_MIN_RUN = 10
_TESTS = ["ADF", "KPSS", "Zivot-Andrews"]


def longest_run(sample: Sample) -> np.ndarray:
    """Positions of the longest stretch without a gap; the latest of equals."""
    runs = np.split(sample.seen, np.flatnonzero(np.diff(sample.seen) > 1) + 1)
    return max(reversed(runs), key=len)


def _test(
    series: np.ndarray, size: float, trend: str = "c", lags: int | None = None, broken: bool = False
) -> np.ndarray:
    """The statistic, p-value and lags of each of the tests; the last only if `broken`."""
    found, n = np.full((len(_TESTS), 3), np.nan), len(series)
    if n < _MIN_RUN or np.diff(series).std() <= 1e-11 * size:
        return found
    # KPSS warns whenever its p-value is off the table, which the documents say instead.
    with recorded_warnings():
        from statsmodels.tsa.stattools import adfuller, kpss, zivot_andrews

        series = (series - series.mean()) / series.std()
        most = int((n - 1) ** (1 / 3)) if lags is None else lags
        # Zivot-Andrews reads a fixed 0 as no choice at all.
        rule = None if lags else "BIC"
        found[0] = tuple(adfuller(series, most, trend, rule))[:3]
        found[1] = tuple(kpss(series, trend, most))[:3]
        if broken:
            with suppress(ValueError):  # too few years on either side of a break
                trim = max(0.15, (most + 2.5) / n)
                statistic, pvalue, _, used, _ = zivot_andrews(series, trim, most, trend, rule)
                found[2] = statistic, pvalue, used
    return found


def unit_root_table(
    samples: dict[str, Sample], trend: str, lags: int | None, diff: int
) -> pd.DataFrame:
    """All the tests of each series' differences, on its longest unbroken run."""
    checks.choice("trend", trend, ("c", "ct"))
    lags = None if lags is None else checks.integer("lags", lags, 0)
    needed = checks.integer("diff", diff, 0) + _MIN_RUN + 2 * (lags or 0)
    rows, years, cut = [], {}, set()
    for name, sample in samples.items():
        run = longest_run(sample)
        years[name], values = text.spans(sample.labels[run], sample.step), sample.values[run, 0]
        if len(run) < needed:
            raise ValueError(
                f"Too few years: these tests need {needed} without a gap, and the longest run of "
                f"{name} is {years[name]}. Use more years, or fewer lags or outliers."
            )
        if len(run) < len(sample.seen):
            cut.add(years[name])
        rows.append(_test(np.diff(values, int(diff)), np.abs(values).max(), trend, lags, True))
    for used in sorted(cut):
        warn(f"Unit-root tests cannot cross a gap, so they use {used} alone.", ValueWarning)
    index = pd.MultiIndex.from_product([list(samples), _TESTS], names=["index", "test"])
    table = pd.DataFrame(np.vstack(rows), index, ["statistic", "p_value", "lags"])
    table["lags"], table.attrs["years"] = table["lags"].astype("Int64"), years
    return table


def unit_root_tests(sample: Sample, up_to: int) -> pd.DataFrame:
    """Test each series and its differences, around a constant, on the longest unbroken run."""
    values = sample.values[longest_run(sample)]
    keys = [(name, d) for name in sample.names for d in range(up_to + 1)]
    tests = [_test(np.diff(v, d), np.abs(v).max()) for v in values.T for d in range(up_to + 1)]
    rows = [each[:2, :2].ravel() for each in tests]
    index = pd.MultiIndex.from_tuples(keys, names=["series", "diff"])
    return pd.DataFrame(rows, index, ["adf", "adf_pvalue", "kpss", "kpss_pvalue"])


def all_stationary(sample: Sample) -> bool:
    """Whether, at 5%, ADF rejects a unit root in every level and KPSS does not object."""
    levels = sample.values[longest_run(sample)].T
    pvalues = (_test(series, np.abs(series).max())[:2, 1] for series in levels)
    return all(adf < 0.05 < kpss for adf, kpss in pvalues)

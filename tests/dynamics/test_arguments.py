import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from mortstat.dynamics import fit_process


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": (1, 1)}, r"must be \(p, d, q\)"),
        ({"order": "best"}, r"must be \(p, d, q\)"),
        ({"order": (0, 3, 0)}, "d must be 0, 1 or 2"),
        ({"order": (-1, 1, 0)}, "p must be at least 0"),
        ({"order": [(0, 1, 0)]}, "1 orders were given for the 2 series"),
        ({"order": (20, 1, 0)}, "Too few years for VARIMA"),
        ({"order": (0, 1, 1), "method": "ols"}, "moving-average"),
        ({"method": "css"}, "method must be"),
        ({"trend": "ctt"}, "trend must be"),
        ({"prune": "yes"}, "prune must be"),
        ({"prune": 0}, "prune must be"),
        ({"outliers": [2020]}, "outliers names 2020"),
        ({"outliers": (2001, 2000)}, "backwards"),
        ({"outliers": ["2000"]}, "whole number"),
        ({"outliers": range(1951, 2011)}, "No year has a value"),
        ({"window": [1900]}, "None of the years"),
        ({"exog": np.ones(3)}, "3 rows for the 60 years"),
        ({"exog": np.arange(60)}, "collinear"),
        ({"exog": pd.Series(1.0, range(1960, 2011))}, "no value for 1951–1959"),
    ],
)
def test_bad_options_name_their_cause(pair, options, message):
    with pytest.raises(ValueError, match=message):
        fit_process(pair, **options)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.Series([1.0]), "Too few years"),
        (pd.Series([1.0, 2.0]), "Too few years"),
        (pd.Series([], dtype=float), "empty"),
        (pd.Series([1, np.inf, 3]), "infinite at 1"),
        (pd.Series(["1", "x", "3"]), "only numbers"),
        (pd.Series([1, 2, 4], ["a", "b", "c"]), "whole numbers"),
        (pd.Series([1, 2, 4], [1990, 1990, 1991]), "two rows for 1990"),
        (pd.DataFrame(np.eye(2), columns=["a", "a"]), "repeats a column"),
        ("kappa", "must be a DataFrame"),
    ],
)
def test_bad_series_name_their_cause(data, message):
    with pytest.raises(ValueError, match=message):
        fit_process(data)


def test_labels_may_be_shuffled_or_annual_periods(pair):
    expected = fit_process(pair).engine.mean(2)
    assert_allclose(fit_process(pair.sample(frac=1, random_state=0)).engine.mean(2), expected)
    periods = pair.set_axis(pd.period_range("1951", periods=60, freq="Y"))
    assert_allclose(fit_process(periods).engine.mean(2), expected)


def test_a_partly_missing_year_warns_and_is_a_gap(pair):
    frame = pair.copy()
    frame.loc[1980, "b"] = np.nan
    with pytest.warns(ValueWarning, match="1980"):
        process = fit_process(frame)
    assert_allclose(process.params, fit_process(pair.drop(1980)).params)


def test_the_callers_frame_is_neither_changed_nor_kept(pair):
    frame = pair.copy()
    process = fit_process(frame, outliers=[1980])
    pd.testing.assert_frame_equal(frame, pair)
    frame.iloc[-1] = 0
    assert_allclose(process.engine.filled[-1], pair.iloc[-1])

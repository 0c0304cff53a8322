"""`tsa` agrees with the process, or warns; the suite turns any other warning into an error."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from mortstat.dynamics import fit_process


def assert_same_forecasts(tsa, process, exog=None):
    forecast = tsa.get_forecast(4, exog=exog)
    assert_allclose(forecast.predicted_mean, process.engine.mean(4, exog)[:, 0], rtol=1e-5)
    assert_allclose(forecast.var_pred_mean, process.engine.cov(4)[:, 0, :, 0].diagonal(), rtol=1e-4)


@pytest.mark.parametrize("order", [(0, 1, 1), (0, 2, 0), (1, 2, 0)])
@pytest.mark.parametrize("outliers", [[1952, 1953], [1951, 1953, 1980], [2008, 2010]])
def test_one_series_agrees_whatever_its_outliers(pair, covariate, order, outliers):
    process = fit_process(pair["a"], order, outliers=outliers, exog=covariate)
    assert process.tsa.llf == pytest.approx(process.llf, abs=1e-3)
    assert_same_forecasts(process.tsa, process, covariate.loc[2011:2014].to_numpy())


def test_a_steep_start_from_zero_is_still_unknown_to_statsmodels(pair):
    process = fit_process(pair["a"] - pair["a"].iloc[0] + 100 * np.arange(60), (0, 2, 0))
    assert process.tsa.llf == pytest.approx(process.llf, abs=1e-3)


def test_a_window_of_recent_years_agrees(pair):
    process = fit_process(pair["a"], (1, 1, 0), window=range(1980, 2011))
    assert process.tsa.llf == pytest.approx(process.llf, abs=1e-3)
    assert_same_forecasts(process.tsa, process)


@pytest.mark.parametrize("order", [(0, 1, 0), (1, 1, 1)])
def test_an_earlier_window_keeps_the_forecasts_and_warns_of_the_likelihood(pair, order):
    process = fit_process(pair["a"], order, window=range(1951, 2000))
    for _ in range(2):
        with pytest.warns(ValueWarning, match="of a in its log-likelihood.*use a window"):
            tsa = process.tsa
    assert_same_forecasts(tsa, process)


def test_several_series_forecast_their_differences_through_trailing_outliers(pair):
    process = fit_process(pair, (1, 1, 0), outliers=[2009, 2010])
    levels = process.engine.filled[-1] + process.tsa.forecast(3).cumsum()
    assert_allclose(levels, process.engine.mean(3), rtol=1e-6)
    assert process.tsa.llf == pytest.approx(process.llf, abs=1e-3)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ("ab", {"outliers": [1980]}, "b in its log-likelihood.*across a gap"),
        ("ab", {"outliers": [2009]}, "in its forecasts.*across a gap.*simulate_paths"),
        ("a", {"method": "ols"}, "a in its log-likelihood.*least squares.*from the process"),
        ("a", {"weights": {2010: 0.5}}, "in its forecasts.*no weights"),
    ],
)
def test_what_cannot_agree_is_named(pair, columns, options, message):
    process = fit_process(pair[list(columns)], (1, 1, 0), **options)
    with pytest.warns(ValueWarning, match=message):
        assert abs(process.tsa.llf - process.llf) > 0.01


def test_a_weighted_random_walk_differs_in_its_variance_but_not_its_mean(pair):
    process = fit_process(pair["a"], weights={2010: 0.5})
    with pytest.warns(ValueWarning, match="their variances"):
        assert_allclose(process.tsa.forecast(3), process.engine.mean(3)[:, 0], rtol=1e-6)


@pytest.mark.parametrize("order", [(0, 1, 0), (1, 1, 1), (1, 0, 0), (0, 2, 1)])
@pytest.mark.parametrize("unit", [1e-4, 1e6])
def test_later_years_can_be_added_to_one_series(pair, brute_force, order, unit):
    series = unit * pair["a"]
    process = fit_process(series.iloc[:50], order, trend="c")
    tsa, values = process.tsa, series.to_numpy()
    _, _, mean, cov = brute_force(process, series, 3)
    begun = tsa.extend(values[50:53])
    for longer in (
        begun.extend(values[53:]),
        begun.append(values[53:]),
        tsa.append(values[50:]),
        tsa.apply(values),
    ):
        forecast = longer.get_forecast(3)
        assert_allclose(forecast.predicted_mean, mean[:, 0], rtol=1e-5)
        assert_allclose(forecast.var_pred_mean, cov[:, 0, :, 0].diagonal(), rtol=1e-3)


def test_later_years_can_be_added_with_their_covariates(pair, covariate):
    process = fit_process(pair["a"], (1, 1, 0), exog=covariate, window=range(1951, 2001))
    tsa = fit_process(pair["a"].loc[:2000], (1, 1, 0), exog=covariate).tsa
    values, exog = pair["a"].to_numpy(), covariate.to_numpy()[:, None]
    for longer in (
        tsa.extend(values[50:], exog=exog[50:60]),
        tsa.append(values[50:], exog=exog[50:60]),
        tsa.apply(values, exog=exog[:60]),
    ):
        assert_same_forecasts(longer, process, exog[60:64])


@pytest.mark.parametrize("order", [(0, 1, 0), (1, 1, 1)])
def test_later_changes_can_be_added_to_several_series(pair, brute_force, order):
    process, changes = fit_process(pair.iloc[:50], order), np.diff(pair, axis=0)
    tsa, mean = process.tsa, brute_force(process, pair, 3)[2]
    for longer in tsa.extend(changes[49:]), tsa.append(changes[49:]), tsa.apply(changes):
        assert_allclose(pair.to_numpy()[-1] + np.cumsum(longer.forecast(3), 0), mean, rtol=1e-5)

"""A process without a constant, which is the default when d is 2."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from statsmodels.tsa.api import VAR
from statsmodels.tsa.arima.model import ARIMA

import mortstat as ms
from mortstat.dynamics import Process, fit_process


def test_second_differences_forecast_as_in_r(hmd):
    # R: predict(arima(kappa, c(0, 2, 1), method = "ML"), 50)
    kappa = ms.LeeCarter(hmd("GBR_NP", "male", (60, 89), (1961, 2019))).fit().period_index
    process = fit_process(kappa, (0, 2, 1))
    assert_allclose([*process.params, process.llf], [-0.91785, 0.53114, -63.77069], atol=1e-4)
    assert process.engine.mean(50)[-1, 0] == pytest.approx(-50.0601, abs=1e-3)
    assert process.aic == pytest.approx(2 * 63.77069 + 4, abs=1e-3)
    curved = fit_process(kappa, (0, 2, 1), trend="c")
    assert curved.engine.mean(50)[-1, 0] == pytest.approx(-76.8, abs=0.05)


@pytest.mark.parametrize("order", [(0, 1, 0), (1, 1, 0), (1, 1, 1), (0, 2, 0), (1, 2, 0)])
@pytest.mark.parametrize(("gaps", "covariates"), [([], False), ([1980, 2010], True)])
def test_it_is_the_maximum_of_statsmodels_likelihood(pair, covariate, order, gaps, covariates):
    series, exog = 50 * (pair["a"] + 3), covariate.loc[:2010] / 1e3 - 50 if covariates else None
    series.loc[gaps] = np.nan
    process = fit_process(series, order, trend="n", exog=exog)
    model = ARIMA(series.to_numpy(), exog if exog is None else exog.to_numpy(), order, trend="n")
    params = process.params.to_numpy()
    assert model.loglike(params) == pytest.approx(process.llf, abs=1e-3)
    cov = np.linalg.inv(-approx_hess(params, model.loglike, 1e-3))
    score = np.ravel(approx_fprime(params, model.loglike, 1e-4, centered=True))
    assert score @ cov @ score < 1e-4
    assert_allclose(process.bse, np.sqrt(cov.diagonal()), rtol=0.01)
    assert_allclose(process.tsa.params, params)


def test_least_squares_matches_statsmodels_var(pair):
    process = fit_process(pair, (2, 1, 0), method="ols", trend="n")
    var = VAR(np.diff(pair, axis=0)).fit(2, trend="n")
    assert_allclose(process.ar, var.coefs)
    assert_allclose(process.sigma, var.sigma_u)
    assert_allclose(process.bse.iloc[:8], var.stderr.reshape(2, 2, 2).swapaxes(1, 2).ravel())


def test_least_squares_with_a_covariate_is_a_regression_through_the_origin(pair, covariate):
    process = fit_process(pair["a"], (0, 2, 0), method="ols", exog=covariate)
    x, y = np.diff(covariate.loc[:2010], 2), np.diff(pair["a"], 2)
    assert process.params["beta.gdp[a]"] == pytest.approx(x @ y / (x @ x))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"order": (0, 0, 0)},
        {"order": (0, 2, 0), "method": "ols"},
        {"order": (0, 2, 0)},
        {"order": (2, 1, 0), "prune": True},
        {"order": (2, 1, 0), "prune": True, "method": "ols"},
        {"order": "auto", "method": "ols"},
        {"order": [(0, 1, 1), (1, 2, 0)], "weights": {2005: 0.3}},
    ],
    ids=str,
)
def test_no_constant_comes_back_in_draws_refits_or_files(gappy, options):
    process = fit_process(gappy, trend="n", **options)
    copy = Process._restore(process._state())
    pd.testing.assert_series_equal(copy.bse, process.bse)
    assert not process.params.index.str.contains("drift|mean").any()
    assert "No constant is estimated for a, b" in str(process.summary())
    assert not process.drift.any()
    refitted = copy.engine.refit(2 * gappy.reindex(process.engine.labels))
    assert_allclose(refitted.mean(30), 2 * process.engine.mean(30), rtol=1e-3)
    # With no constant, the paths of a series that ends at rest spread evenly around it.
    paths = process.engine.simulate(30, 4000, 0, parameter_uncertainty=True)[-1]
    assert (abs(paths.mean(axis=1) - process.engine.mean(30)[-1]) < 0.1 * paths.std(axis=1)).all()


def test_a_walk_without_drift_has_the_student_variance(pair):
    series = pair["a"].iloc[:13]
    paths = fit_process(series, trend="n").engine.simulate(
        20, 40_000, 0, parameter_uncertainty=True
    )
    assert paths[-1].var() == pytest.approx(20 * (np.diff(series) ** 2).sum() / 10, rel=0.03)


def test_several_series_keep_it_in_statsmodels(pair):
    process = fit_process(pair, (0, 2, 0))
    assert process.tsa.llf == pytest.approx(process.llf, abs=1e-3)
    assert not process.tsa.params.index.str.contains("intercept").any()


def test_a_time_trend_may_stand_in_for_the_drift(pair):
    years = pd.Series(np.arange(60.0), pair.index, name="year")
    assert_allclose(fit_process(pair, trend="n", exog=years).params, fit_process(pair).params)


def test_an_older_file_has_a_constant(pair):
    process = fit_process(pair["a"], (0, 2, 1), trend="c")
    state = process._state()
    del state["estimates"][0][0]["constant"]
    assert_array_equal(Process._restore(state).engine.mean(9), process.engine.mean(9))

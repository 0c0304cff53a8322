import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from mortstat.dynamics import fit_process, varma

ORDERS = [(0, 1, 0), (0, 0, 0), (3, 1, 0), (0, 1, 2), (1, 1, 1), (0, 2, 0), (1, 2, 0)]


@pytest.fixture(scope="module", params=ORDERS, ids=str)
def process(request, gappy):
    return fit_process(gappy, request.param)


def assert_moments(paths, mean, cov):
    flat, cov = paths.reshape(mean.size, -1), cov.reshape(mean.size, -1)
    spread, noise = np.sqrt(cov.diagonal()), 1 / np.sqrt(flat.shape[1])
    assert np.abs((flat.mean(axis=1) - mean.ravel()) / spread).max() < 4 * noise
    assert np.abs((np.cov(flat) - cov) / np.outer(spread, spread)).max() < 6 * noise


def test_likelihood_and_moments_match_brute_force(process, gappy, brute_force):
    llf, filled, mean, cov = brute_force(process, gappy, 4)
    assert process.llf == pytest.approx(llf, abs=1e-5)
    assert_allclose(process.engine.filled, filled, rtol=1e-6)
    assert_allclose(process.engine.mean(4), mean, rtol=1e-6)
    assert_allclose(process.engine.cov(4), cov, rtol=1e-5, atol=1e-14)


def test_paths_have_the_exact_moments(process):
    paths = process.engine.simulate(4, 20_000, 1)
    assert paths.shape == (4, 2, 20_000)
    assert paths.flags.c_contiguous
    assert_moments(paths, process.engine.mean(4), process.engine.cov(4))


@pytest.mark.parametrize("drawn", [False, True])
def test_a_longer_simulation_extends_a_shorter_one(process, drawn):
    short, long, other = (
        process.engine.simulate(steps, 4200, seed, parameter_uncertainty=drawn)
        for steps, seed in ((2, 7), (9, 7), (2, 8))
    )
    assert_array_equal(long[:2], short)
    assert (other != short).all()


@pytest.mark.parametrize("order", [(2, 1, 0), (0, 1, 1), (1, 1, 1)])
def test_paths_agree_with_statsmodels_forecasts(pair, gappy, order):
    joint = fit_process(pair, order)
    forecast = joint.tsa.get_forecast(5)
    paths = joint.engine.simulate(5, 20_000, 2)
    changes = np.diff(paths, axis=0, prepend=np.tile(pair.to_numpy()[-1:, :, None], 20_000))
    for step in range(5):
        mean = forecast.predicted_mean.to_numpy()[step]
        assert_moments(changes[step], mean, np.asarray(forecast.var_pred_mean)[step])

    single = fit_process(gappy["a"], order)
    forecast = single.tsa.get_forecast(5)
    assert_allclose(single.engine.mean(5)[:, 0], forecast.predicted_mean, rtol=1e-6)
    assert_allclose(single.engine.cov(5)[:, 0, :, 0].diagonal(), forecast.var_pred_mean, rtol=1e-5)


def test_independent_processes_simulate_independently(gappy):
    engine = fit_process(gappy, [(1, 1, 1), (2, 1, 0)]).engine
    assert_moments(engine.simulate(3, 20_000, 0), engine.mean(3), engine.cov(3))


@pytest.mark.parametrize("method", ["mle", "ols"])
def test_uncertain_random_walk_is_the_student_predictive(pair, method):
    frame = pair.iloc[:12]
    engine = fit_process(frame, method=method, outliers=[1962]).engine
    paths = engine.simulate(9, 40_000, 3, parameter_uncertainty=True)
    changes = np.diff(frame.iloc[:11], axis=0)
    n, horizon, df = 10, 10, 10 - 2
    for i in range(2):
        centre = frame.iloc[10, i] + horizon * changes[:, i].mean()
        scale = np.sqrt(n * changes[:, i].var() / df * (horizon + horizon**2 / n))
        assert stats.kstest(paths[-1, i], stats.t(df, centre, scale).cdf).pvalue > 0.01


@pytest.mark.parametrize("method", ["mle", "ols"])
def test_drawn_coefficients_follow_the_standard_errors(pair, method):
    process = fit_process(pair, (2, 1, 0), method=method)
    drawn, _ = process.engine.estimates[0].draw(5000, np.random.default_rng(0))
    assert_allclose(drawn.ar.std(axis=0).ravel(), process.bse.filter(like="ar."), rtol=0.15)
    assert_allclose(drawn.beta.std(axis=0)[0], process.bse.filter(like="drift"), rtol=0.15)


def test_draws_near_a_unit_root_are_stationary(pair):
    process = fit_process(pair["a"], (1, 0, 0))
    assert process.ar.item() + process.bse.iloc[1] * 2 > 1
    drawn, _ = process.engine.estimates[0].draw(2000, np.random.default_rng(0))
    assert varma.radius(drawn.ar).max() < 1


def test_stationarity_by_squaring_agrees_with_eigenvalues():
    ar = np.random.default_rng(0).normal(0, 0.35, (2000, 3, 2, 2))
    assert_array_equal(varma.is_stationary(ar), varma.radius(ar) < 1)


def test_only_the_change_in_a_covariate_carries_its_uncertainty(pair, covariate):
    near, far = (
        fit_process(pair, (1, 1, 0), exog=x).engine.simulate(
            3, 2000, 0, parameter_uncertainty=True, exog=x
        )
        for x in (covariate, covariate + 1e6)
    )
    assert_allclose(near, far, rtol=1e-4)


def test_paths_follow_future_covariates(gappy, covariate):
    engine = fit_process(gappy, (0, 1, 1), exog=covariate).engine
    future = covariate.loc[2011:].to_numpy() * 3
    assert_moments(
        engine.simulate(3, 20_000, 0, exog=future), engine.mean(3, future), engine.cov(3)
    )


@pytest.mark.parametrize("method", ["mle", "ols"])
@pytest.mark.parametrize("order", [(0, 1, 0), (1, 1, 0), (1, 0, 0), (0, 2, 0), "auto"])
def test_a_constant_series_stays_constant(gappy, order, method):
    frame = gappy.assign(b=gappy["b"] * 0 + 0.3)
    for data in frame, frame["b"]:
        if data is frame and order == (1, 0, 0):
            data = frame.assign(a=frame["a"] * 0 + np.sin(frame.index**2))
        process = fit_process(data, order, method=method)
        for drawn in False, True:
            paths = process.engine.simulate(5, 20, 0, parameter_uncertainty=drawn)
            assert np.isfinite(paths).all()
            assert_allclose(paths[:, -1], 0.3, atol=1e-9)
        assert "singular" in str(process.summary())


@pytest.mark.parametrize("order", [(0, 1, 0), (1, 1, 0)])
def test_collinear_series_stay_collinear(pair, order):
    paths = fit_process(pair.assign(b=2 * pair["a"]), order).engine.simulate(5, 50, 0)
    assert_allclose(paths[:, 1], 2 * paths[:, 0], atol=1e-9)
    assert paths[-1, 0].std() > 0.01


REFITS = [
    ("ab", (0, 1, 0), "ols", 1e-9),
    ("ab", (2, 1, 0), "ols", 1e-9),
    ("ab", (0, 1, 1), "mle", 1e-3),
    ("ab", [(1, 1, 0), (0, 1, 0)], "mle", 1e-9),
    ("a", (1, 0, 0), "mle", 1e-9),
    # Longer autoregressions move as least squares does, which is close to the new maximum.
    ("ab", (2, 1, 0), "mle", 0.25),
]


@pytest.mark.parametrize(("columns", "order", "method", "tolerance"), REFITS)
def test_refit_is_the_fit_to_the_new_values(pair, columns, order, method, tolerance):
    frame = pair[list(columns)]
    options = {"method": method, "outliers": [1951, 2010]}
    engine = fit_process(frame, order, **options).engine
    assert_allclose(engine.refit(engine.filled).mean(3), engine.mean(3))
    noisy = frame + np.random.default_rng(0).normal(0, 0.3, frame.shape) * np.array(
        frame.diff().std()
    )
    fresh, refitted = fit_process(noisy, order, **options), engine.refit(noisy.to_numpy())
    params = np.concatenate([each.spec.pack(each.parameters) for each in refitted.estimates])
    assert refitted.converged
    assert np.abs((params - fresh.params) / fresh.bse).max() < tolerance


@pytest.mark.parametrize("method", ["mle", "ols"])
def test_refit_keeps_pruned_zeros(pair, method):
    process = fit_process(pair, (3, 1, 0), method=method, prune=True)
    refitted = process.engine.refit(pair.to_numpy()[::-1])
    assert_array_equal(refitted.estimates[0].parameters.ar == 0, process.ar == 0)


def test_future_covariates_are_checked(pair, covariate):
    engine = fit_process(pair, exog=covariate).engine
    for exog, message in [
        (None, "pass exog= with gdp for 2011–2013"),
        (covariate.drop(2012), "no value for 2012"),
        (pd.DataFrame({"other": covariate}), "needs gdp"),
        (np.ones(2), r"shape \(2,\)"),
        ([1, np.nan, 1], "no value for 2012"),
    ]:
        with pytest.raises(ValueError, match=message):
            engine.mean(3, exog)
    with pytest.raises(ValueError, match="without covariates"):
        fit_process(pair).engine.simulate(3, 5, 0, exog=covariate)


@pytest.mark.parametrize("order", [(0, 1, 0), (1, 1, 0), (0, 1, 1)])
def test_a_window_sets_the_estimates_but_not_the_start(gappy, brute_force, order):
    process = fit_process(gappy, order, window=range(1960, 2001))
    assert_allclose(process.params, fit_process(gappy.loc[1960:2000], order).params)
    _, filled, mean, _ = brute_force(process, gappy, 3)
    assert_allclose(process.engine.mean(3), mean, rtol=1e-6)
    assert_allclose(process.engine.filled, filled, rtol=1e-6)
    assert "Estimated on 1960–1969, 1973–2000 only" in str(process.summary())
    assert re.search(r"Sample: +1960–2000", str(process.summary()))
    assert "1960–2000" in repr(process)
    moved = filled + (process.engine.labels > 2000)[:, None]
    assert_allclose(process.engine.refit(moved).estimates[0].parameters.beta[0], process.drift)


@pytest.mark.parametrize("order", [(0, 1, 0), (1, 1, 0), (0, 1, 1)])
def test_a_window_needs_no_earlier_covariates(pair, covariate, order):
    recent = covariate.loc[1980:]
    process = fit_process(pair, order, window=range(1980, 2011), exog=recent, weights={1960: 0.5})
    cut = fit_process(pair.loc[1980:], order, exog=recent)
    assert_allclose(process.params, cut.params)
    assert_allclose(process.engine.refit(pair).mean(3, recent), cut.engine.mean(3, recent), 1e-6)
    for each in process, pickle.loads(pickle.dumps(process)):
        assert repr(each) == repr(cut)
        assert str(each.summary()).replace("\nEstimated on 1980–2010 only.", "") == str(
            cut.summary()
        )
    with pytest.raises(ValueError, match="no value for 1979;"):
        fit_process(pair, order, window=range(1979, 2011), exog=recent)
    with pytest.raises(ValueError, match="no value for 2010;"):
        fit_process(pair, order, window=range(1980, 2001), exog=recent.loc[:2009])

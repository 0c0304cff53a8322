import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning, ValueWarning
from statsmodels.tsa.api import VAR
from statsmodels.tsa.arima.model import ARIMA, ARIMAResultsWrapper
from statsmodels.tsa.statespace.varmax import VARMAXResultsWrapper

from mortstat.dynamics import fit_process, varma
from mortstat.dynamics.estimators import quasi_newton
from mortstat.dynamics.estimators.gaussian import GaussianDensity
from mortstat.dynamics.sample import read_sample
from mortstat.dynamics.varma import Structure


@pytest.mark.parametrize(("method", "ddof"), [("mle", 0), ("ols", 1)])
def test_random_walk_is_the_mean_and_covariance_of_the_changes(pair, method, ddof):
    process, changes = fit_process(pair, method=method), pair.diff().dropna()
    assert_allclose(process.drift, changes.mean())
    assert_allclose(process.sigma, changes.cov(ddof=ddof))
    assert_allclose(process.bse.iloc[:2], changes.std(ddof=ddof) / np.sqrt(59))
    pd.testing.assert_frame_equal(process.resid, changes - changes.mean(), check_index_type=False)
    assert process.bic == pytest.approx(-2 * process.llf + 5 * np.log(59))
    assert process.aic == pytest.approx(-2 * process.llf + 10)


def test_a_change_across_a_gap_counts_for_its_length():
    process = fit_process(pd.Series([0.0, 1, 9, 12], [1900, 1905, 1925, 1930]))
    assert process.drift.item() == pytest.approx(2)
    assert process.sigma.iloc[0, 0] == pytest.approx((1 + 0 + 1) / 3)
    assert process.engine.labels.tolist() == list(range(1900, 1935, 5))
    assert_allclose(process.engine.filled[:, 0], [0, 1, 3, 5, 7, 9, 12])


@pytest.mark.parametrize("order", [(2, 1, 1), (3, 1, 1), (0, 2, 2), (1, 0, 0), (0, 2, 0)])
def test_gradient_matches_finite_differences(gappy, covariate, order):
    likelihood = GaussianDensity(read_sample(gappy, exog=covariate / 1e4).trimmed(), order[1])
    spec = Structure.full(order, "mle", 2)
    point = np.append(np.random.default_rng(0).normal(0, 0.2, 4 + spec.free.size), [1, 0.3, 0.8])
    numerical = approx_fprime(
        point, lambda x: likelihood.deviance(spec.unpack(x))[0], 1e-5, centered=True
    )
    assert_allclose(spec.pack(likelihood.deviance(spec.unpack(point))[1]), numerical, rtol=1e-4)


@pytest.mark.parametrize("order", [(1, 0, 0), (1, 1, 0), (0, 1, 1), (2, 1, 1), (1, 2, 0)])
@pytest.mark.parametrize("gaps", [[], [1980, 1981, 2010]])
def test_single_series_reaches_the_maximum_of_statsmodels_likelihood(pair, order, gaps):
    series = 50 * (pair["a"].diff().dropna() if order[1] == 0 else pair["a"] + 3)
    series.loc[gaps] = np.nan
    process = fit_process(series, order, trend="c")
    model = ARIMA(series.to_numpy(), order=order, trend=[0] * order[1] + [1])
    params = process.params.to_numpy() / np.r_[max(order[1], 1), np.ones(len(process.params) - 1)]
    assert model.loglike(params) == pytest.approx(process.llf, abs=1e-3)
    cov = np.linalg.inv(-approx_hess(params, model.loglike, 1e-3))
    score = approx_fprime(params, model.loglike, 1e-4, centered=True)
    assert score @ cov @ score < 1e-4
    assert_allclose(process.bse.iloc[1:], np.sqrt(cov.diagonal())[1:], rtol=0.01)


def test_least_squares_matches_statsmodels_var(pair):
    process = fit_process(pair, (2, 1, 0), method="ols")
    var = VAR(np.diff(pair, axis=0)).fit(2)
    assert_allclose(process.ar, var.coefs)
    assert_allclose(process.sigma, var.sigma_u)
    assert_allclose(process.drift, var.mean())
    assert_allclose(process.resid, var.resid, atol=1e-12)
    assert_allclose(process.bse.iloc[2:10], var.stderr[1:].reshape(2, 2, 2).swapaxes(1, 2).ravel())
    assert (process.llf, process.nobs) == (pytest.approx(var.llf), var.nobs)


def test_least_squares_takes_no_lag_across_a_gap(gappy):
    changes = gappy["a"].reindex(range(1951, 2011)).diff()
    rows = pd.concat([changes, changes.shift()], axis=1).dropna().to_numpy()
    process = fit_process(gappy["a"], (1, 1, 0), method="ols")
    assert process.nobs == len(rows)
    assert process.ar.item() == pytest.approx(np.polyfit(rows[:, 1], rows[:, 0], 1)[0])


@pytest.mark.parametrize("method", ["mle", "ols"])
def test_units_do_not_matter(gappy, method):
    units = np.array([1e6, 1e-5])
    plain, scaled = (fit_process(f, (2, 1, 0), method=method) for f in (gappy, gappy * units))
    assert_allclose(scaled.ar, plain.ar * units[:, None] / units, rtol=1e-4)
    assert_allclose(scaled.params / scaled.bse, plain.params / plain.bse, rtol=1e-3)
    assert scaled.llf == pytest.approx(plain.llf - plain.nobs * np.log(units).sum())


@pytest.mark.parametrize("order", [(0, 1, 0), (1, 1, 0), (0, 1, 1)])
def test_outliers_move_nothing(pair, order):
    shocked = pair["a"].copy()
    shocked.loc[2009:] += 5
    process = fit_process(shocked, order, outliers=[2009, 2010])
    shorter = fit_process(pair["a"].loc[:2008], order)
    assert_allclose(process.params, shorter.params)
    assert_allclose(process.engine.mean(3), shorter.engine.mean(5)[2:])
    assert_allclose(process.engine.cov(3), shorter.engine.cov(5)[2:, :, 2:])
    assert "Outliers, treated as gaps: 2009–2010" in str(process.summary())


@pytest.mark.parametrize("method", ["mle", "ols"])
@pytest.mark.parametrize("order", [(0, 1, 0), (1, 1, 0)])
def test_covariates_shift_the_levels(gappy, covariate, order, method):
    effect = pd.DataFrame(np.outer(covariate, [1e-4, -1e-5]), covariate.index, ["a", "b"])
    plain, moved = (
        fit_process(frame, order, method=method, exog=covariate.drop(1971))
        for frame in (gappy, gappy + effect.loc[gappy.index])
    )
    names = ["beta.gdp[a]", "beta.gdp[b]"]
    assert_allclose((moved.params - plain.params)[names], [1e-4, -1e-5], rtol=1e-3)
    assert (plain.params[names].abs() < 3 * plain.bse[names]).all()
    shift = moved.engine.mean(4, covariate) - plain.engine.mean(4, covariate)
    assert_allclose(shift, effect.loc[2011:2014], rtol=1e-3)


def test_pruning_keeps_what_is_significant_and_reestimates(pair):
    full = fit_process(pair, (3, 1, 0), method="ols")
    pruned = fit_process(pair, (3, 1, 0), method="ols", prune=True)
    ratios = (pruned.params / pruned.bse).filter(like="ar.")
    assert 0 < len(ratios) == np.count_nonzero(pruned.ar) < full.ar.size
    assert ratios.abs().min() > 1.96
    changes = np.diff(pair, axis=0)
    kept = np.argwhere(pruned.ar[:, 0])
    design = np.column_stack([np.ones(56), *(changes[2 - i : -i - 1, j] for i, j in kept)])
    expected = np.linalg.lstsq(design, changes[3:, 0], rcond=None)[0]
    assert_allclose(pruned.ar[kept[:, 0], 0, kept[:, 1]], expected[1:])
    same = fit_process(pair, (3, 1, 0), method="ols", prune=1.96)
    pd.testing.assert_series_equal(same.params, pruned.params)


@pytest.mark.parametrize("method", ["mle", "ols"])
def test_pruning_everything_leaves_a_random_walk(pair, method):
    process = fit_process(pair["a"], (1, 1, 0), method=method, prune=100)
    assert not process.ar.any()
    assert process.drift.item() == pytest.approx(pair["a"].diff()[process.resid.index].mean(), 1e-4)


@pytest.mark.parametrize("method", ["mle", "ols"])
def test_auto_finds_a_planted_order_on_one_sample(method):
    rng, changes = np.random.default_rng(0), np.zeros(150)
    for t in range(2, 150):
        changes[t] = 0.3 * changes[t - 1] - 0.7 * changes[t - 2] + rng.standard_normal()
    process = fit_process((changes + 1).cumsum(), "auto", method=method)
    assert process.order == (2, 1, 0) == process.candidates["bic"].idxmin()
    assert process.candidates["nobs"].nunique() == 1
    assert "chosen" in str(process.summary())


def test_auto_does_not_difference_a_stationary_series():
    assert (
        fit_process(np.random.default_rng(2).standard_normal(80), "auto", method="ols").order[1]
        == 0
    )


def test_a_list_of_orders_gives_independent_processes(gappy):
    orders = [(2, 1, 0), (0, 0, 1)]
    process = fit_process(gappy, orders)
    a, b = (fit_process(gappy[name], order) for name, order in zip("ab", orders, strict=True))
    assert process.order == orders
    assert_allclose(process.ar, [np.diag([value, 0]) for value in a.ar.ravel()])
    assert_allclose(process.ma, [np.diag([0, b.ma.item()])])
    assert_allclose(process.drift, [a.drift.item(), 0])
    assert_allclose(process.mean, [np.nan, b.mean.item()])
    assert (process.llf, process.bic) == pytest.approx((a.llf + b.llf, a.bic + b.bic))
    assert_allclose(process.engine.mean(3), np.hstack([a.engine.mean(3), b.engine.mean(3)]))
    assert not process.engine.cov(3)[:, 0, :, 1].any()
    assert [each.llf for each in process.tsa] == pytest.approx([a.llf, b.llf], abs=1e-3)


@pytest.mark.parametrize("columns", [["a"], ["a", "b"]])
@pytest.mark.parametrize(
    ("order", "prune"), [((0, 1, 0), None), ((3, 1, 0), True), ((1, 1, 1), None), ((1, 2, 0), None)]
)
def test_tsa_is_statsmodels_at_the_same_estimates(pair, covariate, columns, order, prune):
    process = fit_process(pair[columns], order, prune=prune, exog=covariate)
    tsa = process.tsa
    assert isinstance(tsa, ARIMAResultsWrapper if len(columns) == 1 else VARMAXResultsWrapper)
    assert tsa.llf == pytest.approx(process.llf, abs=1e-3)
    errors = np.asarray(tsa.resid).reshape(-1, len(columns))
    assert_allclose(errors[-5:], process.resid.iloc[-5:], rtol=1e-3)
    assert "Log Likelihood" in str(tsa.summary())
    copy = pickle.loads(pickle.dumps(process))
    assert str(copy.summary()) == str(process.summary())


def test_residuals_are_standardised_prediction_errors(gappy):
    process = fit_process(gappy["a"], (2, 1, 1))
    standard = process.tsa.standardized_forecasts_error[0]
    resid = process.resid["a"].dropna()
    assert len(resid) == process.nobs
    assert_allclose(
        resid / np.sqrt(process.sigma.iloc[0, 0]), standard[resid.index - 1952], atol=1e-3
    )


def test_an_explosive_fit_warns_but_draws_stay_stationary():
    series = 1.1 ** np.arange(30) + np.random.default_rng(0).normal(0, 0.01, 30)
    with pytest.warns(EstimationWarning, match="explosive"):
        process = fit_process(series, (1, 0, 0), method="ols")
    assert process.engine.mean(1).item() == pytest.approx(1.1**30, rel=0.01)
    with pytest.warns(ValueWarning, match="least squares"):
        assert process.tsa.forecast(1).item() == pytest.approx(1.1**30, rel=0.01)
    assert process.engine.simulate(30, 50, 0, parameter_uncertainty=True).max() < 20


def test_an_unfinished_search_says_so(pair, monkeypatch):
    monkeypatch.setattr(quasi_newton, "_ITERATIONS", 0)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        process = fit_process(pair, (0, 1, 1))
    assert not process.converged
    assert "not converged" in repr(process)
    assert not process.engine.refit(pair.to_numpy()).converged


def test_series_that_are_searched_in_step_each_get_their_own_choice(pair, covariate):
    frame = pair.diff().iloc[1:].drop(1960)
    together = fit_process(frame, ["stationary"] * 2, exog=covariate)
    alone = fit_process(frame["b"], "stationary", exog=covariate)
    pd.testing.assert_frame_equal(together.candidates.loc["b"], alone.candidates)
    assert_allclose(together.params[alone.params.index], alone.params)


def test_the_radius_of_one_series_is_its_largest_root():
    for p in 1, 2:
        lags = np.random.default_rng(0).standard_normal((20, p))
        expected = [np.abs(np.roots([1, *-each])).max() for each in lags]
        assert_allclose(varma.radius(lags[:, :, None, None]), expected)


def test_auto_falls_back_on_the_random_walk_when_no_years_adjoin():
    process = fit_process(pd.Series([0.0, 1, 5], [2000, 2002, 2005]), "auto", method="ols")
    assert process.order == (0, 1, 0)
    assert process.drift.item() == pytest.approx(1)


@pytest.mark.parametrize("order", [(1, 0, 0), (1, 1, 0)])
def test_smooth_series_with_gaps_converge(order):
    for seed in range(15):
        rng = np.random.default_rng(seed)
        series = rng.standard_normal(90).cumsum().cumsum()
        series[rng.choice(90, 4)] = np.nan
        assert fit_process(series, order).converged

"""Processes in levels, against direct maximisation, statsmodels and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal
from statsmodels.tools.sm_exceptions import EstimationWarning
from statsmodels.tsa.vector_ar.vecm import VECM

from mortstat.dynamics import fit_process
from mortstat.dynamics.estimators.cointegration import johansen
from mortstat.dynamics.level_process import fit_error_correction, fit_reverting
from mortstat.dynamics.sample import read_sample
from mortstat.dynamics.views import Conditioned

WALKS = np.array([True, False])


def series(count=30, slope=0.8, seed=0):
    shocks = np.random.default_rng(seed).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], count)
    values = np.zeros((count, 2))
    for t in range(1, count):
        values[t] = [-0.5, 0.2] + values[t - 1] * [1, slope] + shocks[t]
    return pd.DataFrame(values, columns=["K", "k"])


def cointegrated(count=80):
    frame = series(count, 0.4)
    return frame.assign(k=frame["k"] + 2 * frame["K"])


def density(frame, drift, constant, slope, *root):
    """The exact log-density of the values that are there, given the first row."""
    steps, root = len(frame) - 1, np.array([[root[0], 0], root[1:]])
    lags = np.kron(np.eye(steps, k=-1), np.diag([1, slope]))
    response = np.linalg.inv(np.eye(2 * steps) - lags)
    mean = response @ np.tile([drift, constant], steps)  # the first row is zero
    cov = response @ np.kron(np.eye(steps), root @ root.T) @ response.T
    values = frame.to_numpy()[1:].ravel()
    seen = ~np.isnan(values)
    return multivariate_normal.logpdf(values[seen], mean[seen], cov[np.ix_(seen, seen)])


@pytest.mark.parametrize(("gaps", "limit"), [([], None), ([7, 8, 15], None), ([], 0.3)])
def test_iterated_regressions_reach_the_maximum(gaps, limit):
    frame = series(20)
    frame.loc[gaps] = np.nan
    process = fit_reverting(read_sample(frame), None, WALKS, limit)
    bounds = [(None, None)] * 2 + [(None, limit)] + [(None, None)] * 3
    best = minimize(lambda p: -density(frame, *p), [0, 0, 0.2, 1, 0, 1], bounds=bounds)
    assert process.llf == pytest.approx(-best.fun, abs=1e-5)
    assert process.params.to_numpy()[:3] == pytest.approx(best.x[:3], abs=2e-3)


def test_forecasts_have_the_moments_of_the_recursion():
    frame = series()
    process = fit_reverting(read_sample(frame, outliers=[29]), None, WALKS, None)
    (drift, constant), slope = process.intercept, process.ar[0, 1, 1]
    powers, last = slope ** np.arange(4), frame.iloc[28]
    mean = [last["K"] + 4 * drift, last["k"] * slope**4 + constant * powers.sum()]
    cov = process.sigma.to_numpy() * [[4, powers.sum()], [powers.sum(), (powers**2).sum()]]
    assert process.engine.mean(3)[-1] == pytest.approx(mean)
    assert process.engine.cov(3)[-1, :, -1] == pytest.approx(cov)
    assert np.cov(process.engine.simulate(3, 40_000, 0)[-1]) == pytest.approx(cov, rel=0.03)
    assert process.mean["k"] == pytest.approx(constant / (1 - slope))


def test_drawn_parameters_add_the_drifts_variance_and_keep_the_limit():
    process = fit_reverting(read_sample(series(60, 1.0)), None, WALKS, 0.9)
    paths = process.engine.simulate(100, 10_000, 0, parameter_uncertainty=True)[-1]
    expected = 100 * process.sigma.iloc[0, 0] + (100 * process.bse["drift[K]"]) ** 2
    assert paths[0].var() == pytest.approx(expected, rel=0.12)
    assert paths[1].std() < 5


def test_a_weight_averages_the_fits_with_and_without_its_year():
    fits = [
        fit_reverting(read_sample(series(), weights={12: weight}), None, WALKS, None)
        for weight in (0, 0.25, 1)
    ]
    for get in (lambda p: p.engine.mean(5), lambda p: p.params.to_numpy()):
        assert get(fits[1]) == pytest.approx(0.75 * get(fits[0]) + 0.25 * get(fits[2]))


def test_many_series_on_few_years_are_fitted_one_by_one():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 8)))
    process = fit_reverting(read_sample(frame), None, np.arange(8) == 0, None)
    assert process.ar[0, 3, 3] == pytest.approx(np.polyfit(frame[3][:-1], frame[3][1:], 1)[0])
    assert "least squares" in " ".join(process.summary().notes)


@pytest.mark.filterwarnings("ignore:the matrix subclass")  # in statsmodels 0.14.1
@pytest.mark.parametrize("lags", [1, 2])
def test_error_correction_is_that_of_statsmodels(lags):
    frame = cointegrated()
    process = fit_error_correction(read_sample(frame), None, None, lags)
    theirs = VECM(frame.to_numpy(), k_ar_diff=lags, coint_rank=1, deterministic="co").fit()
    mean, lower, _ = theirs.predict(6, alpha=0.05)
    assert process.engine.mean(6) == pytest.approx(mean)
    spread = np.sqrt(np.einsum("titi->ti", process.engine.cov(6)))
    assert mean - 1.959964 * spread == pytest.approx(lower)
    assert process.llf == pytest.approx(theirs.llf)
    assert process.bse["alpha.ec1[k]"] == pytest.approx(theirs.stderr_alpha[1, 0])
    paths = process.engine.simulate(200, 500, 0, parameter_uncertainty=True)[-1]
    assert (theirs.beta[:, 0] @ paths).std() < 0.1 * paths[0].std()


@pytest.mark.parametrize("weights", [None, {79: 1 - 1e-9}])
def test_the_portmanteau_of_error_correction_has_statsmodels_degrees_of_freedom(weights):
    frame = cointegrated()
    process = fit_error_correction(read_sample(frame, weights=weights), None, 1, 1)
    theirs = VECM(frame, k_ar_diff=1, coint_rank=1, deterministic="co").fit().test_whiteness(10)
    assert process.diagnose().tests.loc["portmanteau", "df"] == theirs.df == 34


def test_an_outlier_has_no_say_in_error_correction():
    frame = cointegrated()
    shocked = frame.copy()
    shocked.loc[[40, 78]] += [50, -80]
    fits = [fit_error_correction(read_sample(x, [40, 78]), None, 1, 1) for x in (frame, shocked)]
    assert fits[0].engine.mean(5) == pytest.approx(fits[1].engine.mean(5))
    whole = fit_error_correction(read_sample(frame), None, 1, 1)
    assert fits[0].engine.mean(5) == pytest.approx(whole.engine.mean(5), abs=0.5)


def test_independent_walks_are_not_cointegrated():
    sample = read_sample(series(80, 1.0))
    assert johansen(sample, 1).rank == 0
    with pytest.warns(EstimationWarning, match="no cointegration"):
        fit_error_correction(sample, None, None, 1)
    with pytest.raises(ValueError, match="Too few years for cointegration"):
        johansen(read_sample(series(8)), 1)


def test_conditioning_on_a_whole_step_is_starting_from_it():
    engine, known = fit_process(series()).engine, np.array([[3.0, -1.0]])
    given = Conditioned(engine, known)
    assert given.mean(4)[1:] == pytest.approx(engine.mean(3) - engine.sample.values[-1] + known)
    assert given.cov(4)[1:, :, 1:] == pytest.approx(engine.cov(3))
    assert given.simulate(2, 5, 0) == pytest.approx(given.simulate(4, 5, 0)[:2])

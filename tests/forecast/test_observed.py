import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mortstat as ms
from mortstat.fitting import misfit


def misfit_variance(res):
    return misfit.misfit_variance(res._fit)


AGES, YEARS = np.arange(60, 80), np.arange(1980, 2015)


def simulated(seed, exposure=2e4, misfit=0.0):
    """Deaths from a CBD model whose indexes are random walks."""
    rng = np.random.default_rng(seed)
    kappa = np.cumsum(rng.normal([-0.015, 0], [0.01, 0.0005], (len(YEARS), 2)), axis=0)
    rates = np.log1p(np.exp(-3.5 + kappa[:, 0] + np.outer(AGES - 70, 0.1 + kappa[:, 1])))
    deaths = rng.poisson(exposure * rates * np.exp(misfit * rng.normal(size=rates.shape)))
    return ms.MortalityData(deaths, np.full(deaths.shape, exposure), ages=AGES, years=YEARS)


@pytest.fixture(scope="module")
def fit():
    return ms.CBD(simulated(0, misfit=0.05)).fit()


@pytest.mark.parametrize("misfit", [0, 0.05])
def test_coverage_is_nominal_on_data_from_the_model(misfit):
    held = []
    for seed in range(60):
        data = simulated(seed, misfit=misfit)
        res = ms.CBD(data.select(years=(1980, 2013))).fit()
        sample = res.simulate_paths(1, 400, rng=seed, observed=True, parameter_uncertainty=True)
        ranks = (sample.rates()[:, :, 0] < data.rates[2014].to_numpy()).mean(axis=0)
        held.append([np.mean(np.abs(ranks - 0.5) < level / 2) for level in (0.5, 0.9)])
    assert_allclose(np.mean(held, axis=0), [0.5, 0.9], atol=0.04)


def test_misfit_is_found_at_the_ages_that_have_it():
    planted = np.where(AGES < 70, 0, 0.05)[:, None]
    found = [misfit_variance(ms.CBD(simulated(seed, 1e6, planted)).fit()) for seed in range(8)]
    spread = np.sqrt(np.mean(found, axis=0))
    assert_allclose(spread[-5:], 0.05, rtol=0.1)
    assert spread[:5].max() < 0.015


@pytest.mark.parametrize("exposure", [100, 2e4])
def test_poisson_noise_is_not_taken_for_misfit(exposure):
    fits = [ms.CBD(simulated(seed, exposure)).fit() for seed in range(8)]
    added = [misfit_variance(each) * each.fittedvalues.mean(axis=1) for each in fits]
    assert np.mean(added) < 0.06


def test_crude_rates_are_negative_binomial_around_the_same_paths(fit):
    underlying, crude = (
        fit.simulate_paths(2, 20_000, rng=1, observed=each).rates()[:, 5, 1]
        for each in (None, np.full(20, 3e4))
    )
    deaths, mean = 3e4 * crude, 3e4 * underlying
    assert_allclose(deaths, deaths.round())
    pearson = (deaths - mean) / np.sqrt(mean + misfit_variance(fit)[5] * mean**2)
    assert_allclose([pearson.mean(), pearson.std()], [0, 1], atol=0.02)


def test_every_trajectory_through_a_cell_sees_the_same_noise(fit):
    paths = fit.simulate_paths(5, 30, rng=0, observed=True)
    assert_array_equal(paths.trajectories(age=65)[2017], paths.trajectories(cohort=1952)[2017])


def test_exposures_are_matched_by_label_and_used_past_steps(fit):
    frame = pd.DataFrame(np.outer(AGES, np.arange(1.0, 31)), AGES, range(2010, 2040))
    ahead = frame.loc[:, 2015:].to_numpy()
    values = [
        fit.simulate_paths(steps, 20, rng=0, observed=each).annuity(60, close=None)
        for steps, each in [(25, ahead), (3, ahead), (3, frame.iloc[::-1, ::-1])]
    ]
    assert_array_equal(values[0], values[1])
    assert_array_equal(values[0], values[2])


def test_a_cell_with_no_exposure_keeps_its_underlying_rate(fit):
    exposures = np.where(AGES == 61, 0, 100.0)
    plain, crude = (fit.simulate_paths(1, 9, rng=0, observed=e).rates() for e in (None, exposures))
    assert (plain == crude).all(axis=(0, 2)).tolist() == (AGES == 61).tolist()


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        ("yes", "must be True"),
        (1000, "must be True"),
        (np.ones((20, 2)), "20 × 3"),
        (-np.ones(20), "negative"),
        (np.zeros(20), "no positive"),
        (pd.Series(1.0, range(60, 75)), "ages 75–79"),
        (pd.DataFrame(1.0, AGES, [2015, 2016]), "2017"),
    ],
)
def test_bad_exposures_are_refused(fit, observed, message):
    with pytest.raises(ValueError, match=message):
        fit.simulate_paths(3, 10, observed=observed)

"""Forecast quantities that a line of arithmetic gives from others."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortstat as ms
from mortstat.forecast.sources.mixture import allocate


def test_the_limits_of_survival_are_those_of_death_turned_over(small):
    res = ms.CBD(small).fit()
    dying, living = (res.get_forecast(3, each).conf_int() for each in ("q", "survival"))
    assert_allclose(living["lower"], 1 - dying["upper"])
    assert_allclose(living["upper"], 1 - dying["lower"])


def test_survival_through_five_year_periods_counts_every_year():
    ages, years = np.arange(60, 90, 5), np.arange(1950, 2000, 5)
    rates = np.exp(0.1 * ages[:, None] - 10 + 0.05 * np.sin(years))
    data = ms.MortalityData(1e5 * rates, 1e5 + 0 * rates, ages=ages, years=years)
    paths = ms.CBD(data).fit().simulate_paths(3, 10, rng=0)
    lived = paths.rates()[:, [1, 2, 3], [0, 1, 2]]
    assert_allclose(paths.trajectories("survival", cohort=1935), np.exp(-5 * lived.cumsum(axis=1)))


def test_observed_rates_are_whole_deaths_over_each_years_own_exposure(small):
    exposures = pd.DataFrame({2013: 101.0, 2014: 1009.0, 2015: 10007.0}, small.ages)
    paths = ms.CBD(small).fit().simulate_paths(3, 20, rng=0, observed=exposures)
    deaths = paths.rates() * exposures.to_numpy()
    assert_allclose(deaths, deaths.round())


def test_a_year_trusted_in_part_shares_the_jump_with_the_year_before(small):
    res = ms.LeeCarter(small).fit()
    dynamics = res.fit_dynamics(weights={2012: 0.25})
    actual, fitted = (res.forecast(1, dynamics=dynamics, jump_off=j) for j in ("actual", "fitted"))
    gaps = np.log(small.rates / res.fitted_rates())
    assert_allclose(np.log(actual / fitted)[2013], 0.25 * gaps[2012] + 0.75 * gaps[2011])


@pytest.mark.parametrize(
    ("weights", "counts"), [([0.58, 0.31, 0.11], [6, 3, 1]), ([0, 1, 2], [0, 3, 7])]
)
def test_spare_paths_go_to_the_largest_remainders(weights, counts):
    assert allocate(np.array(weights), 10).tolist() == counts

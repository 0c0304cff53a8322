"""Slips in units or size that would otherwise give a confident wrong number."""

import numpy as np
import pandas as pd
import pytest

import mortstat as ms


@pytest.fixture(scope="module")
def res(denmark):
    return ms.CBD(denmark).fit()


@pytest.mark.parametrize(
    ("curve", "message"),
    [
        (np.linspace(1.5, 4, 60), "like a rate or a percentage"),
        (np.linspace(0.8, 4, 60), "percentage or an accumulation factor"),
        (1.04 ** np.arange(1, 61), "percentage or an accumulation factor"),
        (1.04 ** -np.arange(60), "no year 0"),
    ],
)
def test_curves_that_are_not_discount_factors(res, curve, message):
    with pytest.raises(ValueError, match=message):
        res.annuity_quantiles(65, curve, method="lower")


def test_zero_and_negative_rates_are_curves_too(res):
    years = np.arange(1, 61)
    for curve, rate in ((0.995**-years, -0.005), (np.ones(60), 0), (pd.Series(1.0, years), 0)):
        flat = res.annuity_quantiles(65, rate, method="lower").to_numpy()
        assert res.annuity_quantiles(65, curve, method="lower").to_numpy() == pytest.approx(flat)


def test_rates_per_thousand(denmark):
    with pytest.raises(ms.DataError, match="per 1,000"):
        ms.life_table(1000 * denmark.rates[2012])


def test_a_tail_quantile_needs_enough_paths(res):
    with pytest.raises(ValueError, match="at least 200 paths"):
        res.annuity_quantiles(65, probs=[0.995], repetitions=10)


def test_development_factors_need_a_history_to_resample(denmark):
    with pytest.raises(ValueError, match="Too few years"):
        ms.DevelopmentFactors(denmark.select(years=(2010, 2012))).fit().simulate_paths()

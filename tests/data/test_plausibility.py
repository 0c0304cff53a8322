"""Tables are judged by their crude rates."""

import numpy as np
import pytest

import mortstat as ms
from mortstat.data.plausibility import doubts


@pytest.mark.parametrize("base", [1000, 100_000, 1_000_000])
def test_whole_rates_given_as_deaths_are_named_with_their_base(base):
    data = ms.datasets.load_denmark("female")
    with pytest.warns(ms.DataWarning, match=f"look like rates per {base:,} or so"):
        ms.MortalityData((base * data.rates).round(), data.exposures)


def test_levels_that_no_population_has():
    data = ms.datasets.load_denmark("male").select(ages=(40, 49))
    with pytest.warns(ms.DataWarning, match="under a fiftieth"):
        ms.MortalityData((1000 * data.rates).round(), 100 * data.exposures)
    with pytest.warns(ms.DataWarning, match="over 100 times"):
        ms.MortalityData(data.deaths, data.exposures / 150)
    mistyped = data.exposures
    mistyped.loc[45, 1980] = 3.1
    with pytest.warns(ms.DataWarning, match="three times the exposure at age 45"):
        ms.MortalityData(data.deaths, mistyped)


def test_small_schemes_raise_no_doubt():
    data, rng = ms.datasets.load_denmark("male"), np.random.default_rng(0)
    rates, people, ages = data.rates.to_numpy(), data.exposures.to_numpy(), np.array(data.ages)
    for _ in range(300):
        part = np.s_[rng.integers(40, 85) :, : rng.choice([1, 5, 39])]
        exposures = people[part] * 10 ** rng.uniform(-4, 0)
        assert not doubts(rng.poisson(rates[part] * exposures) * 1.0, exposures, ages[part[0]])

import numpy as np
import pytest

import mortstat as ms


@pytest.fixture(scope="session")
def both():
    """The Danish sexes, aged 60 to 98."""
    return {sex: ms.datasets.load_denmark(sex).select(ages=(60, 98)) for sex in ("male", "female")}


@pytest.fixture(scope="session")
def few(both):
    """A group small enough for dense and numerical checks."""
    return {sex: data.select(ages=(70, 75), years=(1998, 2012)) for sex, data in both.items()}


@pytest.fixture(scope="session")
def li_lee(both):
    """With coherent dynamics by default, since the men's deviation does not revert."""
    res = ms.LiLee(both).fit()
    return res.refit(both, dynamics=res.fit_dynamics(coherent=True))


@pytest.fixture(scope="session")
def thinned():
    """thinned(data, share, seed) is a random share of the population, with the same rates."""

    def thin(data, share, seed=0):
        deaths = np.random.default_rng(seed).poisson(data.deaths * share)
        return ms.MortalityData(data.deaths * 0 + deaths, data.exposures * share)

    return thin

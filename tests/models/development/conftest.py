import numpy as np
import pytest

import mortstat as ms


class Simulated:
    """Ages 30–89 and years 1960–2009, with rates that fall 1.5% a year."""

    age, year = np.meshgrid(np.arange(30, 90), np.arange(1960, 2010), indexing="ij")
    born = year - age

    def rates(self, effect=0.0):
        return 0.02 * np.cumprod(0.985 + effect + 0 * self.age, axis=1)

    def data(self, effect=0.0, deaths=2000, seed=0):
        """`deaths` are expected in each cell; with no seed there are exactly that many."""
        counts = np.full(self.age.shape, float(deaths))
        if seed is not None:
            counts = np.random.default_rng(seed).poisson(counts)
        return ms.MortalityData(
            counts, deaths / self.rates(effect), ages=self.age[:, 0], years=self.year[0]
        )


@pytest.fixture(scope="session")
def sim():
    return Simulated()


@pytest.fixture(scope="session")
def danish_factors(denmark):
    return ms.DevelopmentFactors(denmark).fit()

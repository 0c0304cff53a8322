import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from mortstat.estimation import counts


@pytest.mark.parametrize("mean", [100, 137.5, 3000, 8e6])
def test_the_whole_table_gives_the_poisson_distribution(mean):
    deaths = counts.expanded_deaths(np.float32([mean]), np.zeros(1), counts._normal_quantiles())
    points = np.unique(deaths).astype(float)
    found = np.searchsorted(deaths, points, "right") / len(deaths)
    assert_allclose(found, stats.poisson(mean).cdf(points), atol=3e-4)
    assert deaths.astype(float).std() == pytest.approx(np.sqrt(mean), rel=1e-3)
    assert deaths.astype(float).mean() == pytest.approx(mean, abs=1e-3 * np.sqrt(mean))


def test_cells_of_any_size_are_independent_poisson_counts():
    means = np.array([[0.5, 99, 100], [101, 5000, 1e9]])
    deaths = counts.quick_poisson(means, 40_001, np.random.default_rng(0))
    standard = ((deaths - means) / np.sqrt(means)).reshape(-1, 6)
    assert_allclose(standard.mean(axis=0), 0, atol=0.02)
    assert_allclose(np.cov(standard.T), np.eye(6), atol=0.03)
    assert (deaths[:, 0, 0] == 0).mean() == pytest.approx(np.exp(-0.5), abs=0.01)


def test_a_small_population_gets_numpys_own_draws():
    means = np.array([[0, 3.0], [40, 99]])
    exact = np.random.default_rng(1).poisson(np.broadcast_to(means, (5, 2, 2)))
    assert_array_equal(counts.quick_poisson(means, 5, np.random.default_rng(1)), exact)

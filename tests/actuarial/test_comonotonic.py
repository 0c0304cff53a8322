import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from mortstat.actuarial.comonotonic import GaussianRates, quantiles

PROBS = np.array([0.005, 0.1, 0.5, 0.975])
YEARS = 12
MEAN = np.linspace(-3, -1, YEARS)
WALK = np.minimum.outer(np.arange(YEARS), np.arange(YEARS)).astype(float)


def survivors(rates):
    return np.exp(-rates.cumsum(axis=0)).sum(axis=0)


def softplus(predictor):
    return np.logaddexp(0, predictor)


def life(loadings, cov, link=np.exp):
    return GaussianRates(MEAN, loadings, cov, np.ones(YEARS, int), link)


def correlations(cov, weights):
    """The paper's r_j(d), for the first len(weights) years."""
    cov = cov[: len(weights), : len(weights)]
    return cov @ weights / np.maximum(np.sqrt(cov.diagonal() * (weights @ cov @ weights)), 1e-300)


def lognormal_lower(cov, z):
    total = 0
    for d in range(1, YEARS + 1):
        r, sd = correlations(cov, np.exp(MEAN[:d])), np.sqrt(cov.diagonal()[:d])
        exponents = MEAN[:d] + np.outer(z, r * sd) + (1 - r**2) * sd**2 / 2
        total += np.exp(-np.exp(exponents).sum(axis=1))
    return total


@pytest.mark.parametrize("scale", [0.02, 0.3])
def test_lognormal_rates_give_the_papers_formulas(scale):
    rates, z = life(scale * np.eye(YEARS), WALK), stats.norm.isf(PROBS)
    upper = survivors(np.exp(MEAN[:, None] + np.outer(scale * np.sqrt(WALK.diagonal()), z)))
    assert_allclose(quantiles(rates, survivors, PROBS, "upper"), upper)
    assert_allclose(
        quantiles(rates, survivors, PROBS, "lower"), lognormal_lower(scale**2 * WALK, z)
    )


def test_logit_link_against_direct_integration():
    cov, z = 0.2**2 * WALK, stats.norm.isf(0.1)
    expected = 0
    for d in range(1, YEARS + 1):
        r, sd = correlations(cov, 1 / (1 + np.exp(-MEAN[:d]))), np.sqrt(cov.diagonal()[:d])
        centre, spread = MEAN[:d] + r * sd * z, sd * np.sqrt(np.maximum(1 - r**2, 0))
        hazard, _ = integrate.quad(
            lambda u, a, b: softplus(a + b * u).sum() * stats.norm.pdf(u), -9, 9, (centre, spread)
        )
        expected += np.exp(-hazard)
    ours = quantiles(life(0.2 * np.eye(YEARS), WALK, softplus), survivors, np.array([0.1]), "lower")
    assert_allclose(ours, expected)


@pytest.mark.parametrize("method", ["upper", "lower"])
@pytest.mark.parametrize("ends", [(0.1, 0.3), (-0.1, -0.3), (0.3, -0.05), (0.5, -0.6), (0, 0)])
def test_one_index_is_exact_whatever_the_signs(method, ends):
    loadings = np.linspace(*ends, YEARS)[:, None]
    normal = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    exact = np.quantile(survivors(np.exp(MEAN[:, None] + loadings * normal)), PROBS)
    ours = quantiles(life(loadings, np.eye(1)), survivors, PROBS, method)
    assert_allclose(ours, exact, atol=3e-3)


def test_negative_correlations_are_sorted_out():
    loadings = np.diag(np.where(np.arange(YEARS) < 3, 0.3, -0.3))
    cov = WALK + 20
    normal = stats.norm.ppf((np.arange(50_000) + 0.5) / 50_000)
    values = lognormal_lower(loadings @ cov @ loadings, normal)
    assert (np.diff(values) > 0).any()
    ours = quantiles(life(loadings, cov), survivors, PROBS, "lower")
    assert_allclose(ours, np.quantile(values, PROBS), atol=5e-3)

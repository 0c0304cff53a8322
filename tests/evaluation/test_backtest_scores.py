import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mortstat.estimation.counts import expanded_deaths, tabled_normals
from mortstat.evaluation.backtest import scores
from mortstat.evaluation.backtest.bands import Bands
from mortstat.forecast.bands.limits import band_limits


def cell_scores(sample, *rest):
    return scores.cell_scores(sample, scores.rounded(sample), *rest)


def test_crps_is_the_sum_over_pairs():
    rng = np.random.default_rng(0)
    sample, outcomes = np.sort(rng.gamma(2, size=(4, 30))), rng.gamma(2, size=4)
    spread = np.abs(sample[:, :, None] - sample[:, None, :]).sum(axis=(1, 2)) / (30 * 29)
    expected = np.abs(sample - outcomes[:, None]).mean(axis=1) - spread / 2
    assert_allclose(scores.crps(sample, outcomes), expected)


def test_crps_matches_the_normal_closed_form():
    z, norm = np.array([-2.0, 0.0, 0.7]), stats.norm
    sample = np.tile(norm.ppf((np.arange(20_000) + 0.5) / 20_000), (3, 1))
    expected = z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - 1 / np.sqrt(np.pi)
    assert_allclose(scores.crps(sample, z), expected, atol=1e-4)


def test_interval_score_charges_for_a_miss_on_either_side():
    found = scores.interval_score(np.ones(3), np.full(3, 3.0), np.array([0.5, 2, 4]), 0.1)
    assert_allclose(found, [12, 2, 22])


@pytest.mark.parametrize("mean", [0.05, 1, 30])
def test_p_values_of_counts_are_uniform(mean):
    rng = np.random.default_rng(1)
    counts = rng.poisson(mean, (4000, 20))
    p = scores.p_values(np.sort(counts[:, 1:]), counts[:, 0], rng.random(4000))
    assert stats.kstest(p, "uniform").pvalue > 0.01


def test_the_floor_at_half_a_death_favours_the_true_forecast():
    rng = np.random.default_rng(2)
    outcomes, ones = rng.poisson(1, 4000).astype(float), np.ones(4000)

    def score(mean):
        sample = rng.poisson(mean, (4000, 100)).astype(float)
        return cell_scores(sample, outcomes, ones, ones / 2, 0.1)["crps"].mean()

    assert score(1) < min(score(0.7), score(1.4))


@pytest.mark.parametrize("deaths", [0, 3])
def test_a_forecast_of_no_deaths_has_finite_scores(deaths):
    one = np.ones(1)
    columns = cell_scores(np.zeros((1, 100)), deaths * one, one, one / 2, 0.1)
    columns |= scores.cell_errors(columns | {"outcome": deaths * one, "exposures": one}, 100, 0.1)
    assert np.isnan(columns.pop("percentage_error")[0]) == (deaths == 0)
    assert np.isfinite(list(columns.values())).all()


def test_diebold_mariano_without_lags_is_the_t_test():
    differences = np.random.default_rng(3).normal(0.3, size=17)
    expected = stats.ttest_1samp(differences, 0)
    assert_allclose(
        scores.diebold_mariano(differences, 0), [expected.statistic, 16, expected.pvalue]
    )


@pytest.mark.parametrize(("origins", "horizon"), [(20, 2), (30, 5), (60, 10)])
def test_diebold_mariano_keeps_its_size_when_forecasts_overlap(origins, horizon):
    shocks = np.random.default_rng(4).normal(size=(2000, origins + horizon - 1))
    series = np.lib.stride_tricks.sliding_window_view(shocks, horizon, axis=1).sum(axis=2)

    def rejected(lags):
        return np.mean([scores.diebold_mariano(each, lags)[2] < 0.05 for each in series])

    assert 0.035 < rejected(horizon - 1) < 0.07
    assert rejected(0) > 0.14


def test_the_least_degrees_of_freedom_are_the_first_that_keep_the_size(monkeypatch):
    """Two forecasters each see one half of a random walk, and extend its drift two steps."""
    least, lookback = scores.LEAST_DF, 30
    monkeypatch.setattr(scores, "LEAST_DF", 1)
    halves = np.random.default_rng(0).normal(size=(2, 8000, lookback + 11)).cumsum(axis=2)
    walk, origins = halves.mean(axis=0), np.arange(9) + lookback - 1
    drifts = (halves[..., origins] - halves[..., origins - lookback + 1]) / (lookback - 1)
    first, second = np.abs(walk[:, origins + 2] - walk[:, origins] - 2 * drifts)
    sizes = [
        np.mean([scores.diebold_mariano(each[: 3 * df], 1)[2] < 0.05 for each in first - second])
        for df in (1, 2, 3)
    ]
    assert_allclose(sizes, [0.106, 0.075, 0.058], atol=0.01)
    assert least == 1 + np.argmax(np.array(sizes) < 0.07)


def test_diebold_mariano_of_equal_losses_and_of_too_few():
    assert scores.diebold_mariano(np.zeros(9), 1) == (0, 3, 1)
    assert np.isnan(scores.diebold_mariano(np.arange(4.0), 2)[2])
    assert np.isnan(scores.diebold_mariano(np.ones(9), 1)[2])


@pytest.mark.parametrize("size", [1, 1e40])
def test_rounding_keeps_exact_limits_and_ties(size):
    rng, exposures = np.random.default_rng(3), np.full(50, 123.4) / size
    sample, rates = rng.poisson(9, (50, 200)) / exposures[0], rng.poisson(9, 50) / exposures
    found = cell_scores(sample, rates, exposures, np.ones(50), 0.1)
    assert np.array_equal([found["lower"], found["upper"]], np.sort(sample)[:, [9, -10]].T)
    assert_allclose(found["p_value"], ((sample <= rates[:, None]).sum(axis=1) + 1) / 201)
    logs = np.log(np.maximum(np.column_stack([rates, np.sort(sample)]), 0.5 / exposures[0]))
    assert_allclose(found["crps"], scores.crps(logs[:, 1:], logs[:, 0]), rtol=1e-5)


def test_lines_scored_together_have_the_bands_of_each_alone():
    rng, exposures = np.random.default_rng(5), np.full((6, 4), 77.7)
    sample = rng.poisson(rng.gamma(3, 2, (6, 4, 1)), (6, 4, 301)) / 77.7
    sample[2, 1] = 3 / 77.7  # a cell that never varies
    rates, lines = sample[:, :, 0], rng.integers(-1, 6, (40, 4))
    lines[:, 0] = rng.integers(0, 6, 40)
    bands, short = Bands(lines), scores.rounded(sample)
    for column in range(4):
        bands.measure(column, short[:, column])
    found = bands.scores(lambda column: sample[:, column], rates, exposures, 0.4)
    assert set(found["covered"]) == {True, False}
    for line, covered, width in zip(lines, found["covered"], found["width"], strict=True):
        at = line[line >= 0], np.flatnonzero(line >= 0)
        (lower,), (upper,) = band_limits(sample[at], "chebyshev", [0.4])
        assert covered == np.all((lower <= rates[at]) & (rates[at] <= upper))
        lower, upper = np.maximum([lower, upper], 0.5 / 77.7)
        assert width == pytest.approx(np.log(upper / lower).mean(), rel=1e-5)


def test_each_place_has_its_own_normals_in_whatever_order_they_are_asked_for():
    stream = np.random.PCG64(0)
    rows = tabled_normals(stream, np.arange(8), 9999)
    assert np.array_equal(tabled_normals(stream, np.array([7, 2, 2]), 9999), rows[[7, 2, 2]])
    assert_allclose(np.cov(rows), np.eye(8), atol=0.05)


@pytest.mark.parametrize("misfit", [0, 0.001, 0.02])
@pytest.mark.parametrize("mean", [20, 300, 20_000])
def test_expanded_deaths_follow_the_gamma_poisson_distribution(mean, misfit):
    normal = tabled_normals(np.random.PCG64(4), np.array([0]), 1_000_000)
    deaths = expanded_deaths(np.full_like(normal, mean), np.array(misfit), normal)
    exact = stats.nbinom(1 / misfit, 1 / (1 + misfit * mean)) if misfit else stats.poisson(mean)
    points = exact.ppf([0.001, 0.025, 0.2, 0.5, 0.8, 0.975, 0.999])
    found = [(deaths <= point).mean() for point in points]
    assert deaths.min() >= 0
    assert_allclose(found, exact.cdf(points), atol=0.003)
    assert_allclose([found[1], 1 - found[-2]], [exact.cdf(points[1]), exact.sf(points[-2])], 0.04)

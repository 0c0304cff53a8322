import math
import re
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import ValueWarning

import mortstat as ms
from mortstat.forecast.bands.limits import METHODS, band_limits


def walks(count, steps=39, seed=0):
    return np.random.default_rng(seed).normal(size=(count, steps)).cumsum(axis=1)


def small_samples():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        sample = walks(rng.integers(40, 120), rng.integers(1, 8), seed)
        yield sample.round() if seed % 2 else sample, Fraction(int(rng.choice([1, 2, 6])), 20)


@pytest.mark.filterwarnings("ignore:.*of fresh paths")
def test_adjusted_is_a_literal_widening():
    for sample, alpha in small_samples():
        ordered, rank = np.sort(sample, axis=0), math.floor(len(sample) * alpha / 2)
        pointwise = ms.simultaneous_band(sample, "pointwise", float(alpha))
        assert_array_equal([pointwise.lower, pointwise.upper], ordered[[rank - 1, -rank]])
        while True:
            lower, upper = ordered[rank - 1], ordered[-rank]
            held = int(((sample >= lower) & (sample <= upper)).all(axis=1).sum())
            if held >= (1 - alpha) * len(sample):
                break
            rank -= 1
        band = ms.simultaneous_band(sample, "adjusted", float(alpha))
        assert_array_equal([band.lower, band.upper], [lower, upper])
        assert band.coverage == held / len(sample)


@pytest.mark.parametrize("weighted", [True, False])
def test_chebyshev_is_the_envelope_of_the_nearest_paths(weighted):
    sample = np.exp(walks(1000, 10) / 3)
    distance = (np.abs(sample - sample.mean(0)) / (sample.std(0) if weighted else 1)).max(axis=1)
    nearest = sample[np.argsort(distance)[:950]]
    band = ms.simultaneous_band(sample, weighted=weighted)
    assert_array_equal([band.lower, band.upper], [nearest.min(0), nearest.max(0)])
    assert_allclose(band.center, sample.mean(0))


def test_conformal_takes_the_rank_that_allows_for_one_more_path():
    # Of the 30 paths that set the radius, the 28th nearest holds a new one 28 / 31 ≥ 90% of times.
    sample = np.empty((40, 1))
    sample[::4, 0], sample[np.arange(40) % 4 > 0, 0] = [-1, 1] * 5, np.arange(1, 31)
    band = ms.simultaneous_band(sample, "conformal", 0.1)
    assert_allclose([band.lower[0], band.upper[0]], [-28, 28])


def test_conformal_holds_fresh_paths_where_chebyshev_does_not():
    fresh, samples = walks(5000, seed=999), [walks(1000, seed=seed) for seed in range(40)]
    held = {
        method: np.mean([ms.simultaneous_band(s, method).contains(fresh).mean() for s in samples])
        for method in ("conformal", "chebyshev")
    }
    assert held["conformal"] == pytest.approx(0.95, abs=0.008)
    assert held["chebyshev"] < 0.925


def test_an_adjusted_band_that_runs_out_of_paths_says_what_it_holds():
    def noise(count, seed):
        return np.random.default_rng(seed).normal(size=(count, 30))

    with pytest.warns(ValueWarning, match="envelope of the whole sample") as caught:
        ms.simultaneous_band(noise(400, 0), "adjusted")
    held, enough = re.search(r"about ([\d.]+)%.* to ([\d,]+),", str(caught[0].message)).groups()
    assert float(held) / 100 == pytest.approx((399 / 401) ** 30, abs=0.015)
    band = ms.simultaneous_band(noise(int(enough.replace(",", "")), 1), "adjusted")
    assert band.contains(noise(20_000, 2)).mean() == pytest.approx(0.95, abs=0.015)
    with pytest.warns(ValueWarning, match="the 90% adjusted band"):
        ms.fan_chart(noise(400, 0), "adjusted")


def test_a_chebyshev_band_from_few_paths_says_what_it_holds():
    fresh = walks(5000, seed=999)
    bands = [ms.simultaneous_band(walks(200, seed=seed)) for seed in range(20)]
    said = [int(re.search(r"about (\d+)% of fresh", repr(band))[1]) / 100 for band in bands]
    held = [band.contains(fresh).mean() for band in bands]
    assert np.mean(said) == pytest.approx(np.mean(held), abs=0.02)
    assert "method='conformal'" in bands[0].summary().notes[0]
    for band in (ms.simultaneous_band(fresh), ms.simultaneous_band(walks(200), "conformal")):
        assert "fresh" not in repr(band)


@pytest.mark.parametrize("method", METHODS)
def test_levels_nest_and_constant_steps_do_no_harm(method):
    sample = walks(500, 6)
    padded = np.column_stack([np.full(500, 0.1), sample])
    plain, band = ms.simultaneous_band(sample, method), ms.simultaneous_band(padded, method)
    assert band.lower[0] == band.upper[0] == 0.1
    assert_array_equal([band.lower[1:], band.upper[1:]], [plain.lower, plain.upper])
    assert ms.simultaneous_band(np.ones((100, 3)), method).coverage == 1
    lower, upper = band_limits(sample.T, method, np.linspace(0.9, 0.1, 9))
    assert (np.diff(lower, axis=0) <= 0).all()
    assert (np.diff(upper, axis=0) >= 0).all()


@pytest.mark.parametrize(
    ("method", "needed"),
    [("chebyshev", 100), ("adjusted", 200), ("pointwise", 200), ("conformal", 132)],
)
@pytest.mark.filterwarnings("ignore:.*of fresh paths")
def test_too_few_paths_says_how_many(method, needed):
    with pytest.raises(ValueError, match=f"at least {needed} paths"):
        ms.simultaneous_band(walks(needed - 1), method, 0.01)
    assert np.isfinite(ms.simultaneous_band(walks(needed), method, 0.01).upper).all()


def test_contains_matches_steps_by_label():
    sample = pd.DataFrame(walks(200, 3) * [1, 10, 100], columns=[2020, 2021, 2022])
    band = ms.simultaneous_band(sample)
    assert_array_equal(band.contains(sample.iloc[:, ::-1]), band.contains(sample.to_numpy()))
    assert band.contains(band.center) is True
    for paths, message in (
        (sample.rename(columns={2022: 2023}), "no values for 2022"),
        (np.zeros(4), "3 steps"),
        ([0, np.nan, 0], "missing"),
    ):
        with pytest.raises(ValueError, match=message):
            band.contains(paths)


@pytest.mark.parametrize(
    ("sample", "keywords", "message"),
    [
        (np.zeros(50), {}, "repetitions × steps"),
        (np.full((50, 2), np.nan), {}, "row 0, column 0"),
        (walks(50), {"alpha": 5}, "between 0 and 1"),
        (walks(50), {"method": "bonferroni"}, "method must be one of"),
        (walks(50), {"method": "adjusted", "weighted": False}, "uses none"),
    ],
)
def test_bad_input(sample, keywords, message):
    with pytest.raises(ValueError, match=message):
        ms.simultaneous_band(sample, **keywords)


@pytest.mark.parametrize("population", ["CAN", "USA"])
def test_li_and_chan(hmd, population):
    res = ms.CBD(hmd(population, "total", (60, 99), (1951, 2004))).fit()
    pointwise, adjusted, chebyshev = (
        res.simultaneous_band(method, cohort=1944, rng=0)
        for method in ("pointwise", "adjusted", "chebyshev")
    )
    assert len(pointwise.lower) == 39
    assert pointwise.coverage == pytest.approx(0.68, abs=0.02)
    assert [adjusted.coverage, chebyshev.coverage] == pytest.approx([0.951, 0.951], abs=0.0011)
    ratio = (adjusted.upper - adjusted.lower) / (chebyshev.upper - chebyshev.lower)
    assert (ratio - 1).abs().mean() < 0.05


@pytest.mark.parametrize(("population", "years"), [("AUS", (1921, 2007)), ("NZL_NP", (1948, 2008))])
@pytest.mark.filterwarnings("ignore:The forecast of")
def test_chan_li_and_ng(hmd, population, years):
    res = ms.M7(hmd(population, "male", (60, 99), years)).fit()
    assert 0.4 < res.simultaneous_band("pointwise", 0.1, "q", years[1] - 60, rng=0).coverage < 0.5

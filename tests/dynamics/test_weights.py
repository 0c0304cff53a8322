import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mortstat as ms
from mortstat.dynamics import fit_process


@pytest.fixture(scope="module")
def shocked(pair):
    """The last two years lie ten standard deviations of a change too high."""
    frame = pair.drop(1980)
    frame.loc[2009:] += 10 * pair.diff().std()
    return frame


def numbers(process, exog=None):
    engine = process.engine
    paths = engine.simulate(3, 4, 0, exog=exog, parameter_uncertainty=True)
    return process.params, process.bse, engine.mean(3, exog), engine.cov(3), engine.filled, paths


@pytest.mark.parametrize(
    ("options", "with_covariate"),
    [
        ({}, False),
        ({"order": (0, 1, 1)}, False),
        ({"order": (1, 2, 0), "window": range(1970, 2011)}, False),
        ({"order": (1, 1, 0), "window": range(1951, 2000)}, True),
        ({"order": (2, 1, 0), "method": "ols", "prune": True}, True),
        ({"order": "auto", "method": "ols"}, False),
        ({"order": [(1, 1, 0), (0, 1, 0)]}, False),
    ],
)
def test_weights_run_from_outliers_to_the_plain_fit(shocked, covariate, options, with_covariate):
    exog = covariate if with_covariate else None

    def fit(**more):
        return fit_process(shocked, exog=exog, **options, **more)

    for weight, end in (0, fit(outliers=[2009, 2010])), (1, fit()):
        same, near = (
            fit(weights=dict.fromkeys([2009, 2010], w)) for w in (weight, abs(weight - 1e-14))
        )
        assert str(same.summary()) == str(end.summary())
        assert same.engine.sample.weights is None
        found = (numbers(each, exog) for each in (end, same, near))
        for expected, exact, close in zip(*found, strict=True):
            assert_array_equal(exact, expected)
            if isinstance(close, pd.Series):
                close = close[expected.index]
            assert_allclose(close, expected, rtol=1e-5, atol=1e-14)


def test_a_random_walk_has_its_closed_form(pair):
    y, w = pair["a"].to_numpy(), 0.25
    process = fit_process(pair["a"], weights={2010: w})
    full, short = np.diff(y), np.diff(y[:-1])
    drift, h = w * full.mean() + (1 - w) * short.mean(), np.arange(1, 4)
    predicted = y[-2] + short.mean()
    start = predicted + w * (y[-1] - predicted)
    assert_allclose(process.params, [drift, w * full.var() + (1 - w) * short.var()])
    assert_allclose(process.engine.filled[:, 0], [*y[:-1], start])
    assert_allclose(process.engine.mean(3)[:, 0], start + h * drift)
    shared = np.minimum.outer(h, h)
    cov = w * full.var() * shared + (1 - w) * short.var() * (shared + 1)
    assert_allclose(process.engine.cov(3)[:, 0, :, 0], cov)
    assert process.bse.iloc[0] ** 2 == pytest.approx(
        w * full.var() / 59 + (1 - w) * short.var() / 58
    )
    assert process.resid.iloc[-1, 0] == pytest.approx(w * (full[-1] - full.mean()))
    assert process.nobs == 58.25


def test_unequal_weights_match_brute_force(shocked, brute_force):
    weights = pd.Series({2008: 0, 2009: 0.2, 2010: 0.7})
    process = fit_process(shocked, (1, 1, 0), weights=weights)
    expected = [0, 0, 0, 0]
    for share, out in (0.2, [2008]), (0.5, [2008, 2009]), (0.3, [2008, 2009, 2010]):
        frame = shocked.copy()
        frame.loc[out] = np.nan
        found = brute_force(fit_process(frame, (1, 1, 0)), frame, 3)
        expected = [total + share * each for total, each in zip(expected, found, strict=True)]
    engine = process.engine
    found = process.llf, engine.filled, engine.mean(3), engine.cov(3)
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-5)
    assert engine.sample.weights[-4:].tolist() == [1, 0, 0.2, 0.7]
    assert engine.sample.outliers == (2008,)
    assert "Weights: 0.2 on 2009; 0.7 on 2010." in str(process.summary())
    assert process.diagnose().tests["statistic"].gt(0).all()


def test_a_lag_that_one_fit_lacks_counts_as_zero_there(shocked):
    options = {"order": (3, 1, 0), "method": "ols", "prune": True}
    none, half, full = (fit_process(shocked, weights={2009: w}, **options) for w in (0, 0.5, 1))
    assert set(none.params.index) != set(full.params.index)
    for of in (lambda p: p.params), (lambda p: p.bse**2):
        expected = of(none).add(of(full), fill_value=0) / 2
        pd.testing.assert_series_equal(of(half).sort_index(), expected.sort_index(), atol=0)


@pytest.mark.parametrize("drawn", [False, True])
def test_paths_have_the_average_moments(shocked, drawn):
    none, part, full = (
        fit_process(shocked["a"], (0, 1, 1), weights={2009: w, 2010: w}).engine for w in (0, 0.3, 1)
    )
    paths = [e.simulate(3, 30_000, 1, parameter_uncertainty=drawn) for e in (none, part, full)]
    low, ours, high = (np.cov(each[:, 0]) for each in paths)
    assert_allclose(ours, 0.7 * low + 0.3 * high, rtol=0.04)
    assert_allclose(paths[1].mean(axis=2), part.mean(3), atol=4 * np.sqrt(ours.max() / 30_000))
    assert_array_equal(part.simulate(2, 30_000, 1, parameter_uncertainty=drawn), paths[1][:2])


def test_a_refit_keeps_the_weights(pair):
    options = {"order": (1, 1, 0), "method": "ols", "weights": {2009: 0.1, 2010: 0.6}}
    refitted = fit_process(pair, **options).engine.refit(2 * pair.to_numpy()[::-1])
    fresh = fit_process(2 * pair[::-1].set_axis(pair.index), **options).engine
    assert_allclose(refitted.mean(3), fresh.mean(3))
    assert_allclose(refitted.cov(3), fresh.cov(3))
    assert_allclose(refitted.filled, fresh.filled)


def test_the_pandemic_counts_for_its_weight(hmd):
    kappa = ms.LeeCarter(hmd("USA", "male", ages=(60, 100), years=(1972, 2021))).fit().period_index
    weights = np.array([0, 0.01, 0.25, 0.5, 0.75, 0.99, 1])
    engines = [fit_process(kappa, weights={2020: w, 2021: w}).engine for w in weights]
    for values in (
        np.array([engine.mean(20)[-1, 0] for engine in engines]),
        np.sqrt([engine.cov(20)[-1, 0, -1, 0] for engine in engines]),
    ):
        assert_allclose((values - values[0]) / (values[-1] - values[0]), weights, atol=0.1)
        assert (np.diff(values) > 0).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [0.5]}, "dict or Series"),
        ({"weights": {2020: 0.5}}, "weights names 2020"),
        ({"weights": {"2000": 0.5}}, "whole number"),
        ({"weights": {2000: 1.5}}, "weight of 2000 must be a number from 0 to 1"),
        ({"weights": {2000: -0.1}}, "from 0 to 1"),
        ({"weights": {2000: np.nan}}, "from 0 to 1"),
        ({"weights": {2000: "half"}}, "from 0 to 1"),
        ({"weights": pd.Series([0.1, 0.2], [2000, 2000])}, "two rows for 2000"),
        ({"weights": {2000: 0.5}, "outliers": [2000]}, "only one of them"),
        ({"weights": pd.Series(0.5, range(1951, 2011))}, "years of weight 1 must carry"),
        ({"weights": {2000: 0.5}, "window": range(1999, 2002)}, "Too few years"),
    ],
)
def test_bad_weights_name_their_cause(pair, options, message):
    with pytest.raises(ValueError, match=message):
        fit_process(pair, **options)

"""Populations side by side: with different years, or with more series than years."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mortstat as ms
from mortstat.dynamics import fit_process
from mortstat.dynamics.level_process import fit_reverting
from mortstat.dynamics.sample import read_sample

BLOCKS = [[0, 2], [1], [3]]


def walks(years, k):
    shocks = np.random.default_rng(1).standard_normal((years, k + 1))
    levels = (shocks[:, 1:] + shocks[:, :1] - 0.5).cumsum(axis=0)
    return pd.DataFrame(levels, range(2020 - years, 2020)).add_prefix("y")


@pytest.fixture(scope="module")
def ragged():
    frame = walks(60, 4) * [1, 1, 1e-3, 1]
    frame.loc[:2004, "y1"] = frame.loc[[1980, 2018, 2019], "y3"] = np.nan
    frame.loc[2016:2017, "y1"] = np.nan
    return frame


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "ols", "window": range(1975, 2019), "outliers": [2017]},
        {"weights": {1990: 0.5, 2015: 0.2}, "trend": "n"},
    ],
    ids=str,
)
def test_joining_changes_no_blocks_own_process(ragged, options):
    process = fit_process(ragged, blocks=BLOCKS, **options)
    for block in BLOCKS:
        alone = fit_process(ragged.iloc[:, block], **options)
        names = alone.params.index.str.replace(r"sigma\[(y\d)]", r"sigma[\1,\1]", regex=True)
        assert_allclose(process.params[names], alone.params, rtol=1e-12)
        assert_allclose(process.bse[names], alone.bse, rtol=1e-12)
        assert_allclose(process.engine.filled[:, block], alone.engine.filled)
    # The last block ends first, in 2017, so its forecasts are those that it has alone.
    alone = fit_process(ragged.loc[:2017, ["y3"]], **options).engine
    assert_allclose(process.engine.mean(4)[:, 3:], alone.mean(4))
    assert_allclose(process.engine.cov(4)[:, 3:, :, 3:], alone.cov(4))


def test_the_others_start_from_what_was_known_when_the_first_ended(ragged):
    process = fit_process(ragged, blocks=BLOCKS)
    last, lead = ragged.loc[:2017].ffill().iloc[-1], np.array([0, 2, 0, 0])
    assert_allclose(process.engine.mean(1)[0], last + (lead + 1) * process.drift)
    assert_allclose(process.engine.cov(1)[0, :, 0], process.sigma * (1 + np.diag(lead)))
    summary = " ".join(str(process.summary()).split())
    assert "of y0, y2: 1960–2019. Drift and covariance of y1: 2005–2015, 2018–2019." in summary
    assert "common to all: 2005–2015" in summary


def test_paths_have_the_exact_moments(ragged):
    engine = fit_process(ragged, blocks=BLOCKS, outliers=[2017]).engine
    paths = engine.simulate(3, 40_000, 0)
    flat, cov = paths.reshape(12, -1), engine.cov(3).reshape(12, 12)
    spread = np.sqrt(cov.diagonal())
    assert abs((flat.mean(axis=1) - engine.mean(3).ravel()) / spread).max() < 0.02
    assert abs((np.cov(flat) - cov) / np.outer(spread, spread)).max() < 0.03
    for drawn in False, True:
        short, long = (engine.simulate(n, 9, 0, parameter_uncertainty=drawn) for n in (2, 5))
        assert_allclose(long[:2], short, rtol=1e-13)


def test_a_short_population_beside_a_long_one(hmd):
    men, women = (
        ms.LeeCarter(hmd("SWE", sex, (60, 99), (first, 2019))).fit().period_index["kappa1"]
        for sex, first in (("male", 1985), ("female", 2014))
    )
    frame = pd.DataFrame({"men": men, "women": women})
    process, changes = fit_process(frame, blocks=[[0], [1]]), frame.diff()
    assert_allclose(process.drift, changes.mean())
    spread = changes.std(ddof=0)
    assert_allclose(process.sigma, changes.corr() * np.outer(spread, spread))
    paths = process.engine.simulate(20, 30_000, 0, parameter_uncertainty=True)[-1]
    for own, name in zip(paths, frame, strict=True):
        n = changes[name].count()
        scale = changes[name].std() * np.sqrt(20 + 20**2 / n)
        centre = frame[name].iloc[-1] + 20 * changes[name].mean()
        assert stats.kstest(own, stats.t(n - 1, centre, scale).cdf).pvalue > 0.01


def test_drawn_drifts_are_correlated_as_far_as_their_years_overlap():
    frame = walks(400, 2)
    frame.iloc[:300, 1] = np.nan
    process = fit_process(frame, blocks=[[0], [1]])
    paths = process.engine.simulate(100, 20_000, 0, parameter_uncertainty=True)[-1]
    expected = process.sigma * (100 + 100**2 / np.array([[399, 399], [399, 99]]))
    assert_allclose(np.cov(paths), expected, rtol=0.06)


def test_blocks_that_differ_by_one_year_have_nearly_the_usual_covariance():
    frame = walks(200, 4) * [1, 1, 1e-6, 1e5]
    usual = fit_process(frame)
    frame.iloc[0, 1] = np.nan
    process = fit_process(frame, blocks=BLOCKS)
    assert_allclose(process.sigma, usual.sigma, rtol=0.03)
    assert_allclose(process.bse, usual.bse, rtol=0.03)


def test_correlations_that_contradict_each_other_are_reconciled():
    # y0 moves with y1 and y1 with y2, but y0 against y2, each pair in years of its own.
    frame = walks(30, 1)[["y0"] * 3].set_axis(["y0", "y1", "y2"], axis=1)
    frame.iloc[20:, 0] *= -1
    frame.iloc[:10, 2] = frame.iloc[10:20, 0] = frame.iloc[20:, 1] = np.nan
    sigma = fit_process(frame, blocks=[[0], [1], [2]]).sigma.to_numpy()
    assert_allclose(sigma.diagonal(), [fit_process(frame[c]).sigma.iloc[0, 0] for c in frame])
    spread = np.sqrt(sigma.diagonal())
    nearest = [[1, 0.5, -0.5], [0.5, 1, 0.5], [-0.5, 0.5, 1]]
    assert_allclose(sigma / np.outer(spread, spread), nearest)


@pytest.mark.parametrize("weights", [None, {2010: 0.4}])
def test_refits_and_files_keep_the_blocks(ragged, weights):
    process = fit_process(ragged, blocks=BLOCKS, weights=weights)
    copy = pickle.loads(pickle.dumps(process))
    assert str(copy.summary()) == str(process.summary())
    other = ragged + np.random.default_rng(0).normal(0, 1e-3, ragged.shape)
    fresh = fit_process(other, blocks=BLOCKS, weights=weights).engine
    refitted = copy.engine.refit(other.fillna(7).to_numpy())
    assert_array_equal(
        *(each.simulate(3, 5, 0, parameter_uncertainty=True) for each in (refitted, fresh))
    )


def test_blocks_with_the_same_years_change_nothing(gappy):
    plain, blocked = (fit_process(gappy, (1, 1, 0), blocks=each) for each in (None, [[0], [1]]))
    assert_array_equal(plain.engine.simulate(3, 5, 0), blocked.engine.simulate(3, 5, 0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": (1, 1, 0)}, "cut the series to the years that they share"),
        ({"order": "auto"}, "can only follow the random walk"),
        ({"order": [(0, 1, 0)] * 4}, "can only follow the random walk"),
        ({"exog": np.arange(60) ** 2}, "without exog"),
        ({"window": range(1960, 2005)}, r"Too few years for ARIMA\(0,1,0\) on y1"),
        ({"window": range(2013, 2020)}, "correlations of y1, y3: they share 3"),
        ({"blocks": [[0, 1], [1, 2, 3]]}, "each of 0 to 3 once"),
        ({"blocks": [0, 1, 2, 3]}, "lists of column positions"),
    ],
)
def test_what_ragged_blocks_cannot_do_is_named(ragged, options, message):
    with pytest.raises(ValueError, match=message):
        fit_process(ragged, **{"blocks": BLOCKS} | options)


@pytest.mark.parametrize("k", [7, 8, 17])
def test_more_series_than_years_each_keep_their_own_uncertainty(k):
    frame = walks(10, k)
    process, changes = fit_process(frame), frame.diff()
    assert_allclose(process.sigma, changes.dropna().cov(ddof=0))
    paths = process.engine.simulate(10, 10_000, 0, parameter_uncertainty=True)[-1]
    centre, scale = frame.iloc[-1] + 10 * changes.mean(), changes.std() * np.sqrt(10 + 100 / 9)
    assert stats.kstest(paths[-1], stats.t(8, centre.iloc[-1], scale.iloc[-1]).cdf).pvalue > 0.01
    assert_allclose(np.corrcoef(paths), changes.corr(), atol=0.06)
    assert_allclose(process.engine.refit(2 * frame).cov(2), 4 * process.engine.cov(2))


def test_reverting_series_may_outnumber_the_years():
    frame = walks(9, 18)
    frame.iloc[:, 1:] = np.random.default_rng(2).standard_normal((9, 17))
    process = fit_reverting(read_sample(frame), None, np.arange(18) == 0, None)
    paths = process.engine.simulate(10, 10_000, 0, parameter_uncertainty=True)[-1, 0]
    changes = frame["y0"].diff()
    scale = changes.std() * np.sqrt(10 + 100 / 8)
    assert paths.std() == pytest.approx(scale * np.sqrt(7 / 5), rel=0.2)


def test_a_group_may_have_more_members_than_years(hmd):
    names = [(name, sex) for name in ("AUS", "CAN", "ESP", "SWE") for sex in ("male", "female")]
    group = {f"{name} {sex}": hmd(name, sex, (70, 79), (2010, 2017)) for name, sex in names}
    fits = {name: ms.LeeCarter(data).fit() for name, data in group.items()}
    joint, alone = ms.joint(fits).fit_dynamics().period, fits["SWE male"].fit_dynamics().period
    assert_allclose(joint.engine.mean(5)[:, 6], alone.engine.mean(5)[:, 0])
    own, theirs = (
        each.engine.simulate(5, 10_000, seed, parameter_uncertainty=True)[-1, place]
        for each, seed, place in ((joint, 0, 6), (alone, 1, 0))
    )
    assert stats.ks_2samp(own, theirs).pvalue > 0.01


def test_a_larger_order_on_too_many_series_names_the_random_walk():
    with pytest.raises(ValueError, match=r"\(0, 1, 0\), takes any number of series"):
        fit_process(walks(10, 17), (1, 1, 0))

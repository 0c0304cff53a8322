"""Unit roots and breaks, against R's urca and strucchange, and against brute force."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning
from statsmodels.tsa.stattools import adfuller

import mortstat as ms
from mortstat.base.errors import recorded_warnings
from mortstat.dynamics.diagnostics.breaks import find_breaks
from mortstat.dynamics.sample import read_sample


@pytest.fixture(scope="module")
def men():
    return ms.datasets.load_denmark("male").select(ages=(60, 89))


@pytest.fixture(scope="module")
def res(men):
    return ms.LeeCarter(men).fit()


@pytest.mark.parametrize(
    ("population", "sex", "last", "breaks", "drifts", "sup_f", "adf"),
    [
        ("GBRCENW", "male", 2016, [], [-0.440065], 8.1536, -0.6968),
        ("AUS", "male", 2019, [1971], [0.042014, -0.720733], 12.8061, -1.9412),
        ("USA", "female", 2019, [], [-0.345464], 3.2224, -1.7147),
    ],
)
def test_against_r(hmd, population, sex, last, breaks, drifts, sup_f, adf):
    res = ms.LeeCarter(hmd(population, sex, ages=(60, 89), years=(1950, last))).fit()
    found = res.test_breaks()
    assert found.breaks == res.fit_dynamics(breaks="auto").period.breaks == breaks
    assert_allclose([*found.drifts, found.sup_f], [*drifts, sup_f], atol=1e-4)
    assert res.unit_roots("ct", 1).loc[("kappa1", "ADF"), "statistic"] == pytest.approx(adf, 1e-4)


def test_the_other_unit_root_tests_against_urca(hmd):
    res = ms.LeeCarter(hmd("AUS", "male", ages=(60, 89), years=(1950, 2019))).fit()
    found = [res.unit_roots(*how)["statistic"]["kappa1"] for how in (("c", 0), ("ct", 1))]
    assert_allclose([each["Zivot-Andrews"] for each in found], [-3.832335, -4.715999], 1e-5)
    assert found[1]["KPSS"] == pytest.approx(0.819537, 1e-5)


def test_unit_roots_of_differences_and_across_gaps(res):
    index = res.period_index["kappa1"]
    with recorded_warnings():
        wanted = [tuple(adfuller(x, 2, "c", None))[:3] for x in (np.diff(index), index.loc[:2008])]
    assert_allclose(res.unit_roots("c", 2, diff=1).iloc[0].astype(float), wanted[0])
    with pytest.warns(ValueWarning, match="1974–2008 alone"):
        table = res.unit_roots("c", 2, outliers=[2009])
    assert_allclose(table.iloc[0].astype(float), wanted[1])
    with pytest.raises(ValueError, match="fewer lags"):
        res.unit_roots(lags=20)


def test_the_dates_are_the_best_of_all_across_gaps():
    rng = np.random.default_rng(1)
    changes = rng.standard_normal(26) + np.repeat([0, 3, -1], [9, 8, 9])
    series = pd.Series(changes.cumsum(), range(1900, 2030, 5)).drop([1915, 1980, 1985])
    found = find_breaks(read_sample(series), 3, 0.15)
    changes, lengths = np.diff(series), np.diff(series.index) / 5

    def squares(cuts):
        parts = zip(np.split(changes, cuts), np.split(lengths, cuts), strict=True)
        return sum(((x - g * x.sum() / g.sum()) ** 2 / g).sum() for x, g in parts)

    for count in range(4):
        every = itertools.combinations(range(22), count)
        best = min((c for c in every if np.diff([0, *c, 22]).min() >= 3), key=squares)
        assert found.candidates.loc[count, "rss"] == pytest.approx(squares(best))
        assert found.candidates.loc[count, "breaks"] == [series.index[c] + 5 for c in best]
    none, one = found.candidates["rss"][:2]
    assert found.sup_f == pytest.approx(20 * (none - one) / one)
    bic = 22 * np.log(found.candidates["rss"] / 22) + np.array([2, 4, 6, 8]) * np.log(22)
    assert found.breaks == found.candidates.loc[bic.idxmin(), "breaks"]
    assert_allclose([x.get_ydata()[0] for x in found.plot().axes[1].lines[1:]], found.drifts)


def test_the_p_value_is_the_share_of_random_walks_beyond():
    years = np.delete(np.arange(30), [5, 6, 7])
    walks = np.random.default_rng(2).normal(3, 2, (4000, 30)).cumsum(axis=1)[:, years]

    def explained(cut):
        """The share of the squares that a break explains, which rises with its F."""
        changes, lengths = np.diff(walks), np.diff(years)
        squares = [
            (x**2 / g).sum(axis=1) - x.sum(axis=1) ** 2 / g.sum()
            for x, g in ((changes[:, part], lengths[part]) for part in np.s_[:, :cut, cut:])
        ]
        return 1 - (squares[1] + squares[2]) / squares[0]

    ranked = walks[np.argsort(-np.max([explained(cut) for cut in range(3, 24)], axis=0))]
    for share in 0.05, 0.2, 0.5:
        sample = read_sample(pd.Series(ranked[int(4000 * share)], years))
        assert find_breaks(sample, 1, 0.15).p_value == pytest.approx(share, rel=0.2)


def test_a_forecast_has_the_last_regimes_drift_and_uncertainty(res):
    process = res.fit_dynamics(breaks=[1985, 1996]).period
    changes = res.period_index["kappa1"].diff().loc[1996:]
    assert_allclose(process.params, [changes.mean(), changes.var(ddof=0)])
    assert process.bse.iloc[0] == pytest.approx(changes.std(ddof=0) / np.sqrt(17))
    assert pickle.loads(pickle.dumps(process)).breaks == [1985, 1996]
    assert "Breaks: 1985, 1996." in str(process.summary())


def test_a_refit_knows_no_break_that_its_years_could_not_show(res, men):
    early = men.select(years=(1974, 1997))
    plain = ms.LeeCarter(early).fit().forecast(5, "kappa1")
    for breaks in ([1996], "auto"):
        dynamics = res.fit_dynamics(breaks=breaks)
        assert dynamics.period.breaks == [1996]
        assert_allclose(res.refit(early, dynamics=dynamics).forecast(5, "kappa1"), plain)


def test_a_group_takes_the_latest_break_of_its_members(res, men):
    women = ms.LeeCarter(
        ms.datasets.load_denmark("female").select(ages=(60, 89), years=(1977, 2012))
    ).fit()
    both = ms.joint({"women": women, "men": res})
    assert both.test_breaks("men:kappa1").sup_f == res.test_breaks().sup_f
    assert_allclose(both.unit_roots().loc["men:kappa1", "p_value"], res.unit_roots()["p_value"])
    assert both.fit_dynamics(breaks="auto").period.breaks[-1] == 1996


def book_on(res):
    women = ms.datasets.load_denmark("female").select(ages=(60, 89))
    return ms.Relative(women, res, period="1").fit()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.fit_dynamics(breaks=[2010]), "at least 5"),
        (lambda res: book_on(res).fit_dynamics(breaks=2010), "at least 5"),
        (lambda res: res.fit_dynamics(breaks=1950), "among 1975–2012"),
        (lambda res: res.fit_dynamics(breaks="yes"), "'auto'"),
        (lambda res: res.test_breaks("kappa2"), "index must be one of 'kappa1'"),
        (lambda res: res.test_breaks(trim=0.6), "at most 0.5"),
        (lambda res: res.test_breaks(trim=0.05), "Raise trim"),
        (lambda res: res.unit_roots("n"), "trend must be"),
        (lambda res: find_breaks(read_sample(np.arange(30.0)), 3, 0.15), "straight line"),
    ],
)
def test_bad_input(res, call, message):
    with pytest.raises(ValueError, match=message):
        call(res)

"""Lee and Miller's estimator, and Booth, Maindonald and Smith's."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import mortstat as ms
from mortstat.forecast.remaking import Changes

pytestmark = pytest.mark.filterwarnings("ignore::mortstat.ForecastWarning")
ALL = ms.datasets.load_denmark("male")
MEN = ALL.select(ages=(60, 94))


def decomposed(data):
    logs = np.log(data.rates.to_numpy())
    beta = np.linalg.svd(logs - logs.mean(axis=1, keepdims=True))[0][:, 0]
    return logs.mean(axis=1), beta / beta.sum()


@pytest.mark.parametrize("data", [ALL, MEN, ALL.group(ages=5, top=90)])
def test_lee_miller_matches_life_expectancy(data):
    res = ms.LeeCarter(data).fit(method="lee-miller")
    for year in (1974, 1995, 2012):
        fitted, crude = (ms.life_table(each[year]) for each in (res.fitted_rates(), data.rates))
        assert fitted["ex"].iloc[0] == pytest.approx(crude["ex"].iloc[0], abs=1e-8)
    if data is not ALL:
        assert_allclose(res.age_effects["beta1"], decomposed(data)[1])


def test_lee_miller_starts_from_the_actual_rates_wherever_it_goes():
    res = ms.LeeCarter(MEN).fit(method="lee-miller")
    kappa, beta = res.period_index["kappa1"], res.age_effects["beta1"]
    wanted = MEN.rates[2012] * np.exp(beta * (kappa[2012] - kappa[1974]) / 38)
    boot = res.bootstrap(5, rng=0)
    for each in (
        res,
        res.refit(MEN),
        pickle.loads(pickle.dumps(res)),
        boot,
        ms.joint({"it": res, "other": ms.CBD(MEN).fit()})["it"],
    ):
        assert_allclose(each.forecast(1)[2013], wanted)
    assert_allclose(boot.simulate_paths(1, 500, rng=0).rates().mean(axis=0)[:, 0], wanted, 0.01)
    assert not np.allclose(res.forecast(1, jump_off="fitted")[2013], wanted, rtol=0.01)
    # The step from the fitted to the actual rates is no part of the trend.
    falls = res.forecast(2, "trend_improvement")
    assert_allclose(falls[2013], falls[2014])
    assert_allclose(ms.scenario(res, 0.01).forecast(1)[2013], wanted, rtol=0.005)
    early = MEN.select(years=(None, 2011))
    test = ms.backtest(
        {"it": lambda d: ms.LeeCarter(d).fit(method="lee-miller")}, MEN, lookback=38, repetitions=0
    )
    errors = np.log(res.refit(early).forecast(1, jump_off="actual")[2012] / MEN.rates[2012])
    assert test.scores["rmse"].iloc[0] == pytest.approx(np.sqrt(np.mean(errors**2)))


def deviance_ratio(data):
    (alpha, beta), deaths, exposures = decomposed(data), data.deaths.values, data.exposures.values
    kappa = np.array(
        [
            brentq(lambda k, d=d, e=e: beta @ (d - e * np.exp(alpha + beta * k)), -99, 99)
            for d, e in zip(deaths.T, exposures.T, strict=True)
        ]
    )
    ages, years = deaths.shape
    line = kappa.mean() + np.diff(kappa).mean() * (np.arange(years) - (years - 1) / 2)
    total, base = (
        sm.families.Poisson().deviance(deaths, exposures * np.exp(alpha + np.outer(k, beta)).T)
        for k in (line, kappa)
    )
    return total / ((years - 2) * ages) / (base / ((years - 2) * (ages - 1)))


def best_start(data):
    return min(data.years[:-19], key=lambda y: deviance_ratio(data.select(years=(y, None))))


def test_bms_chooses_its_years_and_maximises_each_ones_likelihood():
    res, first = ms.LeeCarter(MEN).fit(method="bms"), best_start(MEN)
    assert first > 1974
    assert res.period_index.index.tolist() == list(range(first, 2013))
    assert f"Years used: {first}–2012, of 1974–2012" in str(res.summary())
    alpha, beta = decomposed(MEN.select(years=(first, None)))
    offset = np.log(MEN.exposures[2000]) + alpha
    glm = sm.GLM(MEN.deaths[2000], beta, sm.families.Poisson(), offset=offset).fit()
    assert_allclose(res.fitted_rates()[2000], glm.fittedvalues / MEN.exposures[2000])
    assert_allclose(res.forecast(1), res.forecast(1, jump_off="fitted"))


def test_a_comparison_with_bms_names_the_years_that_it_chose():
    res = ms.LeeCarter(MEN).fit(method="bms")
    first = res.period_index.index[0]
    with pytest.raises(ValueError, match=rf"select\(years=\({first}, None\)\)"):
        ms.compare([ms.LeeCarter(MEN).fit(), res])
    other = ms.LeeCarter(MEN.select(years=(first, None))).fit()
    assert ms.compare([other, res]).frame["rank"].tolist() == [1, 2]


def test_bms_chooses_again_among_all_the_years_that_it_was_given():
    res = ms.LeeCarter(MEN, offset=0 * MEN.rates).fit(method="bms")
    res, early = pickle.loads(pickle.dumps(res)), MEN.select(years=(None, 1998))
    assert (first := best_start(early)) < res.period_index.index[0]
    for each in (res.refit(early), res._as_of(Changes(until=1998))):
        assert each.period_index.index[0] == first
    assert len(res.refit(MEN.select(years=(2001, None))).period_index) == 12


@pytest.mark.parametrize("method", ["lee-miller", "bms"])
def test_no_deaths_count_half_a_death_and_an_empty_cell_is_refused(method):
    deaths = MEN.deaths
    deaths.loc[94, 2010] = 0
    res = ms.LeeCarter(ms.MortalityData(deaths, MEN.exposures)).fit(method=method)
    assert "1 cells with no deaths count half" in str(res.summary())
    deaths.loc[94, 2010] = 0.5
    used = ms.MortalityData(deaths, MEN.exposures).select(years=list(res.period_index.index))
    assert_allclose(res.age_effects["beta1"], decomposed(used)[1])
    deaths.loc[94, 2010] = np.nan
    with pytest.raises(ms.DataError, match=r"age 94 in 2010.*select ages"):
        ms.LeeCarter(ms.MortalityData(deaths, MEN.exposures)).fit(method=method)
    with pytest.raises(ValueError, match="is for Lee-Carter models, not CBD"):
        ms.CBD(MEN).fit(method=method)

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import EstimationWarning

import mortstat as ms
from mortstat.dynamics.sample import read_sample
from mortstat.dynamics.wandering import WanderingTrend, filter_series, prior
from mortstat.forecast import constants


@pytest.fixture(scope="module")
def ens(denmark):
    return ms.ensemble(denmark)


def logs_at_70(forecaster, **options):
    paths = forecaster.simulate_paths(20, 3000, rng=0, **options)
    return np.log(paths.trajectories(age=70).to_numpy())


@pytest.mark.parametrize("late_pace", [0, -0.03])
def test_the_summary_says_when_the_projection_leaves_the_recent_pace(late_pace):
    ages, years = np.arange(60, 90), np.arange(1990, 2020)
    level = np.cumsum(np.where(years < 2010, -0.03, late_pace) + 0.02 * (-1.0) ** years)
    exposures = np.full((30, 30), 1e5)
    deaths = np.random.default_rng(0).poisson(exposures * np.exp(0.1 * ages[:, None] - 11 + level))
    notes = ms.ensemble(ms.MortalityData(deaths, exposures, ages=ages, years=years)).summary().notes
    found = [note for note in notes if note.startswith("Death rates changed by")]
    assert len(found) == (late_pace == 0)
    for note in found:
        past, future = map(float, re.findall(r"(\S+)% a year in (?:2010–2019|2020–2029)", note))
        assert past == pytest.approx(100 * np.polyfit(years[-10:], level[-10:], 1)[0], abs=0.1)
        assert -3 < future < past - 0.5


def test_the_filter_agrees_with_conditioning_a_joint_normal():
    rng, count, persistence = np.random.default_rng(0), 12, 0.8
    series, errors = np.cumsum(rng.normal(-0.02, 0.03, count)), rng.uniform(0, 1e-3, count)
    series[[0, 5, 11]] = np.nan
    sizes = np.array([[0.02, 0.005, 0.01], [0.005, 0.01, 0.03]])
    found = filter_series(series, errors, persistence, sizes, np.log([0.3, 0.7]))

    times, seen, evidence = np.arange(count), np.isfinite(series), []
    summing = np.tri(count, k=-1)
    for place, (walk, departure, noise) in enumerate(sizes**2):
        changes = walk * np.eye(count) + departure * persistence ** abs(times - times[:, None])
        levels = summing @ (changes + 1) @ summing.T + 1e3
        cov = (levels + np.diag(noise + errors))[seen][:, seen]
        gain = np.linalg.solve(cov, levels[seen, -1])
        assert found.state[place, 0] == pytest.approx(gain @ series[seen], abs=1e-6)
        variance = levels[-1, -1] - gain @ levels[seen, -1]
        assert found.cov[place, 0, 0] == pytest.approx(variance, rel=1e-4)
        squares = series[seen] @ np.linalg.solve(cov, series[seen])
        evidence.append(np.exp(-(np.linalg.slogdet(cov)[1] + squares) / 2))
    posterior = np.array(evidence) * [0.3, 0.7]
    assert_allclose(found.probability, posterior / posterior.sum(), rtol=1e-4)


def test_the_trend_is_calibrated_on_series_drawn_from_its_prior():
    from scipy.stats import kstest

    rng, (sizes, logs), ranks = np.random.default_rng(0), prior(1, 0.03), []
    persistence = np.exp(-1 / 5)
    for walk, departure, noise in rng.choice(sizes, 150, p=np.exp(logs) / np.exp(logs).sum()):
        pace = [rng.normal(0, departure)]
        for turn in rng.normal(0, departure * np.sqrt(1 - persistence**2), 34):
            pace.append(persistence * pace[-1] + turn)
        series = np.cumsum(rng.normal(np.array(pace) - 0.02, walk)) + rng.normal(0, noise, 35)
        sample = read_sample(pd.Series(series[:20]))
        trend = WanderingTrend(sample, np.ones((1, 3)), np.zeros((20, 1, 1)), 5, 0.03)
        ranks.append(
            np.mean(trend.simulate(15, 200, 0, parameter_uncertainty=True)[-1] < series[-1])
        )
    assert kstest(ranks, "uniform").pvalue > 0.01
    assert np.std(ranks) == pytest.approx(12**-0.5, abs=0.03)


def test_simulated_indexes_have_the_stated_moments(ens):
    trend = ens.fit_dynamics()["Spline"].period
    paths, cov = trend.simulate(4, 40_000, 0).reshape(12, -1), trend.cov(4).reshape(12, 12)
    spread = np.sqrt(cov.diagonal())
    assert_allclose((paths.mean(axis=1) - trend.mean(4).ravel()) / spread, 0, atol=0.02)
    assert_allclose((np.cov(paths) - cov) / np.outer(spread, spread), 0, atol=0.03)


def test_a_steady_trend_is_continued_and_reverts_to_the_long_run_pace():
    ages, years = np.arange(50, 90), np.arange(1980, 2030)
    rates = np.exp(0.1 * ages[:, None] - 10 - 0.02 * (years - 1980))
    ahead = np.maximum(years - 2009, 0)
    rates *= np.exp(0.005 * (ahead - 15 * (1 - np.exp(-ahead / 15))))
    deaths = np.random.default_rng(0).poisson(1e7 * rates)
    data = ms.MortalityData(deaths, np.full(rates.shape, 1e7), ages=ages, years=years)
    ens = ms.ensemble(data.select(years=(1980, 2009)))
    assert_allclose(ens.forecast(20), rates[:, 30:], rtol=0.01)


def test_defaults_apply_and_keywords_override_them(ens, denmark):
    plain = logs_at_70(ens)
    assert_array_equal(plain, logs_at_70(ens, jump_off="fitted", parameter_uncertainty=True))
    assert logs_at_70(ens, parameter_uncertainty=False)[:, -1].std() < 0.9 * plain[:, -1].std()
    assert logs_at_70(ens, observed=True)[:, 0].std() > 1.3 * plain[:, 0].std()
    together = logs_at_70(ens, dependence="comonotonic")
    assert np.corrcoef(together.T)[1, -1] > np.corrcoef(plain.T)[1, -1] + 0.2
    fitted, actual = (
        np.log(ens.forecast(1, jump_off=each)[2013] / denmark.rates[2012]).std()
        for each in (None, "actual")
    )
    assert actual < fitted / 2
    walks = {name: fit.fit_dynamics() for name, fit in ens.members.items()}
    assert_allclose(ens.forecast(dynamics=walks), ms.average(ens.members, "equal").forecast())


def test_a_valuation_continues_the_same_paths(ens):
    paths = ens.simulate_paths(5, 100, rng=0)
    before, values = paths.rates(), paths.annuity(60)
    assert_array_equal(paths.rates(), before)
    assert_array_equal(values, ens.simulate_paths(70, 100, rng=0).annuity(60))


def test_distant_life_expectancies_are_sensible(ens):
    now, later = (
        ens.life_expectancy_quantiles(65, year=year, repetitions=2000, rng=0)
        for year in (2013, 2038)
    )
    assert now[0.5] == pytest.approx(ens.life_table(cohort=1948).loc[65, "ex"], abs=0.2)
    assert 15 < now[0.025] < now[0.5] < later[0.5] < later[0.975] < 40
    assert np.ptp(later) > np.ptp(now)


def grouped(data, width, step):
    def total(table):
        return (
            table.groupby(table.index // width * width)
            .sum()
            .T.groupby(table.columns // step * step)
            .sum()
            .T
        )

    return ms.MortalityData(total(data.deaths), total(data.exposures))


def thinned(data, share):
    deaths = np.random.default_rng(0).binomial(data.deaths.round().astype(int), share)
    return ms.MortalityData(0 * data.deaths + deaths, share * data.exposures)


@pytest.mark.parametrize(
    ("shape", "second"),
    [
        (lambda data: data, "APC"),
        (lambda data: data.select(ages=(20, 60)), "APC"),
        (lambda data: data.select(ages=[65]), "AP"),
        (lambda data: data.select(ages=range(60, 90, 3)), "AP"),
        (lambda data: data.select(years=(2010, 2012)), "AP"),
        (lambda data: data.select(years=[y for y in data.years if y % 7]), "APC"),
        (lambda data: grouped(data.select(ages=(0, 94)), 5, 1), "AP"),
        (lambda data: grouped(data.select(ages=(0, 94), years=(1975, 2009)), 5, 5), "APC"),
        (lambda data: thinned(data.select(ages=(50, 95)), 0.02), "APC"),
    ],
)
def test_members_suit_the_data(shape, second):
    data = shape(ms.datasets.load_denmark("male").select(ages=(0, 98)))
    ens, age = ms.ensemble(data), data.ages[len(data.ages) * 2 // 3]
    assert list(ens.members) == ["Spline", second]
    assert ("stands in for APC" in ens.summary().as_text()) == (second == "AP")
    band = ens.simultaneous_band(age=age, steps=2, repetitions=500, observed=True, rng=0)
    ratio = ens.forecast(1).loc[age].iloc[0] / data.rates.loc[age].iloc[-3:].mean()
    assert 0.5 < ratio < 1.5
    assert (band.lower < ens.forecast(2).loc[age]).all()
    assert (band.upper > ens.forecast(2).loc[age]).all()


def test_a_member_that_fails_is_named_and_replaced(denmark, monkeypatch):
    def fail(self):
        raise ValueError("No luck.")

    monkeypatch.setattr(ms.APC, "fit", fail)
    with pytest.warns(EstimationWarning, match="APC is left out.*No luck"):
        ens = ms.ensemble(denmark)
    assert ens.weights.to_dict() == {"Spline": 0.5, "AP": 0.5}
    assert "APC is left out" in ens.summary().as_text()


def test_only_the_latest_years_are_used_and_the_summary_says_so(ens, denmark):
    assert "Not used: 1974–1982" in ens.summary().as_text()
    assert_array_equal(ens.forecast(), ms.ensemble(denmark.select(years=(1983, 2012))).forecast())
    assert "Not used" not in ms.ensemble(denmark, lookback=39).summary().as_text()


def raised(data, years):
    return ms.MortalityData(data.deaths * np.where(data.years.isin(years), 1.25, 1), data.exposures)


def test_a_pandemic_at_the_end_does_not_turn_the_trend(ens, denmark):
    data = raised(denmark, [2011, 2012])
    passing, lasting = ms.ensemble(data, half_life=0), ms.ensemble(data, outliers=[])
    assert (ens.outliers, passing.outliers, lasting.outliers) == ([], [2011, 2012], [])
    assert "passes over 2011–2012" in repr(passing)
    calm = ms.ensemble(denmark, outliers=(2011, 2012), half_life=0)
    assert_allclose(passing.forecast(10), calm.forecast(10), rtol=0.01)
    with pytest.warns(EstimationWarning, match="starts from 2012"):
        assert (lasting.forecast(10) > 1.1 * passing.forecast(10)).all(axis=None)


def test_a_shock_to_the_young_is_not_taken_for_a_cohort_effect(denmark):
    factors = 1 + np.outer(np.linspace(0.6, 0, 39), denmark.years > 2010)
    shocked = ms.ensemble(
        ms.MortalityData(denmark.deaths * factors, denmark.exposures), half_life=0
    )
    assert_allclose(
        shocked.forecast(),
        ms.ensemble(denmark, outliers=[2011, 2012], half_life=0).forecast(),
        rtol=0.02,
    )


def test_a_rise_that_lasts_is_no_shock(denmark):
    assert ms.ensemble(raised(denmark, range(1990, 2013))).outliers == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lookback": 2}, "at least 3"),
        ({"outliers": [2030]}, "outliers must be years"),
        ({"lookback": 4, "outliers": [2011, 2012]}, "finds 2"),
    ],
)
def test_bad_arguments_are_refused(denmark, options, message):
    with pytest.raises(ValueError, match=message):
        ms.ensemble(denmark, **options)


def test_bands_hold_most_realised_paths(hmd):
    held = []
    for population in ("GBRCENW", "USA", "CAN", "SWE"):
        for sex in ("male", "female"):
            data = hmd(population, sex, ages=(60, 89))
            paths = ms.ensemble(data.select(years=(1961, 1990))).simulate_paths(
                20, 2000, rng=0, observed=data.exposures
            )
            realised = [data.rates.at[year - 1925, year] for year in paths.years]
            held.append(paths.simultaneous_band(cohort=1925).contains([realised])[0])
    assert sum(held) >= 7


@pytest.mark.filterwarnings("ignore:The rates stop at age 81")
def test_a_saved_ensemble_keeps_its_trend_whatever_the_recipe_becomes(small, monkeypatch):
    before = ms.ensemble(small)
    saved, expected = pickle.dumps(before), before.annuity_quantiles(75, rng=0)
    monkeypatch.setattr(constants, "MEMORY", 20)
    monkeypatch.setattr(constants, "USUAL_MOVE", 0.1)
    assert not np.allclose(ms.ensemble(small).annuity_quantiles(75, rng=0), expected)
    assert_array_equal(pickle.loads(saved).annuity_quantiles(75, rng=0), expected)

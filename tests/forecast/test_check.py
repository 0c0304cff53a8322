"""The check of a forecast: each fault is planted, found, and mended by the remedy given."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import EstimationWarning

import mortstat as ms
from mortstat.extending import Forecaster, Source

AGES, YEARS = np.arange(60, 100), np.arange(1980, 2020)
SEXES = ("male", "female")


def truth(ages, years):
    return np.exp(-10.5 + 0.098 * ages - 0.015 * (years - 2000))


@pytest.fixture(scope="module")
def steady():
    deaths = np.random.default_rng(0).poisson(1e5 * truth(AGES[:, None], YEARS))
    return ms.MortalityData(deaths, np.full(deaths.shape, 1e5), ages=AGES, years=YEARS)


@pytest.fixture(scope="module")
def women():
    return ms.datasets.load_denmark("female").select(ages=(60, 98))


class Bent(Source, Forecaster):
    """The true rates, times exp(bend(age, horizon)) in the future."""

    def __init__(self, data, bend):
        super().__init__(data, 1, "Bent")
        self.bend = bend

    def rates(self, rows, horizons):
        bend = self.bend(AGES[rows], horizons) * (horizons > 0)
        return (truth(AGES[rows], 2019 + horizons) * np.exp(bend))[:, None]

    def central(self):
        return self

    def _source(self, options):
        return self


@pytest.mark.parametrize(
    ("bend", "found"),
    [
        (lambda x, h: 0 * h, []),
        (lambda x, h: 0.012 * h, []),
        (lambda x, h: 0.021 * h, ["less than the", r"change by \+0.\d%"]),
        (lambda x, h: -0.015 * h, ["fastest pace"]),
        (lambda x, h: 0.05 * h * (x < 65), [r"ages 60–69 change by \+\d.\d%"]),
        (lambda x, h: -0.02 * h * (x >= 90), ["90–99 change by −3.4%", "lower at ages 90–94"]),
        (lambda x, h: -0.7 * (x >= 95) * (h > 1), ["lower at ages 95–99 than at ages 90–94"]),
        (lambda x, h: 0.4 * (x >= 90), [r"90–99 in 2020 are 4\d% above"]),
        (lambda x, h: 0.22 * (x // 2 == 41), [r"82–83 in 2020 are 2\d% above"]),
        (lambda x, h: -0.22 * (x // 2 == 40), [r"80–81 in 2020 are 2\d% below"]),
        (lambda x, h: 0.08 * (x // 2 == 41), []),
    ],
)
def test_each_fault_is_found_and_no_other(steady, bend, found):
    check = Bent(steady, bend).check_forecast()
    assert check.ok is (not found)
    assert len(check.findings) == len(found), check.findings
    for pattern, finding in zip(found, check.findings, strict=True):
        assert re.search(pattern, finding), finding
        assert finding.endswith("ensemble(data) instead.")
        assert finding in check.summary().notes


def test_cohorts_without_an_estimate_jump_at_the_start(hmd):
    data = hmd("CZE", "male", (60, 89), (1970, 2019))
    (finding,) = ms.M7(data, clip=3).fit().check_forecast().findings
    assert "ages 60–61 in 2020 are 23% above those observed in 2019" in finding
    assert ms.LeeCarter(data).fit().check_forecast().ok and ms.CBD(data).fit().check_forecast().ok


def test_rising_mortality_may_go_on_rising_but_not_for_fifty_years(steady):
    worse = ms.MortalityData(steady.deaths * np.exp(0.03 * (YEARS - 2000)), steady.exposures)
    (finding,) = ms.LeeCarter(worse).fit().check_forecast().findings
    assert finding.startswith("Its 95% interval of life expectancy at age 60 in 2069")


@pytest.mark.parametrize(
    "call",
    [
        lambda res: res.forecast(),
        lambda res: res.forecast(5, "gamma"),
        lambda res: res.get_forecast(2),
        lambda res: res.simulate_paths(2, 5),
        lambda res: res.simultaneous_band(repetitions=50),
        lambda res: res.fan_chart(repetitions=50),
        lambda res: res.annuity(65),
        lambda res: res.life_expectancy(65),
        lambda res: res.annuity_quantiles(65, method="upper"),
        lambda res: res.life_table(cohort=1950),
        lambda res: res.joint_region(2020, method="ellipse"),
        lambda res: res.bootstrap(2, rng=0).forecast(),
        lambda res: ms.average([res, ms.CBD(res.model.mortality_data).fit()], [1, 9]).forecast(),
    ],
)
def test_every_way_of_forecasting_warns(women, call):
    res = ms.M6(women).fit()
    assert not res.check_forecast().ok
    res.life_table(2000)  # the past is no forecast
    with pytest.warns(EstimationWarning, match="implausible") as caught:
        call(res)
    assert [each.filename for each in caught] == [__file__]


def test_it_warns_once_for_each_choice_of_dynamics(women):
    res = ms.M6(women).fit()
    other = res.fit_dynamics(cohort=(1, 1, 0))
    with pytest.warns(EstimationWarning) as caught:
        for dynamics in (None, None, other, other, None):
            res.annuity(65, dynamics=dynamics)
    assert len(caught) == 2


def test_a_model_of_old_age_on_all_ages():
    data = ms.datasets.load_denmark().select(ages=(0, 98))
    assert "fitted from age 0" in ms.CBD(data).fit().check_forecast().findings[0]
    assert ms.CBD(data.select(ages=(55, 98))).fit().check_forecast().ok


def shocked(data, factors, ages=slice(None)):
    deaths = data.deaths
    for year, factor in factors.items():
        deaths.loc[ages, year] *= factor
    return ms.MortalityData(deaths, data.exposures)


def moved(data, end):
    """The same counts, relabelled to end in another year."""
    tables = (
        each.rename(columns=lambda y: y + end - 2012) for each in (data.deaths, data.exposures)
    )
    return ms.MortalityData(*tables)


@pytest.mark.parametrize("model", [ms.LeeCarter, ms.CBD, ms.DevelopmentFactors])
def test_a_start_from_a_shock_warns_and_outliers_mend_it(denmark, model):
    calm = moved(denmark, 2021)
    res = model(shocked(calm, {2020: 1.15, 2021: 1.12})).fit()
    with pytest.warns(EstimationWarning, match=r"starts from 2021.*outliers='auto'"):
        wrong = res.annuity(65)
    dynamics = res.fit_dynamics(outliers="auto")
    expected = model(calm.select(years=(None, 2019))).fit().annuity(65, year=2022)
    assert dynamics.outliers == [2020, 2021]
    # Development factors' forecasts move by that much whenever their effects are found anew.
    near = 0.025 if model is ms.DevelopmentFactors else 0.006
    assert res.annuity(65, dynamics=dynamics) == pytest.approx(expected, rel=near)
    unshocked = model(calm).fit()
    same = unshocked.annuity(65, dynamics=unshocked.fit_dynamics(outliers=[2020, 2021]))
    assert res.annuity(65, dynamics=dynamics) == pytest.approx(same, rel=0.003)
    assert wrong < 0.98 * expected


@pytest.mark.parametrize("jump_off", [None, "actual"])
@pytest.mark.parametrize("model", [ms.LeeCarter, ms.DevelopmentFactors])
def test_a_weight_moves_the_forecast_by_its_share(denmark, model, jump_off):
    res = model(shocked(denmark, {2012: 1.3})).fit()
    weights = [0, 0.01, 0.25, 0.5, 0.99, 1]
    with warnings.catch_warnings(action="ignore", category=EstimationWarning):
        levels = np.array(
            [
                np.log(
                    res.forecast(
                        1, dynamics=res.fit_dynamics(weights={2012: w}), jump_off=jump_off
                    )[2013]
                ).mean()
                for w in weights
            ]
        )
    assert (levels - levels[0]) / (levels[-1] - levels[0]) == pytest.approx(weights, abs=0.04)


def test_weights_of_whole_years_carry_over(denmark):
    data = shocked(denmark, {2012: 1.3})
    weights = pd.DataFrame(1.0, data.ages, data.years)
    weights[2012] = 0.01
    res, before = ms.CBD(data, weights=weights).fit(), ms.CBD(data.select(years=(None, 2011))).fit()
    assert res.annuity(65) == pytest.approx(before.annuity(65, year=2013), rel=0.002)
    assert res.annuity(65) == res.annuity(65, dynamics=res.fit_dynamics(weights={2012: 0.01}))
    assert ms.CBD(data, weights=5 * weights).fit().annuity(65) == pytest.approx(res.annuity(65))
    assert not res.check_forecast(res.fit_dynamics(weights={})).ok


def test_a_war_among_the_young_is_found():
    whole = ms.datasets.load_denmark().select(ages=(0, 98))
    war = {1985: 1.5, 1986: 2.5, 1987: 3, 1988: 1.6}
    data = shocked(whole, war, slice(18, 40))
    for res in (ms.LeeCarter(data).fit(), ms.LeeCarter(data.select(years=(1986, None))).fit()):
        dynamics = res.fit_dynamics(outliers="auto")
        assert dynamics.outliers == [year for year in war if year in res.period_index.index]
        assert "1988 for ordinary years" in res.check_forecast().findings[0]
        assert "ordinary years" not in str(res.check_forecast(dynamics).findings)
        assert "ordinary years" not in str(
            res.check_forecast(res.fit_dynamics(years=(1990, 2012))).findings
        )


def test_the_pandemics_years_need_less_evidence(steady, denmark):
    assert ms.ensemble(shocked(denmark, {2012: 1.06})).outliers == []
    assert ms.ensemble(shocked(moved(denmark, 2020), {2020: 1.06})).outliers == [2020]
    tables = (each.rename(columns=lambda y: y + 2) for each in (steady.deaths, steady.exposures))
    assert ms.ensemble(ms.MortalityData(*tables)).outliers == []


def test_a_later_end_says_what_was_done_with_each_year(hmd):
    ens = ms.ensemble(hmd("SWE", "male", ages=(60, 100)))
    assert ens.outliers == [2020, 2021, 2022]
    assert "ordinary years: 2023." in " ".join(ens.summary().notes)


@pytest.mark.parametrize("sex", SEXES)
@pytest.mark.parametrize("population", ["GBR_NP", "CAN", "NZL_NP", "BGR"])
@pytest.mark.parametrize("end", [2020, 2021])
def test_the_ensembles_trend_is_not_moved_by_the_pandemic(hmd, population, sex, end):
    now, before = (
        ms.ensemble(hmd(population, sex, (60, 100), (1970, y)), half_life=0) for y in (end, 2019)
    )
    assert now.annuity(65) == pytest.approx(before.annuity(65, year=end + 1), rel=0.015)


def test_us_males_to_2021(hmd):
    res = ms.LeeCarter(hmd("USA", "male", (60, 100), (1972, 2021))).fit()
    with pytest.warns(EstimationWarning, match="starts from 2021"):
        assert res.annuity(65) == pytest.approx(11.54, abs=0.02)
    mended = res.fit_dynamics(outliers="auto")
    assert res.annuity(65, dynamics=mended) == pytest.approx(12.42, abs=0.02)


def followed(model, remedy, data):
    if remedy == "with static=True":
        return model(data, static=True).fit()
    return model(eval(remedy.removeprefix("to "), {"data": data})).fit()


@pytest.mark.parametrize(
    ("model", "remedy"), [(ms.M7, "with static=True"), (ms.M8, "to data.select")]
)
def test_a_remedy_works_when_it_is_followed(hmd, model, remedy):
    data = hmd("AUS", "female", (60, 100), (1970, 2019))
    finding = model(data).fit().check_forecast().findings[0]
    res = followed(model, re.search(rf"Fit ({remedy}.*), which passes", finding)[1], data)
    assert res.life_expectancy(65) > ms.life_table(data.rates[2019]).loc[65, "ex"]


def test_each_future_offset_is_checked(denmark):
    women = ms.datasets.load_denmark("female").select(ages=(60, 98))
    offset = np.log(ms.LeeCarter(women).fit().fitted_rates())
    res = ms.GAPC(denmark, period="1", offset=offset).fit()
    with warnings.catch_warnings(action="ignore"):
        res.forecast(5, offset=offset[2012])
    with pytest.warns(EstimationWarning, match="above those observed in 2012") as heard:
        for _ in range(2):
            res.forecast(5, offset=0)
    assert len(heard) == 1


def test_a_group_points_to_its_members(denmark):
    group = ms.joint({"a": ms.CBD(denmark).fit(), "b": ms.LeeCarter(denmark).fit()})
    with pytest.raises(AttributeError, match=r"res\['a'\]\.annuity"):
        group.annuity(65)
    assert not hasattr(group, "misspelt")


@pytest.mark.parametrize(
    "options",
    [
        {"period": "auto", "outliers": "auto"},
        {"period": (1, 1, 0), "cohort": (2, 0, 0)},
        {"years": (1980, 2019), "weights": {2020: 0, 2021: 0}},
    ],
)
def test_a_remedy_spells_out_the_dynamics_that_it_was_tried_with(hmd, options):
    data = hmd("ESP", "male", (60, 98), (1975, 2021))
    res = ms.M7(data).fit()
    finding = res.check_forecast(res.fit_dynamics(**options)).findings[-1]
    part, dynamics = re.search(r"Fit (.*) and forecast with dynamics=(.*), which", finding).groups()
    res = followed(ms.M7, part, data)
    assert res.check_forecast(eval(dynamics, {"res": res})).ok


def test_a_shock_that_the_fit_gave_no_weight_is_no_alarm(steady):
    shock = steady.years >= 2018
    data = ms.MortalityData(steady.deaths * (1 + 0.3 * shock), steady.exposures)
    assert not ms.LeeCarter(data).fit().check_forecast().ok
    assert ms.LeeCarter(data, weights=data.deaths * 0 + ~shock).fit().check_forecast().ok

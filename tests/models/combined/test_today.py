"""Shocks that fade, paces that revert, and the bundled reference."""

import pickle
from importlib import resources

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mortstat as ms
from mortstat.data.shocks import shock_years
from mortstat.dynamics.sample import read_sample
from mortstat.dynamics.wandering import LongRun, WanderingTrend
from mortstat.models.combined import western

SEXES = ("male", "female")
AGES, YEARS = np.arange(60, 90), np.arange(1983, 2013)
EXCESS = np.linspace(0.3, 0.1, len(AGES))
GROUP = ("GBRCENW", "USA", "CAN", "AUS", "NZL_NP", "BEL", "SWE", "AUT", "ESP", "NOR", "IRL")


def steady(shocked=(), years=YEARS):
    """Rates that fall at the long-run pace, with a known log excess in some years."""
    swings = 0.004 * (-1.0) ** years
    logs = 0.1 * AGES[:, None] - 10.5 - 0.015 * (years - 2012) + swings
    deaths = 1e7 * np.exp(logs + np.outer(EXCESS, np.isin(years, shocked)))
    deaths = np.random.default_rng(0).poisson(deaths)
    return ms.MortalityData(deaths, np.full(deaths.shape, 1e7), ages=AGES, years=years)


def fitted(model, data, half_life):
    res = model(data).fit()
    return res.refit(data, dynamics=res.fit_dynamics(outliers=[2011, 2012], half_life=half_life))


def book(data, half_life):
    res = ms.Relative(data, ms.CBD(data).fit(), period="1").fit()
    return res.refit(data, dynamics=res.fit_dynamics(outliers=[2011, 2012], half_life=half_life))


FADING = {
    "ensemble": lambda data, h: ms.ensemble(data, half_life=h),
    "reference": lambda data, h: ms.ensemble(data, half_life=h, reference=[steady()]),
    "sexes": lambda data, h: ms.ensemble({"male": data, "female": steady()}, half_life=h)["male"],
    "CBD": lambda data, h: fitted(ms.CBD, data, h),
    "bootstrap": lambda data, h: fitted(ms.CBD, data, h).bootstrap(3, rng=0),
    "average": lambda data, h: ms.average([fitted(ms.CBD, data, h)] * 2, "equal"),
    "joint": lambda data, h: ms.joint(
        {s: fitted(ms.CBD, d, h) for s, d in (("a", data), ("b", steady()))}
    )["a"],
    "book": book,
    "development factors": lambda data, h: fitted(ms.DevelopmentFactors, data, h),
    "scenario": lambda data, h: ms.scenario(ms.ensemble(data), 0.01, half_life=h),
}


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("name", FADING)
def test_the_excess_halves_in_a_half_life_and_is_no_part_of_the_trend(name):
    ended, fading = (FADING[name](steady([2011, 2012]), h) for h in (0, 2))
    left = np.log(fading.forecast(8) / ended.forecast(8))
    assert_allclose(left, np.outer(EXCESS, 0.5 ** (np.arange(1, 9) / 2)), atol=0.02)
    trend = fading.forecast(3, "trend_improvement")
    assert_array_equal(trend, ended.forecast(3, "trend_improvement"))
    assert_allclose(trend, 0.014, atol=0.003)
    if name != "development factors":  # whose past has the trend in place of the shock
        assert (ended.forecast(1, "improvement") > 0.09).all(axis=None)
    assert_array_equal(pickle.loads(pickle.dumps(fading)).forecast(3), fading.forecast(3))


def test_without_a_shock_nothing_fades(small):
    assert_array_equal(
        *(ms.ensemble(small, half_life=h).simulate_paths(3, 5, rng=0).rates() for h in (0, 9))
    )
    res = ms.APC(small).fit()
    assert_array_equal(res.forecast(3, "trend_improvement"), res.forecast(3, "improvement"))
    formula = {"method": "upper", "close": None}
    dynamics = res.fit_dynamics(half_life=2)
    assert_array_equal(
        *(res.annuity_quantiles(75, dynamics=d, **formula) for d in (None, dynamics))
    )


def test_each_path_has_its_own_size_and_pace():
    paths = [
        ms.ensemble(steady([2012]), half_life=h).simulate_paths(2, 20_000, rng=0) for h in (2, 0)
    ]
    first, second = np.log(
        paths[0].trajectories(age=75) / paths[1].trajectories(age=75)
    ).T.to_numpy()
    lives = np.log(0.5) / np.log(second / first)
    assert np.log2(lives).mean() == pytest.approx(1, abs=0.03)
    assert np.log2(lives).std() == pytest.approx(1, abs=0.03)
    assert (first**2 / second).std() == pytest.approx(0.08, rel=0.03)


@pytest.mark.parametrize(
    ("shocks", "half_life"), [([2012], 0.5), ([2011, 2012], 1.5), ([2020], 1.5), ([2030], 0.5)]
)
def test_a_new_shock_is_brief_unless_it_is_the_pandemic(shocks, half_life):
    data = steady(shocks, YEARS + shocks[-1] - 2012)
    ens = ms.ensemble(data)
    assert_array_equal(ens.forecast(3), ms.ensemble(data, half_life=half_life).forecast(3))
    assert f"in years of about {half_life}." in " ".join(ens.summary().notes)


def test_a_half_life_finds_its_shocks_and_refuses_nonsense():
    res = ms.CBD(steady([2012])).fit()
    assert "passes over 2012; half-life 2" in repr(res.fit_dynamics(half_life=2))
    for wrong in (-1, np.inf, "2", True):
        for call in (res.fit_dynamics, lambda **k: ms.ensemble(steady(), **k)):
            with pytest.raises(ValueError, match="half_life must be a number of years"):
                call(half_life=wrong)


def test_capital_is_not_moved_by_what_is_left_of_a_shock():
    lives = ms.Portfolio(pd.DataFrame({"age": [70], "pension": [1]}))
    ended, fading = (
        ms.one_year_var(fitted(ms.CBD, steady([2011, 2012]), h), lives, 0.04, 0.1, 100, 0)
        for h in (0, 2)
    )
    assert fading.best_estimate < ended.best_estimate - 0.02
    assert_allclose(fading.values - fading.best_estimate, ended.values - ended.best_estimate)


def test_shock_years_do_not_depend_on_the_youngest_age(hmd):
    for years in ((1990, 2019), (1992, 2021)):
        found = [shock_years(hmd("USA", "male", (age, 99), years)) for age in range(0, 61, 5)]
        assert found == [list(range(2020, years[1] + 1))] * len(found)
    assert 1918 in shock_years(hmd("SWE", "female", (0, 99), (1900, 1929)))


def test_a_gap_from_the_long_run_path_is_bounded():
    """Against the recursion written out for one index, whose past is a steady rise."""
    values = pd.DataFrame(0.01 * np.arange(30.0) + 0.005 * (-1) ** np.arange(30), YEARS)
    given = read_sample(values), np.ones((1, 4)), np.full((30, 1, 1), 1e-8), 5, 0.03
    free, tied = WanderingTrend(*given), WanderingTrend(*given, LongRun(10, 0.02, 0.005))
    level = start = free._state[0, 0]
    expected = []
    for year, change in enumerate(np.diff(free.mean(200)[:, 0], prepend=start)):
        level += change - (1 - np.exp(-1 / 10)) * (level - start + 0.02 * year)
        expected.append(level)
    assert_allclose(tied.mean(200)[:, 0], expected)
    known, drawn = (
        tied.simulate(200, 4000, 0, parameter_uncertainty=u)[:, 0] for u in (False, True)
    )
    spread = np.sqrt(np.einsum("tt->t", tied.cov(200)[:, 0, :, 0]))
    assert_allclose(known.std(axis=1), spread, rtol=0.05)
    assert spread[-1] == pytest.approx(spread[99], rel=0.001)
    assert drawn[-1].std() == pytest.approx(0.005 * 190, rel=0.05)


@pytest.mark.parametrize("country", ["LTU", "USA"])
def test_the_far_tails_are_sane_and_the_check_says_when_not(hmd, country):
    data = hmd(country, "male", (0, 99), (1980, 2019))
    ens, today = ms.ensemble(data), ms.life_table(data.rates[2019]).loc[0, "ex"]
    low, _, high = ens.life_expectancy_quantiles(
        0, year=2069, basis="period", repetitions=2000, rng=0
    )
    assert today - 5 < low < today + 4 and 8 < high - low < 18
    assert ens.check_forecast().ok
    if country == "LTU":
        (finding,) = ens.check_forecast(ens.fit_dynamics((0, 1, 0))).findings
        assert finding.startswith("Its 95% interval of life expectancy at age 0 in 2069")


@pytest.mark.parametrize("country", ["CZE", "SWE"])
def test_western_says_what_the_full_group_does(hmd, country):
    data = hmd(country, "female", (55, 95), (1976, 2005))
    full, short = (
        ms.ensemble(data, reference=each).life_expectancy_quantiles(65, repetitions=500, rng=0)
        for each in ([hmd(name, "female") for name in GROUP], "western")
    )
    assert_allclose(short, full, atol=0.1)


def test_western_goes_by_the_sex_and_the_year():
    both = {sex: ms.datasets.load_denmark(sex).select(ages=(60, 89)) for sex in SEXES}
    men = ms.ensemble(both["male"], reference="western")
    assert "Borrows from: Western frontier, male" in " ".join(men.summary().notes)
    assert men.last_year == 2012 and men.plot_reference().axes[0].lines[0].get_xdata()[-1] == 2012
    bare = {sex: ms.MortalityData(data.deaths, data.exposures) for sex, data in both.items()}
    assert_array_equal(
        *(ms.ensemble(x, reference="western")["male"].forecast(9) for x in (both, bare))
    )
    with pytest.warns(ms.DataWarning, match="names no sex"):
        assert ms.ensemble(bare["male"], reference="western").annuity(65) > men.annuity(65)
    assert len(resources.files("mortstat.datasets").joinpath("western.csv").read_bytes()) < 200_000


def test_western_uses_no_later_year_and_says_when_it_ends(monkeypatch):
    def men(last):
        data = steady(years=YEARS + last - 2012)
        return ms.MortalityData(data.deaths, data.exposures, label="male")

    with pytest.warns(ms.DataWarning, match="ends in 2021 and the data in 2026"):
        assert "ends in 2021" in " ".join(
            ms.ensemble(men(2026), reference="western").summary().notes
        )
    for last in (1940, 2040):
        with pytest.warns(ms.DataWarning, match="is left out: it covers"):
            ens = ms.ensemble(men(last), reference="western")
        assert_array_equal(ens.forecast(3), ms.ensemble(men(last)).forecast(3))
    before = ms.ensemble(men(2000), reference="western").forecast(9)
    lines = {
        name: each.mul(1 + (each.columns > 2000)) for name, each in western._lines("male").items()
    }
    monkeypatch.setattr(western, "_lines", lambda sex: lines)
    assert_array_equal(ms.ensemble(men(2000), reference="western").forecast(9), before)


def test_a_refit_under_dynamics_finds_its_own_shocks():
    early, late = ms.ensemble(steady()), steady([2012])
    for period in ({}, {"period": (0, 1, 0)}):
        again = early.refit(late, dynamics=early.fit_dynamics(**period))
        direct = ms.ensemble(late)
        assert_allclose(
            again.forecast(3), direct.forecast(3, dynamics=direct.fit_dynamics(**period))
        )
    with pytest.warns(ms.ForecastWarning):
        kept = ms.ensemble(late, outliers=[]).forecast(3)
        assert_allclose(
            direct.refit(late, dynamics=direct.fit_dynamics(), outliers=[]).forecast(3), kept
        )


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_no_rebound_reaches_the_trend_or_a_view():
    data = steady([1995, 2012])
    res = ms.CBD(data).fit()
    jumpy = res.refit(data, dynamics=res.fit_dynamics(ms.Jumps()))
    for each in (jumpy, ms.average([ms.ensemble(data), res], "equal")):
        trend = each.forecast(2, "trend_improvement")
        assert_allclose(trend[2013], trend[2014])
        assert_allclose(ms.scenario(each, 0.015, 0).forecast(1), each.forecast(1), rtol=0.015)


@pytest.mark.parametrize("reference", [None, "western"])
def test_without_convergence_the_sexes_stay_further_apart(reference):
    both = {sex: ms.datasets.load_denmark(sex).select(ages=(60, 89)) for sex in SEXES}
    near, far = (ms.ensemble(both, reference=reference, sex_convergence=x) for x in (True, False))
    assert_array_equal(near["female"].forecast(30), far["female"].forecast(30))
    assert (far["male"].forecast(30) >= near["male"].forecast(30)).all(axis=None)
    assert far["male"].annuity(65) < near["male"].annuity(65) - 0.005


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_the_tails_of_a_short_table_are_judged(hmd):
    res = ms.LeeCarter(hmd("LTU", "male", (0, 79), (1980, 2019))).fit()
    assert "95% interval" in res.check_forecast(res.fit_dynamics(ms.LocalTrend())).findings[0]

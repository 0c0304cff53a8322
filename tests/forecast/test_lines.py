"""Best estimates, and trajectories of indexes, later cohorts, closed ages and grouped data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortstat as ms

pytestmark = pytest.mark.filterwarnings("ignore:The forecast of")


@pytest.fixture(scope="module")
def res(denmark):
    return ms.APC(denmark, clip=2).fit()


def test_best_estimates_are_sums_along_the_central_projection(res):
    alive = np.exp(-np.cumsum(np.diagonal(res.forecast(34).loc[65:])))
    assert res.annuity(65, 0.03, close=None) == pytest.approx(alive @ 1.03 ** -np.arange(1, 35))
    assert res.life_expectancy(65, close=None) == pytest.approx(0.5 + alive.sum())
    assert res.life_expectancy(65, year=2000, basis="period") == res.life_table(2000).loc[65, "ex"]


def test_indexes_follow_their_processes(res):
    kappa, gamma = res.period_index["kappa1"], res.cohort_index.dropna()
    future = res.forecast(3, "kappa1")
    assert_allclose(future, kappa[2012] + kappa.diff().mean() * np.arange(1, 4))
    assert list(future.index) == [2013, 2014, 2015]
    # Two cohorts were clipped, so the forecast of γ starts with them.
    born, tsa = res.forecast(4, "gamma"), res.fit_dynamics().cohort.tsa.get_forecast(4)
    assert (born.index.name, born.index[0]) == ("cohort", gamma.index[-1] + 1)
    assert_allclose(born, tsa.predicted_mean, atol=1e-6)
    band = res.simultaneous_band("pointwise", quantity="gamma", steps=4, rng=0)
    assert_allclose(band.to_frame()[["lower", "upper"]], tsa.conf_int(), atol=0.004)
    assert res.fan_chart(quantity="gamma", repetitions=50).axes[0].get_xlabel() == "Year of birth"


def test_the_paths_of_the_indexes_are_those_behind_the_rates(res):
    paths = res.simulate_paths(5, 7, rng=0)
    eta = paths.trajectories("kappa1")[2014] + paths.trajectories("gamma")[1954]
    assert_allclose(np.log(paths.trajectories(age=60)[2014]), eta + res.age_effects["alpha"][60])


def test_a_cohort_that_reaches_the_fitted_ages_later(res):
    paths = res.simulate_paths(30, 50, rng=0)
    along = paths.rates()[:, np.arange(13), np.arange(17, 30)]
    assert list(paths.trajectories(cohort=1970).columns) == list(range(2030, 2043))
    assert_allclose(paths.trajectories("survival", 1970), np.exp(-along.cumsum(axis=1)))
    band = res.simultaneous_band(cohort=1970, repetitions=50, rng=0)
    assert list(band.lower.index) == list(range(2030, 2069))
    assert res.fan_chart(quantity="life_expectancy", cohort=1970, steps=20, repetitions=50).axes


def test_closed_ages_are_those_of_each_paths_life_table(res):
    paths = res.simulate_paths(3, 4, rng=0)
    table = ms.life_table(pd.Series(paths.rates()[2, :, 1], paths.ages))["mx"]
    assert paths.trajectories(age=105).loc[2, 2014] == pytest.approx(table[105])
    assert paths.trajectories(cohort=1912).loc[2, 2014] == pytest.approx(table[102])
    assert paths.trajectories(cohort=1915).shape[1] == 1
    assert paths.trajectories(cohort=1915, close="kannisto").loc[2, 2014] == pytest.approx(
        table[99]
    )
    for keywords, message in (({"close": None}, "not fitted"), ({}, "past the table")):
        with pytest.raises(ValueError, match=message):
            paths.trajectories(age=125, **keywords)


def gompertz(ages, years, top=None):
    """Deaths that follow a formula, summed into cells of so many ages and years."""
    x, t = np.arange(60, 100)[:, None], np.arange(1960, 2020)
    exposures = pd.DataFrame(1e6, x.ravel(), t)
    tables = (
        f.groupby(f.index // ages * ages).sum().T.groupby(t // years * years).sum().T
        for f in (exposures * np.exp(-10.3 + 0.095 * x - 0.012 * (t - 2000)), exposures)
    )
    return ms.LeeCarter(ms.MortalityData(*tables, age_widths=ages, year_step=years)).fit()


@pytest.mark.parametrize("born", [1951, 1953, 1955])
@pytest.mark.parametrize(("ages", "years"), [(5, 5), (5, 1), (1, 5)])
def test_grouped_data_give_the_single_year_answer(ages, years, born):
    grouped = gompertz(ages, years).simulate_paths(20 // years, 2, rng=0)
    single = gompertz(1, 1).simulate_paths(20, 2, rng=0)

    def both(quantity, **keywords):
        return (each.trajectories(quantity, **keywords).to_numpy()[0] for each in (grouped, single))

    coarse, fine = both("survival", cohort=born)
    assert coarse[-1] == pytest.approx(fine[-1], abs=0.012)
    for quantity in ("m", "q"):
        coarse, fine = both(quantity, cohort=born)
        assert_allclose(
            coarse.reshape(4, -1).mean(axis=1), fine.reshape(4, 5).mean(axis=1), rtol=0.035
        )
    for quantity in ("life_expectancy", "annuity"):
        coarse, fine = both(quantity, cohort=born, basis="cohort")
        assert_allclose(coarse, fine[::years], rtol=0.035)
        coarse, fine = both(quantity, age=67)
        assert_allclose(coarse, fine[years // 2 :: years], rtol=0.01)


def test_canadian_survival_in_five_year_cells(hmd):
    data = hmd("CAN", "male", (60, 99), (1960, 2019))
    tables = (
        f.groupby(f.index // 5 * 5).sum().T.groupby(f.columns // 5 * 5).sum().T
        for f in (data.deaths, data.exposures)
    )
    paths = ms.LeeCarter(ms.MortalityData(*tables)).fit().simulate_paths(4, rng=0)
    assert paths.trajectories("survival", 1951).median().iloc[-1] == pytest.approx(0.404, abs=0.015)


def test_a_region_with_drawn_parameters_is_students(small):
    res = ms.CBD(small).fit()
    fresh = res.simulate_paths(10, 20_000, rng=1, parameter_uncertainty=True)
    pairs = np.column_stack([fresh.trajectories(k)[2022] for k in ("kappa1", "kappa2")])
    known = res.joint_region(2022, 0.05, "ellipse")
    assert known.contains(pairs).mean() < 0.85
    for method in ("ellipse", "hull"):
        region = res.joint_region(2022, 0.05, method, parameter_uncertainty=True, rng=0)
        assert region.contains(pairs).mean() == pytest.approx(0.95, abs=0.01)


def test_bootstrap_intervals_of_fitted_rates_match_the_delta_method(small):
    res = ms.LeeCarter(small).fit()
    drawn, analytic = res.bootstrap(2000, rng=0).get_prediction("q"), res.get_prediction("q")
    assert_allclose(drawn.predicted_mean, analytic.predicted_mean)
    assert_allclose(drawn.se_mean, analytic.se_mean, rtol=0.1)
    gaps = (drawn.conf_int(0.1) - analytic.conf_int(0.1)).abs()
    assert 0 < (gaps["upper"] / analytic.se_mean).max(axis=None) < 0.3


def test_a_fan_of_any_sample_draws_its_band(res):
    sample = res.simulate_paths(6, 200, rng=0).trajectories("kappa1")
    ax = ms.fan_chart(sample, "adjusted", levels=[0.8], title="$Gap").axes[0]
    band, drawn = ms.simultaneous_band(sample, "adjusted", 0.2), ax.collections[0].get_paths()[0]
    assert set(drawn.vertices[:, 1]) == {*band.lower, *band.upper}
    assert_allclose(ax.lines[0].get_ydata(), sample.median())
    with pytest.raises(ValueError, match="not positive"):
        ms.fan_chart(sample, log=True)


def test_a_fan_of_cohorts_is_the_band_to_single_precision(res):
    paths = res.simulate_paths(6, 1000, rng=0)
    asked = {"quantity": "life_expectancy", "age": 65, "basis": "cohort"}
    widest = paths.fan_chart("pointwise", **asked).axes[0].collections[0].get_paths()[0]
    band = paths.simultaneous_band("pointwise", 0.1, **asked)
    drawn = pd.DataFrame(widest.vertices).groupby(0)[1].agg(["min", "max"])
    assert_allclose(drawn, band.to_frame()[["lower", "upper"]], atol=5e-5)


@pytest.mark.parametrize("basis", ["cohort", "period"])
@pytest.mark.parametrize(("quantity", "age"), [("life_expectancy", 70), ("annuity", 70.5)])
def test_a_fans_lines_are_each_years_best_estimate(denmark, quantity, age, basis):
    res = ms.CBD(denmark.select(years=[1995, 1996, *range(2000, 2013)])).fit()
    figure = res.fan_chart(quantity=quantity, age=age, basis=basis, steps=3, repetitions=20, rng=0)
    years, values = np.vstack([line.get_xydata() for line in figure.axes[0].lines]).T
    assert sorted(years) == [1995, 1996, *range(2000, 2016)]
    assert_allclose(values, [getattr(res, quantity)(age, year=int(t), basis=basis) for t in years])

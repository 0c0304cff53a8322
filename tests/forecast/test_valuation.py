import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, logit
from statsmodels.tools.sm_exceptions import ValueWarning

import mortstat as ms


@pytest.fixture(scope="module")
def fit(denmark):
    return ms.LeeCarter(denmark).fit()


@pytest.fixture(scope="module")
def paths(fit):
    return fit.simulate_paths(70, 5, rng=0)


def gompertz(ages, years=range(1990, 2010), exposure=1e5, **keywords):
    ages, years = np.array(ages), np.array(years)
    rates = np.exp(-9.5 + 0.09 * ages[:, None] - 0.015 * (years - years[0]))
    rates[ages == 0] *= 500
    deaths = np.random.default_rng(0).poisson(exposure * rates)
    exposures = np.full(rates.shape, exposure)
    return ms.MortalityData(deaths, exposures, ages=ages, years=years, **keywords)


def closed(rates):
    """Extend ages 60–98 × years to age 120."""
    slope, intercept = np.polyfit(range(89, 99), logit(rates[-10:]), 1)
    return np.vstack([rates, expit(intercept + np.outer(range(99, 121), slope))])


@pytest.mark.parametrize("basis", ["cohort", "period"])
@pytest.mark.parametrize("close", ["kannisto", None])
def test_values_on_paths_against_brute_force(paths, basis, close):
    terms = {"year": paths.years[2], "basis": basis, "close": close}
    for path, rates in enumerate(paths.rates()):
        surface = (closed(rates) if close else rates)[5:, 2:]
        alive = np.exp(-np.cumsum(surface.diagonal() if basis == "cohort" else surface[:, 0]))
        paid = alive * 1.03 ** -np.arange(1.0, len(alive) + 1)
        assert_allclose(paths.life_expectancy(65, **terms)[path], 0.5 + alive.sum())
        assert_allclose(paths.annuity(65, 0.03, **terms)[path], paid.sum())
        due = paths.annuity(65, 0.03, advance=True, deferral=5, term=10, **terms)
        assert_allclose(due[path], paid[4:14].sum())


@pytest.mark.parametrize("model", [ms.ensemble, lambda data: ms.APC(data).fit()])
@pytest.mark.parametrize(("age", "close"), [(65, "kannisto"), (90, None), (101, "kannisto")])
def test_successive_cohorts_on_many_paths_against_brute_force(denmark, model, age, close):
    paths = model(denmark).simulate_paths(60, 2000, rng=0)
    terms = {"age": age, "basis": "cohort", "close": close}
    found = paths.trajectories("life_expectancy", **terms).to_numpy()
    for path, rates in enumerate(paths.rates()[:3]):
        surface = (closed(rates) if close else rates)[age - 60 :]
        expected = [0.5 + np.exp(-np.cumsum(surface.diagonal(year))).sum() for year in range(5)]
        assert_allclose(found[path, :5], expected)
    assert_allclose(found[:, -1], paths.life_expectancy(year=paths.years[-1], **terms))


def test_a_curve_of_flat_discount_factors(paths):
    years = np.arange(1, 57)
    assert_allclose(paths.annuity(65, pd.Series(1.04**-years, years)), paths.annuity(65))


def test_a_valuation_continues_short_paths(fit, paths):
    assert_allclose(fit.simulate_paths(2, 5, rng=0).annuity(65), paths.annuity(65))


@pytest.mark.parametrize("basis", ["cohort", "period"])
def test_trajectories_are_the_values_year_by_year(fit, basis):
    paths = fit.simulate_paths(4, 5, rng=0)
    fixed = paths.trajectories("annuity", age=70, basis=basis, interest=0.02)
    ageing = paths.trajectories("life_expectancy", cohort=1940, basis=basis)
    for year in paths.years:
        assert_allclose(fixed[year], paths.annuity(70, 0.02, year=year, basis=basis))
        assert_allclose(ageing[year], paths.life_expectancy(year - 1940, year=year, basis=basis))


def test_tables_join_the_fitted_past_to_the_projection(fit):
    surface = pd.concat([fit.fitted_rates(), fit.forecast(70)], axis=1)
    surface = pd.DataFrame(closed(surface.to_numpy()), range(60, 121), surface.columns)
    for year in (1980, 2030):
        assert_allclose(fit.life_table(year=year).mx, surface[year])
    for cohort, first in ((1940, 60), (1900, surface.columns[0] - 1900)):
        table = fit.life_table(cohort=cohort)
        assert_array_equal(table.index, range(first, 121))
        assert_allclose(table.mx, [surface.loc[age, cohort + age] for age in table.index])
    assert_allclose(fit.life_table(cohort=1940, age=80).ex, fit.life_table(cohort=1940).ex.loc[80:])
    assert fit.life_table(close=None).columns.name == "not closed: ends at 98"


@pytest.mark.parametrize("close", ["kannisto", None])
@pytest.mark.parametrize(
    "data",
    [
        gompertz(range(90)),
        gompertz(range(86), open_ended=True),
        gompertz(range(60, 106), open_ended=True),
        gompertz([0, 1, *range(5, 90, 5)], open_ended=True),
        gompertz(range(50, 95, 5), range(1950, 2010, 5)),
    ],
    ids=["infant", "85+", "105+", "abridged", "5x5"],
)
def test_tables_paths_and_formulas_agree(data, close):
    fit = ms.LeeCarter(data).fit()
    age, last = data.ages[0], data.years[-1]
    paths = fit.simulate_paths(1, 4000, rng=0)
    table = fit.life_table(year=last, close=close)
    alone = ms.life_table(fit.fitted_rates()[last], close=close, open_ended=data.grid.open_ended)
    assert_allclose(table, alone)
    known = paths.life_expectancy(age, year=last, basis="period", close=close)
    assert_allclose(known, table.ex[age])

    central = fit.life_table(cohort=paths.years[0] - age, close=close).ex[age]
    assert_allclose(fit.life_expectancy_quantiles(age, method="upper", close=close)[0.5], central)
    for method, values in (
        (fit.life_expectancy_quantiles, paths.life_expectancy(age, close=close)),
        (fit.annuity_quantiles, paths.annuity(age, close=close)),
    ):
        lower = method(age, method="lower", close=close)
        assert_allclose(lower, values.quantile(lower.index), atol=0.4 * values.std())


def test_an_open_group_goes_on_paying_at_its_own_rate():
    fit = ms.LeeCarter(gompertz(range(60, 86), open_ended=True)).fit()
    paths = fit.simulate_paths(1, 3, rng=0)
    rate = paths.rates()[:, -1, 0]
    assert_allclose(paths.life_expectancy(90), 1 / rate)
    assert_allclose(paths.annuity(90, 0), np.exp(-np.outer(rate, range(1, 32))).sum(axis=1))


@pytest.mark.parametrize("open_ended", [False, True])
def test_crude_paths_without_deaths_stay_finite(open_ended):
    fit = ms.LeeCarter(gompertz(range(60, 90), open_ended=open_ended)).fit()
    paths = fit.simulate_paths(1, 500, rng=0, observed=np.full(30, 2.0))
    assert paths.life_expectancy(65).between(0.5, 65).all()


def test_closing_a_young_fit_warns_only_when_it_matters():
    paths = ms.LeeCarter(gompertz(range(40, 66))).fit().simulate_paths(1, 3, rng=0)
    assert_allclose(paths.annuity(50, term=16), paths.annuity(50, close=None))
    with pytest.warns(ValueWarning, match="stop at age 65"):
        paths.annuity(50)


def test_missing_ages_are_refused_only_when_passed_through():
    fit = ms.LeeCarter(gompertz([60, 61, *range(64, 90)])).fit()
    assert fit.life_table(age=64).index[0] == 64
    with pytest.raises(ValueError, match="no rates for ages 62–63"):
        fit.life_table()


@pytest.mark.parametrize(
    "population", ["AUS", "BEL", "CAN", "EST", "GBRCENW", "GBR_NP", "NZL_NP", "SWE", "USA"]
)
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_every_population_has_a_finite_table(hmd, population):
    fit = ms.LeeCarter(hmd(population, years=(1960, None))).fit()
    for close in ("kannisto", None):
        table = fit.life_table(close=close)
        assert np.isfinite(table.to_numpy()).all()
        assert 65 < table.ex[0] < 90
        lower = fit.annuity_quantiles(65, method="lower", close=close)
        simulated = fit.annuity_quantiles(65, close=close, repetitions=4000, rng=0)
        assert_allclose(lower, simulated, rtol=0.02)


def test_memory_grows_with_the_years_lived_and_not_the_surface(fit):
    tracemalloc.start()
    fit.annuity_quantiles(65, repetitions=10_000, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5_000 * 10_000


def test_distribution_plot(paths):
    figure = paths.plot_distribution("annuity", 65, interest=0.02)
    x, y = figure.axes[0].lines[0].get_data()
    assert_allclose(x[1:], np.sort(paths.annuity(65, 0.02)))
    assert_allclose(y, np.linspace(0, 1, 6))
    assert paths.plot_distribution("life_expectancy", 65, ax=figure.axes[0]) is figure
    with pytest.raises(TypeError, match="interest"):
        paths.plot_distribution("life_expectancy", 65, interest=0.02)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"year": 2000, "cohort": 1940}, "not both"),
        ({"year": 1900}, "before the data"),
        ({"cohort": 1850}, "before the data"),
        ({"cohort": 1900, "age": 60}, "before the data"),
        ({"age": 30}, "below the fitted ages"),
    ],
)
def test_bad_table_arguments(fit, keywords, message):
    with pytest.raises(ValueError, match=message):
        fit.life_table(**keywords)


@pytest.mark.parametrize("repetitions", [5, 3000])
def test_a_valuation_does_not_depend_on_those_before_it(denmark, repetitions):
    forecaster = ms.ensemble(denmark)
    asks = [
        lambda paths: paths.annuity(90),
        lambda paths: paths.life_expectancy(65, close=None),
        lambda paths: paths.life_expectancy(65),
        lambda paths: paths.annuity(70.5, year=2030),
        lambda paths: paths.life_expectancy(80, year=2005, basis="period"),
    ]
    used = forecaster.simulate_paths(5, repetitions, rng=0)
    for ask in asks:
        fresh = forecaster.simulate_paths(5, repetitions, rng=0)
        assert_allclose(ask(used), ask(fresh), rtol=1e-12)

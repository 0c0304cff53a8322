import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mortstat as ms

NAMES = ["LC", "LC2", "H1", "APC", "Plat", "CBD", "M6", "M7", "M8"]


def assert_forecasts_are_finite(res):
    for jump_off in ("fitted", "actual"):
        paths = res.simulate_paths(3, 50, rng=0, jump_off=jump_off)
        assert np.isfinite(paths.rates()).all()
        assert (paths.rates() > 0).all()
    assert np.isfinite(res.simulate_paths(1, 50, rng=0, observed=True).rates()).all()
    assert np.isfinite(res.get_forecast(1).conf_int().to_numpy()).all()
    assert np.isfinite(res.life_table(year=res.model.mortality_data.years[0]).to_numpy()).all()


def grouped(data, width, step):
    def total(frame):
        by_age = frame.groupby(frame.index // width * width).sum()
        return by_age.T.groupby(frame.columns // step * step).sum().T

    return ms.MortalityData(total(data.deaths), total(data.exposures))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("family", ["poisson", "binomial", "negbin"])
@pytest.mark.filterwarnings("ignore:The forecast of")
def test_holes_zeros_and_excess_deaths(models, denmark, edited, name, family):
    data = edited(
        denmark.select(ages=(75, 98), years=(1985, 2012)),
        deaths=[(np.s_[:, 1990:1992], np.nan), ((98, 2012), 0), ((98, 2000), 2.5), ((97, 2001), 7)],
        exposures=[((96, 1995), 0), ((97, 2001), 1.5)],
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning if name == "H1" else FutureWarning)
        res = models[name](data, family=family).fit()
    assert res.nobs == 24 * 25 - 1
    notes = " ".join(res.summary().notes)
    assert "72 missing, 1 with no exposure" in notes
    assert "Not estimable (no cells): years 1990–1992" in notes
    assert res.period_index.loc[1990:1992].isna().all(axis=None)
    assert_forecasts_are_finite(res)


def test_absent_years_are_the_same_gaps_as_missing_ones(denmark, edited):
    absent = denmark.select(years=[t for t in denmark.years if not 1990 <= t <= 1994])
    missing = edited(denmark, deaths=[(np.s_[:, 1990:1994], np.nan)])
    one, other = ms.M7(absent).fit(), ms.M7(missing).fit()
    assert_allclose(one.forecast(10), other.forecast(10))
    kappa = one.period_index
    assert_allclose(one.fit_dynamics().period.drift, (kappa.loc[2012] - kappa.loc[1974]) / 38)


def test_zero_weight_is_the_same_as_missing(small, edited):
    weights = small.deaths * 0 + 1
    weights.loc[75, 2000] = 0
    weighted = ms.LeeCarter(small, weights=weights.iloc[::-1]).fit()
    missing = ms.LeeCarter(edited(small, deaths=[((75, 2000), np.nan)])).fit()
    assert_allclose(weighted.params, missing.params)
    assert weighted.bic == pytest.approx(missing.bic)


@pytest.mark.parametrize(
    ("cells", "named", "parameter"),
    [
        (np.s_[75, :], "age 75", "alpha[75]"),
        (np.s_[:, 2000], "year 2000", "kappa1[2000]"),
        (np.s_[:, 2012], "year 2012", "kappa1[2012]"),
        (np.s_[70, 2012], "cohort 1942", "gamma[1942]"),
    ],
)
@pytest.mark.filterwarnings("ignore:The rates stop at age 81")
def test_a_line_with_no_deaths_is_named_and_forecast(small, edited, cells, named, parameter):
    data = edited(small, deaths=[(cells, 0)])
    with pytest.warns(ms.DataWarning, match=named):
        res = ms.APC(data).fit()
    assert res.converged
    assert parameter not in res.params
    assert named in " ".join(res.summary().notes)
    assert res.nobs == 12 * 18
    assert res.llf == pytest.approx(ms.APC(edited(small, deaths=[(cells, np.nan)])).fit().llf)
    assert_allclose(res.forecast(2), ms.APC(small).fit().forecast(2), rtol=0.15)
    assert_forecasts_are_finite(res)


@pytest.mark.parametrize("factors", [1, 2])
@pytest.mark.filterwarnings("ignore:The forecast of")
def test_an_age_with_deaths_in_one_year_gets_a_level_but_no_loading(small, edited, factors):
    data = edited(small, deaths=[(np.s_[81, :2011], 0)])
    with pytest.warns(ms.DataWarning, match="the loadings at age 81"):
        res = ms.LeeCarter(data, factors).fit()
    assert res.converged
    assert np.isnan(res.age_effects.loc[81, "beta1"])
    assert_allclose(
        res.forecast(3).loc[81], data.deaths.loc[81].sum() / data.exposures.loc[81].sum()
    )


@pytest.mark.filterwarnings("ignore:The forecast of")
def test_too_few_deaths_for_free_loadings_is_not_called_converged(denmark):
    deaths = np.random.default_rng(3).poisson(denmark.deaths / 300)
    thin = ms.MortalityData(0 * denmark.deaths + deaths, denmark.exposures / 300)
    with pytest.warns(ConvergenceWarning, match="so few deaths"):
        res = ms.LeeCarter(thin).fit()
    assert res.deviance < ms.GAPC(thin, period="1").fit().deviance
    assert_forecasts_are_finite(res)


def test_a_binomial_cohort_with_no_survivors_is_not_estimable(small, edited):
    data = edited(small, deaths=[((81, 1995), 3)], exposures=[((81, 1995), 1.3)])
    with pytest.warns(ms.DataWarning, match="survivors: cohort 1914"):
        res = ms.M6(data, family="binomial").fit()
    assert res.nobs == 12 * 18
    assert res.fittedvalues.loc[81, 1995] == 3
    assert res.cohort_index.abs().max() < 0.5


@pytest.mark.parametrize("model", [ms.LeeCarter, ms.APC, ms.DevelopmentFactors])
def test_empty_top_ages_are_closed_as_if_they_were_not_there(denmark, edited, model):
    res = model(edited(denmark, exposures=[(np.s_[85:, :], np.nan)])).fit()
    cut = model(denmark.select(ages=(60, 84))).fit()
    table = res.life_table(2020)
    assert table.attrs["closing"] == "closed by Kannisto, 85–120"
    assert_allclose(table["ex"], cut.life_table(2020)["ex"], rtol=0.02)
    assert res.simultaneous_band(cohort=1940, repetitions=50).lower.index[-1] == 1940 + 84


def test_rates_go_on_rising_past_the_oldest_age_with_data(denmark, edited):
    res = ms.LeeCarter(edited(denmark, exposures=[(np.s_[90:, :], np.nan)])).fit()
    assert_allclose(res.forecast(1), ms.LeeCarter(denmark).fit().forecast(1), rtol=0.25)


def test_groups_and_steps_forecast_in_their_own_step(denmark):
    data = denmark.select(ages=(60, 94), years=(1975, 2009))
    five_by_five, five_by_one = grouped(data, 5, 5), grouped(data, 5, 1)
    res = ms.APC(five_by_five).fit()
    assert list(res.forecast(2).columns) == [2010, 2015]
    assert list(res.cohort_index.index[:2]) == [1885, 1890]
    assert list(res.simultaneous_band(cohort=1930, rng=0).lower.index) == [2010, 2015, 2020]
    by_group = ms.CBD(five_by_one).fit().simulate_paths(3, 20, rng=0)
    assert_allclose(by_group.trajectories(cohort=1946), by_group.rates()[:, [0, 1, 1], [0, 1, 2]])
    with pytest.raises(ms.DataError, match="M6 needs cohorts"):
        ms.M6(five_by_one)
    with pytest.raises(ms.DataError, match="clip needs cohorts"):
        ms.CBD(five_by_one, clip=1)


@pytest.mark.filterwarnings("ignore::mortstat.DataWarning")
@pytest.mark.parametrize("population", ["BEL", "CAN", "EST", "NZL_NP", "SWE"])
@pytest.mark.filterwarnings("ignore:The forecast of", "ignore:.*rest on too few deaths")
def test_lee_carter_on_everything_in_the_files(hmd, population):
    res = ms.LeeCarter(hmd(population, "male")).fit()
    assert res.converged
    assert_forecasts_are_finite(res)
    assert 70 < res.life_table(year=2030)["ex"].iloc[0] < 90


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda d: ms.M7(d.select(ages=(70, 72))), ms.DataError, "at least 4 ages"),
        (lambda d: ms.CBD(d.select(ages=[70])), ms.DataError, "at least 2 ages"),
        (lambda d: ms.LeeCarter(d.select(years=[2000])), ms.DataError, "at least 2 years"),
        (lambda d: ms.LeeCarter(d, factors=10**9), ValueError, "factors"),
        (lambda d: ms.CBD(d, clip=15), ms.DataError, "216 clipped"),
        (lambda d: ms.CBD(d, clip=-1), ValueError, "clip must be at least 0"),
        (lambda d: ms.CBD(d, family="normal"), ValueError, "family must be one of"),
        (lambda d: ms.CBD(d, weights=np.ones(3)), ValueError, "ages × years"),
        (lambda d: ms.CBD(d, weights=-d.deaths), ValueError, "age 70 in 1995"),
        (lambda d: ms.CBD(d.deaths), TypeError, "must be a MortalityData"),
        (lambda d: ms.LeeCarter(d.deaths, d.exposures), TypeError, "must be a MortalityData"),
        (lambda d: ms.LeeCarter(d, famliy="poisson"), TypeError, "famliy"),
        (lambda d: ms.CBD(d).fit(maxitr=3), TypeError, "maxitr"),
        (lambda d: ms.CBD(d).fit(start_params=[1]), ValueError, "36 parameters"),
        (lambda d: ms.CBD(d).fit(cov_type="HC0", scale="X2"), ValueError, "leave out scale"),
    ],
)
def test_bad_input(small, call, error, message):
    with pytest.raises(error, match=message):
        call(small)


def test_scattered_ages_are_not_described_as_a_range():
    denmark = ms.datasets.load_denmark("female")
    data = denmark.select(ages=[60, 75, 90])
    res = ms.CBD(data).fit()
    shown = [data, res.summary(), ms.compare({"M5": res}).summary(), res.simulate_paths(2, 5)]
    for each in shown:
        assert "60–90 with gaps" in str(each)
    assert "3 ages from 60 to 90" in repr(res.get_forecast(2))
    assert "ages 60–90;" in repr(denmark.select(ages=(60, 90)))


@pytest.mark.parametrize("wiggle", [0.01, 0.05, 0.2])
def test_a_static_curve_that_a_free_loading_cancels_has_not_converged(wiggle):
    # A straight static term meets these rates only in the limit β = 1 + ε·sin x, κ = 1/ε + k.
    age, year = np.arange(65, 87), np.arange(1991, 2013)
    eta = (0.1 * age - 11 + wiggle * np.sin(age))[:, None] - 0.02 * (year - 2000)
    exposures = np.full(eta.shape, 1e5)
    data = ms.MortalityData(exposures * np.exp(eta), exposures, ages=age, years=year)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert not ms.GAPC(data, static="age", period="free()").fit().converged
    assert ms.GAPC(data, period="free()").fit().deviance < 1e-6

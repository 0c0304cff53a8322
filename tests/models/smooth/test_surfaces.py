import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

import mortstat as ms

pytestmark = pytest.mark.filterwarnings("ignore:The forecast of")
SURFACES = pytest.mark.parametrize("model", [ms.PSpline, ms.WhittakerHenderson])


def splines(places, segments, more=0, at=None):
    low, high = places[0] - 0.01 * np.ptp(places), places[-1] + 0.01 * np.ptp(places)
    knots = low + (high - low) / segments * np.arange(-3, segments + 4 + more)
    return BSpline.design_matrix(places if at is None else at, knots, 3).toarray()


def penalty(shape, values):
    age, year = (np.diff(np.eye(n), 2, axis=0) for n in shape)
    return values[0] * np.kron(age.T @ age, np.eye(shape[1])) + values[1] * np.kron(
        np.eye(shape[0]), year.T @ year
    )


def dense_fit(data, bases, values, weights=1.0):
    """Penalised scoring with a full design matrix: coefficients, covariance and dimension."""
    design, rough = np.kron(*bases), penalty([each.shape[1] for each in bases], values)
    deaths, exposures = (np.ravel(each * weights) for each in (data.deaths, data.exposures))
    theta = np.full(design.shape[1], -3.0)
    for _ in range(25):
        mean = exposures * np.exp(design @ theta)
        information = design.T * mean @ design
        cov = np.linalg.inv(information + rough)
        theta += cov @ (design.T @ (deaths - mean) - rough @ theta)
    return theta, cov, np.trace(cov @ information)


def bases_of(model, data):
    if model is ms.PSpline:
        return [splines(each.to_numpy(float), len(each) // 5) for each in (data.ages, data.years)]
    return [np.eye(n) for n in data.grid.shape]


@SURFACES
@pytest.mark.parametrize("years", [(1995, 2012), (2004, 2012)])  # each order of the bands
def test_a_fit_matches_dense_algebra(model, small, years):
    data = small.select(years=years)
    weights = np.random.default_rng(0).choice([0, 0.5, 1], data.grid.shape)
    res, bases = model(data, (30, 200), weights=weights).fit(), bases_of(model, data)
    theta, cov, dimension = dense_fit(data, bases, (30, 200), weights)
    design, bands = np.kron(*bases), res.get_prediction()
    assert_allclose(res.params, theta, atol=1e-6)
    assert_allclose(res.cov_params(), cov, atol=1e-8)
    assert_allclose(res.bse, np.sqrt(cov.diagonal()), rtol=1e-5)
    assert res.df_model == pytest.approx(dimension, abs=1e-5)
    spread = np.sqrt(np.diag(design @ cov @ design.T))
    assert_allclose(np.ravel(bands.se_mean / bands.predicted_mean), spread, rtol=1e-5)
    rough = penalty([each.shape[1] for each in bases], (30, 200))
    assert_allclose(res.model.score(res.params), rough @ theta, atol=1e-3)
    assert_allclose(res.model.score_obs(res.params).sum(axis=0), rough @ theta, atol=1e-3)
    assert_allclose(np.linalg.inv(rough - res.model.hessian(res.params)), cov, atol=1e-8)


def glm(data, design):
    exposures = np.ravel(data.exposures)
    return sm.GLM(np.ravel(data.deaths), design, sm.families.Poisson(), exposure=exposures).fit()


@SURFACES
@pytest.mark.parametrize("stiff", [1e13, np.inf])
def test_no_smoothing_is_unpenalised_and_endless_smoothing_is_a_plane(model, small, stiff):
    plane = np.kron(*(np.vander(np.arange(n), 2) for n in small.grid.shape))
    res = model(small, (stiff, stiff)).fit()
    assert res.converged
    assert (res.llf, res.df_model) == pytest.approx((glm(small, plane).llf, 4), abs=2e-3)
    free = model(small, (0, 0)).fit()
    assert free.df_model == pytest.approx(len(free.params))
    if model is ms.PSpline:
        assert free.llf == pytest.approx(glm(small, np.kron(*bases_of(model, small))).llf)
    else:
        assert_allclose(free.fitted_rates(), small.rates, rtol=1e-6)


@SURFACES
@pytest.mark.filterwarnings("ignore:The smoothing chosen")
@pytest.mark.parametrize("criterion", ["bic", "reml"])
def test_the_choice_beats_a_grid(model, denmark, criterion):
    data = denmark.select(ages=(65, 90), years=(1990, 2012))
    grid = 10.0 ** np.arange(-1, 8, 1.5)
    best = min(model(data, (a, y)).fit().mle_retvals[criterion] for a in grid for y in grid)
    res = model(data, criterion).fit()
    assert res.mle_retvals[criterion] < best
    assert res.mle_retvals["bic"] == pytest.approx(res.deviance + res.df_model * np.log(res.nobs))
    one = model(data, (res.smoothing[0], criterion)).fit()
    assert one.smoothing == pytest.approx(res.smoothing, rel=0.05)


@SURFACES
def test_overdispersion_undoes_deaths_that_are_counted_four_times(model, denmark):
    fourfold = ms.MortalityData(4 * denmark.deaths, 4 * denmark.exposures)
    plain, known = model(denmark).fit(), model(fourfold).fit(scale=4)
    assert known.df_model == pytest.approx(plain.df_model, rel=0.01)
    assert_allclose(known.bse, plain.bse, rtol=0.01)
    found = model(fourfold).fit(scale="X2")
    assert found.df_model == pytest.approx(
        model(fourfold).fit(scale=found.scale).df_model, rel=0.01
    )
    assert model(fourfold).fit().df_model > 1.3 * found.df_model
    assert "allowing for an overdispersion of" in " ".join(str(found.summary()).split())


@SURFACES
def test_a_choice_at_the_end_of_its_range_is_reported(model):
    ages, exposures = np.arange(60, 90), np.full((30, 1), 1e4)
    deaths = exposures * np.exp(0.1 * ages - 10)[:, None]
    with pytest.warns(EstimationWarning, match="chosen for age.* upper end"):
        res = model(ms.MortalityData(deaths, exposures, ages=ages, years=[2020])).fit()
    assert res.df_model == pytest.approx(2, abs=0.01)
    assert "upper end" in str(res.summary())


@pytest.mark.parametrize(
    ("model", "horizon", "new"), [(ms.WhittakerHenderson, 6, 6), (ms.PSpline, 11, 2)]
)
def test_the_forecast_is_the_extended_penalty_given_the_fit(model, small, horizon, new):
    res, (age, year) = model(small, (30, 200), horizon=horizon).fit(), bases_of(model, small)
    theta, cov, _ = dense_fit(small, [age, year], (30, 200))
    shape = age.shape[1], year.shape[1] + new
    rough, old = penalty(shape, (30, 200)), np.tile(np.arange(shape[1]) < year.shape[1], shape[0])
    noise = np.linalg.inv(rough[~old][:, ~old])
    carry = np.zeros((len(old), old.sum()))
    carry[old], carry[~old] = np.eye(old.sum()), -noise @ rough[~old][:, old]
    whole = carry @ cov @ carry.T
    whole[np.ix_(~old, ~old)] += noise
    future = np.eye(shape[1])[-horizon:]
    if model is ms.PSpline:
        future = splines(small.years.to_numpy(float), 3, new, 2013.0 + np.arange(horizon))
    design, bands = np.kron(age, future), res.get_forecast(horizon)
    mean, spread = design @ carry @ theta, np.sqrt(np.diag(design @ whole @ design.T))
    assert_allclose(np.log(res.forecast(horizon)).to_numpy().ravel(), mean, atol=1e-6)
    assert_allclose(np.ravel(bands.se_mean / bands.predicted_mean), spread, rtol=1e-4)
    paths = np.log(res.simulate_paths(horizon, 8000, rng=0).rates()).reshape(8000, -1)
    assert_allclose((paths.mean(axis=0) - mean) / spread, 0, atol=0.05)
    scaled = (np.cov(paths.T) - design @ whole @ design.T) / np.outer(spread, spread)
    assert_allclose(scaled, 0, atol=0.07)


@SURFACES
def test_a_cell_does_not_depend_on_how_far_the_forecast_goes(model, small):
    res = model(small, (30, 2000)).fit()
    short, long = (res.simulate_paths(steps, 5, rng=1).rates() for steps in (7, 33))
    assert_allclose(long[:, :, :7], short, rtol=1e-9)


@SURFACES
def test_formulas_and_paths_agree_on_an_annuity(model, denmark):
    res = model(denmark, (100, 1e4)).fit()
    simulated = res.annuity_quantiles(80, close=None, repetitions=4000, rng=0)
    assert_allclose(res.annuity_quantiles(80, close=None, method="lower"), simulated, rtol=0.02)


@SURFACES
def test_missing_years_are_years_of_no_weight(model, small):
    weights = pd.DataFrame(1.0, small.ages, small.years)
    weights[[2001, 2010]] = 0
    gaps = model(small.select(years=list(small.years.drop([2001, 2010]))), (30, 200)).fit()
    zeros = model(small, (30, 200), weights=weights).fit()
    assert_allclose(gaps.forecast(5), zeros.forecast(5), rtol=1e-6)
    assert_allclose(
        gaps.life_table(2010, close=None), zeros.life_table(2010, close=None), rtol=1e-6
    )


@SURFACES
def test_offsets_jump_offs_and_observed_rates(model, small):
    plain = model(small, (30, 200)).fit()
    res = model(small, (30, 200), offset=np.full(small.grid.shape, 0.3)).fit()
    assert_allclose(res.params, plain.params - 0.3, atol=1e-6)
    assert_allclose(res.forecast(4, offset=0.4), plain.forecast(4) * np.exp(0.1), rtol=1e-5)
    ratio = plain.forecast(4, jump_off="actual") / plain.forecast(4)
    assert_allclose(ratio[2016], (small.rates / plain.fitted_rates())[2012])
    noisy, smooth = (
        plain.simulate_paths(1, 4000, rng=0, observed=each).rates() for each in (True, None)
    )
    poisson = plain.forecast(1)[2013] / small.exposures[2012]
    assert_allclose(np.mean((noisy - smooth).var(axis=0)[:, 0] / poisson), 1, atol=0.2)


@SURFACES
def test_age_zero_stands_apart(model):
    data = ms.datasets.load_denmark().select(ages=(0, 30), years=(1990, 2012))
    res, rest = (model(each, (1e3, 1e3)).fit() for each in (data, data.select(ages=(1, 30))))
    assert_allclose(res.fitted_rates().loc[1:], rest.fitted_rates(), rtol=1e-5)
    assert res.fittedvalues.loc[0].sum() == pytest.approx(data.deaths.loc[0].sum())


def test_uneven_age_groups_leave_gompertz_unpenalised():
    ages, widths = np.array([50, 51, 55, 60, 70, 75]), np.array([1, 4, 5, 10, 5, 5])
    rates = np.exp(0.1 * (ages + (widths - 1) / 2) - 10)[:, None]
    data = ms.MortalityData(
        1e3 * rates, 1e3 + 0 * rates, ages=ages, age_widths=widths, years=[2020]
    )
    assert_allclose(ms.WhittakerHenderson(data, 1e8).fit().fitted_rates(), rates, rtol=1e-6)


ALL = [
    partial(ms.PSpline, smoothing=(100, 1e3)),
    partial(ms.WhittakerHenderson, smoothing=(1e4, 1e5)),
    partial(ms.LeeCarter, smoothing=1e7),
    ms.APCI,
]


@pytest.mark.parametrize("model", ALL)
def test_they_are_ordinary_results(model, denmark):
    earlier = denmark.select(years=(None, 2005))
    res, other = model(denmark).fit(scale="X2"), ms.CBD(denmark).fit()
    assert ms.compare([res, other]).frame["k"].iloc[0] == res.df_model
    assert f"{res.df_model:.2f}" in str(res.summary())
    for larger, smaller in ((res, other), (other, res)):
        with pytest.raises(ValueError, match="penalised fit"):
            larger.compare_lr_test(smaller)
    again = pickle.loads(pickle.dumps(res))
    assert (type(again), again.smoothing, str(again.summary())) == (
        type(res),
        res.smoothing,
        str(res.summary()),
    )
    assert_allclose(*(each.simulate_paths(3, 4, rng=0).rates() for each in (again, res)))
    assert_allclose(res.refit(earlier).bse, model(earlier).fit(scale="X2").bse)
    assert_allclose(res.life_table(2000, close=None)["mx"], res.fitted_rates()[2000])
    assert np.nansum(res.resid_deviance**2) == pytest.approx(res.deviance)
    (axes,) = res.plot_fit(years=[2012], alpha=0.1).axes
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(res.get_prediction().conf_int(0.1)["upper"][2012].max())
    with pytest.warns(ConvergenceWarning):
        assert not model(denmark).fit(maxiter=0).converged


@pytest.mark.parametrize("model", ALL)
def test_a_wide_open_group_is_left_out(model, small):
    data = ms.MortalityData(small.deaths, small.exposures, open_ended=True)
    with pytest.warns(ms.DataWarning, match=r"open group 81\+"):
        res = model(data).fit()
    assert_allclose(res.fitted_rates(), model(small.select(ages=(70, 80))).fit().fitted_rates())
    assert_allclose(res.refit(data).params, res.params)


@pytest.mark.parametrize("model", [*ALL[:2], ALL[3]])
def test_a_small_scheme_gets_a_rate_in_every_cell(model, denmark):
    data = denmark.select(ages=(60, 95), years=(2000, 2012))
    deaths = np.random.default_rng(0).poisson(data.deaths / 1000).astype(float)
    exposures = data.exposures.to_numpy() / 1000
    deaths[-1], deaths[:, 4], exposures[:, 4] = 0, 0, 0
    res = model(ms.MortalityData(deaths, exposures, ages=data.ages, years=data.years)).fit()
    assert res.converged
    assert res.nobs == 36 * 12
    assert np.nansum(res.fittedvalues) == pytest.approx(deaths.sum())
    assert np.abs(np.log(res.fitted_rates() / data.rates)).to_numpy().max() < 1


def test_a_wild_extension_is_found_and_its_remedy_works(denmark):
    check = ms.WhittakerHenderson(denmark, (1e4, 30)).fit().check_forecast()
    assert any("spread absurdly" in each for each in check.findings)
    remedy = check.findings[-1].partition("smoothing=(")[2].partition(")")[0]
    values = tuple(map(float, remedy.split(", ")))
    assert ms.WhittakerHenderson(denmark, values).fit().check_forecast().ok
    rigid = ms.PSpline(denmark, (1e3, 1e9)).fit().check_forecast()
    assert any("hardly spread" in each for each in rigid.findings)


def test_one_year_has_a_life_table_and_no_future(denmark):
    res = ms.WhittakerHenderson(denmark.select(years=[2012]), 1e4).fit()
    assert res.smoothing == 1e4
    table = ms.life_table(res.fitted_rates()[2012])
    assert_allclose(res.life_table(2012), table)
    assert res.life_expectancy(65, year=2012, basis="period") == pytest.approx(table.loc[65, "ex"])
    with pytest.raises(ValueError, match="year=2012 and basis='period'"):
        res.forecast(1)


@pytest.mark.parametrize(
    ("smoothing", "words"),
    [
        (10, r"\(age, year\)"),
        ((1, -1), "for year it is -1"),
        ((np.nan, 1), "from 0 up"),
        ("aic", "'bic' or 'reml'"),
        (("bic", "reml"), "one criterion"),
        (None, r"\(age, year\)"),
    ],
)
def test_bad_smoothing_is_refused(small, smoothing, words):
    with pytest.raises(ValueError, match=words):
        ms.PSpline(small, smoothing)


def test_what_cannot_be_estimated_or_held_is_refused(small, edited):
    data = edited(small, deaths=[(np.s_[75, 2000], 0)])
    with pytest.raises(ms.DataError, match="Make every smoothing value positive"):
        ms.WhittakerHenderson(data, (0, 0)).fit()
    assert ms.WhittakerHenderson(data, (0, 1)).fit().converged
    cells = np.ones((200, 900))
    large = ms.MortalityData(cells, 100 * cells, ages=range(200), years=range(1001, 1901))
    with pytest.raises(ValueError, match=r"limit is 25,000,000.*use PSpline"):
        ms.WhittakerHenderson(large)
    with pytest.raises(ValueError, match="Leave out dependence"):
        ms.PSpline(small, (1, 1)).fit().simulate_paths(dependence="comonotonic")


@pytest.mark.filterwarnings("ignore:The smoothing chosen")
@SURFACES
def test_the_algebra_of_long_axes_gives_the_same_fit(model, monkeypatch):
    data = ms.datasets.load_denmark().select(ages=(0, 24), years=[*range(1990, 2000), 2002, 2003])
    dense = model(data, "reml").fit()
    spread = dense.get_prediction().se_mean
    monkeypatch.setattr("mortstat.estimation.penalised.tensor._SPARSE_FROM", 0)
    banded = model(data, "reml").fit()
    assert_allclose(banded.params, dense.params, atol=1e-5)
    assert_allclose(banded.get_prediction().se_mean, spread, rtol=1e-4)
    assert banded.mle_retvals["reml"] == pytest.approx(dense.mle_retvals["reml"], abs=1e-4)

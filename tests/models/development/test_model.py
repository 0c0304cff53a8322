import copy
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from statsmodels.base.model import GenericLikelihoodModel, GenericLikelihoodModelResults
from statsmodels.tools.numdiff import approx_fprime

import mortstat as ms

COLUMNS = ["kind", "first", "last", "span_first", "span_last", "size", "slope"]
NONE = pd.DataFrame()


def frame(*rows):
    return pd.DataFrame(rows, columns=[*COLUMNS[:5], "slope"])


@pytest.fixture(scope="module")
def supplied(denmark):
    effects = frame(
        ("cohort", 1920, 1925, 1990, 2012, 1),
        ("period", 1993, 1993, 70, 98, 0),
        ("age", 60, 64, 1980, 1999, np.nan),
    )
    return ms.DevelopmentFactors(denmark, effects).fit()


def test_factors_follow_the_papers_equations():
    deaths = [[10, 12, 0, 5, 6], [30, 120, 40, np.nan, 20]]
    data = ms.MortalityData(deaths, np.full((2, 5), 100), ages=[0, 1], years=range(2000, 2005))
    res = ms.DevelopmentFactors(data, NONE).fit()
    nan = np.nan
    assert_allclose(res.factors, [[0.2, -1, nan, 0.2], [3, -2 / 3, nan, nan]])
    assert_allclose(res.weights**2, [[10 / 0.9, 12 / 0.88, nan, 5 / 0.95], [30 / 0.7, *[nan] * 3]])
    assert res.factors.columns.tolist() == [2001, 2002, 2003, 2004]
    assert res.nobs == 4
    assert "Factors left out: 4" in str(res.summary())


def test_estimates_match_least_squares(supplied):
    res = supplied
    age, year = np.meshgrid(res.factors.index, res.factors.columns, indexing="ij")
    cohort = (year - age >= 1920) & (year - age <= 1925) & (year >= 1990)
    period, band = (year == 1993) & (age >= 70), (age <= 64) & (year >= 1980) & (year <= 1999)
    columns = [np.ones(age.shape), cohort, cohort * (year - 2001), period, band]
    exog = np.column_stack([(each * res.weights.to_numpy()).ravel() for each in columns])
    ols = sm.OLS(res.weighted_factors.to_numpy().ravel(), exog).fit()
    names = ["baseline", "size[0]", "slope[0]", "size[1]", "size[2]"]
    assert res.params.index.tolist() == [*names, "sigma"]
    assert_allclose(res.params[names], ols.params)
    assert_allclose(res.bse[names], ols.bse * np.sqrt(ols.df_resid / ols.nobs))
    assert_allclose(res.weighted_resid.to_numpy().ravel(), ols.resid, atol=1e-10)
    assert res.llf == pytest.approx(ols.llf)
    assert res.bic == pytest.approx(ols.bic + np.log(ols.nobs))
    assert_allclose(res.effects["size"], ols.params[[1, 3, 4]])
    assert_allclose(res.effects["slope"], [ols.params[2], 0, 0])
    assert_allclose(res.t_test("size[1] = size[2]").effect, ols.params[3] - ols.params[4])


def test_derivatives_match_differences(supplied):
    model, params = supplied.model, supplied.params.to_numpy() * 1.2
    for function, derivative in ((model.loglike, model.score), (model.score, model.hessian)):
        numeric = approx_fprime(params, function, centered=True)
        assert_allclose(derivative(params), numeric, rtol=1e-4, atol=1e-3)
    assert_allclose(model.score(supplied.params), 0, atol=1e-6)


def test_surfaces_add_up(danish_factors):
    res = danish_factors
    assert isinstance(res.model, GenericLikelihoodModel)
    assert isinstance(res, GenericLikelihoodModelResults)
    assert_frame_equal(res.effect_surface + res.weighted_resid, res.factors * res.weights)
    assert_frame_equal(res.resid * res.weights, res.weighted_resid)


def test_moments_match_scipy(danish_factors):
    from scipy import stats

    resid = danish_factors.weighted_resid.to_numpy().ravel()
    expected = [resid.mean(), resid.std(), stats.skew(resid), stats.kurtosis(resid)]
    assert_allclose(danish_factors.moments["residuals"], expected)


def test_detected_effects_can_be_given_back(denmark, danish_factors):
    again = ms.DevelopmentFactors(denmark, danish_factors.effects).fit()
    assert len(again.effects) > 0
    assert_series_equal(again.params, danish_factors.params)


def test_an_empty_frame_means_no_effects(denmark):
    res = ms.DevelopmentFactors(denmark, NONE).fit()
    assert res.effects.empty
    assert res.effects.columns.tolist() == COLUMNS
    assert res.params.index.tolist() == ["baseline", "sigma"]


@pytest.mark.parametrize(
    ("effects", "message"),
    [
        ([], "must be a DataFrame"),
        (pd.DataFrame({"kind": ["age"]}), "lacks first, last"),
        (frame(("year", 1990, 1990, 60, 70, 0)), "Row 0 of effects: kind must be one of"),
        (frame(("period", 1990.5, 1991, 60, 70, 0)), "first must be a whole number"),
        (frame(("period", 1991, 1990, 60, 70, 0)), "must not come after"),
        (frame(("period", 60, 70, 1990, 1990, 0)), r"first and last are years \(1975–2012\)"),
        (frame(("cohort", 1880, 1880, 2000, 2010, 0)), "lies outside"),
        (frame(("age", 60, 70, 1990, 2000, "yes")), "slope must be a number"),
        (frame(("period", 1990, 1990, 60, 60, 1)), "Row 0 .* cannot be estimated"),
        (frame(("age", 60, 98, 1974, 2012, 0)), "Row 0 .* cannot be estimated"),
        (frame(*[("period", 1990, 1990, 60, 70, 0)] * 2), "Row 1 .* cannot be estimated"),
    ],
)
def test_bad_effects_are_explained(denmark, effects, message):
    with pytest.raises(ValueError, match=message):
        ms.DevelopmentFactors(denmark, effects)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"block_length": 0}, "block_length must be at least 1"),
        ({"threshold": 0.05}, "number of standard errors"),
        ({"threshold": 4, "effects": NONE}, "not both"),
    ],
)
def test_bad_keywords_are_explained(denmark, keywords, message):
    with pytest.raises(ValueError, match=message):
        ms.DevelopmentFactors(denmark, **keywords)


def test_one_year_has_no_factors(denmark):
    with pytest.raises(ValueError, match="two consecutive periods"):
        ms.DevelopmentFactors(denmark.select(years=[2000]))


def test_age_groups_have_no_cohorts(denmark):
    groups = denmark.ages // 5 * 5
    data = ms.MortalityData(*(x.groupby(groups).sum() for x in (denmark.deaths, denmark.exposures)))
    assert set(ms.DevelopmentFactors(data).fit().effects["kind"]) <= {"age", "period"}
    with pytest.raises(ValueError, match="cohorts are undefined"):
        ms.DevelopmentFactors(data, frame(("cohort", 1920, 1925, 1990, 2012, 0)))


def test_it_cannot_be_ranked_by_bic(denmark, danish_factors):
    with pytest.raises(ValueError, match="backtest"):
        ms.compare({"CBD": ms.CBD(denmark).fit(), "factors": danish_factors})


def test_summary_lists_effects_and_moments(supplied):
    text = supplied.summary().as_text()
    line = next(line for line in text.splitlines() if "cohort 1920–1925" in line)
    shown = [
        each[name] for name in ("size[0]", "slope[0]") for each in (supplied.params, supplied.bse)
    ]
    assert line.split()[-4:] == [f"{value:.4f}" for value in shown]
    assert f"{supplied.moments.loc['std', 'residuals']:.3f}" in text
    assert "take the detection of the effects as given" in text


@pytest.mark.parametrize("name", ["supplied", "danish_factors"])
def test_saving_keeps_everything(name, request, tmp_path):
    res = request.getfixturevalue(name)
    res.save(tmp_path / "fit")
    for back in (ms.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res)), copy.deepcopy(res)):
        assert str(back.summary()) == str(res.summary())
        assert_frame_equal(back.effects, res.effects, check_exact=True)
        assert_allclose(*(each.simulate_paths(5, 9, rng=0).rates() for each in (back, res)))


def test_a_file_of_format_1_still_loads(denmark):
    res = ms.load(Path(__file__).with_name("denmark_format_1.pickle"))
    data = denmark.select(ages=(70, 89), years=(1974, 2000))
    assert_frame_equal(res.model.mortality_data.deaths, data.deaths)
    assert (res.model.threshold, res.model.block_length) == (3.5, 7)
    assert len(res.effects) > 0
    fresh = ms.DevelopmentFactors(data, res.effects).fit()
    assert_series_equal(res.params, fresh.params)
    assert_frame_equal(res.forecast(3), fresh.forecast(3))

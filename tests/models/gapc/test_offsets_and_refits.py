import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import mortstat as ms
from mortstat.extending import NamedModel, declare

pytestmark = pytest.mark.filterwarnings("ignore:The forecast of")


def saved_and_loaded(thing):
    file = io.BytesIO()
    thing.save(file)
    file.seek(0)
    return ms.load(file)


@pytest.fixture(scope="module")
def offset(small):
    return pd.DataFrame(
        np.random.default_rng(0).normal(0, 0.05, small.grid.shape), small.ages, small.years
    )


@pytest.mark.parametrize("name", ["LC", "LC2", "APC", "Plat", "M6", "M7", "M8"])
def test_under_the_log_link_an_offset_scales_the_exposures(models, small, offset, name):
    res = models[name](small, link="log", offset=offset).fit()
    scaled = ms.MortalityData(small.deaths, small.exposures * np.exp(offset))
    plain = models[name](scaled, link="log").fit()
    assert (res.llf, res.df_model) == (pytest.approx(plain.llf), plain.df_model)
    assert_allclose(res.fitted_rates(), plain.fitted_rates() * np.exp(offset), rtol=1e-4)
    assert_allclose(res.forecast(3, offset=0.1), plain.forecast(3) * np.exp(0.1), rtol=1e-3)


def test_an_offset_agrees_with_statsmodels_glm(small, offset):
    res = ms.CBD(small, family="binomial", offset=offset).fit()
    deaths, lives = small.deaths[2000], (small.exposures + small.deaths / 2)[2000]
    design = np.vander(small.ages - np.mean(small.ages), 2, increasing=True)
    endog = np.column_stack([deaths, lives - deaths])
    glm = sm.GLM(endog, design, sm.families.Binomial(), offset=offset[2000].to_numpy()).fit()
    names = ["kappa1[2000]", "kappa2[2000]"]
    assert_allclose(res.params[names], glm.params, rtol=1e-6)
    assert_allclose(res.bse[names], glm.bse, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The rates stop at age 81")
def test_forecasts_take_the_future_offset(small, offset):
    res = saved_and_loaded(ms.LeeCarter(small, offset=offset).fit())
    future = offset.iloc[::-1, :4].set_axis(range(2013, 2017), axis=1)
    expected = res.forecast(4, offset=0) * np.exp(future)
    assert_allclose(res.forecast(4, offset=future), expected)
    assert_allclose(res.get_forecast(4, offset=future).predicted_mean, expected)
    assert_allclose(res.life_table(2001)["mx"].loc[:81], res.fitted_rates()[2001])
    for each in (res.bootstrap(5, rng=0), ms.average([res], "equal")):
        moved, still = (each.simulate_paths(4, 10, rng=0, offset=o).rates() for o in (future, 0))
        assert_allclose(np.log(moved / still)[3], future.sort_index(), atol=1e-12)
    mixed = ms.average([res, ms.CBD(small).fit()], "equal")
    assert_allclose(mixed.forecast(2, offset=0.2) / mixed.forecast(2, offset=0), np.exp(0.1))
    for given, message in (
        (None, "needs its future"),
        (future, "no values for 2017"),
        (future[2013][:3], "each of ages"),
    ):
        with pytest.raises(ValueError, match=message):
            res.forecast(5, offset=given)
    with pytest.raises(ValueError, match="without an offset"):
        ms.CBD(small).fit().forecast(offset=0)


def test_svd_takes_the_offset_out_first(small, offset):
    scaled = ms.MortalityData(small.deaths, small.exposures * np.exp(offset))
    fits = ms.LeeCarter(small, offset=offset), ms.LeeCarter(scaled)
    assert_allclose(*(each.fit(method="svd").params for each in fits), atol=1e-8)


@pytest.mark.parametrize(
    "build",
    [
        lambda data: ms.LeeCarter(data, 2, normalization="last", family="negbin").fit(use_t=True),
        lambda data: ms.LeeCarter(data).fit(method="svd", match_deaths=False),
        lambda data: ms.M7(data, clip=2, cohort_constraint="cohorts").fit(scale="X2"),
        lambda data: ms.M8(data, xc=110).fit(cov_type="HC1"),
        lambda data: ms.RenshawHaberman(data, cohort_trend=False).fit(),
        lambda data: ms.GAPC(data, "bs(age, df=4)", "1 + center(age)").fit(),
        lambda data: ms.ensemble(data, lookback=15, outliers=[2003]),
        lambda data: ms.average([ms.CBD(data).fit(), ms.LeeCarter(data).fit()], [1, 3]),
        lambda data: ms.DevelopmentFactors(data, threshold=5, block_length=2).fit(),
    ],
)
def test_a_refit_is_the_same_call_on_other_data(small, build):
    other = ms.datasets.load_denmark("female").select(ages=(65, 90), years=(1990, 2010))
    refitted, direct = saved_and_loaded(build(small)).refit(other), build(other)
    assert refitted.summary().as_text() == direct.summary().as_text()
    assert_allclose(refitted.forecast(5), direct.forecast(5))


def test_a_refit_keeps_the_dynamics_and_the_weights(denmark):
    early = denmark.select(years=(None, 2005))
    weights = early.deaths * 0 + 1
    weights.loc[70, 1980] = 0
    res = ms.M6(early, weights=weights).fit()
    asked = {"period": (1, 1, 0), "cohort": (0, 1, 0), "outliers": [1993], "method": "ols"}
    again = res.refit(early, dynamics=saved_and_loaded(res.fit_dynamics(**asked)))
    later = saved_and_loaded(again).refit(denmark)
    direct = ms.M6(denmark, weights=weights.reindex(columns=denmark.years, fill_value=1)).fit()
    assert later.nobs == denmark.deaths.size - 1
    assert_allclose(later.forecast(9), direct.forecast(9, dynamics=direct.fit_dynamics(**asked)))
    with pytest.raises(ValueError, match="pass weights="):
        ms.CBD(early, weights=weights * 3).fit().refit(denmark)


def test_a_model_of_ones_own_is_saved_wherever_it_is_defined(small, denmark):
    def sloped(self, x):
        return declare("Sloped", x, True, {"1": 1, "x": x}, None)

    for module in ("users_script", "mortstat.models.elsewhere"):
        res = type("Sloped", (NamedModel,), {"_declare": sloped, "__module__": module})(small).fit()
        loaded = saved_and_loaded(res)
        assert_allclose(loaded.forecast(3), res.forecast(3))
        assert res.refit(denmark).nobs == denmark.deaths.size
        if module == "users_script":
            with pytest.raises(ValueError, match="Build the model anew"):
                loaded.refit(denmark)


def test_stmomos_cohort_constraints_count_each_cohort_once(denmark):
    cells, cohorts = (
        ms.M7(denmark, clip=2, cohort_constraint=c).fit() for c in ("cells", "cohorts")
    )
    assert_allclose(cohorts.fitted_rates(), cells.fitted_rates(), rtol=1e-8)
    gamma = cells.cohort_index.dropna()
    born = gamma.index - np.mean(gamma.index)
    expected = gamma - np.polyval(np.polyfit(born, gamma, 2), born)
    assert_allclose(cohorts.cohort_index.dropna(), expected, atol=1e-8)
    assert "sums over cohorts" in " ".join(cohorts.summary().notes)
    with pytest.raises(ValueError, match="no cohort index"):
        ms.CBD(denmark, cohort_constraint="cohorts")
